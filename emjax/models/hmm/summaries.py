"""What a chain's parameters imply without data: transition matrices, stays and the long run."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from emjax.data import alignment, frames, reading
from emjax.data.blocks import Block
from emjax.data.data import Data, Names
from emjax.data.matching import as_data
from emjax.models.checks import leading_parameter, shaped
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.first_state import GivenStart
from emjax.models.hmm.long_run import long_run
from emjax.models.hmm.seen_states import SeenStates
from emjax.models.hmm.transitions import FreeTransitions, Moves
from emjax.numerics.small_matrices import identity_like, product
from emjax.parameters.parametrised import require_parameters
from emjax.runtime.aliases import Counts, UserData
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace

_BITS = 31


def transition_matrix(model: Any, gate_x: UserData, elapsed: UserData) -> Float[Array, "*rows k k"]:
    """Give the transition matrix over each span, at each row of covariates."""
    spans = frames.as_floats(1 if elapsed is None else elapsed, "elapsed")
    is_continuous = "elapsed" in model.uses()
    if spans.ndim > 1:
        raise RefusalError(f"elapsed must be a number or a vector, not of shape {spans.shape}")
    if elapsed is not None and model.selector.stays:
        raise RefusalError("with dwell, the future depends on how long a stay has lasted; forecast")
    if not is_traced(spans):
        own, rule = np.atleast_1d(spans), "it must be a time that is not negative"
        reading.require(np.isfinite(own) & (own >= 0), own, "elapsed", None, rule)
        rule, is_whole = "without Rates it counts whole steps", (own % 1 == 0) & (own < 2**_BITS)
        reading.require(is_continuous | is_whole, own, "elapsed", None, rule)
    chain, rows, has_rows = _at(model, gate_x, spans)
    found = call(_matrices, leading_parameter(chain), chain, rows, is_continuous=is_continuous)
    return found if has_rows else found[0]


def mean_stays(model: Any, gate_x: UserData) -> Float[Array, "*rows k"]:
    """Give the mean stay in each state, at each row of covariates."""
    if (stays := model.selector.stays) is not None:
        if gate_x is not None:
            raise RefusalError("with dwell, no covariate changes the length of a stay")
        require_parameters(stays)
        lone = _without_emissions(model, Chain(GivenStart(), FreeTransitions(), stays))
        stays = shaped(lone, Data([0]).header()).selector.stays
        return call(_means, leading_parameter(stays), stays)
    chain, rows, has_rows = _at(model, gate_x, np.ones(()))
    found = call(_mean_stays, leading_parameter(chain), chain, rows)
    return found if has_rows else found[0]


def stationary_distribution(model: Any) -> Counts:
    """Give the long-run share of the time in each state."""
    if model.selector.transitions.has_covariates:
        raise RefusalError(
            "a stationary distribution needs a transition matrix, and no gate or covariates"
        )
    chain = _at(model, None, np.ones(()))[0]
    first = model.selector.parameters().get("initial")
    shares = call(_stationary, leading_parameter(chain), chain, first)
    if model.selector.stays is None:
        return shares
    times = shares * mean_stays(model, None)
    return times / times.sum()


def _without_emissions(model: Any, chain: Chain) -> Any:
    return replace(model, components=SeenStates(model.n_latent), selector=chain, lags=None)


def _at(model: Any, gate_x: UserData, spans: Array | np.ndarray) -> tuple[Chain, Data, bool]:
    """Check the transitions alone against covariates and spans. Say if either has many rows."""
    transitions = model.selector.transitions
    if (gate_x is None) == transitions.has_covariates:
        need = "depend on covariates; give them as" if gate_x is None else "have no use for"
        raise RefusalError(f"the moves of {model.describe()} {need} gate_x")
    x, has_rows = (None, False) if gate_x is None else _covariates(model, gate_x)
    n = max(spans.size, 1 if x is None else len(x))
    if not {spans.size, 1 if x is None else len(x)} <= {1, n}:
        raise RefusalError("gate_x and elapsed must have equally many rows, or one")
    xp = array_module(x, spans)
    x = None if x is None else xp.broadcast_to(x, (n, x.shape[1]))
    rows = replace(Data(np.zeros(n), gate_x=x), elapsed=xp.broadcast_to(spans, (n,)))
    chain = Chain(GivenStart(), transitions.sized(model.n_latent).bind(rows))
    require_parameters(chain)
    chain = shaped(_without_emissions(model, chain), rows.header()).selector
    return chain, replace(rows, weights=np.zeros(n)).unnamed(), has_rows or spans.ndim > 0


def _covariates(model: Any, gate_x: UserData) -> tuple[Array, bool]:
    """Read covariates by the model's names, and say whether they came as rows of a table."""
    names = model.names.gate_x or model.names.x
    index = alignment.index_of(gate_x)
    if np.ndim(gate_x) == 1 and index is not None and names and set(names) <= set(index):
        gate_x = dict(gate_x)
    if isinstance(gate_x, Mapping):
        columns = names or tuple(gate_x)
        reading.find_columns(columns, tuple(gate_x), 0)
        values = [frames.as_floats(gate_x[name], name) for name in columns]
        xp = array_module(*values)
        gate_x = xp.stack(xp.broadcast_arrays(*values), -1)
    elif isinstance(gate_x, list | tuple) or np.ndim(gate_x) == 0:
        gate_x = frames.as_floats(gate_x, "gate_x")
    has_rows = np.ndim(gate_x) > 1
    if not has_rows:
        gate_x = frames.as_floats(gate_x, "gate_x")
        has_rows = gate_x.size > 1 and _n_covariates(model) == 1
        gate_x = gate_x.reshape((-1, 1) if has_rows else (1, -1))
    rows = Data(np.zeros(gate_x.shape[0]), gate_x=gate_x)
    return as_data(rows, Names(gate_x=names)).gate_x, has_rows  # pyright: ignore


def _n_covariates(model: Any) -> int | None:
    values = model.selector.transitions.parameters()
    if "gate" in values:
        return values["gate"].shape[-1] - 1
    return values["rate_coef"][0, 0].size if "rate_coef" in values else None


@compiled("is_continuous")
def _matrices(chain: Chain, rows: Data, is_continuous: bool) -> Float[Array, "rows k k"]:
    moves, steps = chain.transitions.moves(Block.of(rows)), jnp.asarray(rows.elapsed)
    if not is_continuous:
        moves = _powers(moves, steps.astype(jnp.int32))
    return jnp.moveaxis(moves, -1, 0)


def _powers(moves: Moves, steps: Int[Array, " rows"]) -> Moves:
    def with_bit(bit: Array, both: tuple[Moves, Moves]) -> tuple[Moves, Moves]:
        (total, power), square = both, product(both[1], both[1])
        total = jnp.where((steps >> bit) % 2 == 1, product(total, power), total)
        return total, square / square.sum(1, keepdims=True)

    identity = identity_like(moves) * jnp.ones(len(steps), moves.dtype)
    return jax.lax.fori_loop(0, _BITS, with_bit, (identity, moves))[0]


@compiled()
def _mean_stays(chain: Chain, rows: Data) -> Float[Array, "rows k"]:
    return chain.transitions.mean_stays(Block.of(rows)).T


@compiled()
def _means(stays: Any) -> Counts:
    return stays.means()


@compiled()
def _stationary(chain: Chain, first: Counts | None) -> Counts:
    proportions = long_run(chain.transitions.step_matrices(None)[..., 0])
    return proportions.mean(0) if first is None else first / first.sum() @ proportions
