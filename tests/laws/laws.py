"""The laws. Each takes a cell, and says that two ways to one answer agree.

Those that take `estimate` compare its results: either one EM step, or a whole fit with its errors.
"""

import tempfile
import warnings
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emjax as em
from emjax.data.levels import MATRICES
from emjax.execution import sampling
from emjax.families.composite.assortment import Assortment
from tests.helpers import assert_same


class Result(NamedTuple):
    log_likelihood: float
    values: dict
    errors: dict | None = None
    n_parameters: int | None = None
    n_units: float | None = None


def one_step(cell):
    if "strata" not in cell.rows.columns:  # With weights always, one program serves every law.
        cell = cell.having(weights=cell.row_weights())
    model, log_likelihood = em.step(cell.start, cell.rows.data(), fixed=cell.fixed)
    return Result(float(log_likelihood), model.parameters())


def whole_fit(cell, data=None, **options):
    with warnings.catch_warnings(action="ignore", category=em.FitWarning):  # Of any boundary.
        fit = em.fit(cell.start, data or cell.rows.data(), fixed=cell.fixed, tol=1e-11, **options)
        assert fit.converged
        errors = fit.standard_errors()
    return Result(fit.log_likelihood, fit.model.parameters(), errors, fit.n_parameters, fit.n_units)


def assert_agree(found, expected):
    """One step agrees to rounding; a fit, to a small part of a standard error."""
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)
    assert found.n_parameters == expected.n_parameters
    if None not in (found.n_units, expected.n_units):
        assert found.n_units == pytest.approx(expected.n_units)
    if expected.errors is None:
        return assert_same(found.values, expected.values, rtol=1e-6, atol=1e-6)
    assert_same(found.values, expected.values, rtol=1e-3, atol=1e-4)
    for name, errors in (found.errors or {}).items():
        is_compared = ~np.isinf(errors)
        assert_allclose(
            errors[is_compared], expected.errors[name][is_compared], 2e-3, 1e-5, err_msg=name
        )


# The same data, told in another way


def weights(cell, estimate):
    """A whole weight is so many copies, and a weight of zero is no unit."""
    rows, name = cell.rows, "sampling_weights" if "strata" in cell.rows.columns else "weights"
    own = rows.columns.get(name, np.ones(len(rows.units)))
    if rows.kind == "group" and name == "weights":  # These repeat a row within its group.
        counts = np.ones(len(own), int)
        firsts = np.unique(rows.units, return_index=True)[1][::2]
        counts[firsts], counts[firsts + 1] = 2, 0
        copies = rows.having(weights=own).take(np.repeat(np.arange(len(own)), counts))
    else:
        of_units = np.resize([2, 0, 1, 1], rows.n_units)
        counts = of_units[rows.units]
        copies = rows.having(**{name: own}).of_units(np.repeat(np.arange(rows.n_units), of_units))
    found, expected = estimate(cell.having(**{name: own * counts})), estimate(cell.on(copies))
    if name == "sampling_weights":  # These are scaled to add up to the rows that have any.
        found = found._replace(log_likelihood=found.log_likelihood / np.mean(counts > 0))
        found = found._replace(n_units=None)  # A sampled unit counts once, whatever its weight.
        if found.errors is None:  # That scale decides how many of Newton's steps make one M-step.
            found = found._replace(values=expected.values)
    assert_agree(found, expected)


def order(cell, estimate):
    """Rows, groups and sequences may come in any order, and so may the rows of groups."""
    generator, rows = np.random.default_rng(0), cell.rows
    if rows.kind == "sequence":
        shuffled = rows.of_units(generator.permutation(rows.n_units))
    else:
        shuffled = rows.take(generator.permutation(len(rows.units)))
    assert_agree(estimate(cell.on(shuffled)), estimate(cell))


def origin_and_scale(cell, estimate):
    """Other units change the likelihood by a Jacobian, and only the parameters that they must."""
    expected = estimate(cell)
    for of_y, of_x in cell.moves():
        found = estimate(cell.moved(of_y, of_x))
        back = [(-shift / scale, 1 / scale) for shift, scale in (of_y, of_x)]
        found = found._replace(
            log_likelihood=found.log_likelihood - cell.log_jacobian(of_y[1]),
            values=cell.follow(found.values, *back),
            errors=found.errors and _errors_moved_back(cell, found, back),
        )
        assert_agree(found, expected)


