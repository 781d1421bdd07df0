"""Multiple imputation: tables completed by draws, each under its own draw of the parameters.

The parameters are those of a bootstrap replicate (Efron 1994; Honaker & King 2010). Unlike a normal
approximation, that stays sensible next to a boundary and in small samples.
"""

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.alignment import Source
from emjax.data.blocks import Block
from emjax.data.completed import Incomplete
from emjax.data.data import Data
from emjax.execution.replicates import units_and_weights
from emjax.inference.bootstrap import bootstrap
from emjax.inference.fitted import Fitted
from emjax.models.checks import conform
from emjax.models.completing import drawn_cells
from emjax.models.model import Model
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import whole_number
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace, take

_FEWEST_UNITS = 10
"""With fewer rows, groups or sequences to resample, the replicates are drawn from the model."""
_CHUNK_ROWS = 2048


def imputations(fitted: Fitted, count: int, seed: int, progress: bool | None) -> list[UserData]:
    """Complete the fit's table `count` times."""
    count, seed = whole_number("count", count, 1), whole_number("seed", seed, 0)
    incomplete = _incomplete(fitted)
    model, data, key = fitted.model, incomplete.data, jax.random.key(seed)
    drawn_rows(model, key, data)  # A model that cannot impute says so before any refit.
    draws = enumerate(_parameter_draws(fitted, count, seed, progress))
    each = (drawn_rows(model.updated(own), jax.random.fold_in(key, i), data) for i, own in draws)
    return list(map(incomplete.filled, each))


def _incomplete(fitted: Fitted) -> Incomplete:
    """Give the table to complete, or raise if there is none or its cells cannot be drawn."""
    fitted.rows()  # This raises unless they are in memory.
    if fitted.incomplete is None:
        raise RefusalError("the data have no missing cells to impute")
    data = fitted.incomplete.data.on_host()
    if data.censoring or data.truncation or data.errors:
        raise RefusalError(
            "imputations are not drawn beside censored, truncated or mismeasured cells"
        )
    if fitted.model.own_lags() is not None:
        raise RefusalError(
            "an autoregression leaves out the steps after a gap, which say most about it; "
            "impute with a StateSpace"
        )
    weights = data.weights
    if (
        data.design is None
        and weights is not None
        and weights.max() > 1
        and not (weights % 1).any()
    ):
        data = data.repeated("imputations")  # Each of a row's copies needs its own draw.
        data = replace(data, source=Source())
    return fitted.incomplete._replace(data=data)


def _parameter_draws(fitted: Fitted, count: int, seed: int, progress: bool | None) -> list[dict]:
    if not fitted.n_parameters:
        return [{}] * count
    can_resample = fitted.model.traits.adds_over_rows or fitted.model.unit != "row"
    are_many = units_and_weights(fitted.rows())[1].sum() >= _FEWEST_UNITS
    kind = "nonparametric" if fitted.design or (can_resample and are_many) else "parametric"
    found = bootstrap(fitted, count + count // 4 + 2, kind, seed, progress).parameters
    n_sound = len(next(iter(found.values())))
    return [take(found, number % n_sound) for number in range(count)]


def drawn_rows(model: Model, key: PRNGKeyArray, data: Data) -> Float[np.ndarray, "rows columns"]:
    """Complete some data by one draw, taking the model's parameters as known."""
    # Preparing a sequence gives a missing step another's trials.
    rows, is_missing = replace(model.prepared(data), trials=data.trials), np.isnan(data.y)
    model, rows = conform(model, rows), rows.unnamed()
    if rows.unit != "row" or not model.traits.adds_over_rows:
        drawn = np.asarray(call(_drawn, rows.y, model, key, rows))
    else:
        drawn, wanted = np.array(rows.y), np.flatnonzero(is_missing.any(1))
        size = min(len(wanted), _CHUNK_ROWS)
        for first in range(0, len(wanted), size):
            chunk, own = (
                wanted[min(first, len(wanted) - size) :][:size],
                jax.random.fold_in(key, first),
            )
            drawn[chunk] = call(_drawn, rows.y, model, own, take(rows, chunk))
    if not np.isfinite(drawn[is_missing]).all():
        raise RefusalError(f"{model.describe()} drew values that are not finite")
    return np.where(is_missing, drawn, data.y)


@compiled()
def _drawn(model: Model, key: PRNGKeyArray, rows: Data) -> Float[Array, "rows columns"]:
    return drawn_cells(model, key, Block.of(rows)).T
