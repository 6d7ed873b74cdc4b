"""What every picture shares: colours, safe text, and the way to a figure and a file."""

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

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


GREY = "#666666"


def literal(text: Any) -> str:
    """Matplotlib would read what lies between two dollar signs as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def wrapped(text: str, width: int = 48) -> str:
    return "\n".join(map(literal, textwrap.wrap(printable(text), width)))


def new_figure(shown: bool) -> Figure:
    """One that is only to be saved leaves pyplot's global state alone."""
    if not shown:
        return Figure(layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    kind, known = Path(path).suffix[1:].lower(), figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise DataError(
            f"Cannot save a picture as {str(path)!r}. End the name in .png, .pdf or .svg."
        )
    write_files({path: as_bytes(figure, kind)})


def as_bytes(figure: Figure, kind: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=200)
    return content.getvalue()


def drawn(draw: Callable[[Any], Axes], target: Any) -> Axes:
    """`draw` takes an Axes or a Figure. `target` is an Axes, a file's name, or None."""
    if isinstance(target, str | os.PathLike):
        figure = new_figure(shown=False)
        ax = draw(figure)
        save_figure(figure, target)
        return ax
    if target is not None and not isinstance(target, Axes):
        raise DataError(f"plot takes a Matplotlib Axes or a file's name, not {target!r}.")
    return draw(target or new_figure(shown=True))
