"""This estimand is the effect of one more unit of a treatment, with or without instruments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import as_names
from fwlearn.core.fixed_effects import WithinLevels, level_sets_of
from fwlearn.core.rows import Role, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import BiasScale, NeededRows, Quotient, Reliability, Residuals, Score, Side
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.basis_targets import BasisTargets
from fwlearn.estimands.hooks import ApplicableAnalyses, TableReading
from fwlearn.estimands.phrases import NO_HIDDEN_CONFOUNDING, NO_INTERFERENCE, worded
from fwlearn.nuisances.absorption import (
    DENOMINATOR,
    INSTRUMENT_RESIDUAL,
    MOVES_IN_LEVEL,
    NUMERATOR,
)
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.confounding import Confounding
from fwlearn.nuisances.crude import CrudeSlope
from fwlearn.nuisances.partialling import UNUSUAL, Partialling
from fwlearn.nuisances.ratio import Ratio

# Messages use these words for the rows that add to the slope's denominator.
DENOMINATOR_LABEL = "rows with a first stage"
COVARIATES_UNAFFECTED = "No covariate is affected by {a}."
VALID_INSTRUMENTS = (
    "Among rows alike in the covariates, the values of {z} are as good as randomly assigned.",
    "They change {y} only by changing {a}.",
    "No row's {a} moves against the first stage.",
)
STRICT_EXOGENEITY = (
    "Each fixed effect is the same in all its rows, and adds to the rest. No row's {y} affects the "
    "{a} of another row of its level, and no row's {a} affects the {y} of another."
)


@dataclass(frozen=True, kw_only=True)
class PartialEffect(BuiltIn):
    """Estimate the effect of raising a numeric or 0/1 treatment by 1, given `by`.

    It is the slope of the outcome on the part of the treatment that the covariates do not explain.
    So the rows whose treatment varies most count most. If outcome and treatment are both
    logarithms, it is an elasticity. Every categorical covariate is adjusted for by fixed effects.

    treatment: The name of a column of numbers, such as a price or a dose.
    instruments: Any columns, of numbers or categories, that move the treatment and affect the
        outcome in no other way. The slope is then on the part of the treatment that they explain.
    outcome_model: A scikit-learn estimator of the outcome's mean given the covariates.
    treatment_model: A scikit-learn estimator of the treatment's mean given the covariates. If there
        are instruments, a second copy is fitted to the covariates and the instruments together.
    """

    treatment: str
    instruments: Sequence[str] = ()
    outcome_model: Any = None
    treatment_model: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "instruments", as_names(self.instruments, "instruments"))

    def roles(self) -> dict[str, Role]:
        roles = {"y": Role(self.outcome), "a": Role(self.treatment)}
        if self.instruments:
            roles["z"] = Role(self.instruments, kind="columns", argument="instruments")
        return roles

    def nuisances(self) -> dict[str, Nuisance]:
        """List the models to fit on the training folds.

        "residuals" removes the covariates from the outcome and the treatment. "first_estimate" is a
        preliminary estimate of the slope, around which the pseudo-outcome is linearised.
        """
        return {
            "residuals": Partialling(self.outcome_model, self.treatment_model),
            "first_estimate": Ratio(
                terms=_numerator_and_denominator, denominator_label=DENOMINATOR_LABEL
            ),
        }

    def _score(self, rows: Rows) -> Score:
        """Compute the pseudo-outcome for the slope, as a one-step correction of a first estimate.

        The slope is E[Z*Y | by] / E[Z*A | by], where

            Y = outcome - E[outcome | covariates],
            A = treatment - E[treatment | covariates].

        Without instruments, Z is A. With instruments, Z is the part of the treatment that they
        explain: E[treatment | instruments, covariates] - E[treatment | covariates], up to a scale.

        With t a first estimate of the slope, the score is t + Z*(Y - t*A) / E[Z*A | by].
        """
        quotient = Quotient(
            numerator=rows[NUMERATOR],  # Z*Y, adjusted for any fixed effects
            denominator=rows[DENOMINATOR],  # Z*A, adjusted likewise
            first_estimate=rows["first_estimate"],  # t
            expected_denominator=rows["first_estimate_denominator"],  # E[Z*A | by]
            denominator_label=DENOMINATOR_LABEL,
        )
        slope = quotient.first_estimate
        value = (
            slope
            + (quotient.numerator - slope * quotient.denominator) / quotient.expected_denominator
        )

        # The keys "a" and "y" hold what was observed, and "treatment" and "outcome" the fitted
        # means.
        treatment_residual = rows["a"] - rows["treatment"]
        residual = rows["y"] - rows["outcome"] - slope * treatment_residual
        weight = rows[INSTRUMENT_RESIDUAL] / quotient.expected_denominator
        # There are no arms, so all the rows form one side.
        side = Side(
            label=f"a value of {self.treatment}",  # Messages put "rows with" before this.
            indicator=np.ones(len(rows)),
            weight=weight,
            # The weights vary widely, so each row's variance must be computed from its own weight.
            is_uneven=True,
        )
        # The plug-in value is the score without its weighted residual, Z*(Y - t*A) / E[Z*A | by].
        plug_in = value - weight * residual
        residuals = Residuals(plug_in=plug_in, outcome=rows["y"], values=residual)
        return Score(
            value=value,
            sides=(side,),
            residuals=residuals,
            quotient=quotient,
            reliability=self._reliability(rows, quotient, residual, treatment_residual),
        )

    def _reliability(
        self, rows: Rows, quotient: Quotient, residual: Array, treatment_residual: Array
    ) -> Reliability:
        """Collect what the checks of overlap, weak instruments and hidden confounding need.

        quotient: each row's terms in the slope's numerator and denominator.
        residual: the outcome, less what the covariates and the treatment explain.
        treatment_residual: the treatment, less what the covariates explain.
        """
        reliability = Reliability(
            # A row's score divides by `expected_denominator`, so it is noisy where that is near 0.
            overlap=np.abs(quotient.expected_denominator),
            outcome_range=(-np.inf, np.inf),
            needed_rows=self._varying_rows(rows),
        )
        if self.instruments:
            # The denominator measures the instruments' effect on the treatment, and the slope
            # divides by it.
            first_stage = quotient.denominator
            return replace(reliability, instrument_effect=first_stage, divisor=first_stage)
        # The slope weights each outcome by `treatment_residual`. A bound on a hidden confounder's
        # bias needs the squares of these weights, in two versions. `fitted_squared_weights` are the
        # plain squares. `squared_weights` are the squares after adjustment for any fixed effects,
        # which are the terms of the slope's denominator.
        bias_scale = BiasScale(
            squared_residuals=residual**2,
            squared_weights=quotient.denominator,
            fitted_squared_weights=treatment_residual**2,
        )
        return replace(reliability, bias_scale=bias_scale)

    def _varying_rows(self, rows: Rows) -> tuple[NeededRows, ...]:
        """Mark the rows that show the treatment to vary, without which no slope can be estimated.

        The aim is to catch a region of `by` in which every row has the same treatment. Only the two
        commonest values of the treatment are checked. If they are 0 and 10, the result has

        - the rows whose treatment is not 0;
        - the rows whose treatment is not 10;
        - if there are fixed effects for sites, the rows of sites within which the treatment varies.

        A region needs rows from every one of these sets. With categorical `by` columns, the
        commonest values are found separately for each combination of their levels.
        """
        # `rows[UNUSUAL]` (n, 2) has a column of flags for each of the first two sets.
        is_not_commonest, is_not_second_commonest = rows[UNUSUAL].T
        # Each text names what a region lacks. If all its rows have the second commonest value, it
        # lacks "a second value", meaning any different one.
        needed = [
            NeededRows(f"rows with other than the usual {self.treatment}", is_not_commonest),
            NeededRows(f"rows with a second value of {self.treatment}", is_not_second_commonest),
        ]
        fixed_effects = level_sets_of(rows)
        if fixed_effects.has_sites:
            site_column = fixed_effects.names[0]
            name = f"rows whose {self.treatment} changes within their {site_column}"
            needed.append(NeededRows(name, rows[MOVES_IN_LEVEL]))
        return tuple(needed)

    def _basis_targets(self, rows: Rows) -> BasisTargets:
        """Give a rough estimate of each row's slope, from which the curve's basis is learned.

        The estimate is the row's pseudo-outcome. A basis is learned only with many `by` columns.

        As in the R-learner, each row is weighted by the fitted denominator of the slope. That is
        the variance of the treatment's residual, given `by`. With instruments, it is the residual's
        covariance with the part that the instruments explain.
        """
        # This denominator was fitted along with the preliminary estimate of the slope.
        fitted_denominator = rows["first_estimate_denominator"]
        weight = np.abs(fitted_denominator)  # A covariance may be negative.
        return BasisTargets({"R-learner": (self.pseudo_outcome(rows), weight)})

    def _table_reading(self) -> TableReading:
        """Ask for the table to be prepared with fixed effects for every categorical covariate."""
        return TableReading(layout=WithinLevels())

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say which further analyses apply after the fit.

        One is the unadjusted least-squares slope, which is shown beside the answer. The other is a
        bound on the bias from hidden confounding, which applies only without instruments.
        """
        unadjusted_slope = CrudeSlope()
        if self.instruments:
            why = "it allows hidden confounding already, and rests on its instruments instead"
            return ApplicableAnalyses(why_no_bounds=why, crude=unadjusted_slope)
        # One kind of bound limits how far a confounder changes the odds of treatment. That needs
        # two arms, but here the treatment is an amount, such as a dose.
        why_no_odds_bounds = "an amount has no odds"
        return ApplicableAnalyses(
            confounding=Confounding(
                "a", why_no_odds_bounds=why_no_odds_bounds, has_numeric_treatment=True
            ),
            crude=unadjusted_slope,
        )

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        outcome = rows.title(self.outcome)
        treatment = rows.title(self.treatment)
        quantity = f"effect of one more unit of {treatment} on {outcome}"
        assumptions = [NO_HIDDEN_CONFOUNDING, COVARIATES_UNAFFECTED, NO_INTERFERENCE]
        method = "partialling out (Robinson 1988; Chernozhukov and colleagues 2018)"
        if self.instruments:
            titles = ", ".join(map(rows.title, self.instruments))
            noun = "instruments" if len(self.instruments) > 1 else "instrument"
            quantity += f", with {titles} as {noun}"
            assumptions = [*VALID_INSTRUMENTS, COVARIATES_UNAFFECTED]
        if self.instruments and Safeguard.WEAK_IDENTIFICATION in rows.safeguards:
            method += ", with an interval for the average that inverts a test (Fieller 1954)"
        has_fixed_effects_for_sites = level_sets_of(rows).has_sites
        if has_fixed_effects_for_sites:
            assumptions.append(STRICT_EXOGENEITY)
        return Wording(
            quantity=quantity,
            axis=f"Change in {outcome} per unit of {treatment}",
            assumptions=worded(assumptions, rows),
            null_value=0.0,
            method=method,
        )


def _numerator_and_denominator(rows: Rows) -> tuple[Score, Score]:
    """Return each row's numerator and denominator, the ratio of whose means is the slope."""
    return Score(rows[NUMERATOR]), Score(rows[DENOMINATOR])
