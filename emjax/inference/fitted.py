"""A fitted model with its data: what every kind of inference starts from."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Generic

import jax
import numpy as np
from jaxtyping import Bool, Int

from emjax.data.alignment import Source
from emjax.data.blocks import Blocks
from emjax.data.capacity import padded_steps
from emjax.data.cutting import uncut
from emjax.data.data import Data
from emjax.data.frames import as_objects
from emjax.data.reading import ColumnNames, check_length
from emjax.data.survey import Design
from emjax.engine.algorithms.algorithm import Task
from emjax.execution.borrowing import Borrowed
from emjax.execution.placement import Placed
from emjax.execution.workers import Workers
from emjax.families.flags import Flag, stall_flags
from emjax.families.regression.design import term_names
from emjax.inference import errors, information
from emjax.inference.covariance import Covariance
from emjax.inference.inverse import Errors, Geometry, Inversion, geometry_of, invert
from emjax.models.idle import usual_capacity, with_idle
from emjax.models.model import M, Model, block_rows_for
from emjax.models.row_model import RowModel
from emjax.models.switching import Switching
from emjax.parameters.coordinates import Chart
from emjax.parameters.parametrised import n_free
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import add, replace, take

_LEAST_ROWS_IN_USE = 0.5

_NO_VARIATIONAL_ERRORS = (
    "The estimates are posterior means. No standard errors or intervals are given, since the "
    "variational posterior takes the labels to be independent of the parameters, and so is too "
    "narrow. For those, give the number of components in use to fit or to sample_posterior."
)


def are_occupied(counts: Counts, scales: Scales) -> Bool[np.ndarray, " k"]:
    """Mark the components that hold at least half a row."""
    return np.asarray(counts) >= _LEAST_ROWS_IN_USE * np.asarray(scales.row_weight)


@dataclass(frozen=True, eq=False)
class Fitted(Generic[M]):
    """A fitted model with its data and settings. It caches what inference computes from them."""

    model: M
    """The estimate. Like everything here but `header`, it has no column names."""
    template: M
    """The model as it was given to `fit`."""
    task: Task
    """The settings of the fit, without its blocks."""
    searches: bool
    """Whether the search was allowed its moves."""
    counts: Counts
    header: Header
    placed: Placed
    kept: np.ndarray | None
    """Which of the user's rows these are, if some had no weight."""
    stand_in: Model
    """The estimate in the form that was run, whose code other sizes and structures share."""
    design: Design | None = None
    """How the rows were sampled, if they are a survey's."""
    source: Source = field(default_factory=Source)
    """The table that the rows came from, by whose index other values are matched to them."""
    _found: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def fixed(self) -> Fixed:
        """The names of the parameters that were held."""
        return self.task.fixed

    @property
    def blocks(self) -> Blocks:
        """The rows, as they were laid out for the fit's passes."""
        return self.placed.blocks

    @property
    def n_observations(self) -> float:
        """The sum of the rows' weights."""
        return float(self.blocks.scales.total_weight)

    @property
    def survey(self) -> str | None:
        """A survey's design in words, or None for any other data."""
        return self.design and self.design.describe()

    @property
    def df(self) -> int | None:
        """The degrees of freedom of a survey's errors, or None for any other data."""
        return self.design and self.design.df()

    @property
    def occupied(self) -> tuple[int, ...] | None:
        """The components that a variational fit uses, or None for any other fit."""
        if not self.task.algorithm.bounds_evidence:
            return None
        return tuple(np.flatnonzero(are_occupied(self.counts, self.blocks.scales)).tolist())

    def refuse_survey(self, purpose: str) -> None:
        """Raise if the rows are a survey's, for a purpose that needs a true likelihood."""
        if self.design:
            raise RefusalError(
                f"{purpose} needs independent rows, and these are a survey's; use Wald intervals, "
                "delta or the nonparametric bootstrap, which allow for the design"
            )

    def live(self) -> "Fitted[M]":
        """Return this object, for work that needs the data. `Saved.live` raises instead."""
        return self

    def rows(self) -> Data:
        """Give the data in their order. Raise if they are not in memory."""
        if (rows := self.placed.rows) is None:
            raise RefusalError(
                "this needs the rows in memory, and the fit was to a stream or on a mesh"
            )
        if isinstance(rows, Borrowed):
            return rows.checked()
        return uncut(self.blocks, rows) if isinstance(rows, int) else rows

    def findings(self, columns: ColumnNames) -> list[str]:
        """Describe each flag that the model raises, in one sentence."""
        words = columns, term_names(self.header.x, False), self.model.latent_name
        sentences = (flag.describe(*words) for flag in self._flags)
        return list(filter(None, dict.fromkeys(sentences)))

    def errors(self, method: str, clusters: Any) -> Errors:
        """Give the standard errors, with the keys and shapes of the parameters."""
        return self.inverse_information(method, clusters)[2]

    def covariance(self, method: str, clusters: Any) -> Covariance:
        """Give the covariance matrix of the distinct entries."""
        loadings = self.inverse_information(method, clusters)[1]
        return Covariance.of(self.model, self.header, loadings)

    def chart(self) -> Chart[M]:
        """Make free coordinates around the estimate."""
        return Chart(self.model, self.fixed, self.blocks.scales)

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return n_free(self.model, self.header, self.fixed)

    @cached_property
    def _flags(self) -> list[Flag]:
        with full_precision(), self.placed.reading():
            counts = np.pad(self.counts, (0, self.stand_in.n_latent - len(self.counts)))
            if self.task.algorithm.bounds_evidence:
                flags = to_host(_algorithms_flags(self.stand_in, counts, self.task.on(self.blocks)))
            else:
                flags = to_host(_flags(self.stand_in, counts, self._blocks_in_order, self.fixed))
        k = self.model.n_latent
        return [replace(f, raised=f.raised[:k], columns=take(f.columns, slice(k))) for f in flags]

    @cached_property
    def _unidentified(self) -> Bool[np.ndarray, " entries"]:
        """The entries, flattened, that a pass over the rows has shown not to be identified."""
        masks = {name: np.zeros(v.size, bool) for name, v in self.model.parameters().items()}
        for flag in self._flags:
            for name, mask in flag.entries.items():
                masks[name] |= np.ravel(mask)[: masks[name].size]  # Idle components come last.
        return np.concatenate([np.zeros(0, bool), *jax.tree.leaves(masks)])

    @cached_property
    def _padded(self) -> tuple[Any, Any]:
        """The model and its counts, with the idle components that its code was compiled for."""
        # The weight of a lone component is exactly known, which idle ones would hide.
        k = self.model.n_latent
        capacity = usual_capacity(k) if self.placed.plan.component_capacity and k > 1 else None
        model = with_idle(self.model, capacity)
        return model, np.pad(self.counts, (0, model.n_latent - len(self.counts)))

    @cached_property
    def _blocks_in_order(self) -> Blocks:
        """The blocks; for padded sequences, a tile in which recursions have a set length."""
        if not (isinstance(self.blocks, Blocks) and self.blocks.tiling and self.blocks.n_filled):
            return self.blocks
        rows = padded_steps(self.rows())
        blocks = self.model.cut(rows, block_rows_for(self.stand_in, self.header))
        return replace(blocks, scales=self.blocks.scales)

    @cached_property
    def unpadded(self) -> "Fitted[M]":
        """This fit with no idle components and no unfilled blocks, so that any gradient works."""
        plan = self.placed.plan
        if self.placed.reader and self.placed.rows is not None:
            rows = self.rows()
            blocks = self.model.cut(rows, plan.block_rows)
            return dataclasses.replace(self, placed=Placed(blocks, plan, rows.n_rows))
        if plan.row_capacity is None:
            return self
        blocks = self._blocks_in_order.trimmed()
        plan = plan._replace(row_capacity=None, component_capacity=None, n_shares=1)
        return dataclasses.replace(self, placed=self.placed._replace(blocks=blocks, plan=plan))

    @cached_property
    def log_certainty(self) -> float:
        """The log-probability of the likeliest labels given the data, for ICL."""
        if not isinstance(self.model, Switching):
            return 0.0
        with full_precision(), self.placed.reading():
            return float(_log_certainty(self.stand_in, self._blocks_in_order))

    def log_likelihood(self) -> float:
        """Make a pass over the rows for the log-likelihood of the estimate."""
        with full_precision(), self.placed.reading():
            return float(_log_likelihood(self.stand_in, self._blocks_in_order))

    def reason_for_no_errors(self) -> str | None:
        """Say why this fit can have no standard errors, if that is so."""
        if self.task.algorithm.bounds_evidence:
            return _NO_VARIATIONAL_ERRORS
        if not self.task.algorithm.maximizes_likelihood:
            name = type(self.task.algorithm).__name__
            return f"No standard errors: {name} does not maximise the likelihood."
        if self.n_parameters > errors.MAX_PARAMETERS:
            return f"No standard errors above {errors.MAX_PARAMETERS:,} parameters."
        return None

    def inverse_information(self, method: str = "observed", clusters: Any = None) -> Inversion:
        """Invert the information by `method`. Without clusters, the result is cached."""
        errors.check_size(self.n_parameters)
        if reason := self.reason_for_no_errors():
            raise RefusalError(reason)
        if clusters is None and method in self._found:
            return self._found[method]
        (model, counts), scales, fixed = self._padded, self.blocks.scales, self.fixed
        products = partial(information.score_products, model, self._blocks_in_order, self.fixed)
        needs_check = errors.needs_rows(method) and not isinstance(model, RowModel)
        units = self.design
        if clusters is not None or units or needs_check:
            rows = self.rows()
            units = errors.read_clusters(model, rows, method, self._of_kept_rows(clusters), units)
            if units is not None:
                products = partial(information.cluster_products, model, rows, scales, units, fixed)
        with full_precision(), self.placed.reading():
            sources = method, self._observed, products, self.design is not None
            matrices = errors.matrices_for(*sources, model, scales, fixed)
            matrices, geometry = to_host((matrices, geometry_of(model, counts, scales, fixed)))
        real = _real_entries(model, self.model)
        geometry = Geometry(geometry.jacobian[real], geometry.on_boundary[real], geometry[2])
        with np.errstate(all="ignore"):
            inverse, loadings, found = invert(*matrices, geometry, self.model, self._unidentified)
        result = inverse, loadings, {name: found[name] for name in model.parameter_names()}
        return result if clusters is not None else self._found.setdefault(method, result)

    def _of_kept_rows(self, clusters: Any) -> Any:
        if clusters is None or isinstance(clusters, str):
            return clusters
        n_rows = self.rows().n_rows if self.kept is None else len(self.kept)
        clusters = self.source.matched(clusters, "clusters", n_rows)
        if self.kept is None:
            return clusters
        check_length(clusters := as_objects(clusters, "clusters"), "clusters", n_rows)
        return clusters[self.kept]

    def _observed(self, by_louis: bool) -> Any:
        def of_share(share: Blocks) -> Any:
            return information.observed_information(self._padded[0], share, self.fixed, by_louis)

        if by_louis not in self._found:
            with Workers(count := self.placed.plan.n_shares) as workers, self.placed.reading():
                blocks = self._blocks_in_order
                shares = jax.device_put(blocks).shares(count) if count > 1 else [blocks]
                terms = workers.map(of_share, shares)
            self._found[by_louis] = add(*to_host(terms))
        return self._found[by_louis]


