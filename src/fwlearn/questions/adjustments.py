"""The safeguards that acted: those that the engine recorded, and those that act as intervals are
worked out, measured on the average and on the default table."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.findings import NOTICEABLE
from fwlearn.core.safeguards import Adjustment, Safeguard
from fwlearn.core.text import listed
from fwlearn.inference.estimates import Estimates
from fwlearn.questions.curve.tables import sorted_effects, table_at
from fwlearn.store.records import Result

TAIL = 0.025


def adjustments_of(result: Result) -> list[Adjustment]:
    shown = {"the average": result.average.repeated()}
    shown |= {
        f"the {k} arm": result.marginal[k].repeated()
        for k in ("treated", "control")
        if result.marginal
    }
    if result.learned:
        shown["the sorted effects"] = sorted_effects(result).estimates
    elif result.axes:
        shown["the curve"] = table_at(result, result.support.grid).estimates
    found = [*_of_curve(result, shown.get("the curve")), *_of_intervals(result, shown)]
    measured = (Adjustment(str(name), result.study.rows, effect) for name, effect in found)
    return [*(result.adjustments or ()), *measured]


def _span(values: Array, form: str = ",.0f") -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in (values.min(), values.max())))


def _ratios(adjusted: Array, plain: Array) -> Array:
    usable = np.isfinite(adjusted) & np.isfinite(plain) & (plain > 1e-9 * adjusted)
    return np.r_[adjusted[usable] / plain[usable], [1.0] * (not usable.any())]


def _of_curve(result: Result, curve: Estimates | None) -> Iterator[tuple[Safeguard, str]]:
    if result.learned and result.learned.overlap_weighted and result.marginal:
        yield Safeguard.PRECISION_WEIGHTS, "Scores were weighted by the overlap of the arms."
    if result.learned and result.study.safeguards:
        steps = ["The total slope on the learned models was shrunk by a spike-and-slab prior"]
        steps = (
            steps * (result.curve.tilt is not None)
            + [
                "Individual intervals include the variance between the folds' models",
                "The errors of the calibration slope and the targeting curve were multiplied by "
                "1.41, because each fold also trains the others",
            ][result.learned.spread is None :]
        )
        yield Safeguard.LEARNED_MODELS, ". ".join(steps) + "."
    if curve is None:
        return
    grid = result.support.grid
    weights = result.curve.members[0].smooth.precision(grid)
    if weights.max() > NOTICEABLE * weights.min():
        effect = (
            "The regression was weighted by the inverse of the estimated variance, with weights "
            f"from {_span(weights, '.2g')}"
        )
        if result.curve.members[0].smooth.offset:
            effect += ", and benchmarked to the scores' mean (Wang, Fuller and Qu 2008)"
        yield Safeguard.PRECISION_WEIGHTS, effect + "."
    if result.extrapolation:  # that allowance has a record of its own
        curve = table_at(replace(result, extrapolation=None), grid).estimates
    ratios = _ratios(curve.std_error, table_at(result, grid, "sandwich").estimates.std_error)
    if ratios.max() > NOTICEABLE:
        yield (
            Safeguard.SMOOTHING_BIAS,
            f"To allow for smoothing bias, standard errors are {_span(ratios, '.2f')} times the "
            "sandwich estimate.",
        )


def _of_intervals(result: Result, shown: dict[str, Estimates]) -> Iterator[tuple[str, str]]:
    textbook, df, scored, held, lost = result.curve.design.df, [], [], [], []
    for name, own in shown.items():
        known, margins = np.isfinite(own.std_error), own.margins(TAIL)
        if np.any(
            special.stdtrit(own.df[known], TAIL) < NOTICEABLE * special.stdtrit(textbook, TAIL)
        ):
            df.append(f"{_span(own.df[known])} for {name}")
        wald = replace(own, components=own.components[:, :0], null_t=None).margins(TAIL)
        if not np.allclose(margins, wald, NOTICEABLE - 1, 0):
            factor = f" ({_span(_ratios(margins, wald), '.2f')} times the Wald margins)"
            scored.append(name + factor * bool(np.all(wald >= 1e-9 * margins)))
        limits = own.estimate + margins * [[-1], [1]]
        held += [name] * bool(np.any((own.bounds.clip(limits) != limits) & np.isfinite(limits)))
        lost += [name] * bool(np.isinf(margins[:, known]).any())
    if df:
        yield (
            Safeguard.SMALL_SAMPLE,
            "Intervals use Satterthwaite degrees of freedom (Bell and McCaffrey 2002), in place of "
            f"{textbook:,.0f}: {listed(df)}.",
        )
    if scored:
        yield (
            Safeguard.SCORE_INTERVAL,
            f"Limits invert a score test (Miettinen and Nurminen 1985) for {listed(scored)}.",
        )
    if held:
        yield Safeguard.RANGE, f"Limits for {listed(held)} were held within the outcome's range."
    if lost and np.isfinite(result.widest):
        yield "unbounded ratios", "Limits beyond a thousand times the ratio are shown as unbounded."
