"""Learn a probability that a score divides by, such as that of an outcome being observed.

Each is kept away from zero, and checked for overlap. `propensity.py` has the probabilities of the
two arms of a treatment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.balance import record_differences
from fwlearn.core.columns import as_names
from fwlearn.core.findings import CLIPPED, LACKS_OVERLAP, RESTRICT, SITE_STAND_INS, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Pick, Role, Rows, is_in_compared_arms, observed, pick
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.training import Predictor, Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, poor_overlap_threshold, warn_of_overlap
from fwlearn.nuisances.known_chances import check_known_chance, is_known, known_roles, known_values
from fwlearn.nuisances.separation import refuse_separation
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING

# This starts the key of a hidden output (n, 2): a probability had each row been in each arm.
BY_ARM = "_by arm "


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
            is_truncated = truncation_flags(rows, fitted, lower_bound, has_event=events == 1)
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
        record_range_and_fit(name, label, rows, event, findings)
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
        warn_of_small_chances(name, label, rows, least_balanced_covariate, findings)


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


def truncation_flags(rows: Rows, fitted: Array, lower_bound: Array, has_event: Array) -> Array:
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


def record_range_and_fit(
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


def warn_of_small_chances(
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
