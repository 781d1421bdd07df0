"""Reading a formula, and finding the columns and the caller's variables in its code."""

import ast
import copy
import re
from collections.abc import Mapping
from decimal import Decimal
from types import ModuleType
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from emjax.data import alignment, frames, spellings
from emjax.data.formulas import storage
from emjax.data.formulas.storage import Frame, Rows
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError

_FROM_R = {
    r"\bI\([^)]*\^": "write a power as x**2, since ^ is Python's exclusive or",
    r"\bcbind\(": "write several responses as 'a + b ~ x', and binomial totals as trials=",
    r"\bSurv\(": "write 'time ~ x', with censored= naming a column that is true where censored",
    r"\b(as\.)?factor\(": "write C(x) for a factor",
    r"\boffset\(": "give the offset as offset=",
    r"(?<!\w)\([^()]*\|[^()]*\)|\|[^()]*$": "give groups=, and random slopes to MixedEffects",
}
"""What R's users write, with what to write instead."""

_TEXT_OR_BACKTICKS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
_LOOKUPS = frozenset({"map", "replace", "isin", "cut", "qcut", "digitize", "interp"})
"""Functions whose arguments after the column are tables to look in, however long they are."""


def parsed(text: object, name: str, columns: list[str]) -> Any:
    """Parse a formula, in which a dot stands for these columns."""
    if not isinstance(text, str):
        raise TypeError(f"{name} must be text, not {type(text).__name__}")
    plain = re.sub("`.*?`", "name", text)
    for pattern, advice in _FROM_R.items():
        if re.search(pattern, plain):
            raise RefusalError(f"in {name} {text!r}: {advice}")
    try:
        context = {"__formulaic_variables_available__": columns}
        return formulaic.Formula(text, _context=context)  # pyright: ignore[reportAbstractUsage]
    except (FormulaicError, SyntaxError) as error:
        raise RefusalError(f"cannot read {name} {text!r}: {str(error).splitlines()[0]}") from None


