"""Tell a file's format by its first bytes, and open it."""

from dataclasses import replace

from fwlearn.errors import DataError
from fwlearn.tables.file import File
from fwlearn.tables.sources.base import Source
from fwlearn.tables.sources.content import Content, open_content

_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xpt",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"X\n\0\0\0": "R",
    b"RDX2\n": "R",
    b"RDX3\n": "R",
}
# Files named .xls or .xlsx are often text, so those suffixes prove nothing.
_SUFFIXES = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".dta": "dta",
    ".sav": "sav",
    ".xpt": "xpt",
    ".sas7bdat": "sas7bdat",
}


def detect_format(content: Content) -> str:
    head = content.head
    for signature, format in _SIGNATURES.items():
        if head.startswith(signature):
            return format
    # Before Stata 13 there was no signature, only a version, a byte order and a constant.
    if len(head) > 3 and 104 <= head[0] <= 115 and head[1] in (1, 2) and head[2] == 1:
        return "dta"
    return _SUFFIXES.get(content.suffix, "text") if head else "text"


def open_file(file: File, row_groups: range | None = None, title: str | None = None) -> Source:
    content = open_content(file)
    if title:
        content = replace(content, title=title)
    # Each format's library is imported only when a file needs it.
    match format := detect_format(content):
        case "text":
            from fwlearn.tables.sources.delimited import DelimitedSource

            return DelimitedSource(content, file)
        case "parquet":
            from fwlearn.tables.sources.parquet import ParquetSource

            return ParquetSource(content, file, row_groups)
        case "xlsx" | "xls":
            from fwlearn.tables.sources.workbook import WorkbookSource

            return WorkbookSource(content, file, format)
        case "R":
            raise DataError(
                f"{content.title} is in R's own format, which cannot be read. In R, save the "
                "table with write.csv() or arrow::write_parquet()."
            )
        case _:
            from fwlearn.tables.sources.statistical import StatisticalSource

            return StatisticalSource(content, file, format)
