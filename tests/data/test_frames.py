"""Frames of every library, sparse matrices and mapped arrays are read alike."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import emjax as em
from emjax.data import streams, unloaded
from emjax.data.data import Names
from emjax.data.matching import as_data
from emjax.runtime import precision

LIBRARIES = {
    "pandas": pd.DataFrame,
    "pandas on arrow": lambda cells: pa.table(cells).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": pa.table,
    "arrow batch": pa.record_batch,
}


@pytest.fixture(params=LIBRARIES)
def frame(request):
    return LIBRARIES[request.param]


def test_columns_are_matched_by_name(frame):
    shuffled = frame({"kind": ["u", "v"], "b": [3, 4], "a": [1.0, 2.0]})
    assert as_data(shuffled, Names(("a", "b"))).y.tolist() == [[1, 3], [2, 4]]
    with pytest.raises(ValueError, match=r"lack: \['c'\]"):
        as_data(shuffled, Names(("a", "c")))

    swapped = frame({"b": [3, 4], "a": [1, 2]})
    data = as_data(em.Data(swapped, x=swapped, gate_x=swapped), Names(*[("a", "b")] * 3))
    assert data.y.tolist() == data.x.tolist() == data.gate_x.tolist() == [[1, 3], [2, 4]]


def test_sequences_are_matched_by_name():
    first, second = pa.table({"a": [1], "b": [3]}), pl.DataFrame({"b": [4, 6], "a": [2, 5]})
    expected = [[1, 3], [2, 4], [5, 6]]
    data = em.Data([first, second], x=[first, second])
    assert data.y.tolist() == data.x.tolist() == expected
    model = em.HMM(em.Poisson(), 2).named(Names(("a", "b")))
    data = model.read([second.with_columns(kind=pl.lit("u")), first])
    assert (data.y.tolist(), data.positions.tolist()) == ([[2, 4], [5, 6], [1, 3]], [0, 1, 0])
    data = em.HMM(em.Poisson(), 2).read([first["a"], second["a"]])
    assert data.positions.tolist() == [0, 0, 1]


def test_a_model_scores_an_arrow_table_by_name():
    model = em.fit(em.Poisson(), pa.table({"a": [1, 3], "b": [10, 30]})).model
    swapped, expected = pa.table({"b": [20], "a": [2]}), model.log_prob([[2, 20]])
    assert model.log_prob(swapped) == expected
    assert model.log_prob(em.Stream(swapped.to_batches())) == expected


GAPS = {
    **{f"polars {t}": pl.Series([1, None], dtype=t) for t in (pl.Int8, pl.Int16, pl.UInt16)},
    "polars boolean": pl.Series([True, None]),
    "polars decimal": pl.Series([Decimal(1), None]),
    **{f"pandas {t}": pd.Series([1, None], dtype=t) for t in ("Int16", "Float64", "category")},
    "pandas boolean": pd.Series([True, None], dtype="boolean"),
    "pandas objects": pd.Series([1, pd.NA], dtype=object),
    "arrow int16": pa.chunked_array([[1, None]], pa.int16()),
    "arrow boolean": pa.chunked_array([[True, None]]),
}


@pytest.mark.parametrize("kind", GAPS)
def test_a_null_is_a_missing_float64(kind):
    series = GAPS[kind]
    whole = pa.table({"a": series}) if kind.startswith("arrow") else series.to_frame()
    for y in series, whole:
        np.testing.assert_array_equal(em.Data(y).y, [[1.0], [np.nan]], strict=True)
    assert em.Data([5, 6], labels=series).labels.tolist() == [1, -1]
    with pytest.raises(ValueError, match="weights holds nan in row 1"):
        em.Data([5, 6], weights=series)
    with pytest.raises(ValueError, match="groups has no value in row 1"):
        em.Data([5, 6], groups=series)


def test_float32_is_kept(frame):
    assert em.Data(frame({"a": np.float32([1, np.nan])})).y.dtype == np.float32


def test_the_largest_integers_are_rounded(frame):
    y = em.Data(frame({"a": [2**62 + 1, 1], "b": [2**62 + 1, None]})).y
    np.testing.assert_array_equal(y, [[2.0**62, 2.0**62], [1, np.nan]])


def test_text_is_refused_by_name(frame):
    with pytest.raises(TypeError, match="column 'b' of y must be numeric, but row 0 holds '1'"):
        em.Gaussian(mean=[0, 0], covariance=np.eye(2)).log_prob(
            frame({"a": [1, 2], "b": ["1", "2"]})
        )


def test_a_repeated_name_is_refused():
    with pytest.raises(ValueError, match="more than one column named 'a'"):
        em.Data(pa.table([[1], [2]], ["a", "a"]))


def test_a_gap_does_not_turn_a_column_into_objects(monkeypatch):
    monkeypatch.delattr(precision, "_is_number")  # What looks at one cell at a time.
    gaps = pd.DataFrame({"a": [1, np.nan], "b": pd.array([None, 2], "Int64")})
    np.testing.assert_array_equal(em.Data(gaps).y, [[1, np.nan], [np.nan, 2]])


def test_the_index_of_pandas_is_no_column_of_an_arrow_table():
    indexed = pd.DataFrame({"a": [1, 2, 3]}, index=pd.Index([7, 3, 9], name="id"))
    assert em.Data(pa.Table.from_pandas(indexed)).columns == ("a",)


COUNTS = np.random.default_rng(0).poisson(0.5, (50, 4))


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(unloaded, "LARGEST_LOADED", 0)
    monkeypatch.setattr(unloaded, "_BATCH_ROWS", 20)


def mapped(path, values):
    np.save(path / "y.npy", values)
    return np.load(path / "y.npy", mmap_mode="r")


def batches_of(data, takes_sequences=False):
    return [as_data(batch, Names()) for batch in streams.as_stream(data, takes_sequences)]


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.dok_matrix])
def test_a_small_sparse_matrix_is_read_whole(kind):
    assert streams.as_stream(kind(COUNTS), False) is None
    data = em.Data(kind(COUNTS), x=kind(COUNTS))
    np.testing.assert_array_equal([data.y, data.x], [COUNTS * 1.0] * 2, strict=True)
    assert em.Data([kind(COUNTS[:2]), kind(COUNTS[2:3])]).positions.tolist() == [0, 1, 0]


@pytest.mark.parametrize("kind", [sparse.coo_matrix, sparse.csr_array, "int8", ">i4", "float16"])
def test_a_large_matrix_is_converted_a_batch_at_a_time(tmp_path, all_large, kind):
    y = mapped(tmp_path, COUNTS.astype(kind)) if isinstance(kind, str) else kind(COUNTS)
    weighted = em.Data(y, x=y, weights=np.arange(1, 51))
    for source in y, [y], weighted:
        batches = batches_of(source)
        assert [batch.n_rows for batch in batches] == [20, 20, 10]
        np.testing.assert_array_equal(np.vstack([b.y for b in batches]), COUNTS * 1.0, strict=True)
    np.testing.assert_array_equal(batches[2].x, COUNTS[40:] * 1.0, strict=True)
    assert batches[2].weights[0] == 41
    assert [b.n_rows for b in batches_of(em.Data(y, lengths=[15, 15, 20]), True)] == [15, 15, 20]
    np.testing.assert_array_equal(as_data(weighted, Names()).y, COUNTS * 1.0, strict=True)


def test_a_sparse_matrix_is_fitted_and_scored(all_large):
    fit = em.fit(em.Poisson(), sparse.csr_array(COUNTS))
    assert fit._fitted.placed.reader
    np.testing.assert_allclose(fit.model.rate, COUNTS.mean(0))
    assert fit.model.log_prob(sparse.coo_array(COUNTS)).sum() == pytest.approx(fit.log_likelihood)


def test_a_bad_cell_of_a_sparse_matrix_is_named(all_large):
    with pytest.raises(ValueError, match="y holds inf in row 2, column 1"):
        em.Data(sparse.csc_array([[1, 0], [0, 0], [0, np.inf]]))
    assert em.Data(sparse.csc_array([[1, 0], [0, np.nan]])).has_missing


def test_mapped_integers_are_not_copied(tmp_path):
    y = mapped(tmp_path, np.ones((2**20, 16), np.int8))  # 16 MB, and 128 MB as floats.
    tracemalloc.start()
    try:
        for source in y, em.Data(y):
            total = sum(as_data(b, Names()).y.sum() for b in streams.as_stream(source, False))
            assert total == y.size
        assert tracemalloc.get_traced_memory()[1] < 2 * y.nbytes
    finally:
        tracemalloc.stop()


def test_the_nulls_of_an_arrow_dictionary_are_missing(tmp_path):
    array = pa.array([1, None, 5, None, 3]).dictionary_encode()
    table, expected = pa.table({"a": array}), [[1], [np.nan], [5], [np.nan], [3]]
    within = pa.array([1, None, 5, None, 3]).dictionary_encode(null_encoding="encode")
    for y in array, within, table, table["a"], table.to_pandas(types_mapper=pd.ArrowDtype):
        np.testing.assert_array_equal(em.Data(y).y, expected)
    with_text = table.append_column("b", pa.array(["u", None, "v", "v", "u"]).dictionary_encode())
    np.testing.assert_array_equal(em.Data(with_text).y, np.c_[expected, [0, np.nan, 1, 1, 0]])
    assert em.Data(np.zeros(5), labels=array).labels.tolist() == [1, -1, 5, -1, 3]
    assert em.Data.from_formula("y ~ a", {"y": range(5), "a": array}).n_left_out == 2
    with pytest.raises(ValueError, match="groups has no value in row 1"):
        em.Data(np.zeros(5), groups=array)


def test_decimals_are_rounded_correctly(frame):
    cells = frame({"a": [Decimal("0.1"), None, Decimal("1234.567")]})
    np.testing.assert_array_equal(em.Data(cells).y, [[0.1], [np.nan], [1234.567]])


@pytest.mark.parametrize("unit", ["datetime64[ns]", "timedelta64[ns]"])
def test_dates_are_not_taken_for_numbers(frame, unit):
    times = np.array([1, "NaT", 3], unit)
    for y in times, frame({"t": times}), frame({"s": ["a", "b", "a"], "t": times}):
        with pytest.raises(TypeError, match="convert dates and durations to numbers"):
            em.Data(y)
