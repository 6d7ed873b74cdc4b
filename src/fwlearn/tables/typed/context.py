"""What the typing of one column may consult, and how it reports."""

from collections.abc import Callable
from dataclasses import dataclass, field

from fwlearn.errors import DataError
from fwlearn.tables.file import File, option
from fwlearn.tables.sources.base import Source
from fwlearn.tables.spelling import quote

_NO_OPTIONS = File("")


@dataclass
class Reading:
    """One pass over a source: what its columns have in common."""

    source: Source
    say: Callable[[str], None]
    decimal_marks_shown: set[str] | None = None
    decimal_marks_used: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Context:
    name: str
    reading: Reading
    is_label: bool = False
    is_categorical: bool = False

    @property
    def source(self) -> Source:
        return self.reading.source

    @property
    def options(self) -> File:
        return self.source.file or _NO_OPTIONS

    @property
    def missing(self) -> tuple[str, ...]:
        return tuple(map(str, self.options.missing))

    def notice(self, predicate: str) -> None:
        self.reading.say(f"Column {quote(self.name)} {predicate}")

    def error(self, predicate: str) -> DataError:
        place = f" of {self.source.title}" if self.source.file else ""
        return DataError(f"Column {quote(self.name)}{place} {predicate}")

    def remedy(self, field: str, value: str, for_frames: str) -> str:
        """A file has options, whereas a frame is corrected by its owner."""
        return f"give {option(field, value)}" if self.source.file else for_frames

    @property
    def categorical_remedy(self) -> str:
        return self.remedy("categorical", self.name, "give the column a categorical dtype")
