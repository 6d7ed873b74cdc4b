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
    rivals: Array,
    residual: Array,
    variance: Array,
    model_width: int,
) -> list[CandidateTerm]:
    """Shortlist new terms for the additive model, by score tests on its residuals.

    Each new term is a function of one column, such as a line, a curve or a step, times one of
    `parents`. Those are existing terms of the model, and the constant.

    rivals (parents,): for each parent, how many parents of its kind are screened, to allow for
        multiple testing. The kinds are the constant, the treatment's terms, and other strong terms.
    residual (n,): each row's weighted residual.
    variance (n,): that residual's variance.
    model_width: how many design columns the model has so far.
    """
    parent_values = side_by_side([catalogue.evaluate(parent) for parent in parents])
    gradients, variances = _in_single_precision(
        parent_values * residual[:, None], parent_values**2 * variance[:, None]
    )
    shortlist = _screen_lines(catalogue, parents, rivals, gradients, variances)
    if not catalogue.binned:
        return shortlist
    binned = BinnedScreen.of(catalogue, parents, rivals, gradients, variances)
    # The screen understates the evidence for a curve, the more so in a model with many columns for
    # its rows. So the threshold for curves is lowered by this much.
    slack = min(TUNING.most_curve_slack, TUNING.curve_slack * model_width / len(residual))
    if catalogue.waves:
        shortlist += binned.curves(slack) + binned.steps()
    if catalogue.levels:
        shortlist += binned.levels()
    return shortlist


def _screen_lines(
    catalogue: Catalogue,
    parents: list[Term],
    parent_rivals: Array,
    gradients: Array,
    variances: Array,
) -> list[CandidateTerm]:
    """Shortlist products of a parent and a column's linear factor.

    A parent is an existing term of the model, or the constant. For a column with two values, the
    parent times each value's indicator is listed too, unless the parent is the constant.

    parent_rivals (parents,): for each parent, how many similar parents are screened, to allow for
        multiple testing. For example, it is 3 for each of three parents made from the treatment.
    gradients (n, parents): each row's weighted residual times each parent.
    variances (n, parents): the variances of those gradients.
    """
    if not catalogue.lines:
        return []
    columns = list(catalogue.lines)
    # A product's margin is its squared t-ratio, less an allowance for the number of similar tests.
    margin = _squared_t(catalogue.line_values, catalogue.line_squares, gradients, variances)
    margin -= TUNING.screen_rival_cost * np.log(parent_rivals * len(columns))
    shortlist = []
    # Here k is a position in `columns`, and p is a position in `parents`.
    for k, p in _best_products(margin, least=0, parents=parents, columns=columns):
        parent = parents[p]
        factors: list[Factor] = [catalogue.lines[columns[k]]]
        if parent:  # the constant is the empty tuple
            factors += catalogue.two_value_indicators.get(columns[k], ())
        for factor in factors:
            shortlist.append(CandidateTerm((*parent, factor), parent_rivals[p] * len(columns)))
    return shortlist


