"""What the engine asks of a hidden Markov model (Gupta & Chen 2010, section 4.1)."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.cutting import cut
from emjax.data.data import Data, Unit
from emjax.data.inexact import INEXACT
from emjax.data.lanes import by_row
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.data.steps import Lags
from emjax.families.flags import Flag
from emjax.families.kernels import NoStatistics, kernel_of, recentred
from emjax.models.component import ClassShares, Component
from emjax.models.hmm import passes, paths, starts
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.chances import ignores_order
from emjax.models.hmm.exact import Trellis
from emjax.models.hmm.lenient import make_lenient
from emjax.models.hmm.semi_markov import trellis_of
from emjax.models.hmm.smoothed import Smoothed, observed_only, of_states
from emjax.models.hmm.transitions import FreeTransitions
from emjax.models.hmm.truncation import WithinLimits
from emjax.models.model import Traits, likelihood_objective
from emjax.models.row_model import RowModel
from emjax.models.ruled_out import Classifying
from emjax.models.switching import Switching
from emjax.numerics.maximizer import Objective
from emjax.numerics.special import times_log
from emjax.parameters.dirichlet import Dirichlet
from emjax.parameters.parametrised import is_complete, numbered
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Free, Scalar, Tree
from emjax.runtime.precision import precise_rule
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace


class BaumWelch(Switching[Chain], Classifying):
    """The E-step, M-step and starts of a hidden Markov model (Baum et al. 1970)."""

    latent_name: ClassVar[str] = "state"

    lags: Lags | None = eqx.field(static=True, repr=False)

    # Rows in their own order

    def _trellis(self, block: Block, evidence: Trellis | None = None) -> Trellis:
        return evidence or trellis_of(self.components, self.selector, block)

    def evidence(self, block: Block) -> tuple[Trellis, Bool[Array, " rows"]]:
        trellis = self._trellis(block)
        return trellis, make_lenient(trellis)

    def row_log_prob(self, block: Block) -> ByRow:
        log_prob = self._trellis(block).log_prob()
        return log_prob if block.truncation is None else log_prob - self.row_log_chance_seen(block)

    def row_log_chance_seen(self, block: Block) -> ByRow:
        return self._within_limits()._trellis(replace(block, labels=None)).log_prob()

    def _within_limits(self) -> Self:
        """Make the model whose likelihood is the chance that all steps are within their limits."""
        return replace(self, components=WithinLimits(self.components))

    def row_log_weights(self, block: Block) -> ByComponent:
        if not self.traits.has_set_times:
            raise RefusalError(
                "with states that are exact, a row's time is part of its outcome, so its value has "
                "no distribution of its own; forecast and transition_matrix give probabilities"
            )
        return self.given_own_label(by_row(self._trellis(block).filter().predicted), block)

    def row_filtered(self, block: Block, evidence: PyTree = None) -> ByComponent:
        """Compute the filtered probabilities of the states for each row."""
        return jnp.exp(by_row(self._trellis(block, evidence).filter().updated))

    def row_responsibilities(self, block: Block, evidence: PyTree = None) -> ByComponent:
        return self._trellis(block, evidence).smooth(jnp.ones_like(block.weights)).states

    def row_labels(self, block: Block, evidence: PyTree = None) -> Int[Array, " rows"]:
        return self._trellis(block, evidence).viterbi()[0]

    def row_draws(self, block: Block, keys: Array, evidence: PyTree = None) -> Int[Array, "n rows"]:
        """Draw one path of states for each key, given the data."""
        shape, dtype = (len(block.weights) + 1,), block.weights.dtype
        uniforms = jax.vmap(lambda key: jax.random.uniform(key, shape, dtype), out_axes=1)(keys)
        return self._trellis(block, evidence).draw_paths(uniforms).T

    # The two steps

    def cut(self, data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
        return cut(data, block_rows, n_shares)

    def e_step(self, blocks: Blocks) -> Expectation:
        found = blocks.sum_over_tiles(partial(passes.expect, self.components, self.selector))
        if blocks.stack.truncation is None:
            return found
        log_likelihood = found.log_likelihood - self._log_chance_seen(blocks)
        statistics = NoStatistics(found.counts, is_joint=True)
        return replace(found, statistics=statistics, log_likelihood=log_likelihood)

    def log_likelihood(self, blocks: Blocks) -> Scalar:
        total = blocks.sum_over_tiles(partial(_log_likelihood, self))
        return total if blocks.stack.truncation is None else total - self._log_chance_seen(blocks)

    def _log_chance_seen(self, blocks: Blocks) -> Scalar:
        model = self._within_limits()
        return blocks.labelled(None).sum_over_tiles(partial(_log_likelihood, model))

    def objective(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Objective:
        # The chance of a whole sequence's truncation is no sum over its steps.
        if isinstance(expectation.statistics, NoStatistics):
            return likelihood_objective(blocks, fixed, expectation.counts.dtype)
        return super().objective(expectation, blocks, fixed)

    def expected_score(self, at: Callable, free: Free, blocks: Blocks) -> Free:
        base = Switching if blocks.stack.truncation is None else Component
        return base.expected_score(self, at, free, blocks)

    def smooth(self, tile: Blocks) -> Smoothed:
        """Compute a tile's smoothed probabilities, with a leading axis of blocks."""
        return passes.smooth(self.components, self.selector, tile)

    def responsibilities(
        self, counts: Counts, blocks: Blocks, rereads: bool = False
    ) -> Responsibilities:
        """Make sums over `Smoothed`, which takes a pass and so is stored for many of them."""
        if not (rereads and isinstance(blocks, Blocks)):
            return super().responsibilities(counts, blocks)
        smoothed = blocks.map_over_tiles(self.smooth)
        return Responsibilities(counts, blocks.scales, lambda term: blocks.sum(term, smoothed))

    def sum_with_responsibilities(self, term: Callable[..., Tree], blocks: Blocks) -> Tree:
        return blocks.sum(term, blocks.map_over_tiles(self.smooth))

    def complete_log_likelihood(self, block: Block, resp: PyTree) -> Scalar:
        states = observed_only(resp.states, block)
        emitted = self.components.weighted_log_densities(block, states)
        return self.selector.expected_log_density(block, resp.chain_counts) + emitted.sum()

    def maximize_parts(
        self, statistics: PyTree, responsibilities: Responsibilities, fixed: Fixed
    ) -> Self:
        (emitted, chain_counts), options = statistics, (fixed, self.prior, self.maximizer)
        chain = self.selector.maximize(chain_counts, responsibilities, *options)
        family = self.components.m_step(emitted, of_states(responsibilities), fixed)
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
        if self.selector.first.follows_transitions:
            raise TypeError("sample_posterior has no conjugate draw for a stationary start")
        if self.selector.stays or "elapsed" in self.uses():
            raise TypeError("sample_posterior has no conjugate draw for dwell or for Rates")
        return super().with_default_priors(data, scales, fixed)

    def draw_posterior(
        self, key: PRNGKeyArray, expectation: Expectation, blocks: Blocks, fixed: Fixed
    ) -> Self:
        (first, second), (emitted, chain_counts) = jax.random.split(key), expectation.statistics
        (start, moves), keys = self.selector.members(), jax.random.split(first)
        assert isinstance(moves, FreeTransitions)
        chain = self.selector.with_members(
            start.draw_posterior(keys[0], chain_counts.first_states[:, 0], fixed),
            moves.drawn(keys[1], moves.with_prior(chain_counts.moves[..., 0], self.prior), fixed),
        )
        family = self.components.draw_stack(second, emitted, expectation.counts, fixed)
        return replace(self, selector=chain, components=family)

    def takes_dirichlet(self, prior: Dirichlet) -> bool:
        return isinstance(self.selector.transitions, FreeTransitions) and prior.fits(
            (self.n_latent,) * 2
        )

    def dirichlet_log_density(self) -> Scalar:
        return jnp.asarray(self.selector.transitions.log_prior(self.prior))

    def log_certainty(self, blocks: Blocks) -> Scalar:
        def of_tile(tile: Blocks) -> Scalar:
            block = tile.in_order()
            trellis = self._trellis(block)
            loss = trellis.viterbi()[1] - trellis.log_prob()
            return times_log(jnp.asarray(block.unit_weights), loss).sum()

        return blocks.sum_over_tiles(of_tile)

    def recentred_expectation(self, expectation: Expectation, earlier: RowModel) -> Expectation:
        if isinstance(expectation.statistics, NoStatistics):
            return super().recentred_expectation(expectation, earlier)
        emitted, chain_counts = expectation.statistics
        emitted = recentred(self.components, emitted, earlier.stack)
        return replace(expectation, statistics=(emitted, chain_counts))

    @property
    def traits(self) -> Traits:
        chain, k = self.selector, self.n_latent
        held = 4 * (k if chain.transitions.varies else 1) + (
            chain.stays.n_ages if chain.stays else 0
        )
        has_set_times = not chain.transitions.timed_exactly()
        return super().traits._replace(held_floats=k * held, has_set_times=has_set_times)

    # Starts and ends

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        points = super().embed(block, scales)
        if not self.selector.is_left_to_right(self.n_latent) or self.anchors(scales) is not None:
            return points
        time = jnp.asarray(block.positions, points.dtype)
        return jnp.vstack([points, time * (points.var(1).sum() / (time.var() + 1)) ** 0.5])

    def start(self, block: Block, labels: Int[Array, " rows"], scales: Scales) -> Self:
        if not self.is_anchored():
            labels = starts.renumbered(self.selector, block, labels, self.n_latent)
        return super().start(block, labels, scales)

    def start_selector(self, block: Block, resp: ByComponent, scales: Scales) -> Chain:
        if is_complete(self.components) and self.anchors(scales) is None:
            logs = self.selector.log_emissions(kernel_of(self.components), block)
            resp = starts.by_densities(logs, block)  # The partition knows nothing of such a family.
        return self.selector.start(block, resp, self.in_use(), scales)

    def typical_shares(self) -> ClassShares:
        chain = self.selector
        return chain.typical_shares() if chain.is_homogeneous else super().typical_shares()

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        if self.prior is not None and not self.prior.is_conjugate:
            return []
        of_chain = self.selector.data_flags(responsibilities, fixed)
        return of_chain + self.components.data_flags(of_states(responsibilities), fixed)

    def is_exchangeable(self) -> bool:
        k = self.n_latent
        priors = (self.prior, (k, k)), (getattr(self.selector.first, "prior", None), (k,))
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

    @property
    def unit(self) -> Unit:
        return "sequence"

    def own_lags(self) -> Lags | None:
        return self.lags

    def uses(self) -> set[str]:
        refused = INEXACT if self.lags else ()  # Lags must be exact.
        return (super().uses() | {"positions", "unit_weights", "gaps"}).difference(refused)

    def bind(self, data: Data) -> Self:
        paths.require_given_states(self.selector.first, data)
        sized = replace(self, selector=self.selector.sized(self.n_latent))
        return super(BaumWelch, sized).bind(data)

    def possible_states(self, data: Data) -> Bool[np.ndarray, "k rows"] | None:
        """Mark the states that can emit each row, if the family's given zeros say anything."""
        return paths.emitting_states(self.components, data)

    def state_names(self) -> tuple[str, ...]:
        """Name the states for messages."""
        return numbered(self.n_latent)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if data.n_columns > data.n_rows and np.count_nonzero(data.positions == 0) == 1:
            raise RefusalError(
                f"y is one sequence of {data.n_rows} steps in {data.n_columns} columns; if its "
                "rows are sequences, give it as a list of arrays"
            )
        if not np.any(data.weights):
            raise RefusalError("no step is observed")
        super().check_estimable(data, fixed)
        if not self.selector.possible(self.n_latent).all():
            paths.check(self.selector, self.possible_states(data), data, self.state_names())


@jax.custom_jvp
def _log_likelihood(model: BaumWelch, tile: Blocks) -> Scalar:
    return passes.expect(model.components, model.selector, tile).log_likelihood


@_log_likelihood.defjvp
@precise_rule
def _by_fisher(primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    """Differentiate the expected complete-data log-likelihood, and so avoid the recursions.

    This is Fisher's identity. A Hessian then differentiates the recursions once, forwards.
    """
    found = primals[0].smooth(primals[1])

    def weighted(block: Block, own: Smoothed) -> Scalar:
        return times_log(jnp.asarray(block.unit_weights), own.predictive).sum()

    def surrogate(model: BaumWelch, tile: Blocks) -> Scalar:
        return tile.sum(lambda *pair: model.complete_log_likelihood(*pair) + weighted(*pair), found)

    return primals[1].sum(weighted, found), jax.jvp(surrogate, primals, tangents)[1]
