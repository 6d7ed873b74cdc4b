"""Judge whether the weights leave the covariates unbalanced, and so need the correction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array, row_products, uniform_hash
from fwlearn.core.correction import FittedMeans, MeanLayout, Uncorrected
from fwlearn.core.numeric import Numeric
from fwlearn.core.rows import POSITION, Rows
from fwlearn.core.score import Arm, Score, residuals_of
from fwlearn.core.training import Training

MOST_COVARIATES = 30  # a bound on cost: every row carries these into the second stage
UNITS_PER_TERM = 5  # judgement: the fewest residuals for each term of their regression
MOST_CELLS = 5_000_000  # from which the covariates are chosen; a bound on cost
CHANCE_LEVEL = 0.06  # at most this share of sound studies is corrected at all


@dataclass(frozen=True)
class Terms:
    """Build the regressors of the correction: the constant, any dose, and some covariates.

    dose: the centre and the scale of the dose, which is then the second term.
    """

    inputs: Callable[[Rows], Training]
    covariates: Numeric
    dose: tuple[float, float] | None

    @classmethod
    def of(cls, rows: Rows, means: FittedMeans, dose: Array | None, room: int) -> Self:
        """Put first the covariates that most tell who has a residual, or which dose a row gets,
        and keep as many as there is room for. Outcomes play no part in that choice."""
        (inputs,) = means.layout.inputs
        training = inputs(rows)
        at_risk = (means.member > 0) | (means.slope != 0)
        numeric = Numeric.of(training.x[at_risk.any(axis=1)], training.columns)
        cells = len(rows) * max(len(numeric.outputs), 1)
        some = uniform_hash(rows[POSITION], 1) < MOST_CELLS / cells
        assigned = means.member * 1.0 if dose is None else dose[:, None]
        usual = np.sum(assigned * at_risk, axis=0) / np.maximum(at_risk.sum(axis=0), 1)
        x = numeric(training.x[some])
        spread = np.maximum(x.std(axis=0), 1e-9)
        closeness = np.abs(((assigned - usual) * at_risk)[some].T @ x / spread).max(axis=0)
        kept = np.argsort(-closeness, kind="stable")[:room]
        covariates = replace(
            numeric,
            outputs=tuple(numeric.outputs[k] for k in kept),
            center=numeric.center[kept],
            scale=numeric.scale[kept],
        )
        dose_scale = None if dose is None else (float(dose.mean()), float(dose.std() or 1))
        return cls(inputs, covariates, dose_scale)

    @property
    def leading(self) -> int:
        """Count the terms that come before the covariates."""
        return 1 if self.dose is None else 2

    def __call__(self, rows: Rows) -> Array:
        dose = [] if self.dose is None else [(rows["a"] - self.dose[0]) / self.dose[1]]
        return np.column_stack([np.ones(len(rows)), *dose, self.covariates(self.inputs(rows).x)])


@dataclass(frozen=True)
class Imbalance:
    """Name the fitted means that need the correction.

    means (J,): their positions.  shares (J,): how much of its correction each gets, up to 1.
    terms: for each set of covariates that they read.  widths (J,): how many terms each takes.
    """

    means: Array
    shares: Array
    terms: tuple[Terms, ...]
    widths: Array

    @classmethod
    def of(cls, rows: Rows, score: Score) -> Self | None:
        """Give None unless some mean needs the correction."""
        means = fitted_means(score)
        dose = None if score.standardisation is None else score.standardisation.dose
        units = np.array([len(np.unique(rows.unit[member > 0])) for member in means.member.T])
        rooms = np.minimum(units // UNITS_PER_TERM, MOST_COVARIATES)
        level = CHANCE_LEVEL / max(len(units), 2)
        shares, widths, terms = np.zeros(len(units)), np.zeros(len(units), int), []
        for input_set in range(len(means.layout.inputs)):
            readers = np.flatnonzero(means.layout.input_set == input_set)
            terms.append(Terms.of(rows, means.only(readers), dose, rooms[readers].max()))
            values = terms[-1](rows)
            widths[readers] = np.minimum(terms[-1].leading + rooms[readers], values.shape[1])
            for mean in readers[units[readers] > 1]:
                if dose is None:
                    parts = (
                        values[:, : widths[mean]] * (rows.weight * means.slope[:, mean])[:, None]
                    )
                    shares[mean] = _share(rows, parts, level)
                elif rows.columns.level_codes:
                    # Each level's mean dose is a term, so the whole correction takes the slope
                    # within levels. That is what fixed effects promise, so it waits for no test.
                    shares[mean] = 1
                else:
                    shares[mean] = _share(rows, _dose_gaps(rows, score.arms[0], values), level)
        needy = np.flatnonzero(shares)
        if not len(needy):
            return None
        used = tuple(terms[k] for k in np.unique(means.layout.input_set[needy]))
        return cls(needy, shares[needy], used, widths[needy])

    @property
    def dose(self) -> tuple[float, float] | None:
        return self.terms[0].dose

    def uncorrected(self, rows: Rows, score: Score) -> Uncorrected:
        """Collect what the correction will need of these rows."""
        table = np.zeros((len(rows), len(self.terms), self.widths.max()))
        for input_set, terms in enumerate(self.terms):
            values = terms(rows)[:, : self.widths.max()]
            table[:, input_set, : values.shape[1]] = values
        return Uncorrected(fitted_means(score).only(self.means), table)


def is_correctable(score: Score) -> bool:
    """Say whether the score is made of residuals with fitted weights, as the correction needs."""
    if score.residuals is None:
        return False
    if score.residuals.means is not None:
        return True
    return bool(score.arms) and all(arm.expected_member is not None for arm in score.arms)


def fitted_means(score: Score) -> FittedMeans:
    """Give the score's fitted means. Unless it lists them itself, each arm has one."""
    residuals = residuals_of(score)
    if residuals.means is not None:
        return residuals.means
    arms = score.arms
    scale = np.ones(1) if score.quotient is None else score.quotient.share
    mean = np.column_stack([arm.mean for arm in arms])
    # The correction is linear on the scale of the link.
    tangent = {"ratio": mean, "odds ratio": mean * (1 - mean)}.get(score.target)
    layout = MeanLayout(
        inputs=(Rows.training,),
        input_set=np.zeros(len(arms), int),
        arm=np.arange(len(arms)),
        counted=np.ones(len(arms), bool),
    )
    return FittedMeans(
        member=np.column_stack([arm.member for arm in arms]),
        residual=np.column_stack([residuals.values * arm.inflation for arm in arms]),
        slope=np.column_stack([scale * arm.weight * _shortfall(arm) for arm in arms]),
        layout=layout,
        tangent=tangent,
    )


