"""Probabilities that divide: propensities and response rates, bounded and checked for overlap."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.balance import record_differences
from fwlearn.core.columns import as_names
from fwlearn.core.findings import CLIPPED, LEVEL_SHARES, RESTRICT, SCARCE, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import BLOCK, TARGET, Pick, Role, Rows, observed, pick
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Arm
from fwlearn.core.training import Predictor, Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn
from fwlearn.nuisances.base import (
    Fitted,
    Nuisance,
    Traits,
    least_share,
    warn_of_overlap,
)
from fwlearn.nuisances.separation import refuse_no_overlap, refuse_separation, refuse_staggered
from fwlearn.nuisances.truncation import NEGLIGIBLE, Divisor, Truncated
from fwlearn.tables.spelling import TRUTH_NUMBERS, match_level_or_code

OVERLAP_INSTEAD = (
    "Ask for population='overlap' (--population overlap), the effect among rows that could well "
    "have been in either arm, or restrict the study to them."
)


def _is_known(model: Any) -> bool:
    return isinstance(model, str | Real)


def _known_roles(key: str, model: Any) -> dict[str, Role]:
    if isinstance(model, Real) and not 0 < float(model) <= 1:
        raise DataError(f"A known probability must lie above 0 and at most 1, not at {model}.")
    if not isinstance(model, str):
        return {}
    reason = "it is a known probability, and is divided by"
    return {key: Role(model, between=(1e-300, 1), reason=reason, shared=True)}


def _known(rows: Rows, key: str, model: Any) -> Array:
    return rows[key] if isinstance(model, str) else np.full(len(rows), float(model))


def _truncated(rows: Rows, fitted: Array, low: Array, member: Array) -> Array:
    """Without safeguards, a probability of 0 harms only the rows that are divided by it."""
    return fitted < np.where(member | (Safeguard.TRUNCATION in rows.safeguards), low, 0)


@dataclass(frozen=True)
class Probability(Nuisance):
    """P(event | covariates), kept away from 0 so that it can divide.

    `event` is the key of a binary role, or a function of the rows. `model` is a scikit-learn
    estimator, a known number, the name of a column of them, or None for the default learner.
    `given` is the key of a binary role to condition on as well, and `label` names the event.
    `where` picks the rows that it is about, and `reads` are the keys of roles to learn from too.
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
        return Traits(
            models=[] if _is_known(self.model) else [self.model],
            known=_is_known(self.model) and self.given is None,
            # It learns a small block from the share with the event in each arm.
            learns_small_blocks=self.given is not None and not _is_known(self.model),
        )

    def roles(self, name: str) -> dict[str, Role]:
        return _known_roles(f"_known {name}", self.model)

    def known_chance(self, name: str, rows: Rows) -> Array:
        """Give the chance that the user stated, for a probability that is known by design."""
        return _known(rows, f"_known {name}", self.model)

    def _label(self, rows: Rows) -> str:
        return rows.arm(self.event, 1) if isinstance(self.event, str) else self.label

    def _relevant(self, rows: Rows) -> Rows:
        return rows.take(self._among(rows))

    def _among(self, rows: Rows) -> Array:
        among = np.ones(len(rows), bool) if self.where is None else pick(rows, self.where) == 1
        return among if self.given is None else among & (rows[self.given] >= 0)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        if not _is_known(self.model):
            if not len(rows := self._relevant(rows)):
                raise DataError(f"The nuisance {name!r} has no rows. Check what its `where` picks.")
            refuse_separation(rows, pick(rows, self.event) == 1, self._label(rows))
        return self

    def share_by_arm(self, rows: Rows) -> tuple[Array, Array] | None:
        if self.given is None or _is_known(self.model):
            return None
        return pick(rows, self.event) == 1, rows[self.given].astype(int)

    def _inputs(self, name: str, rows: Rows) -> Training:
        inputs = rows.training(self.reads)
        for k, share in enumerate(np.transpose(rows.values.get(LEVEL_SHARES + name, []))):
            inputs = inputs.with_last(f"level {k + 1}: log odds of {self.label}", share)
        if self.given is None:
            return inputs
        return inputs.with_first(rows.name(self.given), rows[self.given] == 1)

    def fit(self, name: str, train: Rows) -> Fitted:
        if _is_known(self.model):
            return lambda rows: {name: self.known_chance(name, rows)}
        train = self._relevant(train)
        event = (pick(train, self.event) == 1).astype(float)
        predictor = learn(self.model, self._inputs(name, train), event, focus=bool(self.given))
        scarce = least_share(len(train), float(train.mean(event)))

        def divisors(rows: Rows) -> list[Divisor]:
            seen = np.where(self._among(rows), 0, np.nan)
            return [(predictor(self._inputs(name, rows).x), seen + (pick(rows, self.event) == 1))]

        def predict(rows: Rows, levels: Array) -> dict[str, Array]:
            ((raw, seen),) = divisors(rows)
            return {
                name: np.clip(raw, levels[0], 1),
                CLIPPED + name: _truncated(rows, raw, levels[0], seen == 1) & ~np.isnan(seen),
                SCARCE + name: raw < scarce,
            }

        return Truncated(divisors, predict, np.array([NEGLIGIBLE]))

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        rows = self._relevant(rows)
        event, label = pick(rows, self.event) == 1, self._label(rows)
        _assess_probability(name, label, rows, event, findings)
        if _is_known(self.model):
            _check_known(label, rows[name], event, rows, findings)
        members = rows.weight * event, rows.weight * event / rows[name]
        everyone = rows.weight, rows.weight
        for who, member in ((label, event), ("the rest", ~event)):
            findings.histogram(f"Chance of {label}", who, rows[name][member])
        worst = record_differences(rows, f"{label} against all", members, everyone, findings)
        findings.effective_size(label, (rows.weight / rows[name])[event], rows.weight[event])
        _warn_if_scarce(name, label, rows, worst, findings)


