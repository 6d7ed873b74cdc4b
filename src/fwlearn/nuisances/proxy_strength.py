"""How strongly two sets of proxies speak of each other, in the directions that a bridge needs.

A bridge must tell how the outcome moves with each combination of the outcome proxies that differs
between treatments. Other combinations, such as the difference between two measurements of one
confounder, cancel from the answer, so it does not matter how weakly they are measured.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.numeric import Numeric
from fwlearn.core.rows import Rows
from fwlearn.inference.weak_identification import allow_for_weakness, discounted
from fwlearn.nuisances.proxies import NET, WHOLE, first_slots

WEAK_CORRELATION = 0.4  # judgement: the correction then magnifies noise 2.5 times
WEAK_F = 10.0  # Staiger and Stock's (1997) rule of thumb
STRENGTH_ROWS = 100_000  # enough for a correlation to within 0.003
UNRELATED_LEVEL = 0.01  # a proxy is unrelated to the other side unless its p-value is below this
NEEDED_LEVEL = 0.001  # and a further combination is needed only if its p-value is below this
# Judgement, as a share of the whole shift: a proxy that is not linear in the one confounder, such
# as a 0/1 flag, leaves a further combination with less than this.
MATERIAL_SHIFT = 0.25
TREATMENT_RESIDUAL = "_treatment residual"  # a hidden output: the treatment less its fitted mean


@dataclass(frozen=True)
class Strength:
    """The partial canonical correlations between two roles, in one group of rows.

    correlations: one for each combination of the second role's columns, from the strongest down.
        It is 0 for those beyond the number of the first role's columns.
    combinations: those combinations of the second role's slots, one to a column.
    f_ratio: the squared t-ratio of the strongest pair, less what chance gives it.
    unrelated: the proxies that cannot be told from unrelated to the other role.
    figures: for the diagnostics, under their topics.
    """

    correlations: Array
    combinations: Array
    f_ratio: float
    unrelated: list[str]
    figures: dict[str, dict[str, float]]

    @classmethod
    def of(cls, rows: Rows, sides: tuple[str, str]) -> Self:
        rows = _thinned(rows)
        net, known_count = _partialling(rows, rows.values.get("a"))
        tables = [np.nan_to_num(rows[NET + key]) for key in sides]
        first, second = (_orthonormal(net(table)) for table in tables)
        df = max(rows.weight.sum() ** 2 / (rows.weight @ rows.weight) - known_count, 2)
        if rows.clustered:
            df = discounted(df / _design_effect(rows, first, second), rows.effective_units())

        def f_of(correlation: float) -> float:
            return df * correlation**2 / max(1 - correlation**2, 1e-12)

        _, canonical, rotation = np.linalg.svd(first.T @ second)
        strongest = canonical.max(initial=0.0)
        weakest = canonical.min(initial=strongest)
        # With several proxies, chance alone gives the strongest pair an F of about their number.
        f_ratio = max(f_of(strongest) - 2 * max(first.shape[1] * second.shape[1] - 1, 0), 0.0)
        strengths = {
            "strongest_correlation": float(strongest),
            "weakest_correlation": float(weakest),
            "cragg_donald_f": float(f_of(weakest) / (abs(first.shape[1] - second.shape[1]) + 1)),
        }
        ill_posedness = {}
        for degree in (1, 2, 3):
            sieves = [_orthonormal(net(_powers(table, degree))) for table in tables]
            smallest = np.linalg.svd(sieves[0].T @ sieves[1], compute_uv=False).min(initial=1)
            ill_posedness[f"degree {degree}"] = float(1 / max(smallest, 1e-12))

        unrelated = []
        for key, table, partner in zip(sides, tables, (second, first), strict=True):
            slots = pairwise(first_slots(rows.about[key]))
            for name, (start, stop) in zip(rows.about[key].names, slots, strict=True):
                proxy = _orthonormal(net(table[:, start:stop]))
                count = max(proxy.shape[1] * partner.shape[1], 1)
                if special.chdtrc(count, df * np.sum((proxy.T @ partner) ** 2)) > UNRELATED_LEVEL:
                    unrelated.append(name)
        return cls(
            correlations=np.pad(canonical, (0, max(second.shape[1], 1) - len(canonical))),
            combinations=_whitener(net(tables[1])) @ rotation.T,
            f_ratio=float(f_ratio),
            unrelated=unrelated,
            figures={"proxy_strength": strengths, "ill_posedness": ill_posedness},
        )

    def needed_correlation(self, rows: Rows, role: str) -> float:
        """Average the correlations as the correction does, over the combinations that it needs.

        A combination that the treatment shifts by d, and whose correlation is r, adds (d / r)^2 to
        the variance. The strongest always counts, and the others if they are shifted
        clearly and by enough to matter.
        """
        if len(self.correlations) == 1:
            return float(self.correlations[0])
        rows = _thinned(rows)
        net, _ = _partialling(rows, None)
        combined = net(np.nan_to_num(rows[WHOLE + role])) @ self.combinations
        products = combined * net(rows[TREATMENT_RESIDUAL][:, None])
        shifts = products.sum(axis=0)
        variances = np.sum(rows.training().unit_sums(products - products.mean(axis=0)) ** 2, axis=0)
        needed = shifts**2 > special.chdtri(1, NEEDED_LEVEL / (len(shifts) - 1)) * variances
        needed &= np.abs(shifts) > MATERIAL_SHIFT * np.linalg.norm(shifts)
        if not needed[1:].any():
            return float(self.correlations[0])
        needed[0] = True
        magnified = shifts / np.maximum(self.correlations, 1e-6)
        return float(np.linalg.norm(shifts[needed]) / np.linalg.norm(magnified[needed]))


def assess_proxies(
    groups: Mapping[str, Rows],
    sides: tuple[str, str],
    findings: Findings,
    what: str,
    all_rows: Rows | None = None,
) -> None:
    """Record the proxies' strength, allow for it in the intervals, and warn if it is low.

    A bridge must be identified in each of the `groups`, so the weakest decides. Their keys are
    words such as " with a = 1". With a treatment, `all_rows` show what it shifts.
    """
    strengths = {where: Strength.of(rows, sides) for where, rows in groups.items()}
    weakest = min(strengths.values(), key=lambda strength: strength.f_ratio)
    findings.figures |= weakest.figures
    allow_for_weakness(weakest.f_ratio, what, sum(map(len, groups.values())), findings)

    needed = {
        where: strength.correlations[0]
        if all_rows is None
        else strength.needed_correlation(all_rows, sides[1])
        for where, strength in strengths.items()
    }
    least_where = min(needed, key=lambda where: needed[where])
    findings.figure("proxy_strength", "needed_correlation", needed[least_where])
    findings.figure("proxy_strength", "f_ratio", weakest.f_ratio)

    first, second = (groups[least_where].name(key) for key in sides)
    for where, strength in strengths.items():
        if strength.unrelated:
            findings.warn(
                Code.UNRELATED_PROXY,
                f"Weak {what}{where}: {', '.join(strength.unrelated)} cannot be told from "
                f"unrelated to its partner once the covariates are known (the strength of {first} "
                f"with {second} is F = {weakest.f_ratio:.1f}). It says nothing of what is hidden, "
                "so the answer may be biased even though its interval is wide. Find a better one.",
            )
            return
    strongest = strengths[least_where].correlations[0]
    if needed[least_where] < WEAK_CORRELATION <= strongest:
        findings.warn(
            Code.TOO_FEW_PROXIES,
            f"Weak {what}{least_where}: the treatment is related to more than one combination of "
            f"{second}, as if there were several hidden confounders, and {first} cannot measure "
            f"them all well (their partial correlation is {needed[least_where]:.2f}). The answer "
            "may be biased by more than its interval allows. Add treatment proxies.",
        )
    elif needed[least_where] < WEAK_CORRELATION or weakest.f_ratio < WEAK_F:
        findings.warn(
            Code.WEAK_PROXIES,
            f"Weak {what}{least_where}: the partial correlation of {first} with {second} is "
            f"{needed[least_where]:.2f} (F = {weakest.f_ratio:.1f}). The correction divides by "
            "it, which widens the intervals and magnifies any fault in the assumptions. Stronger "
            "measurements would help most.",
        )


def _thinned(rows: Rows) -> Rows:
    return rows.take(np.arange(len(rows))[:: len(rows) // STRENGTH_ROWS + 1])


def _partialling(rows: Rows, treatment: Array | None) -> tuple[Callable[[Array], Array], int]:
    """Give the map from columns to their weighted residuals, given the covariates and any
    treatment, and the number of terms that it takes out."""
    root = np.sqrt(rows.weight / rows.weight.mean())[:, None]
    terms = [np.ones(len(rows)), Numeric.of(rows.x, rows.columns)(rows.x)[:, : len(rows) // 4]]
    if treatment is not None:
        terms.append((treatment - treatment.mean()) / (treatment.std() or 1))
    known = _orthonormal(root * np.column_stack(terms))

    def net(values: Array) -> Array:
        return root * values - known @ (known.T @ (root * values))

    return net, known.shape[1]


def _design_effect(rows: Rows, first: Array, second: Array) -> float:
    """How much clustering raises the variance of the strongest canonical correlation."""
    if not first.shape[1] or not second.shape[1]:
        return 1.0
    left, _, right = np.linalg.svd(first.T @ second)
    products = (first @ left[:, 0]) * (second @ right[0])
    products = products - products.mean()
    together = np.sum(rows.training().unit_sums(products[:, None]) ** 2)
    return max(float(together / (products @ products + 1e-300)), 1.0)


def _powers(values: Array, degree: int) -> Array:
    return np.hstack([np.clip(values, -3.5, 3.5) ** k for k in range(1, degree + 1)])


def _orthonormal(matrix: Array) -> Array:
    return matrix @ _whitener(matrix)


def _whitener(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    kept = values > 1e-9 * max(values.max(initial=0), 1e-3)
    return vectors[:, kept] / np.sqrt(values[kept])
