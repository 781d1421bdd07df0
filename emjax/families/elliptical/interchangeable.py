"""A Gaussian whose covariance structure is a value, so that one program fits many structures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from emjax.data.blocks import Block
from emjax.families.elliptical.catalogue import STRUCTURES
from emjax.families.elliptical.metrics import Matrices
from emjax.families.elliptical.structures import Floor, Structure, average
from emjax.families.gaussian import Gaussian
from emjax.parameters.constraints import Constraint, Location, Positive, PositiveDefinite
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Free
from emjax.runtime.trees import largest_in_batch

_DIAGONAL = [STRUCTURES[name] for name in ("VVI", "EEI", "VII", "EII", "VEI", "EVI")]
_DENSE = [STRUCTURES[name] for name in ("VVV", "EEE", "VEE", "EVV", "EEV", "VEV", "EVE", "VVE")]


class _Chosen(Structure):
    """One of several structures, stored as the least restricted of them."""

    def __init__(self, is_dense: bool, choice: Int[Array, ""]):
        super().__init__(2 if is_dense else 1)
        self.forms = _DENSE if is_dense else _DIAGONAL
        self.choice = largest_in_batch(jnp.asarray(choice))
        self.has_principal_axes = self.is_so(lambda form: form.has_principal_axes)

    def is_so(self, fact: Callable[[Structure], bool]) -> Any:
        """Say whether the chosen structure has a property: in Python, if all or none do."""
        answers = list(map(fact, self.forms))
        return answers[0] if len(set(answers)) == 1 else jnp.array(answers)[self.choice]

    def pool(self, scatter: Matrices, counts: Counts) -> Matrices:
        is_tied = self.is_so(lambda form: form.is_shared)
        scatter = jnp.where(is_tied, average(scatter, counts), scatter)
        if self.n_axes == 2:
            return scatter
        is_round = self.is_so(lambda form: form.n_axes == 0)
        return jnp.where(is_round, scatter.mean(-1, keepdims=True), scatter)

    def estimate(
        self, pooled: Matrices, counts: Counts, current: Matrices, floor: Floor | None
    ) -> Array:
        return _estimate(self.n_axes == 2, self.choice, pooled, counts, current, floor)


@partial(jax.jit, static_argnums=0)
def _estimate(is_dense: bool, choice: Array, pooled: Matrices, *others: PyTree) -> Matrices:
    """Restrict pooled covariances. For the plain structures, pooling has done all there is."""
    forms = _DENSE if is_dense else _DIAGONAL
    restricted = [form for form in forms if form.relates_components]
    branches = [lambda pooled, *_: pooled, *(form.estimate for form in restricted)]
    return jax.lax.switch(choice - (len(forms) - len(branches)), branches, pooled, *others)


class _Projected(PositiveDefinite):
    """Free matrices, which after a move are brought back into the chosen structure."""

    choice: Int[Array, ""]

    def displace(self, value: Array, free: Free) -> Array:
        moved = super().displace(value, free)
        counts = jnp.ones_like(moved[:, 0, 0])
        return _Chosen(True, self.choice).estimate(moved, counts, moved, None)


class InterchangeableGaussian(Gaussian):
    """A stack of Gaussians with a "full" or "diag" covariance each, restricted by `choice`.

    It stands in for a `Gaussian` while that is fitted. Its coordinates are more than the free
    parameters, so they serve an acceleration but give no standard errors.
    """

    choice: Int[Array, ""] = eqx.field(kw_only=True)

    @property
    def form(self) -> Structure:
        return _Chosen(self.structure == "full", self.choice)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        # The diagonal structures are linear in the logs of the variances, so moves keep them.
        if self.structure == "diag":
            return {"mean": Location(self.covariance, 1), "covariance": Positive()}
        return {"mean": Location(self.covariance, 2), "covariance": _Projected(self.choice)}

    def shared(self) -> tuple[str, ...]:
        return ()  # `form` would say the same, but computes with JAX.

    def embed(self, block: Block, scales: Scales) -> Float[Array, "d rows"]:
        is_round = _Chosen(self.structure == "full", self.choice).is_so(lambda f: f.n_axes == 0)
        units = jnp.where(is_round, scales.std / scales.std.max(), 1)
        return super().embed(block, scales) * units[:, None]


def interchangeable(stack: Gaussian) -> InterchangeableGaussian:
    """Make the stand-in for a stack of Gaussians on the host, with any parameters that it has."""
    is_dense, covariance = stack.form.n_axes == 2, stack.covariance
    choice = (_DENSE if is_dense else _DIAGONAL).index(stack.form)
    if covariance is not None:
        covariance = covariance[None] if stack.form.is_shared else covariance
        covariance = covariance if stack.form.n_axes else covariance[..., None]
        k, d = stack.mean.shape
        covariance = np.broadcast_to(covariance, (k, d, d) if is_dense else (k, d)).copy()
    fields = {"mean": stack.mean, "covariance": covariance, "choice": np.int32(choice)}
    return InterchangeableGaussian("full" if is_dense else "diag", **fields)


def restored(stand_in: InterchangeableGaussian, like: Gaussian) -> Gaussian:
    """Give a Gaussian the parameters of its stand-in, in its own structure's shape."""
    covariance = like.form.compact(stand_in.covariance)
    return like.updated({"mean": stand_in.mean, "covariance": covariance})
