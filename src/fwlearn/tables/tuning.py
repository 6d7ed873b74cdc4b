"""These values tune the reading of tables. Each says what it does, and where it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableTuning:
    # Limits, beyond which an input is refused before it can exhaust memory
    max_columns: int = 50_000
    """A table may have this many columns. It is a bound on cost."""

    max_sheet_cells: int = 50_000_000
    """A sheet, or a file of sparse JSON lines, may span this many cells. It is a bound on cost."""

    max_bytes: int = 8 * 2**30
    """Contents that must be loaded whole may have this many bytes. It is a bound on cost."""

    max_expansion: int = 200
    """A compressed file may expand to this multiple of its size. It is a bound on cost."""

    harmless_bytes: int = 256 * 2**20
    """Up to this many bytes, any expansion is allowed. Small, repetitive files compress by far more
    than `max_expansion` and do no harm (judgement)."""

    r_text_bytes: int = 300
    """The rdata package is taken to need this many bytes for one short text, when an R file's
    expansion is reckoned (judgement)."""

    # How much is read at a time
    rows_per_piece: int = 500_000
    """A Parquet file is cut into pieces of about this many rows. It is a bound on cost."""

    batch_rows: int = 10_000
    """Irregular text is held as Python strings this many rows at a time. It is a bound on cost."""

    read_bytes: int = 2**24
    """Streams are read, and text is parsed or scanned, this many bytes at a time. It is a bound on
    cost."""

    trial_cells: int = 20
    """A conversion is tried on this many cells first, because it is slow to fail on a whole column.
    It is for speed only."""

    # The encoding of text
    encoding_sample: int = 8192
    """The encoding is judged from this many bytes, or runs of non-ASCII bytes. It is a bound on
    cost."""

    script_sample_cells: int = 819_200
    """The code page of a script other than Latin is judged from this many cells. It is a bound on
    cost."""

    utf16_high_zero_share: float = 0.6
    """Text without a byte-order mark is UTF-16 only if more than this share of its high bytes are
    zero (judgement)."""

    utf16_low_zero_share: float = 0.05
    """Text without a byte-order mark is UTF-16 only if less than this share of its low bytes are
    zero (judgement)."""

    binary_control_share: float = 0.02
    """A file is binary if more than this share of its bytes are control codes (judgement)."""

    binary_zero_share: float = 0.25
    """A file is binary if more than this share of its bytes are zero (judgement)."""

    # The header and the separator
    sample_rows: int = 200
    """The layout of a table is judged from this many of its first rows. It is a bound on cost."""

    sample_bytes: int = 2**22
    """Those rows are sought in about this many bytes of text. It is a bound on cost."""

    unsplit_row_penalty: int = 3
    """A row that a separator leaves unsplit counts as much against it as this many regular rows
    count for it (judgement)."""

    # Totals and other summaries under a table
    tail_rows: int = 24
    """This many last rows are searched for summaries. That is more than any block of summaries,
    with room for the data's last rows (judgement)."""

    short_table_rows: int = 5_000
    """In a table with more rows than this, an unlabelled row is compared with the columns' totals
    only if it looks unlike the other rows. It is a bound on cost."""

    checked_columns: int = 8
    """At most this many of a row's numbers are compared with their columns. It is a bound on
    cost."""

    number_column_share: float = 0.8
    """A column holds numbers if more than this share of its filled cells do. A label such as
    "Total" in it then marks a summary (judgement)."""

    name_column_share: float = 0.9
    """A column holds names if at least this share of its filled cells are distinct (judgement)."""

    outsize_factor: int = 2
    """A number stands out as a possible total if it is more than this multiple of the largest
    above it (judgement)."""

    sum_rounding_share: float = 1e-3
    """A sum may be off by this share because its terms were rounded (judgement)."""

    stale_sum_share: float = 0.25
    """A sum whose range has missed some rows may be off by this share (judgement)."""

    fewest_terms: int = 4
    """A cell that equals a statistic of the cells above is evidence of a summary row only if there
    are at least this many of them. With fewer, it could be chance (judgement)."""

    telling_digits: int = 6
    """Agreement to this many digits marks a summary. A person's value meets the mean so closely
    once in 100,000 (judgement)."""

    # The meaning of cells
    rare_spelling_share: float = 0.25
    """Variants of a level in case or spacing, such as "MAle" for "Male", are taken for typing
    errors if they make up at most this share of its rows (judgement)."""

    most_duration_labels: int = 10
    """Among other words, more distinct counts of days than this, such as "30 days", are
    measurements and not labels (judgement)."""

    first_two_digit_year: int = 1940
    """A year of two digits is read as one of the hundred years from this one on (judgement)."""

    first_examples_kept: int = 200
    """To give a column the same type in all partitions, example values from each are pooled. The
    first this many are always included, and later numbers or dates only if they are written in a
    new way. It is a bound on cost."""


TUNING = TableTuning()
