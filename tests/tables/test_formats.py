"""One study in every format, and what is peculiar to JSON lines, zip archives and R's files."""

import gzip
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.conversion.to_r import build_r_list
from rdata.unparser import unparse_data
from sklearn.linear_model import LinearRegression

import fwlearn as fw
from fwlearn.errors import DataError
from fwlearn.tables import File, read_table

RNG = np.random.default_rng(0)
ARM, AGE = RNG.integers(0, 2, 120), RNG.integers(18, 60, 120)
PLAIN = pd.DataFrame({"a": ARM, "age": AGE, "y": (RNG.random(120) < 0.2 + 0.4 * ARM).astype(int)})
PLAIN["y"] = PLAIN.y.mask(PLAIN.index % 17 == 0)
WORDS = PLAIN.assign(a=PLAIN.a.map({0: "No", 1: "Yes"}), y=PLAIN.y.map({0: "No", 1: "Yes"}))
CODED = PLAIN.assign(a=1 - PLAIN.a, y=(2 - PLAIN.y).fillna(9))
LABELS = {
    "a": {0: "Yes", 1: "No"},
    "age": {age: str(age) for age in range(18, 60)},
    "y": {1: "Yes", 2: "No", 9: "Don't know"},
}


def with_attributes(value, **attributes):
    pairs = [
        (convert_python_to_r_object({name: 0}).attributes.tag, item)
        for name, item in attributes.items()
    ]
    for (symbol, _), name in zip(pairs, attributes, strict=True):
        symbol.value.value = name.rstrip("_").encode()
    listed = [(s, v if hasattr(v, "info") else r_vector(v)) for s, v in pairs]
    info = replace(value.info, attributes=True, object="class_" in attributes)
    return replace(value, info=info, attributes=build_r_list(listed))


def r_vector(values):
    return convert_python_to_r_object(np.array(values))


def write_rds(frame, path, attributes=()):
    """`attributes` gives some columns what R's classes keep beside their numbers."""
    data = convert_python_to_r_data(frame.astype(dict.fromkeys(_text_columns(frame), "category")))
    for name in attributes:
        at = list(frame).index(name)
        data.object.value[at] = with_attributes(r_vector(frame[name]), **attributes[name])
    path.write_bytes(gzip.compress(unparse_data(data), mtime=0))


def _text_columns(frame):
    return [name for name in frame if frame[name].dtype.kind not in "iufb"]


def write_rdata(frames, path):
    data = convert_python_to_r_data(frames, file_type="rda")
    path.write_bytes(unparse_data(data, file_type="rda"))


def write_haven(frame, path):
    labels = {
        name: with_attributes(r_vector(np.array(list(pairs), float)), names=list(pairs.values()))
        for name, pairs in LABELS.items()
    }
    classes = ["haven_labelled", "vctrs_vctr", "double"]
    attributes = {name: {"labels": labels[name], "class_": classes} for name in labels}
    write_rds(frame.astype(float), path, attributes)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "zip": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "rds": write_rds,
    "RData": lambda frame, path: write_rdata(
        {"note": "a", "study": frame.astype(dict.fromkeys(_text_columns(frame), "category"))}, path
    ),
}
LABELLERS = {
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path), variable_value_labels=LABELS),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path), variable_value_labels=LABELS),
    "rds": write_haven,
}


def answer(data):
    effect = fw.CATE(
        outcome="y",
        treatment="a",
        covariates=["age"],
        outcome_model=LinearRegression(),
        propensity_model=0.5,
    )
    line = fw.FWRegressor("polynomial", 2)
    return fw.fit(data, effect, by="age", smoother=line, folds=2, drop_incomplete=True).table([30])


@pytest.fixture(scope="module")
def expected():
    return answer(PLAIN)


@pytest.mark.parametrize(
    ("suffix", "coding"),
    [(suffix, coding) for suffix in WRITERS for coding in ("numbers", "words")]
    + [(suffix, "labels") for suffix in LABELLERS],
)
def test_every_format_gives_one_answer_with_and_without_labels(suffix, coding, tmp_path, expected):
    frame = {"numbers": PLAIN, "words": WORDS, "labels": CODED}[coding]
    (LABELLERS if coding == "labels" else WRITERS)[suffix](frame, tmp_path / f"study.{suffix}")
    assert_frame_equal(answer(tmp_path / f"study.{suffix}"), expected)


def test_r_classes_give_dates_durations_and_gaps(tmp_path, read):
    attributes = {
        "day": {"class_": ["Date"]},
        "time": {"class_": ["POSIXct", "POSIXt"]},
        "stay": {"class_": ["difftime"], "units": ["hours"]},
        "score": {"na_values": [36.0]},
    }
    frame = pd.DataFrame(dict.fromkeys(attributes, [36.0, np.nan]))
    write_rds(frame.assign(time=[43_200.0, 0]), tmp_path / "a.rds", attributes)
    assert read(tmp_path / "a.rds", *attributes) == [[36, None], [0.5, 0], [1.5, None], [None] * 2]
    assert read_table(tmp_path / "a.rds", ["day"])["day"].kind == "date"


def test_choosing_a_data_frame_of_an_rdata_file(tmp_path, read):
    path = tmp_path / "a.RData"
    write_rdata({"old": pd.DataFrame({"x": [1.0]}), "new": pd.DataFrame({"x": [2.0]})}, path)
    assert read(File(path, sheet="new"), "x") == [2]
    with pytest.raises(DataError, match="'old', 'new'.*--sheet"):
        read(path, "x")
    write_rdata({"x": np.ones(3)}, path)
    with pytest.raises(DataError, match="no data frame"):
        read(path, "x")


def test_json_lines_may_lack_keys_and_mix_types(write, read):
    file = write('{"x": 1, "odd": 1}\n\n{"odd": [2], "z": true}\n{"x": "2.5"}\n', "no suffix")
    assert read(file, "x", "z") == [[1, None, 2.5], [None, "true", None]]
    long = write(f'{{"id": {2**70}}}\n{{"id": {2**70 + 1}}}\n')
    assert read(long, "id", labels=["id"]) == [str(2**70), str(2**70 + 1)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"x": 1}\n{"x": 2', "line 2 .*truncated"),
        ('{"x": 1}\n{"x": 1, "x": 2}', "line 2 .*repeated"),
        ('[{"x": 1}, {"x": 2}]', "one JSON array"),
        ('{"x": {"0": 1, "1": 2}}', "one JSON document"),
        ('{"x": 1}\n[2]', "not an object"),
        # From Python 3.14 on, only the size of the stack limits the depth.
        pytest.param('{"x": ' * 500_000 + "1" + "}" * 500_000, "Line 1 .* nests", id="deep"),
        ('{"x": 1}\n{"x": 2}\n\n{"x": "lost"}', r"'lost' in row 3 \(line 4\)"),
    ],
)
def test_bad_json_lines_are_located(text, cause, write, read):
    with pytest.raises(DataError, match=cause):
        read(write(text), "x")


def test_a_zip_must_hold_one_table(tmp_path, read, caplog):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        for name in ("README.txt", "__MACOSX/._a.csv", "codebook.pdf", "data/a.csv"):
            archive.writestr(name, f"x\n{len(name)}\n1\n" if name == "data/a.csv" else "words")
    assert read(path, "x") == [10, 1] and "README.txt" in caplog.text
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "x\n2\n")
    with pytest.raises(DataError, match="'data/a.csv', 'b.csv'"):
        read(path, "x")
