"""A user's editor and type checker know what `fw.fit` and `fw.load` return."""

import pytest

PROGRAM = """
import fwlearn as fw

question = fw.CATE(outcome="y", treatment="a", covariates=["x"])
fit = fw.fit("trial.csv", question, by="x")
upper: float = fit.average().upper
one: fw.Fit = fit
arms: fw.Fits = fw.fit("trial.csv", question)
low: float = fw.fit("trial.csv", question)["low"].average().estimate
rule: fw.Policy = fw.load("policy.json")
gain: float = fw.load("policy.json").value().lower
p: float = fw.load("fit.json").test("zero").p_value

fit.avrage()  # wrong
text: str = fit.average().lower  # wrong
fw.load("fit.json").tabel()  # wrong
fw.fitt  # wrong
"""


def test_a_checker_accepts_a_sound_program_and_finds_each_mistake():
    api = pytest.importorskip("mypy.api")
    report = api.run(
        ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent", "-c", PROGRAM]
    )[0]
    flagged = {int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line}
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert flagged == {number for number, line in lines if line.endswith("# wrong")}, report
