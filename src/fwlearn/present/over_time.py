"""Describe fits of the same effect at several time horizons, such as survival at 1, 2 and 5 years.

They are summarised together, in one table with a row for each horizon.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.notices import Notice
from fwlearn.core.text import format_value, listed, number
from fwlearn.present.crude import crude_marginal
from fwlearn.present.text import NO_INFORMATION
from fwlearn.present.text_table import TextTable
from fwlearn.present.view import View, marginal_by_horizon
from fwlearn.store.records import Result


def is_over_time(views: Sequence[View]) -> bool:
    """Say whether these fits answer the same question at several horizons."""
    return len(views) > 1 and views[0].horizon is not None


def latest(views: Sequence[View]) -> View:
    """Return the fit whose horizon is latest. A `View` is one fit, prepared for display."""
    return max(views, key=lambda view: view.horizon)


def quantity_over_time(views: Sequence[View]) -> str:
    """Name the quantity that the fits estimate, in words that mention no single horizon."""
    wording = views[0].result.wording
    return f"{wording.timeless_quantity}, over {wording.time}"


def time_table(views: Sequence[View]) -> TextTable:
    """Tabulate each arm's mean and their difference, with a row for each horizon."""
    wording = views[0].result.wording
    scale = 100 if wording.percent else 1
    percent_sign = "%" if wording.percent else ""
    has_arms = views[0].marginal is not None
    arm_tables = [marginal_by_horizon(views, arm) for arm in ("treated", "control") if has_arms]
    crude = {view.horizon: crude_marginal(view.result).get("difference") for view in views}
    rows = []
    for horizon, difference in marginal_by_horizon(views, "difference").iterrows():
        difference = scale * difference
        as_text = partial(number, precision=difference["std_error"])
        if np.isinf(difference["std_error"]):
            rows.append(
                [format_value(horizon), *("" for _ in arm_tables), NO_INFORMATION, "", "", ""]
            )
            continue
        means = [as_text(scale * arm.loc[horizon, "estimate"]) + percent_sign for arm in arm_tables]
        interval = f"{as_text(difference['lower'])} to {as_text(difference['upper'])}"
        band = f"{as_text(difference['band_lower'])} to {as_text(difference['band_upper'])}"
        crude_difference = crude[horizon]
        unadjusted = "" if crude_difference is None else as_text(scale * crude_difference)
        rows.append(
            [
                format_value(horizon),
                *means,
                as_text(difference["estimate"]),
                interval,
                band,
                unadjusted,
            ]
        )
    difference_header = "difference, in points" if wording.percent else "difference"
    if not has_arms:
        difference_header = wording.timeless_measure + (" (%)" if wording.percent else "")
    headers = [wording.time, *wording.arms[::-1], difference_header, "95% interval", "95% band"]
    # The last column, of crude differences, is dropped if it is empty.
    if any(row[-1] for row in rows):
        return TextTable([*headers, "crude"], rows)
    return TextTable(headers, [row[:-1] for row in rows])


def merged_horizon_warnings(results: Mapping[Any, Result]) -> list[Notice]:
    """Combine the warnings of fits at several horizons, so that each problem is reported once.

    `results` maps each horizon to its fit's result. The same warning often arises at several
    horizons with different numbers in it. The version from the latest horizon is then kept, with a
    note that names the earlier horizons.
    """
    # Warnings are alike if they have the same code and subject. If a fit has several such, the
    # first is matched with the other horizons' first, and so on.
    alike: dict[tuple[str, str, int], dict[Any, Notice]] = {}
    for horizon in sorted(results):
        occurrences = Counter[tuple[str, str]]()
        for notice in results[horizon].notices:
            topic = (notice.code, notice.subject)
            occurrences[topic] += 1
            by_horizon = alike.setdefault((*topic, occurrences[topic]), {})
            by_horizon[horizon] = notice

    notices = []
    for by_horizon in alike.values():
        *earlier_horizons, last_horizon = by_horizon
        notice = by_horizon[last_horizon]
        if len(set(by_horizon.values())) > 1:
            earlier = listed([format_value(horizon) for horizon in earlier_horizons])
            last = format_value(last_horizon)
            note = f"(That is at the horizon {last}. The like holds at {earlier}.)"
            notice = replace(notice, text=f"{notice.text} {note}")
        notices.append(notice)
    return notices


def distinct_warnings(views: Sequence[View]) -> list[str]:
    """List the text of the warnings of all these fits, without repeating any."""
    if is_over_time(views):
        notices = merged_horizon_warnings({view.horizon: view.result for view in views})
    else:
        notices = [notice for view in views for notice in view.result.notices]
    return list(dict.fromkeys(notice.text for notice in notices))
