"""The M-step of any model, with entries that are shared or partly fixed."""

from functools import partial
from typing import Any

from emjax.data.responsibilities import Expectation
from emjax.models.model import M
from emjax.models.row_model import RowModel
from emjax.numerics.newton import Newton
from emjax.parameters import zeros
from emjax.parameters.coordinates import objective_of, with_followers
from emjax.parameters.prior import log_prior
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import Scalar


def m_step(model: M, expectation: Expectation, blocks: Any, fixed: Fixed) -> M:
    """Make the model's own M-step, and then Newton's steps for any restricted parameters.

    The first step holds those, so no family needs to know of them: ECM (Meng & Rubin 1993).
    """
    restricted = fixed.restrictions
    moved = model.m_step(expectation, blocks, fixed.holding(*restricted))
    moved = zeros.kept_from(model, moved)
    if not restricted:
        return moved
    moving = with_followers(restricted, model.constraints(None))
    others = fixed.holding(*(name for name in model.parameter_names() if name not in moving))
    penalty = partial(log_prior, dtype=expectation.counts.dtype)
    if isinstance(model, RowModel):
        term = type(model).complete_log_likelihood
        return model.with_all_responsibilities(
            lambda rows: Newton().ascend(moved, rows.objective(term, others, penalty=penalty)),
            expectation.counts,
            blocks,
        )

    def observed(model: M) -> Scalar:
        """Other models show no complete-data likelihood, so raise the observed one (ECME)."""
        return model.log_likelihood(blocks) + penalty(model)

    return Newton().ascend(moved, objective_of(observed, others, blocks.scales))
