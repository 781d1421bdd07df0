"""What the loop asks of an algorithm.

An algorithm is a state machine that makes one proposal for each pass. So it runs the same in
compiled code, on threads and on a stream, and the compiled code holds just one copy of the E-step.
It also gives the part of its objective that is no sum over rows, and the flags that bear on a run.
"""

from abc import abstractmethod
from typing import Any, ClassVar, Generic, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from emjax.data.blocks import Blocks
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.engine.m_step import m_step
from emjax.engine.stopping import RULES
from emjax.families.flags import Flag, stall_flags
from emjax.models.latent.engine import require_e_step
from emjax.models.model import M, Model, effort_for_a_pass
from emjax.models.problem import check_row_count
from emjax.parameters.coordinates import Chart
from emjax.parameters.dirichlet import DirichletProcess
from emjax.parameters.prior import log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.compiling import compiled
from emjax.runtime.trees import Module, replace


class Task(Module):
    """Everything that stays the same throughout a run: the data, and how to iterate.

    Numbers are leaves, so changing them compiles nothing.
    """

    algorithm: "Algorithm"
    tol: Any
    max_iter: Any
    stop: str = eqx.field(static=True)
    fixed: Fixed = eqx.field(static=True)
    blocks: Any = None
    """`Blocks`, or data in shards. It is None until the data are laid out."""

    def on(self, blocks: Any) -> "Task":
        """Return the same settings for other blocks."""
        return replace(self, blocks=blocks)

    def chart(self, model: M) -> Chart[M]:
        """Make free coordinates around a model."""
        return Chart(model, self.fixed, self.blocks.scales)


class Proposal(Module, Generic[M]):
    """The parameters to evaluate in the next pass over the data."""

    model: M
    is_em_step: Bool[Array, ""] = eqx.field(converter=jnp.asarray)
    """An EM step from the current model must ascend. Anything else is kept only if it does."""
    memory: PyTree = None
    is_needless: Bool[ArrayLike, ""] | None = None
    """For an algorithm with a stopping rule of its own: whether that has just been met."""


class Evaluation(NamedTuple, Generic[M]):
    """What the last pass found."""

    proposal: Proposal[M]
    expectation: Expectation
    gain: Scalar
    kept: Bool[Array, ""]
    """Whether the proposal is now the current model."""
    previous: M
    """The current model before the pass."""

    def em_step(self, task: Task) -> M:
        """Make one EM step from the model that the pass evaluated."""
        return m_step(self.proposal.model, self.expectation, task.blocks, task.fixed)


class Algorithm(Module):
    """Chooses which parameters to evaluate next. The loop keeps or rejects them, and stops."""

    always_ascends: ClassVar[bool] = True
    """Whether the loop may insist on ascent. If not, it keeps every step that is finite."""
    maximizes_likelihood: ClassVar[bool] = True
    """Whether it maximises the likelihood. If not, a run ends with a pass to compute that."""
    rows: ClassVar[Literal["whole", "shared", "padded"]] = "shared"
    """The freest form in which it can read the rows. It may need them "whole", in one place. They
    may be "shared" among threads and shards, if its E-step adds. They may also be merged and
    "padded" to a size that other fits have, if it needs nothing but E- and M-steps."""
    noise: ClassVar[float] = 0
    """How far apart, in log-likelihood, its random draws may leave two runs at one maximum."""

    def check(self, model: Model, data: Data, task: Task) -> None:
        """Raise if the algorithm makes no sense for this problem."""
        require_e_step(model, type(self).__name__)
        if isinstance(model.prior, DirichletProcess):
            model.prior.refuse()

    def check_size(self, model: Model, data: Data) -> None:
        """Raise if the data are too few to start every component from."""
        check_row_count(model, data)

    def default_tol(self, stop: str) -> float:
        """Give the usual tolerance under a stopping rule. Raise if it cannot follow that rule."""
        return RULES[stop].default_tol

    def cut(self, model: Model, data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
        """Cut the rows into the blocks that the algorithm's passes read."""
        return model.cut(data, block_rows, n_shares)

    def head_start(self) -> int:
        """Count the first iterations, in which a run's pace says nothing of where it will end."""
        return 0

    def first(self, start: M, task: Task, key: PRNGKeyArray) -> Proposal[M]:
        """Propose the start, with the algorithm's initial memory."""
        return Proposal(start, True)

    def e_step(self, proposal: Proposal, task: Task) -> Expectation:
        """Make one pass over the rows at the proposed parameters."""
        return proposal.model.e_step(task.blocks)

    def penalty(self, proposal: Proposal, expectation: Expectation, task: Task) -> Scalar:
        """Give the part of the objective that is no sum over rows: by default, the log-prior."""
        return log_prior(proposal.model, expectation.log_likelihood.dtype)

    def flags(self, model: Model, counts: Counts, task: Task) -> list[Flag]:
        """Report those of a model's irregularities that bear on a run's status."""
        return model.flags(counts, task.blocks.scales, task.fixed)

    @abstractmethod
    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        """Choose the parameters for the next pass, given what the last one found."""

    # The end of a fit, on the host

    def final_flags(self, model: Model, counts: Counts, task: Task) -> list[Flag]:
        """Report every irregularity of an estimate, also those that take a pass to find."""
        effort = effort_for_a_pass(model, task.blocks)
        return _final_flags.at(effort, model, counts, task.blocks, fixed=task.fixed)

    def occupied(self, counts: Counts, scales: Scales) -> tuple[int, ...] | None:
        """List the components that hold rows, if this algorithm chooses how many do."""
        return None

    def reason_for_no_errors(self) -> str | None:
        """Say why its estimates have no standard errors, if that is so."""
        if self.maximizes_likelihood:
            return None
        return f"No standard errors: {type(self).__name__} does not maximise the likelihood."


@compiled("fixed")
def _final_flags(model: Model, counts: Counts, blocks: Blocks, fixed: Fixed) -> list[Flag]:
    costly = model.costly_flags(counts, blocks, fixed)
    # The geometry of the errors reads these flags' entries itself.
    plain = [replace(flag, entries={}) for flag in model.flags(counts, blocks.scales, fixed)]
    return plain + costly + stall_flags(model)
