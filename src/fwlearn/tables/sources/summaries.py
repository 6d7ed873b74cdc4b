"""Tell whether a cell is the sum, the mean or another summary of the cells above it."""

import re
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.spelling import PADDING
from fwlearn.tables.tuning import TUNING

_WORDS = {
    "sum": r"(?:sub|grand ?)?totals?|sums?|summe|(?:ins)?gesamt|total[et]|totaal|somm[ae]|suma",
    "mean": r"means?|averages?|avg|mittelwert|durchschnitt|moyenne|promedio|gemiddelde",
    "sd": r"s\.?d|std|st(?:d|andard)?\.? ?dev(?:iation)?|stdev\.?[ps]|standardabweichung",
    "se": r"s\.?e\.?m?|st(?:d|andard)?\.? ?err(?:or)?",
    "variance": r"var(?:iance)?",
    "median": r"median",
    "minimum": r"min(?:imum)?",
    "maximum": r"max(?:imum)?",
    "count": r"n|count",
}
_ANY_WORD = "|".join(f"(?P<{statistic}>{words})" for statistic, words in _WORDS.items())
_ALONE = re.compile(rf"(?:{_ANY_WORD})[.:]? *(?:[(\[].*[)\]])?:?", re.IGNORECASE)
_WITHIN = re.compile(rf"(?<![\w/'-])(?:{_ANY_WORD})(?![\w/'-])", re.IGNORECASE)
_ORNAMENTS = "[ \u00a0\u202f'%$€£¥]"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Agreement(NamedTuple):
    """An agreement says that a cell equals a statistic of the cells above it.

    statistic: the name of that statistic.
    digits: how many significant digits the cell has.
    is_telling: whether the match is too unlikely to be chance, and so is evidence of a summary row.
    """

    statistic: str
    digits: int
    is_telling: bool


def named_statistic(text: str, *, alone: bool) -> str | None:
    """Return the statistic that a label names, such as "mean" for "Mean (kg)", or else None.

    If `alone` is True, the label may hold only the statistic's name and a remark in brackets.
    Otherwise the name may be anywhere in it, as in "Total for 2020".
    """
    match = _ALONE.fullmatch(text) if alone else _WITHIN.search(text)
    return match.lastgroup if match else None


@lru_cache(4096)
def as_number(text: str, mark: str = ".") -> float | None:
    """Read a text as a number with the decimal mark `mark`, or return None if it is not one."""
    plain = _plain(text, mark)
    return float(plain) if re.fullmatch(_NUMBER, plain, re.ASCII) else None


@lru_cache(4096)
def decimals(text: str) -> int:
    """Count the digits that follow the last point or comma."""
    match = re.search(r"[.,](\d+)\D*$", text)
    return len(match[1]) if match else 0


def _plain(text: str, mark: str) -> str:
    """Rewrite a number that has the decimal mark `mark` for Python: "$1,234.5" gives "1234.5"."""
    bare = re.sub(f"{_ORNAMENTS}|[{',' if mark == '.' else '.'}]", "", text.strip(PADDING))
    return bare.replace(",", ".").replace("\u2212", "-")


class Amounts:
    """This holds a column's numbers, so that a cell can be compared with their sum or mean.

    The text `cells` are read with the decimal mark `mark`. Any that is not a number is ignored.
    """

    def __init__(self, cells: pa.Array | pa.ChunkedArray, mark: str) -> None:
        self._cells, self._mark = cells, mark

    @cached_property
    def _values(self) -> NDArray[np.float64]:
        """Parse the cells as numbers, with NaN for any that is not one."""
        with suppress(pa.ArrowInvalid):  # the quick way
            if self._mark == ".":
                filled = pc.if_else(pc.equal(self._cells, ""), "nan", self._cells)
                return filled.cast(pa.float64()).to_numpy(zero_copy_only=False)
        thousands_mark = "," if self._mark == "." else "."
        texts = pc.replace_substring_regex(self._cells, f"{_ORNAMENTS}|[{thousands_mark}]", "")
        texts = pc.replace_substring(pc.replace_substring(texts, ",", "."), "\u2212", "-")
        is_number = pc.match_substring_regex(texts, f"^{_NUMBER}$")
        numbers = pc.if_else(is_number, texts, pa.scalar(None, texts.type)).cast(pa.float64())
        return numbers.to_numpy(zero_copy_only=False)

    @np.errstate(all="ignore")
    def agreements(self, text: str, rows: int) -> list[Agreement]:
        """List the statistics of the first `rows` cells that equal the number written in `text`.

        A match suggests that `text` belongs to a row of totals, and not to the data. They need
        agree only to as many digits as `text` shows. A large number that is close to the sum,
        without equalling it, is reported as a "near sum", as when a formula has missed some rows.
        """
        if (value := as_number(text, self._mark)) is None:
            return []
        data = self._values[:rows][np.isfinite(self._values[:rows])]
        if len(data) < 2:
            return []
        mantissa, _, exponent = _plain(text, self._mark).lower().partition("e")
        decimal_places = decimals(mantissa) - float(exponent or 0)
        digits = len(re.sub(r"\D", "", mantissa).lstrip("0"))
        # Allow for rounding in the last digit shown. But a single digit within the data's range,
        # such as a 0 or 1, would then match almost any mean, so it must match exactly.
        may_be_rounded = digits > 1 or not data.min() <= value <= data.max()
        tolerance = may_be_rounded * 0.5 * np.power(10.0, -decimal_places) + 1e-9 * abs(value)
        # The data may have been rounded after they were summed. Find how many decimal places they
        # show, and allow the sum the error that such rounding would build up.
        data_places = next((k for k in range(7) if (data.round(k) == data).all()), 15)
        sum_tolerance = min(
            np.sqrt(len(data)) * 10.0**-data_places, TUNING.sum_rounding_share * abs(value)
        )
        # A match is "telling", or unlikely to be chance, in two cases. The value is not among the
        # data, and has more decimal places than they do or many digits. Or it is a sum that far
        # exceeds them all.
        is_finer = np.round(value, data_places) != value or digits >= TUNING.telling_digits
        is_unlike_data = bool(is_finer and len(data) >= TUNING.fewest_terms and value not in data)
        is_outsize = bool(
            abs(value) > TUNING.outsize_factor * np.abs(data).max()
            and np.count_nonzero(data) >= TUNING.fewest_terms
        )
        matches = [
            Agreement(name, digits, is_telling=is_unlike_data or (is_outsize and name == "sum"))
            for name, exact in _statistics(data)
            if abs(value - exact) <= tolerance + (name == "sum") * sum_tolerance
        ]
        if (
            not matches
            and is_outsize
            and abs(value - data.sum()) <= TUNING.stale_sum_share * abs(value)
        ):
            return [Agreement("near sum", digits, is_telling=False)]
        return matches


def _statistics(terms: NDArray[np.float64]) -> list[tuple[str, float]]:
    """List the statistics that a summary row might show. SD and variance use both n - 1 and n."""
    spreads = terms.std(ddof=1), terms.std()
    return [
        ("sum", terms.sum()),
        ("mean", terms.mean()),
        *(("sd", spread) for spread in spreads),
        *(("variance", spread**2) for spread in spreads),
        ("se", spreads[0] / np.sqrt(len(terms))),
        ("median", float(np.median(terms))),
        ("minimum", terms.min()),
        ("maximum", terms.max()),
        ("count", len(terms)),
    ]
