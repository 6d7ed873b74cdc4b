"""Labels, formats and pictures that go into a paper."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from studies import EFFECT, EVERY_DESIGN, design, trial

import fwlearn as fw

DATA = trial()
LABELS = {"a": "quitting", "y": "weight gain", "x": "age at entry", "u": "income"}


@pytest.fixture(scope="module")
def fit():
    return fw.fit(DATA, EFFECT, by="x", labels=LABELS, folds=2)


def test_labels_name_columns_in_words_and_plots_but_not_in_frames(fit):
    assert str(fit).startswith("What is the effect of quitting on weight gain, by age at entry?")
    assert (fit.plot().get_xlabel(), fit.plot().get_ylabel()) == (
        "age at entry",
        "Effect on weight gain",
    )
    assert fit.table().columns[0] == "x" and "adjusted for age at entry and income" in fit.summary(
        "markdown"
    )
    flipped = fw.fit(DATA, replace(EFFECT, treated=0), labels=LABELS, folds=2)
    assert "quitting (0 against 1)" in str(flipped)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_a_files_variable_labels_are_the_default(tmp_path, write):
    write(DATA.rename(columns={"group": "g"}), str(tmp_path / "study"), column_labels=LABELS)
    fit = fw.fit(tmp_path / "study", EFFECT, by="x", labels={"y": "kilos"}, folds=2)
    assert "effect of quitting on kilos, by age at entry?" in str(fit)


def test_the_summary_leads_with_the_answer_and_counts_the_arms():
    data = DATA.assign(y=(DATA.y > 1).astype(float).mask(DATA.index % 10 == 0))
    text = " ".join(str(fw.fit(data, replace(EFFECT, attrition=True, link="log"), folds=2)).split())
    assert text.index("Marginal risk ratio") < text.index("with a = 1") < text.index("Rows:")
    for level, outcomes in data.groupby("a").y:
        assert (
            f"{len(outcomes)} with a = {level} ({outcomes.sum():.0f} events, "
            f"{outcomes.isna().sum()} outcomes" in text
        )


def test_summaries_list_round_values(fit):
    assert re.findall(r"^ +(-?[\d.]+)   ", str(fit), re.MULTILINE)[:3] == [
        "-0.8",
        "-0.6",
        "-0.4",
    ]


@pytest.mark.parametrize(
    ("format", "escaped", "table"),
    [
        ("markdown", r"&lt;b&gt;\*5%\* \_\$x\$\_ \| \[a\](b) &amp; \\input{x}", "| :-- | --: |"),
        (
            "latex",
            r"\textless{}b\textgreater{}{*}5\%{*} \_\$x\$\_ \textbar{} {[}a{]}(b) "
            r"\& \textbackslash{}input\{x\}",
            r"\begin{tabular}",
        ),
    ],
    ids=["markdown", "latex"],
)
def test_users_text_stays_text_in_each_format(format, escaped, table):
    nasty = r"<b>*5%* _$x$_ | [a](b) & \input{x}"
    fit = fw.fit(DATA.replace({"west": nasty}), EFFECT, by="group", labels={"y": nasty}, folds=2)
    text = fit.summary(format)
    assert text.count(escaped) >= 4 and nasty not in text and table in text
    assert text.rstrip().endswith("arXiv:2307.16798.") and "2-fold cross-fitting" in text
    with pytest.raises(fw.DataError, match="text, markdown, latex"):
        fit.summary("word")


def test_pictures_and_reports_go_to_files(fit, tmp_path):
    fit.plot(tmp_path / "curve.png"), fit.plot(str(tmp_path / "curve.pdf"))
    assert [(tmp_path / name).read_bytes()[1:4] for name in ("curve.png", "curve.pdf")] == [
        b"PNG",
        b"PDF",
    ]
    with pytest.raises(fw.DataError, match="End the name in"):
        fit.plot(tmp_path / "curve.docx")
    with pytest.warns(UserWarning, match="report is HTML, though r.pdf"):
        fit.report(tmp_path / "r.pdf")
    assert (tmp_path / "r.pdf").read_text().count("<img") == 2


def test_a_tick_shows_its_own_percentage(fit):
    axis = fit.diagnostics.plot().axes[0].yaxis
    axis.set_ticks([0, 0.025, 0.07])
    assert [label.get_text() for label in axis.get_ticklabels()] == ["0%", "2.5%", "7%"]


def test_the_diagnostic_plots_draw_the_diagnostics(fit):
    chances, balance = fit.diagnostics.plot().axes
    counts = np.histogram(fit.nuisances.propensity[DATA.a == 1], 40, (0, 1))[0]
    assert_allclose(chances.patches[-1].get_data().values, counts / counts.sum())
    table = fit.diagnostics["balance"].sort_values("before", key=abs)
    assert_allclose(balance.lines[-1].get_xdata(), table.after)
    assert balance.get_yticklabels()[-1].get_text() == "income"


@pytest.mark.parametrize("by", ["group", ["x", "group"]], ids=str)
def test_one_thin_groups_band_does_not_flatten_the_rest(by):
    noise = 300 * np.random.default_rng(0).normal(size=600) * (DATA.group == "west")
    fit = fw.fit(DATA.assign(y=13 + DATA.u + noise), fw.Mean(outcome="y"), by=by)
    ax = fit.plot()
    low, high = ax.get_xlim() if by == "group" else ax.get_ylim()
    assert high - low < fit.table().std_error.max() and low < 13 < high
    arrows = [line for line in ax.lines if line.get_marker() == ">" and len(line.get_xdata())]
    assert arrows if by == "group" else "run off" in ax.texts[-1].get_text()


def test_a_heat_map_of_one_sign_uses_its_whole_scale():
    fit = fw.fit(DATA.assign(y=DATA.y + 50 * DATA.a), EFFECT, by=["x", "u"], folds=2)
    estimates = fit.table().estimate
    assert fit.plot().collections[0].get_clim() == (estimates.min(), estimates.max())


@pytest.mark.parametrize("by", [["x", "k"], ["x", "u"]], ids=str)
def test_date_labels_do_not_collide(by):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(150 * DATA.x), "D")
    ax = fw.fit(DATA.assign(x=days, k=DATA.index % 6), fw.Mean(outcome="y"), by=by).plot()
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 1 and not any(a.overlaps(b) for a, b in pairwise(boxes))


@pytest.mark.parametrize(
    "by", [None, "group", ["x", "group"], ["x", "u"], ["x", "u", "group", "k"]], ids=str
)
def test_a_family_plots_every_shape(by, tmp_path):
    data = DATA.assign(a=DATA.a * (1 + DATA.index % 2), k=DATA.index % 7)
    fits = fw.fit(data, replace(EFFECT, treated=[1, 2], control=0), by=by, folds=2)
    assert fits.plot().has_data() and "<img" in fits._repr_html_()


@pytest.mark.parametrize("splitting", ["pooled", "single"])
def test_rows_in_other_arms_are_accounted_for(splitting):
    data = DATA.assign(a=np.arange(len(DATA)) % 3)
    one, both = (
        fw.fit(data, replace(EFFECT, treated=treated, control=0), splitting=splitting)
        for treated in (1, [1, 2])
    )
    words = " ".join(one.summary().split())
    assert "200 in other arms" in words and "200 were in arms that are not compared" in words
    assert "not compared" not in both.summary()
    assert "other arms" not in fw.fit(DATA, EFFECT, splitting=splitting).summary()
    with pytest.raises(AttributeError, match=r"fits\[1\].marginal"):
        both.marginal()


PROXIES = {"treatment": "a", "treatment_proxies": ["u"], "outcome_proxies": ["w"]}


@pytest.mark.parametrize(
    ("estimand", "authors"),
    [
        (EFFECT, ["Robins JM, Rotnitzky A, Zhao"]),
        (
            fw.SurvivalEffect(outcome="t", event="a2", treatment="a", covariates=[], horizon=1),
            ["Robins JM, Rotnitzky A (1992)"],
        ),
        (fw.ProximalCATE(outcome="y", covariates=[], **PROXIES), ["Cui", "Ghassami"]),
        (
            fw.ProximalCATE(outcome="y", covariates=[], bridge=fw.SieveBridge(degree=1), **PROXIES),
            ["Cui"],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
def test_the_methods_paragraph_lists_the_works_that_the_fit_used_and_no_others(estimand, authors):
    rng = np.random.default_rng(0)
    data = DATA.assign(t=rng.exponential(size=len(DATA)), a2=rng.random(len(DATA)) < 0.8)
    data["w"] = data.u + rng.normal(size=len(DATA))
    text = " ".join(fw.fit(data[:400], estimand, folds=2).summary().split()).partition("Methods")[2]
    paragraph, _, sources = text.partition("The random seed was 0.")
    assert all(author in sources for author in [*authors, "Yang"])
    years = re.findall(r"\((\d{4})\)\.", sources)
    assert sorted(years) == sorted(re.findall(r"(\d{4})\)", paragraph))


@pytest.mark.parametrize("name", EVERY_DESIGN)
def test_every_work_that_an_estimand_cites_is_listed(name):
    data, estimand, study = design(name, rows=200)
    text = " ".join(fw.fit(data, estimand, by=study.by, folds=2).summary().split())
    paragraph, _, sources = text.partition("Methods")[2].partition("The random seed was 0.")
    cited = set(re.findall(r"((?:\w+,? ){1,4})\(?(\d{4})[);]", paragraph))
    assert len(cited) > 4 and sorted(re.findall(r"\((\d{4})\)\.", sources)) == sorted(
        y for _, y in cited
    )


def test_the_methods_paragraph_of_a_users_estimand_says_that_scores_were_regressed():
    class WeightedOutcome(fw.Estimand):
        def roles(self):
            return {"y": fw.Role(self.outcome), "a": fw.Role("a", "binary")}

        def pseudo_outcome(self, rows):
            return 2 * rows["a"] * rows["y"]

    def summary_of(estimand):
        return " ".join(fw.fit(DATA, estimand, by="x", folds=2).summary().split())

    assert "a regression of the estimated scores" in summary_of(
        WeightedOutcome(outcome="y", covariates=[])
    )
    assert "a regression of the outcome" in summary_of(fw.Mean(outcome="y"))
