"""Remember in which folds boosted trees helped, so that later repeats can do without them."""

from dataclasses import dataclass


@dataclass
class TreeTrial:
    """This passes between the cross-fit and the default learner, for one nuisance in one split.

    is_wanted: whether the learner should try boosted trees after its additive model. The cross-fit
        sets it.
    helped: whether the learner tried trees and kept them. The learner sets it.
    """

    is_wanted: bool = True
    helped: bool = False
