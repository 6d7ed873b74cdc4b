"""Bring the content of an older saved file up to today's format.

The functions here work on the JSON, and not on the classes, which may have changed since.

A record is a JSON object with a "type". The formats are numbered from 1. A wording record holds the
phrases that describe a fit, and a horizon is the time at which a survival outcome is compared.
"""

import re
from typing import Any

from fwlearn.store.codec import decode

_INFINITY = {"type": "number", "text": "inf"}
_MINUS_INFINITY = {"type": "number", "text": "-inf"}
# This finds numbers, with any plural, but not the label in "a = 1".
_FIGURES = re.compile(r"(?<!= )(?<![\w.])\d[\d,.]*(e[-+]\d+)?( rows?| events?)?")
_EMPTY = {"type": "mapping", "items": []}


def _design(curve: dict[str, Any]) -> dict[str, Any]:
    """Build the sampling design record for a curve saved in format 2, from its number of units."""
    return {"type": "design", "df": max(curve["units"] - 1, 1), "free": 1.0, "small_sample": True}


def _units(smoother: dict[str, Any]) -> list[dict[str, Any]]:
    """Build the "units" entry, which gives degrees of freedom, for a smoother saved in format 2.

    A smoother averages several least-squares fits. The entry has a record for each fit that the
    intervals use. The record holds the two (functions, functions) matrices of Satterthwaite's
    formula, which format 2 kept inside the fit itself:

    "working": W, the coefficients' covariance under a working model of the noise.
    "squares": the sum over sampling units of B W^-1 B, where B is one unit's contribution to W.
        Format 2 called it "crowding".
    """
    smooth = smoother["smooth"]
    # There are two kinds of interval, and each has an array with a weight for every fit. Plain
    # intervals use the estimate's bases. Intervals that allow for smoothing bias use larger bases.
    plain_weights = decode(smooth["chosen"])
    bias_aware_weights = decode(smooth["wider"])
    serves_intervals = plain_weights + bias_aware_weights != 0
    return [
        {"type": "satterthwaite", "working": fit["working"], "squares": fit["crowding"]}
        for fit, is_used in zip(smooth["fits"], serves_intervals, strict=True)
        if is_used
    ]


def _notices(result: dict[str, Any]) -> list[dict[str, str]]:
    """Turn the warnings of format 3, which had only a class and a text, into notices with codes.

    A notice has a code for its kind of warning, and a subject that tells apart warnings of one
    kind. Usually the code is the text with each number replaced by 0, and the subject is empty.

    Warnings that begin with "Poor overlap" or "No information" get fixed codes, which other
    functions look for. For example, "Poor overlap: 12% of rows" gets the code "poor overlap" and
    the subject "Poor overlap: 0% of rows".
    """
    notices = []
    for category, text in result["warnings"]:
        pattern = _FIGURES.sub("0", text)
        code, subject = pattern, ""
        for opening in ("Poor overlap", "No information"):
            if text.startswith(opening):
                code, subject = opening.lower(), pattern
        notices.append(
            {"type": "notice", "code": code, "category": category, "subject": subject, "text": text}
        )
    return notices


def _ratio_name(wording: dict[str, Any]) -> str:
    """Recover the name of an old saved fit's ratio, or "" if its estimand is not a ratio.

    It is read from the label of the plot's axis, as "risk ratio" is from "Risk ratio of y".
    """
    if not wording["ratio"]:
        return ""
    return wording["axis"].split(" of ")[0].lower()


def _units_counted(wording: dict[str, Any]) -> str:
    """Name what an old fit's sample size counts: "units" in a panel, and otherwise "rows"."""
    return "units" if "difference-in-differences" in wording["method"] else "rows"


def _timeless_quantity(wording: dict[str, Any]) -> str:
    """Recover the name of the estimated quantity without its horizon, for an old saved fit.

    For example, a name that ends in " at days = 365" loses that ending. The result is "" for a fit
    that has no horizon.
    """
    if not wording["time"]:
        return ""
    before_horizon = wording["quantity"].rpartition(f" {wording['time']} = ")[0]
    return before_horizon.removesuffix(" at").removesuffix(" up to")


def _timeless_measure(wording: dict[str, Any]) -> str:
    """Return the name of what a survival fit compares, without its horizon.

    It is read from the label of the plot's axis, by dropping the opening "Effect on the ". The
    result is "" for a fit that has no horizon.
    """
    return wording["axis"].removeprefix("Effect on the ") if wording["time"] else ""


