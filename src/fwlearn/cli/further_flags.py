"""Read and check the flags that ask for more than the curve, such as --subgroups and --policy.

Each function turns the text of some flags into the arguments of a method of `Fit`.
"""

from typing import Any

import fwlearn as fw
from fwlearn.cli.arguments import expand_columns, number_or_text
from fwlearn.errors import DataError
from fwlearn.questions.bounds.sensitivity import checked_strength
from fwlearn.questions.rules.costs import check_budget
from fwlearn.tables import File, column_names, read_table
from fwlearn.tables.axis import as_numbers
from fwlearn.tables.verbatim import row_labels


def read_tipping(parsed: dict[str, Any]) -> dict[str, Any] | None:
    """Read the options of the tipping-point analysis, or return None if it was not asked for.

    That analysis shifts one arm's missing outcomes until the conclusion changes. The result holds
    the arguments `shifts` and `arm` of `Fit.tipping_point`. Giving --shifts or --shifted-arm asks
    for the analysis, just as --tipping-point does.
    """
    shifts = parsed.get("shifts")
    arm = parsed.get("shifted_arm")
    if not (parsed.get("tipping_point") or shifts or arm):
        return None
    if shifts is not None:
        shifts = [number_or_text(shift) for shift in shifts.split(",")]
    return {"shifts": shifts, "arm": arm or "treated"}


def read_policy(parsed: dict[str, Any]) -> dict[str, Any] | None:
    """Read the options for learning a treatment rule, or return None if none was asked for.

    Any of --policy, --depth and --budget asks for a rule. The result has two entries.

    depth: the depth of the rule's decision tree, which is 2 by default. "--depth none" gives None,
        which asks for a rule that ranks the rows, in place of a tree.
    budget: the largest share of the rows that the rule may treat, or None for no limit.
    """
    depth = parsed.get("depth")
    budget = parsed.get("budget")
    if not parsed.get("policy") and depth is None and budget is None:
        return None
    check_budget(budget)
    if depth and depth.lower() == "none":
        return {"depth": None, "budget": budget}
    return {"depth": number_or_text(depth or "2", int), "budget": budget}


def read_benchmark(entries: list[str], file: File) -> list[str] | dict[str, list[str]]:
    """Parse --benchmark, which names the covariates to compare a hidden confounder with.

    The result is usually a list of columns. But an entry such as "region=north,south" asks for the
    columns north and south to be judged together, under the name "region". The result is then a
    dictionary from names to lists of columns, in which a lone column is listed under its own name.
    """
    # A column's name may have an equals sign too, and only the file can tell.
    columns = []
    is_standard_input = file.path == "-"
    if any("=" in entry for entry in entries) and not is_standard_input:
        columns = column_names(file)

    def matches_columns(entry: str) -> bool:
        # `expand_columns` turns a list or a pattern, such as "a,b" or "x*", into names.
        return all(name in columns for name in expand_columns([entry], file))

    named_set_entries = []
    column_entries = []
    for entry in entries:
        if "=" in entry and not matches_columns(entry):
            named_set_entries.append(entry)
        else:
            column_entries.append(entry)

    single_columns = expand_columns(column_entries, file)
    if not named_set_entries:
        return single_columns
    named_sets = {name: [name] for name in single_columns}
    for entry in named_set_entries:
        name, _, members = entry.partition("=")
        named_sets[name] = expand_columns([members], file)
    return named_sets


def read_strength(text: str | None) -> dict[str, Any] | None:
    """Read --sensitivity, the assumed strength of a hidden confounder, for `Fit.sensitivity`.

    "odds=2" says that it can change the odds of treatment by a factor of up to 2. "r2=0.03,0.03"
    gives the shares of residual variance that it explains in the outcome and in the treatment. The
    result has the keys "odds" and "r2", and the one that was not given is None.
    """
    if text is None:
        return None
    name, _, values = text.partition("=")
    if name not in ("odds", "r2"):
        raise DataError(f"--sensitivity takes odds=2, say, or r2=0.03,0.03, not {text!r}.")
    numbers = [number_or_text(value) for value in values.split(",")]
    strength: dict[str, Any] = {"odds": None, "r2": None}
    strength[name] = numbers if len(numbers) > 1 else numbers[0]
    checked_strength(**strength)
    return strength


def read_costs(parsed: dict[str, Any], file: File) -> Any:
    """Read --cost, which is one cost for all arms, or ARM=COST for each arm."""
    entries = parsed.get("cost")
    if not entries:
        return 0
    if len(entries) == 1 and "=" not in entries[0]:
        return _read_cost(entries[0], parsed, file)
    if not all("=" in entry for entry in entries):
        raise DataError("--cost takes one number or column, or ARM=COST for each arm.")
    costs = {}
    for entry in entries:
        arm, _, cost = entry.rpartition("=")
        costs[arm] = _read_cost(cost, parsed, file)
    return costs


def refuse_unused_objective(parsed: dict[str, Any]) -> None:
    """Raise an error if --cost or --minimize was given, but no other option would use it.

    Call this only if the command has neither --policy nor --value. So --cost is always refused
    here, and --minimize is refused unless --predicted was given.
    """
    is_minimize_unused = parsed.get("minimize") and not parsed.get("predicted")
    if parsed.get("cost") or is_minimize_unused:
        raise DataError(
            "--cost is for --policy or --value, and --minimize is for those or "
            "--predicted. Add one."
        )


def _read_cost(text: str, parsed: dict[str, Any], file: File) -> Any:
    """Return one cost of treatment, as a number, a column's name or a column's values.

    If `text` is a number, that number is returned. If it names a covariate or a `by` column, the
    name is returned, since the fit keeps that column. If it names any other column, that column's
    values are read from the file and returned.
    """
    cost = number_or_text(text)
    kept_columns = expand_columns([*parsed["covariates"], *(parsed["by"] or [])], file)
    if not isinstance(cost, str) or cost in kept_columns:
        return cost
    column = read_table(file, [cost], amounts=[cost])[cost]
    return as_numbers(column)


def read_rule(file: File, name: str) -> Any:
    """Read the user's own treatment rule, which --value names.

    `name` is either a column of `file` that holds each row's arm, or the path of a saved policy,
    such as "policy.json".
    """
    if name.endswith(".json") and name not in column_names(file):
        return fw.load(name)
    return row_labels(read_table(file, [name], labels=[name])[name])


def read_subgroups(entries: list[str], file: File) -> dict[str, Any]:
    """Read --subgroups, and map each column to its cut points or to None.

    An entry lists columns, as in "sex,race", or gives one column's cut points, as in "age=50,65".
    """
    columns: dict[str, Any] = {}
    for entry in entries:
        name, _, cuts = entry.rpartition("=")
        # A column's own name may contain "=", and such an entry has no cut points.
        has_cut_points = name and entry not in column_names(file)
        if has_cut_points:
            columns[name] = cuts.split(",")
        else:
            columns |= dict.fromkeys(expand_columns([entry], file))
    return columns
