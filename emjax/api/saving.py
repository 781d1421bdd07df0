"""`save` and `load`."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import PyTree

from emjax.api import saved_forms
from emjax.api.outcomes import Outcome, Outcomes, on_sample
from emjax.api.result import Fit
from emjax.data.data import Names
from emjax.families.fittable import Fittable
from emjax.families.status import Status
from emjax.inference.covariance import Covariance
from emjax.inference.fitted import Saved
from emjax.models.checks import shaped
from emjax.models.latent.engine import with_own_shapes
from emjax.models.model import Model, as_model
from emjax.parameters import zeros
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header
from emjax.runtime import archive
from emjax.runtime.archive import AnyPath
from emjax.runtime.precision import to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

FORMAT = 1

_KIND = "emjax file"
_LARGEST_COVARIANCE = 2000

_OF_THE_FIT = {"caveat": "_caveat", "n_censored": "_n_censored", "n_left_out": "n_left_out"} | {
    key: key for key in ("log_likelihood", "n_iter", "trace", "n_agreed", "n_moves", "n_missing")
}
"""The keys of a file whose values are fields of `Fit` as they stand. Older files lack some."""
_COUNTS = ("n_parameters", "n_observations", "n_units")
_OF_ITS_DATA = (*_COUNTS, "unit", "log_certainty", "survey", "df", "occupied")
"""Likewise for the fields of `Saved`."""


def save(path: AnyPath, value: Fit | Fittable, *, standard_errors: bool = True) -> None:
    """Write a fit or a model to one file. A failure leaves any earlier file as it was.

    The file holds none of the data.

    Args:
        path: Any name; `.emjax` is the usual ending.
        value: A `Fit`, or a model with or without parameters.
        standard_errors: Whether to keep a fit's errors and covariance, computing them if need be.

    Examples:
        >>> import emjax as em
        >>> import os, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     em.save(os.path.join(folder, "model.emjax"), em.Poisson(rate=4.0))
        ...     os.listdir(folder)
        ['model.emjax']
    """
    write(path, value, standard_errors, None)


def write(
    path: AnyPath, value: Fit | Fittable, standard_errors: bool, column_uses: dict | None
) -> None:
    """Save a fit or a model. `column_uses` records how the command line read its table."""
    if isinstance(path, Fit | Fittable):
        raise TypeError("the path comes first: save(path, fit)")
    if not isinstance(value, Fit | Fittable) or is_traced(value):
        raise TypeError(f"save takes a fit or a model, outside jit; not {type(value).__name__}")
    model = value.model if isinstance(value, Fit) else value
    content = {
        "model": saved_forms.describe(model),
        "parameters": list(model.parameters().items()),
        "zeros": list(zeros.given_zeros(as_model(model)).items()),
        "columns": _without_unused(model._names._asdict(), model),
        "fit": _describe_fit(value, standard_errors) if isinstance(value, Fit) else None,
        "roles": column_uses,
    }
    archive.write(path, _KIND, FORMAT, content)


def load(path: AnyPath, *, like: Fittable | None = None) -> Any:
    """Read what `save` wrote: a `Fit` or a model. No code in the file is run.

    Args:
        path: The file.
        like: For a model that holds your own class, function, network or optimiser: one built in
            the same way, with any parameters. Those parts are taken from it.

    Returns:
        The model that was saved, or the `Fit`, which has its results but not its data.

    Examples:
        >>> import emjax as em
        >>> import os, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = os.path.join(folder, "model.emjax")
        ...     em.save(path, em.Poisson(rate=4.0))
        ...     em.load(path).rate.ravel().tolist()
        [4.0]
    """
    return read(path, like)[0]


def read(path: AnyPath, like: Fittable | None) -> tuple[Any, dict | None]:
    """Load a fit or a model, with any record of how the command line read its table."""
    content = archive.read(path, _KIND, FORMAT)
    try:
        blank, columns = saved_forms.build(content["model"], like), content["columns"].items()
        names = Names(**{key: _tuples(own) for key, own in columns})
        model = _filled(as_model(blank), content["parameters"]).named(names)
        model = zeros.with_zeros(model, dict(map(tuple, content.get("zeros", ()))))
        value = model.presented() if content["fit"] is None else _build_fit(model, content["fit"])
        return value, content["roles"]
    except saved_forms.TemplateNeededError as error:
        raise RefusalError(f"cannot load {path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        cause = "is damaged" if like is None else "is damaged, or does not suit like="
        raise RefusalError(f"{path} {cause}: {error}") from None


def _without_unused(names: dict[str, PyTree], model: Fittable) -> dict[str, PyTree]:
    """Leave out the names that only newer models have, so that earlier releases open the rest."""
    is_used = {"initial_x": "initial_x" in as_model(model).uses(), "classes": names["classes"]}
    return {key: own for key, own in names.items() if is_used.get(key, True)}


def _tuples(node: PyTree) -> PyTree:
    return tuple(map(_tuples, node)) if isinstance(node, list | tuple) else node


def _filled(model: Model, parameters: list[list]) -> Model:
    values = dict(map(tuple, parameters))
    if unknown := values.keys() - set(model.parameter_names()):
        raise RefusalError(f"{model.describe()} has no parameter {unknown.pop()!r}")
    if not all(isinstance(v, np.ndarray) and v.dtype.kind == "f" for v in values.values()):
        raise RefusalError("its parameters are not arrays of numbers")
    blank = dict.fromkeys(model.parameters().keys() - values.keys())
    return model.updated(blank | values)  # pyright: ignore[reportArgumentType]


def _describe_fit(fit: Fit, standard_errors: bool) -> dict[str, PyTree]:
    fitted = fit._fitted
    reason = fitted.reason_for_no_errors() if standard_errors else "No standard errors were saved."
    covariance = None
    if not reason and fit.n_parameters <= _LARGEST_COVARIANCE:
        found = fitted.covariance("observed", None)
        covariance = {"names": found.names, "matrix": found.matrix}
    plain = {key: getattr(fit, name) for key, name in _OF_THE_FIT.items()}
    plain |= {key: getattr(fitted, key) for key in _OF_ITS_DATA}
    return plain | {
        "status": str(fit.status),
        "traces": np.concatenate(fit.traces),
        "start": list(fit.start.parameters().items()),
        "starts": [[s.init, str(s.status), s.log_likelihood, s.n_iter] for s in fit.starts],
        "sample_rows": [start.sample_rows for start in fit.starts],
        "fixed": fit.fixed,
        "labels": _without_unused(fitted.header._asdict(), fitted.model),
        "findings": fitted.findings(fit.model.columns),
        "no_errors_because": reason,
        "standard_errors": None if reason else list(fitted.errors("observed", None).items()),
        "covariance": covariance,
    }


def _build_fit(model: Model, saved: dict[str, PyTree]) -> Fit:
    header = Header(**{key: _tuples(names) for key, names in saved["labels"].items()})
    model = shaped(to_host(with_own_shapes(model)), header)
    errors, covariance = saved["standard_errors"], saved["covariance"]
    record = Saved(
        model.named(Names()),
        header,
        Fixed(tuple(saved["fixed"])),
        saved["findings"],
        saved["no_errors_because"],
        None if errors is None else dict(map(tuple, errors)),
        Covariance(tuple(covariance["names"]), covariance["matrix"]) if covariance else None,
        **{key: _tuples(saved[key]) for key in _OF_ITS_DATA if key in saved},
    )
    starts = (Outcome(init, Status[end.upper()], *rest) for init, end, *rest in saved["starts"])
    starts = map(on_sample, starts, saved.get("sample_rows") or itertools.repeat(None))
    trace_ends = np.cumsum([n_iter + 1 for *_, n_iter in saved["starts"]])
    return Fit(
        model=model.presented(),
        status=Status[saved["status"].upper()],
        traces=tuple(np.split(saved["traces"], trace_ends[:-1])),
        start=_filled(model, saved["start"]).presented(),
        starts=Outcomes(starts),
        _fitted=record,
        **{name: saved[key] for key, name in _OF_THE_FIT.items() if key in saved},
    )
