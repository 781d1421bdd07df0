"""`marginal` and `condition`: the model of some columns, alone or given the others."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.reading import name_column
from emjax.families.components import Components
from emjax.families.distribution import Positions, conditional_of, marginal_of
from emjax.families.fittable import Fittable
from emjax.families.kernels import kernel_of
from emjax.families.text import text_levels
from emjax.models.checks import leading_parameter, ready_to_draw
from emjax.models.gates import NEVER, ConstantGate, SoftmaxGate
from emjax.models.mixture import Mixture
from emjax.models.model import as_model
from emjax.models.row_model import RowModel
from emjax.models.switching import Switching
from emjax.parameters.dirichlet import Dirichlet
from emjax.parameters.parametrised import require_parameters
from emjax.parameters.zeros import rearranged
from emjax.runtime.aliases import UserData
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import as_floats, call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace


def marginal(subject: Fittable, columns: UserData) -> Any:
    """Make the model of some columns, given by name or position."""
    model, blank = _shaped(as_model(subject))
    wanted = _positions([columns] if np.ndim(columns) == 0 else list(columns), blank)
    family = rearranged(model.components, lambda own: marginal_of(own, wanted, blank.n_columns))
    return _of_columns(model, family, wanted).presented()


def condition(subject: Fittable, values: Mapping[str | int, UserData]) -> Any:
    """Make the model of the other columns, given the values of some."""
    if not isinstance(values, Mapping):
        raise TypeError(f"values must be a dict from columns to their values, not {values!r}")
    model, blank = _shaped(as_model(subject))
    if isinstance(model, Switching) and not isinstance(model, Mixture):
        raise TypeError(f"{model.describe()} cannot be conditioned; impute fills a step's cells")
    given = _positions(list(values), blank)
    others = tuple(column for column in range(blank.n_columns) if column not in given)
    if not others:
        raise RefusalError(
            "condition needs a column to be left; for a whole row, use predict_proba"
        )
    cells = {c: _read_value(model, blank, c, value) for c, value in zip(given, values.values())}
    xp, dtype = array_module(*cells.values()), leading_parameter(model).dtype
    row = xp.stack([cells.get(c, np.zeros((), np.float32)) for c in range(blank.n_columns)])
    row = row.astype(jax.dtypes.canonicalize_dtype(dtype) if xp is jnp else dtype)

    known = _of_columns(model, marginal_of(model.components, given, blank.n_columns), given)
    if needs := known.components.uses():
        raise TypeError(f"condition cannot take columns that depend on {', '.join(sorted(needs))}")
    seen = replace(blank, y=row[None], has_missing=False).select(given)
    known.components.bind(seen)  # This checks that the values lie in the support.
    log_densities = call(_log_densities, leading_parameter(model), known.stack, seen.unnamed())
    family = rearranged(model.components, lambda own: conditional_of(own, others, given, row))
    return _reweighted(_of_columns(model, family, others), log_densities).presented()


def _shaped(model: Any) -> tuple[Any, Data]:
    """Give the parameters their full shapes, and make one blank row with the model's names."""
    require_parameters(model)
    extras = {"trials": 1} if "trials" in model.uses() else {}
    blank = model.read(Data(np.full((1, model.implied_columns()), np.nan), columns=model.names.y))
    if "x" in model.uses():  # The shapes of coefficients cannot be checked without covariates.
        return replace(model, components=model.components.bind(blank)), blank
    return ready_to_draw(model, 1, extras)[0].named(model.names), blank


def _positions(wanted: list[str | int], blank: Data) -> Positions:
    known: dict[str | int, int] = {position: position for position in range(blank.n_columns)}
    known |= {name: position for position, name in enumerate(blank.columns or ())}
    for column in wanted:
        if column not in known:
            listed = blank.columns or f"numbered 0 to {blank.n_columns - 1}"
            raise RefusalError(f"the model has no column {column!r}; its columns are {listed}")
    positions = tuple(known[column] for column in wanted)
    if not positions or len(set(positions)) < len(positions):
        raise RefusalError(f"give at least one column, and each only once, not {wanted}")
    return positions


def _read_value(model: RowModel, blank: Data, column: int, value: UserData) -> Array:
    """Turn the value of one column into a number, which for text is its level's code."""
    place = name_column(blank.columns, column)
    levels = blank.header().levels_of(column) or text_levels(model, blank).get(column)
    if levels and not is_traced(value):
        if value not in levels:
            raise RefusalError(f"{place} has no level {value!r}; it has {levels}")
        value = levels.index(value)
    value = as_floats(value, f"the value of {place}")
    if value.ndim or not (is_traced(value) or np.isfinite(value)):
        raise RefusalError(
            f"the value of {place} must be one finite number; for many, use jax.vmap"
        )
    return value


def _of_columns(model: Any, family: Any, columns: Positions) -> Any:
    """Put the family of some columns into a model, with their names and levels."""
    names, levels = (own and tuple(own[c] for c in columns) for own in model.names[::3])
    names = model.names._replace(y=names, levels=levels if any(levels or ()) else None)
    if family is not model.components and isinstance(model, Switching):
        # These speak of the old family's parameters.
        prior = model.prior if isinstance(model.prior, Dirichlet) else None
        model = replace(model, prior=prior, _shared=())
    if not (family.uses() or (isinstance(model, Switching) and model.selector.uses())):
        names = names._replace(x=None)
    return replace(model, components=family).named(names)


def _reweighted(model: Any, log_densities: Float[Array, " k"]) -> Any:
    """Multiply the mixing weights by the densities of the given values, by Bayes's rule."""
    gate = model.gate if isinstance(model, Mixture) else None
    xp = array_module(log_densities, *jax.tree.leaves(gate))
    if isinstance(gate, ConstantGate):
        with np.errstate(divide="ignore"):
            log_densities = log_densities + xp.log(gate.weights)
    if not is_traced(log_densities) and not log_densities.max() > -np.inf:
        raise RefusalError("the model gives these values probability zero")
    logits = xp.maximum(log_densities - log_densities.max(), NEVER)
    if gate is None:
        return model
    if isinstance(gate, ConstantGate):
        return model.updated({"weights": xp.exp(logits) / xp.exp(logits).sum()})
    if not isinstance(gate, SoftmaxGate):
        raise TypeError(f"condition cannot change the weights of a {type(gate).__name__}")
    return replace(model, selector=gate.tilted(logits, slice(None)))


@compiled()
def _log_densities(stack: Components, row: Data) -> Float[Array, " k"]:
    return kernel_of(stack).log_densities(Block.of(row))[:, 0]
