"""Remember in which folds boosted trees helped, so that later repeats can do without them."""

from dataclasses import dataclass


@dataclass
class TreeTrial:
    """This records whether boosted trees should be tried for one model, and whether they helped.

    The cross-fitting code makes one for each nuisance and training fold, and hands it to the
    default learner. Trees are slow, so later repeats can skip them if they did not help.

    is_wanted: whether the learner should try boosted trees after its additive model. The cross-fit
        sets it.
    helped: whether the learner tried trees and kept them. The learner sets it.
    """

    is_wanted: bool = True
    helped: bool = False