def _errors_moved_back(cell, found, back):
    """Rescale the errors. One that the move mixes with others is made infinite, to be left out."""
    if "rate_coef" in found.errors:  # The rates move by a factor, which mixes in the coefficients.
        errors = (
            cell.follow(found.errors, (0, 1), (0, back[1][1])) if back[1][0] == 0 else found.errors
        )
        return errors | {"rates": np.full_like(errors["rates"], np.inf)} | _mixed_gates(errors)
    with jax.enable_x64(True):
        flat, unflatten = jax.flatten_util.ravel_pytree(found.errors)

        def follow(point):
            moved = cell.follow(unflatten(point), *back)
            return np.asarray(jax.flatten_util.ravel_pytree(moved)[0])

        size = 1e12  # The map is linear but for constants, which a long step drowns.
        jacobian = (
            np.array([follow(size * way) - follow(0 * way) for way in np.eye(len(flat))]).T / size
        )
        is_mixed = np.count_nonzero(jacobian, 1) > 1
        errors = np.where(is_mixed, np.inf, np.abs(np.diag(jacobian)) * np.asarray(flat))
        return jax.tree.map(np.asarray, unflatten(errors))


def _mixed_gates(errors):
    return {"gate": np.full_like(errors["gate"], np.inf)} if "gate" in errors else {}


def _stored(values, form):
    is_whole = (values % 1 == 0).all() and np.abs(values).max() < 128
    if form == "narrow":
        return values.astype(np.int8) if is_whole else values
    return [Decimal(value) if value == value else None for value in values.tolist()]


def storage(cell, estimate):
    """The library of a table and the types of its columns change nothing."""
    arguments, expected = cell.rows.arguments(), cell.start.log_prob(cell.rows.data())
    for library, form in (
        (pd.DataFrame, "narrow"),
        (pd.DataFrame, "decimal"),
        (pl.DataFrame, "narrow"),
        (pa.table, "narrow"),
    ):
        stored = dict(arguments)
        for name in set(MATRICES) & arguments.keys():
            columns = enumerate(arguments[name].T)
            stored[name] = library({f"{name}{j}": _stored(own, form) for j, own in columns})
        for name in {"trials", "labels"} & arguments.keys():
            stored[name] = pd.Series(_stored(arguments[name].astype(float), form))
        for name in {"groups", "strata", "clusters"} & arguments.keys():
            stored[name] = pd.Series(arguments[name], dtype="category")
        assert_allclose(cell.start.log_prob(em.Data(**stored)), expected, rtol=1e-12)


