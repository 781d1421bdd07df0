"""The M-step of any model, with entries that are shared or partly fixed."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax

from emjax.data.blocks import Blocks
from emjax.data.responsibilities import Expectation
from emjax.models.model import M, Model
from emjax.models.row_model import RowModel
from emjax.numerics.newton import Newton
from emjax.parameters import zeros
from emjax.parameters.coordinates import with_followers
from emjax.parameters.priming import primed
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Tree
from emjax.runtime.trees import Module, replace


class OnlyScales(Module):
    """What takes the place of the rows in an M-step that does not read them."""

    scales: Scales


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


def reads_rows(model: Model, blocks: Blocks, fixed: Fixed) -> bool:
    """Say whether the M-step passes over the rows again. If need be, trace one to see."""
    if model.traits.has_closed_form and not fixed and model.unit != "group":
        return False
    passes = []

    def step(model: Model, blocks: Blocks) -> None:
        def total(function: Callable[[Blocks], Tree]) -> Tree:
            passes.append(function)
            return blocks.total(function)

        watched = SimpleNamespace(scales=blocks.scales, total=total)
        m_step(primed(model), blocks.total(model.e_step), watched, fixed)

    jax.eval_shape(step, model, blocks)
    return bool(passes)


def keeps_statistics(model: RowModel, blocks: Blocks, fixed: Fixed) -> bool:
    """Say whether statistics that were gathered under earlier parameters can make an M-step."""

    def statistics() -> tuple[Expectation, Expectation]:
        expectation = model.e_step(blocks)
        return expectation, model.recentred_expectation(expectation, model)

    gathered, kept = map(jax.tree.structure, jax.eval_shape(statistics))
    return gathered == kept and not (fixed.restrictions or reads_rows(model, blocks, fixed))


def m_step_from(model: M, kept: Expectation, scales: Scales, fixed: Fixed) -> M:
    """Make an M-step from kept statistics, whose counts rounding may have taken below zero."""
    return m_step(model, replace(kept, counts=kept.counts.clip(0)), OnlyScales(scales), fixed)
