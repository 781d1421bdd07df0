import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy
from scipy.special import logsumexp

import emjax as em
from tests.helpers import APPLIED, numerical_covariance, table

CHICKS = table("chickweight")
GROWTH = em.MixedEffects(slopes=["time"])
thorough = pytest.mark.thorough


def chicks(frame=CHICKS, **options):
    return em.Data.from_formula("weight ~ time", frame, groups="chick", **options)


def by_brute_force(parameters, y, x, groups, slopes=(0,)):
    """Each group's log-density and expected effects, from its whole covariance matrix."""
    terms, found = np.column_stack([np.ones(len(y)), x]), []
    for group in np.unique(groups):
        own = (groups == group) & ~np.isnan(y)
        z, spread = terms[own][:, [0, *np.add(slopes, 1)]], parameters["random_covariance"]
        covariance = z @ spread @ z.T + parameters["sigma"] ** 2 * np.eye(own.sum())
        errors = y[own] - terms[own] @ parameters["coef"]
        solved = np.linalg.solve(covariance, errors)
        density = -(np.linalg.slogdet(2 * np.pi * covariance)[1] + errors @ solved) / 2
        found.append((density, spread @ z.T @ solved))
    return tuple(map(np.array, zip(*found)))


def of_chicks(parameters, frame=CHICKS):
    return by_brute_force(parameters, *(frame[n].to_numpy() for n in ("weight", "time", "chick")))


def unpacked(point):
    covariance = point[[2, 3, 3, 4]].reshape(2, 2)
    return {"coef": point[:2], "random_covariance": covariance, "sigma": point[5]}


def packed(values):
    return np.r_[values["coef"], values["random_covariance"].ravel()[[0, 1, 3]], values["sigma"]]


@pytest.fixture(scope="module")
def fit():
    return em.fit(GROWTH, chicks())


def test_chicks_agree_with_nlme(fit):
    published = next(value for name, value in APPLIED.items() if name.startswith("chickweight"))
    assert fit.converged and fit.n_iter < 30 and fit.n_parameters == 6
    assert fit.log_likelihood == pytest.approx(published["log_likelihood"], abs=1e-6)
    for name, value in fit.model.parameters().items():
        np.testing.assert_allclose(value, published[name], rtol=1e-4)


def test_errors_are_those_of_the_hessian(fit):
    point = packed(fit.model.parameters())
    covariance = numerical_covariance(lambda p: of_chicks(unpacked(p))[0].sum(), point, point / 1e4)
    np.testing.assert_allclose(packed(fit.standard_errors()), covariance.diagonal() ** 0.5, 1e-3)
    assert "random_covariance[intercept, time]" in fit.summary()


@pytest.mark.parametrize("seed", range(4))
def test_densities_and_effects_are_those_of_the_joint_normal(seed):
    random = np.random.default_rng(seed)
    groups = random.permutation(np.repeat(list("qbzakc"), [1, 2, 3, 4, 10, 20]))
    x, y, root = random.normal(size=(40, 3)) + 5, random.normal(size=40), random.normal(size=(3, 2))
    x[groups == "k", 2], y[np.flatnonzero(groups == "c")[:3]] = 1.5, np.nan
    values = {"coef": random.normal(size=4), "random_covariance": root @ root.T, "sigma": 0.7}
    model, data = em.MixedEffects([2, 0], **values), em.Data(y, x=x, groups=groups)
    densities, effects = by_brute_force(values, y, x, groups, (2, 0))
    firsts, numbers = np.unique(groups, return_index=True, return_inverse=True)[1:]
    found = model.log_prob(data)
    np.testing.assert_allclose(found[firsts], densities, rtol=1e-9)
    assert np.count_nonzero(found) == 6
    np.testing.assert_allclose(model.random_effects(data), effects, rtol=1e-7)
    terms = np.column_stack([np.ones(40), x])
    means = terms @ values["coef"] + (terms[:, [0, 3, 1]] * effects[numbers]).sum(1)
    np.testing.assert_allclose(model.impute(data)[:, 0], np.where(np.isnan(y), means, y))


def without_effects(seed=2):
    return CHICKS.assign(weight=np.random.default_rng(seed).normal(size=len(CHICKS)))


