"""These values tune the series smoother. Each says what it does, and where it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeriesTuning:
    # The overview of the rows
    sample_rows: int = 20_000
    """Knots and the variance function are learned from about this many rows. It is a bound on
    cost."""

    plentiful_rows: int = 20_000
    """Beyond this many effective rows, leverage alone tells the degrees of freedom (judgement)."""

    spike_share: float = 0.05
    """A spike, which is a value with a basis function of its own, has at least this share of the
    rows (judgement)."""

    spike_rows: int = 20
    """A spike has at least this many rows, which is enough to estimate its value (judgement)."""

    spike_height: int = 5
    """A spike has at least this multiple of either neighbour's rows, which is more than a count's
    distribution gives (judgement)."""

    # The ladder of sizes
    curve_sizes: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 29, 38, 50)
    """A curve is tried with these numbers of functions: every small size, then steps of about 1.3
    (judgement)."""

    surface_sizes: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17)
    """Each column of a surface is tried with these numbers of functions. The list is shorter than
    a curve's, because every column adds so many (judgement)."""

    tensor_sizes: tuple[int, ...] = (1, 2, 3, 4, 6, 8)
    """Each column brings these numbers of functions to the interactions. Eight in each of three
    columns is already 512 (judgement)."""

    size_growth: float = 1.3
    """Past the end of a list of sizes, the next is about this multiple of the last (judgement)."""

    max_tensor_columns: int = 3
    """With more numeric columns than this, a surface is additive. A fourth would leave room for
    only 4 functions of each (judgement)."""

    max_functions: int = 2_000
    """No basis may have more functions. It is a bound on cost: the Gram matrix then takes 32 MB."""

    max_chosen_functions: int = 300
    """A size rule considers at most this many functions, beyond one for each group (judgement)."""

    size_per_cube_root: float = 1.4
    """A size rule considers sizes up to this multiple of the cube root of the number of rows
    (judgement)."""

    size_limit_for_few_rows: int = 6
    """The limit by the cube root never falls below this size (judgement)."""

    rows_per_estimate_function: int = 4
    """A basis that may give the estimate needs this many rows for each function (judgement)."""

    rows_per_interval_function: int = 2
    """A basis that only gives the interval needs this many rows for each function (judgement)."""

    interval_size_exponent: float = 0.2
    """The interval's fit of a curve in one number has at least n to this power functions. That is
    the rate at which a smooth curve's detail comes into view (judgement)."""

    max_size_for_detail: int = 4
    """The least size that `interval_size_exponent` asks for stops growing here. It was set on
    benchmarks/accuracy.py and benchmarks/field.py."""

    wavelet_level: int = 7
    """A wavelet's scaling function is tabulated at 2^level points to the unit (judgement)."""

    # The weights of the sizes
    temperature: float = 3.5
    """A size's weight falls by the factor e when its risk rises by this multiple of the noise that
    one function fits. Akaike's weights would have 2. It was set on benchmarks/accuracy.py."""

    estimate_prior_decay: float = 0.5
    """In the estimate, each further function makes a size exp(-decay) times as likely. It was set
    on benchmarks/accuracy.py."""

    interval_prior_decay: float = 0.25
    """The interval's prior decays at this slower rate, since it must allow for features that the
    estimate does best to smooth over. It was set on benchmarks/accuracy.py."""

    negligible_curve_share: float = 0.002
    """A curve's sizes with less weight than this are not kept. It is a bound on cost."""

    negligible_surface_share: float = 0.01
    """A surface's sizes, which are many more, are not kept with less weight than this. It is a
    bound on cost."""

    optimistic_function_cost: float = 1.25
    """A size is scored only if it would matter when each function adds this multiple of the noise
    to the risk, where 2 is expected. It is for speed only."""

    merge_from_functions: int = 60
    """Surfaces that only give the interval are merged if both have about this many functions or
    more (judgement)."""

    merge_size_ratio: float = 0.85
    """Two surfaces that only give the interval are merged if the smaller has this share of the
    larger one's functions (judgement)."""

    halvings: int = 5
    """The split rule halves the rows this many times. It is K of the paper's Algorithm 1
    (judgement)."""

    # The variance function, whose inverse weights the rows
    variance_fewest_rows: int = 50
    """Fewer rows than this cannot show a variance function (judgement)."""

    variance_knots: int = 33
    """The variance function is stored at this many quantiles of a column. They lie at every 32nd
    of the rows, so the halves and quarters of `variance_hats` fall on them (judgement)."""

    variance_hats: tuple[int, ...] = (1, 2, 3, 5)
    """The variance function is an average of models with these numbers of hat functions in each
    column: flat, a trend, then halves and quarters (judgement)."""

    variance_rows_per_coefficient: int = 20
    """A model of the variance needs this many rows for each coefficient (judgement)."""

    variance_coefficient_penalty: int = 4
    """Each coefficient adds this much to a variance model's scaled deviance (judgement)."""

    long_tail_spread: float = 3.5
    """A column that reaches more than this many interquartile ranges from its median gets a term
    for its tail in the models of the variance (judgement)."""

    sparse_share: float = 0.2
    """An outcome is sparse if this share of the rows sit at one end. With fewer, the noise keeps
    its shape well enough (judgement)."""

    sparse_cushion: float = 0.25
    """This share of the mean square is added to a sparse outcome's squared residuals while they
    are fitted. It was set on benchmarks/field.py."""

    sparse_least_variance: float = 0.05
    """A sparse outcome's variance is never believed to be under this share of its mean variance.
    It was set on benchmarks/field.py."""

    gamma_steps: int = 6
    """The gamma regression of the residuals' magnitudes takes this many steps (judgement)."""

    gamma_log_bound: int = 7
    """The gamma regression holds its log means within this distance of zero (judgement)."""

    # The pilot fit, whose residuals show the variance
    pilot_sizes: tuple[int, ...] = (13, 8, 5, 3, 2)
    """The pilot takes the first of these sizes for which there are enough rows (judgement)."""

    pilot_tensor_size: int = 3
    """Each column brings at most this many functions to the pilot's interactions (judgement)."""

    pilot_max_tensor_columns: int = 3
    """With more numeric columns than this, the pilot is additive (judgement)."""

    pilot_rows_per_function: int = 15
    """The pilot needs this many rows for each function (judgement)."""

    pilot_rows_per_group: int = 2
    """A pilot of the groups' means alone needs this many rows for each group (judgement)."""

    pilot_least_residual_share: float = 0.1
    """When a pilot residual is scaled up, 1 - leverage counts as at least this (judgement)."""

    # Shortcuts
    shortcut_rows: int = 8_000
    """From this many rows on, the shortcuts for many rows are used. They are for speed: with
    fewer, the dense pass is about as quick."""

    cell_tail_quantiles: tuple[float, ...] = (0.001, 0.005, 0.995, 0.999)
    """Cells are also cut at these quantiles, because leverage changes fastest in the tails
    (judgement)."""

    cell_buckets: int = 8_192
    """A table of this many even buckets finds a value's cell. It is for speed only: there are far
    more buckets than cells, so few of them hold an edge."""

    small_leverage: float = 0.02
    """Where leverage is under this, a cell's mean leverage stands in for each row's. A row's risk
    is then within about 4% of exact (judgement)."""

    quadratic_series_leverage: float = 0.01
    """For a cluster whose total leverage is under this, I + H + H^2 stands in for (I - H)^-1. It
    is for speed, and is right to one part in a million."""

    linear_series_leverage: float = 0.001
    """For a cluster whose total leverage is under this, I + H stands in for (I - H)^-1. It is for
    speed, and is right to one part in a million."""

    triangular_from_functions: int = 32
    """From this many functions on, the root of the inverse Gram matrix is triangular, which saves
    room in a saved fit. Smaller roots take no room to speak of (judgement)."""

    sparse_spline_rows: int = 1_000
    """From this many rows on, a natural spline is evaluated by a sparse product. It is for speed
    only."""

    most_counted_edges: int = 64
    """With up to this many edges, a value's cell is found by counting and not by searching. It is
    for speed only, and must stay under 256 because the count is kept in one byte."""


TUNING = SeriesTuning()
