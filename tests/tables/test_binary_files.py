import ctypes
import datetime as dt
import gzip
import io
import math
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from fwlearn.errors import DataError
from fwlearn.tables import read_table
from fwlearn.tables.tuning import TUNING

FRAME = pd.DataFrame(
    {
        "x": [0.1, None, -3.0],
        "arm": ["b", "a", "b"],
        "day": [dt.date(1970, 1, 2), dt.date(1970, 1, 3), dt.date(1969, 12, 31)],
    }
)
EXPECTED = [[0.1, None, -3], ["b", "a", "b"], [1, 2, -1]]
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    path = tmp_path / f"saved.{request.param}"
    WRITERS[request.param](FRAME, str(path))
    return path


def test_every_format_gives_the_same_numbers(saved, write, read, caplog):
    assert read(saved, *FRAME) == EXPECTED
    assert read(write(gzip.compress(saved.read_bytes(), mtime=0), "no suffix"), *FRAME) == EXPECTED
    assert not caplog.messages


@pytest.mark.parametrize("share", [0.1, 0.5, 0.97])
def test_a_truncated_file_is_refused(saved, share, write):
    content = saved.read_bytes()
    with pytest.raises(DataError, match="truncated"):
        read_table(write(content[: int(share * len(content))], saved.name), FRAME)


def test_spss_missing_codes_are_gaps(tmp_path, read):
    path = str(tmp_path / "data.sav")
    pyreadstat.write_sav(
        pd.DataFrame({"x": [1, -9, 98], "s": ["m", "f", "z"]}),
        path,
        missing_ranges={"x": [-9, {"lo": 90, "hi": 99}], "s": ["z"]},
        variable_value_labels={"s": {"m": "Male", "f": "Female"}},
    )
    assert read(path, "x", "s") == [[1, None, None], ["Male", "Female", None]]


def test_a_damaged_spss_dictionary_does_not_crash(tmp_path, write):
    path = tmp_path / "data.sav"
    pyreadstat.write_sav(FRAME, str(path), variable_value_labels={"x": {1: "a"}})
    content = bytearray(path.read_bytes())
    content[183] = 0x23  # The top byte of the first variable's type.
    with pytest.raises(DataError, match="corrupt"):
        read_table(write(bytes(content), "damaged.sav"), FRAME)


def test_stata_missing_codes_are_gaps(tmp_path, read):
    path = str(tmp_path / "data.dta")
    pyreadstat.write_dta(
        pd.DataFrame({"x": [1, "a", 0]}),
        path,
        missing_user_values={"x": ["a"]},
        variable_value_labels={"x": {0: "No", 1: "Yes", "a": "Refused"}},
    )
    assert read(path, "x") == ["yes", None, "no"]


def write_with_readstat(path, values=(), labels=None):
    """Write a sas7bdat column, or a catalog of labels, by the C library inside pyreadstat."""
    library = ctypes.CDLL(pyreadstat._readstat_writer.__file__)
    if not hasattr(library, "readstat_begin_writing_sas7bdat"):
        pytest.skip("This build of pyreadstat hides ReadStat's writer.")
    pointer, double_type, output = ctypes.c_void_p, 5, io.BytesIO()

    def call(name, *arguments):
        function = getattr(library, f"readstat_{name}")
        function.restype = pointer
        return pointer(function(*arguments))

    @ctypes.CFUNCTYPE(ctypes.c_ssize_t, pointer, ctypes.c_size_t, pointer)
    def sink(data, size, _):
        return output.write(ctypes.string_at(data, size))

    writer = call("writer_init")
    call("set_data_writer", writer, sink)
    if labels:
        label_set = call("add_label_set", writer, double_type, b"ARMS")
        for code, label in labels.items():
            call("label_double_value", label_set, ctypes.c_double(code), label.encode())
        call("begin_writing_sas7bcat", writer, None)
    else:
        variable = call("add_variable", writer, b"x", double_type, ctypes.c_size_t(8))
        call("variable_set_format", variable, b"ARMS")
        call("begin_writing_sas7bdat", writer, None, ctypes.c_long(len(values)))
        for value in values:
            call("begin_row", writer)
            if math.isnan(value):
                call("insert_tagged_missing_value", writer, variable, ctypes.c_char(b"A"))
            else:
                call("insert_double_value", writer, variable, ctypes.c_double(value))
            call("end_row", writer)
    call("end_writing", writer)
    call("writer_free", writer)
    path.write_bytes(output.getvalue())


def test_sas7bdat_with_missing_codes_and_a_catalog(tmp_path, write, read):
    path = tmp_path / "trial.sas7bdat"
    write_with_readstat(path, [1, math.nan, 2])
    assert read(path, "x") == [1, None, 2]
    write_with_readstat(tmp_path / "formats.sas7bcat", labels={1: "Placebo", 2: "Drug"})
    assert read(path, "x") == ["Placebo", None, "Drug"]
    with zipfile.ZipFile(tmp_path / "trial.zip", "w") as archive:
        for name in ("trial.sas7bdat", "formats.sas7bcat"):
            archive.write(tmp_path / name, name)
    assert read(tmp_path / "trial.zip", "x") == ["Placebo", None, "Drug"]
    with pytest.raises(DataError, match="truncated"):
        read(write(path.read_bytes()[:-2000], "cut.sas7bdat"), "x")


@pytest.fixture
def workbook(write):
    def workbook(sheets, **options):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(content := io.BytesIO())
        return write(content.getvalue(), "book.xlsx", **options)

    return workbook


def test_a_sheet_as_people_lay_it_out(workbook, read):
    rows = [
        ["Results"],
        [],
        [None, "x ", 2024, "ok"],
        [None, 1.234, "#N/A", True],
        [],
        [None, "2,5", 7, "FALSE"],
        [None, "Total", 7],
    ]
    columns = read(workbook({"Empty": [], "Data": rows}), "x", "2024", "ok")
    assert columns == [[1.234, 2.5], [None, 7], ["true", "false"]]


@pytest.mark.parametrize("cell", ["#DIV/0!", "=A2+A3", "lost"])
def test_a_failed_formula_is_not_a_gap(cell, workbook):
    with pytest.raises(DataError, match=r"in row 3 \(row 4 of the sheet\)"):
        read_table(workbook({"Data": [["x"], [1], [2], [cell]]}), ["x"])


def test_choosing_a_sheet(workbook, read, caplog):
    sheets = {"Old": [["x"], [1]], "New": [["x"], [2]]}
    assert read(workbook(sheets), "x") == [1]
    assert "--sheet New" in caplog.text
    for sheet in ("new", 2, "2"):
        assert read(workbook(sheets, sheet=sheet), "x") == [2]
    with pytest.raises(DataError, match="'Old', 'New'"):
        read(workbook(sheets, sheet="Other"), "x")


def test_workbook_limits(workbook, monkeypatch):
    with pytest.raises(DataError, match="50,000,000 cells"):
        read_table(workbook({"Data": [["x"], *[[]] * 5000, {"XFD": 1}]}), ["x"])
    monkeypatch.setitem(vars(TUNING), "harmless_bytes", 0)
    monkeypatch.setitem(vars(TUNING), "max_expansion", 2)
    with pytest.raises(DataError, match="expand"):
        read_table(workbook({"Data": [["x"], [1]]}), ["x"])
