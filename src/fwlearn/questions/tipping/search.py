"""Find the least shift of the missing outcomes that changes a fit's conclusion.

For an effect, the conclusion is whether its interval excludes zero. A plain mean is not compared
with zero, so its conclusion changes when the estimate leaves the interval that the fit reported.
"""

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.inference.estimates import Scalar
from fwlearn.questions.tipping.shifted import ShiftedAnswers
from fwlearn.questions.tuning import TUNING
from fwlearn.store.records import Result, Tipping


def tipping_of(answers: ShiftedAnswers, level: float, shifts: Array | None = None) -> Tipping:
    """Find the tipping point, which is the least shift that changes the conclusion.

    The result also tabulates the answer under several shifts.

    answers: an object that computes the fit's estimate under any shift of one arm's missing
        outcomes.
    level: the confidence level of the intervals.
    shifts: the shifts to tabulate. None gives a grid of round numbers.
    """
    # The search goes no further from zero than `widest`.
    widest = _widest_shift(answers, level)
    shift = _least_shift(answers, widest, level)
    if shifts is None:
        grid = _default_grid(shift, widest)
        # Some shifts are impossible: a risk of 0, say, cannot be shifted down. `directions` holds
        # the signs that are possible, out of 1 and -1.
        possible_signs = (0, *answers.directions)
        shifts = grid[np.isin(np.sign(grid), possible_signs)]
    return Tipping(
        arm=answers.arm,
        scale=answers.scale,
        widest=widest,
        level=level,
        shift=shift,
        shifts=shifts,
        answers=tuple(answers.at(shifts)),
    )


def tipping_for_report(result: Result, scored: Scored) -> tuple[Tipping, ...]:
    """Find the tipping point of each arm that has missing outcomes, with the treated arm first.

    The result is empty if the fit has no tipping point.
    """
    if why_no_tipping(result, scored):
        return ()
    with single_threaded():
        # Arm 1 is the treated, and 0 the control. With no treatment, arm 0 holds all the rows.
        arms = (1, 0) if result.has_arm_means else (0,)
        by_arm = [ShiftedAnswers.of(result, scored, arm) for arm in arms]
        with_missing = [answers for answers in by_arm if has_missing_outcomes(result, answers.arm)]
        return tuple(tipping_of(answers, 0.95) for answers in with_missing)


def why_no_tipping(result: Result, scored: Scored) -> str:
    """Say why a fit has no tipping point, or return "" if it has one.

    The text completes an error message that begins "This fit has no tipping point: ".
    """
    if scored.is_for_one_arm:
        return "it is one arm's curve. Ask the fit that compares the arms"
    if scored.applicable_analyses.missing_outcomes is None or scored.score.residuals is None:
        return (
            "its estimand does not allow for missing outcomes. Those that do include "
            "MissingAtRandom, and CATE or LongitudinalEffect with attrition=True"
        )
    has_infinite_interval = np.isinf(result.average.std_error)
    if has_infinite_interval:
        return "the interval for its average is unbounded"
    return ""


def has_missing_outcomes(result: Result, arm: int) -> bool:
    """Say whether any outcome is missing in this arm. Arm 0 is the control, or the only arm."""
    counts = result.tables["counts"]
    # The table lists the treated arm first, so the arms are counted from its end.
    return bool(counts[len(counts) - 1 - arm]["outcomes_lost"])


