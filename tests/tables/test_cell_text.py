import datetime as dt
import math

import numpy as np
import pandas as pd
import pytest

from fwlearn import DataError, File
from fwlearn.tables import match_level, parse_dates, read_table

JANUARY_31 = 19753


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234", "12.500"], [1.234, 12.5]),
        (["1,5", "1,234"], [1.5, 1.234]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["1,234,567", "12,34,567"], [1234567, 1234567]),
        (["1\u00a0234,5", "1'000"], [1234.5, 1000]),
        (["$1,200.50", "-$3", "$-4", "($5)", "6"], [1200.5, -3, -4, -5, 6]),
        (["12,5 €", "3 €"], [12.5, 3]),
        (["12.5%", "3 %", "0"], [12.5, 3, 0]),
        (["\u22121.5", "1e\u22123", "+2", "4-"], [-1.5, 0.001, 2, -4]),
        (["Inf", "-inf", ".5", "1"], [math.inf, -math.inf, 0.5, 1]),
        (["", "NA", "N/A", "NaN", "NULL", ".", "#N/A", " n/a ", "1"], [None] * 8 + [1]),
        (["", "NA", "NaN", ".", "None", "Na"], [None] * 4 + ["None", "Na"]),
        (["YES", "no", "Yes"], ["yes", "no", "yes"]),
        (["TRUE", "False", "true"], ["true", "false", "true"]),
        (["Male", "Male", "male", " Male", "Male."], ["Male"] * 5),
        (["M", "M", "M", "m"], ["M"] * 4),
        (["AA", "Aa", "aa", "AA"], ["AA", "Aa", "aa", "AA"]),
        (["caf\u00e9", "cafe\u0301"], ["caf\u00e9"] * 2),
        (["<18", "18-64", ">64"], ["<18", "18-64", ">64"]),
        (["02134", "10001", "00501"], ["02134", "10001", "00501"]),
        (["038.0", "250", "250.0"], ["038.0", "250", "250.0"]),
        (["012.5", "113.0"], [12.5, 113]),
        (["01", "12"], [1, 12]),
        (["6:00:00", "36:00:00", "-12:00:00", "2 days 06:00:00"], [0.25, 1.5, -0.5, 2.25]),
        (["low", "high", "low", "0"], ["low", "high", "low", "0"]),
    ],
)
def test_cells_have_the_same_value_in_a_file_and_a_frame(cells, expected, column_file, read):
    assert read(column_file(cells), "x") == expected
    assert read({"x": cells}, "x") == expected


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["1", "2", "abc"], r"'abc' in row 3 \(line 4\).*--missing x=abc.*--categorical x"),
        (["refused"] * 5 + ["1", "2"], "'refused' in row 1"),
        (["1", "2", "<0.5"], "'<0.5' in row 3.*detection limit(?!.*missing)"),
        (["<0.5"] * 5 + ["0.7"], "detection limit"),
        (["1", "2", "> 100", "BDL"], r"detection limit.*\(2 such"),
        (["1:30:00", "2:00:00", "long"], "'long' in row 3"),
        (["1", "2", "1,23,4"], "'1,23,4'"),
        (["1", "2", "(3"], r"'\(3'"),
        (["1,234", "5"], r'ambiguous.*decimal="," \(--decimal ,\)'),
        (["1.5", "2,5"], "mixes decimal points"),
        (["15%", "0.2"], "mixes units"),
        (["$1", "€2"], "mixes units"),
        (["01/02/2024", "03/04/2024"], r'ambiguous.*date_order="dmy" \(--date-order dmy\)'),
        (["2024-01-31", "2024-02-30"], "'2024-02-30' in row 2"),
        (["31/01/2024", "01/31/2024"], "not a valid date"),
        (["2024-01-31", "2024-02-01", "soon"], "'soon' in row 3"),
    ],
)
def test_doubtful_cells_stop_the_reading(cells, cause, column_file):
    with pytest.raises(DataError, match=cause):
        read_table(column_file(cells), ["x"])


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["01/02/2024"], {"date_order": "dmy"}, [JANUARY_31 + 1]),
        (["01/02/2024"], {"date_order": "mdy"}, [JANUARY_31 - 29]),
        (["1", "Refused", "-99.0"], {"missing": ["refused", -99]}, [1, None, None]),
        (["1.0", "007", "3+", "NA"], {"categorical": "x"}, ["1", "007", "3+", None]),
        (["250", "250.0", "250.00"], {"categorical": "x"}, ["250", "250.0", "250.00"]),
        (["250.0", "401.9"], {"categorical": "x"}, ["250.0", "401.9"]),
        (["1.0", "-9.0"], {"categorical": "x", "missing": -9}, ["1", None]),
        (["045", "102"], {"numeric": "x"}, [45, 102]),
    ],
)
def test_an_option_settles_the_doubt(cells, options, expected, column_file, read):
    assert read(column_file(cells, **options), "x") == expected


