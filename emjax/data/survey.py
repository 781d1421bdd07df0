"""The design of a survey: how its rows were sampled."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from emjax.data import alignment, frames, reading
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, take

ARGUMENTS = ("sampling_weights", "strata", "clusters")
"""Those of `Data` that make its rows a survey."""

Units = Int[Array | np.ndarray, " rows"]
Weights = Float[Array | np.ndarray, " rows"]


class Design(NamedTuple):
    """For each row, where it stands in a sample of clusters drawn within strata."""

    strata: Int[Array, " rows"]
    clusters: Int[Array, " rows"]
    n_drawn: Int[Array, " rows"]
    """The number of clusters in the row's stratum, with those that have no weight or no row."""

    def only(self, rows: np.ndarray | slice) -> "Design":
        """Keep only these rows. Errors still allow for the clusters that are left without any."""
        strata, clusters, n_drawn = take(self, rows)
        return Design(reading.renumbered(strata), reading.renumbered(clusters), n_drawn)

    def sizes(self) -> np.ndarray:
        """Count the clusters of each stratum."""
        return np.asarray(self.n_drawn)[np.unique(self.strata, return_index=True)[1]]

    def df(self) -> int:
        """Count the degrees of freedom of a variance: the clusters less the strata."""
        return int((self.sizes() - 1).sum())

    def describe(self) -> str:
        """Count the clusters and strata, in words."""
        sizes = self.sizes()
        return f"{sizes.sum():,} clusters" + f" in {len(sizes):,} strata" * (len(sizes) > 1)

    def resampled(self, generator: np.random.Generator) -> np.ndarray:
        """Draw a factor for each row's weight, by the bootstrap of Rao & Wu (1988).

        Each stratum draws one cluster fewer than it has, which makes the variance unbiased. A lone
        cluster is dropped or doubled, which gives it the variance that centring does.
        """
        firsts = np.unique(self.clusters, return_index=True)[1]
        strata, factors = np.asarray(self.strata)[firsts], np.empty(len(firsts))
        for stratum, size in enumerate(self.sizes()):
            own = np.flatnonzero(strata == stratum)
            if size == 1:
                factors[own] = 2 * generator.integers(2)
                continue
            counts = np.bincount(generator.integers(size, size=size - 1), minlength=size)
            factors[own] = counts[: len(own)] * size / (size - 1)
        return factors[self.clusters]


def read(given: dict[str, UserData], units: Units, dtype: np.dtype) -> tuple[Design, Weights]:
    """Read a design and its weights from the arguments of `Data`.

    Their "clusters" may be the design that `with_whole_design` made.
    """
    strata, clusters = given["strata"], given["clusters"]
    design = clusters if isinstance(clusters, Design) else _read_design(strata, clusters, units)
    _require_variance(design, strata, given["single_cluster"])
    return design, _read_weights(given["sampling_weights"], units, dtype)


def check_single_cluster(single_cluster: str, strata: UserData) -> None:
    """Check the rule for a stratum of one cluster, and that there are strata for it to apply to."""
    rule = one_of("single_cluster", single_cluster, ("refuse", "center"))
    if rule == "center" and strata is None:
        raise RefusalError("single_cluster='center' needs strata")


def with_whole_design(arguments: dict[str, UserData], kept: np.ndarray) -> dict[str, UserData]:
    """Keep some rows of the arguments of `Data`. A survey still counts the others' clusters.

    Rows that are left out were drawn all the same, so the errors are those of a weight of zero.
    """
    narrowed = {name: alignment.only(value, kept) for name, value in arguments.items()}
    given = {name for name, value in arguments.items() if value is not None}
    if kept.all() or given.isdisjoint(ARGUMENTS):
        return narrowed
    names, is_placed = {}, np.ones(len(kept), bool)
    for name in given & {"strata", "clusters", "groups", "sequence"}:
        names[name] = reading.read_filled(arguments[name], len(kept), name, where=kept)
        is_placed &= ~reading.are_missing(names[name])
    names, count = {name: own[is_placed] for name, own in names.items()}, int(is_placed.sum())
    units = reading.read_groups(names.get("groups", names.get("sequence", np.arange(count))), count)
    design = _read_design(names.get("strata"), names.get("clusters"), units)
    return narrowed | {"clusters": design.only(kept[is_placed])}


def _read_design(strata: UserData, clusters: UserData, units: Units) -> Design:
    """Number the strata, and the clusters within them. Without clusters, each unit is one."""
    if is_traced((strata, clusters, units)):
        raise TypeError("strata and clusters cannot be traced; make the Data outside jit")
    rows, units = len(units), np.asarray(units)
    numbers = np.zeros(rows, int) if strata is None else reading.read_groups(strata, rows, "strata")
    within = units if clusters is None else reading.read_groups(clusters, rows, "clusters")
    pairs = numbers.astype(np.int64) * rows + within
    _, firsts, nested = np.unique(pairs, return_index=True, return_inverse=True)
    if (parted := _differs_within(nested, units)).any():
        raise RefusalError(
            f"strata and clusters must not part a group or a sequence, as at row {parted.argmax()}"
        )
    n_drawn = np.bincount(numbers[firsts])[numbers]
    return Design._make(own.astype(np.int32) for own in (numbers, nested, n_drawn))


def _require_variance(design: Design, strata: UserData, single_cluster: str) -> None:
    """Raise at a stratum of one cluster, unless it may be centred and others have more."""
    if design.n_drawn.min() > 1:
        return
    if strata is None:
        raise RefusalError("clusters must make at least two, and many for errors to be trusted")
    if design.n_drawn.max() == 1:
        raise RefusalError("every stratum has one cluster, which leaves no degrees of freedom")
    if single_cluster == "refuse":
        name = frames.as_objects(strata, "strata").tolist()[design.n_drawn.argmin()]
        raise RefusalError(
            f"stratum {name!r} has one cluster, which shows no variance; merge it with a like one, "
            "or give single_cluster='center' to centre it on the mean of all the clusters"
        )


def _read_weights(weights: UserData, units: Units, dtype: np.dtype) -> Weights:
    """Read sampling weights, and scale them so that the rows that have any average one."""
    if weights is None:
        return np.ones(len(units), dtype)
    weights = reading.read_vector(weights, "sampling_weights", len(units), 0)
    if not is_traced(weights):
        rule = "the rows of a group or a sequence must all have the same one"
        are_alike = ~_differs_within(np.asarray(weights), np.asarray(units))
        reading.require(are_alike, weights, "sampling_weights", None, rule)
        if not np.any(weights):
            raise RefusalError("sampling_weights are all zero")
    weights = weights / weights.max()
    return weights * ((weights > 0).sum() / weights.sum())


def _differs_within(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    _, firsts, places = np.unique(units, return_index=True, return_inverse=True)
    return values != values[firsts][places]
