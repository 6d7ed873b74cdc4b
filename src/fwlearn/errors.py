"""These are the errors that fwlearn raises, and the warnings that it issues."""

# These spaces, joiners and direction marks are ordinary in French, Japanese or Persian text,
# although Python counts them as unprintable.
ORDINARY_INVISIBLES = (
    "\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000\u200c\u200d\u200e\u200f\u2060"
)


def as_written(message: str) -> str:
    """Restore the invisible characters that `repr` has escaped in a message.

    Messages quote the user's labels with `repr`, which writes a character such as a no-break space
    as an escape code. Putting the character back makes the label look as it does in the data.
    """
    for character in ORDINARY_INVISIBLES:
        message = message.replace(repr(character)[1:-1], character)
    return message


class DataError(ValueError):
    """The input cannot answer the question as it was asked."""

    def __str__(self) -> str:
        """Return the message, with escape codes for invisible characters turned back into them.

        Messages quote the user's labels with `repr`, which writes a no-break space, for example, as
        an escape code. Undoing that makes a label look as it does in the data.
        """
        return as_written(super().__str__())


class FitWarning(UserWarning):
    """There is a reason to doubt a result. The summary and the report repeat the warning."""


class OverlapWarning(FitWarning):
    """Some rows have almost no similar rows to be compared with.

    The rows that are lacking may be those in the other arm, those at other doses, or those whose
    outcome was observed.
    """


class WeakIdentificationWarning(FitWarning):
    """An instrument, proxy or shadow variable carries little information."""


class SmallSampleWarning(FitWarning):
    """Too few rows, events or clusters stand behind an interval."""


class AssumptionWarning(FitWarning):
    """The data contradict something that the method needs."""


class ExtrapolationWarning(FitWarning):
    """The curve was asked for outside the range of the data."""
