"""Derivatives of a few EM steps from a run's end, for a run that did not reach a maximum."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from emjax.data.blocks import Blocks
from emjax.engine.m_step import m_step
from emjax.models.model import Model
from emjax.numerics.gradient_steps import Optax
from emjax.parameters.priming import primed
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import Scalar, Tree


def after_steps(
    start: Model, blocks: Blocks, fixed: Fixed, steps: int
) -> tuple[dict[str, Array], Scalar]:
    """Give the parameters after so many plain EM steps, and their log-likelihood."""

    def advance(carry: tuple, _: None) -> tuple[tuple, None]:
        model = carry[0]
        expectation = model.e_step(blocks)
        following = m_step(model, expectation, blocks, fixed)
        return (following, model.parameters(), expectation.log_likelihood), None

    # One more turn evaluates the last step, so that the code holds a single E-step.
    first = _reversible(start), start.parameters(), jnp.zeros_like(blocks.scales.total_weight)
    turn = jax.checkpoint(advance, prevent_cse=False)
    return jax.lax.scan(turn, first, length=steps + 1)[0][1:]


def _reversible(model: Model) -> Model:
    """Prime a model, with M-steps that can all be differentiated in reverse mode."""

    def is_optax(node: object) -> bool:
        return isinstance(node, Optax)

    model = primed(model)
    made = jax.tree.map(lambda n: n.reversible() if is_optax(n) else n, model, is_leaf=is_optax)
    return primed(made)


def only_if(is_used: Bool[Array, ""], tangents: Tree) -> Tree:
    """Pass tangents, or in reverse mode cotangents, where they are used and finite. Else give 0.

    Dropping what is not finite is not linear, so JAX could not transpose it. It is therefore
    declared a linear solve of the identity, since JAX does not check that a solver is linear.
    """

    def drop(_: object, leaf: Array) -> Array:
        return jnp.where(is_used & jnp.isfinite(leaf), leaf, 0)

    # Leaf by leaf, since one system cannot mix tangents with the known zeros of fixed parameters.
    return jax.tree.map(
        lambda leaf: jax.lax.custom_linear_solve(lambda x: x, leaf, drop, symmetric=True), tangents
    )
