"""These values tune how a table is checked and put into folds. Each says what it does, and where
it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IntakeTuning:
    # Limits on the arguments
    max_covariates: int = 5_000
    """A fit may have at most this many covariates. The limit only catches mistakes."""

    max_folds: int = 1_000
    """A fit may have at most this many folds. The limit only catches mistakes, such as a column of
    measurements given as the folds. The first pass lists this many values of a column of labels."""

    max_repeats: int = 1_000
    """The folds may be redrawn at most this many times. The limit only catches mistakes."""

    least_train_rows: int = 100
    """The option `train_rows` may not be less than this (judgement)."""

    max_train_rows: int = 10**12
    """The option `train_rows` may not be more than this. The limit only catches mistakes."""

    # Reading and counting the columns
    coincidence_rows: int = 20
    """Two columns whose names differ only in case or spacing are taken to be the same column if
    they agree in every row, and there are more rows than this (judgement)."""

    few_values: int = 10
    """A numeric column with no more values than this is shown as groups (judgement)."""

    few_fractional_values: int = 3
    """Subgroups are made from each value of a column that holds fractions only if it has no more
    values than this. Otherwise they are its thirds (judgement)."""

    listed_values: int = 100
    """The first pass lists the values of a numeric `by` column or role if there are no more than
    this. It is a bound on cost."""

    probe_rows_per_value: int = 3
    """Before it counts a column's distinct values, the first pass looks at this many rows for each
    value that it may list. It is for speed only: most measurements show too many at once."""

    columns_at_a_time: int = 64
    """A matrix is filled with this many columns at a time, so that there is no second copy of it.
    It is a bound on memory."""

    max_arms: int = 50
    """A treatment with more values than this is a dose (judgement)."""

    max_levels: int = 1_000
    """A column that needs a dummy for each level may have at most this many. It is a bound on
    cost."""

    max_groups: int = 500
    """The `by` columns may make at most this many groups. It is a bound on cost: the covariance is
    quadratic in their number."""

    identifier_labels: int = 20
    """A column with no more labels than this is never refused as an identifier (judgement)."""

    identifier_share: float = 0.9
    """A column with more labels than this share of its rows is an identifier, since hardly any
    label then has two rows (judgement)."""

    identifier_share_with_dummies: float = 0.5
    """This replaces `identifier_share` for a column that needs a dummy for each label
    (judgement)."""

    selective_dropping_p_value: float = 0.005
    """Dropping incomplete rows counts as selective below this p-value. With three columns to look
    at, one sound study in 70 is then warned."""

    # Folds
    most_splits: int = 6
    """By default the folds are drawn at most this many times. It was set on
    benchmarks/trials.py and benchmarks/speed.py."""

    steady_rows: int = 4_000
    """By default the folds are redrawn until the draws together hold this many rows. It was set on
    benchmarks/trials.py."""

    fewest_rows: int = 5
    """Each arm needs this many rows, which is one for each of the default folds."""

    few_units: int = 10
    """An arm with fewer rows or clusters than this brings a warning. A standard error is then
    itself uncertain by a quarter."""

    dask_train_rows: int = 200_000
    """On Dask, the nuisances learn from this many rows by default. They take about 1 GB on the
    client, in benchmarks/scale.py."""

    # Blocks of a randomisation
    large_block_rows: int = 10
    """If blocks average this many rows, a model can learn each block's level (judgement)."""

    max_stratified_blocks: int = 20_000
    """With more blocks than this, every block is an independent unit, and none is divided into
    strata. It is a bound on cost."""

    undeclared_blocks_z: float = 4.0
    """Beyond this z-score, treatment is too even or too uneven across a column's levels for chance.
    It takes 17 pairs to reach it."""

    # Sites, firms and people among the covariates
    many_levels: int = 20
    """A covariate with this many levels is adjusted for through the levels' means. Fewer are
    learned well enough as dummies (judgement)."""

    few_clusters: int = 4
    """A level is narrow if it lies in fewer clusters than this. It then falls wholly in one of five
    folds at least 4% of the time."""

    narrow_level_share: float = 0.1
    """If more than this share of the rows are in narrow levels, a covariate is adjusted for through
    the levels' means, however few levels it has (judgement)."""

    nested_level_share: float = 0.5
    """If more than this share of the rows are in levels that lie within one cluster, the folds
    split the clusters (judgement)."""

    least_dummy_cover: float = 0.3
    """Dummies spell out one column only if they cover this share of the rows. Rare flags that
    merely never coincide cover less (judgement)."""

    max_averaged_covariates: int = 40
    """At most this many covariates have their means within each level added. It is a bound on
    cost."""

    max_averaged_dummies: int = 20
    """At most this many levels of a categorical covariate have their means added. It is a bound on
    cost."""

    left_out_warning_share: float = 0.05
    """If more than this share of the rows are left out for being in levels with one arm, the note
    becomes a warning (judgement)."""

    max_leaving_out_rounds: int = 10
    """Levels with one arm are sought at most this many times, since leaving out one column's levels
    can leave another's with one arm. It is a bound on cost."""

    # Whole numbers that work as labels
    label_fewest_values: int = 12
    """A numeric column with fewer values is never taken as a label. The default learner's curves
    and steps can follow so few by themselves."""

    label_tallied_values: int = 200_000
    """About this many of a column's values are examined, at most. A random share of them is enough
    to tell. It is a bound on cost."""

    jump_cap: float = 4.0
    """A squared jump between neighbouring values counts as at most this many of its variances, so
    that a few real steps do not make a label (judgement)."""

    capped_jump_mean: float = 0.92
    """This is the mean of a squared jump that is capped at `jump_cap`, and must change with it."""

    capped_jump_variance: float = 2.3
    """This is the variance of a capped squared jump, with its correlation with its neighbours
    included. It must change with `jump_cap`."""

    roughness_z_alone: float = 8.0
    """A column is a label if either the assignment or the outcome has this z-score of roughness.
    It confounds only if both are rough in it, so one alone must be blatant: digit preference makes
    the heart rates of the RHC study reach 4.9."""

    roughness_z_pair: tuple[float, float] = (4.5, 1.5)
    """A column is a label too if the larger and the smaller z-score exceed these (judgement)."""

    roughness_z_both: float = 2.5
    """A column is a label too if both z-scores exceed this (judgement)."""

    label_taken_share: float = 0.8
    """A rough column is taken as a label if this share of the rows have their value in common with
    another. With fewer, the guess is too doubtful, so the user is asked (judgement)."""

    label_warned_share: float = 0.1
    """The user is asked if this share of the rows have their value in common with another. With
    fewer, it cannot be told whether the column is a label (judgement)."""

    label_least_within_share: float = 0.02
    """At least this share of the assignment's variance must lie within a label's values. With less,
    no rows can be compared within them (judgement)."""

    label_clusters_per_value: int = 2
    """If a column's values average more clusters than this, the test of roughness counts clusters
    and not rows (judgement)."""

    noise_window: int = 11
    """The noise is pooled over this many neighbouring values, since it may change along an amount
    (judgement)."""

    least_rough_share: float = 0.2
    """Jumps must make up this share of the variance between values. Less is a curve's detail
    (judgement)."""

    # A target that is a census
    census_rows_per_study_row: int = 2
    """The cells of a census are split into about this many rows for each row of the study, so that
    the folds of the target hardly differ (judgement)."""

    census_rows: tuple[int, int] = (2_000, 100_000)
    """The number of those rows is kept within this range (judgement)."""

    # Visits
    blank_pattern_p_value: float = 1e-3
    """A pattern of blank or repeated values that is less likely than this is taken to be no
    accident (judgement)."""

    carried_forward_ratio: float = 2.0
    """A covariate seems carried forward if it repeats its last value this many times as often among
    those who left as among those who stayed (judgement)."""

    most_visit_times: int = 120
    """A long table may have at most this many times, which is ten years of months. It is a bound on
    cost."""

    least_attended_share: float = 0.5
    """If people have rows at fewer than this share of the times up to their last, the times are
    each person's own days, and not planned visits (judgement)."""

    remembered_visits: int = 4
    """In a long table, each model reads this many of the latest visits in full. Of the earlier ones
    it reads the first, and each number's mean. That keeps the time in proportion to the visits."""

    # Rows that repeat
    fewest_repeats: int = 10
    """Fewer repeated rows than this do no harm (judgement)."""

    least_repeat_share: float = 0.01
    """Copies that make up less than this share of the rows do no harm (judgement)."""

    rare_tie_probability: float = 1e-3
    """An outcome is continuous if unlike rows share it less often than this (judgement)."""

    ties_over_chance: int = 20
    """Like rows are copies if they tie on a continuous outcome this many times as often as unlike
    rows. They may well tie somewhat more often without being copies (judgement)."""

    implausible_probability: float = 1e-6
    """Ties that are less probable than this are not chance. No analysis in a lifetime meets it."""

    measurement_values: int = 15
    """A column with this many values is a measurement, whose neighbouring values are alike
    (judgement)."""

    visit_distinct_share: float = 0.8
    """If a covariate has as many values as this share of the rows, the rows are not repeated visits
    (judgement)."""

    visit_repeated_share: float = 0.5
    """Rows are taken for visits only if this share of them have the same covariates as another row
    (judgement)."""

    visit_matching_share: float = 0.5
    """Neighbours in one covariate must match in all the others, provided that this share of them do
    (judgement)."""

    visit_correlation: float = 0.2
    """Rows with the same covariates are taken for visits if their arms are more correlated, by this
    much, than those of similar rows (judgement)."""

    visit_z: float = 4.0
    """That excess of correlation must also have this z-score (judgement)."""

    # A target table
    beyond_range_share: float = 0.1
    """A model is not trusted further outside the study's range of a covariate than this share of
    that range (judgement)."""

    chance_rows_beyond: int = 10
    """In a study of n rows, a target may have a share of this over n outside the study's range. By
    chance, over 10 / n lie beyond an end 1 time in 20,000."""

    gathered_unseen_values: int = 9
    """Each partition gives this many examples of a covariate's unseen values (judgement)."""

    named_unseen_levels: int = 5
    """A warning names this many of a covariate's unseen levels (judgement)."""

    # Panels
    max_periods: int = 4_000
    """A panel may have at most this many periods, which is ten years of days. It is a bound on
    cost."""

    max_cells: int = 20_000
    """It may have at most this many cells of a cohort and a period. It is a bound on time: without
    covariates, so many take about a minute."""

    bytes_in_unit_and_cell: int = 100
    """A fit needs about this much memory for each unit in each cell (benchmarks/scale.py)."""

    bytes_in_unit_and_period: int = 40
    """Reshaping needs about this much for each unit, period and column."""

    max_panel_bytes: float = 8e9
    """A panel that would need more memory is refused (judgement)."""

    small_panel_units: int = 100
    """A panel of at most this many units gets linear models and no folds. So few controls can show
    little more than a line, and each cell needs its own (judgement)."""

    cells_worth_one_row: int = 4
    """In setting the number of splits, a unit is worth at least one row for every so many cells.
    The noise of the folds averages out over the cells' models (judgement)."""

    most_missing_years: int = 10
    """Years that are at most this far apart are a calendar with gaps (judgement)."""

    named_step_tolerance: float = 0.08
    """Dates are called monthly, say, if their mean step is within this share of a month's."""

    most_days_before_panel: int = 18_000
    """A start that is about 50 years before the first date may be a code for never (judgement)."""

    single_step_ratio: float = 1.5
    """An interval between periods is a single step if it is under this multiple of the shortest
    interval (judgement)."""

    step_tolerance: float = 0.2
    """Dates are evenly spaced if every interval is within this share of a step of a whole number of
    steps. Months, quarters and yearly waves stay within it. A start that falls after the last
    period is given the same slack."""

    fine_step_tolerance: float = 0.01
    """This replaces `step_tolerance` in judging the spacing of numeric times (judgement)."""

    plausible_years: range = range(1900, 2100)
    """Times such as 202004 are read as a year and a part of it if the year is among these
    (judgement)."""

    named_units: int = 3
    """A note gives this many units as examples (judgement)."""

    named_cohorts: int = 6
    """A note on cells that were left out names this many cohorts (judgement)."""

    # Exact fixed effects
    clustered_level_rows: int = 50
    """With fewer rows than this in the mean level, a slope's errors are clustered by level. From
    here on, taking the rows as independent changes an error by about 1%."""


TUNING = IntakeTuning()