@dataclass(frozen=True)
class Propensity(Nuisance):
    """The probability of the treated arm, as `name`, and of the control arm, as control_`name`.

    With more than two arms a known `model` is one number for both, or a mapping from each arm's
    label to its number or column. `population` says whom the weights are to stand for.

    `block_factors` (blocks, 2) scale the control's and the treated's chance in each block of a
    trial. Where no chance is given, they are the chances.
    """

    arm: str
    model: Any = None
    population: str = "all"
    offers_overlap: bool = False  # whether the estimand has that population, for warnings to name
    block_factors: Array | None = field(default=None, repr=False, compare=False)

    @property
    def traits(self) -> Traits:
        return Traits(
            models=[] if self.is_given else [self.model],
            known=self.by_design(),
            needs_blocks=False,
            settled=self.by_design(),
        )

    def roles(self, name: str) -> dict[str, Role]:
        if not isinstance(self.model, Mapping):
            return _known_roles(f"_known {name}", self.model)
        if not all(map(_is_known, self.model.values())):
            raise DataError(
                "A mapping as propensity_model must give each arm a number or a column."
            )
        each = [_known_roles(f"_known {name} {k}", v) for k, v in enumerate(self.model.values())]
        return {key: role for roles in each for key, role in roles.items()}

    def by_design(self) -> bool:
        return self.is_given or self.block_factors is not None

    @property
    def is_given(self) -> bool:
        return _is_known(self.model) or isinstance(self.model, Mapping)

    def in_blocks(self) -> Nuisance:
        return replace(self, block_factors=np.empty((0, 2)))  # until the blocks have been counted

    def _many(self, rows: Rows) -> bool:
        return len(rows.about[self.arm].labels[0]) > 2

    def _known_probabilities(self, name: str, rows: Rows) -> Array:
        factors = 1 if self.block_factors is None else self.block_factors[rows[BLOCK]].T
        return np.array(self.given(name, rows)) * factors

    def given(self, name: str, rows: Rows) -> tuple[Array, Array]:
        """The chances of control and of treatment that the user gave, or else 1 for both."""
        if not self.is_given:
            return np.ones(len(rows)), np.ones(len(rows))
        if isinstance(self.model, Mapping):
            control, treated = (self._of_arm(name, rows, level) for level in (0, 1))
        elif not self._many(rows):
            treated = _known(rows, f"_known {name}", self.model)
            control = 1 - treated
        elif isinstance(self.model, str):
            raise DataError(
                f"{rows.name(self.arm)!r} has more than two arms, so one column cannot give both "
                "chances. Pass propensity_model={label: column, ...} for the two arms."
            )
        else:
            control = treated = _known(rows, "", self.model)
        impossible = int(np.sum((control <= 0) | (control + treated > 1 + 1e-6)))
        if impossible:
            raise DataError(
                f"In {impossible:,} rows the known propensity {self.model!r} leaves no chance of "
                f"{rows.arm(self.arm, 0)}. Every row needs a chance of both arms."
            )
        return control, treated

    def _of_arm(self, name: str, rows: Rows, level: int) -> Array:
        labels = rows.about[self.arm].labels[0]
        codes = [TRUTH_NUMBERS.get(label, np.nan) for label in labels]
        for k, (key, value) in enumerate(self.model.items()):
            if match_level_or_code(labels, codes, key) == level:
                return _known(rows, f"_known {name} {k}", value)
        raise DataError(f"propensity_model gives no chance for {rows.arm(self.arm, level)}.")

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        if self.by_design():
            self.given(name, rows)
        else:
            compared = rows.take(rows[self.arm] >= 0)
            refuse_separation(compared, compared[self.arm] == 1, rows.arm(self.arm, 1))
            refuse_staggered(compared, self.arm)
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        names = (f"control_{name}", name)
        if self.by_design():
            return lambda rows: dict(zip(names, self._known_probabilities(name, rows), strict=True))
        members = [(train[self.arm] == level).astype(float) for level in (0, 1)]
        scarce = np.array([[least_share(len(train), float(train.mean(own)))] for own in members])
        # The population's own arms divide only to be multiplied back.
        divides = np.array(
            [self.population not in (own, "overlap") for own in ("control", "treated")]
        )

        def probability(level: int) -> Predictor:
            fit = partial(learn, self.model, train.training(), members[level])
            return train.once((name, train.arm(self.arm, level)), fit)

        treated, control = probability(1), probability(0) if self._many(train) else None

        def divisors(rows: Rows) -> list[Divisor]:
            p1 = treated(rows.x)
            p0 = 1 - p1 if control is None else control(rows.x)
            return [(p0, rows[self.arm] == 0), (p1, rows[self.arm] == 1)]

        def predict(rows: Rows, levels: Array) -> dict[str, Array]:
            raw, member = np.swapaxes(divisors(rows), 0, 1)
            low = np.where(divides, levels, NEGLIGIBLE)[:, None]
            return {
                **dict(zip(names[::-1], np.clip(raw, low, 1 - low[::-1])[::-1], strict=True)),
                CLIPPED + name: _truncated(rows, raw, low, member == 1)[divides].any(axis=0),
                SCARCE + name: (raw < scarce)[divides].any(axis=0),
                f"_untruncated {name}": raw.T,
            }

        return Truncated(divisors, predict, np.full(2, NEGLIGIBLE))

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        if not self.by_design() and self.population != "overlap":
            refuse_no_overlap(rows, self.arm, rows[f"_untruncated {name}"])
        arm_weights = []
        offered = self.offers_overlap and self.population != "overlap"
        remedy = OVERLAP_INSTEAD if offered else RESTRICT
        for level, key in enumerate((f"control_{name}", name)):
            member, label = rows[self.arm] == level, rows.arm(self.arm, level)
            if level or self._many(rows):
                _assess_probability(key, label, rows, member, findings)
                if self.is_given:
                    _check_known(label, self.given(name, rows)[level], member, rows, findings)
            else:
                findings.overlap(label, rows[name][member], of=rows.arm(self.arm, 1))
            tilt = tilt_of(self.population, rows[f"control_{name}"], rows[name])
            weight = rows.weight * member * tilt / rows[key]
            arm_weights.append((rows.weight * member, weight))
            findings.histogram(f"Chance of {rows.arm(self.arm, 1)}", label, rows[name][member])
            findings.effective_size(label, weight[member], rows.weight[member], remedy)
        comparison = f"{rows.arm(self.arm, 1)} against {rows.about[self.arm].labels[0][0]}"
        worst = record_differences(rows, comparison, arm_weights[1], arm_weights[0], findings)
        _warn_if_scarce(name, f"one arm of {rows.name(self.arm)}", rows, worst, findings, remedy)


