"""Compute the results that only some kinds of table have, such as a panel's event study."""

from collections.abc import Callable
from typing import Any

from fwlearn.core.findings import Findings
from fwlearn.engine.stages.event_study import fit_event_study
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.weighted_scores import WeightedScores
from fwlearn.inference.estimates import Scalar
from fwlearn.intake.layouts.base import Layout
from fwlearn.intake.layouts.panel.layout import PanelLayout
from fwlearn.intake.layouts.panel.sections import CrossSectionsLayout

# A stage returns its answers under the names of the fields of `Result` that they fill or replace.
Stage = Callable[[Scores, WeightedScores, Scalar, Findings], dict[str, Any]]
STAGES: dict[type[Layout], Stage] = {
    PanelLayout: fit_event_study,
    CrossSectionsLayout: fit_event_study,
}


def further_results(
    layout: Layout,
    scores: Scores,
    weighted_scores: WeightedScores,
    average: Scalar,
    findings: Findings,
) -> dict[str, Any]:
    """Compute any results that are particular to this kind of table, which `layout` describes.

    A panel and repeated cross-sections get an event study, and other tables nothing. The results
    are returned under the names of the fields of `Result` that they fill or replace.
    """
    stage = STAGES.get(type(layout))
    return {} if stage is None else stage(scores, weighted_scores, average, findings)
