"""Refuse an input that is too large, before it can exhaust memory."""

from fwlearn.errors import DataError
from fwlearn.tables.tuning import TUNING


def check_columns(count: int, title: str) -> None:
    if count > TUNING.max_columns:
        raise DataError(
            f"There are {count:,} columns in {title}, and the limit is {TUNING.max_columns:,}. "
            "Keep only those that the analysis uses."
        )


def check_size(size: int, title: str) -> None:
    if size > TUNING.max_bytes:
        raise DataError(
            f"The contents of {title} exceed the limit of {TUNING.max_bytes // 2**30} GiB. "
            "Save the data as Parquet, or as a folder of smaller files."
        )


def check_expansion(expanded: int, compressed: int, title: str) -> None:
    check_size(expanded, title)
    if expanded > max(TUNING.harmless_bytes, TUNING.max_expansion * compressed):
        raise DataError(
            f"The contents of {title} expand to more than {TUNING.max_expansion} times its size, "
            "which is the limit. If you trust the file, save it as uncompressed CSV or as "
            "Parquet."
        )
