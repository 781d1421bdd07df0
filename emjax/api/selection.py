"""Choosing among numbers of components and among families."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from emjax.api.attempt import Options
from emjax.api.candidates import Candidate, Contest, Failure, badness
from emjax.api.enumeration import Enumeration, enumerate_classes
from emjax.api.fit import fit_problem, warn_of_concerns
from emjax.api.frequencies import doubt_about_weights
from emjax.api.result import Fit
from emjax.api.summary import criterion_title, has_subjects
from emjax.data.data import Data
from emjax.data.streams import Stream
from emjax.execution.scheduler import run_job
from emjax.execution.workers import available_threads
from emjax.families.family import Family
from emjax.families.status import warn
from emjax.inference.tables import Reported, Summary, frame, report
from emjax.models.mixture import Mixture
from emjax.models.model import Model, Resizable, as_model
from emjax.models.problem import validate
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of, whole_number
from emjax.runtime.precision import to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace, take

_CRITERIA = ("bic", "aic", "icl", "sabic", "caic", "bic_units", "held_out")
_DEFAULT_FRACTION = 0.25
_MARK = 987654999
"""A number of components that nothing else in a description could be."""
_HEADINGS = ("family", "components", "log-likelihood", "parameters", "AIC", "BIC", "ICL")


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Reported):
    """The result of `select`. It prints as a table.

    Attributes:
        best: The fit that the criterion chose.
        table: A record for each candidate that reached a regular maximum, the best first.
        failed: The `family`, `components` and `reason` of each other one.
        criterion: What they were ranked by.
    """

    best: Fit
    table: tuple[Candidate, ...]
    failed: tuple[Failure, ...]
    criterion: str

    def to_frame(self, library: str = "pandas") -> UserData:
        """Tabulate every candidate, with the reason for each that failed.

        Args:
            library: "pandas" or "polars".

        Returns:
            A frame with a row for each candidate, the best first and the failures last.
        """
        names = [n for n in Candidate._fields[:-1] if getattr(self.table[0], n) is not None]
        names += self._other_criterion()
        records = (*self.table, *self.failed)
        names += ["n_starts", "n_agreed", "reason"]
        columns = {name: [getattr(record, name, None) for record in records] for name in names}
        return frame(columns, library)

    def diagnostics(self, *, replicates: int = 0, seed: int = 0) -> Enumeration:
        """Tabulate the candidates by their number of classes, as a study reports them.

        Args:
            replicates: If above 0, test each against one class fewer by so many bootstrap draws.
            seed: The same seed gives the same draws.

        Returns:
            A table of the criteria, the smallest class's share, the entropy and any p-value.
        """
        count = whole_number("replicates", replicates, 0)
        return enumerate_classes(self.table, self._notes(), count, seed)

    def _other_criterion(self) -> list[str]:
        """Name the criteria to show that not every table has."""
        wanted = ["bic_units"] * has_subjects(self.best) + [self.criterion]
        return [name for name in dict.fromkeys(wanted) if name not in Candidate._fields]

    def _rows(self) -> list[list[str]]:
        headings = [*_HEADINGS] if self.table[0].held_out is None else [*_HEADINGS, "held out"]
        names = [*Candidate._fields[: len(headings)], *self._other_criterion()]
        lines = (
            [*(getattr(c, name) for name in names), f"{c.n_agreed} of {c.n_starts}"]
            for c in self.table
        )
        cells = ([f"{v:.2f}" if isinstance(v, float) else str(v) for v in line] for line in lines)
        others = (criterion_title(self.best, name) for name in self._other_criterion())
        return [[*headings, *others, "starts agreed"], *cells]

    def _notes(self) -> list[str]:
        return [f"{f.family} with {f.components} failed: {f.reason}" for f in self.failed]

    def _report(self) -> Summary:
        title = f"Best by {self.criterion}: {self.best.model.describe()}"
        return report(title, [self._rows()], footnotes=self._notes())


def select(
    families: Any,
    data: UserData,
    *,
    components: int | Iterable[int] = range(1, 10),
    criterion: str = "bic",
    held_out: UserData | float = None,
    **options: Any,
) -> Selection:
    """Fit every family with every number of components, and rank the fits.

    Args:
        families: A family, or a list or dict of them. A `Mixture`, `HMM` or `StateSpace` in place
            of a family stands for itself with each number of components or states. In a
            model of models, that is the outer number. In a model of several families, such as
            clusters and noise, the one with a count varies, and `components` counts them all.
        data: The observations, as for `fit`, but in memory.
        components: The numbers of components to try.
        criterion: "bic", "aic", "icl", "sabic", "caic"; "bic_units", which counts groups or
            sequences and not rows; or "held_out" for other data's likelihood.
        held_out: Those other data, or the fraction to set aside: by default a quarter. If a
            fraction is set aside, the best candidate is then fitted again to everything.
        **options: The other arguments of `fit`, except `mesh` and `checkpoint`.

    Returns:
        A `Selection`: the `best` fit, a `table` of the candidates, and those that `failed`.

    Warns:
        FitWarning: If the weights are not frequencies, unless the criterion is "held_out".

    Examples:
        >>> import emjax as em
        >>> found = em.select(em.Poisson(), [1, 2, 3, 11, 12, 13] * 20, components=[1, 2])
        >>> found.best.model.n_components
        2
    """
    one_of("criterion", criterion, _CRITERIA)
    for name in options:
        one_of("a keyword", name, Options._fields)
    if set(options) & {"mesh", "checkpoint"} or isinstance(data, Stream):
        raise TypeError("select takes data in memory, and neither a mesh nor a checkpoint")
    chosen = Options(**options)
    templates, counts = _read_families(families), _read_counts(components)
    held_out = _DEFAULT_FRACTION if held_out is None and criterion == "held_out" else held_out
    training, is_split = data, isinstance(held_out, float | int)
    if is_split:
        training, held_out = _split(next(iter(templates.values())), data, held_out, chosen.seed)

    chosen.check()
    job = Contest(training, held_out, criterion, chosen).job(templates, counts)
    results = run_job(job, chosen.threads or available_threads())

    regular = (r for r in results if isinstance(r, Candidate))
    table = sorted(regular, key=partial(badness, criterion=criterion))
    failed = tuple(r for r in results if isinstance(r, Failure))
    if not table or math.isinf(badness(table[0], criterion)):
        impossible = "none gives the held-out data a likelihood above zero"
        reason = impossible if table else failed[0].reason
        raise RefusalError(f"no candidate could be chosen: {reason}")
    best = table[0].fit
    if is_split:
        model = templates[table[0].family].resized(table[0].components)
        best = fit_problem(validate(model, data, chosen.fixed), chosen)
    rows = next(iter(templates.values())).read(data)
    if criterion != "held_out" and (doubt := doubt_about_weights(rows, scaled_too=False)):
        warn(doubt)
    warn_of_concerns(best, chosen)
    return Selection(best, tuple(table), failed, criterion)


def _read_families(families: object) -> dict[str, Resizable]:
    listed = list(families.values()) if isinstance(families, Mapping) else families
    entries: list = list(listed) if isinstance(listed, list | tuple) else [listed]
    if not entries or not all(isinstance(e, Family | Resizable) for e in entries):
        raise TypeError(
            f"families must be such as emjax.Gaussian(), or a list of them, not {families!r}"
        )
    names = list(map(str, families)) if isinstance(families, Mapping) else list(map(_name, entries))
    if len(set(names)) < len(names):
        raise RefusalError("some families have the same description; name them in a dict")
    return {n: Mixture(e, 1) if isinstance(e, Family) else e for n, e in zip(names, entries)}


def _name(entry: Family | Resizable) -> str:
    """Describe a family; or a model, with "k" for the outer number that is varied."""
    if isinstance(entry, Family):
        return as_model(entry).describe()
    try:
        marked = entry.resized(_MARK).describe()
    except RefusalError:  # Its families set its number.
        return entry.describe()

    def in_terms_of_k(number: re.Match[str]) -> str:
        return f"k - {fewer}" if (fewer := _MARK - int(number[0])) else "k"

    return re.sub(rf"{_MARK // 1000}\d{{3}}", in_terms_of_k, marked)


def _read_counts(components: int | Iterable[int]) -> list[int]:
    listed = components if isinstance(components, Iterable) else [components]
    if not (counts := sorted({whole_number("components", count, 1) for count in listed})):
        raise RefusalError("components is empty")
    return counts


def _split(model: Model, data: UserData, fraction: float, seed: int) -> tuple[Data, Data]:
    """Set aside random rows, groups, sequences or clusters; or the end of a single sequence."""
    if not 0 < fraction < 1:
        raise RefusalError(f"held_out must be data, or a share between 0 and 1, not {fraction}")
    data, generator = to_host(model.read(data)), np.random.default_rng(seed)
    units, weights = np.asarray(data.units()), data.weights
    if data.design is not None:  # Rows of one cluster are alike, so must stay on one side.
        units, weights = np.asarray(data.design.clusters), None
    n_units = units.max() + 1
    if model.prepared(data).positions is not None and (data.positions is None or n_units == 1):
        cut = round((1 - fraction) * data.n_rows)
        whole = replace(data, positions=None)
        subsets = take(whole, slice(cut)), take(whole, slice(cut, None))
    elif weights is not None and len(weights) == n_units and (weights == np.round(weights)).all():
        aside = generator.binomial(weights.astype(int), fraction).astype(weights.dtype)
        subsets = replace(data, weights=weights - aside), replace(data, weights=aside)
    else:
        aside = (generator.permutation(n_units) < fraction * n_units)[units]
        subsets = data.only(~aside), data.only(aside)
    if not all(rows.n_rows and (rows.weights is None or rows.weights.any()) for rows in subsets):
        raise RefusalError(f"the data are too few to hold out {fraction:g} of them")
    return subsets
