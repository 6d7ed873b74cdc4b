"""Regions of `by` in words."""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.text import cell
from fwlearn.series.regions import Region
from fwlearn.tables.axis import Axis


def describe_region(region: Region, axes: Sequence[Axis]) -> str:
    """Such as "age above 48 (0 rows with treat = 1 among 2,102 rows)"."""
    terms = [
        f"{axes[j].name} = {axes[j].levels[int(code)]}"
        for j, code in zip(region.grouped, region.codes, strict=True)
    ]
    for j, *ends in zip(region.ranged, region.low, region.high, strict=True):
        if axes[j].levels:
            inside = [level for k, level in enumerate(axes[j].levels) if ends[0] < k < ends[1]]
            terms.append(
                f"{axes[j].name} = {' or '.join(inside[:5])}{' or ...' * (len(inside) > 5)}"
            )
            continue
        limits = [
            f"{side} {cell(axes[j].display(np.array([float(f'{end:.12g}')]))[0])}"
            for side, end in zip(("above", "below"), ends, strict=True)
            if np.isfinite(end)
        ]
        terms += [f"{axes[j].name} {' and '.join(limits)}"] * bool(limits)
    return f"{', '.join(terms) or 'any row'} ({region.reason})"
