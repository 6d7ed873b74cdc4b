"""Fit the smoother, which is a weighted average of least-squares fits on bases of several sizes.

A ladder is a list of ever larger bases, called rungs. Its candidates are the rungs that may give
the estimate, and the size rule weights them by their prediction errors. Intervals come from larger
rungs, which have less smoothing bias.

Where data are thin, a fit is shrunk toward a smaller fit, called its parent. A fit without a parent
is shrunk toward the centre, which is the mean of y or zero. The precision multiplies each row's
weight, and is proportional to 1 / Var(y | x). "The paper" is that of Yang, Kuchibhotla and Tchetgen
Tchetgen.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fwlearn.core.arrays import Array, symmetrised
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.series.cells import CellSums, cell_edges
from fwlearn.series.features import Features, Surface
from fwlearn.series.ladder import Ladder, build_ladder
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.precision import Precision, fit_precision
from fwlearn.series.sizing import Sizing
from fwlearn.series.solve import (
    NO_PARENT,
    Solved,
    predict_each,
    solve,
    weighted_center,
    whitened_designs,
)
from fwlearn.series.tuning import TUNING
from fwlearn.series.validation import Halving, Validation

SIZE_RULES = ("average", "loo", "split")


@dataclass(frozen=True)
class SmootherSettings:
    """These settings say how the smoother is to be fitted.

    basis: a `Basis`, features that are already fitted, or a scikit-learn transformer.
    size: how to choose among bases of different sizes: "average" weights them all, "loo" takes the
        best by leave-one-out error, and "split" the best on a held-out half of the rows. A whole
        number instead fixes the number of functions for each column.
    center: whether the centre is the weighted mean of y, and not zero.
    shrink: whether to predict by the Forster-Warmuth formula, and not by plain least squares.
    reweight: whether to weight the rows by an estimate of 1 / Var(y | x).
    seed: the seed for halving the rows under size="split", and for drawing a random basis.
    spikes: whether a value of x that many rows share, such as an income of 0, gets a basis function
        of its own.
    benchmark: whether to shift the curve so that its mean over the rows equals the mean of y.
    """

    basis: Any
    size: Any
    center: bool
    shrink: bool
    reweight: bool
    seed: int
    spikes: bool = False
    benchmark: bool = False


@dataclass(frozen=True)
class Smooth:
    """A smooth is the fitted curve: a weighted average of least-squares fits of several sizes.

    fits: the fits. `estimate_weights`, `size_rule_weights`, `interval_weights` and `parents` have
        one entry for each.
    estimate_weights: each fit's weight in the estimate.
    size_rule_weights: usually the same as `estimate_weights`. Under size="split", the estimate
        comes from fits to random halves of the rows. This field then puts each basis's weight on
        that basis's fit to all the rows instead.
    interval_weights: each fit's weight in a second average, on which the intervals are based. It
        uses larger bases than the estimate does, and so has less smoothing bias.
    precision: the function of x by which each row's weight was multiplied.
    shrink: whether each fit's predictions are shrunk toward its parent where data are thin, by the
        Forster-Warmuth formula. Otherwise they are plain least squares.
    label: the bases' name in a fit's summary.
    parents: the position in `fits` of each fit's parent, or NO_PARENT.
    mean_correction: a constant that makes the curve average to the mean of y. The estimate at x is
        raised by mean_correction / precision(x), so the curve moves most where y is noisiest.
    """

    fits: tuple[Solved, ...]
    estimate_weights: Array
    size_rule_weights: Array
    interval_weights: Array
    precision: Precision
    shrink: bool
    label: str
    parents: tuple[int, ...]
    mean_correction: float = 0.0

    def predict(self, x: Array) -> Array:
        """Evaluate the curve, a weighted average of the fits' predictions, at each row of x."""
        # A fit is needed if it has a weight, or if a fit with a weight is shrunk toward it.
        needed = self.only(self.with_ancestors(self.estimate_weights > 0))
        result = np.zeros(len(x))
        for start in range(0, len(x), CORE_TUNING.batch_rows):
            rows = slice(start, start + CORE_TUNING.batch_rows)
            precision = self.precision(x[rows])
            predictions = predict_each(needed.fits, needed.parents, x[rows], precision, self.shrink)
            for fit_weight, prediction in zip(needed.estimate_weights, predictions, strict=True):
                result[rows] += fit_weight * prediction
            # This term, if it is not zero, makes the curve average to the mean of y.
            result[rows] += self.mean_correction / precision
        return result

    def with_ancestors(self, marked: Array) -> Array:
        """Extend a mask of fits to include their parents, their parents' parents, and so on.

        A fit's parent is the smaller fit toward which it is shrunk, so it is needed to predict.
        """
        marked = marked.copy()
        # A parent always comes before its child, so one backward pass reaches every ancestor.
        for position, parent in reversed(list(enumerate(self.parents))):
            if marked[position] and parent != NO_PARENT:
                marked[parent] = True
        return marked

    def only(self, kept: Array) -> Self:
        """Drop the fits that the mask `kept` does not mark.

        A fit is shrunk toward a smaller one, its parent. If the parent is dropped, the fit is
        shrunk toward the centre (the mean of y, or zero) instead.
        """
        positions = np.flatnonzero(kept).tolist()
        renumbered = {old: new for new, old in enumerate(positions)}
        return replace(
            self,
            fits=tuple(self.fits[k] for k in positions),
            estimate_weights=self.estimate_weights[positions],
            size_rule_weights=self.size_rule_weights[positions],
            interval_weights=self.interval_weights[positions],
            parents=tuple(renumbered.get(self.parents[k], NO_PARENT) for k in positions),
        )

    @property
    def full_data_fits(self) -> list[int]:
        """List the positions of the fits from which the intervals are computed.

        They are the fits with a nonzero entry in `interval_weights` or in `size_rule_weights`. The
        size rule's fits serve for intervals that make no allowance for smoothing bias. No fit to a
        random half of the rows, as size="split" makes, is listed.
        """
        return np.flatnonzero(self.size_rule_weights + self.interval_weights).tolist()

    def sizes(self) -> dict[int, float]:
        """Return the weight that the estimate gives to each number of basis functions."""
        weights: dict[int, float] = {}
        for fit, fit_weight in zip(self.fits, self.size_rule_weights, strict=True):
            if fit_weight:
                weights[fit.size] = weights.get(fit.size, 0.0) + float(fit_weight)
        return dict(sorted(weights.items()))


