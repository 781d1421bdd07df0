"""What the engine asks of a hidden Markov model (Gupta & Chen 2010, section 4.1)."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.data.inexact import INEXACT
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families import stacks
from emjax.families.abilities import conjugate, recentred
from emjax.families.flags import Flag
from emjax.families.stacks import data_flags
from emjax.models.abilities import Sequential
from emjax.models.hmm import passes, steps, vectors
from emjax.models.hmm.chain import Chain, ignores_order
from emjax.models.hmm.exact import Trellis
from emjax.models.hmm.lenient import LenientTrellis
from emjax.models.hmm.smoothed import Smoothed, observed_only
from emjax.models.hmm.steps import Lags
from emjax.models.model import Traits
from emjax.models.ruled_out import Classifying
from emjax.models.switching import Switching
from emjax.numerics.special import ratio, times_log
from emjax.parameters.dirichlet import Dirichlet, log_kernel
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Scalar, Tree
from emjax.runtime.precision import precise_rule
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace


class BaumWelch(Switching[Chain], Sequential, Classifying):
    """The E-step, M-step and starts of a hidden Markov model (Baum et al. 1970)."""

    latent_name: ClassVar[str] = "state"

    lags: Lags | None = eqx.field(static=True, repr=False)

    # Rows in their own order

    def _trellis(self, block: Block, evidence: Trellis | None = None) -> Trellis:
        return evidence or Trellis(self.components, self.selector, block)

    def evidence(self, block: Block) -> tuple[Trellis, Bool[Array, " rows"]]:
        trellis = LenientTrellis(self.components, self.selector, block)
        return trellis, trellis.is_ruled_out

    def row_log_prob(self, block: Block) -> ByRow:
        return self._trellis(block).filter().predictive

    def row_log_weights(self, block: Block) -> ByComponent:
        return self.given_own_label(self._trellis(block).filter().predicted.T, block)

    def row_filtered(self, block: Block, evidence: Any = None) -> ByComponent:
        """Compute the filtered probabilities of the states for each row."""
        return jnp.exp(self._trellis(block, evidence).filter().updated.T)

    def row_responsibilities(self, block: Block, evidence: Any = None) -> ByComponent:
        return self._trellis(block, evidence).smooth(jnp.ones_like(block.weights)).states

    def row_labels(self, block: Block, evidence: Any = None) -> Int[Array, " rows"]:
        """Find the most probable path of states."""
        return self._trellis(block, evidence).viterbi()[0]

    def row_draws(self, block: Block, keys: Array, evidence: Any = None) -> Int[Array, "n rows"]:
        """Draw one path of states for each key, given the data."""
        shape, dtype = (len(block.weights) + 1,), block.weights.dtype
        uniforms = jax.vmap(lambda key: jax.random.uniform(key, shape, dtype), out_axes=1)(keys)
        return self._trellis(block, evidence).draw_paths(uniforms).T

    def row_imputations(self, block: Block, evidence: Any = None) -> Float[Array, "columns rows"]:
        """Impute the missing cells; in a row of weight zero, from its neighbours alone."""
        blanked = replace(block, y=jnp.where(block.weights > 0, block.y, jnp.nan), has_missing=True)
        return self.impute_components(blanked, self.row_responsibilities(block, evidence))

    # The two steps

    def e_step(self, blocks: Blocks) -> Expectation:
        return blocks.sum_over_tiles(partial(passes.expect, self.components, self.selector))

    def log_likelihood(self, blocks: Blocks) -> Scalar:
        return blocks.sum_over_tiles(lambda tile: _log_likelihood(self, tile))

    def smooth(self, tile: Blocks) -> Smoothed:
        """Compute a tile's smoothed probabilities, with a leading axis of blocks."""
        return passes.smooth(self.components, self.selector, tile)

    def with_responsibilities(
        self, use: Callable[[Responsibilities], Tree], counts: Counts, blocks: Blocks
    ) -> Tree:
        """Call `use` with sums over `Smoothed`. That takes a pass, so is made only on demand."""
        responsibilities = Responsibilities(counts, blocks.scales, _ask_for_rows, False)
        try:
            return use(responsibilities)
        except _RowsNeededError:
            smoothed = blocks.map_over_tiles(self.smooth)
        return use(responsibilities._replace(sum=lambda term: blocks.sum(term, smoothed)))

    def complete_log_likelihood(self, block: Block, resp: Any) -> Scalar:
        states = observed_only(resp.states, block)
        emitted = stacks.weighted_log_densities(self.components, block, states)
        return self.selector.expected_log_density(block, resp.chain_counts) + emitted.sum()

    def maximize_parts(
        self, statistics: PyTree, responsibilities: Responsibilities, fixed: Fixed
    ) -> Self:
        (emitted, chain_counts), (states, moves) = statistics, _split(responsibilities)
        chain = self.selector.maximize(chain_counts, moves, fixed, self.prior, self.maximizer)
        family = stacks.maximized(self.components, emitted, states, fixed)
        return replace(self, selector=chain, components=family)

    def assign(self, blocks: Blocks, key: PRNGKeyArray | None) -> Int[Array, "blocks rows"]:
        def of_tile(tile: Blocks) -> Int[Array, "blocks rows"]:
            block = tile.in_order()
            if key is None:
                path = self.row_labels(block)
            else:
                path = self.row_draws(block, jax.random.fold_in(key, jnp.asarray(tile.share))[None])
            return path.reshape(tile.stack.weights.shape[1], -1).T

        return blocks.map_over_tiles(of_tile)

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        if self.selector.is_stationary:
            raise TypeError("sample_posterior has no conjugate draw for a stationary start")
        return super().with_default_priors(data, scales, fixed)

    def draw_posterior(
        self, key: PRNGKeyArray, expectation: Expectation, blocks: Blocks, fixed: Fixed
    ) -> Self:
        (first, second), (emitted, chain_counts) = jax.random.split(key), expectation.statistics
        chain = self.selector.draw_posterior(first, chain_counts, fixed, self.prior)
        family = conjugate(self.components).draw_stack(second, emitted, expectation.counts, fixed)
        return replace(self, selector=chain, components=family)

    def takes_dirichlet(self, prior: Dirichlet) -> bool:
        return self.selector.gate is None and prior.fits((self.n_latent, self.n_latent))

    def dirichlet_log_density(self) -> Scalar:
        return log_kernel(self.prior, self.selector.matrix(), self.selector.allowed("transition"))

    def log_certainty(self, blocks: Blocks) -> Scalar:
        def of_tile(tile: Blocks) -> Scalar:
            block = tile.in_order()
            trellis = self._trellis(block)
            loss = trellis.viterbi()[1] - trellis.filter().predictive
            return times_log(jnp.asarray(block.unit_weights), loss).sum()

        return blocks.sum_over_tiles(of_tile)

    def recentred_expectation(self, expectation: Expectation, earlier: Any) -> Expectation:
        emitted, chain_counts = expectation.statistics
        emitted = recentred(self.components, emitted, earlier.components)
        return replace(expectation, statistics=(emitted, chain_counts))

    @property
    def traits(self) -> Traits:
        held = 4 * self.n_latent * (self.n_latent if self.selector.gate else 1)
        return super().traits._replace(held_floats=held)

    # Starts and ends

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        points = super().embed(block, scales)
        if not self.selector.is_left_to_right() or self.anchors(scales) is not None:
            return points
        time = jnp.asarray(block.positions, points.dtype)
        return jnp.vstack([points, time * (points.var(1).sum() / (time.var() + 1)) ** 0.5])

    def start(self, block: Block, labels: Int[Array, " rows"], scales: Scales) -> Self:
        if self.selector.is_left_to_right() and not self.is_anchored():
            # The chain passes through its states in order, so the cells must be numbered by time.
            k, dtype = self.n_latent, block.weights.dtype
            cells = jax.nn.one_hot(labels, k, dtype=dtype, axis=0) * block.weights
            times = ratio(cells @ jnp.asarray(block.positions, dtype), cells.sum(1), jnp.inf)
            labels = jnp.where(labels < k, jnp.argsort(jnp.argsort(times))[labels], k)
        return super().start(block, labels, scales)

    def start_selector(self, block: Block, resp: ByComponent) -> Chain:
        return self.selector.start(block, resp, self.in_use())

    def selector_entries(self, empty: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        if self.selector.gate is not None or self.prior is not None:
            return {}
        return {"transition": (empty | empty[:, None]) & self.selector.allowed("transition")}

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        if self.prior is not None and not self.prior.is_conjugate:
            return []
        states, moves = _split(responsibilities)
        gating = data_flags(self.selector.gate, moves, fixed)
        return gating + data_flags(self.components, states, fixed)

    def is_exchangeable(self) -> bool:
        k = self.n_latent
        priors = (self.prior, (k, k)), (self.selector.initial_prior, (k,))
        return self.has_alike_components() and all(
            not is_traced(prior) and ignores_order(np.broadcast_to(prior.concentration, shape))
            for prior, shape in priors
            if isinstance(prior, Dirichlet)
        )

    # Meeting the data

    def describe(self) -> str:
        plain = super().describe()
        if self.lags is None:
            return plain
        return f"HMM.autoregressive{plain.removeprefix('HMM')[:-1]}, order={self.lags.order})"

    def uses(self) -> set[str]:
        # Lags must be exact, and a step that was left out would break the chain.
        refused = INEXACT if self.lags else ["truncation"]
        return (super().uses() | {"positions", "unit_weights"}).difference(refused)

    def read(self, data: Any) -> Data:
        return super().read(vectors.settled(self, data))

    def prepared(self, data: Data) -> Data:
        return steps.prepare(data, self.lags)

    def blank(self, data: Data) -> Data:
        data, lags = steps.with_positions(data), self.lags
        if lags is None:
            return data
        return lags.beside(data, np.zeros((data.n_rows, lags.width(data.n_columns))))

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if data.n_columns > data.n_rows and np.count_nonzero(data.positions == 0) == 1:
            raise RefusalError(
                f"y is one sequence of {data.n_rows} steps in {data.n_columns} columns; if its "
                "rows are sequences, give it as a list of arrays"
            )
        if not np.any(data.weights):
            raise RefusalError("no step is observed")
        super().check_estimable(data, fixed)


class _RowsNeededError(Exception):
    """A request for smoothed rows, which comes from within a loop but must be met outside it."""


def _ask_for_rows(term: Any) -> NoReturn:
    raise _RowsNeededError


@jax.custom_jvp
def _log_likelihood(model: BaumWelch, tile: Blocks) -> Scalar:
    return passes.expect(model.components, model.selector, tile).log_likelihood


@_log_likelihood.defjvp
@precise_rule
def _by_fisher(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    """Differentiate the expected complete-data log-likelihood, and so avoid the recursions."""
    found = primals[0].smooth(primals[1])

    def weighted(block: Block, own: Smoothed) -> Scalar:
        return times_log(jnp.asarray(block.unit_weights), own.predictive).sum()

    def surrogate(model: BaumWelch, tile: Blocks) -> Scalar:
        return tile.sum(lambda *pair: model.complete_log_likelihood(*pair) + weighted(*pair), found)

    return primals[1].sum(weighted, found), jax.jvp(surrogate, primals, tangents)[1]


def _split(responsibilities: Responsibilities) -> tuple[Responsibilities, Responsibilities]:
    """Split sums over `Smoothed` into the states, for the family, and the moves, for a gate."""

    def states(block: Block, smoothed: Any) -> tuple[Block, ByComponent]:
        return block, observed_only(smoothed.states, block)

    def moves(block: Block, smoothed: Any) -> tuple[Block, Array]:
        return block, smoothed.chain_counts.moves

    return responsibilities.through(states), responsibilities.through(moves)