def test_a_variance_of_zero_is_a_boundary(fit):
    frame = without_effects()
    with pytest.warns(em.FitWarning, match="random_covariance .* boundary"):
        flat = em.fit(GROWTH, chicks(frame))
    coef, (squares,), *_ = np.polyfit(frame.time, frame.weight, 1, full=True)
    assert flat.converged and flat.n_iter < 50
    assert flat.log_likelihood == pytest.approx(-289 * (np.log(2 * np.pi * squares / 578) + 1))
    np.testing.assert_allclose(flat.model.coef, coef[::-1], atol=1e-7)
    with pytest.warns(em.FitWarning, match="No standard error for random_covariance"):
        errors = flat.standard_errors()
    assert np.isnan(errors["random_covariance"]).all() and (errors["coef"] > 0).all()


def visits(times, **columns):
    """Data for 60 groups, with a row for each column of `times`."""
    times, random = np.broadcast_to(times, (60, np.shape(times)[-1])), np.random.default_rng(0)
    effects = random.normal(size=(2, 60, 1))
    y = 2 * effects[0] + (1 + effects[1]) * times + random.normal(size=times.shape)
    return em.Data(y.ravel(), x=times.ravel(), groups=np.indices(y.shape)[0].ravel(), **columns)


def doubts_identification(model, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        em.fit(model, data, restarts=1, max_iter=3, **options)
    return any("not all identified" in str(warning.message) for warning in caught)


ARMS = np.arange(60)[:, None]


@pytest.mark.parametrize(
    ("times", "is_confounded"),
    [
        ([0, 1], True),
        ([1e7, 1e7 + 1], True),
        (ARMS % 2 + [0, 0], True),
        (ARMS % 3 + [0, 0], False),
        (ARMS % 2 + [0, 1], False),
        (ARMS % 2 * [0, 0.01] + [0, 1], False),
    ],
)
def test_a_design_that_cannot_part_the_variances_is_reported(times, is_confounded):
    data = visits(times)
    terms = np.c_[np.ones(120), data.x - data.x.mean()].reshape(60, 2, 2)
    changes = [terms @ unit @ terms.mT for unit in ([[1, 0], [0, 0]], np.eye(2), 1 - np.eye(2))]
    changes.append(np.tile(np.eye(2), (60, 1, 1)))
    assert (np.linalg.matrix_rank(np.reshape(changes, (4, -1))) < 4) == is_confounded
    assert doubts_identification(em.MixedEffects([0]), data) == is_confounded


@thorough
def test_what_is_not_identified_has_no_standard_error():
    with pytest.warns(em.FitWarning, match="not all identified"):
        fit = em.fit(em.MixedEffects([0]), visits([0, 1]))
    with pytest.warns(em.FitWarning, match="No standard error for random_covariance, sigma"):
        errors = fit.standard_errors()
    changes = np.diff(visits([0, 1]).y.reshape(60, 2))
    assert errors["coef"][1] == pytest.approx(changes.std() / 60**0.5, rel=1e-4)


@thorough
def test_a_slope_of_two_arms_leaves_sigma_and_the_intercepts_variance_their_errors():
    with pytest.warns(em.FitWarning):
        errors = em.fit(em.MixedEffects([0]), visits(ARMS % 2 + [0, 0]), tol=1e-3).standard_errors()
    assert np.isnan(errors["random_covariance"]).tolist() == [[False, True], [True, True]]
    assert errors["sigma"] > 0


@thorough
def test_holding_an_entry_identifies_two_visits_and_sharing_does_not():
    data, start = visits([0, 1]), em.MixedEffects([0], random_covariance=np.eye(2), sigma=1)
    assert not doubts_identification(start, data, fixed="sigma")
    part = em.Independent({"growth": (start, [0])})
    assert not doubts_identification(part, data, fixed="growth.random_covariance[intercept, x0]")
    assert doubts_identification(em.Mixture(em.MixedEffects([0]), 2, shared="sigma"), data)


def test_a_start_on_the_boundary_leaves_it(fit):
    start = fit.model.with_parameters({"random_covariance": np.zeros((2, 2))})
    assert em.fit(start, chicks()).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_a_saved_fit_predicts_the_same(fit, tmp_path):
    em.save(tmp_path / "fit.emjax", fit)
    loaded = em.load(tmp_path / "fit.emjax")
    assert loaded.summary() == fit.summary()
    unnamed = em.Data(CHICKS.weight.to_numpy(), x=CHICKS.time.to_numpy(), groups=CHICKS.chick)
    expected = of_chicks(fit.model.parameters())[1]
    np.testing.assert_allclose(loaded.model.random_effects(unnamed), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (GROWTH, lambda: em.Data(CHICKS.weight, x=CHICKS[["time"]]), "each row's group"),
        (em.MixedEffects(["age"]), chicks, "'age', which is no column of x"),
        (em.MixedEffects([0, "time"]), chicks, "twice"),
        (em.MixedEffects(), lambda: em.Data([1, 2, 3], groups=[0, 1, 2]), "more than one row"),
        (em.MixedEffects(), lambda: em.Data([1, 2, 3], groups=[0, 0, 0]), "one group"),
        (em.MixedEffects(random_covariance=-1), chicks, "positive semidefinite"),
        (em.HMM(em.MixedEffects(), 2), chicks, "cannot be in an HMM"),
    ],
)
def test_bad_input_is_named(model, data, words):
    with pytest.raises(ValueError, match=words):
        em.fit(model, data())


