"""These values tune intervals, bands and tests. Each says what it does, and where it came from.

A fit copies whichever of them it will need later into its saved records, most into
`IntervalConstants`. So a change here affects new fits only.
"""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class InferenceTuning:
    """This record holds every value that tunes an interval, a band or a test."""

    # Intervals
    least_df: float = 1.5
    """No estimate gets fewer degrees of freedom than this. The 95% critical value is then 6. With 1
    degree it would be 13, and so wide an interval tells the reader nothing more (judgement)."""

    widest_log_ratio: float = float(np.log(1000))
    """A limit of a log ratio that lies further from the estimate counts as unbounded. A ratio that
    is not known to within a thousandfold is not known (judgement)."""

    largest_fieller_factor: float = 32.0
    """An interval that a weak first stage widens by this factor counts as unbounded (judgement)."""

    min_strength_df: float = 2
    """Before clustering is allowed for, the F statistic of two sets of proxies has at least this
    many degrees of freedom (judgement)."""

    chance_f_per_pair: float = 2
    """This much is taken off the strongest F statistic for each pair of proxies beyond the first,
    since chance alone gives it about their number (judgement)."""

    slope_step: float = 1e-5
    """A slope is a difference quotient, whose step to either side is this share of the distance
    over which the curve can bend (judgement)."""

    # The allowance for smoothing bias
    bias_allowance: float = 0.8
    """The bias is taken to be this share of the distance between the curve and a larger fit. It
    was set on benchmarks/accuracy.py."""

    bias_weight_sizes: tuple[int, int] = (2, 4)
    """The weight on the variance that is added for smoothing rises in a straight line between these
    numbers of basis functions, and is level beyond them. They were set on
    benchmarks/accuracy.py."""

    bias_weights: tuple[float, float] = (0.5, 1.7)
    """These are the weights at the two `bias_weight_sizes`. They were set on
    benchmarks/accuracy.py."""

    difference_critical_value: float = 1.96
    """The bias of a slope or a contrast is divided by this and added to the standard error. It is
    the normal quantile of a 95% interval, so that interval grows by the whole bias."""

    nearby_bandwidth: float = 0.12
    """The allowance is averaged over a Gaussian kernel whose standard deviation is this share of
    the rows. It was set on benchmarks/accuracy.py."""

    lattice_points: tuple[int, ...] = (33, 9, 5)
    """The allowance for bias is averaged over a lattice with this many points along each numeric
    column, when there are one, two or three such columns. It is a bound on cost."""

    # Allowances for leverage and for cross-fitting
    correction_least_residual_share: float = 0.1
    """The second-order correction divides each residual by 1 - leverage. That divisor is kept at or
    above this value, so that it is never near zero (judgement)."""

    cross_fit_allowance: float = float(np.sqrt(2))
    """A ranking's standard errors are multiplied by this. Each fold both trains the others'
    rankings and is judged by them. Where nothing modifies the effect, every pair of rows therefore
    counts twice, which doubles the variance of a contrast."""

    max_control_concentration: float = 0.5
    """In a panel's small-sample factor, the sum of the controls' squared shares counts as at most
    this, which is as if there were at least two controls."""

    # Bands
    band_draws: int = 10_000
    """A band's critical value is simulated from this many draws, which give it to within about
    1%."""

    points_at_once: int = 500
    """A curve is evaluated at no more than this many points at a time. It is a bound on memory,
    and changes no answer by more than rounding."""

    most_family_axes: int = 200
    """The correlation between a family's fits is kept along about this many axes in all. It is a
    bound on the size of a saved family."""

    # The tests of "constant" and "linear"
    additive_probe_shares: dict[tuple[int, int], float] = field(
        default_factory=lambda: {(1, 1): 0.6, (2, 1): 0.6, (3, 1): 0.36, (5, 1): 0.08, (8, 1): 0.04}
    )
    """A probe is a fit of fixed size that is used to test a curve's shape. Each additive probe gets
    this share of the significance level, before the correlation between probes is allowed for. A
    key is the number of basis functions of each column, and how many of them enter interactions.
    Lines and curves with one bend get the most, because they are the common shapes (judgement)."""

    crossed_probe_shares: dict[tuple[int, int], float] = field(
        default_factory=lambda: {(2, 2): 0.3, (3, 2): 0.1, (4, 3): 0.06}
    )
    """Each probe that has interactions gets this share of a test's level (judgement)."""

    probes_always_used: int = 3
    """This many of the smallest probes are used however few units there are (judgement)."""

    units_per_probe_function: int = 8
    """Any further probe needs this many independent units for each of its functions. This is
    judgement, and benchmarks/inference.py checks the tests' level."""

    plentiful_clusters: int = 10_000
    """With more clusters than this a test has hundreds of degrees of freedom, so they are not
    counted (judgement)."""

    test_draws: int = 20_000
    """A test's p-value is simulated from this many draws, which give a p-value of 0.05 to within
    0.0015."""

    # The tests of "increasing" and "decreasing"
    rows_per_bin: int = 40
    """The numeric column is cut into bins that average at least this many rows (judgement)."""

    units_per_bin: int = 4
    """The bins also average at least this many independent units (judgement)."""

    bin_count_range: tuple[int, int] = (2, 12)
    """However many rows there are, each group's number of bins is in this range (judgement)."""

    most_bins: int = 600
    """With more bins than this in all groups together, there is no test. It is a bound on cost."""

    most_bin_leverage: float = 0.2
    """A bin is compared only if its leverage is less, which means that it has more than five rows
    (judgement)."""

    stretch_lengths: tuple[int, ...] = (1, 2, 3, 4, 6)
    """The means of stretches of these numbers of adjacent bins are compared (judgement)."""

    # The area under the targeting curve
    most_ranked_rows: int = 1_000_000
    """A larger table takes its ranks from a draw of this many rows. It is a bound on cost."""


TUNING = InferenceTuning()
