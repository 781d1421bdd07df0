"""Mixing weights: constant, or a softmax of covariates."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.flags import Flag
from emjax.families.regression import design
from emjax.families.status import Status
from emjax.models.selector import Selector, Shares
from emjax.numerics.maximizer import Maximizer
from emjax.numerics.newton import Newton
from emjax.numerics.special import safe_log, times_log
from emjax.parameters.chosen import Chosen, as_mask
from emjax.parameters.constraints import Constraint, Mask, Real, Simplex
from emjax.parameters.parametrised import ComponentAxis, Layout, completed, numbered, parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.parameters.zeros import NotesZeros
from emjax.runtime.aliases import ByComponent, Counts
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace

NEVER = -1e4
"""Log-odds whose odds are exactly zero."""


class Gate(Selector):
    """The probability of each component for a row, before its response is seen."""

    @abstractmethod
    def log_weights(self, block: Block) -> Float[Array, "k #rows"]:
        """Compute the log of each component's mixing weight, for each row or for all at once."""

    @abstractmethod
    def maximize(self, responsibilities: Responsibilities, fixed: Fixed) -> Self:
        """Make the gate's M-step."""

    @abstractmethod
    def start(self, proportions: Counts, block: Block) -> Self:
        """Fill in missing parameters, so that the mixing weights are about `proportions`."""

    def weighted_log_densities(self, block: Block, resp: ByComponent) -> Float[Array, " gates"]:
        """Sum `resp` times the log mixing weights; in an HMM, for each state that is left."""
        return times_log(resp, self.log_weights(block)).sum((-2, -1)).reshape(-1)


