"""`fw.fit`: check the request, run the engine, and say what deserves doubt."""

import os
import platform
import warnings
from collections.abc import Mapping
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
from fwlearn.estimands.base import Estimand
from fwlearn.intake.layouts.choice import layout_for
from fwlearn.intake.request import Request
from fwlearn.present.over_time import said_once
from fwlearn.results.fit import Fit
from fwlearn.results.fits import Fits
from fwlearn.results.returned import FitOrFits
from fwlearn.series.bases import Basis
from fwlearn.series.regressor import FWRegressor, as_seed, settings_of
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
    blocks: str | None = None,
    target: Any = None,
    labels: Mapping[str, str] | None = None,
    drop_incomplete: bool = False,
    train_rows: int | None = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> FitOrFits:
    """Estimate a curve: cross-fit the estimand's pseudo-outcome, then smooth it over `by`.

    Returns a `Fit`, or `Fits` if the estimand lists several arms, quantiles or horizons.

    Parameters
    ----------
    data : A pandas, Polars, PyArrow or Dask table, a dict of arrays, a path to a file or to a
        folder of files, or a `File`. It is never modified.
    estimand : What to estimate, such as `CATE(...)`.
    by : The column or columns that the curve is a function of. They are adjusted for too.
        None gives the average alone, or for a dose-response curve the dose.
    smoother : An `FWRegressor`, to choose the basis or its size.
    folds : A count, or the name of a column of fold labels.
    repeats : How many random splits to average over. The default is enough that the seed hardly
        matters: several for a small table, and one for a large.
    splitting : "pooled" fits one smoother to all held-out pseudo-outcomes, "averaged" one for
        each fold, "single" trains nuisances on one half and smooths the other, and "none" uses
        all rows for both.
    safeguards : False gives the textbook estimator with the same learners, with none of the steps
        that `diagnostics["adjustments"]` lists.
    weights : The name of a column of sampling weights.
    cluster : The name of a column that marks related rows.
    strata : The name of a column of survey strata. Cluster labels are taken as nested in them.
    blocks : The name of a column of strata of randomisation, or of matched pairs. The chance of
        treatment is each block's share, unless one is given. With `cluster`, whole clusters were
        randomised.
    target : A second table, with the covariates and `by`. The answer is then for its rows. Either
        table may lack the `weights`, `cluster` or `strata`. For `CATE` and `SurvivalEffect`.
    labels : How summaries, plots and reports name each column. A Stata, SPSS or SAS file's own
        variable labels are the default. Frames keep the real names.
    drop_incomplete : Drop and count rows with a missing value where none may be, rather than refuse
    them.
    train_rows : Train each fold's nuisances on about this many rows at most. The default is all
        of them in memory, and 200,000 on Dask.
    random_state : Drives folds, unseeded learners and bands.
    n_jobs : How many cores to use. The default is all, and the numbers do not depend on it.
    progress : Whether to show a bar. The default is on a terminal or notebook, for long fits.
    """
    if not isinstance(estimand, Estimand):
        refuse_values("estimand", estimand, single=True)
        raise DataError(f"estimand must be one such as fw.CATE(...), not {estimand!r}.")
    if smoother is not None and not isinstance(smoother, FWRegressor):
        raise DataError(f"smoother must be an fw.FWRegressor, not {smoother!r}.")
    try:
        seed = as_seed(random_state)
        chosen = smoother or FWRegressor(random_state=seed)
        settings = settings_of(chosen)
    except (TypeError, ValueError) as error:
        raise DataError(str(error)) from error
    for argument, name in {
        "weights": weights,
        "cluster": cluster,
        "strata": strata,
        "blocks": blocks,
        "folds": folds,
    }.items():
        refuse_values(argument, name, single=True)
        if isinstance(name, list):
            raise DataError(
                f"{argument} takes one column, not {name!r}. To cross several, make a column that "
                "joins their labels."
            )
    if labels is not None and not isinstance(labels, Mapping):
        raise DataError(
            f"labels must map columns to words, as in {{'wt': 'weight (kg)'}}: {labels!r}."
        )
    titles = {str(name): str(title) for name, title in (labels or {}).items() if title}
    weights, cluster, strata, blocks = (
        None if c is None else str(c) for c in (weights, cluster, strata, blocks)
    )
    options: dict[str, Any] = {
        "folds": folds,
        "repeats": repeats,
        "splitting": splitting,
        "weights": weights,
        "cluster": cluster,
        "strata": strata,
        "blocks": blocks,
        "drop_incomplete": drop_incomplete,
        "train_rows": train_rows,
    }
    if safeguards not in (True, False):
        raise DataError(f"safeguards must be True or False, not {safeguards!r}.")
    active = EVERY_SAFEGUARD if safeguards else frozenset()
    if Safeguard.PRECISION_WEIGHTS not in active:
        settings = replace(settings, reweight=False)
    automatic = isinstance(chosen.basis, str) and chosen.basis == "auto"
    if target is None and getattr(estimand, "population", "") == "target":
        raise DataError("population='target' needs the table itself, as target= (--target).")
    asked = estimand if target is None else estimand._for_target()
    request = Request(
        estimand=asked,
        layout=layout_for(asked, has_target=target is not None),
        asked_by=as_names(by, "by"),
        settings=settings,
        automatic=automatic,
        safeguards=active,
        seed=seed,
        titles=titles,
        **options,
    )
    used = {name: title for name, title in titles.items() if name in request.columns}
    options |= {"labels": used or None, "safeguards": bool(safeguards)}
    call = _call(data, target, replace(request, estimand=estimand), smoother, options)

    workers = Workers(n_jobs)
    with workers.showing(progress), single_threaded():
        finished, dependence = run(data, target, request, workers, call, _versions())
        fits = [Fit(member.result, member.scored) for member in finished]
        if not finished[0].scored.portable:  # the cluster may be gone when these are asked for
            workers.step("Testing")
            for member in fits:
                member._follow_ups()
    family = estimand._family()
    results = [member.result for member in finished]
    notices = [notice for result in results for notice in result.warnings]
    if family is not None and family.trend:
        notices = said_once(dict(zip(family.members, results, strict=True)))
    for category, text in dict.fromkeys((notice.category, notice.text) for notice in notices):
        warnings.warn(text, getattr(errors, category), stacklevel=2)
    if family is None:
        return cast(FitOrFits, fits[0])
    members = dict(zip(family.members, fits, strict=True))
    return cast(FitOrFits, Fits(family.varied, members, dependence))


