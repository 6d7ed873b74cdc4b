"""Files that hold something other than they seem to, or far more."""

import gzip
import json
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fwlearn as fw
from fwlearn.tables import read_table

MEAN = fw.Mean(outcome="y")
GRADES = ["low", "medium", "high"]


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/x", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_a_table_with_a_log_of_deletions_is_refused(log, kind, tmp_path, write):
    write("y\n1\n", "data/year=1/part.csv"), write("{}", log)
    for folder in (tmp_path, tmp_path / "data", tmp_path / "data" / "year=1"):
        with pytest.raises(fw.DataError, match=f"{kind} table"):
            fw.fit(folder, MEAN)


def test_a_folder_of_other_files_and_a_tar_archive_are_named(tmp_path):
    table = pd.DataFrame({"y": range(9)})
    table.to_csv(tmp_path / "0.part")
    with pytest.raises(fw.DataError, match="It has '0.part'"):
        fw.fit(tmp_path, MEAN)
    for name in ("a.csv.tar", "a.csv.tar.gz"):
        table.to_csv(tmp_path / name)
        with pytest.raises(fw.DataError, match="tar archive"):
            fw.fit(tmp_path / name, MEAN)


@pytest.mark.parametrize("frequency", ["M", "Q", "D"])
def test_periods_and_ordered_levels_survive_arrow(frequency, tmp_path, read):
    when = pd.Series(pd.period_range("2020-01", periods=30, freq=frequency)).shift()
    grade = pd.Categorical(GRADES * 10, GRADES, ordered=True)
    table = pd.DataFrame({"when": when, "grade": grade, "y": range(30)})
    (
        table.to_parquet(tmp_path / "a.parquet", row_group_size=7),
        table.to_feather(tmp_path / "a.feather"),
    )
    for data in (tmp_path / "a.parquet", tmp_path / "a.feather", pa.Table.from_pandas(table)):
        assert read(data, "when") == read(table, "when")
        assert list(fw.fit(data, MEAN, by="grade").table().grade) == GRADES


def test_whole_days_are_durations_unless_other_units_stand_beside_them(column_file, read):
    assert read(column_file(["109 days", "1\u00a0day", "", "-2 days", "1 days 12:00:00"]), "x") == [
        109,
        1,
        None,
        -2,
        1.5,
    ]
    assert read(column_file(["30 days", "90 days", "1 year"]), "x") == [
        "30 days",
        "90 days",
        "1 year",
    ]


def test_one_odd_cell_does_not_make_categories_of_many_durations(column_file, read):
    days = [f"{k} days" for k in range(40)]
    assert read(column_file([*days, "1.5 days"]), "x") == [*range(40), 1.5]
    with pytest.raises(fw.DataError, match=r"'unknown'.*not a duration"):
        read(column_file([*days, "unknown"]), "x")


@pytest.mark.parametrize("nested", [True, False])
def test_keys_of_their_own_on_each_line_cost_little(nested, write, read):
    rows = (
        {"y": k} | ({"basket": {f"k{k}": 1}} if nested else {f"k{k}": 1}) for k in range(20_000)
    )
    assert read(write("\n".join(map(json.dumps, rows)), "a.jsonl"), "y") == list(range(20_000))


def whole(*values):
    return struct.pack(f">{len(values)}i", *values)


def texts(*words):
    return whole(16, len(words)) + b"".join(whole(0x40009, len(s)) + s.encode() for s in words)


def symbol(name):
    return whole(1) + texts(name)[8:]


def attributes(**named):
    pairs = (
        whole(0x402) + symbol(key.strip("_").replace("_", ".")) + v for key, v in named.items()
    )
    return b"".join(pairs) + whole(254)


def numbers(values, **named):
    body = whole(14 | 0x200 * bool(named), len(values)) + np.array(values, ">f8").tobytes()
    return body + attributes(**named) * bool(named)


def rds(column, rows):
    """A data frame with the one column y, in R's serialisation (R Internals, section 1.8)."""
    about = attributes(
        names=texts("y"), class_=texts("data.frame"), row_names=whole(13, 2, -(2**31), -rows)
    )
    return b"X\n" + whole(3, 0x40202, 0x30500, 5) + b"UTF-8" + whole(0x313, 1) + column + about


def sequence(length):
    kind = (
        whole(2) + symbol("compact_intseq") + whole(2) + symbol("base") + whole(2, 13, 1, 13, 254)
    )
    return whole(238) + kind + numbers([length, 1, 1]) + whole(254)


def test_a_sequence_and_an_ordered_factor_in_r(write, read):
    assert read(write(gzip.compress(gzip.compress(rds(sequence(3), 3))), "a.rds"), "y") == [1, 2, 3]
    factor = whole(0x30D, 2, 3, 1) + attributes(
        levels=texts(*GRADES), class_=texts("ordered", "factor")
    )
    assert read_table(write(rds(factor, 2), "b.rds"), "y")["y"].order == tuple(GRADES)


@pytest.mark.parametrize(
    ("column", "rows", "message"),
    [
        (sequence(1_500_000_000), 3, "limit"),
        (numbers([1]), 2_000_000_000, "limit"),
        (numbers([5, 7, 1, 0], class_=texts("Surv")), 2, "Surv object"),
        (whole(252), 1, "fitted model.*saveRDS"),
    ],
)
def test_what_r_files_cannot_give_is_named(column, rows, message, write, read):
    with pytest.raises(fw.DataError, match=message) as caught:
        read(write(rds(column, rows), "a.rds"), "y")
    assert "corrupt" not in str(caught.value)


def test_a_fit_by_a_few_durations_is_asked_in_the_same_words():
    fit = fw.fit({"wait": ["30 days", "90 days"] * 20, "y": [1, 5] * 20}, MEAN, by="wait")
    assert fit.predict(["90 days", "30 days"]) == pytest.approx([5, 1])
