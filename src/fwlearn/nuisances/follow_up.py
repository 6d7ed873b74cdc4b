"""Check and describe the follow-up of a survival study: how long it lasts, and how it is coded.

The role "y" is each row's time, and the role "event" is its status at that time.
"""

import numpy as np
import pandas as pd

from fwlearn.core.findings import LACKS_OVERLAP, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.core.text import listed
from fwlearn.errors import DataError
from fwlearn.nuisances.timeline import CENSORED
from fwlearn.nuisances.tuning import TUNING


def refuse_late_horizon(rows: Rows, level: int, horizon: float) -> None:
    """Raise an error if an arm's follow-up ends too early to say what happens by the horizon.

    `rows` are those of the arm whose code is `level`. The horizon is the time at which the effect
    is estimated.

    Follow-up may end before the horizon only if hardly anyone is left to have an event. That is so
    in two cases:

    - The Kaplan-Meier curve reached zero while enough rows were still at risk.
    - The curve is near zero, and the horizon is only a little after the end of follow-up.
    """
    longest = rows["y"].max()
    survival = _final_survival(rows)
    ends_at_zero = False
    if survival == 0:
        # Add one imaginary survivor. The curve stays low only if enough rows were still at risk.
        survival_with_extra_row = _final_survival(rows, extra_rows=1)
        most_survival_with_extra_row = TUNING.emptied_survival
        ends_at_zero = survival_with_extra_row <= most_survival_with_extra_row
    ends_near_horizon = horizon <= TUNING.horizon_overshoot * longest
    nearly_zero_near_horizon = ends_near_horizon and survival <= TUNING.negligible_survival
    if longest < horizon and not (ends_at_zero or nearly_zero_near_horizon):
        raise DataError(
            f"The horizon {horizon:g} lies beyond the follow-up of the rows with "
            f"{rows.arm_label('a', level)}, whose longest {rows.name('y')!r} is {longest:g}. "
            "Nothing is known after that: choose an earlier horizon, in the same units."
        )


def _final_survival(rows: Rows, extra_rows: int = 0) -> float:
    """Return the Kaplan-Meier estimate of the share with no event when follow-up ends.

    `extra_rows` imaginary rows are added, which stay at risk to the end and have no event. Adding
    one shows whether a curve that falls to zero does so only because few rows were left.
    """
    _, time_rank = np.unique(rows["y"], return_inverse=True)
    leaving = np.bincount(time_rank, rows.weight)
    at_risk = np.cumsum(leaving[::-1])[::-1] + extra_rows * rows.weight.mean()
    events = np.bincount(time_rank, rows.weight * (rows["event"] != CENSORED))
    return float(np.prod(1 - events / at_risk))


def median_follow_up(rows: Rows) -> float:
    """Return the median follow-up by the reverse Kaplan-Meier method (Schemper and Smith 1996).

    That is the Kaplan-Meier median of the time to censoring, with events treated as the censoring.
    The result is NaN if too few rows are censored for the median to be reached.
    """
    times, time_rank = np.unique(rows["y"], return_inverse=True)
    at_risk = np.cumsum(np.bincount(time_rank, rows.weight)[::-1])[::-1]
    censored = np.bincount(time_rank, rows.weight * (rows["event"] == CENSORED))
    still_followed = np.cumprod(1 - censored / at_risk)
    reached = times[still_followed <= 0.5 + TUNING.negligible]
    return float(reached[0]) if len(reached) else np.nan


def assess_arm_follow_up(rows: Rows, level: int, horizon: float, findings: Findings) -> None:
    """Record one arm's follow-up, and warn if few or none of its rows reach the horizon.

    `rows` are those of the arm whose code is `level`.
    """
    arm = rows.arm_label("a", level)
    time = rows["y"]
    findings.record(
        "follow_up",
        arm=arm,
        median_time=median_follow_up(rows),
        longest_time=time.max(),
        mean_chance_uncensored=rows.mean(rows["uncensored"]),
        least_chance_uncensored=rows["uncensored"].min(),
    )
    if time.max() < horizon:
        _report_early_end(rows, arm, horizon, findings)
        return
    followed_count = np.sum(time >= horizon)
    censored_count = np.sum((rows["event"] == CENSORED) & (time < horizon))
    if followed_count < TUNING.few_followed and censored_count > followed_count:
        findings.warn(
            Code.FEW_STILL_FOLLOWED,
            f"Only {followed_count:,} rows with {arm} are still followed at {horizon:g}, and "
            f"they stand for {censored_count:,} that were censored, so the intervals are rough. "
            "Choose an earlier horizon.",
            subject=arm,
        )


