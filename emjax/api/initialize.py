"""`initialize`: one start, as a pure function."""

from jaxtyping import PRNGKeyArray

from emjax.data.data import Data
from emjax.families.fittable import F
from emjax.models.model import M, block_rows_for
from emjax.models.problem import check_row_count, validate
from emjax.numerics import partitions
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import as_key, one_of
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.trees import take
from emjax.search.starts import GIVEN, draw_starts


def initialize(model: F, data: UserData, key: PRNGKeyArray | int, *, init: str = "kmeans") -> F:
    """Fill in the parameters that `model` lacks. Works under `jit` and `vmap`.

    Args:
        model: Parameters that it has are kept. Given means decide the partition by themselves.
        data: The observations.
        key: A JAX random key, or an integer seed.
        init: How to partition the rows: "kmeans", "kmeans++", "whitened_kmeans", "random_rows",
            "random_partition", "hierarchical" or, for rows in time order, "smoothed_kmeans".

    Returns:
        A model of the same kind, with every parameter.

    Examples:
        >>> import emjax as em
        >>> start = em.initialize(em.Mixture(em.Poisson(), 2), [1, 2, 3, 11, 12, 13] * 20, 0)
        >>> start.weights.shape
        (2,)
    """
    problem = validate(model, data)
    check_row_count(problem.model, problem.data)
    method = one_of("init", init, partitions.METHODS)
    method = GIVEN if problem.model.is_anchored() else method
    arguments = problem.model, problem.data, as_key(key)
    start = call(_initialize, problem.data.y, *arguments, method=method)
    return start.named(problem.names).presented()


@compiled("method")
def _initialize(model: M, data: Data, key: PRNGKeyArray, method: str) -> M:
    data = data.with_masked_rows_filled()
    scales = model.cut(data, block_rows_for(model, data.header())).scales
    return take(draw_starts(model, data, scales, key, (method,)), 0)
