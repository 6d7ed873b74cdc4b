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
_SPACE_OR_SYMBOL = "[ \u00a0\u202f'%$€£¥]"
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
    """Rewrite a number so that Python can parse it: "$1,234.5" gives "1234.5".

    `mark` is the decimal mark in `text`, either "." or ",".
    """
    thousands_mark = "," if mark == "." else "."
    bare = re.sub(f"{_SPACE_OR_SYMBOL}|[{thousands_mark}]", "", text.strip(PADDING))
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
        # First try a quick cast, which fails unless every cell is empty or a plain number.
        with suppress(pa.ArrowInvalid):
            if self._mark == ".":
                filled = pc.if_else(pc.equal(self._cells, ""), "nan", self._cells)
                return filled.cast(pa.float64()).to_numpy(zero_copy_only=False)
        # Otherwise remove symbols such as $ and %, and standardise the decimal mark and minus sign.
        thousands_mark = "," if self._mark == "." else "."
        texts = pc.replace_substring_regex(
            self._cells, f"{_SPACE_OR_SYMBOL}|[{thousands_mark}]", ""
        )
        texts = pc.replace_substring(pc.replace_substring(texts, ",", "."), "\u2212", "-")
        is_number = pc.match_substring_regex(texts, f"^{_NUMBER}$")
        numbers = pc.if_else(is_number, texts, pa.scalar(None, texts.type)).cast(pa.float64())
        return numbers.to_numpy(zero_copy_only=False)

    @np.errstate(all="ignore")
    def agreements(self, text: str, rows: int) -> list[Agreement]:
        """List the statistics of the first `rows` cells that equal the number written in `text`.

        A match suggests that `text` belongs to a row of totals. Rounding is allowed for, so "2.33"
        matches a mean of 2.3333. A large number that is only close to the sum is reported as a
        "near sum". That happens when a spreadsheet's formula has missed some rows.
        """
        if (value := as_number(text, self._mark)) is None:
            return []
        data = self._values[:rows][np.isfinite(self._values[:rows])]
        if len(data) < 2:
            return []
        # For example, "0.0250" and "2.50e-2" both have 4 decimal places and 3 significant digits.
        mantissa, _, exponent = _plain(text, self._mark).lower().partition("e")
        decimal_places = decimals(mantissa) - float(exponent or 0)
        digits = len(re.sub(r"\D", "", mantissa).lstrip("0"))
        data_places = _decimal_places_of(data)
        tolerance = _rounding_tolerance(value, digits, decimal_places, data)
        sum_tolerance = tolerance + _rounding_error_of_sum(value, len(data), data_places)
        # A match is "telling", or unlikely to be chance, if the value is too precise to be one of
        # the data, or if it is a sum that far exceeds them all.
        is_too_precise = _is_too_precise_for_data(value, digits, data, data_places)
        is_outsize = _far_exceeds_data(value, data)
        matches = []
        for name, exact in _statistics(data):
            is_sum = name == "sum"
            if abs(value - exact) <= (sum_tolerance if is_sum else tolerance):
                is_telling = is_too_precise or (is_sum and is_outsize)
                matches.append(Agreement(name, digits, is_telling))
        if matches or not is_outsize:
            return matches
        near_sum_tolerance = TUNING.stale_sum_share * abs(value)
        is_near_sum = abs(value - data.sum()) <= near_sum_tolerance
        return [Agreement("near sum", digits, is_telling=False)] if is_near_sum else []


def _decimal_places_of(data: NDArray[np.float64]) -> int:
    """Count the decimal places that the data show. More than 6 counts as a float's full 15."""
    return next((places for places in range(7) if (data.round(places) == data).all()), 15)


def _rounding_tolerance(
    value: float, digits: int, decimal_places: float, data: NDArray[np.float64]
) -> float:
    """Return how far a statistic of `data` may be from `value`, and still have been written as it.

    `value` was written with `digits` significant digits and with `decimal_places`.
    """
    # Allow half of the last decimal place for rounding. But a value with one significant digit
    # could then match by chance, as a 0 or 1 does with the mean of a 0/1 column. Within the data's
    # range, such a value must match exactly.
    must_be_exact = digits <= 1 and data.min() <= value <= data.max()
    share_of_last_place = 0.0 if must_be_exact else 0.5
    floating_point_error = 1e-9 * abs(value)
    return share_of_last_place * np.power(10.0, -decimal_places) + floating_point_error


def _rounding_error_of_sum(total: float, term_count: int, decimal_places: int) -> float:
    """Return how far a total may be from the sum of its terms, because the terms were rounded.

    The total is taken to have been computed first, and the terms then rounded to `decimal_places`.
    The bound is generous: a whole unit in the last decimal place, times sqrt(term_count) for
    independent errors. It is capped at a small share of the total.
    """
    built_up = np.sqrt(term_count) * 10.0**-decimal_places
    return min(built_up, TUNING.sum_rounding_share * abs(total))


def _is_too_precise_for_data(
    value: float, digits: int, data: NDArray[np.float64], data_places: int
) -> bool:
    """Return whether a value is so precise that it looks computed, and not observed.

    It does if it has more decimal places than the data, as 2.375 has under a column of whole
    numbers. It also does if it has many significant digits, whatever the data have. The answer is
    False if the value occurs in the data, or if there are too few data to tell.

    digits: how many significant digits the value has.
    data_places: how many decimal places the data have.
    """
    too_few_data = len(data) < TUNING.fewest_terms
    if too_few_data or value in data:
        return False
    has_more_places = np.round(value, data_places) != value
    has_many_digits = digits >= TUNING.telling_digits
    return bool(has_more_places or has_many_digits)


def _far_exceeds_data(value: float, data: NDArray[np.float64]) -> bool:
    """Return whether a value is far larger than any of the data, as their total would be.

    The answer is False if the data have too few non-zero values to tell.
    """
    is_far_larger = abs(value) > TUNING.outsize_factor * np.abs(data).max()
    return bool(is_far_larger and np.count_nonzero(data) >= TUNING.fewest_terms)


def _statistics(terms: NDArray[np.float64]) -> list[tuple[str, float]]:
    """List the name and value of each statistic that a summary row might show for a column.

    `terms` holds the column's numbers. The SD and the variance are each listed twice, with the
    divisors n - 1 and n.
    """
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
