"""`unconstrain`: a model as unbounded numbers, for optimisers and samplers.

It needs maps that reach the whole of a parameter's set and never leave it.
`parameters/bijections.py` has those of the usual constraints. Any other follows its `displace`,
whose Jacobian is found by differentiation. The model has not met its data, so `models/blanks.py`
makes blank rows that it could read.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Generic

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from emjax.data.levels import DESIGNS
from emjax.families.fittable import F
from emjax.models.blanks import without_data
from emjax.models.checks import leading_parameter
from emjax.models.fixing import read_fixed
from emjax.models.model import Model, as_model
from emjax.parameters.bijections import mapped, whole_set
from emjax.parameters.constraints import Constraint, Real
from emjax.parameters.coordinates import imposed
from emjax.parameters.restricted import free_constraints
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.precision import as_floats, call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module, array_module, replace


class Constrain(Module, Generic[F]):
    """The function from free parameters to a model. `unconstrain` makes it, and it is a pytree."""

    _given: Model = eqx.field(repr=False)
    _centre: Model = eqx.field(repr=False)
    """The given model as the engine holds it."""
    _units: Scales = eqx.field(repr=False)
    _fixed: Fixed = eqx.field(static=True, repr=False)
    _shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True, repr=False)

    def __hash__(self) -> int:
        return id(self)  # Arrays have no hash, and `jax.jit(constrain)` needs one.

    def __call__(self, free: Mapping[str, ArrayLike]) -> F:
        """Make the model whose free parameters are `free`."""
        values, given = self._mapped(free)[0], self._given.parameters()
        fitting = (name for name, value in values.items() if value.size == given[name].size)
        like = values | {name: values[name].reshape(given[name].shape) for name in fitting}
        return self._given.updated(like).presented()

    def log_jacobian(self, free: Mapping[str, ArrayLike]) -> Float[Array, ""]:
        """Give what to add to a log-density of the parameters, to make it one of `free`."""
        return self._mapped(free)[1]

    def _mapped(self, free: Mapping[str, ArrayLike]) -> tuple[dict[str, Array], Array]:
        shapes = dict(self._shapes)
        if not isinstance(free, dict) or free.keys() != shapes.keys():
            raise RefusalError(f"free must be a dict of {', '.join(shapes)}, as unconstrain gives")
        free = {name: as_floats(value, name) for name, value in free.items()}
        for name, value in free.items():
            if value.shape != shapes[name]:
                raise RefusalError(
                    f"free[{name!r}] has shape {value.shape}, not {shapes[name]}; "
                    "for many draws, use jax.vmap"
                )
        leading = next(iter(free.values()), self._units.total_weight)
        return call(_map, leading, self._centre, self._units, free, fixed=self._fixed)


def unconstrain(
    model: F, *, fixed: str | Iterable[str] = ()
) -> tuple[dict[str, Array], Constrain[F]]:
    """Write a model as unbounded numbers, for Optax, BlackJAX or NumPyro to train or sample.

    The numbers are coordinates around `model`, in its own units. So they are zeros, except for
    parameters that have no constraint, such as a network's weights, which stay as they are. A
    value on the edge of its set moves 1e-12 inside, unless the model's structure holds it there.

    Args:
        model: A model with every parameter. Its `shared` entries stay equal.
        fixed: What to hold at its given value: parameters, or entries such as "mean[0, waiting]".

    Returns:
        `free`, a dict of arrays by the name of their parameter, and `constrain`. For any values,
        `constrain(free)` is a valid model, and `constrain.log_jacobian(free)` is the log of the
        Jacobian determinant of its parameters. Both work under `jit`, `vmap` and `grad`.

    Examples:
        >>> import emjax as em
        >>> free, constrain = em.unconstrain(em.Poisson(rate=[2.0]))
        >>> moved = {"rate": free["rate"] + 1}
        >>> round(float(constrain(moved).rate[0]), 2)
        5.44
        >>> round(float(constrain.log_jacobian(moved)), 2)
        1.69
    """
    given = as_model(model)
    centre, header = without_data(given)
    held, values = read_fixed(fixed, centre, header), centre.parameters()
    free = {}
    for name, constraint in free_constraints(centre.constraints(None), held, False).items():
        value, xp = values[name], array_module(*values.values())
        if size := constraint.size(value.shape):
            shape = value.shape if size == math.prod(value.shape) else (size,)
            free[name] = xp.array(value) if _is_free(constraint) else xp.zeros(shape, value.dtype)
    units = _unit_scales(header, leading_parameter(centre).dtype)
    shapes = tuple((name, value.shape) for name, value in free.items())
    return free, Constrain(given, centre, units, held, shapes)


def _unit_scales(header: Header, dtype: DTypeLike) -> Scales:
    """Make the scales of standardised data, for constraints that take their units from data."""

    def of(names: tuple[str, ...]) -> Scales:
        one: Any = np.ones((), dtype)
        ones: Any = np.ones(len(names), dtype)
        return Scales(0 * ones, ones, one, one)

    designs = {name: of(names) for name in DESIGNS if (names := getattr(header, name))}
    return replace(of(header.y), elapsed=of(("elapsed",)), **designs)


def _is_free(constraint: Constraint) -> bool:
    return type(constraint).displace is Real.displace


@jax.jit(static_argnames="fixed")
def _map(
    centre: Model, units: Scales, free: dict[str, Array], fixed: Fixed
) -> tuple[dict[str, Array], Array]:
    centre = imposed(centre, fixed)
    plain, in_units = centre.constraints(None), centre.constraints(units)
    chosen = {name: whole_set(own, in_units[name]) for name, own in plain.items()}
    constraints, values = free_constraints(chosen, fixed, False), centre.parameters()
    total = 0 * units.total_weight
    for name, own in free.items():
        if _is_free(constraints[name]):
            values[name] = own
        else:
            values[name], term = mapped(constraints[name], values[name], own.ravel())
            total += term
    return values, total