def fit_smooth(
    parts: Parts[Chunk],
    columns: Columns,
    settings: SmootherSettings,
    overview: Overview | None = None,
    precision: Precision | None = None,
) -> Smooth:
    """Regress y on x: fit bases of several sizes by least squares, and average the fits.

    `overview`, the summary of the rows, and `precision`, their inverse-variance weights, are
    computed here unless they are given. The rows of a cluster must be next to each other, and all
    in the same partition.
    """
    if overview is None:
        overview = overview_of(parts, columns.levels)
    # The ladder lists bases of growing size, which are called its rungs.
    ladder = build_ladder(
        settings.basis, settings.size, columns, overview, settings.seed, settings.spikes
    )
    if precision is None:
        precision = fit_precision(columns, overview) if settings.reweight else Precision()
    solved = _solve_ladder(parts, ladder, overview, precision, settings.center)
    choice = _apply_size_rule(parts, ladder, solved, overview, precision, settings)

    estimate_weights, interval_weights = _weights_of_rungs(ladder, choice, overview)
    # In a large table, some rungs may have been skipped above. Fit any that the intervals need.
    fit_of_rung = _fits_by_rung(parts, ladder, solved, interval_weights, precision)

    fitted_rungs = list(fit_of_rung)
    interval_only_count = len(fitted_rungs) - ladder.candidate_count
    smooth = Smooth(
        fits=tuple(fit_of_rung.values()),
        # These two sets of weights are the same, unless size="split" changes the first below.
        estimate_weights=estimate_weights[fitted_rungs],
        size_rule_weights=estimate_weights[fitted_rungs],
        interval_weights=interval_weights[fitted_rungs],
        precision=precision,
        shrink=settings.shrink,
        label=ladder.label,
        parents=_parents_in_use(ladder, settings) + (NO_PARENT,) * interval_only_count,
    )
    if choice.halvings:
        # Under size="split", the estimate comes from fits to random halves of the rows.
        smooth = _predicting_from_halves(smooth, choice.halvings)
    smooth = _without_unused_fits(smooth)
    # To benchmark is to shift the curve so that its mean over the rows equals the mean of y. A fit
    # on one fixed basis is left as it is.
    has_fixed_basis = ladder.candidate_count == 1
    if settings.benchmark and settings.center and not has_fixed_basis:
        # Any sums that were kept from fitting the ladder save another pass over the rows.
        smooth = _agreeing_with_mean(smooth, parts, solved.sums_between_knots)
    return smooth


