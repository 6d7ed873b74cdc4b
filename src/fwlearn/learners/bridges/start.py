"""Learn a starting solution of a conditional moment equation, from the covariates x alone.

The equation is E[g1 f + g2 | V'] = 0 for some variables V', where g1 and g2 are known for each row,
and f is the unknown function. The starting solution is called the start.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Predictor, Training
from fwlearn.learners.choose import learn
from fwlearn.learners.default.model import constant
from fwlearn.learners.tuning import TUNING


@dataclass(frozen=True)
class Start:
    """This is a first guess at the function f that solves E[g1 f + g2 | V'] = 0.

    Here g1 and g2 are known for each row, and V' holds the variables that are conditioned on. The
    guess is -E[g2 | x] / E[g1 | x], which uses the covariates x alone.

    The guess would be exact if f and V' involved nothing but x. It is computed as
    factor * numerator(x) / max(denominator(x), floor).

    numerator: the default learner's regression of g2, rescaled, on x.
    denominator: the regression of g1 on x, with g1 rescaled to have a positive mean.
    factor: the constant that undoes the rescaling, and supplies the minus sign.
    floor: a lower bound on the denominator.

    There is a shortcut if g1 never changes sign, and g2 is zero wherever g1 is. Then `numerator`
    fits the whole guess in one weighted regression, and `denominator` is the constant 1.
    """

    numerator: Predictor
    denominator: Predictor
    factor: float = 1.0
    floor: float = 0.0

    @classmethod
    def of(cls, train: Training, g1: Array, g2: Array, least_share: float) -> Self | None:
        """Learn the starting solution -E[g2 | x] / E[g1 | x] with the default learner.

        g1 and g2 are known for each row, and x holds the covariates of `train`.

        The result is None if the fitted E[g1 | x] has the opposite sign to its mean in more than a
        small share of the rows. The ratio is then unusable, as its denominator passes through zero.

        least_share: the lower bound on the denominator, as a share of the denominator's mean.
        """
        has_g1 = g1 != 0
        has_one_sign = g1.min() >= 0 or g1.max() <= 0
        if has_one_sign and not g2[~has_g1].any():
            # Here g2 is zero wherever g1 is, as when only some rows have an outcome. The solution
            # is then a regression of -g2 / g1 with weights |g1|, and needs no fitted denominator.
            weighted = replace(train, weight=train.weight * np.abs(g1)).take(has_g1)
            # With `model=None`, the default learner is used.
            ratio = learn(model=None, train=weighted, y=-g2[has_g1] / g1[has_g1])
            return cls(numerator=ratio, denominator=constant(1.0))
        # Rescaling turns values such as 0 and -3 into 0 and 1, which are learned as a probability.
        # It also makes the mean of g1 positive, so a denominator below 0 has the wrong sign.
        g1_scale = _signed_scale(g1, train.weight)
        g2_scale = _signed_scale(g2, train.weight)
        denominator = learn(model=None, train=train, y=g1 / g1_scale)
        if not has_one_sign and np.mean(denominator(train.x) <= 0) > TUNING.most_undefined_share:
            return None
        return cls(
            numerator=learn(model=None, train=train, y=g2 / g2_scale),
            denominator=denominator,
            factor=-g2_scale / g1_scale,
            floor=float(least_share * np.average(g1 / g1_scale, weights=train.weight)),
        )

    def __call__(self, x: Array) -> tuple[Array, Array, Array]:
        """Evaluate the starting solution, which is a ratio of two regressions, at each row.

        Three arrays are returned:

        1. The starting solution.
        2. The scale, 1 / max(denominator, floor). The caller goes on to fit the full solution as
           start + scale * correction.
        3. Whether the denominator was below its floor.
        """
        denominator = self.denominator(x)
        scale = 1 / np.maximum(denominator, self.floor)
        return self.factor * self.numerator(x) * scale, scale, denominator < self.floor


def _signed_scale(values: Array, weight: Array) -> float:
    """Return the largest absolute value among `values`, with the sign of their weighted mean.

    The caller divides the values by the result. Values that are all 0 or -3, say, then become 0 or
    1, so the learner can fit their mean as a probability.
    """
    largest = np.abs(values).max() or 1.0
    return np.copysign(largest, weight @ values)
