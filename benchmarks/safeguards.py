"""What each safeguard buys: the field benchmark with that one turned off.

    python benchmarks/safeguards.py [--studies 400] [NAME ...]

Each study's models are fitted once and remembered, on one split. The columns are those of field.py.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from unittest.mock import patch

import field
import joblib
import pandas as pd

import fwlearn as fw
from fwlearn.core.safeguards import EVERY_SAFEGUARD, Safeguard
from fwlearn.learners.default import model

# The field's studies have no models of the user's, quantiles, proxies, integer codes or learned
# bases.
ELSEWHERE = {
    Safeguard.RECALIBRATION,
    Safeguard.SPARSITY,
    Safeguard.EXTRAPOLATION,
    Safeguard.GUESSED_LABELS,
    Safeguard.LEARNED_MODELS,
}


def remembering(function):
    known = {}

    def fit(train, *arguments):
        key = joblib.hash((train.x, train.weight, train.seed, arguments))
        if key not in known:
            known[key] = function(train, *arguments)
        return known[key]

    return fit


def trial(seed: int, names: list[Safeguard]) -> list[dict]:
    warnings.simplefilter("ignore")
    study, engine = field.draw_study(seed), sys.modules[fw.fit.__module__]
    study = replace(study, options=study.options | {"repeats": 1})
    learners = {name: remembering(getattr(model, name)) for name in ("fit_additive", "fit_trees")}
    with patch.multiple(model, **learners):
        try:
            acted = " ".join(field.fit_study(study).diagnostics["adjustments"].index)
        except fw.DataError:
            acted = ""
        runs = [{"without": "nothing", "acted": False, **field.judge(study)}]
        for name in names:
            with patch.object(engine, "EVERY_SAFEGUARD", EVERY_SAFEGUARD - {name}):
                scores = field.judge(study) if name in acted else runs[0]
            runs.append(scores | {"without": str(name), "acted": name in acted})
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", type=Safeguard)
    parser.add_argument("--studies", type=int, default=400)
    args = parser.parse_args()
    names = args.names or [name for name in Safeguard if name not in ELSEWHERE]
    tasks = (joblib.delayed(trial)(seed, names) for seed in range(args.studies))
    runs = pd.DataFrame([run for study in joblib.Parallel(-1)(tasks) for run in study])
    table = {
        name: field.summarise(group).to_dict() | {"acted": group["acted"].mean()}
        for name, group in runs.groupby("without", sort=False)
    }
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main()
