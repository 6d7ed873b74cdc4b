"""This holds `TippingPoint`, which is what `Fit.tipping_point` returns."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.inference.estimates import check_level
from fwlearn.present.formats import rendered
from fwlearn.present.tipping import tipping_sentence, tipping_table
from fwlearn.questions.tipping.search import has_missing_outcomes, tipping_of, why_no_tipping
from fwlearn.questions.tipping.shifted import ShiftedAnswers
from fwlearn.store.records import Result, Tipping

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TippingPoint:
    """This says how different one arm's missing outcomes must be to change a fit's conclusion.

    `print` it for a sentence that a paper can use.

    A shift is how far the missing outcomes are supposed to differ from those that the fit assumes.
    For a 0/1 outcome it is a log odds ratio. For any other outcome it is a difference in the
    outcome's units or, under the log link, the logarithm of a ratio of means.
    """

    def __init__(self, result: Result, tipping: Tipping) -> None:
        self._result = result
        self._tipping = tipping

    @property
    def shift(self) -> float:
        """Give the shift nearest to zero that changes the conclusion, or infinity if none does.

        For an effect, it is the shift at which a confidence limit equals the value of no effect.
        For a mean, it is the shift at which the estimate reaches a limit of the fit's original
        interval.
        """
        return self._tipping.shift

    def table(self) -> pd.DataFrame:
        """Tabulate the answer, its interval and its p-value at each shift.

        Under the log and logit links, the answer is the log of the ratio that `marginal` reports.
        """
        return tipping_table(self._result, self._tipping)

    def plot(self, path: "str | os.PathLike[str] | None" = None) -> "Axes":
        """Plot the fit's overall estimate and interval against the shift in the missing outcomes.

        Given a file's name, it saves the picture there.
        """
        from fwlearn.present.canvas import draw_on_target
        from fwlearn.present.tipping_plot import draw_tipping

        return draw_on_target(
            lambda target: draw_tipping(target, self._result, self._tipping), path
        )

    def __str__(self) -> str:
        return rendered([[tipping_sentence(self._result, self._tipping)]], "text")

    __repr__ = __str__


def tipping_point_of(
    result: Result, scored: Scored, shifts: Any, arm: str, level: float
) -> TippingPoint:
    """Check the arguments of `Fit.tipping_point`, and find the tipping point."""
    check_level(level)
    if arm not in ("treated", "control"):
        raise DataError(f"arm must be 'treated' or 'control', not {arm!r}.")
    reason = why_no_tipping(result, scored)
    if reason:
        raise DataError(f"This fit has no tipping point: {reason}.")
    # Arm 1 is the treated. A study with no treatment has only an arm 0, which holds all its rows.
    position = int(arm == "treated" and result.has_arm_means)
    if not has_missing_outcomes(result, position):
        where = f" in the {arm} arm" if result.has_arm_means else ""
        raise DataError(f"No outcome is missing{where}, so no shift can change the answer.")
    checked = None if shifts is None else _checked_shifts(shifts)
    with single_threaded():
        answers = ShiftedAnswers.of(result, scored, position)
        return TippingPoint(result, tipping_of(answers, level, checked))


def _checked_shifts(shifts: Any) -> Array:
    """Return the user's shifts as an array, or raise an error unless they are finite numbers."""
    try:
        values = np.atleast_1d(np.asarray(shifts, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
        raise DataError(f"shifts must list finite numbers, such as [0, 1, 2], not {shifts!r}.")
    return values
