"""The profile likelihood."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from emjax.algorithms.anderson import Anderson
from emjax.core.blocks import Blocks
from emjax.core.data import Names
from emjax.core.model import Model
from emjax.core.parameters import Fixed
from emjax.core.precision import cast, full_precision
from emjax.core.status import FitWarning, Status
from emjax.fitting import loop
from emjax.fitting.options import DEFAULT_MAX_ITER
from emjax.fitting.stopping import RULES


def profile_likelihood(
    starts: Sequence[Model], blocks: Blocks, fixed: Fixed
) -> Float[np.ndarray, " n"]:
    """The maximum reached from each start, with the fixed parameters held."""
    settings, heights = (
        loop.Settings(Anderson(), np.array(RULES["gain"].default_tol), "gain", fixed),
        [],
    )
    for position, start in enumerate(starts):
        start.require_e_step("a profile")
        with full_precision():
            arguments = cast((start.named(Names()), settings), blocks.profile.centre.dtype)
            height, status = jax.device_get(_maximum(*arguments, blocks))
        if (status := Status(status)) != Status.CONVERGED:
            warnings.warn(f"At value {position}: {status.advice}", FitWarning, stacklevel=3)
        heights.append(height)
    return np.array(heights)


@jax.jit
def _maximum(start: Model, settings: loop.Settings, blocks: Blocks) -> tuple[Array, Array]:
    state = loop.begin(start, blocks, settings, jax.random.key(0))
    state = loop.run(state, blocks, settings, DEFAULT_MAX_ITER)
    return state.objective, loop.verdict(state, blocks, settings)
