"""Declare the commands, and turn every failure into a message and an exit code."""

import errno
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from inspect import Parameter, Signature
from typing import Annotated, Any, NamedTuple

import typer

import fwlearn
from fwlearn.cli import options

DISK_FULL_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
EXIT_FAULT = 1
EXIT_REFUSED = 2
EXIT_INTERRUPTED = 130


class AnalysisCommand(NamedTuple):
    """This describes one command, such as `fwlearn cate`, that fits one kind of estimand.

    estimand: the name of the estimand's class.
    roles: the options that become the estimand's arguments, with spaces between them, as in
        "covariates treatment". Each is a key of `options.ROLES`. Every command takes --outcome, so
        that is not listed.
    help: the command's line of help.
    """

    estimand: str
    roles: str
    help: str


ARMS = "treatment treated control"
VISITS = "unit visit_time varying terminal visit_horizon visit"
PROXIES = "treatment_proxies outcome_proxies bridge"
ANALYSES = {
    "cate": AnalysisCommand(
        estimand="CATE",
        roles=f"covariates {ARMS} link population attrition propensity_model",
        help="A treatment's effect, as a difference or a ratio.",
    ),
    "quantile": AnalysisCommand(
        estimand="QuantileEffect",
        roles=f"covariates {ARMS} quantile propensity_model",
        help="A treatment's effect on a quantile.",
    ),
    "survival": AnalysisCommand(
        estimand="SurvivalEffect",
        roles=f"event start horizon measure cause censored covariates {ARMS} population "
        "propensity_model",
        help="A treatment's effect on a censored time to an event.",
    ),
    "did": AnalysisCommand(
        estimand="DifferenceInDifferences",
        roles="unit cross_sections time first_treated switch covariates controls anticipation "
        "window event_time cohort",
        help="A treatment's effect in a panel or cross-sections, by difference-in-differences.",
    ),
    "longitudinal": AnalysisCommand(
        estimand="LongitudinalEffect",
        roles=f"covariates {ARMS} {VISITS} attrition propensity_model",
        help="One plan of treatments against another, over several visits.",
    ),
    "iv": AnalysisCommand(
        estimand="InstrumentalCATE",
        roles=f"covariates instrument encouraged {ARMS} population propensity_model",
        help="A treatment's effect, from an instrument.",
    ),
    "slope": AnalysisCommand(
        estimand="PartialEffect",
        roles="covariates treatment instruments",
        help="The effect of one more unit, with any fixed effects or instruments.",
    ),
    "proximal": AnalysisCommand(
        estimand="ProximalCATE",
        roles=f"covariates {ARMS} {PROXIES} propensity_model",
        help="A treatment's effect under hidden confounding.",
    ),
    "dose": AnalysisCommand(
        estimand="DoseResponse",
        roles="covariates treatment",
        help="A dose-response curve.",
    ),
    "proximal-dose": AnalysisCommand(
        estimand="ProximalDoseResponse",
        roles=f"covariates treatment {PROXIES}",
        help="A dose-response curve under hidden confounding.",
    ),
    "mean": AnalysisCommand(
        estimand="Mean",
        roles="",
        help="A mean, with every outcome observed.",
    ),
    "missing": AnalysisCommand(
        estimand="MissingAtRandom",
        roles=f"covariates {VISITS} propensity_model",
        help="A mean with outcomes missing at random.",
    ),
    "shadow": AnalysisCommand(
        estimand="ShadowVariable",
        roles="covariates shadow bridge",
        help="A mean with outcomes missing not at random.",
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


def _add_command(
    name: str, help_text: str, parameters: Sequence[Parameter], action: str, *leading: Any
) -> None:
    """Register a command, such as `fwlearn cate`, with the Typer app.

    parameters: the command's arguments and options.
    action: the function that runs the command, as "module.function" in this package. The module is
        imported only when the command runs, so that --help is quick.
    leading: any arguments to pass to that function first. Its last argument is always the
        dictionary of the options' values.
    """

    def command(**parsed: Any) -> None:
        module_name, _, function_name = action.partition(".")
        module = import_module(f"fwlearn.cli.{module_name}")
        run = getattr(module, function_name)
        run(*leading, parsed)

    # Typer reads a command's options from its signature.
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name, help=help_text)(command)


def _analysis_parameters(name: str, analysis: AnalysisCommand) -> list[Parameter]:
    """List the file argument and the options of an analysis command, such as "cate".

    They are in the order that --help shows.
    """
    parameters = [options.FILE]
    role_names = ["outcome", *analysis.roles.split()]
    parameters += [options.ROLES[role] for role in role_names]
    if name in ("cate", "quantile", "survival", "proximal", "longitudinal"):
        parameters.append(options.ARM)
    if name in ("cate", "survival"):
        parameters += [options.TARGET, options.CENSUS]
    if name not in ("dose", "proximal-dose"):
        parameters.append(options.SUBGROUPS)
    if name == "did":
        parameters.append(options.ALONG)
    takes_two_arms = {"treatment", "treated", "control"} <= set(role_names)
    if takes_two_arms or name == "did":
        parameters.append(options.BASELINE)
    if name in ("cate", "survival", "missing", "slope"):
        parameters += options.CONFOUNDING
    if name in ("cate", "longitudinal", "missing"):
        parameters += options.TIPPING
    if name in ("cate", "survival", "iv", "proximal"):
        parameters += options.RULES
    shared = options.FITTING + options.SMOOTHING + options.OUTPUT + options.DASK + options.READING
    return [*parameters, *shared]


def _show_version(asked: bool) -> None:
    """Print the version and stop, if --version was given."""
    if asked:
        print(f"fwlearn {fwlearn.__version__}", flush=True)
        raise typer.Exit


# This declares the options that come before any command.
@app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    # Typer reads this signature to add --version, whose callback does the work.
    pass


_add_command(
    "demo",
    "A worked example on bundled data: smoking and weight.",
    [options.option("out", str, "fwlearn-demo", "Where to write the picture and report.", "DIR")],
    "analyse.demo",
)
for _name, _analysis in ANALYSES.items():
    _add_command(
        _name,
        _analysis.help,
        _analysis_parameters(_name, _analysis),
        "analyse.analyse",
        _analysis.estimand,
    )
_add_command(
    "predict",
    "A saved fit, or policy, at the rows of a file, as CSV.",
    [
        options.argument("fit", "A fit.json or policy.json that --out or save() wrote."),
        options.argument("file", "A data file with the fit's `by` columns."),
        options.option(
            "keep", list[str], None, "Columns to copy to the output, such as an ID.", "A,B,..."
        ),
        options.option(
            "unseen", str, "error", "For a level that the fit never saw: error or nan.", "WHAT"
        ),
        options.JSON,
        options.LEVEL,
        *options.READING,
    ],
    "predict.predict",
)
_add_command(
    "inspect",
    "How a file and each of its columns is read.",
    [options.argument("file", "A data file."), options.JSON, *options.READING],
    "inspect.inspect",
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line on these arguments, or else on those of the process."""
    _set_output_encoding()
    try:
        # A pattern such as "x*" is for columns, and must not be matched against files on Windows.
        app(arguments, prog_name="fwlearn", windows_expand_args=False)
    except SystemExit as stop:
        if stop.code == EXIT_INTERRUPTED:
            # After Ctrl-C, a learner in another thread must not hold up the exit.
            print("Interrupted.", file=sys.stderr, flush=True)
            os._exit(EXIT_INTERRUPTED)
        only_prints = {"--help", "--version"}.intersection(arguments or sys.argv)
        if only_prints and isinstance(stop.__context__, BrokenPipeError):
            return  # Typer reports a closed pipe, as in `--help | head`, as a failure.
        raise
    except fwlearn.DataError as error:
        _fail(str(error), EXIT_REFUSED)
    except MemoryError:
        _fail("Out of memory. Try --train-rows, or a folder of files with --workers.", EXIT_REFUSED)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in DISK_FULL_ERRORS:
            # The disk can fill at any step, as when a temporary file is written.
            _fail(
                f"Cannot write {error.filename or 'to the disk'}: {error.strerror}.", EXIT_REFUSED
            )
        if os.environ.get("FWLEARN_TRACEBACK"):
            raise
        hint = "This is a fault in fwlearn. Set FWLEARN_TRACEBACK=1 for the details to report."
        _fail(f"{type(error).__name__}: {error}. {hint}", EXIT_FAULT)


def _set_output_encoding() -> None:
    """Write redirected output as UTF-8, and escape any character that cannot be written."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A redirect on Windows would use the local code page, which lacks most letters.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _fail(message: str, code: int) -> None:
    """Print an error's message, and exit with this code."""
    from fwlearn.present.text import printable

    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(code)
