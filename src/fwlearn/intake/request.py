"""A request holds the arguments of a fit, and checks them before any data are read.

A role is a use that the estimand has for a column, such as the outcome. Each has a short key, such
as "y" for the outcome and "a" for the treatment.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

from fwlearn.core.rows import Role
from fwlearn.core.safeguards import Safeguard, Safeguards
from fwlearn.errors import DataError
from fwlearn.estimands.base import Estimand
from fwlearn.estimands.hooks import TableReading
from fwlearn.intake.layouts.base import Layout
from fwlearn.intake.tuning import TUNING
from fwlearn.learners.bridges.solvers import Bridge
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.propensity import Propensity
from fwlearn.nuisances.user_models import with_user_models
from fwlearn.series.smooth import SmootherSettings
from fwlearn.series.tuning import TUNING as SERIES_TUNING
from fwlearn.tables.spelling import casefolded

SPLITTINGS = ("pooled", "averaged", "single", "none")


@dataclass(frozen=True)
class Request:
    """A request is what the user asked of a fit. Making one checks that the arguments agree.

    estimand: the quantity to estimate.
    layout: how the table's rows become the units that are scored.
    asked_by: the `by` columns, as the user listed them.
    settings: the options of the smoother that fits the curve.
    has_automatic_basis: whether the basis is "auto".
    safeguards: the safeguards that are switched on.
    folds: the number of folds, or the name of a column that gives each row's fold.
    repeats: how many times the folds are drawn, or None to let the sample size decide.
    splitting: how the folds are used. "pooled" fits one curve to the scores of all the folds.
        "averaged" averages a curve from each fold. "single" trains on half of the rows, and scores
        the other half. "none" uses no folds.
    weights: the column of sampling weights, if any.
    cluster: the column that names groups of dependent rows, if any.
    strata: the column of survey strata, if any.
    blocks: the column of blocks within which treatment was randomised, if any.
    drop_incomplete: whether to drop rows that lack a required value, instead of raising an error.
    seed: the seed of every random draw.
    train_rows: the most rows that a nuisance may learn from, or None for the default.
    titles: for each column that has one, the title to show in place of its name.
    level_titles: for each column that has them, the labels to show in place of its values.
    describe: further columns for the baseline table and for subgroups, which no model sees.
    census: whether the target table lists a whole population, and so adds no sampling error.
    crossed: the columns that are made by combining the labels of several others, such as sex with
        region. It maps each one's name to the names of the columns that it combines.
    amounts: the keys of the roles that could have held two arms, but turned out to hold numbers. An
        example is a treatment measured in years. The set is empty until the data have been read.
    fits_blocks: True if the nuisance models use the blocks' column as a covariate, and False if
        they do not. None means that they use it only if the user listed it among the covariates.
    matched: whether the clusters are matched sets, which no fold may split.
    """

    estimand: Estimand
    layout: Layout
    asked_by: tuple[str, ...]
    settings: SmootherSettings
    has_automatic_basis: bool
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
    level_titles: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    describe: tuple[str, ...] = ()
    census: bool = False
    crossed: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    amounts: frozenset[str] = frozenset()
    fits_blocks: bool | None = None
    matched: bool = False

    def __post_init__(self) -> None:
        self._check_options()
        self.layout.check(self)
        self._check_roles()
        self._check_outcome_has_no_other_use()
        if self.blocks is not None:
            self._check_blocks()
        for nuisance in self.nuisances.values():
            for model in nuisance.traits.user_models:
                model.check(weighted=self.weights is not None, clustered=self.cluster is not None)

    def _check_options(self) -> None:
        """Refuse an option that has the wrong type, or is out of range."""
        if self.splitting not in SPLITTINGS:
            raise DataError(
                f"splitting must be one of {', '.join(SPLITTINGS)}: {self.splitting!r}."
            )
        if self.repeats is not None:
            require_count("repeats", self.repeats, 1, TUNING.max_repeats)
        if not isinstance(self.folds, str):
            require_count("folds", self.folds, 2, TUNING.max_folds)
        if self.train_rows is not None:
            require_count(
                "train_rows", self.train_rows, TUNING.least_train_rows, TUNING.max_train_rows
            )
        folds_are_fixed = isinstance(self.folds, str) or self.splitting == "none"
        if (self.repeats or 1) > 1 and folds_are_fixed:
            raise DataError("repeats redraws the folds, so it needs random ones: give a count.")
        if len(self.inputs) > TUNING.max_covariates:
            raise DataError(
                f"There are {len(self.inputs):,} covariates; the limit is "
                f"{TUNING.max_covariates:,}."
            )
        if not isinstance(getattr(self.estimand, "bridge", Bridge()), Bridge):
            raise DataError("bridge must be fw.KernelBridge(...) or fw.SieveBridge(...).")

    def _check_roles(self) -> None:
        """Refuse a role that names no column, or a column whose uses conflict.

        A nuisance is refused too if it asks for a role that the estimand does not have.
        """
        baseline_columns = set(self.inputs)  # These are the covariates and the effect modifiers.
        for key, role in self.roles.items():
            # A `shared` role only borrows columns, which may have other uses too. It may be an
            # empty list, such as the inputs of a function that needs none.
            if not role.shared and not role.names:
                raise DataError(f"{role_name(key, role)} is empty: name at least one column.")
            # A `later` role is measured after the treatment starts, so it is not a baseline column.
            also_at_baseline = set(role.names) & baseline_columns
            if role.later and also_at_baseline:
                name = next(iter(also_at_baseline))
                raise DataError(
                    f"{name!r} is measured after the start, as {role_name(key, role)}, so it "
                    "cannot be in `by` or among the first covariates. Those come before any "
                    "treatment."
                )
        # A nuisance may list, in `reads`, the keys of the roles that its model takes as inputs.
        for name, nuisance in self.nuisances.items():
            unknown_keys = set(getattr(nuisance, "reads", ())) - set(self.roles)
            if unknown_keys:
                key = next(iter(unknown_keys))
                raise DataError(f"The nuisance {name!r} reads {key!r}, which is not a role.")
        refuse_two_roles(self.exclusive_uses, are_one_column=lambda first, second: first == second)

    def _check_outcome_has_no_other_use(self) -> None:
        """Refuse the outcome as the weights, clusters, strata, blocks or folds."""
        design = {
            "weights": self.weights,
            "cluster": self.cluster,
            "strata": self.strata,
            "blocks": self.blocks,
            "folds": self.folds,
        }
        for use, column in design.items():
            if column == self.estimand.outcome:
                raise DataError(f"The column {column!r} has two roles: outcome, and {use}.")

    def _check_blocks(self) -> None:
        """Refuse an estimand or an option that does not fit a randomisation within blocks."""
        if self.propensity is None:
            raise DataError(
                f"blocks says how arms were assigned, and {type(self.estimand).__name__} has no "
                f"propensity of an arm. List {self.blocks!r} among the covariates, or pass it as "
                "`strata` or `cluster`."
            )
        _name, propensity = self.propensity
        user_gave_an_estimator = bool(propensity.traits.user_models)
        if user_gave_an_estimator:
            raise DataError(
                "With blocks the chance of treatment is known, so propensity_model must be a "
                "number, a column or a mapping. Leave it out for each block's own share."
            )
        # "single" estimates from half of the rows, and "averaged" from one fold at a time.
        if self.splitting in ("single", "averaged"):
            raise DataError(
                f"splitting={self.splitting!r} would break up the blocks. Use 'pooled' or 'none'."
            )

    @property
    def exclusive_uses(self) -> list[tuple[str, str]]:
        """List the columns that must not be used in two ways, as pairs of a column and its use.

        An example is ("income", "outcome"). The list is used to refuse a column that appears with
        two different uses, such as an outcome that is also a covariate.

        A role that is marked `shared` is not listed, because its columns may have other uses too.
        """
        uses = [(name, "a covariate or `by`") for name in self.inputs]
        for key, role in self.roles.items():
            if not role.shared:
                uses += [(name, role_name(key, role)) for name in role.names]
        uses += [(name, "described") for name in self.described]
        if self.layout.unit is not None:
            uses.append((self.layout.unit, "unit"))
        return uses

    @cached_property
    def nuisances(self) -> dict[str, Nuisance]:
        """Return the estimand's nuisances by name, with any models that the user gave for them."""
        recalibrate = Safeguard.RECALIBRATION in self.safeguards
        nuisances = {}
        for name, nuisance in self.estimand.nuisances().items():
            if self.blocks and isinstance(nuisance, Propensity):
                # The chances of treatment will come from the trial's blocks.
                nuisance = nuisance.in_blocks()
            # This wraps any estimator that the user gave. The estimand's arguments let messages
            # name the estimator, for example as `outcome_model`.
            estimand_arguments = vars(self.estimand)
            nuisances[name] = with_user_models(name, nuisance, estimand_arguments, recalibrate)
        return nuisances

    @property
    def propensity(self) -> tuple[str, Propensity] | None:
        """Return the propensity nuisance's name and the nuisance, or None if there is none."""
        for name, nuisance in self.nuisances.items():
            if isinstance(nuisance, Propensity):
                return name, nuisance
        return None

    @cached_property
    def roles(self) -> dict[str, Role]:
        """Return the roles of the columns that the estimand and its nuisances read, by key."""
        roles = dict(self.estimand.roles())
        for name, nuisance in self.nuisances.items():
            roles |= nuisance.roles(name)
        # These roles accept either two arms or a number, and the data turned out to hold numbers.
        for key in self.amounts:
            roles[key] = replace(roles[key], kind="number")
        return roles

    def columns_of_kind(self, *kinds: str) -> list[str]:
        """Name the column of each role whose kind is among `kinds`, such as "binary" or "dose".

        Each of `kinds` must be a kind of role that has a single column.
        """
        return [role.names[0] for role in self.roles.values() if role.kind in kinds]

    @property
    def listed_columns(self) -> list[str]:
        """Return the columns of every role that takes a list of columns, such as the proxies."""
        roles = [role for role in self.roles.values() if role.kind == "columns"]
        return [name for role in roles for name in role.names]

    @property
    def role_columns(self) -> list[str]:
        """Return the names of the columns in every role."""
        return [name for role in self.roles.values() for name in role.names]

    @property
    def dose(self) -> str | None:
        """Return the name of the column that holds the dose, if the treatment is one."""
        doses = self.columns_of_kind("dose")
        return doses[0] if doses else None

    @property
    def assignment_key(self) -> str | None:
        """Return the key of the role that is assumed to be as good as randomly assigned.

        It is the first role that holds arms or a dose, such as the treatment or an instrument. The
        result is None if the estimand has no such role.
        """
        for key, role in self.roles.items():
            if role.kind in ("binary", "dose"):
                return key
        return None

    @property
    def arm(self) -> str | None:
        """Return the key of the role that holds the assigned arm, or None if there are no arms."""
        return None if self.dose else self.assignment_key

    @property
    def by(self) -> tuple[str, ...]:
        """Return the columns that the curve is a function of. A dose is always among them."""
        dose = self.dose
        if dose is None or dose in self.asked_by:
            return self.asked_by
        return (str(dose), *self.asked_by)

    @property
    def modifiers(self) -> tuple[str, ...]:
        """Return the effect modifiers, which are the `by` columns other than a dose."""
        return tuple(name for name in self.by if name != self.dose)

    @property
    def covariates(self) -> tuple[str, ...]:
        """Return the estimand's covariates, and then any that are measured again at each visit."""
        return tuple(dict.fromkeys([*self.estimand.covariates, *self.reading.varying]))

    @property
    def inputs(self) -> tuple[str, ...]:
        """Return the columns that the nuisances adjust for: the covariates, then the modifiers."""
        covariates = list(self.covariates)
        # Once it is decided whether the models use the blocks, that overrides the user's list.
        if self.blocks is not None and self.fits_blocks is not None:
            covariates = [name for name in covariates if name != self.blocks]
            if self.fits_blocks:
                covariates.append(self.blocks)
        return tuple(dict.fromkeys([*covariates, *self.modifiers]))

    @property
    def described(self) -> tuple[str, ...]:
        """Return the columns in `describe` that are not covariates, modifiers or the blocks.

        They are read only for the baseline table and for subgroups, and no model sees them.
        """
        kept_anyway = (*self.covariates, *self.modifiers, self.blocks)
        return tuple(name for name in self.describe if name not in kept_anyway)

    @property
    def many_modifiers(self) -> bool:
        """Say whether `by` has so many columns that the basis will be learned from the data."""
        return self.has_automatic_basis and len(self.by) > SERIES_TUNING.max_tensor_columns

    @property
    def label_columns(self) -> tuple[str, ...]:
        """Return the columns whose values are only names, even if they are written as numbers."""
        names = [*self.columns_of_kind("binary", "labels"), *self.groupings]
        if isinstance(self.folds, str):
            names.append(self.folds)
        return tuple(names)

    @property
    def groupings(self) -> tuple[str, ...]:
        """Return the columns that name the clusters, strata, blocks and a panel's units."""
        names = (self.cluster, self.strata, self.blocks, self.layout.unit)
        return tuple(name for name in names if name is not None)

    @cached_property
    def reading(self) -> TableReading:
        """Return the estimand's instructions for reading the table, as a `TableReading`.

        They give the layout that the estimand expects, such as a panel's. They also give any
        columns to derive from others, any covariates that are measured at each visit, and advice on
        missing values.
        """
        return self.estimand._table_reading()

    @property
    def complete_columns(self) -> tuple[str, ...]:
        """Return the columns that must have a value in every row that is used."""
        # A role with `gaps` allows missing values.
        names = [name for role in self.roles.values() if not role.gaps for name in role.names]
        # The estimand may derive a column from others, such as a follow-up time from two dates.
        inputs_of_derived_columns = self.reading.sources
        names += inputs_of_derived_columns
        # Only a table with several rows for each unit, such as a panel, has a column of unit IDs.
        unit_id_column = self.layout.unit
        # `drop_incomplete` also drops the rows that lack a `by` value. A panel is exempt, because
        # another of the unit's rows may have the value.
        drops_missing_by = self.drop_incomplete and unit_id_column is None
        # A dose's curve is averaged within values of `by`, so it needs them in every row too. With
        # a learned basis (`many_modifiers`), missing `by` values are always allowed.
        if (drops_missing_by or self.dose) and not self.many_modifiers:
            names += self.by
        # `groupings` names the columns of clusters, strata, blocks and unit IDs.
        design = (self.weights, *self.groupings, self.folds)
        names += [name for name in design if isinstance(name, str)]
        return tuple(dict.fromkeys(names))

    @property
    def complete_columns_in_target(self) -> tuple[str, ...]:
        """Return the columns that must have a value in every row used from a target table."""
        in_both_tables = (*self.inputs, self.weights, *self.groupings)
        return tuple(name for name in self.complete_columns if name in in_both_tables)

    def advice_on_missing(self, columns: Iterable[str]) -> list[str]:
        """Return the estimand's advice on missing values in these columns, each sentence once."""
        advice = [self.reading.advice_on_missing.get(name) for name in columns]
        return list(dict.fromkeys(sentence for sentence in advice if sentence))

    @property
    def columns(self) -> tuple[str, ...]:
        """Return every column that the fit reads."""
        return tuple(
            dict.fromkeys(
                [*self.role_columns, *self.inputs, *self.complete_columns, *self.described]
            )
        )


def role_name(key: str, role: Role) -> str:
    """Return what messages call the role with this key, such as "outcome"."""
    return role.argument or {"y": "outcome", "a": "treatment"}.get(key, key)


def refuse_two_roles(
    uses: list[tuple[str, str]], are_one_column: Callable[[str, str], bool]
) -> None:
    """Raise an error if one column has two different roles.

    uses: pairs of a column's name and the name of its role.
    are_one_column: a function that says whether two names mean the same column. It is called only
        for names that match when case and spacing are ignored, such as "Income" and "income".
    """
    uses_by_plain_name: dict[str, list[tuple[str, str]]] = {}
    for name, use in uses:
        # `casefolded` normalises a name's case and spacing.
        earlier_uses = uses_by_plain_name.setdefault(casefolded(name), [])
        for earlier_name, earlier_use in earlier_uses:
            if earlier_use != use and are_one_column(name, earlier_name):
                raise DataError(
                    f"The column {name!r} has two roles: {earlier_use}, and {use}. Give it one."
                )
        earlier_uses.append((name, use))


def require_count(name: str, value: Any, least: int, most: int) -> None:
    """Raise an error unless the option `name` is a whole number from `least` to `most`."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or not least <= int(value) <= most:
        raise DataError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
