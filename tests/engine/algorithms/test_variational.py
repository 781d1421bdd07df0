import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp
from sklearn.mixture import BayesianGaussianMixture

import emjax as em

VB = {"algorithm": em.Variational(), "progress": False}
FAITHFUL = em.datasets.load("faithful").data
NIW = {"scale": [[2.0, 0.5], [0.5, 1.0]], "df": 3.5, "mean": [1.0, -1.0], "shrinkage": 0.2}


def process(family=None, k=20):
    return em.Mixture(family or em.Gaussian(), k, prior=em.DirichletProcess(1.0))


def blobs(seed, k, rows=600, gap=8, d=2):
    generator = np.random.default_rng(seed)
    centres = generator.normal(size=(k, d))
    centres *= gap / min(np.linalg.norm(a - b) for a, b in itertools.combinations(centres, 2))
    labels = generator.integers(k, size=rows)
    return centres[labels] + generator.normal(size=(rows, d)), labels


def n_in_use(fit):
    return int((fit.model.weights * fit.n_observations > 2).sum())


def assert_rises(fit):
    assert fit.converged
    assert np.isfinite(fit.trace).all()
    for trace in fit.traces:
        assert np.diff(trace).min(initial=0) >= -1e-12 * abs(trace[-1])


@pytest.fixture(scope="module")
def geyser():
    return em.fit(process(), FAITHFUL, **VB)


# Exact marginal likelihoods, each as likelihood times prior over posterior, at one point.


def gaussian_evidence(groups, structure="full"):
    scale, df, centre, shrinkage = (np.array(value)[()] for value in NIW.values())
    total, squares = 0, []
    for y in groups:
        mean = (shrinkage * centre + y.sum(0)) / (size := shrinkage + len(y))
        squares.append((y - mean).T @ (y - mean) + shrinkage * np.outer(*[mean - centre] * 2))
        total += (
            stats.norm.logpdf(y, mean).sum()
            + stats.norm.logpdf(mean, centre, shrinkage**-0.5).sum()
        )
        total -= 2 * stats.norm.logpdf(0, 0, size**-0.5)
    pairs, k = list(zip(map(len, groups), squares)), len(groups)
    if structure == "tied":  # The prior's density is taken once for each component.
        pairs, scale, df = [(sum(map(len, groups)), sum(squares))], k * scale, k * (df + 3) - 3

    def ratio(width, df, scale, rows, squares):
        before, after = stats.invwishart(df, scale), stats.invwishart(df + rows, scale + squares)
        return before.logpdf(np.eye(width)) - after.logpdf(np.eye(width))

    for rows, own in pairs:
        if structure == "diag":
            total += sum(ratio(1, df + 1, scale[c, c], rows, own[c, c]) for c in range(2))
        elif structure == "spherical":
            total += ratio(1, 2 * (df + 3) - 2, np.trace(scale), 2 * rows, np.trace(own))
        elif structure != "known":
            total += ratio(2, df, scale, rows, own)
    return total


def gamma_ratio(shape, rate, events, exposure):
    before = stats.gamma.logpdf(1, shape, scale=1 / rate)
    return np.sum(before - stats.gamma.logpdf(1, shape + events, scale=1 / (rate + exposure)))


def poisson_evidence(y):
    seen = ~np.isnan(y)
    return stats.poisson.logpmf(y[seen], 1).sum() + gamma_ratio(
        2, 0.1, np.nansum(y, 0), seen.sum(0)
    )


def sequence_evidence(counts, prior):
    """The probability of one sequence of draws that has these counts."""
    counts = np.asarray(counts, int)
    orders = gammaln(counts.sum() + 1) - gammaln(counts + 1).sum()
    return stats.dirichlet_multinomial.logpmf(counts, prior, counts.sum()) - orders


def stick_evidence(sizes, concentration):
    sizes = np.sort(sizes)[::-1]
    later = sizes.sum() - sizes.cumsum()
    return (betaln(1 + sizes, concentration + later) - betaln(1, concentration)).sum()


