"""These records describe the fixed effects that are removed before a slope is estimated.

Each categorical covariate is one *set* of levels, and each level has a fixed effect.
"""

from dataclasses import dataclass

from fwlearn.core.rows import Rows

# Under this key, `Rows.values` holds each row's level in each set (n, sets), and
# `Rows.fixed_choices` holds the `LevelSets`.
LEVELS = "_levels"


@dataclass(frozen=True)
class WithinLevels:
    """This marker asks for a fixed effect for every level of every categorical covariate.

    An estimand returns it to say how its table must be prepared. Those covariates are then
    partialled out exactly, as in a fixed-effects regression, and not approximated by a learner.
    """


@dataclass(frozen=True)
class LevelSets:
    """This lists the categorical covariates whose levels each get a fixed effect.

    names: the covariates' names, starting with the covariate that has the most levels.
    counts: the number of level codes of each covariate. The last code is for a missing value.
    has_sites: whether some covariate, such as a firm's ID, has too many levels to pass to the
        learners.
    """

    names: tuple[str, ...]
    counts: tuple[int, ...]
    has_sites: bool


def level_sets_of(rows: Rows) -> LevelSets:
    """Return the names and sizes of the sets of fixed effects that were found in these rows."""
    return rows.fixed_choices[LEVELS]
