"""Independent categorical items. A mixture of them is the latent class model."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.reading import name_column
from emjax.families.closed_form import Proportions
from emjax.families.distribution import ByCell, HasTails, Positions
from emjax.families.support import Support, from_counts
from emjax.families.text import TakesText, TextLevels, levels_seen
from emjax.numerics.special import dot_logs, safe_log
from emjax.parameters.constraints import Constraint, Simplex
from emjax.parameters.dirichlet import check_shape
from emjax.parameters.parametrised import Layout, RaggedAxis, parameter
from emjax.parameters.scales import Header, Scales
from emjax.parameters.sparse_simplex import SparseSimplex
from emjax.runtime.aliases import ByComponent, ByRow, UserData
from emjax.runtime.arguments import whole_number
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace

Levels = tuple[tuple[float, ...] | tuple[str, ...], ...]

MAX_LEVELS = 2000


def _is_text(levels: Sequence) -> bool:
    return len(levels) > 0 and all(isinstance(level, str) for level in levels)


def _codes_of(levels: tuple) -> Sequence[float]:
    return range(len(levels)) if _is_text(levels) else levels


def _read_levels(levels: UserData) -> Levels | None:
    if levels is None:
        return None
    columns = [levels] if hasattr(levels, "__index__") and np.ndim(levels) == 0 else levels
    columns = [columns] if _is_text(columns) else columns
    codes = [c if np.ndim(c) else range(whole_number("levels", c, 1)) for c in columns]
    read: Any = tuple(tuple(map(str if _is_text(column) else float, column)) for column in codes)
    if not read or any(len(set(column)) != len(column) or not column for column in read):
        raise RefusalError(f"levels must give each column different codes, not {levels!r}")
    return read


class Categorical(Proportions, TakesText, HasTails):
    """Independent items, each text or numbers. A missing cell drops out, which is exact.

    A mixture of these is the latent class model (Goodman 1974).

    Args:
        levels: The number of levels, coded from 0; or a list with, for each column, that number
            or its codes or texts. By default each column has those seen in it: in a category's
            order, and otherwise ascending.
        probabilities: Shape `(k, columns, most levels)`, with zeros past a column's last level,
            and no `k` axis for a lone family. Given without `levels`, they are for codes from 0;
            or for other codes in ascending order, if the data hold them all.
        prior: A `Dirichlet`, or a log-prior as a function of the parameters.
        maximizer: The M-step where a prior leaves no closed form, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Categorical(probabilities=[[0.2, 0.3, 0.5]])
        >>> round(float(model.log_prob([2])[0]), 3)
        -0.693
    """

    is_discrete = True
    dirichlet_axes = 2
    takes_missing = True
    imputes_means = False

    levels: Levels | None = eqx.field(static=True, default=None, converter=_read_levels)
    probabilities: Float[Array, "*k columns levels"] = parameter(Simplex())

    def codes(self) -> Float[np.ndarray, "columns levels"]:
        """Return each column's codes, padded with NaN, which equals no value."""
        levels = list(map(_codes_of, self.levels or ()))
        most = max(map(len, levels))
        return np.array([[*codes, *[np.nan] * (most - len(codes))] for codes in levels])

    def allowed(self) -> np.ndarray:
        return ~np.isnan(self.codes())

    def chosen(self, block: Block) -> Float[Array, "columns levels rows"]:
        """Put a one at each cell's level. A missing cell has only zeros."""
        matches = block.y[:, None] == self.codes().astype(block.y.dtype)[..., None]
        return matches.astype(block.y.dtype)

    def _indicators(self, block: Block) -> Float[Array, "columns*levels rows"]:
        return self.chosen(block).reshape(-1, len(block.weights))

    def log_densities(self, block: Block) -> ByComponent:
        flat = self.probabilities.reshape(len(self.probabilities), -1)
        return dot_logs(flat, self._indicators(block))

    def support(self, block: Block) -> Support:
        flat = self.probabilities.reshape(len(self.probabilities), -1)
        return from_counts(flat, self._indicators(block))

    def statistics(self, block: Block, resp: ByComponent) -> Float[Array, "k columns*levels"]:
        return resp @ self._indicators(block).T

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        exists = self.allowed()
        totals = jnp.where(exists, self.statistics(block, weights).reshape(exists.shape) + 1e-6, 0)
        return {"probabilities": totals / totals.sum(-1, keepdims=True)}

    def simulate(self, key: PRNGKeyArray) -> Float[Array, " columns"]:
        return self._decode(jax.random.categorical(key, safe_log(self.probabilities))[:, None])

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        return self._decode(jnp.tensordot(self.probabilities, resp, (0, 0)).argmax(1))

    def cell_means(self, block: Block) -> ByCell:
        if self.has_text():
            raise TypeError("text has no expected value; take the marginal of the other columns")
        codes = np.nan_to_num(self.codes()).astype(block.y.dtype)
        return (self.probabilities * codes).sum(-1, keepdims=True)

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        """Add up the levels' probabilities, with text in the order of its levels."""
        is_within = self.codes().astype(block.y.dtype)[..., None] <= block.y[:, None]

        def log_chance(mask: Array | np.ndarray) -> ByCell:
            marks = mask.astype(block.y.dtype)
            return safe_log(jnp.einsum("kcl,cln->kcn", self.probabilities, marks))

        return log_chance(is_within), log_chance(~is_within)

    def of_columns(self, columns: Positions) -> Self:
        levels = tuple((self.levels or ())[column] for column in columns)
        probabilities = self.probabilities[..., np.array(columns), : max(map(len, levels))]
        return replace(self, levels=levels, probabilities=probabilities)

    def _decode(self, positions: Array) -> Array:
        return jnp.take_along_axis(self.codes().astype(self.probabilities.dtype), positions, 1)

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        return self._indicators(block)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        plain = super().constraints(scales)["probabilities"]
        if self.levels is None:
            return {"probabilities": plain}
        ragged = SparseSimplex.over(self.allowed(), rule="zero past each column's last level")
        return {"probabilities": replace(ragged, zeros=plain.zeros)}

    def layout(self, header: Header) -> Layout:
        names = zip_longest(*self.level_names(), fillvalue="")
        return {"probabilities": (header.y, RaggedAxis(names))}

    def level_names(self) -> list[list[str]]:
        """Spell each column's levels."""
        return [[c if isinstance(c, str) else f"{c:g}" for c in own] for own in self.levels or ()]

    def implied_columns(self, stack_axes: int = 0) -> int:
        return self.probabilities.shape[-2] if self.probabilities.ndim > stack_axes + 1 else 1

    def has_text(self) -> bool:
        """Say whether the levels of any column are text."""
        return any(map(_is_text, self.levels or ()))

    def text_levels(self, data: Data) -> TextLevels:
        given: Any = self.levels or ((),)
        given = given if len(given) == data.n_columns else given[:1] * data.n_columns
        return {c: own if _is_text(own) else levels_seen(data, c) for c, own in enumerate(given)}

    def bind(self, data: Data) -> Self:
        levels = self.levels
        if levels is None and np.ndim(self.probabilities):
            levels = _levels_for(self.probabilities, data)
        levels = levels or _levels_seen(data)
        levels = levels * data.n_columns if len(levels) == 1 else levels
        if len(levels) != data.n_columns:
            raise RefusalError(f"levels is for {len(levels)} columns, but y has {data.n_columns}")
        for column, (own, texts) in enumerate(zip(levels, data.names.levels or ())):
            if texts and len(texts) > len(own):
                raise RefusalError(
                    f"{name_column(data.columns, column)} has {len(texts)} levels, "
                    f"but the model has {len(own)}"
                )
        if data.names.levels:
            levels = tuple(data.header().levels_of(c) or own for c, own in enumerate(levels))

        def is_level(y: np.ndarray) -> np.ndarray:
            found = [np.isin(c, np.array(_codes_of(own), y.dtype)) for c, own in zip(y.T, levels)]
            return np.transpose(found)

        advice = "" if self.levels else "; unless they are the codes from 0, give them as levels="
        data.require(is_level, f"that is not one of the column's levels{advice}")
        check_shape(self.prior, (len(levels), max(map(len, levels))))
        return replace(self, levels=levels)


