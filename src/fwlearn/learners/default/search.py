"""Screen quickly for new terms that might explain the additive model's residuals.

Each new term is a parent times one more factor, such as the treatment times a curve in age. A
parent is a term that takes up a single column of the design matrix. It may be the constant, and the
new term is then a main effect.

Residuals are summed within the bins of every column, once for each parent. Those sums give a score
test of every step, curve and level of every column, times every parent, without building any of
them. `selection.py` then tests the shortlist exactly.

Throughout, a gradient is a weighted residual times a parent, or a sum of those over some rows. It
is the numerator of a score test.

A factor is a function of one column: a line (the standardised column), waves (a cosine basis for a
curve), a step (an indicator of one side of a threshold), or indicators of its levels. `rivals`
counts the similar terms that were screened along with a term. The more there are, the more evidence
it needs, to allow for multiple testing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.learners.default.catalogue import Catalogue, cut_between
from fwlearn.learners.default.terms import Factor, Levels, Step, Term
from fwlearn.learners.tuning import TUNING

NOT_APPLICABLE = -99  # the statistic of a kind of factor that a column does not have


@dataclass(frozen=True)
class CandidateTerm:
    """This is a term that a quick screen has shortlisted for the additive model.

    It enters the model only if it also passes an exact test.

    rivals: how many such terms were looked at. The more there were, the more evidence it needs.
    """

    term: Term
    rivals: float


def screen(
    catalogue: Catalogue,
    parents: list[Term],
    kind_sizes: Array,
    residual: Array,
    variance: Array,
    model_width: int,
) -> list[CandidateTerm]:
    """Shortlist new terms for the additive model, by score tests on its residuals.

    Each new term is a parent times a function of one column, such as a line, a curve or a step.

    parents: the constant, and the existing terms with which interactions may be formed.
    kind_sizes (parents,): for each parent, how many parents are of its kind. The kinds are the
        constant, the treatment's terms, and the rest. A term needs more evidence if its parent is
        one of many.
    residual (n,): each row's weighted residual.
    variance (n,): that residual's variance.
    model_width: how many design columns the model has so far.
    """
    parent_values = side_by_side([catalogue.evaluate(parent) for parent in parents])
    gradients, variances = _in_single_precision(
        parent_values * residual[:, None], parent_values**2 * variance[:, None]
    )
    shortlist = _screen_lines(catalogue, parents, kind_sizes, gradients, variances)
    if not catalogue.binned:
        return shortlist
    binned = BinnedScreen.of(catalogue, parents, kind_sizes, gradients, variances)
    # The screen understates the evidence for a curve, especially if the ratio of design columns to
    # rows is high. So the threshold for curves is lowered by this much.
    slack = min(TUNING.most_curve_slack, TUNING.curve_slack * model_width / len(residual))
    has_numeric_columns = bool(catalogue.waves)  # every binned column of numbers has waves
    if has_numeric_columns:
        shortlist += binned.curves(slack) + binned.steps()
    if catalogue.levels:
        shortlist += binned.levels()
    return shortlist


def _screen_lines(
    catalogue: Catalogue,
    parents: list[Term],
    kind_sizes: Array,
    gradients: Array,
    variances: Array,
) -> list[CandidateTerm]:
    """Shortlist new terms that are a parent times a standardised column.

    An interaction with a two-valued column is also listed for each value alone. For example,
    treatment * sex also gives treatment * male and treatment * female.

    parents: the constant, and the existing terms with which interactions may be formed.
    kind_sizes (parents,): for each parent, how many parents are of its kind. The kinds are the
        constant, the treatment's terms, and the rest. A term needs more evidence if its parent is
        one of many.
    gradients (n, parents): each row's weighted residual times each parent.
    variances (n, parents): the variances of those gradients.
    """
    if not catalogue.lines:
        return []
    columns = list(catalogue.lines)
    rivals = kind_sizes * len(columns)
    # Entry (k, p) is the squared t-ratio of column k times parent p.
    margin = _squared_t(
        lines=catalogue.line_values,
        squared_lines=catalogue.line_squares,
        gradients=gradients,
        variances=variances,
    )
    margin -= TUNING.screen_rival_cost * np.log(rivals)  # this allows for multiple testing
    shortlist = []
    for k, p in _best_products(margin, least=0, parents=parents, columns=columns):
        parent = parents[p]
        factors: list[Factor] = [catalogue.lines[columns[k]]]
        if parent:  # the constant is the empty tuple
            factors += catalogue.two_value_indicators.get(columns[k], ())
        for factor in factors:
            shortlist.append(CandidateTerm((*parent, factor), rivals[p]))
    return shortlist


@dataclass(frozen=True)
class BinnedScreen:
    """This screens new terms for an additive model, from sums of its residuals within bins.

    A parent is an existing term, or the constant. Each new term multiplies a parent by a function
    of one column: a curve, a step function or a level's indicator. Each column's rows are sorted
    into bins of neighbouring values, so that no candidate has to be built. A row has one
    gradient for each parent, which is its weighted residual times that parent's value.

    In the shapes below, B counts the binned columns, Q the parents and n the rows. In the methods,
    k is a column's position among the binned columns, and p is a parent's position.

    catalogue: the columns' factors and bins.
    parents: the terms that a new factor may multiply.
    rivals (Q,): for each parent, the number of tests to allow for when correcting for multiple
        testing.
    is_numeric (B, 1): whether each column holds numbers, and not levels.
    row_gradients (n, Q): each row's gradient.
    row_variances (n, Q): the variance of each row's gradient.
    gradients (B, bins, Q): the gradients, summed within bins.
    net_gradients (B, bins, Q): those sums, with the parent regressed out of the residuals.
    variances (B, bins, Q): the variances, summed within bins.
    total_variance (B, 1, Q): their sum over the bins.
    """

    catalogue: Catalogue
    parents: list[Term]
    rivals: Array
    is_numeric: Array
    row_gradients: Array
    row_variances: Array
    gradients: Array
    net_gradients: Array
    variances: Array
    total_variance: Array

    @classmethod
    def of(
        cls,
        catalogue: Catalogue,
        parents: list[Term],
        kind_sizes: Array,
        row_gradients: Array,
        row_variances: Array,
    ) -> Self:
        """Prepare the screen, by summing the rows' gradients and variances within bins.

        kind_sizes (Q,): for each parent, how many parents are of its kind. The kinds are the
            constant, the treatment's terms, and the rest. This count times the number of binned
            columns is `rivals`, the number of tests to allow for.
        row_gradients (n, Q): each row's weighted residual times each parent.
        row_variances (n, Q): the variances of those gradients.
        """
        sums = (catalogue.bin_membership @ np.hstack([row_gradients, row_variances])).astype(float)
        shape = (len(catalogue.binned), TUNING.screen_bins, len(parents))
        gradients, variances = (half.reshape(shape) for half in np.hsplit(sums, 2))
        total_variance = variances.sum(axis=1, keepdims=True) + 1e-300
        # To take out the parent's effect alone, share the total gradient among the bins in
        # proportion to their variances, and subtract each bin's share.
        gradient_per_variance = gradients.sum(axis=1, keepdims=True) / total_variance
        net_gradients = gradients - variances * gradient_per_variance
        return cls(
            catalogue=catalogue,
            parents=parents,
            rivals=kind_sizes * len(catalogue.binned),
            is_numeric=np.array([j in catalogue.waves for j in catalogue.binned])[:, None],
            row_gradients=row_gradients,
            row_variances=row_variances,
            gradients=gradients,
            net_gradients=net_gradients,
            variances=variances,
            total_variance=total_variance,
        )

    def curves(self, slack: float) -> list[CandidateTerm]:
        """Shortlist new terms that are a smooth curve in one column, times a parent.

        A parent is an existing term of the model, or the constant.

        A curve's statistic is a penalised sum of its cosines' squared t-ratios. The statistic must
        exceed a threshold that rises with the number of tests.

        slack: how much to lower that threshold.
        """
        squared_t = self._cosine_squared_t()  # (B, cosines, Q)
        # Add up the first m cosines' squared t-ratios, less a fixed cost for each, as in AIC. A
        # curve's statistic is that sum at the best m.
        sums_by_m = np.cumsum(squared_t - TUNING.screen_wave_cost, axis=1)
        statistic = np.where(self.is_numeric, sums_by_m.max(axis=1), NOT_APPLICABLE)  # (B, Q)
        shortlist = []
        # Here k is a position among the binned columns, and p is a position among the parents.
        # `_best` subtracts the threshold from the statistic, and compares the rest with `least`.
        for k, p in self._best(statistic, least=-slack):
            waves = self.catalogue.waves[self.catalogue.binned[k]]
            shortlist.append(CandidateTerm((*self.parents[p], waves), self.rivals[p]))
        return shortlist

    def _cosine_squared_t(self) -> Array:
        """Compute the squared t-ratio of each parent times each cosine of each binned column.

        The cosines are the basis functions of a smooth curve. The result has the shape
        (B, cosines, Q).
        """
        cosines = self.catalogue.bin_cosines.swapaxes(1, 2)  # (B, cosines, bins)
        total = self.total_variance
        # Each product with `cosines` is a sum over the bins.
        numerator = cosines @ self.net_gradients
        # The numerator's variance is sum(c^2 v) - sum(c v)^2 / sum(v), for a cosine c and the bins'
        # variances v. The second term allows for regressing out the parent.
        variance = cosines**2 @ self.variances - (cosines @ self.variances) ** 2 / total
        # The floor guards against a cosine that is almost constant.
        return numerator**2 / np.maximum(variance, 1e-4 * total)

    def steps(self) -> list[CandidateTerm]:
        """Shortlist new terms that are a step function of a numeric column, times a parent.

        A parent is an existing term of the model, or the constant.
        """
        total = self.total_variance
        # The numerator of a step function's t-ratio is the sum of the gradients below its
        # threshold, so cumulative sums over the bins (axis 1) test every threshold at once.
        variance_below = np.cumsum(self.variances, axis=1)
        # This is that sum's variance, once the parent is regressed out. The floor guards against a
        # threshold with almost no rows on one side.
        variance = np.maximum(variance_below * (1 - variance_below / total), 1e-3 * total)
        squared_t = np.cumsum(self.net_gradients, axis=1) ** 2 / variance
        statistic = np.where(self.is_numeric, squared_t.max(axis=1), NOT_APPLICABLE)
        shortlist = []
        # Here k is a position among the binned columns, and p is a position among the parents.
        for k, p in self._best(statistic, least=TUNING.step_margin):
            parent = self.parents[p]
            column = self.catalogue.binned[k]
            cut = self._best_cut(k, p, best_bin=int(squared_t[k, :, p].argmax()))
            # Choosing among many thresholds multiplies the number of tests.
            rivals = TUNING.step_rivals * self.rivals[p]
            shortlist.append(CandidateTerm((*parent, Step(column, cut, above=True)), rivals))
            # For a main effect, whose parent is the empty tuple, the other side would be redundant.
            if parent:
                shortlist.append(CandidateTerm((*parent, Step(column, cut, above=False)), rivals))
        return shortlist

    def levels(self) -> list[CandidateTerm]:
        """Shortlist new terms that are indicators of a categorical column's levels, times a parent.

        A parent is an existing term of the model, or the constant. Each level has its own bin.

        A promising column gives up to two candidates: the indicator of its level with the largest
        t-ratio, and the indicators of all its levels together.
        """
        total = self.total_variance
        # This is the variance of each level's summed gradient, once the parent is regressed out.
        # The floor guards against a level with almost none, or almost all, of the rows.
        variance = np.maximum(self.variances * (1 - self.variances / total), 1e-3 * total)
        squared_t = self.net_gradients**2 / variance
        statistic = np.where(self.is_numeric, NOT_APPLICABLE, squared_t.max(axis=1))
        shortlist = []
        # Keep the few pairs of a binned column k and a parent p that have the largest statistics.
        for k, p in self._best(statistic, least=TUNING.level_margin):
            parent = self.parents[p]
            levels = self.catalogue.levels[self.catalogue.binned[k]]
            best_bin = int(squared_t[k, :, p].argmax())
            # The bins after the last level are empty padding, and must not be chosen.
            best_level = min(best_bin, len(levels.codes) - 1)
            one_level = Levels(levels.column, levels.codes[[best_level]])
            rivals = self.rivals[p]
            # Picking the best level multiplies the number of tests. The multiplier is fixed.
            shortlist.append(CandidateTerm((*parent, one_level), TUNING.level_rivals * rivals))
            # The model already has the main effect of all the levels, whose parent is empty.
            if parent:
                shortlist.append(CandidateTerm((*parent, levels), rivals))
        return shortlist

    def _best(self, statistic: Array, least: float) -> list[tuple[int, int]]:
        """Pick the best few pairs of a column and a parent, by their screening `statistic`.

        Each pair is the column's position among the binned columns, and the parent's position. At
        most `TUNING.shortlist` pairs are returned. No column is paired with a parent that uses it.

        statistic (B, Q): the test statistic of each binned column with each parent.
        least: what the statistic must exceed, after an allowance for multiple testing is taken off.
        """
        margin = statistic - TUNING.screen_rival_cost * np.log(self.rivals)
        return _best_products(margin, least, self.parents, self.catalogue.binned)

    def _best_cut(self, k: int, p: int, best_bin: int) -> float:
        """Find the exact threshold for a step in binned column `k`, multiplied by parent `p`.

        The coarse screen tried only the bins' edges, and chose the upper edge of bin `best_bin`.
        This tries every threshold within the two bins that meet at that edge. It returns the
        threshold with the largest squared t-ratio.
        """
        column = self.catalogue.binned[k]
        # With the rows sorted by the column, bin b holds those from bounds[b] up to bounds[b + 1].
        bounds = self.catalogue.bin_bounds[column]
        bin_count = len(bounds) - 1
        first_bin = min(best_bin, bin_count - 2)  # another bin must follow it
        rows = self.catalogue.row_order[column][bounds[first_bin] : bounds[first_bin + 2]]
        values = self.catalogue.x[rows, column]
        bin_gradients = self.gradients[k, :, p]
        bin_variances = self.variances[k, :, p]

        def below_each_cut(by_bin: Array, by_row: Array) -> Array:
            """Sum a quantity below each threshold: over the earlier bins, and then row by row."""
            return by_bin[:first_bin].sum() + by_row[rows[:-1]].cumsum(dtype=float)

        gradient_below = below_each_cut(bin_gradients, self.row_gradients[:, p])
        variance_below = below_each_cut(bin_variances, self.row_variances[:, p])
        variance_share_below = variance_below / (bin_variances.sum() + 1e-300)
        # Regress out the parent, by subtracting these rows' share of the total gradient.
        net_gradient = gradient_below - variance_share_below * bin_gradients.sum()
        # Its variance is proportional to share * (1 - share), so `gain` is proportional to the
        # squared t-ratio. The floor guards against a threshold with almost no rows on one side.
        gain = net_gradient**2 / np.maximum(variance_share_below * (1 - variance_share_below), 1e-3)
        # A cut cannot fall between equal values, so those places get a negative gain.
        last_below = np.where(values[:-1] < values[1:], gain, -1).argmax()
        return cut_between(values[last_below], values[last_below + 1])


def screen_pairs(
    catalogue: Catalogue, parent: Term, residual: Array, variance: Array
) -> list[CandidateTerm]:
    """Shortlist products of two columns, such as age * income or treatment * age * income.

    Every pair is tested against the model's residuals, even if neither column matters alone. A
    column is also paired with itself, which gives its square. Only numeric and two-valued columns
    are used, and only the first `TUNING.paired_columns` of them, to limit the cost.

    parent: the term that multiplies every pair. It is the treatment's linear term, or the empty
        tuple for no multiplier.
    residual (n,): each row's weighted residual.
    variance (n,): that residual's variance.
    """
    # A line is a standardised column. The treatment's line is first. Skip it if it is the parent.
    first_line = 1 if parent else 0
    paired = slice(first_line, first_line + TUNING.paired_columns)
    lines = list(catalogue.lines.values())[paired]
    if not lines:
        return []
    squared_t = _pair_squared_t(catalogue, paired, parent, residual, variance)  # (lines, lines)
    pair_count = len(lines) * (len(lines) + 1) / 2
    # To allow for multiple testing, the threshold rises with the number of pairs.
    threshold = TUNING.screen_rival_cost * np.log(pair_count + 1)
    excess = np.triu(squared_t) - threshold  # the upper triangle holds each pair once
    shortlist = []
    for i, j in _largest_entries(excess, least=0):
        if i == j and lines[i].column in catalogue.two_value_indicators:
            continue  # the square of a column with two values is only its line again
        shortlist.append(CandidateTerm((*parent, lines[i], lines[j]), rivals=pair_count))
    return shortlist


def _pair_squared_t(
    catalogue: Catalogue, paired: slice, parent: Term, residual: Array, variance: Array
) -> Array:
    """Compute a matrix whose entry (i, j) is the squared t-ratio of parent * line i * line j.

    A line is a standardised column. Each t-ratio is a score test for adding the product to a model.

    paired: which of the catalogue's lines to pair with each other.
    parent: the term that multiplies every pair, such as the treatment.
    residual (n,): each row's weighted residual.
    variance (n,): that residual's variance.
    """
    lines = catalogue.line_values[:, paired]  # (n, lines)
    squared_lines = catalogue.line_squares[:, paired]
    parent_values = catalogue.evaluate(parent)  # (n, 1)
    gradients, variances = _in_single_precision(
        parent_values * residual[:, None], parent_values**2 * variance[:, None]
    )
    # Column j of `lines * gradients` is residual * parent * line j. `_squared_t` tests that column
    # against each line i.
    return _squared_t(
        lines, squared_lines, gradients=lines * gradients, variances=squared_lines * variances
    )


def trend_design(catalogue: Catalogue, values: Array) -> Array:
    """Build a design matrix for modelling how the size of the residuals varies with the covariates.

    The matrix holds the constant, and a few smooth functions of each covariate that is clearly
    associated with `values`.

    values (n,): a measure of the size of each row's residual.
    """
    statistics_and_factors = _trend_statistics(catalogue, values - values.mean())
    statistics_and_factors.sort(key=lambda pair: -pair[0])
    test_count = len(statistics_and_factors)
    design_columns = [np.ones((len(values), 1))]
    for statistic, factor in statistics_and_factors[: TUNING.most_trend_columns]:
        # By chance alone, the largest of these chi-squared statistics is about 2 log(test_count).
        if statistic > TUNING.trend_margin + 2 * np.log(test_count):
            # Take the first few cosines of a curve, or the single column of a line.
            design_columns.append(catalogue.evaluate.factor(factor)[:, : TUNING.trend_waves])
    return side_by_side(design_columns)


def _trend_statistics(catalogue: Catalogue, centered: Array) -> list[tuple[float, Factor]]:
    """Test each numeric or two-valued column for association with the size of the residuals.

    Return each column's chi-squared statistic, with the factor that was tested. That factor is the
    cosine basis of a numeric column, or the line of a column with two values. Only the first few
    cosines are tested.

    centered (n,): the size of each row's residual, less the mean size.
    """
    statistics_and_factors: list[tuple[float, Factor]] = []
    if catalogue.binned:
        # Sum the variable within each column's bins. The shape is (columns, 1, bins).
        flat_sums = catalogue.bin_membership @ centered.astype(np.float32)
        bin_sums = flat_sums.reshape(-1, 1, TUNING.screen_bins)
        cosines = catalogue.bin_cosines[:, :, : TUNING.screened_trend_waves]  # (columns, bins, m)
        # These are the variable's dot products with each column's first m cosines.
        dot_products = (bin_sums @ cosines)[:, 0]  # (columns, m)
        # Each has the variance n Var(variable) / 2, because a cosine's mean square is a half.
        variance = (centered.var() + 1e-300) * len(centered) / 2
        statistics = (dot_products**2).sum(axis=1) / variance
        for statistic, column in zip(statistics, catalogue.binned, strict=True):
            if column in catalogue.waves:  # a categorical column has bins, but no waves
                statistics_and_factors.append((statistic, catalogue.waves[column]))
    # Test each column that has just two values by a squared t-ratio.
    for column in catalogue.two_value_indicators:
        line = catalogue.lines[column]
        line_values = catalogue.evaluate.factor(line)[:, 0]
        squared_t = (centered @ line_values) ** 2 / (centered**2 @ line_values**2 + 1e-300)
        statistics_and_factors.append((squared_t, line))
    return statistics_and_factors


def _in_single_precision(gradients: Array, variances: Array) -> tuple[Array, Array]:
    """Convert gradients and their variances to single precision, rescaled to avoid underflow.

    Only their t-ratios are used, and the rescaling leaves those unchanged.
    """
    largest_variance = variances.max() or 1.0
    scaled_gradients = (gradients / np.sqrt(largest_variance)).astype(np.float32)
    scaled_variances = (variances / largest_variance).astype(np.float32)
    return scaled_gradients, scaled_variances


def _squared_t(lines: Array, squared_lines: Array, gradients: Array, variances: Array) -> Array:
    """Compute the squared t-ratio for adding each product of a line and a parent to a model.

    A line is a standardised column, and a parent is an existing term or the constant. The t-ratio
    is that of a score test, with the parent itself regressed out of the product. A row's gradient
    is its weighted residual times the parent.

    The result has the shape (lines, parents).

    lines (n, lines): the lines' values.
    squared_lines (n, lines): their squares.
    gradients (n, parents): each row's gradient.
    variances (n, parents): the variance of each row's gradient.
    """
    total = variances.sum(axis=0, dtype=float) + 1e-300
    # Regressing the parent out of line * parent centres the line at its variance-weighted mean.
    mean = lines.T.dot(variances) / total  # unlike @, dot lets other threads run for a small result
    net_variance = squared_lines.T.dot(variances) - mean**2 * total
    net_gradient = lines.T.dot(gradients) - mean * gradients.sum(axis=0)
    # The floor guards against a product that is almost a multiple of the parent.
    return net_gradient**2 / np.maximum(net_variance, 1e-4 * total)


def _largest_entries(matrix: Array, least: float) -> list[tuple[int, int]]:
    """Give the (row, column) of each of a matrix's largest entries, starting with the largest.

    Only entries above `least` are listed, and at most `TUNING.shortlist` of them.
    """
    entries = matrix.ravel()
    passing = np.flatnonzero(entries > least)
    largest = passing[np.argsort(-entries[passing], kind="stable")[: TUNING.shortlist]]
    return [divmod(position, matrix.shape[1]) for position in largest.tolist()]


def _best_products(
    margin: Array, least: float, parents: list[Term], columns: list[int]
) -> list[tuple[int, int]]:
    """Find the few products of a covariate and a parent that have the largest test statistics.

    Return each product as a pair (k, p) of positions in `columns` and `parents`. A product is left
    out if the parent already involves the covariate.

    margin (covariates, parents): each product's test statistic, less an allowance for multiple
        testing. The entries of products that are left out are overwritten with minus infinity.
    least: the margin that a product must exceed.
    columns: each covariate's position in x.
    """
    position = {column: k for k, column in enumerate(columns)}
    for p, parent in enumerate(parents):
        already_in_parent = [
            position[factor.column] for factor in parent if factor.column in position
        ]
        for k in already_in_parent:
            margin[k, p] = -np.inf
    return _largest_entries(margin, least)