class Code(ast.NodeTransformer):
    """One variable of a formula, as Python in which each column has a name of our own.

    Attributes:
        columns: For each name in it, the column that it stands for.
        outside: Those of the columns that are not the table's, but the caller's variables.
        constants: The values of its other names.
    """

    def __init__(self, factor: Factor, frame: Frame, context: Mapping[str, object]):
        self.columns: dict[str, str] = {}
        self.outside: Rows = {}
        self.constants: dict[str, object] = {"_counted": _counted, "_logical": _logical}
        self._frame, self._context = frame, context
        source = _TEXT_OR_BACKTICKS.sub(lambda m: f"Q({m[1]!r})" if m[1] else m[0], factor.expr)
        is_bare = factor.eval_method == Factor.EvalMethod.LOOKUP
        tree = ast.parse(f"Q({factor.expr!r})" if is_bare else source.strip(), mode="eval").body
        names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
        self._bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        self._tree = self.visit(tree)
        self.constants |= {
            node.id: context[node.id]
            for node in ast.walk(self._tree)
            if isinstance(node, ast.Name) and node.id in context
        }

    def text(self, dtypes: Mapping[str, object]) -> str:
        """Write the code, with any level in quotes spelt as in its column, of these types."""
        levels = [own for n in self.columns.values() for own in storage.text_levels(dtypes[n])]
        tree = ast.parse(ast.unparse(self._tree))
        for node in ast.walk(tree) if levels else ():
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                (code,) = spellings.codes_among([node.value], levels)
                node.value = node.value if code < 0 else str(levels[code])
        return ast.unparse(tree)

    def visit(self, node: Any, may_have_rows: bool = True) -> Any:
        if (column := self._column_at(node)) is not None:
            return self._read(column)
        if isinstance(node, ast.Lambda):
            return node
        if isinstance(node, ast.expr) and self._is_the_callers(node):
            if not may_have_rows:
                return node
            if (found := self._from_caller(node)) is not None:
                return found
        return super().visit(node)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        function, n_plain = node.func, len(node.args)
        if isinstance(function, ast.Attribute):
            if function.attr in _LOOKUPS:  # A method has its column before the dot.
                n_plain = int(getattr(function.value, "id", "") in ("np", "pd", "numpy", "pandas"))
            function.value = self.visit(function.value)
        node.args = [self.visit(own, i < n_plain) for i, own in enumerate(node.args)]
        for keyword in node.keywords:
            is_lookup = keyword.arg in ("levels", "knots", "bins")
            keyword.value = self.visit(keyword.value, not is_lookup)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.Subscript:
        is_lookup = any(self._column_at(own) for own in ast.walk(node.slice))
        node.value, node.slice = self.visit(node.value, not is_lookup), self.visit(node.slice)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        is_logical = isinstance(node.op, ast.BitAnd | ast.BitOr)
        node.left, node.right = (self._operand(own, is_logical) for own in (node.left, node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.UnaryOp:
        node.operand = self._operand(node.operand, isinstance(node.op, ast.Invert))
        return node

    def _operand(self, node: ast.expr, is_logical: bool) -> ast.expr:
        if self._bound:  # The inside of a comprehension cannot see our names.
            return self.visit(node)
        return ast.Call(ast.Name("_logical" if is_logical else "_counted"), [self.visit(node)], [])

    def _column_at(self, node: ast.AST) -> str | None:
        if isinstance(node, ast.Name):
            return node.id if node.id in self._frame.names else None
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.args):
            return None
        if node.func.id == "Q":
            name = node.args[0]
            return str(getattr(name, "value", None) or self._context.get(ast.unparse(name)))
        is_long_table = self._frame.steps.positions is not None
        if node.func.id == "lag" and is_long_table and "lag" not in self._context:
            offsets = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            offset = ast.unparse(offsets[0]) if offsets else "1"
            if offset.isdecimal() and (column := self._column_at(node.args[0])):
                return f"lag({column}, offset={offset})"
        return None

    def _read(self, column: str) -> ast.Name:
        aliases = {own: alias for alias, own in self.columns.items()}
        alias = aliases.get(column, f"_column_{len(aliases)}")
        self.columns[alias] = column
        return ast.Name(alias)

    def _is_the_callers(self, node: ast.expr) -> bool:
        """Tell whether some code reads the caller's values, and none of the table's."""
        names = {own.id for own in ast.walk(node) if isinstance(own, ast.Name)}
        if names & self._bound or any(map(self._column_at, ast.walk(node))):
            return False
        values = (self._context[name] for name in names if name in self._context)
        return any(not isinstance(own, ModuleType) for own in values)

    def _from_caller(self, node: ast.expr) -> ast.Name | None:
        """Make a column of a value with an entry to each row, and a constant of any other.

        Return None for code, such as `z - z.mean()`, whose pieces must be told apart.
        """
        source = ast.unparse(node)
        try:
            with np.errstate(all="ignore"):
                value = eval(source, {}, {**TRANSFORMS, **self._context})
        except Exception:  # It will fail again, and be reported, when the variable is computed.
            return None
        length, n_rows = alignment.n_entries(value), self._frame.n_rows
        has_index = alignment.index_of(value) is not None
        is_long = length == n_rows or (has_index and len(value) > n_rows)
        if is_long and not isinstance(node, ast.Name | ast.Attribute | ast.Subscript):
            return None
        if is_long:
            rows = alignment.aligned(value, self._frame.index, source, may_be_longer=True)
            if len(rows) == n_rows:
                self.outside[source] = _as_columns(rows, source)
                return self._read(source)
        if isinstance(value, Decimal):
            value = float(value)
        if not (np.isscalar(value) or isinstance(value, np.ndarray | list)):
            return None
        self.constants[alias := f"_constant_{len(self.constants)}"] = copy.copy(value)
        return ast.Name(alias)


def _as_columns(value: UserData, name: str) -> UserData:
    if len(getattr(value, "shape", ())) < 2:
        return storage.stored(value, name)
    if not isinstance(value, pd.DataFrame):
        value = pd.DataFrame(frames.as_floats(value, name))
    widened = dict.fromkeys(value.select_dtypes("number").columns, np.float64)
    return value.astype(widened).reset_index(drop=True)


def _counted(value: UserData) -> UserData:
    """Take truths as 0 and 1 in arithmetic, where NumPy's True + True would be True."""
    return value.astype(np.int64) if _code_of_type(value) == "b" else value


def _logical(value: UserData) -> UserData:
    """Take 0 and 1 as truths under "and", "or" and "not", however they are stored."""
    is_binary = _code_of_type(value) in "iuf" and np.isin(value, (0, 1)).all()
    return value.astype(bool) if is_binary else value


def _code_of_type(value: UserData) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "O")
