"""The names under which a model shows the parameters of one of its parts."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

V = TypeVar("V")


class Prefix(NamedTuple):
    """What stands before each of a part's own names, such as "dwell."."""

    text: str

    def added(self, by_name: Mapping[str, V]) -> dict[str, V]:
        """Give a part's values under the model's names."""
        return {self.text + name: value for name, value in by_name.items()}

    def removed(self, name: str) -> str | None:
        """Give the part's own name for one of the model's, or None if it is not the part's."""
        return name.removeprefix(self.text) if name.startswith(self.text) else None
