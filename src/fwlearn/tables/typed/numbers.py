"""Read numbers as people write them: 1,234.5, 1.234,5, $12, 5%, (3)."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.file import option
from fwlearn.tables.sources.base import Source
from fwlearn.tables.spelling import PADDING, quote_some
from fwlearn.tables.tuning import TUNING
from fwlearn.tables.typed.context import Context, Reading
from fwlearn.tables.typed.missing import missing_texts
from fwlearn.tables.typed.spellings import Spellings, mask, matches

_SPACE = "[ \u00a0\u2009\u202f]"
_SPACE_OR_APOSTROPHE = "[ \u00a0\u2009\u202f'\u2019]"
_MINUS = "[-\u2212\u2010-\u2013]"
_CURRENCY = r"(?:US|R|A|C|NZ|HK)?\p{Sc}|USD|EUR|GBP|CHF"
_PARTS = (
    rf"^(?P<open>\()?(?P<sign>\+|{_MINUS})?{_SPACE}?(?P<prefix>{_CURRENCY})?{_SPACE}*"
    rf"(?P<inner_sign>{_MINUS})?"
    rf"(?P<digits>[.,]?\d(?:(?:[.,]|{_SPACE_OR_APOSTROPHE})?\d)*[.,]?"
    rf"(?:[eE](?:\+|{_MINUS})?\d+)?|(?i:inf(?:inity)?))"
    rf"(?P<end_sign>{_MINUS})?{_SPACE}*(?P<suffix>%|{_CURRENCY})?(?P<close>\))?$"
)
_SIGNS = ("open", "sign", "inner_sign", "end_sign")
_MARK_NAMES = {".": "point", ",": "comma"}


def _digits_pattern(mark: str) -> str:
    """Build the regular expression for an unsigned number with this decimal mark."""
    decimal, thousands = (r"\.", ",") if mark == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{thousands}\d{{3}})+|(?:{_SPACE_OR_APOSTROPHE}\d{{3}})+)"
    # Indian usage groups the higher digits in pairs, as in 12,34,567.
    lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}|" if mark == "." else ""
    mantissa = rf"(?:{lakhs}{grouped}|\d+)(?:{decimal}\d*)?|{decimal}\d+"
    return rf"(?:{mantissa})(?:[eE]\D?\d+)?|(?i:inf(?:inity)?)"


def _thousands_pattern(decimal_mark: str) -> str:
    """Build the regular expression for a thousands separator, given the decimal mark."""
    other_mark = "," if decimal_mark == "." else "[.]"
    return f"{_SPACE_OR_APOSTROPHE}|{other_mark}"


def plain_numbers(cells: pa.Array, context: Context) -> NDArray[np.float64] | None:
    """Quickly read a column of only missing values and numbers like -12.5, or else return None."""
    if context.decimal == ",":
        return None
    missing = missing_texts()
    try:
        # A failing cast is slow, so try a few cells first.
        for part in (cells[: TUNING.trial_cells], cells):
            texts = pc.utf8_trim(part, PADDING)
            texts = pc.if_else(pc.is_in(texts, missing), pa.scalar(None, texts.type), texts)
            values = texts.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    # If no decimal mark is known, a column of values like 1.234 might mean 1234.
    if context.decimal is None and _only_like_thousands(texts):
        return None
    return values


def _only_like_thousands(texts: pa.Array) -> bool:
    """Return whether the "." in these numbers could be a thousands separator.

    It could if some text has one, and every such text looks like 1.234 or 12.345.
    """
    with_point = texts.filter(pc.match_substring(texts, "."))
    if not len(with_point):
        return False
    pattern = r"[-+]?[1-9]\d{0,2}\.\d{3}"
    # For speed, try a few texts first. They usually settle the matter.
    if not matches(with_point[: TUNING.trial_cells], pattern).all():
        return False
    return bool(matches(with_point, pattern).all())


class Numerals:
    """This class parses texts that may be numbers, such as "$1,234.50", into sign, unit and digits.

    Whether "." or "," is the decimal mark is decided later, by `values`. The argument `was_number`
    is a mask of the texts that came from true numbers, such as a spreadsheet's numeric cells. In
    those, a "." is always the decimal mark.

    fits: for each decimal mark, "." and ",", whether each text is a valid number under it.
    is_number: whether each text is a valid number under either mark.
    """

    def __init__(self, texts: pa.Array, was_number: NDArray[np.bool_] | None = None) -> None:
        self._parts = pc.extract_regex(texts, _PARTS)
        matches_pattern = mask(self._parts.is_valid())
        if was_number is None:
            was_number = np.zeros(len(texts), dtype=bool)
        self._was_number = matches_pattern & was_number
        self._digits = self._part("digits")
        # A number may have one sign, in any of several places, and brackets count as a minus. Its
        # brackets must pair up, and a unit such as $ may come before it or after it, but not both.
        sign_count = sum(self._has(name).astype(int) for name in _SIGNS)
        coherent = (
            (sign_count <= 1)
            & (self._has("open") == self._has("close"))
            & ~(self._has("prefix") & self._has("suffix"))
        )
        self.fits = {
            mark: self._was_number | (coherent & matches(self._digits, _digits_pattern(mark)))
            for mark in ".,"
        }
        self.is_number = self.fits["."] | self.fits[","]
        # These texts have a point or a comma, whose meaning is still to be decided.
        self._has_point_or_comma = ~self._was_number & matches(self._digits, ".*[.,].*")

    def _part(self, name: str) -> pa.Array:
        """Return one named part of each text, such as its "digits", or "" if it has none."""
        return pc.struct_field(self._parts, name).fill_null("")

    def _has(self, name: str) -> NDArray[np.bool_]:
        """Return whether each text has the named part of a number, such as a "sign"."""
        return mask(pc.not_equal(self._part(name), ""))

    def values(self, spellings: Spellings, context: Context) -> NDArray[np.float64]:
        """Convert each text to a float, and tell the user how any marks, units or signs were read.

        All the texts must be numbers.
        """
        decimal_mark = self._decimal_mark(spellings, context)
        self._check_units(spellings, context)
        self._report_marks(decimal_mark, spellings, context)
        if self._has_point_or_comma.any():
            context.reading.decimal_marks_used.add(decimal_mark)
        # Accountants write a negative number as (3) or 3-.
        is_accounting_negative = self._has("open") | self._has("end_sign")
        if is_accounting_negative.any():
            context.notice(
                f"has values like {spellings.cite(is_accounting_negative, context)}: read as "
                "negative."
            )
        absolute_values = self._absolute_values(decimal_mark)
        has_leading_minus = matches(self._part("sign"), _MINUS)
        has_minus_after_currency = self._has("inner_sign")  # as in $-3
        is_negative = is_accounting_negative | has_minus_after_currency | has_leading_minus
        return np.where(is_negative, -absolute_values, absolute_values)

    def _report_marks(self, decimal_mark: str, spellings: Spellings, context: Context) -> None:
        """Tell the user if the column has thousands separators.

        If it has none, tell the user if a comma was guessed to be the decimal mark.
        """
        separator = _thousands_pattern(decimal_mark)
        has_thousands = ~self._was_number & matches(self._digits, f".*(?:{separator}).*")
        if has_thousands.any():
            context.notice(
                f"has thousands separators, such as {spellings.cite(has_thousands, context)}: read "
                f"with a decimal {_MARK_NAMES[decimal_mark]}."
            )
        elif decimal_mark == "," and self._has_point_or_comma.any() and context.decimal is None:
            # There is no title if these values were pooled from all the partitions of a table.
            title = context.source.title or "every partition"
            # Unlike `context.notice`, this does not name the column: it is about the whole table.
            context.reading.notify(f"Read numbers in {title} with a decimal comma.")

    def _absolute_values(self, decimal_mark: str) -> NDArray[np.float64]:
        """Convert the digits of each text to a float, ignoring the number's sign and any symbol."""
        digits = pc.replace_substring_regex(self._digits, _thousands_pattern(decimal_mark), "")
        digits = pc.replace_substring(digits, ",", ".")
        # An exponent, as in 1e-5, may be written with a dash or a typographic minus.
        digits = pc.replace_substring_regex(digits, _MINUS, "-")
        # A text that came from a true number already has a plain decimal point.
        return pc.if_else(self._was_number, self._digits, digits).cast(pa.float64()).to_numpy()

    def _decimal_mark(self, spellings: Spellings, context: Context) -> str:
        """Choose the decimal mark: the declared one, or else one that suits every text."""
        if declared := context.decimal:
            if not self.fits[declared].all():
                raise context.error(
                    f"has {spellings.cite(~self.fits[declared], context)}, which is not a number "
                    f"under {option('decimal', declared)}. Correct the value or the option."
                )
            return declared
        possible = [mark for mark in ".," if self.fits[mark].all()]
        if not possible:
            raise context.error(
                f"mixes decimal points, as in {spellings.cite(~self.fits[','], context)}, with "
                f"decimal commas, as in {spellings.cite(~self.fits['.'], context)}. Write them "
                f"all one way or, if they are not numbers, {context.categorical_remedy}."
            )
        if len(possible) == 1 or not self._has_point_or_comma.any():
            return possible[0]
        return self._settle_ambiguity(spellings, context)

    def _settle_ambiguity(self, spellings: Spellings, context: Context) -> str:
        """Choose the decimal mark from the rest of the file, when every value is like 1.234."""
        example = spellings.cite(self._has_point_or_comma, context)
        points_only = not matches(self._digits, ".*,.*").any()
        separator = context.source.separator
        marks_elsewhere = marks_shown(context.reading)
        # The separator suggests a decimal point, but other columns have decimal commas. Go by the
        # separator, and tell the user of the conflict.
        if points_only and separator == "," and marks_elsewhere == {","}:
            context.notice(
                f"has {example}: read with a decimal point, though other columns have decimal "
                f"commas. If that point separates thousands, give {option('decimal', ',')}."
            )
            return "."
        if len(marks_elsewhere) == 1:
            return next(iter(marks_elsewhere))
        # The other columns show both marks or neither. Semicolons suggest a decimal comma, since
        # they are the usual separator in countries that write one.
        comma_is_plausible = separator == ";" or "," in marks_elsewhere
        if points_only and (separator == "," or not comma_is_plausible):
            return "."
        if context.source.file is None:
            remedy = "Convert the column to numbers first."
        else:
            remedy = f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
        raise context.error(
            f"is ambiguous: in {example}, the mark could be a decimal mark or a thousands "
            f"separator. {remedy}"
        )

    def _check_units(self, spellings: Spellings, context: Context) -> None:
        """Refuse a column that mixes units, such as $ and %, or else tell the user of its one unit.

        `spellings` holds the column's distinct texts, from which an error quotes examples.
        """
        units = pc.if_else(self._has("prefix"), self._part("prefix"), self._part("suffix"))
        symbols = sorted(set(units.unique().to_pylist()) - {""})
        if not symbols:
            return
        # Any one symbol serves as the reference, with which every other symbol conflicts.
        has_first_symbol = mask(pc.equal(units, symbols[0]))
        # A plain amount beside $15 is in dollars. But 0.2 beside 15% could mean 20% or 0.2%, so
        # among percentages only a zero may lack the sign.
        has_no_unit = mask(pc.equal(units, ""))
        rightly_has_no_unit = has_no_unit
        if symbols[0] == "%":
            is_zero = matches(self._digits, "[0.,]+")
            rightly_has_no_unit = has_no_unit & is_zero
        conflicts = ~(has_first_symbol | rightly_has_no_unit)
        if conflicts.any():
            raise context.error(
                f"mixes units: {spellings.cite(has_first_symbol, context)} and "
                f"{spellings.cite(conflicts, context)}. Write every value in the same unit."
            )
        if symbols == ["%"]:
            context.notice("has percent signs: read in percentage points, so 12% is 12.")
        else:
            context.notice(f"has the currency sign {quote_some(symbols)}, which was left out.")


