import jax
import numpy as np
import pytest
import scipy

import emjax as em
from emjax.data import packing
from emjax.models.problem import validate
from emjax.parameters.parametrised import n_free
from tests.helpers import assert_same, numerical_covariance
from tests.models.state_space.joint_normal import draw, given, moments, random_parameters

AIR = em.datasets.load("airquality").data
LEVEL = em.StateSpace(1, transition=1, loadings=1)
HELD = ("transition", "loadings")
thorough = pytest.mark.thorough


def problem(seed, n, d, structure, lengths, missing=0.2):
    random = np.random.default_rng(seed)
    p = random_parameters(random, n, d, structure, 2)
    xs = [random.normal(size=(length, 2)) + 3 for length in lengths]
    ys = [draw(random, p, len(x), x) for x in xs]
    for y in ys if missing else ():
        y[random.random(y.shape) < missing], y[3:4] = np.nan, np.nan
    return p, ys, xs


@pytest.mark.quick_cases("2-5-full")
@pytest.mark.parametrize(("n", "d", "structure"), [(2, 5, "full"), (3, 2, "diag"), (5, 7, "diag")])
def test_the_recursions_give_the_joint_normal(n, d, structure):
    for seed in range(3):
        p, ys, xs = problem(seed, n, d, structure, [7, 1, 5])
        model, data = em.StateSpace(n, structure, **p), em.Data(ys, x=xs)
        densities, states, rows = zip(*(given(p, y, x) for y, x in zip(ys, xs)))
        np.testing.assert_allclose(np.add.reduceat(model.log_prob(data), [0, 7, 8]), densities)
        for found, expected in zip(model.smooth(data), zip(*states)):
            np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-9)
        np.testing.assert_allclose(model.impute(data), np.vstack([mean for mean, _ in rows]))


def test_filtering_and_forecasting_use_only_the_past():
    p, (y,), (x,) = problem(0, 2, 2, "full", [9])
    model, past = em.StateSpace(2, **p), em.Data(y[:6], x=x[:6])
    y[6:] = np.nan
    _, states, rows = given(p, y, x)
    for found, expected in zip(model.filter(past), states):
        np.testing.assert_allclose(found[5], expected[5])
    for found, expected in zip(model.forecast(past, x=x[6:]), rows):
        np.testing.assert_allclose(found, expected[6:])


@pytest.mark.quick_cases("2-5-full")
@pytest.mark.parametrize(
    ("n", "d", "structure"), [(2, 5, "full"), (3, 2, "diag"), (2, 3, "full"), (5, 7, "diag")]
)
def test_a_balanced_panel_shares_its_covariances_and_takes_the_same_step(
    n, d, structure, monkeypatch
):
    monkeypatch.setattr(packing, "_BLOCK_ROWS", 1)  # Two blocks, and a lane of padding.
    p, ys, xs = problem(0, n, d, structure, [6] * 11, 0)
    model, weights = em.StateSpace(n, structure, **p), np.arange(1.0, 12)
    balanced = em.Data(ys, x=xs, weights=weights)
    # A shorter sequence that counts for nothing gives every lane covariances of its own.
    uneven = em.Data([*ys, ys[0][:2]], x=[*xs, xs[0][:2]], weights=[*weights, 0])
    for data in balanced, uneven:
        checked = validate(model, data, ())
        assert checked.model.cut(checked.data, 0).stack.has_like_lanes == (data is balanced)
    shared, apart = em.step(model, balanced), em.step(model, uneven)
    assert shared[1] == pytest.approx(weights @ [given(p, y, x)[0] for y, x in zip(ys, xs)])
    for name, value in shared[0].parameters().items():
        np.testing.assert_allclose(value, apart[0].parameters()[name], atol=1e-9)


def test_a_missing_step_unbalances_a_panel():
    p, ys, xs = problem(0, 1, 2, "full", [6] * 3, 0)
    ys[1][2] = np.nan
    checked = validate(em.StateSpace(1, **p), em.Data(ys, x=xs), ())
    assert not checked.model.cut(checked.data, 0).stack.has_like_lanes


def level_series(seed=0, step=3.0):
    random = np.random.default_rng(seed)
    y = 1000 + step * random.normal(size=80).cumsum() + 5 * random.normal(size=80)
    y[[7, 30, 31]] = np.nan
    return y[:, None]


