"""The covariance matrix of the estimates, with a name for each entry."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import DTypeLike

from emjax.inference.inverse import Loadings
from emjax.inference.tables import align, frame, html_table
from emjax.models.model import Model
from emjax.numerics.linalg import symmetric
from emjax.parameters.entries import Entry, flat_places
from emjax.runtime.aliases import UserData


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """The covariance of the estimates. Index it by two names, or use it as an array.

    Attributes:
        names: The name of each distinct entry, such as "mean[0, waiting]".
        matrix: The covariances, of shape `(entries, entries)`. It is singular where entries are
            tied, as mixing weights that sum to one are.
    """

    names: tuple[str, ...]
    matrix: np.ndarray

    @staticmethod
    def of(model: Model, chosen: list[Entry], loadings: Loadings) -> "Covariance":
        """Build the covariance of some of a model's entries from the loadings of all of them."""
        by_name = flat_places(model)
        places = np.array([by_name[entry.name][entry.place] for entry in chosen], int)
        own = Loadings(loadings.factor[places], loadings.reach[places])
        matrix = symmetric(own.covariance())  # Its two triangles round differently.
        return Covariance(tuple(map(str, chosen)), np.asarray(matrix))

    def __getitem__(self, pair: tuple[str, str]) -> float:
        if unknown := [name for name in pair if name not in self.names]:
            raise KeyError(f"no entry is named {unknown[0]!r}; see names")
        return float(self.matrix[*map(self.names.index, pair)])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype, copy=copy)

    def _rows(self) -> list[list[str]]:
        cells = ([name, *(f"{v:.3g}" for v in row)] for name, row in zip(self.names, self.matrix))
        return [["", *self.names], *cells]

    def __repr__(self) -> str:
        if len(self.names) > 8:
            return f"<Covariance of {len(self.names)} entries; see to_frame()>"
        return "\n".join(align(self._rows()))

    def _repr_html_(self) -> str | None:
        return html_table(self._rows()) if len(self.names) <= 60 else None

    def to_frame(self, library: str = "pandas") -> UserData:
        """Convert the matrix to a data frame.

        Args:
            library: "pandas" or "polars".

        Returns:
            A frame with a row and a column for each entry. The rows' names are the index in
            pandas, and the first column in Polars.
        """
        table = frame({"name": self.names} | dict(zip(self.names, self.matrix.T)), library)
        return table.set_index("name") if library == "pandas" else table
