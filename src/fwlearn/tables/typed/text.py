"""Decide whether a column of text holds numbers, dates or categories."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.column import Column
from fwlearn.tables.typed.categories import category
from fwlearn.tables.typed.context import Context
from fwlearn.tables.typed.dates import looks_like_date, read_dates
from fwlearn.tables.typed.gaps import gap_texts, without_gap_codes
from fwlearn.tables.typed.numbers import Numerals, plain_numbers
from fwlearn.tables.typed.spellings import Spellings, mask

LARGEST_EXACT_INTEGER = 2**53


def type_text(cells: pa.Array, context: Context, stored_numbers: Sequence[str] = ()) -> Column:
    """`stored_numbers` are the spellings of those cells that were numbers in the source."""
    gaps = gap_texts(context.missing)
    if context.is_categorical:
        whole = pc.replace_substring_regex(cells, r"^\s*(-?\d+)[.,]0{1,2}\s*$", r"\1")
        return category(Spellings.of(whole, gaps), context)
    if not context.is_label and (values := plain_numbers(cells, context)) is not None:
        return Column(context.name, "number", without_gap_codes(values, context.missing))
    spellings = Spellings.of(cells, gaps)
    if not len(spellings.texts):
        return category(spellings, context)
    stored = mask(pc.is_in(spellings.texts, pa.array(stored_numbers, pa.large_string())))
    numerals = Numerals(spellings.texts, stored)
    if numerals.is_number.all():
        return _numbers(numerals.values(spellings, context), spellings, context)
    is_date = looks_like_date(spellings.texts)
    if is_date.all():
        return Column(context.name, "date", spellings.spread(read_dates(spellings, context)))
    if not context.is_label:
        for kind, fits in (("date", is_date), ("number", numerals.is_number)):
            _refuse_strays(kind, fits, spellings, context)
        if (readable := numerals.is_number | is_date).any():
            context.notice(
                f"is mostly words, so it is read as categories, including "
                f"{spellings.cite(readable, context)}."
            )
    return category(spellings, context)


def _numbers(values: NDArray[np.float64], spellings: Spellings, context: Context) -> Column:
    if context.is_label:
        if (np.abs(values[np.isfinite(values)]) >= LARGEST_EXACT_INTEGER).any():
            return category(spellings, context)
        _, index, uses = np.unique(values, return_inverse=True, return_counts=True)
        if len(uses) < len(spellings.texts.unique()):
            context.notice(
                f"has one number written in several ways, such as "
                f"{spellings.cite(uses[index] > 1, context)}: read as one label. To keep them "
                f"apart, {context.categorical_remedy}."
            )
    values = without_gap_codes(values, context.missing)
    return Column(context.name, "number", spellings.spread(values))


def _refuse_strays(
    kind: str, fits: NDArray[np.bool_], spellings: Spellings, context: Context
) -> None:
    strays = int(spellings.counts[~fits].sum())
    # Spellings count as well as rows: "refused" in most rows does not make the rest categories.
    if spellings.counts[fits].sum() < strays and fits.sum() <= (~fits).sum():
        return
    row, text = spellings.first(~fits)
    others = f", and {strays - 1:,} more such value(s)" if strays > 1 else ""
    units = ", or delete the row if it gives units" if row == 0 and context.source.file else ""
    raise context.error(
        f"holds {kind}s but has {spellings.cite(~fits, context)}, which is not a {kind}{others}. "
        f"Correct it{units}. If it stands for a gap, "
        f"{context.remedy('missing', text[:60], 'replace it with None')}. If the values are "
        f"categories, {context.categorical_remedy}."
    )