def conjugate_cases():
    generator = np.random.default_rng(0)
    points = generator.normal(size=(40, 2)) @ [[1, 0.5], [0, 2]] + 3
    counts = generator.poisson([3, 20], (40, 2)).astype(float)
    counts[::7, 0] = np.nan
    times, trials = generator.exponential(3, (40, 1)), generator.integers(1, 9, 40)
    wins, items = generator.binomial(trials, 0.3), generator.integers([2, 3], size=(40, 2))
    words = generator.multinomial(trials, [0.2, 0.3, 0.5])
    poisson = em.Poisson(prior=em.GammaPrior(shape=2, rate=0.1))
    orders = (gammaln(trials + 1) - gammaln(words + 1).sum(1)).sum()
    of_wins = stats.binom.logpmf(wins, trials, 0.5).sum() + trials.sum() * np.log(2)
    of_wins += sequence_evidence([(trials - wins).sum(), wins.sum()], [3, 2])
    of_items = [sequence_evidence(np.bincount(c), np.ones(c.max() + 1)) for c in items.T]
    gaussians = {
        name: (em.Gaussian(name, prior=em.NormalInverseWishart(**NIW)), points, exact)
        for name in ("full", "tied", "diag", "spherical")
        for exact in [gaussian_evidence([points], name)]
    }
    weak = (times.mean() + times.std()) / 100
    return gaussians | {
        "poisson": (poisson, counts, poisson_evidence(counts)),
        "exponential": (
            em.Exponential(),
            times,
            gamma_ratio(1, weak, 40, times.sum()) - times.sum(),
        ),
        "binomial": (
            em.Binomial(prior=em.Dirichlet([3, 2])),
            em.Data(wins, trials=trials),
            of_wins,
        ),
        "categorical": (em.Categorical(), items, sum(of_items)),
        "multinomial": (
            em.Multinomial(prior=em.Dirichlet(1.5)),
            words,
            orders + sequence_evidence(words.sum(0), np.full(3, 1.5)),
        ),
        "independent": (
            em.Independent(
                [(gaussians["full"][0], [3, 4]), (poisson, [0, 1]), (em.Bernoulli(), 2)]
            ),
            np.c_[counts, items[:, 0], points],
            gaussians["full"][2] + poisson_evidence(counts) + of_items[0],
        ),
    }


CASES = conjugate_cases()


@pytest.mark.quick_cases("independent")
@pytest.mark.parametrize("name", CASES)
def test_with_one_component_the_bound_is_the_marginal_likelihood(name):
    family, data, exact = CASES[name]
    fit = em.fit(em.Mixture(family, 1), data, **VB)
    assert_rises(fit)
    assert fit.trace[-1] == pytest.approx(exact, abs=1e-8)
    assert fit.log_likelihood == pytest.approx(fit.model.log_prob(data).sum())


@pytest.mark.thorough
@pytest.mark.parametrize("structure", ["tied", "spherical", "known"])
def test_where_the_labels_are_certain_the_bound_is_their_joint_evidence(structure):
    y, labels = blobs(0, 3, 300, gap=40)
    prior, is_known = em.NormalInverseWishart(**NIW), structure == "known"
    given = {"structure": "tied", "covariance": np.eye(2)} if is_known else {"structure": structure}
    model = em.Mixture(em.Gaussian(**given, prior=prior), 3, prior=em.DirichletProcess(0.7))
    fit = em.fit(model, y, restarts=8, fixed=("covariance",) * is_known, **VB)
    exact = gaussian_evidence([y[labels == j] for j in range(3)], structure)
    assert_rises(fit)
    assert fit.trace[-1] == pytest.approx(
        exact + stick_evidence(np.bincount(labels), 0.7), abs=1e-6
    )


@pytest.mark.thorough
def test_the_bound_lies_between_the_best_labelling_and_the_sum_over_all():
    y = np.array([[0.0], [1], [2], [4], [5], [7], [9], [12]])
    model = em.Mixture(CASES["poisson"][0], 2, prior=em.Dirichlet([2, 1.5]))
    joint = [
        poisson_evidence(y[z == 0])
        + poisson_evidence(y[z == 1])
        + sequence_evidence(np.bincount(z, minlength=2), [2, 1.5])
        for z in map(np.array, itertools.product(range(2), repeat=len(y)))
    ]
    assert max(joint) < em.fit(model, y, **VB).trace[-1] < logsumexp(joint)