@pytest.fixture(scope="module")
def level_fit():
    return em.fit(LEVEL, level_series(), fixed=HELD)


def test_a_local_level_is_the_maximum_of_the_joint_normal(level_fit):
    p, names = level_fit.model.parameters(), ("transition_noise", "noise", "initial_mean")

    def density(point):
        return given(p | {n: np.full_like(p[n], v) for n, v in zip(names, point)}, level_series())[
            0
        ]

    best = scipy.optimize.minimize(lambda v: -density(v), [9, 25, 1000], method="Nelder-Mead")
    assert level_fit.converged and level_fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert level_fit.n_parameters == 3 and p["offset"] == 0 and set(level_fit.fixed) == set(HELD)
    expected = numerical_covariance(density, best.x, [0.01, 0.01, 0.1]).diagonal() ** 0.5
    errors = level_fit.standard_errors()
    np.testing.assert_allclose([errors[name].item() for name in names], expected, rtol=2e-3)
    assert errors["initial_covariance"] == errors["offset"] == 0


def test_a_level_that_never_moves_is_a_boundary(level_fit):
    with pytest.warns(em.FitWarning, match="transition_noise .* boundary"):
        fit = em.fit(LEVEL, level_series(1, 0), fixed=HELD)
    assert fit.converged and fit.n_iter < 200 and fit.model.transition_noise < 1e-4


def test_a_saved_fit_is_the_same(level_fit, tmp_path):
    em.save(tmp_path / "fit.emjax", level_fit)
    assert em.load(tmp_path / "fit.emjax").summary() == level_fit.summary()
    model = em.StateSpace(2, "diag", **problem(0, 2, 3, "diag", [2])[0])
    em.save(tmp_path / "model.emjax", model)
    np.testing.assert_array_equal(em.load(tmp_path / "model.emjax").coef, model.coef)


@pytest.mark.parametrize(
    ("n", "d", "structure", "fixed"),
    [
        (1, 1, "full", ()),
        (2, 4, "diag", ()),
        (2, 1, "full", ()),
        (3, 2, "full", ()),
        (2, 3, "full", ("transition_noise",)),
        (2, 3, "diag", ("transition",)),
        (2, 2, "full", ("loadings", "initial_mean")),
        (2, 3, "full", ("initial_covariance",)),
    ],
)
def test_the_count_is_the_rank_of_the_map_to_the_moments(n, d, structure, fixed):
    p, columns = random_parameters(np.random.default_rng(0), n, d, structure), []
    for name in p.keys() - set(fixed):
        for unit in np.eye(p[name].size).reshape(-1, *p[name].shape):
            step = 1e-5 * (unit + unit.T if "noise" in name or "covariance" in name else unit)
            (m, c), (mm, cc) = (moments(p | {name: p[name] + s}, 8) for s in (step, -step))
            columns.append(np.r_[(m - mm)[8 * n :], (c - cc)[8 * n :, 8 * n :].ravel()] / 2e-5)
    checked = validate(
        em.StateSpace(n, structure, **p), np.random.default_rng(0).random((9, 8, d)), fixed
    )
    count = n_free(checked.model, checked.data.header(), checked.fixed)
    assert count == np.linalg.matrix_rank(columns, 1e-6)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (lambda: em.StateSpace(0), AIR, "n_states"),
        (lambda: em.StateSpace(1, "tied"), AIR, "structure"),
        (lambda: em.StateSpace(2, loadings=np.ones((3, 2))), AIR, "loadings has shape"),
        (lambda: em.StateSpace(1, transition_noise=-1), AIR, "positive semidefinite"),
        (lambda: em.StateSpace(1, transition_noise=0), AIR, "transition_noise has a variance"),
        (lambda: em.StateSpace(1, "diag", noise=0), AIR, "noise has a variance of zero"),
        (lambda: em.StateSpace(1, coef=np.ones(4)), AIR, "needs covariates"),
        (lambda: em.StateSpace(1), np.c_[np.arange(9), np.ones(9)], "column 1 is constant"),
        (lambda: em.StateSpace(1), em.Data([1, 1, 2, 3], lengths=[2, 2], weights=[1, 0]), "const"),
        (lambda: em.StateSpace(1), em.Data([1, 2, 4], groups=[0, 0, 1]), "groups"),
    ],
)
def test_bad_input_is_named(model, data, words):
    with pytest.raises(ValueError, match=words):
        em.fit(model(), data)


