"""This holds `fw.fit`, which checks its arguments, runs the engine, and issues any warnings."""

import os
import platform
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cache
from importlib.metadata import version
from typing import Any, cast

import fwlearn
from fwlearn import errors
from fwlearn.backends.threads import Workers
from fwlearn.core.columns import as_names, refuse_values
from fwlearn.core.safeguards import EVERY_SAFEGUARD, Safeguard
from fwlearn.core.threads import single_threaded
from fwlearn.engine.pipeline import run
from fwlearn.errors import DataError
from fwlearn.estimands.base import Estimand, EstimandFamily
from fwlearn.intake.layouts.choice import layout_for
from fwlearn.intake.request import Request
from fwlearn.present.over_time import merged_horizon_warnings
from fwlearn.results.fit import Fit
from fwlearn.results.fits import Fits
from fwlearn.results.returned import FitOrFits
from fwlearn.series.bases import Basis
from fwlearn.series.regressor import FWRegressor, as_seed, settings_of
from fwlearn.store.records import Result
from fwlearn.tables import File


def fit(
    data: Any,
    estimand: Estimand,
    by: Any = None,
    *,
    smoother: FWRegressor | None = None,
    folds: int | str = 5,
    repeats: int | None = None,
    splitting: str = "pooled",
    safeguards: bool = True,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    blocks: str | Sequence[str] | None = None,
    target: Any = None,
    census: bool = False,
    describe: Any = None,
    labels: Mapping[str, Any] | None = None,
    drop_incomplete: bool = False,
    train_rows: int | None = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> FitOrFits:
    """Estimate a curve: cross-fit the estimand's pseudo-outcome, then smooth it over `by`.

    A pseudo-outcome is a number for each row whose mean is the estimand, such as the doubly robust
    score. It is computed from nuisance models, such as the propensity, trained on other rows.

    Returns a `Fit`, or `Fits` if the estimand lists several arms, quantiles or horizons.

    Parameters
    ----------
    data : A pandas, Polars, PyArrow or Dask table, a dict of arrays, a path to a file or to a
        folder of files, or a `File`. It is never modified.
    estimand : What to estimate, such as `CATE(...)`.
    by : The column or columns that the curve is a function of. They are adjusted for too.
        With None only the average is estimated, except that a dose-response curve is still a
        function of the dose.
    smoother : An `FWRegressor`, to choose the basis or its size.
    folds : The number of folds for cross-fitting, or the name of a column of fold labels.
    repeats : How many random divisions into folds to average over. The default is enough that the
        seed hardly matters: 6 for fewer than 800 rows, falling to 1 from 4,000 rows.
        `diagnostics["splits"]` shows how much they disagree.
    splitting : How the rows are shared between the nuisances and the smoother. "pooled" fits one
        smoother to all the held-out pseudo-outcomes. "averaged" fits one to each fold, and averages
        them. "single" trains the nuisances on one half and smooths the other. "none" uses all the
        rows for both.
    safeguards : Safeguards are the steps that fwlearn adds to the textbook estimator, such as
        truncating extreme propensities. `diagnostics["adjustments"]` lists those that acted. False
        turns them all off, and keeps the same learners.
    weights : The name of a column of sampling weights. Their scale does not matter, and a row with
        a weight of zero is dropped.
    cluster : The name of a column that marks related rows, such as the patients of one hospital.
        The folds, the tuning of models, the choice of the basis's size and every interval all
        allow for the clusters.
    strata : The name of a column of survey strata. Cluster labels are taken as nested in them.
    blocks : The name of a column of strata of randomisation, or of matched pairs. Unless the
        probability of treatment is given, it is taken to be the share treated in each block. If
        `cluster` is given too, whole clusters are taken to have been randomised. With several
        columns, each combination of their values is a block.
    target : A second table, with the covariates and `by`. The effect is then estimated for the
        population that this table represents. Either table may lack the `weights`, `cluster` or
        `strata`. Only `CATE` and `SurvivalEffect` take a target.
    census : The `target` is the whole population, and not a sample of it, so it adds no sampling
        error. It may have one row for each kind of person, with the number of such people in the
        `weights` column.
    describe : Further columns for `Fit.baseline` and `Fit.subgroups`. No model sees them, so they
        do not change the answer.
    labels : How summaries, plots and reports name each column, as in {"wt": "weight (kg)"}. A
        mapping labels a column's levels, as in {"sex": {0: "men", 1: "women"}}, and a pair of a
        text and a mapping labels both. A Stata, SPSS or SAS file's own variable labels are the
        default. The data frames that a fit returns keep the real column names.
    drop_incomplete : What to do with a row that lacks a required value, such as its treatment.
        False raises an error. True drops and counts such rows, and warns if the dropping is related
        to the arm or to the event. Covariates may always be missing. So may `by` values, if there
        are four or more `by` columns. With fewer, True also drops a row that lacks a `by` value,
        unless the table has several rows for each unit. False keeps that row, except that a
        dose-response curve raises an error.
    train_rows : Train each fold's nuisances on about this many rows at most. The default is all
        of them in memory, and 200,000 on Dask.
    random_state : The seed for the folds, for learners that have no seed of their own, and for the
        simulation behind the bands. Global random state is left alone.
    n_jobs : How many cores to use. The default is all, and the numbers do not depend on it.
    progress : Whether to show a progress bar. By default one appears in a terminal or a notebook
        once the fit has run for two seconds.
    """
    _check_estimand_and_smoother(estimand, smoother)
    try:
        seed = as_seed(random_state)
        regressor = smoother or FWRegressor(random_state=seed)
        settings = settings_of(regressor)
    except (TypeError, ValueError) as error:
        raise DataError(str(error)) from error
    # If several columns define the blocks, they are combined into one. `block_sources` maps its
    # name to theirs.
    blocks_column, block_sources = _crossed_column(blocks)
    _check_single_columns(weights=weights, cluster=cluster, strata=strata, folds=folds)
    titles, level_titles = _titles_from(labels)
    if census and target is None:
        raise DataError("census=True says what the target is, so it needs target= (--target).")
    if safeguards not in (True, False):
        raise DataError(f"safeguards must be True or False, not {safeguards!r}.")
    active_safeguards = EVERY_SAFEGUARD if safeguards else frozenset()
    if Safeguard.PRECISION_WEIGHTS not in active_safeguards:
        settings = replace(settings, reweight=False)
    if target is None and getattr(estimand, "population", "") == "target":
        raise DataError("population='target' needs the table itself, as target= (--target).")

    # These go into the request, and then into the record of the call, in this order.
    options: dict[str, Any] = {
        "folds": folds,
        "repeats": repeats,
        "splitting": splitting,
        "weights": _column_name(weights),
        "cluster": _column_name(cluster),
        "strata": _column_name(strata),
        "blocks": blocks_column,
        "census": bool(census),
        "drop_incomplete": drop_incomplete,
        "train_rows": train_rows,
    }
    fitted_estimand = estimand if target is None else estimand._for_target()
    request = Request(
        estimand=fitted_estimand,
        layout=layout_for(fitted_estimand, has_target=target is not None),
        asked_by=as_names(by, "by"),
        settings=settings,
        has_automatic_basis=isinstance(regressor.basis, str) and regressor.basis == "auto",
        safeguards=active_safeguards,
        seed=seed,
        titles=titles,
        level_titles=level_titles,
        describe=as_names(describe, "describe"),
        crossed=block_sources,
        **options,
    )
    # Record the call as source code, with the options as the user would write them.
    used_labels = {
        name: label for name, label in (labels or {}).items() if str(name) in request.columns
    }
    options |= {
        "blocks": list(block_sources[str(blocks_column)]) if block_sources else blocks_column,
        "describe": list(request.describe) or None,
        "labels": used_labels or None,
        "safeguards": bool(safeguards),
    }
    call = _call_code(data, target, replace(request, estimand=estimand), smoother, options)

    workers = Workers(n_jobs)
    with workers.showing(progress), single_threaded():
        # `finished` has one fit for each arm, quantile or horizon of the `family`, or just one fit.
        # `dependence` says how the errors of a family's fits are correlated.
        finished, family, dependence = run(data, target, request, workers, call, _versions())
        fits = [Fit(member.result, member.scored) for member in finished]
        if not finished[0].scored.is_local:
            # The rows are on a Dask cluster, which may be shut down once `fit` returns. So compute
            # the further analyses, such as tests, now. Each fit keeps its results.
            workers.step("Testing")
            for member in fits:
                member._follow_ups()
    _issue_warnings(family, [member.result for member in finished])

    if family is None:
        return cast(FitOrFits, fits[0])
    members = dict(zip(family.members, fits, strict=True))
    return cast(FitOrFits, Fits(family.varied, members, dependence))


def _check_estimand_and_smoother(estimand: Any, smoother: Any) -> None:
    """Refuse an estimand or a smoother of the wrong type."""
    if not isinstance(estimand, Estimand):
        refuse_values("estimand", estimand, single=True)
        raise DataError(f"estimand must be one such as fw.CATE(...), not {estimand!r}.")
    if smoother is not None and not isinstance(smoother, FWRegressor):
        raise DataError(f"smoother must be an fw.FWRegressor, not {smoother!r}.")


def _check_single_columns(**arguments: Any) -> None:
    """Check that each of these arguments, such as `weights`, names at most one column.

    Raise an error if the user passed the column's values instead of its name, or a list of names.
    """
    for argument, name in arguments.items():
        refuse_values(argument, name, single=True)
        if isinstance(name, list):
            raise DataError(
                f"{argument} takes one column, not {name!r}. To cross several, make a column that "
                "joins their labels."
            )


def _column_name(name: Any) -> str | None:
    """Return a column's name as text, since a frame's columns may be named by numbers."""
    return None if name is None else str(name)


def _crossed_column(names: Any) -> tuple[str | None, dict[str, tuple[str, ...]]]:
    """Turn the `blocks` argument into the name of one column, and the columns to build it from.

    With several columns, each combination of their values is a block. So ["site", "sex"] gives the
    name "site and sex", and the mapping {"site and sex": ("site", "sex")}. With one column or none,
    there is nothing to build, and the mapping is empty.
    """
    # Raise an error if the user passed data in place of names. `single=True` also refuses a data
    # frame or a very long list, but lets a short list of names through.
    refuse_values("blocks", names, single=True)
    columns = as_names(names, "blocks")
    if len(columns) < 2:
        return (columns[0] if columns else None), {}
    name = " and ".join(columns)
    return name, {name: columns}


def _titles_from(labels: Any) -> tuple[dict[str, str], dict[str, dict[Any, str]]]:
    """Check the user's `labels`, and separate the labels of columns from those of their levels.

    A column's label is a title, a mapping of its levels to titles, or a pair of the two. A pair
    looks like ("Sex", {0: "men"}).

    The first result is like {"wt": "weight (kg)"}, and the second like {"sex": {0: "men"}}.
    """
    if not isinstance(labels, Mapping | None):
        raise DataError(
            f"labels must map columns to words, as in {{'wt': 'weight (kg)'}}: {labels!r}."
        )
    titles = {}
    level_titles = {}
    for name, label in (labels or {}).items():
        parts = label if isinstance(label, tuple | list) else [label]
        for part in parts:
            if isinstance(part, Mapping):
                level_titles[str(name)] = {level: str(title) for level, title in part.items()}
            elif part:
                titles[str(name)] = str(part)
    return titles, level_titles


def _issue_warnings(family: EstimandFamily | None, results: Sequence[Result]) -> None:
    """Issue each distinct warning of these results once, at the line that called `fit`."""
    if family is not None and family.varied == "horizon":
        notices = merged_horizon_warnings(dict(zip(family.members, results, strict=True)))
    else:
        notices = [notice for result in results for notice in result.notices]
    distinct = dict.fromkeys((notice.category, notice.text) for notice in notices)
    for category, text in distinct:
        warnings.warn(text, getattr(errors, category), stacklevel=3)


def _call_code(
    data: Any, target: Any, request: Request, smoother: FWRegressor | None, options: dict[str, Any]
) -> str:
    """Write the source code of a `fw.fit` call that reproduces this fit, to be kept with it.

    Options that were left at their defaults are omitted.
    """
    arguments = [_table_code(data, "data"), _estimand_code(request.estimand)]
    if request.asked_by:
        by = request.asked_by[0] if len(request.asked_by) == 1 else list(request.asked_by)
        arguments.append(f"by={by!r}")
    if smoother is not None:
        arguments.append(f"smoother={_smoother_code(smoother)}")
    if target is not None:
        arguments.append(f"target={_table_code(target, 'target')}")
    defaults = fit.__kwdefaults__ or {}
    arguments += [f"{name}={value!r}" for name, value in options.items() if value != defaults[name]]
    arguments.append(f"random_state={request.seed}")
    lines = "".join(f"    {argument},\n" for argument in arguments)
    return f"fw.fit(\n{lines})"


def _table_code(table: Any, variable: str) -> str:
    """Write the source code that stands for a data table in the recorded call of `fw.fit`.

    A table in memory is written as the name `variable`. A file is written as its name, with any
    options for reading it. The folders in its path are left out, because they may be private.
    """
    if not isinstance(table, str | os.PathLike | File):
        return variable
    file = table if isinstance(table, File) else File(table)
    file_name = repr(os.path.basename(os.path.normpath(file.path)))
    options = [
        f"{name}={value!r}"
        for name, value in vars(file).items()
        if value not in (None, ()) and name != "path"
    ]
    return f"fw.File({file_name}, {', '.join(options)})" if options else file_name


def _estimand_code(estimand: Estimand) -> str:
    """Write the source code that creates this estimand, omitting arguments at their defaults."""
    arguments = []
    for field in fields(estimand):
        if not field.init:
            continue
        code = _argument_code(getattr(estimand, field.name))
        if code != _argument_code(field.default):
            arguments.append(f"{field.name}={code}")
    return f"{_package_prefix(estimand)}{type(estimand).__name__}({', '.join(arguments)})"


def _smoother_code(smoother: FWRegressor) -> str:
    """Write the source code that creates this smoother, on one line."""
    code = _on_one_line(repr(smoother))
    if isinstance(smoother.basis, Basis):
        code = code.replace("basis=", "basis=fw.bases.", 1)
    return f"fw.{code}"


def _argument_code(value: Any) -> str:
    """Write the value of one of an estimand's arguments as Python source code, on one line."""
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    code = repr(list(value) if isinstance(value, tuple) else value)
    return _package_prefix(value) + _on_one_line(code)


def _on_one_line(code: str) -> str:
    """Join the lines of some code, without their indentation."""
    return " ".join(line.strip() for line in code.splitlines())


def _package_prefix(value: Any) -> str:
    """Return "fw." for an object of one of this package's classes, and otherwise nothing."""
    return "fw." if type(value).__module__.startswith("fwlearn.") else ""


@cache
def _versions() -> dict[str, str]:
    """Return the versions of fwlearn, of Python, and of the libraries that affect the results."""
    versions = {"fwlearn": fwlearn.__version__, "python": platform.python_version()}
    for library in ("numpy", "scipy", "scikit-learn", "lightgbm", "pandas"):
        versions[library] = version(library)
    return versions
