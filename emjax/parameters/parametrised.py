"""Modules whose fields are parameters, each declared once with its constraint."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial
from typing import Any, Self, TypeVar

import equinox as eqx
from jaxtyping import Array

from emjax.parameters.constraints import Constraint
from emjax.parameters.restricted import free_constraints
from emjax.parameters.restrictions import NOTHING_FIXED, Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.precision import optional_floats
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module, replace

P = TypeVar("P", bound="Parametrised")


Axis = tuple[Any, ...]
"""A name for each position along one axis of a parameter."""

Layout = dict[str, tuple[Axis, ...]]


class ComponentAxis(tuple[str, ...]):
    """The axis that runs over a model's components or states."""


class TermAxis(tuple[str, ...]):
    """The axis that runs over the terms of a linear predictor, so whose entries are tested."""


class LogTermAxis(TermAxis):
    """The terms of a predictor whose coefficients are the logs of odds, rate or time ratios."""


class RaggedAxis(tuple[tuple[str, ...], ...]):
    """An axis whose names depend on the position along the axis before it."""


def numbered(count: int) -> Axis:
    """Make an axis whose positions are named "0", "1" and so on."""
    return tuple(map(str, range(count)))


def parameter(constraint: Constraint, *axes: str | int) -> Any:
    """Declare a field of a `Family` or `LatentModel` as a parameter.

    Args:
        constraint: Where it may lie, such as `Positive()`.
        *axes: The axes of one component's value: "column" for one entry to a data column, or a
            length. With none it is a scalar.

    Returns:
        A keyword-only dataclass field. Left out of a call, the parameter is initialised.

    Examples:
        >>> import emjax as em
        >>> import jax
        >>> class Signal(em.LatentModel):
        ...     level: jax.Array = em.parameter(em.Real(), "column")
        ...     noise: jax.Array = em.parameter(em.Positive())
        >>> list(Signal(level=[1.0, 2.0]).parameters())
        ['level']
    """
    if not isinstance(constraint, Constraint):
        raise TypeError(f"constraint must be an object such as emjax.Real(), not {constraint!r}")
    if any(axis != "column" and not isinstance(axis, int) for axis in axes):
        raise RefusalError(f"each axis must be 'column' or a length, not {axes}")
    return eqx.field(
        default=None,
        kw_only=True,
        converter=partial(optional_floats, name="a parameter"),
        metadata={"constraint": constraint, "axes": axes},
    )


@cache
def declared(kind: type) -> dict[str, Mapping[str, Any]]:
    """Map each field that a class declares with `parameter` to its constraint and axes."""
    return {f.name: f.metadata for f in dataclasses.fields(kind) if "constraint" in f.metadata}


def declared_values(owner: Module) -> dict[str, Array]:
    """Collect the values of the fields declared with `parameter`, where they have one."""
    values = {name: getattr(owner, name) for name in declared(type(owner))}
    return {name: value for name, value in values.items() if value is not None}


def declared_constraints(owner: Module) -> dict[str, Constraint]:
    """Collect the constraints of the declared parameters, with any zeros that those were given."""
    constraints = {name: field["constraint"] for name, field in declared(type(owner)).items()}
    notes = getattr(owner, "_zeros", ())
    return constraints | {name: replace(constraints[name], zeros=mask) for name, mask in notes}


class Parametrised(Module):
    """Anything with parameters. By default they are the fields declared with `parameter`."""

    def _owner(self) -> Any:
        """Return the module whose fields are the parameters."""
        return self

    def parameter_names(self) -> tuple[str, ...]:
        """List every parameter, with or without a value."""
        return tuple(declared(type(self._owner())))

    def parameters(self) -> dict[str, Array]:
        """Return the parameters that have a value, by name."""
        values = declared_values(self._owner())
        return {name: values[name] for name in self.parameter_names() if name in values}

    def updated(self, parameters: Mapping[str, Any]) -> Self:
        """Return a copy with these parameters set, unchecked."""
        return replace(self, **parameters)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        """Give each parameter's constraint. Without `scales`, it lacks the data's units."""
        constraints = declared_constraints(self._owner())
        return {name: constraints[name] for name in self.parameter_names()}

    def layout(self, header: Header) -> Layout:
        """Give the axes of each parameter, for data with these columns."""
        fields = declared(type(self._owner()))
        return {
            name: tuple(header.y if a == "column" else numbered(a) for a in fields[name]["axes"])
            for name in self.parameter_names()
        }

    def members(self) -> Sequence["Parametrised"]:
        """List the models, families and gates directly within this one."""
        return ()


def with_members(whole: Module) -> list[Any]:
    """List a model or family, and everything within it at any depth."""
    members = whole.members() if isinstance(whole, Parametrised) else ()
    return [whole, *(node for member in members for node in with_members(member))]


def is_complete(holder: Parametrised) -> bool:
    """Say whether every parameter has a value."""
    return len(holder.parameters()) == len(holder.parameter_names())


def completed(holder: P, guesses: Mapping[str, Array]) -> P:
    """Take from `guesses` the parameters that have no value yet."""
    given = holder.parameters()
    return holder.updated({n: guesses[n] for n in holder.parameter_names() if n not in given})


def shapes_of(holder: Parametrised, header: Header) -> dict[str, tuple[int, ...]]:
    """Give the shape of each parameter, for data with these columns."""
    return {name: tuple(map(len, axes)) for name, axes in holder.layout(header).items()}


def n_free(holder: Parametrised, header: Header, fixed: Fixed = NOTHING_FIXED) -> int:
    """Count the free parameters, for data with these columns."""
    shapes = shapes_of(holder, header)
    constraints = free_constraints(holder.constraints(None), fixed)
    sizes = (constraint.size(shapes[name]) for name, constraint in constraints.items())
    return sum(sizes) - fixed.n_redundant


def require_parameters(holder: Parametrised) -> None:
    """Raise unless every parameter has a value."""
    given = holder.parameters()
    if missing := [name for name in holder.parameter_names() if name not in given]:
        raise RefusalError(
            f"the model has no value for {', '.join(missing)}; "
            "give one, or get one from emjax.initialize or emjax.fit"
        )


def columns_implied_by(holder: Parametrised, leading: int = 0, shared: Collection[str] = ()) -> int:
    """Count the columns that declared parameters describe. All but `shared` have `leading` axes."""
    for name, value in holder.parameters().items():
        axes = declared(type(holder._owner()))[name]["axes"]
        if "column" in axes and value.ndim >= len(axes) + (0 if name in shared else leading):
            return value.shape[axes.index("column") - len(axes)]
    return 1
