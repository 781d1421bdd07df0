"""Starting values: rough states from principal components, and then regressions on them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.models.state_space.kalman import seen_cells
from emjax.models.state_space.regressions import divided
from emjax.models.state_space.system import state_units
from emjax.numerics.linalg import diagonal, diagonal_matrix
from emjax.parameters.scales import Scales


def n_uniforms(n: int, d: int) -> int:
    """Count the uniform numbers that one start reads."""
    return d + n + 3


def start(
    given: dict[str, Any],
    n: int,
    anchors: tuple[int, ...],
    block: Block,
    scales: Scales,
    uniforms: Float[Array, " draws"],
    boldness: Array | float,
) -> dict[str, Array]:
    """Guess every parameter, with a diagonal noise. A `boldness` of 0 leaves nothing to chance."""
    d, std, own = len(block.y), scales.std, np.array(anchors)
    draws = 0.5 + boldness * (uniforms - 0.5)
    emphasis, roots, (smoothing, share, doubt) = draws[:d], draws[d:-3], draws[-3:]
    seen = jnp.broadcast_to(seen_cells(block), block.y.shape)
    weights = seen * block.weights
    y, values = (block.filled(0) - scales.centre[:, None]) * seen, {}
    if block.x is not None and scales.x is not None:
        x = block.x - scales.x.centre[:, None]
        coef = given.get("coef", divided(y * weights @ x.T, x * block.weights @ x.T))
        y, values = y - coef @ x * seen, {"coef": coef}
    centre = scales.centre - (0 if scales.x is None else values["coef"] @ scales.x.centre)
    goes_on = jnp.roll(block.positions, -1) > 0  # pyright: ignore

    def ahead(rows: Array) -> Array:
        return jnp.where(goes_on, jnp.roll(rows, -1, -1), rows)

    def with_neighbours(rows: Array) -> Array:
        behind = jnp.where(block.positions == 0, rows, jnp.roll(rows, 1, -1))
        return rows + (0.01 + smoothing**2) * (ahead(rows) + behind)

    signal = with_neighbours(y) / jnp.maximum(with_neighbours(seen), 0.01)
    if n < d:
        scale = (0.1 + emphasis**2)[:, None] / std[:, None]
        axes = jnp.linalg.eigh(signal * scale * block.weights @ (signal * scale).T)[1][:, -n:]
        signal = 0.1 * signal + 0.9 * axes @ (axes.T @ (signal * scale)) / scale
    leads = [signal[own]]
    while len(leads) * d < n:
        leads.append(ahead(leads[-1]))
    states, units = jnp.vstack(leads)[:n], jnp.resize(std[own], (n,))

    if "loadings" in given:
        loadings = given["loadings"]
        sizes = state_units(loadings, given.get("transition"), std)
        scaled = loadings / std[:, None]
        inverse = divided(scaled, scaled.T @ scaled).T / std
        unread = (states * (sizes / units)[:, None]) * ("transition" not in given)
        states = inverse @ signal + unread - inverse @ loadings @ unread
    else:
        noise = given.get("transition_noise")
        sizes = units if noise is None else 2 * jnp.sqrt(diagonal(noise))
        sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), units))
        sizes = jnp.resize(sizes[: len(own)], (n,))
        states = states * (sizes / units)[:, None]
        block_of_anchors = jnp.eye(len(own), n, dtype=y.dtype) * (units / sizes)
        loadings = divided(y * weights @ states.T, states * block.weights @ states.T)
        loadings = loadings.at[own].set(block_of_anchors)
        inverse = (
            jnp.zeros_like(loadings.T)
            .at[:, own]
            .set(block_of_anchors.T * (sizes / units)[:, None] ** 2)
        )

    pairs = block.weights * goes_on * (jnp.roll(block.weights, -1) > 0)
    transition = divided(ahead(states) * pairs @ states.T, states * pairs @ states.T)
    transition += boldness * doubt * (diagonal_matrix(1 - 2 * roots**3) - transition)
    if n > d and "loadings" not in given:
        transition = transition.at[: n - d].set(jnp.eye(n - d, n, d, dtype=y.dtype))
    transition = given.get("transition", transition)
    shocks = ahead(states) - transition @ states
    shocks = shocks * pairs @ shocks.T / jnp.maximum(pairs.sum(), scales.row_weight)
    least = (diagonal(shocks) / sizes**2).max() + 1e-6
    errors = ((y - loadings @ states) ** 2 * weights).sum(1) / weights.sum(1)
    noise = errors + share**2 * (diagonal(loadings @ shocks @ loadings.T) + 1e-6 * std**2)

    # A state with a unit root carries the level itself, and the offset is then held at zero.
    drift = transition - jnp.eye(n, dtype=y.dtype)
    has_unit_root = "transition" in given and abs(jnp.linalg.det(drift)) < 1e-12
    level = jnp.where(has_unit_root, inverse @ centre, 0)
    offset = centre - loadings @ level
    offset = jnp.where(has_unit_root & (abs(offset) < 1e-5 * abs(centre)), 0, offset)
    level = inverse @ (centre - given["offset"]) if "offset" in given else level
    firsts = jnp.where(block.positions == 0, jnp.asarray(block.unit_weights), 0)
    return values | {
        "transition": transition,
        "transition_noise": shocks + diagonal_matrix(0.1 * least * sizes**2),
        "loadings": loadings,
        "offset": offset,
        "noise": noise,
        "initial_mean": level + states @ firsts / firsts.sum(),
        "initial_covariance": diagonal_matrix(sizes**2),
    }
