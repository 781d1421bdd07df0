"""The `emjax` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import numpy as np

from emjax.core.data import Data
from emjax.core.status import FitWarning
from emjax.estimation.fit import fit
from emjax.families.elliptical.catalogue import STRUCTURES
from emjax.families.gaussian import Gaussian
from emjax.io.table import read_csv
from emjax.models.mixture import Mixture


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        print(_fit(options))
    except OSError as error:
        print(f"emjax: cannot read {options.file}: {error.strerror}", file=sys.stderr)
    except ValueError as error:
        print(f"emjax: {error}", file=sys.stderr)
    else:
        return 0
    return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="emjax", description="Fit mixture models by EM.")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a Gaussian mixture to a CSV file",
        description="Fit a Gaussian mixture, and print its estimates with standard errors.",
        allow_abbrev=False,
    )
    add = command.add_argument
    add("file", metavar="FILE", help="a UTF-8 CSV file with a header row")
    add("--components", type=_count, required=True, metavar="K", help="how many components")
    add(
        "--covariance",
        choices=STRUCTURES,
        default="full",
        metavar="FORM",
        help="full (default), tied, diag, spherical or an mclust name",
    )
    add("--columns", metavar="A,B", help="the columns to fit (default: all numeric ones)")
    add("--weights", metavar="COLUMN", help="a column of row frequencies")
    add("--restarts", type=_count, default=32, metavar="N", help="how many starts (default: 32)")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number from 1 up, not {text!r}")
    return int(text)


def _fit(options: argparse.Namespace) -> str:
    table = read_csv(options.file)
    if options.columns:
        used = [name.strip() for name in options.columns.split(",")]
    else:
        used = [name for name in table.numeric_columns() if name != options.weights]
    if not used:
        raise ValueError(f"{options.file} has no numeric column")
    data = Data(
        np.column_stack([table.numbers(name) for name in used]),
        weights=table.numbers(options.weights) if options.weights else None,
        columns=used,
    )
    model = Mixture(Gaussian(options.covariance), options.components)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The summary repeats them as notes.
        summary = fit(model, data, restarts=options.restarts, seed=options.seed).summary()

    lines = [f"Used {data.n_rows:,} rows of: {', '.join(used)}"]
    if options.weights:
        lines.append(f"Weighted by: {options.weights}")
    if unused := [name for name in table.cells if name not in (*used, options.weights)]:
        lines.append(f"Left out: {', '.join(unused)}")
    return "\n".join([*lines, "", summary])
