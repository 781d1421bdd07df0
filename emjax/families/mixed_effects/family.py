"""`MixedEffects`, which picks the kind of mixed model that its arguments ask for."""

from emjax.families.mixed_effects.generalised import Generalised
from emjax.families.mixed_effects.normal import Normal
from emjax.families.mixed_effects.reml import Residual
from emjax.families.regression.responses import KINDS, LINKS
from emjax.runtime.arguments import one_of
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import recast, replace

_RESPONSES = ("gaussian", "binomial", "poisson", "negative_binomial", "ordinal")
_MOST_SLOPES = 2


class MixedEffects(Normal):
    """A regression in which each group has its own normal intercept and slopes (Laird & Ware 1982).

    It is fitted to `Data(y, x=x, groups=subject)`, with any `offset` and `trials`. In a `Mixture`
    each group belongs to one component, which gives a growth mixture. Outside one, the parameters
    have no `k` axis. For any response but the normal, the effects are integrated out by adaptive
    quadrature, with as many nodes as the data need.

    Args:
        slopes: The columns of `x`, by name or position, whose coefficients vary between groups.
            The intercept always does. Any response but the normal takes two at most.
        coef: The fixed effects, shape `(k, terms)`, the intercept first. "ordinal" has none.
        random_covariance: The covariance of a group's effects, shape `(k, effects, effects)`: the
            intercept, then `slopes`. It may be singular.
        sigma: The standard deviation of "gaussian" errors, shape `(k,)`.
        shape: That of a "negative_binomial" response, shape `(k,)`.
        thresholds: Those of an "ordinal" response, shape `(k, levels - 1)`, as in `GLM`.
        response: "gaussian", "binomial", "poisson", "negative_binomial" or "ordinal".
        link: For "binomial" and "ordinal": "logit", the default, "probit" or "cloglog".
        levels: The codes or texts of an "ordinal" response, in order, as in `GLM`.
        reml: Whether to maximise the restricted likelihood (Patterson & Thompson 1971), which is
            then the fit's `log_likelihood`. It is for a "gaussian" response, outside any mixture.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The M-step where there is no closed form, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.MixedEffects(coef=[10.0], random_covariance=[[1.0]], sigma=1.0)
        >>> data = em.Data([13.0, 13.0, 8.0], groups=["a", "a", "b"])
        >>> model.random_effects(data).round(3).tolist()
        [[2.0], [-1.0]]
    """

    def __new__(
        cls, *_: object, response: str = "gaussian", reml: bool = False, **arguments: object
    ) -> "MixedEffects":
        kind = RestrictedMixedEffects if reml else MixedEffects
        kind = kind if response == "gaussian" else GeneralisedMixedEffects
        return super().__new__(kind if cls is MixedEffects else cls)  # pyright: ignore

    def __check_init__(self) -> None:
        kind = KINDS[one_of("response", self.response, _RESPONSES)]
        is_normal = self.response == "gaussian"
        if self.link is not None:
            links = ["identity"] if is_normal else [n for n in kind.links if LINKS[n].is_unbounded]
            one_of(f"the link of a {self.response} response", self.link, links)
        for name in {"sigma", "shape", "thresholds"} - set(kind.extras):
            if getattr(self, name) is not None:
                raise TypeError(f"{self.describe()} has no parameter {name}")
        if self.levels is not None and self.response != "ordinal":
            raise TypeError(f"{self.describe()} has no levels")
        if self.reml and not is_normal:
            raise RefusalError(f"reml=True is for a gaussian response, not a {self.response} one")
        if len(self.slopes) > _MOST_SLOPES and not is_normal:
            raise RefusalError(
                f"a {self.response} response takes at most {_MOST_SLOPES} random slopes, not "
                f"{len(self.slopes)}: each multiplies the work of the quadrature"
            )


class GeneralisedMixedEffects(Generalised, MixedEffects):  # pyright: ignore[reportIncompatibleVariableOverride]
    """What `MixedEffects` makes for any response but the normal."""


class RestrictedMixedEffects(Residual, MixedEffects):
    """What `MixedEffects(reml=True)` makes."""

    def as_component(self) -> MixedEffects:
        return replace(recast(self, MixedEffects), reml=False)
