"""Blank rows that a model could read, for work that needs the data's form before it has data."""

import itertools
from typing import Any

import numpy as np

from emjax.data.data import Data, Names
from emjax.data.levels import DESIGNS
from emjax.models.checks import ready_to_draw
from emjax.models.latent.engine import Definition, with_own_shapes
from emjax.models.model import Model
from emjax.parameters.parametrised import require_parameters
from emjax.parameters.scales import Header
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_ROWS = 32


def without_data(model: Model) -> tuple[Model, Header]:
    """Give a complete model's parameters their full shapes, and name the columns it implies."""
    if not isinstance(model, Definition):
        bound, blank = on_blank_rows(model)
        return bound, blank.header()
    require_parameters(model)  # Its own checks of the data might refuse blank rows.
    blank = Data(np.zeros((1, len(model.names.y or ()) or model.implied_columns())))
    return with_own_shapes(model).named(Names()), replace(blank, names=model.names).header()


def on_blank_rows(model: Model) -> tuple[Any, Data]:
    """Bind and shape a complete model on blank rows, whose columns have the model's names.

    A model does not say how many covariates it takes, so this tries what its shapes allow.
    """
    require_parameters(model)
    names, uses, failures = model.names, model.uses(), []
    lengths = {n for value in model.parameters().values() for n in np.shape(value)} | {1}
    lags = getattr(model.own_lags(), "order", 0)
    counts = sorted({n - fewer for n in lengths for fewer in (0, 1, lags, lags + 1) if n > fewer})

    def widths(field: str) -> list[int]:
        known = getattr(names, field)
        return [len(known)] if known else [0, *counts] if field in uses else [0]

    for *of_gates, n_x in itertools.product(*map(widths, DESIGNS[::-1])):
        sizes = zip(DESIGNS[::-1], (*of_gates, n_x))
        extras = {name: np.zeros((_ROWS, width)) for name, width in sizes if width}
        extras |= {"time": np.arange(_ROWS)} if "elapsed" in uses else {}
        extras |= {"trials": np.ones(_ROWS)} if "trials" in uses else {}
        try:
            bound, blank = ready_to_draw(model, _ROWS, extras)
        except RefusalError as error:
            failures.append(error)
            continue
        if blank.positions is not None:
            blank = replace(blank, weights=np.ones(_ROWS))
        x = (*(f"lag{i + 1}" for i in range(lags)), *(names.x or map(str, range(n_x))))
        return bound, replace(blank, names=names._replace(x=x or None))
    raise failures[0]
