"""A folder's files, and Dask's partitions, give what one file gives."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fwlearn as fw
from fwlearn.intake.layouts.plain import PlainLayout
from fwlearn.intake.request import Request
from fwlearn.intake.sources import open_partitions
from fwlearn.series.regressor import settings_of

MANY = [str(k) for k in range(1000, 1500)]
HALVES = {
    "case": (["male", "female"] * 3, ["Male", "Female"]),
    "rare case": (["M"] * 9 + ["F"], ["m"]),
    "genotypes": (["AA"] * 4 + ["Aa"], ["Aa"] * 4),
    "yes alone": (["Yes"], ["Yes", "No", "Maybe"]),
    "numbers among words": (["1", "1"], ["low", "high", "low"]),
    "decimal comma": (["1,234", "2,500"], ["0,5"]),
    "thousands": (["1.234"], ["1.234,5"]),
    "day first": (["01/02/2024"], ["31/01/2024"]),
    "zip codes": (MANY, [*MANY, "0501"]),
    "all gaps": (["NA", ""], ["a", "b"]),
    "late evidence": (["1,234"], [*MANY, "0,5"]),
}
CLASHES = {
    "mixes units": (["$5", "$6"], ["€5"]),
    "mixes units: '5%'": (["5%"], ["0"] * 500 + ["0.2"]),
    "mixes units: '\\$1000'": ([f"${k}" for k in MANY] + ["€5"], ["$5"]),
    "mixes decimal points": ([*MANY, "1.5"], ["2,5"]),
    "not a valid date": (["31/01/2024"], ["01/31/2024"]),
    "'refused' in row 1 .*of (b.csv|partition 1)": (MANY, ["refused"] * 300),
    "detection limit": (["0.5"], ["<0.1"]),
}


def typed(data):
    """The column x as the engine gets it, partition after partition."""
    settings = settings_of(fw.FWRegressor())
    request = Request(
        estimand=fw.Mean(outcome="y"),
        layout=PlainLayout(),
        asked_by=("x",),
        settings=settings,
        has_automatic_basis=True,
        safeguards=frozenset(),
        folds=5,
        repeats=1,
        splitting="pooled",
        drop_incomplete=False,
        seed=0,
        **dict.fromkeys(["weights", "cluster", "strata", "blocks", "train_rows"]),
    )
    with dask.config.set(scheduler="synchronous"):
        tables = open_partitions(data, request, request.columns).gather()
        columns = [table.columns["x"] for table in tables]
    return [
        None if np.isnan(value) else column.levels[int(value)] if column.levels else value
        for column in columns
        for value in column.values
    ]


@pytest.fixture(params=["folder", "dask"])
def split(request, tmp_path):
    def split(halves):
        frames = [pd.DataFrame({"y": 1, "x": half}) for half in halves]
        if request.param == "dask":
            return dd.concat([dd.from_pandas(frame, 1) for frame in frames])
        for name, frame in zip("ab", frames, strict=True):
            frame.to_csv(tmp_path / f"{name}.csv", index=False)
        return tmp_path

    return split


@pytest.mark.parametrize("kind", HALVES)
def test_partitions_are_typed_as_one(kind, split, read):
    first, second = HALVES[kind]
    assert typed(split([first, second])) == read({"x": first + second}, "x")


@pytest.mark.parametrize("cause", CLASHES)
def test_partitions_that_clash_are_refused_as_one_file_is(cause, split):
    with pytest.raises(fw.DataError, match=cause):
        typed(split(CLASHES[cause]))


def test_stored_numbers_and_text_are_compared_too(tmp_path):
    pd.DataFrame({"y": 1, "x": [1.234]}).to_parquet(tmp_path / "a.parquet")
    (tmp_path / "b.csv").write_text("y;x\n1;2,5\n")
    assert typed(tmp_path) == [1.234, 2.5]
    assert typed(fw.File(tmp_path, categorical="x")) == ["1.234", "2,5"]
    (tmp_path / "b.csv").write_text("y,x\n1,25%\n")
    with pytest.raises(fw.DataError, match="mixes units"):
        typed(tmp_path)


def test_a_merge_is_said_once_and_reaches_arms_and_groups(split, caplog):
    data = split((["male", "female"] * 30, ["Male", "Female"] * 20))
    with dask.config.set(scheduler="synchronous"):
        assert fw.fit(data, fw.Mean(outcome="y"), by="x").table().x.tolist() == ["female", "male"]
    assert len(caplog.messages) == 1