def _real_entries(padded: Model, model: Model) -> Int[np.ndarray, " entries"]:
    """Find the entries of `model` among the flattened ones of its copy with idle components."""
    values, structure = jax.tree.flatten(padded.parameters())
    places, first = [np.zeros(0, int)], 0
    for value, real in zip(values, structure.flatten_up_to(model.parameters())):
        numbers = first + np.arange(value.size).reshape(value.shape)
        places.append(np.ravel(numbers[tuple(map(slice, real.shape))]))
        first += value.size
    return np.concatenate(places)


@compiled()
def _log_likelihood(model: Model, blocks: Blocks) -> Scalar:
    return blocks.total(lambda shard: model.log_likelihood(replace(shard, is_brief=True)))


@compiled()
def _log_certainty(model: Switching, blocks: Blocks) -> Scalar:
    return blocks.total(model.log_certainty)


@compiled()
def _algorithms_flags(model: Model, counts: Counts, task: Task) -> list[Flag]:
    return task.algorithm.flags(model, counts, task)


@compiled("fixed")
def _flags(model: Model, counts: Counts, blocks: Blocks, fixed: Fixed) -> list[Flag]:
    costly = model.costly_flags(counts, blocks, fixed)
    # The geometry of the errors reads these flags' entries itself.
    plain = [replace(flag, entries={}) for flag in model.flags(counts, blocks.scales, fixed)]
    return plain + costly + stall_flags(model)
