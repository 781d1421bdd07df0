"""An additive two-way table with missing cells."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.data import Data
from emjax.families.columnwise import least_scale
from emjax.models.latent.model import Estimates, LatentModel
from emjax.parameters.constraints import Constraint, Positive, Real, SumToZero
from emjax.parameters.parametrised import parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Scalar
from emjax.runtime.refusals import RefusalError

Table = Float[Array, "rows columns"]


class TwoWayTable(LatentModel):
    """Cells that are `mean + row_effects[i] + column_effects[j]` plus normal noise.

    `y` is the table, with NaN in its missing cells, which EM fills in (Dempster, Laird & Rubin
    1977).

    Args:
        mean: The overall mean, a scalar.
        row_effects: Shape `(rows,)`. They sum to zero.
        column_effects: Shape `(columns,)`. They sum to zero.
        variance: The variance of the noise, a scalar.
        prior: A function from `parameters()` to a log-prior.
        maximizer: The `Newton` or `Optax` for the M-step under a prior or `fixed`.

    Examples:
        >>> import emjax as em
        >>> model = em.TwoWayTable(mean=10, row_effects=[-1, 1], column_effects=[-2, 2], variance=1)
        >>> model.impute([[7.5, 11.0], [9.0, float("nan")]]).tolist()
        [[7.5, 11.0], [9.0, 13.0]]
    """

    reads: ClassVar[tuple[str, ...]] = ("missing",)
    has_like_rows: ClassVar[bool] = False

    mean: Scalar = parameter(Real())
    row_effects: Float[Array, " rows"] = parameter(SumToZero())
    column_effects: Float[Array, " columns"] = parameter(SumToZero(), "column")
    variance: Scalar = parameter(Positive())

    def _fitted(self) -> Table:
        return self.mean + self.row_effects[:, None] + self.column_effects

    def _filled(self, data: Data) -> Table:
        return jnp.where(jnp.isnan(data.y), self._fitted(), data.y)

    def initial(self, key: PRNGKeyArray, data: Data) -> Estimates:
        return {
            "mean": jnp.nanmean(data.y),
            "row_effects": jnp.zeros_like(data.y[:, 0]),
            "column_effects": jnp.zeros_like(data.y[0]),
            "variance": jnp.nanvar(data.y),
        }

    def log_density(self, data: Data) -> Float[Array, " rows"]:
        cells = norm.logpdf(self._filled(data), self._fitted(), jnp.sqrt(self.variance))
        return jnp.where(jnp.isnan(data.y), 0, cells).sum(1)

    def expect(self, data: Data) -> tuple[Table, Scalar]:
        """Return the filled table, and the total variance of its filled cells."""
        return self._filled(data), self.variance * jnp.isnan(data.y).sum(dtype=data.y.dtype)

    def maximize(self, expected: tuple[Table, Scalar], data: Data) -> Estimates:
        table, filled_variance = expected
        mean = table.mean()
        rows, columns = table.mean(1) - mean, table.mean(0) - mean
        squares = ((table - mean - rows[:, None] - columns) ** 2).sum()
        variance = (squares + filled_variance) / table.size
        return {"mean": mean, "row_effects": rows, "column_effects": columns, "variance": variance}

    def simulate(self, key: PRNGKeyArray, data: Data) -> Table:
        noise = jax.random.normal(key, data.y.shape, data.y.dtype)
        return self._fitted() + jnp.sqrt(self.variance) * noise

    def _limits(self, scales: Scales | None) -> dict[str, Constraint]:
        least = None if (scale := least_scale(scales)) is None else scale.max() ** 2
        return {"variance": Positive(lower=least, collapses=True)}

    def _check_estimable(self, data: Data, fixed: Fixed) -> None:
        if (rows := np.flatnonzero(np.isnan(data.y).all(1))).size:
            raise RefusalError(f"row {rows[0]} has no values, so its effect is not determined")
