import numpy as np
import pytest

import emjax as em
from emjax.api.selection import _split
from tests.helpers import IRIS, IRIS_MAXIMUM, PEERS, assert_same
from tests.models.components.brute_force import KINDS, truth_of, units_of
from tests.models.hmm.brute_force import gaussian_hmm

MCLUST = list(PEERS["iris_14_models"]["models"])
FEW = {"restarts": 2, "init": "kmeans++"}


def test_the_table_equals_fits_made_one_by_one_and_counts_share_their_code(iris_fit, traces):
    selection = em.select(em.Gaussian(), IRIS, components=range(1, 6))
    assert traces.count("jit(run)") <= 2  # Lowered once, and compiled once.
    assert selection.best.model.n_components == 2
    assert [row.bic for row in selection.table] == sorted(row.bic for row in selection.table)
    rows = {row.components: row for row in selection.table}
    assert rows[3].log_likelihood == pytest.approx(IRIS_MAXIMUM)
    assert rows[3][3:7] == pytest.approx((44, iris_fit.aic, iris_fit.bic, iris_fit.icl), abs=1e-3)
    assert_same(rows[3].fit.model.parameters(), iris_fit.model.parameters(), atol=1e-4)
    assert_same(rows[3].fit.standard_errors(), iris_fit.standard_errors(), rtol=1e-3)
    np.testing.assert_allclose(rows[1].fit.model.family.mean[0], IRIS.mean(0))
    assert repr(selection).startswith("Best by bic: Mixture(Gaussian('full'), 2)")


def test_failures_are_listed_with_their_reasons_and_held_out_data_decide():
    generator = np.random.default_rng(0)
    y, other = (generator.poisson(np.repeat([2, 10, 30], 40)) for _ in range(2))
    families = {"<counts>": em.Poisson(), "amounts": em.Gamma()}
    options = {"components": [1, 2, 3, 500], "criterion": "held_out", **FEW}
    selection = em.select(families, y, held_out=other, **options)
    assert selection.table[0][:2] == ("<counts>", 3)
    assert selection.table[0].held_out == pytest.approx(selection.best.model.log_prob(other).sum())
    reasons = {failure[:2]: failure.reason for failure in selection.failed}
    assert "only 120 rows" in reasons["<counts>", 500]
    assert "y holds 0" in reasons["amounts", 2]
    assert len(selection.to_frame()) == len(selection.to_frame("polars")) == 8
    assert "<counts>" not in selection._repr_html_()

    split = em.select(em.Poisson(), y, **options)
    assert (split.table[0].fit.n_observations, split.best.n_observations) == (90, 120)


@pytest.mark.quick_cases("diagonal")
@pytest.mark.parametrize("names", [MCLUST[:6], MCLUST[6:]], ids=["diagonal", "dense"])
def test_structures_that_share_a_program_reach_mclusts_maxima(names):
    selection = em.select([em.Gaussian(name) for name in names], IRIS, components=[3])
    assert len(selection.table) == len(names)
    for row in selection.table:
        family = row.fit.model.family
        assert type(family) is em.Gaussian
        assert (
            row.log_likelihood
            > PEERS["iris_14_models"]["models"][family.structure]["loglik"] - 1e-4
        )
        # Scoring checks that the covariances have the structure, and uses its own code.
        assert row.log_likelihood == pytest.approx(row.fit.model.log_prob(IRIS).sum())


def test_starts_are_spent_on_the_candidates_that_could_win():
    selection = em.select([em.Gaussian(name) for name in MCLUST[:6]], IRIS, components=[2, 3, 4])
    assert (selection.table[0].n_starts, selection.table[-1].n_starts) == (32, 8)
    assert all(1 <= row.n_agreed <= row.n_starts for row in selection.table)
    assert f"{selection.table[-1].n_agreed} of 8" in repr(selection)


