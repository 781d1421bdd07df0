"""The result of `fit`."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Generic

import jax
import numpy as np
from jaxtyping import Array, Float

from emjax.algorithms.algorithm import Algorithm, M
from emjax.core.arguments import one_of
from emjax.core.blocks import Blocks
from emjax.core.data import Header, Names
from emjax.core.flags import Flag
from emjax.core.model import Model
from emjax.core.parameters import Fixed
from emjax.core.posterior import Counts
from emjax.core.precision import full_precision, to_host
from emjax.core.status import Status
from emjax.core.trees import add
from emjax.estimation.outcomes import Outcomes
from emjax.fitting.workers import Workers
from emjax.inference import information
from emjax.inference.information import Errors
from emjax.inference.profile import profile_likelihood
from emjax.inference.tables import Summary, align, estimate_table


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[M]):
    """A fitted model and how it was reached. `emjax.fit` makes it.

    Attributes:
        model: The fitted model.
        log_likelihood: Of `model`, with every constant; NaN for a model that defines none.
        status: How the winning start ended.
        n_iter: The iterations it made.
        trace: Its log-likelihood, plus any log-prior, at the start and after each iteration.
        start: Its starting values.
        starts: How each start ended: records of `init`, `status`, `log_likelihood` and `n_iter`.
        n_agreed: How many starts reached the same log-likelihood, the winner included.
        n_parameters: The number of free parameters.
        n_missing: The number of missing cells.
        fixed: The names of the parameters that were held.
    """

    model: M
    log_likelihood: float
    status: Status
    n_iter: int
    trace: Float[np.ndarray, " n_iter+1"]
    start: M
    starts: Outcomes
    n_agreed: int
    n_parameters: int
    n_missing: int
    fixed: Fixed
    _header: Header
    _counts: Counts
    _blocks: Blocks = field(repr=False)
    _n_shares: int
    _algorithm: Algorithm

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met at a regular maximum."""
        return self.status == Status.CONVERGED

    @property
    def n_observations(self) -> float:
        """The number of rows, or the sum of their weights."""
        return float(self._blocks.profile.total_weight)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Lower is better."""
        return 2 * self.n_parameters + self._deviance()

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Lower is better."""
        return math.log(self.n_observations) * self.n_parameters + self._deviance()

    @cached_property
    def icl(self) -> float:
        """BIC plus a penalty for doubt about each row's most probable label. Lower is better."""
        with full_precision():
            return self.bic - 2 * float(_log_certainty(self.model.named(Names()), self._blocks))

    def standard_errors(self) -> dict[str, np.ndarray]:
        """Errors from the observed information, with the keys and shapes of the parameters.

        A fixed parameter has 0. One on a boundary or not identified has NaN, with a warning.
        """
        information.warn_of_missing(self._errors)
        return {name: np.array(self._errors[name]) for name in self.model.parameter_names()}

    def profile(self, name: str, values: Sequence[Any]) -> Float[np.ndarray, " values"]:
        """The log-likelihood, plus any log-prior, maximised with one parameter held at each value.

        Each maximisation starts from the fitted model.
        """
        one_of("name", name, self.model.parameter_names())
        starts = [self.model.with_parameters({name: v}).shaped(self._header) for v in values]
        return profile_likelihood(starts, self._blocks, tuple(sorted({*self.fixed, name})))

    def summary(self, *, level: float = 0.95, standard_errors: bool = True) -> str:
        """The fit as text: criteria, how the starts ended, estimates, errors and intervals.

        Args:
            level: The coverage of the intervals.
            standard_errors: False leaves out errors and intervals, which take the time.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}")
        notes, errors = self._concerns(not self.converged), None
        if standard_errors and (reason := self._reason_for_no_errors()):
            notes.append(reason)
        elif standard_errors:
            errors = self._errors
            notes += filter(None, [information.describe_missing(errors)])
        parts = [
            self._heading(),
            *(textwrap.wrap(f"Note: {note}", 80) for note in notes),
            estimate_table(self.model, self._header, errors, self.fixed, level),
        ]
        return Summary("\n\n".join("\n".join(lines) for lines in parts))

    def __repr__(self) -> str:
        return f"<Fit of {self.model.describe()}: log-likelihood {self._height()}, {self.status}>"

    def _height(self) -> str:
        return f"{self.log_likelihood:.3f}" if self.model.has_likelihood() else "not available"

    def _deviance(self) -> float:
        if not self.model.has_likelihood():
            raise TypeError(
                f"{self.model.describe()} defines no log_density, so it has no criteria"
            )
        return -2 * self.log_likelihood

    def _reason_for_no_errors(self) -> str | None:
        if not self._algorithm.scores_likelihood:
            name = type(self._algorithm).__name__
            return f"No standard errors: {name} does not maximise the likelihood."
        if self.n_parameters > information.MAX_PARAMETERS:
            return f"No standard errors above {information.MAX_PARAMETERS:,} parameters."
        return None

    def _heading(self) -> list[str]:
        ending = f"{self.status} after {self.n_iter} iteration{'s' * (self.n_iter != 1)}"
        facts = [
            ["log-likelihood", self._height()],
            ["free parameters", str(self.n_parameters)],
            ["status", ending],
        ]
        if self.model.has_likelihood():
            facts.insert(2, ["AIC, BIC, ICL", f"{self.aic:.2f}, {self.bic:.2f}, {self.icl:.2f}"])
        if self.model.has_prior() and self.model.has_likelihood():
            facts.insert(1, ["with log-prior", f"{self.trace[-1]:.3f}"])
        if self.n_missing:
            facts.append(["missing cells", f"{self.n_missing:,}"])
        if len(self.starts) > 1:
            agreement = f"{self.n_agreed} of {len(self.starts)} agreed on this maximum"
            facts.append(["starts", f"{agreement} ({self.starts.tally()})"])
        title = f"{self.model.describe()} fitted to {self.n_observations:,.10g} observations"
        return [title, "", *align(facts, n_left=2)]

    def _concerns(self, with_advice: bool) -> list[str]:
        """What a reader must know before using the estimates, as one note or none."""
        sentences = [*self._findings, *[self.status.advice] * with_advice]
        return [" ".join(sentences)] if sentences else []

    @cached_property
    def _findings(self) -> list[str]:
        """Kept, since some take a pass over the data."""
        with full_precision():
            flags = _flags(self.model.named(Names()), self._counts, self._blocks, self.fixed)
        wording = self.model.columns, self.model.latent_name
        findings = dict.fromkeys(flag.describe(*wording) for flag in to_host(flags))
        return list(filter(None, findings))

    @cached_property
    def _errors(self) -> Errors:
        information.check_size(self.n_parameters)
        if reason := self._reason_for_no_errors():
            raise ValueError(reason)
        model = self.model.named(Names())
        with full_precision(), Workers(self._n_shares) as workers:
            blocks = jax.device_put(self._blocks)
            parts = workers.map(
                lambda share: information.observed_information(model, share, self.fixed),
                blocks.shares(self._n_shares),
            )
            total = add(*to_host(parts))
            errors = information.errors_from(total, model, self._counts, blocks.profile, self.fixed)
            errors = to_host(errors)
        return {name: errors[name] for name in model.parameter_names()}


@jax.jit
def _log_certainty(model: Model, blocks: Blocks) -> Float[Array, ""]:
    return model.log_certainty(blocks)


@partial(jax.jit, static_argnames="fixed")
def _flags(model: Model, counts: Counts, blocks: Blocks, fixed: Fixed) -> list[Flag]:
    from_data = model.costly_flags(counts, blocks, fixed)
    return model.flags(counts, blocks.profile, fixed) + from_data
