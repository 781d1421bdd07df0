from pathlib import Path

import pytest

import emjax as em
from emjax.cli import main

DATA = Path(em.datasets.__file__).parent


def test_fit_prints_what_it_used_and_the_summary(capsys):
    assert main(["fit", str(DATA / "iris.csv"), "--components", "3"]) == 0
    printed = capsys.readouterr().out
    assert "Used 150 rows of: sepal_length, sepal_width, petal_length, petal_width" in printed
    assert "Left out: species" in printed
    assert "-180.185" in printed


def test_columns_weights_and_covariance(capsys):
    options = "--components 1 --columns spells --weights frequency --covariance diag"
    assert main(["fit", str(DATA / "thai_illness.csv"), *options.split()]) == 0
    illness = em.datasets.load("thai_illness")
    printed = capsys.readouterr().out
    assert "Mixture(Gaussian('diag'), 1) fitted to 602 observations" in printed
    assert f"{illness['spells'] @ illness['frequency'] / 602:.3f}" in printed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read"),
        (b"", "needs a header"),
        (b"1,2\n3,4\n", "add a header"),
        (b"a;b\n1;2\n", "not separated by commas"),
        (b"a,a\n1,2\n", "'a' more than once"),
        (b",a\n1,2\n", "column 1 has no name"),
        (b"a,b\n1,2\n3\n", "line 3 has 1 cells"),
        (b"a,b\n1,2\n3,4\n\n5,oops\n", "line 5, column 'b' holds 'oops'"),
        (b"a\nx\ny\n", "no numeric column"),
        (b"a\n1\n", "only 1 row"),
        ("a\n1\n".encode("utf-16"), "not UTF-8"),
    ],
)
def test_a_bad_file_gets_one_line_and_a_failing_exit(tmp_path, capsys, content, message):
    path = tmp_path / "data.csv"
    if content is not None:
        path.write_bytes(content)
    assert main(["fit", str(path), "--components", "2"]) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.count("\n") == 1
    assert message in printed.err
