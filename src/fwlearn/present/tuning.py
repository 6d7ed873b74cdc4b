"""These values decide what summaries and plots show.

Each says what it does, and where it came from. "Judgement" means that no benchmark set it. Matters
of style alone, such as a line's width or a figure's size, are set where they are drawn.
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
    """A summary names up to this many `by` columns. If there are more, it only says how many
    (judgement)."""

    max_named_companions: int = 4
    """When a group of covariates is a benchmark for hidden confounding, the text names its first
    column and up to this many others. If there are more, it names two and counts the rest
    (judgement)."""

    important_columns_named: int = 5
    """A summary names this many of a learned basis's most important columns (judgement)."""

    min_named_importance: float = 0.005
    """A column with a smaller share of the importance is not named, since it would read as 0%."""

    min_split_spread: float = 1e-3
    """The range of the average across splits is reported if it is wider than this many standard
    errors (judgement)."""

    nearly_strong_enough: float = 0.5
    """The text says that a confounder as strong as an observed covariate "could nearly" account for
    the estimate if it has this share of the strength needed. The share is generous because such
    comparisons are rough (judgement)."""

    balanced_difference: float = 0.1
    """The balance plot shades standardised differences below this, which are commonly called
    balanced."""

    # What a plot holds
    max_curves_in_panel: int = 4
    """With more groups than this, each group's curve gets a panel (judgement)."""

    max_panels: int = 36
    """A fit that needs more panels is not drawn (judgement)."""

    max_surface_columns: int = 3
    """A fit with up to this many numeric `by` columns is drawn as heat maps, and one with more is
    drawn one column at a time. Above the same number, the series smoother fits an additive
    model."""

    max_forest_lines: int = 1_200
    """A forest plot has at most this many lines of text. A taller picture is more than Matplotlib
    can draw."""

    important_columns_drawn: int = 8
    """The plot of a learned basis has bars for this many columns (judgement)."""

    max_bins_of_constant: int = 2
    """A known probability whose histogram has at most this many non-empty bins is taken to be the
    same for all rows (judgement)."""

    characters_along_time_axis: int = 60
    """The numbers at risk are spaced as if this many characters fit along the axis (judgement)."""

    # Axes and colours
    max_band_width: float = 2.0
    """When an axis is narrowed to cut off wide bands, it makes room for each band only up to this
    multiple of the median band's width (judgement)."""

    outlying_band_width: float = 6.0
    """A band wider than this multiple of the median band's width is ignored when the limits of the
    axis are chosen (judgement)."""

    min_gain_from_cutting: float = 1.5
    """Wide bands are cut off only if the full axis would be more than this many times as long as
    the narrowed one (judgement)."""

    min_minor_side: float = 0.15
    """A heat map gets diverging colours only if the values on each side of no effect span this
    share of the whole range. With less, many of the colours would go unused (judgement)."""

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
    """A long event study is shown with this many times from the start of treatment onwards. With
    monthly data, that is the starting month and the year after it (judgement)."""

    thin_event_share: float = 0.25
    """An event time's band is ignored when the axis limits are chosen if it has fewer treated units
    than this share of the largest number at any event time (judgement)."""


TUNING = PresentationTuning()
