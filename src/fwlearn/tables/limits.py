"""Sizes beyond which an input is refused before it can exhaust memory."""

from fwlearn.errors import DataError

MAX_COLUMNS = 50_000
MAX_SHEET_CELLS = 50_000_000
MAX_BYTES = 8 * 2**30
MAX_EXPANSION = 200
# Small, repetitive files compress by far more than MAX_EXPANSION and do no harm.
HARMLESS_BYTES = 256 * 2**20


def check_columns(count: int, title: str) -> None:
    if count > MAX_COLUMNS:
        raise DataError(
            f"There are {count:,} columns in {title}, and the limit is {MAX_COLUMNS:,}. "
            "Keep only those that the analysis uses."
        )


def check_size(size: int, title: str) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"The contents of {title} exceed the limit of {MAX_BYTES // 2**30} GiB. "
            "Save the data as Parquet, or as a folder of smaller files."
        )


def check_expansion(expanded: int, compressed: int, title: str) -> None:
    check_size(expanded, title)
    if expanded > max(HARMLESS_BYTES, MAX_EXPANSION * compressed):
        raise DataError(
            f"The contents of {title} expand to more than {MAX_EXPANSION} times its size, which "
            "is the limit. If you trust the file, save it as uncompressed CSV or as Parquet."
        )
