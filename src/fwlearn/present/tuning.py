"""These values decide what summaries and plots show. Each says what it does, and where it came
from.

Matters of style alone, such as a line's width or a figure's size, are set where they are drawn.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PresentationTuning:
    # Text
    text_width: int = 100
    """Plain text is wrapped at this many characters (judgement)."""

    max_baseline_lines: int = 100
    """The table of baseline characteristics shows this many lines, which is two printed pages."""

    max_balance_rows: int = 15
    """The balance table and plot show this many covariates, which fit on a screen beside the other
    diagnostics."""

    max_named_covariates: int = 25
    """The methods paragraph names this many covariates. A longer list belongs in a table
    (judgement)."""

    max_named_by_columns: int = 4
    """A summary names this many `by` columns, and only counts more (judgement)."""

    max_named_companions: int = 4
    """A benchmark names this many columns besides its first. Of more, it names two and counts the
    others (judgement)."""

    important_columns_named: int = 5
    """A summary names this many of a learned basis's most important columns (judgement)."""

    min_named_importance: float = 0.005
    """A column with a smaller share of the importance is not named, since it would read as 0%."""

    min_split_spread: float = 1e-3
    """The range of the average across splits is reported if it is wider than this many standard
    errors (judgement)."""

    nearly_strong_enough: float = 0.5
    """A benchmark "could nearly" account for the estimate if it has this share of the strength that
    it takes. The share is generous because benchmarks are rough (judgement)."""

    balanced_difference: float = 0.1
    """The balance plot shades standardised differences below this, which are commonly called
    balanced."""

    # What a plot holds
    max_curves_in_panel: int = 4
    """With more groups than this, each group's curve gets a panel (judgement)."""

    max_panels: int = 36
    """A fit that needs more panels is not drawn (judgement)."""

    max_surface_columns: int = 3
    """A fit in more numeric columns is drawn one column at a time. The series smoother's surfaces
    are additive beyond the same number."""

    max_forest_lines: int = 1_200
    """A forest plot has at most this many lines of text. A taller picture is more than Matplotlib
    can draw."""

    important_columns_drawn: int = 8
    """The plot of a learned basis has bars for this many columns (judgement)."""

    max_bins_of_constant: int = 2
    """A known probability that fills no more bins of its histogram is taken to be the same for all
    rows (judgement)."""

    characters_along_time_axis: int = 60
    """The numbers at risk are spaced as if this many characters fit along the axis (judgement)."""

    # Axes and colours
    max_band_width: float = 2.0
    """An axis that is cut allows any one band this many typical widths (judgement)."""

    outlying_band_width: float = 6.0
    """An estimate whose band is over this many typical widths does not set the axis (judgement)."""

    min_gain_from_cutting: float = 1.5
    """An axis is cut only if that shows this many times as much detail (judgement)."""

    min_minor_side: float = 0.15
    """Colours diverge only if each side of no effect has this share of the range. With less, a
    diverging scale wastes its colours (judgement)."""

    narrow_ratio_range: int = 4
    """A ratio's axis whose ends differ by less than this factor has evenly spaced ticks
    (judgement)."""

    wide_ratio_range: int = 500
    """A ratio's axis whose ends differ by this factor has ticks only at powers of ten
    (judgement)."""

    max_log_ratio: int = 50
    """A log ratio is clipped to this size before it is drawn, so that the ratio cannot overflow."""

    # Event studies
    shown_leads: int = 8
    """A long event study is shown with this many times before the start (judgement)."""

    shown_lags: int = 13
    """It has this many from the start on, which is a year of months and the start (judgement)."""

    thin_event_share: float = 0.25
    """An event time with a smaller share of the treated units does not set the axis (judgement)."""


TUNING = PresentationTuning()
