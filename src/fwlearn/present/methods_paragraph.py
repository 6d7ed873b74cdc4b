"""How a fit was made, in words that a paper can use."""

from collections.abc import Sequence

from fwlearn.present.over_time import is_over_time, quantity_over_time
from fwlearn.present.text import listed
from fwlearn.present.view import View, rows_in_other_arms
from fwlearn.store.records import Result

MOST_NAMED = 25  # covariates; a longer list belongs in a table
SOURCES = {
    "Yang, Kuchibhotla and Tchetgen Tchetgen (2023)": (
        "Yang Y, Kuchibhotla AK, Tchetgen Tchetgen E (2023). Forster-Warmuth counterfactual "
        "regression: a unified learning approach. arXiv:2307.16798."
    ),
    "Robins, Rotnitzky and Zhao 1994": (
        "Robins JM, Rotnitzky A, Zhao LP (1994). Estimation of regression coefficients when some "
        "regressors are not always observed. Journal of the American Statistical Association 89, "
        "846-866."
    ),
    "Robins and Rotnitzky 1992": (
        "Robins JM, Rotnitzky A (1992). Recovery of information and adjustment for dependent "
        "censoring using surrogate markers. In Jewell NP, Dietz K, Farewell VT (editors), AIDS "
        "Epidemiology: Methodological Issues, 297-331."
    ),
    "Li, Morgan and Zaslavsky 2018": (
        "Li F, Morgan KL, Zaslavsky AM (2018). Balancing covariates via propensity score "
        "weighting. Journal of the American Statistical Association 113, 390-400."
    ),
    "Kennedy and colleagues 2017": (
        "Kennedy EH, Ma Z, McHugh MD, Small DS (2017). Non-parametric methods for doubly robust "
        "estimation of continuous treatment effects. Journal of the Royal Statistical Society B "
        "79, 1229-1245."
    ),
    "Cui and colleagues 2024": (
        "Cui Y, Pu H, Shi X, Miao W, Tchetgen Tchetgen E (2024). Semiparametric proximal causal "
        "inference. Journal of the American Statistical Association 119, 1348-1359."
    ),
    "Ghassami and colleagues 2022": (
        "Ghassami A, Ying A, Shpitser I, Tchetgen Tchetgen E (2022). Minimax kernel machine "
        "learning for a class of doubly robust functionals with application to proximal causal "
        "inference. Proceedings of Machine Learning Research 151, 7210-7239."
    ),
    "Chernozhukov and colleagues 2018": (
        "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, Newey W, Robins J (2018). "
        "Double/debiased machine learning for treatment and structural parameters. The "
        "Econometrics Journal 21, C1-C68."
    ),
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
        f"We estimated {quantities}, from {study.rows:,} rows{f', by {method}' * bool(method)}, "
        f"using fwlearn {study.versions['fwlearn']}, which implements and extends the method of "
        "Yang, Kuchibhotla and Tchetgen Tchetgen (2023)."
    ]
    if others := rows_in_other_arms([view.result for view in views]):
        sentences.append(f"Of these rows, {others:,} were in arms that are not compared.")
    if study.covariates:
        names = [result.title(name) for name in study.covariates]
        adjusted = listed(names) if len(names) <= MOST_NAMED else f"{len(names):,} covariates"
        sentences.append(f"We adjusted for {adjusted}.")
    if study.folds and (study.covariates or method):
        default = "penalised additive models followed by gradient-boosted trees"
        learners = (
            f"{listed(study.learners)}, and any others by {default}" if study.learners else default
        )
        splitting = SPLITTINGS[study.splitting].format(folds=study.folds)
        repeats = f", repeated {study.repeats} times" * (study.repeats > 1)
        sentences.append(f"Nuisance functions were learned by {learners}{splitting}{repeats}.")
    return " ".join([*sentences, *_curve(result, len(views)), *_design(result)])


def _curve(result: Result, fits: int) -> list[str]:
    if result.learned:
        return ["Individual estimates come from Forster-Warmuth regression on cross-fitted models."]
    if not result.axes:
        return []
    by, smooth = (
        listed([result.title(axis.name) for axis in result.axes]),
        result.curve.members[0].smooth,
    )
    chosen = ", averaged over sizes by their leave-one-out error" * (len(smooth.sizes()) > 1)
    allowance = " allow for smoothing bias, and" * any(not axis.levels for axis in result.axes)
    together = " and, by Šidák's rule, over all the fits" * (fits > 1)
    return [
        f"Variation with {by} was estimated by Forster-Warmuth series regression "
        f"({smooth.label}{chosen}).",
        f"The 95% intervals{allowance} hold at each point; "
        f"the bands hold over all points{together}.",
    ]


def _design(result: Result) -> list[str]:
    study = result.study
    features = ["sampling weights"] * study.weighted
    features += [f"{study.clusters:,} clusters"] * bool(study.clusters)
    features += [f"{study.strata:,} strata"] * bool(study.strata)
    sentences = [f"Standard errors account for {listed(features)}."] * bool(features)
    left_out = [f"{study.dropped:,} incomplete rows"] * bool(study.dropped)
    left_out += [f"{study.one_armed:,} rows in levels with nothing to compare"] * bool(
        study.one_armed
    )
    return sentences + [f"We left out {listed(left_out)}."] * bool(left_out)


def references(paragraph: str) -> list[str]:
    return sorted(source for cited, source in SOURCES.items() if cited in paragraph)
