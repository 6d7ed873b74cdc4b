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

    `model` is what the user gave for the probability, as in `propensity=`: a learner, a number or a
    column's name. For a column's name, the result is {key: the column's role}. Otherwise the result
    is empty. A number outside (0, 1] raises an error.
    """
    if isinstance(model, Real) and not 0 < float(model) <= 1:
        raise DataError(f"A known probability must lie above 0 and at most 1, not at {model}.")
    if not isinstance(model, str):
        return {}
    role = Role(
        model,
        # The column's values must lie in (0, 1] too. A tiny positive number stands for "above 0".
        between=(TUNING.min_known_probability, 1),
        reason="it is a known probability, by which the estimator divides",
        shared=True,  # The column may have another role too.
    )
    return {key: role}


def known_values(rows: Rows, key: str, model: Any) -> Array:
    """Return each row's stated probability. A column is read from the role `key`."""
    return rows[key] if isinstance(model, str) else np.full(len(rows), float(model))


def check_known_chance(
    label: str, chance: Array, event: Array, rows: Rows, findings: Findings
) -> None:
    """Warn if the event happens far more or less often than its stated chance implies.

    label: what the message calls the event, such as being treated or having an observed outcome.
    chance (n,): each row's stated chance of the event.
    event (n,): whether each row had the event.
    """
    residual = event - chance
    clustered_rows = rows.learner_inputs()  # Only the rows' clusters are used here.
    cluster_sums = clustered_rows.sums_by_cluster(residual[:, None])
    clustered_variance = np.sum(cluster_sums**2)
    binomial_variance = chance @ (1 - chance)
    # If a design treats almost exactly the stated share of every cluster, the clustered variance is
    # near zero. Taking the larger variance keeps a trivial difference from looking significant.
    variance = max(clustered_variance, binomial_variance)
    if cluster_sums.sum() ** 2 > TUNING.wrong_chance_z**2 * variance:
        findings.warn(
            Code.WRONG_KNOWN_CHANCE,
            f"The known chance of {label} averages {chance.mean():.3g}, but {event.mean():.3g} "
            "of the rows have it. A wrong chance biases the answer: check it, or let it be fitted.",
            subject=label,
        )
