"""Turn a command's options into the arguments of its estimand and of `fw.fit`."""

from typing import Any

import fwlearn as fw
from fwlearn.cli import options
from fwlearn.cli.arguments import (
    expand_columns,
    integer_number_or_text,
    known_probabilities,
    number_or_text,
    values_of,
)
from fwlearn.tables import column_names

# These options may be repeated, and hold values of a column rather than names of columns.
LABEL_OPTIONS = ("treated", "control", "censored")
# These options hold one number, or several with commas between them.
NUMBER_OPTIONS = ("quantile", "horizon", "window", "event_time", "cohort")


def estimand_and_fit_arguments(
    estimand_name: str, parsed: dict[str, Any], file: fw.File
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keyword arguments of the estimand, and those of `fw.fit`.

    parsed: the value of each of the command's options.
    file: the data, against whose columns any patterns are matched.
    """
    roles = values_of(parsed, options.ROLES.values())
    fitting = values_of(parsed, options.FITTING)
    labels = {name: roles.pop(name, []) for name in LABEL_OPTIONS}
    visits = [_visit(text, file) for text in roles.pop("visit", [])]

    # Every list that remains is a list of columns.
    roles = _with_columns_expanded(roles, file)
    fitting = _with_columns_expanded(fitting, file)

    if "propensity_model" in roles:
        roles["propensity_model"] = known_probabilities(roles["propensity_model"])
    if "bridge" in roles:
        roles["bridge"] = _bridge(roles["bridge"])

    fitting["folds"] = number_or_text(fitting["folds"], int)
    if parsed["basis"] != "auto" or parsed["size"] != "average":
        size = number_or_text(parsed["size"], int)
        seed = parsed["random_state"]
        fitting["smoother"] = fw.FWRegressor(parsed["basis"], size, random_state=seed)
    fitting["target"] = parsed.get("target")
    fitting["census"] = parsed.get("census", False)

    for name in NUMBER_OPTIONS:
        if name in roles:
            parts = str(roles[name]).split(",")
            roles[name] = _one_or_all([integer_number_or_text(part) for part in parts])
    if estimand_name == "DifferenceInDifferences":
        # Exactly one of the two options is needed, so both or neither is an error.
        if roles.pop("cross_sections", False) == ("unit" in roles):
            raise fw.DataError(
                "Give one of --unit, which names who is followed over time, and --cross-sections."
            )
        roles.setdefault("unit", None)
    roles |= _label_arguments(estimand_name, labels)
    if "visit" in parsed:
        roles["visits"] = visits
    return roles, fitting


def _with_columns_expanded(arguments: dict[str, Any], file: fw.File) -> dict[str, Any]:
    """Expand the arguments that list columns, so that ["age,sex"] becomes ["age", "sex"].

    Patterns such as "base_*" are matched against the columns of `file`. An argument that is not a
    list is left as it is.
    """
    return {
        name: expand_columns(value, file) if isinstance(value, list) else value
        for name, value in arguments.items()
    }


def _label_arguments(estimand_name: str, labels: dict[str, list[str]]) -> dict[str, Any]:
    """Turn the values of --treated, --control and --censored into the estimand's arguments.

    `labels` maps each of those options to the list of values that it was given, such as {"treated":
    ["drug"], "control": [], "censored": []}. An option that was not given is left out of the
    result.
    """
    if estimand_name != "LongitudinalEffect":  # Its repeated values are a plan, one per visit.
        # There is only one control arm, so the last --control wins.
        labels = labels | {"control": labels["control"][-1:]}
        if len(labels["treated"]) > 1 and estimand_name not in ("CATE", "SurvivalEffect"):
            raise fw.DataError("Only cate and survival compare several arms. Give --treated once.")
    return {name: _one_or_all(values) for name, values in labels.items() if values}


def _visit(text: str, file: fw.File) -> fw.Visit:
    """Read a visit from "A,B", "A,B:TREATMENT" or "A,B:TREATMENT:EVENT".

    A and B are its covariates. Any part may be empty, as in "::died".
    """
    if ":" not in text:
        return fw.Visit(expand_columns([text], file), None)
    covariates, _, last = text.rpartition(":")
    # A covariate's own name may hold a colon.
    if ":" not in covariates or covariates.split(",")[-1] in column_names(file):
        return fw.Visit(expand_columns([covariates], file), last or None)
    covariates, _, treatment = covariates.rpartition(":")
    return fw.Visit(expand_columns([covariates], file), treatment or None, last or None)


def _bridge(name: str) -> Any:
    """Return the solver that --bridge names: "kernel", "sieve" or "linear".

    Estimands that rely on proxies or a shadow variable use it to fit their bridge functions, which
    take the place of the usual outcome and propensity models.
    """
    bridges = {
        "kernel": fw.KernelBridge(),
        "sieve": fw.SieveBridge(),
        "linear": fw.SieveBridge(degree=1),
    }
    if name not in bridges:
        raise fw.DataError(f"--bridge must be one of {', '.join(bridges)}, not {name!r}.")
    return bridges[name]


def _one_or_all(values: list[Any]) -> Any:
    """Unwrap a list of one value, so that [5] becomes 5. A longer list is returned as it is."""
    return values if len(values) > 1 else values[0]
