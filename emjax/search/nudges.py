"""Changes to a model's parameters that free EM from points where it stands still.

All but `jittered` work on the host. `given` is the model as the user gave it: its zeros stay.
"""

import itertools

import jax
import numpy as np
from jaxtyping import Array, Float

from emjax.families.composite.assortment import Assortment
from emjax.models.model import M, Model
from emjax.models.switching import Switching
from emjax.parameters.constraints import Absorbing, Location, Simplex
from emjax.parameters.coordinates import Chart
from emjax.parameters.restricted import held_entries
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.parameters.sparse_simplex import SparseSimplex
from emjax.parameters.zeros import given_zeros
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import epsilon

Masks = dict[str, np.ndarray]

CLEAR_OF_A_BOUND = 0.01
_LEAST_GROWTH = 1.001
_SAME_PARAMETERS = 0.02
_JITTERS = np.array([0.1, 0.1, 0.3, 0.3])


def floor_for(scales: Scales) -> float:
    """Give the probability of a thousandth of a row, below which EM's gains do not show."""
    return float(max(1e-3 * scales.row_weight / scales.total_weight, 8 * epsilon(scales.std)))


def freed(model: M, given: Model, fixed: Fixed, floor: float) -> M:
    """Lift all that is `vanishing`, before a model meets other rows."""
    return lifted(model, vanishing(model, given, fixed, floor), floor)


def vanishing(model: Model, given: Model, fixed: Fixed, floor: float) -> Masks:
    """Mark the probabilities and rates that are within `floor` of a bound and may leave it."""
    masks, zeros = {}, given_zeros(model)
    for name, constraint in _bounded(model).items():
        is_near = (_gaps(model, name) < floor) & ~zeros.get(name, np.False_)
        if isinstance(constraint, SparseSimplex):
            is_near &= constraint.distinct(is_near.shape)
        elif name in given.parameters():
            is_near &= _gaps(given, name) > 0
        has_idle = isinstance(model, Switching) and model.n_in_use() < model.n_latent
        if has_idle and name in model.selector.parameters():  # pyright: ignore
            is_near &= np.arange(model.n_latent) < model.n_in_use()
        is_held = held_entries(model.constraints(None)[name], name, is_near.shape, fixed)
        if isinstance(constraint, Simplex):  # Lifting one entry of a row rescales the others.
            is_held = (is_held & constraint.distinct(is_near.shape)).any(-1, keepdims=True)
        if (is_near := is_near & ~is_held).any():
            masks[name] = is_near
    return masks


def lifted(model: M, masks: Masks, floor: float) -> M:
    """Move the marked entries to `floor` from their bounds."""
    values, bounded = model.parameters(), _bounded(model)
    return model.updated({n: bounded[n].at_gap(values[n], m, floor) for n, m in masks.items()})


def growing(masks: Masks, model: Model, stepped: Model) -> Masks:
    """Keep the marks of those entries that an EM step has moved away from their bounds."""
    found = {n: m & (_gaps(stepped, n) > _LEAST_GROWTH * _gaps(model, n)) for n, m in masks.items()}
    return {name: mask for name, mask in found.items() if mask.any()}


def other_maxima(model: M, fixed: Fixed) -> list[M]:
    """List starts that the model's selector suggests, such as a chain's other first states."""
    if not isinstance(model, Switching) or not model.components.parameter_names():
        return []
    tries = model.selector.other_maxima(np.arange(model.n_latent) < model.n_in_use())
    return [model.updated(own) for own in tries if not own.keys() & {*fixed, *fixed.restrictions}]


def has_twins(model: Model, scales: Scales) -> bool:
    """Say whether two components have all but the same parameters, which EM would keep so."""
    if not isinstance(model, Switching):
        return False
    family, constraints = model.components, model.components.constraints(None)
    own = {name: np.asarray(value) for name, value in family.own_parameters().items()}
    units = dict.fromkeys(own, 0.0)
    for name, value in own.items():  # A location differs by the data's units, not its own size.
        if isinstance(constraints[name], Location) and value.shape[-1] == len(scales.std):
            own[name], units[name] = (value - scales.centre) / scales.std, 1.0
        elif not constraints[name].violation(-np.ones(value.shape)):
            units[name] = float(scales.std.max())

    def any_pair(values: dict[str, np.ndarray], count: int | None = None) -> bool:
        marks = [_close_pairs(value[:count], units[name]) for name, value in values.items()]
        return bool(marks and np.triu(np.all(marks, 0), 1).any())

    if isinstance(family, Assortment):  # Only the components of one part compare.
        parts = itertools.groupby(own, lambda name: name.partition(".")[0])
        return any(any_pair({name: own[name] for name in names}) for _, names in parts)
    if model.inner and any(has_twins(model.inner.copy(i), scales) for i in range(model.n_latent)):
        return True
    return any_pair(own, int(model.n_in_use()))


def jittered(model: M, fixed: Fixed, scales: Scales, generator: np.random.Generator) -> M:
    """Make a stack of a few copies of a model, each moved a little in its free coordinates."""
    size = jax.eval_shape(lambda *a: Chart(a[0], fixed, a[1]).origin(), model, scales).size
    steps = generator.normal(size=(len(_JITTERS), size)) * _JITTERS[:, None]
    return _displaced(model, scales, steps.astype(scales.std.dtype), fixed)


@compiled("fixed")
def _displaced(model: M, scales: Scales, steps: Float[Array, "copies free"], fixed: Fixed) -> M:
    chart = Chart(model, fixed, scales)
    return jax.vmap(chart.at)(steps * chart.has_natural_unit())


def _close_pairs(stack: np.ndarray, unit: float) -> np.ndarray:
    """Mark the pairs of components whose values of one parameter are close."""
    rows = stack.reshape(len(stack), -1)
    margins = _SAME_PARAMETERS * np.abs(rows).max(1, initial=unit)
    return np.array([np.abs(rows - row).max(1, initial=0) <= margins for row in rows])


def _bounded(model: Model) -> dict[str, Absorbing]:
    """Find the constraints of the parameters that EM cannot move from a bound."""
    constraints = {name: c.of_one_state() for name, c in model.constraints(None).items()}
    return {name: c for name, c in constraints.items() if isinstance(c, Absorbing)}


def _gaps(model: Model, name: str) -> np.ndarray:
    return np.asarray(_bounded(model)[name].gaps(model.parameters()[name]))
