"""Every matrix product asks for the highest precision, since a GPU's default is TF32."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em

ROWS = np.random.default_rng(0).normal(size=(500, 3)).astype(np.float32)
FULL = em.Gaussian(mean=ROWS[:2], covariance=np.tile(np.eye(3), (2, 1, 1)))
EXPERTS = em.GLM("poisson", coef=ROWS[:2])
MODELS = {
    "mixture": (em.Mixture(FULL, weights=[0.5, 0.5]), em.Data),
    "hmm": (em.HMM(FULL, initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.2, 0.8]]), em.Data),
    "experts": (
        em.Mixture(EXPERTS, gate=em.SoftmaxGate(coef=ROWS[:2] * [[0], [1]])),
        lambda rows: em.Data(np.arange(500) % 4, x=rows[:, 1:]),
    ),
    "state space": (None, em.Data),
}
FUNCTIONS = {
    "solve": lambda model, data: em.solve(model, data).model.parameters(),
    "step": lambda model, data: em.step(model, data)[0].parameters(),
    "log_prob": lambda model, data: model.log_prob(data),
    "standard_errors": em.standard_errors,
}
TRANSFORMS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda scale: jax.vmap(f)(scale * jnp.arange(1.0, 3.0)).sum(),
    "grad": jax.grad,
}
# With `jit` innermost, the other two meet code that was traced earlier, which is the hard case.
CASES = {
    *itertools.product(["grad vmap jit", "vmap grad jit"], FUNCTIONS, MODELS),
    *((" ".join(order), "solve", "mixture") for order in itertools.permutations(TRANSFORMS)),
    *((nesting, "solve", "mixture") for nesting in ["vmap jit", "vmap vmap jit", "grad grad jit"]),
    ("grad jit", "log_prob", "mixture"),
}


@pytest.mark.quick_cases("vmap jit-solve-mixture", "grad jit-log_prob-mixture")
@pytest.mark.parametrize(("nesting", "function", "name"), sorted(CASES))
def test_products_are_at_the_highest_precision(nesting, function, name):
    model, as_data = MODELS[name]
    model = model or em.initialize(em.StateSpace(1), ROWS, 0)

    def total(scale):
        own = model.with_parameters({n: scale * v for n, v in model.parameters().items()})
        results = FUNCTIONS[function](own, as_data(scale * jnp.asarray(ROWS)))
        return sum(leaf.sum() for leaf in jax.tree.leaves(results))

    for transform in reversed(nesting.split()):
        total = TRANSFORMS[transform](total)
    text = jax.jit(total).lower(np.float32(1)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products or (function, name) == ("log_prob", "state space")
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []
