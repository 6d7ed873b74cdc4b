"""Learn the probabilities that a score divides by, such as propensities and response rates.

Each is kept away from zero, and checked for overlap.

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
from fwlearn.core.columns import as_names
from fwlearn.core.findings import CLIPPED, LACKS_OVERLAP, RESTRICT, SITE_STAND_INS, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import BLOCK, TARGET, Pick, Role, Rows, is_in_compared_arms, observed, pick
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Arm
from fwlearn.core.training import Predictor, Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, poor_overlap_threshold, warn_of_overlap
from fwlearn.nuisances.known_chances import check_known_chance, is_known, known_roles, known_values
from fwlearn.nuisances.separation import refuse_no_overlap, refuse_separation, refuse_staggered
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING
from fwlearn.tables.spelling import TRUTH_NUMBERS, match_level_or_code

# This starts the key of a hidden output (n, 2): a probability had each row been in each arm.
BY_ARM = "_by arm "
OVERLAP_INSTEAD = (
    "Ask for population='overlap' (--population overlap), the effect among rows that could well "
    "have been in either arm, or restrict the study to them."
)


@dataclass(frozen=True)
class Probability(Nuisance):
    """A probability is P(event | covariates), kept away from 0 so that a score can divide by it.

    Attributes:
        event: The key of a binary role, or a function of the rows.
        model: A scikit-learn estimator, a known number, the name of a column of known numbers, or
            None for the default learner.
        given: The key of a binary role that is one more predictor. With "a", the treatment, the
            result is P(event | arm, covariates).
        label: What messages call the event.
        where: The key of a binary role, or a function of the rows, that selects the rows to learn
            from. For the chance of finishing a course, say, it selects those who began it.
        reads: The keys of further roles to use as predictors, such as a mediator's.
    """

    event: Pick
    model: Any = None
    given: str | None = None
    label: str = "the event"
    where: Pick | None = None
    reads: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "reads", as_names(self.reads, "reads"))

    @property
    def traits(self) -> Traits:
        """Tell the fit whether the probability is known, and otherwise how it is learned."""
        return Traits(
            user_models=[] if is_known(self.model) else [self.model],
            known=is_known(self.model) and self.given is None,
            # In a small randomisation block, it learns from each arm's share with the event.
            learns_small_blocks=self.given is not None and not is_known(self.model),
        )

    def roles(self, name: str) -> dict[str, Role]:
        """Declare the column of known probabilities, if `model` names one, so that it is read."""
        return known_roles(f"_known {name}", self.model)

    def known_chance(self, name: str, rows: Rows) -> Array:
        """Return the chance that the user stated, for a probability that is known by design."""
        return known_values(rows, f"_known {name}", self.model)

    def _label(self, rows: Rows) -> str:
        """Return the words for the event in messages."""
        return rows.arm_label(self.event, 1) if isinstance(self.event, str) else self.label

    def _has_event(self, rows: Rows) -> Array:
        return pick(rows, self.event) == 1

    def _is_relevant(self, rows: Rows) -> Array:
        """Mark the rows that the probability is about.

        They are those that `where` selects. If the probability is conditional on an arm (`given`),
        they must also be in one of the two arms that are being compared.
        """
        picked = np.ones(len(rows), bool) if self.where is None else pick(rows, self.where) == 1
        if self.given is None:
            return picked
        return picked & is_in_compared_arms(rows, self.given)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Check the data, and return this nuisance unchanged.

        It raises an error if there are no rows to learn from, or if one covariate predicts the
        event perfectly.
        """
        if is_known(self.model):
            return self
        rows = rows.take(self._is_relevant(rows))
        if not len(rows):
            raise DataError(f"The nuisance {name!r} has no rows. Check what its `where` picks.")
        refuse_separation(rows, self._has_event(rows), self._label(rows))
        return self

    def event_and_arm(self, rows: Rows) -> tuple[Array, Array] | None:
        """Return whether each row has the event, and which arm it is in.

        The two arrays (n,) are needed when a covariate has many levels, such as hospitals. The
        caller computes the event's log odds in each hospital and arm, as an input for the model.

        The result is None if the probability is known, or if it is not conditional on an arm.
        """
        if self.given is None or is_known(self.model):
            return None
        return self._has_event(rows), rows[self.given].astype(int)

    def _inputs(self, name: str, rows: Rows) -> Training:
        """Build the inputs of the probability's model from the covariates and further columns.

        The arm comes first if the probability is conditional on it. Last may come one column for
        each covariate with many levels, such as the site. That column holds the log odds of the
        event among the rows of the same site and arm.

        name: this nuisance's name, under which those log odds were stored in `rows`.
        """
        inputs = rows.learner_inputs(self.reads)
        log_odds_key = SITE_STAND_INS + name
        if log_odds_key in rows.values:
            site_log_odds = rows[log_odds_key]  # This is (n, covariates with many levels).
            for number, log_odds in enumerate(site_log_odds.T, start=1):
                # `number` counts the covariates, and only keeps the columns' names distinct.
                inputs = inputs.with_last(f"level {number}: log odds of {self.label}", log_odds)
        if self.given is None:
            return inputs
        return inputs.with_first(rows.name(self.given), rows[self.given] == 1)

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the probability, unless it is known, and return a function that predicts it.

        That function gives the probability under the key `name`. A learned probability is truncated
        at a lower bound, and comes with two flags for each row: whether it was truncated, and
        whether it is so small that the row lacks overlap. If it is conditional on an arm, the
        function usually gives each row's probability under both arms too.
        """
        if is_known(self.model):
            return lambda rows: {name: self.known_chance(name, rows)}
        train = train.take(self._is_relevant(train))
        event = self._has_event(train).astype(float)
        # If the arm is an input, it comes first, and the default learner always keeps its term.
        arm_column_count = 1 if self.given else 0
        predictor = learn(
            self.model, self._inputs(name, train), event, treatment_column_count=arm_column_count
        )
        overlap_threshold = poor_overlap_threshold(len(train), float(train.mean(event)))

        def divisors(rows: Rows) -> list[Divisor]:
            """Pair the fitted probabilities with the 0/1 events, which are NaN if irrelevant."""
            events = np.where(self._is_relevant(rows), self._has_event(rows), np.nan)
            return [(predictor(self._inputs(name, rows).x), events)]

        def predict(rows: Rows, lower_bounds: Array) -> dict[str, Array]:
            [(fitted, events)] = divisors(rows)
            [lower_bound] = lower_bounds
            # With truncation off, only a row with the event is flagged, as only it divides.
            is_truncated = _is_truncated(rows, fitted, lower_bound, has_event=events == 1)
            return {
                name: np.clip(fitted, lower_bound, 1),
                CLIPPED + name: is_truncated & ~np.isnan(events),
                LACKS_OVERLAP + name: fitted < overlap_threshold,
                **self._chances_in_both_arms(name, rows, predictor, fitted),
            }

        # The bound starts near zero. Once all folds are fitted, the engine chooses a better one
        # from the `divisors` of the held-out rows, and passes it to `predict`.
        return Truncated(divisors, predict, lower_bounds=np.array([TUNING.negligible]))

    def _chances_in_both_arms(
        self, name: str, rows: Rows, predictor: Predictor, fitted: Array
    ) -> dict[str, Array]:
        """Predict each row's probability under control and under treatment.

        The result is a dict with one entry, an array (n, 2). The dict is empty in two cases:

        - The probability is not conditional on an arm.
        - One of the model's inputs is the event's log odds in the row's site and arm. That input is
          stored only for the arm that the row is really in.

        `fitted` (n,) is the prediction of `predictor` in the arm that the row is really in.
        """
        has_site_log_odds = SITE_STAND_INS + name in rows.values
        if self.given is None or has_site_log_odds:
            return {}
        is_treated = rows[self.given] == 1
        with_arms_swapped = rows.with_values({self.given: np.where(is_treated, 0.0, 1.0)})
        in_other_arm = predictor(self._inputs(name, with_arms_swapped).x)
        by_arm = np.where(is_treated, [in_other_arm, fitted], [fitted, in_other_arm])
        return {BY_ARM + name: by_arm.T}

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record how well the probability predicts, and the balance and overlap of its weights.

        `rows[name]` holds each row's held-out probability, and the weights are its inverse.
        """
        rows = rows.take(self._is_relevant(rows))
        event = self._has_event(rows)
        label = self._label(rows)
        chance = rows[name]
        _record_range_and_fit(name, label, rows, event, findings)
        if is_known(self.model):
            check_known_chance(label, chance, event, rows, findings)
        for group_label, selected in ((label, event), ("the rest", ~event)):
            findings.record_histogram(f"Chance of {label}", group_label, chance[selected])
        # Record how the covariates of the rows with the event differ from those of all rows, before
        # and after weighting by 1 / chance. All rows are the reference, and are not reweighted.
        event_before_and_after = (rows.weight * event, rows.weight * event / chance)
        all_before_and_after = (rows.weight, rows.weight)
        least_balanced_covariate = record_differences(
            rows, f"{label} against all", event_before_and_after, all_before_and_after, findings
        )
        findings.record_effective_size(label, (rows.weight / chance)[event], rows.weight[event])
        _warn_of_small_chances(name, label, rows, least_balanced_covariate, findings)


