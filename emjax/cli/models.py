"""From flags to models, within limits that keep a mistake from filling the memory."""

from argparse import Namespace
from typing import Any

import emjax
from emjax.cli import traits
from emjax.cli.chains import States, chain_arguments
from emjax.cli.columns import ColumnUses, Numbers
from emjax.cli.parser import RESPONSES
from emjax.data.data import Data
from emjax.families.elliptical.catalogue import STRUCTURES
from emjax.families.family import Family
from emjax.inference.estimates import require_ratios
from emjax.models.checks import conform
from emjax.models.model import Model, as_model
from emjax.parameters.entries import entries
from emjax.parameters.parametrised import n_free
from emjax.runtime.arguments import one_of
from emjax.runtime.refusals import RefusalError

MAX_NUMBERS = 5_000_000

_LAG_SCALES = {
    **dict.fromkeys(("gaussian", "student-t", "multinomial", "ordinal"), "identity"),
    **dict.fromkeys(("weibull", "log-normal", "log-logistic"), "log"),
}


def make_models(options: Namespace, numbers: Numbers, count: int) -> list[Model]:
    """Make a model of `count` components for each form of covariance that was asked for."""
    if options.state_space:
        return [emjax.StateSpace(count, form) for form in options.covariance or ["full"]]
    concentration: Any = 1.0
    common: dict[str, Any] = {
        "gate": emjax.SoftmaxGate() if numbers.uses.gate_x else None,
        "prior": emjax.DirichletProcess(concentration) if options.variational else None,
    }
    families = [emjax.Hurdle(f) if options.hurdle else f for f in _families(options, numbers.uses)]
    if options.reml:
        return list(map(as_model, families))
    if not options.sequence:
        mixtures = (emjax.Mixture(f, count, shared=options.shared, **common) for f in families)
        return [traits.with_pattern(mixture, options, numbers) for mixture in mixtures]
    states = States(options, numbers, count)
    common |= chain_arguments(options, numbers, states)
    if options.misclassified:
        families = [states.misclassifying(options.misclassified)]
    chains = [_chain(options, family, states, common) for family in families]
    if options.classes:
        return [emjax.Mixture(chain, options.classes, shared=options.shared) for chain in chains]
    return list(chains)


def _chain(options: Namespace, family: Family, states: States, common: dict[str, Any]) -> emjax.HMM:
    shared, count = () if options.classes else options.shared, len(states.names)
    if options.markov:
        if shared:
            raise RefusalError("with --markov, --shared is for what the --classes have in common")
        return emjax.MarkovChain(levels=states.levels, **common)
    if not options.lags:
        return emjax.HMM(family, count, shared=shared, **common)
    lags = {"order": options.lags, "lag_scale": _LAG_SCALES.get(options.family, "log1p")}
    return emjax.HMM.autoregressive(family, count, shared=shared, **lags, **common)


def _families(options: Namespace, uses: ColumnUses) -> list[Family]:
    if options.random_effects is not None:
        own = {"response": RESPONSES[options.family], "link": options.link, "reml": options.reml}
        return [emjax.MixedEffects(options.random_effects, **own)]
    if options.traits:
        return [traits.latent_trait(options)]
    if options.response:
        response = RESPONSES[options.family]
        return [emjax.GLM(response, link=options.link, intercept=options.intercept)]
    kind = getattr(emjax, options.family.title().replace("-", ""))
    if options.covariance == ["all"]:
        return [kind(form) for form in STRUCTURES if form.isupper()]
    if options.covariance:
        return [kind(one_of("--covariance", form, STRUCTURES)) for form in options.covariance]
    if options.family == "location-model":
        return [kind([name for name, _ in uses.levels if name in uses.y])]
    return [kind(options.factors or 1) if options.family == "factor-analyzer" else kind()]


def check_ahead(model: Model, data: Data, options: Namespace) -> None:
    """Raise if the starts' parameters could fill the memory, or the table could not be made."""
    data, restarts = model.prepared(model.read(data)), options.restarts
    bound = conform(model, data)
    if options.exponentiate:
        require_ratios(model, entries(bound, data.header()))
    count = n_free(bound, data.header())
    if count > MAX_NUMBERS or count * restarts > 32 * MAX_NUMBERS:
        raise RefusalError(
            f"{model.describe()} would have {count:,} parameters in each of {restarts} starts, "
            "which is past the limit; use fewer columns, components or restarts, "
            "or --covariance diag"
        )