def _without_unused_fits(smooth: Smooth) -> Smooth:
    """Drop the fits that have no weight, unless a fit in the estimate is shrunk toward them."""
    # Under size="split", the first mask marks fits to halves, and the second fits to all the rows.
    # Otherwise the two are the same.
    in_estimate = (smooth.estimate_weights > 0) | (smooth.size_rule_weights > 0)
    in_intervals = smooth.interval_weights > 0
    return smooth.only(smooth.with_ancestors(in_estimate) | in_intervals)


@dataclass(frozen=True)
class _SolvedLadder:
    """This holds the least-squares fits of a ladder's bases.

    fits: the fit of each rung, in order. In a large table they may stop after the last candidate.
    total_weight: the sum of the rows' weights, each times its precision.
    sums_between_knots: sums over the rows between each pair of neighbouring spline knots, if the
        fits were computed from such sums. It is None if they were computed from the rows directly.
    """

    fits: list[Solved]
    total_weight: float
    sums_between_knots: CellSums | None = None


def _solve_ladder(
    parts: Parts[Chunk], ladder: Ladder, overview: Overview, precision: Precision, center: bool
) -> _SolvedLadder:
    """Fit y on each of a ladder's bases (its rungs) by weighted least squares.

    In a large table, only the candidates for the estimate are sure to be fitted. `center` says
    whether to subtract the weighted mean of y first.
    """
    # Splines in one column of a large table are fitted faster from sums of the rows between knots.
    # `cell_edges` pools the knots of all the rungs, or gives None if this shortcut does not apply.
    pooled_knots = cell_edges(ladder.rungs, precision, overview)
    if pooled_knots is not None:
        return _solve_from_sums(parts, ladder, pooled_knots, overview, precision, center)
    mean, total_weight = weighted_center(parts, precision, center)
    rungs = ladder.rungs
    if overview.rows >= TUNING.shortcut_rows:
        # The larger rungs are costly to fit to many rows, so they wait until it is known which of
        # them the intervals need.
        rungs = rungs[: ladder.candidate_count]
    return _SolvedLadder(solve(parts, rungs, mean, precision), total_weight)


def _solve_from_sums(
    parts: Parts[Chunk],
    ladder: Ladder,
    knots: Array,
    overview: Overview,
    precision: Precision,
    center: bool,
) -> _SolvedLadder:
    """Fit every rung of a ladder of splines in one column, with a single pass over the rows.

    `knots` includes the knots of all the rungs. So between two neighbouring knots, every basis
    function is a cubic. The pass sums the powers of x in each such interval, and their products
    with y. Those sums give every least-squares fit.

    `center` says whether to subtract the weighted mean of y. `overview` holds a subsample of rows.
    """
    if center:
        # Subtract a subsample's mean for now. `about_mean` then shifts the sums to the exact mean.
        sample_mean = float(overview.sample.y.mean())
        sums_between_knots = CellSums.of(parts, knots, sample_mean, precision).about_mean()
    else:
        sums_between_knots = CellSums.of(parts, knots, 0.0, precision)
    fits = [sums_between_knots.solve(rung) for rung in ladder.rungs]
    return _SolvedLadder(fits, sums_between_knots.total_weight, sums_between_knots)


def _fits_by_rung(
    parts: Parts[Chunk],
    ladder: Ladder,
    solved: _SolvedLadder,
    interval_weights: Array,
    precision: Precision,
) -> dict[int, Solved]:
    """Return the fits by rung number, adding any that the intervals need and `solved` lacks.

    In a large table, `solved` has fits only of the first rungs, which are the estimate's
    candidates. The intervals need each rung that has a nonzero entry in `interval_weights`.
    """
    fit_of_rung = dict(enumerate(solved.fits))
    unsolved = [k for k in np.flatnonzero(interval_weights).tolist() if k not in fit_of_rung]
    if unsolved:
        bases = [ladder.rungs[k] for k in unsolved]
        shared_center = solved.fits[0].center
        late_fits = solve(parts, bases, shared_center, precision)
        fit_of_rung.update(zip(unsolved, late_fits, strict=True))
    return fit_of_rung


