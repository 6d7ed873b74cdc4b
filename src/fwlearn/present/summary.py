"""The summary of one fit, or of a family of them."""

from collections.abc import Sequence

from fwlearn.present.baseline import baselines
from fwlearn.present.formats import Block, Heading, rendered
from fwlearn.present.methods_paragraph import methods_paragraph, references
from fwlearn.present.narrative import Narrative
from fwlearn.present.over_time import (
    doubts_of,
    is_over_time,
    latest,
    quantity_over_time,
    time_table,
)
from fwlearn.present.view import View


def summary_of(views: Sequence[View], format: str, methods: bool = True) -> str:
    blocks = _over_time(views) if is_over_time(views) else _each(views)
    if methods:
        for grid, key in baselines([view.result for view in views]):
            blocks += [Heading("Baseline characteristics"), grid, [key]]
        paragraph = methods_paragraph(views)
        blocks += [Heading("Methods"), [paragraph], *([source] for source in references(paragraph))]
    return rendered(blocks, format)


def _each(views: Sequence[View]) -> list[Block | None]:
    stories = [Narrative(view) for view in views]
    method = shared_lines([s.method for s in stories])
    doubts = shared_lines([s.warnings for s in stories])
    blocks: list[Block | None] = []
    for story in stories:
        blocks += [
            Heading(story.question),
            story.marginal,
            story.answer + story.trends,
            story.events,
            story.curve,
            story.ranking,
            story.visits,
        ]
        blocks += [[line for line in story.method if line not in method]]
        blocks += [[f"Warning: {line}" for line in story.warnings if line not in doubts]]
    if len(stories) > 1:
        blocks += [
            Heading("For all of these fits"),
            ["The bands hold over all of them at once."] * bool(views[0].result.axes),
        ]
    return [*blocks, method, [f"Warning: {line}" for line in doubts]]


def _over_time(views: Sequence[View]) -> list[Block | None]:
    stories, last = [Narrative(view) for view in views], latest(views)
    blocks: list[Block | None] = [Heading(f"What is the {quantity_over_time(views)}?")]
    blocks += [time_table(views), ["The bands hold over all horizons at once."]]
    for story in stories if last.result.axes else ():
        blocks += [Heading(story.question), story.answer, story.curve, story.ranking]
    doubts = [f"Warning: {line}" for line in doubts_of(views)]
    return [*blocks, Heading(f"At {last.member}"), Narrative(last).method, doubts]


def shared_lines(lists: Sequence[list[str]]) -> list[str]:
    return [line for line in lists[0] if all(line in other for other in lists)]
