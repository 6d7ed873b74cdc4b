"""Find linear combinations of the columns along which a target bends, by projection pursuit.

Every fitted curve has the same shape, called a hinge. It is max(t, 0) with its corner rounded,
where the index t is an offset plus a weighted sum of the inputs. The target is the variable being
predicted. A hinge's direction is its offset and weights. Each new direction starts along the line
on which the residual curves most, which is Li's (1992) principal Hessian direction. All the
directions are then refined together.

Directions are held as a matrix (1 + columns, k), for k hinges. Each of its columns is one hinge's
offset, followed by its slopes on the standardised inputs.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, row_products, symmetric_root
from fwlearn.learners.default.ridge import inverse_of
from fwlearn.learners.tuning import TUNING

# The hinge turns within about half a standard deviation, by judgement. A saved fit's predictions
# depend on this, so it is part of the saved format.
SHARPNESS = 4.0


def hinge(t: Array) -> Array:
    """Give max(t, 0), with its corner rounded."""
    return (t + np.sqrt(t * t + 4 / SHARPNESS**2)) / 2


@dataclass(frozen=True)
class ProjectionPursuit:
    """This regresses y on linear terms and a few hinges, and searches for the best hinges.

    A hinge is max(t, 0) with its corner rounded, where t is a linear function of the inputs. The
    intercept and slopes of t are the hinge's direction, which is what the search chooses.

    inputs (n, 1 + columns): the constant, and then the standardised columns.
    y (n,): the variable to predict, standardised.
    weight (n,): the rows' weights, with a mean of 1.
    """

    inputs: Array
    y: Array
    weight: Array

    @classmethod
    def of(cls, inputs: Array, y: Array, weight: Array) -> Self | None:
        """Prepare the search for directions in which y is not linear.

        Only rows with a positive weight are used. The result is None if they are few, or y is
        constant.
        """
        has_weight = weight > 0
        y = y[has_weight]
        weight = weight[has_weight]
        if len(y) < TUNING.fewest_hinge_rows or y.min() == y.max():
            return None
        weight = weight / weight.mean()
        centered = y - weight @ y / len(y)
        standardized = centered / np.sqrt(weight @ centered**2 / len(y))
        return cls(inputs[has_weight], standardized, weight)

    def strongest_columns(self) -> Array:
        """Pick the few columns most associated with the target, linearly or through their squares.

        The result holds their positions in `inputs[:, 1:]`, which leaves out the constant.
        """
        columns = self.inputs[:, 1:]
        weighted_y = self.weight * self.y

        def association(values: Array) -> Array:
            # Since y is centred, this is about a constant times the squared correlation with y.
            return (weighted_y @ values) ** 2 / (np.var(values, axis=0) + 1e-9)

        strength = association(columns) + association(columns * columns)
        return np.sort(np.argsort(-strength)[: TUNING.most_hinge_columns])

    def find_directions(self) -> Array:
        """Find the hinges' directions one at a time, while each cuts the squared error enough.

        A hinge is a rounded max(t, 0), and its direction is the intercept and slopes of t. The
        result has a column for each hinge.
        """
        # Start with a pair of hinges that fits a jump in y, if there is one.
        directions = self._jump_directions()
        hinges_left = TUNING.most_hinges
        if directions.size:
            hinges_left -= 1  # that pair counts as one hinge toward the limit
        for _ in range(hinges_left):
            _, residual = self.fit(directions)
            loss = self.loss(directions)
            # A new hinge has a parameter for each input, and must gain more than they would by
            # chance. The small constant stops the search once the fit is all but perfect.
            variance = self._residual_variance(residual)
            least_gain = TUNING.hinge_parameter_cost * self.inputs.shape[1] * variance
            least_gain += 1e-6 * len(self.y)
            trial = np.column_stack([directions, self._next_direction(directions, residual)])
            # Refining is slow, so it is skipped for a start that shows too little promise.
            if loss - self.loss(trial) < least_gain / TUNING.hinge_refinement_factor:
                break
            trial = self._refined(trial)
            if loss - self.loss(trial) < least_gain:
                break
            directions = trial
        return directions

    def needed_directions(self, directions: Array) -> Array:
        """Prune `directions` by backward elimination, to those that help to predict y.

        The directions were found for a variable other than y, such as one arm's outcome. The least
        useful hinge is dropped repeatedly, until every hinge left has a large enough t-ratio.
        """
        while directions.size:
            without_one = [np.delete(directions, k, axis=1) for k in range(directions.shape[1])]
            remaining = min(without_one, key=self.loss)
            _, residual = self.fit(directions)
            # This rise, over the residual variance, is the dropped hinge's squared t-ratio.
            loss_rise = self.loss(remaining) - self.loss(directions)
            if loss_rise > TUNING.least_hinge_t**2 * self._residual_variance(residual):
                break
            directions = remaining
        return directions

    def fit(self, directions: Array) -> tuple[Array, Array]:
        """Regress y on the hinges and inputs, and return hinge coefficients and residuals."""
        design = np.hstack([hinge(self.inputs @ directions), self.inputs])
        coef = self._ridge(design, self.y)
        return coef[: directions.shape[1]], self.y - design @ coef

    def loss(self, directions: Array) -> float:
        """Compute the weighted residual sum of squares with hinges along `directions`."""
        _, residual = self.fit(directions)
        return float(self.weight @ residual**2)

    def _ridge(self, design: Array, target: Array) -> Array:
        """Give the coefficients of a weighted regression with a light ridge penalty."""
        weighted = design.T * self.weight
        penalty = TUNING.hinge_penalty * np.eye(design.shape[1])
        return np.linalg.solve(weighted @ design + penalty, weighted @ target)

    def _residual_variance(self, residual: Array) -> float:
        """Estimate the residual variance, as the mean of (weight * residual)^2."""
        return float(np.mean((self.weight * residual) ** 2))

    def _jump_directions(self) -> Array:
        """Return the directions of two parallel hinges whose difference fits a jump in the target.

        The jump is sought at a threshold of a linear fit's predicted value. For example, y may be
        higher wherever x1 + x2 exceeds 1. The result holds no directions if the two hinges improve
        the fit too little.

        Such a jump needs its own search. It is convex on one side and concave on the other, so its
        average curvature is zero, and `_next_direction` would not find it.
        """
        linear_coef = self._ridge(self.inputs, self.y)
        residual = self.y - self.inputs @ linear_coef
        pair = self._best_parallel_pair(linear_slopes=linear_coef[1:])

        # Each added parameter must cut the loss by this much.
        parameter_cost = TUNING.hinge_parameter_cost * self._residual_variance(residual)
        gain = self.weight @ residual**2 - self.loss(pair)
        # The pair reuses the linear fit's slopes. It adds only two offsets and two coefficients.
        # The 1e-6 term rejects the pair if the linear fit is already all but perfect.
        if gain < TUNING.jump_parameters * parameter_cost + 1e-6 * len(self.y):
            return np.empty((self.inputs.shape[1], 0))
        # Refining fits every offset and slope of both hinges, so each entry of `pair` is charged.
        refined = self._refined(pair)
        if self.loss(pair) - self.loss(refined) > parameter_cost * pair.size:
            return refined
        return pair

    def _best_parallel_pair(self, linear_slopes: Array) -> Array:
        """Find the pair of parallel hinges that best fits a jump in y.

        The difference of two hinges with equal slopes and nearby offsets is a smoothed step. Here
        the step comes where a linear prediction of y crosses a threshold. A few thresholds are
        tried.

        The result (1 + columns, 2) holds each hinge's offset, and then its slopes.

        linear_slopes (columns,): the slopes of the linear prediction.
        """
        direction = np.r_[0, linear_slopes][:, None]  # its offset is 0
        slopes = self._normalised(direction)[1:]  # (columns, 1)
        # The prediction now has unit variance, so the offsets are in its standard deviations. A
        # pair of offsets centred on `place` puts the step where the prediction equals -place.
        half_widths = np.array([-TUNING.jump_width, TUNING.jump_width]) / 2
        offset_pairs = [place + half_widths for place in TUNING.jump_places]

        # For speed, compare the places in a regression on just the constant and the prediction.
        # There, a hinge's direction is its offset and a slope of 1.
        constant_and_prediction = np.column_stack([self.inputs[:, 0], self.inputs[:, 1:] @ slopes])
        on_prediction = replace(self, inputs=constant_and_prediction)
        unit_slopes = np.ones(2)
        losses = [on_prediction.loss(np.vstack([offsets, unit_slopes])) for offsets in offset_pairs]
        best_offsets = offset_pairs[losses.index(min(losses))]
        return np.vstack([best_offsets, np.tile(slopes, 2)])

    def _next_direction(self, directions: Array, residual: Array) -> Array:
        """Choose where to start the search for a hinge to add to those in `directions`.

        A hinge is a rounded max(t, 0) of a weighted sum t of the inputs. The two sums along which
        the residual curves most up and most down are tried, and the one that fits better is
        returned.
        """
        columns = self.inputs[:, 1:]
        penalty = TUNING.hinge_whitening_penalty * np.eye(columns.shape[1])
        # This matrix makes the columns uncorrelated, with unit variance, which is to whiten them.
        whitening = symmetric_root(inverse_of(columns.T @ columns / len(columns) + penalty))
        # Li's principal Hessian directions are the eigenvectors of the sum, over rows, of the
        # residual times the outer product of the whitened inputs.
        curvature = whitening @ (columns.T * (self.weight * residual)) @ columns @ whitening
        principal_directions = whitening @ np.linalg.eigh(curvature)[1]
        # The eigenvalues are in order, so take the first and the last. Each gets an intercept of 0.
        starts = [self._normalised(np.r_[0, principal_directions[:, k]][:, None]) for k in (0, -1)]
        return min(starts, key=lambda start: self.loss(np.hstack([directions, start])))

    def _normalised(self, directions: Array) -> Array:
        """Rescale each hinge's weighted sum of inputs to unit variance, and clip its intercept.

        Each column of `directions` is one hinge's intercept and slopes. The clipping keeps the
        hinge's corner among the data.
        """
        directions = directions / np.maximum(np.std(self.inputs @ directions, axis=0), 1e-9)
        largest = TUNING.largest_hinge_offset
        directions[0] = np.clip(directions[0], -largest, largest)
        return directions

    def _refined(self, directions: Array) -> Array:
        """Optimise all the hinges' directions together, by Gauss-Newton steps."""
        loss = self.loss(directions)
        for _ in range(TUNING.hinge_iterations):
            step = self._gauss_newton_step(directions)
            # Try several fractions of the step. Rescale each hinge's index to unit variance.
            trials = [
                self._normalised(directions + share * step) for share in TUNING.hinge_step_shares
            ]
            new_loss, best = min((self.loss(trial), k) for k, trial in enumerate(trials))
            # Stop if the gain is a small share of the residual variance, which is about loss / n.
            if new_loss > loss * (1 - TUNING.hinge_tolerance / len(self.inputs)):
                return trials[best] if new_loss < loss else directions
            loss = new_loss
            directions = trials[best]
        return directions

    def _gauss_newton_step(self, directions: Array) -> Array:
        """Compute a Gauss-Newton step for the hinges' directions, in the shape of `directions`.

        The step comes from regressing the residual on the fit's derivatives with respect to every
        hinge's offset and slopes.
        """
        hinge_coefs, residual = self.fit(directions)
        t = self.inputs @ directions  # (n, hinges)
        # A hinge is (t + root) / 2, so its slope is (1 + t / root) / 2. The fit's derivative with
        # respect to t is that slope times the hinge's coefficient.
        root = np.sqrt(t * t + 4 / SHARPNESS**2)
        derivatives_in_t = hinge_coefs * (1 + t / root) / 2
        # By the chain rule, multiplying by each input gives the derivatives in the directions.
        derivatives = row_products(self.inputs, derivatives_in_t)
        # The inputs are included so that the linear terms can adjust, but their step is not needed.
        coef = self._ridge(np.hstack([derivatives, self.inputs]), residual)
        return coef[: directions.size].reshape(directions.shape)
