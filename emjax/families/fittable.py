"""What users hand to `fit`, and get back from it: a family, a mixture, an HMM or their own model.

A user's subclass shares its namespace with the user's parameters. So these classes hold public
names only, and the engine works on a wrapper that has the hooks.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.data import Names
from emjax.data.reading import ColumnNames
from emjax.numerics.maximizer import Maximizer
from emjax.numerics.newton import Newton
from emjax.parameters import zeros
from emjax.parameters.parametrised import Parametrised, declared, declared_values
from emjax.parameters.prior import Prior, PriorLike, as_prior
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of
from emjax.runtime.precision import as_floats
from emjax.runtime.trees import Module, replace

F = TypeVar("F", bound="Fittable")
_FOR_USERS = frozenset(
    {"log_prob", "predict", "predict_proba", "impute", "sample", "simulate"}
    | {"sequence_log_prob", "filter", "sample_states", "forecast"}
    | {"transition_matrix", "mean_stays"}
    | {"expectation", "cdf", "quantile", "deconvolve", "scores", "curves"}
)


class Fittable(Module):
    """The settings and methods that every model and family offers its users."""

    prior: Prior | None = eqx.field(default=None, kw_only=True, converter=as_prior, repr=False)
    maximizer: Maximizer = eqx.field(default=Newton(), kw_only=True, repr=False)
    _names: Names = eqx.field(static=True, default_factory=Names, init=False, repr=False)

    def __check_init__(self) -> None:
        if not isinstance(self.maximizer, Maximizer):
            raise TypeError(
                f"maximizer must be an emjax.Newton() or Optax(), not {self.maximizer!r}"
            )
        if self.prior is not None and not self.prior.suits(self):
            name = self._as_model().describe()
            raise TypeError(f"{type(self.prior).__name__} is no prior for {name}")

    def _set_options(self, prior: PriorLike = None, maximizer: Maximizer | None = None) -> None:
        """Set the common fields, in a subclass that has its own `__init__`."""
        self.prior, self.maximizer, self._names = as_prior(prior), maximizer or Newton(), Names()

    @abstractmethod
    def _as_model(self) -> Any:
        """Return the `Model` through which the engine fits and evaluates this object."""

    def __hash__(self) -> int:
        return id(self)  # Arrays have no hash, and `jax.jit(model.log_prob)` needs one.

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            """Make the methods that users call pytrees, as in any Equinox module."""
            return (eqx.Module if name in _FOR_USERS else object).__getattribute__(self, name)

    @property
    def columns(self) -> ColumnNames:
        """The names of the columns that the model was fitted to, if they had any."""
        return self._names.y

    def describe(self) -> str:
        """Name the model in a few words, for messages and summaries.

        Returns:
            A name such as "Poisson()".
        """
        return f"{type(self).__name__}()"

    def parameters(self) -> dict[str, Array]:
        """Collect the parameters that have a value.

        Returns:
            A dict from each parameter's name to its array.
        """
        return declared_values(self)

    def with_parameters(self, parameters: Mapping[str, UserData]) -> Self:
        """Copy the model with some parameters set, for use as a start or as a fitted model.

        Args:
            parameters: New values by name, as `parameters()` gives them. The others are kept.

        Returns:
            A model of the same class.
        """
        model = self._as_model()
        for name in parameters:
            one_of("a parameter's name", name, model.parameter_names())
        values = {name: as_floats(value, name) for name, value in parameters.items()}
        return zeros.noted(model.updated(values), values).presented()

    def log_prob(self, data: UserData) -> Array:
        """Compute the log-density of each row, whatever its weight.

        Args:
            data: The rows: an array, a data frame or a `Data`.

        Returns:
            The log-densities, shape `(rows,)`. A group's joint log-density stands in its first row,
            with 0 in the others.
        """
        return self._as_model().for_each_row("row_log_prob", data)

    def impute(self, data: UserData) -> Float[Array, "rows columns"]:
        """Fill each missing cell with its expected value given its row, or its likeliest level.

        Args:
            data: The rows, with NaN in the missing cells: an array, a data frame or a `Data`.

        Returns:
            The completed `y`, shape `(rows, columns)`. With text, it is an array of objects.
        """
        model = self._as_model()
        return model.with_text(model.for_each_row("row_imputations", data))

    def sample(
        self,
        key: PRNGKeyArray | int,
        n: int | None = None,
        *,
        x: UserData = None,
        gate_x: UserData = None,
        offset: UserData = None,
        trials: UserData = None,
        groups: UserData = None,
        lengths: UserData = None,
        initial_x: UserData = None,
        sequence: UserData = None,
        time: UserData = None,
    ) -> Float[Array, "n columns"]:
        """Draw rows from the model.

        Args:
            key: A JAX random key or an integer seed.
            n: The number of rows. It may be left out if another argument has one entry to a row.
            x: The covariates of a regression, shape `(n, covariates)`.
            gate_x: The covariates of a gate, shape `(n, covariates)`.
            offset: What a regression adds to its predictor, shape `(n,)`.
            trials: The binomial trials or the multinomial total of each row, shape `(n,)`.
            groups: Each row's group, whose rows share a component and any random effects.
            lengths: The length of each sequence, for a model of sequences. By default there is one.
            initial_x: The covariates of a chain's first state, as in `Data`.
            sequence: In place of `lengths`, the name of each row's sequence.
            time: The time of each row, which a chain in continuous time needs.

        Returns:
            The rows, shape `(n, columns)`. If the model has columns of text, this is an array of
            objects that holds their levels by name; under `jit`, it holds their codes.
        """
        extras = {"x": x, "gate_x": gate_x, "offset": offset, "trials": trials, "groups": groups}
        extras |= {"lengths": lengths, "initial_x": initial_x, "sequence": sequence, "time": time}
        return self._as_model().draw_rows(key, n, extras)


class Wrapper(Parametrised):
    """The engine's view of a user's own class, which holds the parameters."""

    inner: Any

    def _wrap(self: Any, inner: Fittable) -> None:
        self.prior, self.maximizer, self._names = inner.prior, inner.maximizer, inner._names
        self.inner = replace(inner, _names=Names())

    def _owner(self) -> Any:
        return self.inner

    def updated(self, parameters: Mapping[str, Any]) -> Self:
        return replace(self, inner=replace(self.inner, **parameters))

    def describe(self) -> str:
        is_parameter = "describe" in self.parameter_names()
        return Fittable.describe(self.inner) if is_parameter else self.inner.describe()


def unwrapped(node: Any) -> Any:
    """Return the user's own object in place of a `Wrapper`, and anything else as it is."""
    if not isinstance(node, Fittable) or not isinstance(node, Wrapper):
        return node
    if isinstance(node.maximizer, Newton) and not any(node._names):
        return node.inner
    return replace(node.inner, maximizer=node.maximizer, _names=node._names)


def refuse_public_names(node: Fittable, base: type) -> None:
    """Raise if a parameter of `node` would hide a public member of its base class."""
    for name in declared(type(node)):
        if hasattr(base, name) and name != "describe":
            raise TypeError(f"a parameter cannot be named {name!r}: {base.__name__} uses that name")