def tilt_of(population: str, control: Array, treated: Array) -> Array | float:
    """How much a row with these probabilities counts in a population."""
    tilts = {
        "treated": treated,
        "control": control,
        "overlap": control * treated / (control + treated),
    }
    return tilts.get(population, 1.0)


def counted_in(population: str, rows: Rows, arm: str) -> Array | float:
    """Each row counts by the tilt's slope in its own arm's probability, whose mean is the tilt."""
    if population == "all":
        return 1.0
    p1, p0 = rows["propensity"], rows["control_propensity"]
    slopes: dict[str, tuple[Any, Any]] = {
        "treated": (0.0, 1.0),
        "control": (1.0, 0.0),
        "overlap": ((p1 / (p1 + p0)) ** 2, (p0 / (p1 + p0)) ** 2),
    }
    in_control, in_treated = slopes[population]
    return (rows[arm] == 0) * in_control + (rows[arm] == 1) * in_treated


def population_terms(population: str, rows: Rows) -> tuple[Array, Array | float]:
    """How far each row counts in the population, and the factor on its residual's weight."""
    if population == "target":
        return rows[TARGET] * 1.0, (1 - rows["study"]) / rows["study"]
    tilt = tilt_of(population, rows["control_propensity"], rows["propensity"])
    return np.asarray(counted_in(population, rows, "a")), tilt


