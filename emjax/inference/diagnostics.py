"""How well a fit describes its rows: the figures that are reported of classes, and residuals."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.inference import items
from emjax.inference.classes import Membership
from emjax.inference.fitted import Fitted
from emjax.inference.tables import Reported, Rows, Summary, report
from emjax.models.mixture import Mixture
from emjax.models.model import Model
from emjax.models.naming import ComponentNames
from emjax.models.tails import predictive_tails
from emjax.parameters.parametrised import n_free
from emjax.runtime.precision import full_precision

_PAIRS_SHOWN = 5
_LEAST_ROWS_TO_A_CELL = 5
"""In a sparser table, G² and X² are far from chi-squared, so the report gives no p-value."""


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Reported):
    """How clearly a fit classifies, and how well it reproduces categorical items.

    It prints as a report. A figure that does not apply to the model is None.

    Attributes:
        entropy: The relative entropy, from 0 to 1 for a certain classification.
        sizes: The expected number of rows, groups or steps in each class, shape `(k,)`.
        classification: In row `j`, the mean posterior of those assigned to `j`; shape `(k, k)`.
        g_squared: The likelihood-ratio statistic of the table of answers.
        chi_squared: Pearson's statistic of that table.
        df: Its cells, less one, less the parameters.
        bivariate_residuals: For each pair of items, Pearson's statistic over its degrees of
            freedom, shape `(columns, columns)`.
    """

    entropy: float | None
    sizes: Float[np.ndarray, " k"]
    classification: Float[np.ndarray, "k k"]
    g_squared: float | None
    chi_squared: float | None
    df: int | None
    bivariate_residuals: Float[np.ndarray, "columns columns"] | None
    _summary: Summary

    def _report(self) -> Summary:
        return self._summary


def diagnose(fitted: Fitted, criteria: dict[str, float], visit: int | None) -> Diagnostics:
    """Compute the diagnostics of a fit, and lay out their report beside its criteria."""
    membership, model = Membership.of(fitted, "diagnostics", visit), fitted.model
    table, entropy = membership.table(), membership.relative_entropy()
    sizes, assigned = table.sum(1), table.sum(0)
    classification = table.T / np.where(assigned > 0, assigned, 1)[:, None]
    facts = [[", ".join(criteria), ", ".join(f"{value:.2f}" for value in criteria.values())]]
    tables: list[Rows] = []
    if entropy is not None:
        facts.append(["relative entropy", f"{entropy:.3f}"])
        names = ComponentNames(model, fitted.header.classes).short
        tables.append(_class_rows(sizes, assigned, classification, model.latent_name, names))

    data, statistics, df, pairs = fitted.rows(), None, None, None
    found = items.items_of(model.stack, fitted.header)
    if visit is not None and len(found) > 1:
        y, weights = np.asarray(data.y)[membership.rows], membership.weights
        pairs = items.bivariate_residuals(found, membership.shares(), y, weights)
        tables.append(_pair_rows(pairs, fitted.header.y))
    if data.unit == "row" and found:
        y, weights = np.asarray(data.y), membership.weights
        shares, n_parameters = _without_covariates(fitted, weights)
        if len(found) == data.n_columns:
            statistics = items.table_fit(found, shares, y, weights)
        if statistics:
            cells = math.prod(len(item.codes) for item in found.values())
            df = cells - 1 - n_parameters
            is_testable = df > 0 and not fitted.design
            is_testable = is_testable and int(weights.sum()) >= _LEAST_ROWS_TO_A_CELL * cells
            for name, value in zip(("G squared", "X squared"), statistics):
                p = f", p = {scipy.special.chdtrc(df, value):.3f}" if is_testable else ""
                facts.append([name, f"{value:.3f} on {df:,} degrees of freedom{p}"])
        if len(found) > 1:
            pairs = items.bivariate_residuals(found, shares, y, weights)
            tables.append(_pair_rows(pairs, fitted.header.y))
    g_squared, chi_squared = statistics or (None, None)
    figures = entropy, sizes, classification, g_squared, chi_squared, df, pairs
    title = f"Diagnostics of {model.describe()}" + ("" if visit is None else f", at visit {visit}")
    return Diagnostics(*figures, report(title, tables, facts))


def _without_covariates(fitted: Fitted, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """Give the mixing weights and the number of parameters. A gate counts as its mean weights."""
    if not isinstance(model := fitted.model, Mixture):
        return np.ones(1), fitted.n_parameters
    if model.weights is not None:
        return np.asarray(model.weights, float), fitted.n_parameters
    with full_precision():
        shares = np.exp(model.gate.log_weights(Block.of(fitted.rows()))) @ weights / weights.sum()
    held = fitted.fixed.holding(*model.gate.parameter_names())
    return shares, n_free(model, fitted.header, held) + model.n_latent - 1


def _class_rows(
    sizes: np.ndarray, assigned: np.ndarray, posterior: np.ndarray, noun: str, names: list[str]
) -> Rows:
    rows = [[noun, "size", "share", "assigned", *(f"P({j})" for j in names)]]
    for j, size in enumerate(sizes):
        counts = f"{size:,.1f}", f"{size / sizes.sum():.1%}", f"{assigned[j]:,.0f}"
        rows.append([names[j], *counts, *(f"{p:.3f}" for p in posterior[j])])
    return rows


def _pair_rows(residuals: np.ndarray, names: tuple[str, ...]) -> Rows:
    pairs = [pair for pair in zip(*np.triu_indices(len(names), 1)) if residuals[pair] >= 0]
    largest = sorted(pairs, key=lambda pair: -residuals[pair])[:_PAIRS_SHOWN]
    rows = ([f"{names[a]}, {names[b]}", f"{residuals[a, b]:.3f}"] for a, b in largest)
    return [["pair", "bivariate residual"], *rows]


def quantile_residuals(model: Model, data: Data, seed: int) -> Float[np.ndarray, "rows columns"]:
    """Compute a quantile residual (Dunn & Smyth 1996) for each cell, or NaN if it is unobserved."""
    below, up_to, from_on, above = np.array(predictive_tails(model, data, seed), float)
    # A count or an interval has a range of probabilities, from which one is drawn.
    share = np.random.default_rng(seed).uniform(1e-12, 1, below.shape)
    first, second = np.log1p(-share), np.log(share)
    with np.errstate(invalid="ignore"):
        lower = np.logaddexp(first + below, second + up_to)
        upper = np.logaddexp(first + from_on, second + above)
        # The smaller tail holds the digits.
        signs = np.where(lower < upper, 1, -1)
        residuals = scipy.special.ndtri_exp(np.minimum(lower, upper)) * signs
    if data.weights is not None:
        residuals[np.asarray(data.weights) == 0] = np.nan
    return residuals
