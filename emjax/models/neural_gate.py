"""Mixing weights from a neural network."""

from collections.abc import Callable, Mapping
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.models.gates import CovariateGate, covariates_of
from emjax.models.selector import Shares
from emjax.numerics.gradient_steps import Optax
from emjax.numerics.maximizer import Maximizer
from emjax.parameters.constraints import Constraint
from emjax.parameters.networks import Skeleton, Weights, take_apart
from emjax.parameters.parametrised import Layout, numbered
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts
from emjax.runtime.trees import replace


class NeuralGate(CovariateGate):
    """Mixing weights that are the softmax of a network's outputs (Jacobs et al. 1991).

    It reads `gate_x` from the data, or else `x`.

    Args:
        network: Any Equinox module from one row's covariates to `k` logits; for an HMM, to
            `(k, k)`, with a row for each state that is left. Its weights are the start.
        maximizer: The numerical M-step, by default `Optax()`.

    Examples:
        >>> import emjax as em
        >>> import equinox as eqx
        >>> import jax
        >>> gate = em.NeuralGate(eqx.nn.Linear(1, 2, key=jax.random.key(0)))
        >>> model = em.Mixture(em.Poisson(rate=[2.0, 12.0]), gate=gate)
        >>> model.predict_proba(em.Data([1, 2, 13], gate_x=[0.0, 0.5, 1.0])).shape
        (3, 2)
    """

    values: dict[str, Array] = eqx.field(repr=False)
    maximizer: Maximizer = eqx.field(repr=False)
    skeleton: Skeleton = eqx.field(static=True, repr=False)
    outputs: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, network: Callable, *, maximizer: Maximizer | None = None):
        self.skeleton, self.values = take_apart(network, "gate")
        self.maximizer = maximizer or Optax()
        self.outputs, self._has_own_covariates, self._allowed = (), False, None

    @property
    def network(self) -> Callable:
        """The network, with its present weights."""
        return self.skeleton.network(self.values)

    def n_classes(self) -> None:
        return None

    def sized(self, *outputs: int) -> Self:
        return replace(self, outputs=outputs)

    def log_weights(self, block: Block) -> ByComponent:
        logits = self.skeleton.apply(self.values, covariates_of(block))
        return self.normalised(logits.reshape(*self.outputs, -1))

    def maximize(self, responsibilities: Responsibilities, fixed: Fixed) -> Self:
        objective = responsibilities.objective(
            lambda gate, *rows: gate.weighted_log_densities(*rows).sum()[None], fixed
        )
        return self.maximizer.ascend(self, objective)

    def start(self, proportions: Counts, block: Block) -> Self:
        return self

    def is_symmetric(self) -> bool:
        return False

    def can_reorder(self) -> bool:
        return False

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        raise TypeError("a network's outputs cannot be reordered")

    def parameter_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.skeleton.shapes)

    def parameters(self) -> dict[str, Array]:
        return {name: self.values[name] for name in self.parameter_names()}

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return replace(self, values={n: parameters.get(n, v) for n, v in self.values.items()})

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return dict.fromkeys(self.parameter_names(), Weights())

    def stacked_layout(self, k: int, header: Header) -> Layout:
        return {name: tuple(map(numbered, shape)) for name, shape in self.skeleton.shapes}

    def bind(self, data: Data) -> Self:
        bound = super().bind(data)
        self.skeleton.require_outputs(covariates_of(data).shape[1], int(np.prod(self.outputs)))
        return bound
