"""Item response models, as a family whose density is that of one person's answers."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import zip_longest
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families import slot
from emjax.families.categorical import Categorical, Levels
from emjax.families.completing import Cells, Completes, of_labels
from emjax.families.components import Components, KeepsRestrictions
from emjax.families.distribution import ByCell, Positions, Row
from emjax.families.fineness import Integrates
from emjax.families.flags import Flag
from emjax.families.kernels import Kernel
from emjax.families.latent_trait import checks, constraints, starts, steps
from emjax.families.latent_trait.items import KINDS, ByLevel, Chosen, Exists, Items
from emjax.families.latent_trait.kernels import (
    Answers,
    Counting,
    Lattice,
    OnLattice,
    Traits,
    lattice_for,
)
from emjax.families.status import Status
from emjax.families.text import TakesText, TextLevels
from emjax.numerics import quadrature
from emjax.numerics.draws import pick
from emjax.numerics.linalg import factorize
from emjax.numerics.maximizer import Maximizer
from emjax.parameters.constraints import Constraint, Real
from emjax.parameters.parametrised import (
    Layout,
    RaggedAxis,
    numbered,
    parameter,
    require_parameters,
)
from emjax.parameters.prior import PriorLike
from emjax.parameters.restricted import held_entries
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Labels, UserData
from emjax.runtime.arguments import one_of, read_strings, whole_number
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import as_floats, call, optional_floats
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace

_MOST_TRAITS = 3
_SEPARATES = (
    "the answers in {columns} separate people perfectly, so discrimination has no finite estimate "
    "and stopped at its limit. Leave out any item that repeats another, use fewer traits or "
    "classes, or give a prior"
)


class Scores(NamedTuple):
    """The mean and the standard deviation of each row's traits, given its answers."""

    mean: Float[Array, "rows traits"]
    standard_deviation: Float[Array, "rows traits"]


class Curves(NamedTuple):
    """The items' probabilities, and their information about each trait, at some points."""

    probabilities: Float[Array, "points items levels"]
    information: Float[Array, "points items traits"]


