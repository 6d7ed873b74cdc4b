"""The default learner begins by fitting an additive model.

It starts as a ridge regression on linear terms. It then gains smooth terms, steps and products for
as long as the evidence supports them.

A term is a product of functions of single columns, which are its factors. A line is a factor that
is linear in its column. The target is the variable being predicted. A row's working weight is its
weight in iteratively reweighted least squares. Its weighted residual is its weight in the fit times
(y - fitted mean).
"""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.training import Training
from fwlearn.learners.default.catalogue import catalogue_of
from fwlearn.learners.default.ridge import (
    UNPENALISED,
    RidgeFit,
    TargetSquares,
    inverse_of,
    tune_ridge,
)
from fwlearn.learners.default.search import CandidateTerm, screen, screen_pairs, trend_design
from fwlearn.learners.default.selection import CurrentModel, select
from fwlearn.learners.default.structure import (
    SEPARATE_PENALTY,
    SHARED_INTERACTION_PENALTY,
    SHARED_MAIN_PENALTY,
    ModelTerm,
    TreatmentLines,
    choose_parents,
    first_terms,
)
from fwlearn.learners.default.terms import (
    Levels,
    Shape,
    Step,
    Term,
    TermEvaluator,
    TermSum,
    term_key,
)
from fwlearn.learners.families import GlmFamily, tweedie_weights
from fwlearn.learners.tuning import TUNING
from fwlearn.series.precision import log_linear


def fit_additive(
    train: Training,
    y: Array,
    family: GlmFamily,
    treatment_columns: int,
    precision: Array,
    rounds: int,
    smooth: bool,
    prediction_rows: Array | None = None,
) -> tuple[TermSum, Array]:
    """Fit the additive model, and return it with its linear predictor for each training row.

    y (n,): the target, in the family's standardised units.
    treatment_columns: how many of the first columns describe a treatment. Their linear terms are
        not penalised, and they may interact with the covariates.
    precision (n,): 1 / Var(y) for each row, up to a factor.
    rounds: the most searches for further terms.
    smooth: whether the search may add only smooth terms, such as curves and products of two linear
        terms, and no step functions.
    prediction_rows: the covariates of the rows over which the predictions will be averaged, if any.
        An example is the treated rows, when the model is fitted to the controls.

    At the end, the ridge penalties are weakened if they clearly bias the mean prediction in
    `prediction_rows`. Without `prediction_rows`, the check is on the treatment's coefficient. With
    no treatment either, there is no check.
    """
    model = GrowingModel(train, y, family, treatment_columns, precision)
    model.refit(passes=TUNING.first_passes)  # a pass is one Newton step
    for _ in range(rounds):
        weights_changed = model.reweight()  # this downweights rows with a larger residual variance
        if weights_changed:
            model.refit(passes=1)
        if not model.grow(smooth):
            break
        model.refit(passes=1 if family.link == "identity" else TUNING.nonlinear_passes)
    model.refit(passes=1)
    has_treatment = model.treatment.line is not None
    if has_treatment or prediction_rows is not None:
        model.undersmooth(prediction_rows)
    terms = tuple(fitted.term for fitted in model.terms)
    coefs = tuple(fitted.coef for fitted in model.terms)
    return TermSum(terms, coefs), model.linear_predictor


