"""The flags. Nothing here imports JAX."""

import csv
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from functools import partial
from typing import NoReturn

import emjax

MAX_COMPONENTS = 1000

_ELLIPTICAL = ("gaussian", "student-t", "factor-analyzer")
_COUNTS = ("poisson", "negative-binomial", "bernoulli", "binomial")
_CATEGORIES = ("categorical", "multinomial", "dirichlet-multinomial")
_SKEWED = ("exponential", "gamma", "log-normal", "gumbel", "weibull", "beta")
_OTHERS = ("location-model", "lanes", "von-mises", "von-mises-fisher", "composition")
ONLY_RESPONSES = ("ordinal", "log-logistic")
FAMILIES = (*_ELLIPTICAL, *_COUNTS, *_CATEGORIES, *_SKEWED, *_OTHERS, *ONLY_RESPONSES)
"""Each that is not only a response is the name of a class, with hyphens between its words."""

_SPELT_ALIKE = ("gaussian", "poisson", "binomial", "gamma", "weibull", "multinomial", "ordinal")
RESPONSES = {name: name for name in _SPELT_ALIKE} | {
    "negative-binomial": "negative_binomial",
    "student-t": "student_t",
    "log-normal": "lognormal",
    "log-logistic": "loglogistic",
}
"""The families that a regression can have, and what `GLM` calls them."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"emjax: {message} (see {self.prog} --help)\n")


def _whole(least: int, most: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= most:
            raise ArgumentTypeError(f"needs a whole number from {least} to {most:,}, not {text!r}")
        return int(text)

    return read


_count = _whole(1, MAX_COMPONENTS)


def _counts(text: str) -> list[int]:
    if ":" not in text:
        return list(map(_count, text.split(",")))
    first, last = map(_count, text.split(":", 1))
    if first > last:
        raise ArgumentTypeError(f"the range {text} is empty")
    return list(range(first, last + 1))


def _names(text: str) -> list[str]:
    """Split names at commas. A name that holds a comma goes in double quotes."""
    if not (names := [name.strip() for name in next(csv.reader([text]), []) if name.strip()]):
        raise ArgumentTypeError("needs at least one name")
    return names


def _moves(text: str) -> list[tuple[str, str]]:
    pairs = [name.split(":") for name in _names(text)]
    if any(len(pair) != 2 for pair in pairs):
        raise ArgumentTypeError(f"needs pairs of states, such as 1:2,2:3; not {text!r}")
    return [(origin.strip(), end.strip()) for origin, end in pairs]


def _dwell(text: str) -> str | int:
    if text.isdecimal():
        return _whole(1, 1000)(text)
    if (name := text.lower().replace("_", "-")) not in _COUNTS[:2]:
        raise ArgumentTypeError(f"needs poisson, negative-binomial or a longest stay, not {text!r}")
    return name


def _family(text: str) -> str:
    name = text.lower().replace("_", "-")
    others = {"t": "student-t", "normal": "gaussian", "lognormal": "log-normal"}
    name = (others | {"loglogistic": "log-logistic"}).get(name, name)
    if name not in FAMILIES:
        raise ArgumentTypeError(f"needs one of {', '.join(FAMILIES)}, not {text!r}")
    return name


def _delimiter(text: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(mark) != 1:
        raise ArgumentTypeError(f"needs one character, tab or space, not {text!r}")
    return mark


def make_parser() -> ArgumentParser:
    """Build the parser of the `emjax` command and its four subcommands."""
    description = "Mixtures and hidden Markov models, with standard errors."
    parser = _Parser(prog="emjax", description=description)
    parser.add_argument("--version", action="version", version=f"emjax {emjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> ArgumentParser:
        sentence = f"{purpose.capitalize()}."
        own = commands.add_parser(name, help=purpose, description=sentence, allow_abbrev=False)
        own.add_argument("--json", action="store_true", help="print JSON")
        own.add_argument("--no-cache", action="store_true", help="keep no compiled code on disk")
        return own

    fit = command("fit", "fit a model, and print its estimates")
    sizes = "--components", "--states"
    fit.add_argument(
        *sizes, type=_count, required=True, metavar="K", help="how many components, or states"
    )
    select = command("select", "compare numbers of components")
    select.add_argument(
        *sizes,
        type=_counts,
        default="1:6",
        metavar="A:B",
        help="a range with both ends, or a list (default: 1:6)",
    )
    criteria = ["bic", "aic", "icl", "sabic", "caic", "bic-units", "held-out"]
    select.add_argument("--criterion", choices=criteria, default="bic")
    select.add_argument(
        "--replicates",
        type=_whole(0, 10**5),
        default=0,
        metavar="N",
        help="test each number against one fewer, by so many bootstrap draws",
    )
    for own in fit, select:
        _add_model(own)
        _add_chain(own)
        _add_traits(own)
        _add_file(own)
    _add_imputation(fit)
    select.set_defaults(impute=None, imputations=None, pool=None)

    predict = command("predict", "label rows with a saved fit")
    sample = command("sample", "draw rows from a saved fit")
    for own in predict, sample:
        own.add_argument("model", metavar="FIT", help="a file written by --save")
        own.add_argument("--output", "-o", metavar="FILE", help="write the result here")
        add = own.add_argument_group("if the fit's formula made columns").add_argument
        add("--formula", help="that formula again, since the fit does not hold it")
        add("--gate", type=_names, metavar="TERMS", help="the terms of its gate")
        add("--initial-gate", type=_names, metavar="TERMS", help="the terms of its first state")
        add("--fitted-to", metavar="FILE", help="the file whose levels and knots it took")
    _add_file(predict)
    sample.add_argument(
        "--rows", "-n", type=_whole(1, 10**7), metavar="N", help="how many (default: 100)"
    )
    sample.add_argument("--seed", type=_whole(0, 2**31 - 1), default=0, metavar="N")
    _add_file(sample, optional=True)
    return parser


def _add_model(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    families = ", ".join(FAMILIES)
    add("--family", type=_family, default="gaussian", help=f"{families} (default: the first)")
    add(
        "--covariance",
        type=_names,
        metavar="FORM",
        help="full (default), tied, diag, spherical or an mclust name; select takes several or all",
    )
    add("--factors", type=_whole(1, 1000), metavar="Q", help="of a factor analyzer (default: 1)")
    add(
        "--shared",
        action="append",
        default=[],
        metavar="ENTRY",
        help="what all components have in common, such as sigma or 'coef[dose]'; may be repeated",
    )
    add("--link", help="of a regression")
    add("--levels", type=_names, metavar="A,B", help="the texts of ordered answers or states")
    add("--hurdle", action="store_true", help="give zeros a probability of their own")
    add(
        "--random-effects",
        nargs="?",
        type=_names,
        const=[],
        metavar="A,B",
        help="a random intercept for each of --groups, and random slopes of these covariates",
    )
    add("--reml", action="store_true", help="with --random-effects: restricted maximum likelihood")
    add("--state-space", action="store_true", help="with --sequence: K continuous states")
    add("--variational", action="store_true", help="a Dirichlet process of up to K components")
    add("--lags", type=_whole(1, 1000), metavar="P", help="make a regression HMM autoregressive")

    add = parser.add_argument_group("the columns").add_argument
    add_list = partial(add, type=_names, metavar="A,B")
    add("--formula", help="such as 'y ~ dose * site', or 'a + b + c ~ 1'")
    parser.set_defaults(intercept=True)
    add_list("--columns", help="those to fit (default: all numeric ones)")
    add("--response", metavar="COLUMN", help="fit regressions of this column")
    add_list("--covariates", help="text is dummy-coded (default: the other numeric columns)")
    add_list("--gate", help="covariates of the weights or transitions; terms, with --formula")
    add(
        "--sequence",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="fit an HMM, to the sequences that COLUMN names or to the whole file",
    )
    add("--time", metavar="COLUMN", help="numbers or ISO dates that order each sequence's rows")
    add("--weights", metavar="COLUMN", help="row frequencies")
    add("--trials", metavar="COLUMN", help="for binomial counts")
    add("--offset", metavar="COLUMN", help="a known term of a regression")
    add("--groups", metavar="COLUMN", help="rows with the same value share a component")

    add = partial(parser.add_argument_group("inexact values").add_argument, metavar="COLUMN")
    add("--censored", help="1 where the true value is above the one given, and else 0")
    add("--upper", help="the upper end of an interval; an empty end is open")
    add("--truncated-below", help="a limit that every row had to exceed; a column or a number")
    add("--truncated-above", help="a limit that no row could exceed; a column or a number")
    add("--measurement-errors", type=_names, metavar="A,B", help="a deviation for each column")

    add = partial(parser.add_argument_group("a survey").add_argument, metavar="COLUMN")
    add("--sampling-weights", help="the inverse of each row's chance of being sampled")
    add("--strata")
    add("--clusters", help="the primary sampling units")
    add(
        "--single-cluster",
        choices=["refuse", "center"],
        default="refuse",
        metavar="RULE",
        help="for a stratum of one cluster: refuse (default), or center on all the clusters' mean",
    )

    add = parser.add_argument_group("the run").add_argument
    add_number = partial(add, metavar="N")
    add_number(
        "--restarts", type=_whole(1, 10_000), default=32, help="how many starts (default: 32)"
    )
    add_number("--seed", type=_whole(0, 2**31 - 1), default=0)
    add_number("--max-iter", type=_whole(0, 10**7), default=5000)
    add("--progress", action=BooleanOptionalAction, help="by default, at a terminal")
    add("--no-errors", action="store_true", help="skip the standard errors")
    add("--exponentiate", action="store_true", help="print odds, rate or time ratios")
    add("--diagnostics", action="store_true", help="add entropy, class sizes and tests of fit")
    add("--save", metavar="FILE", help="keep the fit, for predict, sample or emjax.load")
    add("--plot", metavar="FILE", help="a .png, .pdf or .svg picture; needs emjax[plot]")


def _add_chain(parser: ArgumentParser) -> None:
    about = (
        "States go by their values with --markov or --misclassified, and otherwise count from 0."
    )
    add = parser.add_argument_group("the chain, with --sequence", about).add_argument
    add_moves = partial(add, type=_moves, metavar="A:B,C:D")
    add("--markov", action="store_true", help="the states are seen, in one column")
    add_moves("--misclassified", help="one column shows the states, but A may be seen as B")
    add("--rates", action="store_true", help="continuous time, by --time")
    add_moves("--allowed", help="the moves that can happen (default: all)")
    add("--exact", type=_names, metavar="A,B", help="with --rates: states whose entry is timed")
    add_moves("--gate-on", help="with --rates: the moves that --gate bears on (default: all)")
    add("--initial", metavar="HOW", help="stationary, given, or the state that all begin in")
    add("--initial-gate", type=_names, metavar="A,B", help="covariates of the first state")
    add("--dwell", type=_dwell, metavar="HOW", help="poisson, negative-binomial, or a longest stay")
    add(
        "--classes", type=_count, metavar="N", help="cluster the sequences, each class with a chain"
    )
    add("--visit", type=int, metavar="N", help="the step that --diagnostics judges, from 0")


def _add_traits(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("item response models").add_argument
    add(
        "--traits",
        type=_whole(1, 3),
        metavar="Q",
        help="the columns are items that measure Q traits",
    )
    add("--items", choices=["graded", "partial-credit"], help="their kind (default: the first)")
    add("--rasch", action="store_true", help="a trait's items share one discrimination")
    add(
        "--measured-by",
        action="append",
        type=_names,
        metavar="A,B",
        help="the items that load on a trait; give it once for each trait",
    )
    add("--correlated", action="store_true", help="with --measured-by: estimate their correlations")


def _add_imputation(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("multiple imputation").add_argument
    add("--impute", metavar="FILE", help="write completed copies of the rows here, as one CSV file")
    add("--imputations", type=_whole(2, 1000), metavar="M", help="how many copies (default: 20)")
    add("--pool", metavar="COLUMN", help="fit each copy that COLUMN numbers, and pool the fits")


def _add_file(parser: ArgumentParser, optional: bool = False) -> None:
    formats = "CSV, TSV, .xlsx, .xls, .ods, .npy, or a Parquet file or folder"
    purpose = "the covariates of the rows to draw" if optional else formats
    parser.add_argument("file", metavar="FILE", nargs="?" if optional else None, help=purpose)
    add = parser.add_argument_group("the file, where it could be read in two ways").add_argument
    add("--encoding", metavar="NAME", help="such as cp1250 or shift_jis")
    add("--delimiter", type=_delimiter, metavar="CHARACTER")
    add("--decimal", choices=".,", metavar="MARK", help="a point or a comma")
    add("--header", action=BooleanOptionalAction, help="whether the first line is names")
    add("--skip", type=_whole(0, 10**9), default=0, metavar="N", help="lines to skip at the top")
    add("--skip-last", type=_whole(0, 10**9), metavar="N", help="rows to skip at the bottom")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--na", action="append", default=[], metavar="TEXT", help="another spelling of missing")
