"""Standard errors from the observed information, by automatic differentiation."""

import math
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from emjax.core.blocks import Blocks, Profile
from emjax.core.constraints import Free
from emjax.core.coordinates import Chart
from emjax.core.data import Data
from emjax.core.model import Model, objective_on
from emjax.core.parameters import Fixed
from emjax.core.posterior import Counts
from emjax.core.precision import call, epsilon
from emjax.core.problem import pose
from emjax.core.status import FitWarning
from emjax.core.trees import is_traced, replace
from emjax.models.latent.model import LatentModel
from emjax.models.latent.sampling import Sampler

Errors = dict[str, Array]
Information = Float[Array, "free free"]

MAX_PARAMETERS = 10_000

_DIRECTIONS_PER_PASS = 32
_BRIEF_WORK = 3e7
_LEAST_INFORMATION = 1e-4
"""In observations. Less than this in a coordinate with a natural unit determines nothing."""


def standard_errors(model: Model, data: Any, *, fixed: str | Iterable[str] = ()) -> Errors:
    """Standard errors of a maximum-likelihood estimate. Works under `jit` and `vmap`.

    Returns:
        Arrays with the keys, shapes and scale of `model.parameters()`. A fixed parameter has 0.
        One on a boundary or not identified has NaN, and outside `jit` a warning names it.
    """
    problem = pose(model, data, fixed)
    model.require_parameters()
    check_size(problem.model.n_free(problem.data.header(), problem.fixed))
    errors = call(
        _standard_errors, problem.data.y, problem.model, problem.data, fixed=problem.fixed
    )
    errors = {name: errors[name] for name in model.parameter_names()}
    if not is_traced(errors):
        warn_of_missing(errors)
    return errors


def check_size(n_parameters: int) -> None:
    if n_parameters > MAX_PARAMETERS:
        raise ValueError(
            f"standard errors are limited to {MAX_PARAMETERS:,} free parameters, "
            f"and this model has {n_parameters:,}"
        )


def describe_missing(errors: Errors) -> str | None:
    """A sentence that names the entries without a standard error, if there are any."""
    names = []
    for name, values in errors.items():
        missing = np.isnan(values)
        if missing.all() and missing.size:
            names.append(name)
        elif missing.any():
            rows = np.flatnonzero(missing.reshape(len(missing), -1).any(1))
            names += [f"{'' if missing[row].all() else 'part of '}{name}[{row}]" for row in rows]
    if not names:
        return None
    return (
        f"No standard error for {', '.join(names)}: "
        "on a boundary, not identified, or not at a maximum."
    )


def warn_of_missing(errors: Errors) -> None:
    if sentence := describe_missing(errors):
        warnings.warn(sentence, FitWarning, stacklevel=3)


@partial(jax.jit, static_argnames="fixed")
def observed_information(model: Model, blocks: Blocks, fixed: Fixed) -> Information:
    """Minus the Hessian of the objective in free coordinates. It adds over shares."""
    chart = Chart(model, fixed, blocks.profile)
    if chart.size == 0:
        return jnp.zeros((0, 0), chart.dtype)
    if isinstance(model, LatentModel) and not model.has_likelihood():
        return Sampler(model, blocks, fixed).averaged_information(jax.random.key(0))
    blocks = replace(blocks, is_brief=blocks.stack.weights.size * chart.size**2 < _BRIEF_WORK)

    score = jax.grad(objective_on(chart, blocks))
    passes = -(-chart.size // model.most_copies(blocks.tile_rows, _DIRECTIONS_PER_PASS))
    width = -(-chart.size // passes)
    directions = jnp.eye(passes * width, chart.size, dtype=chart.dtype).reshape(passes, width, -1)
    curvature = jax.vmap(lambda direction: jax.jvp(score, (chart.origin(),), (direction,))[1])
    return -jax.lax.map(curvature, directions).reshape(-1, chart.size)[: chart.size]


@partial(jax.jit, static_argnames="fixed")
def errors_from(
    information: Information, model: Model, counts: Counts, profile: Profile, fixed: Fixed
) -> Errors:
    """Invert the information where it can be, and carry it to the natural scale."""
    chart = Chart(model, fixed, profile)
    values, unflatten = ravel_pytree(model.parameters())
    if chart.size == 0:
        return unflatten(jnp.zeros_like(values))
    on_boundary = ravel_pytree(_boundary(model, counts, profile, fixed))[0]

    def natural(free: Free) -> Array:
        return ravel_pytree(chart.at(free).parameters())[0]

    jacobian: Array = jax.jacfwd(natural)(chart.origin())
    # A coordinate that moves only boundary entries is held; the rest is inferred given that.
    active = ((jacobian != 0) & ~on_boundary[:, None]).any(0)
    threshold = math.pow(epsilon(values), 0.6)
    least = _LEAST_INFORMATION / threshold * profile.row_weight
    size = jnp.maximum(
        jnp.abs(jnp.diagonal(information)), jnp.where(chart.has_natural_unit(), least, 0)
    )
    scale = jnp.where(active & (size > 0), size, 1) ** -0.5
    scaled = jnp.where(
        active & active[:, None],
        information * scale * scale[:, None],
        jnp.eye(chart.size, dtype=values.dtype),
    )
    strengths, axes = jnp.linalg.eigh(scaled)
    identified = strengths > threshold

    # Rows are normalised first, so that squaring them cannot overflow or underflow.
    reach = jnp.abs(jacobian * scale).max(1, keepdims=True)
    loadings = ((jacobian * scale / jnp.where(reach > 0, reach, 1)) @ axes) ** 2
    errors = reach[:, 0] * jnp.sqrt(loadings @ jnp.where(identified, 1 / strengths, 0))
    adrift = loadings @ (~identified).astype(values.dtype) > 1e-4 * loadings.sum(1)
    return unflatten(jnp.where(on_boundary | adrift, jnp.nan, errors))


@partial(jax.jit, static_argnames="fixed")
def _standard_errors(model: Model, data: Data, fixed: Fixed) -> Errors:
    blocks = model.cut(data, model.block_rows(data.header(), lanes=_DIRECTIONS_PER_PASS))
    counts = blocks.profile.total_weight[None]
    if model.n_latent > 1:
        counts = model.e_step(replace(blocks, is_brief=True)).counts
    information = observed_information(model, blocks, fixed)
    return errors_from(information, model, counts, blocks.profile, fixed)


def _boundary(model: Model, counts: Counts, profile: Profile, fixed: Fixed) -> dict[str, Array]:
    """Which entries of each free parameter are on a boundary."""
    constraints = model.constraints(profile)
    masks = {
        name: constraints[name].on_boundary(value) for name, value in model.parameters().items()
    }
    for flag in model.flags(counts, profile, fixed):
        masks |= {name: masks[name] | mask for name, mask in flag.entries.items()}
    return {name: mask & (name not in fixed) for name, mask in masks.items()}
