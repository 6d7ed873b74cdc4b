"""These are the words that go with an estimand's numbers."""

from dataclasses import dataclass

ODDS_RATIO = "odds ratio"


@dataclass(frozen=True)
class Wording:
    """This says how summaries, plots and reports speak of an estimand.

    quantity: the subject of a sentence, such as "effect of a on y".
    axis: a short label for it.
    assumptions: what must hold for the answer to be right, a sentence each.
    reference: the value that means no effect, if there is one.
    ratio: whether the curve is a logarithm, and is shown as a ratio.
    ratio_name: which ratio that is, such as "risk ratio" or `ODDS_RATIO`.
    average: what `Fit.average` is called.
    arms: the control and the treated, as in "with a = 0".
    measure: what each arm has, such as "risk of y".
    percent: whether that measure is a share.
    of_no_event: whether that share is one less a risk, as survival is.
    among: whom the answer is for, if not everyone.
    method: the estimator with its source, for a paper.
    units: what the study's size counts.
    time: what a horizon is measured in, if there is one.
    timeless_quantity, timeless_measure: the quantity and the measure without their horizon.
    """

    quantity: str
    axis: str
    assumptions: tuple[str, ...] = ()
    reference: float | None = None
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
