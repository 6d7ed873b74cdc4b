"""What fwlearn raises and warns with."""


class DataError(ValueError):
    """The input cannot answer the question as it was asked."""


class FitWarning(UserWarning):
    """A result that should be doubted. The summary and the report repeat it."""


class OverlapWarning(FitWarning):
    """Some rows have almost no counterpart in the other arm, at other doses, or observed."""


class WeakIdentificationWarning(FitWarning):
    """An instrument, proxy or shadow variable carries little information."""


class SmallSampleWarning(FitWarning):
    """Too few rows, events or clusters stand behind an interval."""


class AssumptionWarning(FitWarning):
    """The data contradict something that the method needs."""


class ExtrapolationWarning(FitWarning):
    """The curve was asked for outside the range of the data."""