def test_other_columns_tell_the_decimal_mark(write, read):
    assert read(write("x;y\n1.234;0,5\n"), "x") == [1234]
    assert read(write("x;y\n1.234;0.5\n"), "x") == [1.234]
    assert read(write('x,y\n"1,234",0.5\n'), "x") == [1234]
    assert read(write("x\ty\n1.234\t5\n"), "x") == [1.234]
    assert read(write("x\ty\n1.234\t12,5\n"), "x") == [1234]
    for text in ("x;y\n1.234;5\n", "x\tticked\n1.234\t1,2\n"):
        with pytest.raises(DataError, match="ambiguous"):
            read(write(text), "x")


@pytest.mark.parametrize(
    ("cells", "guess"),
    [
        (["5%"], "percent"),
        (["$5"], "currency"),
        (["02134"], "leading zeros"),
        (["1,234.5"], "thousands"),
        (["Male", "male"], "'male' as 'Male'"),
        (["a", "A"], "kept apart"),
        (["31/01/24"], "two-digit"),
        (["31/01/2024"], "day first"),
    ],
)
def test_a_guess_about_cells_is_said(cells, guess, column_file, caplog):
    read_table(column_file(cells), ["x"])
    assert guess in caplog.text


@pytest.mark.parametrize(
    ("text", "time"),
    [
        *((text, 0) for text in ("2024-01-31", "2024/1/31", "31/01/2024", "1/31/2024", "31.01.24")),
        *((text, 0) for text in ("31 Jan 2024", "31JAN2024", "31-Jan-24", "January 31st, 2024")),
        ("2024-01-31 06:00:00", 0.25),
        ("2024-01-31T08:00:00+02:00", 0.25),
        ("2024-01-31 06:00:00 UTC", 0.25),
        ("1/31/2024 6:00 PM", 0.75),
        ("1/31/2024 12:00 AM -0600", 0.25),
        ("31JAN2024:12:00:00", 0.5),
    ],
)
def test_dates_are_days_since_1970(text, time, column_file):
    column = read_table(column_file([text, "NA"]), ["x"])["x"]
    assert column.kind == "date"
    np.testing.assert_array_equal(column.values, [JANUARY_31 + time, np.nan])


def test_labels_may_mix_words_and_never_collide(column_file, read):
    large = [2**53, 2**53 + 1]
    assert read(column_file([1, 2, "B"]), "x", labels=["x"]) == ["1", "2", "B"]
    assert read(column_file([1, 2]), "x", labels=["x"]) == [1, 2]
    for data in (column_file(large), {"x": large}, {"x": np.array(large, ">i8")}):
        assert read(data, "x", labels=["x"]) == [str(number) for number in large]


def test_a_column_of_gaps_is_a_number(column_file):
    for data in (column_file(["NA", ""]), {"x": [None, None]}, {"x": pd.Categorical([None])}):
        column = read_table(data, ["x"])["x"]
        assert column.kind == "number" and np.isnan(column.values).all()


@pytest.mark.parametrize(
    ("levels", "label", "position"),
    [
        (("A", "a"), "a", 1),
        (("No RHC", "RHC"), " rhc", 1),
        (("AA", "Aa"), "aa", None),
        (("0", "1"), 1.0, 1),
        (("0", "1"), "1.0", 1),
        (("no", "yes"), True, 1),
        (("false", "true"), np.False_, 0),
        ((str(2**53), str(2**53 + 1)), 2**53 + 1, 1),
        (("a", "b"), "c", None),
    ],
)
def test_match_level(levels, label, position):
    assert match_level(levels, label) == position


def test_parse_dates():
    values = [
        "2024-01-31",
        dt.date(2024, 1, 31),
        pd.Timestamp("2024-01-31 12:00"),
        np.datetime64("2024-01-31"),
        None,
    ]
    np.testing.assert_array_equal(parse_dates(values) - JANUARY_31, [0, 0, 0.5, 0, np.nan])
    with pytest.raises(DataError, match="'soon'"):
        parse_dates(["soon"])


def test_a_missing_code_with_a_decimal_comma_is_no_level(tmp_path, read):
    (tmp_path / "codes.csv").write_text("x;y\n1,0;1,5\n-99,0;2,5\n2,0;3,5\n")
    file = File(tmp_path / "codes.csv", missing=[-99], categorical=["x"])
    assert read(file, "x") == ["1", None, "2"]