def _report_early_end(rows: Rows, arm: str, horizon: float, findings: Findings) -> None:
    """Add a note or warning for an arm whose follow-up ends before the horizon.

    If the Kaplan-Meier curve ends above zero, a warning says that the survivors are assumed to have
    no later event. If the curve ends at zero, a note says so. The note becomes a warning if the
    zero rests on few rows. `arm` is the arm's label, and `rows` are the arm's rows.
    """
    longest = rows["y"].max()
    survival = _final_survival(rows)
    if survival != 0:  # Few survive, since `refuse_late_horizon` has refused any other case.
        findings.warn(
            Code.FOLLOW_UP_ENDS_EARLY,
            f"No row with {arm} is followed beyond {longest:g}. Only "
            f"{survival:.1%} had no event by then, and they are taken to have none "
            f"by {horizon:g}.",
            subject=arm,
        )
        return
    statement = f"Every row with {arm} that was followed had its event by {longest:g}."
    # If few rows were left, one more row without an event would lift survival well above zero.
    survival_with_extra_row = _final_survival(rows, extra_rows=1)
    negligible_survival = max(TUNING.negligible_survival, TUNING.few_rows_left / len(rows))
    if survival_with_extra_row > negligible_survival:
        findings.warn(
            Code.CURVE_ENDS_ON_FEW,
            f"{statement} That rests on few rows: with one more row, and no event in it, the "
            f"survival would be {survival_with_extra_row:.0%}.",
            subject=arm,
        )
    else:
        findings.note(statement)


def note_follow_up(rows: Rows, findings: Findings) -> None:
    """Record the median follow-up, and add a note that gives it and the longest follow-up."""
    median = median_follow_up(rows)
    length = f"was at most {rows['y'].max():.4g}"
    if np.isfinite(median):
        findings.record_number("median_follow_up", "reverse Kaplan-Meier", median)
        length = f"had a median of {median:.4g} (reverse Kaplan-Meier), and {length}"
    findings.note(f"Follow-up ({rows.title(rows.name('y'))}) {length}.")


def warn_of_thin_follow_up(rows: Rows, horizon: float, findings: Findings) -> None:
    """Warn if many rows have little chance of staying uncensored until the horizon."""
    # The hazards' model flagged the rows whose chance is below `thin_follow_up_probability`.
    has_low_chance = rows[LACKS_OVERLAP + "uncensored"]
    share = rows.mean(has_low_chance)
    if share > TUNING.thin_follow_up_share:
        findings.warn(
            Code.THIN_FOLLOW_UP,
            f"Thin follow-up: {share:.1%} of rows have under a "
            f"{TUNING.thin_follow_up_probability:.0%} chance of "
            f"staying uncensored until {horizon:g} (the least is "
            f"{rows['uncensored'].min():.2g}). Their part of the answer rests on a few rows, "
            "or none, and on the event model's guess, for which the average's interval does "
            "not allow. Choose an earlier horizon.",
        )


def note_event_coding(rows: Rows, findings: Findings) -> None:
    """Say which values of the event column mean what, and warn if they may have been misread."""
    # Each label is text that lists the column's values with one meaning, such as "0" or "1 or 2".
    # The label of censoring is empty if no row is censored.
    status_labels = rows.role_labels["event"].labels[0]  # The role has just one column.
    censored_label, event_label, *competing_labels = status_labels
    meanings = [f"{event_label} is the event"]
    meanings += [f"{label} competes with it" for label in competing_labels]
    meanings.append(f"{censored_label} is censored" if censored_label else "no row is censored")
    statement = f"In {rows.name('event')}, {listed(meanings)}."
    # A column of only 1s and 2s was read as all events, but R's convention is that 1 is censored.
    if not censored_label and event_label == "1 or 2":
        findings.warn(
            Code.EVENT_MAY_BE_REVERSED,
            f"{statement} If 1 means censored, the answer is wrong: say so with censored=.",
        )
    else:
        findings.note(statement)


def warn_of_start_stop_rows(rows: Rows, findings: Findings) -> None:
    """Warn if each cluster looks like one person's intervals of time, and not like several people.

    Start-stop data give each person several rows, one for each interval of time. They would be
    misread here, where each row is a person. Such data are suspected if every event lies in its
    cluster's last row, or if every event lies in the row with its cluster's longest time. If the
    rows were different people, an event could lie in any row, and would seldom be in the one
    followed longest.
    """
    if not rows.clustered:
        return
    table = pd.DataFrame({"time": rows["y"], "event": rows["event"] != CENSORED})
    clusters = table.groupby(rows.unit)
    cluster_size = clusters["time"].transform("size")
    table = table.assign(
        size=cluster_size,
        last=clusters.cumcount(ascending=False) == 0,
        longest=clusters["time"].rank(method="min") == cluster_size,
    )
    events = table[table["event"] & (table["size"] > 1)]
    is_always_at_end = events["last"].all() or events["longest"].all()
    # By chance, an event is in a given row of its cluster with probability 1 / size.
    log_p_value = -np.log(events["size"]).sum()
    if is_always_at_end and log_p_value < np.log(TUNING.start_stop_p_value):
        findings.warn(
            Code.START_STOP_ROWS,
            f"In all {len(events):,} clusters with several rows and an event, it is in the last "
            "row, as in start-stop data. Each row counts here as a person followed from time zero, "
            "so survival then comes out too high. Keep one row for each person, with their whole "
            "time and their treatment at the start.",
        )
