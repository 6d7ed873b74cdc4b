"""List the factors that each column offers the additive learner, and sort its rows into bins.

A factor is a function of one column, from which the model's terms are built. A line is the
standardised column, and waves are a cosine basis for a smooth curve in it. The bins group rows with
neighbouring values, so that new terms can be screened quickly.
"""

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.default.bins import Bins, bins_of
from fwlearn.learners.default.ranked import RankedColumn, ranked_columns
from fwlearn.learners.default.terms import Levels, Line, Missing, Shape, Step, TermEvaluator, Waves
from fwlearn.learners.tuning import TUNING

# A step's threshold lies this share of the way between two neighbouring values.
CUT_POSITION = 0.487


class Catalogue:
    """This holds the functions of each column from which the additive model builds its terms.

    Those functions are called factors, and a constant column has none. Each of these dictionaries
    maps a column's position to one kind of factor:

    lines: the standardised column, for a column of numbers or of two levels.
    waves: a cosine basis for a smooth curve, for a column of numbers with more than two values.
    levels: an indicator of each level, for a column of more than two levels.
    missing: an indicator of a missing value, for a column that has any.
    normal_scores: the normal quantile of each value's rank, for a skewed column of numbers.
    two_value_indicators: an indicator of the higher value and one of the lower, for a column with
        two values.

    The other fields speed up the screen, which is the quick search for new terms in `search.py`:

    binned: the positions of the B columns whose rows are sorted into bins.
    row_order: for each of those columns, its rows by increasing value.
    bin_bounds: for each of them, where in that order each bin begins, and where the last ends.
    bin_membership (B * bins, n): which rows lie in each bin.
    bin_cosines (B, bins, waves): the first few waves, at the middle of each bin.
    line_values (n, lines): every line, in single precision, which is enough for a shortlist.
    line_squares (n, lines): their squares.
    """

    def __init__(self, train: Training) -> None:
        self.x = np.asfortranarray(train.x)
        self.evaluate = TermEvaluator(self.x)
        self.lines: dict[int, Line] = {}
        self.waves: dict[int, Waves] = {}
        self.levels: dict[int, Levels] = {}
        self.missing: dict[int, Missing] = {}
        self.normal_scores: dict[int, Shape] = {}
        self.two_value_indicators: dict[int, tuple[Step, Step]] = {}
        self.row_order: dict[int, Array] = {}
        self.bin_bounds: dict[int, Array] = {}
        # For each column with waves, this has its bins' middles, on the waves' scale from 0 to 1.
        self._scaled_bin_middles: dict[int, Array] = {}
        # A `RankedColumn` holds one column's values in increasing order, and the rows in that
        # order.
        for column, ranked in enumerate(ranked_columns(self.x)):
            # This range holds most of the column's values in the whole study.
            usual_range = _usual_range(train, column)
            level_names = train.columns.labels[column]  # a numeric column has none
            self._add_column(column, ranked, categorical=bool(level_names), usual_range=usual_range)
        self.binned = list(self.row_order)
        self.bin_membership = self._bin_membership()
        self.bin_cosines = self._bin_cosines()
        self.line_values = self.evaluate.lines(list(self.lines.values())).astype(np.float32)
        self.line_squares = self.line_values**2

    def _add_column(
        self,
        column: int,
        ranked: RankedColumn,
        categorical: bool,
        usual_range: tuple[float, float] | None,
    ) -> None:
        """Add one column's factors and bins to the catalogue.

        column: the column's position.
        ranked: its training values, in increasing order.
        usual_range: a range that holds most of its values in the whole study, if known. A line is
            clipped to limit extrapolation, but never within this range.
        """
        ordered = ranked.ordered
        # `changes` holds the positions in `ordered` at which the value changes.
        value_count = len(ranked.changes) + 1
        # `ordered` omits the missing values, so this means that some are missing, but not all.
        if 0 < len(ordered) < len(self.x):
            self.missing[column] = Missing(column)
        if value_count == 1:
            return
        if value_count == 2:
            cut = cut_between(ordered[0], ordered[-1])
            self.two_value_indicators[column] = (
                Step(column, cut, above=True),
                Step(column, cut, above=False),
            )
            self.lines[column] = _line(column, ranked, usual_range)
        elif categorical:
            distinct_values = ordered[np.r_[0, ranked.changes]]
            self.levels[column] = Levels(column, distinct_values)
            if value_count <= TUNING.screen_bins:  # each level needs a separate bin
                self._add_bins(column, ranked)
        else:
            self.lines[column] = _line(column, ranked, usual_range)
            self._add_curves(column, ranked)  # this also sorts the rows into bins

    def _add_curves(self, column: int, ranked: RankedColumn) -> None:
        """Add a numeric column's bins and cosine basis and, if it is skewed, its normal scores."""
        bins = self._add_bins(column, ranked)
        waves = _waves(column, ranked.ordered, bins)
        self.waves[column] = waves
        # The cosines are functions of the column rescaled to [0, 1], where the knots lie at
        # `waves.positions`. Rescale each bin's middle value too, to evaluate the cosines there.
        middle_values = ranked.ordered[bins.middles]
        self._scaled_bin_middles[column] = np.interp(middle_values, waves.knots, waves.positions)
        if abs(ranked.skewness) > TUNING.skewness_for_ranks:
            # A knot's rank is the share of values below it, and `ndtri` gives the normal quantile
            # of that share. `Shape` interpolates linearly between those heights at the knots.
            self.normal_scores[column] = Shape(
                column=column, knots=waves.knots, heights=ndtri(bins.knot_ranks)
            )

    def _add_bins(self, column: int, ranked: RankedColumn) -> Bins:
        """Sort a column's rows into bins for the screen, and return the bins.

        The result gives the bins' bounds as positions in the sorted column.
        """
        bins = bins_of(ranked)
        self.row_order[column] = ranked.order
        self.bin_bounds[column] = bins.bounds
        return bins

    def _bin_membership(self) -> sparse.csr_array:
        """Build the sparse matrix that sums the rows within every bin of every binned column."""
        # A column with fewer than `screen_bins` bins is padded with empty bins.
        bin_sizes = np.zeros((len(self.binned), TUNING.screen_bins), int)
        for k, bounds in enumerate(self.bin_bounds.values()):
            bin_sizes[k, : len(bounds) - 1] = bounds[1:] - bounds[:-1]
        no_rows = np.empty(0, int)  # `concatenate` needs an array, even if no column is binned
        rows = np.concatenate([no_rows, *self.row_order.values()])
        ones = np.ones(len(rows), np.float32)
        bin_starts = np.concatenate([[0], np.cumsum(bin_sizes)])
        # Row b of the matrix has a 1 at each of the positions rows[bin_starts[b]:bin_starts[b+1]].
        return sparse.csr_array((ones, rows, bin_starts), shape=(bin_sizes.size, len(self.x)))

    def _bin_cosines(self) -> Array:
        """Evaluate each binned column's first few basis cosines at the middle of each bin.

        The result has the shape (binned columns, bins, waves). Wave k is cos(k pi u), where u is
        the bin's middle on a scale from 0 to 1. The screen uses these values to test for a smooth
        curve without visiting every row.
        """
        u = np.zeros((len(self.binned), TUNING.screen_bins))
        for index, column in enumerate(self.binned):
            # A categorical column has bins but no curve, so its u stays at 0.
            if column in self._scaled_bin_middles:
                middles = self._scaled_bin_middles[column]
                u[index, : len(middles)] = middles
        k = np.arange(1, TUNING.screened_waves + 1)
        return np.cos(np.pi * u[:, :, None] * k)


