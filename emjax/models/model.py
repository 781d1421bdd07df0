"""What the engine asks of a model. The optional abilities are in `abilities.py`."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Array, DTypeLike, Float, PRNGKeyArray

from emjax.data import levels, long_tables, steps
from emjax.data.blocks import Block, Blocks
from emjax.data.cutting import cut, rows_per_block
from emjax.data.data import Data, Names, Unit
from emjax.data.matching import as_data, with_classes
from emjax.data.responsibilities import Expectation
from emjax.data.steps import Lags
from emjax.families.fittable import Fittable, unwrapped
from emjax.families.flags import Flag
from emjax.families.inexact import require_complete
from emjax.families.text import TakesText, in_levels_of, text_levels
from emjax.models import vectors
from emjax.models.checks import Extras, drawn_by
from emjax.numerics.maximizer import Objective
from emjax.parameters.coordinates import Chart, objective_of
from emjax.parameters.parametrised import Parametrised, is_complete, n_free, with_members
from emjax.parameters.prior import log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime import hardware
from emjax.runtime.aliases import ByRow, Counts, Free, Scalar, Tree, UserData
from emjax.runtime.compiling import Effort, compiled
from emjax.runtime.trees import add, is_traced, replace

M = TypeVar("M", bound="Model")

_FEW_ROWS, _MANY_FLOATS = 8192, 200_000


class Traits(NamedTuple):
    """Facts about a model that do not depend on its parameters' values."""

    has_likelihood: bool = True
    has_e_step: bool = True
    has_closed_form: bool = False
    """Whether, with nothing fixed, its M-step is a short formula in the E-step's statistics."""
    held_floats: int = 0
    """How many numbers an E-step holds for each row of a tile, beyond its current block."""
    repays_tuning: bool = True
    """Whether a large pass runs faster for the compiler's full effort. Tiny matrices do not."""
    is_slow_to_compile: bool = False
    """Whether its code is so long that a fit from one start seldom repays optimising it."""
    has_inner_starts: bool = False
    """Whether its components are models, which draw their own starts by chance."""
    adds_over_rows: bool = False
    """Whether a pass may read its units in any parts, so that they can be shared or sampled."""
    has_unit_terms: bool = True
    """Whether its criterion is the sum of `row_log_prob`, so that each unit has a score."""
    has_selector: bool = False
    """Whether a gate or a chain picks among its components, as in a mixture or an HMM."""
    takes_weights: bool = True
    has_set_times: bool = True
    """Whether the rows' times are no part of their outcome, so that draws can keep them."""


