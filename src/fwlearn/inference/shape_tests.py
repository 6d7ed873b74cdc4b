"""Tests of a curve's shape.

They use probes of fixed size, never the size that the data chose, so that choosing cannot
inflate their level, and they combine several scales so that none has to be guessed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from fwlearn.core.arrays import Array, quadratic_form, row_products, symmetric_root
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.influence import Generated
from fwlearn.core.parts import Parts
from fwlearn.inference.bands import directions_of, family_p_value, in_blocks, largest_ratios
from fwlearn.inference.design import Design, covariance
from fwlearn.inference.satterthwaite import Satterthwaite, satterthwaite
from fwlearn.inference.score_interval import component_forms, tested_variance, with_link_columns
from fwlearn.series.bases import NaturalSpline, Partition
from fwlearn.series.features import Features, Linear, PartitionFeatures, Surface
from fwlearn.series.influence import influence_of
from fwlearn.series.ladder import MAX_TENSOR_COLUMNS, Builder
from fwlearn.series.overview import Overview
from fwlearn.series.solve import Solved, Weigh, solve

NULLS = ("zero", "constant", "linear", "increasing", "decreasing")
# For each probe (functions, and functions in interactions): its share of the level, before the
# probes' overlap is allowed for. Lines and single bends are the common shapes.
SHARES = {(1, 1): 0.6, (2, 1): 0.6, (3, 1): 0.36, (5, 1): 0.08, (8, 1): 0.04}
CROSSED_SHARES = {(2, 2): 0.3, (3, 2): 0.1, (4, 3): 0.06}
DRAWS = 20_000  # a p-value of 0.05 is then simulated to within 0.0015
PLENTIFUL_CLUSTERS = 10_000  # a test then has hundreds of degrees of freedom, so none are counted
UNITS_PER_FUNCTION = 8  # judgement; benchmarks/inference.py checks the tests' level


@dataclass(frozen=True)
class TestResult:
    """A test of the hypothesis `null`. A small p-value is evidence against it."""

    null: str
    statistic: float
    p_value: float

    __test__ = False  # pytest would collect the name


@dataclass(frozen=True)
class Probe:
    """A fit of fixed size, a square root of its covariance, and its `component_forms`, if any."""

    fit: Solved
    root: Array
    units: Satterthwaite
    forms: Array | None
    link_columns: Array

    def root_under_null(
        self, contrasts: Array, estimate: Array, points: Array, groups: bool = False
    ) -> Array:
        """The same root if these contrasts were zero, where that is larger: a score test's.

        The coefficients amount to the curve's values at as many well-spread points. Each value gets
        the variance that its score interval would have at the null curve. Where that is the
        smaller, one event would reject. The means of `groups` then get the geometric mean of the
        two, which is near a likelihood-ratio test; for a curve's values that rejects too often.
        """
        if self.forms is None:
            return self.root
        whitened = self.fit.whiten(points)
        whitened = whitened[linalg.qr(whitened.T, mode="r", pivoting=True)[1][: self.fit.size]]
        error = np.linalg.norm(whitened @ self.root, axis=1)
        components = np.moveaxis(quadratic_form(self.forms, whitened), -1, 0)
        components = with_link_columns(components, self.link_columns)
        distance = -whitened @ np.linalg.lstsq(contrasts, estimate, rcond=1e-9)[0]
        tested = tested_variance(error, components, distance)
        inverse = np.linalg.pinv(whitened, 1e-9)
        lost = 1 - np.minimum(tested / np.maximum(error**2, 1e-300), 1) ** 0.25
        root = self.root - (inverse * lost * groups) @ (whitened @ self.root)
        return np.hstack([root, inverse * np.sqrt(np.maximum(tested - error**2, 0))])


@dataclass(frozen=True)
class Evidence:
    """The rows of a curve, and how they were weighted."""

    parts: Parts[Chunk]
    columns: Columns
    overview: Overview
    design: Design
    weigh: Weigh
    generated: Generated | None
    seed: int
    spikes: bool

    @property
    def units(self) -> float:
        return min(self.overview.units, self.design.df + 1)

    def probes(self, rungs: Sequence[Features]) -> list[Probe]:
        overview = self.overview
        center = float(np.average(overview.sample.y, weights=overview.sample.weight))
        fits = solve(self.parts, rungs, center, self.weigh)
        influence = influence_of(self.parts, fits, self.weigh).through(self.generated)
        clusters = overview.even_units if len(overview.cells) == 1 else 0
        many = overview.plentiful or min(clusters, overview.effective_rows) > PLENTIFUL_CLUSTERS
        counted = self.design.small_sample and not many
        units = satterthwaite(influence) if counted else [Satterthwaite()] * len(fits)
        edges = np.cumsum([fit.size for fit in fits])[:-1]
        roots = np.split(symmetric_root(covariance(influence)), edges)
        forms, link_columns = component_forms(influence)
        each = zip(fits, roots, units, forms or [None] * len(fits), strict=True)
        return [Probe(*parts, link_columns) for parts in each]


def run_tests(evidence: Evidence) -> dict[str, TestResult]:
    """Every test that these columns allow."""
    tests = _nested(evidence)
    if len(evidence.columns.numeric) == 1:
        tests |= _monotone(evidence)
    # A curve that may be constant may also be a line. This can only lower a level.
    least = tests["constant"].p_value if "constant" in tests else 0.0
    return {null: replace(test, p_value=max(test.p_value, least)) for null, test in tests.items()}


def _nested(evidence: Evidence) -> dict[str, TestResult]:
    """A Wald test in each probe, and the smallest of their p-values over their shares."""
    columns, overview = evidence.columns, evidence.overview
    builder = Builder(NaturalSpline(), columns, overview, spikes=evidence.spikes)
    crossed = 0 < len(columns.numeric) <= MAX_TENSOR_COLUMNS and len(columns.labels) > 1
    keys = [*SHARES, *(CROSSED_SHARES if crossed else ())]
    by_width = {builder.width(*key): key for key in reversed(keys) if key[1] == 1}
    keys = [key for key in keys if key[1] > 1 or key in by_width.values()]
    keys = [
        key
        for rank, key in enumerate(keys)
        if rank < 3 or builder.width(*key) * UNITS_PER_FUNCTION <= evidence.units
    ]
    probes = evidence.probes([builder.surface(*key) for key in keys])

    # Points on which the probes and the null curves are compared, with every group among them.
    points = np.vstack([overview.sample.x, overview.point_in_each_group(columns)])
    allowed = {"constant": np.ones((len(points), 1))}
    if columns.numeric:
        groups, numbers = builder.surface(1)(points), points[:, columns.numeric]
        lines = Linear()((numbers - numbers.mean(axis=0)) / np.maximum(numbers.std(axis=0), 1e-300))
        allowed["linear"] = row_products(groups, lines) if crossed else np.hstack([groups, lines])

    tests = {}
    for null, curves in allowed.items():
        observed = {}
        for key, probe in zip(keys, probes, strict=True):
            if (contrasts := _beyond(probe.fit, points, curves)).size:
                estimate = contrasts @ probe.fit.coef
                root = probe.root_under_null(contrasts, estimate, points, not columns.numeric)
                probe = replace(probe, root=root)
                observed[key] = *_wald(estimate, contrasts, probe, evidence), len(contrasts)
        if observed:
            tests[null] = TestResult(null, *_smallest(observed, evidence.seed))
    return tests


def _smallest(
    observed: dict[tuple[int, int], tuple[float, float, int]], seed: int
) -> tuple[float, float]:
    """From each probe's p-value, statistic and number of contrasts: the statistic that decides, and
    its p-value among them all (Westfall and Young's weighted min-p).

    The additive probes are as good as nested, so each adds independent chi-squares to the last.
    Those with interactions are taken as independent, which errs toward larger p-values.
    """
    p_values, statistics, counts = np.transpose(list(observed.values()))
    shares = np.array([(SHARES | CROSSED_SHARES)[key] for key in observed])
    best, nested = np.argmin(p_values / shares), sum(key in SHARES for key in observed)
    levels = np.minimum(p_values[best] * shares / shares[best], 1)
    added = np.r_[np.diff(counts[:nested], prepend=0), counts[nested:]]
    draws = np.random.default_rng(seed).gamma(np.maximum(added, 0) / 2, 2, (DRAWS, len(added)))
    draws[:, :nested] = draws[:, :nested].cumsum(axis=1)
    beyond = np.any(draws >= special.chdtri(counts, levels), axis=1)
    return float(statistics[best]), family_p_value(beyond, levels)


def _beyond(fit: Solved, points: Array, curves: Array) -> Array:
    """Contrasts (q, J) of the whitened coefficients that vanish on every one of `curves`."""
    whitened = fit.whiten(points)
    inside = np.linalg.lstsq(whitened, curves, rcond=1e-9)[0]
    if not np.allclose(whitened @ inside, curves, atol=1e-5):
        return np.empty((0, fit.size))  # the probe is too small to hold the null
    excluded = np.hstack([inside / np.maximum(np.linalg.norm(inside, axis=0), 1e-300), fit.null])
    return linalg.null_space(excluded.T, rcond=1e-8).T if excluded.size else np.eye(fit.size)


def _wald(
    estimate: Array, contrasts: Array, probe: Probe, evidence: Evidence
) -> tuple[float, float]:
    """The p-value (Hotelling's, for few units) and the statistic."""
    fit, units = probe.fit, evidence.units
    left, spread, _ = np.linalg.svd(contrasts @ probe.root, full_matrices=False)
    # Without noise, whatever exceeds rounding error is certain and the rest is nothing.
    rounding = 1e-11 * abs(fit.center) * np.linalg.norm(fit.ones) + 1e-300
    floor = max(1e-7 * spread[0], rounding)
    with np.errstate(over="ignore"):
        statistic = float(np.sum((left.T @ estimate / np.maximum(spread, floor)) ** 2))
    count, df = len(spread), evidence.design.df_at(probe.units.share(contrasts).mean())
    residual_df = max(units - count, 1)
    ratio = statistic * residual_df / (count * max(units - 1, 1))
    p_value = special.fdtrc(count, min(residual_df, df * (count + 1) / 2), ratio)
    return float(p_value), statistic


def _monotone(evidence: Evidence) -> dict[str, TestResult]:
    """Compare the means of stretches of x, of several lengths, within each group.

    The means of a monotone curve are in order however rough it is, and a flat curve is the least
    favourable null, so the largest t-ratio is compared with its distribution there.
    """
    columns, overview = evidence.columns, evidence.overview
    groups, builder = len(overview.cells), Builder(Partition(degree=0), columns, overview)
    bins = int(np.clip(min(overview.rows / 40, evidence.units / 4) // groups, 2, 12))
    steps = builder.curve(columns.numeric[0], bins)
    if not isinstance(steps, PartitionFeatures) or groups * bins > 600:
        return {}
    bins = len(steps.knots) - 1
    surface = Surface(columns.numeric, (steps,), (steps,), columns.categorical, overview.cells)
    (probe,) = evidence.probes([surface])

    fit, points = probe.fit, np.empty((groups * bins, len(columns.labels)))
    points[:, columns.categorical] = np.repeat(overview.cells, bins, axis=0)
    points[:, columns.numeric[0]] = np.tile((steps.knots[1:] + steps.knots[:-1]) / 2, groups)
    whitened, leverage = fit.locate(points)
    rises = []
    for group in np.arange(groups * bins).reshape(groups, bins):
        means = whitened[group[leverage[group] < 0.2]]  # bins of more than five rows
        for length in (1, 2, 3, 4, 6):
            stretches = [means[k : k + length].mean(axis=0) for k in range(len(means) - length + 1)]
            rises += [late - s for k, s in enumerate(stretches) for late in stretches[k + length :]]
    if not rises:
        return {}
    contrasts = np.array(rises)
    loadings = contrasts @ probe.root_under_null(contrasts, contrasts @ fit.coef, points)
    noise = np.maximum(np.linalg.norm(loadings, axis=1), 1e-11 * abs(fit.center) + 1e-300)
    directions = in_blocks(directions_of(loadings).astype(np.float32))
    largest = largest_ratios(directions, evidence.seed, two_sided=False, draws=DRAWS)
    df = evidence.design.df_at(probe.units.share(contrasts))

    tests = {}
    for null, sign in (("increasing", -1), ("decreasing", 1)):
        ratios = sign * (contrasts @ fit.coef) / noise
        tails = special.stdtr(df, -ratios)
        statistic, tail = float(ratios[tails.argmin()]), tails.min()
        p_value = family_p_value(largest >= -special.ndtri(tail) - 1e-3, np.full(len(noise), tail))
        tests[null] = TestResult(null, statistic, p_value)
    return tests
