"""Estimate any quantity in the mixed-bias class, whose score is q*h*g1 + q*g2 + h*g3 + g4.

Here h and q are unknown functions, which are learned as nuisances. The terms g1 to g4 are known
functions of a row, which the user supplies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fwlearn.core.arrays import Array
from fwlearn.core.columns import as_names
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.phrases import fitted_by
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.moment_solution import MomentSolution

Known = float | str | Callable[[pd.DataFrame], ArrayLike]
TERMS = ("g1", "g2", "g3", "g4")


@dataclass(frozen=True, kw_only=True)
class MixedBias(BuiltIn):
    """Estimate E[q*h*g1 + q*g2 + h*g3 + g4 | by], for known g1 to g4.

    This is the general form of a doubly robust score: its bias is a product of the errors in two
    nuisance functions, h and q. Use it for an estimand of that form which has no class of its own.

    h is a function of `h_inputs` and the covariates, and q of `q_inputs` and the covariates. Both
    are unknown, and are learned by solving

        E[g1*h + g2 | q_inputs, covariates] = 0,
        E[g1*q + g3 | h_inputs, covariates] = 0.

    Each g is a number, a column's name, or a row-wise function of a pandas frame that holds the
    outcome, the covariates, both sets of inputs and any further `columns`, missing values included.
    """

    g1: Known
    g2: Known
    g3: Known
    g4: Known = 0.0
    h_inputs: Sequence[str] = ()
    q_inputs: Sequence[str] = ()
    columns: Sequence[str] = ()
    bridge: Bridge = KernelBridge()

    def roles(self) -> dict[str, Role]:
        """Declare the outcome, the inputs of h and of q, and the columns that g1 to g4 read.

        Any of them may have missing values, and a column may be among several sets of inputs.
        """
        terms = [getattr(self, term) for term in TERMS]
        named_columns = [term for term in terms if isinstance(term, str)]
        inputs = {
            "h inputs": self.h_inputs,
            "q inputs": self.q_inputs,
            "g inputs": [*as_names(self.columns), *named_columns],
        }
        roles = {"y": Role(self.outcome, gaps=True)}
        for key, names in inputs.items():
            roles[key] = Role(as_names(names), kind="columns", gaps=True, shared=True)
        return roles

    def nuisances(self) -> dict[str, Nuisance]:
        """List the two unknown functions to learn, h and q, each with its moment equation.

        Each function's equation conditions on the inputs of the other function:

            h solves E[g1*h + g2 | q_inputs, covariates] = 0,
            q solves E[g1*q + g3 | h_inputs, covariates] = 0.
        """
        g1, g2, g3, g4 = (partial(self._term_values, term) for term in TERMS)
        return {
            "h": MomentSolution(
                inputs="h inputs", instruments="q inputs", g1=g1, g2=g2, bridge=self.bridge
            ),
            "q": MomentSolution(
                inputs="q inputs",
                instruments="h inputs",
                g1=g1,
                g2=g3,
                bridge=self.bridge,
                # Neither equation uses g4. It is tried here to find a mistake in it early.
                checked=(g4,),
            ),
        }

    def _score(self, rows: Rows) -> Score:
        g1, g2, g3, g4 = (self._term_values(term, rows) for term in TERMS)
        return Score(rows["q"] * rows["h"] * g1 + rows["q"] * g2 + rows["h"] * g3 + g4)

    def _term_values(self, term: str, rows: Rows) -> Array:
        """Evaluate one of g1 to g4, by its name, to a finite number for each row."""
        definition = getattr(self, term)
        try:
            if callable(definition):
                result = definition(_frame(rows))
            elif isinstance(definition, str):
                result = _frame(rows)[definition]
            else:
                result = definition
            values = np.broadcast_to(np.asarray(result, float), len(rows))
        except KeyError as error:
            raise DataError(f"{term} reads the column {error}: add it to `columns`.") from error
        except (TypeError, ValueError) as error:
            raise DataError(f"{term} must give one number for each row: {error}") from error
        if not np.isfinite(values).all():
            raise DataError(
                f"{term} is missing or infinite in {np.sum(~np.isfinite(values)):,} rows. Where it "
                "multiplies a missing outcome by zero, fill the gap first, as with fillna(0)."
            )
        return values

    def _wording(self, rows: Rows) -> Wording:
        outcome = rows.title(self.outcome)
        assumption = "g1 to g4 are the terms of an influence function for the quantity of interest."
        method = "a score with the mixed bias property (Rotnitzky, Smucler and Robins 2021)"
        method += fitted_by(self.bridge)
        return Wording(
            quantity=f"mixed-bias functional of {outcome}",
            axis="Estimate",
            assumptions=(assumption,),
            method=method,
        )


def _frame(rows: Rows) -> pd.DataFrame:
    """Convert the rows to the pandas frame that is passed to the user's functions g1 to g4.

    Numbers and yes/no columns come as numbers. Other columns hold their labels, with None for a
    missing value.
    """
    table = {rows.name("y"): rows["y"]}
    # Each matrix is paired with a description of its columns: their names and any labels.
    matrices = [(rows.x, rows.columns)]
    for key in ("h inputs", "q inputs", "g inputs"):
        matrices.append((rows[key], rows.role_labels[key]))
    for matrix, columns in matrices:
        for values, name, labels in zip(matrix.T, columns.names, columns.labels, strict=True):
            if set(labels) in ({"false", "true"}, {"no", "yes"}) or not labels:
                table.setdefault(name, values)
            else:
                # A missing value gets the code -1, which picks the None after the labels.
                codes = np.nan_to_num(values, nan=-1).astype(int)
                table.setdefault(name, np.array([*labels, None], object)[codes])
    return pd.DataFrame(table)
