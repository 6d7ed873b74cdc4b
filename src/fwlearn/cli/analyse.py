"""The commands that fit, and the one that predicts."""

import io
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

import fwlearn as fw
from fwlearn.cli import options
from fwlearn.cli.answers import OUTPUTS, Answer, as_json
from fwlearn.cli.arguments import (
    chances,
    file_of,
    labels_of_columns,
    names,
    number_or_text,
    points,
    take,
    whole_or_number,
)
from fwlearn.cli.further import FURTHER_OUTPUTS, Further, Questions
from fwlearn.cli.output import check_folder, deliver, show
from fwlearn.inference.estimates import check_level
from fwlearn.present.formats import check_format
from fwlearn.present.text import csv_text, printable, with_scale
from fwlearn.questions.arms import ARM_NAMES

EVERY_OUTPUT = OUTPUTS + FURTHER_OUTPUTS
NHEFS_COVARIATES = {
    "sex": "sex",
    "race": "race",
    "education": "education",
    "smokeintensity": "cigarettes a day",
    "smokeyrs": "years of smoking",
    "exercise": "exercise",
    "active": "daily activity",
    "wt71": "weight in 1971",
}
NHEFS_LABELS = {"qsmk": "quitting smoking", "wt82_71": "weight gain (kg)", **NHEFS_COVARIATES}


def _reuse_freed_memory() -> None:
    """glibc hands freed arrays back to the system, to be faulted in again page by page, until it
    has seen a larger one freed (see M_MMAP_THRESHOLD in mallopt(3)). That lasts as long as the
    process, so it is done only where the process is our own."""
    np.empty(30 * 2**20, np.uint8)


def analyse(estimand: str, given: dict[str, Any]) -> None:
    _reuse_freed_memory()
    file = file_of(given)
    roles, fitting = take(given, options.ROLES.values()), take(given, options.FITTING)
    lists = {name: roles.pop(name, []) for name in ("treated", "control", "censored")}
    visits = [_visit(text, file) for text in roles.pop("visit", [])]
    for arguments in (roles, fitting):
        arguments.update({k: names(v, file) for k, v in arguments.items() if isinstance(v, list)})
    fitting["folds"] = number_or_text(fitting["folds"], int)
    if "propensity_model" in roles:
        roles["propensity_model"] = chances(roles["propensity_model"])
    if "bridge" in roles:
        roles["bridge"] = _bridge(roles["bridge"])
    if (given["basis"], given["size"]) != ("auto", "average"):
        size = number_or_text(given["size"], int)
        fitting["smoother"] = fw.FWRegressor(
            given["basis"], size, random_state=given["random_state"]
        )
    for name in roles.keys() & {"quantile", "horizon", "event_time", "cohort"}:
        roles[name] = _one_or_all([whole_or_number(part) for part in str(roles[name]).split(",")])
    if estimand != "LongitudinalEffect":
        lists["control"] = lists["control"][-1:]
        if lists["treated"][1:] and estimand not in ("CATE", "SurvivalEffect"):
            raise fw.DataError("Only cate and survival compare several arms. Give --treated once.")
    roles |= {name: _one_or_all(values) for name, values in lists.items() if values}
    roles |= {"visits": visits} if "visit" in given else {}
    fitting["target"] = given.get("target")
    check_level(given["level"])
    check_format(given["format"] or "text")
    check_folder(given["out"], EVERY_OUTPUT)
    by = fitting.get("by", [])
    by = list(dict.fromkeys([roles["treatment"], *by])) if "Dose" in estimand else by
    at, versus = (points(given[name], by, f"--{name}") for name in ("at", "contrast"))
    labels, arm = labels_of_columns(given["labels"] or []), given.get("arm")
    question = getattr(fw, estimand)(**roles)
    if arm is not None and (arm not in ARM_NAMES or question._family()):
        raise fw.DataError("--arm must be treated or control, and takes one comparison at a time.")

    questions = Questions.of(given, file)
    further = Further()
    fit: Any = None  # a Fit or Fits, once there is one
    questions.check_bounds_for(question)
    try:
        with _cluster(given["workers"], given["scheduler"]):
            with _warnings_as_notices(given["json_"]):
                fit = fw.fit(file, question, labels=labels, **fitting)
                if arm is not None:
                    fit = fit.arm(arm)
                    fit._follow_ups()  # while the cluster is still there
            with _warnings_as_notices(True):
                questions.answer(fit, at, further)
        answer = Answer(fit, given["level"], at, versus, further)
        with _warnings_as_notices(True):
            text = answer.json() if given["json_"] else answer.text(given["format"])
    except fw.DataError:
        if fit is not None:  # a bad point or question must not cost the fit
            plain = Answer(fit, given["level"], further=further)
            deliver(plain.text(None), given["out"], plain.files, EVERY_OUTPUT)
        raise
    deliver(text, given["out"], answer.files, EVERY_OUTPUT)