@pytest.mark.quick_cases("dirichlet_process")
@pytest.mark.parametrize("kind", ["dirichlet_process", "dirichlet_distribution"])
def test_the_bound_is_scikit_learns_from_the_same_start(kind):
    generator, sizes, d = np.random.default_rng(0), np.array([300, 200, 100]), 2
    labels = np.repeat(range(3), sizes)
    y = np.array([[0, 0], [4, 1], [0, 4.5]])[labels] + generator.normal(size=(600, d))

    class FromLabels(BayesianGaussianMixture):
        def _initialize(self, X, resp):
            super()._initialize(X, np.eye(3)[labels])

    scale, df, centre, shrinkage = NIW.values()
    peer = FromLabels(n_components=3, reg_covar=0, tol=1e-11, max_iter=999, init_params="random")
    peer.set_params(weight_concentration_prior_type=kind, weight_concentration_prior=1.5)
    peer.set_params(covariance_prior=np.array(scale), degrees_of_freedom_prior=df)
    peer.set_params(mean_prior=centre, mean_precision_prior=shrinkage).fit(y)
    each = d * np.log(shrinkage) + df * np.linalg.slogdet(np.divide(scale, 2))[1]
    dropped = 3 * (each / 2 - gammaln((df - np.arange(d)) / 2).sum()) - 600 * np.log(2 * np.pi)
    is_process = kind == "dirichlet_process"
    dropped += 3 * np.log(1.5) if is_process else gammaln(4.5) - 3 * gammaln(1.5)
    theirs = np.array(peer.lower_bounds_) + dropped

    family = em.Gaussian(
        mean=[y[labels == j].mean(0) for j in range(3)],
        covariance=[np.cov(y[labels == j].T, ddof=0) for j in range(3)],
        prior=em.NormalInverseWishart(**NIW),
    )
    prior = (em.DirichletProcess if is_process else em.Dirichlet)(1.5)
    fit = em.fit(em.Mixture(family, weights=sizes / 600, prior=prior), y, **VB)
    assert_rises(fit)
    # It reads the bound after the other half of each iteration.
    assert fit.trace[0] < theirs[0] < fit.trace[1] < theirs[1]
    assert fit.trace[-1] == pytest.approx(theirs[-1], abs=1e-7)
    found = fit.model.parameters().values()
    for ours, expected in zip(found, (peer.weights_, peer.means_, peer.covariances_)):
        np.testing.assert_allclose(ours, expected, atol=1e-4)


@pytest.mark.parametrize("k", [2, 5, 9])
def test_surplus_components_empty_themselves(k):
    y, labels = blobs(k, k, 272)
    fit = em.fit(process(), y, restarts=8, **VB)
    assert_rises(fit)
    assert n_in_use(fit) == k
    assert len(set(zip(labels, fit.model.predict(y).tolist()))) == k


def test_the_result_is_an_ordinary_mixture_that_says_what_it_lacks(geyser, tmp_path):
    assert type(geyser.model) is em.Mixture
    assert geyser.model.weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(geyser.model.family.mean[:2], [[2.04, 54.5], [4.29, 80]], rtol=0.01)
    assert geyser.model.sample(0, 5).shape == (5, 2)
    em.save(tmp_path / "fit.emjax", geyser)
    loaded = em.load(tmp_path / "fit.emjax")
    assert loaded.model.prior.concentration == 1
    summary = geyser.summary()
    assert summary == loaded.summary()
    words = " ".join(summary.split())
    assert f"evidence bound {geyser.trace[-1]:.3f} components in use 2 of 20" in words
    assert "No standard errors" in words
    assert "component 1" in words
    assert "component 2" not in words
    with pytest.raises(ValueError, match="too narrow"):
        geyser.standard_errors()
    with pytest.raises(ValueError, match="Variational does not maximise"):
        geyser.profile("weights", [geyser.model.weights])


@pytest.mark.thorough
def test_pictures_leave_out_the_unused_components(geyser):
    assert em.plot.traces(geyser).get_ylabel() == "evidence bound"
    legend = em.plot.density(geyser).get_legend_handles_labels()[1]
    assert [name for name in legend if "component" in name] == ["component 0", "component 1"]


