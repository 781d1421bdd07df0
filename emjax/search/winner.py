"""Which of several runs wins. `fit` and `solve` both ask here."""

from typing import Any

from emjax.families.status import RANKS
from emjax.runtime.trees import array_module


def ranks_of(statuses: Any) -> Any:
    """Rank runs by how regular their ends are. A lower rank beats any likelihood."""
    return array_module(statuses).asarray(RANKS)[statuses]


def best_first(statuses: Any, objectives: Any) -> Any:
    """Order runs along the last axis: the most regular first, and of those the highest."""
    return array_module(statuses, objectives).lexsort((-objectives, ranks_of(statuses)))
