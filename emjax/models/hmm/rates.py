"""Transitions in continuous time, at a constant rate for each move that is allowed.

The missing data are the whole path between two visits. Its sufficient statistics are the number of
each move and the time in each state, and their expectations are derivatives of the matrix
exponential (Bladt & Sørensen 2005). They stand in one matrix, with the times on its diagonal.

Where a fast move is made thousands of times between two visits, nearly all the information is
missing, and that EM crawls. Only some very short intervals could reveal such a rate. So if the data
have those, the missing data are just the states at the visits, and the M-step is Newton's.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.flags import Flag
from emjax.families.regression import design
from emjax.families.status import Status
from emjax.models.hmm import rate_arguments
from emjax.models.hmm.chances import ignores_order, in_order
from emjax.models.hmm.smoothed import of_counts
from emjax.models.hmm.transitions import (
    Crude,
    Matrix,
    Moves,
    Transitions,
    axes_of_moves,
    reachable,
    reciprocal,
)
from emjax.models.selector import Shares
from emjax.numerics import exponential
from emjax.numerics.newton import Newton
from emjax.numerics.small_matrices import product, transposed
from emjax.numerics.special import ratio, safe_log, times_log
from emjax.parameters.chosen import BaselineRates, Chosen, as_mask
from emjax.parameters.constraints import Constraint, Mask
from emjax.parameters.parametrised import Layout, completed, require_parameters
from emjax.parameters.prior import Prior
from emjax.parameters.restricted import held_entries
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import Scalar, UserData
from emjax.runtime.precision import optional_floats
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace

_FEW_MOVES = 1e-3
_IN_DOUBT = 0.01
_STIFF, _SHORT = 300, 0.05
"""The rates may be stiff if a twentieth of the intervals are 300 times shorter than the mean."""


@functools.lru_cache(64)
def _unscaled(allowed: Mask) -> BaselineRates:
    """Planning a fit counts the parameters many times, and a small fit notices that."""
    return BaselineRates.of(np.array(allowed))


class Rates(Transitions):
    """Moves in continuous time, as the `transition` of an `HMM` or a `MarkovChain`.

    The data need `time`. With `gate_x`, the rate of a move over an interval is `rates` times
    `exp(rate_coef @ x)`, for the covariates of the interval's earlier row (Kalbfleisch & Lawless
    1985; Jackson 2011).

    Args:
        allowed: A square matrix, whose entries off the diagonal mark the moves that can happen
            directly, from the row's state to the column's.
        exact: Absorbing states, such as death, whose rows have the very time of their entry.
        covariates_on: The moves whose rates depend on `gate_x`, as pairs of states. By default all.
        rates: Each move's rate for a unit of time, at covariates of zero; shape `(k, k)`. A
            diagonal that is given is ignored, and an estimate has zeros there.
        rate_coef: The logs of the hazard ratios, shape `(k, k, covariates)`.

    Examples:
        >>> import emjax as em
        >>> rates = em.Rates([[0, 1], [1, 0]], rates=[[0, 0.5], [2, 0]])
        >>> model = em.MarkovChain(2, transition=rates, initial="given")
        >>> model.transition_matrix(elapsed=1.0).round(3).tolist()
        [[0.816, 0.184], [0.734, 0.266]]
    """

    allowed: Mask = eqx.field(static=True)
    exact: tuple[int, ...] = eqx.field(static=True)
    covariates_on: tuple[tuple[int, int], ...] = eqx.field(static=True)
    rates: Float[Array, "k k"] | None
    rate_coef: Float[Array, "k k covariates"] | None
    _has_gate_x: bool | None = eqx.field(static=True, repr=False)
    """Whether the data that it is bound to have covariates for it."""
    _may_be_stiff: bool = eqx.field(static=True, repr=False)
    """Whether their intervals differ in length by orders of magnitude."""

    def __init__(
        self,
        allowed: UserData,
        *,
        exact: int | Iterable[int] = (),
        covariates_on: Iterable[tuple[int, int]] | None = None,
        rates: UserData = None,
        rate_coef: UserData = None,
    ):
        marks = rate_arguments.read_allowed(allowed)
        self.allowed, self.exact = as_mask(marks), rate_arguments.read_exact(exact, marks)
        self.covariates_on = rate_arguments.read_moves(covariates_on, marks)
        self.rates, self._may_be_stiff = optional_floats(rates, "rates"), False
        self.rate_coef, self._has_gate_x = optional_floats(rate_coef, "rate_coef"), None

    @property
    def has_covariates(self) -> bool:
        return bool(self._has_gate_x) or self.rate_coef is not None

    @property
    def has_closed_form(self) -> bool:
        return not (self.has_covariates or self._may_be_stiff)

    def _marks(self) -> Bool[np.ndarray, "k k"]:
        return np.array(self.allowed)

    def _with_covariates(self) -> Bool[np.ndarray, "k k"]:
        marks = np.zeros_like(self._marks())
        marks[tuple(np.array(self.covariates_on, int).reshape(-1, 2).T)] = True
        return marks

    # The probabilities of the moves

    def _log_rates(self, gate_x: design.Covariates) -> Float[Array, "moves #rows"]:
        """Give the log of each allowed move's rate. Adding logs keeps far covariates in range."""
        require_parameters(self)
        assert self.rates is not None
        moves = self._marks().nonzero()
        logs = safe_log(self.rates[moves])[:, None]
        if self.rate_coef is None:
            return logs
        assert gate_x is not None
        return logs + self.rate_coef[moves] @ gate_x

    def rates_at(self, block: Block | None) -> Moves:
        """Give the rates of the moves into each row, with zeros on the diagonal."""
        own = jnp.exp(self._log_rates(block and block.gate_x))
        places = np.where(self._marks(), self._marks().cumsum().reshape(self._marks().shape), 0)
        return jnp.pad(own, ((1, 0), (0, 0)))[places]

    def _is_timed(self, block: Block) -> Bool[Array, "k rows"]:
        """Mark the exact states of the rows that were seen. Other rows only ask what may be."""
        is_seen = (block.weights > 0) | (False if block.labels is None else block.labels >= 0)
        return jnp.logical_and(np.isin(range(len(self.allowed)), self.exact)[:, None], is_seen)

    def moves(self, block: Block | None) -> Moves:
        assert block is not None and block.elapsed is not None
        rates = self.rates_at(block)
        chances = exponential.chances(rates, block.elapsed)
        if not self.exact:
            return chances
        return jnp.where(self._is_timed(block), product(chances, rates), chances)

    def log_moves(self, block: Block | None) -> Moves:
        return safe_log(self.moves(block))

    def step_matrices(self, block: Block | None) -> Moves:
        rates = self.rates_at(block)
        rates /= jax.lax.stop_gradient(rates.sum(1).max(0))
        return rates + np.eye(len(rates), dtype=rates.dtype)[..., None] * (1 - rates.sum(1))

    def mean_stays(self, block: Block | None) -> Float[Array, "k #rows"]:
        return reciprocal(self.rates_at(block).sum(1))

    # The two steps

    def counted(self, block: Block, moves: Moves, pairs: Moves) -> Moves:
        return pairs if self._may_be_stiff else self._paths(block, moves, pairs)

    def _paths(self, block: Block, moves: Moves, pairs: Moves) -> Moves:
        """Give the expected number of each move, and on the diagonal the time in each state."""
        assert block.elapsed is not None
        # Dividing both by a constant keeps the square of a tiny chance out of the derivative.
        is_open = moves > jnp.finfo(moves.dtype).tiny ** 0.9
        unit = jax.lax.stop_gradient(jnp.where(is_open, moves, 1))
        weights = jnp.where(is_open, pairs / unit, 0) / jnp.where(is_open, moves / unit, 1)
        rates, last_moves = self.rates_at(block), 0
        if self.exact:  # The entry is a last move, from whatever state the interval ended in.
            timed = jnp.where(self._is_timed(block), weights, 0)
            weights = weights - timed + product(timed, transposed(rates))
            last_moves = product(transposed(moves), timed)
            last_moves = last_moves if self.has_covariates else last_moves.sum(-1, keepdims=True)
        slopes = exponential.slopes(rates, block.elapsed, weights)
        is_time = np.eye(len(rates), dtype=bool)[..., None]
        return jnp.where(is_time, slopes, rates * (slopes + last_moves))

    def expected_log_density(self, block: Block | None, counts: Moves) -> Scalar:
        if self._may_be_stiff:
            return super().expected_log_density(block, counts)
        (origins, ends), logs = self._marks().nonzero(), self._log_rates(block and block.gate_x)
        exposed = counts[origins, origins] * jnp.exp(logs)
        return (times_log(counts[origins, ends], logs) - exposed).sum()

    def maximize(
        self, counts: Matrix, by_row: Responsibilities, fixed: Fixed, prior: Prior | None
    ) -> Self:
        if not self.has_closed_form:
            rows = of_counts(by_row, "moves")
            return Newton().ascend(self, rows.objective(Rates.expected_log_density, fixed))
        if "rates" in fixed or self.rates is None:
            return self
        return replace(self, rates=ratio(counts * self._marks(), counts.diagonal(), self.rates))

    def start(self, crude: Crude, block: Block) -> Self:
        """Divide the moves by the time spent. One that took several is shared among the first."""
        marks, pairs = self._marks(), crude.pairs
        leads_to = marks[..., None] & reachable(marks) & ~marks[:, None]
        leads_to &= ~np.eye(len(marks), dtype=bool)[:, None]
        shares = (leads_to / np.maximum(leads_to.sum(1, keepdims=True), 1)).astype(pairs.dtype)
        moves = pairs * marks + (shares * pairs[:, None]).sum(-1)
        one_step = pairs.sum() / (block.weights > 0).sum(dtype=pairs.dtype)
        spans = crude.spans + one_step * ratio(crude.spans.sum(), pairs.sum(), 1)
        rates = ratio(moves + 0.5 * one_step * marks, spans, marks.astype(pairs.dtype))
        if not self.has_covariates:
            return completed(self, {"rates": rates})
        assert block.gate_x is not None
        none = jnp.zeros((*marks.shape, len(block.gate_x)), pairs.dtype)
        if self.rate_coef is not None:
            rates *= jnp.exp(-self.rate_coef @ (block.gate_x @ block.weights) / block.weights.sum())
        return completed(self, {"rates": rates, "rate_coef": none})

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        def totals(block: Block, smoothed: PyTree) -> tuple[Matrix, Array]:
            is_timed, states = self._is_timed(block), smoothed.states
            doubts = jnp.where(is_timed, jnp.minimum(states, states.sum(0) - states), 0)
            counts = smoothed.chain_counts.moves
            paths = self._paths(block, self.moves(block), counts) if self._may_be_stiff else counts
            return paths.sum(-1), doubts.sum(-1)

        assert self.rates is not None
        (moves, doubts), unit = responsibilities.sum(totals), responsibilities.scales.row_weight
        is_free = ~held_entries(self.constraints(None)["rates"], "rates", moves.shape, fixed)
        is_free &= self._marks()
        unseen = is_free & (moves < _FEW_MOVES * unit)
        flags = [
            self._flag(
                f"the data show no move to state {end}, so its rate has no estimate but zero; "
                "leave it out of allowed",
                unseen & (np.arange(len(moves)) == end),
            )
            for end in np.flatnonzero(is_free.any(0))
        ]
        if self.has_covariates:
            limit = 0.9 * math.log(float(jnp.finfo(moves.dtype).max))
            is_far = is_free & ~unseen & (jnp.abs(safe_log(self.rates)) > limit)
            message = (
                "a rate at covariates of zero is past the range of floats, so this is no maximum; "
                "centre the covariates"
            )
            flags.append(self._flag(message, is_far))
        message = (
            "entries are timed exactly, but the rows do not show which those are; give the state "
            "a response that no other has, such as a level or a PointMass"
        )
        return [*flags, Flag(Status.CONVERGED, message, doubts > _IN_DOUBT * unit)]

    def _flag(self, message: str, moves: Bool[Array, "k k"]) -> Flag:
        entries = {"rates": moves}
        if self.rate_coef is not None:
            own = moves & self._with_covariates()
            entries["rate_coef"] = jnp.broadcast_to(own[..., None], self.rate_coef.shape)
        return Flag(Status.CONVERGED, message, moves.any(1), entries=entries)

    # The parameters

    def parameter_names(self) -> tuple[str, ...]:
        # A blank one may yet get covariates, as one that is being loaded does.
        is_open = self._has_gate_x is None and self.rates is None and bool(self.covariates_on)
        return ("rates", "rate_coef") if self.has_covariates or is_open else ("rates",)

    def parameters(self) -> dict[str, Array]:
        values = {"rates": self.rates, "rate_coef": self.rate_coef}
        return {name: value for name, value in values.items() if value is not None}

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        covariates, units = scales.gate_x if scales and self.has_covariates else None, {}
        if scales and scales.elapsed and self.rates is not None:
            units["centre"] = centre = covariates and covariates.centre
            logs = self._log_rates(None if centre is None else centre[:, None])
            units["moves_in_a_step"] = jnp.exp(logs[:, 0]) * scales.elapsed.centre
        rates = BaselineRates.of(self._marks(), **units) if units else _unscaled(self.allowed)
        found: dict[str, Constraint] = {"rates": rates}
        if "rate_coef" in self.parameter_names():
            rule = "zero but for the moves that are allowed, and are among any covariates_on"
            slopes = design.Slopes(covariates, unit=1.0)
            found["rate_coef"] = Chosen.at(self._with_covariates(), slopes, rule)
        return found

    def stacked_layout(self, k: int, header: Header) -> Layout:
        terms = design.term_names(header.gate_x, False, "log")
        own = {"rates": axes_of_moves(k), "rate_coef": (*axes_of_moves(k), terms)}
        return {name: own[name] for name in self.parameter_names()}

    def possible(self, k: int) -> Bool[np.ndarray, "k k"]:
        return reachable(self._marks())

    def timed_exactly(self) -> tuple[int, ...]:
        return self.exact

    def can_reorder(self) -> bool:
        return ignores_order(self._marks()) and ignores_order(self._with_covariates())

    def is_symmetric(self) -> bool:
        return self.can_reorder() and not self.parameters()

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        moved = self.updated({n: in_order(value, order) for n, value in self.parameters().items()})
        if is_traced(order):  # Compiled code sorts only states whose moves are alike.
            return moved
        places = np.argsort(order).tolist()
        return replace(
            moved,
            allowed=as_mask(in_order(self._marks(), order)),
            exact=tuple(sorted(places[state] for state in self.exact)),
            covariates_on=tuple(sorted((places[i], places[j]) for i, j in self.covariates_on)),
        )

    # Meeting the data

    def describe(self) -> str:
        return f", transition=Rates({f'exact={list(self.exact)}' if self.exact else ''})"

    def n_classes(self) -> int:
        return len(self.allowed)

    def sized(self, *outputs: int) -> Self:
        if outputs[-1] != len(self.allowed):
            raise RefusalError(f"allowed is for {len(self.allowed)} states, not {outputs[-1]}")
        return self

    def without_self_moves(self, k: int) -> Self:
        raise RefusalError("dwell counts steps, so it cannot be combined with Rates")

    def uses(self) -> set[str]:
        return {"elapsed", "gate_x"} if self.covariates_on else {"elapsed"}

    def bind(self, data: Data) -> Self:
        if data.elapsed is None:
            raise RefusalError("Rates needs the time of each row: Data(y, sequence=..., time=...)")
        if self.rate_coef is not None and data.gate_x is None:
            raise RefusalError("the model has rate_coef, so it needs covariates as gate_x")
        if self.exact and data.truncation is not None:
            raise RefusalError("truncated rows cannot be combined with states that are exact")
        changes: dict[str, Any] = {}
        if not is_traced(data.elapsed) and (gaps := np.extract(data.elapsed, data.elapsed)).size:
            changes["_may_be_stiff"] = bool(gaps.mean() > _STIFF * np.quantile(gaps, _SHORT))
        if self.rates is not None and self.rates.shape[-2:] == self._marks().shape:
            is_diagonal = np.eye(len(self.allowed), dtype=bool)
            changes["rates"] = array_module(self.rates).where(is_diagonal, 0, self.rates)
        has_gate_x = data.gate_x is not None and bool(self.covariates_on)
        return replace(self, _has_gate_x=has_gate_x, **changes)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        intervals = (np.asarray(data.positions) > 0) & (np.asarray(data.unit_weights) > 0)
        if not intervals.any():
            raise RefusalError("no sequence has a second visit, so the data show no move")
        if self.has_covariates and not fixed.at_least_partly_held & {"rates", "rate_coef"}:
            x = np.asarray(data.gate_x)[intervals]
            design.refuse_collinear(x, "gate_x", data.names.gate_x, True)