def _visit(text: str, file: fw.File) -> fw.Visit:
    measured, _, treatment = text.rpartition(":") if ":" in text else (text, "", "")
    return fw.Visit(names([measured], file), treatment or None)


def _one_or_all(values: list[Any]) -> Any:
    return values if len(values) > 1 else values[0]


def demo(given: dict[str, Any]) -> None:
    from fwlearn.present.plot import figure_of

    check_folder(given["out"], (*OUTPUTS, "curve.png"))
    estimand = fw.CATE(
        outcome="wt82_71", treatment="qsmk", covariates=list(NHEFS_COVARIATES), attrition=True
    )
    with _warnings_as_notices(False):
        fit = fw.fit(fw.datasets.nhefs(), estimand, by="age", labels=NHEFS_LABELS)
    picture = io.BytesIO()
    figure_of([fit._view()]).savefig(picture, format="png", dpi=150)
    deliver(
        f"NHEFS: 1,629 smokers, followed from 1971 to 1982.\n\n{fit}\n",
        given["out"],
        lambda: {**Answer(fit).files(), "curve.png": picture.getvalue()},
    )


def predict(given: dict[str, Any]) -> None:
    saved, file = fw.load(given["fit"]), file_of(given)
    is_policy = isinstance(saved, fw.Policy)
    with _warnings_as_notices(True):
        table = (
            pd.DataFrame({"arm": saved.predict(file)})
            if is_policy
            else saved.table(file, given["level"])
        )
    if given["json_"] and is_policy:
        show(as_json(table.to_dict("list")))
    elif given["json_"]:
        show(as_json({"scale": table.attrs["scale"], "curve": table.to_dict("records")}))
    else:
        text = csv_text(with_scale(table))
        show("\n".join(map(printable, text.split("\n"))) if sys.stdout.isatty() else text, end="")


def _bridge(name: str) -> Any:
    bridges = {
        "kernel": fw.KernelBridge(),
        "sieve": fw.SieveBridge(),
        "linear": fw.SieveBridge(degree=1),
    }
    if name not in bridges:
        raise fw.DataError(f"--bridge must be one of {', '.join(bridges)}, not {name!r}.")
    return bridges[name]


@contextmanager
def _warnings_as_notices(say_doubts: bool) -> Iterator[None]:
    """Without Python's file and line. A summary lists a fit's own warnings, so they are said here
    only when there is none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fw.FitWarning)
        yield
    shown = [w for w in caught if say_doubts or not issubclass(w.category, fw.FitWarning)]
    for message in dict.fromkeys(str(w.message) for w in shown):
        print(f"Warning: {printable(message)}", file=sys.stderr)


@contextmanager
def _cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    if workers is None and scheduler is None:
        yield
        return
    if (workers is not None and scheduler is not None) or (workers is not None and workers < 1):
        raise fw.DataError("Give either --scheduler, or --workers with a count of at least 1.")
    try:
        from distributed import Client
    except ImportError as error:
        raise fw.DataError(
            'Dask is not installed. In a clone of fwlearn: pip install ".[dask]"'
        ) from error
    local = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": logging.CRITICAL,
    }
    try:
        client = Client(scheduler, timeout=10) if scheduler else Client(**local)
    except (OSError, ValueError) as error:
        raise fw.DataError(f"Cannot reach the Dask scheduler {scheduler or ''}: {error}") from error
    with client:
        yield
