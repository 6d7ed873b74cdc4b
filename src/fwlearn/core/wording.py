"""The words that go with an estimand's numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Wording:
    """How results speak of an estimand.

    quantity: a sentence's subject, such as "effect of a on y".  axis: a short label for it.
    reference: the value that means no effect, if any.  ratio: whether to show exp(curve).
    average: what `Fit.average` is, if not simply "Average".
    arms: the control and the treated, as in "with a = 0".  measure: what each arm has, such as
    "risk of y".  percent: whether that is a share.  among: whom it is for, if not everyone.
    method: the estimator with its source, for a paper.  time: what a horizon is measured in.
    """

    quantity: str
    axis: str
    assumptions: tuple[str, ...] = ()
    reference: float | None = None
    ratio: bool = False
    average: str = "Average"
    arms: tuple[str, ...] = ()
    measure: str = ""
    percent: bool = False
    among: str = ""
    method: str = ""
    time: str = ""

    @property
    def of_no_event(self) -> bool:
        """Whether each arm's share is one less the risk."""
        return self.measure.startswith("chance of no ")
