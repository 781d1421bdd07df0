"""What the engine asks of a state-space model."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data, Unit
from emjax.data.lanes import Lengths
from emjax.data.reading import name_column
from emjax.data.responsibilities import Expectation
from emjax.families.flags import Flag
from emjax.families.regression import design
from emjax.models.abilities import MakesStarts, Normalises
from emjax.models.component import Component
from emjax.models.model import Resizable, Traits
from emjax.models.state_space import (
    boundaries,
    identification,
    kalman,
    levels,
    singular,
    starts,
    statistics,
)
from emjax.models.state_space.levels import Level
from emjax.models.state_space.maximize import expected_log_density, maximize
from emjax.models.state_space.singular import COVARIANCES
from emjax.models.state_space.system import Scaled, System, Variances, state_units
from emjax.numerics.linalg import diagonal_matrix, outer
from emjax.parameters.constraints import Constraint, Real
from emjax.parameters.coordinates import objective_of
from emjax.parameters.parametrised import Layout, completed, numbered, parameter, shapes_of
from emjax.parameters.prior import has_general_prior, log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.parameters.semidefinite import SemiDefinite
from emjax.runtime.aliases import ByRow, Counts, Free, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import anywhere_in_batch, is_traced, replace, take

_SQUARE = ("transition", "transition_noise", "initial_covariance")


class Facts(NamedTuple):
    """What a model notes of its data on the host, for compiled code that cannot look."""

    has_covariates: bool
    has_few_sequences: bool
    """Whether they are too few for their first states to show a covariance."""
    lengths: Lengths | None
    anchors: tuple[int, ...]
    has_unit_root: bool = False
    """Whether the given transition has one, so that the state may carry the level."""
    singular: tuple[str, ...] = ()
    """The covariances that were given as singular."""
    unseen: tuple[str, ...] = COVARIANCES
    """Those that may be, since their values could not be seen."""


class LinearGaussian(Component, Resizable, MakesStarts, Normalises):
    """The E-step, M-step and starts of a linear-Gaussian state-space model."""

    latent_name: ClassVar[str] = "state"

    n_states: int = eqx.field(static=True)
    structure: str = eqx.field(static=True, default="full")
    transition: Float[Array, "n n"] = parameter(Real())
    transition_noise: Float[Array, "n n"] = parameter(SemiDefinite())
    loadings: Float[Array, "columns n"] = parameter(Real())
    offset: Float[Array, " columns"] = parameter(Real())
    noise: Float[Array, "columns *columns"] = parameter(SemiDefinite())
    initial_mean: Float[Array, " n"] = parameter(Real())
    initial_covariance: Float[Array, "n n"] = parameter(SemiDefinite())
    coef: Float[Array, "columns covariates"] = parameter(Real())
    _facts: Any = eqx.field(static=True, default_factory=lambda: None, init=False, repr=False)

    # The parameters

    @property
    def n_latent(self) -> int:
        return self.n_states

    @property
    def traits(self) -> Traits:
        return Traits(held_floats=8 * self.n_states * (self.n_states + 1), repays_tuning=False)

    def resized(self, count: int) -> Self:
        """Give the model `count` states. Given values are left alone."""
        return replace(self, n_states=count)

    def system(self) -> System:
        """Gather the parameters, all of which must have a value."""
        return System(**self.parameters())

    def filterable(self) -> System:
        """Gather the parameters for the recursions, which need some noise in every column."""
        facts, system = self._known, self.system()
        may_be_exact = "noise" in facts.singular + facts.unseen
        return singular.with_least_noise(system) if may_be_exact else system

    @property
    def _known(self) -> Facts:
        return self._facts or Facts(False, False, None, ())

    def parameter_names(self) -> tuple[str, ...]:
        names = super().parameter_names()
        # A blank model may yet get covariates, as one that is being loaded does.
        is_blank = all(getattr(self, name) is None for name in names)
        may_have = is_blank if self._facts is None else self._facts.has_covariates
        return names if may_have or self.coef is not None else names[:-1]

    def layout(self, header: Header) -> Layout:
        states, columns = numbered(self.n_states), header.y
        axes = dict.fromkeys(_SQUARE, (states, states)) | {
            "loadings": (columns, states),
            "offset": (columns,),
            "noise": (columns, columns) if self.structure == "full" else (columns,),
            "initial_mean": (states,),
            "coef": (columns, design.term_names(header.x, False)),
        }
        return {name: axes[name] for name in self.parameter_names()}

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        names, units, system = self.parameter_names(), {}, None
        if scales is not None:
            system = jax.lax.stop_gradient(self.system())
            errors = system.deviations(scales.std)
            steps, sizes = (
                state_units(system.loadings, system.transition, s) for s in (errors, scales.std)
            )
            units = {
                "transition": outer(steps, 1 / sizes),
                "transition_noise": diagonal_matrix(boundaries.SMALL * steps**2),
                "loadings": outer(errors, 1 / sizes),
                "offset": errors,
                "noise": boundaries.SMALL * errors**2,
                "initial_mean": steps * jnp.sqrt(scales.total_weight / scales.row_weight),
                "initial_covariance": diagonal_matrix(steps**2),
                "coef": None if scales.x is None else outer(errors, 1 / scales.x.std),
            }
            if self.structure == "full":
                units["noise"] = diagonal_matrix(units["noise"])
        kinds: dict[str, Any] = dict.fromkeys(names, Scaled) | dict.fromkeys(
            _SQUARE[1:], SemiDefinite
        )
        kinds["noise"] = SemiDefinite if self.structure == "full" else Variances
        centre = None if scales is None or scales.x is None else scales.x.centre
        level = partial(
            Level, has_unit_root=self._known.has_unit_root, system=system, centre=centre
        )
        kinds |= {"offset": level, "initial_mean": partial(level, is_offset=False)}
        return {name: kinds[name](unit=units.get(name)) for name in names}

    def normalised(self, fixed: Fixed, header: Header) -> Fixed:
        given, facts = self.parameters(), self._facts
        fixed = singular.with_implied_holds(given, fixed)
        known = given, shapes_of(self, header), self.constraints(None), fixed
        fixed = identification.normalised(*known, facts.anchors, facts.has_few_sequences)
        singular.refuse_free_zeros(given, fixed)
        return fixed

    # The likelihood and the two steps

    def known_lengths(self) -> Lengths | None:
        return self._known.lengths

    def _level(self) -> Float[Array, " n"] | None:
        """Give the state about which the E-step takes its sums, or None for zero."""
        return levels.level_of(self.system()) if self._known.has_unit_root else None

    def e_step(self, blocks: Blocks) -> Expectation:
        system, level = self.filterable(), self._level()
        system = system if level is None else levels.lowered(system, level)
        return blocks.sum(lambda block: statistics.expect(system, block, blocks.scales))

    def log_likelihood(self, blocks: Blocks) -> Scalar:
        return blocks.sum(lambda block: block.weights @ self.row_log_prob(block))

    def row_log_prob(self, block: Block) -> ByRow:
        return kalman.filtered(self.filterable(), block).log_prob

    def m_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        climbed = partial(super().m_step, expectation, blocks, fixed)
        if any(name in fixed or name in fixed.normalised for name in self._known.singular):
            return climbed()
        stepped = partial(self._em_step, expectation, blocks, fixed)
        if not (unseen := [name for name in self._known.unseen if name in fixed]):
            return stepped()
        lacking = jnp.concatenate([singular.lacks_variance(getattr(self, n)) for n in unseen])
        return jax.lax.cond(anywhere_in_batch(lacking.any()), climbed, stepped)

    def _em_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        sums, system, level = expectation.statistics, self.system(), self._level()
        if not has_general_prior(self):
            return self.updated(maximize(system, sums, level, blocks.scales, fixed)._asdict())
        found = sums.raised(level), system, blocks.scales

        def objective(model: Self) -> Scalar:
            penalty = log_prior(model, expectation.counts.dtype)
            return expected_log_density(model.system(), *found) + penalty

        return self.maximizer.ascend(self, objective_of(objective, fixed, blocks.scales))

    def expected_score(self, at: Callable, free: Free, blocks: Blocks) -> Free:
        if self._known.singular:  # There is no complete-data score, but this is its expectation.
            return super().expected_score(at, free, blocks)
        found = self.e_step(blocks).statistics.raised(self._level()), self.system(), blocks.scales
        return jax.grad(lambda free: expected_log_density(at(free).system(), *found))(free)

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        return boundaries.flags(self.system(), scales, fixed)

    # Starts

    def location(self) -> Array:
        return self.offset[0] + self.loadings[0] @ self.initial_mean

    def has_random_starts(self, data: Data) -> bool:
        return self.transition is None or self.loadings is None

    def own_start(
        self, key: PRNGKeyArray, block: Block, scales: Scales, boldness: Scalar | float = 0.6
    ) -> Self:
        count, dtype = starts.n_uniforms(self.n_states, len(block.y)), block.y.dtype
        known = self.parameters(), self.n_states, self._facts.anchors, block, scales
        guesses = starts.start(*known, jax.random.uniform(key, (count,), dtype), boldness)
        if self.structure == "full":
            guesses["noise"] = diagonal_matrix(guesses["noise"])
        return completed(self, guesses)

    def own_starts(self, keys: PRNGKeyArray, block: Block, scales: Scales) -> Self:
        # The first start, which may be the only one, stays near the principal components.
        boldness = np.where(np.arange(len(keys)), 1, 0.2).astype(block.y.dtype)
        return jax.lax.map(
            lambda own: self.own_start(own[0], block, scales, own[1]), (keys, boldness)
        )

    # Meeting the data

    def describe(self) -> str:
        structure = "" if self.structure == "full" else f", structure={self.structure!r}"
        return f"StateSpace({self.n_states}{structure})"

    @property
    def unit(self) -> Unit:
        return "sequence"

    def uses(self) -> set[str]:
        return super().uses() | {"x", "missing", "gaps"}

    def presented(self) -> Self:
        # Without what it learnt from the data, a step's result has the structure of its start.
        return replace(self, _facts=None)

    def bind(self, data: Data) -> Self:
        if self.coef is not None and data.x is None:
            raise RefusalError(
                f"{self.describe()} has coef, so it needs covariates: Data(y, x=...)"
            )
        if data.coding is not None and not data.coding.has_intercept:
            raise RefusalError("the formula leaves out the intercept; hold offset at zero instead")
        n, d = self.n_states, data.n_columns
        noises = dict.fromkeys(COVARIANCES, (n, n)) | {
            "noise": (d,) * (1 + (self.structure == "full"))
        }
        loadings, transition = (
            _copies(self.loadings, (d, n))[0],
            _copies(self.transition, (n, n))[0],
        )
        facts = Facts(
            has_covariates=data.x is not None,
            has_few_sequences=identification.are_too_few(data, n),
            lengths=Lengths.of(data),
            anchors=identification.choose_anchors(data, n, self.structure == "diag", loadings),
            has_unit_root=levels.has_unit_root(transition),
            singular=tuple(
                name
                for name, shape in noises.items()
                if any(map(singular.is_known_singular, _copies(getattr(self, name), shape)))
            ),
            unseen=tuple(name for name in COVARIANCES if is_traced(getattr(self, name))),
        )
        sizes = dict.fromkeys(_SQUARE, n) | {"noise": data.n_columns * (self.structure == "full")}
        scalars = {
            name: v for name, v in self.parameters().items() if sizes.get(name) and not v.ndim
        }
        matrices = {name: v * np.eye(sizes[name], dtype=v.dtype) for name, v in scalars.items()}
        return replace(self, _facts=facts, **matrices)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        data = take(data, np.flatnonzero(np.asarray(data.weights)))
        n_steps = data.n_rows
        if data.n_columns >= n_steps and self.structure == "full" and "noise" not in fixed:
            raise RefusalError(
                f"{n_steps} steps cannot determine a full noise of {data.n_columns} columns; use "
                "structure='diag', or if the rows of y are sequences, give it as a list of arrays"
            )
        if not np.any(data.positions):  # pyright: ignore[reportArgumentType]
            raise RefusalError("every sequence has one step, which shows no transition")
        singular.refuse_exact_rows(self.parameters(), data, fixed)
        if "noise" not in fixed and (constant := data.constant_columns()):
            raise RefusalError(
                f"{name_column(data.columns, constant[0])} is constant; leave it out"
            )
        if data.x is not None and "coef" not in fixed and self.prior is None:
            has_level = "offset" not in fixed or "offset" in fixed.normalised
            design.refuse_collinear(data.x, "x", data.names.x, has_level)

    def implied_columns(self) -> int:
        return max(np.size(self.loadings) // self.n_states, 1)


def _copies(value: Array | None, shape: tuple[int, ...]) -> Sequence[Array | None]:
    """List a given value once for each model of a mixture that it is given for."""
    if value is None or value.size % math.prod(shape):
        return [value]
    return list(value.reshape(-1, *shape))
