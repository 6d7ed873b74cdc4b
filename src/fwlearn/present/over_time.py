"""A family of horizons in words: one table, in place of one answer for each."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from fwlearn.core.text import cell, listed, number
from fwlearn.present.grid import Grid
from fwlearn.present.view import View, over_time
from fwlearn.store.records import Result

# Numbers, with any plural, but not the label in "a = 1".
FIGURES = re.compile(r"(?<!= )(?<![\w.])\d[\d,.]*(e[-+]\d+)?( rows?| events?)?")


def is_over_time(views: Sequence[View]) -> bool:
    return len(views) > 1 and views[0].horizon is not None and views[0].marginal is not None


def latest(views: Sequence[View]) -> View:
    return max(views, key=lambda view: view.horizon or 0)


def quantity_over_time(views: Sequence[View]) -> str:
    """Without the horizon, which is the last thing that a quantity names."""
    wording = views[0].result.wording
    named = wording.quantity.rpartition(f" {wording.time} = ")[0]
    return f"{named.removesuffix(' at').removesuffix(' up to')}, over {wording.time}"


def time_table(views: Sequence[View]) -> Grid:
    wording, rows = views[0].result.wording, []
    control, treated, apart = (
        over_time(views, row) for row in ("control", "treated", "difference")
    )
    scale, unit = (100, "%") if wording.percent else (1, "")
    for horizon, own in apart.iterrows():
        show = partial(number, precision=scale * own["std_error"])
        means = [show(scale * arm.loc[horizon, "estimate"]) + unit for arm in (treated, control)]
        limits = [
            " to ".join(show(scale * own[prefix + end]) for end in ("lower", "upper"))
            for prefix in ("", "band_")
        ]
        rows.append([cell(horizon), *means, show(scale * own["estimate"]), *limits])
    difference = "difference" + ", in points" * wording.percent
    return Grid([wording.time, *wording.arms[::-1], difference, "95% interval", "95% band"], rows)


def said_once(results: Mapping[Any, Result]) -> list[tuple[str, str]]:
    """The warnings at each horizon. Of those that differ only in their figures, the latest."""
    alike: dict[str, dict[Any, tuple[str, str]]] = {}
    for horizon in sorted(results):
        for kind, message in results[horizon].warnings:
            alike.setdefault(FIGURES.sub("0", message), {})[horizon] = kind, message
    said = []
    for own in alike.values():
        *others, last = own
        kind, message = own[last]
        if len(set(own.values())) > 1:
            earlier = listed([cell(horizon) for horizon in others])
            message += f" (That is at the horizon {cell(last)}. The like holds at {earlier}.)"
        said.append((kind, message))
    return said


def doubts_of(views: Sequence[View]) -> list[str]:
    pairs = [pair for view in views for pair in view.result.warnings]
    if is_over_time(views):
        pairs = said_once({view.horizon: view.result for view in views})
    return list(dict.fromkeys(message for _, message in pairs))
