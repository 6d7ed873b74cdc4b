import numpy as np
import pytest

from fwlearn.errors import DataError
from fwlearn.tables.tuning import TUNING

WEIGHTS = np.random.default_rng(0).normal(70, 10, 40).round(1)
SUM, MEAN, SD = WEIGHTS.sum().round(1), WEIGHTS.mean(), WEIGHTS.std(ddof=1)
IDS = {"numbers": range(1, 41), "names": [f"P{k}" for k in range(40)]}
FOOTERS = {
    "autosum": [[None, SUM]],
    "mean alone": [[None, MEAN]],
    "rounded": [[None, round(MEAN, 2)], [None, round(SD, 2)]],
    "bare block": [[], [None, SUM], [None, MEAN], [None, SD], [None, WEIGHTS.max()]],
    "total with a count": [["Total (n=40)", SUM]],
    "total and mean": [["Total", SUM], ["Mean", 70]],
    "source line": [["Total", SUM], ["Source: clinic records"]],
    "autosum and notes": [[None, SUM], [], ["Weights are in kg"], ["Second line"]],
    "mean and SD": [["Mean", 70], ["Std. Dev.", 10], ["N", 40]],
    "SD first": [["SD", round(SD, 1)], ["Mean", 70]],
    "in one cell": [["Mean (SD)", "70.1 (8.0)"]],
    "heading": [[], ["Summary"], ["Average weight", MEAN]],
    "another language": [["Yhteensä", SUM]],
}


def table(ids, footer):
    return [["id", "y"], *zip(ids, WEIGHTS.tolist(), strict=True), *footer]


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("kind", FOOTERS)
def test_summaries_are_not_people(kind, suffix, ids, save_rows, read, caplog):
    assert read(save_rows(table(IDS[ids], FOOTERS[kind]), suffix), "y") == WEIGHTS.tolist()
    assert "--footer-rows 0" in caplog.text


@pytest.mark.parametrize("last", [SUM, MEAN])
def test_a_long_table_is_added_up_too(last, save_rows, read, monkeypatch):
    monkeypatch.setitem(vars(TUNING), "short_table_rows", 0)
    rows = [["y"], *([weight] for weight in WEIGHTS), [last]]
    assert read(save_rows(rows, "csv"), "y") == WEIGHTS.tolist()


def test_a_person_called_max_is_kept_above_a_total(save_rows, read):
    rows = table(IDS["names"], [["Max", 60], ["Total", SUM + 60]])
    assert read(save_rows(rows, "csv"), "y") == [*WEIGHTS, 60]


def test_a_total_with_the_next_identifier(save_rows, read):
    rows = [["id", "arm", "y"], *([k, "AB"[k % 2], y] for k, y in enumerate(WEIGHTS))]
    assert read(save_rows([*rows, [40, "Total", SUM]], "csv"), "y") == WEIGHTS.tolist()


def test_a_total_in_another_locale(write, read):
    text = "id;y\n" + "".join(f"{k};{y}\n" for k, y in enumerate(WEIGHTS)).replace(".", ",")
    total = f"{SUM:,}".translate(str.maketrans(".,", ",."))
    assert read(write(f"{text};{total}\n"), "y") == WEIGHTS.tolist()


@pytest.mark.parametrize(
    ("ids", "last"),
    [
        (IDS["names"], [["Max", 71.5]]),
        (IDS["names"], [["SD", 64.0], ["TN", 66.0]]),
        (IDS["names"], [["Total Wellness Ltd", 64.0]]),
        (IDS["numbers"], [[None, 81.5]]),
        (IDS["numbers"], [[41, round(MEAN, 1)]]),
        (IDS["numbers"], [[41, 7000.0]]),
        (["partial"] * 40, [["total", 71.5], ["total", 64.0]]),
        (["Good", "Average"] * 20, [["Average", round(MEAN, 1)]]),
    ],
)
def test_people_are_not_summaries(ids, last, save_rows, read, caplog):
    assert read(save_rows(table(ids, last), "csv"), "y") == [*WEIGHTS, *(y for _, y in last)]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("ids", "last"),
    [
        (IDS["numbers"], [[None, round(MEAN, 1)]]),
        (IDS["names"], [["SD", 12], ["Mean", 50]]),
        (IDS["numbers"], [[None, round(WEIGHTS[2:].sum(), 1)]]),
        (["Good", "Poor"] * 20, [["Average", 55.5]]),
        (IDS["numbers"], [["Total", SUM], [41, 55.5]]),
    ],
)
def test_a_doubtful_row_stops_the_reading_until_it_is_settled(ids, last, save_rows, read):
    rows = table(ids, last)
    with pytest.raises(DataError, match=f"Row 42 .*--footer-rows {len(last)}.*--footer-rows 0"):
        read(save_rows(rows, "csv"), "y")
    assert read(save_rows(rows, "csv", footer_rows=len(last)), "y") == WEIGHTS.tolist()
    assert len(read(save_rows(rows, "xlsx", footer_rows=0), "y")) == 40 + len(last)


def test_no_row_of_a_clean_table_is_taken_for_a_summary(save_rows, read):
    rng = np.random.default_rng(1)
    for _ in range(60):
        n = rng.integers(5, 60)
        kinds = [rng.integers(0, 2, n), rng.poisson(1, n), rng.normal(70, 2, n).round(1)]
        columns = [kinds[k] for k in rng.integers(0, 3, rng.integers(1, 4))]
        rows = [list("abc")[: len(columns)], *zip(*columns, strict=True)]
        assert read(save_rows(rows, "csv"), "a") == columns[0].tolist()
