"""What the engine asks of a state-space model."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.data.reading import name_column
from emjax.data.responsibilities import Expectation
from emjax.families.flags import Flag
from emjax.families.regression import design
from emjax.models.abilities import MakesStarts, Normalises
from emjax.models.hmm import steps, vectors
from emjax.models.model import Model, Traits
from emjax.models.state_space import (
    boundaries,
    identification,
    kalman,
    layout,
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
    common_length: int | None
    anchors: tuple[int, ...]
    has_unit_root: bool = False
    """Whether the given transition has one, so that the state may carry the level."""
    singular: tuple[str, ...] = ()
    """The covariances that were given as singular."""
    unseen: tuple[str, ...] = COVARIANCES
    """Those that may be, since their values could not be seen."""


class LinearGaussian(Model, MakesStarts, Normalises):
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

    def cut(self, data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
        return layout.cut(data, self._facts and self._facts.common_length)

    def _level(self) -> Float[Array, " n"] | None:
        """Give the state about which the E-step takes its sums, or None for zero."""
        return levels.level_of(self.system()) if self._known.has_unit_root else None

    def e_step(self, blocks: Blocks) -> Expectation:
        system, level = self.filterable(), self._level()
        system = system if level is None else levels.lowered(system, level)
        return blocks.sum_over_tiles(
            lambda tile: statistics.expect(system, *layout.joined(tile), blocks.scales)
        )

    def log_likelihood(self, blocks: Blocks) -> Scalar:
        def of_tile(tile: Blocks) -> Scalar:
            block, arrangement = layout.joined(tile)
            return block.weights @ kalman.filtered(self.filterable(), block, arrangement).log_prob

        return blocks.sum_over_tiles(of_tile)

    def row_log_prob(self, block: Block) -> ByRow:
        return kalman.filtered(self.filterable(), block).log_prob

    def m_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        def climbed() -> Self:
            def objective(model: Self) -> Scalar:
                return model.log_likelihood(blocks) + log_prior(model, expectation.counts.dtype)

            return self.maximizer.ascend(self, objective_of(objective, fixed, blocks.scales))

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

    def expected_score(self, at: Callable[[Free], Any], free: Free, blocks: Blocks) -> Free:
        if self._known.singular:  # There is no complete-data score, but this is its expectation.
            return jax.grad(lambda free: at(free).log_likelihood(blocks))(free)
        found = self.e_step(blocks).statistics.raised(self._level()), self.system(), blocks.scales
        return jax.grad(lambda free: expected_log_density(at(free).system(), *found))(free)

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        has_known_start = "initial_covariance" in self._known.singular
        return boundaries.flags(self.system(), scales, fixed, has_known_start)

    # Starts

    def has_random_starts(self, data: Data) -> bool:
        return self.transition is None or self.loadings is None

    def own_starts(self, keys: PRNGKeyArray, block: Block, scales: Scales) -> Self:
        count, dtype = starts.n_uniforms(self.n_states, len(block.y)), block.y.dtype
        uniforms = jax.random.uniform(keys[0], (len(keys), count), dtype)
        known = self.parameters(), self.n_states, self._facts.anchors, block, scales

        def one(chance: tuple[Array, Array]) -> Self:
            guesses = starts.start(*known, *chance)
            if self.structure == "full":
                guesses["noise"] = diagonal_matrix(guesses["noise"])
            return completed(self, guesses)

        # The first start, which may be the only one, stays near the principal components.
        boldness = np.where(np.arange(len(keys)), 1, 0.2).astype(dtype)
        return jax.lax.map(one, (uniforms, boldness))

    # Meeting the data

    def describe(self) -> str:
        structure = "" if self.structure == "full" else f", structure={self.structure!r}"
        return f"StateSpace({self.n_states}{structure})"

    def uses(self) -> set[str]:
        return {"x", "positions", "unit_weights", "missing"}

    def read(self, data: Any) -> Data:
        return super().read(vectors.settled(self, data))

    def prepared(self, data: Data) -> Data:
        return steps.prepare(data, None)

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
        n, lengths = self.n_states, None
        if data.positions is not None and not is_traced(data.positions):
            lengths = np.diff(np.flatnonzero(np.asarray(data.positions) == 0), append=data.n_rows)
        anchors = identification.choose_anchors(data, n, self.structure == "diag", self.loadings)
        common = None if lengths is None or np.ptp(lengths) else int(lengths[0])
        are_few = identification.are_too_few(data, n)
        has_unit_root = levels.has_unit_root(self.transition)
        zero = tuple(n for n in COVARIANCES if singular.is_known_singular(getattr(self, n)))
        unseen = tuple(name for name in COVARIANCES if is_traced(getattr(self, name)))
        facts = Facts(data.x is not None, are_few, common, anchors, has_unit_root, zero, unseen)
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
