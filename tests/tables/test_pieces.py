import pickle

import pyarrow as pa
import pytest
from pyarrow import parquet

from fwlearn.errors import DataError
from fwlearn.tables import File, pieces
from fwlearn.tables.tuning import TUNING


def test_pieces_come_in_natural_order_without_bookkeeping_files(tmp_path, write, read, caplog):
    for name in (
        "part-10.csv",
        "part-2.csv",
        ".part-1.csv",
        "_SUCCESS",
        "_temporary/a.csv",
        "README.md",
    ):
        write("x;y\n1,234;a\n", name)
    found = pickle.loads(pickle.dumps(pieces(File(tmp_path, decimal=",", separator=";"))))
    assert [piece.name for piece in found] == ["part-2.csv", "part-10.csv"]
    assert [read(piece, "x") for piece in found] == [[1.234]] * 2
    assert len(caplog.messages) == 1 and "README.md" in caplog.text


def test_folder_names_give_columns(tmp_path, read):
    table = pa.table({"x": [1, 2, 3], "site": ["New York", "New York", None], "year": [2020] * 3})
    parquet.write_to_dataset(table, tmp_path, partition_cols=["site", "year"])
    gap, named = pieces(tmp_path)
    assert read(named, "x", "site", "year") == [[1, 2], ["New York"] * 2, [2020] * 2]
    assert read(gap, "site") == [None]


def test_a_large_file_is_split_on_row_groups(tmp_path, monkeypatch, read):
    monkeypatch.setitem(vars(TUNING), "rows_per_piece", 4)
    table = pa.table({"x": range(10), "y": ["1"] * 9 + ["oops"]})
    parquet.write_table(table, tmp_path / "a.parquet", row_group_size=2)
    found = pieces(tmp_path)
    assert [read(piece, "x") for piece in found] == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9]]
    assert found[1].name == "a.parquet (row groups 2-3)"
    with pytest.raises(DataError, match=r"a.parquet .*'oops' in row 10"):
        read(found[2], "y")


def test_an_empty_piece_gives_empty_columns(tmp_path, write, read):
    write("", "k=1/a.csv")
    write("x,y\n", "k=1/b.csv")
    write("", "k=1/c.parquet")
    schema = pa.schema({"x": pa.string()})
    parquet.ParquetWriter(tmp_path / "k=1/d.parquet", schema).close()
    assert [read(piece, "x", "k") for piece in pieces(tmp_path)] == [[[], []]] * 4


@pytest.mark.parametrize("name", ["bad.parquet", "bad.csv.gz"])
def test_a_corrupt_piece_is_named(name, tmp_path, write, read):
    write(b"\x1f\x8bjunk", name)
    with pytest.raises(DataError, match=name):
        read(pieces(tmp_path)[0], "x")


def test_a_folder_without_tables_is_refused(tmp_path):
    with pytest.raises(DataError, match="no Parquet or CSV"):
        pieces(tmp_path)
