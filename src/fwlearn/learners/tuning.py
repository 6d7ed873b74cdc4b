"""These values tune the learners. Each says what it does, and where it came from.

"It is a judgement" means that the value was chosen by hand, and not by a benchmark. The constants
on which a saved fit's predictions depend are not here: they stay beside their code, as part of the
saved format.
"""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class LearnerTuning:
    """This record holds the constants that tune the learners, such as thresholds and size limits.

    The learners are the regressions and classifiers that fit the nuisances.
    """

    # The default learner as a whole
    search_rounds: int = 8
    """The additive model searches for further terms at most this often. It is a bound on cost."""

    additive_rows: int = 40_000
    """The additive stage sees at most this many rows. It needs no more, by judgement, and the trees
    see every row."""

    log_link_headroom: float = 3.0
    """Under the log link no prediction exceeds this multiple of the largest target. It is a
    judgement."""

    variance_power_t: float = 3.0
    """From this t-ratio on, a variance that grows faster than the mean is believed. It is a
    judgement."""

    # Very wide tables
    most_table_columns: int = 500
    """A table with more columns is narrowed, and never grows back beyond this. It is a bound on
    memory."""

    narrowed_columns: int = 400
    """Such a table is first narrowed to this many columns. It is a bound on memory."""

    narrowing_rounds: int = 3
    """A narrowed table is fitted at most this often, with more columns each time. It is a
    judgement."""

    narrowing_margin: float = 2.0
    """Columns are added back if one's squared t-ratio with the residual exceeds twice the log of
    their number by this much. It is a judgement."""

    narrowing_added_share: float = 0.5
    """Every column that reaches this share of that threshold is then added. It is a judgement."""

    narrowing_handicap: float = 8.0
    """When a wide table's columns are ranked, this is subtracted from the squared t-ratio of every
    term but a plain linear one. By judgement, it is about the largest that chance gives those
    terms."""

    narrowing_batch_cells: int = 2_000_000
    """So many cells of the table, or 16 MB, are examined at a time. It is a bound on memory."""

    # The factors of each column
    ranking_batch_cells: int = 250_000
    """So many cells are sorted at a time. Many short operations keep threads waiting on each other,
    and 2 MB is plenty, by judgement."""

    skewness_for_ranks: float = 1.5
    """Beyond this skewness, a column's normal scores are offered as well as its line. It is a
    judgement."""

    line_overhang: float = 0.25
    """A line goes on beyond each end of the data by this share of their range, and is then flat. It
    is a judgement."""

    tail_knot_quantiles: tuple[float, ...] = (0.002, 0.005, 0.995, 0.998)
    """A column's waves have further knots at these quantiles. It is a judgement."""

    wave_rank_share: float = 0.5
    """A cosine basis is evaluated at a weighted average of a value's rank and the value itself,
    both rescaled. This is the weight on the rank. It is a judgement."""

    # The additive model's first terms and its penalties
    most_first_lines: int = 400
    """The model starts with at most this many main effects, the strongest ones, and the search adds
    others. It is a judgement."""

    most_first_products: int = 100
    """It starts with at most this many products of the treatment and a covariate, and the further
    arms share as many again. It is a judgement."""

    first_penalty_per_row: float = 0.02
    """The first penalty is this much for each row, plus one for each term. It is a judgement."""

    first_passes: int = 3
    """The first terms get this many Newton steps before any search. It is a judgement."""

    nonlinear_passes: int = 2
    """Under the logit or log link, this many Newton steps follow each addition of terms. It is a
    judgement."""

    penalty_updates: int = 3
    """Each Newton step updates the penalties this often. By judgement that is enough, because each
    starts from the last one's penalties."""

    step_halvings: int = 8
    """A Newton step is tried at this many lengths, each half the last, before it is given up. It is
    a judgement."""

    most_loss_rise: float = 0.1
    """A Newton step may raise the unpenalised loss by this share, plus the noise for each
    coefficient. It is a judgement."""

    outstanding_margin: float = 3.0
    """A term gets its own penalty when its unshrunk squared t-ratio exceeds a charge for multiple
    testing by this much. It is a judgement."""

    outstanding_log_size_factor: float = 1.5
    """That charge is this multiple of the log of the number of terms that share the penalty. It is
    a judgement."""

    outstanding_penalty: float = 0.1
    """The term's penalty is then at most this share of its information, which leaves it about nine
    tenths of its effect. It is a judgement."""

    negligible_squared_t: float = 0.05
    """A term with a separate penalty is dropped if its squared t-ratio is no more than this. It is
    a judgement."""

    negligible_predictor_range: float = 0.2
    """Under the logit or log link, it must also move the linear predictor by less than this. It
    is a judgement."""

    # The screen for further terms
    most_design_columns: int = 900
    """The search stops when the design has this many columns beyond its lines. It is a bound on
    cost: each refit is cubic in them."""

    most_columns_per_row: float = 0.6
    """The search also stops when the design has this many such columns for each row. It is a
    judgement."""

    most_parents: int = 12
    """About this many of the strongest terms may multiply a new factor. It is a bound on cost: each
    is screened against every column."""

    parent_strength: float = 8.0
    """A term needs this squared t-ratio to be such a parent. It is a judgement."""

    most_parent_covariates: int = 2
    """A parent has at most this many factors beside the treatment's. It is a judgement."""

    shortlist: int = 10
    """So many candidates of each kind of term get an exact test. It is a bound on cost."""

    paired_columns: int = 120
    """Products of two lines are screened among this many columns. It is a bound on cost: they make
    7,260 products."""

    screen_bins: int = 48
    """Each column's rows are sorted into at most this many bins. By judgement, there are eight to
    each half period of the last wave that is screened."""

    screened_waves: int = 6
    """The screen looks at this many of a column's waves. It is a judgement."""

    screen_wave_cost: float = 1.5
    """Each of those waves costs this much in squared t-ratios. It is a judgement."""

    screen_rival_cost: float = 1.5
    """A screened term costs this multiple of the log of the number of its rivals. It is a
    judgement."""

    curve_slack: float = 60.0
    """The screen's threshold for a curve is lowered by this much, times the design's columns per
    row. A wider model already fits more of any curve, so the screen understates the remainder more.
    It is a judgement: with no slack, 0.5% of the accepted curves are lost on the tidy designs, and
    6% on ACIC."""

    most_curve_slack: float = 3.0
    """That slack is never more than this. It is a judgement."""

    step_margin: float = 3.0
    """A step is shortlisted if its squared t-ratio exceeds its cost by this much. It is a
    judgement."""

    step_rivals: float = 30.0
    """The choice of a step's threshold multiplies the number of its rivals by this. It is a
    judgement."""

    level_margin: float = 2.0
    """A single level is shortlisted if its squared t-ratio exceeds its cost by this much. It is a
    judgement."""

    level_rivals: float = 4.0
    """The choice of that level multiplies the number of its rivals by this. It is a judgement."""

    # The exact test of a term
    entry_cost: float = 2.0
    """A term needs this much evidence to enter, in twice the log Bayes factor. It is Akaike's 2."""

    rival_cost: float = 2.0
    """It also needs this multiple of the log of the number of its rivals. That comes from a flat
    prior on them."""

    # Noise that varies from row to row
    noise_scale_range: float = 4.0
    """No row's noise counts as more than this multiple of the usual, or less than its inverse. It
    is a judgement."""

    largest_deviation: float = 10.0
    """In the model of the noise, an absolute residual counts as at most this multiple of their
    mean. It is a judgement."""

    most_trend_columns: int = 4
    """The noise may vary with this many columns. It is a judgement."""

    trend_margin: float = 20.0
    """Such a column's chi-squared must exceed twice the log of the number of columns by this much.
    It is a judgement."""

    screened_trend_waves: int = 2
    """That chi-squared is of this many of the column's waves. It is a judgement."""

    trend_waves: int = 3
    """The model of the noise then uses this many of them. It is a judgement."""

    # Undersmoothing
    undersmoothing_lines: int = 20
    """Undersmoothing is considered only if the model has at least this many penalised linear terms.
    It was set on 500 rows with 200 small confounders."""

    hausman_t: float = 2.0
    """The linear terms' penalties are weakened if that moves the answer by this many standard
    errors. It was set on 500 rows with 200 small confounders."""

    undersmoothing_factor: float = 0.05
    """The penalties are then multiplied by this. It was set on 500 rows with 200 small
    confounders."""

    # Boosted trees
    fewest_tree_rows: int = 100
    """No trees are grown on fewer rows. By judgement, the fifth that is held out could not tell a
    gain from chance."""

    stopping_folds: int = 5
    """One of this many folds is held out, to decide when to stop. It is a judgement."""

    tree_gain_t: float = 1.0
    """The trees are kept if their held-out gain exceeds this many standard errors. It is a
    judgement."""

    tree_refit_rows: int = 50_000
    """From this many rows on, those held out for stopping are not worth a second fit. It is a
    judgement."""

    most_trees: int = 600
    """Boosting stops at about this many trees. It is a bound on cost, and early stopping nearly
    always comes first."""

    tree_patience: int = 8
    """Boosting stops after at least this many trees without a gain. It is a judgement."""

    tree_patience_divisor: int = 5
    """That patience grows by one for every so many trees that are kept. It is a judgement."""

    tree_stride: int = 2
    """At least this many trees are grown between checks, because asking for predictions costs more
    than growing a small tree. It is a judgement."""

    tree_stride_divisor: int = 8
    """That stride grows by one for every so many trees that are grown. It is a judgement."""

    learning_rate: float = 0.1
    """Each tree is shrunk by this factor. It is a judgement."""

    leaf_count_divisor: float = 10.0
    """A tree's number of leaves is the root of the number of rows, over this. It is a judgement."""

    leaf_count_range: tuple[int, int] = (6, 48)
    """That number is kept within these limits. It is a judgement."""

    leaf_rows_divisor: float = 100.0
    """The fewest rows in a leaf is the number of rows, over this. It is a judgement."""

    leaf_rows_range: tuple[int, int] = (8, 40)
    """That size is kept within these limits. It is a judgement."""

    leaf_penalty: float = 5.0
    """This is the ridge penalty on each leaf's value. It is a judgement."""

    largest_leaf_step: float = 2.0
    """Under the logit or log link, a leaf's value is at most this before it is shrunk. It is a
    judgement."""

    poisson_damping: float = 1e-3
    """This is LightGBM's `poisson_max_delta_step`, which damps the steps under the log link. It is
    a judgement."""

    tree_bins: int = 63
    """The trees split each column among this many bins. It is a judgement."""

    large_tree_bins: int = 255
    """From `tree_refit_rows` on, they use this many bins. It is a judgement."""

    tree_binning_rows: tuple[int, int] = (2_000, 200_000)
    """These are the fewest and the most rows that place the bins. The first is about 30 for each of
    63 bins, and the second is LightGBM's default. Sampling the rows is for speed only."""

    tree_binning_divisor: int = 5
    """One row in so many places them, within those limits. It is a judgement."""

    predictor_signal_ratio: float = 30.0
    """Trees may split on the first stage's linear predictor if its variance is this multiple of
    what fitting noise would give it. It is a judgement."""

    most_predictor_leverage: float = 1 / 3
    """The first stage must then also have fewer than this many coefficients for each row. It is a
    judgement."""

    # Bends along sums of columns
    most_hinge_columns: int = 8
    """A hinge mixes at most this many columns. It is a bound on cost."""

    most_hinges: int = 3
    """One search finds at most this many hinges. It is a bound on cost."""

    most_bend_rows: int = 5_000
    """The search sees at most this many rows. It is a bound on cost."""

    fewest_hinge_rows: int = 100
    """There is no search in fewer rows. It is a judgement."""

    fewest_continuous_values: int = 6
    """A column with fewer distinct values is not treated as continuous, and is left out of the
    hinges. It is a judgement."""

    value_count_sample_rows: int = 300
    """Those values are counted in at most this many rows. It is a judgement."""

    hinge_parameter_cost: float = 3.0
    """Each parameter of a hinge must improve the fit by this much, in squared standard errors. That
    is Akaike's 2, and an allowance for the search."""

    hinge_refinement_factor: float = 3.0
    """A new direction is refined only if this multiple of its gain would pay its cost. By
    judgement, refining seldom triples the gain."""

    one_column_share: float = 0.9
    """A direction is dropped if one column has this share of its squared length, because the
    default learner has such curves already. It is a judgement."""

    least_hinge_t: float = 2.0
    """At this t-ratio a hinge is worth passing on, and the default learner then decides. It is a
    judgement."""

    bend_search_rounds: int = 2
    """With the hinges added, the default learner searches for further terms at most this often. It
    is a judgement."""

    hinge_penalty: float = 0.5
    """This is the ridge penalty in the search's regressions. It is a judgement."""

    hinge_whitening_penalty: float = 0.1
    """This is added to the columns' variances before they are whitened to find the axes of
    curvature. It is a judgement."""

    largest_hinge_offset: float = 1.5
    """A hinge's corner lies within this many standard deviations of the centre. It is a
    judgement."""

    jump_places: tuple[float, ...] = (-1.0, -0.5, 0.0, 0.5, 1.0)
    """A jump made of two hinges is tried at these places, in standard deviations. It is a
    judgement."""

    jump_width: float = 0.4
    """Its two hinges lie this many standard deviations apart. It is a judgement."""

    jump_parameters: int = 4
    """Such a jump must pay the cost of this many numbers. It is a judgement."""

    hinge_iterations: int = 12
    """Directions are refined by at most this many Gauss-Newton iterations. It is a bound on
    cost."""

    hinge_step_shares: tuple[float, ...] = (1.0, 0.3)
    """Each iteration tries these shares of the full move. It is a judgement."""

    hinge_tolerance: float = 0.5
    """Refining stops when an iteration gains less than this share of one row's mean loss. It is a
    judgement."""

    # Effects of sites, firms, people and blocks
    most_arms: int = 50
    """A treatment with more values is treated as a dose, and gets no random effects for the arms
    within each level. It is a judgement."""

    level_steps: int = 3
    """The effects get this many steps of Newton's method, or of generalised least squares. The
    first Newton step is exact for one plain mean. It is a judgement."""

    largest_level_step: float = 1.0
    """Under the logit or log link, one step moves an effect by at most this. It is a judgement."""

    least_level_noise: float = 1e-3
    """At least this share of the squared residuals is put down to noise, and not to the levels. It
    is a judgement."""

    within_rows_per_term: int = 10
    """The regression within levels takes one covariate for every so many rows. It is the usual rule
    of thumb for a regression."""

    crossed_level_sweeps: int = 10
    """The means of crossed levels are taken out in turn this many times. It is a judgement."""

    # The density of a dose
    atom_share: float = 0.06
    """A dose that this share of the rows have is an atom. By judgement, a kernel smooths over
    smaller ties well enough."""

    fewest_atom_rows: int = 10
    """An atom also needs this many rows. It is a judgement."""

    fewest_continuous_doses: int = 3
    """The other doses get a density if they take at least this many values. It is a judgement."""

    normal_score_knots: int = 41
    """The map from doses to normal scores has at most this many knots. It is a judgement."""

    dose_scale_divisor: float = 3.0
    """No row's scale is less than the mean absolute residual over this. It is a judgement."""

    least_dose_scale: float = 1e-3
    """No row's scale is less than this either, in normal scores. It is a judgement."""

    density_bandwidth: float = 1.5
    """The kernel's bandwidth is this many standard deviations, over the fifth root of the rows. It
    is a judgement."""

    heavy_tail_share: float = 0.01
    """This share of the residual's density is a t distribution. It is a judgement."""

    heavy_tail_df: int = 3
    """That distribution has this many degrees of freedom. It is a judgement."""

    mixture_rows: int = 4_000
    """The marginal density mixes the conditional ones of this many rows. By judgement, that is
    enough to find it to about 2%."""

    # Hazards
    most_controls: int = 6
    """At most this many controls are drawn for each case. That keeps six sevenths of the
    information."""

    most_hazard_records: int = 30_000
    """The case-control sample has at most about this many records. It is a bound on cost."""

    hazard_record_share: float = 0.5
    """It may have this share of the number of rows, if that is more. It is a bound on cost."""

    baseline_rows: int = 3_000
    """About this many of the rows at risk settle each step's baseline odds. It is a bound on
    cost."""

    baseline_tolerance: float = 1e-4
    """Those odds are solved for until the mean hazard is within this relative error. It is a
    judgement."""

    least_case_probability: float = 1e-4
    """A learner's probabilities are kept this far from 0 and 1, because a forest's 0 or 1 has no
    log odds. It is a judgement."""

    # The solver of moment equations
    bridge_folds: int = 4
    """This many inner folds choose a bridge's penalty. By judgement, three quarters of the rows
    behave much like all of them."""

    linear_emphasis: float = 50.0
    """The few linear test functions count this many times more than the others. Many weak test
    functions pull a solution toward least squares, which is the confounded answer.
    benchmarks/accuracy.py checks it, on weak_proxies."""

    optional_column_squared_t: float = 9.0
    """Beyond this squared t-ratio, an optional column is set free of its penalty. It is a
    judgement."""

    clear_bridge_gain: float = 4.0
    """More flexibility must gain this much held-out chi-squared, which is two standard errors. It
    is a judgement."""

    most_undefined_share: float = 0.02
    """The solver starts from a function of x if E[g1 | x] crosses zero in at most this share of the
    rows. It is a judgement."""

    largest_bridge_input: float = 3.5
    """A sieve's inputs, and a covariate that a slope varies with, are clipped at this many standard
    deviations. One normal row in 2,000 is beyond it. It is a judgement."""

    # Kernel and sieve bridges
    kernel_penalties: tuple[float, ...] = (
        inf,
        300.0,
        100.0,
        30.0,
        10.0,
        3.0,
        1.0,
        0.3,
        0.1,
        0.03,
        0.01,
        0.003,
        0.001,
    )
    """A kernel bridge chooses among these half-decades, each divided by the number of rows. The
    least suit an outcome with next to no noise. It is a judgement."""

    kernel_test_penalty: float = 10.0
    """This, divided by the number of rows, is the penalty on the kernel's test functions.
    benchmarks/accuracy.py checks it."""

    squares_kernel_weight: float = 0.3
    """This weighs the part of the kernel that is in the proxies' squares. It was set on
    benchmarks/published.py."""

    dose_kernel_weight: float = 3.0
    """This weighs the part in which the proxies' slopes vary with the dose. It was set on
    benchmarks/published.py."""

    dose_kernel_bandwidth: float = 1.4
    """A proxy's slope changes with the dose over this distance, in normal scores. It was set on
    benchmarks/published.py."""

    largest_proxy_square: float = 9.0
    """A proxy's square stops growing here, at three standard deviations. It is a judgement."""

    most_monomials: int = 250
    """A sieve takes further families of monomials only up to this many in all. It is a bound on
    cost: the solver is cubic in them."""

    rows_per_monomial: int = 10
    """It also needs this many rows for each monomial. It is a judgement."""

    most_paired_covariates: int = 12
    """A sieve has products of two covariates only if there are at most this many covariates. It is
    a judgement."""

    # Bridges whose slopes vary
    most_slope_factors: int = 12
    """A bridge's slopes vary with at most this many factors. It is a bound on cost."""

    slope_search_rows: int = 20_000
    """The search for those factors sees at most this many rows. It is a bound on cost."""

    most_slope_half_waves: int = 4
    """A factor is a cosine of at most this many half periods. By judgement, the kernel takes what
    is finer than two full periods."""

    rows_per_slope_product: int = 25
    """Each product of a factor and a linear column needs this many rows. By judgement, with fewer
    it is mostly noise."""

    slope_halving_f: float = 10.0
    """At this F statistic a product keeps half its effect. It is the usual rule for weak
    identification."""

    false_covariate_chance: float = 0.01
    """This bounds the chance that a bridge's slopes are made to vary with an irrelevant covariate.
    It is a judgement."""

    false_modifier_chance: float = 0.05
    """This bounds the chance that a bridge's slopes are made to vary with an irrelevant modifier.
    Including every modifier without a test cost 6% in error on weak_proxies, in
    benchmarks/accuracy.py."""

    second_bridge_share: float = 0.02
    """The second bridge ignores a misfit whose squared correlation is below this. Once the first
    has passed its search, such a misfit costs under half a standard error. Mending all of them cost
    4% in error on weak_proxies."""

    # A user's estimator
    most_classes: int = 20
    """A classifier is refused a target with more values than this. By judgement, such a target is
    an amount."""

    median_rows: int = 20_000
    """The medians that fill missing values come from at most this many rows. By judgement, that is
    enough to find them to within a hundredth of the spread."""

    # Recalibration of a user's estimator
    calibration_folds: int = 3
    """This many inner folds learn the map. By judgement, with two the models of half the rows
    overfit far more than the real one."""

    material_gain: float = 0.05
    """The map must remove this share of the loss. It is a judgement."""

    material_probability_gain: float = 0.01
    """For a probability, recalibration need remove only this share of the loss. Probabilities are
    used as divisors, so their errors matter more. It is a judgement."""

    clear_calibration_t: float = 1.7
    """The gain is clear above this t-ratio. For a calibrated model t is half the root of a
    chi-squared on the map's two or three terms, so chance passes this about once in 100 times."""

    suspect_calibration_t: float = 1.1
    """Above this t-ratio on the first inner fold, the other folds are fitted too. Chance passes it
    about once in 6 times."""

    memorised_share: float = 0.01
    """A training loss below this share of a constant's says nothing about calibration. It is a
    judgement."""

    calibration_rows: int = 3_000
    """This many rows are used to check a model's calibration. The gain expected by chance is then a
    tenth of the gain that counts as material."""

    calibration_events: int = 200
    """For a binary target they must hold this many of the rarer outcome, for the same reason."""

    most_spared_share: float = 0.1
    """Those rows are spared from the fit if they are at most this share of all. By judgement, a
    model barely misses a tenth of its rows."""

    fewest_spared_clusters: int = 40
    """Spared rows can judge a model only if they come from this many clusters. It is a
    judgement."""

    calibration_edge: float = 0.02
    """A prediction counts as no nearer to its bound than this share of the mean, so that one row
    cannot decide. It is a judgement."""

    calibration_prior: float = 0.25
    """Under the logit or log link, this prior keeps the calibration's slopes finite when a few
    events are perfectly separated. It is worth one row. It is a judgement."""

    # Exact fixed effects
    fixed_effect_tolerance: float = 1e-11
    """Conjugate gradients stop when the levels' means of the residuals are this small, against the
    column's root mean square. It is a tolerance."""

    most_fixed_effect_steps: int = 20_000
    """They give up after this many steps. It is a bound on cost: a panel needs about ten."""

    most_within_columns: int = 500
    """The linear regression that starts the backfitting has at most this many columns. It is a
    bound on cost."""

    within_knots: int = 4
    """For the default learner, that regression has a spline with this many knots in each numeric
    covariate. Without it, a confounder with a nonlinear effect leaves a bias that never fades
    (benchmarks/slopes.py)."""

    backfitting_share: float = 0.15
    """After a start with splines, backfitting stops once the effects hold under this share of what
    the splines missed, such as interactions (judgement)."""

    backfitting_bias: float = 0.1
    """After a linear start, it stops once a slope's bias is about this many standard errors
    (judgement)."""

    most_backfitting_rounds: int = 4
    """It stops after this many rounds in any case. It is a bound on cost."""

    # Plain linear models
    rows_per_plain_slope: int = 4
    """With fewer rows than this for each coefficient, a linear model is penalised (judgement)."""

    most_corrected_leverage: float = 0.75
    """A residual is scaled up for its leverage as if that were at most this, so it at most doubles
    (judgement)."""


TUNING = LearnerTuning()
