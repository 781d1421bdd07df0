"""The coming steps of a sequence: their states' probabilities, and draws of their rows."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data import reading, sequences
from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.models.checks import Extras, conform, ready_to_draw
from emjax.models.hmm.first_state import GivenStart
from emjax.models.hmm.semi_markov import SemiMarkovTrellis
from emjax.models.hmm.simulation import Forecast, Past
from emjax.models.refining import refined_for
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace


def forecast(
    model: Any, data: Data, steps: int | None, keys: PRNGKeyArray, extras: Extras
) -> Forecast:
    """Forecast from data that the model has read, with a draw for each key."""
    past, extras = _past(model, data), dict(extras)
    # The first state is behind, and so are any covariates of its own.
    first = GivenStart().sized(model.n_latent)
    ahead = replace(model, selector=replace(model.selector, first=first))
    is_continuous = "elapsed" in model.uses()
    gaps = _gaps(data, extras.get("time")) if is_continuous else np.ones(0)
    if is_continuous and data.gate_x is not None and extras.get("gate_x") is None:
        extras["gate_x"] = data.gate_x[np.full(len(gaps), -1)]
    ahead, future = ready_to_draw(ahead, steps, extras)
    future = replace(future.unnamed(), positions=np.arange(1, future.n_rows + 1, dtype=np.int32))
    if is_continuous:
        future = replace(future, elapsed=gaps)
    if is_continuous and data.gate_x is not None and future.gate_x is not None:
        both = data.gate_x[-1:], future.gate_x[1:]
        future = replace(future, gate_x=array_module(*both).concatenate(both))
    found = call(_forecast, past.states, ahead, keys, future, past)
    return found._replace(draws=model.with_text(found.draws))


def _gaps(data: Data, time: Any) -> np.ndarray:
    """Find the time from the last row to the first coming one, and between those."""
    if time is None:
        raise RefusalError("under Rates, forecast needs the coming times: forecast(data, time=...)")
    if is_traced(data):
        raise TypeError("under Rates, forecast reads the data's times, so they cannot be traced")
    coming = reading.read_filled(time, len(time), "time")
    last = np.asarray(data.source.times)[-1:]
    gaps = np.diff(sequences.since_earliest(np.concatenate([last, coming])))
    if (gaps <= 0).any():
        raise RefusalError(
            f"the coming times must rise from the data's last, {last[0]}, "
            f"and {coming[(gaps <= 0).argmax()]} does not"
        )
    return gaps


def _past(model: Any, data: Data) -> Past:
    if data.positions is not None and not is_traced(data) and (data.positions[1:] == 0).any():
        raise RefusalError("forecast continues one sequence, and the data hold several")
    lagged = data.y[:0, 0]
    if model.lags is not None:
        lagged = model.lags.scaled(data.y[::-1][: model.lags.order].ravel())
        if not is_traced(lagged) and np.isnan(lagged).any():
            raise RefusalError(f"the forecast needs the last {model.lags.order} observations")
    if model.selector.stays is None:
        return Past(model.filter(data)[-1][:, None], lagged)
    rows = model.prepared(data)
    fine = conform(refined_for(model, rows), rows)
    return Past(call(_states_and_ages, rows.y, fine, rows.unnamed()), lagged)


@compiled()
def _states_and_ages(model: Any, data: Data) -> Float[Array, "k ages"]:
    trellis: SemiMarkovTrellis = model.evidence(Block.of(data))[0]
    return trellis.last()[..., 0]


@compiled()
def _forecast(model: Any, keys: PRNGKeyArray, data: Data, past: Past) -> Forecast:
    drawn, expected = jax.vmap(lambda key: model.draw_after(key, Block.of(data), past))(keys)
    # These are all the same, and exact, unless a gate reads the lags.
    return Forecast(expected.mean(0), drawn.y)