@thorough
@pytest.mark.parametrize(
    ("structure", "lengths", "fixed"),
    [
        ("full", [150], ()),
        ("diag", [*range(1, 12)] * 8, ("offset", "transition_noise")),
    ],
)
def test_em_ascends_to_where_the_joint_normal_is_flat(structure, lengths, fixed):
    p, ys, xs = problem(4, 2, 4, structure, lengths, 0.1)
    start, data = em.StateSpace(2, structure, **p), em.Data(ys, x=xs)
    fit = em.fit(start, data, fixed=fixed, tol=1e-10)
    found, random = fit.model.parameters(), np.random.default_rng(0)

    def density(values):
        return sum(given(values, y, x)[0] for y, x in zip(ys, xs))

    assert fit.converged and np.diff(fit.trace).min() > -1e-9
    np.testing.assert_allclose(fit.trace[[0, -1]], [density(p), density(found)], rtol=1e-10)
    for name, value in found.items():
        step = 1e-5 * random.normal(size=value.shape) * (value != p[name])
        step = step + step.T if "noise" in name or "covariance" in name else step
        assert (
            abs(density(found | {name: value + step}) - density(found | {name: value - step}))
            < 1e-7
        )
        assert name not in fixed or (value == p[name]).all()


@thorough
def test_more_states_than_columns_converge_to_the_companion_form():
    shocks, noise = np.random.default_rng(0).normal(size=(2, 600))
    y = scipy.signal.lfilter([1], [1, -1.2, 0.6], shocks) + noise
    fit = em.fit(em.StateSpace(2), y, restarts=1)
    assert fit.converged and fit.n_parameters == 8  # Those of an ARMA(2, 2), and a first state.
    np.testing.assert_allclose(fit.model.transition, [[0, 1], [-0.6, 1.2]], atol=0.15)


@pytest.fixture(scope="module")
def air_fit():
    return em.fit(em.StateSpace(1, "diag"), AIR, restarts=4)


@thorough
def test_a_dynamic_factor_agrees_with_statsmodels(air_fit):
    mlemodel = pytest.importorskip("statsmodels.tsa.statespace.mlemodel")
    p, peer = air_fit.model.parameters(), mlemodel.MLEModel(AIR.y, 1)
    peer["design"], peer["obs_intercept"] = p["loadings"], p["offset"]
    peer["obs_cov"], peer["selection"] = np.diag(p["noise"]), np.eye(1)
    peer["transition"], peer["state_cov"] = p["transition"], p["transition_noise"]
    peer.ssm.initialize_known(p["initial_mean"], p["initial_covariance"])
    expected = peer.ssm.smooth()
    assert air_fit.n_parameters == 14 and air_fit.log_likelihood == pytest.approx(expected.llf)
    np.testing.assert_allclose(air_fit.model.smooth(AIR).mean, expected.smoothed_state.T, 1e-6)
    louis, observed = air_fit.standard_errors("louis"), air_fit.standard_errors()
    for name in p:
        np.testing.assert_allclose(louis[name], observed[name], rtol=1e-4)
    assert [ax.get_ylabel() for ax in em.plot.overview(air_fit).axes] == list(AIR.columns)


@thorough
def test_float32_ends_at_the_same_maximum(air_fit):
    fit = em.fit(em.StateSpace(1, "diag"), AIR.y.astype(np.float32), restarts=1)
    assert fit.converged and fit.model.noise.dtype == np.float32
    assert fit.log_likelihood == pytest.approx(air_fit.log_likelihood, abs=0.01)


@thorough
def test_a_weight_counts_a_whole_sequence():
    p, ys, _ = problem(0, 1, 2, "full", [9, 4, 6], 0)
    del p["coef"]
    weighted = em.step(em.StateSpace(1, **p), em.Data(ys, weights=[1, 3, 1]))
    repeated = em.step(em.StateSpace(1, **p), [*ys, ys[1], ys[1]])
    jax.tree.map(np.testing.assert_allclose, weighted, repeated)
    assert jax.tree.structure(weighted[0]) == jax.tree.structure(em.StateSpace(1, **p))