def _source(data: Any, name: str) -> str:
    """A file's folders may be private, and are left out."""
    if not isinstance(data, str | os.PathLike | File):
        return name
    file = data if isinstance(data, File) else File(data)
    given = [f"{k}={v!r}" for k, v in vars(file).items() if v not in (None, ()) and k != "path"]
    source = repr(os.path.basename(os.path.normpath(file.path)))
    return f"fw.File({source}, {', '.join(given)})" if given else source


def _estimand_code(estimand: Estimand) -> str:
    """Write the call that makes this estimand, with the arguments that are not defaults."""
    arguments = [
        f"{field.name}={_code(getattr(estimand, field.name))}"
        for field in fields(estimand)
        if field.init and _code(getattr(estimand, field.name)) != _code(field.default)
    ]
    return f"{_prefix(estimand)}{type(estimand).__name__}({', '.join(arguments)})"


def _code(value: Any) -> str:
    """Write one argument as Python, on one line."""
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    text = repr(list(value) if isinstance(value, tuple) else value)
    return _prefix(value) + " ".join(line.strip() for line in text.splitlines())


def _prefix(value: Any) -> str:
    return "fw." if type(value).__module__.startswith("fwlearn.") else ""


def _call(data: Any, target: Any, request: Request, smoother: Any, options: dict[str, Any]) -> str:
    """Python that makes this fit again."""
    lines = [_source(data, "data"), _estimand_code(request.estimand)]
    if request.asked_by:
        lines.append(
            f"by={request.asked_by[0] if len(request.asked_by) == 1 else list(request.asked_by)!r}"
        )
    if smoother is not None:
        code = " ".join(line.strip() for line in repr(smoother).splitlines())
        family = "fw.bases." * isinstance(smoother.basis, Basis)
        lines.append(f"smoother=fw.{code.replace('basis=', f'basis={family}', 1)}")
    lines += [] if target is None else [f"target={_source(target, 'target')}"]
    defaults = fit.__kwdefaults__ or {}
    lines += [f"{name}={value!r}" for name, value in options.items() if value != defaults[name]]
    return (
        "fw.fit(\n"
        + "".join(f"    {line},\n" for line in [*lines, f"random_state={request.seed}"])
        + ")"
    )


@cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "scikit-learn", "lightgbm", "pandas")
    own = {"fwlearn": fwlearn.__version__, "python": platform.python_version()}
    return own | {name: version(name) for name in libraries}
