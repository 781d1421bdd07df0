"""Finite mixtures: each row comes from one of k components."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.core.arguments import whole_number
from emjax.core.blocks import Block, Blocks, Profile
from emjax.core.constraints import Constraint, Simplex
from emjax.core.data import Data
from emjax.core.family import ByComponent, Counts, Family
from emjax.core.model import Expectation, Fixed, Model, Shapes
from emjax.core.precision import optional_floats
from emjax.core.status import Status
from emjax.core.trees import replace

_EMPTY_ROWS = 1e-3


class Mixture(Model):
    """A finite mixture.

    Args:
        family: The distribution of the components. Its parameters, if given, have a leading
            component axis.
        n_components: The number of components. It may be left out if a parameter shows it.
        weights: The mixing proportions, shape `(k,)`. Left out, they are initialised.
    """

    family: Family
    weights: Float[Array, " k"]
    n_components: int = eqx.field(static=True)

    def __init__(self, family: Family, n_components: int | None = None, *, weights: Any = None):
        if not isinstance(family, Family):
            raise TypeError(f"family must be a family such as emjax.Gaussian(), not {family!r}")
        self.columns = None
        self.family = family.named(None)
        self.weights = optional_floats(weights, "weights")
        if n_components is None:
            given = [self.weights, *family.own_parameters().values()]
            lengths = [len(value) for value in given if np.ndim(value) > 0]
            if not lengths:
                raise ValueError("give n_components, as in Mixture(Gaussian(), 3)")
            n_components = lengths[0]
        self.n_components = whole_number("n_components", n_components, 1)

    def predict(self, data: Any) -> Int[Array, " rows"]:
        """The most probable component of each row."""
        return self.for_each_row("row_labels", data)

    def predict_proba(self, data: Any) -> Float[Array, "rows k"]:
        """The posterior probability of each component, for each row."""
        return self.for_each_row("row_posteriors", data)

    # The parameters

    @property
    def n_latent(self) -> int:
        return self.n_components

    def describe(self) -> str:
        return f"Mixture({self.family.describe()}, {self.n_components})"

    def parameter_names(self) -> tuple[str, ...]:
        return ("weights", *self.family.parameter_names())

    def parameters(self) -> dict[str, Array]:
        own = {} if self.weights is None else {"weights": self.weights}
        return own | self.family.parameters()

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        others = dict(parameters)
        weights = others.pop("weights", self.weights)
        return replace(self, weights=weights, family=self.family.updated(others))

    def shapes(self, n_columns: int) -> Shapes:
        k = self.n_components
        return {"weights": (k,), **self.family.stacked_shapes(k, n_columns)}

    def axes(self) -> dict[str, tuple[str, ...]]:
        shared = self.family.shared()
        stacked = {
            n: a if n in shared else ("component", *a) for n, a in self.family.axes().items()
        }
        return {"weights": ("component",), **stacked}

    def constraints(self) -> dict[str, Constraint]:
        return {"weights": Simplex(), **self.family.constraints()}

    # The likelihood and the two steps

    def _log_weights(self) -> Float[Array, "k 1"]:
        present = self.weights > 0
        logs = jnp.log(jnp.where(present, self.weights, 1) / self.weights.sum())
        return jnp.where(present, logs, -jnp.inf)[:, None]

    def _log_joint(self, block: Block) -> ByComponent:
        return self._log_weights() + self.family.kernel().log_densities(block)

    def row_log_prob(self, block: Block) -> Float[Array, " rows"]:
        return jax.nn.logsumexp(self._log_joint(block), axis=0)

    def row_posteriors(self, block: Block) -> ByComponent:
        return jax.nn.softmax(self._log_joint(block), axis=0)

    def row_labels(self, block: Block) -> Int[Array, " rows"]:
        return self._log_joint(block).argmax(0)

    def e_step(self, blocks: Blocks) -> Expectation:
        log_weights = self._log_weights()

        def weigh(log_densities: ByComponent, block: Block) -> tuple[ByComponent, Array]:
            log_joint = log_weights + log_densities
            peak = jax.lax.stop_gradient(log_joint.max(0))
            odds = jnp.exp(log_joint - peak)
            total = odds.sum(0)
            return odds * (block.weights / total), block.sum_of_logs(total, peak)

        return self.family.expect(blocks, weigh)

    def m_step(self, statistics: PyTree, blocks: Blocks, fixed: Fixed) -> Self:
        counts, rest = statistics
        weights = self.weights if "weights" in fixed else counts / counts.sum()
        family = self.family.maximize(counts, rest, blocks, fixed)
        return replace(self, weights=weights, family=family)

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n columns"]:
        label_key, row_key = jax.random.split(key)
        labels = jax.random.choice(label_key, self.n_components, (n,), p=self.weights)
        return self.family.draw_components(row_key, labels.astype(jnp.int32))

    def log_certainty(self, blocks: Blocks) -> Float[Array, ""]:
        return blocks.sum(lambda block: jnp.log(self.row_posteriors(block).max(0)) @ block.weights)

    # Starts and ends

    def embed(self, block: Block, profile: Profile) -> Float[Array, "features rows"]:
        return self.family.embed(block, profile)

    def is_anchored(self) -> bool:
        return self.family.is_anchored()

    def anchors(self, profile: Profile) -> Float[Array, "features k"] | None:
        return self.family.anchors(profile)

    def start(self, block: Block, labels: Int[Array, " rows"], profile: Profile) -> Self:
        cells = jax.nn.one_hot(labels, self.n_components, dtype=block.weights.dtype, axis=0)
        weights = cells * block.weights
        # A cell that got no row starts as a faint copy of the whole sample.
        weights = jnp.where(weights.any(1, keepdims=True), weights, block.weights / len(labels))
        shares = weights.sum(1) / weights.sum() if self.weights is None else self.weights
        family = self.family.start_components(block, weights, profile)
        return replace(self, weights=shares, family=family)

    def _counts(self, profile: Profile) -> Counts:
        return self.weights * profile.total_weight

    def _is_empty(self, profile: Profile, fixed: Fixed) -> Bool[Array, " k"]:
        return (self._counts(profile) < _EMPTY_ROWS * profile.row_weight) & ("weights" not in fixed)

    def degeneracy(self, profile: Profile, fixed: Fixed) -> Int[Array, " k"]:
        status: Array = self.family.component_status(self._counts(profile), profile, fixed)
        return jnp.where(self._is_empty(profile, fixed), Status.EMPTY, status)

    def boundary(self, profile: Profile, fixed: Fixed) -> dict[str, Bool[Array, "..."]]:
        empty = self._is_empty(profile, fixed)
        flagged = self.family.component_boundary(self._counts(profile), profile, fixed)
        unused = self.family.entries_of(empty)
        return {"weights": empty, **{name: flagged[name] | unused[name] for name in unused}}

    def findings(self, profile: Profile, fixed: Fixed) -> list[str]:
        empty = np.flatnonzero(self._is_empty(profile, fixed))
        found = self.family.component_findings(self._counts(profile), profile, fixed, self.columns)
        return [f"Component {j} has no rows." for j in empty] + found

    def in_canonical_order(self) -> Self:
        order = np.argsort(self.family.locations(), kind="stable")
        return replace(self, weights=self.weights[order], family=self.family.components(order))

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        self.family.check_estimable(data, fixed)
