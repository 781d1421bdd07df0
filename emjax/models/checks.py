"""A model and its data, checked against each other."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from emjax.data.data import EXTRAS, Data, Names
from emjax.data.levels import DESIGNS
from emjax.data.long_tables import naming_given_rows
from emjax.parameters import zeros
from emjax.parameters.constraints import Constraint
from emjax.parameters.parametrised import P, Parametrised, require_parameters, shapes_of
from emjax.parameters.scales import Header
from emjax.runtime.aliases import Tree, UserData
from emjax.runtime.arguments import as_key, one_of, whole_number
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace, take
from emjax.runtime.user_code import drop_stale_code

Extras = dict[str, UserData]
"""What a user gives beside the responses, such as `x`, by the names of `Data`'s arguments."""

_OF_SEQUENCES = ("lengths", "sequence", "time")


def conform(model: Any, data: Data) -> Any:
    """Check a model against prepared data, and return it bound to them and without names."""
    return shaped(bound_to(model, data), data.header()).named(Names())


def bound_to(model: Any, data: Data) -> Any:
    """Check that a model can read prepared data, and return it bound to them."""
    drop_stale_code(model)
    refuse_unused(model, data)
    with naming_given_rows(data) as data:
        if "missing" not in model.uses():
            model.refuse_missing(data)
        if data.unit == "sequence" and "gaps" not in model.uses() and not is_traced(data):
            is_gap = (np.asarray(data.weights) == 0) & (np.asarray(data.unit_weights) > 0)
            if is_gap.any():
                raise RefusalError(
                    f"row {is_gap.argmax()} is missing or has no weight, and {model.describe()} "
                    "needs every step of a sequence"
                )
        bound = model.bind(data)
        refuse_unused(bound, data)  # A gate has now chosen among the covariates.
        return bound


def ready_to_draw(model: Any, n: int | None, extras: Extras) -> tuple[Any, Data]:
    """Return the checked model, and `n` blank rows that carry the covariates in `extras`."""
    for name in extras:
        one_of("a keyword", name, (*DESIGNS, "offset", "trials", "groups", *_OF_SEQUENCES))
    require_parameters(model)
    drop_stale_code(model)
    given = {name: own for name, own in extras.items() if own is not None and np.ndim(own)}
    counts = [int(np.sum(given["lengths"]))] if "lengths" in given else [*map(len, given.values())]
    n = whole_number("n", counts[0] if n is None and counts else n, 1)
    data = model.read(Data(np.full((n, model.implied_columns()), np.nan), **extras))
    data = model.blank(data)
    data.require_whole_trials()
    refuse_unused(model, data)
    bound: Any = shaped(model.bind(data), data.header())
    return bound.named(Names()), replace(data.unnamed(), has_missing=False, source=data.source)


def for_unseen_rows(model: Any, data: Data) -> tuple[Any, Data]:
    """Check a model against the covariates of independent rows, whatever their responses hold."""
    data = replace(data, censoring=None, truncation=None)
    refuse_unused(model, data)
    blank = replace(data, y=np.full(data.y.shape, np.nan), has_missing=True)
    bound: Any = shaped(model.bind(blank), data.header())
    return bound.named(Names()), data.unnamed()


def drawn_by(
    function: Callable[..., Tree],
    model: Any,
    key: PRNGKeyArray | int,
    n: int | None,
    extras: Extras,
) -> Tree:
    """Draw rows by a compiled function of a model, a key and blank rows, in the user's order."""
    bound, data = ready_to_draw(model, n, extras)
    drawn = call(function, leading_parameter(bound), bound, as_key(key), data.unnamed())
    return drawn if data.source.order is None else take(drawn, np.argsort(data.source.order))


def leading_parameter(model: Parametrised) -> Array | np.ndarray:
    """Find the array whose precision rules where there are no data."""
    return max(model.parameters().values(), key=np.ndim, default=np.zeros(()))


def refuse_unused(model: Any, data: Data) -> None:
    """Raise if the data carry anything that the model does not read."""
    for name in EXTRAS:
        if getattr(data, name) is not None and name not in model.uses():
            shown = {"positions": "sequences", "elapsed": "sequences in time"}.get(name, name)
            gate = "initial_gate" if name == "initial_x" else "gate"
            advice = f"; give it {gate}=emjax.SoftmaxGate()" * (
                name in DESIGNS and "labels" in model.uses() and "elapsed" not in model.uses()
            )
            raise RefusalError(
                f"the data have {shown}, which {model.describe()} does not use{advice}"
            )


def shaped(model: P, header: Header) -> P:
    """Check and reshape the given parameters. Unit axes may differ, and a scalar is repeated."""
    shapes, reshaped = shapes_of(model, header), {}
    for name, value in model.parameters().items():
        if value.ndim == 0 and len(shapes[name]) < 3:
            value = value + np.zeros(shapes[name], value.dtype)
        if [n for n in value.shape if n != 1] != [n for n in shapes[name] if n != 1]:
            columns = "1 column" if len(header.y) == 1 else f"{len(header.y)} columns"
            covariates = f" and {len(header.x)} in x" if header.x else ""
            raise RefusalError(
                f"{name} has shape {value.shape}, but {model.describe()} on {columns}"
                f"{covariates} needs {shapes[name]}"
            )
        reshaped[name] = value.reshape(shapes[name])
    model = zeros.verified(model.updated(reshaped))
    constraints = model.constraints(None)
    for name, value in reshaped.items():
        if not is_traced(value):
            _check_value(name, np.asarray(value), constraints[name])
    return model


def _check_value(name: str, value: np.ndarray, constraint: Constraint) -> None:
    if violation := constraint.violation(value) if np.isfinite(value).all() else "finite":
        raise RefusalError(f"{name} must be {violation}")
