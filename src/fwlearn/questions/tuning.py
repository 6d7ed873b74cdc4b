"""These constants tune the analyses of a finished fit, such as its bounds and treatment rules.

Each says what it does, and where it came from.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class QuestionTuning:
    """This record holds the thresholds and limits that are used in analysing a finished fit.

    "Judgement" beside a value means that no benchmark set it.
    """

    # Tables and their warnings
    learned_range_slack: float = 0.25
    """With a learned basis, a value counts as out of range only if it is outside by this share of
    the column's range. Among many columns a new row is often a little outside in one, and that is
    no harm (judgement)."""

    most_named_places: int = 5
    """A warning names at most this many columns or regions (judgement)."""

    round_steps: tuple[float, ...] = (1, 2, 2.5, 5, 10)
    """Round values are spaced by one of these times a power of ten, as a plot's ticks are."""

    most_round_values: tuple[int, ...] = (9, 4, 3)
    """A printed table shows at most this many values of each numeric column, if there are one, two
    or three such columns. That is about a screenful (judgement)."""

    most_round_values_in_groups: tuple[int, ...] = (5, 3, 2)
    """These take the place of `most_round_values` where the table is repeated for each group
    (judgement)."""

    most_printed_points: int = 36
    """With more than three numeric columns, a printed table shows at most this many points of the
    default grid (judgement)."""

    fewest_round_dates: int = 4
    """Dates are shown at the starts of years, or else of months, if the range holds this many of
    them (judgement)."""

    # The importance of columns
    shuffled_rows: int = 300
    """To measure a column's importance, it is shuffled in this many rows. The importance then has a
    relative error of about 10%."""

    shuffled_columns_at_once: int = 64
    """Predictions are made for at most this many shuffled columns at once. It is a bound on
    memory."""

    # Bounds under hidden confounding
    most_odds: float = 1_000.0
    """This is the largest factor by which a hidden confounder may be supposed to change the odds of
    treatment. Beyond it, the bounds rest on the outcome's most extreme thousandth. The manual and
    the printed robustness values quote it."""

    odds_brackets: int = 6
    """To find the confounding that overturns an answer, this many log odds ratios are tried first,
    each twice the last and ending at the log of `most_odds`. The root is then found between two of
    them (judgement)."""

    rows_per_residual_shape: int = 400
    """Rows with like fitted means share one distribution of standardised residuals, which is
    learned from at least this many of them (judgement)."""

    most_residual_shapes: int = 8
    """An arm has at most this many distributions of standardised residuals (judgement)."""

    residual_slices: int = 2_000
    """A distribution of standardised residuals is stored by sorting them, cutting them into this
    many slices of equal weight, and keeping each slice's mean. It is a bound on what is sent to
    workers."""

    least_squared_weight_share: float = 0.5
    """The doubly robust estimate of the mean squared inverse-probability weight is noisy where
    overlap is poor, and can even be negative. An estimate that is under this share of what the
    fitted probabilities imply is taken for noise, and those probabilities are used instead
    (judgement). The messages say "half"."""

    # Covariates as benchmarks for a hidden confounder
    refit_rows: int = 30_000
    """Models are refitted without a covariate on about this many rows at most. It is a bound on
    cost."""

    refit_folds: int = 3
    """A refit is cross-fitted in this many folds. The comparison is paired, so few folds do
    (judgement)."""

    most_refit_repeats: int = 4
    """The refits of a small table are noisy, so they are averaged over up to this many random
    splits, whose rows together stay within `refit_rows` (judgement)."""

    screen_rows: int = 5_000
    """The screen is a quick search for the strongest confounder among the covariates, by additive
    models. It uses about this many rows at most. It is a bound on cost."""

    screen_columns: int = 240
    """The screen's design has at most this many columns. A wider table loses its nonlinear terms,
    and then its weakest columns. It is a bound on cost."""

    rows_per_screen_column: int = 10
    """The screen has at least this many rows with an outcome for each column (a rule of thumb)."""

    fewest_rows_per_screen_column: int = 2
    """With fewer rows than this for each column, the screen gives no answer (judgement)."""

    most_uncurved_values: int = 4
    """The screen gives nonlinear terms only to a column with more distinct values than this
    (judgement)."""

    rows_to_count_values: int = 200
    """For `most_uncurved_values`, a column's distinct values are counted in this many rows. It is a
    bound on cost."""

    screen_linear_penalty: float = 1e-6
    """This ridge penalty only keeps the screen's linear model from being singular."""

    screen_logistic_penalty: float = 1.0
    """This ridge penalty keeps the screen's logistic model finite under separation (judgement)."""

    screen_newton_steps: int = 6
    """The screen's logistic model takes this many Newton steps (judgement)."""

    redundant_correlation: float = 0.9
    """When their strength as confounders is measured, two columns are left out of the models
    together if their partial correlation exceeds this. Either column alone would still explain four
    fifths of what both explain, and so would hide the other's strength."""

    least_expected_joint_count: int = 7
    """Two 0/1 columns that are never both 1 count as dummies of one categorical variable if, were
    they independent, more than this many rows would be expected to have both. Independent columns
    are then mistaken for dummies about 1 time in 1,000."""

    most_bins: int = 20
    """A column with at most this many values may be a binned version of another, as age group is of
    age. A column with more values may be the one that was binned (judgement)."""

    fewest_rows_per_bin: int = 3
    """A column counts as a binned version of another only if each of its values has this many rows
    (judgement)."""

    # The questions that a treatment tree may ask
    bins: int = 32
    """To list a tree's candidate splits, a numeric column is cut into this many bins, apart from
    finer ones in its tails. A finer cut could reassign at most a thirty-second of the rows."""

    cut_leeway: float = 0.2
    """A cut may move by this share of a bin to reach a rounder number (judgement)."""

    tail_steps: tuple[tuple[float, float], ...] = ((1.25, 0.1), (3.0, 1.0), (math.inf, 1.0))
    """In a column's tails, the number of rows beyond a cut point falls by a constant factor from
    one cut to the next. These are the factors to try, the finest first, each with the share of
    `most_search_work` that its search may take. An infinite factor gives no further cuts
    (judgement)."""

    tail_rows: int = 10
    """The outermost cut has at least this many rows beyond it. It is a bound on cost."""

    tail_share: float = 1 / 4096
    """The outermost cut has at least this share of the rows beyond it. It is a bound on cost."""

    most_levels_for_all_subsets: int = 6
    """With up to this many levels, every subset of them is tried. Six levels give 31 questions. It
    is a bound on cost."""

    # The search for a tree
    deepest_tree: int = 3
    """A tree has at most this depth. Eight leaves are as many as a reader can follow
    (judgement)."""

    most_search_work: float = 4e9
    """One search may take this many additions, which is about ten seconds."""

    search_overhead: float = 3e5
    """Starting a search of two levels takes as long as about this many additions."""

    work_per_question_pair: int = 12
    """Judging one pair of questions takes about this many additions for each arm (judgement)."""

    most_paired_bins: int = 5_000
    """A search of two levels takes at most this many bins, whose table of pairs then fills 200 MB
    for each arm."""

    roots_at_once: int = 64
    """This many candidates for a tree's first split are evaluated at once. It is a bound on
    memory."""

    underspent_share: float = 0.9
    """If the best tree spends no more than this share of the budget, lotteries are tried too, which
    treat a random share of the rows that a tree picks. It is a bound on cost."""

    lottery_searches: int = 4
    """At most this many further trees are searched for a lottery. It is a bound on cost."""

    pruning_level: float = 0.05
    """In pruning a tree, this is the level of the test that a split gains nothing. It is divided by
    the number of columns, as in Bonferroni's correction (a convention)."""

    pruning_prediction_weight: float = 2.0
    """In pruning, a split's gain is its gain by the held-out scores plus this multiple of its gain
    by the effect models' predictions. Predictions seldom favour a split on pure noise, and the
    scores alone miss real splits. It was set on benchmarks/policy.py."""

    # The value of a rule
    rule_folds: int = 5
    """A learned rule's gain is cross-validated in this many folds, unless the fit's folds can be
    used again (judgement)."""

    rule_level: float = 0.95
    """A learned rule is kept only if its gain's interval at this level lies above zero (a
    convention)."""

    most_effect_model_entries: int = 500_000
    """An effect model that is refitted for a rule sees about this many rows times columns at most.
    It is a bound on cost."""

    rule_comparison_rows: int = 10_000
    """The folds' rules are compared on at most this many rows. It is a bound on cost."""

    members_per_stratum: int = 40
    """An arm's weights are normalised in strata of its probability, each with at least this many of
    the arm's rows (judgement)."""

    most_strata: int = 5
    """There are at most this many such strata (judgement)."""

    normalising_prior_rows: int = 20
    """When an arm's weights are normalised, each stratum gets this many imaginary rows whose
    weights need no rescaling. They shrink the stratum's factor toward 1 (judgement)."""

    warned_lottery_loss: float = 0.1
    """Predictions come with a warning if rounding a lottery down to whole rows loses more than this
    share of the treatments that were due (judgement)."""

    # The tipping point
    widest_log_shift: float = 6.0
    """The search goes up to this shift of a log odds or a log mean, which is a factor of about 400
    (judgement)."""

    tipping_search_factor: float = 4.0
    """The search goes up to this many times the shift that would move the estimate past no effect
    by its interval's width. The interval widens as it moves, so less may not do (judgement)."""

    tipping_grid_points: int = 12
    """Each round of the search tries this many shifts in one pass over the rows."""

    tipping_refinements: int = 2
    """The search has this many rounds, and then interpolates. That leaves an error far below the
    digits that are printed."""

    tipping_table_steps: int = 12
    """The default table has at most this many steps between its round shifts (judgement)."""


TUNING = QuestionTuning()
