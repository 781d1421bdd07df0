"""What each command does with the inputs that have been read for it."""

import dataclasses
import importlib
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np

import emjax
from emjax.api import saving
from emjax.api.result import Fit
from emjax.api.selection import Selection
from emjax.cli import models, reports, traits
from emjax.cli.columns import ColumnUses, Numbers, read_steps, row_names
from emjax.cli.rows import Rows, take_rows, with_lines
from emjax.data.data import Data
from emjax.data.files.layout import describe_lines
from emjax.data.files.table import Table
from emjax.data.files.writing import as_csv
from emjax.models.model import Model, as_model
from emjax.models.switching import Switching
from emjax.parameters.parametrised import require_parameters
from emjax.runtime.archive import replacing
from emjax.runtime.refusals import RefusalError

MAX_PARAMETERS_WITH_ERRORS = 2000


def fit(options: Namespace, numbers: Numbers) -> None:
    """Fit one model to a file, and report its estimates."""
    if options.pool:
        _pool(options, numbers)
        return
    rows, candidates = _begin(options, numbers, options.components)
    if options.impute and not rows.data.has_missing:
        raise RefusalError("the rows that this model uses have no missing cells for --impute")
    fixed = traits.zeros_to_hold(options, numbers)
    with _warnings() as notes, rows.naming_lines():
        result = emjax.fit(candidates[0], rows.data, fixed=fixed, **_run_options(options))
        _finish(options, rows, result, notes)
    if options.plot:
        _plotting().overview(result).savefig(options.plot, dpi=150)
    if options.impute:
        with _warnings() as notes:
            tables = result.imputations(options.imputations or 20, seed=options.seed)
        _save_text(options.impute, as_csv(_stacked(rows, tables)))
        print(*_worded(notes, rows), sep="\n", end="\n" * bool(notes), file=sys.stderr)


def _stacked(rows: Rows, tables: list[Data]) -> dict[str, Sequence[str | float]]:
    """Copy the rows that were used once for each completed table, and number the copies."""
    columns: dict[str, Any] = {
        name: [cells[place] for place in rows.places] * len(tables)
        for name, cells in _copied(rows.table).items()
    }
    is_missing = np.isnan(np.vstack([rows.data.y] * len(tables)))
    for name, gaps, drawn in zip(rows.uses.y, is_missing.T, np.vstack([t.y for t in tables]).T):
        for row, cell in zip(np.flatnonzero(gaps), rows.uses.decoded(name, drawn[gaps])):
            columns[name][row] = cell
    numbers = np.repeat(np.arange(1, len(tables) + 1), len(rows.places))
    columns[_unused("imputation", columns)] = numbers.tolist()
    return columns


def _pool(options: Namespace, numbers: Numbers) -> None:
    """Fit one model to each copy of the rows in a file, and report the pooled estimates."""
    copies = row_names(numbers.table, numbers.table.find(options.pool))
    fixed, fits, notes = traits.zeros_to_hold(options, numbers), [], []
    for name in np.unique(copies):
        rows, candidates = _begin(options, numbers, options.components, copies == name)
        with _warnings() as caught, rows.naming_lines():
            fits.append(emjax.fit(candidates[0], rows.data, fixed=fixed, **_run_options(options)))
        notes += _worded(caught, rows)
    with _warnings():  # The summary repeats them.
        pooled = emjax.pool(fits)
        found = {"parameters": pooled.parameters(), "standard_errors": pooled.standard_errors()}
    notes = list(dict.fromkeys(notes))
    if options.json:
        found |= {name: own for name, own in vars(pooled).items() if not name.startswith("_")}
        print(reports.as_json(found | {"notes": notes}))
    else:
        summary = pooled.summary(exponentiate=options.exponentiate)
        print(reports.printable("\n\n".join([summary, *notes])))


def select(options: Namespace, numbers: Numbers) -> None:
    """Compare numbers of components on a file, and report the best fit."""
    rows, candidates = _begin(options, numbers, max(options.components))
    with _warnings() as notes, rows.naming_lines():
        counts, criterion = options.components, options.criterion.replace("-", "_")
        selection = emjax.select(
            candidates, rows.data, components=counts, criterion=criterion, **_run_options(options)
        )
        _finish(options, rows, selection.best, notes, selection)
    if options.plot:
        _plotting().criteria(selection).figure.savefig(options.plot, dpi=150)


def predict(options: Namespace, table: Table) -> None:
    """Write a file's rows with the label and responsibilities that a saved fit gives each."""
    model, uses = _load(options, table)
    uses = uses.for_predicting(table)
    rows = take_rows(uses.numbers(table.as_known(uses.designed())), model)
    with _warnings() as notes, rows.naming_lines():
        labels, resp = model.predict(rows.data), model.predict_proba(rows.data)
        scores = traits.scores(model, rows.data, labels)
    found = {model.latent_name: labels} | {f"probability_{j}": own for j, own in enumerate(resp.T)}
    columns = _copied(table)
    for name, values in (found | scores).items():
        whole = np.full(len(table.lines), np.nan)
        whole[rows.places] = values
        columns[_unused(name, columns)] = whole.tolist()
    _write(options, columns)
    print(reports.account_in_words(rows), *_worded(notes, rows), sep="\n", file=sys.stderr)


