"""Measure how strongly two sets of proxies are related, in the directions that a bridge needs.

Weakly related proxies are like a weak instrument: they make the estimate unstable. But not every
linear combination of the outcome proxies has to be well predicted by the treatment proxies. A
combination matters only if its mean differs between treatments. Any other combination, such as the
difference between two measurements of one confounder, cancels from the answer.

A bridge is a function of proxies that stands in for a regression or a weight when something is
hidden. Each set of proxies is the columns of one role. In proximal inference, the first set is the
treatment proxies, and the second set is the outcome proxies.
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
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.rows import Rows
from fwlearn.inference.correlation_tests import (
    association_p_value,
    correlation_df,
    correlation_f,
    strongest_correlation_f,
)
from fwlearn.inference.weak_identification import allow_for_weakness
from fwlearn.nuisances.proxies import PARTIALLED, UNPARTIALLED, first_slots
from fwlearn.nuisances.tuning import TUNING

# This hidden output is the treatment less its fitted mean.
TREATMENT_RESIDUAL = "_treatment residual"

# Such a function maps columns to their weighted residuals from a linear regression.
Residualiser = Callable[[Array], Array]


@dataclass(frozen=True)
class ProxyStrength:
    """This measures how strongly two sets of proxies are related, given the covariates.

    Weakly related proxies make the estimate unstable, as a weak instrument does. The measure is
    the sets' partial canonical correlations, in one arm or in all the rows. In proximal inference,
    the first set is the treatment proxies, and the second set is the outcome proxies.

    correlations: the canonical correlations, from the strongest down. They are padded with zeros if
        the second set has more columns than the first.
    combinations (columns, variates): the coefficients that turn the second set's columns into its
        canonical variates. The columns include any dummy variables.
    f_ratio: the F statistic of the strongest correlation, reduced to allow for its being the
        largest of several.
    unrelated_names: the names of the proxies that have no significant association with the other
        set.
    figures: the numbers to report, by topic and then by name, as in
        figures["proxy_strength"]["weakest_correlation"].
    """

    correlations: Array
    combinations: Array
    f_ratio: float
    unrelated_names: list[str]
    figures: dict[str, dict[str, float]]

    @classmethod
    def of(cls, rows: Rows, roles: tuple[str, str]) -> Self:
        """Compute the partial canonical correlations between the two sets of proxies in `roles`.

        The covariates are regressed out first. So is the treatment, if it varies in `rows`.
        """
        rows = _subsample(rows)
        # Each table holds one set's held-out residuals, given the covariates and any treatment.
        proxy_tables = [np.nan_to_num(rows[PARTIALLED + role]) for role in roles]
        # Those residuals come from models fitted to other folds. A weighted linear regression in
        # just these rows removes any trend that is left.
        residualise, term_count = _residualiser(rows, treatment=rows.values.get("a"))
        first_basis = _orthonormal(residualise(proxy_tables[0]))
        second_residuals = residualise(proxy_tables[1])
        to_second_basis = _whitener(second_residuals)
        second_basis = second_residuals @ to_second_basis
        df = correlation_df(rows, first_basis, second_basis, term_count)

        # Both bases are orthonormal, so these singular values are the canonical correlations.
        _, correlations, rotation = np.linalg.svd(first_basis.T @ second_basis)
        strongest = correlations.max(initial=0.0)
        # Chance alone gives a larger F when there are more pairs of columns, one from each role.
        pair_count = first_basis.shape[1] * second_basis.shape[1]
        f_ratio = strongest_correlation_f(strongest, pair_count, df)
        figures = {
            "proxy_strength": _strength_figures(correlations, first_basis, second_basis, df),
            "ill_posedness": _ill_posedness(proxy_tables, residualise),
        }
        unrelated = [
            *_unrelated_proxies(rows, roles[0], second_basis, residualise, df),
            *_unrelated_proxies(rows, roles[1], first_basis, residualise, df),
        ]
        variate_count = max(second_basis.shape[1], 1)
        return cls(
            correlations=np.pad(correlations, (0, variate_count - len(correlations))),
            combinations=to_second_basis @ rotation.T,
            f_ratio=float(f_ratio),
            unrelated_names=unrelated,
            figures=figures,
        )

    def effective_correlation(self, rows: Rows, role: str) -> float:
        """Summarise the proxies' strength in one correlation, over the directions that matter.

        A canonical variate of the outcome proxies matters if its mean differs between treatments.
        Call that difference its shift, d, and call its canonical correlation r. The result is

            sqrt(sum of d^2 / sum of (d / r)^2).

        This is an average of the r's, in which a weak variate with a large shift counts heavily.
        The sums always include the strongest variate. They include another variate only if its
        shift is both statistically clear and large enough to matter.

        role: the key of the outcome proxies.
        """
        if len(self.correlations) == 1:
            return float(self.correlations[0])
        shifts, variances = self._shifts(_subsample(rows), role)
        # The significance level is shared among all variates but the strongest (Bonferroni).
        significance_level = TUNING.needed_p_value
        p_value_limit = significance_level / (len(shifts) - 1)
        critical_value = special.chdtri(1, p_value_limit)  # It is for chi-squared with 1 df.
        is_clear = shifts**2 > critical_value * variances
        is_material = np.abs(shifts) > TUNING.material_shift_share * np.linalg.norm(shifts)
        is_needed = is_clear & is_material
        if not is_needed[1:].any():
            return float(self.correlations[0])
        is_needed[0] = True
        correlation_floor = TUNING.min_needed_correlation  # This prevents a division by zero.
        shifts_over_r = shifts / np.maximum(self.correlations, correlation_floor)
        return float(np.linalg.norm(shifts[is_needed]) / np.linalg.norm(shifts_over_r[is_needed]))

    def _shifts(self, rows: Rows, role: str) -> tuple[Array, Array]:
        """Measure how each canonical variate of the outcome proxies varies with the treatment.

        The result is two arrays (variates,): each variate's shift, and the shift's sampling
        variance. A shift is the weighted sum over the rows of

            (the variate's residual) * (the treatment's residual),

        where both residuals are from regressions on the covariates. With two arms, the shift is
        roughly proportional to the adjusted difference between the variate's means in the arms.

        role: the key of the outcome proxies.
        """
        # Adjust for the covariates alone. Adjusting for the treatment would remove the shifts.
        # `residualise` returns a linear regression's residuals, times sqrt(sampling weight).
        residualise, _ = _residualiser(rows, treatment=None)
        raw_proxies = np.nan_to_num(rows[UNPARTIALLED + role])  # Nothing is regressed out of these.
        proxies = residualise(raw_proxies)
        # The treatment's residual is from a model of other folds, which may leave a linear trend.
        treatment = residualise(rows[TREATMENT_RESIDUAL][:, None])
        products = (proxies @ self.combinations) * treatment  # The shape is (rows, variates).
        shifts = products.sum(axis=0)
        cluster_deviations = rows.learner_inputs().sums_by_cluster(products - products.mean(axis=0))
        return shifts, np.sum(cluster_deviations**2, axis=0)


def _strength_figures(
    correlations: Array, first_basis: Array, second_basis: Array, df: float
) -> dict[str, float]:
    """Return the strongest and weakest canonical correlations, and the Cragg-Donald F statistic.

    correlations: the canonical correlations of the two sets of proxies.
    first_basis, second_basis (n, columns): orthonormal columns that span each set's residuals.
    df: the residual degrees of freedom.
    """
    strongest = correlations.max(initial=0.0)
    weakest = correlations.min(initial=strongest)
    # Cragg and Donald's statistic tests whether the weakest correlation is zero. The test has one
    # degree of freedom, plus one for each column by which one set outnumbers the other.
    numerator_df = abs(first_basis.shape[1] - second_basis.shape[1]) + 1
    return {
        "strongest_correlation": float(strongest),
        "weakest_correlation": float(weakest),
        "cragg_donald_f": float(correlation_f(weakest, df) / numerator_df),
    }


def _unrelated_proxies(
    rows: Rows, role: str, other_basis: Array, residualise: Residualiser, df: float
) -> list[str]:
    """Name the proxies in `role` that have no significant association with the other set.

    role: the key of one of the two sets of proxies.
    other_basis: orthonormal columns that span the residuals of the other set of proxies.
    residualise: a weighted linear adjustment for the covariates and any treatment. `other_basis`
        has had this adjustment already.
    df: the test's residual degrees of freedom.
    """
    # These are the proxies' cross-fitted residuals, given the covariates and any treatment.
    # `residualise` will remove any linear trend that is left. A missing residual counts as zero.
    table = np.nan_to_num(rows[PARTIALLED + role])
    proxies = rows.role_labels[role]
    # Each proxy takes up a range of the table's columns, such as one column for each level.
    column_edges = first_slots(proxies)  # Proxy i has the columns from edge i up to edge i + 1.
    column_ranges = pairwise(column_edges)
    unrelated = []
    for name, (start, stop) in zip(proxies.names, column_ranges, strict=True):
        proxy_basis = _orthonormal(residualise(table[:, start:stop]))
        if association_p_value(proxy_basis, other_basis, df) > TUNING.unrelated_p_value:
            unrelated.append(name)
    return unrelated


def assess_proxies(
    groups: Mapping[str, Rows],
    roles: tuple[str, str],
    findings: Findings,
    noun: str,
    all_rows: Rows | None = None,
) -> None:
    """Record in `findings` how strongly two sets of proxies are related, and warn if weakly.

    `findings` also gets a factor by which the intervals will later be widened for weak proxies.

    groups: the subsets of rows, such as the two arms, in which the strength is measured separately.
        The weakest group determines the result. Each key is a phrase for messages, such as
        " with a = 1".
    roles: the keys of the two sets of proxies, such as the treatment proxies and then the outcome
        proxies.
    noun: what messages call the proxies.
    all_rows: the rows of all the groups together, or None if there is no treatment. These rows are
        used to find the combinations of the outcome proxies whose means differ between treatments.
    """
    strengths = {label: ProxyStrength.of(rows, roles) for label, rows in groups.items()}

    # The group with the lowest F statistic supplies the diagnostics, and sets the widening.
    weakest_by_f = min(strengths.values(), key=lambda strength: strength.f_ratio)
    lowest_f = weakest_by_f.f_ratio
    findings.figures |= weakest_by_f.figures
    row_count = sum(len(rows) for rows in groups.values())
    allow_for_weakness(lowest_f, noun, row_count, findings)

    # Each group's canonical correlations are averaged, and the lowest average is recorded.
    least_correlated, correlation = _lowest_correlation(strengths, all_rows, outcome_role=roles[1])
    findings.record_number("proxy_strength", "needed_correlation", correlation)
    findings.record_number("proxy_strength", "f_ratio", lowest_f)

    # At most one warning is given. A warning that names particular proxies takes precedence.
    role_names = [groups[least_correlated].name(role) for role in roles]
    for label, strength in strengths.items():
        if strength.unrelated_names:
            heading = f"Weak {noun}{label}"
            _warn_of_unrelated(heading, strength.unrelated_names, role_names, lowest_f, findings)
            return
    heading = f"Weak {noun}{least_correlated}"
    first_correlation = strengths[least_correlated].correlations[0]
    _warn_if_weak(heading, role_names, correlation, first_correlation, lowest_f, findings)


def _lowest_correlation(
    strengths: Mapping[str, ProxyStrength], all_rows: Rows | None, outcome_role: str
) -> tuple[str, float]:
    """Find the arm whose proxies are least correlated, and return its key and its correlation.

    An arm's correlation is an average of the canonical correlations between the treatment proxies
    and the outcome proxies. A canonical variate of the outcome proxies gets more weight the more
    its mean differs between treatments. In a study with no treatment, the largest canonical
    correlation is used instead.

    strengths: the canonical correlations in each arm. A study without arms has just one entry.
    all_rows: the rows of all arms together, or None in a study with no treatment.
    outcome_role: the key of the outcome proxies.
    """
    correlations = {}
    for label, strength in strengths.items():
        if all_rows is None:  # There is no treatment to show which directions matter.
            correlations[label] = strength.correlations[0]
        else:
            correlations[label] = strength.effective_correlation(all_rows, outcome_role)
    worst_label = min(correlations, key=lambda label: correlations[label])
    return worst_label, correlations[worst_label]


def _warn_of_unrelated(
    heading: str, unrelated: list[str], role_names: list[str], f_ratio: float, findings: Findings
) -> None:
    """Warn that the proxies named in `unrelated` show no association with the other set.

    There are two sets of proxies, and each proxy should be associated with the set that it is not
    in. The message calls that set the proxy's "partner".

    heading: the words that start the message.
    role_names: the names of the two sets of proxies.
    f_ratio: the F statistic of the association between the two whole sets.
    """
    first_name, second_name = role_names
    findings.warn(
        Code.UNRELATED_PROXY,
        f"{heading}: {', '.join(unrelated)} cannot be told from "
        f"unrelated to its partner once the covariates are known (the strength of "
        f"{first_name} with {second_name} is F = {f_ratio:.1f}). It says nothing "
        "of what is hidden, so the answer may be biased even though its interval is wide. "
        "Find a better one.",
    )


def _warn_if_weak(
    heading: str,
    role_names: list[str],
    correlation: float,
    strongest: float,
    f_ratio: float,
    findings: Findings,
) -> None:
    """Warn if two sets of proxies are weakly related, because `correlation` or `f_ratio` is low.

    Both correlations below are partial, given the covariates and any treatment.

    heading: the words that start the message.
    role_names: the names of the two sets, with the treatment proxies before the outcome proxies.
    correlation: a weighted average of the sets' canonical correlations. A combination of the
        outcome proxies gets more weight the more its mean differs between treatments.
    strongest: the largest canonical correlation. It only decides which warning is given.
    f_ratio: the F statistic of the sets' association.
    """
    first_name, second_name = role_names
    is_weak_where_needed = correlation < TUNING.weak_proxy_correlation
    has_strong_direction = strongest >= TUNING.weak_proxy_correlation
    # If one direction is strong but another needed direction is weak, the treatment proxies measure
    # one hidden confounder well and miss another.
    if is_weak_where_needed and has_strong_direction:
        findings.warn(
            Code.TOO_FEW_PROXIES,
            f"{heading}: the treatment is related to more than one combination of "
            f"{second_name}, as if there were several hidden confounders, and {first_name} "
            f"cannot measure them all well (their partial correlation is {correlation:.2f}). The "
            "answer may be biased by more than its interval allows. Add treatment proxies.",
        )
    elif is_weak_where_needed or f_ratio < TUNING.weak_proxy_f:
        findings.warn(
            Code.WEAK_PROXIES,
            f"{heading}: the partial correlation of {first_name} with "
            f"{second_name} is {correlation:.2f} (F = {f_ratio:.1f}). The correction "
            "divides by it, which widens the intervals and magnifies any fault in the "
            "assumptions. Stronger measurements would help most.",
        )


def _subsample(rows: Rows) -> Rows:
    """Keep evenly spaced rows, no more than are needed to measure a correlation."""
    stride = len(rows) // TUNING.strength_rows + 1
    return rows.take(np.arange(len(rows))[::stride])


def _residualiser(rows: Rows, treatment: Array | None) -> tuple[Residualiser, int]:
    """Build a function that regresses columns on the covariates and returns the residuals.

    The residuals come multiplied by the square roots of the sampling weights, so that their plain
    sums of products are weighted sums. Any `treatment` is a regressor too. If there are too few
    rows for all the covariates, only the first ones are used.

    The second result is the rank of the regressors.
    """
    root_weight = np.sqrt(rows.weight / rows.weight.mean())[:, None]
    numeric = NumericEncoding.of(rows.x, rows.columns)
    max_covariates = len(rows) // TUNING.strength_rows_per_covariate
    terms = [np.ones(len(rows)), numeric(rows.x)[:, :max_covariates]]
    if treatment is not None:
        terms.append((treatment - treatment.mean()) / (treatment.std() or 1))
    basis = _orthonormal(root_weight * np.column_stack(terms))

    def residualise(values: Array) -> Array:
        weighted = root_weight * values
        return weighted - basis @ (basis.T @ weighted)

    return residualise, basis.shape[1]


def _ill_posedness(tables: list[Array], residualise: Residualiser) -> dict[str, float]:
    """Measure how much solving for a polynomial in the proxies magnifies noise, for each degree.

    The measure is 1 over the least canonical correlation between polynomials in the two sets of
    proxies. A large value means that the data say little about nonlinear terms of a bridge. The
    result has keys such as "degree 2".

    tables: the two sets of proxies, each as an array (n, columns).
    residualise: the function that adjusts columns for the covariates and any treatment.
    """
    by_degree = {}
    for degree in TUNING.ill_posedness_degrees:
        first = _orthonormal(residualise(_powers(tables[0], degree)))
        second = _orthonormal(residualise(_powers(tables[1], degree)))
        least = np.linalg.svd(first.T @ second, compute_uv=False).min(initial=1)
        by_degree[f"degree {degree}"] = float(1 / max(least, TUNING.correlation_tolerance))
    return by_degree


def _powers(values: Array, degree: int) -> Array:
    """Return the columns of `values`, then their squares, and so on up to the power `degree`.

    The values are standardised proxies. They are first clipped to a few standard deviations.
    """
    clipped = np.clip(values, -TUNING.max_polynomial_argument, TUNING.max_polynomial_argument)
    return np.hstack([clipped**power for power in range(1, degree + 1)])


def _orthonormal(matrix: Array) -> Array:
    """Return orthonormal columns with the same span as the matrix's."""
    return matrix @ _whitener(matrix)


def _whitener(matrix: Array) -> Array:
    """Return W such that `matrix @ W` has orthonormal columns, as many as the rank of `matrix`."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix.T @ matrix)
    largest = max(eigenvalues.max(initial=0), TUNING.min_largest_eigenvalue)
    kept = eigenvalues > TUNING.whitening_tolerance * largest
    return eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
