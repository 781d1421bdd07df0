"""One side of a formula. Formulaic gets finished variables, to code as contrasts and multiply."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from emjax.data.formulas import storage
from emjax.data.formulas.variables import as_cells
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError


class Side(NamedTuple):
    """Some terms, and the names of the variables that they multiply."""

    terms: Any
    """A formula that only looks its variables up; once learnt, its `ModelSpec`, with the levels."""
    variables: tuple[str, ...]

    @staticmethod
    def of(terms: Iterable[Term]) -> "Side":
        """Make the side that has these parsed terms."""

        def looked_up(factor: Factor) -> Factor:
            return factor if _is_constant(factor) else Factor(factor.expr, eval_method="lookup")

        own: Any = [Term(map(looked_up, term.factors)) for term in terms]
        return Side(formulaic.SimpleFormula(own), tuple(variables_in(terms)))

    def matrix(
        self, values: dict[str, UserData], places: np.ndarray
    ) -> tuple[pd.DataFrame, "Side"]:
        """Compute the columns for the rows at these places. Also return the side, learnt."""
        given = {name: _with_used_levels(values[name]) for name in self.variables}
        is_learnt = isinstance(self.terms, formulaic.ModelSpec)
        options: dict[str, Any] = {} if is_learnt else {"na_action": "ignore"}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                rows = pd.DataFrame(index=range(len(places)))
                found = self.terms.get_model_matrix(rows, context=given, **options)
        except (FormulaicError, DataMismatchWarning) as error:
            self._refuse_unseen_levels(given, places)
            raise RefusalError(f"cannot code {' + '.join(self.variables)}: {error}") from None
        matrix = pd.DataFrame(np.asarray(found, np.float64), columns=list(found.columns))
        if not (is_finite := np.isfinite(matrix.to_numpy())).all():
            row, column = np.argwhere(~is_finite)[0]
            raise RefusalError(f"{matrix.columns[column]} is not finite in row {places[row]}")
        return matrix, self._replace(terms=found.model_spec)

    def _refuse_unseen_levels(self, values: dict[str, UserData], places: np.ndarray) -> None:
        for name, (_, state) in getattr(self.terms, "encoder_state", {}).items():
            if known := list(state.get("categories", ())):
                cells = as_cells(values[name])[:, 0]
                for row in np.flatnonzero(~pd.Series(cells).isin(known))[:1]:
                    column = name.removeprefix("C(").removesuffix(")")
                    holder = f"column {column!r}" if column.isidentifier() else name
                    raise storage.unseen_level(holder, cells[row], int(places[row]), known)


def variables_in(terms: Iterable[Term]) -> dict[str, Factor]:
    """Find the variables that some parsed terms multiply, by name."""
    return {own.expr: own for term in terms for own in term.factors if not _is_constant(own)}


def changed(values: UserData, change: Callable[[pd.Series], pd.Series]) -> UserData:
    """Change a factor's series, keeping what `C` has said of its contrasts."""
    if isinstance(values, FactorValues):
        return FactorValues(change(values.__wrapped__), values.__formulaic_metadata__)
    return change(values)


def _is_constant(factor: Factor) -> bool:
    return factor.eval_method == Factor.EvalMethod.LITERAL


def _with_used_levels(values: UserData) -> UserData:
    """Give a factor only the levels that occur, since any other would make a column of zeros."""
    is_factor = storage.is_factor(values)
    return changed(values, lambda own: own.cat.remove_unused_categories()) if is_factor else values
