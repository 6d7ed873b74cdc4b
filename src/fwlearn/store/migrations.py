"""Older saved documents, brought up to today's format. These work on the JSON, not the classes."""

import re
from typing import Any

from fwlearn.store.codec import decode

_INFINITY, _MINUS_INFINITY = ({"type": "number", "text": text} for text in ("inf", "-inf"))
# This finds numbers, with any plural, but not the label in "a = 1".
_FIGURES = re.compile(r"(?<!= )(?<![\w.])\d[\d,.]*(e[-+]\d+)?( rows?| events?)?")
_EMPTY = {"type": "mapping", "items": []}


def _design(curve: dict[str, Any]) -> dict[str, Any]:
    return {"type": "design", "df": max(curve["units"] - 1, 1), "free": 1.0, "small_sample": True}


def _units(member: dict[str, Any]) -> list[dict[str, Any]]:
    """Version 2 kept these with each of the smoother's fits."""
    smooth = member["smooth"]
    whole = decode(smooth["chosen"]) + decode(smooth["wider"])
    return [
        {"type": "satterthwaite", "working": fit["working"], "squares": fit["crowding"]}
        for fit, share in zip(smooth["fits"], whole, strict=True)
        if share
    ]


def _notices(result: dict[str, Any]) -> list[dict[str, str]]:
    """Version 3 kept each warning's class and words alone. Its words without their figures stand
    for its code, but for the two codes that later questions look for."""
    notices = []
    for category, text in result["warnings"]:
        code = _FIGURES.sub("0", text)
        subject = ""
        for known in ("Poor overlap", "No information"):
            if text.startswith(known):
                code, subject = known.lower(), code
        notices.append(
            {"type": "notice", "code": code, "category": category, "subject": subject, "text": text}
        )
    return notices


def _ratio_name(wording: dict[str, Any]) -> str:
    return wording["axis"].split(" of ")[0].lower() if wording["ratio"] else ""


def _units_counted(wording: dict[str, Any]) -> str:
    return "units" if "difference-in-differences" in wording["method"] else "rows"


def _timeless_quantity(wording: dict[str, Any]) -> str:
    if not wording["time"]:
        return ""
    before_horizon = wording["quantity"].rpartition(f" {wording['time']} = ")[0]
    return before_horizon.removesuffix(" at").removesuffix(" up to")


def _timeless_measure(wording: dict[str, Any]) -> str:
    return wording["axis"].removeprefix("Effect on the ") if wording["time"] else ""


# For each version: the keys that the next one added to each type of record, with the values that
# make it give the numbers that it gave, or the functions of the record that give those.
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
        },
        "scalar": {"null_t": None},
        "design": {"least_df": 1.5},
        "decision": {"adjustments": []},
        "ranking": {"area_from_lowest": None},
        "member": {"link_columns": {"type": "array", "shape": [0, 0], "data": ""}},
        "smooth": {"parents": lambda smooth: [-1] * len(smooth["fits"]), "offset": 0.0},
    },
}
VERSION = max(ADDED) + 1


def migrated(content: Any, version: int) -> Any:
    for older in range(version, VERSION):
        content = _with_keys(content, ADDED[older])
    return content


def _with_keys(value: Any, added: dict[str, dict[str, Any]]) -> Any:
    if isinstance(value, list):
        return [_with_keys(item, added) for item in value]
    if not isinstance(value, dict):
        return value
    record = {key: _with_keys(item, added) for key, item in value.items()}
    new = added.get(value.get("type", ""), {})
    if record.keys() & new.keys():
        raise ValueError("It is of a later version than it says.")
    return record | {key: item(record) if callable(item) else item for key, item in new.items()}
