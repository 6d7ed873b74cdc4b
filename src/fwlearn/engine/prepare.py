"""Read and check. Nothing is fitted until all of this has passed."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.engine import learned
from fwlearn.engine.crossfit import Split, splits_of
from fwlearn.engine.folds import Folding, check_training, plan_folds
from fwlearn.engine.request import Request
from fwlearn.engine.schema import POSITION, Schema, build_schema
from fwlearn.engine.sources import open_partitions
from fwlearn.engine.survey import Survey, merge, survey
from fwlearn.nuisance.declared import Nuisance
from fwlearn.nuisance.findings import Findings
from fwlearn.nuisance.rows import Rows
from fwlearn.series.parts import Parts, uniform_hash

DASK_TRAIN_ROWS = 200_000


@dataclass(frozen=True)
class Prepared:
    """sample: the rows that nuisances may learn from.  train_rows: its bound, or 0 if it is all."""

    request: Request
    found: Survey
    lengths: list[int]
    schema: Schema
    rows: Parts[Rows]
    folding: Folding
    splits: list[Split]
    sample: Rows
    train_rows: int
    nuisances: dict[str, Nuisance]


def prepare(data: Any, request: Request, findings: Findings) -> Prepared:
    tables = open_partitions(data, request)
    surveys = tables.map(lambda table: survey(table, request)).gather()
    found = merge(surveys, request)
    for notice in found.notices:
        logging.getLogger("fwlearn").warning(notice)
    schema = build_schema(request, found)
    rows = tables.map(schema.rows, np.cumsum([0] + [s.used for s in surveys[:-1]]).tolist())
    folding = plan_folds(rows, schema, findings)
    rows = rows.map(folding.assign, folding.offsets)

    sample, train_rows = _training_sample(rows, request, folding.count, found.used)
    splits = splits_of(request.repeats, folding.count, request.splitting)
    check_training(sample, request, splits, folding.count)
    request.estimand._check(sample)
    nuisances = {name: n.prepare(name, sample) for name, n in request.nuisances.items()}
    if schema.learned:
        nuisances[learned.NAME] = learned.Candidates(request.estimand, schema.by_columns)
    lengths = [s.rows for s in surveys]
    return Prepared(
        request, found, lengths, schema, rows, folding, splits, sample, train_rows, nuisances
    )


def _training_sample(
    rows: Parts[Rows], request: Request, folds: int, used: int
) -> tuple[Rows, int]:
    bound = request.train_rows or (used if rows.local else DASK_TRAIN_ROWS)
    share = bound / (used * (1 - 1 / folds if folds > 1 else 1))
    if share >= 1:
        return Rows.join(rows.gather()), 0
    seed = request.seed + 1
    drawn = rows.map(lambda part: part.take(uniform_hash(part[POSITION], seed) < share))
    return Rows.join(drawn.gather()), bound
