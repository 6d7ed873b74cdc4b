"""Read R's rds and RData files.

The rdata package parses them. Its conversion is not used, since that drops the classes that make
a number a date or a labelled code, and fails on objects that the analysis never needs.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectType, parse_data

from fwlearn.errors import DataError
from fwlearn.tables.file import File, option
from fwlearn.tables.limits import check_expansion
from fwlearn.tables.names import find_sheet
from fwlearn.tables.sources.base import RawColumn, Source, reporting_damage
from fwlearn.tables.sources.content import Content
from fwlearn.tables.sources.display_formats import DAY, dates_since, durations_in
from fwlearn.tables.spelling import quote_some
from fwlearn.tables.tuning import TUNING

_DIFFTIME_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
# R's own codes for environments, packages, pointers and the like.
_UNREAD_OBJECT = re.compile(r"^(2[2-5]|24\d|25[0-5]) is not a valid RObjectType|not implemented")
_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)


class RSource(Source):
    """This reads a data frame from an R file: an rds file of one object, or an RData workspace."""

    def __init__(self, content: Content, file: File) -> None:
        is_workspace = content.head.startswith(b"RD")
        super().__init__(content.title, "RData" if is_workspace else "rds", file)
        with reporting_damage(self.title, self.format):
            data = content.read()
            parsed = self._parse(data, extension=None if is_workspace else ".rds")
            self._encoding_from_user = file.encoding
            self.encoding = file.encoding or parsed.extra.encoding or "utf-8"
            # A workspace holds several objects by name, and an rds file holds one with no name.
            objects = dict(self._pairs(parsed.object)) if is_workspace else {"": parsed.object}
            # The user's option `sheet` says which data frame of a workspace to read.
            frame = self._choose_frame(objects, wanted=file.sheet)
            attributes = self._attributes(frame)
            self._columns = [_follow_reference(column) for column in frame.value]
            self._rows = _row_count(attributes["row.names"])
            # A tiny file can claim a vast number of rows. Refuse it if even one column of 8-byte
            # numbers would be too large.
            bytes_per_column = 8 * self._rows
            check_expansion(bytes_per_column, len(data), self.title)
            self.set_headers(self._texts(attributes.get("names")))

    def _parse(self, data: bytes, extension: str | None) -> Any:
        """Parse the file, and explain the error if it holds an object that cannot be read.

        R saves some vectors in a short form, called ALTREP: 1:n is just three numbers, for example.
        A small file could thus fill the memory, so each one's size is checked before it is built.
        """
        expanded_bytes = 0

        def expand_within_limit(kind: bytes, state: RObject) -> Any:
            """Build a vector from its short form `state`, unless the total would be too large."""
            nonlocal expanded_bytes
            if kind.startswith(b"compact"):  # a sequence, saved as (length, start, step)
                length, bytes_per_number = abs(int(state.value[0])), 8
                expanded_bytes += bytes_per_number * length
            elif kind == b"deferred_string":  # numbers that are still to be converted to text
                numbers, bytes_per_text = state.value[0].value, TUNING.r_text_bytes
                expanded_bytes += bytes_per_text * len(numbers)
            check_expansion(expanded_bytes, len(data), self.title)
            return DEFAULT_ALTREP_MAP[kind](state)

        constructors = {kind: partial(expand_within_limit, kind) for kind in DEFAULT_ALTREP_MAP}
        try:
            return parse_data(data, altrep_constructor_dict=constructors, extension=extension)
        except (ValueError, KeyError, NotImplementedError, RecursionError) as error:
            if not (
                _UNREAD_OBJECT.search(str(error)) or isinstance(error, KeyError | RecursionError)
            ):
                raise
            raise DataError(
                f"{self.title} holds an object that the rdata package cannot read, such as a "
                "fitted model or a function. In R, write the data frame alone with saveRDS()."
            ) from error

    def _choose_frame(self, objects: dict[str, RObject], wanted: str | int | None) -> RObject:
        """Return the data frame that the user asked for, or else the file's only data frame.

        objects: the file's R objects, by name.
        wanted: the user's option `sheet`, or None if it was not given.
        """
        names = [name for name, value in objects.items() if "data.frame" in self._classes(value)]
        if not names:
            raise DataError(
                f"{self.title} holds no data frame. In R, make one with as.data.frame() and "
                "write it with saveRDS()."
            )
        if self.format == "rds":
            return objects[""]
        if wanted is None and len(names) > 1:
            raise DataError(
                f"{self.title} holds the data frames {quote_some(names)}. Choose one, as in "
                f"{option('sheet', names[0])}."
            )
        self.sheet = names[0] if wanted is None else find_sheet(names, wanted, self.title)
        return objects[self.sheet]

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        with reporting_damage(self.title, self.format):
            return [self._column(self._columns[at]) for at in positions]

    def _column(self, vector: RObject) -> RawColumn:
        """Convert one R vector to a column, according to its class, such as factor or Date."""
        attributes, classes = self._attributes(vector), self._classes(vector)
        if vector.info.type not in (*_NUMBERS, RObjectType.STR) or len(vector.value) != self._rows:
            why = "is an R list or matrix. In R, give each of its parts a column of its own."
            if "Surv" in classes:
                why = (
                    'is a Surv object. In R, copy its [, "time"] and [, "status"] into two '
                    "columns, and name those as the outcome and the event."
                )
            return RawColumn(np.broadcast_to(np.nan, self._rows), why_unusable=why)
        if "integer64" in classes:  # bit64 keeps its integers in the bytes of doubles.
            integers = np.asarray(vector.value, np.float64).view(np.int64)
            return RawColumn(pa.array(integers, mask=integers == np.iinfo(np.int64).min))
        cells = self._values(vector)
        if "factor" in classes:
            levels = pa.array(self._texts(attributes["levels"]), pa.large_string())
            has_level = cells >= 1  # R counts levels from 1. A missing value (NaN) gives False.
            codes = pa.array(np.nan_to_num(cells - 1).astype(np.int32), mask=~has_level)
            return RawColumn(
                pa.DictionaryArray.from_arrays(codes, levels, ordered="ordered" in classes)
            )
        if vector.info.type is RObjectType.LGL:
            return RawColumn(pa.array(cells == 1, mask=np.isnan(cells)))
        if "Date" in classes or "POSIXct" in classes:
            seconds_per_unit = DAY if "Date" in classes else 1
            return RawColumn(cells, as_displayed=dates_since("1970", seconds_per_unit))
        if "difftime" in classes:
            unit = _DIFFTIME_SECONDS[self._texts(attributes["units"])[0]]
            return RawColumn(cells, as_displayed=durations_in(unit))
        return self._labelled(cells, attributes)

    def _labelled(self, cells: Any, attributes: dict[str, RObject]) -> RawColumn:
        """Apply the value labels and SPSS missing codes that R's haven package has attached."""
        if "na_values" in attributes:
            cells[np.isin(cells, self._values(attributes["na_values"]))] = np.nan
        if "na_range" in attributes:
            low, high = self._values(attributes["na_range"])
            cells[(cells >= low) & (cells <= high)] = np.nan
        if "labels" not in attributes:
            return RawColumn(cells)
        codes = self._values(attributes["labels"]).tolist()
        labels = self._texts(self._attributes(attributes["labels"]).get("names"))
        return RawColumn(cells, value_labels=dict(zip(codes, labels, strict=False)))

    def _values(self, vector: RObject) -> Any:
        """Convert an R vector to a NumPy array of strings or of floats, with None or NaN for NA."""
        if vector.info.type is RObjectType.STR:
            return np.array(self._texts(vector), object)
        numbers = np.ma.filled(np.ma.asarray(vector.value).astype(np.float64), np.nan)
        # R's NA is a signalling NaN, of which NumPy would warn in any arithmetic.
        return np.where(np.isnan(numbers), np.nan, numbers)

    def _classes(self, value: RObject) -> list[str]:
        """List an R object's classes, such as "factor" or "data.frame"."""
        return self._texts(self._attributes(value).get("class"))

    def _attributes(self, value: RObject) -> dict[str, RObject]:
        """Return an R object's attributes, such as its class and its levels, by name."""
        return dict(self._pairs(value.attributes))

    def _pairs(self, node: RObject | None) -> Iterator[tuple[str, RObject]]:
        """Yield each name and value of a pairlist, the linked list in which R keeps attributes."""
        while node is not None and node.info.type is RObjectType.LIST and node.tag is not None:
            value, rest = node.value
            yield self._text(_follow_reference(node.tag).value), _follow_reference(value)
            node = rest

    def _texts(self, vector: RObject | None) -> list[Any]:
        """Decode an R character vector, with None for NA. An absent vector gives an empty list."""
        return [] if vector is None else [self._text(item) for item in vector.value]

    def _text(self, item: RObject) -> Any:
        """Decode one R string, or return None for NA.

        A string that R marked with an encoding is decoded by that, and any other by the file's
        encoding. If decoding fails, and the user named no encoding, the string is read as UTF-8 or
        Windows-1252 with a notice.
        """
        if item.value is None:
            return None
        try:
            return item.value.decode(_marked_encoding(item) or self.encoding)
        except (UnicodeError, LookupError):
            if self._encoding_from_user:
                raise
        # The notice's example, cp1251 (Cyrillic), is on purpose not an encoding that is tried here.
        notice = (
            f"Read some text of {self.title} as UTF-8 or Windows-1252, since it is not valid "
            f"{self.encoding}. If that is wrong, name the encoding, as in "
            f"{option('encoding', 'cp1251')}."
        )
        if notice not in self.notices:
            self.notices.append(notice)
        try:
            return item.value.decode()
        except UnicodeError:
            return item.value.decode("cp1252", "backslashreplace")


def _follow_reference(value: RObject) -> RObject:
    """Follow a reference to an object that was stored earlier in the file, if this is one."""
    return value.referenced_object or value


def _marked_encoding(string: RObject) -> str | None:
    """Return the encoding with which R marked a string, or None if the string has no mark."""
    flags = string.info.gp  # These are R's "general purpose" bits.
    if flags & CharFlags.UTF8:
        return "utf-8"
    if flags & CharFlags.LATIN1:
        # Windows-1252 has all of Latin-1's printable characters, and adds some such as the euro.
        return "cp1252"
    return None


def _row_count(row_names: RObject) -> int:
    """Count a data frame's rows from its "row.names" attribute.

    If the names are just 1 to n, R stores only the pair (NA, n) or (NA, -n) in their place.
    """
    names = row_names.value
    is_short = np.ma.is_masked(names) and len(names) == 2
    return abs(int(names[1])) if is_short else len(names)
