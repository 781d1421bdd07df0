"""The M-step of any model, with entries that are shared or partly fixed."""

from typing import Any

from emjax.data.responsibilities import Expectation
from emjax.models.model import M
from emjax.numerics.newton import Newton
from emjax.parameters import zeros
from emjax.parameters.coordinates import with_followers
from emjax.parameters.restrictions import Fixed


def m_step(model: M, expectation: Expectation, blocks: Any, fixed: Fixed) -> M:
    """Make the model's own M-step, and then Newton's steps for any restricted parameters.

    The first step holds those, so no family needs to know of them: ECM (Meng & Rubin 1993).
    """
    restricted = fixed.restrictions.keys() - model.pooled(fixed)
    moved = zeros.kept_from(model, model.m_step(expectation, blocks, fixed.holding(*restricted)))
    if not restricted:
        return moved
    moving = with_followers(restricted, model.constraints(None))
    others = fixed.holding(*(name for name in model.parameter_names() if name not in moving))
    return Newton().ascend(moved, model.objective(expectation, blocks, others))
