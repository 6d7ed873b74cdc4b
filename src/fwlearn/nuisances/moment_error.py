"""Whether a bridge solves its equation on rows that it was not fitted to."""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.learners.bridges.varying import SolvedBridge

# A sound bridge has an error of 1 to 1.7, since fitting adds noise, and one that is nearly sound
# passes any fixed error once the rows are many. So the unmet share must be large too, and beyond
# what chance leaves in few rows. Set on benchmarks/accuracy.py's designs, at 100 to 15,000 rows.
CLEAR_ERROR, MATERIAL_SHARE, CHANCE_SHARE = 2.0, 0.06, 100.0


def moment_outputs(name: str, solved: SolvedBridge | None, count: int) -> dict[str, Array]:
    """Hidden outputs that carry one fold's errors to `assess_moments`."""
    error, share = (solved.solution.moment_error, solved.solution.unmet) if solved else (0.0, 0.0)
    return {f"_moment {name}": np.full(count, error), f"_unmet {name}": np.full(count, share)}


def assess_moments(names: Sequence[str], rows: Rows, findings: Findings) -> None:
    for name in names:
        error, share = rows[f"_moment {name}"].mean(), rows[f"_unmet {name}"].mean()
        findings.figure("moment_error", name, error)
        if error > CLEAR_ERROR and share > MATERIAL_SHARE + CHANCE_SHARE / len(rows):
            findings.warn(
                Code.UNSOLVED_EQUATION,
                f"{name} does not solve its equation: its held-out moment error is {error:.1f} "
                "times what noise would leave. The answer is then biased unless the other bridge "
                "is right, and its interval does not allow for that. Try a more flexible `bridge`; "
                "if the error stays, the proxies or inputs may not meet the assumptions.",
                subject=name,
            )
