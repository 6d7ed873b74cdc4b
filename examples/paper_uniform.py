"""The paper's simulation with a uniform covariate: FW against four rivals and least squares."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from output import print_table, save_picture
from simulation import (
    RATES,
    Sample,
    noisy_propensity,
    parse_options,
    ratio_of_means,
    scaled_error,
    true_mean,
    true_propensity,
    with_error,
)
from sklearn.preprocessing import FunctionTransformer
from smoothing_spline import SmoothingSpline

import fwlearn as fw

ROWS = 2000

# From the results that Yang, Kuchibhotla and Tchetgen Tchetgen store with their code, by rate.
AUTHORS = {
    "plug-in": (10.64, 10.24, 10.22),
    "X-learner": (5.99, 5.77, 5.87),
    "DR-learner": (6.85, 2.14, 1.94),
    "oracle DR": (2.06, 1.85, 1.71),
    "FW, authors' basis": (3.90, 1.50, 1.53),
    "LS, authors' basis": (3.93, 1.51, 1.54),
}


def paper_formula(powers):
    basis = FunctionTransformer(lambda x: (x + 1) ** np.array(powers))
    return {"basis": basis, "center": False, "reweight": False}


SETTINGS = {
    "authors' basis": paper_formula([1, 2, 3]),
    "constant added": paper_formula([0, 1, 2, 3]),
    "fwlearn defaults": {},
}


def one_study(seed):
    """Yields (method, rate, n x MSE)."""
    rng = np.random.default_rng(seed)
    first, second = (Sample.draw(rng.uniform(-1, 1, ROWS), rng) for _ in range(2))
    test = rng.uniform(-1, 1, ROWS)

    control_curve, treated_curve = first.outcome_curves()
    plug_in = treated_curve(test) - control_curve(test)
    from_treated = second.smooth(second.y - control_curve(second.x), second.treated)(test)
    from_controls = second.smooth(treated_curve(second.x) - second.y, ~second.treated)(test)
    spline = SmoothingSpline(second.x)
    ideal = second.pseudo_outcome(true_propensity(second.x), true_mean, true_mean)
    oracle = spline.fit(ideal)(test)

    for rate in RATES:
        propensity, at_test = (noisy_propensity(x, rate, rng) for x in (second.x, test))
        pseudo_outcome = second.pseudo_outcome(propensity, control_curve, treated_curve)
        effects = {
            "plug-in": plug_in,
            "X-learner": at_test * from_controls + (1 - at_test) * from_treated,
            "DR-learner": spline.fit(pseudo_outcome)(test),
            "oracle DR": oracle,
        }
        for setting, options in SETTINGS.items():
            for name, shrink in ("FW", True), ("LS", False):
                model = fw.FWRegressor(shrink=shrink, **options)
                model.fit(second.x[:, None], pseudo_outcome)
                effects[f"{name}, {setting}"] = model.predict(test[:, None])
        for method, effect in effects.items():
            yield method, rate, scaled_error(effect)


def simulate(runs):
    """One row a run, and one column a method and rate."""
    studies = [
        {(method, rate): error for method, rate, error in one_study(seed)} for seed in range(runs)
    ]
    return pd.DataFrame(studies)


def methods_of(errors):
    return list(dict.fromkeys(method for method, _ in errors))


def print_tables(errors):
    rates = [f"rate {rate}" for rate in RATES]
    rows = [
        [
            method,
            *(with_error(errors[method, r].mean(), errors[method, r].sem()) for r in RATES),
            ", ".join(f"{figure:.2f}" for figure in AUTHORS.get(method, ())),
        ]
        for method in methods_of(errors)
    ]
    title = f"n x MSE (Monte Carlo standard error), {len(errors)} runs"
    print_table(title, ["method", *rates, "authors' figures"], rows)

    def excess(setting, rate):
        ratio, error = ratio_of_means(
            errors[f"LS, {setting}", rate], errors[f"FW, {setting}", rate]
        )
        return with_error(100 * (ratio - 1), 100 * error)

    rows = [[setting, *(excess(setting, rate) for rate in RATES)] for setting in SETTINGS]
    print_table("Excess MSE of LS over FW, per cent", ["setting", *rates], rows)


def draw(errors):
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, len(RATES), sharex=True, sharey=True)
    methods = methods_of(errors)
    for position, (axes, rate) in enumerate(zip(panels, RATES, strict=True)):
        at_rate = errors[[(method, rate) for method in methods]]
        colours = ["#4c8fc0" if method.startswith("FW") else "#c4c4c4" for method in methods]
        axes.barh(methods, at_rate.mean(), xerr=1.96 * at_rate.sem(), color=colours)
        published = [figures[position] for figures in AUTHORS.values()]
        axes.plot(published, list(AUTHORS), "D", color="#d55e00", ms=5, label="authors' figure")
        axes.set(title=f"Propensity rate {rate}", xlabel="n × MSE, with 95% Monte Carlo interval")
    panels[0].invert_yaxis()
    panels[-1].legend(loc="lower right", frameon=False)
    return figure


if __name__ == "__main__":
    options = parse_options(__doc__, "paper-uniform.png")
    errors = simulate(options.runs)
    print_tables(errors)
    save_picture(draw(errors), options.out)
