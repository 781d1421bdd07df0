"""Design-based errors, against the textbook's formulas and against simulation."""

import jax
import numpy as np
import pytest
from scipy import stats

import emjax as em
from emjax.inference.information import design_variance
from tests.helpers import assert_same

GENERATOR = np.random.default_rng(0)
STRATA, CLUSTERS = np.repeat(["north", "south", "west"], 50), np.tile(np.arange(50) // 5, 3)
COUNTS = GENERATOR.poisson(np.repeat(GENERATOR.gamma(4, 1.5, 30), 5))
WEIGHTS = GENERATOR.uniform(100, 900, 150)


def survey(weights=WEIGHTS, **options):
    return em.Data(COUNTS, sampling_weights=weights, strata=STRATA, clusters=CLUSTERS, **options)


def error_of_the_mean(weights):
    """The linearised error of a ratio estimator (Cochran 1977)."""
    residuals = weights * (COUNTS - np.average(COUNTS, weights=weights)) / weights.sum()
    return (10 * residuals.reshape(3, 10, 5).sum(2).var(1, ddof=1).sum()) ** 0.5


@pytest.mark.parametrize("is_domain", [False, True])
def test_the_error_of_a_mean_is_the_textbooks(is_domain, tmp_path):
    weights = WEIGHTS * (np.arange(150) >= 12 * is_domain)  # Two clusters are then left empty.
    fit, expected = em.fit(em.Poisson(), survey(weights)), error_of_the_mean(weights)
    rate, margin = np.average(COUNTS, weights=weights), stats.t.ppf(0.975, 27) * expected
    em.save(tmp_path / "fit.emjax", fit)

    for own in fit, em.load(tmp_path / "fit.emjax"):
        np.testing.assert_allclose(own.standard_errors()["rate"], expected)
        np.testing.assert_allclose(
            own.intervals()["rate"][0], rate * np.exp([-margin, margin] / rate)
        )
        assert "design-based, from 30 clusters in 3 strata" in own.summary()
    assert fit.delta(lambda model: model.rate).high == pytest.approx(rate + margin)


def test_nothing_depends_on_the_scale_of_the_weights():
    fits = [em.fit(em.Mixture(em.Poisson(), 2), survey(WEIGHTS * s)) for s in (1e-9, 1e6)]
    assert fits[0].bic == pytest.approx(fits[1].bic)
    assert fits[0].n_observations == pytest.approx(150)
    assert_same(*(fit.standard_errors() for fit in fits), rtol=1e-4)


@pytest.mark.thorough
def test_the_bootstrap_and_the_pure_function_agree_with_the_formula():
    fit = em.fit(em.Poisson(), survey())
    expected = error_of_the_mean(WEIGHTS)
    np.testing.assert_allclose(fit.bootstrap(2000).standard_errors()["rate"], expected, rtol=0.06)
    errors = jax.jit(em.standard_errors)(fit.model, survey())
    np.testing.assert_allclose(errors["rate"], expected, rtol=1e-3)


@pytest.mark.thorough
def test_a_groups_weight_counts_the_whole_group():
    groups, copies = np.arange(150) // 5, np.arange(150) // 5 % 2 + 1
    rows = np.r_[np.arange(150), np.flatnonzero(copies == 2)]
    doubled = em.Data(COUNTS[rows], groups=groups[rows] + 100 * (np.arange(len(rows)) >= 150))
    weighted = em.Data(COUNTS, groups=groups, sampling_weights=copies)
    fits = [em.fit(em.Mixture(em.Poisson(), 2), data) for data in (weighted, doubled)]
    assert_same(*(fit.model.parameters() for fit in fits), rtol=1e-4)
    originals = doubled.groups.copy()
    originals[:] = groups[rows]
    clustered = fits[1].standard_errors("sandwich", clusters=originals)
    expected = {name: (30 / 29) ** 0.5 * errors for name, errors in clustered.items()}
    assert_same(fits[0].standard_errors(), expected, rtol=1e-3)


def test_what_a_design_rules_out_is_named():
    fit = em.fit(em.Poisson(), survey())
    for ask in lambda: fit.intervals("profile"), lambda: fit.bootstrap(kind="parametric"):
        with pytest.raises(ValueError, match="these are a survey's"):
            ask()
    with pytest.raises(ValueError, match="stratum 'b' has one cluster"):
        em.Data([1, 2, 3, 4], strata=list("aabb"), clusters=[1, 2, 1, 1])
    with pytest.raises(ValueError, match="must not part a group"):
        survey(None, groups=np.arange(150) // 10)
    with pytest.raises(ValueError, match="takes sampling_weights instead"):
        em.Data(COUNTS, weights=WEIGHTS, clusters=CLUSTERS)
    with pytest.raises(ValueError, match="surveys cannot be streamed"):
        em.fit(em.Poisson(), em.Stream([survey()]))


def test_survey_weights_given_as_frequencies_get_a_note():
    fit = em.fit(em.Poisson(), em.Data(COUNTS, weights=WEIGHTS / WEIGHTS.mean()))
    assert "sampling_weights" in fit.summary(standard_errors=False)


@pytest.mark.parametrize("lacking", ["y", "x"])
@pytest.mark.parametrize("design", ["w strata clusters", "w strata", "w"])
def test_rows_that_a_formula_leaves_out_count_as_weights_of_zero(lacking, design):
    table = {"y": COUNTS, "x": np.arange(150) % 7, "w": WEIGHTS}
    table |= {"strata": STRATA, "clusters": CLUSTERS}
    named = {{"w": "sampling_weights"}.get(name, name): name for name in design.split()}
    is_gap = (np.arange(150) < 45) | (np.arange(150) // 5 == 13)  # The north keeps one cluster.
    gapped = table | {lacking: np.where(is_gap, np.nan, table[lacking])}
    found, expected = (
        em.fit(em.GLM("poisson"), em.Data.from_formula("y ~ x", own, **named), restarts=1)
        for own in (gapped, table | {"w": WEIGHTS * ~is_gap})
    )
    assert_same(found.intervals(), expected.intervals(), rtol=1e-6)


def test_a_lone_cluster_is_centred_on_the_grand_mean_on_request():
    strata = np.where(np.arange(150) < 5, "island", STRATA)
    given = {"sampling_weights": WEIGHTS, "strata": strata, "clusters": CLUSTERS}
    with pytest.raises(ValueError, match=r"'island' has one cluster.*single_cluster='center'"):
        em.Data(COUNTS, **given)
    data = em.Data.from_formula("y ~ 1", {"y": COUNTS}, **given, single_cluster="center")
    residuals = WEIGHTS * (COUNTS - np.average(COUNTS, weights=WEIGHTS)) / WEIGHTS.sum()
    lone, *others = np.split(residuals.reshape(30, 5).sum(1), [1, 10, 20])
    variance = lone**2 + sum(len(own) * own.var(ddof=1) for own in others)
    np.testing.assert_allclose(em.fit(em.Poisson(), data).standard_errors()["rate"], variance**0.5)
    assert data.encode({"y": [1]}).design is None

    terms = GENERATOR.normal(3, 1, (150, 1))  # A total that is not zero shows the centring.
    lone, *others = np.split(totals := terms.reshape(30, 5).sum(1), [1, 10, 20])
    variance = (lone - totals.mean()) ** 2 + sum(len(own) * own.var(ddof=1) for own in others)
    with jax.enable_x64(True):
        np.testing.assert_allclose(design_variance(terms, data.design)[0], variance)
    factors = [data.design.resampled(GENERATOR)[0] for _ in range(1000)]
    np.testing.assert_allclose([np.mean(factors), np.var(factors)], 1, atol=0.1)
    with pytest.raises(ValueError, match="every stratum has one cluster"):
        em.Data(COUNTS, strata=STRATA, clusters=STRATA, single_cluster="center")
