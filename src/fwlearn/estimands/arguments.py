"""Check the arguments that several estimands have in common."""

from typing import Any, get_args

import numpy as np

from fwlearn.errors import DataError


def require_choice(name: str, value: Any, choices: Any) -> None:
    """Raise an error unless the argument `name` has one of the values of the Literal `choices`."""
    if value not in get_args(choices):
        allowed = ", ".join(map(repr, get_args(choices)))
        raise DataError(f"{name} must be one of {allowed}, not {value!r}.")


def as_several(name: str, value: Any) -> tuple[Any, ...] | None:
    """Return a list, tuple or array as a tuple, or return None if `value` is a single value.

    Raise an error if the list is empty or repeats a value. `name` is the name of the argument that
    was given `value`, for the error message.
    """
    if not isinstance(value, list | tuple | np.ndarray):
        return None
    entries = tuple(entry.item() if isinstance(entry, np.generic) else entry for entry in value)
    has_repeats = len(set(map(str, entries))) < len(entries)
    if not entries or has_repeats:
        raise DataError(f"{name} must list at least one value, and none twice, not {value!r}.")
    return entries


def several_arms(treated: object, control: object) -> tuple[Any, ...] | None:
    """Return the treated arms if a list of them was given, and otherwise None."""
    arms = as_several("treated", treated)
    if arms and control is None:
        raise DataError("A list of treated arms needs control=.")
    return arms
