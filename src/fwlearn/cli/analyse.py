"""Run the commands that fit an estimand, such as `fwlearn cate` and `fwlearn demo`.

Each takes `parsed`, which maps the name of each of the command's options to its value.
"""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import fwlearn as fw
from fwlearn.cli.answers import OUTPUTS, CommandOutput
from fwlearn.cli.arguments import file_of, labels_of_columns, points
from fwlearn.cli.fit_arguments import estimand_and_fit_arguments
from fwlearn.cli.further import (
    FURTHER_OUTPUTS,
    FurtherAnswers,
    FurtherQuestions,
    forest_plot_file_names,
)
from fwlearn.cli.output import check_folder, plain_warnings, print_and_save
from fwlearn.cli.tuning import TUNING
from fwlearn.inference.estimates import check_level
from fwlearn.present.formats import check_format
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


def analyse(estimand_name: str, parsed: dict[str, Any]) -> None:
    """Fit the estimand whose class has this name, and print and save the answer.

    `parsed` holds the command's options, by name.
    """
    _reuse_freed_memory()  # This tunes the memory allocator, to speed up the fit.
    level = parsed["level"]
    folder = parsed["out"]

    # Check as much as possible before the fit, which may be long.
    file = file_of(parsed)
    estimand_arguments, fit_arguments = estimand_and_fit_arguments(estimand_name, parsed, file)
    check_level(level)
    check_format(parsed["format"] or "text")
    check_folder(folder, EVERY_OUTPUT)
    by = _curve_columns(estimand_name, estimand_arguments, fit_arguments)
    at = points(parsed["at"], by, "--at")
    versus = points(parsed["contrast"], by, "--contrast")
    labels = labels_of_columns(parsed["labels"] or [], file)
    estimand = getattr(fw, estimand_name)(**estimand_arguments)
    arm = parsed.get("arm")
    if arm is not None:
        _check_arm(arm, estimand)
    questions = FurtherQuestions.of(parsed, file)
    questions.check_bounds_for(estimand)
    # A family of fits writes a numbered forest plot for each fit, so check those files too.
    forest_plot_files = forest_plot_file_names(estimand, folder)
    check_folder(folder, forest_plot_files)
    possible_files = [*EVERY_OUTPUT, *forest_plot_files]

    further = FurtherAnswers()  # `questions.answer` adds the answers to --subgroups and the like.
    fit: Any = None  # a Fit or Fits, once there is one
    try:
        with _dask_cluster(parsed["workers"], parsed["scheduler"]):
            # A text summary lists the fit's warnings, so they are printed here only for JSON.
            with plain_warnings(with_fit_warnings=parsed["json_"]):
                fit = fw.fit(file, estimand, labels=labels, **fit_arguments)
                if arm is not None:
                    fit = fit.arm(arm)
                    # Compute and cache the arm's tests now, while Dask still holds the rows.
                    fit._follow_ups()
            # No summary lists the warnings of the later steps, so those are always printed.
            with plain_warnings(with_fit_warnings=True):
                questions.answer(fit, at, further)
        output = CommandOutput(fit, level=level, at=at, versus=versus, further=further)
        with plain_warnings(with_fit_warnings=True):
            text = output.json() if parsed["json_"] else output.text(parsed["format"])
    except fw.DataError:
        if fit is not None:  # Keep the fit despite a bad --at or a bad question.
            fallback = CommandOutput(fit, level=level, further=further)
            print_and_save(fallback.text(None), folder, fallback.files, possible_files)
        raise
    print_and_save(text, folder, output.files, possible_files)


def _curve_columns(
    estimand_name: str, estimand_arguments: dict[str, Any], fit_arguments: dict[str, Any]
) -> list[str]:
    """Name the columns that the curve is a function of: any dose, and then the `by` columns."""
    by = fit_arguments.get("by", [])
    if "Dose" in estimand_name:
        return list(dict.fromkeys([estimand_arguments["treatment"], *by]))
    return by


def _check_arm(arm: str, estimand: Any) -> None:
    """Check --arm, which asks for one arm's mean outcome in place of the effect.

    Any value but "treated" or "control" raises an error. So does an estimand that lists several
    arms, quantiles or horizons, because it gives several fits.
    """
    if arm not in ARM_NAMES or estimand._family() is not None:
        raise fw.DataError("--arm must be treated or control, and takes one comparison at a time.")


def demo(parsed: dict[str, Any]) -> None:
    """Fit the effect of quitting smoking on weight, by age, in the bundled NHEFS data."""
    from fwlearn.present.plot import figure_of

    check_folder(parsed["out"], (*OUTPUTS, "curve.png"))
    estimand = fw.CATE(
        outcome="wt82_71", treatment="qsmk", covariates=list(NHEFS_COVARIATES), attrition=True
    )
    # The summary that is printed below lists the fit's warnings, so they are not printed here.
    with plain_warnings(with_fit_warnings=False):
        fit = fw.fit(fw.datasets.nhefs(), estimand, by="age", labels=NHEFS_LABELS)
    picture = io.BytesIO()
    figure_of([fit._view()]).savefig(picture, format="png", dpi=150)
    print_and_save(
        f"NHEFS: 1,629 smokers, followed from 1971 to 1982.\n\n{fit}\n",
        parsed["out"],
        lambda: {**CommandOutput(fit).files(), "curve.png": picture.getvalue()},
    )


def _reuse_freed_memory() -> None:
    """Speed up the fit by making the C library (glibc) reuse the memory of freed arrays.

    By default glibc returns a large freed array to the operating system, and the next array must
    then get its memory again, page by page. Once glibc has seen one large block freed, it keeps
    smaller blocks for reuse (see M_MMAP_THRESHOLD in mallopt(3)). So this function allocates one
    large array and frees it at once.

    The change lasts until the process ends. It is therefore made only by the command line, and
    never inside a user's own Python session.
    """
    np.empty(TUNING.reused_array_bytes, np.uint8)


@contextmanager
def _dask_cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Start local Dask workers or connect to a scheduler, if either was asked for."""
    if workers is None and scheduler is None:
        yield
        return
    if workers is not None and (scheduler is not None or workers < 1):
        raise fw.DataError("Give either --scheduler, or --workers with a count of at least 1.")
    try:
        from distributed import Client
    except ImportError as error:
        raise fw.DataError(
            'Dask is not installed. In a clone of fwlearn: pip install ".[dask]"'
        ) from error
    try:
        if scheduler:
            client = Client(scheduler, timeout=TUNING.scheduler_timeout)
        else:
            client = Client(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
    except (OSError, ValueError) as error:
        raise fw.DataError(f"Cannot reach the Dask scheduler {scheduler or ''}: {error}") from error
    with client:
        yield