@dataclass(frozen=True)
class Response(Probability):
    """This nuisance is the probability that the outcome is seen.

    It serves estimands whose whole point is the missing outcomes, so it warns if there are none.
    """

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the diagnostics of the response probability, and warn if no outcome is missing."""
        super().assess(name, rows, findings)
        if observed(rows).all():
            findings.warn(
                Code.NOTHING_MISSING,
                f"{rows.name('y')!r} has no gaps in {len(rows):,} rows, so nothing is missing and "
                "this is a plain mean. If a code such as -99 marks non-response, make it a gap.",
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
        _warn_of_small_chances(name, label, rows, least_balanced_covariate, findings, remedy)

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
            _record_range_and_fit(chance_key, label, rows, is_in_arm, findings)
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
        is_truncated = _is_truncated(rows, fitted, lower, has_event=is_in_arm)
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


def population_weight_of(population: str, control: Array, treated: Array) -> Array | float:
    """Compute each row's weight in `population` from its chances of control and of treatment."""
    if population == "treated":
        return treated
    if population == "control":
        return control
    if population == "overlap":
        # With two arms this is e (1 - e). With more arms, the two chances add up to less than 1.
        return control * treated / (control + treated)
    return 1.0


def observed_population_weight(population: str, rows: Rows, arm: str) -> Array | float:
    """Estimate each row's weight in the population from the arm that it is actually in.

    A row's weight w in the population depends on its estimated chances of control and of treatment,
    e0 and e1. This stand-in for w uses the observed arm, so that errors in those chances matter
    less. For the treated population, w = e1, and the stand-in is 1 for the treated and 0 for the
    others.

    In general the stand-in is the derivative dw/de0 for a control, and dw/de1 for a treated row.
    Its mean given the covariates is e0 dw/de0 + e1 dw/de1. That equals w, since each w that depends
    on the chances is homogeneous of degree 1 in them. For the population "all", the result is 1.

    `arm` is the key of the treatment column, such as "a".
    """
    if population == "all":
        return 1.0
    e0 = rows["control_propensity"]
    e1 = rows["propensity"]
    total = e0 + e1  # This is below 1 if there are further arms.
    # Each pair is (dw/de0, dw/de1).
    derivatives: dict[str, tuple[Any, Any]] = {
        "treated": (0.0, 1.0),  # w = e1
        "control": (1.0, 0.0),  # w = e0
        "overlap": ((e1 / total) ** 2, (e0 / total) ** 2),  # w = e0 e1 / (e0 + e1)
    }
    if_control, if_treated = derivatives[population]
    return (rows[arm] == 0) * if_control + (rows[arm] == 1) * if_treated


