"""List the names under which each class of record, and each of its fields, is saved in a file.

A record is saved as a JSON object, whose "type" is the class's tag and whose other keys hold its
fields. The tags and keys are the file format, and change only with a new format version. The Python
classes and attributes may be renamed freely. After renaming an attribute, map its old key to the
new name here, as in `freedom="df"`.
"""

from dataclasses import dataclass

from fwlearn.core.bounds import Bounds
from fwlearn.core.notices import Notice
from fwlearn.core.safeguards import Adjustment
from fwlearn.core.wording import Wording
from fwlearn.inference import curve, shape_tests
from fwlearn.inference.constants import IntervalConstants
from fwlearn.inference.dependence import Dependence
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Joint, Scalar
from fwlearn.inference.extrapolation import Extrapolation
from fwlearn.inference.fieller import Fieller
from fwlearn.inference.member import CurveMember
from fwlearn.inference.nearby import Nearby
from fwlearn.inference.satterthwaite import Satterthwaite
from fwlearn.learners import families
from fwlearn.learners.default import boosting, model, terms
from fwlearn.learners.default.bends import Bends, Bent
from fwlearn.series import features, precision, smooth, solve
from fwlearn.series.regions import Region
from fwlearn.store import records, rules
from fwlearn.store.rules import Branch, Question
from fwlearn.tables.axis import Axis


@dataclass(frozen=True)
class Entry:
    """An entry says how one class of record is saved.

    tag: the record's "type" in the file.
    record: the class.
    keys: for each key in the file, the attribute that holds its value.
    """

    tag: str
    record: type
    keys: dict[str, str]


def _entry(tag: str, record: type, same_name: str, **renamed: str) -> Entry:
    """Build the `Entry` that gives a record class's tag and keys in a saved file.

    `same_name` lists, with spaces between them, the keys whose attributes have the same name. Each
    further argument is written `key="attribute"`.
    """
    keys = {key: key for key in same_name.split()}
    return Entry(tag, record, keys | renamed)


