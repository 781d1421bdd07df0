"""`three_step`: relating the classes of a fit to other variables, without changing them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from emjax.api.result import Fit
from emjax.api.three_step_result import NO_VARIANCE, ThreeStep, WaldTest, doubts_about, wald_test
from emjax.data import alignment
from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.moments import scales_of
from emjax.data.reading import ColumnNames
from emjax.families.categorical import Categorical
from emjax.families.family import Family
from emjax.families.gaussian import Gaussian
from emjax.families.status import warn
from emjax.families.text import levels_seen
from emjax.inference.assignment import Solved, class_means, first_step_slopes, third_step
from emjax.inference.classes import Membership
from emjax.inference.fitted import Fitted
from emjax.inference.information import design_variance
from emjax.inference.inverse import Errors, Geometry, Loadings, geometry_of, invert
from emjax.models.gates import SoftmaxGate
from emjax.models.hmm.model import HMM
from emjax.models.mixture import Mixture
from emjax.models.problem import Problem, validate
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of
from emjax.runtime.precision import cast, full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_LEAST_SEPARATION = 1e-6

Variance = Callable[[ArrayLike, np.ndarray | Array], Any]
"""The covariance of some totals, from each unit's terms and their derivative by the table."""


def three_step(
    fit: Fit,
    *,
    outcome: UserData = None,
    covariates: UserData = None,
    method: str | None = None,
    family: Family | None = None,
    visit: int | None = None,
) -> ThreeStep:
    """Relate a mixture's classes to outcomes or covariates, correcting for misclassification.

    Each row is assigned to its likeliest class, and the chances of a wrong assignment are then
    allowed for (Bolck, Croon & Hagenaars 2004; Vermunt 2010). Rows that lack a value are left out.

    Args:
        fit: The fit of a `Mixture` without a gate, to its indicators alone; or of an `HMM`.
        outcome: One or more columns that depend on the class, with an entry to each row of the fit.
            Like the covariates, it is matched by its pandas index if the fitted rows had one.
            For groups or sequences, either may instead have one entry to each: with their names as
            its index, or else in the sorted order of those.
        covariates: Columns on which the class depends, by a multinomial logit. Text is dummy-coded.
        method: "bch" weights the rows, and assumes nothing of the outcome's shape. "ml" maximises
            a likelihood. The default is "bch" for an outcome, and "ml" for covariates alone.
        family: The outcome's distribution within a class. By default it is `Categorical` for text,
            and otherwise normal: with variances by class under "ml", and common under "bch".
        visit: For an HMM, the step whose state is the class: 0 for the first, and -1 for the last.
            Each sequence is assigned by that row alone, and has that row's outcome and covariates.

    Returns:
        The estimates, with `parameters()`, `standard_errors()`, `tests` and `summary()`.

    Examples:
        >>> import emjax as em
        >>> fit = em.fit(em.Mixture(em.Poisson(), 2), [1, 2, 3, 21, 22, 23] * 20)
        >>> found = em.three_step(fit, outcome=[0, 1, 2, 4, 5, 6] * 20)
        >>> found.parameters()["mean"].ravel().round(2).tolist()
        [1.0, 5.0]
    """
    fitted = _first_step(fit, visit)
    if outcome is None and (covariates is None or family is not None):
        raise RefusalError("three_step needs an outcome, or covariates alone")
    if isinstance(outcome, str) or isinstance(covariates, str):
        raise TypeError("outcome and covariates take columns, such as frame[['age', 'region']]")
    method = one_of("method", method or ("ml" if outcome is None else "bch"), ("bch", "ml"))
    membership = Membership.of(fitted, "three_step", visit)
    membership = membership if visit is None else membership.by_own_rows(fitted)
    table = membership.table()
    shares = table / np.maximum(table.sum(1, keepdims=True), np.finfo(float).tiny)
    if np.linalg.svd(shares, compute_uv=False)[-1] < _LEAST_SEPARATION:
        raise RefusalError("a class is the likeliest for no row, so cannot be related to anything")

    data, is_used = _read(fitted, membership, outcome, covariates)
    problem = _set_up(data, len(table), family, method, outcome is not None)
    rows, assigned = cast(problem.data.on_host(), np.float64), membership.assigned()[is_used]
    header = replace(problem.data, names=problem.names).header()
    with full_precision():
        model, scales = cast(to_host(problem.model), np.float64), scales_of(rows)
        variance = _variance_through_all_steps(fitted, membership, is_used)

        def solve(fixed: Fixed) -> tuple[Solved, Geometry, Loadings, Errors]:
            solved = to_host(third_step(model, rows, scales, assigned, table, fixed, method))
            geometry = to_host(geometry_of(solved.model, table.sum(1), scales, fixed))
            with np.errstate(all="ignore"):
                filling = variance(solved.scores, solved.by_table)
                inversion = invert(solved.information, filling, geometry, solved.model)
            return solved, geometry, *inversion[1:]

        solved, geometry, loadings, errors = solve(problem.fixed)
        estimate, doubts = solved.model, []
        is_normal = model.components.parameter_names() == ("mean", "covariance")
        if is_normal and np.isnan(errors["mean"]).any():
            doubts.append(NO_VARIANCE[method])
            if method == "bch":  # Its means, and their errors, are the same under any variance.
                solved, geometry, loadings, errors = solve(problem.fixed.holding("covariance"))
                estimate, loadings, errors = _without("covariance", solved.model, loadings, errors)
        counts = float(membership.weights[is_used].sum()), int(np.count_nonzero(~is_used))
        estimates = estimate, header, problem.fixed.names, loadings, errors, fitted.df
        result = ThreeStep(method, *counts, *estimates)
        tests = {
            name: _test_of_means(cells, assigned, rows.weights, table, variance, fitted.df)
            for name, cells in result._untestable_outcomes(np.asarray(rows.y)).items()
        }
    doubts += doubts_about(result, solved, geometry, np.asarray(rows.y))
    for doubt in doubts:
        warn(doubt)
    return dataclasses.replace(result, _tests_of_means=tests, _doubts=tuple(doubts))


