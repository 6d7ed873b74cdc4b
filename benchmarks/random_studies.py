"""The command line and the table of a benchmark that sets random studies beside the textbook."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from field import Shapes, conclude, outside
from joblib import Parallel, delayed

Targets = Mapping[str, tuple[float, float]]


def run_studies(
    description: str | None,
    draw_traits: Callable[[int, Shapes], dict[str, Any]],
    trial: Callable[[int, Shapes, bool], dict[str, Any]],
    *,
    traits: Iterable[str],
    overall_targets: Targets,
    trait_targets: Targets,
    rivals: Sequence[str],
    shapes: Shapes,
    first_seed: int,
) -> None:
    """`rivals` are the scores of other methods, which are shown and have no target."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--studies", type=int, default=400)
    parser.add_argument("--only", nargs="*", default=[], metavar="TRAIT=VALUE")
    parser.add_argument("--textbook", action="store_true")
    args = parser.parse_args()

    def summarise(runs: pd.DataFrame) -> pd.Series:
        means = runs.reindex(columns=[*overall_targets, *rivals]).astype(float).mean()
        means["margin"] = np.exp(means["margin"])
        return pd.concat([pd.Series({"studies": len(runs)}), means])

    seeds = [
        seed
        for seed in range(first_seed, first_seed + args.studies)
        if {*args.only} <= {f"{name}={value}" for name, value in draw_traits(seed, shapes).items()}
    ]
    runs = pd.DataFrame(Parallel(-1)(delayed(trial)(seed, shapes, args.textbook) for seed in seeds))
    each = {f"{t}={v}": summarise(part) for t in traits for v, part in runs.groupby(t)}
    overall = summarise(runs)
    print(pd.DataFrame(each | {"all": overall}).T.round(3).to_string())
    if not args.textbook:
        missed = outside(overall, overall_targets, "all")
        for name, scores in each.items():
            missed += outside(scores, trait_targets, name)
        conclude(overall, missed)