@pytest.mark.thorough
def test_states_of_an_hmm_and_experts_under_a_gate():
    y = gaussian_hmm(mean=[[0], [4], [9]]).sample(0, 350)
    best = em.select(em.HMM(em.Gaussian("diag"), 1), y, components=range(1, 5), **FEW).best
    assert best.model.transition.shape == (3, 3)
    assert best.log_likelihood == pytest.approx(best.model.log_prob(y).sum())

    x = np.random.default_rng(0).normal(size=350)
    gate = em.SoftmaxGate(coef=[[0, 0], [0, 2]])
    data = em.Data(
        em.Mixture(em.GLM(coef=[[0, 1], [5, -1]], sigma=1), gate=gate).sample(0, x=x), x=x
    )
    best = em.select(
        em.Mixture(em.GLM(), 1, gate=em.SoftmaxGate()), data, components=[1, 2, 3], **FEW
    ).best
    assert (best.model.n_components, best.n_parameters) == (2, 8)
    assert best.log_likelihood == pytest.approx(best.model.log_prob(data).sum())


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["iris", "faithful"])
def test_mclusts_choice_or_a_better_regular_fit(name):
    best = em.select([em.Gaussian(s) for s in MCLUST], em.datasets.load(name).data).best
    assert best.converged
    assert np.linalg.eigvalsh(best.model.family.metric().covariance).min() > 1e-3
    assert best.bic < -PEERS[f"{name}_bic"]["bic"] + 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "BIC"}, "criterion must be one of"),
        ({"restart": 3}, "did you mean 'restarts'"),
        ({"components": [0, 1]}, "components must be at least 1"),
        ({"components": [200]}, "no candidate could be chosen"),
        ({"held_out": 25}, "a share between 0 and 1"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        em.select(em.Gaussian(), IRIS, **options)


COUNTS = np.bincount(np.random.default_rng(0).poisson(np.repeat([2, 12], 200)))


def choose_for_histogram(weights, **options):
    data = em.Data(np.arange(len(weights)), weights=weights)
    return em.select(em.Poisson(), data, components=[1, 2, 3], **options).best.model.n_components


@pytest.mark.parametrize("total", [1, 100, 12345.6])
@pytest.mark.parametrize("criterion", ["bic", "aic"])
def test_weights_that_are_not_frequencies_get_a_warning_with_the_remedy(total, criterion):
    with pytest.warns(em.FitWarning, match=f"frequencies.* {total:,} observations.*count in each"):
        choose_for_histogram(COUNTS / 400 * total, criterion=criterion)


def test_counts_and_weights_that_average_one_get_no_warning():
    assert choose_for_histogram(COUNTS / 400 * 400) == 2
    assert choose_for_histogram(COUNTS / COUNTS.mean()) == 2


@pytest.mark.quick_cases("hmm")
@pytest.mark.parametrize("kind", KINDS)
def test_a_model_of_models_varies_its_outer_number_and_holds_out_whole_units(kind):
    lengths, model = list(range(4, 36)), KINDS[kind][0]()
    units = units_of(kind, lengths)
    data = em.Data(truth_of(kind).sample(0, **units), **units)
    training, held_out = _split(model, data, 0.25, 0)
    sizes = [np.unique(part.units(), return_counts=True)[1] for part in (training, held_out)]
    assert len(sizes[1]) == 8
    assert sorted(np.concatenate(sizes)) == lengths

    options = {"components": [2, 25], "restarts": 4, "search": False, "tol": 1e-2}
    selection = em.select(model, training, held_out=held_out, **options)
    (row,) = selection.table
    assert row.family.startswith(f"Mixture({model.family.describe()}, k")
    assert (row.components, row.fit.model.describe()) == (2, model.describe())
    assert row.held_out == pytest.approx(row.fit.model.log_prob(held_out).sum())
    assert "n_components is 25, but the data have only 24" in selection.failed[0].reason


def test_the_clusters_vary_beside_a_zero_component():
    generator = np.random.default_rng(0)
    y = generator.poisson(generator.choice([0, 4, 20], 300))
    template = em.Mixture({"zero": em.PointMass(), "count": em.Poisson()})
    found = em.select(template, y, components=range(1, 4), restarts=4)
    assert [row.components for row in found.table] == [3, 2]
    assert [row.components for row in found.failed] == [1]
    assert found.table[0].family == "Mixture([PointMass(), k - 1 of Poisson()], k)"
    alone = em.fit(em.Mixture({"zero": em.PointMass(), "count": (em.Poisson(), 2)}), y, restarts=4)
    assert found.best.log_likelihood == pytest.approx(alone.log_likelihood)
    both = em.Mixture([em.Poisson(), em.NegativeBinomial()])
    with pytest.raises(ValueError, match="does not show which family's number to vary"):
        em.select(both, y, components=3)


@pytest.mark.thorough
def test_the_clusters_vary_beside_noise_and_no_larger_model_is_lower():
    generator = np.random.default_rng(0)
    clusters = generator.normal(size=(150, 2)) + 8 * np.eye(3, 2).repeat(50, 0)
    y = np.vstack([clusters, generator.uniform(-15, 25, (20, 2))])
    template = em.Mixture([em.Uniform(), (em.Gaussian("tied"), 2)])
    found = em.select(template, y, components=range(1, 9))
    assert found.best.model.n_components == 4
    heights = [row.log_likelihood for row in sorted(found.table, key=lambda row: row.components)]
    assert heights[0] == pytest.approx(-170 * np.log(np.ptp(y, axis=0)).sum())
    assert min(np.diff(heights)) > -1e-3
