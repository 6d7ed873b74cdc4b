"""Run the manual's examples, and put what they print and draw into its pages.

    python tools/pages.py DATA [PAGE ...]

A `text` block that directly follows a `python` block holds that block's output. A picture
`images/NAME.png` comes from the page's own code, if that saves `NAME.png`. DATA is a folder that
holds hillstrom.csv.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path
from types import ModuleType

import matplotlib
from PIL import Image

from fwlearn import FitWarning
from fwlearn.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = [page for page in PAGES if "```python" in page.read_text()]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```(\n\n```text\n.*?```)?", re.DOTALL)
PICTURE_WIDTH = 760


def run_page(page: Path) -> str:
    """The page with fresh output. Its code runs in the current folder."""
    module = sys.modules["page"] = ModuleType("page")

    def run(block: re.Match) -> str:
        language, code, shown = block.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(code, vars(module))
            for line in code.replace("\\\n", " ").splitlines():
                if language == "sh" and line.startswith("fwlearn "):
                    _run_command(line)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        output = f"\n\n```text\n{lines}```" if shown else ""
        return f"```{language}\n{code}```{output}"

    try:
        return BLOCK.sub(run, page.read_text())
    finally:
        del sys.modules["page"]


def _run_command(line: str) -> None:
    try:
        main(shlex.split(line, comments=True)[1:])
    except SystemExit as stop:
        if stop.code:
            raise RuntimeError(f"This failed: {line}") from stop


def refresh(page: Path, data: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("hillstrom.csv").symlink_to(data / "hillstrom.csv")
        page.write_text(text := run_page(page))
        for name in re.findall(r"images/([\w-]+\.png)", text):
            if Path(name).exists():
                picture = Image.open(name).convert("RGB")
                picture.thumbnail((PICTURE_WIDTH, 10 * PICTURE_WIDTH), Image.Resampling.LANCZOS)
                picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(
                    ROOT / "docs/images" / name
                )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", FitWarning)
    for page in [Path(name).resolve() for name in sys.argv[2:]] or RUNNABLE:
        refresh(page, Path(sys.argv[1]).resolve())
