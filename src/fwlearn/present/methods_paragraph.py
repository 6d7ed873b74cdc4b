"""Say how a fit was made, in words that a paper can use."""

import re
from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

from fwlearn.core.text import format_value, listed
from fwlearn.present.over_time import is_over_time, latest, quantity_over_time
from fwlearn.present.tuning import TUNING
from fwlearn.present.view import View, rows_in_other_arms
from fwlearn.series.features import Transformed
from fwlearn.store.records import Result

SIZE_RULES = {
    "average": ", averaged over numbers of terms by their estimated prediction error",
    "loo": ", with the number of terms chosen by leave-one-out cross-validation",
    "split": ", with the number of terms chosen by repeated sample splitting",
}
SPLITTINGS = {
    "pooled": ", with {folds}-fold cross-fitting (Chernozhukov and colleagues 2018)",
    "averaged": ", with {folds}-fold cross-fitting (Chernozhukov and colleagues 2018)",
    "single": ", on one random half of the rows, with the other half kept for the estimate",
    "none": ", on the same rows as the estimate",
}
DEFAULT_LEARNERS = (
    "penalised additive models, with gradient-boosted trees where those improved the fit"
)


class _SafeguardUse(NamedTuple):
    """This records what one safeguard, such as the truncation of weights, did in one fit.

    row_count: how many rows it acted on.
    sentence: a sentence that says what it did.
    fit_name: the name of the fit within a family of fits, such as "quantile 0.25".
    """

    row_count: int
    sentence: str
    fit_name: str


def methods_paragraph(views: Sequence[View]) -> str:
    """Write the methods paragraph of one fit, or of a family of fits."""
    result = views[0].result
    study = result.study
    sentences = _estimand_sentences(views)
    if study.covariates:
        sentences.append(f"We adjusted for {_covariates_text(result, study.covariates)}.")
    sentences += views[-1].result.wording.details
    sentences += _nuisance_sentences(result)
    if result.axes:
        sentences += _curve_sentences(result)
    sentences.append(_standard_error_sentence(result))
    if "census" in result.figures:
        sentences.append("The target population was taken as known, with no sampling error.")
    sentences += _band_sentences(result, len(views))
    sentences += _safeguard_sentences(views)
    if study.dropped:
        sentences.append(f"We left out {study.dropped:,} incomplete rows.")
    sentences.append(f"The random seed was {study.seed}.")
    return " ".join(sentences)


def _estimand_sentences(views: Sequence[View]) -> list[str]:
    """Say what was estimated, from which rows, and by what method.

    A `View` holds one fit's numbers. There are several `views` if one call made several fits, such
    as a fit for each arm or horizon.
    """
    result = views[0].result
    if is_over_time(views):
        quantities = f"the {quantity_over_time(views)}, at {len(views)} horizons"
    else:
        quantities = listed([f"the {view.result.wording.quantity}" for view in views])
    by_method = f", by {result.wording.method}" if result.wording.method else ""
    sentences = [
        f"We estimated {quantities}, from {result.study.rows:,} {result.wording.units}{by_method}, "
        f"using fwlearn {result.study.versions['fwlearn']}, which implements and extends the "
        "method of Yang, Kuchibhotla and Tchetgen Tchetgen (2023)."
    ]
    # Fits at several horizons share their rows, so only the last horizon's are described.
    results_to_count = (
        [latest(views).result] if is_over_time(views) else [view.result for view in views]
    )
    other_rows = rows_in_other_arms(results_to_count)
    if other_rows:
        if "visits" in result.tables:
            reason = "kept to neither plan, and were used until they departed from one"
        else:
            reason = "were in arms that are not compared"
        sentences.append(f"Of these, {other_rows:,} {reason}.")
    if len(results_to_count) == 1:
        sentences += _follow_up_sentences(results_to_count[0], is_over_time(views))
    elif any(counted.missing_outcomes for counted in results_to_count):
        sentences.append(_missing_by_arm_sentence(results_to_count))
    return sentences


def _missing_by_arm_sentence(results: Sequence[Result]) -> str:
    """Write a sentence that says how many outcomes were missing in each arm.

    An arm that is common to several of the `results`, such as the control, is named only once.
    """
    missing_by_arm = {}
    for result in results:
        # The names and the counts list the arms in the same order.
        for arm, counts in zip(result.arm_names, result.tables["counts"], strict=False):
            missing_by_arm[arm] = counts["outcomes_lost"]
    by_arm = listed([f"{count:,} with {arm}" for arm, count in missing_by_arm.items()])
    return f"The outcome was missing for {by_arm}."


