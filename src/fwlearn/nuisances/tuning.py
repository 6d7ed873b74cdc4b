"""These values tune the nuisance functions. Each says what it does, and where it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NuisanceTuning:
    # Overlap
    doubtful_clipped_share: float = 0.02
    """A warning is given if more than this share of the rows are at a bound or lack overlap. Fewer
    barely move an average (judgement)."""

    overlap_threshold_factor: float = 10
    """Overlap is poor where a probability is below its average times this, over sqrt(n) log n. For
    an even split that is the 5 / (sqrt(n) log n) of Gruber et al. (2022)."""

    max_overlap_threshold: float = 0.2
    """With few rows, that threshold is at most this share of the average (judgement)."""

    overlap_floor: float = 1e-9
    """This is added to each row's overlap weight so that none is zero. It is a tolerance."""

    min_overlap: float = 0.1
    """An arm has no counterparts if under this share of its rows have a fair probability of the
    other arm. A fair one is over this same share of that arm's average (judgement)."""

    separation_odds: float = 1e4
    """A covariate that separates the arms stops the fit only if the odds against that happening by
    chance, in any covariate, are over this (judgement)."""

    separation_screen_rows: int = 200
    """The search for separation looks first at this many rows on each side. It affects only the
    cost."""

    separation_rows_per_level: int = 4
    """A category with fewer rows for each level may separate the arms by chance, so it does not
    stop the fit (judgement)."""

    # Probabilities that are known by design
    min_known_probability: float = 1e-300
    """A column of known probabilities must be at least this, since scores divide by it. It is a
    tolerance."""

    probability_sum_tolerance: float = 1e-6
    """Two arms' known probabilities may add up to this much over 1. It allows for rounding."""

    wrong_chance_z: float = 5
    """A known probability is doubted if the number of events is more than this many standard errors
    from what it implies (judgement)."""

    # Truncation
    negligible: float = 1e-12
    """Without safeguards, a divisor is kept above this share of its typical size, and to reach that
    level is an error. It is a tolerance."""

    truncation_t_ratio: float = 2.0
    """The rows that set a truncation level must have a mean this many standard errors above 0. That
    takes four events (judgement)."""

    truncation_t_tolerance: float = 1e-9
    """A t-ratio may fall this far short, so that rounding does not reject exactly four events."""

    max_truncation_bound: float = 0.5
    """A truncation level is at most this share of the divisor's mean, so that a model with nothing
    to learn is left alone (judgement)."""

    tied_group_fractions: int = 200
    """A group of rows with tied fitted values is brought in by this many steps (judgement)."""

    min_tied_group_fraction: float = 1e-6
    """The smallest fraction of a tied group that is tried as a step is this one (judgement)."""

    # Means
    few_events: int = 5
    """A ratio with fewer events in an arm gets a warning. It is the usual least count for a
    chi-squared test."""

    min_ratio_events: int = 2
    """A ratio with fewer events in an arm is refused, since one gives no variance."""

    small_arm_share: float = 0.25
    """An arm is small if it has under this share of the other's rows. A shared model is then mostly
    the other arm's (judgement)."""

    min_small_arm_rows: int = 30
    """A small arm is fitted apart only if it has this many rows. With fewer it can learn little
    more than its mean (judgement)."""

    tiny_level_rows: int = 10
    """A covariate's levels are tiny if the typical row's level has fewer rows. The bias is then a
    tenth of the effect or more."""

    tiny_level_z: float = 3.0
    """Tiny levels clearly differ if their z-score is above this (judgement)."""

    tiny_level_rcond: float = 1e-9
    """The regression in that test drops relatively smaller singular values. It is a tolerance."""

    # Instruments
    weak_instrument_f: float = 20
    """An instrument is weak below this F statistic, at which Fieller's interval is a quarter wider
    than the usual one."""

    # Doses
    grid_doses: int = 20
    """The outcome is predicted at about this many doses. It is a bound on cost: each is one more
    prediction for every row."""

    grid_rank_weight: float = 3
    """In spacing those doses, rank counts this many times as much as value (judgement)."""

    dose_weight_cap_factor: float = 0.5
    """A dose's weight is at most this over the threshold of poor overlap (judgement)."""

    min_dose_weight_cap: float = 5
    """The cap on a dose's weight is never below this (judgement)."""

    rows_per_dose_range: int = 100
    """Support is assessed in ranges of doses that have about this many rows or more (judgement)."""

    min_dose_ranges: int = 2
    """There are at least this many such ranges, unless ties merge them (judgement)."""

    max_dose_ranges: int = 10
    """There are at most this many ranges of doses (judgement)."""

    poor_mean_dose_weight: float = 0.6
    """A range is poorly supported if its weights, which should average 1, average less than this
    (judgement)."""

    poor_effective_share: float = 0.15
    """A range is also poorly supported if its effective sample size is under this share of its rows
    (judgement)."""

    # Quantiles
    outcome_tail_share: float = 0.02
    """The location model of a quantile winsorises the outcome beyond the range that leaves this
    share in each tail (judgement)."""

    outcome_range_margin: float = 0.25
    """The winsorising range is widened at each end by this share of its length (judgement)."""

    residual_cap_quantile: float = 0.99
    """The scale model caps absolute residuals at a multiple of this quantile (judgement)."""

    residual_cap_factor: float = 2
    """Absolute residuals are capped at this multiple of `residual_cap_quantile` (judgement)."""

    min_scale_share: float = 0.02
    """A fitted scale is at least this share of the mean absolute residual (judgement)."""

    min_scale: float = 1e-150
    """If every residual is zero, a fitted scale is at least this. It is a tolerance."""

    bandwidth_factor: float = 1.2
    """The density's bandwidth is this, times the residuals' spread, times n to the power -1/5. The
    form is Silverman's rule of thumb, and the factor is judgement."""

    newton_steps: int = 3
    """A quantile gets at most this many Newton steps. It is a bound on cost: a step that gains
    nothing ends them sooner."""

    newton_gain_factor: float = 8
    """A Newton step is kept if it lowers the check loss by this many times p (1 - p) / density,
    which is more than fitting noise would (judgement)."""

    quantile_move_errors: float = 2
    """The density is checked against how far the quantile moves over this many standard errors,
    which is about the half-width of a 95% interval (Woodruff 1952)."""

    clear_trough_z: float = 3.5
    """The density is lowered only if that check gives a larger z-score than this, which chance
    reaches in one fold of a thousand."""

    negligible_tie_magnification: float = 1.01
    """Ties lower the density only if they magnify the quantile's moves by more than this
    (judgement)."""

    doubtful_density_reduction: float = 1.3
    """A warning is given if the density was lowered by more than this factor on average
    (judgement)."""

    min_refit_arm_rows: int = 10
    """A user's quantile model is refitted on half the rows only if each arm has more than this many
    there (judgement)."""

    quantile_misfit_margin: float = 0.05
    """The share of rows below a fitted quantile may miss its level by this much, beyond sampling
    error, without a warning (judgement)."""

    quantile_misfit_z: float = 4
    """That sampling error is taken as this many standard errors (judgement)."""

    tie_extreme_share: float = 0.01
    """The width for scattering a tie at one end is never measured to a value within this share of
    the other end, where it might be an outlier (judgement)."""

    # Survival
    time_tolerance: float = 2.0**-23
    """Times that differ by this share are tied. Single precision, as in Stata's floats, turns 0.3
    into 0.30000001."""

    timeline_steps: int = 60
    """Follow-up is cut into about this many steps. It is a bound on cost: the bias of a coarse
    timeline falls with its square."""

    life_table_cells: int = 1_000_000
    """Without covariates, rows times steps may reach this, so that the estimate is a life table. It
    is a bound on cost."""

    timeline_extra_rows: int = 30
    """This many rows are added to those at risk when steps are spaced, so that the last few rows do
    not take many steps (judgement)."""

    event_knots: tuple[float, ...] = (0.125, 0.375, 0.625, 0.875)
    """An event's hazard has knots at these quantiles of the cases' times. Their number is a bound
    on cost."""

    censoring_knots: tuple[float, ...] = (0.02, 0.18, 0.34, 0.5, 0.66, 0.82, 0.98)
    """The hazard of censoring has more knots, because it can depend sharply on the date of entry
    (judgement)."""

    min_outcome_variance: float = 1e-14
    """A row whose outcome has no more variance than this expects no event. It is a tolerance."""

    thin_follow_up_probability: float = 0.1
    """Follow-up is thin for a row with a smaller probability of staying uncensored, since it stands
    for over ten (judgement)."""

    thin_follow_up_share: float = 0.02
    """With more than this share of such rows the answer leans on them, and a warning is given
    (judgement)."""

    sure_follow_up_probability: float = 0.99
    """Rows with a larger probability of staying uncensored are taken to be free of censoring
    (judgement)."""

    negligible_survival: float = 0.03
    """A survival curve that has fallen this low is taken to have reached zero (judgement)."""

    horizon_overshoot: float = 1.25
    """If the curve has run out, the horizon may be up to this many times the longest follow-up,
    since that changes next to nothing (judgement)."""

    emptied_survival: float = 0.2
    """A curve that ends at zero is known beyond its end, unless one more row followed to that end
    would have left it above this (judgement)."""

    few_rows_left: float = 2
    """A curve's fall to zero gets a warning only if one more row would have left a larger share
    than this many of the arm's rows make up (judgement)."""

    few_followed: int = 10
    """Fewer rows than this at the horizon are few: one more event among them moves a survival curve
    by a tenth (judgement)."""

    start_stop_p_value: float = 1e-4
    """Clusters look like start-stop data if the place of their events is less likely than this by
    chance (judgement)."""

    # Panels
    min_modelled_units: int = 5
    """A cohort or its controls need this many units for a model: one for each of the default
    folds."""

    min_training_units: int = 2
    """They also need this many units in the training fold, since one can teach a model nothing."""

    assessed_cells: int = 12
    """The trend's fit is assessed in at most this many cells. It is a bound on cost."""

    balanced_cohorts: int = 8
    """Balance is assessed for at most this many cohorts. It is a bound on cost."""

    # Visits
    few_followers: int = 10
    """A plan with fewer followers gets a warning. A standard error is then itself uncertain by a
    quarter."""

    tolerated_scarce_rows: int = 2
    """This many rows may lack overlap at a visit without a warning (judgement)."""

    crude_survival_steps: int = 20_000
    """The crude survival curve rounds each time up to one of this many steps before the horizon, so
    that partitions can be added up. That changes no printed digit."""

    dead_end_expected_count: int = 20
    """People with some history are taken to be unable to follow a plan if none did, although this
    many would have at the overall rate. Chance does that less than once in 10^8 (judgement)."""

    dead_end_most_values: int = 10
    """Only a covariate with at most this many values is searched for such a history (judgement)."""

    unknown_mean: float = 0.5
    """This is predicted at a step that no training row reaches by any plan (judgement)."""

    min_denominator: float = 1e-300
    """This keeps a product of chances from being zero. It is a tolerance."""

    # Bridges
    max_proxy_columns: int = 50
    """A bridge takes at most this many columns of proxies. It is a bound on cost: each has a model
    of its own."""

    proxy_search_rounds: int = 2
    """The default learner searches for terms this many times in a proxy's mean (judgement)."""

    min_proxy_scale: float = 1e-3
    """A standardised proxy's residuals are taken to have at least this standard deviation. It is a
    tolerance."""

    treatment_product_f: float = 40.0
    """At this F statistic, a proxy's product with the treatment keeps half its effect
    (judgement)."""

    dose_shuffles: int = 3
    """The doses are shuffled this many times, which adds a third of one draw's variance."""

    shuffle_groups: int = 30
    """With modifiers, doses are shuffled within about this many groups of rows (judgement)."""

    min_shuffle_group_rows: int = 10
    """Each group within which doses are shuffled has at least this many rows (judgement)."""

    clear_moment_error: float = 2.0
    """A bridge fails its equation only if its moment error is above this. A sound bridge has an
    error of 1 to 1.7, since fitting adds noise. It was set on the designs of
    benchmarks/accuracy.py, at 100 to 15,000 rows."""

    material_unmet_share: float = 0.06
    """A bridge that is nearly sound passes any fixed error once the rows are many. So the unmet
    share of the equation must be above this too. It was set on the same designs."""

    chance_unmet_rows: float = 100.0
    """This over the number of rows is added to that share, for what chance leaves unmet in few
    rows. It was set on the same designs."""

    # The scale of a proxy
    scale_values: int = 2_000
    """A scale keeps at most this many values. It is a bound on memory: neighbouring ones then
    differ by about 0.004 in normal score."""

    scale_rows: int = 10_000
    """A scale is fitted to at most this many rows. It is a bound on cost."""

    scale_cubic_covariates: int = 30
    """This many covariates enter that fit as cubics, and the others as lines. It is a bound on
    cost."""

    scale_rows_per_term: int = 10
    """Fitting a proxy's scale needs this many rows for each term, by the usual rule of thumb."""

    scale_knots: tuple[float, ...] = (-2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0)
    """The transformation is straight between these normal scores. About 2% of the rows lie beyond
    each end (judgement)."""

    scale_sweeps: int = 200
    """A scale's ten slopes are found by this many sweeps of coordinate ascent (judgement)."""

    scale_rank_tolerance: float = 1e-10
    """That fit takes smaller singular values and eigenvalues for zero. It is a tolerance."""

    # The strength of proxies
    weak_proxy_correlation: float = 0.4
    """Proxies are weak below this partial correlation, at which the correction magnifies noise 2.5
    times (judgement)."""

    weak_proxy_f: float = 10.0
    """Proxies are weak below this F statistic. It is Staiger and Stock's (1997) rule of thumb."""

    strength_rows: int = 100_000
    """Strength is measured on at most this many rows, which give a correlation to within 0.003."""

    strength_rows_per_covariate: int = 4
    """At most one covariate is partialled out for each this many rows (judgement)."""

    unrelated_p_value: float = 0.01
    """A proxy counts as unrelated to the other side if its p-value is above this (judgement)."""

    needed_p_value: float = 0.001
    """A further combination of the proxies is needed only if the treatment shifts it with a p-value
    below this (judgement)."""

    material_shift_share: float = 0.25
    """That shift must also be over this share of the total. A proxy that is not linear in the one
    confounder, such as a 0/1 flag, leaves a further combination with less (judgement)."""

    ill_posedness_degrees: tuple[int, ...] = (1, 2, 3)
    """Ill-posedness is reported for polynomials of these degrees in the proxies (judgement)."""

    max_polynomial_argument: float = 3.5
    """Standardised proxies are clipped to this size before their powers are taken (judgement)."""

    correlation_tolerance: float = 1e-12
    """A correlation is at least this where it divides. It is a tolerance."""

    min_needed_correlation: float = 1e-6
    """A correlation is at least this where it divides a shift. It is a tolerance."""

    whitening_tolerance: float = 1e-9
    """Whitening drops the eigenvalues below this share of the largest. It is a tolerance."""

    min_largest_eigenvalue: float = 1e-3
    """The largest counts as at least this, so that columns of pure rounding error are dropped."""

    # Slopes
    least_variance_left: float = 1e-9
    """With a smaller share of the treatment's variance left after adjustment, what is left is
    rounding, and there is no slope."""

    little_variance_left: float = 0.01
    """Below this share, the fit warns that the covariates nearly fix the treatment (judgement)."""

    smoothness_test_rows: int = 5_000
    """A covariate that fixes the treatment is looked for in about this many rows. It is a bound on
    cost."""

    roughness_quantile: float = 0.97
    """The treatment's roughness is this quantile of its absolute second differences. It passes
    over the wide gaps in a covariate's tails (judgement)."""

    max_relative_roughness: float = 0.1
    """A covariate nearly fixes the treatment if its order leaves this share of the roughness. That
    is 1% of the variance, as in `little_variance_left`."""

    most_cell_columns: int = 3
    """With more `by` columns the basis is learned, and the rows are not divided into cells."""

    most_cell_values: int = 10
    """A numeric `by` column with at most this many values has a cell for each (judgement)."""

    most_cell_bins: int = 8
    """Any other is cut into at most this many bins. They then hold 98% of a line's variance."""

    rows_in_binned_level: int = 50
    """A set of levels is crossed with bins only if this many rows are left in the mean part. That
    widens an interval by about 1%."""

    rows_in_grouped_level: int = 10
    """It is crossed with groups if this many are left. Groups may differ far more than neighbouring
    bins do, so they are worth more (judgement)."""

    noticeable_flattening: float = 0.1
    """The fit warns if levels of two rows flatten the curve by more than this share (judgement)."""


TUNING = NuisanceTuning()
