"""Older saved documents, brought up to today's format. These work on the JSON, not the classes."""

from typing import Any

from fwlearn.store.codec import decode

_INFINITY, _MINUS_INFINITY = ({"type": "number", "text": text} for text in ("inf", "-inf"))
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
        "result": {"extrapolation": None},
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
