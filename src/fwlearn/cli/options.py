"""Every option, once. Commands are put together from these."""

from inspect import Parameter
from typing import Annotated, Any

import typer

REQUIRED = Parameter.empty


def option(name: str, kind: Any, default: Any, text: str, metavar: str | None = None) -> Parameter:
    flag = "--" + name.strip("_").replace("_", "-")
    if kind is bool and default is not False:
        flag += f"/--no-{flag[2:]}"
    info = typer.Option(flag, help=text, metavar=metavar, show_default=bool(default))
    optional = kind | None if default is None else kind
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[optional, info]
    )


def argument(name: str, text: str) -> Parameter:
    info = typer.Argument(help=text, metavar=name.upper())
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=Annotated[str, info])


def _column(name: str, text: str, default: Any = REQUIRED) -> Parameter:
    return option(name, str, default, text, "COLUMN")


def _columns(name: str, text: str, default: Any = REQUIRED) -> Parameter:
    return option(name, list[str], default, text, "A,B,...")


FILE = argument("file", "A data file, a folder of Parquet or CSV files, or - for standard input.")
JSON = option("json_", bool, False, "Print JSON instead of text.")
LEVEL = option("level", float, 0.95, "Confidence level of the JSON and CSV output.")

ROLES = {
    p.name: p
    for p in (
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
        _column("unit", "Who or what is followed over time."),
        _column("time", "The period: a number or a date."),
        _column(
            "first_treated", "When treatment starts. Never is blank, or 0 if no time is 0.", None
        ),
        option("controls", str, "not_yet", "The units not_yet treated, or never.", "WHO"),
        option("anticipation", int, 0, "Periods before the start in which it may already act."),
        option("event_time", str, None, "Pool only these times since the start.", "K,K,..."),
        option("cohort", str, None, "Pool only the units with these starts.", "T,T,..."),
        option(
            "visit",
            list[str],
            None,
            "A later visit's covariates and, after a colon, any treatment. Repeat it, in order.",
            "A,B:TREATMENT",
        ),
        _column("instrument", "A binary instrument."),
        _columns(
            "covariates",
            'What to adjust for: names, patterns such as base_*, or @FILE; "" for nothing.',
        ),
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
ROLES["switch"] = _column("treatment", "In place of --first-treated: off, and then on.", None)

FITTING = (
    _columns("by", "What the curve is a function of. Without it: the average.", None),
    _column("weights", "Sampling weights.", None),
    _column("cluster", "Marks related rows.", None),
    _column("strata", "Survey strata, in which the clusters are nested.", None),
    _column("blocks", "Strata of randomisation, or matched pairs.", None),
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
        "labels", list[str], None, "How to name a column in words. May be repeated.", "COLUMN=TEXT"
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
SUBGROUPS = _columns("subgroups", "The answer by each of these covariates in turn, or all.", None)
BASELINE = option("baseline", bool, False, "Describe the covariates in each arm.")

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
    _column("value", "Judge your own rule, whose arm for each row is in this column.", None),
)
DASK = (
    option("workers", int, None, "Run on this many local Dask workers."),
    option("scheduler", str, None, "Run on the Dask scheduler at this address.", "ADDRESS"),
)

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
