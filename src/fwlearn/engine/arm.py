"""One arm's mean curve, from the scores of the fit that compared the arms."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fwlearn.core.findings import Findings
from fwlearn.core.safeguards import Adjustment
from fwlearn.core.threads import single_threaded
from fwlearn.core.wording import Wording
from fwlearn.engine.scored import KeptRows
from fwlearn.engine.scores.arms import chunk_of_arm
from fwlearn.engine.stages.average import fit_average
from fwlearn.engine.stages.curve import direct_shape
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.information import weigh_information
from fwlearn.intake.prepare import CurvePlan
from fwlearn.questions.arms import ARM_NAMES
from fwlearn.results.fit import Fit
from fwlearn.store.records import Result


@dataclass(frozen=True)
class ArmCurves:
    """The last two are the first stage's doubts and adjustments, which hold for each arm too."""

    scores: Scores
    plan: CurvePlan
    doubts: Findings
    adjustments: tuple[Adjustment, ...]

    def __call__(self, result: Result, rows: KeptRows, level: int) -> Fit:
        of_arm, plan = partial(chunk_of_arm, level=level), self.plan
        pieces = self.scores.pieces.map(lambda piece: replace(piece, chunk=of_arm(piece.chunk)))
        scores = Scores(
            self.scores.parts.map(of_arm),
            pieces,
            None,
            of_arm(self.scores.sample),
            self.scores.judged,
        )
        findings = self.doubts.doubts_alone()
        with single_threaded():
            information = weigh_information(scores.parts, scores.sample, plan, findings)
            average = fit_average(information, None, findings).scalar
            shape = direct_shape(information, None, plan, average, findings)
        # What the comparison lacked, this arm may not.
        kept = [pair for pair in result.warnings if not pair[1].startswith("No information")]
        warned = [(kind.__name__, message) for kind, message in findings.warnings]
        counts = result.group_counts
        own = replace(
            result,
            study=replace(result.study, call=f'{result.study.call}.arm("{ARM_NAMES[level]}")'),
            wording=_wording(result.wording, level),
            curve=shape.smoothed.curve,
            splits=shape.smoothed.splits,
            average=average,
            marginal={},
            group_counts=None if counts is None else counts[:, [1 - level]],
            support=shape.support,
            unsupported=information.unsupported,
            widest=np.inf,
            adjustments=(*self.adjustments, *findings.adjustments),
            figures=result.figures | findings.figures,
            warnings=tuple(dict.fromkeys([*kept, *warned])),
            notes=tuple(dict.fromkeys([*result.notes, *findings.notes])),
        )
        why = "they are for the comparison of the arms, so ask the fit that this came from"
        return Fit(
            own,
            replace(
                rows,
                pieces=pieces,
                evidence=shape.evidence,
                arm_curves=None,
                bounder=why,
                choice=why,
                subgroups=why,
            ),
        )


def _wording(compared: Wording, level: int) -> Wording:
    measure = compared.measure
    quantity = f"{measure} {compared.arms[level]}{compared.among}"
    return Wording(
        quantity, measure[0].upper() + measure[1:], compared.assumptions, method=compared.method
    )