def _follow_up_sentences(result: Result, is_last_horizon: bool) -> list[str]:
    """Say how many outcomes were missing, and how long follow-up was, where either applies.

    `is_last_horizon` is True if this fit is the last of several at different horizons. The count of
    missing outcomes is then said to be "at the last horizon".
    """
    sentences = []
    missing = result.missing_outcomes
    if missing:
        when = " at the last horizon" if is_last_horizon else ""
        share = missing / result.study.rows
        sentences.append(f"The outcome{when} was missing for {missing:,} ({share:.1%}).")
    # `figures` holds the fit's diagnostic numbers. The loop runs once if the fit recorded a median
    # follow-up, and otherwise not at all.
    medians = result.figures.get("median_follow_up", {})
    for median in medians.values():
        sentences.append(
            f"Median follow-up, by the reverse Kaplan-Meier method (Schemper and Smith 1996), was "
            f"{format_value(median)} ({result.wording.time})."
        )
    return sentences


def _covariates_text(result: Result, columns: Sequence[str]) -> str:
    """Name these columns, or count them if they are too many to name."""
    if len(columns) > TUNING.max_named_covariates:
        return f"{len(columns):,} covariates"
    return listed([result.title(column) for column in columns])


def _compares_plain_means(result: Result) -> bool:
    """Say whether the fit is an unadjusted comparison of the arms' means, with no models fitted."""
    return not result.study.folds and result.has_arm_means


def _nuisance_sentences(result: Result) -> list[str]:
    """Say which nuisance functions were known, and how the others were estimated."""
    study = result.study
    sentences = []
    if study.known:  # This lists the nuisances that were known and so not estimated.
        sentences.append("The propensity score was known by design, and was not estimated.")
    if _compares_plain_means(result):
        sentences.append("With nothing else to adjust for, the arms' plain means were compared.")
        return sentences
    # A plain regression of the outcome has no nuisances. Its `method`, the text that names a causal
    # estimator, is empty.
    is_plain_regression = not study.covariates and not result.wording.method
    needed_no_cross_fitting = not study.folds
    if needed_no_cross_fitting or is_plain_regression:
        return sentences

    learners = DEFAULT_LEARNERS
    if study.learners:
        learners = f"{listed(study.learners)}, and any others by {DEFAULT_LEARNERS}"
    splitting = SPLITTINGS[study.splitting].format(folds=study.folds)
    if study.repeats > 1:
        splitting += f", repeated {study.repeats} times"
    if study.train_rows:
        splitting += f", each on about {study.train_rows:,} rows"
    subject = "The other nuisance functions" if study.known else "Nuisance functions"
    sentences.append(f"{subject} were estimated by {learners}{splitting}.")
    return sentences


def _curve_sentences(result: Result) -> list[str]:
    """Say how the curve was fitted, and in which basis."""
    modifiers = _covariates_text(result, [axis.name for axis in result.axes])
    # `method` names how the scores were made. It is empty for a plain regression of the outcome.
    uses_scores = bool(result.wording.method)
    # Forster and Warmuth's estimator is least squares with each prediction shrunk by its leverage.
    uses_forster_warmuth = result.curve.smoothers[0].smooth.shrink
    has_smoother_for_each_fold = len(result.curve.smoothers) > 1

    regressed = "the outcome"
    if uses_scores:
        regressed = "the estimated scores, as in the DR-learner (Kennedy 2023)"
    estimator = "least squares"
    if uses_forster_warmuth:
        estimator = "the estimator of Forster and Warmuth (2002)"
    if has_smoother_for_each_fold:
        estimator += ", in each fold, and averaged"
    return [
        f"Variation with {modifiers} was estimated by a regression of {regressed}, fitted by "
        f"{estimator}.",
        f"Its basis was {_basis_text(result)}.",
    ]


def _basis_text(result: Result) -> str:
    """Name the curve's basis, and say how its size was chosen."""
    study = result.study
    basis = result.curve.smoothers[0].smooth.label
    if result.learned_basis:
        basis = "cross-fitted predictions"
    elif result.few_values:
        basis = "saturated, with one mean for each value"
    elif _basis_has_size(result):
        # `size_rule` is either the name of the rule that chose the size, or the user's fixed size.
        if study.size_rule in SIZE_RULES:
            basis += SIZE_RULES[study.size_rule]
        elif study.size_rule:
            basis += f", of size {study.size_rule}"
    if study.clusters:  # Cross-validation then leaves out a whole cluster at a time.
        basis = basis.replace("-one-out", "-one-cluster-out")
    return basis