def test_a_default_prior_that_swamps_the_rows_is_named():
    y = blobs(0, 2, 272)[0]
    y[0] = 1e5
    with pytest.warns(em.FitWarning, match="comes from the default prior"):
        fit = em.fit(process(), y, restarts=8, **VB)
    # The outlier's component grows back whenever it is deleted.
    assert max(start.n_iter for start in fit.starts) < 500


def test_the_units_of_the_columns_change_only_the_constant(geyser):
    fit = em.fit(process(), FAITHFUL.y * [1e-6, 1e3] + [0, 1e9], restarts=8, **VB)
    assert fit.trace[-1] + 272 * np.log(1e-3) == pytest.approx(geyser.trace[-1], abs=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["poisson", "exponential", "bernoulli", "words", "gaps"])
def test_other_families_find_their_clusters(name):
    generator = np.random.default_rng(1)
    z = generator.integers(3, size=900)
    sharp = np.full((3, 3), 0.05) + 0.85 * np.eye(3)
    gaps = blobs(1, 3, 900, d=3)[0]
    gaps[::5, 0] = np.nan
    family, y = {
        "poisson": (em.Poisson(), generator.poisson(np.array([2, 20, 70])[z])),
        "exponential": (em.Exponential(), generator.exponential(20.0 ** z[:, None], (900, 3))),
        "bernoulli": (em.Bernoulli(), generator.random((900, 12)) < np.tile(sharp, 4)[z]),
        "words": (em.Multinomial(), generator.multinomial(12, sharp[z])),
        "gaps": (em.Gaussian("diag"), gaps),
    }[name]
    fit = em.fit(process(family, 8), y, restarts=8, **VB)
    assert_rises(fit)
    assert n_in_use(fit) == 3


@pytest.mark.thorough
def test_weights_idle_components_and_select_agree_with_a_plain_fit():
    counts = em.datasets.load("thai_illness").data
    rows = np.repeat(counts.y, counts.weights.astype(int), 0)
    plain = em.solve(em.Mixture(em.Poisson(), 3), rows, restarts=2, algorithm=em.Variational())
    found = em.select(em.Poisson(), counts, components=[2, 3], restarts=8, **VB)
    assert found.best.model.n_components == 3
    assert found.best.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(found.best.model.weights, plain.model.weights, atol=1e-4)


@pytest.mark.thorough
def test_solve_runs_under_jit_in_single_precision_and_has_no_gradient():
    def weights(y):
        solution = em.solve(process(k=8), y, restarts=1, algorithm=em.Variational())
        return solution.model.weights, solution.converged

    y = blobs(0, 3)[0].astype(np.float32)
    found, converged = jax.jit(weights)(y)
    assert (bool(converged), found.dtype, int((found > 0.01).sum())) == (True, np.float32, 3)
    with pytest.raises(TypeError, match=r"Variational .* no gradient"):
        jax.grad(lambda y: weights(y)[0][0])(y)


@pytest.mark.thorough
def test_a_stream_with_a_rare_cluster_is_fitted_from_a_sample():
    y = blobs(0, 3, 60_000)[0]
    y[::1000] = 200 + np.random.default_rng(0).normal(size=(60, 2))
    fit = em.fit(process(k=10), em.Stream(np.split(y, 4)), restarts=8, **VB)
    assert_rises(fit)
    assert fit.starts.describe_sample()
    assert n_in_use(fit) == 4
    assert fit.log_likelihood == pytest.approx(fit.model.log_prob(y).sum())
    again = em.fit(fit.model, y, **VB)
    assert fit.trace[-1] == pytest.approx(again.trace[-1], abs=1e-5)


@pytest.mark.thorough
def test_fixed_parameters_and_labels_are_kept():
    y, rates = np.array([0, 1, 2, 9, 11, 12, 13]), [1.0, 11.0]
    model = em.Mixture(em.Poisson(rate=rates), prior=em.Dirichlet(2))
    fit = em.fit(model, em.Data(y, labels=[0, 0, 0, 0, 1, 1, 1]), fixed="rate", **VB)
    exact = stats.poisson.logpmf(y, np.repeat(rates, [4, 3])).sum()
    assert fit.trace[-1] == pytest.approx(exact + sequence_evidence([4, 3], [2, 2]))
    np.testing.assert_allclose(fit.model.weights, [6 / 11, 5 / 11])
    assert fit.model.family.rate.ravel().tolist() == rates

    family = em.Gaussian(mean=[NIW["mean"]], prior=em.NormalInverseWishart(**NIW))
    y = CASES["full"][1]
    fit = em.fit(em.Mixture(family, weights=[1.0]), y, fixed=("mean", "weights"), **VB)
    scatter = NIW["scale"] + (y - NIW["mean"]).T @ (y - NIW["mean"])
    exact = stats.norm.logpdf(y, NIW["mean"]).sum()
    exact += stats.invwishart.logpdf(np.eye(2), 3.5, NIW["scale"])
    assert fit.trace[-1] == pytest.approx(exact - stats.invwishart.logpdf(np.eye(2), 43.5, scatter))


