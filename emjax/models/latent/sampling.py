"""Derivatives of a likelihood that is not at hand, from draws of the missing data."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Blocks
from emjax.models.latent.engine import Definition
from emjax.models.model import Model
from emjax.parameters.coordinates import Chart
from emjax.parameters.prior import log_prior
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import Free, Scalar

CHAINS = 32

_BURN_IN = 100
_STRETCHES, _STRETCH_LENGTH = 200, 25
_NODES, _DRAWS_TO_A_NODE = 12, 100


class Sample(NamedTuple):
    """Moments of the complete-data score. Its mean is the observed score (Fisher's identity)."""

    by_chain: Float[Array, "chains free"]
    """The mean score of each chain."""
    second: Float[Array, "free free"]
    """The mean outer product of the score, over all chains."""
    latents: PyTree
    """The last draw of each chain."""

    @property
    def gradient(self) -> Free:
        """The mean score over all chains."""
        return self.by_chain.mean(0)


class Sampler:
    """Independent chains of the missing data under one model. Only the last draws are kept."""

    def __init__(self, model: Model, blocks: Blocks, fixed: Fixed):
        assert isinstance(model, Definition)
        self.model, self.blocks, self.fixed = model, blocks, fixed
        self.chart = Chart(model, fixed, blocks.scales)

    def _objective(self, free: Free, latent: PyTree) -> Scalar:
        model = self.chart.at(free)
        return model.complete(latent, self.blocks) + log_prior(model, self.chart.dtype)

    def _scores(self, latents: PyTree) -> Float[Array, "chains free"]:
        return jax.vmap(jax.grad(self._objective), (None, 0))(self.chart.origin(), latents)

    def _advance(self, key: PRNGKeyArray, count: Array | float, latents: PyTree) -> PyTree:
        keys = jax.random.split(jax.random.fold_in(key, count), CHAINS)
        draw = jax.vmap(lambda *own: self.model.ask("draw_latent", *own, self.blocks))
        return draw(keys, latents)

    def begin(self, key: PRNGKeyArray) -> PyTree:
        """Start the chains, and return their draws after a burn-in."""
        key, own = jax.random.split(key)
        keys = jax.random.split(own, CHAINS)
        first = jax.vmap(partial(self.model.first_latent, self.blocks))(keys)
        return jax.lax.fori_loop(0, _BURN_IN, partial(self._advance, key), first)

    def run(self, key: PRNGKeyArray, latents: PyTree, length: Int[Array, ""] | int) -> Sample:
        """Advance each chain by `length` draws, and average the scores on the way."""

        def add_draw(count: Array, sums: Sample) -> Sample:
            latents = self._advance(key, count, sums.latents)
            scores = self._scores(latents)
            return Sample(sums.by_chain + scores, sums.second + scores.T @ scores, latents)

        zeros = jnp.zeros((CHAINS, self.chart.size), self.chart.dtype)
        empty = Sample(zeros, zeros.T @ zeros, latents)
        sums = jax.lax.fori_loop(jnp.int32(0), jnp.int32(length), add_draw, empty)
        count = jnp.asarray(length, zeros.dtype)
        return Sample(sums.by_chain / count, sums.second / (count * CHAINS), sums.latents)

    def information(self, sample: Sample) -> Float[Array, "free free"]:
        """Subtract the score's variance from the complete-data information (Louis 1982)."""
        hessians = jax.vmap(jax.hessian(self._objective), (None, 0))
        curvatures = hessians(self.chart.origin(), sample.latents)
        return -curvatures.mean(0) - sample.second + jnp.outer(sample.gradient, sample.gradient)

    def maximize(self, sample: Sample) -> Definition:
        """Make the M-step on the last draws, tilted to have the gradient of all the draws."""
        tilt = sample.gradient - self._scores(sample.latents).mean(0)

        def tilted(model: Definition) -> Scalar:
            values = jax.vmap(lambda latent: model.complete(latent, self.blocks))(sample.latents)
            return values.mean() + tilt @ self.chart.locate(model)

        return self.model.ascended(tilted, self.blocks, self.fixed)

    def averaged_information(self, key: PRNGKeyArray) -> Array:
        """Estimate the observed information from many stretches of fresh chains."""

        def one_stretch(latents: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
            sample = self.run(key, latents, _STRETCH_LENGTH)
            return sample.latents, (self.information(sample), sample.gradient)  # pyright: ignore

        keys = jax.random.split(key, _STRETCHES + 1)
        each, gradients = jax.lax.scan(one_stretch, self.begin(keys[0]), keys[1:])[1]
        # Each stretch took the score's variance about its own mean.
        centred = gradients - gradients.mean(0)
        return each.mean(0) - centred.T @ centred / _STRETCHES

    def objective_gain(self, key: PRNGKeyArray, other: Definition) -> Scalar:
        """Estimate how much higher `other`'s objective is, by integrating the gradient to it."""
        way = self.chart.locate(other)

        def slope(node: tuple[Array, PRNGKeyArray]) -> Scalar:
            t, (first, second) = node[0], jax.random.split(node[1])
            there = Sampler(self.chart.at(t * way), self.blocks, self.fixed)
            _, direction = jax.jvp(
                lambda t: there.chart.locate(self.chart.at(t * way)), (t,), (jnp.ones_like(t),)
            )
            return there.run(second, there.begin(first), _DRAWS_TO_A_NODE).gradient @ direction

        nodes, weights = (a.astype(way.dtype) for a in np.polynomial.legendre.leggauss(_NODES))
        slopes = jax.lax.map(slope, (jnp.asarray(nodes + 1) / 2, jax.random.split(key, _NODES)))
        return slopes @ weights / 2