@dataclass(frozen=True)
class BinnedScreen:
    """This screens new terms for an additive model, by score tests on sums of residuals in bins.

    A parent is an existing term, or the constant. Each new term multiplies a parent by a function
    of one column: a curve, a step function or a level's indicator. Each column's rows are sorted
    into bins of neighbouring values, so that no candidate has to be built. A row's gradient is its
    weighted residual times the parent.

    In the shapes below, B counts the binned columns, Q the parents and n the rows. In the methods,
    k is a column's position among the binned columns, and p is a parent's position.

    catalogue: the columns' factors and bins.
    parents: the terms that a new factor may multiply.
    rivals (Q,): for each parent, the number of tests to allow for. It is the number of binned
        columns times the number of parents of its kind: the constant, treatment terms, or others.
    is_numeric (B, 1): whether each column holds numbers, and not levels.
    row_gradients (n, Q): each row's gradient.
    row_variances (n, Q): the variance of each row's gradient.
    gradients (B, bins, Q): the gradients, summed within bins.
    net_gradients (B, bins, Q): those sums, net of what the parent alone explains.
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
        parent_rivals: Array,
        row_gradients: Array,
        row_variances: Array,
    ) -> Self:
        """Prepare the screen, by summing the rows' gradients and variances within bins.

        A row's gradient is its weighted residual times a parent, which is a term that a new factor
        may multiply. Sums of gradients are the numerators of score tests.
        """
        sums = (catalogue.bin_membership @ np.hstack([row_gradients, row_variances])).astype(float)
        shape = (len(catalogue.binned), TUNING.screen_bins, len(parents))
        gradients, variances = (half.reshape(shape) for half in np.hsplit(sums, 2))
        total_variance = variances.sum(axis=1, keepdims=True) + 1e-300
        # This is the coefficient of the residual's regression on the parent alone.
        parent_coef = gradients.sum(axis=1, keepdims=True) / total_variance
        return cls(
            catalogue=catalogue,
            parents=parents,
            rivals=parent_rivals * len(catalogue.binned),
            is_numeric=np.array([j in catalogue.waves for j in catalogue.binned])[:, None],
            row_gradients=row_gradients,
            row_variances=row_variances,
            gradients=gradients,
            net_gradients=gradients - variances * parent_coef,
            variances=variances,
            total_variance=total_variance,
        )

    def curves(self, slack: float) -> list[CandidateTerm]:
        """Shortlist new terms that are a smooth curve in one column, times a parent.

        A parent is an existing term of the model, or the constant.

        A column's statistic is the sum of the squared t-ratios of its first m cosines, minus a
        fixed amount for each cosine, as in AIC. The m that makes this largest is used. The screen
        understates the evidence for a curve, so the usual threshold is lowered by `slack`.
        """
        cosines = self.catalogue.bin_cosines.swapaxes(1, 2)
        total = self.total_variance
        variance = cosines**2 @ self.variances - (cosines @ self.variances) ** 2 / total
        squared_t = (cosines @ self.net_gradients) ** 2 / np.maximum(variance, 1e-4 * total)
        statistic = np.cumsum(squared_t - TUNING.screen_wave_cost, axis=1).max(axis=1)
        shortlist = []
        # Here k is a position among the binned columns, and p is a position among the parents.
        for k, p in self._best(np.where(self.is_numeric, statistic, NOT_APPLICABLE), -slack):
            waves = self.catalogue.waves[self.catalogue.binned[k]]
            shortlist.append(CandidateTerm((*self.parents[p], waves), self.rivals[p]))
        return shortlist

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
        for k, p in self._best(statistic, TUNING.step_margin):
            parent = self.parents[p]
            column = self.catalogue.binned[k]
            cut = self._best_cut(k, p, best_bin=int(squared_t[k, :, p].argmax()))
            # Choosing among many thresholds multiplies the number of tests.
            rivals = TUNING.step_rivals * self.rivals[p]
            shortlist.append(CandidateTerm((*parent, Step(column, cut, above=True)), rivals))
            # If the parent is the constant (), the other side's indicator would be redundant.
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
        # Here k is a position among the binned columns, and p is a position among the parents.
        for k, p in self._best(statistic, TUNING.level_margin):
            parent = self.parents[p]
            levels = self.catalogue.levels[self.catalogue.binned[k]]
            best_bin = int(squared_t[k, :, p].argmax())
            # The bins after the last level are empty padding, and must not be chosen.
            best_level = min(best_bin, len(levels.codes) - 1)
            one_level = Levels(levels.column, levels.codes[[best_level]])
            rivals = self.rivals[p]
            # Choosing the best of the levels multiplies the number of tests.
            shortlist.append(CandidateTerm((*parent, one_level), TUNING.level_rivals * rivals))
            # If the parent is the constant (), the model already has the term with all the levels.
            if parent:
                shortlist.append(CandidateTerm((*parent, levels), rivals))
        return shortlist

    def _best(self, statistic: Array, least: float) -> list[tuple[int, int]]:
        """Pick the best few pairs of a column and a parent, by their screening `statistic`.

        An allowance for multiple testing is subtracted from the statistic, and what is left must
        exceed `least`. Each pair is the column's position among the binned columns, and the
        parent's position.
        """
        margin = statistic - TUNING.screen_rival_cost * np.log(self.rivals)
        return _best_products(margin, least, self.parents, self.catalogue.binned)

    def _best_cut(self, k: int, p: int, best_bin: int) -> float:
        """Find the best threshold for a step in binned column `k`, multiplied by parent `p`.

        The parent is an existing term of the model, or the constant. The best threshold has the
        largest score statistic, whose numerator is the sum of the gradients (residual times parent)
        below it.

        A threshold is tried between every two neighbouring values, within `best_bin` and the bin
        after it.
        """
        column = self.catalogue.binned[k]
        bounds = self.catalogue.bin_bounds[column]
        # The two bins that are searched must both exist, so the first cannot be the last bin.
        first_bin = min(best_bin, len(bounds) - 3)
        rows = self.catalogue.row_order[column][bounds[first_bin] : bounds[first_bin + 2]]
        values = self.catalogue.x[rows, column]
        bin_gradients = self.gradients[k, :, p]
        bin_variances = self.variances[k, :, p]

        def below_each_cut(by_bin: Array, by_row: Array) -> Array:
            return by_bin[:first_bin].sum() + by_row[rows[:-1]].cumsum(dtype=float)

        gradient_below = below_each_cut(bin_gradients, self.row_gradients[:, p])
        variance_below = below_each_cut(bin_variances, self.row_variances[:, p])
        variance_share_below = variance_below / (bin_variances.sum() + 1e-300)
        net_gradient = gradient_below - variance_share_below * bin_gradients.sum()
        # This is proportional to the squared t-ratio of the step, net of the parent alone.
        gain = net_gradient**2 / np.maximum(variance_share_below * (1 - variance_share_below), 1e-3)
        # A cut cannot fall between equal values, so those places get a negative gain.
        last_below = np.where(values[:-1] < values[1:], gain, -1).argmax()
        return cut_between(values[last_below], values[last_below + 1])


def screen_pairs(
    catalogue: Catalogue, parent: Term, residual: Array, variance: Array
) -> list[CandidateTerm]:
    """Shortlist products of `parent` and two columns, even if neither column matters alone.

    `parent` is () for the constant, or a tuple that holds just the treatment's linear factor.
    `residual` is each row's weighted residual, and `variance` is that residual's variance.
    """
    # The treatment's line is the catalogue's first. Skip it if it is already the parent.
    first_line = 1 if parent else 0
    paired = slice(first_line, first_line + TUNING.paired_columns)
    lines = list(catalogue.lines.values())[paired]
    if not lines:
        return []
    values = catalogue.line_values[:, paired]
    squares = catalogue.line_squares[:, paired]
    parent_values = catalogue.evaluate(parent)
    gradients, variances = _in_single_precision(
        parent_values * residual[:, None], parent_values**2 * variance[:, None]
    )
    # Entry (i, j) tests line i as a new factor that multiplies `parent` times line j.
    squared_t = _squared_t(values, squares, values * gradients, squares * variances)
    pair_count = len(lines) * (len(lines) + 1) / 2
    # Keep each pair once, and subtract an allowance for the number of pairs tested.
    margin = np.triu(squared_t) - TUNING.screen_rival_cost * np.log(pair_count + 1)
    shortlist = []
    for i, j in _largest_entries(margin, least=0):
        if i == j and lines[i].column in catalogue.two_value_indicators:
            continue  # the square of a column with two values is only its line again
        shortlist.append(CandidateTerm((*parent, lines[i], lines[j]), pair_count))
    return shortlist


def trend_design(catalogue: Catalogue, values: Array) -> Array:
    """Build a design matrix from the few columns that are clearly associated with `values`.

    It is used to model how the size of the residuals varies with the covariates. It holds the
    constant, and then a few smooth functions of each such column.
    """
    centered = values - values.mean()
    statistics_and_factors: list[tuple[float, Factor]] = []
    # Test each numeric column by a chi-squared statistic for its first few cosines, computed from
    # sums within bins of its values.
    if catalogue.binned:
        bin_sums = catalogue.bin_membership @ centered.astype(np.float32)
        cosines = catalogue.bin_cosines[:, :, : TUNING.screened_trend_waves]
        cosine_products = (bin_sums.reshape(-1, 1, TUNING.screen_bins) @ cosines)[:, 0]
        variance = (centered.var() + 1e-300) * len(values) / 2  # a cosine's mean square is a half
        statistics = (cosine_products**2).sum(axis=1) / variance
        for statistic, column in zip(statistics, catalogue.binned, strict=True):
            if column in catalogue.waves:
                statistics_and_factors.append((statistic, catalogue.waves[column]))
    # Test each column that has just two values by a squared t-ratio.
    for column in catalogue.two_value_indicators:
        line = catalogue.lines[column]
        line_values = catalogue.evaluate.factor(line)[:, 0]
        squared_t = (centered @ line_values) ** 2 / (centered**2 @ line_values**2 + 1e-300)
        statistics_and_factors.append((squared_t, line))

    statistics_and_factors.sort(key=lambda pair: -pair[0])
    blocks = [np.ones((len(values), 1))]
    for statistic, factor in statistics_and_factors[: TUNING.most_trend_columns]:
        if statistic > TUNING.trend_margin + 2 * np.log(len(statistics_and_factors)):
            blocks.append(catalogue.evaluate.factor(factor)[:, : TUNING.trend_waves])
    return side_by_side(blocks)


def _in_single_precision(gradients: Array, variances: Array) -> tuple[Array, Array]:
    """Convert gradients and their variances to single precision, in units that cannot underflow.

    Only their t-ratios are used, and the rescaling leaves those unchanged.
    """
    largest_variance = variances.max() or 1.0
    scaled_gradients = (gradients / np.sqrt(largest_variance)).astype(np.float32)
    scaled_variances = (variances / largest_variance).astype(np.float32)
    return scaled_gradients, scaled_variances


def _squared_t(lines: Array, squares: Array, gradients: Array, variances: Array) -> Array:
    """Compute the squared t-ratio for adding each product of a line and a parent to a model.

    A line is a standardised column, and a parent is an existing term or the constant. The t-ratio
    is that of a score test, with the parent itself regressed out of the product. A row's gradient
    is its weighted residual times the parent.

    The result has the shape (lines, parents).

    lines (n, lines): the lines' values.
    squares (n, lines): their squares.
    gradients (n, parents): each row's gradient.
    variances (n, parents): the variance of each row's gradient.
    """
    total = variances.sum(axis=0, dtype=float) + 1e-300
    mean = lines.T.dot(variances) / total  # unlike @, dot lets other threads run for a small result
    net_variance = squares.T.dot(variances) - mean**2 * total
    net_gradient = lines.T.dot(gradients) - mean * gradients.sum(axis=0)
    return net_gradient**2 / np.maximum(net_variance, 1e-4 * total)


def _largest_entries(margin: Array, least: float) -> list[tuple[int, int]]:
    """Give the (row, column) of a matrix's few largest entries, if they exceed `least`."""
    entries = margin.ravel()
    passing = np.flatnonzero(entries > least)
    largest = passing[np.argsort(-entries[passing], kind="stable")[: TUNING.shortlist]]
    return [divmod(position, margin.shape[1]) for position in largest.tolist()]


def _best_products(
    margin: Array, least: float, parents: list[Term], columns: list[int]
) -> list[tuple[int, int]]:
    """Find the few pairs of a column and a parent whose `margin` is largest, and above `least`.

    `margin` holds the screening statistics, less the allowance for multiple testing. It has a row
    for each column, and a column for each parent. A pair is left out if the parent already involves
    the column. Its entry in `margin` is set to minus infinity, in place.
    """
    position = {column: k for k, column in enumerate(columns)}
    for p, parent in enumerate(parents):
        held = [position[factor.column] for factor in parent if factor.column in position]
        for k in held:
            margin[k, p] = -np.inf
    return _largest_entries(margin, least)
