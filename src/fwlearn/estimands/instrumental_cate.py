"""The Wald effect of a treatment, from a binary instrument."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fwlearn.errors import DataError, WeakIdentificationWarning
from fwlearn.estimands.base import Estimand, Wording, contrast, require_choice, worded
from fwlearn.nuisance.chances import Propensity, signed_weight
from fwlearn.nuisance.declared import ArmRegression, Nuisance, own_arm
from fwlearn.nuisance.findings import Findings
from fwlearn.nuisance.first_stage import FirstStage
from fwlearn.nuisance.ratio import Ratio
from fwlearn.nuisance.rows import Role, Rows
from fwlearn.series.parts import Array

Population = Literal["all", "compliers", "treated"]
VALID = (
    "Among rows alike in the covariates, {z} is as good as randomly assigned.",
    "{z} changes {y} only by changing {a}.",
    "{z} changes the chance of {a} for every kind of row.",
)
FURTHER = {
    "all": "Nothing hidden changes both the effect of {a} and how strongly {z} moves {a}.",
    "compliers": "Nobody does the opposite of what {z} encourages.",
    "treated": "Among the treated, the effect of {a} is the same at either value of {z}.",
}


@dataclass(frozen=True, kw_only=True)
class InstrumentalCATE(Estimand):
    """The effect of a treatment that an instrument moves, for everyone, compliers or the treated.

    `propensity_model` models the instrument and `treatment_model` the uptake. `encouraged` is
    the instrument's label that encourages treatment, unless it is 0/1, boolean or yes/no.
    """

    treatment: str
    instrument: str
    population: Population = "all"
    treated: object = None
    control: object = None
    encouraged: object = None
    outcome_model: Any = None
    treatment_model: Any = None
    propensity_model: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("population", self.population, Population)

    def roles(self) -> dict[str, Role]:
        return {
            "y": Role(self.outcome),
            "z": Role(self.instrument, "binary", treated=self.encouraged, argument="instrument"),
            "a": Role(self.treatment, "binary", treated=self.treated, control=self.control),
        }

    def nuisances(self) -> dict[str, Nuisance]:
        nuisances: dict[str, Nuisance] = {
            "outcome": ArmRegression("y", "z", self.outcome_model),
            "uptake": FirstStage("a", "z", self.treatment_model, self.population != "compliers"),
            "propensity": Propensity("z", self.propensity_model),
        }
        return (
            nuisances if self.population == "all" else {**nuisances, "first_estimate": self._ratio}
        )

    def pseudo_outcome(self, rows: Rows) -> Array:
        if self.population != "all":
            return self._ratio.pseudo_outcome("first_estimate", rows)
        wald, correction = self._wald(rows)
        return wald + correction

    def _moved(self, rows: Rows, role: str, name: str) -> tuple[Array, Array]:
        """The instrument's fitted effect on a role, and the weighted residual that corrects it."""
        residual = rows[role] - own_arm(rows, name, "z")
        return rows[f"{name}_1"] - rows[f"{name}_0"], signed_weight(
            rows, "propensity", "z"
        ) * residual

    def _wald(self, rows: Rows) -> tuple[Array, Array]:
        on_y, y_correction = self._moved(rows, "y", "outcome")
        _, a_correction = self._moved(rows, "a", "uptake")
        wald = on_y / rows["first_stage"]
        return wald, (y_correction - wald * a_correction) / rows["first_stage"]

    def _terms(self, rows: Rows) -> tuple[Array, Array]:
        if self.population == "compliers":
            return np.add(*self._moved(rows, "y", "outcome")), np.add(
                *self._moved(rows, "a", "uptake")
            )
        wald, correction = self._wald(rows)
        treated = (
            rows["propensity"] * rows["uptake_1"] + rows["control_propensity"] * rows["uptake_0"]
        )
        return rows["a"] * wald + treated * correction, rows["a"]

    @property
    def _ratio(self) -> Ratio:
        return Ratio(self._terms, "compliers" if self.population == "compliers" else "treated rows")

    def _ratio_terms(self, rows: Rows) -> tuple[Array, Array] | None:
        return None if self.population == "all" else self._terms(rows)

    def _check(self, rows: Rows) -> None:
        arms = len(rows.about["a"].labels[0])
        if arms > 2:
            raise DataError(
                f"{self.treatment!r} has {arms} arms, and one binary instrument cannot tell which "
                "of them it moves rows between. Recode the treatment as binary."
            )

    def _assess(self, rows: Rows, findings: Findings) -> None:
        moved = np.add(*self._moved(rows, "a", "uptake"))
        strength = float(rows.mean(moved))
        scores = rows.training().unit_sums((rows.weight * (moved - strength))[:, None])
        f_ratio = (strength * rows.weight.sum()) ** 2 / max(np.sum(scores**2), 1e-12)
        findings.figure("instrument_strength", "first_stage", strength)
        findings.figure("instrument_strength", "f_statistic", f_ratio)
        findings.note(
            f"First stage: {rows.arm('z', 1)} changes the chance of {rows.arm('a', 1)} by "
            f"{strength:.3f} (F = {f_ratio:,.1f})."
        )
        findings.allow_for_weakness(f_ratio, "instrument")
        if f_ratio < 20:
            findings.warn(
                WeakIdentificationWarning,
                f"Weak instrument: {self.instrument!r} changes the chance of treatment by only "
                f"{strength:.3f} (F = {f_ratio:.1f}). The answer may lean toward the confounded "
                "one and its intervals be too narrow. It needs a stronger instrument or more rows.",
            )

    def _wording(self, rows: Rows) -> Wording:
        among = "" if self.population == "all" else f" among the {self.population}"
        return Wording(
            f"effect of {contrast(rows)} on {self.outcome}{among}, with {self.instrument} as "
            "instrument",
            f"Effect on {self.outcome}",
            worded((*VALID, FURTHER[self.population]), rows),
            reference=0.0,
        )
