"""The curve inside its bounds under hidden confounding."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fwlearn.present.canvas import drawn
from fwlearn.present.picture import Layer, Picture
from fwlearn.present.view import BoundsView

INNER = ["inner_lower", "inner_upper"]


def plot_bounds(view: BoundsView, target: Any) -> Axes:
    return drawn(lambda where: BoundsPicture(view, where).draw(), target)


class BoundsPicture(Picture):
    """The bounds stand where a fit's interval does. A surface shows the one nearer to no effect."""

    def __init__(self, view: BoundsView, target: Any) -> None:
        table, wording = view.table, view.result.wording
        shown = table.drop(columns=["lower", "upper", *INNER]).rename(
            columns={"least": "lower", "most": "upper"}
        )
        if sum(not axis.levels for axis in view.result.axes) > 1:
            signed = wording.reference is not None
            shown["estimate"] = (
                np.clip(0, table["least"], table["most"]) if signed else table["least"]
            )
            bound = "the bound nearer to no effect" if signed else "lower bound"
            wording = replace(wording, axis=f"{wording.axis}: {bound}")
        super().__init__(
            replace(view, table=shown, result=replace(view.result, wording=wording)), "", target
        )
        self.table[INNER] = table[INNER].where(np.isfinite(table["std_error"]), axis=0)
        self.view = view

    def _layers(self) -> list[Layer]:
        odds, r2 = self.view.odds, self.view.r2
        half, whole = (
            f"odds off by {odds**share:.3g}"
            if r2 is None and odds
            else "R² of {:.3g}% and {:.3g}%".format(*100 * share * np.array(r2))
            for share in (0.5, 1)
        )
        return [
            Layer("band_", 0.1, 1, f"{100 * self.level:g}% joint band around the bounds"),
            Layer("", 0.2, 3, whole),
            Layer("inner_", 0.3, 5, half),
        ]
