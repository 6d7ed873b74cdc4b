"""Find the table among the titles, empty rows and footers of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from fwlearn.errors import DataError
from fwlearn.tables.file import option
from fwlearn.tables.spelling import PADDING, quote, spell

SAMPLE_ROWS = 200
_NUMERIC = re.compile(r"[-+]?[.,]?\d[-+\d.,/:eE ]*")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|totale", re.IGNORECASE)


class Row(NamedTuple):
    number: int
    cells: Sequence[Any]


def is_filled(cell: object) -> bool:
    return not isinstance(cell, str) or bool(cell.strip(PADDING))


def is_empty(cells: Sequence[Any]) -> bool:
    return not any(map(is_filled, cells))


def find_header(sample: Sequence[Row], declared: int | None, title: str, notices: list[str]) -> Row:
    """The row of names, among the first rows that are not empty."""
    if declared is not None:
        if not sample or sample[0].number != declared:
            raise DataError(
                f"{option('header_row', declared)} points to an empty row of {title}, or past "
                "its end. Rows count from 1."
            )
        return sample[0]
    header = _likeliest_header(sample)
    if header is not sample[0]:
        notices.append(
            f"Took row {header.number} of {title} as the header, and skipped the title above it "
            f"({quote(_first_text(sample[0].cells))}). If that is wrong, give "
            f"{option('header_row', sample[0].number)} or another row."
        )
    return header


def header_hint(header: Row) -> str:
    return (
        f" The names were taken from row {header.number}. If they are elsewhere, say where, "
        f"as in {option('header_row', header.number + 1)}."
    )


def _likeliest_header(sample: Sequence[Row]) -> Row:
    filled = [{at for at, cell in enumerate(row.cells) if is_filled(cell)} for row in sample]
    uses = Counter(at for positions in filled for at in positions)
    usual = {at for at, count in uses.items() if 2 * count >= len(sample)}
    # R and pandas leave the column of row numbers unnamed.
    needed = usual - {min(usual)} if len(usual) > 1 else usual
    first = next((at for at, positions in enumerate(filled) if needed <= positions), 0)
    if _has_number(sample[first].cells):
        # That is data already, so the header leaves some columns unnamed.
        for at in reversed(range(first)):
            if 2 * len(filled[at]) >= max(len(usual), 3) and not _has_number(sample[at].cells):
                return sample[at]
    return sample[first]


def _has_number(cells: Sequence[Any]) -> bool:
    return any(_NUMERIC.fullmatch(spell(cell).strip(PADDING)) for cell in cells)


def _first_text(cells: Sequence[Any]) -> str:
    return next((spell(cell).strip(PADDING) for cell in cells if is_filled(cell)), "")


def is_total(cells: Sequence[Any]) -> bool:
    return bool(_TOTAL.fullmatch(_first_text(cells)))


def data_rows(rows: Iterable[Row], header: Row, title: str, notices: list[str]) -> list[Row]:
    """The rows below the header, less empty ones, footnotes and a closing row of totals."""
    kept: list[Row] = []
    empty: list[int] = []
    for row in rows:
        if row.number <= header.number:
            continue
        # In a single column, an explicitly empty cell is a gap rather than spacing.
        if is_empty(row.cells) and not len(header.cells) == len(row.cells) == 1:
            empty.append(row.number)
        else:
            kept.append(row)
    if len(header.cells) > 1:
        kept = _without_repeats(kept, header, title, notices)
        _drop_footnotes(kept, set(empty), title, notices)
        _drop_totals(kept, title, notices)
    if within := [number for number in empty if kept and number < kept[-1].number]:
        notices.append(f"Skipped {len(within):,} empty row(s) of {title}, from row {within[0]}.")
    return kept


def _without_repeats(rows: list[Row], header: Row, title: str, notices: list[str]) -> list[Row]:
    """Files that were joined end to end repeat their header."""
    repeats = [row.number for row in rows if row.cells == header.cells]
    if not repeats or _has_number(header.cells):
        return rows
    notices.append(
        f"Skipped {len(repeats):,} repeat(s) of the header of {title}, from row {repeats[0]}."
    )
    return [row for row in rows if row.cells != header.cells]


def _drop_footnotes(rows: list[Row], empty: set[int], title: str, notices: list[str]) -> None:
    """Footnotes are lone phrases in the first column, set off from the data by an empty row."""
    start = len(rows)
    while start > 1 and is_empty(rows[start - 1].cells[1:]):
        start -= 1
    for at in range(start, len(rows)):
        text = _first_text(rows[at].cells)
        if rows[at].number - 1 in empty and " " in text and not _has_number([text]):
            notices.append(f"Skipped the notes from row {rows[at].number} of {title} to its end.")
            del rows[at:]
            return


def _drop_totals(rows: list[Row], title: str, notices: list[str]) -> None:
    if len(rows) < 2 or not is_total(rows[-1].cells):
        return
    at = next(at for at, cell in enumerate(rows[-1].cells) if is_filled(cell))
    # "Total" is an ordinary level if other rows have it too.
    if not any(is_total(row.cells[at : at + 1]) for row in rows[:-1]):
        last = rows.pop()
        notices.append(
            f"Skipped row {last.number} of {title}, which is headed "
            f"{quote(_first_text(last.cells))}, as a row of totals."
        )
