"""What can be irregular about an estimate: decided in compiled code, worded on the host.

A model reports every irregularity as a `Flag`. The loop takes a run's status from them, the
standard errors take the entries on a boundary, and the host words the warning. A composite family
only moves its parts' masks into place.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from emjax.data.reading import ColumnNames, name_column
from emjax.families.status import Status
from emjax.numerics.maximizer import Maximizer
from emjax.parameters.constraints import Constraint, Positive
from emjax.parameters.restrictions import Fixed
from emjax.runtime.trees import Module, replace

_COLUMNS_NAMED = 6


class Flag(Module):
    """One kind of irregularity, and the components that have it."""

    status: Status = eqx.field(static=True)
    """The status that it gives a run: `CONVERGED` if it only deserves a warning."""
    message: str = eqx.field(static=True)
    """The words that follow "In component 2,". `{columns}` and `{terms}` name those."""
    raised: Bool[Array, " k"]
    columns: Bool[Array, "k columns"] | None = None
    entries: dict[str, Bool[Array, "..."]] = eqx.field(default_factory=dict)
    """The entries of the parameters that it leaves without a standard error."""
    terms: Bool[Array, "k 1+covariates"] | None = None
    """The terms of a regression: the intercept, and then the columns of `x`."""

    def among_columns(self, positions: Sequence[int], count: int) -> "Flag":
        """Widen the flag of a part that sees only these `positions` to all `count` columns."""
        if self.columns is None:
            return self
        nowhere = jnp.zeros((len(self.raised), count), bool)
        return replace(self, columns=nowhere.at[:, np.array(positions)].set(self.columns))

    def among_components(self, span: slice, count: int) -> "Flag":
        """Widen the flag of a part that is only this `span` to all `count` components."""

        def widened(mask: Array) -> Array:
            return jnp.zeros((count, *mask.shape[1:]), bool).at[span].set(mask)

        raised, columns, terms = jax.tree.map(widened, (self.raised, self.columns, self.terms))
        return replace(self, raised=raised, columns=columns, terms=terms)

    def describe(
        self, columns: ColumnNames, covariates: Sequence[str], noun: str, names: Sequence[str] = ()
    ) -> str | None:
        """Word a raised flag as a sentence that calls a component `noun`, with any of `names`."""
        components = np.flatnonzero(self.raised).tolist()
        if not components:
            return None
        message = self.message
        if self.terms is not None:
            terms = ("the intercept", *map(repr, covariates))
            positions = np.flatnonzero(np.asarray(self.terms)[components].any(0)).tolist()
            message = message.replace("{terms}", _listed([terms[i] for i in positions]))
        if self.columns is not None:
            # Columns that all these components have in common point to the data, not the fit.
            masks = np.asarray(self.columns)[components]
            common = masks.all(0)
            positions = np.flatnonzero(common if common.any() else masks.any(0)).tolist()
            named = [name_column(columns, position) for position in positions]
            message = message.replace("{columns}", _listed(named))
        if len(self.raised) == 1:
            return f"In this fit, {message}."
        listed = ", ".join(repr(names[j]) if any(names[j : j + 1]) else str(j) for j in components)
        return f"In {noun}{'s' if len(components) > 1 else ''} {listed}, {message}."


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_COLUMNS_NAMED]) + " and others" * (len(names) > _COLUMNS_NAMED)


def stall_flags(model: Module) -> list[Flag]:
    """Flag a model in which some numerical M-step has stopped short of what it could gain."""
    leaves = jax.tree.leaves(model, lambda node: isinstance(node, Maximizer))
    signs = [leaf.has_stalled() for leaf in leaves if isinstance(leaf, Maximizer)]
    if not (signs := [sign for sign in signs if sign is not None]):
        return []
    message = (
        "the optimiser made next to no progress where the likelihood still rises, so this is no "
        "maximum: first check its learning rate, its sign and any mask"
    )
    return [Flag(Status.MAX_ITER, message, jnp.stack(signs).any()[None])]


def limit_flags(
    constraints: dict[str, Constraint],
    fixed: Fixed,
    components_at_limit: Callable[[str, Constraint], Bool[Array, " k"]],
    entries_of: Callable[[Array], dict[str, Array]],
) -> list[Flag]:
    """Flag each free, positive parameter that has reached a limit of its constraint."""
    flags = []
    for name, constraint in constraints.items():
        if name not in fixed and isinstance(constraint, Positive) and constraint.is_limited:
            hits = components_at_limit(name, constraint)
            if constraint.collapses:
                message = f"{name} leaves no spread"
                flags.append(Flag(Status.COLLAPSED, message, hits, entries=entries_of(hits)))
            else:
                message = f"{name} stopped at its limit: the estimate is on a boundary"
                flags.append(Flag(Status.CONVERGED, message, hits))
    return flags


def worst_status(flags: list[Flag]) -> Int[Array, ""]:
    """Return the worst status among the raised flags, or `CONVERGED` if there is none."""
    codes = [jnp.where(flag.raised.any(), flag.status, 0) for flag in flags if flag.status]
    return jnp.max(jnp.array([0, *codes], jnp.int32))


def any_collapse(flags: list[Flag]) -> Bool[Array, ""]:
    """Say whether any raised flag marks a collapsed component."""
    raised = [flag.raised.any() for flag in flags if flag.status == Status.COLLAPSED]
    return jnp.any(jnp.array([False, *raised]))