def _shortfall(arm: Arm) -> Array:
    """Give what the row lacks of its expected membership, net of any weight for censoring."""
    return (cast(Array, arm.expected_member) - arm.member) / arm.inflation


def _dose_gaps(rows: Rows, arm: Arm, values: Array) -> Array:
    """Give each row's part (n, k) of sums that are zero on average if a dose's weights are right.

    They should make the dose unrelated to the covariates, among rows with like modifiers.
    """
    modifiers = rows.only_modifiers()
    given = np.column_stack([values[:, 0], Numeric.of(modifiers.x, modifiers.columns)(modifiers.x)])
    root = np.sqrt(rows.weight)[:, None]
    standardised = given @ np.linalg.lstsq(given * root, values * root, rcond=1e-10)[0]
    loadings = np.column_stack([values[:, 0], values[:, 1] - standardised[:, 1]])
    standardised[:, 1] = values[:, 1]
    gaps = standardised - arm.weight[:, None] * values
    return row_products(loadings, gaps) * rows.weight[:, None]


def _share(rows: Rows, parts: Array, level: float) -> float:
    """Shrink as James and Stein do: 1 less the ratio of what chance gives Hotelling's statistic to
    its value. So nothing happens where the weights are sound."""
    parts = rows.training().unit_sums(parts)
    units = len(parts)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(parts.T)))
    # Below this, a direction holds only rounding, as where every weight is exactly right.
    varying = values > 1e-9 * max(values[-1], 1e-6 * np.mean(rows.weight**2))
    count = int(varying.sum())
    if not 0 < count < units:
        return 0.0
    statistic = units * np.sum((parts.mean(axis=0) @ vectors[:, varying]) ** 2 / values[varying])
    quantile = special.fdtri(count, units - count, 1 - level)
    by_chance = quantile * count * (units - 1) / (units - count)
    return float(1 - by_chance / statistic) if statistic > by_chance else 0.0
