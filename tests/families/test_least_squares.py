"""The M-step of a normal regression is weighted least squares, from sums alone."""

import numpy as np
import pytest

import emjax as em


@pytest.mark.parametrize("origin", [0, 1e7])
def test_one_em_step_is_weighted_least_squares(origin):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(120, 2))
    y = x @ [1, -2] * np.resize([1, -1], 120) + generator.normal(size=120)
    family = em.GLM(coef=[[-origin, 1, -1], [origin, -1, 1]], sigma=[2, 3])
    start, data = em.Mixture(family, weights=[0.4, 0.6]), em.Data(y, x=x + np.array([origin, 0]))
    stepped = em.fit(start, data, algorithm=em.EM(), tol=0, max_iter=1).model.family
    terms = np.c_[np.ones(120), x]
    for resp, coef, sigma in zip(start.predict_proba(data).T, stepped.coef, stepped.sigma):
        expected, squares, *_ = np.linalg.lstsq(terms * resp[:, None] ** 0.5, y * resp**0.5)
        np.testing.assert_allclose(coef[1:], expected[1:], rtol=1e-6)
        assert sigma == pytest.approx((squares[0] / resp.sum()) ** 0.5, rel=1e-6)
