"""The chance of being in the study rather than in the target, which carries one to the other."""

from dataclasses import dataclass, replace

from fwlearn.core.arrays import Array
from fwlearn.core.balance import record_differences
from fwlearn.core.findings import CARRYING, SCARCE, Findings
from fwlearn.core.rows import TARGET, Pick, Rows
from fwlearn.nuisances.base import Nuisance, Traits, warn_of_overlap
from fwlearn.nuisances.probabilities import Probability

RESTRICT_TARGET = "Restrict the target to people like those in the study."


def _in_study(rows: Rows) -> Array:
    return ~rows[TARGET]


@dataclass(frozen=True)
class Membership(Probability):
    event: Pick = _in_study
    label: str = "a place in the study"

    @property
    def traits(self) -> Traits:
        return replace(super().traits, sees_target=True)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        return self  # a target that lies apart has been reported as that

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        target, chance = rows[TARGET], rows[name]
        for who, member in (("the study", ~target), ("the target", target)):
            findings.overlap(who, chance[member], of=self.label)
            findings.histogram(f"Chance of {self.label}", who, chance[member])
        findings.held_out_fit(name, ~target * 1.0, chance, rows.weight, rows.unit)
        wanted, plain = rows.weight * target, rows.weight * ~target
        weight = plain * (1 - chance) / chance
        worst = record_differences(rows, CARRYING, (plain, weight), (wanted, wanted), findings)
        findings.effective_size(self.label, weight[~target], plain[~target], RESTRICT_TARGET)
        share = wanted @ rows[SCARCE + name] / wanted.sum()
        lacking = "the target's rows have hardly any like them in the study"
        warn_of_overlap(share, lacking, worst, RESTRICT_TARGET, findings)