def population_terms(population: str, rows: Rows) -> tuple[Array, Array | float]:
    """Return the two terms by which a score averages an effect over `population`.

    The first, the membership, says how much each row counts as a member of the population. The
    second, the residual factor, multiplies the row's inverse-propensity weight, so that the
    residuals represent that population.

    If the population is the treated, the membership is the 0/1 treatment, and the factor is the
    propensity. If it is a target table, the membership is 1 for that table's rows, and the factor
    is the odds of being in that table and not in the study.
    """
    if population == "target":
        is_in_target = rows[TARGET]
        chance_of_study = rows["study"]  # This is the fitted chance of being in the study.
        target_odds = (1 - chance_of_study) / chance_of_study
        return is_in_target * 1.0, target_odds
    # Both terms are the row's weight in the population. The membership computes it from the
    # observed arm, and the factor from the fitted chances.
    membership = np.asarray(observed_population_weight(population, rows, arm="a"))
    residual_factor = population_weight_of(
        population, rows["control_propensity"], rows["propensity"]
    )
    return membership, residual_factor


def overlap_weights(rows: Rows) -> Array:
    """Return the overlap weights, which are e (1 - e) for two arms with propensity e.

    They are largest where both arms are likely, which is where an effect can be estimated most
    precisely. A tiny constant is added so that no weight is zero.
    """
    overlap_weight = population_weight_of("overlap", rows["control_propensity"], rows["propensity"])
    return overlap_weight + np.full(len(rows), TUNING.overlap_floor)


