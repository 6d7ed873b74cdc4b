"""Spreadsheets."""

import io
from collections.abc import Sequence
from itertools import islice
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fwlearn.errors import DataError
from fwlearn.tables.file import File, option
from fwlearn.tables.sources import layout
from fwlearn.tables.sources.base import RawColumn, Source, reporting_damage
from fwlearn.tables.sources.content import Content
from fwlearn.tables.sources.layout import Row
from fwlearn.tables.sources.xlsx_archive import XlsxArchive
from fwlearn.tables.spelling import fold, quote, quote_some, spell, tidy


class WorkbookSource(Source):
    def __init__(self, content: Content, file: File, format: str) -> None:
        super().__init__(content.title, format, file)
        data = content.read()
        with reporting_damage(self.title, "a workbook"):
            archive = XlsxArchive(data, self.title) if format == "xlsx" else None
            rows = self._first_filled_sheet(
                CalamineWorkbook.from_filelike(io.BytesIO(data)), archive, file.sheet
            )
        self._rows: list[Row] = []
        from_row = file.header_row or 1
        filled = (row for row in rows if row.number >= from_row and not layout.is_empty(row.cells))
        sample = list(islice(filled, layout.SAMPLE_ROWS))
        if not sample and file.header_row is None:
            return
        header = layout.find_header(sample, file.header_row, self.title, self.notices)
        self.header_row = header.number
        self.header_hint += layout.header_hint(header)
        self.set_headers([tidy(spell(cell)) for cell in header.cells])
        self._rows = layout.data_rows(rows, header, self.title, self.notices)

    def _first_filled_sheet(
        self, book: CalamineWorkbook, archive: XlsxArchive | None, wanted: str | int | None
    ) -> list[Row]:
        visible = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
        for name in visible if wanted is None else [self._find_sheet(book.sheet_names, wanted)]:
            error_cells = archive.inspect_sheet(name) if archive else {}
            grid: list[list[Any]] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            if not grid:
                continue
            _restore(grid, error_cells)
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

    def _find_sheet(self, names: list[str], wanted: str | int) -> str:
        if isinstance(wanted, str):
            for name in names:
                if fold(name) == fold(wanted):
                    return name
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise DataError(
            f"There is no sheet {wanted!r} in {self.title}. Give one of {quote_some(names)}, or "
            f"a position from 1, as in {option('sheet', 1)}."
        )

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        return [
            RawColumn([None if row.cells[at] == "" else row.cells[at] for row in self._rows])
            for at in positions
        ]

    def locate(self, row: int) -> str:
        return f"row {row + 1} (row {self._rows[row].number} of the sheet)"

    def sample_columns(self) -> list[list[str]]:
        rows = [row.cells for row in self._rows[: layout.SAMPLE_ROWS]]
        return [
            [cell for cell in cells if isinstance(cell, str)] for cells in zip(*rows, strict=True)
        ]


def _restore(grid: list[list[Any]], cells: dict[tuple[int, int], str]) -> None:
    """Write cells into the grid, which stops short of them if they are at its edge."""
    if not cells:
        return
    height = max(row for row, _ in cells) + 1
    width = max(len(grid[0]), max(column for _, column in cells) + 1)
    grid.extend([] for _ in range(height - len(grid)))
    for line in grid:
        line.extend([""] * (width - len(line)))
    for (row, column), text in cells.items():
        grid[row][column] = text
