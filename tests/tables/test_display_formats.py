import datetime as dt
import io

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from fwlearn.errors import DataError
from fwlearn.tables import File, read_table
from fwlearn.tables.sources.statistical import StatisticalSource

NEW_YEAR_2020 = 18262
DAYS, SECONDS, SPSS_SECONDS = 21915, 21915 * 86_400, 13_797_216_000
STATA, SPSS, SAS = pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport


@pytest.fixture
def displayed(tmp_path, monkeypatch):
    # This check is slow.
    monkeypatch.setattr(StatisticalSource, "_check_variable_list_in_subprocess", lambda _: None)

    def displayed(write, display, values, **options):
        path = str(tmp_path / "data")
        write(pd.DataFrame({"x": [*values, None]}), path, variable_format={"x": display})
        return File(path, **options)

    return displayed


@pytest.mark.parametrize(
    ("write", "displays", "stored", "days"),
    [
        (STATA, "%td %tdDD/NN/CCYY %-tdMon_dd %d %dD_m_Y", DAYS, 0),
        (STATA, "%tc %tcCCYY-NN-DD_HH:MM %tcHH:MM", SECONDS * 1000 + 21_600_000, 0.25),
        (STATA, "%tC", (SECONDS + 27) * 1000, 0),
        (STATA, "%tw", 60 * 52 + 2, 14),
        (STATA, "%tm %tmMon_CCYY", 60 * 12 + 1, 31),
        (STATA, "%tq", 60 * 4 + 1, 91),
        (STATA, "%th", 60 * 2 + 1, 182),
        (SAS, "DATE9. WORDDATE18. MONYY7. YYMMDDN8. B8601DA. YYQ6. NLDATE.", DAYS, 0),
        (SAS, "DATETIME20. DTDATE9. E8601DT19.3 E8601DN. TOD8.", SECONDS + 21_600, 0.25),
        (SPSS, "MOYR8 QYR8 WKYR10 JDATE7 SDATE10 YMDHMS20", SPSS_SECONDS, 0),
    ],
)
def test_a_date_is_known_by_its_family(write, displays, stored, days, displayed):
    for display in displays.split():
        column = read_table(displayed(write, display, [stored]), ["x"])["x"]
        assert (column.kind, column.values[0]) == ("date", NEW_YEAR_2020 + days), display


@pytest.mark.parametrize(
    ("write", "display", "stored", "expected"),
    [
        (SPSS, "TIME8", 36 * 3600, 1.5),
        (SPSS, "DTIME12", -36 * 3600, -1.5),
        (SAS, "HHMM5.", 36 * 3600, 1.5),
        (STATA, "%tcHH:MM:SS", 36 * 3_600_000, 1.5),
        (STATA, "%ty", 2020, 2020),
        (SPSS, "MONTH3", 7, 7),
        (SAS, "DATEGRP.", 7, 7),
        (SAS, "Z5.", 2134, "02134"),
        (SPSS, "N5", 2134, "02134"),
    ],
)
def test_durations_numbers_and_codes(write, display, stored, expected, displayed, read):
    assert read(displayed(write, display, [stored, stored]), "x")[:2] == [expected] * 2


def test_a_value_that_is_no_date_is_located_and_may_be_a_gap(displayed, read):
    with pytest.raises(DataError, match="99999999.* in row 2"):
        read(displayed(STATA, "%td", [DAYS, 99_999_999]), "x")
    file = displayed(STATA, "%td", [DAYS, 99_999_999], missing={"x": 99_999_999})
    assert read(file, "x") == [NEW_YEAR_2020, None, None]
    with pytest.raises(DataError, match="business calendar"):
        read(displayed(STATA, "%tbnyse", [5]), "x")


@pytest.mark.parametrize("display", ["[h]:mm:ss", "h:mm"])
def test_a_sheets_durations_keep_their_days(display, write, read):
    book, days = openpyxl.Workbook(), [0.25, 1.0, 1.5, 70.75]
    book.active.append(["x"])
    for row, value in enumerate(days, 2):
        book.active.cell(row, 1, value).number_format = display
    book.save(content := io.BytesIO())
    assert read(write(content.getvalue(), "a.xlsx"), "x") == days


def test_a_sheets_zip_format_keeps_its_zeros(write, read):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [2134, 501], [10001, 7]):
        book.active.append(row)
    for cell in book.active["A"]:
        cell.number_format = "00000"
    book.save(content := io.BytesIO())
    assert read(write(content.getvalue(), "a.xlsx"), "x", "y") == [["02134", "10001"], [501, 7]]


def test_a_time_of_day_is_a_share_of_the_day(read):
    assert read({"x": [dt.time(6), None, dt.timedelta(hours=-36)]}, "x") == [0.25, None, -1.5]