def _levels_for(probabilities: Array, data: Data) -> Levels:
    """Find the levels that given probabilities stand for: codes from 0, or else those seen.

    A table that lacks a level would shift the others, so every level must then be seen.
    """
    count = probabilities.shape[-1]
    from_zero = (tuple(map(float, range(count))),)
    if is_traced(data) or (np.isin(data.y, from_zero[0]) | np.isnan(data.y)).all():
        return from_zero
    needed = np.full(data.n_columns, count)
    if not is_traced(probabilities) and probabilities.size % (data.n_columns * count) == 0:
        is_used: Any = np.reshape(probabilities, (-1, data.n_columns, count)).any(0)
        needed = count - is_used[:, ::-1].argmax(1)
    sizes = np.array([len(np.unique(own[~np.isnan(own)])) for own in np.asarray(data.y).T])
    return _levels_seen(data) if (sizes >= needed).all() and sizes.max() == count else from_zero


def _levels_seen(data: Data) -> Levels:
    if is_traced(data):
        raise RefusalError("under jit or vmap, give Categorical its levels")
    levels = [np.unique(column[~np.isnan(column)]) for column in np.asarray(data.y).T]
    for position, codes in enumerate(levels):
        if not 0 < len(codes) <= MAX_LEVELS:
            raise RefusalError(
                f"{name_column(data.columns, position)} has {len(codes)} distinct values, "
                f"but a categorical column needs from 1 to {MAX_LEVELS}"
            )
    header = data.header()
    return tuple(header.levels_of(c) or tuple(own.tolist()) for c, own in enumerate(levels))
