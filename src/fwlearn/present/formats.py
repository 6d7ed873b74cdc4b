"""Lay out paragraphs and small tables as text, Markdown or LaTeX.

A document is given as a list of blocks, each of which is a heading, a table or a paragraph. Their
text is escaped, so that a user's labels are never read as markup.
"""

import html
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass

from fwlearn.errors import DataError
from fwlearn.present.text import aligned, printable
from fwlearn.present.text_table import TextTable
from fwlearn.present.tuning import TUNING

_MARKDOWN_MARKUP = re.compile(r"[\\`*_\[\]|#~$]|^[-+=]|(?<=^\d)[.)]")
# This matches a hyphen before a digit, if it starts the text or follows a space or a bracket.
_MINUS_SIGN = re.compile(r"(?<![^ (])-(?=\d)")
_LATEX_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True)
class Heading:
    """A heading is the title of the blocks that follow it."""

    text: str


# A list of strings is a paragraph, with one string to a line.
TextBlock = Heading | TextTable | list[str]


def _as_text(block: TextBlock) -> str:
    """Lay out one block as plain text."""
    if isinstance(block, TextTable):
        return aligned([block.headers, *block.rows])
    wrapper = textwrap.TextWrapper(
        width=TUNING.text_width,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    lines = [block.text] if isinstance(block, Heading) else block
    return "\n".join(wrapper.fill(printable(line)) for line in lines)


def _as_markdown(block: TextBlock) -> str:
    """Lay out one block as Markdown."""
    if isinstance(block, Heading):
        return f"### {_escape_markdown(block.text)}"
    if isinstance(block, TextTable):
        header = [_markdown_cell(text) for text in block.headers]
        alignments = [":--"] + ["--:"] * (len(header) - 1)
        rows = [[_markdown_cell(text) for text in row] for row in block.rows]
        return "\n".join(f"| {' | '.join(row)} |" for row in (header, alignments, *rows))
    return "\n".join(map(_escape_markdown, block))


def _escape_markdown(line: str) -> str:
    """Escape whatever Markdown or HTML would read as markup in a line."""
    escaped = _MARKDOWN_MARKUP.sub(r"\\\g<0>", printable(line))
    return html.escape(escaped, quote=False)


def _markdown_cell(text: str) -> str:
    """Escape the text of a table's cell for Markdown, without escaping a leading minus sign.

    A "-" at the start of a line would begin a list. A cell never starts a line, so "-0.5" is safe.
    """
    # `_escape_markdown` escapes a "-" only as the first character. A temporary space prevents that.
    escaped = _escape_markdown(f" {text}")
    return escaped[1:]


def _as_latex(block: TextBlock) -> str:
    """Lay out one block as LaTeX."""
    if isinstance(block, Heading):
        return f"\\paragraph{{{_escape_latex(block.text)}}}\\mbox{{}}"
    if isinstance(block, TextTable):
        alignments = "l" + "r" * (len(block.headers) - 1)
        lines = [
            f"\\begin{{tabular}}{{{alignments}}}",
            r"\hline",
            _latex_row(block.headers),
            r"\hline",
            *map(_latex_row, block.rows),
            r"\hline",
            r"\end{tabular}",
        ]
        return "\n".join(lines)
    return "\n".join(map(_escape_latex, block))


def _escape_latex(text: str) -> str:
    """Escape LaTeX's special characters, and give negative numbers a true minus sign."""
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in printable(text))
    return _MINUS_SIGN.sub("$-$", escaped)


def _latex_row(cells: list[str]) -> str:
    """Write one row of a LaTeX table, with its text escaped."""
    return " & ".join(map(_escape_latex, cells)) + r" \\"


FORMATS = {"text": _as_text, "markdown": _as_markdown, "latex": _as_latex}


def check_format(format: str) -> None:
    """Refuse a format that is not known."""
    if format not in FORMATS:
        raise DataError(f"format must be one of {', '.join(FORMATS)}, not {format!r}.")


def rendered(blocks: Iterable[TextBlock | None], format: str) -> str:
    """Lay out the blocks in this format, with blank lines between. Empty blocks are skipped."""
    check_format(format)
    lay_out = FORMATS[format]
    return "\n\n".join(lay_out(block) for block in blocks if block)
