"""Share one outcome regression among the groups of a repeated cross-section, to borrow strength.

In difference-in-differences on repeated cross-sections, a group is the rows of one cohort in one
period, and each group has its own regression of the outcome on the covariates. A group may be too
small to reveal a nonlinear relation, and a straight line would leave bias. So one pooled
regression, the "common shape", is fitted to all the untreated rows. Each group's regression is then
a multiple of the common shape, plus a model fitted to the group's residuals from it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.panel import PERIOD, START_PERIOD
from fwlearn.core.rows import Rows
from fwlearn.core.training import Training
from fwlearn.learners.choose import learn

# Such a model maps covariates (n, p) to a prediction for each row.
Mean = Callable[[Array], Array]


def learn_common_shape(train: Rows) -> Mean:
    """Fit one regression of the untreated outcomes on the covariates, for all cohorts and periods.

    One cohort in one period may have too few rows to reveal a nonlinear relation, so each borrows
    this common shape. Before the regression is fitted, each outcome is centred at the mean for its
    cohort and period. The result is a function that predicts from a matrix of covariates.
    """
    untreated = train.take(train[PERIOD] < train[START_PERIOD])
    pairs = np.column_stack([untreated[START_PERIOD], untreated[PERIOD]])
    cohort_period = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    weight = untreated.weight
    means = np.bincount(cohort_period, weight * untreated["y"]) / np.bincount(cohort_period, weight)
    centred = untreated["y"] - means[cohort_period]
    inputs = untreated.learner_inputs()  # These hold the covariates and the sampling weights.
    return learn(None, inputs, centred, link="identity")  # None means the default learner.


@dataclass(frozen=True)
class ShapePlusRest:
    """This is the outcome's regression on the covariates for one cohort in one period.

    It is a multiple of a shape that all cohorts and periods share, plus a model of the rest. It
    serves repeated cross-sections, where one cohort and period may have too few rows to learn a
    shape.

    shape: the regression that was fitted to all the untreated rows.
    multiple: the least-squares slope of the cohort's outcomes in this period on that shape.
    rest: the model of what the shape leaves in those outcomes.
    """

    shape: Mean
    multiple: float
    rest: Mean

    @classmethod
    def of(
        cls, shape: Mean, inputs: Training, y: Array, learn_rest: Callable[[Array], Mean]
    ) -> Self:
        """Regress `y` on `inputs`, as a multiple of the shared regression `shape` plus a remainder.

        The outcomes are first regressed on the predictions of `shape`, by weighted least squares.
        `learn_rest` is then called with y less the fitted multiple of those predictions. It must
        regress these values on `inputs`, and return the prediction function.
        """
        on_shape = shape(inputs.x)
        root_weight = np.sqrt(inputs.weight)
        design = np.column_stack([root_weight, root_weight * on_shape])
        # The intercept is discarded, since the model of the remainder fits a constant anyway.
        _, multiple = np.linalg.lstsq(design, root_weight * y, rcond=None)[0]
        return cls(shape, float(multiple), learn_rest(y - multiple * on_shape))

    def __call__(self, x: Array) -> Array:
        """Predict the mean outcome of this cohort and period at the covariates x."""
        return self.multiple * self.shape(x) + self.rest(x)