def _usual_range(train: Training, column: int) -> tuple[float, float] | None:
    """Return a range that holds most of a column's values in the whole study, or None if unknown.

    A model that is trained on some rows, such as one arm, must still predict over this range.
    """
    # The ranges are stored by name, and `names` is empty for an unnamed matrix.
    names = train.columns.names
    if column >= len(names):
        return None
    return train.columns.usual_ranges.get(names[column])


def catalogue_of(train: Training) -> Catalogue:
    """Build the catalogue of factors for a training set, or fetch the one already built.

    It is cached on `train`, so that the models of several targets share it.
    """
    if "_catalogue" not in vars(train):
        vars(train)["_catalogue"] = Catalogue(train)
    return vars(train)["_catalogue"]


def cut_between(low: float, high: float) -> float:
    """Return a threshold between two neighbouring values, for a step function.

    The threshold is just below the midpoint. A new value may fall exactly on the midpoint, and
    rounding error would then decide its side.
    """
    return float(low + CUT_POSITION * (high - low))


def _line(column: int, ranked: RankedColumn, usual_range: tuple[float, float] | None) -> Line:
    """Make a column's linear factor, which is clipped some way beyond the training values.

    The clipping limits the effect of an outlier among new rows.

    usual_range: a range that holds most of the column's values in the whole study, if known. It may
        be wider than the training values, as when they come from one arm. No value within it is
        clipped.
    """
    low = float(ranked.ordered[0])
    high = float(ranked.ordered[-1])
    if usual_range is not None:
        low = min(low, usual_range[0])
        high = max(high, usual_range[1])
    overhang = (high - low) * TUNING.line_overhang
    return Line(
        column=column,
        center=ranked.mean,
        scale=ranked.spread,
        low=low - overhang,
        high=high + overhang,
    )


def _waves(column: int, ordered: Array, bins: Bins) -> Waves:
    """Make the cosine basis for a smooth curve in one column, whose sorted values are `ordered`.

    The cosines are functions of a value's position, which runs from 0 to 1. The position is a
    weighted average of the rescaled rank and the rescaled value. The ranks let the curve bend most
    where the data are dense.

    Positions are stored at a few values, called knots, and are interpolated between the knots.
    `bins.knots` gives the knots' indices in `ordered`.
    """
    knot_indices = bins.knots
    knots = ordered[knot_indices]
    by_rank = TUNING.wave_rank_share * bins.scaled_knot_ranks
    by_value = (1 - TUNING.wave_rank_share) / (knots[-1] - knots[0]) * (knots - knots[0])
    return Waves(column=column, knots=knots, positions=by_rank + by_value)
