"""Multinomial counts of which some cells are seen only as a total."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.data import Data
from emjax.families.fittable import Fittable
from emjax.models.latent.model import Estimates, LatentModel
from emjax.numerics.special import ratio, safe_log, times_log
from emjax.parameters.constraints import Probability
from emjax.parameters.parametrised import parameter
from emjax.runtime.aliases import Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

Cells = Float[Array, " cells"]


class GroupedCounts(LatentModel):
    """Multinomial counts whose cells are observed in groups (Dempster, Laird & Rubin 1977).

    Subclass it, declare the parameters, set `cells` to the column in which each underlying cell is
    counted, and write `probabilities` and `initial`. A row is one sample of counts, and a 1-D `y`
    is one row.

    Args:
        prior: A function from `parameters()` to a log-prior.
        maximizer: The `Newton` or `Optax` for the M-step.

    Examples:
        Three genotypes, of which the first two look alike:

        >>> import emjax as em
        >>> import jax.numpy as jnp
        >>> class Dominant(em.GroupedCounts):
        ...     cells = (0, 0, 1)
        ...     p: jnp.ndarray = em.parameter(em.Probability())
        ...
        ...     def probabilities(self):
        ...         p, q = self.p, 1 - self.p
        ...         return jnp.stack([p * p, 2 * p * q, q * q])
        >>> round(float(Dominant(p=0.5).log_prob([3, 1])[0]), 3)
        -0.863
    """

    reads: ClassVar[tuple[str, ...]] = ("weights", "trials")
    cells: ClassVar[tuple[int, ...]]

    def probabilities(self) -> Cells:
        """Compute the probabilities of the underlying cells.

        Returns:
            Probabilities that sum to one, shape `(len(cells),)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define probabilities()")

    def _grouping(self, like: Array) -> Float[np.ndarray, "cells columns"]:
        return np.eye(self._implied_columns(), dtype=like.dtype)[list(self.cells)]

    def _within_groups(self) -> Float[Array, "cells columns"]:
        """Compute the probability of each cell, given the column in which it is counted."""
        chances = self.probabilities()
        joint = (chances[:, None] * self._grouping(chances)).T
        return ratio(joint, joint.sum(1), 0).T

    def log_density(self, data: Data) -> Float[Array, " rows"]:
        logs = safe_log(self.probabilities() @ self._grouping(data.y))
        terms = times_log(data.y, logs) - gammaln(data.y + 1)
        return data.frequencies * (gammaln(data.y.sum(1) + 1) + terms.sum(1))

    def expect(self, data: Data) -> Cells:
        return self._within_groups() @ (data.frequencies @ data.y)

    def complete_log_density(self, latent: Cells, data: Data) -> Cells:
        return times_log(latent, safe_log(self.probabilities()))

    def draw_latent(self, key: PRNGKeyArray, latent: PyTree, data: Data) -> Cells:
        totals = data.frequencies @ data.y
        return jax.random.multinomial(key, totals, self._within_groups().T, dtype=totals.dtype).sum(
            0
        )

    def simulate(self, key: PRNGKeyArray, data: Data) -> Float[Array, "rows columns"]:
        totals = data.y.sum(1) if data.trials is None else data.trials
        # JAX's releases disagree on what `shape=` means here, so broadcast instead.
        chances = jnp.broadcast_to(self.probabilities() @ self._grouping(data.y), data.y.shape)
        return jax.random.multinomial(key, totals, chances, dtype=data.y.dtype)

    def check(self, data: Data) -> None:
        name = Fittable.describe(self)
        data.require_counts(name)
        if data.trials is None and np.isnan(data.y).all():
            raise RefusalError(f"sampling {name} needs trials, the total of each row")

    def _implied_columns(self) -> int:
        return max(self.cells) + 1

    def _as_rows(self, data: Data) -> Data:
        width = self._implied_columns()
        if data.y.shape == (width, 1) and data.weights is None:
            return replace(data, y=data.y.T, names=data.names._replace(y=None))
        if data.n_columns != width:
            name = Fittable.describe(self)
            raise RefusalError(f"{name} needs {width} counts to a row, not {data.y.shape}")
        return data


class Linkage(GroupedCounts):
    """Genetic linkage: four counts with chances `(2 + t, 1 - t, 1 - t, t) / 4` (Rao 1973).

    Args:
        theta: The scalar `t`. `emjax.sample_posterior` takes its prior to be uniform.
        prior: A function from `parameters()` to a log-prior.
        maximizer: The `Newton` or `Optax` for the M-step under a prior.

    Examples:
        >>> import emjax as em
        >>> model, _ = em.step(em.Linkage(theta=0.5), [125, 18, 20, 34])
        >>> round(float(model.theta), 3)
        0.608
    """

    cells: ClassVar[tuple[int, ...]] = (0, 0, 1, 2, 3)

    theta: Scalar = parameter(Probability())

    def probabilities(self) -> Cells:
        t = self.theta
        return jnp.stack([jnp.full_like(t, 2), t, 1 - t, 1 - t, t]) / 4

    def initial(self, key: PRNGKeyArray, data: Data) -> Estimates:
        return {"theta": 0.5}

    def maximize(self, expected: Cells, data: Data) -> Estimates:
        return {"theta": (expected[1] + expected[4]) / expected[1:].sum()}

    def draw_parameters(self, key: PRNGKeyArray, latent: Cells, data: Data) -> Estimates:
        a, b = latent[1] + latent[4] + 1, latent[2] + latent[3] + 1
        return {"theta": jax.random.beta(key, a, b, dtype=latent.dtype)}