def marks_shown(reading: Reading) -> set[str]:
    """Return the decimal marks, "." or ",", for which a table's first rows give evidence.

    The result helps to read columns that are ambiguous, with values like 1.234. It is worked out
    once, and cached in `reading`, which holds the state of reading one file or data frame.
    """
    if reading.decimal_marks_shown is None:
        reading.decimal_marks_shown = _marks_in_first_rows(reading.source)
    return reading.decimal_marks_shown


def _marks_in_first_rows(source: Source) -> set[str]:
    """Find which decimal mark, "." or ",", the source's first rows show.

    The result has one mark if the evidence is clear, and none if there is no evidence. It has both
    marks if the evidence conflicts or is doubtful.

    The evidence comes from columns that need a mark: they can be read as numbers with that mark
    only. For example, a column that has 12,5 and 13 needs the comma.
    """
    columns = source.sample_columns()
    cells = pa.array([cell for column in columns for cell in column], pa.large_string())
    column_of_cell = np.repeat(np.arange(len(columns)), [len(column) for column in columns])
    spellings = Spellings.of(cells, missing_texts())  # the distinct texts of all the columns

    def columns_with(is_chosen: NDArray[np.bool_]) -> set[int]:
        """Return the positions of the columns in which any of the chosen distinct texts occurs."""
        cell_is_chosen = spellings.for_each_row(is_chosen) == 1  # A missing cell gives NaN.
        return set(column_of_cell[cell_is_chosen])

    # For each decimal mark, this says which of the texts are numbers under that mark.
    is_number_under = Numerals(spellings.texts).fits
    fail_with_point = columns_with(~is_number_under["."])
    fail_with_comma = columns_with(~is_number_under[","])
    # A column that fails with both marks holds words, and is evidence for neither.
    need_point = fail_with_comma - fail_with_point
    need_comma = fail_with_point - fail_with_comma
    if not need_comma:
        return {"."} if need_point else set()
    # "1,2" may be a list of ticked answers. So a decimal comma is clear only if a cell cannot
    # be such a list, as with "12,5", or if semicolons separate the cells.
    has_comma = ~matches(spellings.texts, "[^,]*")
    may_be_list = matches(spellings.texts, "[1-9],[1-9]")
    clearly_need_comma = need_comma & columns_with(has_comma & ~may_be_list)
    comma_is_clear = bool(clearly_need_comma) or source.separator == ";"
    return {","} if comma_is_clear and not need_point else {".", ","}
