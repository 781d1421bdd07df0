"""Parquet folders as other programs leave them, in a stream and at the command line."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import emjax as em
from emjax.data.files.cells import Hints
from emjax.data.files.table import read_table
from emjax.data.streams import as_stream


def write(folder, files):
    for name, columns in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), folder / name)


def streamed(source):
    batches = list(as_stream(source, False))
    return dict(zip(batches[0].columns, np.vstack([batch.y for batch in batches]).T.tolist()))


def at_the_command_line(source):
    found = read_table(source)
    return {name: found.numbers(name).tolist() for name in found.numeric_columns()}


@pytest.fixture(params=[streamed, at_the_command_line])
def read(request):
    return request.param


def test_working_files_are_skipped(tmp_path, read):
    names = "a.parquet", "_temporary/0/a.parquet", ".a.parquet", "a.parquet.bak"
    write(folder := tmp_path / "_output", {name: {"y": [1, 2]} for name in names})
    (folder / "README.txt").write_text("Counts")
    (folder / "_SUCCESS").touch()
    assert read(folder) == {"y": [1, 2]}


def test_files_are_read_in_natural_order_whatever_their_suffix(tmp_path, read):
    names = "2/part-1.pq", "2/part-2.PARQUET", "2/part-10.parquet.gzip", "10/part-0"
    write(tmp_path, {name: {"y": [number]} for number, name in enumerate(names)})
    assert read(tmp_path) == {"y": [0, 1, 2, 3]}
    assert streamed([str(tmp_path / name) for name in names[::-1]]) == {"y": [3, 2, 1, 0]}
    assert streamed([tmp_path / "10", tmp_path / "2"]) == {"y": [3, 0, 1, 2]}


def test_the_names_of_folders_are_columns(tmp_path, read):
    cells = {
        "y": [1, 2, 3],
        "year": [9, 10, 10],
        "dose": [0.5, 1, 1.5],
        "site": ["a b", "a b", "c"],
    }
    pd.DataFrame(cells).to_parquet(tmp_path, partition_cols=["year", "dose", "site"])
    assert read(tmp_path) == {name: cells[name] for name in ("y", "year", "dose")}
    assert read_table(tmp_path).words("site") == cells["site"]
    batches = list(em.Stream.parquet(tmp_path, ["y"], x="year", sequence="site"))
    assert [(b.x.ravel().tolist(), b.positions.tolist()) for b in batches] == [
        ([9, 10], [0, 1]),
        ([10], [0]),
    ]


def test_a_folder_for_nulls_gives_missing_cells(tmp_path, read):
    write(tmp_path, {f"k={key}/0.pq": {"y": [1]} for key in (1, "__HIVE_DEFAULT_PARTITION__")})
    np.testing.assert_array_equal(read(tmp_path)["k"], [1, np.nan])


@pytest.mark.parametrize("files", [["abba"], ["ab", "a"], ["a", "b", "bca"]])
def test_a_sequence_that_comes_back_is_refused(tmp_path, files):
    write(tmp_path, {f"{i}.pq": {"run": list(s), "y": [1] * len(s)} for i, s in enumerate(files)})
    with pytest.raises(ValueError, match="the rows of sequence 'a' are not adjacent"):
        list(em.Stream.parquet(tmp_path, sequence="run"))


def test_a_bad_file_is_named(tmp_path, read):
    write(tmp_path, {"0.parquet": {"y": [1]}, "1.parquet": {"z": [1]}})
    with pytest.raises(ValueError, match=r"1\.parquet has no column 'y'"):
        read(tmp_path)
    (tmp_path / "1.parquet").write_bytes((tmp_path / "0.parquet").read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"1\.parquet is not a readable Parquet file"):
        read(tmp_path)


@pytest.mark.parametrize("index", [["id"], ["id", "visit"], [None, None]])
def test_the_index_of_pandas_is_left_out(tmp_path, read, index):
    labels = pd.MultiIndex.from_arrays([[7, 3, 9]] * len(index), names=index)
    pd.DataFrame({"y": [1, 2, 3]}, labels).to_parquet(path := tmp_path / "data.parquet")
    assert read(path) == {"y": [1, 2, 3]}
    if index[0]:
        assert "'id' is the index that pandas saved" in read_table(path).notes[0]
        assert read_table(path).words("id") == ["7", "3", "9"]


def test_the_command_reads_each_type_of_column(tmp_path):
    columns = {
        "single": pa.array([0.5, -99.9, None, 1], pa.float32()),
        "large": [2**62 + 1, None, 1, 1],
        "decimal": [Decimal("0.1"), None, Decimal(2), None],
        "spelled": ["1,5", "NA", None, "2"],
        "kind": pa.array([" u", None, "v", "v"]).dictionary_encode(),
        "flag": [True, False, None, True],
        "day": pd.to_datetime(["2020-01-02"] * 4),
        "far": [1, np.inf, 2, 3],
    }
    write(tmp_path, {"data": columns})
    found = read_table(tmp_path / "data", Hints(na=("-99.9",), skip_last=1))
    assert found.numeric_columns() == ["single", "large", "decimal", "spelled", "far"]
    np.testing.assert_array_equal(
        [found.numbers(name) for name in found.numeric_columns()[:4]],
        [[0.5, np.nan, np.nan], [2.0**62, np.nan, 1], [0.1, np.nan, 2], [1.5, np.nan, np.nan]],
    )
    assert found.words("large") == [str(2**62 + 1), None, "1"]
    assert (found.words("kind"), found.words("flag")) == (["u", None, "v"], ["True", "False", None])
    with pytest.raises(ValueError, match="line 2, column 'far' holds 'inf'"):
        found.numbers("far")


def test_keys_that_are_one_number_in_two_spellings_stay_apart(tmp_path):
    write(tmp_path, {"id=007/0.parquet": {"a": [1, 2]}, "id=7/0.parquet": {"a": [3]}})
    batches = em.Stream.parquet(tmp_path, sequence="id")
    assert [place for batch in batches for place in batch.positions] == [0, 1, 0]
    assert read_table(tmp_path).words("id") == ["007", "007", "7"]
    assert read_table(tmp_path).kind("id") == "text"


@pytest.mark.parametrize("given", ["", "table", "table/year=1"])
@pytest.mark.parametrize("log", ["_delta_log/0.json", "metadata/v1.metadata.json", ".hoodie/0"])
def test_a_table_with_versions_is_refused(tmp_path, read, log, given):
    write(tmp_path, {"table/year=1/0.parquet": {"a": [1]}})
    (path := tmp_path / "table" / log).parent.mkdir()
    path.write_text("{}")
    with pytest.raises(ValueError, match=r"is an? (Delta|Iceberg|Hudi) table.*superseded"):
        read(tmp_path / given)
