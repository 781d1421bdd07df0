"""Fits from default starts reach those of R's and Python's packages."""

import numpy as np
import pytest

import emjax as em
from tests.helpers import IRIS, PEERS, full_covariances, table


def regression(name, y, x, transform=lambda x: x, **columns):
    frame = table(name)
    return em.Data(frame[y], x=transform(frame[x]), **{k: frame[c] for k, c in columns.items()})


def betablocker(**columns):
    return regression(
        "betablocker", "deaths", "treatment", lambda t: t == "Treated", trials="total", **columns
    )


def stackloss():
    return regression("stackloss", "stack_loss", ["air_flow", "water_temp", "acid_conc"])


def whiskey():
    frame = table("whiskey")
    return em.Data(frame.drop(columns="frequency"), weights=frame.frequency)


def glms(response, k, **options):
    return em.Mixture(em.GLM(response), k, **options)


NITROGEN = regression("nodata", "equivalence", "no")
TONES = regression("tonedata", "tuned", "stretchratio")
URINE = regression("gagurine", "gag", "age")
CASES = {
    "nodata_regressions": (glms("gaussian", 2), NITROGEN),
    "nodata_experts": (glms("gaussian", 2, gate=em.SoftmaxGate()), NITROGEN),
    "fabricfault_poisson_glm_2": (
        glms("poisson", 2),
        regression("fabricfault", "faults", "length", np.log),
    ),
    "patent_poisson_glm_3": (glms("poisson", 3), regression("patent", "patents", "lgrd")),
    "betablocker_binomial_glm_2": (glms("binomial", 2), betablocker()),
    "betablocker_binomial_glm_3_by_center": (glms("binomial", 3), betablocker(groups="center")),
    "gagurine_gamma_glm": (em.GLM("gamma"), URINE),
    "gagurine_gamma_glm_2": (glms("gamma", 2), URINE),
    "lirat_dirichlet_multinomial": (em.DirichletMultinomial(), table("lirat")[["dead", "alive"]]),
    "hspider_dirichlet_multinomial": (em.DirichletMultinomial(), table("hspider")),
    "stackloss_t_profile": (em.GLM("student_t"), stackloss()),
    "airquality_normal_missing": (em.Gaussian(), table("airquality").iloc[:, :4]),
}
OUR_NAMES = {"alpha": "concentration", "nu": "df"}


def assert_matches(fit, peer):
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-5)
    assert fit.n_parameters == peer["n_parameters"]
    values, errors = fit.model.parameters(), fit.standard_errors()
    for name, expected in peer["se"].items():
        ours, skipped = OUR_NAMES.get(name, name), int(name == "gate")
        np.testing.assert_allclose(
            errors[ours][skipped:].ravel()[: np.size(expected)]
            if errors[ours].ndim
            else errors[ours],
            np.ravel(expected),
            rtol=1e-3,
        )
        found = np.atleast_1d(values[ours])[skipped:].ravel()
        np.testing.assert_allclose(
            found, np.ravel(peer["parameters"][name]), atol=1e-2 * np.max(expected)
        )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick_cases(
    "gagurine_gamma_glm_2",
    "nodata_experts",
    "betablocker_binomial_glm_3_by_center",
    "airquality_normal_missing",
)
def test_default_fit(name):
    assert_matches(em.fit(*CASES[name]), PEERS[name])


@pytest.mark.parametrize("name", ["tonedata_regressions", "tonedata_regressions_narrow"])
def test_both_maxima_of_the_tone_data(name):
    fit = em.fit(
        glms("gaussian", 2).with_parameters(PEERS[name]["parameters"] | {"weights": [0.5, 0.5]}),
        TONES,
    )
    assert_matches(fit, PEERS[name])


def test_t_regression_with_fixed_degrees_of_freedom_and_its_profile():
    fit = em.fit(em.GLM("student_t", df=4), stackloss(), fixed="df")
    assert_matches(fit, PEERS["stackloss_t4"])
    profile = PEERS["stackloss_t_profile"]["profile"]
    found = fit.profile("df", [point["nu"] for point in profile])
    np.testing.assert_allclose(found, [point["loglik"] for point in profile], atol=1e-5)


@pytest.mark.parametrize(("k", "family"), [(2, em.Categorical()), (3, em.Bernoulli())])
def test_latent_classes(k, family):
    peer, fit = PEERS[f"whiskey_latent_class_{k}"], em.fit(em.Mixture(family, k), whiskey())
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-4)
    assert fit.n_parameters == peer["n_parameters"]
    np.testing.assert_allclose(np.sort(fit.model.weights), peer["parameters"]["weights"], atol=1e-4)


@pytest.mark.parametrize("structure", PEERS["iris_14_models"]["models"])
@pytest.mark.quick_cases("EII", "VEI", "EVE", "VEV", "EVV")
def test_mclusts_structures_from_the_species(structure):
    peer, model = (
        PEERS["iris_14_models"]["models"][structure],
        em.Mixture(em.Gaussian(structure), 3),
    )
    species = em.Data(IRIS, labels=np.arange(150) // 50)
    fit = em.fit(em.initialize(model, species, 0, init="random_partition"), IRIS)
    covariance = fit.model.parameters()["covariance"]
    if covariance.ndim < 3 and structure != "EEE":
        diagonals = covariance[:, None] if structure == "VII" else covariance
        covariance = full_covariances("diag", np.broadcast_to(diagonals, (3, 4)), 3, 4)

    assert fit.converged
    assert np.diff(fit.trace).min() > -1e-9
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-5)
    assert fit.n_parameters == peer["n_parameters"]
    np.testing.assert_allclose(
        np.broadcast_to(covariance, (3, 4, 4)), peer["parameters"]["covariances"], atol=1e-4
    )


@pytest.mark.parametrize("name", ["faithful", "iris"])
def test_mclusts_best_models_are_reached(name):
    peer = PEERS[f"{name}_bic"]
    model = em.Mixture(em.Gaussian(peer["covariance_model"]), peer["k"])
    assert em.fit(model, em.datasets.load(name).data).bic == pytest.approx(-peer["bic"], abs=1e-4)