def _without(
    name: str, model: Mixture, loadings: Loadings, errors: Errors
) -> tuple[Mixture, Loadings, Errors]:
    """Put NaN for a parameter that has no estimate, and for its errors."""
    blank: Any = np.full_like(errors[name], np.nan)
    errors = errors | {name: blank}
    is_missing = np.isnan(np.concatenate([own.ravel() for own in jax.tree.leaves(errors)]))
    reach: Any = np.where(is_missing, np.nan, loadings.reach)
    return model.with_parameters({name: blank}), loadings._replace(reach=reach), errors


def _test_of_means(
    cells: np.ndarray, assigned: Any, weights: Any, table: Any, variance: Variance, df: int | None
) -> WaldTest | None:
    """Test that the classes have the same means, by estimates that may cross a boundary."""
    if not cells.size or not np.nanstd(cells, 0).any():
        return None
    means, influence, by_table = class_means(cells, assigned, weights, table)
    contrasts = np.kron(np.diff(np.eye(len(table)), axis=0), np.eye(cells.shape[1]))
    return wald_test(contrasts, means.ravel(), variance(influence, by_table), df)


def _first_step(fit: Fit, visit: int | None) -> Fitted:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of emjax.fit, not {type(fit).__name__}")
    model = fit._fitted.model
    if not isinstance(model, Mixture | HMM) or model.n_latent == 1:
        raise TypeError(
            f"three_step needs two classes or more, which {model.describe()} does not have; "
            "fit a Mixture or an HMM"
        )
    is_chain = isinstance(model, HMM)
    if is_chain and visit is None:
        raise TypeError("an HMM has a state at each step, so say which: three_step(..., visit=0)")
    if is_chain and "x" in model.stack.uses():
        raise TypeError(
            "three_step needs states whose rows have no covariates or lags; "
            "to relate covariates to these states, give the HMM a gate or an initial_gate"
        )
    if isinstance(model, Mixture) and model.weights is None:
        raise TypeError(
            "three_step needs classes that were fitted with no gate, since a gate lets covariates "
            "shape them; fit the mixture without it, and give its covariates as covariates="
        )
    return fit._fitted.live().differentiable