class GrowingModel:
    """This is an additive regression model during its fitting, which its methods change in place.

    It starts as a ridge regression on linear terms, and gains curves, steps and interactions for as
    long as the evidence supports them.

    sampling_weight (n,): the rows' sampling weights, with a mean of 1.
    kish_factor: the mean squared sampling weight, which is Kish's design effect.
    weight (n,): the weights in the fit, with a mean of 1. Each is the sampling weight, times the
        known `precision`, times any inverse variance that was estimated from the residuals.
    has_uneven_noise: whether the residual variance was found to differ between rows, so that
        `weight` includes such estimates.
    catalogue: the functions of each column from which terms can be built.
    treatment: the linear factors of the treatment's columns, if there are any.
    terms: the terms so far, with their coefficients.
    design (n, P): the terms' columns, side by side.
    linear_predictor (n,): the fitted values, on the scale of the link.
    noise: the residual variance or, under the logit or log link, the dispersion.
    ridge: the latest ridge regression.
    working_weight (n,): each row's weight in that regression.
    """

    ridge: RidgeFit
    working_weight: Array
    # This holds the latest working weights, their Gram matrix, and each term's positions in it.
    _last_gram: tuple[Array, Array, dict[ModelTerm, range]] | None = None

    def __init__(
        self, train: Training, y: Array, family: GlmFamily, treatment_columns: int, precision: Array
    ) -> None:
        """Start with the first terms, and with every coefficient at zero except the intercept."""
        self.train = train
        self.y = y
        self.family = family
        self.precision = precision
        self.sampling_weight = train.weight / train.weight.mean()
        self.kish_factor = float(np.mean(self.sampling_weight**2))
        weight = self.sampling_weight * precision
        self.weight = weight / weight.mean()
        self.has_uneven_noise = False
        self.catalogue = catalogue_of(train)
        self.treatment = TreatmentLines.of(self.catalogue, treatment_columns)

        self.terms: list[ModelTerm] = []
        # Each item is a term and a code for its kind of ridge penalty. The constant comes first.
        starting_terms = list(first_terms(self.catalogue, self.treatment, y, self.weight))
        # The starting penalty grows with the number of terms, or else a model with many terms
        # would interpolate y.
        penalty = TUNING.first_penalty_per_row * len(y) + len(starting_terms)
        self._add_terms((term, penalty_kind, penalty) for term, penalty_kind in starting_terms)
        intercept = family.intercept_for(float(self.weight @ y / len(y)))
        constant_term = self.terms[0]
        constant_term.coef[0] = intercept
        self.linear_predictor = np.full(len(y), intercept)
        # `noise` is Var(weighted residual) / working weight. The first guess takes the variance of
        # the standardised y to be 1, which leaves mean(sampling_weight ** 2).
        self.noise = self.kish_factor

    def _add_terms(self, terms: Iterable[tuple[Term, int, float]]) -> None:
        """Add terms to the model, with coefficients of zero.

        Each item holds a term, the kind of its ridge penalty, and that penalty's starting size. The
        kind is a code such as UNPENALISED, or SEPARATE_PENALTY for one that no other term shares.
        """
        for term, penalty_kind, penalty in terms:
            values = self.catalogue.evaluate(term)
            added = ModelTerm(
                term=term,
                penalty_kind=penalty_kind,
                values=values,
                penalty=penalty,
                coef=np.zeros(values.shape[1]),
            )
            self.terms.append(added)
        self.design = side_by_side([fitted.values for fitted in self.terms])

    def _working_weight_and_residual(self) -> tuple[Array, Array]:
        """Compute each row's working weight for Newton's method, and its weighted residual."""
        mean = self.family.mean(self.linear_predictor)
        return self.weight * self.family.variance(mean), self.weight * (self.y - mean)

    def refit(self, passes: int) -> None:
        """Update the coefficients by `passes` Newton steps, retuning the ridge penalties at each.

        The tuning shrinks more when the noise variance is large, or when clustering inflates a
        column's variance. The noise variance is estimated afresh at each step.
        """
        is_linear = self.family.link == "identity"
        widths = [len(fitted.coef) for fitted in self.terms]
        coef = np.concatenate([fitted.coef for fitted in self.terms])
        penalty = np.repeat([fitted.penalty for fitted in self.terms], widths)
        # Under the identity link, `tune_ridge` estimates the noise from the sum of squares of y.
        target_squares = None
        if is_linear:
            target_squares = TargetSquares(self.weight @ self.y**2, len(self.y), self.kish_factor)

        for step in range(passes):
            self.working_weight, weighted_residual = self._working_weight_and_residual()
            if step == 0 or not is_linear:  # under the identity link these two never change
                gram = self._gram(widths)
                # This is X'Wz, where z is the working response of iteratively reweighted least
                # squares.
                moment = self.design.T.dot(
                    self.working_weight * self.linear_predictor + weighted_residual
                )
            design_effect = self._design_effect(self.design, weighted_residual)
            # This has each term's group. The terms in a group share one ridge penalty.
            penalty_groups = self._penalty_groups()
            self.ridge = tune_ridge(
                gram=gram,
                moment=moment,
                groups=np.repeat(penalty_groups, widths),
                penalty=penalty,
                noise=self.noise,
                design_effect=design_effect,
                squares=target_squares,
            )
            penalty = self.ridge.penalty.copy()
            if is_linear:
                coef = self.ridge.coef
                self.linear_predictor = self.design @ coef
                self.noise = self.ridge.noise
            else:
                coef = self._damped_step(coef, self.ridge.coef, penalty)
                self.linear_predictor = self.design @ coef
                self.noise = self._dispersion()
            self._update_terms(coef, penalty, design_effect, penalty_groups)

    def _update_terms(
        self, coef: Array, penalty: Array, design_effect: Array, penalty_groups: list[int]
    ) -> None:
        """Store each term's new coefficients, ridge penalty and strength, after a Newton step.

        A term's strength is the sum of the squared t-ratios of its columns.

        Some terms, such as the covariates' main effects, share one ridge penalty. A very strong
        term among them is given a separate, lighter penalty. Its entry in `penalty` is then changed
        in place, and no other argument is changed.

        coef, penalty (P,): each design column's coefficient and ridge penalty.
        design_effect (P,): the factor by which clustering inflates each coefficient's variance.
        penalty_groups: a number for each term. Terms with the same number share one penalty.
        """
        widths = [len(fitted.coef) for fitted in self.terms]
        starts = np.cumsum([0, *widths[:-1]])
        squared_t = coef**2 / (np.diag(self.ridge.inverse_gram) * self.noise * design_effect)
        strengths = np.add.reduceat(squared_t, starts).tolist()
        group_sizes = Counter(penalty_groups)
        for fitted, start, strength, group in zip(
            self.terms, starts, strengths, penalty_groups, strict=True
        ):
            fitted.coef = coef[start : start + len(fitted.coef)]
            fitted.penalty = penalty[start]  # all the columns of a term have the same penalty
            fitted.strength = strength
            if fitted.penalty_kind in (SHARED_MAIN_PENALTY, SHARED_INTERACTION_PENALTY):
                # This call may lower `fitted.penalty`, so copy it back afterwards. A term that
                # shares its penalty has only one column.
                self._separate_if_outstanding(fitted, column=start, group_size=group_sizes[group])
                penalty[start] = fitted.penalty

    def _penalty_groups(self) -> list[int]:
        """Number the terms so that those with the same number share a penalty."""
        groups = []
        for position, fitted in enumerate(self.terms):
            if fitted.penalty_kind == SEPARATE_PENALTY:
                # The kinds of penalty are integers, and SEPARATE_PENALTY is the largest of them. So
                # this sum is a number that no other term has.
                groups.append(SEPARATE_PENALTY + position)
            else:
                groups.append(fitted.penalty_kind)
        return groups

    def _separate_if_outstanding(self, fitted: ModelTerm, column: int, group_size: int) -> None:
        """Give a term a separate, light ridge penalty, if its squared t-ratio is large.

        The term is in a group that shares one penalty, such as the covariates' main effects. One
        strong term would pull that penalty down, and leave the weak terms too little shrunk. The
        threshold grows with `group_size`, because the largest of many t-ratios is large by chance
        alone.

        `column` is the term's position in the design matrix.
        """
        # A column's information is its weighted sum of squares, net of the other columns. Ridge
        # shrinks its coefficient by the factor df = information / (information + penalty).
        df = self.ridge.df[column]
        # `strength` is coef^2 / variance, and variance is a multiple of 1 / (information +
        # penalty). So the penalty has multiplied coef^2 by df^2, the variance by df, and `strength`
        # by df.
        unshrunk_squared_t = fitted.strength / df
        multiple_testing_allowance = TUNING.outstanding_log_size_factor * math.log(group_size)
        if unshrunk_squared_t > TUNING.outstanding_margin + multiple_testing_allowance:
            # The new penalty is a small share of the information. The diagonal of `inverse_gram` is
            # 1 / (information + penalty), so df / inverse_diagonal is the information.
            inverse_diagonal = self.ridge.inverse_gram[column, column]
            share = TUNING.outstanding_penalty
            light_penalty = share * df / inverse_diagonal
            fitted.penalty_kind = SEPARATE_PENALTY
            fitted.penalty = min(fitted.penalty, light_penalty)

    def _gram(self, widths: list[int]) -> Array:
        """Compute the design's Gram matrix X'WX, where W holds the rows' working weights.

        If the weights have not changed since the last call, only the products with new columns are
        computed. `widths` says how many design columns each term has.
        """
        design = self.design
        gram = np.empty((design.shape[1], design.shape[1]))
        old_count = 0
        if self._last_gram is not None:
            last_working_weight, last_gram, last_positions = self._last_gram
            if np.array_equal(last_working_weight, self.working_weight):
                # The old terms that remain come before the new terms. Find their cached columns.
                old_columns = [k for term in self.terms for k in last_positions.get(term, ())]
                old_count = len(old_columns)
                gram[:old_count, :old_count] = last_gram[np.ix_(old_columns, old_columns)]
        if old_count:
            gram[old_count:] = (design[:, old_count:].T * self.working_weight).dot(design)
            gram[:, old_count:] = gram[old_count:].T
        else:
            scaled = design * np.sqrt(self.working_weight)[:, None]
            gram = scaled.T.dot(scaled)
        # Cache the result, with the positions of each term's columns, for the next call.
        bounds = np.cumsum([0, *widths])
        spans = map(range, bounds[:-1], bounds[1:])
        positions = dict(zip(self.terms, spans, strict=True))
        self._last_gram = self.working_weight, gram, positions
        return gram

    def _damped_step(self, old: Array, new: Array, penalty: Array) -> Array:
        """Move the coefficients from `old` toward `new`, halving the move until the fit improves.

        A move is accepted if it lowers the penalised loss, and raises the unpenalised loss by at
        most a little. If no move is accepted, `old` is returned.

        The second condition matters under perfect separation. The penalties then change greatly
        between iterations, so the penalised loss can fall even though the fit is ruined.
        """

        def loss(coef: Array) -> float:
            return self.weight @ self.family.loss(self.y, self.design @ coef)

        old_loss = loss(old)
        # The unpenalised loss may rise by a share of itself, plus `noise` for each coefficient.
        loss_ceiling = old_loss + TUNING.most_loss_rise * abs(old_loss) + len(old) * self.noise
        for _ in range(TUNING.step_halvings):
            # The penalised loss, loss(coef) + penalty @ coef**2, falls if loss(new) is below this.
            break_even_loss = old_loss + penalty @ (old**2 - new**2)
            if loss(new) <= min(break_even_loss, loss_ceiling):
                return new
            new = (old + new) / 2
        return old

    def _dispersion(self) -> float:
        """Estimate the dispersion of a model with the logit or log link, from its residuals.

        A 0/1 target under the logit link needs no estimate. Its dispersion is 1, times Kish's
        design effect if there are sampling weights.
        """
        if self.family.link == "logit" and np.all((self.y == 0) | (self.y == 1)):
            return self.kish_factor
        working_weight, weighted_residual = self._working_weight_and_residual()
        # A row's weighted residual has a variance of about dispersion * working_weight. So divide
        # the sum of the squared residuals by the sum of the working weights.
        uncorrected = weighted_residual @ weighted_residual / working_weight.sum()
        # Correct for the degrees of freedom that the fit has used.
        rows = len(self.y)
        residual_df = max(rows - self.ridge.df.sum(), 1)
        dispersion = uncorrected * rows / residual_df
        return max(float(dispersion), 1e-9)  # t-ratios divide by it, so it must not be zero

    def _design_effect(self, columns: Array, weighted_residual: Array) -> Array:
        """Estimate how much clustering inflates the variance of sum(column * weighted_residual).

        The result has a design effect for each of the `columns`. It is the cluster-robust variance
        divided by the variance for independent rows. A ratio below 1 is raised to 1.
        """
        if self.train.cluster is None:
            return np.ones(columns.shape[1])
        # This sums column * weighted_residual in each cluster: shape (clusters, columns).
        cluster_totals = self.train.sums_by_cluster(columns, weighted_residual)
        by_cluster = np.square(cluster_totals).sum(axis=0)
        by_row = np.einsum("ij,ij,i->j", columns, columns, weighted_residual**2)
        return np.maximum(by_cluster / (by_row + 1e-300), 1)

    def reweight(self) -> bool:
        """Downweight rows with clearly larger residual variance, and say if the weights changed.

        Under the logit link nothing is done, since the mean of a 0/1 target fixes its variance.
        """
        if self.family.link == "identity":
            return self._reweight_by_covariates()
        if self.family.link == "log":
            # The variance is modelled as a power of the mean. Every row gets the same precision
            # unless that power is clearly above 1.
            mean = self.family.mean(self.linear_predictor)
            estimated_precision = tweedie_weights(self.y, mean, self.sampling_weight)
            precisions_differ = bool(np.ptp(estimated_precision))
            return self._set_weights(estimated_precision, is_uneven=precisions_differ)
        return False

    def _reweight_by_covariates(self) -> bool:
        """Weight the rows by a model of their residual variance, and say if the weights changed.

        The absolute residuals are modelled as log-linear in the covariates that predict them. If no
        covariate does, any weights from an earlier call are undone. The link must be the identity.
        """
        # Remove the known differences in variance, so that only the rest is modelled.
        deviation = np.abs(self.y - self.linear_predictor) * np.sqrt(self.precision)
        if not deviation.mean() > 1e-6:  # the fit is all but perfect
            return False
        # The cap limits the pull of outliers.
        deviation = np.minimum(deviation / deviation.mean(), TUNING.largest_deviation)
        design = trend_design(self.catalogue, deviation)
        # The design has only the constant if no covariate predicts the size of the residuals.
        is_uneven = design.shape[1] > 1
        was_uneven = self.has_uneven_noise
        if not (is_uneven or was_uneven):
            return False
        # With only the constant, all rows get the same scale, which undoes the earlier weights.
        coef, _ = log_linear(design, deviation, self.sampling_weight)
        log_scale = design @ coef
        limit = np.log(TUNING.noise_scale_range)
        log_scale = np.clip(log_scale - np.median(log_scale), -limit, limit)
        # The inverse variance is 1 / scale^2.
        return self._set_weights(np.exp(-2 * log_scale), is_uneven)

    def _set_weights(self, estimated_precision: Array, is_uneven: bool) -> bool:
        """Recompute the rows' weights with estimated inverse variances, and say if they changed.

        estimated_precision (n,): multiplies each row's sampling weight and known precision.
        is_uneven: whether `estimated_precision` differs between rows. It is stored as
            `has_uneven_noise`. The result is True if it is True now, or was at the last call.
        """
        changed = is_uneven or self.has_uneven_noise
        weight = self.sampling_weight * self.precision * estimated_precision
        self.weight = weight / weight.mean()
        self.has_uneven_noise = is_uneven
        return changed

    def grow(self, smooth: bool) -> bool:
        """Search for new terms, add those that pass a test, and return whether any were added.

        If any are added, the old terms that no longer contribute to the fit are dropped.

        smooth: if True, the search adds only smooth terms, such as curves and products of linear
            terms, and no step functions.
        """
        most_columns = min(TUNING.most_design_columns, TUNING.most_columns_per_row * len(self.y))
        # The limit does not count one linear term for each covariate.
        if self.design.shape[1] > most_columns + len(self.catalogue.lines):
            return False
        _, residual = self._working_weight_and_residual()
        current = CurrentModel(
            train=self.train,
            design=self.design,
            inverse_gram=self.ridge.inverse_gram,
            working_weight=self.working_weight,
            residual=residual,
            noise=self.noise,
        )
        candidates = self._candidates(residual, smooth)
        evaluator = self.catalogue.evaluate  # it computes a term's columns, and caches its factors
        accepted = select(candidates, evaluator, current)
        # Factors of these three types were made for this search alone, so free their cached values.
        evaluator.forget((Step, Levels, Shape))
        if not accepted:
            return False
        self.terms = [fitted for fitted in self.terms if not self._is_negligible(fitted)]
        # `accepted` maps each new candidate to its starting penalty, which no other term shares.
        penalty_kind = SEPARATE_PENALTY
        self._add_terms(
            (candidate.term, penalty_kind, penalty) for candidate, penalty in accepted.items()
        )
        return True

    def _candidates(self, residual: Array, smooth: bool) -> list[CandidateTerm]:
        """Screen for promising terms that the model does not have yet.

        residual (n,): the rows' weighted residuals.
        smooth: whether to offer only smooth terms, such as curves and products of linear terms. If
            False, step functions and further interactions are offered too.
        """
        catalogue = self.catalogue
        # Average two estimates of each weighted residual's variance. The squared residual is noisy,
        # but allows for unequal variances. The model's value, noise * working_weight, is stable.
        variance = (residual**2 + self.noise * self.working_weight) / 2
        # A candidate is an existing term, called its parent, times one new factor. `rivals` counts
        # the parents with which each parent competes, so the screen can allow for multiple testing.
        constant: Term = ()  # the product of no factors
        if smooth:
            parents, rivals = [constant], np.ones(1)
        else:
            # These parents include the treatment and the model's strong terms.
            parents, rivals = choose_parents(catalogue, self.treatment, self.terms)
        screened = screen(catalogue, parents, rivals, residual, variance, self.design.shape[1])
        # Also try products of two columns, both alone and times the treatment.
        screened += screen_pairs(catalogue, constant, residual, variance)
        if self.treatment.line is not None:
            screened += screen_pairs(catalogue, (self.treatment.line,), residual, variance)

        if smooth:
            # A candidate's term is a tuple of factors, which ends with the new factor.
            screened = [found for found in screened if not isinstance(found.term[-1], Step)]
        return self._not_in_model(screened)

    def _not_in_model(self, candidates: list[CandidateTerm]) -> list[CandidateTerm]:
        """Keep the candidate terms that the model does not have yet, without duplicates."""
        if not candidates:
            return []
        present = {term_key(fitted.term) for fitted in self.terms}
        fresh = {}
        for candidate in candidates:
            key = term_key(candidate.term)
            if key not in present:
                fresh[key] = candidate
        return list(fresh.values())

    def _is_negligible(self, fitted: ModelTerm) -> bool:
        """Say whether a term adds so little to the fit that it can be dropped.

        Its squared t-ratio must be small. Under the logit or log link, its contribution to the
        linear predictor must also be nearly constant.

        A term is never dropped if it is unpenalised, or shares its ridge penalty with other terms.
        """
        squared_t = fitted.strength
        if fitted.penalty_kind != SEPARATE_PENALTY or squared_t > TUNING.negligible_squared_t:
            return False
        if self.family.link == "identity":
            return True
        # Under perfect separation, the terms that separate the outcomes also have tiny t-ratios.
        # Those terms must be kept.
        return bool(np.ptp(fitted.values @ fitted.coef) < TUNING.negligible_predictor_range)

    def undersmooth(self, prediction_rows: Array | None) -> None:
        """Weaken the penalties on linear terms, if a Hausman test shows that they cause bias.

        Penalties that are best for prediction shrink the coefficients of many weak confounders.
        They do so in the outcome model and the treatment model alike, and the product of the two
        errors biases the causal estimate.

        The test compares one quantity between the present fit and a lightly penalised fit.

        prediction_rows: a matrix of covariates, such as those of the other arm's rows. The quantity
            is the mean linear predictor in those rows. With None, it is the treatment's
            coefficient.
        """
        widths = [len(fitted.coef) for fitted in self.terms]
        is_line = np.repeat([_is_penalised_line(fitted) for fitted in self.terms], widths)
        if is_line.sum() < TUNING.undersmoothing_lines:
            return
        # The quantity that the test compares is contrast @ coefficients.
        contrast = self._contrast(prediction_rows, widths)
        self.working_weight, weighted_residual = self._working_weight_and_residual()
        gram = self._gram(widths)
        # This is X'Wz, where z is the working response of iteratively reweighted least squares.
        # With any penalties, the coefficients are inverse(gram + diag(penalties)) @ moment.
        moment = self.design.T @ (self.working_weight * self.linear_predictor + weighted_residual)
        light_penalty = np.where(is_line, TUNING.undersmoothing_factor, 1) * self.ridge.penalty
        tuned_inverse = inverse_of(gram + np.diag(self.ridge.penalty))
        light_inverse = inverse_of(gram + np.diag(light_penalty))

        # The two fits' values of that quantity differ by moment_multipliers @ moment.
        moment_multipliers = (light_inverse - tuned_inverse) @ contrast
        if self._is_clearly_nonzero(moment_multipliers, moment, gram, weighted_residual):
            coef = light_inverse @ moment
            self.linear_predictor = self.design @ coef
            term_coefs = np.split(coef, np.cumsum(widths)[:-1])
            for fitted, term_coef in zip(self.terms, term_coefs, strict=True):
                fitted.coef = term_coef

    def _is_clearly_nonzero(
        self, multipliers: Array, moment: Array, gram: Array, weighted_residual: Array
    ) -> bool:
        """Say whether multipliers @ moment differs clearly from zero, by a t-test.

        That number is the difference between two estimates, such as the treatment's coefficient
        under light and under heavy ridge penalties. So this is a Hausman test.

        multipliers (P,): a fixed number for each design column.
        moment (P,): X'Wz, where X is the design, W the working weights and z the working response.
        gram (P, P): X'WX. For independent rows, the covariance of `moment` is noise * gram.
        weighted_residual (n,): serves to estimate how much clustering inflates the variance.
        """
        estimate = multipliers @ moment
        variance_per_noise = multipliers @ gram @ multipliers
        combined_column = self.design @ multipliers[:, None]
        (design_effect,) = self._design_effect(combined_column, weighted_residual)
        critical_square = TUNING.hausman_t**2 * self.noise * design_effect * variance_per_noise
        return bool(estimate**2 > critical_square)

    def _contrast(self, prediction_rows: Array | None, widths: list[int]) -> Array:
        """Return the vector c such that c @ coefficients is the estimate to be tested for bias.

        prediction_rows: a matrix of covariates, such as those of the other arm's rows. The estimate
            is the mean linear predictor in those rows. With None, it is the treatment's
            coefficient.
        widths: how many design columns each term has.
        """
        if prediction_rows is None:
            is_treatment = [fitted.term == (self.treatment.line,) for fitted in self.terms]
            return np.repeat(is_treatment, widths) * 1.0
        evaluate = TermEvaluator(prediction_rows)
        return np.concatenate([evaluate(fitted.term).mean(axis=0) for fitted in self.terms])


def _is_penalised_line(fitted: ModelTerm) -> bool:
    """Return whether a term is a penalised main effect with a single coefficient."""
    return len(fitted.term) == 1 and len(fitted.coef) == 1 and fitted.penalty_kind != UNPENALISED
