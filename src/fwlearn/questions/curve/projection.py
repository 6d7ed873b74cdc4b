"""The best linear approximation of the curve."""

from dataclasses import replace
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array, complete_rows, looked_up
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.influence import Generated
from fwlearn.core.numeric import Numeric
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, Rows
from fwlearn.core.scored_chunk import ScoredPiece
from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.series.features import Linear
from fwlearn.series.influence import influence_of
from fwlearn.series.ladder import MAX_FUNCTIONS
from fwlearn.series.regions import first_holding
from fwlearn.series.solve import solve
from fwlearn.store.records import Result


def projection_of(
    result: Result, scored: Scored, columns: tuple[str, ...] | None
) -> dict[str, Scalar]:
    axes, known = result.axes, scored.table.sample.columns
    by = [axis.name for axis in axes]
    names = tuple(by) if columns is None else columns
    # Such a pseudo-outcome has the target as its mean given `by`, and given nothing more.
    only_by = bool(scored.score.standardisation or scored.score.quotient)
    for name in names:
        if name not in by and (only_by or name not in known.names):
            allowed = by if only_by else dict.fromkeys([*by, *known.names])
            raise DataError(
                f"The pseudo-outcome's mean given {name!r} is not the effect there, so there "
                f"is no projection on it. Choose from: {', '.join(allowed) or 'none'}."
            )

    def values(piece: Rows) -> Array:
        table = np.empty((len(piece), len(names)))
        for k, name in enumerate(names):
            inside = name in known.names
            table[:, k] = (
                piece.x[:, known.names.index(name)] if inside else piece[BY][:, by.index(name)]
            )
        return table

    labels = tuple(known.labels[known.names.index(n)] if n in known.names else () for n in names)
    about = Columns(labels, names)
    on_curve = set(names) <= set(by) and scored.evidence is not None
    sample = scored.table.sample.take(complete_rows(scored.table.sample[BY]) | (not on_curve))
    numeric = Numeric.of(values(sample), about)
    if len(numeric.outputs) > MAX_FUNCTIONS:
        if columns is None:
            return {}
        raise DataError(f"The projection has more than {MAX_FUNCTIONS:,} terms. Name fewer.")
    if on_curve and scored.evidence is not None:
        named = [by.index(name) for name in names]
        parts = scored.evidence.parts.map(
            lambda c: replace(c, x=numeric(as_given(c.x, axes)[:, named]))
        )
    else:
        unsupported = [
            r for r in result.unsupported if result.learned or r.guess is not None or not r.ranged
        ]
        unsupported = unsupported if np.isfinite(result.average.std_error) else []

        def informed(piece: ScoredPiece) -> Chunk:
            chunk, terms = piece.chunk.plain(), piece.chunk.score.quotient
            share = 1.0 if terms is None else np.abs(terms.share)
            chunk = replace(chunk, x=numeric(values(piece.rows)), weight=chunk.weight * share)
            return chunk.take(first_holding(unsupported, piece.rows[BY]) < 0)

        parts = scored.pieces.map(informed)
        parts = (parts.whole_clusters() if scored.table.sample.clustered else parts).keep()
    with single_threaded():
        terms = _linear_terms(
            result.average,
            scored.evidence.generated if scored.evidence else None,
            parts,
            numeric,
            scored.information.design,
        )
    labelled = [name + "_" * (name == "intercept") for name in numeric.names(about)]
    return dict(zip(["intercept", *labelled], terms, strict=True))


def _linear_terms(
    average: Scalar,
    generated: Generated | None,
    parts: Parts[Chunk],
    numeric: Numeric,
    design: Design,
) -> list[Scalar]:
    """Least squares in the estimand's population, put back into the columns' own units."""
    (fit,) = solve(parts, [Linear()], average.estimate)
    undo = np.diag(np.r_[1, 1 / numeric.scale])
    undo[0, 1:] = -numeric.center / numeric.scale
    rows = undo @ fit.root
    estimates = rows @ fit.coef + np.eye(fit.size)[0] * average.estimate
    coefficients = Linearised.of(fit.coef, influence_of(parts, [fit]).through(generated))
    terms = coefficients.transformed(estimates, rows).scalars(design)
    if np.isinf(average.std_error):
        terms = [term.unbounded() for term in terms]
    scaled = undo / fit.scale
    aliased = np.linalg.norm(scaled @ fit.null, axis=1) > 1e-6 * np.linalg.norm(scaled, axis=1)
    return [
        Scalar(np.nan, np.nan, t.df) if lost else t for t, lost in zip(terms, aliased, strict=True)
    ]


def as_given(x: Array, axes: Any) -> Array:
    """The smoother's columns with each grouped number back in place of its level."""
    columns = [looked_up(a.numbers, c) if a.numbers else c for a, c in zip(axes, x.T, strict=True)]
    return np.column_stack([x[:, :0], *columns])
