"""A model as the calls that would build it, which is how a file holds it.

Only public names and arguments go in, so that the format outlives changes within the classes.
"""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import PyTree

import emjax
from emjax.families.composite.assortment import Assortment
from emjax.families.composite.independent import Independent
from emjax.families.family import Family
from emjax.families.fittable import unwrapped
from emjax.families.known import Uniform
from emjax.families.latent_trait.family import LatentTrait
from emjax.families.mixed_effects import family as mixed
from emjax.families.regression import glm
from emjax.models.gates import ConstantGate, CovariateGate
from emjax.models.hmm.gated import GatedStart
from emjax.models.hmm.markov_chain import MarkovChain
from emjax.models.hmm.model import HMM
from emjax.models.hmm.rates import Rates
from emjax.models.mixture import Mixture
from emjax.parameters.prior import FunctionPrior
from emjax.parameters.zeros import with_zeros
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_COMMON = ("prior", "maximizer")
_GLM = (*_COMMON, "response", "link", "max_df", "intercept")

_PLAIN: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("Poisson", "NegativeBinomial", "Bernoulli", "Binomial"), _COMMON),
    "Multinomial": (*_COMMON, "n_trials"),
    "DirichletMultinomial": _COMMON,
    **dict.fromkeys(("Exponential", "Gamma", "LogNormal", "Lanes"), _COMMON),
    **dict.fromkeys(("Weibull", "Beta", "VonMises", "VonMisesFisher", "Composition"), _COMMON),
    **dict.fromkeys(("Linkage", "TwoWayTable", "IncompleteNormal"), _COMMON),
    "Gaussian": (*_COMMON, "structure"),
    "StudentT": (*_COMMON, "structure", "shared_df", "max_df"),
    "FactorAnalyzer": (*_COMMON, "n_factors"),
    "LocationModel": (*_COMMON, "categorical", "cells"),
    "GLM": _GLM,
    "Hurdle": (*_COMMON, "family"),
    "Uniform": (*_COMMON, "low", "high"),
    "PointMass": (*_COMMON, "value"),
    "Categorical": (*_COMMON, "levels"),
    "Gumbel": (*_COMMON, "extreme"),
    "Transmitters": (*_COMMON, "n_transmitters", "noise", "power"),
    "StateSpace": (*_COMMON, "n_states", "structure"),
    "MixedEffects": (*_COMMON, "slopes"),
    "LatentTrait": (*_COMMON, "n_traits", "items", "levels", "correlated"),
    "DirichletProcess": ("concentration",),
    "SoftmaxGate": ("maximizer",),
    "Rates": ("allowed", "exact", "covariates_on"),
    "Newton": ("steps", "blockwise"),
    "Dirichlet": ("concentration",),
    "GammaPrior": ("shape", "rate"),
    "NormalInverseWishart": ("scale", "df", "mean", "shrinkage"),
    "LanePrior": ("df", "scale", "spacing", "shrinkage"),
}
"""For each class, by its public name: the arguments that it holds in attributes of the same names.

These names are in users' files and must never change. A class that keeps an argument under another
name needs a branch in `_arguments`.
"""


_MIXED = (*_PLAIN["MixedEffects"], "response", "link")
_KINDS: dict[type, tuple[str, tuple[str, ...]]] = {
    glm.MultivariateGLM: ("MultivariateGLM", _GLM),
    glm.MultinomialGLM: ("GLM", (*_GLM, "levels")),
    glm.OrdinalGLM: ("GLM", (*_GLM, "levels")),
    mixed.GeneralisedMixedEffects: ("MixedEffects", (*_MIXED, "levels")),
    mixed.RestrictedMixedEffects: ("MixedEffects", (*_MIXED, "reml")),
}
"""For each class that a public one turns into: its saved name, and its saved arguments."""


def _hmm(
    kind: type[HMM],
    zeros: dict[str, np.ndarray],
    lags: dict | None = None,
    initial_design: str | None = None,
    **arguments: Any,
) -> HMM:
    if lags is None:
        model = kind(**arguments)
    else:
        model = kind.autoregressive(arguments.pop("family"), **lags, **arguments)
    if initial_design is not None:
        first = replace(model.selector.first, design=initial_design)
        model = replace(model, selector=replace(model.selector, first=first))
    return with_zeros(model, zeros)


def _assortment(parts: dict[str, Family], counts: list[int | None]) -> Assortment:
    sized = zip(parts.items(), counts)
    return Assortment({name: (part, n) if n else part for (name, part), n in sized})


def _independent(parts: dict[str, Family], columns: list[list], prior: Any) -> Independent:
    return Independent(dict(zip(parts, zip(parts.values(), columns))), prior=prior)


