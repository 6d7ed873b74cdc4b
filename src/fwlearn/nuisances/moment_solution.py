"""A nuisance given only by its conditional moment equation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.notices import Code
from fwlearn.core.numeric import Numeric
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.learners.bridges.moments import Arguments, Equation
from fwlearn.learners.bridges.solvers import Bridge
from fwlearn.learners.bridges.start import Start
from fwlearn.learners.bridges.varying import solve_bridge
from fwlearn.nuisances.base import DOUBTFUL_CLIPPED_SHARE, Fitted, Nuisance, least_share
from fwlearn.nuisances.moment_error import assess_moments, moment_outputs
from fwlearn.nuisances.proxies import MOST_PROXY_COLUMNS, Partialled, modifier_columns
from fwlearn.nuisances.truncation import NEGLIGIBLE


@dataclass(frozen=True)
class MomentSolution(Nuisance):
    """f(inputs, covariates) with E[g1 f + g2 | given, covariates] = 0. Both are keys of roles.

    It starts from the default learner's solution in the covariates, and the solver finds what the
    inputs add. `checked` are further known terms, tried on the rows before anything is fitted.
    """

    inputs: str
    given: str
    g1: Callable[[Rows], Array]
    g2: Callable[[Rows], Array]
    bridge: Bridge
    checked: tuple[Callable[[Rows], Array], ...] = ()

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        if not self.g1(rows).any():
            raise DataError(f"g1 is zero in all {len(rows):,} rows, so {name} is not identified.")
        for term in (self.g2, *self.checked):
            term(rows)
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        g1, g2 = self.g1(train), self.g2(train)
        if not g1.any():
            raise DataError(f"g1 is zero in a whole training fold, so {name} is not identified.")
        known, start = self._with_shared_inputs(train), None
        if not self.bridge._plain:
            least, guarded = least_share(len(train), 1.0), Safeguard.TRUNCATION in train.safeguards
            start = Start.of(known.training(), g1, g2, least if guarded else NEGLIGIBLE)
        covariates = Numeric.of(known.x, known.columns)

        def side_of(role: str, relevant: Array) -> Callable[[Rows], Arguments]:
            keys = _keys(known.take(relevant) if start else known, role, partial=bool(start))

            def side(rows: Rows) -> Arguments:
                key, context = keys(rows), covariates(rows.x)
                linear = [np.ones(len(rows)), key, *([] if start else [context])]
                return Arguments(np.column_stack(linear), key, context)

            return side

        def begin(rows: Rows) -> tuple[Array, Array, Array]:
            nothing = np.zeros(len(rows))
            return start(rows.x) if start else (nothing, nothing + 1, nothing > 0)

        unknown, tests = side_of(self.inputs, g1 != 0), side_of(self.given, (g1 != 0) | (g2 != 0))
        first, scale, _ = begin(known)
        equation = Equation(unknown(known), tests(known), g1 * scale, g1 * first + g2)
        modifiers = modifier_columns(known, covariates)
        solved = solve_bridge(self.bridge, equation, known.training(), modifiers)

        def predict(rows: Rows) -> dict[str, Array]:
            rows = self._with_shared_inputs(rows)
            first, scale, bounded = begin(rows)
            return {
                name: first + scale * solved(unknown(rows)),
                CLIPPED + name: bounded,
                **moment_outputs(name, solved, len(rows)),
            }

        return predict

    def _with_shared_inputs(self, rows: Rows) -> Rows:
        """A column on both sides of the equation is a covariate, so it moves among them."""
        ours, theirs = rows.about[self.inputs], rows.about[self.given]
        shared = tuple(name for name in ours.names if name in theirs.names)
        if not shared:
            return rows
        moved = rows[self.inputs][:, [ours.names.index(name) for name in shared]]
        labels, names = rows.columns.labels + ours.only(shared).labels, rows.columns.names + shared
        columns = replace(rows.columns, labels=labels, names=names)
        about, values = dict(rows.about), dict(rows.values)
        for role in (self.inputs, self.given):
            names = about[role].names
            kept = [j for j, name in enumerate(names) if name not in shared]
            about[role] = about[role].only(tuple(names[j] for j in kept))
            values[role] = values[role][:, kept]
        x = side_by_side([rows.x, moved])
        return replace(rows, x=x, columns=columns, about=about, values=values)

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        assess_moments([name], rows, findings)
        share = np.mean(rows[CLIPPED + name])
        if share > DOUBTFUL_CLIPPED_SHARE:
            findings.warn(
                Code.POOR_OVERLAP,
                f"Poor overlap: in {share:.1%} of rows the mean of g1 is almost zero, so {name}, "
                "which divides by it, was bounded and their part of the answer is extrapolated. "
                "Restrict the study to rows that overlap.",
                subject=name,
            )


def _keys(train: Rows, role: str, partial: bool) -> Callable[[Rows], Array]:
    """The role's columns on unit scale and, if there are few enough, net of the covariates."""
    numeric = Numeric.of(train[role], train.about[role])
    if partial and 0 < len(numeric.outputs) <= MOST_PROXY_COLUMNS:
        net = Partialled.of(train, role, train.training(), plain=False, focus=False)
        return lambda rows: net(rows, rows.x)
    return lambda rows: numeric(rows[role])
