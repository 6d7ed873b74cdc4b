"""The commands, and the one place where failures become messages."""

import errno
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

import fwlearn
from fwlearn.cli import options

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
ARMS = "treatment treated control"
PROXIES = "treatment_proxies outcome_proxies bridge"
# For each command: its estimand, its options besides the outcome, and its line of help.
ANALYSES = {
    "cate": (
        "CATE",
        f"covariates {ARMS} link population attrition propensity_model",
        "A treatment's effect, as a difference or a ratio.",
    ),
    "quantile": (
        "QuantileEffect",
        f"covariates {ARMS} quantile propensity_model",
        "A treatment's effect on a quantile.",
    ),
    "survival": (
        "SurvivalEffect",
        f"event start horizon measure cause censored covariates {ARMS} population propensity_model",
        "A treatment's effect on a censored time to an event.",
    ),
    "did": (
        "DifferenceInDifferences",
        "unit time first_treated switch covariates controls anticipation event_time cohort",
        "A treatment's effect in a panel, by difference-in-differences.",
    ),
    "longitudinal": (
        "LongitudinalEffect",
        f"covariates {ARMS} visit attrition propensity_model",
        "One plan of treatments against another, over several visits.",
    ),
    "iv": (
        "InstrumentalCATE",
        f"covariates instrument encouraged {ARMS} population propensity_model",
        "A treatment's effect, from an instrument.",
    ),
    "proximal": (
        "ProximalCATE",
        f"covariates {ARMS} {PROXIES} propensity_model",
        "A treatment's effect under hidden confounding.",
    ),
    "dose": ("DoseResponse", "covariates treatment", "A dose-response curve."),
    "proximal-dose": (
        "ProximalDoseResponse",
        f"covariates treatment {PROXIES}",
        "A dose-response curve under hidden confounding.",
    ),
    "mean": ("Mean", "", "A mean, with every outcome observed."),
    "missing": (
        "MissingAtRandom",
        "covariates visit propensity_model",
        "A mean with outcomes missing at random.",
    ),
    "shadow": (
        "ShadowVariable",
        "covariates shadow bridge",
        "A mean with outcomes missing not at random.",
    ),
}

app = typer.Typer(
    help="Counterfactual regression: effect curves with intervals that cover.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _add(name: str, text: str, parameters: Sequence[Parameter], action: str, *fixed: Any) -> None:
    def command(**given: Any) -> None:
        module, _, function = action.partition(".")
        getattr(import_module(f"fwlearn.cli.{module}"), function)(*fixed, given)

    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in parameters}
    app.command(name, help=text)(command)


def _version(asked: bool) -> None:
    if asked:
        print(f"fwlearn {fwlearn.__version__}", flush=True)
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    pass


_add(
    "demo",
    "A worked example on bundled data: smoking and weight.",
    [options.option("out", str, "fwlearn-demo", "Where to write the picture and report.", "DIR")],
    "analyse.demo",
)
for _name, (_estimand, _roles, _text) in ANALYSES.items():
    _own = [options.ROLES[role] for role in ("outcome", *_roles.split())]
    _own += [options.ARM] * (_name in ("cate", "quantile", "survival", "proximal", "longitudinal"))
    _own += [options.TARGET] * (_name in ("cate", "survival"))
    _own += [options.SUBGROUPS] * ("dose" not in _name)
    _own += [options.BASELINE] * (ARMS in _roles)
    _own += options.CONFOUNDING * (_name in ("cate", "survival", "missing"))
    _own += options.RULES * (_name in ("cate", "survival", "iv", "proximal"))
    _shared = options.FITTING + options.SMOOTHING + options.OUTPUT + options.DASK + options.READING
    _add(_name, _text, [options.FILE, *_own, *_shared], "analyse.analyse", _estimand)
_add(
    "predict",
    "A saved fit, or policy, at the rows of a file, as CSV.",
    [
        options.argument("fit", "A fit.json or policy.json that --out or save() wrote."),
        options.argument("file", "A data file with the fit's `by` columns."),
        options.JSON,
        options.LEVEL,
        *options.READING,
    ],
    "analyse.predict",
)
_add(
    "inspect",
    "How a file and each of its columns is read.",
    [options.argument("file", "A data file."), options.JSON, *options.READING],
    "inspect.inspect",
)


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A redirect on Windows would use the local code page, which lacks most letters.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        # A pattern such as "x*" is for columns, and must not be matched against files on Windows.
        app(arguments, prog_name="fwlearn", windows_expand_args=False)
    except SystemExit as stop:
        if stop.code == 130:  # Ctrl-C: a learner in another thread must not hold up the exit
            print("Interrupted.", file=sys.stderr, flush=True)
            os._exit(130)
        only_prints = {"--help", "--version"}.intersection(arguments or sys.argv)
        if only_prints and isinstance(stop.__context__, BrokenPipeError):
            return  # Typer takes a closed pipe for a fault
        raise
    except fwlearn.DataError as error:
        _fail(str(error), 2)
    except MemoryError:
        _fail("Out of memory. Try --train-rows, or a folder of files with --workers.", 2)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:  # as for a temporary file
            _fail(f"Cannot write {error.filename or 'to the disk'}: {error.strerror}.", 2)
        if os.environ.get("FWLEARN_TRACEBACK"):
            raise
        hint = "This is a fault in fwlearn. Set FWLEARN_TRACEBACK=1 for the details to report."
        _fail(f"{type(error).__name__}: {error}. {hint}", 1)


def _fail(message: str, code: int) -> None:
    from fwlearn.present.text import printable

    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(code)
