"""How far an instrument moves the treatment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.errors import WeakIdentificationWarning
from fwlearn.nuisance.declared import ArmRegression, Fitted, Nuisance, learn_arms
from fwlearn.nuisance.findings import CLIPPED, Findings
from fwlearn.nuisance.rows import Rows
from fwlearn.series.parts import Array

LEAST_SHARE = 0.2  # of the average first stage


@dataclass(frozen=True)
class FirstStage(Nuisance):
    """Uptake at each value of the instrument, as `name`_0 and `name`_1.

    If it `divides`, their difference is given as first_stage, and kept away from zero by moving
    the second, so that the three stay consistent.
    """

    treatment: str
    instrument: str
    model: Any
    divides: bool

    @property
    def _uptake(self) -> ArmRegression:
        return ArmRegression(self.treatment, self.instrument, self.model)

    def fit(self, name: str, train: Rows) -> Fitted:
        if not self.divides:
            return self._uptake.fit(name, train)
        # The difference is what divides, so the default learner models it on that scale.
        arm, taken = train[self.instrument], train[self.treatment]
        uptake = learn_arms(self.model, train.training(), arm, taken, "identity")
        overall = float(train.mean(np.diff(uptake(train.x))[:, 0]))
        floor = max(LEAST_SHARE * abs(overall), 1e-3)

        def predict(rows: Rows) -> dict[str, Array]:
            low, high = np.clip(uptake(rows.x), 0, 1).T
            weak = np.abs(high - low) < floor
            difference = np.where(weak, np.copysign(floor, overall), high - low)
            return {
                f"{name}_0": low,
                f"{name}_1": low + difference,
                "first_stage": difference,
                CLIPPED + "first_stage": weak,
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        self._uptake.assess(name, rows, findings)
        share = np.mean(rows.values.get(CLIPPED + "first_stage", 0))
        if share > 0.02:
            findings.warn(
                WeakIdentificationWarning,
                f"Weak instrument for {share:.1%} of rows: {rows.name(self.instrument)} barely "
                "moves their treatment, so their first stage was bounded and their effect is not "
                "identified. population='compliers' does not need it.",
            )
