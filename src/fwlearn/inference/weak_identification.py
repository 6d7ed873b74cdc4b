"""Allow for an estimate that divides by an uncertain strength, such as a first stage.

A strength is judged by F, the squared t-ratio of its estimate.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.findings import NOTICEABLE, Findings
from fwlearn.core.safeguards import Safeguard
from fwlearn.inference.fieller import Fieller
from fwlearn.inference.linearised import Linearised

FIELLER_F = 1.96**2  # below this, Fieller's 95% interval for a ratio is unbounded
WIDEST = 32.0  # judgement: an interval that Fieller's factor widens this much is taken as unbounded


def strength_sums(weight: Array, moment: Array) -> Array:
    """Give the sums that `strength_and_f` needs, from each unit's weight and weighted score.

    They can be added across pieces of a table.
    """
    products = weight @ weight, weight @ moment, moment @ moment
    return np.array([weight.sum(), moment.sum(), *products])


def strength_and_f(sums: Array, few_units: bool) -> tuple[Any, Any]:
    """Give a weighted mean and its F, from `strength_sums` along the last axis.

    With `few_units`, F is discounted for the degrees of freedom of its variance.
    """
    total, moment, weight_squares, products, moment_squares = sums.T
    mean = moment / np.maximum(total, 1e-300)
    variance = moment_squares - 2 * mean * products + mean**2 * weight_squares
    f_ratio = moment**2 / np.maximum(variance, 1e-12 * weight_squares + 1e-300)
    if few_units:
        f_ratio = discounted(f_ratio, total**2 / np.maximum(weight_squares, 1e-300))
    return mean, f_ratio


def discounted(f_ratio: Any, units: Any) -> Any:
    """Put an F whose variance came from this many units on the scale of a known variance."""
    units = np.maximum(units, 2)
    return f_ratio * (1 - 1 / units) * FIELLER_F / special.stdtrit(units - 1, 0.975) ** 2


def fieller_factor(f_ratio: Any) -> Any:
    """Give the factor that makes a symmetric interval about as wide as Fieller's can be.

    Like his, the interval is then unbounded below F = 1.96^2.
    """
    return 1 / np.maximum(1 - FIELLER_F / np.maximum(f_ratio, 1e-9), 1 / WIDEST)


def allow_for_weakness(f_ratio: float, what: str, rows: int, findings: Findings) -> None:
    """Record that the estimate divides by a strength with this F, so that intervals allow for
    it."""
    if Safeguard.WEAK_IDENTIFICATION not in findings.safeguards:
        return
    findings.f_ratio = f_ratio
    findings.error_factor = float(fieller_factor(f_ratio))
    effect = f"Intervals allow for the strength of the {what}, F = {f_ratio:.1f}"
    if findings.error_factor >= WIDEST:
        findings.unidentified = f"the {what} cannot be told from useless"
        effect = f"Intervals at 95% were left unbounded, because {findings.unidentified}"
    if findings.error_factor > NOTICEABLE:
        findings.adjust(Safeguard.WEAK_IDENTIFICATION, rows, f"{effect} (Fieller 1954).")


def fieller_of(estimate: Linearised, denominator: Linearised, most: float) -> Fieller:
    """Find what inverting the test of one estimate needs. F is taken to be at most `most`."""
    (strength,) = denominator.estimates
    both = [replace(term, splits=np.empty((0, 1))) for term in (estimate, denominator)]
    (_, crossed), (_, variance) = Linearised.stack(both).covariance()
    f_ratio = float(min(strength**2 / max(variance, 1e-12 * strength**2, 1e-300), most))
    relative = np.sign(strength) * crossed / np.sqrt(variance * f_ratio + 1e-300)
    return Fieller(float(relative), f_ratio)
