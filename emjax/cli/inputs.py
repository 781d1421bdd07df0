"""All that a command can read, and refuse, before the wait for JAX. Nothing here imports it."""

import importlib
import os
from argparse import Namespace
from pathlib import Path
from types import ModuleType

from emjax.cli.columns import ColumnUses, Numbers
from emjax.cli.parser import ONLY_RESPONSES, RESPONSES
from emjax.data.files.cells import Hints
from emjax.data.files.table import Table, read_table
from emjax.runtime import archive
from emjax.runtime.arguments import one_of
from emjax.runtime.refusals import RefusalError

_WITH_EFFECTS = ("gaussian", "binomial", "poisson", "negative-binomial", "ordinal")
_PICTURES = (".png", ".pdf", ".svg")
_OF_ONE_SIZE = ("markov", "misclassified", "rates", "allowed", "classes")
_NEEDED = {"rates": "time", "exact": "rates", "gate_on": "rates", "visit": "diagnostics"}
_OF_A_CHAIN = (*_OF_ONE_SIZE, "exact", "gate_on", "initial", "initial_gate", "dwell", "visit")


def for_fitting(options: Namespace) -> Numbers:
    """Check the flags of `fit` or `select`, and read the columns that they name."""
    if options.time and not options.sequence:  # The whole file is one sequence.
        options.sequence = True
    _check_flags(options)
    _check_targets(options, options.save, options.plot, options.impute)
    table, sources = _read(options), []
    if options.formula:
        table, sources = _terms().with_terms(table, options)
        _check_regression(options)
    uses = ColumnUses.chosen(table, options)
    uses.sources = sources if set(uses.used()) - set(table.cells) else []
    return uses.numbers(table)


def for_saved_fit(options: Namespace) -> Table | None:
    """Check the files of `predict` or `sample`, and read any table."""
    _check_targets(options, options.output)
    archive.check_start(options.model, "emjax file")
    has_terms = options.gate or options.initial_gate
    if bool(options.formula) != bool(options.fitted_to) or (has_terms and not options.formula):
        raise RefusalError("give --formula and any --gate together with --fitted-to")
    table = None if options.file is None else _read(options)
    if table is None or not options.formula:
        return table
    return _terms().with_terms(table, options, _read(options, options.fitted_to))[0]


def _check_flags(options: Namespace) -> None:
    """Raise if flags contradict each other, or one lacks another that it needs."""
    if options.formula and (options.response or options.columns or options.covariates):
        raise RefusalError("--formula takes the place of --response, --columns and --covariates")
    if options.response and options.columns:
        raise RefusalError("give --covariates with --response, not --columns")
    if not options.formula:
        _check_regression(options)
    for flag in "lags", "state_space":
        if getattr(options, flag) and not options.sequence:
            raise RefusalError(f"--{flag.replace('_', '-')} needs --sequence")
    _check_kind_of_model(options)
    _check_chain(options)
    _check_traits(options)
    _check_imputation(options)
    if options.factors and options.family != "factor-analyzer":
        raise RefusalError("--factors needs --family factor-analyzer")
    forms = options.covariance or []
    if options.command == "fit" and (len(forms) > 1 or forms == ["all"]):
        raise RefusalError("fit takes one --covariance; select compares several")
    if options.plot and Path(options.plot).suffix.lower() not in _PICTURES:
        raise RefusalError(f"--plot needs a name that ends in {', '.join(_PICTURES)}")


def _check_kind_of_model(options: Namespace) -> None:
    """Raise if a flag that chooses a whole model meets one that this model would ignore."""
    has_effects = options.random_effects is not None
    if has_effects and not options.groups:
        raise RefusalError("--random-effects needs --groups")
    if options.reml and not (has_effects and options.command == "fit" and options.components == 1):
        raise RefusalError("--reml needs fit, with --random-effects and --components 1")
    if not (options.state_space or has_effects):
        return
    own = "--state-space" if options.state_space else "--random-effects"
    others = ["lags", "hurdle", "variational"]
    others += ["link"] if options.state_space else ["covariance", "sequence"]
    others += ["gate", "shared"] * (options.state_space or options.reml)
    for flag in others:
        if getattr(options, flag):
            raise RefusalError(f"{own} takes no --{flag}")
    if not options.state_space:
        one_of("with --random-effects, --family", options.family, _WITH_EFFECTS)
    elif options.family != "gaussian":
        raise RefusalError(f"{own} is for the family gaussian")