ENTRIES = (
    _entry(
        "result",
        records.Result,
        "study wording axes curve average support "
        "tables figures notes titles histograms adjustments baseline "
        "group_counts extrapolation notices",
        blind="unsupported",
        widest="widest_margin",
        splits="repeat_smooths",
        events="event_study",
        learned="learned_basis",
        marginal="marginal_estimates",
    ),
    _entry("follow_ups", records.FollowUps, "tests projection importance fragility tipping"),
    _entry("tipping", records.Tipping, "arm scale widest level shift shifts answers"),
    _entry(
        "event_study",
        records.EventStudy,
        "times effects covariance units placebo base along is_windowed",
    ),
    _entry("pooled_effects", records.PooledEffects, "labels effects covariance"),
    _entry(
        "baseline",
        records.Baseline,
        "columns levels kinds values quartiles target arms arm_rows",
        ones="counts_of_ones",
    ),
    _entry("fragility", records.Fragility, "r2 r2_interval strongest"),
    _entry("benchmark", records.Benchmark, "columns outcome treatment"),
    _entry(
        "study",
        records.Study,
        "estimand rows dropped weightless clusters folds repeats splitting train_rows "
        "seed call versions strata weighted covariates learners known size_rule "
        "safeguards blocks",
        one_armed="one_armed_row_count",
    ),
    _entry(
        "wording",
        Wording,
        "quantity axis assumptions ratio average arms measure percent among method time "
        "ratio_name of_no_event units timeless_quantity timeless_measure "
        "starts_at_time_zero details",
        reference="null_value",
    ),
    _entry("axis", Axis, "name kind levels", gaps="allows_missing", numbers="level_values"),
    _entry(
        "scalar",
        Scalar,
        "estimate std_error bounds fieller null_t",
        freedom="df",
        components="variance_coefficients",
    ),
    _entry("extrapolation", Extrapolation, "column categorical doses amounts", cells="group_codes"),
    _entry("fieller", Fieller, "covariance f_ratio"),
    _entry("notice", Notice, "code category subject text"),
    _entry("adjustment", Adjustment, "name rows effect"),
    _entry("design", Design, "df small_sample least_df", free="free_share"),
    _entry("satterthwaite", Satterthwaite, "working squares"),
    _entry("dependence", Dependence, "correlation band_draws", axes="projections"),
    _entry("bounds", Bounds, "low high"),
    _entry(
        "region",
        Region,
        "codes low high reason",
        grouped="fixed_columns",
        ranged="ranged_columns",
        guess="fallback_estimate",
    ),
    _entry("nearby", Nearby, "numeric knots categorical", cells="group_codes"),
    _entry("spiked", features.Spiked, "smooth spikes"),
    _entry(
        "joint",
        Joint,
        "estimates band_draws",
        freedom="df",
        loadings="covariance_root",
        components="variance_coefficients",
    ),
    _entry("support", records.Support, "grid edges counts"),
    _entry("test", shape_tests.TestResult, "null statistic p_value"),
    _entry(
        "curve",
        curve.Curve,
        "low high design seed nearby allows_for_bias bias_weight "
        "differences_hold_larger_fit variance_lasts_to_bound constants",
        tilt="added_slopes",
        lift="calibration_offset",
        lift_precision="offset_precision",
        members="smoothers",
    ),
    _entry(
        "interval_constants",
        IntervalConstants,
        "bias_allowance difference_critical_value nearby_bandwidth slope_step band_draws "
        "widest_log_ratio",
    ),
    _entry(
        "member",
        CurveMember,
        "smooth covariance variance link_columns",
        units="satterthwaite_matrices",
        forms="score_interval_matrices",
    ),
    _entry(
        "smooth",
        smooth.Smooth,
        "fits precision shrink label parents",
        shares="estimate_weights",
        chosen="size_rule_weights",
        wider="interval_weights",
        offset="mean_correction",
    ),
    _entry(
        "solved",
        solve.Solved,
        "features center scale coef",
        heft="local_weight",
        ones="constant_coef",
        null="null_space",
        root="inverse_gram_root",
    ),
    _entry("precision", precision.Precision, "knots", heights="log_precisions", level="intercept"),
    _entry("constant", features.Constant, ""),
    _entry("linear", features.Linear, ""),
    _entry("natural", features.NaturalFeatures, "knots"),
    _entry("bspline", features.BSplineFeatures, "knots degree"),
    _entry("polynomial", features.PolynomialFeatures, "low high recurrence"),
    _entry("fourier", features.FourierFeatures, "low high size periodic"),
    _entry("wavelet", features.WaveletFeatures, "knots support heights"),
    _entry("partition", features.PartitionFeatures, "knots degree"),
    _entry("cosines", features.CosineFeatures, "center frequencies phases"),
    _entry(
        "surface",
        features.Surface,
        "numeric categorical",
        cells="group_codes",
        main="main_effect_bases",
        inner="interaction_bases",
    ),
    _entry(
        "learned_basis",
        records.LearnedBasis,
        "candidates overlap_weighted ranking",
        spread="mean_jackknife_variance",
    ),
    _entry("candidate", records.Candidate, "name models", levels="mean_predictions"),
    _entry("ranking", records.Ranking, "groups shares targeting area calibration area_from_lowest"),
    _entry("model", model.Learned, "family additive trees columns"),
    _entry("bent", Bent, "bends model"),
    _entry("bends", Bends, "columns center scale directions"),
    _entry("family", families.GlmFamily, "link shift scale", top="max_linear_predictor"),
    _entry("trees", boosting.Trees, "center scale text"),
    _entry("term_sum", terms.TermSum, "terms coefs"),
    _entry("line", terms.Line, "column center scale low high"),
    _entry("waves", terms.Waves, "column knots positions"),
    _entry("shape", terms.Shape, "column knots heights"),
    _entry("step", terms.Step, "column threshold above"),
    _entry("levels", terms.Levels, "column codes"),
    _entry(
        "decision",
        rules.Decision,
        "rule arms treatment outcome axes titles curves value best shares leaves "
        "profile rows weighted warnings effects adjustments",
        tried="learned_rule_gain",
        terms="objective",
    ),
    _entry("terms", rules.RuleObjective, "costs minimize budget cost_columns"),
    _entry("threshold", rules.Threshold, "gain tied"),
    _entry("lottery", rules.Lottery, "among share"),
    _entry("branch", Branch, "question yes no"),
    _entry("question", Question, "column threshold codes", gaps="answer_if_missing"),
    _entry("gap", terms.Missing, "column"),
)
BY_TAG = {entry.tag: entry for entry in ENTRIES}
BY_CLASS = {entry.record: entry for entry in ENTRIES}