# For each version, this lists the keys that the next version added to each type of record. Each
# key has the value with which an old file gives the numbers that it always gave, or a function that
# works that value out from the record.
ADDED: dict[int, dict[str, dict[str, Any]]] = {
    1: {
        "result": {
            "blind": [],
            "widest": _INFINITY,
            "titles": _EMPTY,
            "marginal": _EMPTY,
            "histograms": _EMPTY,
        },
        "wording": {
            "arms": [],
            "measure": "",
            "percent": False,
            "among": "",
            "method": "",
            "time": "",
        },
        "scalar": {"bounds": {"type": "bounds", "low": _MINUS_INFINITY, "high": _INFINITY}},
        "curve": {
            "nearby": None,
            "tilt": None,
            "lift": 0.0,
            "lift_precision": {"type": "precision", "knots": [], "heights": [], "level": 0.0},
        },
        "study": {"one_armed": 0, "strata": 0, "weighted": False, "covariates": [], "learners": []},
        "follow_ups": {"fragility": None},
        "learned_basis": {"spread": None},
        "model": {"columns": []},
        "solved": {"working": None},
    },
    2: {
        "result": {"adjustments": None, "baseline": None, "group_counts": None, "events": None},
        "study": {"known": [], "size_rule": "", "safeguards": True, "blocks": 0},
        "scalar": {"components": {"type": "array", "shape": [0, 3], "data": ""}, "fieller": None},
        "decision": {"effects": []},
        "terms": {"cost_columns": []},
        "joint": {"components": None},
        "curve": {
            "allows_for_bias": True,
            "bias_weight": 1.0,
            "differences_hold_larger_fit": False,
            "design": _design,
        },
        "member": {"forms": [], "units": _units},
    },
    3: {
        "result": {"extrapolation": None, "notices": _notices},
        "wording": {
            "ratio_name": _ratio_name,
            "of_no_event": lambda wording: wording["measure"].startswith("chance of no "),
            "units": _units_counted,
            "timeless_quantity": _timeless_quantity,
            "timeless_measure": _timeless_measure,
            "starts_at_time_zero": True,
            "details": [],
        },
        "scalar": {"null_t": None},
        "follow_ups": {"tipping": []},
        "baseline": {"ones": None, "quartiles": None, "target": None, "arms": [], "arm_rows": []},
        # These tuning values are written out, because they must not follow a later retuning.
        "design": {"least_df": 1.5},
        "curve": {
            "variance_lasts_to_bound": False,
            "constants": {
                "type": "interval_constants",
                "bias_allowance": 0.8,
                "difference_critical_value": 1.96,
                "nearby_bandwidth": 0.12,
                "slope_step": 1e-5,
                "band_draws": 10_000,
                "widest_log_ratio": 6.907755278982137,  # This is the logarithm of 1,000.
            },
        },
        "event_study": {"along": _EMPTY, "is_windowed": False},
        "joint": {"band_draws": 10_000},
        "dependence": {"band_draws": 10_000},
        "decision": {"adjustments": []},
        "ranking": {"area_from_lowest": None},
        "member": {"link_columns": {"type": "array", "shape": [0, 0], "data": ""}},
        "smooth": {"parents": lambda smooth: [-1] * len(smooth["fits"]), "offset": 0.0},
    },
}
VERSION = max(ADDED) + 1


def migrated(content: Any, version: int) -> Any:
    """Return the content of a file of this format version as today's format would have it."""
    for older_version in range(version, VERSION):
        content = _with_keys(content, ADDED[older_version])
    return content


def _with_keys(value: Any, added: dict[str, dict[str, Any]]) -> Any:
    """Upgrade a JSON value by one format version, by adding the new keys to every record in it.

    `added` gives, for each type of record, the new keys and their values. A value may be a
    function, which is called on the record. If a record already has one of the keys, the file is
    newer than it claims, and a ValueError is raised.
    """
    if isinstance(value, list):
        return [_with_keys(item, added) for item in value]
    if not isinstance(value, dict):
        return value
    record = {key: _with_keys(item, added) for key, item in value.items()}
    defaults = added.get(value.get("type", ""), {})
    if record.keys() & defaults.keys():
        raise ValueError("It is of a later version than it says.")
    new_values = {
        key: default(record) if callable(default) else default for key, default in defaults.items()
    }
    return record | new_values
