"""The questions that a fit can answer only while its rows are at hand."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fwlearn.engine.dose_average import DoseAverage
from fwlearn.engine.schema import BY, ROW, Schema
from fwlearn.engine.second_stage import slim, with_dose_average
from fwlearn.engine.workers import single_threaded
from fwlearn.errors import DataError
from fwlearn.nuisance.numeric import Numeric
from fwlearn.nuisance.rows import Rows
from fwlearn.results.records import Result, Scalar
from fwlearn.series.features import Linear
from fwlearn.series.hypotheses import Evidence, TestResult, run_tests
from fwlearn.series.ladder import MAX_FUNCTIONS, Columns
from fwlearn.series.parts import Array, Chunk, Parts
from fwlearn.series.sandwich import covariance
from fwlearn.series.solve import solve, unweighted

SHUFFLED_ROWS = 300


@dataclass(frozen=True)
class Scored:
    """One partition's scored rows, where they stood in it, and its index."""

    rows: Rows
    chunk: Chunk
    length: int
    index: Any


@dataclass(frozen=True)
class Rowwise:
    """`given` names the roles, which are not nuisances.  `sample` is a bounded sample of rows."""

    result: Result
    scored: Parts[Scored]
    sample: Rows
    evidence: Evidence
    given: frozenset[str]
    only_by: bool

    def portable(self) -> bool:
        return self.scored.local

    def tests(self) -> dict[str, TestResult]:
        result = self.result
        if result.axes and not result.learned:
            with single_threaded():
                return run_tests(self.evidence)
        level = TestResult("zero", result.average.t**2, result.average.at(0.95).p_value)
        if not result.learned:
            return {"zero": level}
        slope = result.learned.ranking.calibration
        constant = TestResult("constant", slope.t, float(special.stdtr(slope.freedom, -slope.t)))
        stronger = min(level, constant, key=lambda test: test.p_value)
        zero = TestResult("zero", stronger.statistic, min(1.0, 2 * stronger.p_value))
        return {"zero": zero, "constant": constant}

    def projection(self, columns: tuple[str, ...] | None) -> dict[str, Scalar]:
        axes, known = self.result.axes, self.sample.columns
        by = [axis.name for axis in axes]
        names = tuple(by) if columns is None else columns
        for name in names:
            if name not in by and (self.only_by or name not in known.names):
                allowed = by if self.only_by else dict.fromkeys([*by, *known.names])
                raise DataError(
                    f"The pseudo-outcome's mean given {name!r} is not the effect there, so there "
                    f"is no projection on it. Choose from: {', '.join(allowed) or 'none'}."
                )

        def values(rows: Rows) -> Array:
            table = np.empty((len(rows), len(names)))
            for k, name in enumerate(names):
                inside = name in known.names
                table[:, k] = (
                    rows.x[:, known.names.index(name)] if inside else rows[BY][:, by.index(name)]
                )
            return table

        labels = tuple(
            known.labels[known.names.index(n)] if n in known.names else () for n in names
        )
        about = Columns(labels, names)
        numeric = Numeric.of(values(self.sample), about)
        if len(numeric.outputs) > MAX_FUNCTIONS:
            if columns is None:
                return {}
            raise DataError(f"The projection has more than {MAX_FUNCTIONS:,} terms. Name fewer.")
        if columns is None and not self.result.learned:
            parts = self.evidence.parts.map(lambda c: replace(c, x=numeric(_undone(c.x, axes))))
        else:
            parts = self.scored.map(lambda s: replace(s.chunk, x=numeric(values(s.rows))))
            parts = (parts.whole_clusters() if self.sample.clustered else parts).keep()
        with single_threaded():
            terms = self._linear(parts, numeric)
        labelled = [name + "_" * (name == "intercept") for name in numeric.names(about)]
        return dict(zip(["intercept", *labelled], terms, strict=True))

    def _linear(self, parts: Parts[Chunk], numeric: Numeric) -> list[Scalar]:
        """Least squares with the sampling weights alone, put back into the columns' own units."""
        average = self.result.average
        (fit,) = solve(parts, [Linear()], average.estimate)
        undo = np.diag(np.r_[1, 1 / numeric.scale])
        undo[0, 1:] = -numeric.center / numeric.scale
        rows = undo @ fit.root
        estimates = rows @ fit.coef + np.eye(fit.size)[0] * average.estimate
        spread = covariance(parts, [fit], unweighted, self.evidence.generated)
        errors = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", rows, spread, rows, optimize=True), 0))
        scaled = undo / fit.scale
        aliased = np.linalg.norm(scaled @ fit.null, axis=1) > 1e-6 * np.linalg.norm(scaled, axis=1)
        estimates[aliased] = errors[aliased] = np.nan
        return [
            Scalar(float(b), float(s), average.freedom)
            for b, s in zip(estimates, errors, strict=True)
        ]

    def importance(self) -> dict[str, float]:
        result = self.result
        if result.learned is None:
            return {}
        rng, weight = np.random.default_rng(result.study.seed), self.sample.weight
        x, others = (
            self.sample[BY][rng.choice(len(weight), SHUFFLED_ROWS, p=weight / weight.sum())]
            for _ in range(2)
        )
        base, moved = result.curve.predict(result.learned(x)), []
        for columns in np.array_split(np.arange(x.shape[1]), x.shape[1] // 64 + 1):
            swapped = np.where(columns[:, None, None] == np.arange(x.shape[1]), others, x)
            changed = result.curve.predict(result.learned(swapped.reshape(-1, x.shape[1])))
            moved.extend(np.mean((changed.reshape(len(columns), -1) - base) ** 2, axis=1))
        shares = np.array(moved) / (sum(moved) or 1)
        return {axis.name: float(s) for axis, s in zip(result.axes, shares, strict=True)}

    def pseudo_outcomes(self) -> Any:
        table = self._per_row(lambda scored: {"pseudo_outcome": scored.chunk.y})["pseudo_outcome"]
        return table.to_numpy(copy=True) if self.portable() else table

    def nuisances(self) -> Any:
        given = self.given
        return self._per_row(
            lambda scored: {
                name: values
                for name, values in scored.rows.values.items()
                if name not in given and not name.startswith("_")
            }
        )

    def _per_row(self, columns: Any) -> Any:
        def frame(scored: Scored) -> pd.DataFrame:
            table = pd.DataFrame(columns(scored), index=scored.rows[ROW]).reindex(
                range(scored.length)
            )
            return table if scored.index is None else table.set_axis(scored.index)

        return self.scored.map(frame).as_frame()


def _undone(x: Array, axes: Any) -> Array:
    """The smoother's columns with each grouped number back in place of its level."""
    columns = [
        np.array(a.numbers)[c.astype(int)] if a.numbers else c
        for a, c in zip(axes, x.T, strict=True)
    ]
    return np.column_stack([x[:, :0], *columns])


def as_scored(
    rows: Rows, length: int, index: Any, schema: Schema, dose: DoseAverage | None, widen: float
) -> Scored:
    return Scored(
        rows, with_dose_average(replace(slim(rows, schema), widen=widen), dose), length, index
    )
