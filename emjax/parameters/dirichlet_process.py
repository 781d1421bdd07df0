"""The Dirichlet process, as a prior for a mixture's weights."""

from typing import Any, NoReturn

from emjax.parameters.prior import Prior, setting
from emjax.runtime.aliases import Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced


class DirichletProcess(Prior):
    """A prior for the weights of a mixture whose number of components is unknown (Ferguson 1973).

    Each component takes a `Beta(1, concentration)` share of the weight that those before it leave
    (Sethuraman 1994). The mixture's `n_components` is the most that the rows may occupy. Only
    `Variational` fits it.

    Args:
        concentration: A positive number. Before the data are seen, `n` rows are expected to occupy
            about `concentration * log(1 + n / concentration)` components.

    Examples:
        >>> import emjax as em
        >>> model = em.Mixture(em.Poisson(), 6, prior=em.DirichletProcess(1.0))
        >>> fit = em.fit(model, [1, 2, 3, 21, 22, 23] * 20, algorithm=em.Variational())
        >>> int((fit.model.weights > 0.05).sum())
        2
    """

    is_conjugate = True

    concentration: Scalar = setting("concentration", kw_only=False, default=1.0)

    def __check_init__(self) -> None:
        if self.concentration is None or self.concentration.ndim:
            raise RefusalError("the concentration of a DirichletProcess must be one number")
        if not is_traced(self) and not self.concentration > 0:
            raise RefusalError(f"concentration must be above 0, not {self.concentration:g}")

    def suits(self, holder: Any) -> bool:
        return hasattr(holder, "n_components") and "weights" in holder.gate.parameter_names()

    def log_density(self, holder: object) -> NoReturn:
        self.refuse()

    def refuse(self) -> NoReturn:
        """Raise, for any method that would need the density of the weights, or their mode."""
        raise TypeError(
            "a DirichletProcess prior needs fit or solve with algorithm=emjax.Variational(); "
            "for any other method, give the mixture a Dirichlet or no prior"
        )
