"""The shipped incomplete-data problems, against the papers."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import emjax as em
from tests.helpers import PUBLISHED

LINKAGE = PUBLISHED["linkage"]


def iterates(model, data, count):
    for _ in range(count):
        model = em.step(model, data)[0]
        yield model


def test_linkage():
    counts, expected = LINKAGE["data"], LINKAGE["recomputed"]
    for path in expected["iterates_0_to_8_from_notes_start"], expected["iterates_0_to_8_from_half"]:
        found = [model.theta for model in iterates(em.Linkage(theta=path[0]), counts, 8)]
        np.testing.assert_allclose(found, path[1:], rtol=1e-10)
    fit = em.fit(em.Linkage(), counts, tol=1e-14)
    assert len(fit.starts) == 1
    assert fit.model.theta == pytest.approx(expected["mle"], abs=1e-8)
    assert fit.log_likelihood == pytest.approx(expected["loglik_at_mle"])
    assert fit.standard_errors()["theta"] == pytest.approx(expected["se"])
    assert fit.model.sample(0, 1, trials=197).sum() == 197


class BloodGroups(em.GroupedCounts):
    cells: ClassVar = (0, 0, 1, 1, 2, 3)
    alleles: jax.Array = em.parameter(em.Simplex(), 3)

    def probabilities(self):
        a, b, o = self.alleles
        return jnp.stack([a * a, 2 * a * o, b * b, 2 * b * o, 2 * a * b, o * o])

    def initial(self, key, data):
        return {"alleles": jax.random.dirichlet(key, jnp.ones(3))}


def test_grouped_counts_of_a_users_own_get_restarts_and_a_numerical_m_step():
    counts = np.array([186, 38, 13, 284])

    def cost(point):
        a, b, o = *point, 1 - point.sum()
        return -stats.multinomial.logpmf(
            counts, 521, [a * a + 2 * a * o, b * b + 2 * b * o, 2 * a * b, o * o]
        )

    best = optimize.minimize(cost, [0.2, 0.05], method="Nelder-Mead", tol=1e-10)
    fit = em.fit(BloodGroups(), counts, restarts=4)
    assert fit.n_agreed == 4
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(fit.model.alleles[:2], best.x, atol=1e-5)


def test_example_12_1_two_way_table():
    reference = PUBLISHED["example_12_1"]
    table = np.array(reference["data"], float)
    path = list(iterates(em.initialize(em.TwoWayTable(), table, 0), table, 21))
    for count, expected in reference["recomputed"]["iterates"].items():
        model = path[int(count) - 1]
        found = [model.mean, model.row_effects[0], *model.column_effects[:2]]
        np.testing.assert_allclose(found, expected, atol=1e-9)
    fit = em.fit(em.TwoWayTable(), table, tol=1e-13)
    assert fit.model.impute(table)[1, 2] == pytest.approx(27, abs=1e-5)
    assert fit.n_parameters == 5

    design = np.array([[1, a, *b] for a in (1, -1) for b in ([1, 0], [0, 1], [-1, -1])])[:5]
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * 4 / 5)
    errors = fit.standard_errors()
    found = [errors["mean"], errors["row_effects"][0], *errors["column_effects"][:2]]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_normal_sample_with_missing_values():
    seen = np.random.default_rng(0).normal(1e6, 2, 12)
    y = np.r_[seen, np.full(8, np.nan)]
    start = em.IncompleteNormal(mean=1e6 + 3, variance=9)
    moved = em.step(start, y)[0]
    assert moved.mean - 1e6 == pytest.approx(((seen - 1e6).sum() + 8 * 3) / 20)
    squares = ((seen - moved.mean) ** 2).sum() + 8 * ((start.mean - moved.mean) ** 2 + 9)
    assert moved.variance == pytest.approx(squares / 20)
    fit = em.fit(em.IncompleteNormal(), y, tol=1e-12)
    assert fit.model.variance == pytest.approx(seen.var(), rel=1e-5)
    assert fit.standard_errors()["mean"] == pytest.approx(seen.std() / 12**0.5, rel=1e-5)
    # Holding a parameter rules out the closed form, and leaves the exponential family's M-step.
    held = em.solve(start, y, fixed="mean", tol=1e-12).model
    assert held.variance == pytest.approx(((seen - start.mean) ** 2).mean(), rel=1e-5)


@pytest.mark.parametrize(("noise", "sigma"), [("normal", 0.5), ("log_normal", 0.05)])
def test_four_transmitters_are_located_from_many_starts(noise, sigma):
    places = np.array([[0.15, 0.7], [0.3, 0.2], [0.7, 0.85], [0.8, 0.35]])
    receivers = np.random.default_rng(0).random((40, 2))
    truth = em.Transmitters(4, noise=noise, location=places, sigma=sigma)
    data = em.Data(truth.sample(0, x=receivers), x=receivers)
    fit = em.fit(em.Transmitters(4, noise=noise), data)
    assert fit.converged
    assert fit.log_likelihood > truth.log_prob(data).sum()
    np.testing.assert_allclose(fit.model.location, places, atol=0.03)
    assert (np.abs(fit.model.location - places) < 4 * fit.standard_errors()["location"]).all()


class Unfinished(em.LatentModel):
    rate: jax.Array = em.parameter(em.Positive())

    def log_density(self, data):
        return jnp.log(self.rate) - self.rate * data.y[:, 0]

    def expect(self, data):
        return data.y.mean()

    def maximize(self, expected, data):
        return {"scale": expected}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: em.fit(Unfinished(), [1, 2]), "no value for rate"),
        (lambda: em.fit(Unfinished(rate=1), [1, 2]), "maximize must return a dict of rate"),
        (lambda: em.fit(Unfinished(rate=1), em.Data([1, 2], weights=[1, 2])), "have weights"),
        (lambda: em.fit(Unfinished(rate=1), [1, np.nan]), "cannot handle missing cells"),
        (lambda: em.fit(Unfinished(rate=1), [1], algorithm=em.MonteCarloEM()), "draw_latent"),
        (lambda: Unfinished(rate=1).sample(0, 3), "must define simulate"),
        (lambda: em.fit(em.Linkage(), [1, 2, 3]), "needs 4 counts"),
        (lambda: em.fit(em.Linkage(), [1, 2, 3, -4]), "needs counts"),
        (lambda: em.fit(em.TwoWayTable(), [[1, 2], [np.nan] * 2]), "row 1 has no values"),
        (lambda: em.fit(em.Transmitters(2), [1, 2]), "receiver_positions"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
