"""A family of horizons in words: one table, in place of one answer for each."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from fwlearn.core.notices import Notice
from fwlearn.core.text import cell, listed, number
from fwlearn.present.grid import Grid
from fwlearn.present.view import View, over_time
from fwlearn.store.records import Result


def is_over_time(views: Sequence[View]) -> bool:
    return len(views) > 1 and views[0].horizon is not None and views[0].marginal is not None


def latest(views: Sequence[View]) -> View:
    return max(views, key=lambda view: view.horizon or 0)


def quantity_over_time(views: Sequence[View]) -> str:
    """Name the quantity at all horizons together."""
    wording = views[0].result.wording
    return f"{wording.timeless_quantity}, over {wording.time}"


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


def said_once(results: Mapping[Any, Result]) -> list[Notice]:
    """Give the warnings of all horizons. Of those that differ only in their figures, keep the
    latest, and name the other horizons."""
    alike: dict[tuple[str, str, int], dict[Any, Notice]] = {}
    for horizon in sorted(results):
        seen = Counter[tuple[str, str]]()
        for notice in results[horizon].warnings:
            topic = notice.code, notice.subject
            seen[topic] += 1
            alike.setdefault((*topic, seen[topic]), {})[horizon] = notice
    notices = []
    for by_horizon in alike.values():
        *others, last = by_horizon
        notice = by_horizon[last]
        if len(set(by_horizon.values())) > 1:
            earlier = listed([cell(horizon) for horizon in others])
            where = f"(That is at the horizon {cell(last)}. The like holds at {earlier}.)"
            notice = replace(notice, text=f"{notice.text} {where}")
        notices.append(notice)
    return notices


def doubts_of(views: Sequence[View]) -> list[str]:
    """Give the text of each of a family's warnings, once."""
    notices = [notice for view in views for notice in view.result.warnings]
    if is_over_time(views):
        notices = said_once({view.horizon: view.result for view in views})
    return list(dict.fromkeys(notice.text for notice in notices))
