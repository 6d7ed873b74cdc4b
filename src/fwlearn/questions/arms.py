"""Answer questions about the two arms of a comparison: their overall means, and their curves."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.notices import Code
from fwlearn.core.threads import single_threaded
from fwlearn.core.wording import Wording
from fwlearn.engine.scored import Scored
from fwlearn.engine.scores.arms import chunk_of_arm
from fwlearn.engine.stages.average import fit_average
from fwlearn.engine.stages.curve import fit_direct_curve
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.weighted_scores import weight_scores
from fwlearn.errors import DataError
from fwlearn.inference.ratios import exponentiated
from fwlearn.store.records import Result

ARM_NAMES = ("control", "treated")
ASK_THE_COMPARISON = "they are for the comparison of the arms, so ask the fit that this came from"
TWO_ARM_ESTIMANDS = "CATE, SurvivalEffect, QuantileEffect and ProximalCATE"


def marginal_table(result: Result, level: float) -> pd.DataFrame:
    """Tabulate each arm's overall mean and the contrasts between the arms, with intervals.

    Ratios are stored as logarithms, and are shown here as plain ratios. A ratio's standard error
    comes from the delta method.
    """
    if not result.has_arm_means:
        raise DataError(
            f"This fit has no means of two arms. They come from {TWO_ARM_ESTIMANDS}. See average()."
        )
    rows = {}
    for name, scalar in result.marginal_estimates.items():
        interval = scalar.at(level)
        if name.endswith("ratio"):
            # A limit more than `widest_margin` from the log ratio is shown as unbounded. This is a
            # setting of the whole fit, although it is stored with the curve.
            widest_margin = result.curve.constants.widest_log_ratio
            rows[name] = exponentiated(interval, widest_margin)
        else:
            rows[name] = [interval.estimate, interval.std_error, interval.lower, interval.upper]
    return pd.DataFrame(rows, index=["estimate", "std_error", "lower", "upper"]).T


def arm_curve(result: Result, scored: Scored, arm: str) -> tuple[Result, Scored]:
    """Estimate one arm's mean outcome as a function of `by`, from a fit that compared two arms.

    The comparison's pseudo-outcomes for that arm are smoothed afresh. Return the result and the
    scored rows of the new fit. No nuisance is refitted.
    """
    _check_arm_has_curve(scored, arm)
    arm_index = ARM_NAMES.index(arm)
    scores = _scores_of_arm(scored.scores, arm_index)
    # This collects the warnings, notes and diagnostics of the new fit.
    findings = scored.inherited_findings.for_further_estimate()
    with single_threaded():
        weighted_scores = weight_scores(scores.by_cluster, scores.sample, scored.plan, findings)
        average = fit_average(weighted_scores, estimated_term=None, findings=findings).scalar
        curve_fit = fit_direct_curve(
            weighted_scores,
            estimated_term=None,
            plan=scored.plan,
            average=average,
            findings=findings,
        )

    # The comparison's warning of "no information" is dropped, since it may not hold for one arm.
    kept_warnings = [
        notice for notice in result.notices if not notice.has_code(Code.NO_INFORMATION)
    ]
    arm_result = replace(
        result,
        study=replace(result.study, call=f'{result.study.call}.arm("{arm}")'),
        wording=_wording_of_arm(result.wording, arm_index),
        curve=curve_fit.smoothed.curve,
        repeat_smooths=curve_fit.smoothed.repeat_smooths,
        average=average,
        marginal_estimates={},  # The new fit has no pair of arms to compare.
        group_counts=_group_counts_of_arm(result, arm_index),
        support=curve_fit.support,
        unsupported=weighted_scores.unsupported,
        widest_margin=np.inf,  # Only a ratio's intervals have a limit on their width.
        # The next four fields join the comparison's findings to those of the new fit.
        adjustments=(*scored.inherited_findings.adjustments, *findings.adjustments),
        figures=result.figures | findings.figures,
        notices=tuple(dict.fromkeys([*kept_warnings, *findings.warnings])),
        notes=tuple(dict.fromkeys([*result.notes, *findings.notes])),
    )
    arm_scored = replace(
        scored,
        scores=scores,
        weighted_scores=weighted_scores,
        test_rows=curve_fit.test_rows,
        is_for_one_arm=True,
    )
    return arm_result, arm_scored


def _check_arm_has_curve(scored: Scored, arm: str) -> None:
    """Refuse an unknown name for an arm, or a fit that cannot give a curve for one arm alone.

    The fit must have a pseudo-outcome for each arm. It must also have at most three `by` columns.
    With more, the basis is made of models of the effect, which do not describe an arm's mean.
    """
    if arm not in ARM_NAMES:
        raise DataError(f"arm must be 'treated' or 'control', not {arm!r}.")
    if not scored.score.arm_scores or scored.plan.learns_basis:
        raise DataError(
            f"An arm's own curve comes from {TWO_ARM_ESTIMANDS}, with up to three `by` columns: "
            "a learned basis is learned for the effect alone."
        )


def _group_counts_of_arm(comparison: Result, arm_index: int) -> Array | None:
    """Return one arm's number of rows in each group, as an array (groups, 1).

    The result is None if the fit that compared the arms recorded no counts.

    arm_index: 0 for the control, and 1 for the treated.
    """
    counts = comparison.group_counts  # Its shape is (groups, 2), with the treated first.
    if counts is None:
        return None
    return counts[:, [1 - arm_index]]


def _scores_of_arm(comparison: Scores, arm_index: int) -> Scores:
    """Extract the pseudo-outcomes for one arm's mean from those of a comparison of two arms.

    `arm_index` is 0 for the control and 1 for the treated.
    """
    of_arm = partial(chunk_of_arm, level=arm_index)
    # `Scores` holds all the rows in two orders, and also a sample. Each of the three is converted.
    return Scores(
        by_cluster=comparison.by_cluster.map(of_arm),
        in_input_order=comparison.in_input_order.map(
            lambda piece: replace(piece, chunk=of_arm(piece.chunk))
        ),
        estimated_term=None,  # Only the scores for a dose have such a term.
        sample=of_arm(comparison.sample),
        sample_rows=comparison.sample_rows,
    )


def _wording_of_arm(comparison: Wording, arm_index: int) -> Wording:
    """Make the words that describe one arm's mean, from those that describe the comparison."""
    measure = comparison.measure
    return Wording(
        quantity=f"{measure} {comparison.arms[arm_index]}{comparison.among}",
        axis=measure[0].upper() + measure[1:],
        assumptions=comparison.assumptions,
        method=comparison.method,
    )
