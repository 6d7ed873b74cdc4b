"""Check that a change of the code moved no number and no word, or record that it was meant to.

    python tests/pinned.py [--quick] [--record] [NAME ...]

A name may be any part of a fit's name in `pinned_fits.py`. The suite runs the quick ones.
"""

import argparse
import gzip
import json
import math
import re
import sys
import warnings
from dataclasses import asdict, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT / folder) for folder in ("tests", "benchmarks")]

from pinned_fits import FITS, QUICK  # noqa: E402

import fwlearn as fw  # noqa: E402

RECORD = ROOT / "tests" / "fixtures" / "pinned.json.gz"
NULLS = ("zero", "constant", "linear", "increasing", "parallel")
QUESTIONS = {
    "average": lambda fit: fit.average(),
    "table": lambda fit: fit.table(),
    "slope": lambda fit: fit.derivative(),
    "marginal": lambda fit: fit.marginal(),
    "projection": lambda fit: fit.projection(),
    **{f"test {null}": lambda fit, null=null: fit.test(null) for null in NULLS},
    "diagnostics": lambda fit: dict(fit.diagnostics),
    "baseline": lambda fit: fit.baseline(),
    "event study": lambda fit: fit.event_study(),
    "targeting": lambda fit: [fit.targeting(), fit.targeting(minimize=True).attrs["area"]],
    "summary": lambda fit: fit.summary("markdown"),
}
# These cost more, so only the fits of the shared tables are asked them.
FURTHER_QUESTIONS = {
    "arm": lambda fit: shown(fit.arm("treated")),
    "subgroups": lambda fit: shown(fit.subgroups("u")),
    "bounds by odds": lambda fit: shown(fit.sensitivity(odds=1.5)),
    "bounds by variance": lambda fit: shown(fit.sensitivity(r2=0.03)),
    "rule": lambda fit: (lambda rule: [str(rule), rule.value()])(fit.policy(depth=1, cost=0.1)),
}
ROBUSTNESS = ("average", "rare events", "survival")


def shown(answer):
    return [str(answer), answer.table()]


def plain(value):
    """Turn any answer into what JSON can hold."""
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index(allow_duplicates=True).to_dict("list"))
    if is_dataclass(value):
        return plain(asdict(value))
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.9g}")
    if isinstance(value, int | np.integer):
        return int(value)
    return " ".join(re.sub(r"fwlearn \d\S*\d", "fwlearn", str(value)).split())


def answer_of(question, fit):
    try:
        return question(fit)
    except fw.DataError as error:
        return f"refused: {error}"


def answers(name):
    """Fit one of the studies, and give all that it answers and every warning."""
    data, estimand, by, options = FITS[name]()
    questions = QUESTIONS | (FURTHER_QUESTIONS if "u" in data.columns else {})
    if name in ROBUSTNESS:
        questions = questions | {"robustness": lambda fit: str(fit.robustness(benchmark="u"))}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fw.FitWarning)
        fit = fw.fit(data, estimand, by, n_jobs=1, **{"repeats": 1, "folds": 3} | options)
        found = {}
        if isinstance(fit, fw.Fits):
            found = {"family": [fit.table(), fit.averages(), fit.summary()]}
            fit = list(fit.values())[-1]
        found |= {asked: answer_of(question, fit) for asked, question in questions.items()}
    found["warnings"] = [
        f"{warning.category.__name__}: {warning.message}"
        for warning in caught
        if issubclass(warning.category, fw.FitWarning)
    ]
    return plain(found)


def differences(old, new, place=""):
    """Yield a line for each place in which two answers differ by more than rounding."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from differences(old.get(key), new.get(key), f"{place}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for position, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place}/{position}")
    elif isinstance(old, float) and isinstance(new, float):
        both_missing = math.isnan(old) and math.isnan(new)
        both_certain = min(old, new) > 1e10  # a statistic over a variance that is only rounding
        if not (both_missing or both_certain or math.isclose(old, new, rel_tol=1e-5, abs_tol=1e-7)):
            yield f"{place}: {old} became {new}"
    elif old != new:
        old, new = str(old), str(new)
        same = next((k for k, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), 0)
        around = slice(max(same - 30, 0), same + 90)
        yield f"{place}: {old[around]!r} became {new[around]!r}"


def recorded():
    return json.loads(gzip.decompress(RECORD.read_bytes())) if RECORD.exists() else {}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--record", action="store_true")
    options = parser.parse_args()
    names = [name for name in FITS if any(part in name for part in options.names)]
    names += QUICK if options.quick else []
    pinned, moved = recorded(), 0
    for name in dict.fromkeys(names or FITS):
        found = answers(name)
        lines = list(differences(pinned.get(name, found), found, name))
        moved += bool(lines)
        pinned[name] = found
        for line in lines[:6]:
            print(line, flush=True)
    print(f"{moved} of {len(set(names or FITS))} fits moved.")
    if options.record:
        text = json.dumps({name: pinned[name] for name in FITS if name in pinned})
        RECORD.write_bytes(gzip.compress(text.encode(), mtime=0))
    sys.exit(bool(moved) and not options.record)


if __name__ == "__main__":
    main()
