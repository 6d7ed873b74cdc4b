"""Reduce a text column to its distinct texts, or "spellings", so that each is examined once."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.spelling import PADDING, quote
from fwlearn.tables.typed.context import Context


@dataclass(frozen=True)
class Spellings:
    """These are the distinct spellings in a column of text.

    untrimmed: each spelling as it was written.
    texts: each spelling without the padding around it.
    counts: how many rows have each.
    index: for each row, the position of its spelling in `texts`, or -1 if its value is missing.
    """

    untrimmed: pa.Array
    texts: pa.Array
    counts: NDArray[np.intp]
    index: NDArray[np.intp]

    @classmethod
    def of(
        cls, cells: pa.Array, missing_texts: pa.Array, repeats: NDArray[np.intp] | None = None
    ) -> "Spellings":
        """Collect the distinct spellings in a column of plain or dictionary-encoded Arrow text.

        missing_texts: the texts that mean a missing value, such as "NA". They are not kept as
            spellings.
        repeats: how many rows each cell stands for, or None if each is one row.
        """
        encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
        untrimmed = encoded.dictionary
        texts = pc.utf8_trim(untrimmed, PADDING)
        # Null cells get a position past the last spelling, which `only` turns into -1.
        index = encoded.indices.cast(pa.int64()).fill_null(len(texts)).to_numpy()
        counts = np.bincount(index, repeats, minlength=len(texts) + 1)[:-1].astype(np.intp)
        is_missing = mask(pc.or_(pc.is_in(texts, missing_texts), texts.is_null()))
        return cls(untrimmed, texts, counts, index).only((counts > 0) & ~is_missing)

    def only(self, chosen: NDArray[np.bool_]) -> "Spellings":
        """Keep the chosen spellings, and mark as missing the rows that have any other."""
        kept = np.flatnonzero(chosen)
        # Map each old position to its new one, or to -1. The extra -1 at the end is for the rows
        # that are already missing, whose index picks the last entry.
        renumbered = np.full(len(self.texts) + 1, -1)
        renumbered[kept] = np.arange(len(kept))
        return Spellings(
            untrimmed=self.untrimmed.take(kept),
            texts=self.texts.take(kept),
            counts=self.counts[kept],
            index=renumbered[self.index],
        )

    def for_each_row(self, values: NDArray[np.float64 | np.bool_]) -> NDArray[np.float64]:
        """Turn a value for each spelling into a value for each row, with NaN if it is missing."""
        return np.append(values, np.nan)[self.index]

    def first(self, chosen: NDArray[np.bool_]) -> tuple[int, str]:
        """Find the first row with one of the chosen spellings, and return it with its text."""
        # A row with a missing value has the index -1, which picks the False at the end.
        row = int(np.argmax(np.append(chosen, False)[self.index]))
        return row, self.texts[self.index[row]].as_py()

    def cite(self, chosen: NDArray[np.bool_], context: Context) -> str:
        """Quote the first cell that has one of the chosen spellings, and say where it is."""
        row, text = self.first(chosen)
        return f"{quote(text)} in {context.source.locate(row)}"


def mask(booleans: pa.Array) -> NDArray[np.bool_]:
    """Convert Arrow booleans to a NumPy mask, in which a null is False."""
    return booleans.fill_null(False).to_numpy(zero_copy_only=False)


def matches(texts: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Return whether the whole of each text matches a regular expression. A null does not."""
    return mask(pc.match_substring_regex(texts, f"^(?:{pattern})$"))