def _read(
    fitted: Fitted, membership: Membership, outcome: UserData, covariates: UserData
) -> tuple[Data, np.ndarray]:
    """Make the third step's data, one row to a unit. Also mark the units that have their values."""
    kept = np.ones(fitted.rows().n_rows, bool) if fitted.kept is None else fitted.kept
    if fitted.source.index is None:
        covariates = alignment.matched_to(outcome, {"covariates": covariates})["covariates"]

    def by_row(values: UserData, name: str) -> UserData:
        if fitted.numbering is not None:
            repeated = fitted.source.for_each_row(values, name, fitted.numbering)
            if repeated is not values:
                return repeated
        return fitted.source.matched(values, name, len(kept))

    outcome, covariates = by_row(outcome, "outcome"), by_row(covariates, "covariates")
    x, names = (None, None) if covariates is None else _covariates(covariates)
    data = Data(np.zeros(len(kept)) if outcome is None else outcome)
    for name, matrix in {"outcome": data.y, "covariates": x}.items():
        if matrix is not None and len(matrix) != len(kept):
            numbers = fitted.numbering
            units = "" if numbers is None else f" in {numbers.max() + 1} {fitted.unit}s"
            raise RefusalError(
                f"{name} has {len(matrix)} rows, but the fit has {len(kept)}{units}; "
                "if a formula left some out, choose the others by its data's `kept`"
            )
    data = replace(data, x=x, names=data.names._replace(x=names)).on_host().only(kept)
    values = np.hstack([own for own in (data.y, data.x) if own is not None])
    if (groups := fitted.rows().groups) is not None:
        firsts = values[membership.rows[np.unique(groups, return_inverse=True)[1]]]
        if not np.array_equal(values, firsts, equal_nan=True):
            raise RefusalError("a group has one class, so its rows must all have the same values")
    data = replace(data.only(membership.rows), weights=membership.weights)
    lacks_x = False if data.x is None else np.isnan(data.x).any(1)
    is_used = ~np.asarray(np.isnan(data.y).all(1) | lacks_x)
    if not is_used.any():
        raise RefusalError("every row lacks the outcome or a covariate")
    data = data.only(is_used)
    return replace(data, has_missing=bool(np.isnan(data.y).any())), is_used


def _covariates(covariates: UserData) -> tuple[np.ndarray, ColumnNames]:
    """Read covariates, with NaN in the rows that lack one, and text as dummies."""
    read = Data(covariates)
    if not read.names.levels:
        return np.asarray(read.y), read.columns
    read = read.with_levels(tuple(levels_seen(read, c) for c in range(read.n_columns)))
    columns = {}
    for name, codes, levels in zip(read.header().y, np.asarray(read.y).T, read.names.levels or ()):
        if levels is None:
            columns[name] = codes
        else:
            for code in np.unique(codes[codes >= 0])[1:]:
                term = f"{name}[T.{levels[int(code)]}]"
                columns[term] = np.where(codes >= 0, codes == code, np.nan)
    if not columns:
        raise RefusalError("covariates has just one level")
    return np.column_stack(list(columns.values())), tuple(columns)


def _set_up(data: Data, k: int, family: Family | None, method: str, has_outcome: bool) -> Problem:
    """Set up the third step as a mixture. Whatever it does not estimate is fixed, and is unread."""
    held = []
    if not has_outcome:
        certain = {"probabilities": np.ones((k, 1, 1))}
        family, held = Categorical(1).with_parameters(certain), list(certain)
    elif family is None:
        normal = Gaussian("EEI" if method == "bch" else "diag")
        family = Categorical() if data.names.levels and all(data.names.levels) else normal
    if data.x is None:
        problem = validate(Mixture(family, k, weights=np.full(k, 1 / k)), data, ["weights"])
    else:
        problem = validate(Mixture(family, k, gate=SoftmaxGate()), data, held)
    problem.model.check_estimable(problem.given, problem.fixed)
    return problem


def _variance_through_all_steps(
    fitted: Fitted, membership: Membership, is_used: np.ndarray
) -> Variance:
    """Prepare to estimate the covariance of third-step totals, by all that each unit moves."""
    data, (posterior, weights, rows, _) = fitted.rows(), membership
    assigned, marks = membership.assigned(), np.zeros((data.n_rows, posterior.shape[1]))
    marks[rows] = assigned * weights[:, None]
    arguments = fitted.model, data, fitted.scales, marks.astype(data.y.dtype), fitted.fixed
    first_scores, table_slopes = to_host(first_step_slopes(*arguments))
    unweighted = dataclasses.replace(fitted, design=None) if fitted.design else fitted
    inverse = unweighted.inverse_information()[0]
    root = np.asarray(inverse.root * inverse.scale[:, None])
    # A unit adds its own cells to the table, and moves every other's through the first fit.
    # So does a sequence that lacks the visit.
    _, firsts, units = np.unique(data.units(), return_index=True, return_inverse=True)
    cells = np.zeros((len(firsts), posterior.shape[1] ** 2))
    np.add.at(cells, units, first_scores @ root @ (table_slopes @ root).T)
    cells[units[rows]] += (posterior[:, :, None] * assigned[:, None]).reshape(len(rows), -1)
    weights = np.asarray(Block.of(data).frequencies, float)[firsts]

    def variance(terms: ArrayLike, by_table: np.ndarray | Array) -> np.ndarray:
        influence: Any = cells @ by_table.reshape(len(by_table), -1).T
        influence[units[rows][is_used]] += terms
        if fitted.design:
            design = fitted.design.only(firsts)
            return np.asarray(design_variance(influence * weights[:, None], design))
        return (influence.T * weights) @ influence

    return variance