def _parents_in_use(ladder: Ladder, settings: SmootherSettings) -> tuple[int, ...]:
    """Return the position of the smaller fit toward which each candidate is shrunk.

    Unless the settings ask for both centring and shrinkage, every entry is NO_PARENT.
    """
    # Shrinking toward a smaller fit keeps a trend going in the tails. Shrinking toward the mean
    # would miss the far rows of a curve that keeps growing.
    if settings.center and settings.shrink:
        return ladder.parents
    return (NO_PARENT,) * ladder.candidate_count


@dataclass(frozen=True)
class _SizeChoice:
    """This holds the outcome of the size rule, which is chiefly a weight for each candidate basis.

    for_estimate: each candidate's weight in the estimate.
    for_interval: each candidate's weight for the intervals. To lessen smoothing bias, this weight
        is later split equally between two larger bases.
    halvings: the random halvings of the rows from which size="split" got the weights, each with its
        fits. It is empty under the other size rules.
    """

    for_estimate: Array
    for_interval: Array
    halvings: Sequence[Halving] = ()


def _apply_size_rule(
    parts: Parts[Chunk],
    ladder: Ladder,
    solved: _SolvedLadder,
    overview: Overview,
    precision: Precision,
    settings: SmootherSettings,
) -> _SizeChoice:
    """Decide how much weight each size of basis gets, in the estimate and in its interval.

    `settings.size` names the rule. Under "split", a basis's weight is the share of random halvings
    of the rows in which it predicts the held-out half best. Under "loo", the basis with the least
    leave-one-out error gets all the weight. Otherwise all are averaged, by their estimated errors.
    """
    candidate_count = ladder.candidate_count
    if candidate_count == 1:
        return _SizeChoice(for_estimate=np.ones(1), for_interval=np.ones(1))
    validation = Validation(
        parts=parts,
        precision=precision,
        parents=_parents_in_use(ladder, settings),
        center=settings.center,
        shrink=settings.shrink,
    )
    if settings.size == "split":
        halvings = validation.on_halves(ladder.rungs[:candidate_count], settings.seed)
        winners = [halving.winner for halving in halvings]
        shares = np.bincount(winners, minlength=candidate_count) / len(halvings)
        return _SizeChoice(for_estimate=shares, for_interval=shares, halvings=halvings)
    if settings.size == "loo":
        shares = validation.leaving_one_out(solved.fits[:candidate_count], solved.total_weight)
        return _SizeChoice(for_estimate=shares, for_interval=shares)
    sizing = Sizing(parts, precision, solved.total_weight)
    for_estimate, for_interval = sizing.weights(
        solved.fits[:candidate_count], overview, solved.sums_between_knots
    )
    return _SizeChoice(for_estimate, for_interval)


def _weights_of_rungs(
    ladder: Ladder, choice: _SizeChoice, overview: Overview
) -> tuple[Array, Array]:
    """Return each rung's weight in the estimate, and each rung's weight in the intervals.

    `choice` gives weights to the candidates, which are the first rungs. In the estimate, every
    other rung gets zero. In the intervals, each candidate's weight is split equally between two
    larger rungs, to lessen smoothing bias. `ladder.interval_rungs` says which two.
    """
    interval_only_count = len(ladder.rungs) - ladder.candidate_count
    estimate_weights = np.pad(choice.for_estimate, (0, interval_only_count))
    interval_weights = _weights_on_larger_bases(ladder, choice.for_interval)
    # To save work, merge large surfaces (bases in several columns) of nearly equal size, unless
    # the estimate uses them. A basis's size is found by evaluating the basis at any one row.
    any_row = overview.sample.x[:1]
    interval_weights = _merge_similar_surfaces(
        interval_weights, estimate_weights, ladder.rungs, any_row
    )
    return estimate_weights, interval_weights


def _weights_on_larger_bases(ladder: Ladder, candidate_weights: Array) -> Array:
    """Compute each basis's weight in the interval, from weights on the estimate's candidate bases.

    To lessen smoothing bias, each candidate's interval is based on the mean of the fits on two
    larger bases, which `ladder.interval_rungs` lists. So it passes half of its weight to each.
    """
    halves = np.repeat(candidate_weights, 2) / 2
    return np.bincount(np.ravel(ladder.interval_rungs), halves, len(ladder.rungs))