def round_trip(cell, estimate):
    """A saved model is the same model, and a formula codes some rows as it did among all."""
    start = cell.start.with_parameters(cell.bound.parameters())
    with tempfile.TemporaryDirectory() as folder:
        em.save(path := Path(folder) / "model", start)
        loaded = em.load(path, like=cell.blank)
    assert jax.tree.structure(loaded) == jax.tree.structure(start)
    assert_same(loaded.parameters(), start.parameters(), rtol=0)

    def table_of(rows):
        arguments = rows.arguments()
        matrices = {name: arguments.pop(name) for name in set(MATRICES) & arguments.keys()}
        table = {f"{n}{j}": own for n, matrix in matrices.items() for j, own in enumerate(matrix.T)}
        return pd.DataFrame(table), arguments

    table, arguments = table_of(cell.rows)
    responses = " + ".join(name for name in table if name.startswith("y"))
    formula = f"{responses} ~ {'scale(x0)' if 'x0' in table else '1'}"
    gate = "scale(gate_x0)" if "gate_x0" in table else None
    initial = "scale(initial_x0)" if "initial_x0" in table else None
    data = em.Data.from_formula(formula, table, gate=gate, initial=initial, **arguments)
    n_rows = np.count_nonzero(cell.rows.units < cell.rows.n_units // 2 + 4)
    some, arguments = table_of(cell.rows.take(slice(n_rows)))
    again = data.encode(some, **arguments)
    for name in *MATRICES, "elapsed", "offset", "trials", "labels":
        if (whole := getattr(data, name)) is not None:
            own = getattr(again, name)[data.kept[:n_rows][again.kept]]
            assert_array_equal(own, whole[: len(own)], name)


def restrictions(cell, estimate):
    """What was given as zero, held or shared stays so."""
    start, values = cell.bound.parameters(), estimate(cell).values
    for name, given in start.items():
        if name in ("rate", "probability", "probabilities", "transition", "zero_probability"):
            assert not values[name][given == 0].any()
    spelt = {str(entry): entry for entry in cell.entries()}
    for name, place, *_ in map(spelt.get, cell.fixed):
        assert values[name][place] == start[name][place]
    if spelling := cell.options.get("shared"):
        name, _, labels = spelling.partition("[")
        pair = (spelt[f"{name}[{j}, {labels}" if labels else f"{name}[{j}]"] for j in range(2))
        first, second = (values[name][entry.place] for entry in pair)
        assert first == pytest.approx(second, rel=1e-12)


def consistency(cell, estimate):
    """The log-likelihood is the weighted sum of `log_prob`."""
    found = estimate(cell)
    model = cell.start if found.errors is None else cell.start.with_parameters(found.values)
    terms = np.asarray(model.log_prob(cell.rows.data()))
    assert found.log_likelihood == pytest.approx(terms @ cell.row_weights(), rel=1e-10)


def one_component(cell, estimate):
    """A mixture of one component is that component."""
    start = cell.bound
    is_plain = isinstance(start, em.Mixture) and start.weights is not None
    if (
        not is_plain
        or isinstance(start.family, Assortment | em.Lanes)
        or cell.options
        or cell.fixed
    ):
        return
    rows = cell.rows if start.unit != "row" else cell.in_units("row").rows
    rows = rows._replace(columns={n: v for n, v in rows.columns.items() if n != "labels"})
    family = cell.blank.family
    values = start.components.take(slice(1, 2)).parameters()
    own = start.components.take(1).parameters()
    lone = family.with_parameters({n.removeprefix("inner."): value for n, value in own.items()})
    mixture = em.Mixture(family, 1).with_parameters(values | {"weights": [1]})
    by_unit = [np.bincount(rows.units, own.log_prob(rows.data())) for own in (mixture, lone)]
    assert_allclose(*by_unit, rtol=1e-10)


# Other routes to a fit


def by_stream(cell):
    """A stream, in any batches, gives the fit in memory."""
    count = cell.rows.n_units
    spans = np.split(np.arange(count), [1, count // 2 + 1])
    batches = [cell.rows.take(np.isin(cell.rows.units, span)).data() for span in spans]
    assert_agree(whole_fit(cell, em.Stream(batches)), whole_fit(cell))


def by_mesh(cell):
    """Rows on a mesh give the fit in memory."""
    assert_agree(whole_fit(cell, mesh=jax.devices()), whole_fit(cell))


def by_merged_rows(cell):
    """Four copies of all the data, whose equal rows are merged, halve the errors."""
    if "prior" in cell.options or "strata" in cell.rows.columns:  # Copies are then not alike.
        return
    found = whole_fit(cell.on(cell.rows.of_units(np.tile(np.arange(cell.rows.n_units), 4))))
    errors = jax.tree.map(lambda error: 2 * error, found.errors)
    found = found._replace(log_likelihood=found.log_likelihood / 4, errors=errors)
    assert_agree(found._replace(n_units=found.n_units / 4), whole_fit(cell))


def by_solve(cell):
    """`solve` ends where `fit` does."""
    solution = em.solve(cell.start, cell.rows.data(), fixed=cell.fixed, tol=1e-11)
    expected = whole_fit(cell)
    found = Result(float(solution.log_likelihood), solution.model.parameters())
    assert_agree(found._replace(n_parameters=expected.n_parameters), expected)


def by_sample(cell):
    """Starts and moves on a sample, and then a run on all the rows, reach the maximum."""
    if not cell.has_classes or cell.fixed or cell.gives_zeros:  # A given start needs no sample.
        return
    if isinstance(cell.blank, em.MarkovChain):  # Nor do states that are seen.
        return
    with (
        mock.patch.multiple(sampling, first_size=lambda *_: 120, _STRETCH=5),
        mock.patch.object(sampling, "may_sample", return_value=True),
        warnings.catch_warnings(action="ignore", category=em.FitWarning),
    ):
        fit = em.fit(cell.blank, cell.rows.data(), restarts=8)
    assert any(start.sample_rows for start in fit.starts)
    terms = np.asarray(fit.model.log_prob(cell.rows.data()))
    assert fit.log_likelihood == pytest.approx(terms @ cell.row_weights(), rel=1e-10)
    assert fit.log_likelihood > whole_fit(cell).log_likelihood - 1e-3


LAWS = (
    weights,
    order,
    origin_and_scale,
    storage,
    round_trip,
    restrictions,
    consistency,
    one_component,
)
OF_ERRORS = weights, order, origin_and_scale, restrictions, consistency
ROUTES = by_merged_rows, by_solve, by_sample
SHARDED_ROUTES = by_stream, by_mesh
