"""The paper's data application: right heart catheterisation and days survived, up to 30."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from output import print_table, save_picture
from sklearn.preprocessing import SplineTransformer

import fwlearn as fw

ROLES = {"outcome": "t3d30", "treatment": "swang1", "treated": "RHC"}
BY = "surv2md1"
TREATMENT_PROXIES = ["pafi1", "paco21"]
OUTCOME_PROXIES = ["ph1", "hema1"]
PROXIES = TREATMENT_PROXIES + OUTCOME_PROXIES
NOT_BASELINE = ["ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "dth30"]
MOSTLY_MISSING = ["adld3p", "urin1"]
BASES = {"splines": "natural", "polynomials": "polynomial"}
POINTS = [0.1, 0.3, 0.5, 0.7, 0.9]


def read_study(path):
    study = pd.read_csv(path, index_col=0).reset_index(drop=True)
    return study.drop(columns=NOT_BASELINE + MOSTLY_MISSING).fillna({"cat2": "none"})


def baseline(study):
    return study.drop(columns=[ROLES["outcome"], ROLES["treatment"]])


def seven_covariates(study):
    """Those of the paper's proximal analysis."""
    return study[["age", "sex", "dnr1", BY, "aps1"]].assign(
        cat1_coma=study.cat1 == "Coma", cat2_coma=study.cat2 == "Coma"
    )


def dummy_coded_covariates(study):
    """The paper's 71 covariates, less the four proxies."""
    covariates = baseline(study).drop(columns=[*PROXIES, "hema"])
    covariates["weight_unknown"] = study.wtkilo1 == 0
    return pd.get_dummies(covariates, drop_first=True).astype(float)


def fit_unconfounded(study, **options):
    return fw.fit(study, fw.CATE(**ROLES, covariates=list(baseline(study))), **options)


def fit_proximal(study, covariates, bridge=None, **options):
    data = study[[ROLES["outcome"], ROLES["treatment"], *PROXIES]].join(covariates)
    estimand = fw.ProximalCATE(
        **ROLES,
        covariates=list(covariates),
        treatment_proxies=TREATMENT_PROXIES,
        outcome_proxies=OUTCOME_PROXIES,
        bridge=bridge or fw.KernelBridge(),
    )
    return fw.fit(data, estimand, **options)


def with_splines(covariates, knots):
    continuous = covariates.loc[:, covariates.nunique() > 20]
    splines = SplineTransformer(n_knots=knots, knots="quantile").fit_transform(continuous)
    return np.column_stack([covariates.drop(columns=continuous.columns), splines])


def two_stage_least_squares(study, covariates):
    """The effect, its robust standard error, and the proxies' partial canonical correlations.

    It uses nothing from fwlearn, so it is an independent check.
    """
    treated = study[ROLES["treatment"]] == ROLES["treated"]
    columns = np.column_stack([study[ROLES["outcome"]], treated, study[PROXIES]]).astype(float)
    adjusters = np.column_stack([np.ones(len(study)), covariates]).astype(float)
    y, a, z, w = np.split(residuals(columns, adjusters), [1, 2, 4], axis=1)

    regressors = np.hstack([a, w])
    fitted = regressors - residuals(regressors, np.hstack([a, z]))
    solver = np.linalg.pinv(fitted)
    coefficients = solver @ y
    influence = solver[0] * (y - regressors @ coefficients).ravel()

    z_frame, w_frame = (np.linalg.qr(residuals(proxies, a)).Q for proxies in (z, w))
    return coefficients[0, 0], np.linalg.norm(influence), np.linalg.svdvals(z_frame.T @ w_frame)


def residuals(columns, adjusters):
    return columns - adjusters @ np.linalg.lstsq(adjusters, columns)[0]


def with_error(result):
    return f"{result.estimate:.2f} ({result.std_error:.2f})"


def fit_curves(study):
    curves = {"unconfounded": {}, "proximal": {}}
    for label, basis in BASES.items():
        options = {"by": BY, "smoother": fw.FWRegressor(basis)}
        curves["unconfounded"][label] = fit_unconfounded(study, **options)
        curves["proximal"][label] = fit_proximal(study, seven_covariates(study), **options)
    return curves


def print_curves(curves):
    rows = [
        [
            f"{analysis}, {label}",
            *map(with_error, fit.table(POINTS).itertuples()),
            with_error(fit.average()),
            f"{fit.test('constant').p_value:.2f}",
        ]
        for analysis, fits in curves.items()
        for label, fit in fits.items()
    ]
    header = [BY, *POINTS, "average", "p, constant effect"]
    print_table("Effect in days (standard error)", header, rows)


def print_proximal_averages(study, runs):
    every, papers = baseline(study).drop(columns=PROXIES), dummy_coded_covariates(study)

    def fwlearn_row(label, covariates, **options):
        average = fit_proximal(study, covariates, **options).average()
        return [label, covariates.shape[1], f"{average.estimate:.3f} ({average.std_error:.3f})", ""]

    def check_row(label, covariates, knots=None):
        coded = pd.get_dummies(covariates, drop_first=True).astype(float)
        adjusters = with_splines(coded, knots) if knots else coded
        effect, error, correlations = two_stage_least_squares(study, adjusters)
        strength = ", ".join(f"{correlation:.3f}" for correlation in correlations)
        return [label, covariates.shape[1], f"{effect:.3f} ({error:.3f})", strength]

    linear = fw.SieveBridge(degree=1)
    rows = [
        *(fwlearn_row(f"default bridge, seed {s}", every, random_state=s) for s in range(runs)),
        fwlearn_row("linear sieve, no splitting", papers, bridge=linear, splitting="none"),
        check_row("2SLS, linear", papers),
        check_row("2SLS, linear", every),
        *(check_row(f"2SLS, splines with {knots} knots", every, knots) for knots in (3, 4, 6)),
    ]
    header = ["estimator", "covariates", "average", "proxy correlations"]
    print_table("Proximal average effect in days (standard error)", header, rows)


def print_raw_difference(study):
    high_risk = study[study[BY] < 0.2]
    arms = high_risk[ROLES["outcome"]].groupby(high_risk[ROLES["treatment"]] == ROLES["treated"])
    difference, error = arms.mean().diff().iloc[-1], np.linalg.norm(arms.sem())
    print(f"Raw difference where {BY} < 0.2: {difference:.2f} ({error:.2f}), n = {len(high_risk)}")


def draw(curves):
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (analysis, fits) in zip(panels, curves.items(), strict=True):
        for (label, fit), colour in zip(fits.items(), ("#0072b2", "#d55e00"), strict=True):
            table = fit.table(np.linspace(0.02, 0.95, 94))
            axes.plot(table[BY], table.estimate, color=colour, label=label)
            axes.fill_between(table[BY], table.lower, table.upper, color=colour, alpha=0.15)
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set(title=analysis.capitalize(), xlabel=f"Predicted two-month survival ({BY})")
    panels[0].set_ylabel("Effect on days survived, with 95% interval")
    panels[0].legend(frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="rhc.csv, from https://hbiostat.org/data")
    parser.add_argument("--runs", type=int, default=5, help="seeds for the default bridge")
    parser.add_argument("--out", type=Path, default="paper-rhc.png", help="picture")
    options = parser.parse_args()
    if not options.file.is_file():
        parser.error(f"there is no file {options.file}")
    study = read_study(options.file)
    curves = fit_curves(study)
    print_curves(curves)
    save_picture(draw(curves), options.out)
    print_proximal_averages(study, options.runs)
    print_raw_difference(study)
