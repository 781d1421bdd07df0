"""The engine's side of a model that a user defines: its few methods, as a full `Model`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.cutting import in_one_block
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.families.fittable import Fittable, Wrapper
from emjax.families.flags import Flag, limit_flags
from emjax.models.abilities import DrawsMissing, DrawsParameters, MakesStarts, Sortable
from emjax.models.checks import conform
from emjax.models.model import Model, Traits, objective_on
from emjax.parameters.constraints import Constraint, Positive
from emjax.parameters.coordinates import Chart, objective_of
from emjax.parameters.parametrised import (
    Layout,
    columns_implied_by,
    completed,
    declared,
    numbered,
    require_parameters,
)
from emjax.parameters.prior import log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import Counts, Scalar, UserData
from emjax.runtime.compiling import compiled
from emjax.runtime.loops import repeat_while
from emjax.runtime.precision import call, full_precision
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace, select, take

Shapes = tuple[tuple[int, ...], ...]
Estimates = Mapping[str, ArrayLike]
"""A value for each parameter, by name."""
Function = TypeVar("Function", bound=Callable)

_MOST_HALVINGS = 20


class Definition(Wrapper, Model, Sortable, DrawsMissing, DrawsParameters, MakesStarts):
    """The model behind a user's `LatentModel`, which it calls with all the data at once."""

    def __init__(self, model: Fittable):
        self._wrap(model)

    def defines(self, method: str) -> bool:
        """Say whether the user's class has this method, and not a parameter of that name."""
        found = getattr(type(self.inner), method, None)
        return callable(found) and not hasattr(found, "is_left_out")

    def _is_own(self, method: str) -> bool:
        """Say whether emjax wrote this further method. A user's helper may have the same name."""
        found = getattr(type(self.inner), method, None)
        return getattr(found, "__module__", "").startswith("emjax.")

    def _optional(self, method: str, default: Callable[..., Any]) -> Callable[..., Any]:
        """Find one of the further methods that emjax's own latent models may have."""
        return getattr(self.inner, method) if self._is_own(method) else default

    @property
    def traits(self) -> Traits:
        has_e_step = self.defines("expect") or not self.defines("draw_latent")
        takes_weights = "weights" in self.inner.reads
        return Traits(self.defines("log_density"), has_e_step, takes_weights=takes_weights)

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call one of the user's methods. A last argument that is a block becomes `Data`."""
        *others, rows = arguments
        self.require("this", method)
        rows = take(rows.stack, 0) if isinstance(rows, Blocks) else rows
        return getattr(self.inner, method)(*others, rows.as_data())

    def require(self, purpose: str, *methods: str) -> None:
        """Raise unless the user's class defines all these methods, which `purpose` needs."""
        if lacking := [method for method in methods if not self.defines(method)]:
            name = type(self.inner).__name__
            raise TypeError(f"for {purpose}, {name} must define {' and '.join(lacking)}")

    def _updated_by(self, method: str, *arguments: Any) -> Self:
        """Take every parameter's value from what one of the user's methods returns."""
        values = self.ask(method, *arguments)
        if set(values) != set(self.parameter_names()):
            raise RefusalError(
                f"{type(self.inner).__name__}.{method} must return a dict of "
                f"{', '.join(self.parameter_names())}, not of {', '.join(map(str, values))}"
            )
        own = self.parameters()
        return self.updated(
            {n: jnp.reshape(jnp.asarray(values[n], v.dtype), v.shape) for n, v in own.items()}
        )

    def for_each_row(self, method: str, data: UserData, *arguments: Array) -> Array:
        require_parameters(self)
        data = self.read(data)
        model, unweighted = conform(self, data), replace(data.unnamed(), weights=None)
        return call(_for_each_row, data.y, model, unweighted, method=method)

    def row_imputations(self, block: Block) -> Array:
        """Return `y` with its missing cells filled, which only emjax's own models can do."""
        if not self._is_own("_filled"):
            raise TypeError(f"{self.describe()} cannot impute")
        return self.ask("_filled", block).T

    # The two steps

    def require_sampler(self, purpose: str) -> None:
        self.require(purpose, "draw_latent")

    def cut(self, data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
        return in_one_block(data)

    def log_likelihood(self, blocks: Blocks) -> Scalar:
        return jnp.sum(self.ask("log_density", blocks))

    def complete(self, latent: PyTree, blocks: Blocks) -> Scalar:
        """Compute the complete-data log-likelihood, given a draw or the result of `expect`."""
        return jnp.sum(self.ask("complete_log_density", latent, blocks))

    def likelihood_only(self, blocks: Blocks) -> Expectation:
        """Make an E-step without statistics. Lacking a likelihood, finite parameters give 0."""
        total = blocks.scales.total_weight
        if not self.traits.has_likelihood:
            zero = sum((0 * value.sum() for value in self.parameters().values()), 0 * total)
            return Expectation(total[None], None, zero, zero)
        terms = self.ask("log_density", blocks)
        return Expectation(total[None], None, jnp.sum(terms), 30 * (jnp.abs(terms).sum() + total))

    def e_step(self, blocks: Blocks) -> Expectation:
        return replace(self.likelihood_only(blocks), statistics=self.ask("expect", blocks))

    def ascended(self, terms: Callable[[Self], Array], blocks: Blocks, fixed: Fixed) -> Self:
        """Raise the sum of `terms`, plus any log-prior, by the model's maximizer."""
        scales = blocks.scales

        def objective(model: Self) -> Scalar:
            return jnp.sum(terms(model)) + log_prior(model, scales.total_weight.dtype)

        return self.maximizer.ascend(self, objective_of(objective, fixed, scales))

    def m_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        expected = expectation.statistics
        # A closed form knows of no prior, and takes each other parameter at its new value.
        if self.defines("maximize") and not fixed and self.prior is None:
            moved = self._updated_by("maximize", expected, blocks)
            limits, values = moved.constraints(blocks.scales).items(), moved.parameters()
            clipped = {n: c.clip(values[n]) for n, c in limits if isinstance(c, Positive)}
            moved = moved.updated(clipped)
        elif self.defines("complete_log_density"):
            moved = self.ascended(lambda model: model.complete(expected, blocks), blocks, fixed)
        else:
            moved = self.ascended(lambda model: model.log_likelihood(blocks), blocks, fixed)
        is_exact = self._optional("_is_exact", lambda: True)()
        return moved if is_exact else self._no_lower(moved, blocks, fixed)

    def _no_lower(self, moved: Self, blocks: Blocks, fixed: Fixed) -> Self:
        """Halve the step to `moved` until it does not lower the objective, or else stay put."""
        chart = Chart(self, fixed, blocks.scales)
        value = objective_on(chart, blocks)
        floor, step = value(chart.origin()), chart.locate(moved)
        step = repeat_while(lambda s: ~(value(s) >= floor), lambda s: s / 2, step, _MOST_HALVINGS)
        step = select(value(step) >= floor, step, 0 * step)
        return replace(chart.at(step), maximizer=moved.maximizer)

    # Rows

    def row_log_prob(self, block: Block) -> Array:
        return self.ask("log_density", replace(block, weights=jnp.ones_like(block.weights)))

    def expected_score(self, at: Callable, free: Array, blocks: Blocks) -> Array:
        self.require("Louis's identity", "expect", "complete_log_density")
        expected = self.ask("expect", blocks)
        return jax.grad(lambda u: at(u).complete(expected, blocks))(free)

    # Draws

    def first_latent(self, blocks: Blocks, key: PRNGKeyArray) -> PyTree:
        begun = self.inner.initial_latent(take(blocks.stack, 0).as_data())
        return self.ask("draw_latent", key, begun, blocks)

    def draw_missing(
        self, blocks: Blocks, key: PRNGKeyArray, latent: PyTree
    ) -> tuple[Expectation, Blocks, PyTree]:
        latent = self.ask("draw_latent", key, latent, blocks)
        return replace(self.likelihood_only(blocks), statistics=latent), blocks, latent

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        self.require("sample_posterior", "draw_latent", "draw_parameters")
        if fixed or self.prior is not None:
            raise RefusalError(
                "draw_parameters decides the posterior, so give no prior and fix nothing"
            )
        return self

    def draw_posterior(
        self, key: PRNGKeyArray, expectation: Expectation, blocks: Blocks, fixed: Fixed
    ) -> Self:
        return self._updated_by("draw_parameters", key, expectation.statistics, blocks)

    def draw(self, key: PRNGKeyArray, data: Data) -> Data:
        self.require("sampling", "simulate")
        return data.with_y(jnp.reshape(self.ask("simulate", key, Block.of(data)), data.y.shape))

    # Starts and ends

    def has_random_starts(self, data: Data) -> bool:
        """Say whether the user's `initial` reads its key."""
        with full_precision():
            trace = jax.make_jaxpr(
                lambda key, model, rows: model.ask("initial", key, Block.of(rows))
            )
            graph = trace(jax.random.key(0), self, data).jaxpr
        return any(value is graph.invars[0] for step in graph.eqns for value in step.invars)

    def own_start(self, key: PRNGKeyArray, block: Block, scales: Scales) -> Self:
        """Fill in missing parameters from the user's `initial`."""
        guesses = self.ask("initial", key, block)
        return completed(self, {n: jnp.asarray(v, block.y.dtype) for n, v in guesses.items()})

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        values = self.parameters()
        return limit_flags(
            self.constraints(scales),
            fixed,
            lambda name, constraint: constraint.on_boundary(values[name]).any()[None],
            lambda hits: {name: jnp.broadcast_to(hits[0], v.shape) for name, v in values.items()},
        )

    def is_exchangeable(self) -> bool:
        return not any(np.ndim(value) for value in self.parameters().values())

    def in_canonical_order(self, counts: Counts, given: Self) -> tuple[Self, Counts]:
        return self.updated(self.inner.relabelled()), counts

    # Meeting the data

    def uses(self) -> set[str]:
        return set(self.inner.reads)

    def bind(self, data: Data) -> Self:
        if data.weights is not None and "weights" not in self.inner.reads:
            raise RefusalError(f"the data have weights, which {self.describe()} does not use")
        if not is_traced(data):
            self.inner.check(jax.tree.map(np.asarray, data))
        shapes = {name: np.shape(value) for name, value in self.parameters().items()}
        if self.defines("initial"):
            with full_precision():
                found = jax.eval_shape(lambda model, rows: model._guess(rows), self, data.unnamed())
            shapes |= {name: value.shape for name, value in found.items()}
        if lacking := [name for name in self.parameter_names() if name not in shapes]:
            raise RefusalError(
                f"{self.describe()} has no value for {lacking[0]}; "
                "give one, or return one from initial"
            )
        return self.with_shapes(shapes[name] for name in self.parameter_names())

    def _guess(self, data: Data) -> Estimates:
        guesses = self.ask("initial", jax.random.key(0), Block.of(data))
        return jax.tree.map(jnp.asarray, guesses, is_leaf=lambda v: isinstance(v, list | tuple))

    def layout(self, header: Header) -> Layout:
        """Give the axes of each parameter. One that declares none has those of its start."""
        own, fields = super().layout(header), declared(type(self.inner))
        shapes = dict(zip(self.parameter_names(), self.inner._shapes or ()))
        return {
            n: axes if fields[n]["axes"] else tuple(map(numbered, shapes.get(n, ())))
            for n, axes in own.items()
        }

    def implied_columns(self) -> int:
        return self._optional("_implied_columns", lambda: columns_implied_by(self))()

    def read(self, data: UserData) -> Data:
        return self._optional("_as_rows", lambda data: data)(super().read(data))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return super().constraints(scales) | self._optional("_limits", lambda _: {})(scales)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        self._optional("_check_estimable", lambda *_: None)(data, fixed)

    def with_shapes(self, shapes: Iterable[tuple[int, ...]]) -> Self:
        """Note the shape of each parameter, which for one without declared axes is its start's."""
        return replace(self, inner=replace(self.inner, _shapes=tuple(shapes)))


@compiled("method")
def _for_each_row(model: Definition, data: Data, method: str) -> Array:
    found = getattr(model, method)(Block.of(data))
    return found.T if method == "row_imputations" else found


def left_out(method: Function) -> Function:
    """Mark a method of `LatentModel` as one that a subclass has not written yet."""
    vars(method)["is_left_out"] = True
    return method


def require_e_step(model: Model, purpose: str) -> None:
    """Raise if a model has no exact E-step. Only a user's own can lack one."""
    if isinstance(model, Definition):
        model.require(purpose, "log_density", "expect")
        if not model.defines("complete_log_density"):
            model.require(purpose, "maximize")


def require_draws(model: Model, purpose: str, data: Data) -> None:
    """Raise unless an E-step can be an average over draws, one for each row at a time."""
    if not isinstance(model, Definition):
        raise TypeError(
            f"{purpose} is for a LatentModel with a sampler; the E-step of "
            f"{model.describe()} is exact and cheaper, so use EM, Anderson or StochasticEM"
        )
    model.require(purpose, "complete_log_density", "draw_latent")
    if data.weights is not None:
        raise RefusalError(
            f"{purpose} draws once for each row, so repeat rows instead of weighting them"
        )


def with_own_shapes(model: Model) -> Model:
    """Take from a complete model's values any shapes that only the data would otherwise show."""
    if not isinstance(model, Definition):
        return model
    return model.with_shapes(value.shape for value in model.parameters().values())


def require_rows(model: Model, purpose: str, data: Data) -> None:
    """Raise unless the likelihood has a term for each of many like rows."""
    if not isinstance(model, Definition):
        return
    model.require(purpose, "log_density")
    with full_precision():
        terms = jax.eval_shape(lambda: model.row_log_prob(Block.of(data)))
    are_alike = data.groups is None and model.inner.has_like_rows
    if not are_alike or terms.shape != (data.n_rows,) or data.n_rows < 2:
        raise RefusalError(f"{purpose} needs many like rows, each with a term of the log-density")
