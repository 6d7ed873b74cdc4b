"""Which columns a learned basis leans on."""

import numpy as np

from fwlearn.core.rows import BY
from fwlearn.engine.scored import Scored
from fwlearn.store.records import Result

SHUFFLED_ROWS = 300  # a column's share is then known to about a tenth of itself


def importance_of(result: Result, scored: Scored) -> dict[str, float]:
    if result.learned is None:
        return {}
    rng, weight = np.random.default_rng(result.study.seed), scored.table.sample.weight
    x, others = (
        scored.table.sample[BY][rng.choice(len(weight), SHUFFLED_ROWS, p=weight / weight.sum())]
        for _ in range(2)
    )
    base, moved = result.curve.predict(result.learned(x)), []
    for columns in np.array_split(np.arange(x.shape[1]), x.shape[1] // 64 + 1):
        swapped = np.where(columns[:, None, None] == np.arange(x.shape[1]), others, x)
        changed = result.curve.predict(result.learned(swapped.reshape(-1, x.shape[1])))
        moved.extend(np.mean((changed.reshape(len(columns), -1) - base) ** 2, axis=1))
    shares = np.array(moved) / (sum(moved) or 1)
    return {axis.name: float(s) for axis, s in zip(result.axes, shares, strict=True)}
