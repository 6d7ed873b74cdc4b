"""An estimand says which columns to read, which models to fit, and how to combine them.

A *role* is a column that it reads, such as the treatment, under a short key such as "a". A
*nuisance* is a model that it needs, such as the propensity. Its formula turns these into a
pseudo-outcome for each row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import as_names, refuse_values
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Arm, Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.basis_targets import BasisTargets
from fwlearn.estimands.hooks import DROPPED_OUTCOMES, ApplicableAnalyses, TableReading
from fwlearn.nuisances.base import Nuisance

# In any estimand that has them, these fields take the names of one or more columns.
_LIST_FIELDS = ("covariates", "treatment_proxies", "outcome_proxies", "shadow")


@dataclass(frozen=True)
class EstimandFamily:
    """A family is a set of estimands that differ in one argument, and are fitted together.

    varied: what differs among the members, such as "arm" or "horizon".
    members: the estimand for each arm, horizon or other value that varies.
    trend: how the mean outcome must move from one horizon to the next. It is 1 if the mean cannot
        fall, as with a cumulative risk. It is -1 if the mean cannot rise, as with survival.
        Otherwise it is 0.
    """

    varied: str
    members: dict[Any, "Estimand"]
    trend: int = 0


@dataclass(frozen=True, kw_only=True)
class Estimand:
    """Subclass this, as a frozen keyword-only dataclass, to estimate a new curve.

    Override `pseudo_outcome`, whose mean given `by` is the curve, and `roles` and `nuisances`
    for whatever it reads. The engine does the checking, cross-fitting and smoothing.

    outcome: The name of the outcome's column.
    covariates: The names of the columns to adjust for.
    """

    outcome: str
    covariates: Sequence[str]
    # In any estimand that has them, these fields take the name of one column.
    _name_fields: ClassVar[tuple[str, ...]] = ("outcome", "treatment", "instrument", "event")

    def __post_init__(self) -> None:
        """Check the fields that name columns, and store the names as text."""
        # An optional field that was left at None names no column, and needs no check.
        omitted = [
            field.name
            for field in fields(self)
            if field.default is None and getattr(self, field.name) is None
        ]
        for field_name in self._name_fields:
            if field_name in omitted:
                continue
            value = getattr(self, field_name, "")
            # Raise an error if the user passed a column's data in place of its name.
            refuse_values(field_name, value, single=True)
            if value is None or isinstance(value, list | set):
                raise DataError(f"{field_name} must be the name of one column, not {value!r}.")
            if not isinstance(value, str):
                object.__setattr__(self, field_name, str(value))
        # These fields, such as `covariates`, each name several columns.
        for field_name in _LIST_FIELDS:
            if hasattr(self, field_name):
                column_names = as_names(getattr(self, field_name), field_name)
                object.__setattr__(self, field_name, column_names)

    def roles(self) -> Mapping[str, Role]:
        """Return the columns to read besides the covariates, each under a short key.

        With {"y": Role("weight")}, the formula finds the column "weight" as `rows["y"]`.
        """
        return {"y": Role(self.outcome)}

    def nuisances(self) -> Mapping[str, Nuisance]:
        """Return the models to fit on the training folds, each under a short key.

        With {"mean": Regression("y")}, the formula finds the predictions as `rows["mean"]`.
        """
        return {}

    def pseudo_outcome(self, rows: Rows) -> Array:
        """Return a number for each row, whose mean given `by` is the curve."""
        raise NotImplementedError(f"{type(self).__name__} must define pseudo_outcome(rows).")

    # `fw.fit` asks these two first, to settle which questions to fit.

    def _family(self) -> EstimandFamily | None:
        """Split an estimand that lists several arms, quantiles or horizons into one for each.

        The result is None if it lists none.
        """
        return None

    def _for_target(self) -> "Estimand":
        """Return a copy of the estimand that averages over a separate table's population.

        By default this raises an error, since only some estimands allow it.
        """
        raise DataError(f"target= is for CATE and SurvivalEffect, not {type(self).__name__}.")

    # The engine asks these two, for each fold.

    def _scored(self, rows: Rows) -> Score:
        """Compute each row's pseudo-outcome, as a `Score` for the engine."""
        return Score(np.asarray(self.pseudo_outcome(rows), float))

    def _basis_targets(self, rows: Rows) -> BasisTargets:
        """Return rough estimates of the curve at each row, from which to learn a basis.

        With many `by` columns, the engine fits models to these estimates, and uses the models'
        predictions as the curve's basis functions. The default estimate is the pseudo-outcome.
        """
        return BasisTargets({"pseudo-outcome": (self.pseudo_outcome(rows), np.ones(len(rows)))})

    # These three are for `intake/`, `present/` and `questions/`, in turn.

    def _table_reading(self) -> TableReading:
        """Say how to read the table: its layout, derived columns and advice on missing values.

        The default is an ordinary table, with a caution against dropping the rows that lack an
        outcome.
        """
        return TableReading(advice_on_missing={self.outcome: DROPPED_OUTCOMES})

    def _wording(self, rows: Rows) -> Wording:
        """Supply the words that results use for this estimand, such as its name and axis label."""
        name = type(self).__name__
        return Wording(
            quantity=f"{name} of {rows.title(self.outcome)}",
            axis=name,
            method="a pseudo-outcome that we wrote for it",
        )

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say whether sensitivity bounds and treatment rules apply to this estimand, or why not.

        Sensitivity bounds say how far a hidden confounder could move the answer. By default an
        estimand has none, and `why_no_bounds` is the reason that the user is given.
        """
        why = "its formula is not known to be a weighted mean of the outcome, as the bounds need"
        return ApplicableAnalyses(why_no_bounds=why)


@dataclass(frozen=True, kw_only=True)
class BuiltIn(Estimand):
    """This is the base of the library's own estimands, each of which defines `_score`.

    A user's estimand gives only a pseudo-outcome for each row. `_score` also gives its parts: the
    outcome model's prediction (the plug-in value), the residuals and their weights. The engine uses
    those to model each row's variance, and to check overlap.
    """

    def _score(self, rows: Rows) -> Score:
        """Compute each row's pseudo-outcome, with its plug-in value, weights and residuals."""
        raise NotImplementedError

    def pseudo_outcome(self, rows: Rows) -> Array:
        """Return each row's pseudo-outcome.

        For a dose-response curve, the result is only the weighted residual. The plug-in value is
        then the mean of all the rows' predictions at this row's dose, and the engine adds it later.
        """
        return self._score(rows).value

    def _scored(self, rows: Rows) -> Score:
        """Compute each row's pseudo-outcome, as a `Score` for the engine.

        The result is normally that of `_score`. But if a user's subclass overrides
        `pseudo_outcome`, the user's values are used. The parts of the score that hold only for the
        built-in formula are then dropped.
        """
        score = self._score(rows)
        if type(self).pseudo_outcome is BuiltIn.pseudo_outcome:
            return score
        value = np.asarray(self.pseudo_outcome(rows), float)
        # Drop the pseudo-outcomes for each arm's mean.
        sides = [
            replace(side, arm_score=None) if isinstance(side, Arm) else side for side in score.sides
        ]
        # Drop the terms that bound a hidden confounder's bias (`bias_scale`), and those that
        # measure the strength of an instrument or of proxies (`divisor`).
        reliability = replace(score.reliability, bias_scale=None, divisor=None)
        return replace(
            score,
            value=value,
            estimand_kind="other",  # The estimate is not known to be a mean or a difference.
            sides=tuple(sides),
            residuals=None,
            reliability=reliability,
        )
