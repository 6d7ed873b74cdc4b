"""Check whether a bridge function solves its moment equation on rows that it was not fitted to.

A bridge function stands in for a regression or a weight when something is hidden, and is defined by
a conditional moment equation. Its moment error is the squared amount by which it misses that
equation on held-out rows, divided by what noise alone would give. A value near 1 means that the
equation is met.

In a large sample, even a trivial miss gives a large moment error. So the size of the miss is
measured too, by the unmet share: the squared miss beyond what noise would give, as a share of the
variance of the equation's residual.
"""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.learners.bridges.varying import SolvedBridge
from fwlearn.nuisances.tuning import TUNING


def moment_outputs(name: str, solved: SolvedBridge | None, row_count: int) -> dict[str, Array]:
    """Store a fitted bridge's moment error as columns, so that `assess_moments` can read it.

    The two columns say how badly the bridge misses its equation on held-out rows: relative to noise
    (the moment error), and relative to the residual's variance (the unmet share). They are the same
    in every row, and zero if there was no equation to solve.
    """
    error = solved.solution.moment_error if solved else 0.0
    unmet_share = solved.solution.unmet if solved else 0.0
    return {
        f"_moment {name}": np.full(row_count, error),
        f"_unmet {name}": np.full(row_count, unmet_share),
    }


def assess_moments(names: Sequence[str], rows: Rows, findings: Findings) -> None:
    """Record each named bridge's moment error, and warn if the bridge misses its equation.

    The moment error is the squared miss over what noise alone would give, and the unmet share is
    the excess as a share of the residual's variance. A warning needs both to be large, so that the
    miss is clear and also matters.
    """
    for name in names:
        # Each row holds the two values from its fold's bridge, so these means average the folds.
        error = rows[f"_moment {name}"].mean()
        unmet_share = rows[f"_unmet {name}"].mean()
        findings.record_number("moment_error", name, error)
        if error > TUNING.clear_moment_error and unmet_share > _tolerated_share(len(rows)):
            findings.warn(
                Code.UNSOLVED_EQUATION,
                f"{name} does not solve its equation: its held-out moment error is {error:.1f} "
                "times what noise would leave. The answer is then biased unless the other bridge "
                "is right, and its interval does not allow for that. Try a more flexible `bridge`; "
                "if the error stays, the proxies or inputs may not meet the assumptions.",
                subject=name,
            )


def _tolerated_share(row_count: int) -> float:
    """Return the share of a bridge's moment equation that may be left unmet without a warning.

    The allowance is larger in a small sample, where even a correct bridge misses by chance.
    """
    return TUNING.material_unmet_share + TUNING.chance_unmet_rows / row_count
