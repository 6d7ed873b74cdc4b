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
from fwlearn.core.panel import PERIOD, START
from fwlearn.core.rows import Rows
from fwlearn.core.training import Training
from fwlearn.learners.choose import learn

# Such a model maps covariates (n, p) to a prediction for each row.
Mean = Callable[[Array], Array]


def learn_common_shape(train: Rows) -> Mean:
    """Fit the pooled regression of the untreated rows' outcomes on the covariates.

    Each group's mean outcome is subtracted first. The result is a function that predicts from a
    matrix of covariates.
    """
    untreated = train.take(train[PERIOD] < train[START])
    cohort_and_period = np.column_stack([untreated[START], untreated[PERIOD]])
    group = np.unique(cohort_and_period, axis=0, return_inverse=True)[1].ravel()
    weight = untreated.weight
    group_means = np.bincount(group, weight * untreated["y"]) / np.bincount(group, weight)
    return learn(None, untreated.training(), untreated["y"] - group_means[group], "identity")


@dataclass(frozen=True)
class GroupMean:
    """This is one group's regression: a multiple of the common shape, plus a model of the rest.

    shape: the common shape.
    multiple: the least-squares slope of the group's outcomes on that shape.
    rest: the model of what the shape leaves in those outcomes.
    """

    shape: Mean
    multiple: float
    rest: Mean

    @classmethod
    def of(
        cls, shape: Mean, inputs: Training, y: Array, learn_rest: Callable[[Array], Mean]
    ) -> Self:
        """Fit the regression of one group's outcomes `y` on its covariates, `inputs`.

        The outcomes are first regressed on the predictions of `shape`, by weighted least squares.
        `learn_rest` is then called with y less the fitted multiple of those predictions. It must
        regress these values on `inputs`, and return the prediction function.
        """
        on_shape = shape(inputs.x)
        root_weight = np.sqrt(inputs.weight)
        design = np.column_stack([root_weight, root_weight * on_shape])
        _, multiple = np.linalg.lstsq(design, root_weight * y, rcond=None)[0]
        return cls(shape, float(multiple), learn_rest(y - multiple * on_shape))

    def __call__(self, x: Array) -> Array:
        """Predict the group's mean outcome at the covariates x."""
        return self.multiple * self.shape(x) + self.rest(x)
