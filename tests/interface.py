"""Everything that a user's program can lean on, as one line for each promise.

`PYTHONPATH=benchmarks python tests/interface.py > tests/fixtures/interface-VERSION.txt` records a
release.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import typer.main
from studies import DID, EFFECT, EVERY_DESIGN, PLANS, cohort_with_visits, design, panel, trial

import fwlearn as fw
from fwlearn.cli.main import app, main

MANY = ["x", "u", "group", "k"]
RESULTS = (fw.Fit, fw.Fits, fw.Policy, fw.Sensitivity, fw.Robustness, fw.Subgroups, fw.TippingPoint)


def _arguments(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        called = f"{name}({parameter.name})"
        yield f"argument {called}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"position {called} {position}"
        if parameter.default is not parameter.empty:
            yield f"default {called} {parameter.default!r}"


def names():
    public = {name: getattr(fw, name) for name in fw.__all__}
    public |= {f"bases.{name}": getattr(fw.bases, name) for name in fw.bases.__all__}
    public["datasets.nhefs"] = fw.datasets.nhefs
    for name, value in public.items():
        yield f"name {name}"
        if inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"base {name} {base.__name__}" for base in value.__mro__[1:-2])
        elif callable(value) and value not in (*RESULTS, fw.Rows):  # only the library makes those
            yield from _arguments(name, value)
    members = {
        **{kind: [name for name in vars(kind) if not name.startswith("_")] for kind in RESULTS},
        fw.FWRegressor: ["fit", "predict"],
        fw.Estimand: ["roles", "nuisances", "pseudo_outcome"],
        fw.Rows: ["__getitem__", "__len__"],
    }
    for owner, member_names in members.items():
        for name in member_names:
            yield f"name {owner.__name__}.{name}"
            if inspect.isfunction(member := getattr(owner, name)):
                yield from _arguments(f"{owner.__name__}.{name}", member)


def _columns(name, result):
    fields = dataclasses.asdict(result) if dataclasses.is_dataclass(result) else result
    return (f"column {name} {column}" for column in fields if not str(column).startswith("_"))


def _follow_ups(data, curve):
    bounds, robustness = curve.sensitivity(odds=2), curve.robustness(benchmark=["u"])
    three = data.assign(a=data.a * (1 + data.index % 2))
    arms = fw.fit(three, dataclasses.replace(EFFECT, treated=[1, 2], control=0), by="x", folds=2)
    events, visits = (
        fw.fit(panel(100), DID, folds=2),
        fw.fit(cohort_with_visits(300), PLANS, folds=2),
    )
    answers = {
        "baseline": curve.baseline(),
        "Subgroups.table": curve.subgroups("u").table(),
        "event_study": events.event_study(),
        "event_study.attrs": events.event_study().attrs,
        "diagnostics[cells]": events.diagnostics["cells"],
        "diagnostics[visits]": visits.diagnostics["visits"],
        "marginal": curve.marginal(),
        "marginal.index": curve.marginal().index,
        "contrast": curve.contrast(0.5, 0.0),
        "Sensitivity.table": bounds.table(),
        "Sensitivity.average": bounds.average(),
        "robustness": robustness,
        "robustness.benchmark": robustness.benchmark,
        "Policy.value": curve.policy().value(),
        "Fits.table": arms.table(),
        "Fits.averages": arms.averages(),
    }
    for name, answer in answers.items():
        yield from _columns(name, answer)


def results():
    data = trial(300).assign(k=lambda table: table.index % 7)
    curve, learned = (fw.fit(data, EFFECT, by=by, folds=2, repeats=2) for by in ("x", MANY))
    for name in ("table", "derivative", "average", "projection"):
        yield from _columns(name, getattr(curve, name)())
    yield from _follow_ups(data, curve)
    for name in ("sorted_effects", "calibration", "targeting"):
        yield from _columns(name, getattr(learned, name)())
    yield from _columns("targeting.attrs", learned.targeting().attrs)
    for null in ("zero", "constant", "linear", "increasing", "decreasing"):
        yield from _columns(f"test({null})", curve.test(null))
    yield from _columns("diagnostics[splits]", curve.diagnostics["splits"])
    for name in EVERY_DESIGN:
        data, estimand, _ = design(name, rows=200)
        fit = fw.fit(data, estimand, folds=2, repeats=1)
        yield from _columns(f"{name} nuisances", fit.nuisances)
        for topic, entry in fit.diagnostics.items():
            yield f"column {name} diagnostics {topic}"
            if topic != "sizes":  # whose keys are numbers that the data choose
                yield from _columns(f"{name} diagnostics[{topic}]", entry)


def _keys(content, path):
    if isinstance(content, list):
        for item in content:
            yield from _keys(item, path)
    elif isinstance(content, dict) and not path.endswith(".sizes"):
        for key, item in content.items():
            yield f"json {path}.{key}"
            yield from _keys(item, f"{path}.{key}")


def _printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*map(str, arguments), "--json"])
    return json.loads(text.getvalue())


def command_line():
    top = typer.main.get_command(app)
    for name, command in {"fwlearn": top, **top.commands}.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"flag {name} {flag}"
                if not parameter.required:
                    yield f"optional {name} {flag} {parameter.default!r}"
    with tempfile.TemporaryDirectory() as folder:
        file, out = Path(folder, "study.csv"), Path(folder, "out")
        trial(300).assign(k=lambda table: table.index % 7).to_csv(file, index=False)
        cate = ["cate", file, "--outcome=y", "--treatment=a", "--covariates=u", "--folds=2"]
        cate.append("--repeats=1")
        yield from _keys(_printed(*cate, "--by", ",".join(MANY)), "cate")
        asked = ["--sensitivity=odds=2", "--robustness", "--policy", "--subgroups=u", "--baseline"]
        yield from _keys(_printed(*cate, "--by=x", *asked, "--out", out), "cate")
        yield from (f"file {path.name}" for path in out.iterdir())
        yield from _keys(_printed("predict", out / "fit.json", file), "predict")
        yield from _keys(_printed("inspect", file), "inspect")


def promises():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fw.FitWarning)
        return {*names(), *results(), *command_line()}


if __name__ == "__main__":
    print("\n".join(sorted(promises())))
