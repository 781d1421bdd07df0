"""Every model, under every feature, obeys every law or is refused by name.

In every cell the laws are checked on one EM step, and on a whole fit with its standard errors. Each
route compiles a fit anew, so a model takes the routes without a feature, unless it is in `MAIN`.
"""

import inspect
import re

import jax
import pytest

import emjax as em
from emjax.families.fittable import Fittable, unwrapped
from tests.laws import laws, table
from tests.laws.cells import cell_of, streams
from tests.laws.features import FEATURES
from tests.laws.models import MODELS

MAIN = (
    *("Gaussian", "Categorical", "GLM, gaussian", "MixedEffects, alone"),
    *("HMM of Gaussians", "StateSpace", "Mixture of HMMs"),
)
WITHOUT_ROWS = {em.Linkage, em.TwoWayTable, em.Transmitters}
"""Their data are one table or one field, which has no units to repeat or to shuffle."""
WITHOUT_PARAMETERS = {em.Density}
ONLY_BASES = {em.Family, em.LatentModel, em.ExponentialFamily, em.GroupedCounts}

QUICK_STEPS = {
    *(("Gaussian", feature) for feature in ("missing", "errors", "groups", "survey", "gate")),
    *((model, "plain") for model in (*MAIN, "GLM, ordinal, alone")),
    *(("Categorical", "zeros"), ("Exponential", "truncated"), ("HMM of Categorical", "labels")),
    ("MarkovChain, continuous time", "gate"),
    ("LatentTrait, alone", "missing"),
}
QUICK_FITS = {("Gaussian", "plain")}
"""These cells are in `make test`, and the others among the thorough tests."""


def cases(pairs, quick):
    return [
        pytest.param(*pair, marks=() if pair in quick else pytest.mark.thorough, id="-".join(pair))
        for pair in pairs
    ]


def check_all(checks, cell):
    """Run every check, since they share compiled code, and report all that fail."""
    failures = []
    for law, *arguments in checks:
        if law.__name__ in cell.subject.exempt:
            continue
        try:
            law(cell, *arguments)
        except Exception as failure:
            failure.add_note(f"The law: {inspect.getdoc(law)}")
            failures.append(failure)
    if failures:
        raise ExceptionGroup("laws are broken", failures)


EVERY_CELL = table.published_cells()
"""The cells that the manual says work. Reading them there spares drawing data to collect tests."""


@pytest.mark.parametrize(("model", "feature"), cases(EVERY_CELL, QUICK_STEPS))
def test_one_step_obeys_the_laws(model, feature):
    check_all([(law, laws.one_step) for law in laws.LAWS], cell_of(model, feature))


@pytest.mark.parametrize(("model", "feature"), cases(EVERY_CELL, QUICK_FITS))
def test_a_fit_obeys_the_laws(model, feature):
    cell, checks = cell_of(model, feature), [(law, laws.whole_fit) for law in laws.OF_ERRORS]
    if feature == "plain" or model in MAIN:
        checks += zip([*laws.ROUTES, *laws.SHARDED_ROUTES * streams(cell)])
    check_all(checks, cell)


@pytest.mark.parametrize(
    "model", [pytest.param(m, marks=() if m in MAIN else pytest.mark.thorough) for m in MODELS]
)
def test_the_manual_says_what_works_and_each_refusal_names_its_feature(model):
    assert table.line_of(model) in table.PAGE.read_text(encoding="utf-8").splitlines()
    for feature, (_, pattern) in FEATURES.items():
        if isinstance(refusal := cell_of(model, feature), Exception):
            assert re.search(pattern, str(refusal)), feature


def test_the_manual_lists_these_models_and_features():
    assert [model for model, feature in EVERY_CELL if feature == "plain"] == list(MODELS)
    assert table.HEADING in table.PAGE.read_text(encoding="utf-8")


def test_every_public_model_has_a_row():
    def kinds_in(model):
        inner = jax.tree.leaves(
            model, lambda node: node is not model and isinstance(node, Fittable)
        )
        return {*type(unwrapped(model)).__mro__}.union(
            *(kinds_in(m) for m in inner if isinstance(m, Fittable))
        )

    public = {kind for name in em.__all__ if inspect.isclass(kind := getattr(em, name))}
    wanted = {kind for kind in public if issubclass(kind, Fittable)}
    covered = set().union(*(kinds_in(subject.build()) for subject in MODELS.values()))
    assert wanted - covered - WITHOUT_ROWS - WITHOUT_PARAMETERS - ONLY_BASES == set()