def _check_traits(options: Namespace) -> None:
    """Raise if a flag of the items lacks `--traits`, or that meets a flag of another model."""
    if not options.traits:
        for flag in "items", "rasch", "measured_by", "correlated":
            if getattr(options, flag):
                raise RefusalError(f"--{flag.replace('_', '-')} needs --traits")
        return
    others = "response", "covariance", "hurdle", "variational", "sequence"
    is_other = options.family != "gaussian" or options.random_effects is not None
    if is_other or any(getattr(options, flag) for flag in others):
        raise RefusalError("--traits takes columns of items, and no other family or sequences")
    if options.measured_by:
        if len(options.measured_by) != options.traits or options.command != "fit":
            raise RefusalError("--measured-by is for fit, and is needed once for each trait")
    elif options.correlated or (options.rasch and options.traits > 1):
        raise RefusalError("--correlated, and --rasch for several traits, need --measured-by")
    options.family = "categorical"


def _check_imputation(options: Namespace) -> None:
    if options.imputations and not options.impute:
        raise RefusalError("--imputations needs --impute")
    if options.impute and options.weights:
        raise RefusalError("--impute takes no --weights: give each copy of a row its own line")
    for flag in "impute", "save", "plot", "diagnostics", "no_errors":
        if options.pool and getattr(options, flag):
            raise RefusalError(f"--pool takes no --{flag.replace('_', '-')}")


def _check_chain(options: Namespace) -> None:
    """Raise if a flag of the chain lacks another that it needs, or meets one that it rules out."""

    def is_set(flag: str) -> bool:
        return (value := getattr(options, flag)) is not None and value is not False

    def spelt(flag: str) -> str:
        return f"--{flag.replace('_', '-')}"

    for flag in filter(is_set, _OF_A_CHAIN):
        if not options.sequence or options.state_space:
            raise RefusalError(f"{spelt(flag)} needs --sequence, and no --state-space")
        if flag in _NEEDED and not is_set(_NEEDED[flag]):
            raise RefusalError(f"{spelt(flag)} needs {spelt(_NEEDED[flag])}")
        if options.command == "select" and flag in _OF_ONE_SIZE:
            raise RefusalError(f"{spelt(flag)} is for fit, since select varies the states")
    if options.markov and options.misclassified:
        raise RefusalError("give --markov for states that are seen, or else --misclassified")
    if options.markov or options.misclassified:
        others = options.response, options.covariance, options.hurdle
        if any(others) or options.family not in ("gaussian", "categorical"):
            raise RefusalError("--markov and --misclassified take one column, and no other family")
        options.family = "categorical"


def _check_regression(options: Namespace) -> None:
    if options.traits and options.response:
        raise RefusalError("--traits takes columns of items, as in the formula 'a + b + c ~ 1'")
    if options.family in ONLY_RESPONSES and not options.response:
        raise RefusalError(f"--family {options.family} needs --response")
    if options.exponentiate and options.json:
        raise RefusalError("--exponentiate is for the printed table; --json has the parameters")
    if not options.intercept and (options.state_space or options.random_effects is not None):
        raise RefusalError("this model always has an intercept")
    for flag in "covariates", "link", "offset", "lags":
        if getattr(options, flag) and not options.response:
            raise RefusalError(f"--{flag} needs --response")
    is_regression = options.response and not options.state_space
    if options.covariance and (is_regression or options.family not in ("gaussian", "student-t")):
        raise RefusalError(
            "--covariance is for the families gaussian and student-t, without --response"
        )
    if options.response:
        one_of("with --response, --family", options.family, RESPONSES)


def _check_targets(options: Namespace, *targets: str | None) -> None:
    sources = options.file, getattr(options, "model", None), getattr(options, "fitted_to", None)
    taken = [Path(name).resolve() for name in sources if name]
    for target in filter(None, targets):
        path = Path(target).resolve()
        if path in taken or (path.exists() and any(p.exists() and path.samefile(p) for p in taken)):
            raise RefusalError(
                f"{target} is also another of this command's files, and would be lost"
            )
        if path.is_dir() or not path.parent.is_dir():
            raise RefusalError(
                f"cannot write {target}: it is a folder, or its folder does not exist"
            )
        if path.exists() and not path.is_file():
            raise RefusalError(f"{target} is not a regular file")
        # A picture is written in place; any other file is first drafted beside its target.
        is_in_place = path.exists() and target == getattr(options, "plot", None)
        if not os.access(path if is_in_place else path.parent, os.W_OK):
            raise RefusalError(f"cannot write {target}: permission denied")
        taken.append(path)


def _terms() -> ModuleType:
    """Load the libraries for formulas, which only `--formula` needs."""
    return importlib.import_module("emjax.cli.terms")


def _read(options: Namespace, file: str | None = None) -> Table:
    hints = Hints(*(getattr(options, name) for name in Hints._fields))
    return read_table(file or options.file, hints._replace(na=tuple(options.na)))
