"""These estimates carry their influence values, so that they can be combined.

Any smooth function of some estimates is, to first order, a linear map of their errors. So the same
map of each row's influence values gives the function's variance (the delta method). The values are
worked out only when they are needed, one batch of rows at a time, so this works on Dask too.

A row's influence value has two parts. The direct part is its loading times its own residual. The
indirect part arises if the row helped to estimate the other rows' pseudo-outcomes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fwlearn.core.arrays import Array, symmetric_root
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.inference.design import Design, covariance
from fwlearn.inference.estimates import Joint, Scalar
from fwlearn.inference.satterthwaite import degrees_of_freedom
from fwlearn.inference.score_interval import (
    QUADRATIC_COEFFICIENT_COUNT,
    arm_count_and_link,
    component_sums,
    components_from,
)


@dataclass(frozen=True)
class RowInfluence:
    """This holds the influence of each of n rows on each of k estimates. Each array is (n, k).

    A row's whole influence value is `direct` + `indirect`.

    loadings: the coefficient of the row's random error in each estimate. In a plain mean of n rows
        it is 1 / n. Degrees of freedom and score intervals are found from these.
    direct: the influence that the row has through its own residual.
    indirect: the influence that it has by changing other rows' pseudo-outcomes.
    """

    loadings: Array
    direct: Array
    indirect: Array


@dataclass(frozen=True, kw_only=True)
class _Stacked(Chunk):
    """This holds a batch of rows in several versions, one for each set of estimates being joined.

    `Linearised.stack` joins sets of estimates from the same rows, to find their joint covariance.
    Each set computes its influence values from its own columns of those rows.

    members: for each set of estimates, the batch in the form that its influence function takes.
    """

    members: tuple[Chunk, ...]


@dataclass(frozen=True)
class Linearised:
    """These are k estimates, with what is needed for their joint sampling distribution.

    estimates (k,): the estimates.
    parts: the rows, with their clusters, their strata and the model of their variances.
    influence_of_batch: the function that finds the influence values in any batch of those rows.
    repeat_estimates (repeats, k): the estimates from each repeat of the cross-fitting alone, if
        there were several.
    on_link: whether the estimates are on the pseudo-outcome's scale, which may be that of a log
        risk ratio or a log odds ratio. It is false for estimates that always stay on the outcome's
        scale, such as the arms' means. Score intervals need to know.
    """

    estimates: Array
    parts: Parts[Any]
    influence_of_batch: Callable[[Any], RowInfluence]
    repeat_estimates: Array = field(default_factory=lambda: np.empty((0, 0)))
    on_link: bool = True

    @classmethod
    def of(
        cls,
        estimates: Array,
        influence: Influence,
        y_multipliers: Callable[[Any], Array | float] | None = None,
    ) -> Self:
        """Build a `Linearised` from the coefficients of some regressions, and the rows' influence.

        estimates (k,): the coefficients of all the regressions, one regression after another.
        influence: the rows' influence on those coefficients.
        y_multipliers: needed if a regression is fitted to multiplier * score, and not to the score
            itself. This function takes a batch of rows and returns the multipliers (rows, k), with
            a column for each coefficient. Only degrees of freedom and score intervals use them.
        """

        def influence_in(batch: Chunk) -> RowInfluence:
            # Each regression has loadings (rows, its coefficients) and residuals (rows,).
            loadings_by_fit = influence.loadings(batch)
            residuals_by_fit = influence.residuals(batch, loadings_by_fit)
            pairs = zip(loadings_by_fit, residuals_by_fit, strict=True)
            direct = np.hstack([loadings * residual[:, None] for loadings, residual in pairs])
            indirect = 0 * direct if influence.indirect is None else influence.indirect(batch)
            multipliers = 1.0 if y_multipliers is None else y_multipliers(batch)
            return RowInfluence(
                loadings=np.hstack(loadings_by_fit) * multipliers, direct=direct, indirect=indirect
            )

        return cls(estimates=estimates, parts=influence.parts, influence_of_batch=influence_in)

    @classmethod
    def stack(cls, members: Sequence["Linearised"]) -> Self:
        """Join several sets of estimates from the same rows, so as to find their joint covariance.

        The clusters and strata are taken from the first set.
        """
        influence_functions = [member.influence_of_batch for member in members]

        # The sets share their rows, but each reads its own columns from its own chunk. So a stacked
        # chunk keeps every set's chunk. Its basic `Chunk` fields are copied from the first set.
        def as_one_chunk(chunks: Sequence[Chunk]) -> _Stacked:
            return _Stacked(**chunks[0].field_values(Chunk), members=tuple(chunks))

        def influence_in(batch: _Stacked) -> RowInfluence:
            pairs = zip(influence_functions, batch.members, strict=True)
            influences = [function(rows) for function, rows in pairs]
            # Each array is (rows, estimates): the rows' loadings, their influence through their own
            # residuals (direct), and their influence through other rows' scores (indirect).
            return RowInfluence(
                loadings=np.hstack([influence.loadings for influence in influences]),
                direct=np.hstack([influence.direct for influence in influences]),
                indirect=np.hstack([influence.indirect for influence in influences]),
            )

        first, *others = members
        zipped_parts = first.parts.zip([member.parts for member in others])
        return cls(
            estimates=np.concatenate([member.estimates for member in members]),
            parts=zipped_parts.map(as_one_chunk),
            influence_of_batch=influence_in,
            repeat_estimates=np.hstack([member.repeat_estimates for member in members]),
            on_link=first.on_link,
        )

    def linear_combinations(self, matrix: Array) -> Self:
        """Form linear combinations of the estimates, one for each row of `matrix`."""
        return self.transformed(matrix @ self.estimates, matrix)

    def transformed(self, values: Array, jacobian: Array) -> Self:
        """Apply the delta method, and return m smooth functions of the estimates.

        values (m,): the functions' values at the estimates.
        jacobian (m, k): their derivatives there.
        """
        original_influence_in = self.influence_of_batch

        def influence_in(batch: Chunk) -> RowInfluence:
            # Each array is (rows, k): the rows' loadings, their influence through their own
            # residuals (direct), and their influence through other rows' scores (indirect).
            rows = original_influence_in(batch)
            return RowInfluence(
                loadings=rows.loadings @ jacobian.T,
                direct=rows.direct @ jacobian.T,
                indirect=rows.indirect @ jacobian.T,
            )

        repeat_estimates = self.repeat_estimates
        if len(repeat_estimates):
            # Each repeat's estimates are transformed by the same linear approximation.
            repeat_estimates = values + (repeat_estimates - self.estimates) @ jacobian.T
        return replace(
            self,
            estimates=values,
            influence_of_batch=influence_in,
            repeat_estimates=repeat_estimates,
        )

    def joint(self, values: Array, jacobian: Array, df: float) -> Joint:
        """Apply the delta method, and return m smooth functions of the k estimates as a `Joint`.

        A `Joint` holds the functions' values and covariance, and no longer needs the rows.

        values (m,): the functions' values at the estimates.
        jacobian (m, k): the functions' derivatives with respect to the estimates.
        df: the degrees of freedom, which all m values share.
        """
        return Joint(
            estimates=values, covariance_root=jacobian @ symmetric_root(self.covariance()), df=df
        )

    def by_unit(self, batch: Chunk) -> Array:
        """Return the influence values of each cluster, or of each row if there are no clusters."""
        rows = self.influence_of_batch(batch)
        return batch.summed_by_unit(rows.direct + rows.indirect)

    def covariance(self) -> Array:
        """Return the sandwich estimate of the estimates' covariance matrix."""
        return covariance(self)

    def std_errors(self) -> Array:
        """Return the sandwich standard errors, without the variance between repeats."""
        return np.sqrt(np.maximum(np.diag(self.covariance()), 0))

    def spread_over_repeats(self) -> Array:
        """Return each estimate's standard deviation over the repeats of the cross-fitting."""
        return np.std(self.repeat_estimates, axis=0, ddof=1)

    def variance_coefficients(self) -> Array:
        """Compute how each estimate's variance changes with its true value, for a score interval.

        An estimate is a weighted sum over the rows, and is split into partial sums, or components.
        Each arm has one component for its rows with positive weight, and one for its rows with
        negative weight.

        If a component's true value lay d above its estimate, the component's variance would be
        v + s d - q d^2. For example, a proportion p of n rows would have (p + d) (1 - p - d) / n.

        The result is usually (k, components, 3), and holds v, s and q. A log or logit link adds two
        columns. The first is the estimate's derivative with respect to the component's log mean or
        log odds. The second is 1 for log odds, and otherwise 0.

        There are no components if the outcome's variance does not depend on its mean.
        """
        # This counts only the arms whose variance is modelled as depending on their mean.
        arm_count, link = arm_count_and_link(self.parts)
        if not arm_count:
            return np.empty((len(self.estimates), 0, QUADRATIC_COEFFICIENT_COUNT))
        influence_in = self.influence_of_batch

        def sums(batch: Chunk) -> Array:
            # The rows' direct influence gives v, and their loadings give s and q.
            influence = influence_in(batch)
            return component_sums(batch, influence.loadings, influence.direct)

        totals = total_by_batch(self.parts, sums)
        return components_from(totals, link if self.on_link else "identity")

    def scalars(self, design: Design, factor: float = 1.0) -> list[Scalar]:
        """Return each estimate as a `Scalar`, with its standard error and degrees of freedom.

        The variance is (factor * sandwich standard error)^2, plus the variance from the random
        choice of folds.

        design: the sampling design, which sets the degrees of freedom.
        factor: a multiplier that may widen the interval, for a weak instrument or weak proxies.
        """
        errors = self.std_errors() * factor
        # `repeat_estimates` holds the estimates from each random draw of the folds, if there were
        # several.
        if len(self.repeat_estimates):
            error_from_folds = self.spread_over_repeats() / len(self.repeat_estimates) ** 0.5
            errors = np.hypot(errors, error_from_folds)
        influence_in = self.influence_of_batch
        df = np.full(len(errors), design.df)
        if design.small_sample:
            df = degrees_of_freedom(self.parts, lambda batch: influence_in(batch).loadings, design)
        # A score interval needs to know how each estimate's variance changes with its true value.
        coefficients = self.variance_coefficients()
        return [
            Scalar(
                estimate=float(estimate),
                std_error=float(errors[position]),
                df=float(df[position]),
                variance_coefficients=coefficients[position],
            )
            for position, estimate in enumerate(self.estimates)
        ]
