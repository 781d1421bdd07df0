"""Data augmentation (Tanner & Wong 1987): EM's two steps, each made a draw.

A model with classes draws the rows' labels, and its ordinary E-step on labelled data gives the
statistics from which the parameters are drawn.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from emjax.api.fit import fit
from emjax.data.blocks import Blocks
from emjax.families.fittable import Fittable
from emjax.families.status import FitWarning, warn
from emjax.inference.estimates import Figures
from emjax.inference.tables import Reported, Summary, report
from emjax.models.abilities import DrawsMissing
from emjax.models.model import as_model, block_rows_for
from emjax.models.problem import validate
from emjax.parameters import zeros
from emjax.parameters.entries import Entry, entries
from emjax.parameters.parametrised import is_complete
from emjax.parameters.restrictions import Fixed
from emjax.runtime import hardware
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import whole_number
from emjax.runtime.precision import cast, full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

_MOST_R_HAT = 1.1


class PosteriorDraws(Reported, Mapping[str, np.ndarray]):
    """A mapping from each parameter's name to its draws, of shape `(chains, draws, ...)`.

    `sample_posterior` makes it. It prints as a table.

    Args:
        values: The draws, by name.
        mode: The model at the posterior mode.

    Attributes:
        mode: The model at the posterior mode, with the priors that were used.

    Examples:
        >>> import emjax as em
        >>> draws = em.sample_posterior(em.Linkage(), [125, 18, 20, 34])
        >>> list(draws), round(float(draws.mean()["theta"]), 1)
        (['theta'], 0.6)
    """

    _entries: tuple[Entry, ...] = ()

    def __init__(self, values: dict[str, np.ndarray], mode: Fittable):
        self._values, self.mode = values, mode

    def __getitem__(self, name: str) -> np.ndarray:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def _report(self) -> Summary:
        chains, draws = next(iter(self.values())).shape[:2]
        name = as_model(self.mode).describe()
        rows, r_hat = [["", "mean", "std. deviation", "2.5%", "97.5%", "R-hat"]], self.r_hat()
        for entry in self._entries:
            own = self[entry.name][:, :, *entry.place].astype(float)
            figures = Figures(
                own.mean(), (own - own[0, 0]).std(), *np.quantile(own, [0.025, 0.975])
            )
            rows.append([str(entry), *figures.cells(), f"{r_hat[entry.name][entry.place]:.3f}"])
        return report(f"{chains} chains of {draws:,} draws from the posterior of {name}", [rows])

    def mean(self) -> dict[str, np.ndarray]:
        """Estimate the posterior means from all chains.

        Returns:
            Arrays with the keys and shapes of the parameters.
        """
        return {name: draws.mean((0, 1)) for name, draws in self.items()}

    def std(self) -> dict[str, np.ndarray]:
        """Estimate the posterior standard deviations from all chains.

        Returns:
            Arrays with the keys and shapes of the parameters.
        """
        return {name: draws.std((0, 1)) for name, draws in self.items()}

    def r_hat(self) -> dict[str, np.ndarray]:
        """Compare the halves of the chains by the ratio of Gelman & Rubin (1992).

        Returns:
            Arrays with the keys and shapes of the parameters. Above about 1.05, draw more.
        """

        def ratio(draws: np.ndarray) -> np.ndarray:
            half = max(draws.shape[1] // 2, 1)
            halves = np.concatenate([draws[:, :half], draws[:, -half:]]) - draws[0, 0]
            within, between = halves.var(1).mean(0), halves.mean(1).var(0, ddof=1)
            return np.sqrt(1 + between / np.where(within > 0, within, 1))

        return {name: ratio(draws) for name, draws in self.items()}


def sample_posterior(
    model: Fittable,
    data: UserData,
    *,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
    seed: int = 0,
    fixed: str | Iterable[str] = (),
) -> PosteriorDraws:
    """Draw parameters from their posterior, by drawing the missing data and them in turn.

    This is data augmentation (Tanner & Wong 1987).

    Args:
        model: A Gaussian, Poisson, categorical or multinomial mixture or HMM under conjugate
            priors, or a `LatentModel` with samplers. Priors that are left out are weak ones.
        data: The observations, as for `fit`. Row weights must be whole numbers.
        draws: How many draws each chain keeps.
        chains: The number of chains. All begin at the posterior mode.
        warmup: How many draws each chain first discards.
        seed: The same seed gives the same draws.
        fixed: The names of given parameters to hold at their values.

    Returns:
        A mapping from each parameter's name to its draws, of shape `(chains, draws, ...)`.

    Warns:
        FitWarning: If the chains disagree.

    Examples:
        >>> import emjax as em
        >>> em.sample_posterior(em.Linkage(), [125, 18, 20, 34])["theta"].shape
        (4, 1000)
    """
    problem = validate(model, data, fixed)
    if is_traced((problem.model, problem.data)):
        raise TypeError("sample_posterior runs on the host, not under jit, vmap or grad")
    if problem.fixed.restrictions or problem.given.design is not None:
        what = "a survey" if problem.given.design else "entries that are shared or partly fixed"
        raise TypeError(f"sample_posterior has no conjugate draw for {what}")
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
    warmup, seed = whole_number("warmup", warmup, 0), whole_number("seed", seed, 0)
    rows = cast(to_host(problem.data), problem.data.y.dtype).repeated("sample_posterior")
    hardware.require_type(rows.y.dtype)
    with full_precision():
        blocks = problem.model.cut(rows, block_rows_for(problem.model, rows.header()))
        held = problem.model.with_default_priors(rows, to_host(blocks.scales), problem.fixed)
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            start, given = held.presented(), problem.given
            mode = fit(start, given, restarts=8, seed=seed, fixed=problem.fixed, progress=False)
        sorts = not is_complete(problem.model) and problem.may_sort()
        keys = jax.random.split(jax.random.key(seed), chains)
        found = _chains(mode._fitted.model, blocks, keys, problem.fixed, sorts, warmup + draws)
    values = {name: np.array(found[name])[:, warmup:] for name in problem.model.parameter_names()}
    if not all(np.isfinite(value).all() for value in values.values()):
        raise RefusalError("some draws were not finite; give priors that say more")
    result = PosteriorDraws(values, mode.model)
    result._entries = tuple(entries(mode._fitted.model, mode._fitted.header))
    if unmixed := [name for name, r in result.r_hat().items() if (r > _MOST_R_HAT).any()]:
        warn(f"The chains disagree about {', '.join(unmixed)}. Raise warmup and draws.")
    return result


@partial(jax.jit, static_argnames=("fixed", "sorts", "length"))
def _chains(
    start: Any, blocks: Blocks, keys: PRNGKeyArray, fixed: Fixed, sorts: bool, length: int
) -> dict[str, Array]:
    has_latent = isinstance(start, DrawsMissing)

    def advance(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, dict[str, Array]]:
        (model, latent), (first, second) = carry, jax.random.split(key)
        if has_latent:
            expectation, whole, latent = model.draw_missing(blocks, first, latent)
        else:
            expectation, whole = model.e_step(blocks), blocks
        model = zeros.kept_from(model, model.draw_posterior(second, expectation, whole, fixed))
        shown = model.in_canonical_order(expectation.counts, model)[0] if sorts else model
        return (model, latent), shown.parameters()

    def chain(key: PRNGKeyArray) -> dict[str, Array]:
        keys = jax.random.split(key, length + 1)
        latent = start.first_latent(blocks, keys[0]) if has_latent else None
        return jax.lax.scan(advance, (start, latent), keys[1:])[1]

    return jax.vmap(chain)(keys)
