import bz2
import gzip
import io
import lzma
import random
import sys

import pytest

from fwlearn.errors import DataError
from fwlearn.tables import File, column_names, describe, read_table
from fwlearn.tables.sources import layout
from fwlearn.tables.tuning import TUNING

CLEAN = "id,dose,town\n1,1.234,Orléans\n2,,Nice\n3,-2.5,Nice\n"
EXPECTED = [[1.234, None, -2.5], ["Orléans", "Nice", "Nice"]]

SILENT = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "empty rows at the end": CLEAN + ",,\n\n \n",
    "empty columns": CLEAN.replace(",", ",,").replace("\n", ",\n"),
    "separator after each row": "id,dose,town\n1,1.234,Orléans,\n2,,Nice,\n3,-2.5,Nice,\n",
    "R's row numbers": CLEAN.replace("id", '""'),
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace("Nice", ' "Nice"'),
    "line break in a cell": CLEAN.replace("2,,", '"two\n\nlines",,'),
    "long cell": CLEAN.replace("2,,", "x" * 200_000 + ",,"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}
GUESSED = {
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16-BE": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "Trial 7": "Trial 7, wave 2\nExported,2024-01-01\n\n" + CLEAN,
    "title": "Results,,\n,,\n" + CLEAN,
    "empty row": CLEAN.replace("2,,", ",,\n\n2,,"),
    "repeat(s) of the header": CLEAN.replace("2,,", "id,dose,town\n2,,"),
    "totals": CLEAN + "Total,-1.266,\n",
    "notes": CLEAN + "\nSource: our survey\n",
    "row name": 'dose,town\n"1",1.234,Orléans\n"2",,Nice\n"3",-2.5,Nice\n',
    "to mean the column 'DOSE'": CLEAN.replace("dose", "DOSE"),
}


@pytest.mark.parametrize("kind", SILENT)
def test_an_unambiguous_file_is_read_in_silence(kind, write, read, caplog):
    assert read(write(SILENT[kind]), "dose", "town") == EXPECTED
    assert not caplog.messages


@pytest.mark.parametrize("guess", GUESSED)
def test_a_guess_gives_the_clean_values_and_is_said_once(guess, write, read, caplog):
    assert read(write(GUESSED[guess]), "dose", "town") == EXPECTED
    assert sum(guess in message for message in caplog.messages) == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("id,dose\n", "no rows"),
        (CLEAN + "4,1,5,Nice\n", "line 5 .* 4 cell.*quotes"),
        (CLEAN + "4,1,5,\n", "line 5 .* 4 cell"),
        (CLEAN + "4,1", "line 5 .*truncated"),
        ("id,dose\n1,2,5\n2,3,5\n", "line 2 .* 3 cell"),
        (CLEAN.replace("Orl", '"Orl'), "quote .* line 2"),
        (CLEAN + '4,1,"Ni', "quote .* line 5"),
        ("dose,dose\n1,2\n", "more than one column"),
        ("Dose,DOSE\n1,2\n", "more than one column"),
        ("id,does\n1,2\n", "Did you mean 'does'"),
        ("Title\n\nid,dose\n1,2\n\n2,oops\n3,4\n", r"'oops' in row 2 \(line 6\)"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (random.Random(0).randbytes(2000), "binary"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "as rds.*truncated"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(content, cause, write):
    with pytest.raises(DataError, match=cause):
        read_table(write(content), ["dose"])


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(DataError, match="does not exist"):
        read_table(tmp_path / "absent.csv", ["x"])
    with pytest.raises(DataError, match="folder"):
        read_table(tmp_path, ["x"])


def test_unused_columns_cannot_fail(write, read):
    content = b'x,d,d,n,t\n1.234,01/02/2024,1,"1,2",\x81\n2.000,02/03/2024,oops,3,a\n'
    assert read(write(content), "x") == [1.234, 2]


def test_a_row_with_gaps_in_every_used_column_is_kept(write, read):
    assert read(write("x,y\n1,a\n,b\n3,c\n"), "x") == [1, None, 3]


def test_total_is_a_level_if_other_rows_have_it(write, read):
    assert read(write("knee,y\ntotal,1\npartial,2\ntotal,3\n"), "y") == [1, 2, 3]


def test_a_lone_column_keeps_its_decimal_commas_and_gaps(write, read):
    assert read(write('x\n1,5\n""\n2,25\n'), "x") == [1.5, None, 2.25]


def test_commas_in_a_title_do_not_hide_the_separator(write, read):
    assert read(write("Trial, 2024\nBy me, at home\nx;y\n1,5;a\n2,5;b\n"), "x") == [1.5, 2.5]


def test_rows_swallowed_by_ditto_marks_are_said(write, read, caplog):
    assert read(write('x,y\n1,"\n2,"\n3,7\n'), "x") == [1, 3]
    assert "several rows" in caplog.text


def test_numbers_can_be_column_names(write, read):
    assert read(write(",0,1\n0,5,6\n1,7,8\n"), "1") == [6, 8]


def test_options_override_detection_in_silence(write, read, caplog):
    content = "a:b\nx:город\n1,5:Омск\n".encode("cp1251")
    file = write(content, encoding="cp1251", separator=":", header_row=2, decimal=",")
    assert read(file, "x", "город") == [[1.5], ["Омск"]]
    assert not caplog.messages


@pytest.mark.parametrize(
    "option",
    [
        {"encoding": "nope"},
        {"separator": ";;"},
        {"decimal": "x"},
        {"date_order": "q"},
        {"header_row": 0},
        {"footer_rows": -1},
        {"missing": [[1, 2]]},
        {"numeric": "x", "categorical": "x"},
    ],
)
def test_a_bad_option_is_refused(option):
    with pytest.raises(DataError, match=next(iter(option))):
        File("data.csv", **option)


def test_standard_input_can_be_asked_for_twice(monkeypatch, read):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode(), mtime=0)))
    )
    assert column_names("-") == ["id", "dose", "town"]
    assert read(File("-"), "dose", "town") == EXPECTED


