"""These values tune the shared code. Each says what it does, and where it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CoreTuning:
    # Memory and speed
    batch_rows: int = 16_384
    """Dense designs are built this many rows at a time. It is a bound on cost: a batch of 300
    functions then takes 39 MB."""

    threaded_from_batches: int = 4
    """A sum over rows uses several threads once it has this many blocks. It is for speed only."""

    balance_batch_columns: int = 200
    """The balance table reads smaller batches of rows for every so many columns that it has. It is
    a bound on cost."""

    counted_codes_per_row: int = 4
    """Clusters are renumbered by counting, and not by sorting, if their codes stay under this
    multiple of the number of rows. It is for speed only."""

    # The range of an outcome
    bound_fewest_rows: int = 5
    """An extreme value is a floor or a ceiling only if this many rows sit on it (judgement)."""

    bound_least_share: float = 0.02
    """An extreme value is a floor or a ceiling only if this share of the rows sit on it. The
    largest value of an unbounded count is seldom so common (judgement)."""

    # Diagnostics
    probability_bins: int = 40
    """A histogram of probabilities has this many bins, which is about what a small plot can show
    (judgement)."""

    noticeable_factor: float = 1.005
    """A factor on an interval below this changes no digit that is printed (judgement)."""

    least_effective_share: float = 0.1
    """A warning is given if weighting leaves less than this share of the effective sample size,
    which is to cost nine rows in ten (judgement)."""

    # When a model fits held-out rows badly. A model with nothing to learn, such as a trial's
    # propensity, has an R² a little below zero by chance, so a shortfall must be large and clear.
    large_shortfall: float = 0.05
    """A model is worse than a constant only if its R² is this far below zero (judgement)."""

    clear_t_ratio: float = 3.0
    """A model's excess squared error is clear if it is this many standard errors (judgement)."""

    chance_shortfall: float = 40.0
    """This number over the effective sample size is allowed for chance. It is what a dozen useless
    coefficients cost in an unlucky sample (judgement)."""

    wild_shortfall: float = 1.0
    """An R² this far below zero needs no t-ratio, because a few wild predictions have a small one
    however wild they are (judgement)."""

    miscalibrated_share: float = 0.1
    """A model is miscalibrated if a straight line through its predictions would remove this share
    of its squared error (judgement)."""

    least_error_share: float = 0.01
    """In that comparison, the squared error counts as at least this share of the target's
    variance, so that a nearly perfect model is not faulted (judgement)."""

    # When an argument holds a column's values, and not names
    entries_inspected: int = 50
    """This many entries of the argument are looked at. It is a bound on cost."""

    most_plausible_names: int = 20
    """A longer list is taken for values if one name was expected, or if its entries repeat
    (judgement)."""

    least_distinct_share: float = 0.5
    """Entries are said to repeat if less than this share of them are distinct (judgement)."""

    # Numbers as text
    rounding_error_share: float = 1e-11
    """A standard error below this share of its estimate is rounding error, and does not decide how
    many digits are shown."""

    most_decimals: int = 9
    """A number that needs more decimals than this is written with an exponent (judgement)."""

    exponent_from: float = 1e15
    """A number of this size or more is written with an exponent. Floats soon stop holding every
    whole number beyond it."""

    most_mantissa_decimals: int = 12
    """A number with an exponent shows at most this many decimals (judgement)."""

    commas_from: int = 10_000
    """A value in a table has commas between its thousands from this size on, so that years have
    none."""

    # Numerical tolerances
    negligible_digit_share: float = 1e-6
    """A value under this share of the last digit shown is written as zero. Only rounding error is
    so small."""

    negligible_variance_share: float = 1e-12
    """Predictions are constant if their variance is under this share of the target's."""

    full_share_tolerance: float = 1e-9
    """A unit's share of its group is taken for all of it within this distance of 1."""

    least_variance_kept: float = 1e-12
    """The share of its variance that a centred residual keeps is held above this, to divide by."""

    least_cell_weight: float = 1e-300
    """An empty cell of a blocked trial is given this weight, to divide by."""

    event_time_decimals: int = 6
    """Event times are rounded to this many decimals, so that equal ones compare as equal."""


TUNING = CoreTuning()