def sample(options: Namespace, table: Table | None) -> None:
    """Write rows drawn from a saved fit."""
    model, uses = _load(options, table)
    steps = (uses.sequence, uses.time) if model.uses() & {"elapsed", "initial_x"} else (None, None)
    needed = [name for name in (*uses.designed(), uses.trials, uses.offset, *steps) if name]
    needed += [name for name in uses.sources if needed and name not in (*needed, *uses.y)]
    if needed and (table is None or options.rows):
        raise RefusalError(f"this fit draws one row for each of a FILE with {', '.join(needed)}")
    if not needed and table is not None:
        raise RefusalError("this fit draws --rows rows, and takes no FILE")
    extras, columns = {}, {}
    if table is not None:
        extras = uses.covariates(table.as_known(uses.designed()))[0]
        columns = {name: cells for name, cells in _copied(table).items() if name in needed}
        cells = np.column_stack([np.zeros(len(table.lines)), *extras.values()])
        if (gaps := np.isnan(cells).any(1)).any():
            raise RefusalError(f"{describe_lines(table.lines[gaps].tolist())}: a cell is missing")
        extras |= read_steps(table, *steps)
    y = model.sample(options.seed, None if needed else options.rows or 100, **extras)
    drawn = {name: uses.decoded(name, own) for name, own in zip(uses.y, np.asarray(y).T)}
    _write(options, columns | drawn)


def _unused(name: str, columns: Collection[str]) -> str:
    return _unused(f"{name}_new", columns) if name in columns else name


def _begin(
    options: Namespace, numbers: Numbers, count: int, among: np.ndarray | None = None
) -> tuple[Rows, list[Model]]:
    """Build the models, refusing all that can be refused before the wait for a fit."""
    if options.plot:
        _plotting()
    candidates = models.make_models(options, numbers, count)
    rows = take_rows(numbers, candidates[0], options.single_cluster, among)
    with _warnings() as notes, rows.naming_lines():
        for model in candidates:
            models.check_ahead(model, rows.data, options)
    rows.table.notes.extend(_worded(notes, rows))
    return rows, candidates


def _finish(
    options: Namespace, rows: Rows, result: Fit, notes: list, selection: Selection | None = None
) -> None:
    with_errors = not options.no_errors and result.n_parameters <= MAX_PARAMETERS_WITH_ERRORS
    skipped = []
    if not (with_errors or options.no_errors):
        skipped.append(f"No standard errors above {MAX_PARAMETERS_WITH_ERRORS:,} parameters.")
    diagnostics = result.diagnostics(visit=options.visit) if options.diagnostics else None
    enumeration = None
    if selection is not None and (options.diagnostics or options.replicates):
        enumeration = selection.diagnostics(replicates=options.replicates, seed=options.seed)
    if options.json:
        found = reports.results(result, with_errors) | reports.account(rows)
        if selection is not None:
            found |= reports.comparison(selection, enumeration)
        if diagnostics is not None:
            figures = vars(diagnostics).items()
            found["diagnostics"] = {name: own for name, own in figures if not name.startswith("_")}
        print(reports.as_json(found | {"notes": _worded(notes, rows) + skipped}))
    else:
        sections = [reports.account_in_words(rows), *skipped]
        summary = result.summary(standard_errors=with_errors, exponentiate=options.exponentiate)
        sections += map(repr, filter(None, [selection, enumeration, summary, diagnostics]))
        print(reports.printable("\n\n".join(sections)))
    if options.save:
        saving.write(options.save, result, with_errors, dataclasses.asdict(rows.uses))


def _run_options(options: Namespace) -> dict[str, Any]:
    own = {name: getattr(options, name) for name in ("restarts", "seed", "max_iter", "progress")}
    return own | {"algorithm": emjax.Variational() if options.variational else None}


def _load(options: Namespace, table: Table | None) -> tuple[Any, ColumnUses]:
    loaded, saved = saving.read(options.model, None)
    model = as_model(loaded.model if isinstance(loaded, Fit) else loaded)
    if options.command == "predict" and not isinstance(model, Switching):
        raise RefusalError(f"{model.describe()} has no components to predict")
    require_parameters(model)
    uses = ColumnUses(**saved) if saved else ColumnUses.implied(model, table)
    if uses.sources and table is not None and not options.formula:
        raise RefusalError(
            "a formula made this fit's columns, and a fit holds none; "
            "give the same --formula and --gate, and --fitted-to with the file that was fitted"
        )
    return model, uses


def _copied(table: Table) -> dict[str, Sequence[str | float]]:
    """Copy the table's columns, with any decimal commas as points."""

    def plain(name: str) -> Sequence[str | float]:
        with suppress(ValueError):
            if table.decimal == "," and table.kind(name) == "numbers":
                return table.numbers(name).tolist()
        return tuple(table.cells[name])

    return {name: plain(name) for name in table.cells}


def _write(options: Namespace, columns: dict[str, Sequence[str | float]]) -> None:
    text = reports.as_json(columns) + "\n" if options.json else as_csv(columns)
    if options.output is None:
        sys.stdout.write(text)
    else:
        _save_text(options.output, text)


def _save_text(path: str, text: str) -> None:
    with replacing(path) as file:
        # Without the mark, Excel would read any accents in a Windows code page.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _plotting() -> ModuleType:
    os.environ.setdefault("MPLBACKEND", "Agg")
    return importlib.import_module("emjax.plot")


def _worded(notes: list[warnings.WarningMessage], rows: Rows) -> list[str]:
    """List the different warnings, with the lines of the file in place of rows."""
    messages = dict.fromkeys(str(note.message) for note in notes)
    return [
        with_lines(message, rows.table, rows.places, rows.uses.sequence) for message in messages
    ]


@contextmanager
def _warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings instead of showing them, since the summary repeats them as notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", ".* are taken as different levels")  # A note on the file.
        yield caught
