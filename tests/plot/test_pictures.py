"""What is drawn is the fit's own numbers, under the user's names."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import emjax as em
from tests.helpers import IRIS
from tests.models.hmm.brute_force import gaussian_hmm


@pytest.mark.parametrize("library", [pd, pl])
def test_density_is_the_marginal_and_names_come_from_the_frame(iris_fit, library):
    frame = library.DataFrame(dict(zip(["a", "b", r"$\cost$", "d"], IRIS.T)))
    ax = em.plot.density(iris_fit.model, frame, column=r"$\cost$")
    weights, mean, covariance = iris_fit.model.parameters().values()
    grid, heights = ax.lines[0].get_data()
    expected = stats.norm.pdf(grid[:, None], mean[:, 2], covariance[:, 2, 2] ** 0.5) @ weights
    np.testing.assert_allclose(heights, expected, rtol=1e-4)
    assert "cost" in ax.get_xlabel()


def test_ellipses_hold_nine_tenths(iris_fit):
    ellipse = em.plot.pairs(iris_fit, columns=[2, 3]).axes[0].patches[1]
    mean, covariance = (
        iris_fit.model.family.mean[1, 2:],
        iris_fit.model.family.covariance[1, 2:, 2:],
    )
    points = np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000)
    on_circle = ellipse.get_patch_transform().inverted().transform(points)
    assert (np.hypot(*on_circle.T) < 1).mean() == pytest.approx(0.9, abs=0.01)


def test_regression_lines_and_states():
    x = np.linspace(0, 2, 40)
    model = em.Mixture(em.GLM("poisson", coef=[[0, 1], [3, -1]]), weights=[0.5, 0.5])
    grid, means = em.plot.regression(model, em.Data(np.arange(40), x=x)).lines[1].get_data()
    np.testing.assert_allclose(means, np.exp(3 - grid))

    runs = [np.array([0.0, 0.1, 5, 5.2]), np.array([5.1, np.nan, 2])]
    ax = em.plot.states(gaussian_hmm(), runs)
    assert ax.collections[2].get_offsets().tolist()[:3] == [[2, 5], [3, 5.2], [4, 5.1]]
    with pytest.raises(TypeError, match="has no states"):
        em.plot.states(model, em.Data(np.arange(40), x=x))


def test_traces_estimates_and_criteria(iris_fit):
    lines = em.plot.traces(iris_fit).lines
    assert [line.get_ydata()[-1] for line in lines[:-1]] == [
        s.log_likelihood for s in iris_fit.starts
    ]
    bars = em.plot.estimates(iris_fit, "weights").axes[0].lines[::2]
    np.testing.assert_allclose([bar.get_xdata() for bar in bars], iris_fit.intervals()["weights"])
    selection = em.select(em.Gaussian(), IRIS, components=range(1, 6))
    line, best = em.plot.criteria(selection).lines
    assert best.get_xydata().tolist() == [[2, line.get_ydata().min()]] == [[2, selection.best.bic]]


def test_one_name_is_not_taken_for_its_letters():
    model, rows = em.Poisson(rate=[2.0, 5.0]), pd.DataFrame({"a": [1, 3], "b": [4, 6]})
    with pytest.raises(ValueError, match=r"lack: \['ab'\]"):
        em.plot.pairs(model, rows, columns="ab")
    with pytest.raises(ValueError, match="pairs needs two columns"):
        em.plot.pairs(model, rows, columns="a")


def test_models_as_components_are_drawn_or_refused_by_name():
    # Each sequence's level shows its class, and each step's its state.
    y = np.array([1, 12, 1, 1, 100, 100, 300, 100])
    sequences = em.Data(y, lengths=[4, 4])
    chain = {"initial": [0.5, 0.5], "transition": np.full((2, 2), 0.5)}
    hmms = em.Mixture(em.HMM(em.Poisson(rate=[[1, 12], [100, 300]]), 2, **chain), weights=[0.5] * 2)
    ax = em.plot.overview(hmms, sequences).axes[0]
    drawn = {dots.get_label(): dots.get_offsets()[:, 0].tolist() for dots in ax.collections}
    assert drawn == {
        "component 0, state 0": [0, 2, 3],
        "component 0, state 1": [1],
        "component 1, state 0": [4, 5, 7],
        "component 1, state 1": [6],
    }
    with pytest.raises(TypeError, match=r"Mixture\(HMM.* no density of a single step"):
        em.plot.density(hmms, sequences)
    with pytest.raises(TypeError, match=r"Mixture\(HMM.* are models; draw component"):
        em.plot.regression(hmms, sequences)

    rates, inner = np.array([[1, 12], [100, 300]]), np.array([[0.3, 0.7], [0.6, 0.4]])
    nested = em.Mixture(em.Mixture(em.Poisson(rate=rates), 2, weights=inner), weights=[0.5, 0.5])
    groups = em.Data(y, groups=[0] * 4 + [1] * 4)
    grid, heights = em.plot.density(nested, groups).lines[0].get_data()
    expected = stats.poisson.pmf(grid[:, None], rates.ravel()) @ inner.ravel() / 2
    np.testing.assert_allclose(heights, expected, rtol=1e-6)


def test_a_panel_shows_the_shares_that_were_seen_and_those_expected():
    """Half of the subjects leave early, which must not swell the share of those who died."""
    rates = np.array([[0, 0.3], [0, 0]])
    model = em.MarkovChain(transition=em.Rates(rates, rates=rates), initial="given")
    rows = pd.DataFrame({"id": np.repeat(np.arange(800), 25), "time": np.tile(np.arange(25), 800)})
    rows["time"] = rows["time"] / 4
    rows["state"] = model.simulate(0, sequence=rows["id"], time=rows["time"]).states
    is_after_death = rows.groupby("id")["state"].shift() == 1
    rows = rows[~is_after_death & (rows["time"] <= np.where(rows["id"] % 2, 2, 6))]
    figure = em.plot.overview(model, em.Data(rows["state"], sequence=rows["id"], time=rows["time"]))
    (times, seen), (_, expected) = (line.get_data() for line in figure.axes[1].lines[:2])
    np.testing.assert_allclose(expected, np.exp(-0.3 * times), 1e-6)
    np.testing.assert_allclose(seen, expected, atol=0.04)


def test_items_shows_the_curves_and_the_information():
    model = em.LatentTrait(discrimination=[1.0, 2.0], intercept=[0.0, -1.0])
    left, right = em.plot.items(model).axes
    trait, heights = left.lines[1].get_data()
    chances = 1 / (1 + np.exp(-np.outer(trait, [1, 2]) - [0, -1]))
    np.testing.assert_allclose(heights, chances[:, 1])
    np.testing.assert_allclose(right.lines[-1].get_ydata(), chances * (1 - chances) @ [1, 4])
    levels = em.plot.items(model, item=1).axes[0]
    np.testing.assert_allclose(levels.lines[0].get_ydata(), 1 - heights)
    with pytest.raises(TypeError, match="items shows a LatentTrait"):
        em.plot.items(em.Poisson(rate=1.0))


@pytest.mark.thorough
def test_a_mixed_model_of_counts_shows_the_mean_over_the_groups():
    model = em.MixedEffects(response="poisson", coef=[0.0, 1.0], random_covariance=[[0.5]])
    data = em.Data([1, 3, 7, 0, 2, 4], x=[0, 1, 2] * 2, groups=[0, 0, 0, 1, 1, 1])
    across, heights = em.plot.regression(model, data).lines[0].get_data()
    np.testing.assert_allclose(heights, np.exp(across + 0.25), rtol=1e-6)
