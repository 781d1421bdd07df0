"""`expectation`, `cdf` and `quantile`: a user's arguments, read into rows for the model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from emjax.data import frames
from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.levels import DESIGNS
from emjax.data.long_tables import in_given_order
from emjax.data.steps import with_positions
from emjax.families.components import Components
from emjax.families.distribution import means_of, mixed_means, mixed_tails, tails_at
from emjax.families.family import Family
from emjax.families.fittable import Fittable
from emjax.models import checks, tails
from emjax.models.checks import Extras, conform, leading_parameter, ready_to_draw
from emjax.models.gates import ConstantGate
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.first_state import FreeStart
from emjax.models.hmm.model import HMM
from emjax.models.hmm.transitions import FreeTransitions
from emjax.models.mixture import Mixture
from emjax.models.model import Model, as_model
from emjax.models.row_model import RowModel
from emjax.models.switching import Switching
from emjax.models.within_groups import expected_within_groups
from emjax.parameters.parametrised import require_parameters
from emjax.runtime.aliases import ByComponent, UserData
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import as_floats, call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace, take

Answers = Float[Array, "answers rows columns"]
"""One answer for the whole model, or one for each component."""


def expectation(
    subject: Fittable, data: UserData, extras: Extras, by_component: bool, given: UserData
) -> Array:
    """Give each column's mean: for each row of the data or of the covariates, or else once."""
    if given is not None:
        if extras or not isinstance(data, Data):
            raise TypeError("given needs the rows to predict as a Data, with their groups")
        return expected_within_groups(as_model(subject), data, given, by_component)
    model, rows, has_rows = _asked_of(as_model(subject), data, extras, by_component)
    found = call(_expectation, _leading(model, rows), model, rows, by_component=by_component)
    if has_rows:
        found = in_given_order(data, _where_lags_are_known(subject, data, found), axis=1)
    else:
        found = found[:, 0]
    return found if by_component else found[0]


def cdf(subject: Fittable, y: UserData, extras: Extras, by_component: bool) -> Array:
    """Give each column's distribution function at `y`."""
    model, extras = as_model(subject), _given(extras)
    require_parameters(model)
    if isinstance(y, Data) and extras:
        raise TypeError(f"give {next(iter(extras))} within the Data, or give y as an array")
    is_scalar = np.isscalar(y) or getattr(y, "shape", None) == ()
    if is_scalar:
        y = as_floats(y, "y")
        y = y + np.zeros((_n_rows(extras) or 1, model.implied_columns()), y.dtype)
    y, infinities = (y, None) if isinstance(model, HMM) else _without_infinities(y)
    data = model.read(y)
    if extras:
        extras = {n: data.source.matched(own, n, data.n_rows) for n, own in extras.items()}
        beside = Data(data.y, **extras)
        names = beside.names._replace(y=data.names.y, levels=data.names.levels)
        data = model.read(replace(data, names=names, **{n: getattr(beside, n) for n in extras}))
    model, rows = _bound(model, data, by_component)
    found = in_given_order(y, call(_cdf, rows.y, model, rows, by_component=by_component), axis=1)
    if infinities is not None:
        signs = infinities.reshape(found.shape[1:])
        found = array_module(found, signs).where(signs == 0, found, signs > 0)
    found = found[..., 0] if rows.n_columns == 1 else found
    found = found[:, 0] if is_scalar and not _n_rows(extras) else found
    return found if by_component else found[0]


