"""Read spreadsheets."""

import datetime as dt
import io
from collections.abc import Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fwlearn.tables.file import File, option
from fwlearn.tables.names import find_sheet
from fwlearn.tables.sources import layout
from fwlearn.tables.sources.base import RawColumn, Source, reporting_damage
from fwlearn.tables.sources.content import Content
from fwlearn.tables.sources.footer import RowsAbove, without_footer
from fwlearn.tables.sources.layout import Row
from fwlearn.tables.sources.xlsx_archive import XlsxArchive
from fwlearn.tables.spelling import as_text, quote, quote_some, tidy
from fwlearn.tables.tuning import TUNING


class WorkbookSource(Source):
    """This reads one sheet of a spreadsheet. Opening it finds the header and the rows of data."""

    def __init__(self, content: Content, file: File, format: str) -> None:
        super().__init__(content.title, format, file)
        data = content.read()
        with reporting_damage(self.title, "a workbook"):
            # The archive supplies cells that the spreadsheet library loses, such as #DIV/0!.
            archive = XlsxArchive(data, self.title) if format == "xlsx" else None
            rows = self._first_filled_sheet(
                CalamineWorkbook.from_filelike(io.BytesIO(data)), archive, file.sheet
            )
        self._rows: list[Row] = []
        from_row = file.header_row or 1
        filled = (row for row in rows if row.number >= from_row and not layout.is_empty(row.cells))
        sample = list(islice(filled, TUNING.sample_rows))
        if not sample and file.header_row is None:
            return  # The sheet is empty, so it has no columns and no rows.
        header = layout.find_header(sample, file.header_row, self.title, self.notices)
        self.header_row = header.number
        self.header_hint += layout.header_hint(header)
        self.set_headers([tidy(as_text(cell)) for cell in header.cells])
        below = [row for row in sample if row.number > header.number]
        # A Qualtrics survey export has its questions' wording in further rows below the names.
        extra_row_count = layout.count_extra_header_rows(header, below, self.title, self.notices)
        last_header_row = below[extra_row_count - 1] if extra_row_count else header
        # `rows` lists every row of the sheet, numbered from 1. So this slice starts under the
        # header.
        self._rows = self._data_rows(rows[last_header_row.number :], header, file)

    def _data_rows(self, rows: list[Row], header: Row, file: File) -> list[Row]:
        """Drop the empty rows, the repeats of the header, and any totals or notes at the end."""
        body = layout.Body(header, file.footer_rows)
        # This drops the empty rows and repeated headers. It also holds back the last few rows, in
        # `body.tail`, since they may be totals or notes.
        rows_above_tail = list(body.above_tail(rows))

        def columns_as_text(positions: Sequence[int]) -> list[pa.ChunkedArray]:
            columns = ([as_text(row.cells[at]) for row in rows_above_tail] for at in positions)
            return [pa.chunked_array([cells], pa.large_string()) for cells in columns]

        # A total is recognised by comparing it with the rows above the tail.
        rows_above = RowsAbove(
            row_count=len(rows_above_tail),
            sample=rows_above_tail[: TUNING.sample_rows],
            read=columns_as_text,
        )
        kept = rows_above_tail + without_footer(list(body.tail), rows_above, self)
        self.notices += body.notices(kept[-1].number if kept else 0, self.title)
        return kept

    def _first_filled_sheet(
        self, book: CalamineWorkbook, archive: XlsxArchive | None, wanted: str | int | None
    ) -> list[Row]:
        """Read the sheet `wanted` or, if that is None, the first visible sheet that has cells."""
        visible = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
        for name in (
            visible if wanted is None else [find_sheet(book.sheet_names, wanted, self.title)]
        ):
            # The spreadsheet library loses some cells, such as #DIV/0!, so take them from the XML.
            lost_cells = archive.inspect_sheet(name) if archive else {}
            grid: list[list[Any]] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            if not grid:
                continue
            _restore(grid, lost_cells)
            self.sheet = name
            if wanted is None and (others := [other for other in visible if other != name]):
                self.header_hint = (
                    f" The other sheets are {quote_some(others)}: choose one with "
                    f"{option('sheet', others[0])}."
                )
                self.notices.append(
                    f"Read the sheet {quote(name)} of {self.title}.{self.header_hint}"
                )
            return [Row(number, cells) for number, cells in enumerate(grid, start=1)]
        return []

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        return [RawColumn(_cells([row.cells[at] for row in self._rows])) for at in positions]

    def locate(self, row: int) -> str:
        """Say where the data row at this position is in the sheet, for a message."""
        return f"row {row + 1} (row {self._rows[row].number} of the sheet)"

    def sample_columns(self) -> list[list[str]]:
        """Return, for each column, the cells that are stored as text in the sheet's first rows.

        A number that is stored as text, such as "1,5", shows which decimal mark the sheet uses.
        `TUNING.sample_rows` rows are examined.
        """
        rows = [row.cells for row in self._rows[: TUNING.sample_rows]]
        return [
            [cell for cell in cells if isinstance(cell, str)] for cells in zip(*rows, strict=True)
        ]


def _cells(cells: list[Any]) -> list[Any]:
    """Turn a column's empty cells into None, and restore durations that were read as dates.

    Excel stores a date as a count of days from the start of 1900. So under a format such as h:mm, a
    duration of a day or more is read as a date early in that year.
    """
    dates = [cell for cell in cells if isinstance(cell, dt.date)]
    if dates and all(date.year == 1900 for date in dates):
        cells = [_duration(cell) if isinstance(cell, dt.date) else cell for cell in cells]
    return [None if cell == "" else cell for cell in cells]


def _duration(date: dt.date) -> dt.timedelta:
    """Recover a duration that was mistaken for a date in 1900.

    Excel stores both dates and durations as counts of days. So 36 hours is stored as 1.5, and may
    be read as noon on 1 January 1900.
    """
    moment = date if isinstance(date, dt.datetime) else dt.datetime.combine(date, dt.time())
    # Excel counts a 29 February 1900 that never was.
    return moment - dt.datetime(1899, 12, 31 if moment < dt.datetime(1900, 3, 1) else 30)


def _restore(grid: list[list[Any]], cells: dict[tuple[int, int], str]) -> None:
    """Write `cells`, which are keyed by (row, column), into a sheet's grid of values, in place.

    They are the cells that the spreadsheet library loses or alters, such as #DIV/0!. The grid is
    enlarged if they lie beyond it.
    """
    if not cells:
        return
    height = max(row for row, _ in cells) + 1
    width = max(len(grid[0]), max(column for _, column in cells) + 1)
    grid.extend([] for _ in range(height - len(grid)))
    for line in grid:
        line.extend([""] * (width - len(line)))
    for (row, column), text in cells.items():
        grid[row][column] = text
