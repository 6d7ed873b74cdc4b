"""Declare every option once. The commands in `main` are put together from these."""

from inspect import Parameter
from typing import Annotated, Any

import typer

REQUIRED = Parameter.empty


def option(
    name: str, kind: Any, default: Any, help_text: str, metavar: str | None = None
) -> Parameter:
    """Declare an option, as a parameter of a command's function that Typer can read.

    name: its name in Python, from which its flag is made: `header_row` gives --header-row.
    kind: the type of its value. An option whose type is a list may be repeated.
    default: its value if it is not given, or REQUIRED.
    metavar: what stands for its value in the help.
    """
    dashed_name = name.strip("_").replace("_", "-")
    flag = f"--{dashed_name}"
    if kind is bool and default is not False:
        flag += f"/--no-{dashed_name}"
    if default is None:
        kind = kind | None
    info = typer.Option(flag, help=help_text, metavar=metavar, show_default=bool(default))
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, info]
    )


def argument(name: str, help_text: str) -> Parameter:
    """Declare a required positional argument whose value is a string, such as the data file."""
    info = typer.Argument(help=help_text, metavar=name.upper())
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=Annotated[str, info])


def _column(name: str, help_text: str, default: Any = REQUIRED) -> Parameter:
    """Declare an option that names one column."""
    return option(name, str, default, help_text, "COLUMN")


def _columns(name: str, help_text: str, default: Any = REQUIRED) -> Parameter:
    """Declare an option that names any number of columns."""
    return option(name, list[str], default, help_text, "A,B,...")


FILE = argument("file", "A data file, a folder of Parquet or CSV files, or - for standard input.")
JSON = option("json_", bool, False, "Print JSON instead of text.")
LEVEL = option("level", float, 0.95, "Confidence level of the JSON and CSV output.")

# These options become the estimand's arguments.
ROLES = {
    parameter.name: parameter
    for parameter in (
        _column("outcome", "The outcome."),
        _column("treatment", "The treatment."),
        _column("event", "How follow-up ended, at the time in --outcome."),
        _column("start", "The date on which follow-up began; --outcome is then a date.", None),
        option(
            "horizon", str, REQUIRED, "When to compare, or several: 5, or 26w for dates.", "T,T,..."
        ),
        option("measure", str, "survival", "survival, restricted_mean, risk or time_lost.", "NAME"),
        option("cause", str, None, "The event that counts, for risk and time_lost.", "LABEL"),
        option(
            "censored",
            list[str],
            None,
            'The value of --event for none, unless 0, false or no; "" for blank. May be repeated.',
            "LABEL",
        ),
        _column("unit", "Who or what is followed over time.", None),
        option("cross_sections", bool, False, "In place of --unit: each row is another person."),
        _column("time", "The period: a number, a date, or text such as 2020Q1."),
        _column(
            "first_treated", "When treatment starts. Never is blank, or 0 if no time is 0.", None
        ),
        option("controls", str, "not_yet", "The units not_yet treated, or never.", "WHO"),
        option("anticipation", int, 0, "Periods before the start in which it may already act."),
        option("window", str, None, "Use only these event times, as in --window=-4,6.", "K,K"),
        option("event_time", str, None, "Pool only these times since the start.", "K,K,..."),
        option("cohort", str, None, "Pool only the units with these starts.", "T,T,..."),
        option(
            "visit",
            list[str],
            None,
            "A later visit's covariates and, after colons, any treatment and any event that ends "
            "follow-up. Repeat it, in order.",
            "A,B:TREATMENT:EVENT",
        ),
        _columns("varying", "With --unit and --time: what is measured again at each visit.", None),
        option("terminal", bool, False, "With --unit and --time: the outcome ends follow-up."),
        _column("instrument", "A binary instrument."),
        _columns(
            "covariates",
            'What to adjust for: names, patterns such as base_*, or @FILE; "" for nothing.',
        ),
        _columns("instruments", "What moves the treatment, and nothing else.", None),
        _columns("shadow", "Fully observed stand-ins for the outcome."),
        _columns("treatment_proxies", "Proxies of the confounder that do not affect the outcome."),
        _columns("outcome_proxies", "Proxies of the confounder that treatment does not affect."),
        option(
            "treated",
            list[str],
            None,
            "The treated arm, unless it is 1, true or yes. Repeat it for several arms, or a plan.",
            "LABEL",
        ),
        option(
            "control",
            list[str],
            None,
            "The control arm, of more than two. Repeat it for a plan.",
            "LABEL",
        ),
        option(
            "encouraged", str, None, "The instrument's value that encourages treatment.", "LABEL"
        ),
        option("link", str, "identity", "identity, log (ratio) or logit (odds ratio).", "LINK"),
        option(
            "population",
            str,
            "all",
            "all, treated, control or overlap; for iv, all, treated or compliers.",
            "WHO",
        ),
        option("attrition", bool, False, "Model gaps in the outcome as loss to follow-up."),
        option("quantile", str, 0.5, "Which quantile, or several.", "Q,Q,..."),
        option(
            "propensity_model",
            str,
            None,
            "A known probability: a number, a column, or ARM=P,ARM=P.",
            "P",
        ),
        option("bridge", str, "kernel", "kernel, sieve or linear.", "SOLVER"),
    )
}
# A panel's --treatment is optional and has other help, so it is kept under another key.
ROLES["switch"] = _column("treatment", "In place of --first-treated: off, and then on.", None)
# So are the time and the horizon of a table of visits, which are optional.
ROLES["visit_time"] = _column("time", "Which visit a row is, as a number or a date.", None)
ROLES["visit_horizon"] = option(
    "horizon", str, None, "The time of the outcome, or several; by default, every time.", "T,T,..."
)