def quantile(
    subject: Fittable, p: UserData, data: UserData, extras: Extras, by_component: bool
) -> Array:
    """Give each column's quantiles, for `p` broadcast against any rows."""
    original, p = as_model(subject), frames.as_floats(p, "p")
    if not is_traced(p) and not (is_valid := (np.asarray(p) >= 0) & (np.asarray(p) <= 1)).all():
        raise RefusalError(f"p must lie between 0 and 1, not {np.asarray(p)[~is_valid][0]:g}")
    model, rows, has_rows = _asked_of(original, data, extras, by_component)
    n, d = rows.y.shape
    p = p if d > 1 and p.ndim == 2 and p.shape[1] == d else p[..., None]  # As `cdf` gives them.
    if has_rows and n > 1 and p.shape[-2:-1] not in ((), (1,), (n,)):
        raise RefusalError(
            f"p has {p.shape[-2]} values for {n} rows; give one, one to a row, or shape (m, 1)"
        )
    shape = np.broadcast_shapes(p.shape, (n, d) if has_rows else (d,))
    each = array_module(p).broadcast_to(p, shape).reshape(-1, n, d)
    if isinstance(data, Data) and data.ranks is not None:
        each = each[:, data.ranks.argsort()]
    found = call(_quantile, _leading(model, rows), model, rows, each, by_component=by_component)
    found = found.reshape(-1, n, d)
    found = in_given_order(data, _where_lags_are_known(original, data, found), axis=1)
    found = original.with_text(found.reshape((-1, *shape) if by_component else shape))
    return found[..., 0] if d == 1 else found


def conformed_stack(family: Family, k: int | None, data: Data) -> Components:
    """Check a family, alone or as `k` components, against data. Give it its axis of components."""
    return conform(as_model(family) if k is None else Mixture(family, k), data).stack


def _given(extras: Extras) -> dict[str, UserData]:
    if unknown := extras.keys() - {"x", "gate_x", "offset", "trials"}:
        raise TypeError(f"the keywords are x, gate_x, offset and trials, not {unknown.pop()}")
    return {name: value for name, value in extras.items() if value is not None}


def _n_rows(extras: Extras) -> int | None:
    return next((len(value) for value in extras.values() if np.ndim(value)), None)


def _without_infinities(y: UserData) -> tuple[PyTree, PyTree]:
    """Take the infinities out of a plain array, since `Data` holds none. Return their signs."""
    if not isinstance(y, list | tuple | np.ndarray | jax.Array):
        return y, None
    try:
        values = as_floats(y, "y")
    except (TypeError, RefusalError):  # They are text, or the model's own reading names the fault.
        return y, None
    xp = array_module(values)
    is_infinite = xp.isinf(values)
    if not is_traced(is_infinite) and not is_infinite.any():
        return y, None
    return xp.where(is_infinite, 0, values), xp.where(is_infinite, xp.sign(values), 0)


def _asked_of(
    model: Model, data: UserData, extras: Extras, by_component: bool
) -> tuple[RowModel, Data, bool]:
    """Return the checked model, the rows to answer for, and whether the user gave any."""
    extras = _given(extras)
    require_parameters(model)
    if data is not None:
        if extras:
            raise TypeError(f"give data or {next(iter(extras))}, not both")
        if not isinstance(data, Data) and not isinstance(model, HMM):
            raise TypeError("data must be a Data; give covariates by keyword, as in x=...")
        return *_bound(model, model.read(data), by_component), True
    n = _n_rows(extras)
    if by_component and not model.own_lags():
        model = _with_equal_weights(model)
        extras = {n: own for n, own in extras.items() if n not in DESIGNS or n in model.uses()}
    else:
        model = _in_the_long_run(model)
    if model.names.x and "x" in model.uses() and "x" not in extras and not model.own_lags():
        raise RefusalError(f"the model needs x, with the columns {', '.join(model.names.x)}")
    bound, rows = ready_to_draw(model, n or 1, extras)
    dtype = leading_parameter(model).dtype
    rows = replace(rows, y=np.zeros(rows.y.shape, dtype), has_missing=False)
    if rows.positions is not None:  # Each row is the first step of a sequence of its own.
        rows = replace(rows, positions=np.zeros(rows.n_rows, np.int32))
    return bound, rows, n is not None


def _with_equal_weights(model: Any) -> Model:
    """Put the components in a mixture that needs nothing but their own covariates."""
    if not isinstance(model, Switching):
        return model
    weights = np.full(model.n_latent, 1 / model.n_latent, leading_parameter(model).dtype)
    if isinstance(model, HMM):
        return _still(model, weights)
    return replace(model, selector=replace(ConstantGate(), weights=weights))


def _still(model: HMM, initial: Array | np.ndarray) -> HMM:
    """Make an HMM begin with these probabilities, and stay where it began."""
    first = replace(FreeStart(None), initial=initial)
    still = replace(FreeTransitions(), transition=np.eye(model.n_states, dtype=initial.dtype))
    return replace(model, selector=Chain(first, still))


