"""Moving or scaling a covariate or a response changes only the parameters that it must."""

from fractions import Fraction

import numpy as np
import pytest

import emjax as em
from emjax.families.mixed_effects import origins
from emjax.runtime.precision import full_precision

RANDOM = np.random.default_rng(0)
X, (ERRORS, OTHERS) = RANDOM.normal(size=(240, 2)), RANDOM.normal(size=(2, 240))
GROUPS = np.arange(240) // 6
EFFECTS = RANDOM.normal(size=(40, 2))[GROUPS]
LINE, WALK = X @ [0.6, -0.4], RANDOM.normal(size=240).cumsum()
GROWTH = LINE + EFFECTS[:, 0] + EFFECTS[:, 1] * X[:, 0] + ERRORS
CLASSES = 5 * (GROUPS % 2)
GROUPED, FAR = {"groups": GROUPS}, np.array([1e7, 0])


def levels(signal):
    return np.digitize(signal + 1.7 * ERRORS, [-1, 0, 1.5]).astype(float)


# The model, its responses, the other arguments of Data, and what is fixed.
CASES = {
    "ordinal": (em.GLM("ordinal"), levels(LINE), {}, ()),
    "ordinal-held": (em.GLM("ordinal", coef=[0, -0.4]), levels(LINE), {}, "coef[x1]"),
    "ordinal-shared": (
        em.Mixture(em.GLM("ordinal"), 2, shared="coef"),
        levels(LINE + CLASSES - 2.5),
        GROUPED,
        (),
    ),
    "multinomial": (em.GLM("multinomial"), levels(LINE), {}, ()),
    "hurdle": (em.Hurdle(em.GLM("poisson")), RANDOM.poisson(np.exp(LINE + 1)), {}, ()),
    "columns": (em.GLM(), np.c_[LINE + ERRORS, ERRORS + OTHERS], {}, ()),
    "shared": (em.Mixture(em.GLM(), 2, shared="coef[x0]"), LINE + CLASSES + ERRORS, {}, ()),
    "experts": (em.Mixture(em.GLM(), 2, gate=em.SoftmaxGate()), LINE + CLASSES + ERRORS, {}, ()),
    "mixed": (em.MixedEffects([0]), GROWTH, GROUPED, ()),
    "growth": (em.Mixture(em.MixedEffects([0]), 2), GROWTH + 2 * CLASSES, GROUPED, ()),
    "factor": (em.StateSpace(1), np.c_[LINE + ERRORS, OTHERS] + np.sin(GROUPS)[:, None], {}, ()),
    "level": (
        em.StateSpace(1, transition=1, loadings=1, offset=0),
        WALK + LINE + ERRORS,
        {},
        ("transition", "loadings", "offset"),
    ),
    "trend": (
        em.StateSpace(1, "diag", transition=1),
        np.c_[WALK + LINE + ERRORS, WALK / 2 + OTHERS],
        {},
        "transition",
    ),
}
OF_COUNTS = ("ordinal", "multinomial", "hurdle")
AT_THE_ORIGIN = ("thresholds", "offset", "initial_mean")


def fitted(name, shift=0.0, x=X):
    model, y, extras, fixed = CASES[name]
    data = em.Data(y + shift, x=x, **extras)
    return em.fit(model, data, fixed=fixed, restarts=2, search=False, max_iter=300)


def of_no_origin(name, value):
    """The entries that no origin enters, in an order that no numbering of components enters."""
    kept = {"coef": np.s_[..., -1], "gate": np.s_[..., 1:], "random_covariance": np.s_[..., 1, 1]}
    return np.sort(abs(value[kept.get(name, ...)]), None)


@pytest.mark.quick_cases("ordinal")
@pytest.mark.parametrize("name", CASES)
def test_a_far_origin_leaves_the_maximum_and_the_other_errors(name):
    near = fitted(name)
    for far in fitted(name, x=X + FAR), fitted(name, 0 if name.startswith(OF_COUNTS) else 1e7):
        assert far.converged and far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-5)
        pairs = [(far.model.parameters(), near.model.parameters())]
        pairs += [
            (far.standard_errors(m), near.standard_errors(m)) for m in ("observed", "sandwich")
        ]
        for found, expected in pairs:
            assert all(np.isfinite(own).all() for own in found.values())
            for key in found.keys() - set(AT_THE_ORIGIN):
                # Derivatives pass through random_covariance itself, where 1e14 leaves two digits.
                rtol = 1e-2 if key == "random_covariance" else 5e-4
                both = (of_no_origin(key, values[key]) for values in (found, expected))
                np.testing.assert_allclose(*both, rtol, 1e-5, err_msg=key)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["ordinal", "mixed", "level"])