def refitted(smooth: Smooth, parts: Parts[Chunk], center: bool) -> Smooth:
    """Refit a smoother to other outcomes, keeping its bases and their weights in the average.

    The result is for predictions only, and not for intervals.

    parts: the rows, with their new outcomes as y.
    center: whether to shrink toward the weighted mean of y, and not toward zero.
    """
    template = _only_chosen_fits(smooth)
    bases = [fit.features for fit in template.fits]
    mean, _ = weighted_center(parts, smooth.precision, center)
    refit = replace(template, fits=tuple(solve(parts, bases, mean, smooth.precision)))
    # If the original smoother was adjusted to average to the mean of y, adjust the refit too.
    if smooth.mean_correction:
        return _agreeing_with_mean(refit, parts)
    return refit


def _only_chosen_fits(smooth: Smooth) -> Smooth:
    """Reduce a smoother to the bases that the size rule chose, each fitted to all the rows.

    The parents of those fits are kept too. The larger fits that serve only the intervals are
    dropped. So are the fits to random halves of the rows, which size="split" adds.
    """
    chosen_weights = smooth.size_rule_weights
    # No weight may be left on a dropped fit, so use the size rule's weights for every purpose.
    reweighted = replace(smooth, estimate_weights=chosen_weights, interval_weights=chosen_weights)
    return reweighted.only(reweighted.with_ancestors(chosen_weights > 0))


def _agreeing_with_mean(
    smooth: Smooth, parts: Parts[Chunk], sums_between_knots: CellSums | None = None
) -> Smooth:
    """Adjust the curve so that its mean over the rows equals the mean of y.

    With inverse-variance weights, a small basis mostly fits the rows of low variance, so the curve
    can miss the overall mean. So a multiple c of the variance, 1 / precision(x), is added to the
    curve. The constant c is chosen to make the two means agree, and is stored as `mean_correction`.
    Of all changes that give the right mean, this adds least to the weighted sum of squares (Wang,
    Fuller and Qu 2008).

    `sums_between_knots`, if given, summarises the rows, and saves a pass over them.
    """
    # The log precision has a term for each column of x. If all are zero, the precision is constant,
    # and the curve already has the right mean.
    precision_varies = any(term.any() for term in smooth.precision.log_precisions)
    if not precision_varies:
        return smooth
    # The residuals are y minus the weighted average of the fits that the size rule chose.
    chosen = smooth.only(smooth.size_rule_weights > 0)

    def residual_and_variance_sums(batch: Chunk) -> Array:
        residual = batch.y - chosen.fits[0].center
        designs = whitened_designs(chosen.fits, batch.x)
        for fit_weight, fit, design in zip(
            chosen.size_rule_weights, chosen.fits, designs, strict=True
        ):
            residual = residual - fit_weight * (design @ fit.coef)
        return np.array([residual, 1 / smooth.precision(batch.x)]) @ batch.weight

    # Sum the residuals and the variances with the rows' sampling weights, not multiplied by the
    # precision. The ratio of those sums is the c that makes the residuals average zero.
    if sums_between_knots is None:
        residual_sum, variance_sum = total_by_batch(parts, residual_and_variance_sums)
    else:
        sums_by_fit = [
            sums_between_knots.residual_and_variance_totals(fit, smooth.precision)
            for fit in chosen.fits
        ]
        residual_sum, variance_sum = chosen.size_rule_weights @ sums_by_fit
    return replace(smooth, mean_correction=float(residual_sum / variance_sum))


def _predicting_from_halves(smooth: Smooth, halvings: Sequence[Halving]) -> Smooth:
    """Make a smoother predict with the mean of the halvings' winners, as size="split" asks.

    A halving splits the rows at random, and fits each candidate basis to one half. Its winner is
    the one fit that best predicts the other half. This is the paper's Algorithm 1.
    """
    fits = list(smooth.fits)
    parents = list(smooth.parents)
    # The fits to all the rows get no weight in the estimate.
    estimate_weights = np.zeros(len(fits))
    for halving in halvings:
        start = len(fits)
        candidate_count = len(halving.fits)
        fits += halving.fits
        # `smooth.fits` begins with the candidates, in the same order as `halving.fits`. So the new
        # fits have the same parents, with their positions shifted by `start`.
        for parent in smooth.parents[:candidate_count]:
            parents.append(NO_PARENT if parent == NO_PARENT else start + parent)
        halving_weights = np.zeros(candidate_count)
        halving_weights[halving.winner] = 1 / len(halvings)
        estimate_weights = np.r_[estimate_weights, halving_weights]
    # `size_rule_weights` and `interval_weights` serve the intervals, which still use only the fits
    # to all the rows. So the new fits get zeros in both.
    padding = (0, len(fits) - len(smooth.fits))
    return replace(
        smooth,
        fits=tuple(fits),
        estimate_weights=estimate_weights,
        size_rule_weights=np.pad(smooth.size_rule_weights, padding),
        interval_weights=np.pad(smooth.interval_weights, padding),
        parents=tuple(parents),
    )


