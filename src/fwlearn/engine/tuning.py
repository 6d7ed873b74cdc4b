"""These values tune the engine. Each says what it does, and where it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EngineTuning:
    # Cross-fitting
    chance_tree_share: float = 0.2
    """Later repeats try boosted trees only if more than this share of the first repeat's folds kept
    them. The trees need a held-out gain of one standard error, which chance gives in about one fold
    in six."""

    fewest_threaded_rows: int = 1_000
    """With fewer rows, the default learner's folds are fitted one at a time. On two cores, threads
    begin to pay at about this size."""

    crowded_cells: int = 10_000_000
    """If a wide table has more entries (rows times columns) than this, its folds are fitted one at
    a time, to save memory. Each fold makes two copies of the table. The default learner needs
    little other memory on such a table, and is quick."""

    truncation_rows: int = 50_000
    """The truncation levels are found from about this many rows, or from `truncation_share` of
    them if that is more. It is a bound on cost."""

    truncation_share: float = 0.1
    """The truncation levels are found from at least this share of the rows. It is a bound on
    cost."""

    span_rows: int = 2_000
    """The learners are told the range of each column, over which they must predict. The range is
    found from about this many rows. It is a bound on cost."""

    span_tail: float = 0.02
    """The range that the learners are told for a column leaves out this share of the values at each
    end, as outliers (judgement)."""

    batches_predicted_at_once: int = 2
    """At most this many batches of held-out rows, each of `batch_rows`, are predicted at once.
    It is for speed only: such tasks are small enough to keep every core busy to the end."""

    # The second-order correction
    balance_rows: int = 50_000
    """The balance that the weights give is judged on about this many rows. It is a bound on
    cost."""

    imbalance_test_level: float = 0.06
    """This is the overall level of the tests of covariate balance. If the weights are right, at
    most this share of studies get a second-order correction (judgement)."""

    correction_max_covariates: int = 30
    """The residuals are regressed on at most this many covariates. It is a bound on cost: every
    row carries them into the second stage."""

    correction_units_per_covariate: int = 5
    """That regression needs this many units with a residual for each covariate (judgement)."""

    correction_choice_max_values: int = 5_000_000
    """To bound the cost, the second-order correction's covariates are chosen from a sample with
    about this many values (rows times columns)."""

    # Standardising a dose's outcome model over the rows that share their modifiers
    standardisation_max_functions: int = 100
    """The spline in the modifiers has at most this many functions, beyond one for each group. It
    is a bound on cost: each has a coefficient for every dose of the grid."""

    standardisation_rows_per_function: int = 10
    """That spline needs this many rows for each function (judgement)."""

    standardisation_tensor_sizes: tuple[int, ...] = (1, 2, 4)
    """Its interactions are tried with these numbers of functions of each column, and with as many
    as the column's curve has (judgement)."""

    standardisation_size_growth: float = 1.5
    """Its curves may have this multiple of the functions that cross-validation asks for, and
    `standardisation_extra_functions` more (judgement)."""

    standardisation_extra_functions: int = 2
    """Its curves and its interactions may each have this many further functions of each column
    (judgement)."""

    # Regions that the data do not support
    fewest_units_of_a_kind: int = 2
    """A group or a box needs this many units of each kind, such as each arm, because one gives no
    variance."""

    clear_expected_count: int = 8
    """An empty region is not put down to chance if this many units were expected in it. Even if
    such units are only 60% as common there as nearby, the region would be empty only once in a
    hundred studies."""

    slanted_edge_share: float = 0.5
    """An empty region with a slanted edge takes several boxes to cover. So once a box in several
    columns is clearly empty, further empty boxes need only this share of `clear_expected_count`
    (judgement)."""

    local_share_rows: int = 30
    """The share of a kind of row around a box is taken from a neighbourhood with this many of
    them, which gives it to within a fifth."""

    box_tree_leaves: int = 48
    """The tree that looks for empty boxes has at most this many leaves. It is a bound on cost."""

    box_tree_cells: int = 2_000_000
    """That tree is fitted to at most about this many rows times columns. It is a bound on cost."""

    range_slack: float = 0.01
    """Beyond an end of the data that chance explains, this share of the range still counts as
    inside. A round number just past the last row then gets its interval (judgement)."""

    buffer_rows: int = 3
    """Next to an interval of `by` in which an arm has no rows, the curve also leaves out this many
    of the arm's nearest rows, since their weights can be huge. The next row then lies outside the
    range of its training rows only if all of these are in its own fold. With five folds, that
    happens 1 time in 125."""

    buffer_from_rows: int = 60
    """The `buffer_rows` are left out at an end of the interval only if the arm has more than this
    many rows beyond that end (judgement)."""

    fewest_supported_rows: int = 5
    """With fewer rows than this outside the unsupported regions, the curve is fitted to all rows.
    Its intervals in those regions are still unbounded (judgement)."""

    instrument_f_per_stretch: int = 30
    """An instrument's strength is tested in intervals of `by`, each wide enough to expect a
    first-stage F of this size. One such interval in 5,000 looks weak by chance."""

    instrument_max_stretches: int = 10
    """A column is cut into at most this many such stretches (judgement)."""

    dose_window_exponent: float = -1 / 3
    """With proxies, the window around a dose holds the share n^exponent of the n units. It narrows
    as the units grow in number, and yet holds ever more of them (judgement)."""

    dose_ruled_out_share: float = 0.25
    """A dose is ruled out if more than this share of the rows are extrapolated to it. The curve
    there is then the model's and not the data's (judgement)."""

    # Smoothing
    fewest_units_per_fold: int = 5
    """A fold that gets a smoother to itself needs this many units, which gives four degrees of
    freedom (judgement)."""

    # The default grid and its histograms
    grid_points: tuple[tuple[int, ...], ...] = ((50,), (15, 15), (10, 10, 3))
    """With one, two and three numeric columns, the grid has these numbers of points along each
    (judgement)."""

    grid_profile_points: int = 10
    """With more numeric columns, each is varied alone over this many points (judgement)."""

    grid_curve_tail: float = 0.01
    """A grid in one numeric column leaves out this share of the rows at each end (judgement)."""

    grid_surface_tail: float = 0.025
    """A grid in several leaves out this share of the rows at each end of each (judgement)."""

    grid_discrete_multiple: int = 2
    """A column is shown at its observed values if they number at most this multiple of
    intake's `few_values` (judgement)."""

    grid_rows_per_value: int = 5
    """Such a column must also have this many rows for each value, on average (judgement)."""

    histogram_bars: int = 40
    """A histogram has this many bars, which is about what a plot's width can show."""

    histogram_integer_multiple: float = 1.5
    """A histogram of whole numbers has at most this multiple of `histogram_bars` (judgement)."""

    # A learned basis, for many modifiers
    noiseless_search_rounds: int = 3
    """An effect model whose target has no noise searches for further terms only this many times.
    Such a target would reward them without end (judgement)."""

    fold_disagreement_rows: int = 500
    """The disagreement of the folds' models is averaged over about this many rows. It is a bound
    on cost."""

    real_effect_odds: float = 3.0
    """These are the prior odds that the effect models have found something real. They were set on
    benchmarks/individual.py and benchmarks/survival.py."""

    real_slope_sd: float = 0.3
    """If they have, their held-out slope has this prior standard deviation about 1. It was set on
    benchmarks/individual.py and benchmarks/survival.py."""

    sorted_groups: int = 5
    """The ranked rows are reported in this many groups: fifths, as in the sorted effects of
    Chernozhukov, Demirer, Duflo and Fernández-Val."""

    ranking_rows_per_step: int = 150
    """Each sorted group is cut into one bin of the targeting curve for every so many rows of the
    study (judgement)."""

    ranking_max_bins_per_group: int = 4
    """Each sorted group is cut into at most this many bins (judgement)."""

    # Panels
    panel_cells_at_once: int = 200
    """A panel's cells are estimated this many at a time. It is a bound on cost, and loses nothing,
    because the covariances between cells are not wanted."""

    cohort_mix_p_value: float = 0.01
    """Cohorts clearly differ in their effects if the F test's p-value is below this (judgement)."""

    cohort_mix_quantiles: tuple[float, float] = (0.05, 0.95)
    """How far the mix of cohorts moves the curve is measured between these quantiles over the
    units (judgement)."""

    cohort_mix_standard_errors: int = 2
    """That movement brings a warning if it exceeds this many of the average's standard errors
    (judgement)."""

    # What is reported
    listed_in_message: int = 5
    """A message lists at most this many regions, groups or levels (judgement)."""

    warned_stretch_share: float = 0.005
    """An unsupported stretch brings a warning if it has this share of the rows. A smaller one lies
    beyond the default grid, which leaves out 1% at each end."""

    reported_extrapolated_share: float = 0.05
    """The average among the rows with counterparts is reported if at least this share of the rows
    lack them, and this share have them. With fewer extrapolated, the two averages barely differ
    (judgement)."""

    visible_move: float = 0.01
    """Putting means in order over time is recorded if it moves one by more than this many standard
    errors. A smaller move changes no digit that is printed."""

    # The baseline table
    skewness_for_median: float = 1.0
    """A number that is more skewed than this is described by its median and quartiles. It is the
    usual rule of thumb for high skewness (Bulmer 1979)."""

    plausible_years: tuple[int, int] = (1800, 2100)
    """Whole numbers that all lie in this range are shown as years, with no commas (judgement)."""

    quartile_rows: int = 200_000
    """In a larger table, the quartiles come from a sample of about this many rows, to save time."""


TUNING = EngineTuning()
