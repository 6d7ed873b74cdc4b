"""First estimates for a curve of the form E[N | by] / E[D | by]."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fwlearn.errors import OverlapWarning
from fwlearn.nuisance.declared import Fitted, Nuisance
from fwlearn.nuisance.default import fit_default
from fwlearn.nuisance.findings import CLIPPED, Findings
from fwlearn.nuisance.rows import Rows
from fwlearn.series.parts import Array

LEAST_SHARE = 0.05  # of E[D]


@dataclass(frozen=True)
class Ratio(Nuisance):
    """The curve t as `name`, and E[D | by] as `name`_denominator. `who` says what D counts."""

    terms: Callable[[Rows], tuple[Array, Array]]
    who: str
    stage: ClassVar[int] = 1

    def fit(self, name: str, train: Rows) -> Fitted:
        numerator, denominator = self.terms(train)
        inputs = train.only_modifiers().training()
        overall = float(train.mean(denominator))
        sign, floor = np.copysign(1, overall), max(LEAST_SHARE * abs(overall), 1e-6)
        binary = np.all((denominator == 0) | (denominator == 1))
        below = fit_default(inputs, denominator, "logit" if binary else "identity", trees=False)

        def bounded(x: Array) -> Array:
            return sign * np.maximum(sign * below(x), floor)

        level, share = train.mean(numerator) / (sign * max(abs(overall), floor)), bounded(inputs.x)
        inputs = replace(inputs, weight=inputs.weight * np.abs(share))
        curve = fit_default(inputs, level + (numerator - level * denominator) / share, trees=False)

        def predict(rows: Rows) -> dict[str, Array]:
            x = rows.x[:, rows.modifiers]
            return {
                name: curve(x),
                f"{name}_denominator": bounded(x),
                f"{CLIPPED}{name}_denominator": sign * below(x) < floor,
            }

        return predict

    def pseudo_outcome(self, name: str, rows: Rows) -> Array:
        numerator, denominator = self.terms(rows)
        return rows[name] + (numerator - rows[name] * denominator) / rows[f"{name}_denominator"]

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        share = np.mean(rows[f"{CLIPPED}{name}_denominator"])
        if share > 0.02:
            findings.warn(
                OverlapWarning,
                f"{share:.1%} of rows lie at values of `by` with almost no {self.who}. The curve "
                "there is extrapolated and its interval too narrow: restrict the range.",
            )
