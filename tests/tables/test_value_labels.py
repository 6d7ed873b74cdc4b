import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fwlearn as fw
from fwlearn.errors import DataError
from fwlearn.tables import File, presumed_treated, read_table

SCALE = {1: "Poor", 2: "Fair", 3: "Good", 4: "Very good"}


@pytest.fixture
def labelled(tmp_path):
    def labelled(values, labels, **options):
        path = str(tmp_path / "labelled.dta")
        pyreadstat.write_dta(pd.DataFrame({"x": values}), path, variable_value_labels={"x": labels})
        return File(path, **options)

    return labelled


def test_a_fully_labelled_column_is_a_category_with_codes(labelled, read):
    file = labelled([1, 2, None, 1], {1: "Placebo", 2: "Drug", 3: "Unused"})
    column = read_table(file, ["x"])["x"]
    assert (column.levels, column.stored_codes) == (("Drug", "Placebo"), (2, 1))
    assert read(file, "x") == ["Placebo", "Drug", None, "Placebo"]


def test_a_scale_that_ends_in_no_is_said_to_be_read_as_its_codes(labelled, read, caplog):
    assert read(labelled([0, 1], {0: "No", 1: "Yes"}), "x", amounts=["x"]) == [0, 1]
    assert not caplog.text
    scale = labelled([1, 2, 3], {1: "Always", 2: "Sometimes", 3: "No"})
    assert read(scale, "x", amounts=["x"]) == [1, 2, 3]
    assert "read as its codes" in caplog.text


def test_codes_that_share_a_label_stay_apart(labelled, read):
    assert read(labelled([1, 2], {1: "Other", 2: "Other"}), "x") == ["Other (1)", "Other (2)"]


def test_a_non_answer_among_numbers_is_a_gap_that_is_counted(labelled, read, caplog):
    ages = [30, 99], {99: "Refused"}
    assert read(labelled(*ages), "x") == [30, None]
    assert "1 labelled '99 = Refused'" in caplog.text
    assert read(labelled(*ages, missing=["99"]), "x") == [30, None]
    assert read(labelled(*ages, missing=["refused"]), "x") == [30, None]
    assert read(labelled(*ages, categorical=["x"]), "x") == ["30", "Refused"]


def test_a_non_answer_among_groups_is_a_group(labelled, read):
    assert read(labelled([1, 9], {**SCALE, 9: "Refused"}), "x") == ["Poor", "Refused"]


@pytest.mark.parametrize(
    ("values", "labels", "expected"),
    [
        ([1, 2], {1: "Yes", 2: "No"}, [1, 0]),
        ([0, 1], {0: "TRUE", 1: "FALSE"}, [1, 0]),
        ([1, 5], {1: "1.yes", 5: "5.no"}, [1, 0]),
        ([1, 2], {1: "[1] Ja", 2: "[2] Nein"}, [1, 0]),
        ([0, 1], {0: "Yes, I have", 1: "No, never"}, [1, 0]),
        ([1, 2], {1: "Yes", 2: "No/Don't know"}, [1, 0]),
        ([1, 9], {**SCALE, 9: "(VOL) Refused"}, [1, None]),
        ([2, 2], {1: "Yes", 2: "No"}, [0, 0]),
        ([1, 2, 8, 9], {1: "Yes", 2: "No", 8: "Don\u2019t know", 9: "Refused"}, [1, 0, None, None]),
        ([0, 1], {0: "Alive", 1: "Dead"}, [0, 1]),
        ([0, 1], {1: "Yes"}, [0, 1]),
        ([0, 3, 7], {0: "No"}, [0, 3, 7]),
        ([1, 4, 9], {**SCALE, 9: "DK/NA"}, [1, 4, None]),
        ([1, 4, 5], {**SCALE, 5: "Don't know (volunteered)"}, [1, 4, None]),
        ([1, 4, -1], {**SCALE, -1: "Not applicable"}, [1, 4, None]),
        ([1, 2, 3], {1: "Sound", 2: "Filled teeth", 3: "Missing teeth"}, [1, 2, 3]),
        ([1, 4, 7], {1: "Not at all", 7: "Very"}, [1, 4, 7]),
        ([7, 8, 9], dict(enumerate("abcdefghi", 1)), [7, 8, 9]),
        ([1, 2, 3], {1: "0", 2: "5", 3: "10"}, [0, 5, 10]),
        ([30, 99], {99: "99 or older"}, [30, 99]),
    ],
)
def test_labels_decide_what_number_a_code_is(values, labels, expected, labelled, read):
    assert read(labelled(values, labels), "x", amounts=["x"]) == expected


