"""Provide what every picture shares: colours, safe text, new figures and saving."""

import io
import os
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fwlearn.errors import DataError
from fwlearn.present.text import printable
from fwlearn.store.atomic import write_files

# These are Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"

FIGURE_WIDTH = 6.4  # inches, for a figure that is one panel wide
PANEL_HEIGHT = 4.2  # inches, for a figure of one panel
DOTS_PER_INCH = 200


def nth_colour(position: int) -> str:
    """Return the colour at this position, starting again when the colours run out."""
    return COLORS[position % len(COLORS)]


def literal(text: Any) -> str:
    """Escape a text for Matplotlib, which reads what lies between dollar signs as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def wrapped(text: str, width: int = 48) -> str:
    """Break a text into lines of at most `width` characters, and escape it for Matplotlib."""
    lines = textwrap.wrap(printable(text), width)
    return "\n".join(map(literal, lines))


def hide_top_and_right(ax: Axes) -> None:
    """Remove the two sides of a panel's frame that have no ticks."""
    ax.spines[["top", "right"]].set_visible(False)


def legend_above(ax: Axes) -> None:
    """Put a legend of two columns above a panel, where it hides nothing."""
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))


def new_figure(shown: bool) -> Figure:
    """Make an empty figure, which is registered with pyplot only if it is to be `shown` on screen.

    A figure that is only saved therefore does not disturb the user's own pyplot figures.
    """
    if not shown:
        return Figure(layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Save a figure in the format that the file's name ends in."""
    file_type = Path(path).suffix[1:].lower()
    if file_type not in figure.canvas.get_supported_filetypes():
        raise DataError(
            f"Cannot save a picture as {str(path)!r}. End the name in .png, .pdf or .svg."
        )
    write_files({path: as_bytes(figure, file_type)})


def as_bytes(figure: Figure, file_type: str) -> bytes:
    """Return the contents of the figure's file, for a type such as "png"."""
    content = io.BytesIO()
    figure.savefig(content, format=file_type, dpi=DOTS_PER_INCH)
    return content.getvalue()


def draw_on_target(draw: Callable[[Any], Axes], target: Any) -> Axes:
    """Draw a picture where the user asked for it, and return its main Axes.

    draw: the function that does the drawing. It takes an Axes or a Figure, and returns an Axes.
    target: an Axes to draw on, the name of a file to save in, or None for a new figure.
    """
    if isinstance(target, str | os.PathLike):
        figure = new_figure(shown=False)
        ax = draw(figure)
        save_figure(figure, target)
        return ax
    if target is not None and not isinstance(target, Axes):
        raise DataError(f"plot takes a Matplotlib Axes or a file's name, not {target!r}.")
    return draw(target or new_figure(shown=True))
