"""These records carry the settings for deciding a column's type, and collect messages about it."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from fwlearn.errors import DataError
from fwlearn.tables.column import Kind
from fwlearn.tables.file import File, missing_option, option
from fwlearn.tables.sources.base import Source
from fwlearn.tables.spelling import quote

_NO_OPTIONS = File("")


@dataclass
class Reading:
    """This holds what is shared among all the columns that are read from one source.

    source: the file or data frame.
    notify: a function that is called with each message for the user.
    decimal_marks_shown: the decimal marks, "." or ",", for which the source's first rows give
        evidence. It is None until that is needed.
    decimal_marks_used: the marks with which numbers have been read so far.
    date_order_used: the order, such as "dmy", in which dates were last read.
    """

    source: Source
    notify: Callable[[str], None]
    decimal_marks_shown: set[str] | None = None
    decimal_marks_used: set[str] = field(default_factory=set)
    date_order_used: str | None = None


@dataclass(frozen=True)
class AgreedReading:
    """This is the decision on how to read one column in every partition of a table.

    It is made once, from examples of all the partitions, so that they all read the column alike.

    kind: "number", "category" or "date".
    decimal: the decimal mark.
    date_order: the order of day, month and year, such as "dmy", if one had to be chosen.
    levels: the level to use for each variant spelling, such as "Male" for "male".
    """

    kind: Kind
    decimal: str
    date_order: str | None
    levels: Mapping[str, str]


@dataclass(frozen=True)
class Use:
    """This says how the analysis will use a column, and what the user's options say about it.

    is_identifier: whether its values only identify things, such as clusters or arms.
    needs_numbers: whether the analysis needs it as numbers, as it does an outcome.
    listed_as_categorical, listed_as_numeric: whether the user listed it in the option of that name.
    missing_codes: the user's codes for a missing value.
    named_in_missing: whether the option `missing` names this column, as in {"age": [99]}, and
        does not just give codes for all columns.
    """

    is_identifier: bool = False
    needs_numbers: bool = False
    listed_as_categorical: bool = False
    listed_as_numeric: bool = False
    missing_codes: tuple[str, ...] = ()
    named_in_missing: bool = False


@dataclass(frozen=True)
class Context:
    """This holds all that is needed, apart from the cells, to decide one column's type.

    name: the column's name.
    reading: the file or data frame that is being read, and what is known of it so far, such as its
        decimal mark. All its columns share this record.
    use: how the analysis will use the column, and what the user's options say about it.
    agreed_reading: the type and format that every partition must use for this column. It is None
        if no such decision has been made, as in a table of one partition.
    made_missing: a running count of the cells that were made missing, for each reason.
    """

    name: str
    reading: Reading
    use: Use
    agreed_reading: AgreedReading | None = None
    made_missing: Counter[str] = field(default_factory=Counter)

    @property
    def source(self) -> Source:
        """Return the file or data frame that the column comes from."""
        return self.reading.source

    @property
    def decimal(self) -> str | None:
        """Return the decimal mark agreed for all partitions, or else the user's, or else None."""
        return (
            self.agreed_reading.decimal
            if self.agreed_reading
            else (self.source.file or _NO_OPTIONS).decimal
        )

    @property
    def date_order(self) -> str | None:
        """Return the order, such as "dmy", if the user gave it or all partitions agreed on it."""
        given = (self.source.file or _NO_OPTIONS).date_order
        return given or (self.agreed_reading.date_order if self.agreed_reading else None)

    def notice(self, predicate: str) -> None:
        """Tell the user something. `predicate` completes a sentence that begins "Column 'x'"."""
        if self.agreed_reading is None:  # Otherwise it was said once, for all partitions.
            self.reading.notify(f"Column {quote(self.name)} {predicate}")

    def error(self, predicate: str) -> DataError:
        """Build an error about this column. `predicate` completes a sentence begun by its name."""
        place = f" of {self.source.title}" if self.source.file and self.source.title else ""
        return DataError(f"Column {quote(self.name)}{place} {predicate}")

    def remedy(self, field: str, for_frames: str) -> str:
        """Return the advice for an error message, which differs between files and data frames.

        For a file, it says to name this column in the option `field`, such as "numeric". A data
        frame has no such options, so it gets the text `for_frames`.
        """
        return f"give {option(field, self.name)}" if self.source.file else for_frames

    def missing_remedy(self, text: str) -> str:
        """Return the advice, for a message, on how to have `text` read as a missing value."""
        given = missing_option(self.name, text[:60])
        return f"give {given}" if self.source.file else "replace it with None"

    @property
    def categorical_remedy(self) -> str:
        """Return the advice, for a message, on how to have this column read as categories."""
        return self.remedy("categorical", "give the column a categorical dtype")

    @property
    def numeric_remedy(self) -> str:
        """Return the advice, for a message, on how to have this column read as numbers."""
        return self.remedy("numeric", "convert the column to numbers")