def test_limits_are_enforced(write, monkeypatch):
    with pytest.raises(DataError, match="limit is 50,000"):
        column_names(write("a," * 50_001 + "\n"))
    monkeypatch.setitem(vars(TUNING), "harmless_bytes", 1000)
    with pytest.raises(DataError, match="200 times"):
        column_names(write(gzip.compress(b"x\n" + b"1\n" * 500_000, mtime=0)))


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1251", ["Омск", "Москва", "Нижний Новгород", "Екатеринбург", "Казань"]),
        ("cp932", ["とうきょう", "大阪市", "さっぽろ", "ヨコハマ", "京都市"]),
        ("cp1252", ["Größe", "Düsseldorf", "São João", "Besançon", "Añasco"]),
    ],
)
def test_a_legacy_code_page_is_recognised_and_said(encoding, towns, write, read, caplog):
    text = "id,town\n" + "".join(f"{k},{town}\n" for k, town in enumerate(towns))
    assert read(write(text.encode(encoding)), "town") == towns
    assert "--encoding" in caplog.text


QUESTIONS = ["Start Date", "How satisfied,\non the whole?", "Which arm?"]
IDENTIFIERS = [f'{{"ImportId":"{name}"}}' for name in ("startDate", "QID1", "QID2")]


@pytest.mark.parametrize("extra", [[QUESTIONS, IDENTIFIERS], [QUESTIONS], [IDENTIFIERS]])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_qualtrics_header_rows_are_not_data(extra, suffix, save_rows, read, caplog):
    rows = [["2024-01-31", k % 5, "AB"[k % 2]] for k in range(40)]
    file = save_rows([["StartDate", "Q1", "Q2"], *extra, *rows], suffix)
    assert read(file, "Q1", "Q2") == [[row[1] for row in rows], [row[2] for row in rows]]
    assert "Qualtrics" in caplog.text


def test_long_files_skip_spacing_and_know_their_lines_without_going_row_by_row(
    write, read, monkeypatch
):
    lines = ["id,x,y", *(f"{k},{k % 7},{k % 3}" for k in range(100)), "", "Total,295,99", "Note: a"]
    lines[10:10] = ["", ",,", "id,x,y"]
    lines[50] = "46,4,oops"
    monkeypatch.delattr(layout.Body, "above_tail")
    assert read(write("\n".join(lines)), "x") == [k % 7 for k in range(100)]
    with pytest.raises(DataError, match=r"'oops' in row 47 \(line 51\)"):
        read(write("\n".join(lines)), "y")


@pytest.mark.parametrize("row", [3, 35, 36, 37, 59])
def test_a_cell_of_several_lines_is_one_row_wherever_it_is(row, write, read):
    notes = ['"a\n\n1,b"' if k == row else "c" for k in range(60)]
    text = "x,note\n" + "".join(f"{k},{note}\n" for k, note in enumerate(notes))
    assert read(write(text), "x") == list(range(60))


def test_describe_reports_the_dialect_and_each_column(write):
    text = "Étude\nx;arm;bad\n1,5;a;1\n;b;2\n3;a;oops\n"
    found = describe(write(text.encode("cp1252")))
    assert (found.encoding, found.separator, found.decimal) == ("cp1252", ";", ",")
    assert (found.header_row, found.rows) == (2, 3)
    x, arm, bad = found.columns
    assert (x.kind, x.gaps, x.minimum, x.maximum) == ("number", 1, 1.5, 3)
    assert arm.levels == ("a", "b")
    assert "'oops'" in bad.problem