class ConstantGate(Gate, NotesZeros):
    """Mixing weights that are the same for every row."""

    weights: Float[Array, " k"] = parameter(Simplex())

    def log_weights(self, block: Block) -> Float[Array, "k 1"]:
        return safe_log(self.weights / self.weights.sum())[:, None]

    def maximize(self, responsibilities: Responsibilities, fixed: Fixed) -> Self:
        counts = responsibilities.counts
        return self if "weights" in fixed else replace(self, weights=counts / counts.sum())

    def start(self, proportions: Counts, block: Block) -> Self:
        return completed(self, {"weights": proportions})

    def takes_idle(self) -> bool:
        return True

    def stacked_layout(self, k: int, header: Header) -> Layout:
        return {"weights": (ComponentAxis(numbered(k)),)}

    def entries_of(self, empty: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        return {"weights": empty}


class CovariateGate(Gate):
    """Mixing weights that depend on `gate_x`, or else on `x`."""

    _has_own_covariates: bool = eqx.field(static=True, default_factory=bool, init=False, repr=False)
    _allowed: Mask | None = eqx.field(
        static=True, default_factory=lambda: None, init=False, repr=False
    )

    def allowed(self) -> Bool[np.ndarray, "*k k"] | None:
        """Mark the outputs whose probability may be above zero, unless that is all of them."""
        if self._allowed is None:
            return None
        return np.array(self._allowed)[0 if len(self._allowed) == 1 else slice(None)]

    def among(self, allowed: Bool[np.ndarray, "*k k"]) -> Self:
        """Give every output but the `allowed` ones a probability of zero."""
        return replace(self, _allowed=None if allowed.all() else as_mask(allowed))

    def normalised(self, logits: Float[Array, "*k k rows"]) -> Float[Array, "*k k rows"]:
        """Turn logits into the log-probabilities of the allowed outputs."""
        if (allowed := self.allowed()) is not None:
            logits = jnp.where(allowed[..., None], logits, -jnp.inf)
        return jax.nn.log_softmax(logits, axis=-2)

    def describe(self) -> str:
        return f", gate={type(self).__name__}()"

    def reads_gate_x(self) -> bool:
        """Say whether the gate was fitted to `gate_x`, and not to `x`."""
        return self._has_own_covariates

    def reading_gate_x(self, reads: bool) -> Self:
        """Return a copy that notes whether it was fitted to `gate_x`."""
        return replace(self, _has_own_covariates=bool(reads))

    def uses(self) -> set[str]:
        return {"x", "gate_x"}

    def bind(self, data: Data) -> Self:
        if self._has_own_covariates and data.gate_x is None:
            raise RefusalError(
                "the gate was fitted to gate_x, which these data lack; give Data(y, gate_x=...), "
                "or after a formula data.encode(table)"
            )
        x = covariates_of(data)
        if data.groups is not None and not is_traced(data):
            _, firsts, groups = np.unique(data.groups, return_index=True, return_inverse=True)
            if (rows := np.flatnonzero((x != x[firsts[groups]]).any(1))).size:
                raise RefusalError(
                    f"the gate's covariates vary within the {data.unit} of row {rows[0]}"
                )
        return replace(self, _has_own_covariates=data.gate_x is not None)


class SoftmaxGate(CovariateGate):
    """Mixing weights that depend on covariates: a mixture of experts (Jacobs et al. 1991).

    It reads `gate_x` from the data, or else `x`. Its parameter is named "gate".

    Args:
        coef: Shape `(k, 1 + covariates)`, the intercept first. Row `j` gives the log-odds of
            component `j` against component 0, so row 0 is zero and is not estimated. In an HMM
            there is one such matrix for each state that is left: shape `(k, k, 1 + covariates)`.
            Where moves are ruled out, the first that is allowed takes the place of component 0.
        maximizer: `Newton(blockwise=True)` updates one row at a time, which is ECM (Meng & Rubin
            1993; McLachlan & Ng 2009, Exercise 9). By default the rows move jointly.

    Examples:
        With two equal components, the responsibilities are the gate's own probabilities.

        >>> import emjax as em
        >>> gate = em.SoftmaxGate(coef=[[0.0, 0.0], [0.0, 1.0]])
        >>> model = em.Mixture(em.Poisson(rate=[2.0, 2.0]), gate=gate)
        >>> resp = model.predict_proba(em.Data([3, 3], gate_x=[0.0, 1.0]))
        >>> [round(float(p), 3) for p in resp[:, 1]]
        [0.5, 0.731]
    """

    coef: Float[Array, "*k k terms"] = parameter(Real())
    maximizer: Maximizer = eqx.field(default=Newton(), kw_only=True, repr=False)

    def log_weights(self, block: Block) -> ByComponent:
        return self.normalised(design.linear_predictor(self.coef, covariates_of(block), True))

    def among(self, allowed: Bool[np.ndarray, "*k k"]) -> Self:
        gate = super().among(allowed)
        if allowed.all() or np.shape(self.coef)[-1 - allowed.ndim : -1] != allowed.shape:
            return gate
        xp, firsts = array_module(self.coef), _references(allowed)[..., None]
        coef = self.coef - xp.where(firsts, self.coef, 0).sum(-2, keepdims=True)
        return replace(gate, coef=xp.where(allowed[..., None], coef, 0))

    def maximize(self, responsibilities: Responsibilities, fixed: Fixed) -> Self:
        *origins, k, terms = self.coef.shape
        problems, n_rows = origins[0] if origins else 1, k - 1
        if (allowed := self.allowed()) is not None:  # Separate problems must be of one size.
            problems, n_rows = 1, int((allowed & ~_references(allowed)).sum())

        def term(gate: Self, block: Block, resp: ByComponent) -> Array:
            return gate.weighted_log_densities(block, resp).reshape(problems, -1).sum(1)

        objective = responsibilities.objective(term, fixed, problems)
        return self.maximizer.ascend(self, objective._replace(block_sizes=[terms] * n_rows))

    def start(self, proportions: Counts, block: Block) -> Self:
        is_intercept = jnp.eye(1, 1 + len(covariates_of(block)), dtype=proportions.dtype)
        if (allowed := self.allowed()) is not None:
            logs = jnp.log(jnp.where(allowed, proportions, 1))
            return completed(self, {"gate": logs[..., None] * is_intercept}).among(allowed)
        log_odds = jnp.maximum(jnp.log(proportions) - jnp.log(proportions[..., :1]), NEVER)
        return completed(self, {"gate": log_odds[..., None] * is_intercept})

    def takes_idle(self) -> bool:
        return True

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        if self.coef is None:
            return self
        with np.errstate(divide="ignore"):
            return self.tilted(np.log(shares * np.ones(len(order))), order)

    def tilted(self, log_factors: Float[ArrayLike, " k"], order: np.ndarray | slice) -> Self:
        """Take the components in `order`, and multiply the odds of each by a factor."""
        logits = array_module(log_factors).maximum(log_factors, NEVER).astype(self.coef.dtype)
        coef = self.coef[..., order, :] + logits[:, None] * (np.arange(self.coef.shape[-1]) == 0)
        return replace(self, coef=coef - coef[..., :1, :])

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        if "gate" in fixed or len(self.coef) == 1:
            return []
        frame = design.Coefficients(responsibilities.scales.gate_x)

        def gram(block: Block, resp: ByComponent) -> Array:
            chances = jnp.exp(self.log_weights(block))
            terms = frame.standardised_design(covariates_of(block), block.weights)
            variances = resp.sum(-2, keepdims=True) * chances * (1 - chances)
            return design.weighted_gram(terms, variances)

        message = (
            "the gate's covariates separate the rows perfectly, so gate has no finite estimate"
        )
        separated = design.is_separated(responsibilities.sum(gram), responsibilities)
        if (allowed := self.allowed()) is not None:
            separated &= allowed & (allowed.sum(-1, keepdims=True) > 1)
        return [Flag(Status.CONVERGED, message, separated.reshape(len(self.coef), -1).any(1))]

    def parameter_names(self) -> tuple[str, ...]:
        return ("gate",)

    def parameters(self) -> dict[str, Array]:
        return {} if self.coef is None else {"gate": self.coef}

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return replace(self, coef=parameters.get("gate", self.coef))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        covariates = None if scales is None else scales.gate_x
        if (allowed := self.allowed()) is None:
            return {"gate": design.Coefficients(covariates, unit=1.0, has_reference=True)}
        rule = "zero for the moves that are ruled out, and for the first that is allowed"
        own = design.Coefficients(covariates, unit=1.0)
        return {"gate": Chosen.at(allowed & ~_references(allowed), own, rule)}

    def stacked_layout(self, k: int, header: Header) -> Layout:
        return {
            "gate": (ComponentAxis(numbered(k)), design.term_names(header.gate_x, True, "logit"))
        }

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if "gate" not in fixed:
            name = "x" if data.gate_x is None else "gate_x"
            design.refuse_collinear(covariates_of(data), name, getattr(data.names, name), True)


def _references(allowed: Bool[np.ndarray, "*k k"]) -> Bool[np.ndarray, "*k k"]:
    """Mark the first allowed output of each row, against which the others have their odds."""
    return allowed & (allowed.cumsum(-1) == 1)


def covariates_of(rows: Block | Data) -> Any:
    """Return the covariates that a gate reads: `gate_x`, or else `x`."""
    if rows.gate_x is None and rows.x is None:
        raise RefusalError("SoftmaxGate needs covariates: Data(y, x=...) or Data(y, gate_x=...)")
    return rows.x if rows.gate_x is None else rows.gate_x
