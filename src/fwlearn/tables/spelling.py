"""Convert cell values to text in one standard way, and match a user's label to a category."""

import datetime as dt
import unicodedata
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from fractions import Fraction

import numpy as np

# With the invisible characters that web pages and fixed-width exports leave around a cell.
PADDING = " \t\r\n\v\f\0\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
LARGEST_EXACT_INTEGER = 2**53
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_TRUTH_WORDS = (("false", "no"), ("true", "yes"))
TRUTH_NUMBERS = {word: number for number, words in enumerate(_TRUTH_WORDS) for word in words}


def tidy(text: str) -> str:
    """Strip the padding around a text, and give accented letters one standard Unicode form."""
    return unicodedata.normalize("NFC", text.strip(PADDING))


def casefolded(text: str) -> str:
    """Simplify a text for comparison, so that case and extra spaces are ignored.

    The full-width letters and digits of East Asian text also become their ASCII forms.
    """
    return " ".join(tidy(text).translate(_FULL_WIDTH).casefold().split())


def as_text(value: object) -> str:
    """Write a value the same way whatever type held it: 1, 1.0 and "1" all give "1"."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating | Fraction):
        number = float(value)
        return str(int(number)) if number.is_integer() else repr(number)
    if isinstance(value, dt.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return str(value)


def quote(text: str) -> str:
    """Quote a cell or a name, short and printable enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def quote_some(texts: Sequence[str], most: int = 8) -> str:
    """Quote the first few texts for a message, and say how many more there are."""
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quote, texts[:most])) + more


def match_level(levels: Sequence[str], label: object) -> int | None:
    """Find the position of the level that `label` means, or None if there is not exactly one."""
    text = as_text(label)
    if text in levels:
        return list(levels).index(text)
    folded, number = casefolded(text), _as_number(text)
    synonyms = next((words for words in _TRUTH_WORDS if folded in words), ())
    # Try ever looser comparisons, and stop at the first that matches any level.
    for agrees in (
        lambda level: tidy(level) == tidy(text),
        lambda level: casefolded(level) == folded,
        lambda level: number is not None and _as_number(level) == number,
        lambda level: casefolded(level) in synonyms,
    ):
        matches = [position for position, level in enumerate(levels) if agrees(level)]
        if matches:
            return matches[0] if len(matches) == 1 else None
    return None


def _as_number(text: str) -> Decimal | None:
    """Read a text as an exact, finite number, or return None if it is not one."""
    # Decimal, because long identifiers collide as floats.
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() and "_" not in text else None


def match_level_or_code(levels: Sequence[str], codes: Sequence[float], label: object) -> int | None:
    """Find the position of the level that `label` means, by its text or else by its code.

    A code is the number that a file with value labels stores behind a level.
    """
    position, number = match_level(levels, label), _as_number(as_text(label))
    if position is not None or number is None:
        return position
    stored = [k for k, code in enumerate(codes) if code == float(number)]
    return stored[0] if len(stored) == 1 else None
