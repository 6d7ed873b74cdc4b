"""Hidden confounding in plain words."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.notices import Code
from fwlearn.core.text import cell, listed, number
from fwlearn.present.formats import Heading, rendered
from fwlearn.present.grid import Grid
from fwlearn.present.text import NO_INFORMATION, percent
from fwlearn.present.view import BoundsView
from fwlearn.store.records import Benchmark, Fragility, Result

UNDERSTATED = (
    "Overlap is poor, so the largest weights are not known, and hidden confounding that explains a "
    "share of variance could matter far more than is shown. Restrict the study to rows that "
    "overlap or, unless the outcome is censored, bound the odds instead."
)


def has_poor_overlap(result: Result) -> bool:
    return any(notice.has_code(Code.POOR_OVERLAP) for notice in result.warnings)


def _assigned(response: bool) -> str:
    return "the response weights" if response else "the treatment weights"


def _share(value: float) -> str:
    if value < 0.0001:
        return "under 0.01%"
    return percent(value, max(value, 0.001) if value < 0.01 else 0.01)


def strength_words(view: BoundsView) -> str:
    if view.r2 is None:
        event = "responding" if view.response else "treatment"
        return f"changes the odds of {event} by a factor of at most {view.odds:g}"
    return (
        f"explains at most {100 * view.r2[0]:.3g}% of the variance left in the outcome, and "
        f"{100 * view.r2[1]:.3g}% of that in {_assigned(view.response)}"
    )


def _between(low: float, high: float, precision: float) -> str:
    known = np.isfinite(high - low)
    return f"{number(low, precision)} to {number(high, precision)}" if known else "unbounded"


def sensitivity_text(view: BoundsView) -> str:
    result, ends, table = view.result, view.average, view.table
    span = partial(_between, precision=result.average.std_error)
    lines = [
        f"Suppose that a hidden confounder {strength_words(view)}.",
        f"The average is then from {span(ends.least, ends.most)} (95% interval "
        f"{span(ends.lower, ends.upper)}). With none it is "
        f"{number(result.average.estimate, result.average.std_error)}.",
    ]
    rows, count = [], len(result.axes)
    for values in table.itertuples(index=False) if count else ():
        estimate, error, *limits = values[count:]
        texts = [_between(limits[k], limits[k + 1], error) for k in (0, 2, 4)]
        texts = (
            [NO_INFORMATION, "", "", ""] if np.isinf(error) else [number(estimate, error), *texts]
        )
        rows.append([*map(cell, values[:count]), *texts])
    titles = [result.title(axis.name) for axis in result.axes]
    grid = Grid([*titles, "estimate", "bounds", "95% interval", "95% band"], rows)
    question = Heading(f"How far could hidden confounding move the {result.wording.quantity}?")
    return rendered([question, lines, grid if rows else None], "text")


def _shares_sentence(
    result: Result, r2: float, interval: float, level: float, response: bool
) -> str:
    nothing = "no effect" if result.wording.reference is not None else "0"
    limit = f"The {100 * level:g}% interval"
    limit += f" would reach it at {_share(interval)}." if interval else " includes that already."
    return (
        f"To move the average to {nothing}, a hidden confounder would have to explain {_share(r2)} "
        f"of the variance left in both the outcome and {_assigned(response)} (the robustness "
        f"value). {limit}"
    ) + f" {UNDERSTATED}" * has_poor_overlap(result)


def _like(one: Benchmark, r2: float, response: bool) -> str:
    """These shares are rough, so a strength of half what it takes is called close."""
    strength = one.outcome * one.treatment * (1 - r2) / (1 - one.treatment)
    verdict = (
        "could"
        if strength >= r2**2
        else "could nearly"
        if 4 * strength >= r2**2
        else "is too weak to"
    )
    return (
        f"would explain {_share(one.outcome)} for the outcome and {_share(one.treatment)} for "
        f"{_assigned(response)}. That {verdict} account for the whole estimate."
    )


def _named(result: Result, columns: Sequence[str]) -> str:
    first, *others = map(result.title, columns)
    others = others if len(others) < 5 else [*others[:2], f"{len(others) - 2} more"]
    return first + f" (with {listed(others)})" * bool(others)


def _strongest_sentence(result: Result, one: Benchmark, r2: float, response: bool) -> str:
    return (
        f"In an additive model the strongest covariate is {_named(result, one.columns)}, and a "
        f"hidden one as strong {_like(one, r2, response)}"
    )


def fragility_lines(result: Result, fragility: Fragility) -> list[str]:
    lines = [_shares_sentence(result, fragility.r2, fragility.r2_interval, 0.95, False)]
    if fragility.strongest:
        lines.append(_strongest_sentence(result, fragility.strongest, fragility.r2, False))
    return lines


def robustness_text(
    result: Result, values: Mapping[str, Any], level: float, response: bool, named: bool
) -> str:
    """`values` are the fields of a `Robustness`, with each `Benchmark` by name in place of
    their table. `named` says that the user chose them."""
    lines = [_shares_sentence(result, values["r2"], values["r2_interval"], level, response)]

    def factors(name: str) -> str:
        point, limit = (
            f"{v:.2f}" if np.isfinite(v) else "over 1,000"
            for v in (values[name], values[f"{name}_interval"])
        )
        return point + f" ({limit} for the interval)" * (values[f"{name}_interval"] > 1)

    if values["odds"] is not None:
        event = "responding" if response else "treatment"
        lines.append(
            f"Or it would have to change the odds of {event} by a factor of {factors('odds')}."
        )
    if values["e_value"] is not None:
        lines.append(f"The E-value of the risk ratio is {factors('e_value')}.")
    for name, one in values["benchmark"].items():
        own = [name, *(column for column in one.columns if column != name)]
        title = _named(result, own if name in one.columns else [name])
        lines.append(
            f"A hidden one as strong as {title} {_like(one, values['r2'], response)}"
            if named
            else _strongest_sentence(result, one, values["r2"], response)
        )
    question = f"How much hidden confounding would overturn the {result.wording.quantity}?"
    return rendered([Heading(question), lines], "text")
