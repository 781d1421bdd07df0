"""Survival curves, items of many levels, dates, and ellipses beside other families."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import emjax as em
from tests.laws.cells import cell_of
from tests.laws.models import MODELS

CHAIN = em.HMM(em.Poisson(rate=[2, 12]), initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.2, 0.8]])
LUNG = pd.DataFrame(em.datasets.load("lung").table)


def lines_by_name(ax):
    """Each fitted curve, with the Kaplan-Meier one that was drawn before it."""
    pairs = zip(ax.lines[1::2], ax.lines[::2])
    return {fitted.get_label(): (fitted.get_data(), steps.get_data()) for fitted, steps in pairs}


def assert_is_kaplan_meier(steps, peer):
    times, heights = steps
    np.testing.assert_allclose(heights[np.searchsorted(times, peer.surv_times)], peer.surv_prob)


def test_survival_by_class_weights_each_row_by_its_posterior():
    ill = em.GLM("weibull", coef=[5.3, 0.3], sigma=0.7)
    model = em.Mixture({"ill": ill, "cured": em.PointMass(np.inf)}, weights=[0.9, 0.1])
    died = LUNG["status"] == 2
    data = em.Data(LUNG["time"], x=LUNG["sex"], censored=~died)
    found = lines_by_name(em.plot.overview(model, data).axes[0])
    assert list(found) == ["all", "ill", "cured"]
    times = found["all"][0][0]
    scales = np.exp(5.3 + 0.3 * LUNG["sex"].to_numpy())
    of_ill = stats.weibull_min.sf(times[:, None], 1 / 0.7, scale=scales).mean(1)
    np.testing.assert_allclose(found["ill"][0][1], of_ill)
    np.testing.assert_allclose(found["all"][0][1], 0.1 + 0.9 * of_ill)
    assert_is_kaplan_meier(found["all"][1], SurvfuncRight(LUNG["time"], died))
    weights = model.predict_proba(data)[:, 0]
    peer = SurvfuncRight(LUNG["time"], died, freq_weights=weights)
    assert_is_kaplan_meier(found["ill"][1], peer)
    assert len(em.plot.regression(model, data).lines) == 2


def test_survival_by_arm_allows_for_delayed_entry():
    table = LUNG.assign(entry=1 + LUNG["time"] * (LUNG["age"] % 3 / 4 + 1e-3))
    died, model = table["status"] == 2, em.Exponential(rate=0.002)
    data = em.Data(table["time"], censored=~died, truncated=(table["entry"], None))
    arms = table["sex"].map({1: "men", 2: "women"}).set_axis(table.index)
    (times, fitted), steps = lines_by_name(em.plot.survival(model, data, by=arms))["women"]
    np.testing.assert_allclose(fitted, np.exp(-0.002 * (times - table["entry"].min())))
    women = table[arms == "women"]
    assert_is_kaplan_meier(
        steps, SurvfuncRight(women["time"], women["status"] == 2, women["entry"])
    )
    with pytest.raises(TypeError, match=r"censored on the right.* residuals"):
        em.plot.survival(model, em.Data.intervals([1, 2], [2, 3]))


def test_items_of_three_levels_have_one_label_and_a_bar_in_each_class():
    chances = np.random.default_rng(0).dirichlet([1, 1, 1], (2, 12))
    model = em.Mixture(em.Categorical(3, probabilities=chances), weights=[0.5, 0.5])
    ax = em.plot.profiles(em.fit(model, model.sample(0, 300), fixed=["probabilities", "weights"]))
    assert len(ax.get_yticklabels()) == 12
    widths = np.reshape([bar.get_width() for bar in ax.patches], (12, 3, 2))
    np.testing.assert_allclose(widths, chances.transpose(1, 2, 0))
    assert ax.get_legend_handles_labels()[1] == ["0", "1", "2"]


@pytest.mark.parametrize("given", ["index", "periods", "time"])
def test_a_series_lies_on_its_dates_under_its_probabilities(given):
    days, y = pd.date_range("2020-01-01", periods=30), CHAIN.sample(0, 30)[:, 0]
    data = {
        "index": pd.Series(y, days.tz_localize("Asia/Tokyo")),
        "periods": pd.Series(y, days.to_period()),
        "time": em.Data(y[::-1], time=days[::-1]),
    }[given]
    ax = em.plot.states(CHAIN, data)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[dates.date2num(days), y])
    lowest = ax.child_axes[0].collections[0].get_paths()[0].vertices
    tops = [lowest[lowest[:, 0] == day, 1].max() for day in dates.date2num(days)]
    np.testing.assert_allclose(tops, CHAIN.predict_proba(y)[:, 0])


def test_many_short_sequences_lie_over_one_another():
    data = em.Data(CHAIN.sample(0, lengths=[4] * 200), lengths=[4] * 200)
    ax = em.plot.states(CHAIN, data)
    assert len(ax.lines) == 1
    assert ax.get_xlim()[1] < 4
    lowest = ax.child_axes[0].collections[0].get_paths()[0].vertices
    tops = [lowest[lowest[:, 0] == step, 1].max() for step in range(4)]
    np.testing.assert_allclose(tops, CHAIN.predict_proba(data)[:, 0].reshape(-1, 4).mean(0))


def test_pairs_keeps_its_ellipses_beside_noise_and_categories():
    means, variances = np.array([[0, 1], [5, 8.0]]), np.array([[1, 4], [2, 0.5]])
    normal = em.Gaussian("diag", mean=means, covariance=variances)
    noisy = em.Mixture(
        {"noise": em.Uniform(-9, 15), "cluster": (normal, 2)}, weights=[0.2, 0.4, 0.4]
    )
    coin = em.Bernoulli(probability=[0.2, 0.8])
    mixed = em.Mixture(em.Independent([(coin, [0]), (normal, [1, 2])]), weights=[0.5, 0.5])
    for model in noisy, mixed:
        figure = em.plot.pairs(model, model.sample(0, 200))
        ellipses = figure.axes[-1].patches
        np.testing.assert_allclose([own.center for own in ellipses], means)
        areas = [own.width * own.height / 4 for own in ellipses]
        np.testing.assert_allclose(areas, stats.chi2.ppf(0.9, 2) * variances.prod(1) ** 0.5, 1e-6)
    across = figure.axes[0].collections[0].get_offsets()[:, 0]
    assert not figure.axes[0].patches
    assert len(np.unique(across)) == 200
    assert set(across.round()) == {0, 1}


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_overview_draws_every_model_or_names_a_picture_that_does(name):
    cell = cell_of(name, "plain")
    try:
        assert em.plot.overview(cell.start, cell.rows.data()).axes
    except TypeError as refusal:
        assert "use estimates" in str(refusal)
    plt.close("all")
