"""Draw a fit's curve together with bounds on how far hidden confounding could move it."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fwlearn.present.canvas import draw_on_target
from fwlearn.present.picture import IntervalLayer, Picture
from fwlearn.present.plot import draw_picture
from fwlearn.present.view import BoundsView

# These columns hold the bounds at half the strength.
INNER_BOUNDS = ["inner_lower", "inner_upper"]


def plot_bounds(view: BoundsView, target: Any) -> Axes:
    """Draw the bounds on an Axes, in a named file, or in a new figure if `target` is None."""
    return draw_on_target(lambda canvas: draw_picture(BoundsPicture(view, canvas)), target)


class BoundsPicture(Picture):
    """This is a `Picture` that shades the bounds under hidden confounding around the curve.

    The bounds take the place of the usual confidence interval.
    """

    def __init__(self, view: BoundsView, target: Any) -> None:
        """Prepare the bounds for drawing, along with those for a confounder half as strong."""
        super().__init__(_with_bounds_as_interval(view), "", target)
        has_information = np.isfinite(view.table["std_error"])
        self.table[INNER_BOUNDS] = view.table[INNER_BOUNDS].where(has_information, axis=0)
        self.view = view

    def layers(self) -> list[IntervalLayer]:
        """List the three ranges to shade around the curve, from the widest to the narrowest.

        They are the joint confidence band around the bounds, the bounds themselves, and the bounds
        for a confounder half as strong as the user stated.
        """
        band_label = f"{100 * self.level:g}% joint band around the bounds"
        return [
            IntervalLayer(prefix="band_", alpha=0.1, width=1, label=band_label),
            IntervalLayer(prefix="", alpha=0.2, width=3, label=self._strength_label(1)),
            IntervalLayer(prefix="inner_", alpha=0.3, width=5, label=self._strength_label(0.5)),
        ]

    def _strength_label(self, share: float) -> str:
        """Write the legend's label for a confounder with `share` times the stated strength.

        The strength is stated in one of two ways. `view.odds` is a factor on the odds of treatment,
        and is raised to the power `share`: half the strength of 9 is 3. `view.r2` is the shares of
        variance explained in the outcome and in the weights, and is multiplied by `share`.
        """
        if self.view.r2 is None and self.view.odds:
            return f"odds off by {self.view.odds**share:.3g}"
        outcome, treatment = 100 * share * np.array(self.view.r2)
        return f"R² of {outcome:.3g}% and {treatment:.3g}%"


def _with_bounds_as_interval(view: BoundsView) -> BoundsView:
    """Rearrange a table of confounding bounds so that the ordinary plots of a fit can draw it.

    The bounds move into the columns "lower" and "upper", which usually hold a confidence interval.

    A fit in several numeric columns is drawn as a heat map, which can show only one number at each
    point. So the estimate is replaced by the bound nearer to no effect, or by zero if zero is
    between the bounds. For a quantity that is not an effect, such as a mean, the lower bound is
    used.
    """
    table = view.table.drop(columns=["lower", "upper", *INNER_BOUNDS])
    table = table.rename(columns={"least": "lower", "most": "upper"})
    wording = view.result.wording
    numeric_count = sum(not axis.levels for axis in view.result.axes)
    if numeric_count > 1:
        if wording.null_value is None:
            table["estimate"] = view.table["least"]
            bound = "lower bound"
        else:
            table["estimate"] = np.clip(0, view.table["least"], view.table["most"])
            bound = "the bound nearer to no effect"
        wording = replace(wording, axis=f"{wording.axis}: {bound}")
    return replace(view, table=table, result=replace(view.result, wording=wording))
