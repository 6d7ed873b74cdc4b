"""Learn a row's chance of being in the study, and not in a sample of the target population.

That sample is called the target table. Weighting each of the study's rows by the odds
P(target table | covariates) / P(study | covariates) makes them resemble the target population, so
that the effect can be estimated for that population.
"""

from dataclasses import dataclass, replace

from fwlearn.core.arrays import Array
from fwlearn.core.balance import record_differences
from fwlearn.core.findings import LACKS_OVERLAP, TARGET_COMPARISON, Findings
from fwlearn.core.rows import TARGET, Pick, Rows
from fwlearn.nuisances.base import Nuisance, Traits, warn_of_overlap
from fwlearn.nuisances.probabilities import Probability

RESTRICT_TARGET_ADVICE = "Restrict the target to people like those in the study."


def _in_study(rows: Rows) -> Array:
    return ~rows[TARGET]


@dataclass(frozen=True)
class Membership(Probability):
    """This nuisance is the probability that a row is from the study and not the target table.

    The target table is a separate sample of the population for which the effect is wanted.
    Weighting the study's rows by their odds of being in that table makes them resemble it.
    """

    event: Pick = _in_study
    label: str = "a place in the study"

    @property
    def traits(self) -> Traits:
        """Tell the fit that this nuisance learns from the target table as well as the study."""
        return replace(super().traits, sees_target=True)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Return this nuisance unchanged, skipping the check that `Probability` makes of the data.

        `Probability` would refuse a covariate that perfectly predicts being in the study. Such a
        covariate means that the target table does not overlap the study, which an earlier step has
        already reported.
        """
        return self

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record how well the reweighted study resembles the target, and warn of poor overlap."""
        in_target = rows[TARGET]
        in_study = ~in_target
        chance_in_study = rows[name]
        for source, is_in_source in (("the study", in_study), ("the target", in_target)):
            chances = chance_in_study[is_in_source]
            findings.record_overlap(among=source, probabilities=chances, of=self.label)
            findings.record_histogram(f"Chance of {self.label}", source, chances)
        findings.held_out_fit(name, in_study * 1.0, chance_in_study, rows.weight, rows.unit)

        target_weight = rows.weight * in_target
        study_weight = rows.weight * in_study
        odds_weight = study_weight * (1 - chance_in_study) / chance_in_study
        # Compare the study's covariates with the target's, before and after weighting by the odds.
        study_before_and_after = (study_weight, odds_weight)
        target_before_and_after = (target_weight, target_weight)  # The target is not reweighted.
        least_balanced = record_differences(
            rows, TARGET_COMPARISON, study_before_and_after, target_before_and_after, findings
        )
        findings.record_effective_size(
            self.label, odds_weight[in_study], study_weight[in_study], RESTRICT_TARGET_ADVICE
        )
        # This flag marks the rows whose fitted chance of being in the study is almost zero.
        lacks_overlap = rows[LACKS_OVERLAP + name]
        share_without_overlap = target_weight @ lacks_overlap / target_weight.sum()
        lacking = "the target's rows have hardly any like them in the study"
        warn_of_overlap(
            share_without_overlap, lacking, least_balanced, RESTRICT_TARGET_ADVICE, findings
        )
