"""What a command says about its file and its fit."""

import json
import math
from typing import Any

import numpy as np

from emjax.api.enumeration import Enumeration
from emjax.api.result import Fit
from emjax.api.selection import Selection
from emjax.cli.rows import Rows
from emjax.data.files.layout import describe_lines

_USES = {
    "x": "Covariates",
    "gate_x": "Gate",
    "initial_x": "Gate of the first state",
    "weights": "Weighted by",
    "trials": "Trials",
    "offset": "Offset",
    "groups": "Groups named by",
    "sampling_weights": "Sampling weights",
    "strata": "Strata",
    "clusters": "Clusters",
    "sequence": "Sequences named by",
    "time": "Ordered by",
}


def account(rows: Rows) -> dict[str, Any]:
    """List the rows and columns of the file that were used and left out, for JSON."""
    table, uses, used = rows.table, rows.uses, rows.uses.used()
    return {
        "rows_used": len(table.lines) - len(rows.left_out),
        "lines_left_out": rows.left_out.tolist(),
        "columns": uses.y,
        "columns_left_out": [name for name in table.cells if name not in used],
        "levels": dict(uses.levels),
        "file_notes": table.notes,
    }


def account_in_words(rows: Rows) -> str:
    """Say which rows and columns of the file were used and left out."""
    table, uses, facts = rows.table, rows.uses, account(rows)
    lines = [f"Used {facts['rows_used']:,} rows of: {', '.join(uses.y)}"]
    for use, title in _USES.items():
        if names := getattr(uses, use):
            lines.append(f"{title}: {names if isinstance(names, str) else ', '.join(names)}")
    for flag, names in uses.inexact.items():
        lines.append(f"{flag.replace('_', ' ').capitalize()}: {', '.join(names)}")
    for name, levels in uses.levels:
        codes = ", ".join(f"{code} is {level}" for code, level in enumerate(levels))
        reference = f"The reference of {name} is {levels[0]}"
        lines.append(f"In {name}, {codes}" if name in uses.y else reference)
    if unused := facts["columns_left_out"]:
        kinds = {name: table.kind(name) for name in unused}
        shown = (name if kind == "numbers" else f"{name} ({kind})" for name, kind in kinds.items())
        lines.append(f"Left out: {', '.join(shown)}")
    if count := len(rows.left_out):
        are_dropped = rows.data.positions is None and len(rows.places) < len(table.lines)
        fate = "Left out" if are_dropped else "Unobserved"
        noun, where = "rows" if count > 1 else "row", describe_lines(facts["lines_left_out"])
        lines.append(f"{fate}: {count:,} {noun} with missing cells, on {where}")
    return printable("\n".join(lines + table.notes))


def results(fit: Fit, with_errors: bool) -> dict[str, object]:
    """Collect a fit's figures and estimates, for JSON."""
    has_errors = not fit._fitted.reason_for_no_errors()
    names = "log_likelihood n_parameters n_observations n_units n_missing"
    names += " aic bic icl sabic caic bic_units"
    names += " converged n_iter n_agreed"
    return {
        "model": fit.model.describe(),
        "components": fit._fitted.model.n_latent,
        "status": str(fit.status),
        **{name: getattr(fit, name) for name in names.split()},
        "covariates": fit._fitted.header.x,
        "parameters": fit.model.parameters(),
        "standard_errors": fit.standard_errors() if with_errors and has_errors else None,
    }


def comparison(selection: Selection, enumeration: Enumeration | None) -> dict[str, object]:
    """Collect the tables of a selection, for JSON."""
    shown = *selection.table[0]._fields[:-1], "sabic", "caic", "bic_units", "n_starts", "n_agreed"
    found: dict[str, object] = {
        "table": [{name: getattr(row, name) for name in shown} for row in selection.table],
        "failed": [row._asdict() for row in selection.failed],
    }
    if enumeration:
        found["classes"] = [row._asdict() for row in enumeration.table]
    return found


def as_json(value: object) -> str:
    """Format as JSON, with null for a non-finite number such as a missing standard error."""

    def plain(node: object) -> object:
        node = node.tolist() if isinstance(node, np.ndarray | np.generic) else node
        if isinstance(node, dict):
            return {key: plain(entry) for key, entry in node.items()}
        if isinstance(node, list | tuple):
            return list(map(plain, node))
        return None if isinstance(node, float) and not math.isfinite(node) else node

    return json.dumps(plain(value), allow_nan=False)


def printable(text: str) -> str:
    """Replace control characters, so that names in a file cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "\ufffd" for c in text)
