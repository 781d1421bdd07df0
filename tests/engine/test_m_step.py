"""Whether an M-step reads the rows, against what happens to one that is given none."""

import jax
import pytest

import emjax as em
from emjax.engine.m_step import OnlyScales, m_step, reads_rows
from emjax.models.problem import validate
from emjax.parameters.priming import primed
from tests.engine.subjects import SUBJECTS


@pytest.mark.parametrize("holds_one", [False, True], ids=["free", "held"])
@pytest.mark.parametrize("name", SUBJECTS)
@pytest.mark.quick_cases("gaussian-free", "gaussian-held", "groups-free", "alone-free", "hmm-free")
def test_an_m_step_fails_without_rows_just_if_it_is_said_to_read_them(name, holds_one):
    subject = SUBJECTS[name]()
    fixed = list(subject.model.parameters())[-1] if holds_one else subject.fixed
    model, data, fixed = validate(subject.model, em.Data(subject.y, **subject.extras), fixed)[:3]
    if not model.traits.adds_over_rows:
        pytest.skip("it is never run without its rows")

    def without_rows(model, blocks):
        return m_step(primed(model), model.e_step(blocks), OnlyScales(blocks.scales), fixed)

    with jax.enable_x64(True):
        blocks = model.cut(data, 64)
        if reads_rows(model, blocks, fixed):
            with pytest.raises(
                AttributeError, match="'OnlyScales' object has no attribute 'total'"
            ):
                jax.eval_shape(without_rows, model, blocks)
        else:
            moved = jax.eval_shape(without_rows, model, blocks)
            assert moved.parameters().keys() == model.parameters().keys()
