"""Learn a nuisance that is defined only by a conditional moment equation.

The nuisance is the function f(inputs, x) for which E[g1 f + g2 | instruments, x] = 0. Here x is the
covariates, and g1 and g2 are known functions of a row, which the user supplies.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.notices import Code
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.learners.bridges.moments import BridgeInputs, Equation
from fwlearn.learners.bridges.solvers import Bridge
from fwlearn.learners.bridges.start import Start
from fwlearn.learners.bridges.varying import solve_bridge
from fwlearn.nuisances.base import Fitted, Nuisance, poor_overlap_threshold
from fwlearn.nuisances.moment_error import assess_moments, moment_outputs
from fwlearn.nuisances.proxies import Partialled, modifier_columns
from fwlearn.nuisances.tuning import TUNING


@dataclass(frozen=True)
class MomentSolution(Nuisance):
    """This nuisance is the function f(inputs, x) for which E[g1 f + g2 | instruments, x] = 0.

    Here x is the covariates. The equation is solved in two steps. First, regressions by the default
    learner give a starting solution that depends on x alone. Then a solver of moment equations adds
    a correction that depends on `inputs` too.

    inputs: the key of the role that holds f's further arguments.
    instruments: the key of the role that the equation conditions on.
    g1: a function that returns g1 for each row, the term that multiplies f.
    g2: a function that returns g2 for each row, the term that is added.
    bridge: the solver for the second step. It is of the kind that fits proximal inference's
        bridges.
    checked: any further functions that the user supplied, such as a term g4 that only the score
        uses. Each is called once before fitting, so that a mistake in it is found early.
    """

    inputs: str
    instruments: str
    g1: Callable[[Rows], Array]
    g2: Callable[[Rows], Array]
    bridge: Bridge
    checked: tuple[Callable[[Rows], Array], ...] = ()

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Call `g1`, `g2` and each function in `checked` once, so that any mistake shows early.

        It raises an error if g1 is zero in every row, because the equation then says nothing of f.
        """
        if not self.g1(rows).any():
            raise DataError(f"g1 is zero in all {len(rows):,} rows, so {name} is not identified.")
        for term in (self.g2, *self.checked):
            term(rows)
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        """Solve the equation for f, which is written as start(x) + scale(x) * correction.

        The start, -E[g2 | x] / E[g1 | x], is the solution that uses the covariates x alone. The
        correction depends on the inputs too, and is what the solver fits.

        The scale is proportional to 1 / E[g1 | x], so that the correction is large where f is.

        There is a shortcut if g1 never changes sign, and g2 = 0 in every row with g1 = 0. One
        weighted regression then gives the start, without fitting E[g1 | x], and the scale is 1.
        """
        g1 = self.g1(train)
        g2 = self.g2(train)
        if not g1.any():
            raise DataError(f"g1 is zero in a whole training fold, so {name} is not identified.")
        # A column that is both an input and an instrument is treated as a covariate.
        train = self._with_shared_columns_as_covariates(train)
        start = self._learn_start(train, g1, g2)
        covariates = NumericEncoding.of(train.x, train.columns)

        # The correction matters only where g1 is not zero.
        correction_inputs = _input_builder(train, self.inputs, covariates, start, relevant=g1 != 0)
        # The residual g1 f + g2 must be uncorrelated with functions of the instruments (the test
        # functions). They matter only where that residual can differ from zero.
        test_inputs = _input_builder(
            train, self.instruments, covariates, start, relevant=(g1 != 0) | (g2 != 0)
        )
        initial, scale, _ = _starting_values(start, train)
        # Putting f = initial + scale * correction into g1 f + g2 gives an equation of the same form
        # for the correction.
        equation = Equation(
            unknown_inputs=correction_inputs(train),
            test_inputs=test_inputs(train),
            g1=g1 * scale,
            g2=g1 * initial + g2,
        )
        modifiers = modifier_columns(train, covariates)
        correction = solve_bridge(self.bridge, equation, train.learner_inputs(), modifiers)

        def predict(rows: Rows) -> dict[str, Array]:
            rows = self._with_shared_columns_as_covariates(rows)
            initial, scale, clipped = _starting_values(start, rows)
            return {
                name: initial + scale * correction(correction_inputs(rows)),
                CLIPPED + name: clipped,
                **moment_outputs(name, correction, len(rows)),
            }

        return predict

    def _learn_start(self, train: Rows, g1: Array, g2: Array) -> Start | None:
        """Solve E[g1 f + g2 | x] = 0 for an f of the covariates x alone, as a starting value.

        The solution is -E[g2 | x] / E[g1 | x]. The result is None if the fitted E[g1 | x] is
        positive in some rows and negative in others. The result is also None if `bridge` is a plain
        linear solver, like two-stage least squares, which uses no starting value.
        """
        if self.bridge._is_linear:
            return None
        # The fitted E[g1 | x] is kept above this fraction of its mean.
        least_fraction = TUNING.negligible
        if Safeguard.TRUNCATION in train.safeguards:
            # Borrow the threshold below which a propensity counts as too small. With a mean
            # propensity (`share`) of 1, that threshold is a fraction of the mean.
            least_fraction = poor_overlap_threshold(len(train), share=1.0)
        return Start.of(train.learner_inputs(), g1, g2, least_fraction)

    def _with_shared_columns_as_covariates(self, rows: Rows) -> Rows:
        """Move any column that is both an input and an instrument to the covariates."""
        inputs = rows.role_labels[self.inputs]
        instruments = rows.role_labels[self.instruments]
        shared = tuple(name for name in inputs.names if name in instruments.names)
        if not shared:
            return rows
        shared_values = rows[self.inputs][:, [inputs.names.index(name) for name in shared]]
        x = side_by_side([rows.x, shared_values])
        columns = replace(
            rows.columns,
            labels=rows.columns.labels + inputs.only(shared).labels,
            names=rows.columns.names + shared,
        )
        role_labels = dict(rows.role_labels)
        values = dict(rows.values)
        for role in (self.inputs, self.instruments):
            names = role_labels[role].names
            kept = [position for position, name in enumerate(names) if name not in shared]
            role_labels[role] = role_labels[role].only(tuple(names[position] for position in kept))
            values[role] = values[role][:, kept]
        return replace(rows, x=x, columns=columns, role_labels=role_labels, values=values)

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Check that the equation is solved, and warn if E[g1 | x] is near zero in many rows.

        The solution divides by E[g1 | x], so such rows are like rows with a tiny propensity.
        """
        assess_moments([name], rows, findings)
        share = np.mean(rows[CLIPPED + name])
        if share > TUNING.doubtful_clipped_share:
            findings.warn(
                Code.POOR_OVERLAP,
                f"Poor overlap: in {share:.1%} of rows the mean of g1 is almost zero, so {name}, "
                "which divides by it, was bounded and their part of the answer is extrapolated. "
                "Restrict the study to rows that overlap.",
                subject=name,
            )


def _input_builder(
    train: Rows, role: str, covariates: NumericEncoding, start: Start | None, relevant: Array
) -> Callable[[Rows], BridgeInputs]:
    """Return a function that builds the solver's inputs from the columns of `role`, for any rows.

    The inputs are a `BridgeInputs`, with these fields set:

    - `main_inputs` holds the role's columns, standardised.
    - `covariates` holds the covariates, standardised.
    - `linear` holds the columns that enter linearly: a constant, `main_inputs` and `covariates`.

    If there is a `start`, it already adjusts for the covariates. So `linear` omits the covariates,
    and `main_inputs` holds the residuals from regressing the role's columns on the covariates.

    Args:
        role: The key of either the inputs of f or the instruments.
        covariates: The encoder that standardises the covariates.
        start: The solution that uses the covariates alone, or None.
        relevant (n,): A mask, such as g1 != 0, of the training rows on which the role's columns
            are regressed on the covariates.
    """
    has_start = start is not None
    if has_start:
        role_columns = _scaled_columns(train.take(relevant), role, partial_out=True)
    else:
        role_columns = _scaled_columns(train, role, partial_out=False)

    def build(rows: Rows) -> BridgeInputs:
        main_inputs = role_columns(rows)
        encoded_covariates = covariates(rows.x)
        linear = [np.ones(len(rows)), main_inputs]
        if not has_start:  # Nothing else accounts for the covariates.
            linear.append(encoded_covariates)
        return BridgeInputs(
            linear=np.column_stack(linear), main_inputs=main_inputs, covariates=encoded_covariates
        )

    return build


def _starting_values(start: Start | None, rows: Rows) -> tuple[Array, Array, Array]:
    """Evaluate the starting solution -E[g2 | x] / E[g1 | x] at each row's covariates x.

    The full solution is f = initial + scale * correction, where the correction is learned later.
    The result is three arrays (n,):

    initial: the starting solution, or 0 without a `start`.
    scale: a constant divided by the fitted E[g1 | x]. It is 1 without a `start`. It is also 1 if
        the start was fitted as a single regression, with no separate model of E[g1 | x].
    clipped: whether the row's E[g1 | x] was raised to a lower bound.
    """
    if start is None:
        return np.zeros(len(rows)), np.ones(len(rows)), np.zeros(len(rows), bool)
    initial, scale, clipped = start(rows.x)
    return initial, scale, clipped


def _scaled_columns(train: Rows, role: str, partial_out: bool) -> Callable[[Rows], Array]:
    """Return a function that gives the columns of `role` as standardised numbers.

    train: the rows from which the standardisation and any regressions are learned.
    role: the key of either the inputs of f or the instruments.
    partial_out: whether to replace each column by its standardised residual from a regression on
        the covariates. It is ignored if there are too many columns to fit a regression for each.
    """
    numeric = NumericEncoding.of(train[role], train.role_labels[role])
    column_count = len(numeric.outputs)
    if partial_out and 0 < column_count <= TUNING.max_proxy_columns:
        covariates = train.learner_inputs()  # This is `train.x`, with its weights and clusters.
        # Fit a regression for each column, on the covariates alone.
        partialled = Partialled.of(
            train, role, covariates, skips_regressions=False, has_treatment=False
        )
        return lambda rows: partialled(rows, rows.x)
    return lambda rows: numeric(rows[role])