@thorough
def test_many_uneven_groups_agree_with_statsmodels():
    mixed = pytest.importorskip("statsmodels.regression.mixed_linear_model")
    random = np.random.default_rng(0)
    groups = random.permutation(np.repeat(np.arange(400), random.integers(1, 14, 400)))
    x = np.column_stack([random.normal(size=len(groups)), groups % 2])
    effects = random.normal(size=(400, 2))[groups]
    y = x @ [1, 2] + effects[:, 0] + effects[:, 1] * x[:, 0] + random.normal(size=len(groups))
    terms, data = np.column_stack([np.ones(len(y)), x]), em.Data(y, x=x, groups=groups)
    peer = mixed.MixedLM(y, terms, groups, terms[:, :2]).fit(reml=False, gtol=1e-8)
    fit = em.fit(em.MixedEffects([0]), data)
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-5)
    np.testing.assert_allclose(fit.model.random_covariance, peer.cov_re, atol=1e-3)
    effects = np.array(list(peer.random_effects.values()))
    np.testing.assert_allclose(fit.model.random_effects(data), effects, atol=1e-3)


@thorough
def test_float32_ends_at_the_same_maximum(fit):
    narrow = em.Data(CHICKS[["weight"]].astype("f4"), x=CHICKS[["time"]], groups=CHICKS.chick)
    found = em.fit(GROWTH, narrow)
    assert found.converged and found.model.coef.dtype == np.float32
    np.testing.assert_allclose(
        packed(found.model.parameters()), packed(fit.model.parameters()), 2e-3
    )


@thorough
def test_the_origin_of_time_changes_nothing(fit):
    found = em.fit(GROWTH, chicks(CHICKS.assign(time=CHICKS.time + 2000)))
    assert found.converged and found.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)


@thorough
def test_a_sampling_weight_counts_a_whole_group():
    copies = 1 + CHICKS.chick % 2
    survey = em.fit(GROWTH, chicks(sampling_weights=copies.to_numpy()))
    twice = CHICKS[copies == 2].assign(chick=lambda frame: frame.chick + 100)
    expected = em.fit(GROWTH, chicks(pd.concat([CHICKS, twice]))).model.parameters()
    np.testing.assert_allclose(packed(survey.model.parameters()), packed(expected), rtol=1e-4)
    assert 0.3 < survey.standard_errors()["coef"][1] < 0.8


def test_within_independent_a_group_is_still_the_unit(fit):
    counts = np.random.default_rng(0).poisson(2 + CHICKS.chick % 2)
    parts = {"size": (fit.model, ["weight"]), "pecks": (em.Poisson(rate=2.0), ["pecks"])}
    model, frame = em.Independent(parts), CHICKS.assign(pecks=counts)
    copies = (1 + 2 * (CHICKS.chick % 2)).to_numpy()
    data = em.Data(
        frame[["weight", "pecks"]], x=frame[["time"]], groups=frame.chick, sampling_weights=copies
    )
    firsts = np.unique(frame.chick, return_index=True)[1]
    pecks = frame.assign(own=scipy.stats.poisson.logpmf(counts, 2)).groupby("chick").own.sum()
    by_group = of_chicks(fit.model.parameters())[0] + pecks.to_numpy()
    np.testing.assert_allclose(model.log_prob(data)[firsts], by_group)
    moved, log_likelihood = em.step(model, data)
    assert log_likelihood == pytest.approx(data.unit_weights[firsts] @ by_group)
    assert moved.parameters()["pecks.rate"] == pytest.approx(np.average(counts, weights=copies))


@thorough
def test_the_bootstrap_resamples_groups(fit):
    errors = fit.bootstrap(200).standard_errors()["coef"]
    np.testing.assert_allclose(errors, fit.standard_errors("sandwich")["coef"], rtol=0.2)


