"""This module holds the labels and phrases with which an estimand's results are described."""

from dataclasses import dataclass

ODDS_RATIO = "odds ratio"


@dataclass(frozen=True)
class Wording:
    """This says how summaries, plots and reports speak of an estimand.

    quantity: the subject of a sentence, such as "effect of a on y".
    axis: a short label for the quantity, for a plot's axis.
    assumptions: what must hold for the answer to be right, a sentence each.
    null_value: the value that means no effect, if there is one.
    ratio: whether the curve is a logarithm, and is shown as a ratio.
    ratio_name: which ratio that is, such as "risk ratio" or `ODDS_RATIO`.
    average: the label under which `Fit.average` is shown.
    arms: phrases for the control arm and the treated arm, such as "with a = 0".
    measure: the quantity that is reported for each arm, such as "risk of y".
    percent: whether the measure is a proportion, to be shown as a percentage.
    of_no_event: whether the measure is the probability of no event, as survival is.
    among: whom the answer is for, if not everyone.
    method: the estimator with its source, for a paper.
    units: the noun for the sample size, such as "rows" or "units".
    time: what a horizon is measured in, if there is one.
    timeless_quantity, timeless_measure: `quantity` and `measure` with no mention of the horizon,
        for results that cover several horizons.
    starts_at_time_zero: whether the measure is known at time 0, as a risk of 0 is. A plot over time
        then begins there.
    details: further sentences for the methods paragraph, such as which columns were the proxies.
    """

    quantity: str
    axis: str
    assumptions: tuple[str, ...] = ()
    null_value: float | None = None
    ratio: bool = False
    ratio_name: str = ""
    average: str = "Average"
    arms: tuple[str, ...] = ()
    measure: str = ""
    percent: bool = False
    of_no_event: bool = False
    among: str = ""
    method: str = ""
    units: str = "rows"
    time: str = ""
    timeless_quantity: str = ""
    timeless_measure: str = ""
    starts_at_time_zero: bool = True
    details: tuple[str, ...] = ()

    @property
    def in_percentage_points(self) -> bool:
        """Say whether the curve is a difference of risks, which is shown in percentage points."""
        # Only a comparison has a `null_value`, which is the value that means no effect.
        return self.percent and self.null_value is not None and not self.ratio

    @property
    def display_factor(self) -> int:
        """Return the factor by which estimates are shown: 100 for percentage points, or else 1."""
        return 100 if self.in_percentage_points else 1

    @property
    def axis_with_unit(self) -> str:
        """Return the plot's axis label, adding "in percentage points" for a risk difference."""
        return f"{self.axis}, in percentage points" if self.in_percentage_points else self.axis


def level_key(column: str, level: str) -> str:
    """Return the key, such as "sex[1]", of the user's display label for one level of a column.

    A fit keeps all such labels in its dictionary of titles, beside those of whole columns.
    """
    return f"{column}[{level}]"
