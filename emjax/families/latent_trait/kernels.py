"""The two ways in which an item response model integrates over its traits.

On a lattice that everyone shares, the items' curves are worked out once a pass, and a row's
likelihood at all the nodes is one matrix product (Bock & Aitkin 1981). That is many times faster,
until three traits and a long test would need too many nodes. Adaptive quadrature then takes over.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block
from emjax.families.kernels import DensityKernel
from emjax.families.latent_trait.items import Chosen, Intercepts, Predictors
from emjax.numerics import quadrature
from emjax.numerics.draws import pick
from emjax.runtime.aliases import ByComponent, Tree

if TYPE_CHECKING:
    from emjax.families.latent_trait.family import LatentTrait

Traits = Float[Array, "traits k 1 #rows"]

_LATTICES = {1: (8, 1.0, 7.0, 2.0), 2: (6, 1.1, 6.5, 1.5), 3: (5, 1.3, 5.5, 1.35)}
"""For each number of traits: the least information that a lattice allows for, its spacing in
posterior deviations, its radius, and how many times closer the nodes of the next one are."""
_INFORMATION = 0.4
"""About what a yes-or-no item tells of a trait."""
_MOST_NODES = 20_000


def lattice_for(n_levels: list[int], n_traits: int, fineness: int) -> quadrature.Rule | None:
    """Make nodes about as close as a posterior is wide; or give None, if they would be too many."""
    least, width, reach, growth = _LATTICES[n_traits]
    information = least + _INFORMATION * sum((n - 1) ** 0.5 for n in n_levels) / n_traits
    spacing = width * information**-0.5 / growth**fineness
    reach += (growth - 1) * 2 * fineness
    if (2 * reach / spacing) ** n_traits > 10 * _MOST_NODES:  # Even listing them would be slow.
        return None
    rule = quadrature.lattice(spacing, reach, n_traits)
    return rule if len(rule.nodes) <= _MOST_NODES else None


class Answers(quadrature.Integrand):
    """A block's answers, given each row's traits."""

    intercept: Intercepts
    chosen: Chosen
    family: "LatentTrait" = eqx.field()
    """It has no parameters, and gives the kind of the items and their levels."""

    def log_densities(self, shift: Predictors) -> Predictors:
        return self.family.kind.log_chances_of(
            shift, self.intercept, self.family.exists, self.chosen
        )

    def totals(self, values: Float[Array, "*leading items rows"]) -> Array:
        return values.sum(-2, keepdims=True)

    def shift(self, latent: Traits) -> Predictors:
        shift = super().shift(latent)
        return jnp.broadcast_to(shift, (*shift.shape[:-1], self.chosen.shape[-1]))


class Lattice(DensityKernel):
    """The kernel of shared nodes."""

    def __init__(self, family: "LatentTrait", rule: quadrature.Rule):
        super().__init__(family)
        self.chosen, dtype = family.chosen, family.intercept.dtype
        self.nodes, self.log_weights = (own.astype(dtype) for own in rule)
        self.logs = family.log_chances_at(family.axes() @ self.nodes.T)
        """Each level's log-probability at each node."""

    def _log_joint(self, block: Block) -> Float[Array, "k nodes rows"]:
        chosen, logs, constant = self.chosen(block), self.logs, self.log_weights
        if not block.has_missing:  # The first level is what the others leave, and needs no product.
            constant = constant + logs[:, :, 0].sum(1)
            chosen, logs = chosen[:, 1:], logs[:, :, 1:] - logs[:, :, :1]
        return jnp.einsum("kicn,icr->knr", logs, chosen) + constant[..., None]

    def _odds(self, block: Block) -> tuple[Float[Array, "k nodes rows"], ByComponent]:
        """Give the joint densities over the highest of each row, and the log of that."""
        log_joint = self._log_joint(block)
        peak = jax.lax.stop_gradient(log_joint.max(1))
        return jnp.exp(log_joint - peak[:, None]), peak

    def log_densities(self, block: Block) -> ByComponent:
        odds, peak = self._odds(block)
        return peak + jnp.log(odds.sum(1))

    def posterior(self, block: Block) -> "OnLattice":
        """Give the distribution of each row's traits."""
        return OnLattice(jax.nn.softmax(self._log_joint(block), 1), jnp.asarray(self.nodes.T))


class Counting(Lattice):
    """The kernel of one trait, for which the expected answers at each node are sufficient."""

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        odds, chosen = self._odds(block)[0], self.chosen(block)
        weights = odds * (resp / odds.sum(1))[:, None]
        if block.has_missing:
            return resp.sum(-1), jnp.einsum("knr,icr->kicn", weights, chosen)
        others = jnp.einsum("knr,icr->kicn", weights, chosen[:, 1:])
        first = jnp.maximum(weights.sum(-1)[:, None] - others.sum(2), 0)
        return resp.sum(-1), jnp.concatenate([first[:, :, None], others], 2)


class OnLattice(eqx.Module):
    """The distribution of each row's traits. It answers as `quadrature.Posterior` does."""

    shares: Float[Array, "k nodes rows"]
    nodes: Float[Array, "traits nodes"]

    def mean(self, function: Callable[[Traits], Tree]) -> Tree:
        """Compute the expected value of a function that gives arrays `(..., k, any, 1)`."""
        each = function(self.nodes[:, None, None].repeat(len(self.shares), 1))
        return jax.tree.map(lambda values: values @ self.shares, each)

    def draw(self, uniforms: Float[Array, "k 1 rows"]) -> Traits:
        """Choose one node for each row by its share, given a uniform number for the row."""
        return self.nodes[:, jax.vmap(pick)(self.shares, uniforms[:, 0])][:, :, None]