@pytest.mark.parametrize(
    ("values", "labels", "cause"),
    [
        ([1, 2], {1: "Employed", 2: "Unemployed"}, "never guessed"),
        ([1, 2, 3], {1: "Yes", 2: "No", 3: "Maybe"}, "'3 = Maybe' in row 3"),
        ([1, 2, 9], {1: "Yes", 2: "No"}, "'9' in row 3.*--missing x=9"),
        ([1, 2], {1: "Yes"}, "'2' in row 2"),
        ([1, 2, 3], {1: "Agree", 2: "Not sure", 3: "Disagree"}, "middle of its scale"),
        ([1, 4, 9], {**SCALE, 9: "En osaa sanoa"}, "lies apart"),
        ([30, 41, 999], {999: "Ei vastausta"}, "lies apart"),
        ([1, 2, 3], {1: "0", 2: "1", 3: "2 or more"}, "'3 = 2 or more'"),
    ],
)
def test_a_code_of_unknown_meaning_is_refused_until_an_option_settles_it(
    values, labels, cause, labelled, read
):
    with pytest.raises(DataError, match=cause):
        read(labelled(values, labels), "x", amounts=["x"])
    assert read(labelled(values, labels, numeric="x"), "x", amounts=["x"]) == values


@pytest.mark.parametrize("spelt", ["{}", "{} years"])
def test_an_age_with_a_label_on_every_year_is_a_number(spelt, labelled, read):
    labels = {age: spelt.format(age) for age in range(1, 90)}
    labels |= {0: "Under 1 year", 90: "90 (90 or more)", 99: "No answer"}
    assert read(labelled([0, 45, 90, 99], labels), "x") == [0, 45, 90, None]


def test_numeric_makes_any_labelled_column_a_number(labelled, read):
    file = labelled([1, 4, 9], {**SCALE, 9: "Refused"}, numeric=["x"])
    assert read(file, "x") == [1, 4, None]


def test_numbered_labels_are_still_groups(labelled, read):
    labels = {1: "1 White", 2: "2 Black", 3: "3 Other"}
    assert read(labelled([1, 2, 3], labels), "x") == list(labels.values())


@pytest.mark.parametrize(
    ("levels", "codes", "treated"),
    [
        (("no", "yes"), (2, 1), 1),
        (("no", "yes"), (1, 0), 1),
        (("Drug", "Placebo"), (1, 0), 0),
        (("Drug", "Placebo"), (0, 1), None),
        (("Drug", "Placebo"), (1, 2), None),
    ],
)
def test_labels_decide_the_treated_arm(levels, codes, treated):
    assert presumed_treated(levels, codes) == treated


def test_a_fit_says_which_gaps_were_non_answers(labelled):
    file = labelled(np.tile([1, 2, 1, 9], 20), {1: "Yes", 2: "No", 9: "Refused"})
    with pytest.raises(DataError, match=r"20 gaps \(20 labelled '9 = Refused'\)"):
        fw.fit(file, fw.Mean(outcome="x"))
    found = fw.fit(file, fw.Mean(outcome="x"), drop_incomplete=True).average()
    assert found.estimate == pytest.approx(2 / 3)
