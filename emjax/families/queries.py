"""What a user may ask of a built-in family, a mixture or an HMM once it has its parameters.

These methods are not on `Family` or `LatentModel`, whose names a user's parameters share.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import Array, ArrayLike, Float

from emjax.families import slot
from emjax.families.fittable import Fittable
from emjax.runtime.aliases import UserData


class Queries(Fittable):
    """The means, distribution functions, marginals and conditionals of a model."""

    def expectation(
        self,
        data: UserData = None,
        *,
        by_component: bool = False,
        given: UserData = None,
        **extras: UserData,
    ) -> Float[Array, "*rows columns"]:
        """Compute the expected value of each column, before the row is seen.

        An HMM gives that of each step of `data`, given the steps before; without `data`, that of
        a step in the long run.

        Args:
            data: A `Data` with the rows' covariates, such as `data.encode(frame)` gives.
            by_component: Whether to answer for each component or state, on a leading axis.
            given: A `Data` of rows that have been seen, in groups. Each row of `data` is then
                predicted with the effects and the class of the group that has its group's name.
                A group that `given` lacks has those of the population.
            **extras: Instead of `data`: `x`, `gate_x`, `offset` and `trials`, as in `Data`.

        Returns:
            Shape `(rows, columns)`; with neither data nor covariates, `(columns,)`.

        Examples:
            >>> import emjax as em
            >>> model = em.Mixture(em.Poisson(rate=[2.0, 12.0]), weights=[0.75, 0.25])
            >>> model.expectation().round(2).tolist()
            [4.5]
        """
        return slot.models().expectation(self, data, extras, by_component, given)

    def cdf(
        self, y: UserData, *, by_component: bool = False, **extras: UserData
    ) -> Float[Array, "..."]:
        """Compute the probability that each column is at most its value in `y`.

        An HMM takes `y` as sequences, and gives the probability given the steps before.

        Args:
            y: One number, the rows, or a `Data`. Values need not lie in the support. The result
                is for the whole population, whatever the data's truncation.
            by_component: Whether to answer for each component or state, on a leading axis.
            **extras: `x`, `gate_x`, `offset` and `trials`, as in `Data`.

        Returns:
            Shape `(rows,)` for one column; for several, each column's own distribution function,
            shape `(rows, columns)`. One number without covariates gives no axis of rows.

        Examples:
            >>> import emjax as em
            >>> em.Exponential(rate=1.0).cdf([-1.0, 1.0]).round(3).tolist()
            [0.0, 0.632]
        """
        return slot.models().cdf(self, y, extras, by_component)

    def quantile(
        self, p: UserData, data: UserData = None, *, by_component: bool = False, **extras: UserData
    ) -> Float[Array, "..."]:
        """Find, for each column, the least value at which `cdf` reaches `p`.

        An HMM gives that of each step of `data`, given the steps before; without `data`, that of
        a step in the long run.

        Args:
            p: Probabilities. With covariates, they broadcast against shape `(rows,)`: give one
                number, one to a row, or shape `(m, 1)` for `m` quantiles of every row.
            data: A `Data` with the rows' covariates, such as `data.encode(frame)` gives.
            by_component: Whether to answer for each component or state, on a leading axis.
            **extras: Instead of `data`: `x`, `gate_x`, `offset` and `trials`, as in `Data`.

        Returns:
            The quantiles, in the broadcast shape, with a last axis of columns if there are several.

        Examples:
            >>> import emjax as em
            >>> em.Poisson(rate=3.0).quantile([0.1, 0.5, 0.9]).tolist()
            [1.0, 3.0, 5.0]
        """
        return slot.models().quantile(self, p, data, extras, by_component)

    def marginal(self, columns: Sequence[str | int] | str | int) -> Any:
        """Make the model of only some of the columns.

        Args:
            columns: Their names or positions, in the order that the new model takes them.

        Returns:
            A model of those columns. A `FactorAnalyzer` becomes a `Gaussian`.

        Examples:
            >>> import emjax as em
            >>> em.Poisson(rate=[1.0, 2.0, 3.0]).marginal([2, 0]).rate.tolist()
            [3.0, 1.0]
        """
        return slot.models().marginal(self, columns)

    def condition(self, values: Mapping[str | int, ArrayLike | str]) -> Any:
        """Make the model of the other columns, given the values of some.

        A mixture's components are weighted anew by Bayes's rule, so the result's `expectation`
        is the mixture regression on the given columns (Ghahramani & Jordan 1994).

        Args:
            values: From a column's name or position to one number, or to the name of a level.

        Returns:
            A model of the other columns, in their order.

        Examples:
            >>> import emjax as em
            >>> model = em.Gaussian(mean=[0.0, 0.0], covariance=[[1.0, 0.5], [0.5, 1.0]])
            >>> model.condition({0: 2.0}).mean.tolist()
            [1.0]
        """
        return slot.models().condition(self, values)

    def deconvolve(self, data: UserData) -> Float[Array, "rows columns"]:
        """Estimate each row's true values: their expectation, given the row and its errors.

        Args:
            data: A `Data` that has `errors`. Its missing cells are filled too.

        Returns:
            The estimates, shape `(rows, columns)`.

        Examples:
            >>> import emjax as em
            >>> model = em.Gaussian(mean=0.0, covariance=1.0)
            >>> model.deconvolve(em.Data([2.0, 2.0], errors=[1.0, 0.0])).round(2).tolist()
            [[1.0], [2.0]]
        """
        model = self._as_model()
        return model.with_text(model.for_each_row("row_deconvolved", data))
