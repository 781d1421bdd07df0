"""What inference starts from: a fitted model with its data, or with its saved results."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Generic, NoReturn

import jax
import numpy as np
from jaxtyping import Bool, Int

from emjax.data.alignment import Source
from emjax.data.blocks import Blocks
from emjax.data.completed import Incomplete
from emjax.data.data import Data, Unit
from emjax.data.long_tables import naming_given_rows
from emjax.data.reading import ColumnNames
from emjax.data.survey import Design
from emjax.engine.algorithms.algorithm import Task
from emjax.execution.passes import Passes
from emjax.execution.placement import Placed
from emjax.families.regression.design import term_names
from emjax.inference import errors, information
from emjax.inference.covariance import Covariance
from emjax.inference.information import Square
from emjax.inference.inverse import Errors, Geometry, Inversion, geometry_of, invert
from emjax.models.model import M, Model, effort_for_a_pass
from emjax.models.naming import given_names
from emjax.parameters.entries import entries
from emjax.parameters.parametrised import n_free
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import Counts, UserData
from emjax.runtime.precision import to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace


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
    unit: Unit
    n_units: float
    """The sum of the weights of the independent rows, groups or sequences."""
    design: Design | None = None
    """How the rows were sampled, if they are a survey's."""
    source: Source = field(default_factory=Source)
    """The table that the rows came from, by whose index other values are matched to them."""
    incomplete: Incomplete | None = None
    """That table, if it is in memory and has missing cells."""
    doubt: str | None = None
    """A sentence that says so, if the likelihood could not be computed finely enough."""
    numbering: Int[np.ndarray, " rows"] | None = None
    """The number of each row's group or sequence, before any rows without weight were dropped."""
    _inverses: dict[str, Inversion] = field(default_factory=dict, init=False)
    _matrices: dict[bool, Square] = field(default_factory=dict, init=False)

    @property
    def fixed(self) -> Fixed:
        """The names of the parameters that were held."""
        return self.task.fixed

    @property
    def scales(self) -> Scales:
        """The location, units and total weight of the rows."""
        return self.placed.blocks.scales

    @property
    def n_observations(self) -> float:
        """The sum of the rows' weights."""
        return float(self.scales.total_weight)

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
        return self.task.algorithm.occupied(self.counts, self.scales)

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
        return self.placed.data()

    def findings(self, columns: ColumnNames) -> list[str]:
        """Describe each flag that the model raises, in one sentence."""
        names = given_names(self.model, self.header.classes)
        words = columns, term_names(self.header.x, False), self.model.latent_name, names
        sentences = (flag.describe(*words) for flag in self.passes.flags)
        return list(filter(None, dict.fromkeys([*sentences, self.doubt])))

    def errors(self, method: str, clusters: UserData) -> Errors:
        """Give the standard errors, with the keys and shapes of the parameters."""
        return self.inverse_information(method, clusters)[2]

    def covariance(self, method: str, clusters: UserData) -> Covariance:
        """Give the covariance matrix of the distinct entries."""
        loadings = self.inverse_information(method, clusters)[1]
        return Covariance.of(self.model, list(entries(self.model, self.header)), loadings)

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return n_free(self.model, self.header, self.fixed)

    @cached_property
    def passes(self) -> Passes:
        """What makes passes over the rows at the estimate."""
        return Passes(self.model, self.counts, self.placed, self.task)

    @cached_property
    def differentiable(self) -> "Fitted[M]":
        """This fit, laid out so that any gradient works, in the estimate's own coordinates."""
        placed = self.passes.differentiable()
        return self if placed is self.placed else dataclasses.replace(self, placed=placed)

    @cached_property
    def log_certainty(self) -> float:
        """The log-probability of the likeliest labels given the data, for ICL."""
        return self.passes.log_certainty()

    @cached_property
    def _unidentified(self) -> Bool[np.ndarray, " entries"]:
        """The entries, flattened, that a pass over the rows has shown not to be identified."""
        masks = {name: np.zeros(v.size, bool) for name, v in self.model.parameters().items()}
        for flag in self.passes.flags:
            masks |= {name: masks[name] | mask for name, mask in flag.entries.items()}
        return np.concatenate([np.zeros(0, bool), *jax.tree.leaves(masks)])

    def reason_for_no_errors(self) -> str | None:
        """Say why this fit can have no standard errors, if that is so."""
        reason = self.task.algorithm.reason_for_no_errors()
        return reason or errors.describe_excess(self.n_parameters)

    def inverse_information(self, method: str = "observed", clusters: UserData = None) -> Inversion:
        """Invert the information by `method`. Without clusters, the result is cached."""
        if reason := self.reason_for_no_errors():
            raise RefusalError(reason)
        if clusters is None and method in self._inverses:
            return self._inverses[method]
        (model, counts, own), clustered = self.passes.for_derivatives, None
        needs_check = errors.needs_rows(method) and not model.traits.adds_over_rows
        if clusters is not None or self.design or needs_check:
            rows, given = self.rows(), self._of_kept_rows(clusters)
            with naming_given_rows(replace(rows, source=self.source)):
                units = errors.read_clusters(model, rows, method, given, self.design)
            clustered = None if units is None else (rows, units)
        with self.placed.reading():
            sources = partial(self._observed, model), model, self.passes.blocks
            matrices = to_host(errors.matrices_for(method, *sources, self.fixed, clustered))
            whole = geometry_of(model, counts, self.scales, self.fixed)
        jacobian, on_boundary, least = to_host(whole[:3])
        geometry = Geometry(jacobian[own], on_boundary[own], least, self._unidentified)
        with np.errstate(all="ignore"):
            result = invert(*matrices, geometry, self.model)
        return result if clusters is not None else self._inverses.setdefault(method, result)

    def _of_kept_rows(self, clusters: UserData) -> UserData:
        if clusters is None or isinstance(clusters, str):
            return clusters
        return self.source.of_kept_rows(clusters, "clusters", self.rows().n_rows, self.kept)

    def _observed(self, model: Model, by_louis: bool) -> Square:
        def of_share(blocks: Blocks) -> Square:
            effort, static = effort_for_a_pass(model, blocks), {"by_louis": by_louis}
            return information.observed_information.at(
                effort, model, blocks, fixed=self.fixed, **static
            )

        if by_louis not in self._matrices:
            self._matrices[by_louis] = self.passes.total(of_share)
        return self._matrices[by_louis]