def test_profiles_and_predictions_do_not_depend_on_the_origin(name):
    def at_the_data(fit, origin):
        def predictor(model):
            if name == "ordinal":
                return model.thresholds - model.coef[0] * origin
            intercept = model.coef[0] if name == "mixed" else model.initial_mean
            return intercept + model.coef.ravel()[-2] * origin

        found = fit.delta(predictor)
        ends = fit.intervals("profile", names="coef")["coef"].reshape(-1, 2)[-2:]
        return np.r_[found.estimate, found.standard_error, ends.ravel()]

    far, near = at_the_data(fitted(name, x=X + FAR), 1e7), at_the_data(fitted(name), 0)
    np.testing.assert_allclose(far, near, atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(("response", "link"), [("gaussian", "log"), ("gamma", "identity")])
def test_the_units_of_a_response_change_no_class(response, link):
    y = (3 + LINE / 2 + 2 * CLASSES) * np.exp(ERRORS / 6)
    model = em.Mixture(em.GLM(response, link=link), 2)
    fits = [em.fit(model, em.Data(y * u, x=X * u), restarts=2, search=False) for u in (1e-6, 1e6)]
    gap = fits[0].log_likelihood - fits[1].log_likelihood
    assert gap == pytest.approx(240 * np.log(1e12), abs=1e-6)
    np.testing.assert_allclose(*(fit.standard_errors()["weights"] for fit in fits), rtol=1e-4)


def test_a_far_fit_keeps_its_effects_and_its_draws():
    near, far = fitted("mixed"), fitted("mixed", x=X + FAR)
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-5)
    data = [em.Data(GROWTH, x=x, groups=GROUPS) for x in (X, X + FAR)]
    assert far.model.log_prob(data[1]).sum() == pytest.approx(far.log_likelihood, abs=1e-6)
    effects = far.model.random_effects(data[1]) @ [[1, 0], [1e7, 1]]
    np.testing.assert_allclose(effects, near.model.random_effects(data[0]), atol=1e-3)
    draws = [f.model.sample(0, x=d.x, groups=GROUPS) for f, d in zip((near, far), data)]
    np.testing.assert_allclose(*draws, atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_a_boundary_is_the_same_at_a_far_origin(seed):
    errors = np.random.default_rng(seed).normal(size=(40, 6))
    y = EFFECTS[:, 1] * (1 + X[:, 0]) + (errors - errors.mean(1, keepdims=True)).ravel()
    heights = []
    for x in X, X + FAR:
        with pytest.warns(em.FitWarning, match="random_covariance .* boundary"):
            fit = em.fit(em.MixedEffects([0]), em.Data(y, x=x, groups=GROUPS), max_iter=300)
        assert fit.converged
        heights.append(fit.log_likelihood)
    assert heights[1] == pytest.approx(heights[0], abs=1e-4)


@pytest.mark.thorough
def test_a_slope_too_far_for_the_precision_is_reported():
    with pytest.warns(em.FitWarning, match="far from zero .* centre them"):
        fitted("mixed", x=X + 30 * FAR)


@pytest.mark.parametrize(("dtype", "distance"), [(np.float64, 1e7), (np.float32, 700)])
def test_a_covariance_keeps_its_variance_at_a_far_origin(dtype, distance):
    roots = np.random.default_rng(0).normal(size=(20, 3, 3))
    wanted, origin = (roots @ roots.mT).astype(dtype), (distance + X[:20]).astype(dtype)
    with full_precision():
        stored = np.asarray(origins.with_change(0 * wanted, wanted, origin))
        found = np.asarray(origins.about(stored, origin))
    exact = np.vectorize(lambda value: Fraction(float(value)), [object])
    terms = exact(np.c_[np.ones(20), origin])
    variances = (terms[:, :, None] * exact(stored) * terms[:, None]).sum((1, 2)).astype(float)
    np.testing.assert_allclose(found[:, 0, 0], variances, rtol=1e-5)
    assert (abs(variances - wanted[:, 0, 0]) < np.spacing(stored[:, 0, 0]) / 30).all()


@pytest.mark.thorough
def test_thresholds_follow_their_slopes_in_an_hmm_of_mixtures():
    model = em.HMM(em.Mixture(em.GLM("ordinal", levels=3), 1), 2)
    chain = {
        "initial": [0.5, 0.5],
        "transition": [[0.95, 0.05], [0.05, 0.95]],
        "weights": [[1], [1]],
    }
    coef, thresholds = np.array([[[2.0]], [[-1.5]]]), np.array([[[-1, 1.0]], [[0, 2]]])
    x, errors = np.random.default_rng(0).normal(size=(600, 1)), []
    y = model.with_parameters(chain | {"coef": coef, "thresholds": thresholds}).sample(0, x=x)
    for shift in 0, 2020:
        start = model.with_parameters(
            chain | {"coef": coef, "thresholds": thresholds + shift * coef}
        )
        fit = em.fit(start, em.Data(y, x=x + shift), fixed="initial")
        errors.append(fit.standard_errors()["coef"])
    assert np.isfinite(errors).all()
    np.testing.assert_allclose(*errors, rtol=1e-3)
