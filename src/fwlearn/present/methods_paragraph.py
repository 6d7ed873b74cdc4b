"""How a fit was made, in words that a paper can use."""

import re
from collections.abc import Sequence
from importlib.resources import files

from fwlearn.core.text import listed
from fwlearn.present.over_time import is_over_time, quantity_over_time
from fwlearn.present.view import View, rows_in_other_arms
from fwlearn.series.features import Transformed
from fwlearn.store.records import Result

MOST_NAMED = 25  # covariates; a longer list belongs in a table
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


def methods_paragraph(views: Sequence[View]) -> str:
    result = views[0].result
    study, method = result.study, result.wording.method
    quantities = listed([f"the {view.result.wording.quantity}" for view in views])
    if is_over_time(views):
        quantities = f"the {quantity_over_time(views)}, at {len(views)} horizons"
    sentences = [
        f"We estimated {quantities}, from {study.rows:,} "
        f"{result.wording.units}{f', by {method}' * bool(method)}, "
        f"using fwlearn {study.versions['fwlearn']}, which implements and extends the method of "
        "Yang, Kuchibhotla and Tchetgen Tchetgen (2023)."
    ]
    if others := rows_in_other_arms([view.result for view in views]):
        what = "were in arms that are not compared"
        what = "kept to neither plan, and count until then" if "visits" in result.tables else what
        sentences.append(f"Of these rows, {others:,} {what}.")
    if study.covariates:
        names = [result.title(name) for name in study.covariates]
        adjusted = listed(names) if len(names) <= MOST_NAMED else f"{len(names):,} covariates"
        sentences.append(f"We adjusted for {adjusted}.")
    curve = _curve(result) if result.axes else []
    sentences += [*_nuisances(result), *curve, *_inference(result, len(views)), *_safeguards(views)]
    if study.dropped:
        sentences.append(f"We left out {study.dropped:,} incomplete rows.")
    return " ".join([*sentences, f"The random seed was {study.seed}."])


def _nuisances(result: Result) -> list[str]:
    study = result.study
    known = ["The propensity score was known by design, and was not estimated."] * bool(study.known)
    if not study.folds and result.marginal:
        return [*known, "With nothing else to adjust for, the arms' plain means were compared."]
    if not (study.folds and (study.covariates or result.wording.method)):
        return known
    default = "penalised additive models, with gradient-boosted trees where those improved the fit"
    learners = (
        f"{listed(study.learners)}, and any others by {default}" if study.learners else default
    )
    splitting = SPLITTINGS[study.splitting].format(folds=study.folds)
    splitting += f", repeated {study.repeats} times" * (study.repeats > 1)
    splitting += f", each on about {study.train_rows:,} rows" * bool(study.train_rows)
    other = "The other nuisance" if known else "Nuisance"
    return [*known, f"{other} functions were estimated by {learners}{splitting}."]


def _curve(result: Result) -> list[str]:
    smooth, study = result.curve.members[0].smooth, result.study
    by = [result.title(axis.name) for axis in result.axes]
    modifiers = listed(by) if len(by) <= MOST_NAMED else f"{len(by):,} covariates"
    estimator = "the estimator of Forster and Warmuth (2002)" if smooth.shrink else "least squares"
    regressed = "the outcome"
    if result.wording.method:
        regressed = "the estimated scores, as in the DR-learner (Kennedy 2023)"
    basis = smooth.label
    if result.learned:
        basis = "cross-fitted predictions"
    elif result.few_values:
        basis = "saturated, with one mean for each value"
    elif any(not axis.levels for axis in result.axes) and not _has_transformer(result):
        fixed = f", of size {study.size_rule}" * bool(study.size_rule)
        basis += SIZE_RULES.get(study.size_rule, fixed)
    basis = basis.replace("-one-out", "-one-cluster-out") if study.clusters else basis
    each = ", in each fold, and averaged" * (len(result.curve.members) > 1)
    return [
        f"Variation with {modifiers} was estimated by a regression of {regressed}, fitted by "
        f"{estimator}{each}. Its basis was {basis}."
    ]


def _has_transformer(result: Result) -> bool:
    """Say whether the basis is the user's own transformer, which has no size to choose."""
    return any(isinstance(features, Transformed) for features in result.curve.functions())


def _inference(result: Result, fits: int) -> list[str]:
    study = result.study
    features = ["sampling weights"] * study.weighted
    features += [f"{study.clusters:,} clusters"] * bool(study.clusters)
    features += [f"{study.strata:,} strata"] * bool(study.strata)
    features += [f"randomisation within {study.blocks:,} blocks"] * bool(study.blocks)
    sentence = "Standard errors are sandwich estimates from the influence function"
    sentence += f", accounting for {listed(features)}" * bool(features)
    if not study.folds and result.marginal:
        sentence += ", with bias-reduced residuals in each arm (Bell and McCaffrey 2002)"
    elif result.axes:
        sentence += ", with jackknife residuals for the regression (MacKinnon and White 1985)"
    sentence += ", and include the variance between splits" * (study.repeats > 1)
    joint = "by Šidák's rule" if result.adjustments is None else "given their estimated correlation"
    over = ["all points"] * bool(result.axes) + [f"all {fits} fits, {joint}"] * (fits > 1)
    bands = [f"Confidence intervals are pointwise, and bands are simultaneous over {listed(over)}."]
    return [f"{sentence}.", *bands * bool(over)]


def _safeguards(views: Sequence[View]) -> list[str]:
    """Each one once, with the figures of the fit in which it acted on the most rows."""
    result = views[0].result
    acted: dict[str, list[tuple[int, str, str]]] = {}
    if not result.study.safeguards:
        return [
            "No truncation or other safeguard was applied, and intervals use the t "
            f"distribution with {result.curve.design.df:,.0f} degrees of freedom."
        ]
    for view in views:
        for name, (rows, effect) in view.diagnostics["adjustments"].iterrows():
            acted.setdefault(name, []).append((rows, effect, view.member))
    sentences = []
    for each in acted.values():
        _, effect, member = max(each, key=lambda own: own[0])
        shared = [own[1] for own in each] == [effect] * len(views)
        sentences.append(effect if shared else f"{effect[:-1]} (figures for {member}).")
    if result.adjustments is None:
        sentences.append("This version kept no record of its other safeguards, such as truncation.")
    return sentences


def references(paragraph: str) -> list[str]:
    """Those whose first author and year the paragraph cites."""
    sources = files("fwlearn.present").joinpath("references.txt").read_text("utf-8").splitlines()
    cited = r"\b{}\b[^.;()]{{0,40}}\(?{}"
    return [
        s for s in sources if re.search(cited.format(s.split()[0], s.split("(")[1][:4]), paragraph)
    ]
