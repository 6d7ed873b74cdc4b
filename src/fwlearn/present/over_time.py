"""Describe fits of the same effect at several time horizons, such as survival at 1, 2 and 5 years.

They are summarised together, in one table with a row for each horizon.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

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
    """Tabulate each arm's mean and their difference, with a row for each horizon.

    The difference has its interval, its band and, where there is one, its crude (unadjusted) value.
    If the fits compare no arms, the overall mean replaces the arms' means and their difference.
    """
    wording = views[0].result.wording
    has_arms = views[0].marginal is not None  # `marginal` is a fit's table of the arms' means.
    arm_tables = [marginal_by_horizon(views, arm) for arm in ("treated", "control") if has_arms]
    crude = {view.horizon: crude_marginal(view.result).get("difference") for view in views}
    rows = []
    # Without arms, asking for the "difference" gives the overall mean.
    for horizon, estimate in marginal_by_horizon(views, "difference").iterrows():
        arm_means = [table.loc[horizon, "estimate"] for table in arm_tables]
        texts = _horizon_texts(arm_means, estimate, crude[horizon], wording.percent)
        rows.append([format_value(horizon), *texts])
    if has_arms:
        estimate_header = "difference, in points" if wording.percent else "difference"
    else:
        # This names what is measured, such as the risk, with no mention of a horizon.
        estimate_header = wording.timeless_measure + (" (%)" if wording.percent else "")
    arm_headers = wording.arms[::-1]  # This puts the treated arm first. It is empty without arms.
    headers = [wording.time, *arm_headers, estimate_header, "95% interval", "95% band"]
    # The last column, of crude differences, is dropped if it is empty.
    has_crude_values = any(row[-1] for row in rows)
    if has_crude_values:
        return TextTable([*headers, "crude"], rows)
    return TextTable(headers, [row[:-1] for row in rows])


def _horizon_texts(
    arm_means: Sequence[float], estimate: pd.Series, crude: float | None, as_percent: bool
) -> list[str]:
    """Write one horizon's entries: the arms' means, the estimate, its limits and the crude value.

    estimate: the main estimate, with its standard error and the limits of its interval and band.
    crude: the unadjusted difference between the arms, or None if there is none.
    as_percent: whether the numbers are proportions, to be multiplied by 100.
    """
    scale = 100 if as_percent else 1
    percent_sign = "%" if as_percent else ""
    scaled = scale * estimate
    if np.isinf(scaled["std_error"]):
        return [*("" for _ in arm_means), NO_INFORMATION, "", "", ""]
    as_text = partial(number, precision=scaled["std_error"])
    means = [as_text(scale * mean) + percent_sign for mean in arm_means]
    interval = f"{as_text(scaled['lower'])} to {as_text(scaled['upper'])}"
    band = f"{as_text(scaled['band_lower'])} to {as_text(scaled['band_upper'])}"
    unadjusted = "" if crude is None else as_text(scale * crude)
    return [*means, as_text(scaled["estimate"]), interval, band, unadjusted]


def merged_horizon_warnings(results: Mapping[Any, Result]) -> list[Notice]:
    """Combine the warnings of fits at several horizons, so that each problem is reported once.

    `results` maps each horizon to its fit's result. The same warning often arises at several
    horizons with different numbers in it. The version from the latest horizon is then kept, with a
    note that names the earlier horizons.
    """
    notices = []
    for by_horizon in _alike_warnings(results):
        *earlier_horizons, last_horizon = by_horizon
        notice = by_horizon[last_horizon]
        texts_differ = len(set(by_horizon.values())) > 1
        if texts_differ:
            earlier = listed([format_value(horizon) for horizon in earlier_horizons])
            last = format_value(last_horizon)
            note = f"(That is at the horizon {last}. A similar warning applies at {earlier}.)"
            notice = replace(notice, text=f"{notice.text} {note}")
        notices.append(notice)
    return notices


def _alike_warnings(results: Mapping[Any, Result]) -> list[dict[Any, Notice]]:
    """Group the warnings that report the same problem at different horizons.

    `results` maps each horizon to its fit's result. Each group maps horizons, from the earliest, to
    one warning each.

    Warnings report the same problem if they have the same code and subject. One fit may have two
    warnings with the same code and subject. Its second warning then goes in a second group.
    """
    groups: dict[tuple[str, str, int], dict[Any, Notice]] = {}
    for horizon in sorted(results):
        occurrences = Counter[tuple[str, str]]()
        for notice in results[horizon].notices:
            topic = (notice.code, notice.subject)
            occurrences[topic] += 1
            by_horizon = groups.setdefault((*topic, occurrences[topic]), {})
            by_horizon[horizon] = notice
    return list(groups.values())


def distinct_warnings(views: Sequence[View]) -> list[str]:
    """List the text of the warnings of all these fits, without repeating any."""
    if is_over_time(views):
        notices = merged_horizon_warnings({view.horizon: view.result for view in views})
    else:
        notices = [notice for view in views for notice in view.result.notices]
    return list(dict.fromkeys(notice.text for notice in notices))
