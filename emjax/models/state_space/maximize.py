"""The M-step: three regressions, each followed by its covariance."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emjax.families.columnwise import least_scale
from emjax.models.state_space import expansion, levels
from emjax.models.state_space.expansion import Held
from emjax.models.state_space.regressions import Change, Sums, divided
from emjax.models.state_space.statistics import Statistics
from emjax.models.state_space.system import System
from emjax.numerics import small_matrices as small
from emjax.numerics.linalg import diagonal, diagonal_matrix, symmetric
from emjax.parameters.constraints import Real
from emjax.parameters.restricted import held_entries
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.parameters.semidefinite import root_and_pivots
from emjax.runtime.aliases import Scalar
from emjax.runtime.precision import epsilon


def maximize(
    old: System, statistics: Statistics, level: Array | None, scales: Scales, fixed: Fixed
) -> System:
    """Raise the expected complete-data log-likelihood, from sums of the states less `level`.

    An offset that is held only to settle the level moves too, and the state then takes that up.
    """
    if level is None or "offset" not in (held := fixed.normalised):
        return _maximize(old, statistics.raised(level), scales, fixed)
    others = fixed.renamed(lambda name: None if name == "offset" else name)
    new = _maximize(levels.lowered(old, level), statistics, scales, others)
    columns = np.isin(np.arange(len(old.offset)), held["offset"])
    new = levels.lowered(new, -levels.taking_up(new, new.offset - old.offset, columns))
    return new._replace(offset=jnp.where(columns, old.offset, new.offset))


def _maximize(old: System, statistics: Statistics, scales: Scales, fixed: Fixed) -> System:
    values = {name: value for name, value in old._asdict().items() if value is not None}
    held = {name: held_entries(Real(), name, value.shape, fixed) for name, value in values.items()}
    (first, moves, rows), n = statistics, len(old.transition)
    centre = old.offset[:0] if scales.x is None else scales.x.centre

    change = moves.regress(old.transition_noise, held["transition"])
    new, moves, shift = old._replace(transition=old.transition + change), moves.after(change), None
    if shifted := expansion.shift(new, first, moves, centre, held):
        shift, first, moves = shifted
    change = first.regress(old.initial_covariance, held["initial_mean"][:, None])
    new, first = new._replace(initial_mean=old.initial_mean + change[:, 0]), first.after(change)

    change, basis, rows = _regress_rows(new, first, rows, centre, held)
    loadings = old.loadings + change[:, :n]
    means = change[:, n:] - (0 if shift is None else loadings @ shift)
    least = jnp.square(jnp.asarray(least_scale(scales)))
    noise = jnp.maximum(diagonal(rows.squares) / rows.total, least)
    shocks = _covariance(moves, 0)
    if n > len(loadings) and fixed.n_redundant and held["initial_covariance"].all():
        shocks = _without_redundant_step(new, shocks)
    new = new._replace(
        transition_noise=shocks,
        loadings=loadings,
        offset=old.offset + means[:, 0] - means[:, 1:] @ centre,
        noise=_covariance(rows, least) if old.noise.ndim == 2 else noise,
        initial_covariance=_covariance(first, 0),
        coef=None if old.coef is None else old.coef + means[:, 1:],
    )
    moved = (new if basis is None else expansion.in_basis(new, basis))._asdict()
    free = (name for name in values if not held[name].all())
    return old._replace(**{n: jnp.where(held[n], values[n], moved[n]) for n in free})


def _regress_rows(
    system: System, first: Sums, rows: Sums, centre: Array, held: Held
) -> tuple[Change, Array | None, Sums]:
    """Find the change for the state, a constant and centred covariates, and any change of basis."""
    n, basis, back = len(system.transition), None, None
    if len(centre) and held["offset"].any():  # It is held where the covariates are zero.
        back = jnp.eye(len(rows.gram), dtype=centre.dtype).at[n + 1 :, n].set(centre)
        rows = rows._replace(gram=back @ rows.gram @ back.T, cross=rows.cross @ back.T)
    is_held = np.column_stack([held[n] for n in ("loadings", "offset", "coef") if n in held])
    change = rows.regress(system.noise_matrix(), is_held)
    if (anchors := expansion.anchors_of(held)) is not None:
        extra, basis = expansion.turn(system, first, rows.after(change), is_held, anchors, held)
        change += extra
    return change if back is None else change @ back, basis, rows.after(change)


def _covariance(sums: Sums, least: Array | float) -> Array:
    """Average the residuals' products, clear of a singularity that rounding could cross."""
    covariance = sums.squares / sums.total
    least = least + 16 * epsilon(covariance) * diagonal(covariance)
    return covariance + diagonal_matrix(jnp.maximum(least - root_and_pivots(covariance)[1], 0))


def _without_redundant_step(system: System, shocks: Array) -> Array:
    """Take from a short step for the shocks' covariance the part that only the first rows show.

    With more states than columns, variance can pass from one step's shock to the next's. Were the
    first state's covariance free, that would change nothing; EM would creep along it for ever.
    """
    a, old, d = system.transition, system.transition_noise, len(system.loadings)
    unseen = jnp.linalg.qr(jax.lax.stop_gradient(system.loadings).T, "complete")[0][:, d:].T
    first, second = np.triu_indices(len(unseen))
    swaps = symmetric(unseen[first, :, None] * unseen[second, None])
    directions, whitener = swaps - a @ swaps @ a.T, jnp.linalg.inv(jnp.linalg.cholesky(old))
    flat = (whitener @ directions @ whitener.T).reshape(len(swaps), -1)
    step = (whitener @ (shocks - old) @ whitener.T).ravel()
    amounts = divided((flat @ step)[None], flat @ flat.T)[0]
    kept = shocks - symmetric(jnp.tensordot(amounts, directions, 1))
    return jnp.where(step @ step < 0.04, kept, shocks)  # So short a step is sure to ascend.


def expected_log_density(
    system: System, statistics: Statistics, around: System, scales: Scales
) -> Scalar:
    """Compute the expected complete-data log-likelihood, from the statistics of `around`."""
    moved = [system.loadings - around.loadings, system.offset - around.offset]
    if system.coef is not None and around.coef is not None and scales.x is not None:
        slopes = system.coef - around.coef
        moved = [moved[0], moved[1] + slopes @ scales.x.centre, slopes]
    first = (system.initial_mean - around.initial_mean)[:, None]
    changes = first, system.transition - around.transition, jnp.column_stack(moved)
    noises = system.initial_covariance, system.transition_noise, system.noise_matrix()

    def term(sums: Sums, change: Change, noise: Array) -> Scalar:
        solved, pivots = small.solve(noise, sums.after(change).squares, 4 * epsilon(noise))
        return jnp.trace(solved) + sums.total * jnp.log(jnp.where(pivots > 0, pivots, 1)).sum()

    return -jnp.stack(list(map(term, statistics, changes, noises))).sum() / 2