@dataclass(frozen=True, eq=False)
class Saved:
    """The stored results of a fit. It answers as `Fitted` does, as far as it can without data."""

    model: Model
    header: Header
    fixed: Fixed
    _findings: list[str]
    _no_errors_because: str | None
    _errors: Errors | None
    _covariance: Covariance | None
    n_parameters: int
    n_observations: float
    log_certainty: float
    survey: str | None = None
    df: int | None = None
    occupied: tuple[int, ...] | None = None
    unit: Unit = "row"
    n_units: float | None = None
    """None if the file is of a release that did not count them."""

    def findings(self, columns: ColumnNames) -> list[str]:
        """Give the saved descriptions of the model's flags."""
        return self._findings

    def reason_for_no_errors(self) -> str | None:
        """Say why no standard errors were saved, if none were."""
        return self._no_errors_because

    def errors(self, method: str, clusters: UserData) -> Errors:
        """Give the saved standard errors. Raise if others are asked for."""
        if self._errors is None or method != "observed" or clusters is not None:
            self.live()
        return self._errors

    def covariance(self, method: str, clusters: UserData) -> Covariance:
        """Give the saved covariance matrix. Raise if there is none, or another is asked for."""
        self.errors(method, clusters)
        return self._covariance or self.live()

    def live(self) -> NoReturn:
        """Refuse work that needs the data."""
        raise RefusalError(
            "this needs the data, which a saved fit does not hold; "
            "emjax.fit(fit.model, data, fixed=fit.fixed) gives a fit that does"
        )
