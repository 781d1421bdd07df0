"""Hidden Markov models by enumeration and by the textbook's loops, in NumPy and SciPy."""

import itertools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

import emjax as em

TRUTH = {
    "initial": np.array([0.2, 0.5, 0.3]),
    "transition": np.array([[0.7, 0.2, 0.1], [0.15, 0.8, 0.05], [0.1, 0.3, 0.6]]),
    "mean": np.array([[0.0], [2.0], [5.0]]),
    "covariance": np.array([[1.0], [0.5], [1.5]]),
}
ROWS = 900
"""Enough for the pass in lanes. Tests share it, and with it their compiled code."""


def gaussian_hmm(**changes):
    return em.HMM(em.Gaussian("diag"), 3).with_parameters(TRUTH | changes)


def log_emissions(parameters, y, labels=None):
    deviation = np.sqrt(parameters["covariance"]).T
    logs = np.nan_to_num(norm.logpdf(np.reshape(y, (-1, 1)), parameters["mean"].T, deviation))
    if labels is None:
        return logs
    return np.where((labels[:, None] < 0) | (labels[:, None] == np.arange(3)), logs, -np.inf)


def log(probabilities):
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def enumerate_paths(initial, moves, emissions):
    """Every path, and its joint log-density. `moves` is one matrix, or one for each step."""
    n, k = emissions.shape
    paths, steps = np.array(list(itertools.product(range(k), repeat=n))), np.arange(n)
    moves = np.broadcast_to(log(moves), (n, k, k))[steps[1:], paths[:, :-1], paths[:, 1:]]
    return paths, log(initial)[paths[:, 0]] + moves.sum(1) + emissions[steps, paths].sum(1)


def marginals(paths, joint, k=3):
    return np.einsum("p,pnk->nk", np.exp(joint - logsumexp(joint)), np.eye(k)[paths])


def forward(initial, moves, emissions):
    """The log-likelihood of one sequence."""
    moves = np.broadcast_to(log(moves), (len(emissions), len(initial), len(initial)))
    message = log(initial) + emissions[0]
    for move, emission in zip(moves[1:], emissions[1:]):
        message = np.logaddexp.reduce(message[:, None] + move) + emission
    return np.logaddexp.reduce(message)
