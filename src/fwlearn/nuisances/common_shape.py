"""Learn how the outcome depends on the covariates in all groups of repeated cross-sections at once.

A group is the rows of one cohort in one period. Each has a regression of its own, but may be too
small to show that the outcome is a curve in some covariate, and a straight line would leave bias.
So each group's regression starts from a multiple of one common shape, which is learned from all the
untreated rows, and then learns only what that leaves.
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
    """Regress the untreated rows' outcomes on the covariates, after centring them in each group."""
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
        """Fit the group's outcomes y. `learn_rest` regresses any values on the same `inputs`."""
        on_shape = shape(inputs.x)
        root_weight = np.sqrt(inputs.weight)
        design = np.column_stack([root_weight, root_weight * on_shape])
        _, multiple = np.linalg.lstsq(design, root_weight * y, rcond=None)[0]
        return cls(shape, float(multiple), learn_rest(y - multiple * on_shape))

    def __call__(self, x: Array) -> Array:
        """Predict the group's mean outcome at the covariates x."""
        return self.multiple * self.shape(x) + self.rest(x)
