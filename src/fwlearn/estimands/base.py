"""What every estimand is: some roles, some nuisances, and a formula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, get_args

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import as_names, refuse_values
from fwlearn.core.rows import Role, Rows, observed
from fwlearn.core.score import Arm, Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.hooks import DROPPED_OUTCOMES, Interpretation, Reading
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.nuisances.base import Nuisance

Guess = tuple[Array, Array | None]  # a target, and its precision; None if it has no noise
UNCONFOUNDED = (
    "No hidden confounding: the covariates include every common cause of {a} and {y}.",
    "No covariate is affected by {a}.",
    "Overlap: every kind of row could have had each treatment that is compared.",
    "One row's treatment does not change another row's outcome.",
)
RANDOMISED = "{a} was assigned at random, with the stated chances."
# With more modifiers, it takes a quarter of a fit's time and lowers the error by about 1%, in
# benchmarks/individual.py.
S_LEARNER_COLUMNS = 40
_LIST_FIELDS = ("covariates", "treatment_proxies", "outcome_proxies", "shadow")


@dataclass(frozen=True)
class Family:
    """`varied` is what differs among the members, such as "arm". `trend` is 1 if an arm's mean
    cannot fall as that grows, and -1 if it cannot rise."""

    varied: str
    members: dict[Any, "Estimand"]
    trend: int = 0


@dataclass(frozen=True)
class Guesses:
    """What to learn a basis for many modifiers from.

    models: one is fitted to each, and the last is the least open to confounding.
    bending: in which to look for bends, if not that last.  arm_outcomes: each arm's own, with
    its weights.
    """

    models: dict[str, Guess]
    bending: tuple[Array, Array] | None = None
    arm_outcomes: Sequence[tuple[Array, Array]] = ()


@dataclass(frozen=True, kw_only=True)
class Estimand:
    """Subclass this, as a frozen keyword-only dataclass, to estimate a new curve.

    Override `pseudo_outcome`, whose mean given `by` is the curve, and `roles` and `nuisances`
    for whatever it reads. The engine does the checking, cross-fitting and smoothing.
    """

    outcome: str
    covariates: Sequence[str]
    _name_fields: ClassVar[tuple[str, ...]] = ("outcome", "treatment", "instrument", "event")

    def __post_init__(self) -> None:
        optional = [f.name for f in fields(self) if f.default is None is getattr(self, f.name)]
        for name in self._name_fields:
            value = "" if name in optional else getattr(self, name, "")
            refuse_values(name, value, single=True)
            if value is None or isinstance(value, list | set):
                raise DataError(f"{name} must be the name of one column, not {value!r}.")
            if not isinstance(value, str):
                object.__setattr__(self, name, str(value))
        for name in _LIST_FIELDS:
            if hasattr(self, name):
                object.__setattr__(self, name, as_names(getattr(self, name), name))

    def roles(self) -> Mapping[str, Role]:
        """The columns to read besides the covariates, each under the key that `rows` will use."""
        return {"y": Role(self.outcome)}

    def nuisances(self) -> Mapping[str, Nuisance]:
        """What to learn on the training folds, each under the key of its predictions."""
        return {}

    def pseudo_outcome(self, rows: Rows) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define pseudo_outcome(rows).")

    # `fw.fit` asks these two first, to settle which questions to fit.

    def _family(self) -> Family | None:
        """Split a list of arms, quantiles or horizons into the single question for each."""
        return None

    def _for_target(self) -> "Estimand":
        """Give the same question, for the rows of a target table."""
        raise DataError(f"target= is for CATE and SurvivalEffect, not {type(self).__name__}.")

    # The engine asks these two, for each fold.

    def _scored(self, rows: Rows) -> Score:
        """Give the pseudo-outcome, with whatever is known of its parts."""
        return Score(np.asarray(self.pseudo_outcome(rows), float))

    def _guesses(self, rows: Rows) -> Guesses:
        """Give the targets from which a basis for many modifiers is learned."""
        return Guesses({"pseudo-outcome": (self.pseudo_outcome(rows), np.ones(len(rows)))})

    # These three are for `intake/`, `present/` and `questions/`, in turn.

    def _reading(self) -> Reading:
        """Say how the table is to be read."""
        return Reading(advice_on_gaps={self.outcome: DROPPED_OUTCOMES})

    def _wording(self, rows: Rows) -> Wording:
        """Say how results speak of the question."""
        return Wording(f"{type(self).__name__} of {rows.title(self.outcome)}", type(self).__name__)

    def _interpretation(self) -> Interpretation:
        """Say which further questions the scores can answer."""
        why = "its formula is not known to be a weighted mean of the outcome, as the bounds need"
        return Interpretation(why_no_bounds=why)


@dataclass(frozen=True, kw_only=True)
class BuiltIn(Estimand):
    """An estimand whose formula is `_score`, which gives the pseudo-outcome with its parts."""

    def _score(self, rows: Rows) -> Score:
        raise NotImplementedError

    def pseudo_outcome(self, rows: Rows) -> Array:
        """Row by row, so without a plug-in value that is a mean over other rows."""
        return self._score(rows).value

    def _scored(self, rows: Rows) -> Score:
        score = self._score(rows)
        if type(self).pseudo_outcome is BuiltIn.pseudo_outcome:
            return score
        # A subclass has its own formula, which our residuals do not describe.
        value = np.asarray(self.pseudo_outcome(rows), float)
        return replace(
            score,
            value=value,
            target="other",
            sides=tuple(replace(s, score=None) if isinstance(s, Arm) else s for s in score.sides),
            residuals=None,
            reliability=replace(score.reliability, bias_scale=None, strength=None),
        )


def require_choice(name: str, value: Any, choices: Any) -> None:
    if value not in get_args(choices):
        allowed = ", ".join(map(repr, get_args(choices)))
        raise DataError(f"{name} must be one of {allowed}, not {value!r}.")


def as_several(name: str, value: Any) -> tuple[Any, ...] | None:
    """The entries, if the value lists some."""
    if not isinstance(value, list | tuple | np.ndarray):
        return None
    entries = tuple(v.item() if isinstance(v, np.generic) else v for v in value)
    if not entries or len(set(map(str, entries))) < len(entries):
        raise DataError(f"{name} must list at least one value, and none twice, not {value!r}.")
    return entries


def several_arms(treated: object, control: object) -> tuple[Any, ...] | None:
    several = as_several("treated", treated)
    if several and control is None:
        raise DataError("A list of treated arms needs control=.")
    return several


def effect_guesses(
    rows: Rows, effect: Array, own: Array, residual: Array, precision: Array
) -> Guesses:
    """For two arms, from the fitted effect and own arm's mean, and each row's residual."""
    share = rows["propensity"] / (rows["propensity"] + rows["control_propensity"])
    surprise, precision = np.where(rows["a"] == 1, 1 - share, -share), precision + 1e-9
    models: dict[str, Guess] = {
        "S-learner": (effect, None),
        "X-learner": (effect + np.sign(surprise) * residual, precision * np.abs(surprise)),
    }
    if len(rows.modifiers) > S_LEARNER_COLUMNS:
        del models["S-learner"]
    # The X-learner's target leans on the outcome model, and so shows only part of what that misses.
    whole = effect + residual / surprise, precision * surprise**2
    if len(rows.modifiers) < rows.x.shape[1]:  # then the X-learner can be confounded
        models["R-learner"] = whole
    return Guesses(models, whole, [(own + residual, precision * (rows["a"] == k)) for k in (0, 1)])


def _speaks_for_itself(rows: Rows) -> bool:
    """Whether the treatment's label, such as "quitting smoking", says who is treated."""
    plain = rows.about["a"].labels[0] in (("0", "1"), ("false", "true"), ("no", "yes"))
    return plain and rows.name("a") in rows.titles