Y = np.arange(1.0, 13)
FLAT_MEAN = em.NormalInverseWishart(scale=1, df=3)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (em.HMM(em.Poisson(), 2), Y, "needs a Mixture, not HMM"),
        (em.Poisson(), Y, r"Mixture\(family, 1\)"),
        (em.Mixture(em.Gamma(), 2), Y, r"no conjugate update for Gamma\(\)"),
        (em.Mixture(em.Independent([(em.Gamma(), 0)]), 2), Y, "for Gamma"),
        (em.Mixture(em.Gaussian("VEV"), 2), Y, "structure 'VEV'"),
        (em.Mixture(em.Poisson(), 2, gate=em.SoftmaxGate()), em.Data(Y, gate_x=Y), "a gate"),
        (em.Mixture(em.Poisson(), 2, prior=lambda values: 0.0), Y, "function as prior"),
        (em.Mixture(em.Gaussian(), 2, shared="covariance"), Y, "shared or partly fixed"),
        (em.Mixture(em.Poisson(), 2), em.Data(Y, groups=Y // 2), "data with groups"),
        (em.Mixture(em.Poisson(), 2), em.Data(Y, sampling_weights=Y), "survey"),
        (em.Mixture(em.Gaussian(prior=FLAT_MEAN), 2), Y, "shrinkage above 0"),
        (em.Mixture(em.Poisson(prior=em.GammaPrior(shape=1, rate=0)), 2), Y, "rate above 0"),
    ],
)
def test_what_has_no_conjugate_update_is_refused_by_name(model, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        em.fit(model, data, **VB)


def test_a_dirichlet_process_is_only_for_the_weights_of_a_variational_fit():
    start = process(em.Poisson(), 2).with_parameters({"rate": [1, 5], "weights": [0.5, 0.5]})
    for method in em.fit, em.solve, em.step, em.standard_errors, em.sample_posterior:
        with pytest.raises(TypeError, match=r"DirichletProcess .*Variational"):
            method(start, Y)
    prior = em.DirichletProcess(1.0)
    for build in (
        lambda: em.HMM(em.Poisson(), 2, prior=prior),
        lambda: em.HMM(em.Poisson(), 2, initial_prior=prior),
        lambda: em.Categorical(prior=prior),
        lambda: em.Mixture(em.Poisson(), 2, gate=em.SoftmaxGate(), prior=prior),
    ):
        with pytest.raises(TypeError, match="Dirichlet"):
            build()
    for value in 0, -1, np.nan, [1, 2], None:
        with pytest.raises(ValueError, match="concentration"):
            em.DirichletProcess(value)


@pytest.mark.quick_cases("gaussian")
@pytest.mark.parametrize("family", [em.Gaussian(), em.Poisson()], ids=["gaussian", "poisson"])
def test_a_dirichlet_process_may_be_capped_above_the_number_of_rows(family):
    y = np.array([1.0, 2, 3, 101, 102, 104])
    capped, exact = (em.fit(process(family, k), y, algorithm=em.Variational()) for k in (10, 6))
    assert capped.model.predict(y).tolist() == exact.model.predict(y).tolist() == [0, 0, 0, 1, 1, 1]
    assert capped.trace[-1] == pytest.approx(exact.trace[-1], abs=0.05)


@pytest.mark.thorough
def test_any_variational_mixture_may_have_more_components_than_rows():
    y = [1.0, 2, 3, 101, 102, 104]
    fit = em.fit(em.Mixture(em.Poisson(), 10), y, algorithm=em.Variational())
    assert fit.model.predict(y).tolist() == [0, 0, 0, 1, 1, 1]
