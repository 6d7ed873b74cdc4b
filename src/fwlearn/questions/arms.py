"""The arms' overall means, compared on the scales that people report."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fwlearn.core.notices import Code
from fwlearn.core.threads import single_threaded
from fwlearn.core.wording import Wording
from fwlearn.engine.scored import Scored
from fwlearn.engine.scores.arms import chunk_of_arm
from fwlearn.engine.stages.average import fit_average
from fwlearn.engine.stages.curve import direct_shape
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.information import weigh_information
from fwlearn.errors import DataError
from fwlearn.store.records import WIDEST_RATIO, Result

ARM_NAMES = ("control", "treated")
ASK_THE_COMPARISON = "they are for the comparison of the arms, so ask the fit that this came from"
TWO_ARMS = "CATE, SurvivalEffect, QuantileEffect and ProximalCATE"


def marginal_table(result: Result, level: float) -> pd.DataFrame:
    if not result.marginal:
        raise DataError(
            f"This fit has no means of two arms. They come from {TWO_ARMS}, unless a subclass "
            "changes the formula or the fit was saved by version 0.1.0. See average()."
        )
    rows = {}
    for name, scalar in result.marginal.items():
        at = scalar.at(level)
        rows[name] = [at.estimate, at.std_error, at.lower, at.upper]
        if name.endswith("ratio"):
            ratio = np.exp(at.estimate)
            reach = np.abs(np.subtract([at.lower, at.upper], at.estimate))
            below, above = np.exp(np.where(reach > WIDEST_RATIO, np.inf, reach))
            rows[name] = [ratio, ratio * at.std_error, ratio / below, ratio * above]
    return pd.DataFrame(rows, index=["estimate", "std_error", "lower", "upper"]).T


def arm_curve(result: Result, scored: Scored, arm: str) -> tuple[Result, Scored]:
    """Fit one arm's mean curve to the scores of the fit that compared the arms."""
    if arm not in ARM_NAMES:
        raise DataError(f"arm must be 'treated' or 'control', not {arm!r}.")
    if not scored.score.arm_scores or scored.plan.learned:
        raise DataError(
            f"An arm's own curve comes from {TWO_ARMS}, with up to three `by` columns: a learned "
            "basis is learned for the effect alone."
        )
    level = ARM_NAMES.index(arm)
    scores = _scores_of_arm(scored.scores, level)
    findings = scored.first_stage.doubts_alone()
    with single_threaded():
        information = weigh_information(scores.parts, scores.sample, scored.plan, findings)
        average = fit_average(information, None, findings).scalar
        shape = direct_shape(information, None, scored.plan, average, findings)
    # What the comparison lacked, this arm may not.
    inherited = [notice for notice in result.warnings if not notice.has_code(Code.NO_INFORMATION)]
    counts = result.group_counts
    of_arm = replace(
        result,
        study=replace(result.study, call=f'{result.study.call}.arm("{arm}")'),
        wording=_wording_of_arm(result.wording, level),
        curve=shape.smoothed.curve,
        splits=shape.smoothed.splits,
        average=average,
        marginal={},
        group_counts=None if counts is None else counts[:, [1 - level]],
        support=shape.support,
        unsupported=information.unsupported,
        widest=np.inf,
        adjustments=(*scored.first_stage.adjustments, *findings.adjustments),
        figures=result.figures | findings.figures,
        warnings=tuple(dict.fromkeys([*inherited, *findings.warnings])),
        notes=tuple(dict.fromkeys([*result.notes, *findings.notes])),
    )
    return of_arm, replace(
        scored, scores=scores, information=information, evidence=shape.evidence, of_one_arm=True
    )


def _scores_of_arm(compared: Scores, level: int) -> Scores:
    of_arm = partial(chunk_of_arm, level=level)
    return Scores(
        parts=compared.parts.map(of_arm),
        pieces=compared.pieces.map(lambda piece: replace(piece, chunk=of_arm(piece.chunk))),
        generated=None,
        sample=of_arm(compared.sample),
        judged=compared.judged,
    )


def _wording_of_arm(compared: Wording, level: int) -> Wording:
    measure = compared.measure
    return Wording(
        quantity=f"{measure} {compared.arms[level]}{compared.among}",
        axis=measure[0].upper() + measure[1:],
        assumptions=compared.assumptions,
        method=compared.method,
    )