def contrast(rows: Rows) -> str:
    """The comparison in words, such as "qsmk (1 against 0)"."""
    (control, treated), title = rows.about["a"].labels[0][:2], rows.title(rows.name("a"))
    return title if _speaks_for_itself(rows) else f"{title} ({treated} against {control})"


def arm_phrases(rows: Rows) -> tuple[str, ...]:
    """Control, then treated, such as "with qsmk = 1"."""
    title = rows.title(rows.name("a"))
    if _speaks_for_itself(rows):
        return f"without {title}", f"with {title}"
    return tuple(f"with {title} = {label}" for label in rows.about["a"].labels[0][:2])


def is_risk(rows: Rows) -> bool:
    return bool(np.isin(rows["y"][observed(rows)], (0, 1)).all())


def worded(assumptions: Sequence[str], rows: Rows) -> tuple[str, ...]:
    names = {key: ", ".join(map(rows.title, about.names)) for key, about in rows.about.items()}
    if rows.settled.get("propensity") is True and UNCONFOUNDED[0] in assumptions:
        assumptions = [RANDOMISED, *(s for s in assumptions if s not in UNCONFOUNDED[::2])]
    return tuple(sentence.format(**names) for sentence in assumptions)


def fitted_by(bridge: Bridge) -> str:
    if isinstance(bridge, KernelBridge):
        return ", fitted by minimax kernel learning (Ghassami and colleagues 2022)"
    return ", fitted by two-stage least squares on a sieve"


def fitted_on_proxies(bridge: Bridge) -> str:
    """Say how the bridges were fitted, and on what scale the proxies entered them."""
    if bridge._plain:
        return fitted_by(bridge)
    return (
        f"{fitted_by(bridge)}, with each proxy on a scale estimated from its ranks (after Box and "
        "Cox 1964)"
    )
