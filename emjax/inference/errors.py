"""Standard errors by each method, as a pure function."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from jaxtyping import Array, Int

from emjax.data.blocks import Blocks
from emjax.data.data import Data
from emjax.data.long_tables import naming_given_rows
from emjax.data.reading import read_groups
from emjax.data.survey import Design
from emjax.families.fittable import Fittable
from emjax.families.status import warn
from emjax.inference import information
from emjax.inference.information import Square
from emjax.inference.inverse import Errors, geometry_of, invert
from emjax.models.latent.engine import require_rows
from emjax.models.model import Model, block_rows_for
from emjax.models.problem import validate
from emjax.models.refining import refined_for
from emjax.parameters.parametrised import n_free, require_parameters
from emjax.parameters.prior import has_prior
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace

METHODS = ("observed", "louis", "outer_product", "sandwich")
_MOST_PARAMETERS = 10_000

Clusters = Int[Array, " rows"] | Design | None


def standard_errors(
    model: Fittable,
    data: UserData,
    *,
    fixed: str | Iterable[str] = (),
    method: str = "observed",
    clusters: UserData = None,
) -> Errors:
    """Compute standard errors of a maximum-likelihood estimate. Works under `jit` and `vmap`.

    Args:
        model: The estimate, with every parameter.
        data: The data that it was fitted to: a `Data`, or an array of shape `(rows, columns)`.
        fixed: The names of the parameters that were held.
        method: "observed", "louis", "outer_product" or "sandwich", as for `Fit.standard_errors`.
        clusters: Which rows may depend on one another, as for `Fit.standard_errors`.

    Returns:
        Arrays with the keys, shapes and scale of `model.parameters()`. A fixed parameter has 0.
        One on a boundary or not identified has NaN, and outside `jit` a warning names it.

    Examples:
        >>> import emjax as em
        >>> errors = em.standard_errors(em.Poisson(rate=4.0), [2, 3, 5, 6])
        >>> errors["rate"].ravel().round(3).tolist()
        [1.0]
    """
    problem = validate(model, data, fixed)
    require_parameters(problem.model)
    if excess := describe_excess(n_free(problem.model, problem.data.header(), problem.fixed)):
        raise RefusalError(excess)
    clusters = problem.given.source.matched(clusters, "clusters", problem.given.n_rows)
    with naming_given_rows(problem.given) as given:
        clusters = read_clusters(problem.model, problem.data, method, clusters, given.design)
    arguments = refined_for(problem.model, problem.data), problem.data, clusters
    errors = call(_standard_errors, problem.data.y, *arguments, fixed=problem.fixed, method=method)
    errors = {name: errors[name] for name in problem.model.parameter_names()}
    if not is_traced(errors):
        warn_of_missing(errors)
    return errors


def describe_excess(count: int) -> str | None:
    """Say so if a model has too many free parameters for an information matrix."""
    limit = f"Standard errors are limited to {_MOST_PARAMETERS:,} free parameters"
    return f"{limit}, and this model has {count:,}." if count > _MOST_PARAMETERS else None


def needs_rows(method: str) -> bool:
    """Check the name of a method, and say whether it needs the score of each row."""
    return one_of("method", method, METHODS) in ("outer_product", "sandwich")


def read_clusters(
    model: Model, data: Data, method: str, clusters: UserData, design: Design | None
) -> Clusters:
    """Check that the method suits the model and `clusters`, and number each row's cluster."""
    if needs_rows(method) and not model.traits.has_unit_terms:
        raise RefusalError(
            "these errors need a likelihood with a term for each row or group, and that of "
            f"{model.describe()} has none; use the bootstrap, or maximum likelihood"
        )
    if design is not None:
        if clusters is not None or one_of("method", method, METHODS) == "outer_product":
            raise RefusalError(
                "a survey's errors follow its design: give any clusters to Data, "
                "and leave out clusters and method here"
            )
        require_rows(model, "a survey's errors", data)
        return design
    if not needs_rows(method):
        if clusters is not None:
            raise RefusalError("clusters need method='sandwich' or 'outer_product'")
        return None
    require_rows(model, f"method={method!r}", data)
    if clusters is None:
        return None
    units = data.units()
    if isinstance(clusters, str):
        one_of("clusters, unless it has a name for each row,", clusters, ["sequence"])
        if data.positions is None:
            raise RefusalError("clusters is 'sequence', but the data have no sequences")
        clusters = units
    clusters = read_groups(clusters, data.n_rows, "clusters")
    if not is_traced((clusters, units)):
        if data.groups is not None:
            n_pairs = len(np.unique(np.c_[clusters, units], axis=0))
            if n_pairs > len(np.unique(units)):
                raise RefusalError("clusters must not part a group")
        counted = clusters if data.weights is None else clusters[np.asarray(data.weights) > 0]
        if len(np.unique(counted)) < 2:
            raise RefusalError("clusters must make at least two, and many for errors to be trusted")
    return clusters


def matrices_for(
    method: str,
    observed: Callable[[bool], Square],
    model: Model,
    blocks: Blocks,
    fixed: Fixed,
    clustered: tuple[Data, Clusters] | None,
) -> tuple[Square, Square | None]:
    """Compute the information that `method` inverts, and for the sandwich its filling.

    `observed` gives the observed information, by Louis's identity if asked. `clustered` has the
    rows in their order and their clusters, if there are any.
    """

    def products() -> Square:
        if clustered is None:
            return information.score_products(model, blocks, fixed)
        return information.cluster_products(model, blocks.scales, *clustered, fixed)

    matrix = products() if method == "outer_product" else observed(method == "louis")
    if has_prior(model):
        matrix = matrix + information.prior_information(model, blocks.scales, fixed)
    is_survey = clustered is not None and isinstance(clustered[1], Design)
    return matrix, products() if method == "sandwich" or is_survey else None


def describe_missing(errors: Mapping[str, Array | np.ndarray]) -> str | None:
    """Write a sentence that names the entries without a standard error, if there are any."""
    names = []
    for name, values in errors.items():
        missing = np.isnan(values)
        if missing.all() and missing.size:
            names.append(name)
        elif missing.any():
            rows = np.flatnonzero(missing.reshape(len(missing), -1).any(1))
            names += [f"{'' if missing[row].all() else 'part of '}{name}[{row}]" for row in rows]
    causes = "on a boundary, not identified, or not at a maximum"
    return f"No standard error for {', '.join(names)}: {causes}." if names else None


def warn_of_missing(errors: Mapping[str, Array | np.ndarray]) -> None:
    """Warn of any entries that have no standard error."""
    if sentence := describe_missing(errors):
        warn(sentence)


@compiled("fixed", "method")
def _standard_errors(
    model: Model, data: Data, clusters: Clusters, fixed: Fixed, method: str
) -> Errors:
    data = data.with_masked_rows_filled()
    blocks = model.cut(data, block_rows_for(model, data.header(), information.DIRECTIONS_PER_PASS))
    counts, scales = blocks.scales.total_weight[None], blocks.scales
    if model.n_latent > 1:
        counts = model.e_step(replace(blocks, is_brief=True)).counts
    observed = partial(information.observed_information, model, blocks, fixed)
    clustered = None if clusters is None else (data, clusters)
    matrices = matrices_for(method, observed, model, blocks, fixed, clustered)
    return invert(*matrices, geometry_of(model, counts, scales, fixed), model)[2]
