"""Data made ready for a chain: sequences, unobserved steps, and lagged responses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data import sequences
from emjax.data.data import Data
from emjax.data.long_tables import naming_given_rows
from emjax.data.reading import require
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace

LAG_SCALES = ("identity", "log", "log1p")


class Lags(NamedTuple):
    """The earlier responses that lead the covariates of an autoregression."""

    order: int
    scale: str

    def scaled(self, y: Array) -> Array:
        """Put responses on the scale on which they serve as covariates."""
        return y if self.scale == "identity" else getattr(array_module(y), self.scale)(y)

    def width(self, n_columns: int) -> int:
        """Count the covariates: every column at lag 1, then every column at lag 2, and so on."""
        return self.order * n_columns

    def following(self, data: Data, y: Float[Array, "rows columns"]) -> Data:
        """Make the lags those of new responses. What came before a sequence began is kept."""
        x, positions = jnp.asarray(data.x), jnp.asarray(data.positions)[:, None]
        for lag in range(1, self.order + 1):
            own = np.s_[:, (lag - 1) * data.n_columns : lag * data.n_columns]
            values = jnp.roll(self.scaled(y), lag, 0).astype(x.dtype)
            x = x.at[own].set(jnp.where((positions >= lag) & ~jnp.isnan(values), values, x[own]))
        return replace(data, x=x)

    def beside(self, data: Data, lagged: Array | np.ndarray) -> Data:
        """Return the data with `lagged` as their first covariates."""
        header = data.header()
        columns = [f".{name}" for name in header.y] if data.n_columns > 1 else [""]
        names = [f"lag{i + 1}{column}" for i in range(self.order) for column in columns]
        if data.x is not None:
            lagged = array_module(lagged, data.x).concatenate([lagged, data.x], axis=1)
        return replace(data, x=lagged, names=data.names._replace(x=(*names, *header.x)))


def with_positions(data: Data) -> Data:
    """Make the rows one sequence, unless they already have positions."""
    if data.positions is not None:
        return data
    if data.n_left_out:
        raise RefusalError(f"row {data.kept.argmin()} lacks a value, and is a step of a sequence")
    return replace(data, positions=np.arange(data.n_rows, dtype=np.int32))


def prepare(data: Data, lags: Lags | None) -> Data:
    """Give a step without an observation weight 0, and values that any family can read."""
    data = with_positions(data).weighted()
    assert data.positions is not None and data.weights is not None
    xp = array_module(*jax.tree.leaves(data))
    with naming_given_rows(data):
        data = replace(data, unit_weights=sequences.unit_weights(data.weights, data.positions))
        if lags is not None:
            data = _lagged(data, lags)
    if not data.has_missing:
        return data
    y = data.y if is_traced(data.y) else np.asarray(data.y)
    blank = (y != y).all(1)
    partial = data.n_columns > 1 if is_traced(y) else bool(np.isnan(y[~blank]).any())
    observed_row = blank.argmin()
    y = xp.where(blank[:, None], data.y[observed_row], data.y)
    trials = jax.tree.map(lambda trials: xp.where(blank, trials[observed_row], trials), data.trials)
    if not is_traced(blank) and blank.all():
        y, partial = data.y, True
    weights = xp.where(blank, 0, data.weights)
    return replace(data, y=y, trials=trials, weights=weights, has_missing=partial)


def with_earlier_covariates(data: Data) -> Data:
    """Move `gate_x` on by a step, so that a row has those at the start of its interval of time."""
    if data.elapsed is None or data.gate_x is None:
        return data
    xp = array_module(data.gate_x, data.positions)
    is_first = xp.asarray(data.positions)[:, None] == 0
    return replace(data, gate_x=xp.where(is_first, data.gate_x, xp.roll(data.gate_x, 1, 0)))


def from_first_seen(data: Data) -> Data:
    """Begin each prepared sequence at its first step that is observed or has a label."""
    assert data.positions is not None and data.weights is not None
    xp = array_module(data.positions, data.weights, data.labels)
    labels_states = data.labels is not None and data.groups is None  # Or else an outer model's.
    is_seen = (data.weights > 0) | (labels_states and xp.asarray(data.labels) >= 0)
    firsts = -sequences.maxima(xp.where(is_seen, -data.positions, -data.n_rows), data.positions)
    return replace(
        data,
        unit_weights=xp.where(data.positions >= firsts, data.unit_weights, 0),
        positions=xp.maximum(data.positions - firsts, 0),
    )


def _lagged(data: Data, lags: Lags) -> Data:
    """Add the lags to `x`. A sequence's first steps only serve as lags; its chain begins after."""
    xp, positions = array_module(*jax.tree.leaves(data)), data.positions
    assert positions is not None
    with np.errstate(all="ignore"):
        values = lags.scaled(data.y)
    if not is_traced(values):
        rule = f"its {lags.scale} is not finite; choose another lag_scale"
        is_valid, shown = np.isfinite(values) | np.isnan(data.y), 0 if data.n_columns == 1 else ...
        require(is_valid[:, shown], data.y[:, shown], "y", data.columns, rule)
    lagged = xp.concatenate([xp.roll(values, i + 1, 0) for i in range(lags.order)], axis=1)
    begun = positions >= lags.order
    if not is_traced(begun) and not np.any(begun):
        raise RefusalError(f"no sequence is longer than the order, {lags.order}")
    usable: Array = begun & ~xp.isnan(lagged).any(1)
    return replace(
        lags.beside(data, xp.where(usable[:, None], lagged, lagged[usable.argmax()])),
        weights=xp.where(usable, data.weights, 0),
        unit_weights=xp.where(begun, data.unit_weights, 0),
        positions=xp.maximum(positions - lags.order, 0),
    )
