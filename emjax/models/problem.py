"""A model and its data, checked against each other before anything is compiled."""

from collections.abc import Iterable
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from emjax.data.data import Data, Names
from emjax.data.streams import Stream
from emjax.models.abilities import Sortable
from emjax.models.checks import conform
from emjax.models.fixing import read_fixed
from emjax.models.model import M, Model, as_model
from emjax.parameters.dirichlet import DirichletProcess
from emjax.parameters.restrictions import Fixed
from emjax.runtime import meshes
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace


class Problem(NamedTuple, Generic[M]):
    """A model, its data and the names of its fixed parameters, checked against each other.

    The column names are set aside, so that compiled code does not depend on them.
    """

    model: M
    data: Data
    fixed: Fixed
    names: Names
    """The names of the columns that the user gave."""
    prepared_names: Names
    """The names of the columns of `data`, to which the model may have added some."""
    given: Data
    """The data as they were read, before the model prepared them."""
    table: UserData = None
    """The data as the user gave them."""

    def may_sort(self) -> bool:
        """Say whether nothing given tells the components apart, as far as can be seen."""
        if self.data.labels is not None or is_traced(self.model.parameters()):
            return False
        if not isinstance(self.model, Sortable) or self.model.is_pinned_by(self.fixed):
            return False
        return self.model.is_exchangeable()


def validate(model: Any, data: UserData, fixed: str | Iterable[str] = ()) -> Problem:
    """Read and prepare a user's data, and check the model and `fixed` against them."""
    model = as_model(model)
    if isinstance(data, Stream):
        raise TypeError("a Stream is for emjax.fit and a model's methods; this needs arrays")
    if model.unit == "sequence" and isinstance(data, jax.Array | Data):
        data = meshes.replicated(data)  # Preparing sequences reads across the rows of a mesh.
    given = model.read(data)
    return validate_prepared(model, given, model.prepared(given), fixed)._replace(table=data)


def validate_prepared(model: M, given: Data, data: Data, fixed: str | Iterable[str]) -> Problem[M]:
    """Check the model and `fixed` against `data`, which is `given` once prepared."""
    conformed = conform(model, data)
    names, prepared_names = (own.names.filled_from(model.names) for own in (given, data))
    fixed = read_fixed(fixed, conformed, replace(data, names=prepared_names).header())
    return Problem(conformed, data.unnamed(), fixed, names, prepared_names, given)


def check_row_count(model: Model, data: Data) -> None:
    """Raise if the model has more components or states than the data have rows or groups."""
    is_only_a_cap = isinstance(model.prior, DirichletProcess)
    count, noun = data.n_rows, "row"
    if data.groups is not None and not is_traced(data.groups):
        count, noun = len(np.unique(data.groups)), data.unit
    if model.n_latent > count and not is_only_a_cap:
        raise RefusalError(
            f"n_{model.latent_name}s is {model.n_latent}, "
            f"but the data have only {count} {noun}{'s' * (count > 1)}"
        )
