"""Predictions for new rows of groups whose other rows have been seen."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.levels import DESIGNS
from emjax.data.reading import renumbered
from emjax.families.components import families_in
from emjax.families.distribution import FollowsGroups, means_of, mixed_means
from emjax.models.checks import conform, for_unseen_rows
from emjax.models.refining import refined_for
from emjax.models.row_model import RowModel
from emjax.numerics.special import safe_log
from emjax.parameters.parametrised import require_parameters
from emjax.runtime.aliases import UserData
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call, cast
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_OF_EACH_ROW = (*DESIGNS, "offset", "trials")


def expected_within_groups(model: Any, data: Data, given: UserData, by_component: bool) -> Array:
    """Give the expected value of each row of `data`, given the rows of its group in `given`."""
    require_parameters(model)
    new, seen = model.read(data), model.read(given)
    for name, rows in {"data": new, "given": seen}.items():
        if rows.unit != "group":
            raise RefusalError(
                f"given matches rows by their groups, which {name} lacks; give it groups=, "
                "or for the steps after a sequence use forecast"
            )
    follows = any(isinstance(family, FollowsGroups) for family in families_in(model))
    if follows and not isinstance(model.components, FollowsGroups):
        raise TypeError(f"given takes a MixedEffects or a mixture of one, not {model.describe()}")
    for_unseen_rows(model, new)
    model = conform(refined_for(model, seen), seen)
    both = _followed_by(seen.on_host().weighted(), new)
    means, posterior = call(_means_and_posterior, both.y, model, both.unnamed())
    own = np.s_[..., seen.n_rows :]
    if by_component:
        return means[own].swapaxes(1, 2)
    return call(_mixed, both.y, means[own], posterior[own])


def _followed_by(seen: Data, new: Data) -> Data:
    """Append the new rows with no weight, and with the responses of a row that was seen."""
    n, first = seen.n_rows, np.isnan(seen.y).any(1).argmin()
    both = seen.only(np.r_[np.arange(n), np.full(new.n_rows, first)])
    changes: dict[str, Any] = {"weights": np.pad(np.asarray(seen.weights), (0, new.n_rows))}
    for name in _OF_EACH_ROW:
        old, own = getattr(seen, name), getattr(new, name)
        if (old is None) != (own is None):
            raise RefusalError(f"data and given must both have {name}, or neither")
        changes[name] = old if old is None else np.concatenate([old, own])
    if both.labels is not None:
        changes["labels"] = np.pad(np.asarray(seen.labels), (0, new.n_rows), constant_values=-1)
    groups = renumbered(np.concatenate([np.asarray(seen.groups), _numbers_among(new, seen)]))
    return cast(replace(both, groups=groups, unit_weights=None, **changes), seen.y.dtype)


def _numbers_among(new: Data, seen: Data) -> Int[np.ndarray, " rows"]:
    """Give each new row the number of the seen group of the same name, or else a later number."""
    own, known = (np.asarray(rows.source.unit_names).tolist() for rows in (new, seen))
    if isinstance(own[0], str) != isinstance(known[0], str):
        raise RefusalError(
            f"data has such groups as {own[0]!r}, and given such as {known[0]!r}; name them alike"
        )
    numbers = {name: number for number, name in enumerate(known)}
    found = [numbers.get(name, len(known) + place) for place, name in enumerate(own)]
    return np.array(found)[np.asarray(new.groups)]


@compiled()
def _means_and_posterior(
    model: RowModel, data: Data
) -> tuple[Float[Array, "k columns rows"], Float[Array, "k rows"]]:
    block, stack = Block.of(data), model.stack
    is_mixed = isinstance(stack, FollowsGroups)
    means = stack.fitted_values(block)[:, None] if is_mixed else means_of(stack, block)
    return means, model.row_responsibilities(block)


@compiled()
def _mixed(means: Array, posterior: Array) -> Float[Array, "rows columns"]:
    return jnp.transpose(mixed_means(safe_log(posterior), means))