class LatentTrait(Components, Integrates, KeepsRestrictions, TakesText, Completes):
    """Ordered answers that are independent given a person's standard normal traits.

    Each column is an item, of codes or text. An item of two levels follows the two-parameter
    logistic model: `P(y = 1) = logistic(discrimination @ traits + intercept)`. A missing answer
    drops out. Outside a mixture the parameters have no `k` axis.

    The first items' discriminations make a lower triangle, which settles the rotation of several
    traits. To impose a pattern instead, give `discrimination` and name its zeros in `fixed`.

    Args:
        n_traits: One, two or three.
        items: "graded" (Samejima 1969), in which that formula gives the chance of each level or a
            higher one; or "partial_credit" (Muraki 1992), in which the log-odds of level `c`
            against the first are `c * discrimination @ traits + intercept[c - 1]`.
        discrimination: Shape `(k, items, traits)`.
        intercept: One for each level but the first, shape `(k, items, most levels - 1)`, with zeros
            past an item's last. Those of a graded item decrease.
        correlation: That of the traits, if they are `correlated`, shape `(k, traits, traits)`.
        levels: The levels from lowest to highest, as for `Categorical`. By default each item has
            those seen: in a category's order, and otherwise ascending.
        shared: "discrimination" gives a trait's items one in common, which is the Rasch model.
        correlated: Whether to estimate the traits' correlations, which needs a pattern.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The M-step, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.LatentTrait(discrimination=[1.0, 2.0], intercept=[0.0, 0.0])
        >>> model.scores([[1, 1], [1, 0]]).mean.round(2).tolist()
        [[0.81], [-0.26]]
    """

    is_discrete = True
    takes_missing = True
    imputes_means = False

    n_traits: int = eqx.field(static=True, default=1)
    items: str = eqx.field(static=True, default="graded")
    discrimination: Float[Array, "*k items traits"] = parameter(Real())
    intercept: Float[Array, "*k items cuts"] = parameter(Real())
    correlation: Float[Array, "*k traits traits"] = parameter(Real())
    levels: Levels | None = eqx.field(static=True, default=None)
    correlated: bool = eqx.field(static=True, default=False)
    _shared: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        n_traits: int = 1,
        items: str = "graded",
        *,
        discrimination: UserData = None,
        intercept: UserData = None,
        correlation: UserData = None,
        levels: UserData = None,
        shared: str | Iterable[str] = (),
        correlated: bool = False,
        prior: PriorLike = None,
        maximizer: Maximizer | None = None,
    ):
        self._set_options(prior, maximizer)
        self.n_traits, self._fineness = whole_number("n_traits", n_traits, 1), 0
        if self.n_traits > _MOST_TRAITS:
            raise RefusalError(
                f"n_traits may be 1 to {_MOST_TRAITS}, not {n_traits}: each trait multiplies the "
                "work of the quadrature"
            )
        self.items, self.levels = one_of("items", items, KINDS), Categorical(levels).levels
        self._shared = tuple(
            one_of("shared", n, ["discrimination"]) for n in read_strings("shared", shared)
        )
        self.correlated = bool(correlated) or correlation is not None
        if self.correlated and self.n_traits == 1:
            raise RefusalError("one trait has no correlation")
        self.discrimination = optional_floats(discrimination, "discrimination")  # pyright: ignore
        self.intercept = optional_floats(intercept, "intercept")  # pyright: ignore
        self.correlation = optional_floats(correlation, "correlation")  # pyright: ignore

    def scores(self, data: UserData) -> Scores:
        """Estimate each person's traits: their distribution, given the answers.

        Args:
            data: The answers, in any form that `fit` takes. For a mixture, ask a `component`.

        Returns:
            The `mean` and the `standard_deviation`, each of shape `(rows, traits)`. They take the
            items' parameters as known.
        """
        found = self._as_model().for_each_row("row_latent_moments", data)
        return Scores(found[:, : self.n_traits], found[:, self.n_traits :])

    def curves(self, traits: UserData) -> Curves:
        """Compute the item characteristic curves, and the items' information.

        Args:
            traits: The points, shape `(points, traits)`, or for one trait `(points,)`.

        Returns:
            The `probabilities` of each level, shape `(points, items, most levels)`; and the Fisher
            `information` about each trait, shape `(points, items, traits)`. Its sum over the items
            is the test's.
        """
        require_parameters(self)
        points = as_floats(traits, "traits")
        is_a_line = points.ndim < 2 and self.n_traits == 1
        if not is_a_line and points.shape[1:] != (self.n_traits,):
            raise RefusalError(f"traits has shape {points.shape}, not (points, {self.n_traits})")
        stack = slot.models().conformed_stack(self, None, self._blank())
        return call(_curves, self.discrimination, stack, points.reshape(-1, self.n_traits))

    def _blank(self) -> Data:
        return Data(np.full((1, self.implied_columns()), np.nan))

    # The items

    @property
    def kind(self) -> Items:
        """How the answers depend on the traits. Items of two levels are alike in every kind."""
        return KINDS["graded" if self.exists.shape[1] == 2 else self.items]

    @property
    def _columns(self) -> Categorical:
        """The family of the items without a trait, which knows how to read their levels."""
        return replace(Categorical(), levels=self.levels)

    @property
    def exists(self) -> Exists:
        """Whether each item has each level."""
        return self._columns.allowed()

    def level_names(self) -> list[list[str]]:
        """Spell each item's levels."""
        return self._columns.level_names()

    def chosen(self, block: Block) -> Chosen:
        """Mark the level of each answer."""
        return self._columns.chosen(block)

    def _root(self) -> Float[Array, "*k traits traits"]:
        identity = jnp.eye(self.n_traits, dtype=self.discrimination.dtype)
        return factorize(self.correlation)[0] if self.correlated else identity

    def loadings(self) -> constraints.Loadings:
        """Give the discriminations for uncorrelated traits that make the same model."""
        return self.discrimination @ self._root() if self.correlated else self.discrimination

    def log_chances_at(self, traits: Float[Array | np.ndarray, "*k traits points"]) -> ByLevel:
        """Give each level's log-probability at some values of those uncorrelated traits."""
        return self.kind.log_chances(self.loadings() @ traits, self.intercept, self.exists)

    # The likelihood

    @property
    def n_dimensions(self) -> int:
        return self.n_traits

    @property
    def n_nodes(self) -> int:
        # Only long tests get these, and their posteriors are near normal.
        return super().n_nodes - 2

    def lattice(self) -> quadrature.Rule | None:
        """Give the nodes that all the rows share; or None, if each needs its own."""
        return lattice_for([len(own) for own in self.levels or ()], self.n_traits, self._fineness)

    def shortfall(self) -> str:
        is_crowded = self.has_run_out() and self.n_traits > 1
        return (
            super().shortfall()
            + ", as when there are more traits than the items identify" * is_crowded
        )

    def n_terms(self) -> int:
        rule = self.lattice()
        return len(rule.nodes) if rule else super().n_terms() * len(self.levels or ())

    def axes(self) -> Float[Array, "k traits traits"]:
        """Give the directions, among the uncorrelated traits, that the nodes are laid out along."""
        loadings = self.loadings()
        return (
            constraints.own_axes(loadings) if self.n_traits > 1 else jnp.ones_like(loadings[:, :1])
        )

    def _answers(self, block: Block) -> Answers:
        form = replace(self.updated(dict.fromkeys(self.parameter_names())), prior=None)
        turned = jnp.moveaxis(self.loadings() @ self.axes(), -1, 0)[..., None]
        return Answers(turned, self.intercept, self.chosen(block), form)

    def _posterior(self, block: Block) -> quadrature.Posterior | OnLattice:
        if rule := self.lattice():
            return Lattice(self, rule).posterior(block)
        return quadrature.Posterior(self._answers(block), self.n_nodes)

    def kernel(self) -> Kernel:
        if rule := self.lattice():
            return (Counting if self.n_traits == 1 else Lattice)(self, rule)
        return super().kernel()

    def log_densities(self, block: Block) -> ByComponent:
        if rule := self.lattice():
            return Lattice(self, rule).log_densities(block)
        return quadrature.log_integral(self._answers(block), self.n_nodes)[:, 0]

    def statistics(self, block: Block, resp: ByComponent) -> Float[Array, "k items"]:
        return resp @ block.seen.T

    def latent_moments(self, block: Block) -> Float[Array, "2*traits rows"]:
        """Give the first component's means of each row's traits, and then their deviations."""
        back = jnp.moveaxis(self._root() @ self.axes(), 0, -1)[..., None, None]

        def powers(latent: Traits) -> tuple[Traits, Traits]:
            traits = (back * latent).sum(1)
            return traits, traits**2

        mean, square = (own[:, 0, 0] for own in self._posterior(block).mean(powers))
        return jnp.vstack([mean, jnp.sqrt(square - mean**2)])

    def _chances_given(self, predictors: Array) -> Float[Array, "levels k items points"]:
        chances = jnp.exp(self.kind.log_chances(predictors, self.intercept, self.exists))
        return jnp.moveaxis(chances * self.exists[..., None], -2, 0)

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "items rows"]:
        predictors = partial(quadrature.Integrand.shift, self._answers(block))
        chances = self._posterior(block).mean(lambda own: self._chances_given(predictors(own)))
        codes = self._columns.codes().astype(block.y.dtype)
        return jnp.take_along_axis(codes, (chances * resp[:, None]).sum(1).argmax(0), 1)

    def margins(self) -> Categorical:
        """Give each item's own distribution, over the whole population."""
        nodes, log_weights = (own.astype(self.intercept.dtype) for own in quadrature.for_means())
        steepness = jnp.sqrt((self.loadings() ** 2).sum(-1, keepdims=True) + 1e-30)
        chances = self._chances_given(steepness * nodes[:, 0]) @ jnp.exp(log_weights)
        return replace(self._columns, probabilities=jnp.moveaxis(chances, 0, -1))

    def cell_means(self, block: Block) -> ByCell:
        return self.margins().cell_means(block)

    def of_columns(self, columns: Positions) -> Self:
        levels, places = tuple((self.levels or ())[c] for c in columns), np.array(columns)
        intercept = self.intercept[..., places, : max(map(len, levels)) - 1]
        discrimination = self.discrimination[..., places, :]
        return replace(self, levels=levels, intercept=intercept, discrimination=discrimination)

    def given_columns(self, columns: Positions, given: Positions, row: Row) -> Components:
        raise TypeError(
            "given some answers the traits are not normal, so the others are no LatentTrait"
        )

    def term_size(self, scales: Scales) -> float:
        return 20.0 * len(scales.centre)

    # The M-step

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        return steps.maximized(self, statistics, rows, fixed)

    # Starts, draws and flags

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        return starts.profiles(self.chosen(block), block.weights)

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        found = starts.from_correlations(
            self.chosen(block), weights, self.kind, self.exists, self.n_traits
        )
        return found | {"correlation": jnp.eye(self.n_traits, dtype=weights.dtype)}

    def simulate(self, key: PRNGKeyArray) -> Float[Array, " items"]:
        traits_key, answers_key = jax.random.split(key)
        traits = jax.random.normal(traits_key, (self.n_traits, 1), self.intercept.dtype)
        chances = self._chances_given(self.loadings() @ traits)[..., 0].T
        return replace(self._columns, probabilities=chances).simulate(answers_key)

    def draw_given(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Cells:
        shape, dtype = (1 + len(block.y), len(labels)), block.y.dtype
        uniforms = jax.random.uniform(key, shape, dtype)
        traits = self._posterior(block).draw(uniforms[None, :1].repeat(len(self.intercept), 0))
        chances = self._chances_given(self._answers(block).shift(traits)).swapaxes(0, 1)
        codes = self._columns.codes().astype(dtype)
        return jnp.take_along_axis(codes, pick(of_labels(chances, labels), uniforms[1:]), 1)

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        is_free = ~held_entries(Real(), "discrimination", self.discrimination.shape, fixed)
        is_steep = constraints.is_at_limit(self.discrimination) & is_free.any(-1)
        marks = {"discrimination": self.discrimination, "intercept": self.intercept}
        marks = {
            name: jnp.broadcast_to(is_steep[..., None], own.shape) for name, own in marks.items()
        }
        flags = [Flag(Status.CONVERGED, _SEPARATES, is_steep.any(1), is_steep, marks)]
        if self.correlated and "correlation" not in fixed:
            is_singular = constraints.Correlations().on_boundary(self.correlation).any((1, 2))
            message = "correlation is singular, so there are more traits than the items identify"
            flags.append(Flag(Status.CONVERGED, message, is_singular))
        return flags

    def locations(self) -> Float[Array, " k"]:
        return self.intercept[:, :, 0].mean(1)

    # The parameters and the data

    def parameter_names(self) -> tuple[str, ...]:
        return ("discrimination", "intercept", "correlation")[: 2 + self.correlated]

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        exists = tuple(map(tuple, self.exists[:, 1:].tolist())) if self.levels else None
        own = {
            "discrimination": constraints.Discriminations(bool(self._shared), self.correlated),
            "intercept": constraints.ItemIntercepts(
                exists, KINDS[self.items].has_ordered_intercepts
            ),
            "correlation": constraints.Correlations(),
        }
        return {name: own[name] for name in self.parameter_names()}

    def layout(self, header: Header) -> Layout:
        traits, names = numbered(self.n_traits), (own[1:] for own in self.level_names())
        own = {
            "discrimination": (header.y, traits),
            "intercept": (header.y, RaggedAxis(zip_longest(*names, fillvalue=""))),
            "correlation": (traits, traits),
        }
        return {name: own[name] for name in self.parameter_names()}

    def implied_columns(self, stack_axes: int = 0) -> int:
        return self.intercept.shape[stack_axes] if self.intercept.ndim > stack_axes else 1

    def describe(self) -> str:
        options = [str(self.n_traits)] * (self.n_traits > 1)
        options += [f"items={self.items!r}"] * (self.items != "graded")
        options += [f"shared={name!r}" for name in self._shared]
        options += ["correlated=True"] * self.correlated
        return f"LatentTrait({', '.join(options)})"

    def has_text(self) -> bool:
        """Say whether the levels of any item are text."""
        return self._columns.has_text()

    def text_levels(self, data: Data) -> TextLevels:
        return self._columns.text_levels(data)

    def bind(self, data: Data) -> Self:
        columns, shape = self._columns, np.shape(self.intercept)
        if self.levels is None and shape:  # The intercepts then show how many there are.
            n_cuts = shape[-1] if shape[-2:-1] == (data.n_columns,) else 1
            columns = replace(columns, probabilities=np.ones((data.n_columns, n_cuts + 1)))
        elif self.levels is None and is_traced(data):
            raise RefusalError("under jit or vmap, give LatentTrait its levels")
        levels = columns.bind(data).levels or ()
        checks.require_few_levels(levels, data)
        if self.levels is None:
            checks.warn_if_alphabetical(levels, data)
        return replace(self, levels=levels)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if self.prior is not None:
            return
        if "intercept" not in fixed and not is_traced(data):
            checks.require_every_level(self.level_names(), self._columns.codes(), data)
        n_correlations = (
            self.correlated * ("correlation" not in fixed) * math.comb(self.n_traits, 2)
        )
        checks.require_identified(
            (data.n_columns, self.n_traits), self.discrimination, n_correlations, fixed
        )


@compiled()
def _curves(stack: LatentTrait, points: Float[Array, "points traits"]) -> Curves:
    def log_chances(predictors: Array) -> ByLevel:
        return stack.kind.log_chances(predictors, stack.intercept[0], stack.exists)

    predictors = stack.discrimination[0] @ points.T
    logs, slopes = jax.jvp(log_chances, (predictors,), (jnp.ones_like(predictors),))
    chances = jnp.exp(logs) * stack.exists[..., None]
    information = (chances * slopes**2).sum(1).T[..., None] * stack.discrimination[0] ** 2
    return Curves(jnp.moveaxis(chances, -1, 0), information)
