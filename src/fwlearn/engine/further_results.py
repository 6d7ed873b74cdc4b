"""Compute the results that only some layouts have, such as a panel's event study."""

from collections.abc import Callable
from typing import Any

from fwlearn.core.findings import Findings
from fwlearn.engine.stages.event_study import fit_event_study
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.information import Information
from fwlearn.inference.estimates import Scalar
from fwlearn.intake.layouts.base import Layout
from fwlearn.intake.layouts.panel.layout import PanelLayout

Stage = Callable[[Scores, Information, Scalar, Findings], Any]
# Each such layout lists the fields of `Result` that it fills, and the stage that gives each.
STAGES: dict[type[Layout], dict[str, Stage]] = {PanelLayout: {"events": fit_event_study}}


def further_results(
    layout: Layout, scores: Scores, information: Information, average: Scalar, findings: Findings
) -> dict[str, Any]:
    """Run this layout's stages, and return their answers under the names of `Result`'s fields."""
    stages = STAGES.get(type(layout), {})
    return {name: stage(scores, information, average, findings) for name, stage in stages.items()}
