"""Build the ladder, which is the sequence of ever larger bases that the smoother chooses among.

Each basis is called a rung. The candidates are the rungs that may give the estimate, and the size
rule is the method that weights them by their prediction errors. Intervals come from slightly larger
rungs, which have less smoothing bias.

A rung's size is a pair of numbers. Each numeric column has `main` functions in its main effect, and
`tensor` functions in the interactions. A spike is a value that many rows share, such as a dose of
zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.errors import DataError
from fwlearn.series.bases import Basis, RandomFeatures
from fwlearn.series.features import Constant, Features, Spiked, Surface, Transformed, as_table
from fwlearn.series.overview import Margin, Overview
from fwlearn.series.solve import NO_PARENT
from fwlearn.series.tuning import TUNING


@dataclass(frozen=True)
class Ladder:
    """A ladder is a list of bases of growing size, which are called its rungs.

    rungs: the bases. The candidates for the estimate come first, and the others serve only for
        intervals.
    candidate_count: how many rungs are candidates for the estimate.
    interval_rungs: for each candidate, the positions of the two rungs whose fits are averaged for
        its interval. Usually both are the same rung, the next size up, which can detect curvature
        that the estimate misses. For an additive candidate, the second may also add interactions.
    label: the bases' name in a fit's summary.
    parents: for each candidate, the position of a smaller candidate, or NO_PARENT. Where a point's
        leverage is high, the Forster-Warmuth formula shrinks the candidate's prediction toward that
        of this parent.
    """

    rungs: list[Features]
    candidate_count: int
    interval_rungs: list[tuple[int, int]]
    label: str
    parents: tuple[int, ...] = (NO_PARENT,)

    @classmethod
    def of_one(cls, basis: Features, label: str) -> "Ladder":
        """Make a ladder whose only rung gives both the estimate and the interval."""
        return cls(rungs=[basis], candidate_count=1, interval_rungs=[(0, 0)], label=label)


class RungSize(NamedTuple):
    """This is the size of one basis, as two counts of functions for each numeric column.

    Both counts include the constant.

    main: the number in the column's main effect.
    tensor: the number in the interactions. With 1 there are no interactions.
    """

    main: int
    tensor: int


class BasisBuilder:
    """A builder makes bases of any size from one family, such as splines, for given columns.

    spikes: for each numeric column, the values that so many rows share that each gets an indicator
        function.
    margins: for each numeric column, its distribution without the spikes. Knots are placed at the
        quantiles of this.
    """

    def __init__(
        self,
        basis: Basis,
        columns: Columns,
        overview: Overview,
        seed: int = 0,
        spikes: bool = False,
    ) -> None:
        """Find each numeric column's distribution, from which its knots will be placed.

        spikes: whether to look for spikes, which are values that many rows share. Each spike gets
            an indicator function, and is left out when the knots are placed.
        """
        self.basis = basis
        self.columns = columns
        self.overview = overview
        self.seed = seed
        self.spikes: dict[int, Array] = {}
        self.margins: dict[int, Margin] = {}
        for column in columns.numeric:
            distribution = overview.margin(column)
            spike_values = distribution.spikes() if spikes else np.empty(0)
            self.spikes[column] = spike_values
            self.margins[column] = distribution.without(spike_values)
        # `curve(column, size)` builds a basis for one column. It is cached, so that the rungs which
        # contain that basis hold the same object, and its functions are evaluated only once.
        self.curve = cache(self._curve)

    def _curve(self, column: int, size: int) -> Features:
        """Build `size` smooth functions of one column, and an indicator for each of its spikes.

        A spike is a value that many rows share, such as a dose of zero.
        """
        smooth = self._smooth(self.margins[column], size)
        spikes = self.spikes[column]
        return Spiked(smooth, spikes) if len(spikes) and size > 1 else smooth

    def _smooth(self, margin: Margin, size: int) -> Features:
        """Build `size` smooth functions of a column, but no more than it has distinct values."""
        size = min(size, len(margin.values))
        if size == 1:
            return Constant()
        if isinstance(self.basis, RandomFeatures):
            return self.basis._draw([margin], size, self.seed)
        return self.basis._build(margin, size)

    def surface(self, size: int, tensor: int = 1) -> Features:
        """Build a basis for all the columns.

        Each numeric column gets `size` functions in its main effect, and `tensor` functions in the
        interactions. With a `tensor` of 1 there are no interactions.
        """
        numeric = self.columns.numeric
        categorical = self.columns.categorical
        if len(numeric) == 1 and not categorical:
            return self.curve(numeric[0], size)
        if isinstance(self.basis, RandomFeatures) and numeric and not categorical:
            # Each random feature is a function of all the columns at once.
            return self.basis._draw(list(self.margins.values()), size, self.seed)
        main = tuple(self.curve(column, size) for column in numeric)
        interactions: tuple[Features, ...] = ()
        if tensor > 1:
            interactions = tuple(self.curve(column, tensor) for column in numeric)
        return Surface(
            numeric=numeric,
            main_effect_bases=main,
            interaction_bases=interactions,
            categorical=categorical,
            group_codes=self.overview.group_codes,
        )

    def width(self, size: int, tensor: int = 1) -> int:
        """Count the most functions that a basis of this size can have, without building the basis.

        size: the number of functions in each numeric column's main effect.
        tensor: the number in each numeric column's interactions. It is at most `size`.

        With d numeric columns, the count is usually groups * tensor^d + d * (size - tensor). The
        first term is a tensor product for each group (combination of categorical levels). The
        second term counts the main effects' functions that are not in the tensor products.
        """
        group_count = len(self.overview.group_codes)
        distinct_counts = [len(margin.values) for margin in self.margins.values()]
        if isinstance(self.basis, RandomFeatures) and group_count == 1 and len(distinct_counts) > 1:
            # Each random feature is a function of all the columns at once, so there are just
            # `size`.
            return size
        spike_counts = np.array([len(values) for values in self.spikes.values()])

        def functions_by_column(wanted: int) -> Array:
            smooth_counts = np.minimum(distinct_counts, wanted)
            # A basis of size 1 is the constant alone. Larger ones add an indicator for each spike.
            return smooth_counts + spike_counts if wanted > 1 else smooth_counts

        main_counts = functions_by_column(size)
        interaction_counts = functions_by_column(tensor)
        in_tensor_products = group_count * np.prod(interaction_counts, dtype=float)
        only_in_main_effects = np.sum(main_counts - interaction_counts)
        return int(in_tensor_products + only_in_main_effects)


def build_ladder(
    basis: Any, size: Any, columns: Columns, overview: Overview, seed: int, spikes: bool
) -> Ladder:
    """Build the bases that a fit will choose among, and those that will give its interval.

    basis: a kind of function, such as `NaturalSpline()`, or a scikit-learn transformer. With a
        learned basis it is a `Features` object, which is used as it is.
    size: the name of a size rule, such as "average", or a fixed number of functions per column.
    overview: the number of rows, the columns' ranges and a sample of the rows.
    spikes: whether a value that many rows share gets a function of its own.
    """
    if isinstance(basis, Features):
        return Ladder.of_one(basis, "learned effect models")
    if not isinstance(basis, Basis):
        return _transformer_ladder(basis, columns, overview)
    builder = BasisBuilder(basis, columns, overview, seed, spikes)
    if not columns.numeric:
        label = "one value for each group" if columns.categorical else "a constant"
        return Ladder.of_one(builder.surface(1), label)

    planner = _SizePlanner(builder)
    candidates = planner.candidates(size)
    # Number the distinct sizes: the candidates first, and then those needed only for intervals.
    positions = {candidate: position for position, candidate in enumerate(candidates)}
    interval_rungs = []
    for candidate in candidates:
        # A candidate's interval comes from the average of two larger fits, usually of equal size.
        # For an additive candidate, only the second fit may add interactions.
        larger, with_interactions = planner.interval_sizes(candidate)
        positions.setdefault(larger, len(positions))
        positions.setdefault(with_interactions, len(positions))
        interval_rungs.append((positions[larger], positions[with_interactions]))
    return Ladder(
        rungs=[builder.surface(rung.main, rung.tensor) for rung in positions],
        candidate_count=len(candidates),
        interval_rungs=interval_rungs,
        label=planner.label(),
        # A candidate's parent is a smaller one, toward which it is shrunk at high leverage.
        parents=_parents(candidates),
    )


class _SizePlanner:
    """This chooses the sizes of the bases to try, for a curve with at least one numeric column.

    is_joint: whether each function takes all the columns at once, as random features do.
    is_single_series: whether the basis is one sequence of functions, as it is with a single column
        or with `is_joint`. Otherwise the basis has an additive main effect for each column.
    has_interactions: whether the ladder includes tensor products.
    main_sizes, tensor_sizes: the sizes to try in each column's main effect, and in the
        interactions.
    size_cap: the size beyond which no column can use more functions.
    least_interval_size: the smallest size of basis on which an interval is based, provided that
        there are enough rows for it.
    """

    def __init__(self, builder: BasisBuilder) -> None:
        columns = builder.columns
        self.builder = builder
        self.is_joint = isinstance(builder.basis, RandomFeatures) and not columns.categorical
        column_count = len(columns.labels)
        self.is_single_series = self.is_joint or column_count == 1
        self.has_interactions = (
            not self.is_single_series and len(columns.numeric) <= TUNING.max_tensor_columns
        )
        self.main_sizes = TUNING.curve_sizes if self.is_single_series else TUNING.surface_sizes
        # A tensor size of 1 is the constant alone, which gives no interactions.
        self.tensor_sizes = TUNING.tensor_sizes if self.has_interactions else (1,)
        # No column can use more functions than it has distinct values. A `margin` is a column's
        # distribution without its spikes, so the spikes are counted separately.
        most_distinct = max(
            len(margin.values) + len(builder.spikes[column])
            for column, margin in builder.margins.items()
        )
        self.size_cap = TUNING.max_functions if self.is_joint else most_distinct
        self.least_interval_size = 0
        if self.is_single_series:
            # More rows reveal finer detail in a curve, and its interval must allow for that.
            functions_for_detail = int(
                builder.overview.effective_rows**TUNING.interval_size_exponent
            )
            self.least_interval_size = min(functions_for_detail, TUNING.max_size_for_detail)

    def candidates(self, size: str | int) -> list[RungSize]:
        """List the distinct sizes of basis among which the estimate is chosen, smallest first.

        `size` is the user's setting. A number gives one candidate, with that many functions for
        each column, both in its main effect and in any interactions. The name of a rule that
        weights the candidates, such as "average", gives all the sizes that the rows can support.
        """
        wanted = self._sizes_for_rule() if isinstance(size, str) else [self._fixed_size(size)]
        capped = [
            RungSize(min(main, self.size_cap), min(tensor, self.size_cap))
            for main, tensor in wanted
        ]
        return list(dict.fromkeys(capped))

    def _sizes_for_rule(self) -> list[RungSize]:
        """List the sizes of basis that the rows can support, for when the user fixed no size.

        Each size is a pair (main, tensor). It counts each column's functions in its main effect,
        and in the interactions.
        """
        overview = self.builder.overview
        cube_root_limit = TUNING.size_per_cube_root * overview.rows ** (1 / 3)
        largest_main = max(TUNING.size_limit_for_few_rows, cube_root_limit)
        if self.is_joint:
            # That limit is for one column, and here all the columns share one set of functions.
            largest_main *= len(self.builder.columns.labels)
        most_functions = min(
            overview.rows / TUNING.rows_per_estimate_function,
            # Each group's intercept is allowed on top of the limit.
            TUNING.max_chosen_functions + len(overview.group_codes),
        )
        # The smallest basis, in which `main` is 1, is kept however few the rows are.
        return [
            RungSize(main, tensor)
            for main in self.main_sizes
            for tensor in self.tensor_sizes
            if tensor <= main <= largest_main
            and (main == 1 or self.builder.width(main, tensor) <= most_functions)
        ]

    def _fixed_size(self, size: int) -> RungSize:
        """Return the size that the user asked for, or refuse it if the basis is too large."""
        tensor = size if self.has_interactions else 1
        width = self.builder.width(size, tensor)
        if width > TUNING.max_functions:
            raise DataError(
                f"size={size} gives {width:,} basis functions; the limit is "
                f"{TUNING.max_functions:,}. Choose a smaller size, or size='average'."
            )
        return RungSize(size, tensor)

    def interval_sizes(self, candidate: RungSize) -> tuple[RungSize, RungSize]:
        """Find the two larger basis sizes whose fits are averaged for a candidate's interval.

        Both sizes enlarge the main effects and any interactions, so they are usually equal. The
        exception is an additive candidate in a ladder that allows interactions. The first size then
        stays additive, and the second adds interactions, which the candidate may have missed.
        """
        no_interactions = 1  # This is the `tensor` of an additive basis.
        next_tensor = _next_size(self.tensor_sizes, candidate.tensor)
        if not self.has_interactions:
            additive = self._step_up(candidate, no_interactions)
            return additive, additive
        with_interactions = self._step_up(candidate, next_tensor)
        if candidate.tensor == no_interactions:
            return self._step_up(candidate, no_interactions), with_interactions
        return with_interactions, with_interactions

    def _step_up(self, candidate: RungSize, new_tensor: int) -> RungSize:
        """Choose a basis size larger than a candidate's, from which to compute its interval.

        The main effects move to the next size up. They go on to `least_interval_size` if that is
        larger and there are enough rows for it. If the rows are too few even for the next size up,
        the candidate's size is returned unchanged.

        new_tensor: how many functions each column should have in the new basis's interactions. It
            is capped at the size of the new main effects.
        """
        most_functions = min(
            self.builder.overview.rows / TUNING.rows_per_interval_function, TUNING.max_functions
        )
        next_main = _next_size(self.main_sizes, candidate.main)
        for main in (max(next_main, self.least_interval_size), next_main):
            larger = RungSize(min(main, self.size_cap), min(new_tensor, main, self.size_cap))
            if self.builder.width(larger.main, larger.tensor) <= most_functions:
                return larger
        return candidate

    def label(self) -> str:
        """Name the ladder's bases, for a fit's summary."""
        label = self.builder.basis.label
        if self.has_interactions and len(self.builder.columns.numeric) == 1:
            # The one numeric column can interact only with the categorical columns' groups.
            label += ", shared and for each group"
        elif self.has_interactions:
            label += ", additive and tensor-product"
        elif not self.is_single_series:
            label += ", additive"
        if any(len(values) for values in self.builder.spikes.values()):
            label += ", with a value of its own where many rows share one"
        return label


def _parents(sizes: Sequence[RungSize]) -> tuple[int, ...]:
    """Find each candidate basis's parent. A candidate's fit is shrunk toward its parent's fit.

    `sizes` is sorted by `main`, and then by `tensor`. The parent is the last earlier candidate
    whose `tensor` is no larger. Return each parent's position, or NO_PARENT where there is none.
    """
    parents = []
    for position, size in enumerate(sizes):
        smaller = [k for k in range(position) if sizes[k].tensor <= size.tensor]
        parents.append(smaller[-1] if smaller else NO_PARENT)
    return tuple(parents)


def _next_size(sizes: tuple[int, ...], size: int) -> int:
    """Return the first of `sizes` above `size`, or a fixed multiple of `size` if none is larger."""
    beyond_list = round(TUNING.size_growth * size) + 1
    return next((listed for listed in sizes if listed > size), beyond_list)


def _transformer_ladder(transformer: Any, columns: Columns, overview: Overview) -> Ladder:
    """Fit a user's scikit-learn transformer, and make its output the only candidate basis."""
    sample = overview.sample
    x = sample.x
    sample_size = sample.rows_represented.sum()  # This allows for frequency weights.
    table_size = overview.rows
    is_only_a_sample = sample_size < table_size
    if is_only_a_sample:
        # A sample can miss an extreme or a rare level, which the transformer must have met.
        x = np.vstack([x, overview.low, overview.high, overview.point_in_each_group(columns)])
    table = as_table(x, columns.names, columns.labels)
    # Any points that were added have no outcome, so they are given the mean.
    y = np.r_[sample.y, np.full(len(x) - len(sample), sample.y.mean())]
    try:
        fitted = clone(transformer).fit(table, y)
    except ValueError as error:
        raise DataError(f"The basis {transformer!r} could not be fitted: {error}") from error

    # The transformer's number of columns is not known until it has been tried on some rows.
    of_unknown_width = Transformed(
        transformer=fitted, names=columns.names, labels=columns.labels, width=0, constant=False
    )
    width = of_unknown_width(x[:2]).shape[1]
    if width > TUNING.max_functions:
        raise DataError(
            f"The basis gives {width:,} columns; the limit is {TUNING.max_functions:,}."
        )
    for_estimate = replace(of_unknown_width, width=width)
    # The mean of y is subtracted before the fit. That mean is an estimate too, so the basis for the
    # interval gets a column of ones to allow for its error.
    for_interval = replace(for_estimate, constant=True)
    return Ladder(
        rungs=[for_estimate, for_interval],
        candidate_count=1,
        # An interval averages the fits of two rungs. Here both are rung 1, `for_interval`.
        interval_rungs=[(1, 1)],
        label=f"the columns of {type(transformer).__name__}",
    )
