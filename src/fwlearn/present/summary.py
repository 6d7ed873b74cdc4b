"""Write the summary of one fit, or of a family of fits."""

from collections.abc import Sequence

from fwlearn.present.baseline import captioned_baselines
from fwlearn.present.formats import Heading, TextBlock, rendered
from fwlearn.present.methods_paragraph import methods_paragraph, references
from fwlearn.present.narrative import Narrative
from fwlearn.present.over_time import (
    distinct_warnings,
    is_over_time,
    latest,
    quantity_over_time,
    time_table,
)
from fwlearn.present.view import View


def summary_of(views: Sequence[View], format: str, methods: bool = True) -> str:
    """Write the summary as "text", "markdown" or "latex".

    methods: if True, also say how the fit was made, and end with the baseline characteristics, a
        methods paragraph and its references. If False, write only the short answer that `print`
        shows.
    """
    blocks_of = _blocks_over_time if is_over_time(views) else _blocks_for_each_fit
    blocks = blocks_of(views, methods)
    if methods:
        for table, caption in captioned_baselines([view.result for view in views]):
            blocks += [Heading("Baseline characteristics"), table, [caption]]
        paragraph = methods_paragraph(views)
        blocks += [Heading("Methods"), [paragraph]]
        blocks += [[source] for source in references(paragraph)]
    return rendered(blocks, format)


def _blocks_for_each_fit(views: Sequence[View], methods: bool) -> list[TextBlock | None]:
    """Make the summary's headings, tables and paragraphs for each fit in turn.

    What holds for all the fits is said once, at the end.
    """
    narratives = [Narrative(view) for view in views]
    # A fit's account is its lines on the sample and, if asked for, the method.
    accounts = [narrative.method if methods else narrative.sample for narrative in narratives]
    shared_account = _shared_lines(accounts)
    shared_warnings = _shared_lines([narrative.warnings for narrative in narratives])
    # Each warning is printed once: at the end if all fits have it, or else under its first fit.
    already_placed = set(shared_warnings)
    blocks: list[TextBlock | None] = []
    for narrative, account in zip(narratives, accounts, strict=True):
        blocks += [
            Heading(narrative.question),
            narrative.answer + narrative.trends,
            narrative.marginal,
            narrative.events,
            narrative.curve,
            narrative.ranking,
            narrative.visits if methods else None,
            [line for line in account if line not in shared_account],
            _as_warnings([line for line in narrative.warnings if line not in already_placed]),
        ]
        already_placed.update(narrative.warnings)
    has_bands = bool(views[0].result.axes)  # Only a fit with `by` columns shows bands.
    if len(narratives) > 1 and (has_bands or shared_account or shared_warnings):
        blocks.append(Heading("For all of these fits"))
        if has_bands:
            blocks.append(["The bands hold over all of them at once."])
    return [*blocks, shared_account, _as_warnings(shared_warnings)]


def _blocks_over_time(views: Sequence[View], methods: bool) -> list[TextBlock | None]:
    """Make the summary's headings, tables and paragraphs for fits at several time horizons.

    First comes a table with a row for each horizon. Any curves in the `by` columns follow. Then
    comes a description of the sample at the last horizon, and finally the warnings.

    methods: whether to give the long form, which has every horizon's curve and describes the
        method. The short form has only the last horizon's curve.
    """
    last = Narrative(latest(views))
    blocks: list[TextBlock | None] = [
        Heading(f"What is the {quantity_over_time(views)}?"),
        time_table(views),
        ["The bands hold over all horizons at once."],
    ]
    if last.result.axes:
        narratives = map(Narrative, views) if methods else [last]
        for narrative in narratives:
            blocks += [
                Heading(narrative.question),
                narrative.answer,
                narrative.curve,
                narrative.ranking,
            ]
    last_horizon_name = last.view.fit_name
    blocks.append(Heading(f"The study at {last_horizon_name}:"))
    if methods:
        blocks += [last.visits, last.method]  # `method` begins by describing the sample.
    else:
        blocks.append(last.sample)
    return [*blocks, _as_warnings(distinct_warnings(views))]


def _as_warnings(lines: list[str]) -> list[str]:
    """Put "Warning: " before each line."""
    return [f"Warning: {line}" for line in lines]


def _shared_lines(paragraphs: Sequence[list[str]]) -> list[str]:
    """Return the lines that are in every one of these paragraphs."""
    return [line for line in paragraphs[0] if all(line in other for other in paragraphs)]
