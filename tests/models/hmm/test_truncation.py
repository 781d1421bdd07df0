"""Truncation, which takes the chance of a whole sequence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm

import emjax as em
from tests.models.hmm.brute_force import forward


def truncated_log_likelihood(point, sequences, limit):
    first, stay, leave = expit(point[:3])
    chain = np.array([first, 1 - first]), np.array([[stay, 1 - stay], [leave, 1 - leave]])
    own = point[3:5], np.exp(point[5:])
    inside = forward(*chain, np.tile(norm.logsf(limit, *own), (sequences.shape[1], 1)))
    return sum(forward(*chain, norm.logpdf(y[:, None], *own)) - inside for y in sequences)


@pytest.mark.thorough
def test_a_truncated_sequence_is_divided_by_the_chance_that_all_its_steps_are_seen():
    truth = em.HMM(
        em.Gaussian(mean=[0.0, 4.0], covariance=[1.0, 1.0]),
        initial=[0.5, 0.5],
        transition=[[0.8, 0.2], [0.3, 0.7]],
    )
    every = np.array(truth.sample(0, lengths=[5] * 300)).reshape(300, 5)
    seen = every[(every > -0.7).all(1)]
    fit = em.fit(em.HMM(em.Gaussian(), 2), em.Data(seen[..., None], truncated=(-0.7, None)))
    best = minimize(lambda p: -truncated_log_likelihood(p, seen, -0.7), [0, 1, -1, 0, 4, 0, 0])
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(fit.model.family.mean.ravel(), best.x[3:5], atol=1e-3)
    errors = fit.standard_errors()
    assert (abs(fit.model.transition - truth.transition) < 3 * errors["transition"]).all()
