"""A bare list of vectors, which may be several sequences or the rows of one."""

from typing import TYPE_CHECKING

from emjax.data import sequences
from emjax.data.checks import read_responses
from emjax.data.data import Data
from emjax.models.checks import conform
from emjax.parameters.parametrised import is_complete
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError

if TYPE_CHECKING:
    from emjax.models.model import Model


def settled(model: "Model", data: UserData) -> UserData:
    """Make `Data` of a list of vectors that are sequences. Return any other data as they are.

    Arrays and lists of several lengths are sequences, and lists of one length are rows, unless
    the model's parameters allow only the other reading.
    """
    if not sequences.are_vectors(data):
        return data
    are_several, length = sequences.is_several(data, True), sequences.common_length(data)
    if length is not None and length > 1 and _knows_columns(model):
        columns = model.implied_columns()
        if columns == length:
            return data
        are_several = are_several or (columns == 1 and not _suits(model, Data(data)))
    return Data(read_responses(data, True)) if are_several else data


def refuse_ambiguous(model: "Model", data: UserData) -> None:
    """Raise if plain lists of one length suit the model both as rows and as sequences."""
    if not sequences.are_vectors(data) or sequences.is_several(data, True):
        return
    count, length = len(data), sequences.common_length(data)
    if count == length == 1 or not _knows_columns(model) or model.implied_columns() > 1:
        return
    if _suits(model, Data(data)):
        raise RefusalError(
            f"the data may be one sequence of shape ({count}, {length}), or {count} of length "
            f"{length}; give np.array(data) for the first, or [np.array(each) for each in data] "
            "for the second"
        )


def _knows_columns(model: "Model") -> bool:
    return is_complete(getattr(model, "components", model))


def _suits(model: "Model", data: Data) -> bool:
    try:
        conform(model, model.prepared(data))
    except RefusalError:
        return False
    return True
