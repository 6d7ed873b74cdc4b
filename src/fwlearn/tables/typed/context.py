"""These records hold what the typing of one column may consult, and report what it finds."""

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
    """A reading is one pass over a source, and holds what its columns have in common."""

    source: Source
    say: Callable[[str], None]
    decimal_marks_shown: set[str] | None = None
    decimal_marks_used: set[str] = field(default_factory=set)
    date_order_used: str | None = None


@dataclass(frozen=True)
class Ruling:
    """A ruling is what all the partitions of a column showed together, and each must follow.

    `levels` has the spellings that stand for another level.
    """

    kind: Kind
    decimal: str
    date_order: str | None
    levels: Mapping[str, str]


@dataclass(frozen=True)
class Use:
    """A use is what the analysis and the file's options say of a column.

    is_label: its values are only names.
    is_amount: its role needs a number.
    missing: the user's spellings of a gap.
    named_in_missing: some of those were given for this column alone.
    """

    is_label: bool = False
    is_amount: bool = False
    is_categorical: bool = False
    is_numeric: bool = False
    missing: tuple[str, ...] = ()
    named_in_missing: bool = False


@dataclass(frozen=True)
class Context:
    name: str
    reading: Reading
    use: Use
    ruling: Ruling | None = None
    blanked: Counter[str] = field(default_factory=Counter)

    @property
    def source(self) -> Source:
        return self.reading.source

    @property
    def decimal(self) -> str | None:
        return self.ruling.decimal if self.ruling else (self.source.file or _NO_OPTIONS).decimal

    @property
    def date_order(self) -> str | None:
        given = (self.source.file or _NO_OPTIONS).date_order
        return given or (self.ruling.date_order if self.ruling else None)

    def notice(self, predicate: str) -> None:
        if self.ruling is None:  # Otherwise it was said once, for all partitions.
            self.reading.say(f"Column {quote(self.name)} {predicate}")

    def error(self, predicate: str) -> DataError:
        place = f" of {self.source.title}" if self.source.file and self.source.title else ""
        return DataError(f"Column {quote(self.name)}{place} {predicate}")

    def remedy(self, field: str, for_frames: str) -> str:
        """Word the advice in a message: an option to give for a file, or else `for_frames`."""
        return f"give {option(field, self.name)}" if self.source.file else for_frames

    def missing_remedy(self, text: str) -> str:
        given = missing_option(self.name, text[:60])
        return f"give {given}" if self.source.file else "replace it with None"

    @property
    def categorical_remedy(self) -> str:
        return self.remedy("categorical", "give the column a categorical dtype")

    @property
    def numeric_remedy(self) -> str:
        return self.remedy("numeric", "convert the column to numbers")