def test_weights_and_copies_hold_the_same_entries():
    random = np.random.default_rng(0)
    slow, fast, wild = (random.normal(size=(30, 4)) for _ in range(3))
    slow[:, 0] += 5 * np.sin(np.arange(30) / 4)
    fast[:, 1:] += 3 * np.sin(np.arange(30) / 4)[:, None]
    for weights in [3, 0, 0], [1, 0, 0], [1, 40, 0], [40, 1, 0]:
        ys = [slow, fast, 1e6 * wild.cumsum(0)]
        copies = [y for y, count in zip(ys, weights) for _ in range(count)]
        for n in 1, 2:
            checked = (
                validate(em.StateSpace(n), d) for d in (em.Data(ys, weights=weights), copies)
            )
            assert len({problem.fixed for problem in checked}) == 1


def test_a_sequence_of_weight_3_is_three_copies():
    y, other = level_series(), level_series(1)[:9]
    weighted = em.fit(LEVEL, em.Data([y, other], weights=[3, 0]), fixed=HELD)
    copied = em.fit(LEVEL, [y, y, y], fixed=HELD)
    assert weighted.log_likelihood == pytest.approx(3 * given(copied.model.parameters(), y)[0])
    assert weighted.n_parameters == copied.n_parameters == 3
    assert_same(weighted.model.parameters(), copied.model.parameters(), rtol=1e-5)
    assert_same(weighted.standard_errors(), copied.standard_errors(), rtol=1e-5)


@thorough
def test_draws_have_the_moments_of_the_joint_normal():
    p = random_parameters(np.random.default_rng(0), 2, 2, "full")
    y, states = em.StateSpace(2, **p).simulate(0, lengths=[3] * 20_000)
    drawn, (mean, covariance) = np.hstack([states.reshape(-1, 6), y.reshape(-1, 6)]), moments(p, 3)
    variances = covariance.diagonal()
    assert (abs(drawn.mean(0) - mean) < 4 * np.sqrt(variances / 20_000)).all()
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / 20_000)
    assert (abs(np.cov(drawn.T) - covariance) < 4 * errors).all()


@thorough
def test_a_gradient_through_the_fit_is_that_of_differences():
    truth = em.StateSpace(1, "diag", **random_parameters(np.random.default_rng(1), 1, 3, "diag"))
    y, direction = truth.sample(0, 100), np.random.default_rng(0).normal(size=(100, 3))
    with jax.enable_x64(True):
        both = jax.jit(
            jax.value_and_grad(lambda y: em.solve(truth, y, tol=1e-13).model.loadings.sum())
        )
        slope = float((both(y)[1] * direction).sum())
        ends = [float(both(y + step * direction)[0]) for step in (0.01, -0.01)]
    assert slope == pytest.approx((ends[0] - ends[1]) / 0.02, rel=2e-3)


@thorough
def test_select_ranges_over_the_states():
    p = random_parameters(np.random.default_rng(2), 2, 6, "diag")
    y = em.StateSpace(2, "diag", **p).sample(0, 300)
    found = em.select(em.StateSpace(1, "diag"), y, components=[1, 2], restarts=1)
    assert found.best.model.n_states == 2 and len(found.table) == 2


@thorough
def test_with_a_prior_the_fit_is_the_posterior_mode():
    def prior(parameters):
        return -((parameters["noise"] - 10) ** 2).sum() / 20

    model = em.StateSpace(1, transition=1, loadings=1, prior=prior)
    p = em.fit(model, level_series(), fixed=HELD).model.parameters()
    names = "transition_noise", "noise", "initial_mean"

    def posterior(point):
        moved = p | {name: np.full_like(p[name], value) for name, value in zip(names, point)}
        return given(moved, level_series())[0] + prior(moved)

    mode = [p[name].item() for name in names]
    best = scipy.optimize.minimize(lambda point: -posterior(point), mode, method="Nelder-Mead")
    assert posterior(mode) == pytest.approx(-best.fun, abs=1e-5)
