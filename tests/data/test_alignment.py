"""Arguments with a pandas index are matched to the rows of y by it."""

import jax
import numpy as np
import pandas as pd
import pytest

import emjax as em

GENERATOR = np.random.default_rng(0)
TABLE = pd.DataFrame(GENERATOR.random((8, 3)) + 1, list("abcdefgh"), ["y", "u", "v"])
TABLE = TABLE.assign(group=[0, 0, 1, 1, 2, 2, 3, 3], flag=[0, 1, 1, 0, 0, 0, 1, 0])
SHUFFLED = TABLE.sort_values("u")

ARGUMENTS = {
    "covariates": lambda t: {"x": t[["u", "v"]], "gate_x": t["v"], "offset": t["u"]},
    "rows": lambda t: {"weights": t["u"], "trials": t["group"], "labels": t["flag"]},
    "survey": lambda t: {"sampling_weights": t["v"], "strata": t["flag"], "clusters": t["group"]},
    "inexact": lambda t: {"censored": t["flag"], "truncated": (t["y"] - t["u"], None)},
    "others": lambda t: {"errors": t["u"], "groups": t["group"]},
}


def assert_same_rows(found, expected):
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(own, other)


@pytest.mark.parametrize("kind", ARGUMENTS)
def test_every_argument_follows_the_index_of_y(kind):
    expected = em.Data(TABLE["y"], **ARGUMENTS[kind](TABLE))
    assert_same_rows(em.Data(TABLE["y"], **ARGUMENTS[kind](SHUFFLED)), expected)
    if kind != "covariates":
        assert_same_rows(
            em.Data.from_formula("y ~ 1", TABLE, **ARGUMENTS[kind](SHUFFLED)), expected
        )


def test_intervals_and_sequences_follow_it_too():
    def intervals(table):
        return em.Data.intervals(TABLE["y"], table["y"] + table["u"], x=table["v"])

    assert_same_rows(intervals(SHUFFLED), intervals(TABLE))
    halves = [TABLE[:3], TABLE[3:]]
    data = em.Data([own[["y"]] for own in halves], x=[own[["u"]][::-1] for own in halves])
    np.testing.assert_array_equal(data.x, TABLE[["u"]])


def test_an_index_that_only_counts_rows_may_mean_either():
    plain = TABLE.reset_index(drop=True)
    ordered = plain.sort_values("u")
    with pytest.warns(UserWarning, match="x has its index in another order, and was matched by it"):
        assert em.Data(ordered["y"], x=plain["u"]).x.ravel().tolist() == ordered["u"].tolist()
    assert em.Data(SHUFFLED["y"], x=plain["u"]).x.ravel().tolist() == plain["u"].tolist()
    with pytest.warns(UserWarning, match="matched by position, since the responses have no index"):
        em.Data(TABLE["y"].to_numpy(), x=TABLE["u"], weights=SHUFFLED["u"])


def test_an_index_that_cannot_match_the_rows_is_named():
    repeated = TABLE.set_index("group")
    with pytest.raises(ValueError, match="weights has its rows in another order"):
        em.Data(repeated["y"], weights=repeated["u"].sort_values())
    with pytest.warns(UserWarning, match="x has other labels.*by position"):
        lagged = em.Data(TABLE["y"][1:], x=TABLE["y"][:-1])
    assert lagged.x.ravel().tolist() == TABLE["y"].tolist()[:-1]


def test_the_index_is_no_part_of_the_datas_form():
    assert jax.tree.structure(em.Data(TABLE["y"])) == jax.tree.structure(em.Data(SHUFFLED["y"]))