def _basis_has_size(result: Result) -> bool:
    """Say whether the curve's basis has a number of terms that had to be chosen.

    That needs a numeric `by` column. A basis given by the user's transformer has no size to choose.
    """
    has_numeric_column = any(not axis.levels for axis in result.axes)
    if not has_numeric_column:
        return False
    return not any(isinstance(features, Transformed) for features in result.curve.functions())


def _standard_error_sentence(result: Result) -> str:
    """Say how the standard errors were computed, and which parts of the design they allow for."""
    study = result.study
    design = []
    if study.weighted:
        design.append("sampling weights")
    if study.clusters:
        design.append(f"{study.clusters:,} clusters")
    if study.strata:
        design.append(f"{study.strata:,} strata")
    if study.blocks:
        design.append(f"randomisation within {study.blocks:,} blocks")

    sentence = "Standard errors are sandwich estimates from the influence function"
    if design:
        sentence += f", accounting for {listed(design)}"
    if _compares_plain_means(result):
        sentence += ", with bias-reduced residuals in each arm (Bell and McCaffrey 2002)"
    elif result.axes:
        sentence += ", with jackknife residuals for the regression (MacKinnon and White 1985)"
    if study.repeats > 1:
        sentence += ", and include the variance between splits"
    return f"{sentence}."


def _predates_safeguard_records(result: Result) -> bool:
    """Say whether the fit was saved by an old version, which did not record what safeguards did."""
    return result.adjustments is None


def _band_sentences(result: Result, fit_count: int) -> list[str]:
    """Say which estimates the simultaneous confidence bands cover.

    A single fit with no curve has only one estimate, and then no sentence is returned.
    """
    covered = []
    if result.axes:
        covered.append("all points")
    if fit_count > 1:
        fits = "both fits" if fit_count == 2 else f"all {fit_count} fits"
        if _predates_safeguard_records(result):  # Such old versions made bands by Šidák's rule.
            covered.append(f"{fits}, by Šidák's rule")
        else:
            covered.append(f"{fits}, given their estimated correlation")
    if not covered:
        return []
    return [
        f"Confidence intervals are pointwise, and bands are simultaneous over {listed(covered)}."
    ]


def _safeguard_sentences(views: Sequence[View]) -> list[str]:
    """Write a sentence for each safeguard that acted, such as the truncation of weights.

    A safeguard that acted in several fits of a family is described only once. The sentence then has
    the figures of the fit in which it affected the most rows.
    """
    result = views[0].result
    safeguards_were_switched_off = not result.study.safeguards
    if safeguards_were_switched_off:
        return [
            "No truncation or other safeguard was applied, and intervals use the t "
            f"distribution with {result.curve.design.df:,.0f} degrees of freedom."
        ]
    uses_by_safeguard: dict[str, list[_SafeguardUse]] = {}
    for view in views:
        # This table has a row for each safeguard that acted in the fit.
        for name, (row_count, sentence) in view.diagnostics["adjustments"].iterrows():
            use = _SafeguardUse(row_count=row_count, sentence=sentence, fit_name=view.fit_name)
            uses_by_safeguard.setdefault(name, []).append(use)

    sentences = []
    for uses in uses_by_safeguard.values():
        largest = max(uses, key=lambda use: use.row_count)
        in_every_fit = len(uses) == len(views)
        if in_every_fit and all(use.sentence == largest.sentence for use in uses):
            sentences.append(largest.sentence)
        else:
            clause = largest.sentence[0].lower() + largest.sentence[1:]
            sentences.append(f"In the fit for {largest.fit_name}, {clause}")
    if _predates_safeguard_records(result):
        sentences.append("The saved fit has no record of any other safeguards, such as truncation.")
    return sentences


def references(paragraph: str) -> list[str]:
    """Return the full reference of each source that the paragraph cites."""
    bibliography = files("fwlearn.present").joinpath("references.txt")
    sources = bibliography.read_text("utf-8").splitlines()
    return [source for source in sources if _is_cited(source, paragraph)]


def _is_cited(source: str, paragraph: str) -> bool:
    """Say whether the paragraph cites `source`, which is one line of the bibliography.

    A citation is the first author's surname followed closely by the year, as in "Kennedy 2023".
    """
    author = source.split()[0]
    year = source.split("(")[1][:4]
    return bool(re.search(rf"\b{author}\b[^.;()]{{0,40}}\(?{year}", paragraph))
