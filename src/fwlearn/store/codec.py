"""Convert a fit's records to JSON values and back, for saving and loading.

Loading builds only the classes that the module `layout` lists, so a file cannot make it create
arbitrary objects.
"""

import base64
import math
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.series.features import Transformed
from fwlearn.store.layout import BY_CLASS, BY_TAG
from fwlearn.store.tuning import TUNING

# Arrays are stored as little-endian 64-bit floats.
_FLOAT = "<f8"
# Format 2 stored a correlation as a little-endian 16-bit integer, in which this number means 1.
_SHORT_INTEGER = "<i2"
_FULL_CORRELATION = 32_767


def encode(value: Any) -> Any:
    """Turn a record, or anything that a record holds, into values that JSON can hold."""
    if entry := BY_CLASS.get(type(value)):
        fields = {key: encode(getattr(value, attribute)) for key, attribute in entry.keys.items()}
        return {"type": entry.tag, **fields}
    if isinstance(value, Transformed):
        raise DataError(
            f"This fit uses your own transformer ({type(value.transformer).__name__}), which is "
            "code and cannot be stored as data. Refit with a built-in basis, or pickle the fit."
        )
    if isinstance(value, np.ndarray):
        return _encode_array(value.astype(_FLOAT))
    if isinstance(value, dict):
        return {"type": "mapping", "items": [[key, encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "number", "text": str(value)}
    return value


def _encode_array(values: Array) -> dict[str, Any]:
    """Encode an array for JSON, as its dimensions and its bytes in base64 text.

    A triangular matrix, or a stack of symmetric ones, is stored by its upper triangle.
    """
    is_square = values.ndim > 1 and values.shape[-1] == values.shape[-2]
    if is_square and values.shape[-1] >= TUNING.least_triangle_size:
        size = values.shape[-1]
        triangle = _to_base64(values[..., *np.triu_indices(size)])
        if values.ndim == 2 and not np.tril(values, -1).any():
            return {"type": "triangle", "size": size, "data": triangle}
        if np.array_equal(values, values.swapaxes(-1, -2)):
            return {"type": "symmetric", "shape": values.shape, "data": triangle}
    return {"type": "array", "shape": values.shape, "data": _to_base64(values)}


def decode(value: Any) -> Any:
    """Rebuild a record, an array or a plain value from its JSON form. Lists become tuples."""
    if isinstance(value, list):
        return tuple(map(decode, value))
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "array":
            return _from_base64(value["data"]).reshape(value["shape"])
        case "triangle":
            return _upper_triangular(_from_base64(value["data"]), [value["size"], value["size"]])
        case "symmetric":
            upper = _upper_triangular(_from_base64(value["data"]), value["shape"])
            return upper + np.triu(upper, 1).swapaxes(-1, -2)
        case "correlations":
            return _decode_correlations(value)
        case "mapping":
            return {key: decode(item) for key, item in value["items"]}
        case "number":
            return float(value["text"])
    entry = BY_TAG[value["type"]]
    fields = {attribute: decode(value[key]) for key, attribute in entry.keys.items()}
    return entry.record(**fields)


def _decode_correlations(value: dict[str, Any]) -> Array:
    """Rebuild a covariance matrix from its variances and its correlations.

    Only files of format version 2 store a covariance in this way.
    """
    variances = _from_base64(value["diagonal"])
    # The correlations above the diagonal were stored as 16-bit integers. The largest such integer,
    # 32,767, stands for a correlation of 1.
    correlations = _from_base64(value["data"], _SHORT_INTEGER) / _FULL_CORRELATION
    upper = _upper_triangular(correlations, [len(variances), len(variances)], first_diagonal=1)
    upper *= np.outer(np.sqrt(variances), np.sqrt(variances))
    return upper + upper.T + np.diag(variances)


def _upper_triangular(data: Array, shape: list[int], first_diagonal: int = 0) -> Array:
    """Build a matrix, or a stack of them, with `data` in the upper triangle and zeros elsewhere.

    The triangle includes the diagonal if `first_diagonal` is 0, and starts above it if that is 1.
    """
    stack_shape = shape[:-2]
    triangle_size = shape[-1] - first_diagonal
    # Check before allocating, since a damaged file could claim a huge shape.
    if 2 * len(data) != math.prod(stack_shape) * triangle_size * (triangle_size + 1):
        raise ValueError("The triangle's size and data disagree.")
    matrix = np.zeros(shape)
    matrix[..., *np.triu_indices(shape[-1], first_diagonal)] = data.reshape(*stack_shape, -1)
    return matrix


def _to_base64(values: Array) -> str:
    """Write an array's bytes, in row order, as base64 text."""
    return base64.b64encode(values.tobytes()).decode()


def _from_base64(text: str, dtype: str = _FLOAT) -> Array:
    """Read a flat array from base64 text."""
    return np.frombuffer(base64.b64decode(text), dtype).copy()
