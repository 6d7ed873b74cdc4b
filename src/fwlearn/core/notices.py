"""A notice is a warning with a code, so that the program can recognise it without its text."""

from dataclasses import dataclass
from enum import Enum
from typing import Self

from fwlearn.errors import (
    AssumptionWarning,
    OverlapWarning,
    SmallSampleWarning,
    WeakIdentificationWarning,
    as_written,
)


class Code(Enum):
    """Each kind of warning has a name, which is saved with a fit, and a Python warning class."""

    # Some rows have few comparable rows, or none.
    FEW_EFFECTIVE_ROWS = "few effective rows", OverlapWarning
    LEVELS_LEFT_OUT = "levels left out", OverlapWarning
    LEVELS_WITHOUT_COUNTERPART = "levels without counterpart", OverlapWarning
    LITTLE_VARIANCE_LEFT = "little variance left", OverlapWarning
    NO_INFORMATION = "no information", OverlapWarning
    POOR_DOSE_SUPPORT = "poor dose support", OverlapWarning
    POOR_OVERLAP = "poor overlap", OverlapWarning
    THIN_FOLLOW_UP = "thin follow up", OverlapWarning

    # There are too few rows, clusters or events for a sure interval.
    ABSENT_GROUPS = "absent groups", SmallSampleWarning
    CURVE_ENDS_ON_FEW = "curve ends on few", SmallSampleWarning
    FEW_CONTROLS = "few controls", SmallSampleWarning
    FEW_EVENTS = "few events", SmallSampleWarning
    FEW_STILL_FOLLOWED = "few still followed", SmallSampleWarning
    FEW_UNITS = "few units", SmallSampleWarning
    FOLLOW_UP_ENDS_EARLY = "follow up ends early", SmallSampleWarning
    LONE_STRATA = "lone strata", SmallSampleWarning
    SINGLE_UNIT = "single unit", SmallSampleWarning
    SMALL_GROUPS = "small groups", SmallSampleWarning

    # The estimate divides by the strength of an instrument or of proxies, which may be near zero.
    LOCALLY_WEAK_INSTRUMENT = "locally weak instrument", WeakIdentificationWarning
    TOO_FEW_PROXIES = "too few proxies", WeakIdentificationWarning
    UNRELATED_PROXY = "unrelated proxy", WeakIdentificationWarning
    WEAK_INSTRUMENT = "weak instrument", WeakIdentificationWarning
    WEAK_PROXIES = "weak proxies", WeakIdentificationWarning

    # The data contradict the method, or may have been misread.
    CARRIED_FORWARD = "carried forward", AssumptionWarning
    REVEALING_BLANKS = "revealing blanks", AssumptionWarning
    CONSTANT_OUTCOME = "constant outcome", AssumptionWarning
    COPIED_ROWS = "copied rows", AssumptionWarning
    EMPTY_COVARIATE = "empty covariate", AssumptionWarning
    EVENT_MAY_BE_REVERSED = "event may be reversed", AssumptionWarning
    FLATTENED_CURVE = "flattened curve", AssumptionWarning
    MISFITTED_MODEL = "misfitted model", AssumptionWarning
    MISFITTED_QUANTILE = "misfitted quantile", AssumptionWarning
    MISSING_BY = "missing by", AssumptionWarning
    MIX_OF_COHORTS = "mix of cohorts", AssumptionWarning
    MIXED_EVENT_TIMES = "mixed event times", AssumptionWarning
    NOTHING_MISSING = "nothing missing", AssumptionWarning
    NUMBER_LOOKS_LIKE_LABEL = "number looks like label", AssumptionWarning
    ROW_FOR_EACH_VISIT = "row for each visit", AssumptionWarning
    SELECTIVE_DROPPING = "selective dropping", AssumptionWarning
    SPARSE_AT_QUANTILE = "sparse at quantile", AssumptionWarning
    START_BETWEEN_TIMES = "start between times", AssumptionWarning
    START_MAY_MEAN_NEVER = "start may mean never", AssumptionWarning
    START_OF_ZERO = "start of zero", AssumptionWarning
    START_STOP_ROWS = "start stop rows", AssumptionWarning
    STRATA_LOOK_LIKE_BLOCKS = "strata look like blocks", AssumptionWarning
    TINY_LEVELS = "tiny levels", AssumptionWarning
    UNCHECKED_CALIBRATION = "unchecked calibration", AssumptionWarning
    UNEVEN_CLOCK = "uneven clock", AssumptionWarning
    UNSOLVED_EQUATION = "unsolved equation", AssumptionWarning
    WRONG_KNOWN_CHANCE = "wrong known chance", AssumptionWarning


@dataclass(frozen=True)
class Notice:
    """This is one warning about a fit.

    code: the name of its `Code`, such as "poor overlap".
    category: the name of the warning class in `fwlearn.errors`.
    subject: the arm, column or model that it is about. This tells apart warnings with the same
        code.
    text: the message, with its figures.
    """

    code: str
    category: str
    subject: str
    text: str

    @classmethod
    def of(cls, code: Code, text: str, subject: str = "") -> Self:
        """Build a warning's record from its `code` and its message."""
        name, category = code.value
        return cls(name, category.__name__, subject, as_written(text))

    def has_code(self, *codes: Code) -> bool:
        """Return whether this warning has any of the given codes."""
        return any(self.code == code.value[0] for code in codes)