def _widest_shift(answers: ShiftedAnswers, level: float) -> float:
    """Choose the largest shift, in either direction, that the search for the tipping point tries.

    For a shift of the log odds or the log mean, it is a fixed number. For a shift of the mean, in
    the outcome's units, it is made large enough to change the conclusion with room to spare. The
    fewer outcomes are missing, the larger it has to be.

    A 0/1 outcome is shifted in its own units if the arm's observed risk is exactly 0 or 1, since
    its log odds are then infinite. Such a shift is at most 1.
    """
    if answers.scale != "mean":
        return TUNING.widest_log_shift
    reported = answers.reported.at(level)
    distance = reported.upper - reported.lower
    # For an effect, the estimate may also have to travel as far as zero.
    if answers.result.wording.null_value is not None:
        distance += abs(reported.estimate)
    # The estimate moves by the shift times the missing share. So this shift moves the estimate by a
    # multiple of `distance`.
    widest = TUNING.tipping_search_factor * distance / answers.missing_share()
    # Only a risk of exactly 0 or 1 is limited to one direction of shift, and it can move at most 1.
    if len(answers.directions) == 1:
        return min(widest, 1.0)
    return widest


def _least_shift(answers: ShiftedAnswers, widest: float, level: float) -> float:
    """Return the shift nearest to zero that changes the conclusion, or infinity if none does.

    The shift is of the missing outcomes. `widest` is the largest size of shift that is tried.

    Each possible direction of shift, up or down, is searched separately.
    """
    sizes = np.linspace(0, widest, TUNING.tipping_grid_points + 1)
    found = [_first_tipping_shift(answers, sign * sizes, level) for sign in answers.directions]
    return min(found, key=abs, default=np.inf)


def _first_tipping_shift(answers: ShiftedAnswers, shifts: Array, level: float) -> float:
    """Return the first shift along a grid at which the conclusion changes, or infinity if none.

    `shifts` is a grid of shifts of the missing outcomes, which runs outward from 0. Ever finer
    grids are laid between the two points that bracket the first change. The result is interpolated
    in the last bracket.
    """
    root = np.inf
    for _ in range(TUNING.tipping_refinements):
        # A distance is positive while the conclusion stands.
        distances = np.array(
            [_distance_to_tipping(answers, scalar, level) for scalar in answers.at(shifts)]
        )
        changed = np.flatnonzero(distances[1:] <= 0) + 1
        if not len(changed):
            return np.inf
        first_changed, last_unchanged = changed[0], changed[0] - 1
        # `np.interp` needs the distances in rising order, so the changed point comes first.
        bracket = [first_changed, last_unchanged]
        root = float(np.interp(0, distances[bracket], shifts[bracket]))
        shifts = np.linspace(shifts[last_unchanged], shifts[first_changed], len(shifts))
    return root


def _distance_to_tipping(answers: ShiftedAnswers, shifted: Scalar, level: float) -> float:
    """Return how far the answer under a shift, `shifted`, is from changing the fit's conclusion.

    The distance is positive while the conclusion stands, zero at the tipping point, and negative
    past it. For a significantly positive effect, say, it is the shifted lower confidence limit.

    `answers` supplies the unshifted answer, which the fit reported.
    """
    reported = answers.reported.at(level)
    # A plain mean has no null value to test. Its conclusion stands while the shifted estimate is
    # inside the reported interval.
    if answers.result.wording.null_value is None:
        return min(shifted.estimate - reported.lower, reported.upper - shifted.estimate)
    estimate = shifted.at(level)
    if reported.lower > 0:
        return estimate.lower
    if reported.upper < 0:
        return -estimate.upper
    # The effect is not significant, and that stands while the shifted interval includes zero.
    return min(-estimate.lower, estimate.upper)


def _default_grid(shift: float, widest: float) -> Array:
    """Choose the evenly spaced round numbers at which the answer is tabulated by default.

    `shift` is the tipping point, and they run from about `-shift / 2` to `2 * shift`. If there is
    no tipping point, they run from about `-widest / 2` to `widest / 2`, where `widest` is the
    largest shift that was tried.
    """
    from matplotlib.ticker import MaxNLocator

    ends = [-widest / 2, widest / 2]
    if np.isfinite(shift) and shift:
        ends = sorted([-shift / 2, 2 * shift])
    ticks = MaxNLocator(TUNING.tipping_table_steps, steps=[1, 2, 5, 10]).tick_values(*ends)
    return np.array([float(f"{tick:.6g}") for tick in ticks])