# These options become the arguments of `fw.fit`.
FITTING = (
    _columns("by", "What the curve is a function of. Without it: the average.", None),
    _column("weights", "Sampling weights.", None),
    _column("cluster", "Marks related rows.", None),
    _column("strata", "Survey strata, in which the clusters are nested.", None),
    _columns("blocks", "Strata of randomisation, or matched pairs. Several are crossed.", None),
    _columns("describe", "Further columns for --baseline and --subgroups, unseen by models.", None),
    option("drop_incomplete", bool, False, "Drop and count rows with a gap where none may be."),
    option("folds", str, "5", "A count, or a column of fold labels.", "N"),
    option("repeats", int, None, "Random splits to average over; by default, more for fewer rows."),
    option("splitting", str, "pooled", "pooled, averaged, single or none.", "MODE"),
    option("safeguards", bool, True, "Without them, the answer is the textbook estimator's."),
    option("train_rows", int, None, "Train nuisances on about this many rows at most."),
    option("random_state", int, 0, "The seed."),
    option("n_jobs", int, None, "Cores to use; all by default."),
    option("progress", bool, None, "Show a progress bar; by default, on long fits."),
)

# These options choose the smoother.
SMOOTHING = (
    option(
        "basis",
        str,
        "auto",
        "auto, natural, bspline, polynomial, fourier, wavelet, partition or random.",
        "NAME",
    ),
    option("size", str, "average", "average, loo, split, or a number of functions.", "RULE"),
)

# These options say what is printed and saved.
OUTPUT = (
    option(
        "out",
        str,
        None,
        "Write curve.csv, fit.json, report.html and any other answers here.",
        "DIR",
    ),
    JSON,
    LEVEL,
    option(
        "format",
        str,
        None,
        "Add a methods paragraph, and print as text, markdown or latex.",
        "NAME",
    ),
    option(
        "labels",
        list[str],
        None,
        "How to name a column in words, or one level as in sex[0]=men. May be repeated.",
        "COLUMN=TEXT",
    ),
    option(
        "at",
        list[str],
        None,
        "Points for the table: 30,45 or age=30,45 (may be repeated), or @FILE.",
        "POINTS",
    ),
    option(
        "contrast",
        list[str],
        None,
        "Table the curve less its value at this point, given as for --at.",
        "POINT",
    ),
)
ARM = option("arm", str, None, "Give this arm's mean curve: treated or control.", "ARM")

TARGET = option("target", str, None, "Give the effect for the people in this file.", "FILE")
CENSUS = option("census", bool, False, "The target is the whole population, perhaps as cells.")
SUBGROUPS = _columns(
    "subgroups",
    "The answer by each of these covariates in turn, or all. For cut points: age=50,65.",
    None,
)
BASELINE = option("baseline", bool, False, "Describe the covariates in each arm.")
ALONG = option("along", list[str], None, "Also give the effect by cohort, or by time.", "NAME")

# These options ask about hidden confounding.
CONFOUNDING = (
    option(
        "sensitivity",
        str,
        None,
        "Bounds under hidden confounding: odds=2, or r2=0.03,0.03.",
        "STRENGTH",
    ),
    option("robustness", bool, False, "How much hidden confounding would overturn the average."),
    _columns("benchmark", "Covariates to compare that with, or NAME=A,B for a group.", None),
)
# These options ask how far the answer depends on the missing outcomes.
TIPPING = (
    option("tipping_point", bool, False, "How different the missing outcomes must be to matter."),
    option("shifts", str, None, "The shifts of the missing outcomes to tabulate.", "D,D,..."),
    option("shifted_arm", str, None, "Whose outcomes to shift: treated or control.", "ARM"),
)
# These options ask whom to treat.
RULES = (
    option("policy", bool, False, "Learn whom to treat, from the --by columns."),
    option("depth", str, None, "Of the policy's tree, 2 by default; none for a ranking.", "N"),
    option(
        "cost",
        list[str],
        None,
        "Of treating a row, in the outcome's units: a number or a column, for one arm or all.",
        "[ARM=]COST",
    ),
    option("budget", float, None, "The largest share of rows that the policy may treat.", "SHARE"),
    option("minimize", bool, False, "A lower outcome is better."),
    _column("value", "Judge your own rule: a column with each row's arm, or a policy.json.", None),
    _column("predicted", "Judge the predicted effects in this column, as on a holdout.", None),
)
# These options say where the fit runs.
DASK = (
    option("workers", int, None, "Run on this many local Dask workers."),
    option("scheduler", str, None, "Run on the Dask scheduler at this address.", "ADDRESS"),
)

# These options become the arguments of `fw.File`.
READING = (
    option("encoding", str, None, "The file's text encoding, such as cp1250.", "NAME"),
    option("separator", str, None, "The character between cells, or tab.", "CHAR"),
    option("decimal", str, None, "The decimal mark: . or ,", "CHAR"),
    option("date_order", str, None, "dmy, mdy or ymd.", "ORDER"),
    option("header_row", int, None, "The row of column names, counting from 1."),
    option(
        "sheet",
        str,
        None,
        "A workbook's sheet or an RData file's table, by name or position.",
        "SHEET",
    ),
    option("footer_rows", int, None, "How many rows at the end are totals or notes; 0 for none."),
    option(
        "missing",
        list[str],
        None,
        "A code or spelling of a gap, in one column (age=99) or in all. May be repeated.",
        "[COLUMN=]TEXT",
    ),
    _columns("categorical", "Columns to read as categories.", None),
    _columns("numeric", "Columns to read as numbers, despite value labels or leading zeros.", None),
)
