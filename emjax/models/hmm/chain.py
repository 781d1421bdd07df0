"""The Markov chain of the states: where it begins, and how it moves."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.models.gates import CovariateGate
from emjax.models.hmm.smoothed import ChainCounts
from emjax.models.reordering import prior_in_order
from emjax.models.switching import Selector
from emjax.numerics.maximizer import Maximizer
from emjax.numerics.newton import Newton
from emjax.numerics.special import ratio, safe_log, times_log
from emjax.parameters.constraints import Constraint, Simplex
from emjax.parameters.coordinates import objective_of
from emjax.parameters.dirichlet import (
    Allowed,
    Dirichlet,
    DirichletHolder,
    draw_given,
    log_kernel,
    pseudo_counts,
)
from emjax.parameters.parametrised import ComponentAxis, Layout, completed, numbered
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.parameters.sparse_simplex import SparseSimplex
from emjax.runtime.aliases import ByComponent, Counts, Scalar
from emjax.runtime.precision import optional_floats
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace, select

Matrix = Float[Array, "k k"]

_OWN = ("initial", "transition")
"""The parameters that a chain holds itself, and not in its gate."""
_SQUARINGS = 50
_EVEN_SHARE = 0.2


class Chain(Selector, DirichletHolder):
    """The distribution of the first state, and a transition matrix or a gate for the moves."""

    initial: Counts | None
    transition: Matrix | None
    gate: CovariateGate | None
    initial_prior: Dirichlet | None
    is_stationary: bool = eqx.field(static=True)
    supports: tuple[tuple[str, SparseSimplex], ...] = eqx.field(static=True, repr=False)
    """For each parameter that was given with zeros, the constraint that keeps them."""

    def __init__(self, initial: Any, transition: Any, gate: Any, initial_prior: Any):
        self.is_stationary = isinstance(initial, str)
        if self.is_stationary and initial != "stationary":
            raise RefusalError(f"initial must be probabilities or 'stationary', not {initial!r}")
        if gate is not None and (not isinstance(gate, CovariateGate) or transition is not None):
            raise TypeError(
                "gate must be an emjax.SoftmaxGate(), and takes the place of transition"
            )
        if self.is_stationary and (gate is not None or initial_prior is not None):
            raise RefusalError("initial='stationary' allows neither a gate nor an initial_prior")
        if not isinstance(initial_prior, Dirichlet | None):
            raise TypeError(f"initial_prior must be an emjax.Dirichlet, not {initial_prior!r}")
        self.initial = None if self.is_stationary else optional_floats(initial, "initial")
        self.transition = optional_floats(transition, "transition")
        self.gate, self.initial_prior = gate, initial_prior
        self.supports = _supports({"initial": self.initial, "transition": self.transition})

    def with_zeros_of(self, given: Mapping[str, Any]) -> Self:
        """Hold at zero the entries that are zero in the newly given parameters."""
        own = {name: self.parameters()[name] for name in _OWN if name in given}
        kept = {n: s for n, s in self.supports if n not in own or is_traced(own[n])}
        return replace(self, supports=tuple(sorted((kept | dict(_supports(own))).items())))

    def with_zeros(self, zeros: Mapping[str, np.ndarray]) -> Self:
        """Hold at zero the entries that these masks mark, and no others."""
        return replace(self, supports=_supports({name: ~mask for name, mask in zeros.items()}))

    def _with_gate(self, change: Callable[[CovariateGate], CovariateGate]) -> Self:
        """Apply `change` to the gate, if there is one."""
        return self if self.gate is None else replace(self, gate=change(self.gate))

    # The parameters

    def parameter_names(self) -> tuple[str, ...]:
        moves = self.gate.parameter_names() if self.gate else ("transition",)
        return moves if self.is_stationary else ("initial", *moves)

    def parameters(self) -> dict[str, Array]:
        own = {"initial": self.initial, "transition": self.transition}
        given = {name: value for name, value in own.items() if value is not None}
        return given | (self.gate.parameters() if self.gate else {})

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        own = {name: value for name, value in parameters.items() if name in _OWN}
        return replace(self._with_gate(lambda gate: gate.updated(parameters)), **own)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        every = {"initial": Simplex(), "transition": Simplex(), **dict(self.supports)}
        every |= self.gate.constraints(scales) if self.gate else {}
        return {name: every[name] for name in self.parameter_names()}

    def stacked_layout(self, k: int, header: Header) -> Layout:
        origin, target = ComponentAxis(numbered(k)), tuple(f"to {j}" for j in range(k))
        every = {"initial": (origin,), "transition": (origin, target)}
        every |= self.gate.stacked_layout(k, header) if self.gate else {}
        if "gate" in every:
            every["gate"] = (origin, target, every["gate"][1])
        return {name: every[name] for name in self.parameter_names()}

    def allowed(self, name: str) -> Allowed:
        """Mark the entries of "initial" or "transition" that may be above zero."""
        if (support := dict(self.supports).get(name)) is None:
            return True
        return np.array(support.rows if name == "transition" else support.rows[0])

    def is_symmetric(self) -> bool:
        given = [np.asarray(value) for value in self.parameters().values()]
        return (not self.gate or not self.gate.parameters()) and all(map(ignores_order, given))

    def describe(self) -> str:
        return self.gate.describe() if self.gate else ""

    def can_reorder(self) -> bool:
        return not self.supports and (not self.gate or self.gate.can_reorder())

    def takes_idle(self) -> bool:
        return not (self.gate or self.supports or self.is_stationary)

    def is_left_to_right(self) -> bool:
        """Say whether zeros rule out every move to an earlier state."""
        allowed = self.allowed("transition")
        return not isinstance(allowed, bool) and not np.tril(allowed, -1).any()

    def reordered(self, order: np.ndarray) -> Self:
        moved = self._with_gate(lambda gate: gate.reordered(order))
        values = {name: value[order] for name, value in moved.parameters().items()}
        if "transition" in values:
            values["transition"] = values["transition"][:, order]
        return moved.updated(values)

    def renumbered(self, order: np.ndarray) -> Self:
        masks = {name: ~np.asarray(self.allowed(name)) for name, _ in self.supports}
        zeros = {name: mask[np.ix_(*[order] * mask.ndim)] for name, mask in masks.items()}
        prior = prior_in_order(self.initial_prior, order)
        return replace(self.reordered(order).with_zeros(zeros), initial_prior=prior)

    # The probabilities

    def matrix(self) -> Matrix:
        """Return the transition matrix, with its rows normalised."""
        matrix = self.parameters()["transition"]
        return matrix / matrix.sum(-1, keepdims=True)

    def first_state(self) -> Counts:
        """Return the probabilities of the first state, which may be the stationary ones."""
        if self.initial is None:
            return long_run(self.matrix()).mean(0)
        return self.initial / self.initial.sum()

    def moves(self, block: Block | None) -> Float[Array, "k k #rows"]:
        """Compute the transition probabilities: into each row under a gate, and else for all."""
        return jnp.exp(self.log_moves(block)) if self.gate else self.matrix()[..., None]

    def log_moves(self, block: Block | None) -> Float[Array, "k k #rows"]:
        """Compute the logs of the transition probabilities. Only a gate reads `block`."""
        if self.gate and block:
            return self.gate.log_weights(block)
        return safe_log(self.matrix())[..., None]

    def expected_log_density(self, block: Block | None, chain_counts: ChainCounts) -> Scalar:
        """Compute the expected log-probability of the path of states, from its counts."""
        first_states = times_log(chain_counts.first_states, safe_log(self.first_state()))
        return first_states.sum() + times_log(chain_counts.moves, self.log_moves(block)).sum()

    @property
    def prior(self) -> Dirichlet | None:
        """The prior of the first state. That of the transitions belongs to the model."""
        return self.initial_prior

    def dirichlet_log_density(self) -> Scalar:
        return log_kernel(self.initial_prior, self.first_state(), self.allowed("initial"))

    # The M-step

    def _counts(self, chain_counts: ChainCounts, prior: Any) -> dict[str, Array]:
        """Add the priors' pseudo-counts to the counts of first states and of moves."""
        first_states, moves = chain_counts
        return {
            "initial": first_states + pseudo_counts(self.initial_prior, self.allowed("initial")),
            "transition": moves[..., 0] + pseudo_counts(prior, self.allowed("transition")),
        }

    def maximize(
        self,
        chain_counts: ChainCounts,
        responsibilities: Responsibilities,
        fixed: Fixed,
        prior: Any,
        maximizer: Maximizer,
    ) -> Self:
        """Make the M-step. Only a gate reads `responsibilities`, the moves into each row."""
        counts = self._counts(chain_counts, prior)
        free = {n: v for n, v in self.parameters().items() if n in counts and n not in fixed}
        counted = self.updated({n: ratio(counts[n], counts[n].sum(-1), v) for n, v in free.items()})
        if self.gate:
            return replace(counted, gate=self.gate.maximize(responsibilities, fixed))
        if not self.is_stationary:
            return counted

        # The first states depend on the transitions too, which leaves no closed form.
        def objective(chain: Chain) -> Scalar:
            with_prior = chain_counts._replace(moves=counts["transition"][..., None])
            return chain.expected_log_density(None, with_prior)

        start = select(objective(counted) >= objective(self), counted, self)
        newton = maximizer if isinstance(maximizer, Newton) else Newton()
        return newton.ascend(start, objective_of(objective, fixed, responsibilities.scales))

    def draw_posterior(
        self, key: PRNGKeyArray, chain_counts: ChainCounts, fixed: Fixed, prior: Any
    ) -> Self:
        """Draw the probabilities that are not fixed from their Dirichlet posteriors."""
        counts, keys = self._counts(chain_counts, prior), jax.random.split(key)
        drawn = {n: draw_given(own, counts[n], None, self.allowed(n)) for n, own in zip(_OWN, keys)}
        return self.updated({name: value for name, value in drawn.items() if name not in fixed})

    def start(self, block: Block, resp: ByComponent, in_use: Bool[Array, " k"]) -> Self:
        """Start from the moves between a partition's cells, evened out so that none is zero."""
        follows = jnp.diff(jnp.asarray(block.positions)) == 1
        resp = jnp.where(in_use[:, None], resp, 0)
        even = in_use.astype(resp.dtype) / in_use.sum(dtype=resp.dtype)
        pairs = jnp.where(follows, resp[:, :-1], 0) @ resp[:, 1:].T
        matrix = (1 - _EVEN_SHARE) * ratio(pairs, pairs.sum(-1), even) + _EVEN_SHARE * even
        started = self._with_gate(lambda gate: gate.start(matrix, block))
        return completed(started, {"initial": even, "transition": matrix})

    # Meeting the data

    def uses(self) -> set[str]:
        return self.gate.uses() if self.gate else set()

    def bind(self, data: Data) -> Self:
        return self._with_gate(lambda gate: gate.bind(data))

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if self.gate:
            self.gate.check_estimable(data, fixed)