def overlap_of(rows: Rows) -> Array:
    """How precisely each row's effect can be known, as far as its probabilities tell."""
    return tilt_of("overlap", rows["control_propensity"], rows["propensity"]) + np.full(
        len(rows), 1e-9
    )


def signed_weight(rows: Rows, name: str, arm: str) -> Array:
    """1 / P(arm | covariates): positive for the treated, negative for controls, else 0."""
    return (rows[arm] == 1) / rows[name] - (rows[arm] == 0) / rows[f"control_{name}"]


def compared_arms(rows: Rows, role: str, means: str) -> tuple[Arm, Arm]:
    """Control and treated, with the fitted `means` of each, weighted by 1 / propensity."""
    control, treated = (
        Arm(
            label=rows.arm(role, k),
            member=rows[role] == k,
            mean=rows[f"{means}_{k}"],
            probability=probability,
            weight=sign / probability,
        )
        for k, sign, probability in (
            (0, -1, rows["control_propensity"]),
            (1, 1, rows["propensity"]),
        )
    )
    return control, treated


@dataclass(frozen=True)
class Response(Probability):
    """The probability that the outcome is seen, where its missing values are the point of the
    question."""

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        super().assess(name, rows, findings)
        if observed(rows).all():
            findings.warn(
                Code.NOTHING_MISSING,
                f"{rows.name('y')!r} has no gaps in {len(rows):,} rows, so nothing is missing and "
                "this is a plain mean. If a code such as -99 marks non-response, make it a gap.",
            )


def _assess_probability(
    name: str, label: str, rows: Rows, event: Array, findings: Findings
) -> None:
    findings.overlap(label, rows[name][event], of=label)
    findings.held_out_fit(name, event.astype(float), rows[name], rows.weight, rows.unit)


def _check_known(label: str, chance: Array, event: Array, rows: Rows, findings: Findings) -> None:
    """Clusters that each meet the chance exactly vary less than rows would, and set no standard."""
    surprise = rows.training().unit_sums((event - chance)[:, None])
    if surprise.sum() ** 2 > 25 * max(np.sum(surprise**2), chance @ (1 - chance)):
        findings.warn(
            Code.WRONG_KNOWN_CHANCE,
            f"The known chance of {label} averages {chance.mean():.3g}, but {event.mean():.3g} "
            "of the rows have it. A wrong chance biases the answer: check it, or let it be fitted.",
            subject=label,
        )


def _warn_if_scarce(
    name: str, label: str, rows: Rows, worst: str, findings: Findings, remedy: str = RESTRICT
) -> None:
    share = float(np.mean(rows.values.get(SCARCE + name, 0)))
    warn_of_overlap(share, f"rows have almost no chance of {label}", worst, remedy, findings)