class Model(Parametrised, Fittable):
    """Parameters, and the E- and M-steps that estimate them. A model holds no data."""

    latent_name: ClassVar[str] = "component"
    """What messages call a value of the latent variable."""

    @property
    def n_latent(self) -> int:
        """The number of values that the latent variable takes."""
        return 1

    def own_names(self) -> tuple[str, ...]:
        """Name those values, if the model was built with names for any. The rest have ""."""
        return ()

    def n_in_use(self) -> Any:
        """Count the components that are not idle."""
        return self.n_latent

    def is_anchored(self) -> bool:
        """Say whether the given parameters decide the start, leaving nothing to chance."""
        return is_complete(self)

    @property
    def traits(self) -> Traits:
        """The facts about this model that do not depend on its parameters' values."""
        return Traits()

    @property
    def unit(self) -> Unit:
        """What its likelihood is a product over: each "row", "group" or "sequence"."""
        return "row"

    def own_lags(self) -> Lags | None:
        """Describe the earlier responses that it takes as covariates, if there are any."""
        return None

    def shared_entries(self) -> tuple[str, ...]:
        """List what the user asked all the components to have in common."""
        return ()

    def pooled(self, fixed: Fixed) -> set[str]:
        """Name the parameters whose restrictions `m_step` keeps by itself."""
        return set()

    # The likelihood and the two steps

    def cut(self, data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
        """Cut prepared data into the blocks that a pass reads."""
        return cut(data, block_rows, n_shares)

    @abstractmethod
    def e_step(self, blocks: Blocks) -> Expectation:
        """Make one pass, for the log-likelihood and the expected sufficient statistics."""

    @abstractmethod
    def m_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        """Raise the expected complete-data log-likelihood, plus any log-prior."""

    def objective(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Objective:
        """Give what a numerical M-step raises: by default, the observed likelihood (ECME)."""
        return likelihood_objective(blocks, fixed, expectation.counts.dtype)

    def log_likelihood(self, blocks: Blocks) -> Scalar:
        """Compute the log-likelihood, in the form that is cheapest to differentiate."""
        return self.e_step(blocks).log_likelihood

    @abstractmethod
    def row_log_prob(self, block: Block) -> ByRow:
        """Return each row's term of the log-likelihood, unweighted."""

    @abstractmethod
    def expected_score(self, at: Callable, free: Free, blocks: Blocks) -> Free:
        """Return the complete-data score of the model `at(free)`, expected under this model."""

    @abstractmethod
    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        """Report the irregularities that the parameters show."""

    def costly_flags(self, counts: Counts, blocks: Blocks, fixed: Fixed) -> list[Flag]:
        """Pass over the rows to find the irregularities that only they show."""
        return []

    @abstractmethod
    def draw(self, key: PRNGKeyArray, data: Data) -> Data:
        """Draw new observations for the same covariates, with the same cells missing."""

    # Meeting the data

    @abstractmethod
    def uses(self) -> set[str]:
        """Name the extras of `Data`, such as "x", that the model reads.

        Two more words say what it can do without: "missing" cells, and "gaps", which are steps of
        a sequence that have no weight and hold another row's values. With "given", it takes the
        first step that is seen of each sequence as given.
        """

    def read(self, data: UserData) -> Data:
        """Turn a user's data into `Data`, with the model's order of columns, levels and steps."""
        data = vectors.settled(self, data) if self.unit == "sequence" else data
        data, known = as_data(data, self.names), self.names.x
        if known and data.names.x is None and len(known) == len(data.header().x):
            data = replace(data, names=data.names._replace(x=known))  # A family may name some.
        data = with_classes(data, self.own_names() or self.names.classes or (), self.latent_name)
        data = long_tables.in_order(data if self.names.levels else in_levels_of(self, data))
        if data.elapsed is not None and self.unit == "sequence" and "elapsed" not in self.uses():
            return long_tables.as_equal_steps(data)
        return data

    def with_text(self, y: Array) -> Array:
        """Put the names of levels in place of their codes, in rows that are not traced."""
        if is_traced(y):
            return y
        known = self.names.levels
        if not known and any(isinstance(m, TakesText) and m.has_text() for m in with_members(self)):
            blank = Data(np.full((1, y.shape[-1]), np.nan), columns=self.names.y)
            known = tuple(map(text_levels(self, blank).get, range(y.shape[-1])))
        return levels.decoded(y, known)

    def prepared(self, data: Data) -> Data:
        """Put the rows in the form that the model's steps read."""
        if self.unit != "sequence":
            return data
        data = steps.with_earlier_covariates(self.in_sequences(data))
        data = steps.prepare(data, self.own_lags())
        return steps.from_first_seen(data) if "given" in self.uses() else data

    def in_sequences(self, data: Data) -> Data:
        """Make the rows one sequence, unless they are already several."""
        return steps.with_positions(data)

    def blank(self, data: Data) -> Data:
        """Prepare rows that are yet to be drawn. Any lags begin at zero."""
        if self.unit != "sequence":
            return data
        data, lags = steps.with_earlier_covariates(self.in_sequences(data)), self.own_lags()
        data = replace(data, unit_weights=np.ones(data.n_rows, data.y.dtype))
        if lags is None:
            return data
        return lags.beside(data, np.zeros((data.n_rows, lags.width(data.n_columns))))

    def with_lags_of(self, data: Data, y: Float[Array, "rows columns"]) -> Data:
        """Make any lagged covariates follow responses that were drawn anew."""
        return data if (lags := self.own_lags()) is None else lags.following(data, y)

    def refuse_missing(self, data: Data) -> None:
        """Raise if the data have missing cells that the model cannot take."""
        require_complete(data, self.describe())

    @abstractmethod
    def bind(self, data: Data) -> Self:
        """Check that the data lie in the support, and take from them what is not a parameter."""

    @abstractmethod
    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        """Raise if these data cannot determine the parameters."""

    @abstractmethod
    def implied_columns(self) -> int:
        """Count the columns of data that the parameters describe."""

    # Between the engine and its users

    @abstractmethod
    def for_each_row(self, method: str, data: UserData, *arguments: Array) -> Array:
        """Apply the named method, which takes a block, to all the rows of a user's data."""

    def draw_rows(self, key: PRNGKeyArray | int, n: int | None, extras: Extras) -> Array:
        """Draw `n` rows for the covariates in `extras`, as `sample` does for users."""
        return self.with_text(drawn_by(_draw, self, key, n, extras))

    @property
    def names(self) -> Names:
        """The names of the columns that the model was fitted to."""
        return self._names

    def named(self, names: Names) -> Self:
        """Return a copy that knows these names. Compiled code gets models without any."""
        return replace(self, _names=names)

    def presented(self) -> Any:
        """Return the object that the user knows, of which this model may be only a wrapper."""
        return unwrapped(self)

    def _as_model(self) -> Self:
        return self


class Resizable(Model):
    """A model with a number of components or states, which `select` may vary."""

    @abstractmethod
    def resized(self, count: int) -> Self:
        """Give the model `count` components or states. Given values are left alone."""


def as_model(model: object) -> Any:
    """Return the engine's `Model` for whatever a user gave as one."""
    if not isinstance(model, Fittable):
        kind = model if isinstance(model, type) else type(model)
        raise TypeError(
            f"model must be a model such as emjax.Mixture(emjax.Gaussian(), 3), not {kind.__name__}"
        )
    return model._as_model()


def block_rows_for(model: Model, header: Header, copies: int = 1) -> int:
    """Choose the block size that suits a model when so many copies of it share each block."""
    return rows_per_block(n_free(model, header) / model.n_latent + 3 * model.n_latent * copies)


def most_copies(model: Model, rows: int, wanted: int) -> int:
    """Count the starts or tangents that can go side by side over a tile of so many rows."""
    held = max(model.traits.held_floats * rows, 1)
    return int(np.clip(hardware.held_floats() // held, 1, wanted))


def effort_for_a_pass(model: Model, blocks: Blocks) -> Effort | None:
    """Ask for optimised code where few rows hide much work. None leaves it to their size."""
    if not isinstance(blocks, Blocks) or (rows := blocks.stack.weights.size) > _FEW_ROWS:
        return None
    is_much = model.traits.held_floats * rows > _MANY_FLOATS
    return Effort.LIGHT if is_much and model.traits.repays_tuning else None


def objective_on(chart: Chart[M], blocks: Blocks) -> Callable[[Free], Scalar]:
    """Make the objective a function of free coordinates. It adds over shares of the rows."""

    def objective(free: Free) -> Scalar:
        model = chart.at(free)
        return model.log_likelihood(blocks) + blocks.fraction_of(log_prior(model, chart.dtype))

    return objective


def likelihood_objective(blocks: Blocks, fixed: Fixed, dtype: DTypeLike) -> Objective[Model]:
    """Give a maximizer the log-likelihood, a shard at a time, plus any log-prior."""
    prior = objective_of(partial(log_prior, dtype=dtype), fixed, blocks.scales)

    def total(measure: Callable[[Callable], Tree]) -> Tree:
        rows = blocks.total(lambda shard: measure(lambda model: model.log_likelihood(shard)[None]))
        return add(rows, prior.total(measure))

    return prior._replace(total=total)


@compiled()
def _draw(model: Model, key: PRNGKeyArray, data: Data) -> Float[Array, "n columns"]:
    return model.draw(key, data).y
