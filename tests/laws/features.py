"""The columns of the table of laws. Each feature turns a plain cell into one that uses it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import emjax as em
from emjax.parameters.entries import labelled
from emjax.parameters.zeros import is_zero


class NoMeaningError(Exception):
    """The feature cannot even be asked of this model, as a gate cannot of a lone family."""


class Feature(NamedTuple):
    change: Callable
    named_by: str
    """A pattern that a refusal of this feature must match."""


def _needs_classes(cell):
    if not cell.has_classes:
        raise NoMeaningError


def _generator():
    return np.random.default_rng(1)


def _by_unit(cell, values):
    return values[cell.rows.units]


def _low_cells(cell):
    """Mark some of the lower values of the last column, above which there is always more."""
    y = cell.rows.columns["y"]
    is_low = (
        (y <= np.quantile(y, 0.4, 0)) & (y < y.max(0)) & (np.arange(y.shape[1]) == y.shape[1] - 1)
    )
    return is_low & (_generator().random(y.shape) < 0.3)


def plain(cell):
    return cell


def missing(cell):
    y = cell.rows.columns["y"]
    return cell.having(y=np.where(_generator().random(y.shape) < 0.08, np.nan, y))


def censored(cell):
    return cell.having(censored=_low_cells(cell))


def truncated(cell):
    y = cell.rows.columns["y"]
    limit = y[:, -1].min() + (y[:, -1].std() / 10 if (y % 1).any() else 0)
    is_limited = (y > limit) & (np.arange(y.shape[1]) == y.shape[1] - 1)
    is_limited &= _generator().random(y.shape) < 0.3
    return cell.having(above=np.where(is_limited, limit, -np.inf))


def errors(cell):
    return cell.having(errors=_generator().uniform(0.1, 0.5, cell.rows.columns["y"].shape))


def labels(cell):
    _needs_classes(cell)
    rows = cell.rows.units if cell.classifies_units else np.arange(len(cell.classes))
    is_known = _generator().random(len(rows))[rows] < 0.2
    return cell.having(labels=np.where(is_known, cell.classes, -1))


def groups(cell):
    if cell.subject.unit == "group":
        return cell
    if cell.subject.unit == "sequence":
        return cell.having(groups=cell.rows.units)
    return cell.drawn("group") if cell.has_classes else cell.in_units("group")


def survey(cell):
    count = cell.rows.n_units
    pairs = np.arange(count) // (2 if count < 100 else 8)
    weights = _by_unit(cell, _generator().uniform(1, 3, count)[pairs])
    return cell.having(
        sampling_weights=weights, clusters=_by_unit(cell, pairs), strata=_by_unit(cell, pairs % 2)
    )


def gate(cell):
    _needs_classes(cell)
    gate_x = _generator().normal(size=(len(cell.classes), 1))
    gate_x = _by_unit(cell, gate_x) if cell.classifies_units else gate_x
    coef, truth = np.array([[0, 0], [0.4, 0.3]]), dict(cell.truth)
    if "rates" in truth:
        truth["rate_coef"] = np.resize([0, 0.3, -0.2, 0], (*np.shape(truth["rates"]), 1))
    if "rates" in truth and isinstance(cell.blank, em.HMM):  # These need no gate.
        return cell.having(gate_x=gate_x).built(truth=truth)
    if isinstance(cell.blank, em.Mixture):
        del truth["weights"]
        truth = {name.removeprefix("inner."): value for name, value in truth.items()}
    else:
        del truth["transition"]
        coef = np.array([[[0, 0], [-1.4, 0.3]], [[0, 0], [0.8, -0.3]]])
    cell = cell.having(gate_x=gate_x)
    return cell.built(truth=truth | {"gate": coef}, gate=em.SoftmaxGate())


def _chosen_entry(cell, is_wanted):
    """Choose the last entry of the family's first parameter: a slope, which no origin changes."""
    of_chain = "weights", "inner.weights", "initial", "transition"
    found = [entry for entry in cell.entries() if entry.name not in of_chain and is_wanted(entry)]
    if cell.sees_states:
        found = [entry for entry in cell.entries() if entry.name != "weights" and is_wanted(entry)]
    if not found:
        raise NoMeaningError
    return [entry for entry in found if entry.name == found[0].name][-1]


def held(cell):
    return cell._replace(fixed=(str(_chosen_entry(cell, lambda entry: True)),))


def shared(cell):
    _needs_classes(cell)
    if isinstance(cell.blank, em.MarkovChain):
        raise NoMeaningError
    of_one_state = ("initial_gate", "rates") if isinstance(cell.blank, em.HMM) else ()
    entry = _chosen_entry(cell, lambda e: e.is_of_component and e.name not in of_one_state)
    value = np.array(cell.bound.parameters()[entry.name])
    # The data are drawn anew with the entry tied, so that the maximum stays regular.
    tied = (
        np.s_[:, *entry.place[1:]]
        if not cell.is_simplex(entry.name)
        else np.s_[:, *entry.place[1:-1]]
    )
    value[tied] = value[tied][0]
    cell = cell.built(truth=cell.truth | {entry.name: value}).drawn(cell.rows.kind)
    return cell.built(shared=labelled(entry.name, entry.labels[1:]))


def zeros(cell):
    """Give as zero an entry that the data pull away from zero, in the first class alone."""
    _needs_classes(cell)
    constraints, values = cell.bound.constraints(None), cell.start.parameters()
    can_be_zero = [n for n in values if is_zero(constraints[n], 0 * np.asarray(values[n])).all()]
    names = [n for n in can_be_zero if "weights" not in n and np.ndim(values[n]) > 1]
    names = [n for n in names if np.shape(values[n])[-1] > 1 or not cell.is_simplex(n)]
    if not names:
        raise NoMeaningError
    value = np.array(values[names[-1]])
    value.flat[0] = 0
    value = value / value.sum(-1, keepdims=True) if cell.is_simplex(names[-1]) else value
    cell = cell.built(truth=cell.truth | {names[-1]: value})
    return cell.drawn(cell.rows.kind) if isinstance(cell.blank, em.MarkovChain) else cell


def prior(cell):
    _needs_classes(cell)
    return cell.built(prior=em.Dirichlet(3))


FEATURES = {
    "plain": Feature(plain, "^$"),
    "missing": Feature(missing, "missing|NaN|nan"),
    "censored": Feature(censored, "censor"),
    "truncated": Feature(truncated, "truncat"),
    "errors": Feature(errors, "errors"),
    "labels": Feature(labels, "label"),
    "groups": Feature(groups, "group"),
    "survey": Feature(survey, "survey|sampling_weights"),
    "gate": Feature(gate, "gate"),
    "held": Feature(held, "fixed"),
    "shared": Feature(shared, "shared"),
    "zeros": Feature(zeros, "zero"),
    "prior": Feature(prior, "prior"),
}