def _in_the_long_run(model: Model) -> Model:
    """Make an HMM begin in its stationary distribution, and stay where it began."""
    if not isinstance(model, HMM):
        return model
    if model.lags is not None or model.selector.transitions.has_covariates:
        raise RefusalError(f"{model.describe()} has no known long-run distribution; give it data")
    return _still(model, model.stationary_distribution())


def _bound(model: Any, data: Data, by_component: bool) -> tuple[RowModel, Data]:
    """Check a model against rows. Only an HMM reads their `y`, so only it needs them valid."""
    if isinstance(model, HMM):
        data = model.prepared(data)
        return conform(model, data), data.unnamed()
    if by_component:
        model = _with_equal_weights(model)
        data = replace(data, **dict.fromkeys(set(DESIGNS) - model.uses()))
    return checks.for_unseen_rows(model, data)


def _leading(model: RowModel, rows: Data) -> Array | np.ndarray:
    """Find the array whose precision rules: any covariates, or else a parameter."""
    return next((x for x in (rows.x, rows.gate_x) if x is not None), leading_parameter(model))


def _where_lags_are_known(model: Fittable, data: UserData, values: Array) -> Array:
    """Put NaN in the steps of an autoregression that lack their lags. Rows are on axis -2."""
    if (lags := as_model(model).own_lags()) is None:
        return values
    data, order = with_positions(model.read(data)), lags.order
    xp = array_module(values, data.y, data.positions)
    is_known = xp.asarray(data.positions) >= order
    for lag in range(1, order + 1):
        is_known &= ~xp.roll(xp.isnan(data.y[:, 0]), lag)
    return xp.where(is_known[:, None], values, np.nan)


def _for_each_answer(
    function: Callable[[ByComponent], Array], model: RowModel, block: Block, by_component: bool
) -> Float[Array, "answers ..."]:
    """Apply a function to the log mixing weights; or to those that pick each component."""
    if not by_component:
        return function(model.row_log_weights(block))[None]
    return jax.vmap(function)(jnp.log(jnp.eye(model.n_latent, dtype=block.y.dtype))[..., None])


@compiled("by_component")
def _expectation(model: RowModel, data: Data, by_component: bool) -> Answers:
    def of_block(block: Block) -> Array:
        mixed = partial(mixed_means, means=means_of(model.stack, block))
        return _for_each_answer(mixed, model, block, by_component)

    return tails.over_rows(of_block, model, data).swapaxes(0, 1)


@compiled("by_component")
def _cdf(model: RowModel, data: Data, by_component: bool) -> Answers:
    def of_block(block: Block) -> Array:
        each = tails_at(model.stack, block, block.y)
        lower = _for_each_answer(lambda own: mixed_tails(own, each)[0], model, block, by_component)
        return jnp.where(tails.is_seen(block), jnp.exp(lower), jnp.nan)

    return tails.over_rows(of_block, model, data).swapaxes(0, 1)


@compiled("by_component")
def _quantile(model: RowModel, data: Data, p: Array, by_component: bool) -> Answers:
    block = replace(Block.of(data), groups=None)  # The rows are taken one at a time.
    rows = jnp.tile(jnp.arange(data.n_rows), len(p))

    def under(log_weights: ByComponent) -> Array:
        log_weights = jnp.broadcast_to(log_weights, (len(log_weights), data.n_rows))

        def of_row(item: tuple[Array, Array]) -> Array:
            row, own = take((block, log_weights), np.s_[..., item[0], None])
            mixed = partial(tails.mixed_tails_at, model, own, row)
            return tails.quantiles(mixed, item[1][:, None])[:, 0]

        return jax.lax.map(of_row, (rows, p.reshape(len(rows), -1)), batch_size=_at_once(len(rows)))

    return _for_each_answer(under, model, Block.of(data), by_component)


def _at_once(count: int) -> int:
    """Choose a batch that divides the rows if one can, since a remainder is compiled apart."""
    return count if count <= 1024 else next((n for n in range(1024, 63, -1) if count % n == 0), 256)
