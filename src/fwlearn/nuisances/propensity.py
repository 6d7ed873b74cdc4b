"""Learn the propensity, which is each row's probability of each arm given its covariates.

A score divides by it, so it is kept away from zero, and checked for overlap.

The population is whom an effect is averaged over: everyone, the treated, the controls, the rows
where the arms overlap, or the rows of a separate target table.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.balance import record_differences
from fwlearn.core.findings import CLIPPED, LACKS_OVERLAP, RESTRICT, Findings
from fwlearn.core.rows import BLOCK, Role, Rows, is_in_compared_arms
from fwlearn.core.training import Predictor
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn
from fwlearn.nuisances.arm_weights import (
    population_weight_of,
)
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, poor_overlap_threshold
from fwlearn.nuisances.known_chances import check_known_chance, is_known, known_roles, known_values
from fwlearn.nuisances.probabilities import (
    record_range_and_fit,
    truncation_flags,
    warn_of_small_chances,
)
from fwlearn.nuisances.separation import refuse_no_overlap, refuse_separation, refuse_staggered
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING
from fwlearn.tables.spelling import TRUTH_NUMBERS, match_level_or_code

OVERLAP_INSTEAD = (
    "Ask for population='overlap' (--population overlap), the effect among rows that could well "
    "have been in either arm, or restrict the study to them."
)


@dataclass(frozen=True)
class Propensity(Nuisance):
    """This nuisance is the probability of each of the two compared arms, given the covariates.

    Its outputs are `name` for the treated arm, and control_`name` for the control arm. They add up
    to less than 1 if there are further arms.

    arm: the key of the role that says which arm a row is in.
    model: an estimator, None for the default learner, or known probabilities. Those may be a
        number, a column's name, or a mapping from each arm's label to a number or column. With more
        than two arms, a single number is the probability of each of the two compared arms.
    population: the population over which the effect is averaged, such as "all" or "treated".
    offers_overlap: whether the estimand accepts population="overlap", so that a warning of poor
        overlap may suggest it.
    block_factors (blocks, 2): in a trial with blocks, the multipliers of the stated probabilities
        of control and of treatment. They make each arm's inverse-probability weights add up to the
        block's size. If no probabilities were stated, they are the arms' shares of the block. It is
        None without blocks.
    """

    arm: str
    model: Any = None
    population: str = "all"
    offers_overlap: bool = False
    block_factors: Array | None = field(default=None, repr=False, compare=False)

    @property
    def traits(self) -> Traits:
        """Say whether the propensity is known by design, and list any estimator to be trained."""
        return Traits(
            user_models=[] if self.is_stated else [self.model],
            known=self.is_known_by_design,
            needs_blocks=False,
            fixed_choice=self.is_known_by_design,
        )

    def roles(self, name: str) -> dict[str, Role]:
        """Return a role for each column of known probabilities, so that the column is read.

        The result is empty if `model` names no column, as when it is a number or an estimator.
        `name` is this nuisance's name, which goes into the roles' keys.
        """
        if not isinstance(self.model, Mapping):
            return known_roles(f"_known {name}", self.model)
        if not all(map(is_known, self.model.values())):
            raise DataError(
                "A mapping as propensity_model must give each arm a number or a column."
            )
        roles: dict[str, Role] = {}
        for position, chance in enumerate(self.model.values()):
            roles |= known_roles(f"_known {name} {position}", chance)
        return roles

    @property
    def is_known_by_design(self) -> bool:
        """Say whether the chances are known, from the user or from a trial's blocks."""
        return self.is_stated or self.block_factors is not None

    @property
    def is_stated(self) -> bool:
        """Say whether the user stated the chances."""
        return is_known(self.model) or isinstance(self.model, Mapping)

    def in_blocks(self) -> Nuisance:
        """Return a copy of the propensity whose chances will come from a trial's blocks.

        Its `block_factors` is an empty placeholder, which marks the study as having blocks. The
        real factors replace it once the rows of each block are counted.
        """
        return replace(self, block_factors=np.empty((0, 2)))

    def _treatment_labels(self, rows: Rows) -> Sequence[str]:
        """Return the labels of the treatment's values: the control, the treated, then any more."""
        return rows.role_labels[self.arm].labels[0]  # The role has just one column.

    def _has_further_arms(self, rows: Rows) -> bool:
        return len(self._treatment_labels(rows)) > 2

    def _design_chances(self, name: str, rows: Rows) -> Array:
        """Return the known chances (2, n) of control and of treatment.

        They are the chances that the user stated, or 1 if none were, times any `block_factors`.

        name: this nuisance's name, under which any columns of known probabilities were read.
        """
        factors = 1 if self.block_factors is None else self.block_factors[rows[BLOCK]].T
        return np.array(self.stated_chances(name, rows)) * factors

    def stated_chances(self, name: str, rows: Rows) -> tuple[Array, Array]:
        """Return each row's chances of control and of treatment, as the user stated them.

        It raises an error if the stated chances are impossible. If the user stated none, it returns
        two arrays of ones. Multiplying those by `block_factors` then gives the chances.

        name: this nuisance's name, under which any columns of known probabilities were read.
        """
        if not self.is_stated:
            return np.ones(len(rows)), np.ones(len(rows))
        if isinstance(self.model, Mapping):
            control = self._chance_from_mapping(name, rows, arm_code=0)
            treated = self._chance_from_mapping(name, rows, arm_code=1)
        elif self._has_further_arms(rows):
            if isinstance(self.model, str):
                raise DataError(
                    f"{rows.name(self.arm)!r} has more than two arms, so one column cannot give "
                    "both chances. Pass propensity_model={label: column, ...} for the two arms."
                )
            # With three or more arms, one number is the chance of each of the two compared arms.
            treated = np.full(len(rows), float(self.model))
            control = treated
        else:
            treated = known_values(rows, f"_known {name}", self.model)
            control = 1 - treated
        # Each stated number or column is already known to be above 0, but 1 - treated may not be.
        exceeds_one = control + treated > 1 + TUNING.probability_sum_tolerance
        impossible = int(np.sum((control <= 0) | exceeds_one))
        if impossible:
            raise DataError(
                f"In {impossible:,} rows the known propensity {self.model!r} leaves no chance of "
                f"{rows.arm_label(self.arm, 0)}. Every row needs a chance of both arms."
            )
        return control, treated

    def _chance_from_mapping(self, name: str, rows: Rows, arm_code: int) -> Array:
        """Return each row's chance of one arm, from a mapping such as {"drug": 0.3, "none": "p"}.

        name: this nuisance's name, under which any columns of known probabilities were read.
        arm_code: 0 for the control arm, or 1 for the treated.
        """
        arm_labels = self._treatment_labels(rows)  # An arm's code is its position in this list.
        # A key may be an arm's label. It may also be 0 for "no" or "false", and 1 for their
        # opposites. Any other label has no such number.
        label_numbers = [TRUTH_NUMBERS.get(label, np.nan) for label in arm_labels]
        for position, (key, chance) in enumerate(self.model.items()):
            arm_of_key = match_level_or_code(arm_labels, label_numbers, key)
            if arm_of_key == arm_code:
                return known_values(rows, f"_known {name} {position}", chance)
        arm_label = rows.arm_label(self.arm, arm_code)
        raise DataError(f"propensity_model gives no chance for {arm_label}.")

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Stop if the stated chances are impossible, or if a covariate decides the arm.

        It also stops if two covariates together decide the arm. For example, when states adopt a
        policy in different years, the state and the year decide who is treated.
        """
        if self.is_known_by_design:
            self.stated_chances(name, rows)  # It is called for its checks.
        else:
            compared = rows.take(is_in_compared_arms(rows, self.arm))
            is_treated = compared[self.arm] == 1
            treated_label = rows.arm_label(self.arm, 1)
            refuse_separation(compared, is_treated, treated_label)
            refuse_staggered(compared, self.arm)
        return self

    def _learn_arm(self, name: str, train: Rows, level: int) -> Predictor:
        """Learn the probability of being in the arm whose code is `level`.

        With several treated arms, each is compared with the control. An arm's model is fitted once,
        and reused by every comparison that needs it.
        """
        indicator = (train[self.arm] == level).astype(float)
        fit = partial(learn, self.model, train.learner_inputs(), indicator)
        return train.fit_or_reuse((name, train.arm_label(self.arm, level)), fit)

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn both arms' probabilities, unless known, and return a function that gives them.

        A learned probability is kept above a lower bound if the score divides by it.
        """
        if self.is_known_by_design:
            names = (f"control_{name}", name)
            return lambda rows: dict(zip(names, self._design_chances(name, rows), strict=True))
        indicators = [(train[self.arm] == arm_code).astype(float) for arm_code in (0, 1)]
        arm_shares = [float(train.mean(indicator)) for indicator in indicators]
        overlap_thresholds = [poor_overlap_threshold(len(train), share) for share in arm_shares]
        treated_model = self._learn_arm(name, train, level=1)
        control_model = None  # With two arms, the chance of control is 1 - the chance of treatment.
        if self._has_further_arms(train):
            control_model = self._learn_arm(name, train, level=0)
        fitted = _FittedPropensity(
            name=name,
            arm=self.arm,
            treated_model=treated_model,
            control_model=control_model,
            is_divisor=_divides_by_each_chance(self.population),
            overlap_thresholds=np.array(overlap_thresholds),
        )
        # The lower bounds start just above zero. Once all folds are fitted, the engine chooses
        # better ones from `fitted.divisors`, which gives the held-out rows' untruncated chances.
        initial_bounds = np.full(2, TUNING.negligible)
        return Truncated(fitted.divisors, fitted.predict, lower_bounds=initial_bounds)

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the arms' overlap and the covariates' balance.

        It warns if many rows have almost no chance of being in one of the arms.
        It raises an error if the arms do not overlap at all.
        """
        if not self.is_known_by_design and self.population != "overlap":
            refuse_no_overlap(rows, self.arm, rows[f"_untruncated {name}"])
        suggests_overlap = self.offers_overlap and self.population != "overlap"
        remedy = OVERLAP_INSTEAD if suggests_overlap else RESTRICT
        # Each arm gives two arrays: the rows' weights before and after adjusting by the propensity.
        control_weights = self._assess_arm(name, rows, arm_code=0, remedy=remedy, findings=findings)
        treated_weights = self._assess_arm(name, rows, arm_code=1, remedy=remedy, findings=findings)
        control_label = self._treatment_labels(rows)[0]  # Unlike `arm_label`, it is the bare value.
        comparison = f"{rows.arm_label(self.arm, 1)} against {control_label}"
        least_balanced_covariate = record_differences(
            rows, comparison, treated_weights, control_weights, findings
        )
        label = f"one arm of {rows.name(self.arm)}"
        warn_of_small_chances(name, label, rows, least_balanced_covariate, findings, remedy)

    def _assess_arm(
        self, name: str, rows: Rows, arm_code: int, remedy: str, findings: Findings
    ) -> tuple[Array, Array]:
        """Record one arm's diagnostics, and return two sets of weights for checking balance.

        The first set is the sampling weights of the arm's rows. The second is the first times the
        inverse-propensity weights. Both are 0 outside the arm.

        name: the key of the propensity in `rows`.
        arm_code: 0 for the control arm, or 1 for the treated.
        remedy: the advice that ends any warning of uneven weights.
        """
        is_treated_arm = arm_code == 1
        chance_key = name if is_treated_arm else f"control_{name}"
        is_in_arm = rows[self.arm] == arm_code
        label = rows.arm_label(self.arm, arm_code)
        treated_label = rows.arm_label(self.arm, 1)
        propensity_in_arm = rows[name][is_in_arm]
        has_separate_chance = is_treated_arm or self._has_further_arms(rows)
        if has_separate_chance:
            record_range_and_fit(chance_key, label, rows, is_in_arm, findings)
            if self.is_stated:  # The user gave the chances, so check them against the data.
                stated_chance = self.stated_chances(name, rows)[arm_code]
                check_known_chance(label, stated_chance, is_in_arm, rows, findings)
        else:
            # With two arms, the chance of control is just 1 minus the propensity. So record only
            # the range of the propensity among the controls.
            findings.record_overlap(among=label, probabilities=propensity_in_arm, of=treated_label)
        population_weight = population_weight_of(
            self.population, control=rows[f"control_{name}"], treated=rows[name]
        )
        weight = rows.weight * is_in_arm * population_weight / rows[chance_key]
        # Record a histogram of the propensity, and the effective sample size of the weights.
        findings.record_histogram(f"Chance of {treated_label}", label, propensity_in_arm)
        findings.record_effective_size(label, weight[is_in_arm], rows.weight[is_in_arm], remedy)
        return rows.weight * is_in_arm, weight


@dataclass(frozen=True)
class _FittedPropensity:
    """This holds one fold's fitted models of the chances of control and of treatment.

    name: the name under which the nuisance was declared.
    arm: the key of the role that says which arm a row is in.
    treated_model: the model of the chance of treatment.
    control_model: the model of the chance of control. It is None if there are only two arms.
    is_divisor (2,): whether the score divides by the chance of control, and by that of treatment.
    overlap_thresholds (2,): for control and for treatment, the chance below which overlap is poor.
    """

    name: str
    arm: str
    treated_model: Predictor
    control_model: Predictor | None
    is_divisor: Array
    overlap_thresholds: Array

    def divisors(self, rows: Rows) -> list[Divisor]:
        """Pair each arm's untruncated chances with a mask of its rows, with the control first.

        Both arms are always returned, even if the score divides by only one arm's chance.
        """
        treated = self.treated_model(rows.x)
        control = 1 - treated if self.control_model is None else self.control_model(rows.x)
        return [(control, rows[self.arm] == 0), (treated, rows[self.arm] == 1)]

    def predict(self, rows: Rows, lower_bounds: Array) -> dict[str, Array]:
        """Return each row's truncated chances of the two arms, with outputs for the diagnostics.

        The diagnostics are the untruncated chances (n, 2) and two flags for each row. The flags
        look only at the chances that the score divides by. `CLIPPED + name` says whether any of
        them was truncated. `LACKS_OVERLAP + name` says whether any is tiny.

        lower_bounds (2,): the lower bounds on the chances of control and of treatment.
        """
        (control_chance, is_control), (treated_chance, is_treated) = self.divisors(rows)
        # These two arrays are (2, n), with the control first.
        fitted = np.array([control_chance, treated_chance])
        is_in_arm = np.array([is_control, is_treated])
        lower = np.where(self.is_divisor, lower_bounds, TUNING.negligible)[:, None]
        upper = 1 - lower[::-1]  # Each arm leaves room for the other arm's lower bound.
        truncated_control, truncated_treated = np.clip(fitted, lower, upper)
        # This is `fitted < lower`. With truncation off, only the row's actual arm is flagged.
        is_truncated = truncation_flags(rows, fitted, lower, has_event=is_in_arm)
        lacks_overlap = fitted < self.overlap_thresholds[:, None]
        return {
            self.name: truncated_treated,
            f"control_{self.name}": truncated_control,
            CLIPPED + self.name: is_truncated[self.is_divisor].any(axis=0),
            LACKS_OVERLAP + self.name: lacks_overlap[self.is_divisor].any(axis=0),
            f"_untruncated {self.name}": fitted.T,
        }


def _divides_by_each_chance(population: str) -> Array:
    """Say whether the score divides by the chance of control, e0, and by that of treatment, e1.

    The result is two booleans, in that order. They depend on the population that is averaged over.
    """
    if population == "treated":  # A control's weight is e1 / e0, and a treated row's is 1.
        return np.array([True, False])
    if population == "control":  # A control's weight is 1, and a treated row's is e0 / e1.
        return np.array([False, True])
    if population == "overlap":  # The weights are e1 / (e0 + e1) and e0 / (e0 + e1).
        return np.array([False, False])
    return np.array([True, True])