def signed_weight(rows: Rows, name: str, arm: str) -> Array:
    """Compute each row's inverse-propensity weight, negated for the controls.

    It is 0 for a row in neither arm. `name` is the propensity's key, and `arm` is the treatment's.
    """
    return (rows[arm] == 1) / rows[name] - (rows[arm] == 0) / rows[f"control_{name}"]


def compared_arms(rows: Rows, role: str, means: str) -> tuple[Arm, Arm]:
    """Build the control arm and the treated arm of a doubly robust score.

    Each has its members, its fitted means, and a weight of 1 over its propensity, which is negated
    for the control. `role` is the key of the treatment column, such as "a". `means` is the name of
    the nuisance that predicts each arm's mean.
    """

    def arm(level: int, sign: int, probability: Array) -> Arm:
        return Arm(
            label=rows.arm_label(role, level),
            indicator=rows[role] == level,
            mean=rows[f"{means}_{level}"],
            probability=probability,
            weight=sign / probability,
        )

    control = arm(level=0, sign=-1, probability=rows["control_propensity"])
    treated = arm(level=1, sign=1, probability=rows["propensity"])
    return control, treated


def _is_truncated(rows: Rows, fitted: Array, lower_bound: Array, has_event: Array) -> Array:
    """Mark the rows to report as truncated.

    Usually these are all the rows whose `fitted` probability is below `lower_bound`.

    If the user turned truncation off, a tiny bound remains to prevent division by zero. A row below
    that bound is marked only if it had the event, since no other row divides by the probability.

    has_event: whether each row had the event whose probability is `fitted`, such as being treated.
    """
    if Safeguard.TRUNCATION in rows.safeguards:
        return fitted < lower_bound
    # A row without the event is compared with 0, which no probability is below.
    return fitted < np.where(has_event, lower_bound, 0)


def _record_range_and_fit(
    name: str, label: str, rows: Rows, event: Array, findings: Findings
) -> None:
    """Record how well a probability predicts its event, and its range in the rows with the event.

    name: the key of the fitted probability in `rows`.
    label: the event's name in the diagnostics, such as being treated.
    event (n,): whether each row had the event.
    """
    chance = rows[name]
    # For example, this records quantiles of the chance of treatment among the treated.
    findings.record_overlap(among=label, probabilities=chance[event], of=label)
    findings.held_out_fit(name, event.astype(float), chance, rows.weight, rows.unit)


def _warn_of_small_chances(
    name: str,
    label: str,
    rows: Rows,
    least_balanced: str,
    findings: Findings,
    remedy: str = RESTRICT,
) -> None:
    """Warn if many rows have almost no chance of some event, such as being treated.

    name: the key of the event's probability.
    label: what the message calls the event.
    least_balanced: words that name the least balanced covariate, for the message.
    remedy: the advice that ends the message.
    """
    # A learned probability flags the rows where it is tiny. A known one has no such flags.
    lacks_overlap = rows.values.get(LACKS_OVERLAP + name, False)
    share = float(np.mean(lacks_overlap))
    lacking = f"rows have almost no chance of {label}"
    warn_of_overlap(share, lacking, least_balanced, remedy, findings)
