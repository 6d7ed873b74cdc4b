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
    # `values_of` leaves out any option whose value is None.
    for_estimand = values_of(parsed, options.ROLES.values())
    for_fit = values_of(parsed, options.FITTING)
    # Options such as --treated list values of a column, and not columns, so set them aside.
    option_labels = {name: for_estimand.pop(name, []) for name in LABEL_OPTIONS}
    visits = [_visit(text, file) for text in for_estimand.pop("visit", [])]

    # Every list that remains is a list of columns.
    for_estimand = _with_columns_expanded(for_estimand, file)
    for_fit = _with_columns_expanded(for_fit, file)

    if "propensity_model" in for_estimand:
        for_estimand["propensity_model"] = known_probabilities(for_estimand["propensity_model"])
    if "bridge" in for_estimand:
        for_estimand["bridge"] = _bridge(for_estimand["bridge"])

    for_fit["folds"] = number_or_text(for_fit["folds"], int)
    if parsed["basis"] != "auto" or parsed["size"] != "average":
        size = number_or_text(parsed["size"], int)
        seed = parsed["random_state"]
        for_fit["smoother"] = fw.FWRegressor(parsed["basis"], size, random_state=seed)
    for_fit["target"] = parsed.get("target")
    for_fit["census"] = parsed.get("census", False)

    # These options take one number, or several with commas between them.
    for name in NUMBER_OPTIONS:
        if name in for_estimand:
            parts = str(for_estimand[name]).split(",")
            for_estimand[name] = _one_or_all([integer_number_or_text(part) for part in parts])
    if estimand_name == "DifferenceInDifferences":
        has_cross_sections = for_estimand.pop("cross_sections", False)
        has_unit = "unit" in for_estimand
        if has_cross_sections == has_unit:  # Both were given, or neither.
            raise fw.DataError(
                "Give one of --unit, which names who is followed over time, and --cross-sections."
            )
        for_estimand.setdefault("unit", None)
    for_estimand |= _label_arguments(estimand_name, option_labels)
    if "visit" in parsed:
        for_estimand["visits"] = visits
    return for_estimand, for_fit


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
    # For LongitudinalEffect, an option that is given several times is a plan, with one treatment
    # for each visit. For any other estimand, each value names an arm.
    values_name_arms = estimand_name != "LongitudinalEffect"
    if values_name_arms:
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
    # `last` is the treatment in "age:drug", but the event in "age:drug:died". A column's name may
    # itself have a colon: if there is a column "bp:sys", then in "age,bp:sys:drug" the final
    # covariate is "bp:sys", and `last` is the treatment.
    final_covariate = covariates.split(",")[-1]
    if ":" not in covariates or final_covariate in column_names(file):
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
