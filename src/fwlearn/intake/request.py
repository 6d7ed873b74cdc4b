"""The arguments of a fit, checked against each other before any data is read."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

from fwlearn.core.rows import Role
from fwlearn.core.safeguards import Safeguard, Safeguards
from fwlearn.errors import DataError
from fwlearn.estimands.base import Estimand
from fwlearn.estimands.hooks import Reading
from fwlearn.intake.layouts.base import Layout
from fwlearn.learners.bridges.solvers import Bridge
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.probabilities import Propensity
from fwlearn.nuisances.user_models import with_user_models
from fwlearn.series.ladder import MAX_TENSOR_COLUMNS
from fwlearn.series.smooth import Settings
from fwlearn.tables.spelling import fold

SPLITTINGS = ("pooled", "averaged", "single", "none")
MAX_COVARIATES = 5_000  # these three only catch mistakes, such as a count given for a name
MAX_FOLDS = 1_000
MAX_REPEATS = 1_000


@dataclass(frozen=True)
class Request:
    estimand: Estimand
    layout: Layout
    asked_by: tuple[str, ...]
    settings: Settings
    automatic: bool  # whether the basis is "auto"
    safeguards: Safeguards
    folds: int | str
    repeats: int | None
    splitting: str
    weights: str | None
    cluster: str | None
    strata: str | None
    blocks: str | None
    drop_incomplete: bool
    seed: int
    train_rows: int | None
    titles: Mapping[str, str] = field(default_factory=dict)
    amounts: frozenset[str] = frozenset()  # roles that could have been binary, and hold numbers
    fits_blocks: bool | None = None  # whether the nuisances are given the block; None: as listed
    matched: bool = False  # whether the clusters are matched sets, which no fold may split

    def __post_init__(self) -> None:
        if self.splitting not in SPLITTINGS:
            raise DataError(
                f"splitting must be one of {', '.join(SPLITTINGS)}: {self.splitting!r}."
            )
        if self.repeats is not None:
            require_count("repeats", self.repeats, 1, MAX_REPEATS)
        if not isinstance(self.folds, str):
            require_count("folds", self.folds, 2, MAX_FOLDS)
        if self.train_rows is not None:
            require_count("train_rows", self.train_rows, 100, 10**12)
        if (self.repeats or 1) > 1 and (isinstance(self.folds, str) or self.splitting == "none"):
            raise DataError("repeats redraws the folds, so it needs random ones: give a count.")
        if len(self.inputs) > MAX_COVARIATES:
            raise DataError(
                f"There are {len(self.inputs):,} covariates; the limit is {MAX_COVARIATES:,}."
            )
        if not isinstance(getattr(self.estimand, "bridge", Bridge()), Bridge):
            raise DataError("bridge must be fw.KernelBridge(...) or fw.SieveBridge(...).")
        self.layout.check(self)
        self._check_roles()
        if self.blocks is not None:
            self._check_blocks()
        for nuisance in self.nuisances.values():
            for model in nuisance.traits.models:
                model.check(self.weights is not None, self.cluster is not None)

    @property
    def uses(self) -> list[tuple[str, str]]:
        """Each column that may have only one role, and that role."""
        uses = [(name, "a covariate or `by`") for name in self.inputs]
        for key, role in self.roles.items():
            uses += [(name, describe(key, role)) for name in role.names if not role.shared]
        return uses if self.layout.unit is None else [*uses, (self.layout.unit, "unit")]

    def _check_roles(self) -> None:
        for key, role in self.roles.items():
            if not role.shared and not role.names:
                raise DataError(f"{describe(key, role)} is empty: name at least one column.")
            for name in set(role.names) & set(self.inputs) if role.later else ():
                raise DataError(
                    f"{name!r} is measured after the start, as {describe(key, role)}, so it cannot "
                    "be in `by` or among the first covariates. Those come before any treatment."
                )
        for name, nuisance in self.nuisances.items():
            for key in set(getattr(nuisance, "reads", ())) - set(self.roles):
                raise DataError(f"The nuisance {name!r} reads {key!r}, which is not a role.")
        refuse_two_roles(self.uses, lambda first, second: first == second)
        for use, column in (
            ("weights", self.weights),
            ("cluster", self.cluster),
            ("strata", self.strata),
            ("blocks", self.blocks),
            ("folds", self.folds),
        ):
            if column == self.estimand.outcome:
                raise DataError(f"The column {column!r} has two roles: outcome, and {use}.")

    def _check_blocks(self) -> None:
        if self.propensity is None:
            raise DataError(
                f"blocks says how arms were assigned, and {type(self.estimand).__name__} has no "
                f"propensity of an arm. List {self.blocks!r} among the covariates, or pass it as "
                "`strata` or `cluster`."
            )
        if self.propensity[1].traits.models:
            raise DataError(
                "With blocks the chance of treatment is known, so propensity_model must be a "
                "number, a column or a mapping. Leave it out for each block's own share."
            )
        if self.splitting in ("single", "averaged"):
            raise DataError(
                f"splitting={self.splitting!r} would break up the blocks. Use 'pooled' or 'none'."
            )

    @cached_property
    def nuisances(self) -> dict[str, Nuisance]:
        declared = self.estimand.nuisances().items()
        recalibrate = Safeguard.RECALIBRATION in self.safeguards
        return {
            name: with_user_models(
                name,
                own.in_blocks() if self.blocks and isinstance(own, Propensity) else own,
                vars(self.estimand),
                recalibrate,
            )
            for name, own in declared
        }

    @property
    def propensity(self) -> tuple[str, Propensity] | None:
        """The nuisance that is the probability of the assigned arm, with its name."""
        each = self.nuisances.items()
        return next(((k, n) for k, n in each if isinstance(n, Propensity)), None)

    @cached_property
    def roles(self) -> dict[str, Role]:
        roles = dict(self.estimand.roles())
        for name, nuisance in self.nuisances.items():
            roles |= nuisance.roles(name)
        roles |= {key: replace(roles[key], kind="number") for key in self.amounts}
        return roles

    @property
    def dose(self) -> str | None:
        return next((r.names[0] for r in self.roles.values() if r.kind == "dose"), None)

    @property
    def assignment(self) -> str | None:
        """The role that is taken to be as good as random: the first arm or dose."""
        return next((key for key, r in self.roles.items() if r.kind in ("binary", "dose")), None)

    @property
    def arm(self) -> str | None:
        """The same, unless it is a dose."""
        return None if self.dose else self.assignment

    @property
    def by(self) -> tuple[str, ...]:
        """A dose is always among them."""
        missing = self.dose is not None and self.dose not in self.asked_by
        return (str(self.dose), *self.asked_by) if missing else self.asked_by

    @property
    def modifiers(self) -> tuple[str, ...]:
        return tuple(name for name in self.by if name != self.dose)

    @property
    def inputs(self) -> tuple[str, ...]:
        """What the nuisances adjust for."""
        names = list(self.estimand.covariates)
        if self.blocks is not None and self.fits_blocks is not None:
            names = [name for name in names if name != self.blocks]
            names += [self.blocks] * self.fits_blocks
        return tuple(dict.fromkeys([*names, *self.modifiers]))

    @property
    def many_modifiers(self) -> bool:
        return self.automatic and len(self.by) > MAX_TENSOR_COLUMNS

    @property
    def labels(self) -> tuple[str, ...]:
        """Columns whose values are only names."""
        arms = [r.names[0] for r in self.roles.values() if r.kind in ("binary", "labels")]
        return (*arms, *self.groupings, *([self.folds] if isinstance(self.folds, str) else []))

    @property
    def groupings(self) -> tuple[str, ...]:
        names = self.cluster, self.strata, self.blocks, self.layout.unit
        return tuple(name for name in names if name is not None)

    @cached_property
    def reading(self) -> Reading:
        return self.estimand._reading()

    @property
    def complete(self) -> tuple[str, ...]:
        """Columns that may have no missing value."""
        names = [name for role in self.roles.values() if not role.gaps for name in role.names]
        names += self.reading.sources
        # A dose's curve is standardised within `by`, so every row needs its place there.
        located = (self.drop_incomplete and self.layout.unit is None) or self.dose
        names += self.by if located and not self.many_modifiers else ()
        design = self.weights, *self.groupings, self.folds
        names += [c for c in design if isinstance(c, str)]
        return tuple(dict.fromkeys(names))

    def advice_on_gaps(self, columns: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(filter(None, map(self.reading.advice_on_gaps.get, columns))))

    @property
    def complete_in_target(self) -> tuple[str, ...]:
        shared = (*self.inputs, self.weights, *self.groupings)
        return tuple(name for name in self.complete if name in shared)

    @property
    def columns(self) -> tuple[str, ...]:
        of_roles = [name for role in self.roles.values() for name in role.names]
        return tuple(dict.fromkeys([*of_roles, *self.inputs, *self.complete]))


def describe(key: str, role: Role) -> str:
    return role.argument or {"y": "outcome", "a": "treatment"}.get(key, key)


def refuse_two_roles(uses: list[tuple[str, str]], same: Callable[[str, str], bool]) -> None:
    """`same` says whether two names, equal but for case and spacing, are one column."""
    earlier: dict[str, list[tuple[str, str]]] = {}
    for name, use in uses:
        for other, other_use in earlier.setdefault(fold(name), []):
            if other_use != use and same(name, other):
                raise DataError(
                    f"The column {name!r} has two roles: {other_use}, and {use}. Give it one."
                )
        earlier[fold(name)].append((name, use))


def require_count(name: str, value: Any, least: int, most: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise DataError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
