"""A formula's result depends neither on how a table is stored nor on its other rows."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import emjax as em
from emjax.data.data import Names

from_formula = em.Data.from_formula

AGE = np.array([20, 30, 95, 45, 70, 61, 38, 52])
TABLE = pd.DataFrame({"y": np.arange(8.0) ** 1.5, "age": AGE, "site": list("abcabcab")})
ORDER = ["lo", "mid", "hi"]


def tables(cells, kind):
    """Yield one column, beside a response, in each library."""
    arrow = pa.table({"y": np.arange(len(cells)), "a": pa.array(cells).cast(kind)})
    yield from (arrow, arrow.to_pydict(), dict(zip("ya", arrow.columns)))
    yield {"y": arrow["y"], "a": arrow["a"].combine_chunks()}
    yield from (arrow.to_pandas(), arrow.to_pandas(types_mapper=pd.ArrowDtype))
    yield from (arrow.to_pandas().convert_dtypes(), pl.from_arrow(arrow))


@pytest.mark.parametrize("cells", [[20, 30, 127], [20, None, 30, 127]])
@pytest.mark.parametrize("kind", ["int8", "uint8", "int64", "float32", pa.decimal128(22, 2)])
def test_numbers_are_the_same_in_any_storage(kind, cells):
    a = np.array([20.0, 30, 127])
    for table in tables(cells, kind):
        data = from_formula("y ~ a + I(a**12) + I(25 - a) + I(a**-1) + a:log(a)", table)
        np.testing.assert_allclose(data.x, np.c_[a, a**12, 25 - a, 1 / a, a * np.log(a)], 1e-15)
        assert data.n_left_out == len(cells) - 3


def test_truths_count_and_combine_in_any_storage():
    formula = "y ~ a + I(a + a) + I(~a) + I(a & (y > 0)) + I((y > 0) + (y > 1))"
    expected = [[1, 2, 0, 0, 0], [0, 0, 1, 0, 1], [1, 2, 0, 1, 2]]
    first = from_formula(formula, {"y": [0, 1, 2], "a": [True, False, True]})
    for cells in [True, False, True], [True, False, True, None]:
        for table in *tables(cells, "bool"), *tables(cells, "int8"):
            data = from_formula(formula, table)
            assert data.x.tolist() == first.encode(table).x.tolist() == expected
            assert data.header() == first.header()


def test_whole_numbers_can_name_levels_and_places():
    rates, big = np.array([0.5, 2, 4]), 2**60
    for kind in int, float:
        table = {"y": [1, 2, 3], "code": np.array([2, 0, 1], kind)}
        assert from_formula("y ~ I(rates[code])", table).x.ravel().tolist() == [*rates[[2, 0, 1]]]
    data = from_formula("y ~ C(id)", {"y": [1, 2], "id": [big, big + 1]})
    assert data.header().x == (f"C(id)[T.{big + 1}]",)
    data = from_formula("y ~ I(age.astype(str) == '20') + C(age**12 > 1e22)", TABLE)
    np.testing.assert_array_equal(data.x, np.c_[AGE == 20, AGE >= 70])
    data = from_formula("y ~ C(age // 40)", TABLE)
    assert data.header().x == ("C(age // 40)[T.1]", "C(age // 40)[T.2]")
    assert data.encode({"age": [Decimal(45), 95.0]}).x.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    "term", ["pd.cut(age, [0, 40, 60, 80])", "C(pd.cut(age, [0, 40, 60, 80]))"]
)
def test_a_row_in_no_bin_is_left_out(term):
    data, age = from_formula(f"y ~ center(age) + {term}", TABLE, weights="age"), AGE[AGE <= 80]
    expected = np.c_[age - age.mean(), (age > 40) & (age <= 60), age > 60]
    np.testing.assert_allclose(data.x, expected)
    assert (data.n_left_out, data.weights.tolist()) == (1, age.tolist())
    assert data.encode({"age": [99, 70]}).kept.tolist() == [False, True]


def test_a_column_keeps_the_kind_that_it_first_had():
    table = TABLE.assign(dose=pd.Categorical([10, 20, 30, 10] * 2))
    data = from_formula("y ~ dose + age + site", table)
    new = {"dose": [10, 20.0, 30], "age": pd.Categorical([1, 2, 3]), "site": "c"}
    assert data.encode(new).x.tolist() == [[0, 0, 1, 0, 1], [1, 0, 2, 0, 1], [0, 1, 3, 0, 1]]
    for name, cells in {"dose": ["10"] * 3, "age": ["1"] * 3, "site": [1, 2, 3]}.items():
        with pytest.raises(TypeError, match=f"column '{name}' holds .* in the first table it held"):
            data.encode(new | {name: cells})
    with pytest.raises(ValueError, match="'dose' holds 15 in row 1"):
        data.encode(new | {"dose": [10, 15, 30]})


def test_an_ordered_category_compares_in_its_order():
    cells = pd.Categorical(["hi", "lo", "mid", None], ORDER, ordered=True)
    frame = pd.DataFrame({"y": [1, 2, 3, 4], "e": cells})
    arrow = pa.table(frame)
    enum = pl.DataFrame(
        {"y": frame["y"], "e": pl.Series(arrow["e"].to_pylist(), dtype=pl.Enum(ORDER))}
    )
    for table in frame, arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), enum:
        data = from_formula("y ~ I(e > 'lo') + e", table)
        assert data.x.tolist() == [[1, 0, 1], [0, 0, 0], [1, 1, 0]]
        assert data.encode({"e": ["hi"]}).x.tolist() == [[1, 0, 1]]


def test_dates_must_be_converted():
    days = [datetime.date(2020, 1, day) for day in (1, 3, 8)]
    start = pd.Timestamp(2020, 1, 1)
    for table in *tables(days, "date32"), *tables(days, pa.timestamp("ns")):
        with pytest.raises(TypeError, match=r"a holds dates.*\.dt\.days"):
            from_formula("y ~ a", table)
        assert from_formula("y ~ I((a - start).dt.days)", table).x.ravel().tolist() == [0, 2, 7]
    times = pd.date_range(start, periods=3, freq="h", tz="Asia/Tokyo")
    assert from_formula("y ~ I(t.dt.hour)", {"y": [1, 2, 3], "t": times}).x.sum() == 3


def test_only_the_columns_that_are_used_are_read():
    table = pl.DataFrame({"y": [1, 2], "age at entry": [1.0, 2], "age": None, "log": [None, 1]})
    table = table.with_columns(vector=pl.Series(np.eye(2)), a=pl.Series([[1], [1, 2]]))
    data = from_formula("y ~ log(`age at entry`) + I(Q('age at entry') * len('a'))", table)
    np.testing.assert_allclose(data.x, [[0, 1], [np.log(2), 2]])
    with pytest.raises(TypeError, match="'vector' must hold one value to a row"):
        from_formula("y ~ vector", table)


ROWS = [3, 0, 7, 5, 1, 6, 2, 4]
ROW_BY_ROW = [
    *("center(age)", "scale(log(age)):site", "poly(age, 2)", "bs(age, df=4)", "cr(age, df=3)"),
    *("C(site, contr.sum)", "C(site, levels=['c', 'b', 'a'])", "I(site == 'b')", "C(age > 40)"),
    *("np.where(age > 40, 'old', 'young')", "I(age - TABLE.age.mean())", "I(age * AGE)"),
    *("site.map({'a': 1, 'b': 1, 'c': 3})", "age.apply(lambda age: age**2)", "I(age.isin(AGE))"),
]


@pytest.mark.filterwarnings("ignore:TABLE.age has its index in another order")
@pytest.mark.parametrize("term", ROW_BY_ROW)
def test_some_rows_are_coded_as_they_were_among_all(term):
    data = from_formula(f"log(y + 1) ~ {term}", TABLE)
    for rows in [5], [7, 2, 2, 0]:
        again = data.encode(TABLE.iloc[rows])
        np.testing.assert_allclose(np.c_[again.y, again.x], np.c_[data.y, data.x][rows], atol=1e-12)
    shuffled = from_formula(f"y ~ {term.replace('* AGE', '* TABLE.age')}", TABLE.loc[ROWS])
    np.testing.assert_allclose(shuffled.x, data.x[ROWS], atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        *("I(age - age.mean())", "np.cumsum(age)", "age.rank()", "pd.qcut(age, 2)"),
        *("pd.cut(age, 2)", "I(age > age.median())", "np.minimum(age, age.quantile(0.99))"),
        *("I(age.groupby(site).transform('mean'))", "center(age / age.max())", "I(age * len(age))"),
    ],
)
def test_a_term_that_depends_on_other_rows_codes_only_its_own_table(term):
    data = from_formula(f"y ~ {term}", TABLE)
    np.testing.assert_array_equal(data.encode(TABLE.drop(columns="y")).x, data.x)
    with pytest.raises(ValueError, match=r"depends on the other rows.*center\(x\)"):
        data.encode(TABLE[:2])


def test_dependence_that_only_a_new_table_shows_is_refused():
    data = from_formula("y ~ np.where(age > 100, age.mean(), age)", TABLE)
    with pytest.raises(ValueError, match="depends on the other rows"):
        data.encode({"age": [20, 120]})


def test_the_callers_variables_go_with_their_rows():
    table = TABLE.set_axis(list("stuvwxyz")).assign(age=[*AGE[:7], None])
    z = pd.Series(np.int8([*range(100, 107), 0]), table.index)
    table, matrix = table.sort_values("age"), np.arange(16).reshape(8, 2)
    data = from_formula("y ~ I(age * z) + I(z * z) + I(matrix.T[1]) + I(matrix)", table, offset=z)
    own = z[table.index[:7]].to_numpy(float)
    expected = np.c_[table["age"][:7] * own, own**2, matrix[:7, 1], matrix[:7]]

    np.testing.assert_array_equal(data.x, expected)
    np.testing.assert_array_equal(data.offset, own)
    data = from_formula("y ~ I(age * z)", table[:5])
    np.testing.assert_array_equal(data.x, expected[:5, :1])
    assert data.encode({"age": [2], "z": [3]}).x.tolist() == [[6]]
    with pytest.raises(ValueError, match="z has a value for each row of the first table"):
        data.encode({"age": [2, 3, 4, 5, 6]})


def test_a_keywords_frame_keeps_its_names_when_rows_are_left_out():
    table = {"a": [1.0, 2, 3], "b": [4.0, 5, 6], "x": [0, None, 1]}
    for frame in pd.DataFrame, pl.DataFrame, pa.table:
        data = from_formula("a + b ~ x", table, errors=frame({"b": [1, 2, 3], "a": [4, 5, 6]}))
        assert data.errors.covariance.tolist() == [[16, 1], [36, 9]]


def test_spellings_of_a_covariates_level_are_one_level():
    cells = ["bar", "caf\u00e9", "cafe\u0301", " caf\u00e9\u00a0", "bar"]
    table = {"y": [1.0, 2, 3, 4, 5], "s": cells}
    data = from_formula("y ~ s + I(s == 'cafe\u0301')", table)
    assert data.x.T.tolist() == [[0, 1, 1, 1, 0]] * 2
    assert data.encode({"s": ["bar "]}).x.tolist() == [[0, 0]]
    with pytest.warns(UserWarning, match="'Bar.', 'bar' are taken as different"):
        from_formula("y ~ s", table | {"s": [*cells[:4], "Bar."]})


def test_a_model_that_knows_terms_by_other_spellings_reads_them():
    table = {
        "y": [0.0] * 3,
        "s": ["a", "b c", "b\u00a0c"],
        "f": [True, False, True],
        "n": [1, 2, 2],
    }
    data = from_formula("y ~ s", table)
    model = em.Mixture(em.GLM(), 1).named(Names(("y",), ("s[T.b c]", "s[T.b\u00a0c]")))
    assert model.read(data).x.tolist() == [[0, 0], [1, 0], [0, 1]]
    assert model.read(data.encode({"s": ["b\u00a0c"]})).x.tolist() == [[0, 1]]
    model = model.named(Names(("y",), ("C(n)[T.2.0]", "f[T.True]", *model.names.x)))
    found = model.read(from_formula("y ~ f + C(n) + s", table)).x
    assert found.tolist() == [[0, 1, 0, 0], [1, 0, 1, 0], [1, 1, 0, 1]]
