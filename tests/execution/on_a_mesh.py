"""A script for four CPU devices. It prints some estimates for each way to place the work."""

import json
import sys
import traceback
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import emjax as em
from emjax.execution.workers import Workers

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

Y = np.random.default_rng(0).normal(size=(96, 2)) + 4 * (np.arange(96) % 2)[:, None]
UNITS = np.random.default_rng(0).integers(12, size=96)
FAMILY = em.Gaussian("diag", mean=[[0, 0], [3, 3]], covariance=np.ones((2, 2)))
START = em.Mixture(FAMILY, weights=[0.5, 0.5])
CHAIN = em.HMM(FAMILY, initial=[0.5, 0.5], transition=np.full((2, 2), 0.5))
EXPLICIT, AUTO = (
    jax.make_mesh((4,), ("x",), (kind,)) for kind in (AxisType.Explicit, AxisType.Auto)
)


def sharded(array, mesh=EXPLICIT):
    return jax.device_put(array, NamedSharding(mesh, P("x")))


def solved(y, start=START, **options):
    return em.solve(start, y, algorithm=em.EM(), **options).model.family.mean


def fitted(y, **options):
    fit = em.fit(em.Mixture(em.Gaussian("diag"), 2), y, restarts=4, algorithm=em.EM(), **options)
    return np.r_[fit.model.family.mean.ravel(), np.asarray(fit.model.log_prob(y))]


def of_units(family, units, **options):
    data = em.Data(Y + 3 * (UNITS % 2)[:, None], **{units: UNITS})
    fit = em.fit(em.Mixture(family, 2), data, restarts=4, algorithm=em.EM(), **options)
    return np.r_[fit.log_likelihood, fit.standard_errors()["mean"].ravel()]


def scored(y):
    return START.log_prob(y).sum()


def slope(y):
    gradient = em.Implicit(fallback=em.Unrolled(1))
    return jax.jit(jax.grad(lambda y: jnp.sin(solved(y, gradient=gradient)).sum()))(y)


def stepwise(y):
    return jax.jit(lambda y: em.OnlineEM(START).update(y).model.family.mean)(y)


def weighted(y):
    return jax.jit(lambda y: solved(em.Data(y, weights=1 + y[:, 0] ** 2), CHAIN))(y)


def lagged(y):
    start = em.HMM.autoregressive(
        em.GLM(coef=[[0, 0], [4, 0]], sigma=1), **CHAIN.selector.parameters()
    )
    return jax.jit(lambda y: em.step(start, em.Data(y[:, :1], has_missing=True))[1])(y)


def many(y):
    return jax.jit(jax.vmap(solved))(y)


def under(context, function, *arguments, **options):
    with context:
        return function(*arguments, **options)


def on_the_last_device():
    last = jax.devices()[-1]
    with jax.default_device(last), Workers(2) as workers:
        mean = solved(jnp.asarray(Y))
        places = [array.devices() for array in (mean, *workers.map(jnp.zeros, [1, 2]))]
    assert places == [{last}] * 3
    return mean


SETS = np.stack([Y + i / 4 for i in range(4)])
WAYS = {
    "solve": {
        "plain": lambda: solved(Y),
        "host rows, in a mesh": lambda: under(jax.set_mesh(EXPLICIT), solved, Y),
        "sharded, in a mesh": lambda: under(jax.set_mesh(EXPLICIT), solved, sharded(Y)),
        "sharded": lambda: solved(sharded(Y)),
        "sharded, under jit": lambda: jax.jit(solved)(sharded(Y)),
        "automatic": lambda: under(jax.set_mesh(AUTO), solved, sharded(Y, AUTO)),
        "default device": on_the_last_device,
    },
    "fit": {
        "plain": lambda: fitted(Y),
        "host rows, in a mesh": lambda: under(jax.set_mesh(EXPLICIT), fitted, Y),
        "sharded, in a mesh": lambda: under(jax.set_mesh(EXPLICIT), fitted, sharded(Y)),
        "its own mesh too": lambda: under(jax.set_mesh(EXPLICIT), fitted, Y, mesh=EXPLICIT),
        "default device": lambda: under(jax.default_device(jax.devices()[-1]), fitted, Y),
    },
    **{
        units: {
            "plain": partial(of_units, family, units),
            "by rows": partial(of_units, family, units, mesh=jax.devices()),
        }
        for units, family in [
            ("groups", em.Gaussian("diag")),
            ("sequence", em.HMM(em.Gaussian("diag"), 1)),
        ]
    },
    **{
        f.__name__: {
            "plain": lambda f=f, y=y: f(y),
            "sharded, in a mesh": lambda f=f, y=y: under(jax.set_mesh(EXPLICIT), f, sharded(y)),
        }
        for f, y in [
            (scored, Y),
            (slope, Y),
            (stepwise, Y),
            (weighted, Y),
            (lagged, Y),
            (many, SETS),
        ]
    },
}


def outcome(way):
    try:
        return np.ravel(np.asarray(way())).tolist()
    except Exception:
        return traceback.format_exc()


if __name__ == "__main__":
    print(json.dumps({job: {n: outcome(w) for n, w in WAYS[job].items()} for job in sys.argv[1:]}))