def _merge_similar_surfaces(
    interval_weights: Array, estimate_weights: Array, rungs: Sequence[Features], any_row: Array
) -> Array:
    """Reduce the number of large bases that must be fitted for the interval.

    A surface is a basis in several columns. Two large surfaces that differ by only a few functions
    give nearly the same interval, so the smaller one's weight is moved to the larger. A surface
    that is part of the estimate is left alone. Return the new weights for the interval.

    interval_weights, estimate_weights: each basis's weight in the interval, and in the estimate.
    rungs: the bases.
    any_row (1, columns): a row of x. Each basis is evaluated there, only to count its functions.
    """
    interval_weights = interval_weights.copy()
    interval_only = [
        k for k in np.flatnonzero(interval_weights).tolist() if not estimate_weights[k]
    ]
    sizes = {k: rungs[k](any_row).shape[1] for k in interval_only if isinstance(rungs[k], Surface)}
    largest_first = sorted(sizes, key=lambda k: -sizes[k])
    # Small surfaces are cheap to fit, so they are not merged.
    min_size_for_merging = TUNING.merge_from_functions
    for smaller in largest_first:
        for larger in largest_first:
            if not interval_weights[larger]:  # It has already been merged into another surface.
                continue
            smallest_similar_size = TUNING.merge_size_ratio * sizes[larger]
            is_similar = smallest_similar_size <= sizes[smaller] < sizes[larger]
            is_worth_merging = smallest_similar_size >= min_size_for_merging
            if is_similar and is_worth_merging:
                interval_weights[larger] += interval_weights[smaller]
                interval_weights[smaller] = 0
                break
    return interval_weights


def with_local_weights(parts: Parts[Chunk], smooth: Smooth) -> Smooth:
    """Adapt each fit's shrinkage to the sampling weights of the rows near each point.

    The Forster-Warmuth formula shrinks the prediction at x as if an extra row had been observed
    there. That row should have the same weight as the real rows near x. If it had the overall mean
    weight, it would shrink too much in an oversampled group, whose weights are small.

    Let u be a fit's design at x, whitened so that the fit's Gram matrix is the identity. The
    shrinkage depends on the leverage, u'u. Each fit gets a matrix M, called `local_weight`, and the
    leverage becomes u'Mu. With sampling weights w, the Gram matrix is sum(w * precision * u u'),
    and M is sum(w^2 * precision * u u'). So where the nearby rows have the weight w, u'Mu is about
    w * u'u.
    """

    def squared_weight_grams(batch: Chunk) -> list[Array]:
        weight = batch.weight**2 * smooth.precision(batch.x)
        designs = whitened_designs(smooth.fits, batch.x)
        return [(design.T * weight).dot(design) for design in designs]

    grams = total_by_batch(parts, squared_weight_grams)
    # The sums cover all the rows. Under size="split", some fits saw only half, so halve their M.
    row_shares = np.where(_saw_all_rows(smooth), 1, 0.5)
    fits = tuple(
        replace(fit, local_weight=symmetrised(gram) * row_share)
        for fit, gram, row_share in zip(smooth.fits, grams, row_shares, strict=True)
    )
    return replace(smooth, fits=fits)


def _saw_all_rows(smooth: Smooth) -> Array:
    """Mark each fit that was made from all the rows, and not from a half under size="split"."""
    # A fit to a half always has zero in both of these sets of weights. A fit to all the rows has a
    # weight in one of them, or else is kept as the ancestor of a fit that has.
    has_weight = (smooth.size_rule_weights > 0) | (smooth.interval_weights > 0)
    return smooth.with_ancestors(has_weight)
