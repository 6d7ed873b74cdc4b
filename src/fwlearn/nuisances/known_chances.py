"""Read and check a probability that the user states as a number or a column, as in a trial."""

from numbers import Real
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Role, Rows
from fwlearn.errors import DataError
from fwlearn.nuisances.tuning import TUNING


def is_known(model: Any) -> bool:
    """Say whether the model is a stated probability: a number, or the name of a column."""
    return isinstance(model, str | Real)


def known_roles(key: str, model: Any) -> dict[str, Role]:
    """Declare the column that holds a known probability, if there is one, so that it is read.

    `model` is what the user gave for the probability, as in `propensity=`. It may be a learner or,
    in place of one, a number or a column's name. For a name, the result maps `key` to a `Role`,
    which describes the column to read. Otherwise the result is empty. A number must lie above 0 and
    at most 1, or an error is raised.
    """
    if isinstance(model, Real) and not 0 < float(model) <= 1:
        raise DataError(f"A known probability must lie above 0 and at most 1, not at {model}.")
    if not isinstance(model, str):
        return {}
    role = Role(
        model,
        between=(TUNING.min_known_probability, 1),
        reason="it is a known probability, and is divided by",
        shared=True,
    )
    return {key: role}


def known_values(rows: Rows, key: str, model: Any) -> Array:
    """Return each row's stated probability. A column is read from the role `key`."""
    return rows[key] if isinstance(model, str) else np.full(len(rows), float(model))


def check_known_chance(
    label: str, chance: Array, event: Array, rows: Rows, findings: Findings
) -> None:
    """Warn if the event happens far more or less often than its stated chance implies.

    The test uses the larger of the clustered variance and the binomial variance of independent
    rows. If a design treats almost exactly the stated share of every cluster, the clustered
    variance is near zero, and would make a trivial difference look significant.
    """
    residual_sums = rows.learner_inputs().sums_by_cluster((event - chance)[:, None])
    variance = max(np.sum(residual_sums**2), chance @ (1 - chance))
    if residual_sums.sum() ** 2 > TUNING.wrong_chance_z**2 * variance:
        findings.warn(
            Code.WRONG_KNOWN_CHANCE,
            f"The known chance of {label} averages {chance.mean():.3g}, but {event.mean():.3g} "
            "of the rows have it. A wrong chance biases the answer: check it, or let it be fitted.",
            subject=label,
        )