_BUILDERS = {
    "Mixture": Mixture,
    "HMM": partial(_hmm, HMM),
    "MarkovChain": partial(_hmm, MarkovChain),
    "Assortment": _assortment,
    "Independent": _independent,
    "MultivariateGLM": lambda **arguments: glm.several_columns(glm.GLM(**arguments)),
}


def _arguments(node: Any) -> dict[str, Any] | None:
    """Give the arguments that would build `node`; None if it holds code, which is not saved."""
    name = type(node).__name__
    if type(node) is LatentTrait:
        return {own: getattr(node, own) for own in _PLAIN[name]} | {"shared": node._shared}
    if name in _PLAIN and type(node) is getattr(emjax, name):
        return {argument: getattr(node, argument) for argument in _PLAIN[name]}
    if kind := _KINDS.get(type(node)):
        return {argument: getattr(node, argument) for argument in kind[1]}
    if type(node) in (Assortment, Independent):
        parts = {"parts": dict(zip(node.part_names, map(unwrapped, node.parts)))}
        if isinstance(node, Assortment):
            return parts | {"counts": node.sizes}
        return parts | {"columns": node.groups, "prior": node.prior}
    if type(node) not in (Mixture, HMM, MarkovChain):
        return None
    common = {"family": node.family, "prior": node.prior, "maximizer": node.maximizer}
    common |= {"shared": node.shared_entries()} if node.shared_entries() else {}
    if isinstance(node, Mixture):
        gate = None if isinstance(node.gate, ConstantGate) else node.gate
        return common | {"n_components": node.n_components, "gate": gate}
    if isinstance(node, MarkovChain):
        del common["family"]
        return common | {"levels": node.levels} | _of_the_chain(node)
    lags = {"order": node.lags.order, "lag_scale": node.lags.scale} if node.lags else None
    return common | {"lags": lags} | _of_the_chain(node)


def _of_the_chain(model: HMM) -> dict[str, Any]:
    first, moves, stays = model.selector.first, model.selector.transitions, model.selector.stays
    arguments = {
        "n_states": model.n_states,
        "initial": first.keyword or getattr(first, "opening", None),
        "transition": moves if isinstance(moves, Rates) else getattr(moves, "opening", None),
        "gate": getattr(moves, "gate", None),
        "initial_prior": getattr(first, "prior", None),
        "zeros": model.selector.zeros(),
    }
    if isinstance(first, GatedStart):
        arguments |= {"initial_gate": first.gate, "initial_design": first.design}
    return arguments | ({"dwell": stays.family} if stays else {})


def _name_of(node: object) -> str:
    if kind := _KINDS.get(type(node)):
        return kind[0]
    return "function" if isinstance(node, FunctionPrior) else type(node).__name__


def describe(node: object) -> PyTree:
    """Give the saved form of a model: its classes and their arguments, without its parameters."""
    if isinstance(node, dict):
        return {"entries": [[key, describe(value)] for key, value in node.items()]}
    if not dataclasses.is_dataclass(node):
        return node
    arguments = _arguments(node)
    form: dict[str, PyTree] = {"class": _name_of(node)}
    if isinstance(node, CovariateGate):
        form["reads_gate_x"] = node.reads_gate_x()
    if isinstance(node, Uniform) and node._open_ends:
        form["open_ends"] = node._open_ends
    if arguments is None:
        return form
    return form | {"arguments": {name: describe(value) for name, value in arguments.items()}}


def build(form: PyTree, like: Any) -> Any:
    """Build a model from its saved form. What that lacks comes from the same place in `like`."""
    if not isinstance(form, dict):
        return form
    if "entries" in form:
        others = like if isinstance(like, dict) else {}
        return {key: build(value, others.get(key)) for key, value in form["entries"]}
    name = form["class"]
    if "arguments" in form:
        if name not in _PLAIN and name not in _BUILDERS:
            raise RefusalError(f"it holds a {name!s:.40}, which this emjax does not know")
        others = _arguments(like) or {}
        builder = getattr(emjax, name) if name in _PLAIN else _BUILDERS[name]
        node = builder(**{n: build(v, others.get(n)) for n, v in form["arguments"].items()})
    elif like is not None and _name_of(like) == name:
        node = like
    else:
        raise TemplateNeededError(
            f"it holds a {name!s:.40}, whose code is not saved; "
            "pass like=, a model that is built as the saved one was"
        )
    if "open_ends" in form:
        return replace(node, _open_ends=tuple(form["open_ends"]))
    return node.reading_gate_x(form["reads_gate_x"]) if isinstance(node, CovariateGate) else node


class TemplateNeededError(RefusalError):
    """A file holds a part whose code is not saved, and `like` does not supply it."""
