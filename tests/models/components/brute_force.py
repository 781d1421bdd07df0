"""The likelihood of each unit under each inner model, written out in NumPy and SciPy."""

import itertools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import bernoulli, multivariate_normal, poisson

import emjax as em
from tests.models.hmm.brute_force import enumerate_paths

WEIGHTS = np.array([0.35, 0.65])
CHAINS = {
    "weights": WEIGHTS,
    "initial": np.array([[0.6, 0.4], [0.3, 0.7]]),
    "transition": np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.4, 0.6], [0.5, 0.5]]]),
    "rate": np.array([[[1.0], [7.0]], [[3.0], [14.0]]]),
}
SIGNALS = {
    "weights": WEIGHTS,
    "transition": np.array([[[0.8]], [[-0.5]]]),
    "transition_noise": np.array([[[1.0]], [[0.6]]]),
    "loadings": np.array([[[1.0], [0.5]], [[1.0], [-1.0]]]),
    "offset": np.array([[0.0, 1.0], [1.0, 0.0]]),
    "noise": np.array([[0.4, 0.3], [0.5, 0.7]]),
    "initial_mean": np.array([[0.0], [0.5]]),
    "initial_covariance": np.array([[[2.0]], [[1.0]]]),
}
ITEMS = np.array([[0.1] * 6, [0.5, 0.9, 0.9, 0.1, 0.1, 0.1], [0.9] * 6])
CLASSES = {
    "weights": WEIGHTS,
    "inner.weights": np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]),
    "probability": np.array([ITEMS, ITEMS]),
}


def of_chain(p, j, y):
    """Add up over every path of states."""
    emissions = np.nan_to_num(poisson.logpmf(y, p["rate"][j].T))
    return logsumexp(enumerate_paths(p["initial"][j], p["transition"][j], emissions)[1])


def of_signal(p, j, y):
    """A sequence is one long normal vector."""
    a, loadings, steps = p["transition"][j].item(), p["loadings"][j], np.arange(len(y))
    variances = [p["initial_covariance"][j].item()]
    for _ in steps[1:]:
        variances.append(a**2 * variances[-1] + p["transition_noise"][j].item())
    states = np.array(variances)[np.minimum.outer(steps, steps)] * a ** abs(steps[:, None] - steps)
    spread = np.kron(states, loadings @ loadings.T) + np.diag(np.tile(p["noise"][j], len(y)))
    mean = np.outer(p["initial_mean"][j] * a**steps, loadings) + p["offset"][j]
    seen = ~np.isnan(y.ravel())
    return multivariate_normal(mean.ravel()[seen], spread[seen][:, seen]).logpdf(y.ravel()[seen])


def of_classes(p, j, y):
    """Add up over every way of giving the rows of a group their classes."""
    by_class = np.nansum(bernoulli.logpmf(y[:, None], p["probability"][j]), -1)
    joint = by_class + np.log(p["inner.weights"][j])
    ways = np.array(list(itertools.product(range(3), repeat=len(y))))
    return logsumexp(joint[np.arange(len(y)), ways].sum(1))


KINDS = {
    "hmm": (lambda **options: em.Mixture(em.HMM(em.Poisson(), 2), 2, **options), CHAINS, of_chain),
    "state space": (
        lambda **options: em.Mixture(em.StateSpace(1, "diag"), 2, **options),
        SIGNALS,
        of_signal,
    ),
    "mixture": (
        lambda **options: em.Mixture(
            em.Mixture(em.Bernoulli(), 3), 2, **{"shared": "probability"} | options
        ),
        CLASSES,
        of_classes,
    ),
}


def truth_of(kind):
    build, values, _ = KINDS[kind]
    return build().with_parameters(values)


def units_of(kind, lengths):
    """Give the keyword of `Data` that makes units of these sizes."""
    if kind == "mixture":
        return {"groups": np.repeat(np.arange(len(lengths)), lengths)}
    return {"lengths": np.array(lengths)}


def log_joint(kind, parameters, y, lengths):
    """For each unit and class, the log of the class's weight times the unit's density."""
    units = np.split(np.asarray(y, float), np.cumsum(lengths)[:-1])
    found = [[KINDS[kind][2](parameters, j, unit) for j in range(2)] for unit in units]
    return np.log(parameters["weights"]) + found