def ignores_order(value: np.ndarray) -> bool:
    """Say whether every renumbering of the states keeps `value`.

    A swap and a rotation generate every order, so only those two are tried.
    """
    k = len(value)
    orders = np.roll(np.arange(k), 1), np.r_[np.arange(k)[1::-1], np.arange(2, k)]
    return all(np.array_equal(value, value[np.ix_(*[order] * value.ndim)]) for order in orders)


def long_run(matrix: Matrix) -> Matrix:
    """Compute the long-run proportion of time in each state, from each start.

    Squaring subtracts nothing, so small proportions keep their digits, and needs no unique answer.
    """

    def square(_: int, power: Matrix) -> Matrix:
        power = power @ power
        return power / power.sum(-1, keepdims=True)

    # Staying put half the time has the same long-run proportions, and no period.
    lazy = (matrix + jnp.eye(len(matrix), dtype=matrix.dtype)) / 2
    return jax.lax.fori_loop(0, _SQUARINGS, square, lazy)


def _supports(given: Mapping[str, Any]) -> tuple[tuple[str, SparseSimplex], ...]:
    known = {n: np.asarray(v) for n, v in given.items() if v is not None and not is_traced(v)}
    return tuple(
        (name, SparseSimplex.over(value != 0))
        for name, value in known.items()
        if value.ndim == (2 if name == "transition" else 1) and (value == 0).any()
    )
