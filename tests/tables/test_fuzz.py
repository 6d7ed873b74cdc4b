"""Whatever the bytes, our own parsers give an answer or a DataError.

FWLEARN_FUZZ=20000 asks for that many examples each. Run it under `ulimit -v` and `timeout`.
"""

import contextlib
import gzip
import json
import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwlearn as fw
from fwlearn.store.document import _checksum
from fwlearn.tables import File, column_names, read_table

fuzz = settings(max_examples=int(os.environ.get("FWLEARN_FUZZ", 60)))
NUMBERS = [*"0123456789.,-+eE %$()'<", "1e999", "\u2212", "\u0663", "9" * 30, "inf", "NA", "\u00a0"]
DATES = [*"-/.: TZ+", "2024", "0000", "9999", "31", "02", "13", "1", "JAN", "May", "PM", " days"]
FOOTERS = ["Total", "Mean", "SD", "Source: x", "", "1", "3", "1.5", "1e308", "-1e308", "inf", "a"]
TEXT = [*'ab1,;|\t\n\r" \0\\#', "\ufeff", "sep=;\n", "\n\n", "1,5", "é", "\x85"]
JSON = [*'{}[]":,\n \\', '{"x":', "}\n", "1", "null", "NaN", "1e999", '"\\ud800"', "9" * 400, '"a"']
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4)
VALUES = st.recursive(SCALARS, lambda v: st.lists(v) | st.dictionaries(st.text(), v), max_leaves=4)


def joined(fragments, most=12):
    return st.lists(st.sampled_from(fragments), max_size=most).map("".join)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def try_reading(path, content, **options):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    file = File(path, **options)
    with contextlib.suppress(fw.DataError):
        for name in column_names(file)[:3]:
            for use in ({}, {"labels": [name]}, {"amounts": [name]}):
                with contextlib.suppress(fw.DataError):
                    column = read_table(file, [name], say=lambda _: None, **use)[name]
                    assert column.values.ndim == 1 and column.values.dtype == float


@fuzz
@given(st.binary(max_size=60) | joined(TEXT, 40), st.sampled_from([None, 1, 2]))
def test_delimited_text(folder, content, header_row):
    try_reading(folder / "a.csv", content, header_row=header_row)


@fuzz
@given(
    st.lists(joined(NUMBERS, 6), max_size=4) | st.lists(joined(DATES), max_size=4),
    st.sampled_from([{}, {"decimal": ","}, {"date_order": "dmy"}, {"missing": ["1"]}]),
)
def test_numbers_and_dates(folder, cells, options):
    try_reading(folder / "b.csv", "x;k\n" + "".join(f"{cell};1\n" for cell in cells), **options)


@fuzz
@given(
    st.lists(st.datetimes(), min_size=1, max_size=3),
    st.text("0123456789", max_size=4),
    st.integers(0, 19),
)
def test_dates_with_a_slip(folder, dates, slip, at):
    for form in ("%Y-%m-%dT%H:%M:%S+01:00", "%d/%m/%Y %I:%M %p", "%d%b%y"):
        first, *rest = (date.strftime(form) for date in dates)
        try_reading(folder / "c.csv", "\n".join(["x", first[:at] + slip + first[at + 1 :], *rest]))


@fuzz
@given(st.lists(st.lists(st.sampled_from(FOOTERS), max_size=3).map(",".join), max_size=8))
def test_footers(folder, rows):
    try_reading(folder / "d.csv", "\n".join(["name,x,y", "a,1,1", "b,2,2", *rows]))


@fuzz
@given(
    joined(JSON, 20)
    | st.lists(VALUES, max_size=3).map(lambda v: "\n".join(json.dumps({"x": c}) for c in v))
)
def test_json_lines(folder, content):
    try_reading(folder / "a.jsonl", content)


@pytest.fixture(scope="module")
def saved():
    files = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*.json.gz"))
    return [json.loads(gzip.decompress(path.read_bytes()))["average"]["saved"] for path in files]


@fuzz
@given(st.integers(0, 99), st.lists(st.integers(0, 99), min_size=1, max_size=9), VALUES)
def test_saved_fits_even_with_a_checksum_to_match(folder, saved, which, steps, value):
    place = document = json.loads(saved[which % len(saved)])
    for step in steps:
        holder, key = (
            place,
            list(place if isinstance(place, dict) else range(len(place)))[step % len(place)],
        )
        if not (isinstance(place := holder[key], dict | list) and place):
            break
    holder[key] = value
    content = {k: v for k, v in document.items() if k not in ("format", "version", "sha256")}
    document["sha256"] = _checksum(content, which % len(saved) + 1)
    (folder / "fit.json").write_text(json.dumps(document))
    with contextlib.suppress(fw.DataError):
        assert isinstance(fw.load(folder / "fit.json"), fw.Fit)


def test_an_edited_version_is_refused(folder, saved):
    for position, text in enumerate(saved, 1):
        for other in set(range(1, len(saved) + 1)) - {position}:
            (folder / "fit.json").write_text(json.dumps(json.loads(text) | {"version": other}))
            with pytest.raises(fw.DataError, match="altered"):
                fw.load(folder / "fit.json")
