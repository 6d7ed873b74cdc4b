"""Inspect the XML inside an xlsx file, for what the spreadsheet reader, calamine, leaves out.

Calamine allocates a sheet's whole rectangle, however few cells are filled. It gives an error such
as #DIV/0! as an empty cell, and it drops the zeros that a format puts before a code.
"""

import io
import re
import zipfile
from xml.etree import ElementTree

from fwlearn.errors import DataError
from fwlearn.tables.limits import check_expansion
from fwlearn.tables.spelling import quote
from fwlearn.tables.tuning import TUNING

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_ERROR_CELL = re.compile(
    rb'<c (?=[^>]*\bt="e")[^>]*?\br="([A-Z]+)(\d+)"[^>]*>(?:<f[^>]*>(?:[^<]*</f>)?)?<v>([^<]+)<'
)
_WHOLE_CELL = re.compile(
    rb'<c (?![^>]*\bt="[^n])(?=[^>]*\bs="(\d+)")[^>]*?\br="([A-Z]+)(\d+)"[^>]*><v>(\d+)</v>'
)
# A formula that no spreadsheet program has calculated yet.
_UNCALCULATED_CELL = re.compile(
    rb'<c (?![^>]*\bt="str")[^>]*?\br="([A-Z]+)(\d+)"[^>]*><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>'
)


class XlsxArchive:
    """This opens an xlsx file as the zip archive of XML files that it is.

    It refuses a file that is damaged or too large, and finds the cells that the spreadsheet
    library, calamine, would misread.
    """

    def __init__(self, data: bytes, title: str) -> None:
        self._title = title
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        members = self._archive.infolist()
        # Every xlsx file has this member. Any outer zip archive has already been unpacked.
        if "xl/workbook.xml" not in self._archive.namelist():
            raise DataError(
                f"{title} is a zip archive within another, or a document that is not xlsx. "
                "Save the table as xlsx or CSV."
            )
        # Refuse an archive whose members, by their declared sizes, are too large to unpack.
        check_expansion(sum(member.file_size for member in members), len(data), title)
        # A member that understates its size is cut short when read, and so fails this checksum.
        if damaged := self._archive.testzip():
            raise zipfile.BadZipFile(f"bad checksum for {damaged}")

    def inspect_sheet(self, name: str) -> dict[tuple[int, int], str]:
        """Return the text of the cells that calamine would misread, keyed by (row, column) from 0.

        They are errors such as #DIV/0!, formulas that were never calculated, and codes that are
        shown with leading zeros. A sheet that spans too many cells raises an error.
        """
        xml = self._archive.read(self._member_of(name))
        self._check_size(xml, name)
        texts = self._padded_codes(xml)
        # Each quick test with `in` avoids a slow search in a sheet that has no such cells.
        if b't="e"' in xml:
            for column, row, error in _ERROR_CELL.findall(xml):
                texts[_position(row, column)] = error.decode()
        if b"<f>" in xml:
            for column, row, formula in _UNCALCULATED_CELL.findall(xml):
                texts[_position(row, column)] = "=" + formula.decode()  # as Excel shows a formula
        return texts

    def _check_size(self, xml: bytes, name: str) -> None:
        """Refuse the sheet called `name` if the rectangle from A1 to its last cells is too big."""
        last_row, column_letters = 0, set()
        for match in _FILLED_CELL.finditer(xml):
            column_letters.add(match[1])
            last_row = max(last_row, int(match[2]))
        width = max(map(_column_number, column_letters), default=0)
        if last_row * width > TUNING.max_sheet_cells:
            raise DataError(
                f"The sheet {quote(name)} of {self._title} spans {last_row:,} rows and {width:,} "
                f"columns, and the limit is {TUNING.max_sheet_cells:,} cells. Delete stray "
                "cells far from the table, or save it as CSV."
            )

    def _padded_codes(self, xml: bytes) -> dict[tuple[int, int], str]:
        """Restore the zeros of whole numbers under a format such as 00000, as for ZIP codes.

        Return the padded text of each such cell in the sheet's `xml`, keyed by (row, column) from
        0.
        """
        if "xl/styles.xml" not in self._archive.namelist():
            return {}
        styles = ElementTree.fromstring(self._archive.read("xl/styles.xml"))
        # A cell names a style, and a style names a number format, whose zeros give the width.
        width_of_format = {
            node.get("numFmtId"): len(code)
            for node in styles.iterfind("{*}numFmts/{*}numFmt")
            if re.fullmatch("000+", code := node.get("formatCode", ""))
        }
        width_of_style = {
            style: width_of_format[node.get("numFmtId")]
            for style, node in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
            if node.get("numFmtId") in width_of_format
        }
        return {
            _position(row, column): digits.decode().zfill(width_of_style[int(style)])
            for style, column, row, digits in (_WHOLE_CELL.findall(xml) if width_of_style else ())
            if int(style) in width_of_style
        }

    def _member_of(self, name: str) -> str:
        """Find the path, within the zip archive, of the XML file for the sheet called `name`."""
        book = ElementTree.fromstring(self._archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        sheet = next(node for node in book.iterfind(".//{*}sheet") if node.get("name") == name)
        link_id = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
        return target[1:] if target.startswith("/") else f"xl/{target}"


def _position(row: bytes, column: bytes) -> tuple[int, int]:
    """Convert a cell's row number and column letters to (row, column) from 0: C7 is (6, 2)."""
    return int(row) - 1, _column_number(column) - 1


def _column_number(letters: bytes) -> int:
    """Convert a column's letters to its number: A is 1, and AA is 27."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
