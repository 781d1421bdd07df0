"""A user's rows, matched to the columns and levels that a model knows."""

import numpy as np
from jaxtyping import Array

from emjax.data import frames, levels, reading, spellings, unloaded
from emjax.data.alignment import Source, index_of
from emjax.data.data import Data, Names
from emjax.data.levels import MATRICES
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace


def as_data(data: UserData, names: Names) -> Data:
    """Wrap bare observations. Where they and a model both have names, match them by name."""
    if not isinstance(data, Data):
        source = Source(index_of(data))
        data = replace(_by_name(data, names.y), source=source) if names.y else Data(data)
    for field in MATRICES:
        if unloaded.is_waiting(matrix := getattr(data, field)):
            data = replace(data, **{field: reading.loaded(matrix)})
    for field in MATRICES:
        wanted, present = getattr(names, field), getattr(data.names, field)
        if wanted and present and wanted != present:
            if field == "y":
                data = data.select(reading.find_columns(wanted, present, 0))
            else:
                renamed = data.names._replace(**{field: wanted})
                data = replace(data, **{field: _covariates(data, field, wanted)}, names=renamed)
    return data.with_levels(names.levels) if names.levels or names.y else data


def with_classes(data: Data, known: tuple[str, ...], noun: str) -> Data:
    """Number labels that were text as a model's names do. It may have components without any."""
    present = data.names.classes
    if data.labels is None or not present or not any(known) or present == known:
        return data
    numbers = spellings.codes_among(present, known)
    used = range(len(present)) if is_traced(data.labels) else np.unique(data.labels)
    if strays := [present[code] for code in used if code >= 0 and numbers[code] < 0]:
        raise RefusalError(
            f"labels holds {strays[0]!r}, but the model's {noun}s are named "
            f"{', '.join(map(repr, filter(None, known)))}. In a stream, give labels as a category "
            "that lists every class"
        )
    labels = array_module(data.labels).array([*numbers, -1], np.int32)[data.labels]
    return replace(data, labels=labels, names=data.names._replace(classes=known))


def _covariates(data: Data, field: str, wanted: tuple[str, ...]) -> Array | np.ndarray:
    """Choose the wanted columns of some covariates, however the levels in their names are spelt."""
    matrix, present = getattr(data, field), getattr(data.names, field)
    found = spellings.terms_among(wanted, present)
    if data.coding and data.coding.each_spelling and not set(found) <= set(present):
        apart = data.coding.each_spelling[0].get(field)
        if apart is not None and len(apart) == len(matrix):
            matrix, present = apart.to_numpy(), tuple(apart.columns)
            found = spellings.terms_among(wanted, present)
    return matrix[:, np.array(reading.find_columns(found, present, 0))]


def _by_name(data: UserData, wanted: tuple[str, ...]) -> Data:
    """Wrap only the wanted columns of a frame or a list of frames, whatever the others hold."""
    is_list = isinstance(data, list | tuple)
    tables, matrices = data if is_list else [data], []
    try:
        for table in tables:
            if (matrix := frames.read_columns(table, wanted, "y")) is None:
                return Data(data)
            matrices.append(matrix)
    except TypeError:
        if (coded := levels.read_text(data, is_list, wanted)) is None:
            raise
        return Data(coded)
    return Data(matrices if is_list else matrices[0], columns=wanted)