@thorough
def test_uncorrelated_effects_reach_their_boundary():
    frame = without_effects(7)
    frame["weight"] += np.random.default_rng(1).normal(size=51)[frame.chick.astype(int)]
    start = em.MixedEffects(["time"], random_covariance=np.eye(2))
    with pytest.warns(em.FitWarning, match="boundary"):
        fit = em.fit(start, chicks(frame), fixed="random_covariance[intercept, time]")

    def deviance(p):
        return -of_chicks(unpacked(np.r_[p[:2], p[2] ** 2, 0, p[3] ** 2, p[4]]), frame)[0].sum()

    best = scipy.optimize.minimize(deviance, [0, 0, 1, 0.01, 1])
    assert fit.n_parameters == 5 and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


@thorough
def test_a_gradient_through_the_fit_is_that_of_differences(fit):
    def variance(y):
        data = em.Data(y, x=CHICKS[["time"]], groups=CHICKS.chick)
        return em.solve(fit.model, data, tol=1e-12).model.random_covariance[1, 1]

    y, direction = CHICKS.weight.to_numpy(float), np.random.default_rng(0).normal(size=578)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(variance))
        slope = float(both(y)[1] @ direction)
        ends = [float(both(y + step * direction)[0]) for step in (0.1, -0.1)]
    assert slope == pytest.approx((ends[0] - ends[1]) / 0.2, rel=1e-3)


@thorough
def test_a_gated_growth_mixture_finds_its_classes():
    groups, x = np.repeat(np.arange(500), 5), np.tile(np.arange(5.0), 500)
    risk = np.random.default_rng(0).normal(size=500)[groups]
    values = {"coef": [[0, 0.0], [2, 1.5]], "sigma": [0.5, 0.7]}
    family = em.MixedEffects([0], random_covariance=[np.diag([1, 0.05])] * 2, **values)
    truth = em.Mixture(family, gate=em.SoftmaxGate(coef=[[0, 0], [0.0, 1]]))
    y, labels = truth.simulate(0, x=x, gate_x=risk, groups=groups)
    data = em.Data(y, x=x, gate_x=risk, groups=groups)
    fit = em.fit(em.Mixture(em.MixedEffects([0]), 2, gate=em.SoftmaxGate()), data, restarts=6)
    assert fit.converged and (fit.model.predict(data) == labels).mean() > 0.98
    found = fit.model.family.parameters()
    own = [by_brute_force({n: v[j] for n, v in found.items()}, y[:, 0], x, groups) for j in (0, 1)]
    gate = fit.model.parameters()["gate"] @ [np.ones(500), risk[::5]]
    expected = logsumexp(gate + [densities for densities, _ in own], 0) - logsumexp(gate, 0)
    assert fit.log_likelihood == pytest.approx(expected.sum())
    np.testing.assert_allclose(found["coef"], values["coef"], atol=0.25)
    np.testing.assert_allclose(fit.model.family.random_effects(data), [e for _, e in own], 1e-6)


@thorough
def test_components_can_share_their_covariance():
    fit = em.fit(em.Mixture(GROWTH, 2, shared="random_covariance"), chicks(), restarts=2)
    first, second = fit.model.family.random_covariance
    assert fit.converged and fit.n_parameters == 10 and np.allclose(first, second)
    for factor in 0.99, 1.01:
        moved = fit.model.with_parameters({"random_covariance": [factor * first] * 2})
        assert moved.log_prob(chicks()).sum() < fit.log_likelihood


@thorough
def test_the_picture_has_a_curve_for_each_chick(fit):
    (ax,) = em.plot.overview(fit).axes
    assert len(ax.collections[1].get_segments()) == 50 and ax.get_xlabel() == "time"
    assert em.plot.regression(fit.model, chicks()).get_ylabel() == "weight"


@thorough
def test_with_a_prior_the_fit_is_the_posterior_mode():
    def prior(parameters):
        return -((parameters["coef"][1] - 7) ** 2)

    def posterior(point):
        return of_chicks(unpacked(point))[0].sum() + prior(unpacked(point))

    mode = packed(
        em.fit(em.MixedEffects(slopes=["time"], prior=prior), chicks()).model.parameters()
    )
    best = scipy.optimize.minimize(lambda point: -posterior(point), mode, method="Nelder-Mead")
    assert posterior(mode) == pytest.approx(-best.fun, abs=1e-5)
    assert 7 < mode[1] < 8.2  # Without the prior it is 8.45.
