"""The means within each site, firm or person that stand in for its label."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logit

from fwlearn.core.arrays import Array
from fwlearn.core.columns import LEVEL_CODE
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BLOCK, Rows
from fwlearn.intake.folds import groups
from fwlearn.intake.request import Request
from fwlearn.nuisances.probabilities import Probability

MOST_MEANS = 40  # covariates whose means are added; a bound on cost
MOST_DUMMIES = 20  # levels of a covariate that are averaged, at most; likewise


@dataclass(frozen=True)
class Label:
    """One column of labels, or several that are its dummies.

    columns: positions in x.  values: the labels that occur, in order.
    nested: whether most of its levels lie within one cluster.
    guessed: whether it holds numbers that only behave as labels do.
    """

    name: str
    columns: tuple[int, ...]
    values: Array
    nested: bool = False
    guessed: bool = False

    @property
    def count(self) -> int:
        """With one more for the missing values."""
        return len(self.values) + 1

    def of(self, rows: Rows) -> Array:
        return rows.x[:, self.columns] @ np.arange(1, len(self.columns) + 1)

    def codes(self, rows: Rows) -> Array:
        if self.name + LEVEL_CODE in rows.columns.absorbed:  # its own column may be blank by now
            return rows.x[:, rows.columns.names.index(self.name + LEVEL_CODE)].astype(int)
        return np.searchsorted(self.values, self.of(rows))


class Blocks(Label):
    """The blocks of a randomisation, which need not be among the covariates."""

    def codes(self, rows: Rows) -> Array:
        return rows[BLOCK]


def _shares(rows: Rows, request: Request) -> dict[str, Array]:
    """Who is in which arm, and who is observed. Nothing that the assignment causes is here."""
    key, shares = request.assignment, {}
    if key and request.dose is None:
        many = len(rows.about[key].labels[0]) > 2
        shares = {
            rows.arm(key, level): rows[key] == level
            for level in request.roles[key].levels[: None if many else 1]
        }
    elif key is None:
        shares = groups(rows, request)
    return {f"log odds of {name.removeprefix('with ')}": member for name, member in shares.items()}


def _amounts(rows: Rows, request: Request, idle: frozenset[str]) -> Iterator[tuple[str, Array]]:
    """A dose, any proxies, and then the covariates, with a dummy for each level."""
    if request.assignment and request.dose:
        yield request.dose, rows[request.assignment]
    lists = [
        (rows[k], rows.about[k])
        for k, role in request.roles.items()
        if role.kind == "columns" and not role.later
    ]
    for matrix, about in [*lists, (rows.x, rows.columns)]:
        for values, name, labels in zip(matrix.T, about.names, about.labels, strict=True):
            if name not in idle and not labels:
                yield name, values
            elif name not in idle:
                yield from (
                    (f"{name} = {s}", values == k) for k, s in enumerate(labels[:MOST_DUMMIES]) if k
                )


def _worth_averaging(rows: Parts[Rows], request: Request, idle: frozenset[str]) -> set[str] | None:
    """With many covariates, those that move most with the assignment; None for all."""
    if len(request.inputs) <= MOST_MEANS:
        return None

    def sums(part: Rows) -> dict[str, Array]:
        a = (
            part[request.assignment]
            if request.assignment
            else next(iter(_shares(part, request).values())) * 1.0
        )
        table = {}
        for name, values in _amounts(part, request, idle):
            terms = np.array([np.ones(len(part)), a, values])[:, ~np.isnan(values)]
            table[name] = terms @ terms.T
        return table

    def strength(gram: Array) -> float:
        centered = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / max(gram[0, 0], 1)
        return centered[0, 1] ** 2 / max(centered[0, 0] * centered[1, 1], 1e-300)

    grams = rows.total(sums)
    proxies = [n for role in request.roles.values() if role.kind == "columns" for n in role.names]
    return {*proxies, *sorted(grams, key=lambda name: -strength(grams[name]))[:MOST_MEANS]}


def level_means(rows: Parts[Rows], labels: list[Label], request: Request) -> list[dict[str, Array]]:
    """For each label, the new columns by name, with an entry for each level."""
    idle = frozenset(request.inputs[j] for label in labels for j in label.columns)
    chosen = _worth_averaging(rows, request, idle)

    def sums(part: Rows, label: Label) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        codes = label.codes(part)

        def totals(values: Array) -> Array:
            """Of the values, of their weights, and of their squares."""
            known, plain = ~np.isnan(values), np.nan_to_num(values * 1.0)
            return np.array(
                [np.bincount(codes, part.weight * v, label.count) for v in (plain, known, plain**2)]
            )

        amounts = _amounts(part, request, idle)
        return (
            np.bincount(codes, minlength=label.count),
            {name: totals(member) for name, member in _shares(part, request).items()},
            {f"mean {n}": totals(v) for n, v in amounts if chosen is None or n in chosen},
        )

    tables = []
    for label in labels:
        size, shares, amounts = rows.total(partial(sums, label=label))
        columns = {"log rows": np.log(np.maximum(size, 1))}
        for name, (total, weight, squares) in (shares | amounts).items():
            mean = total / np.where(weight > 0, weight, np.nan)
            if name in shares:
                columns[name] = _log_odds(mean, size)
            elif np.nansum(squares - total * mean) > 1e-12 * squares.sum():  # it varies within
                columns[name] = mean
        tables.append(
            {f"{label.name}: {name}": _steadied(values) for name, values in columns.items()}
        )
    return tables


def events_by_arm(rows: Rows, request: Request) -> dict[str, tuple[Array, Array]]:
    """For each nuisance that is the probability of an event given the arm."""
    asked = {
        name: own.share_by_arm(rows)
        for name, own in request.nuisances.items()
        if isinstance(own, Probability)
    }
    return {name: pair for name, pair in asked.items() if pair}


def log_odds_by_arm(
    rows: Parts[Rows], labels: list[Label], request: Request
) -> dict[str, list[Array]]:
    """For each such nuisance and each label (arms, levels): the stand-in that it alone may read,
    since the arm causes the event. The last arm is for rows in none of those compared."""
    arms = max(len(role.levels) for role in request.roles.values()) + 1

    def sums(part: Rows) -> dict[str, list[Array]]:
        return {
            name: [
                np.array(
                    [
                        np.bincount(
                            arm % arms * label.count + label.codes(part), v, arms * label.count
                        )
                        for v in (part.weight * event, part.weight, None)
                    ]
                ).reshape(3, arms, -1)
                for label in labels
            ]
            for name, (event, arm) in events_by_arm(part, request).items()
        }

    return {
        name: [
            _steadied(_log_odds(seen / np.where(n, weight, np.nan), n)) for seen, weight, n in own
        ]
        for name, own in rows.total(sums).items()
    }


def _log_odds(share: Array, size: Array) -> Array:
    """With half a row more on the other side, where there is none."""
    edge = 0.5 / (np.maximum(size, 1) + 1)
    return logit(np.where((share > 0) & (share < 1), share, np.clip(share, edge, 1 - edge)))


def _steadied(values: Array) -> Array:
    """In single precision, so that equal means stay equal in whatever order they were summed."""
    return values.astype(np.float32).astype(float)
