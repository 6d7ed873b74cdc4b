"""The paper's simulation with an unbounded covariate: FW against least squares, basis by basis."""

from itertools import product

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
    with_error,
)

import fwlearn as fw

SAMPLE_SIZES = (400, 2000)
BASES = {"B-splines": "bspline", "natural splines": "natural", "polynomials": "polynomial"}
FUNCTIONS = 5  # the authors' four degrees of freedom, and the constant


def draw_covariate(rows, rng):
    """As in the authors' code. Their text describes a mixture instead of this sum."""
    return rng.uniform(0, 1, rows) + 0.5 * rng.normal(size=rows)


def one_study(rows, seed):
    """Yields a record of n x MSE for each rate and basis."""
    rng = np.random.default_rng([rows, seed])
    first, second = (Sample.draw(draw_covariate(rows, rng), rng) for _ in range(2))
    test = draw_covariate(rows, rng)
    curves = first.outcome_curves()
    for rate in RATES:
        pseudo_outcome = second.pseudo_outcome(noisy_propensity(second.x, rate, rng), *curves)
        for label, basis in BASES.items():
            record = {"rows": rows, "basis": label, "rate": rate}
            for name, shrink in ("FW", True), ("LS", False):
                model = fw.FWRegressor(
                    basis, FUNCTIONS, center=False, reweight=False, shrink=shrink
                ).fit(second.x[:, None], pseudo_outcome)
                record[name] = scaled_error(model.predict(test[:, None]))
            yield record


def simulate(runs):
    studies = product(SAMPLE_SIZES, range(runs))
    return pd.DataFrame(record for rows, seed in studies for record in one_study(rows, seed))


def print_results(errors, runs):
    table = []
    for (rows, basis), group in errors.groupby(["rows", "basis"]):
        by_rate = dict(list(group.groupby("rate")))
        ratios = [with_error(*ratio_of_means(at.LS, at.FW)) for at in by_rate.values()]
        middle = by_rate[0.3]
        levels = [with_error(middle[name].mean(), middle[name].sem()) for name in ("FW", "LS")]
        table.append([rows, basis, *levels, *ratios, f"{(middle.LS / middle.FW).median():.2f}"])
    header = ["n", "basis", "FW, rate 0.3", "LS, rate 0.3"]
    header += [*(f"LS / FW, {rate}" for rate in RATES), "median run's LS / FW, 0.3"]
    print_table(f"n x MSE and its ratio (Monte Carlo standard error), {runs} runs", header, table)


def draw(errors):
    """Run by run, since a few very bad fits dominate the means."""
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    panels = figure.subplots(len(SAMPLE_SIZES), len(BASES), sharex=True, sharey=True)
    groups = errors[errors.rate == 0.3].groupby(["rows", "basis"])
    for axes, ((rows, basis), group) in zip(panels.flat, groups, strict=True):
        axes.loglog(group.FW, group.LS, ".", color="#0072b2", ms=4, alpha=0.5)
        axes.axline((1, 1), (10, 10), color="grey", linewidth=0.8)
        axes.set_title(f"{basis}, n = {rows:,}")
    figure.supxlabel("n × MSE of FW in one run, at propensity rate 0.3. Above the line, FW wins.")
    figure.supylabel("n × MSE of least squares")
    return figure


if __name__ == "__main__":
    options = parse_options(__doc__, "paper-heavy-tails.png")
    errors = simulate(options.runs)
    print_results(errors, options.runs)
    save_picture(draw(errors), options.out)
