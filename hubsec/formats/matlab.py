"""Evaluates the small part of MATLAB that case files use: matrices, and arithmetic on them.

Nothing is executed. A statement outside that part is refused by line, never skipped, because
it may rescale the data.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hubsec.errors import InputError, located
from hubsec.support import Floats

# What MATPOWER's index functions return, in order.
_INDICES = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, *range(1, 6)],
}
_COLUMNS = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "MODEL STARTUP SHUTDOWN NCOST COST",
)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos", "acos", "asin")}
_TOKEN = re.compile(
    r"""(?P<skip>^[ \t]*%\{[ \t]*$(?s:.*?)^[ \t]*%\}[ \t]*$|[%#].*|\.\.\..*\n)"""
    r"""|(?<![\w)\]])'[^'\n]*'|"[^"\n]*"|[\[\]{}();,\n]""",
    re.MULTILINE,
)
_ASSIGNMENT = re.compile(r"([^=]+?)\s*=\s*([^=].*)", re.DOTALL)


class _UnsupportedError(Exception):
    pass


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement with its first line, without comments."""
    pieces: list[str] = []
    depth, line, first, position = 0, 1, 1, 0
    for match in _TOKEN.finditer(text + "\n"):
        token = match.group()
        pieces.append(text[position : match.start()])
        position = match.end()
        line += token.count("\n")
        if match.lastgroup == "skip":
            pieces.append(" " + "\f" * token.count("\n"))  # keeps the count of lines
        elif token in ";,\n" and depth <= 0:
            if statement := "".join(pieces).strip():
                yield first, statement
            pieces, first = [], line
        else:
            depth += (token in "[{(") - (token in "]})")
            pieces.append(token)
    if depth > 0:
        raise InputError(f"line {first}: a bracket opens here and is never closed")


class Script:
    """Runs the text of a case file and returns the fields of the struct that it builds."""

    def __init__(self, text: str) -> None:
        self._text, self._struct = text, "mpc"
        self._fields: dict[str, Any] = {}
        self._names: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}

    def run(self) -> dict[str, Any]:
        for line, statement in _statements(self._text):
            try:
                with np.errstate(all="ignore"):
                    self._execute(line, statement)
            except InputError:
                raise
            except (_UnsupportedError, SyntaxError, ValueError, LookupError, TypeError, *_LIMITS):
                shown = " ".join(statement.split())
                raise InputError(
                    f'line {line}: cannot apply the statement "{shown[:90]}"; '
                    "save the case with MATPOWER's savecase to get plain tables"
                ) from None
        return self._fields

    def _execute(self, line: int, statement: str) -> None:
        if match := re.match(r"function\s+\[?\s*(\w+)\s*\]?\s*=", statement):
            self._struct = match[1]
        elif statement == "define_constants":
            for names in _COLUMNS:
                self._names |= {name: i for i, name in enumerate(names.split(), start=1)}
        elif statement not in ("end", "return", "endfunction"):
            if not (match := _ASSIGNMENT.fullmatch(statement)):
                raise _UnsupportedError
            self._assign(line, match[1], match[2])

    def _assign(self, line: int, target: str, source: str) -> None:
        if target.startswith("["):
            names = re.findall(r"\w+|~", target)
            self._names |= zip(names, _INDICES[source.removesuffix("()")], strict=False)
            return
        value: Any
        if source[0] in "'\"{":
            value = source.strip("'\"")
        elif re.fullmatch(r"\[[^\[\]]*\]", source):
            value = self._matrix(line, source[1:-1])
        else:
            value = self._evaluate(_parse(source))
        if match := re.fullmatch(rf"{self._struct}\.(\w+)(\.[\w.]+)?", target):
            self._fields[match[1]] = value
        elif target.isidentifier() and target != self._struct:
            self._names[target] = value
        elif isinstance(node := _parse(target), ast.Subscript):
            matrix = self._variable(node.value)
            matrix[self._cells(matrix, node.slice)] = value
        else:
            raise _UnsupportedError

    def _matrix(self, line: int, body: str) -> Floats:
        rows: list[list[float]] = []
        for text in body.split("\n"):
            with located(f"line {line}"):
                for row in filter(None, (r.replace(",", " ").split() for r in text.split(";"))):
                    rows.append([self._entry(entry) for entry in row])
                    if len(row) != len(rows[0]):
                        raise InputError(f"has {len(row)} values, the first row has {len(rows[0])}")
            line += 1 + text.count("\f")
        return np.array(rows, ndmin=2)

    def _entry(self, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            try:
                return float(self._evaluate(_parse(text)).item())
            except (_UnsupportedError, SyntaxError, ValueError, LookupError):
                raise InputError(f'"{text[:40]}" is not a number') from None

    def _variable(self, node: ast.expr) -> Any:
        match node:
            case ast.Attribute(ast.Name(struct), name) if struct == self._struct:
                return self._fields[name]
            case ast.Name(name):
                return self._names[name]
        raise _UnsupportedError

    def _cells(self, matrix: Floats, index: ast.expr) -> Any:
        if not isinstance(index, ast.Tuple) or len(index.elts) != 2:
            raise _UnsupportedError
        chosen = []
        for node, size in zip(index.elts, np.shape(matrix), strict=True):
            self._names["end"] = size
            if isinstance(node, ast.Slice) and not node.step:
                low = self._evaluate(node.lower).item() if node.lower else 1
                high = self._evaluate(node.upper).item() if node.upper else size
                picked = np.arange(max(low, 0), min(high, size + 1) + 1)
            else:
                picked = self._evaluate(node).ravel()
            if not np.isin(picked, np.arange(1, size + 1)).all():
                raise _UnsupportedError
            chosen.append(picked.astype(int) - 1)
        return np.ix_(*chosen)

    def _evaluate(self, node: ast.expr) -> Floats:
        value: Any
        match node:
            case ast.Constant(int() | float() as value):
                pass
            case ast.List(entries):
                value = [self._evaluate(entry).item() for entry in entries]
            case ast.UnaryOp(op, operand):
                value = _OPERATORS[type(op)](self._evaluate(operand))
            case ast.BinOp(left, op, right):
                a, b = self._evaluate(left), self._evaluate(right)
                # Between two matrices, MATLAB's products are not element by element.
                if b.size > 1 and (a.size > 1 or isinstance(op, ast.Div | ast.Pow)):
                    raise _UnsupportedError
                value = _OPERATORS[type(op)](a, b)
            case ast.Call(ast.Name(name), [argument]):
                value = _FUNCTIONS[name](self._evaluate(argument))
            case ast.Subscript(source, index):
                matrix = self._variable(source)
                value = matrix[self._cells(matrix, index)]
            case _:
                value = self._variable(node)
        return np.array(value, dtype=float, ndmin=2)


_LIMITS = (RecursionError, MemoryError, OverflowError)


def _parse(source: str) -> ast.expr:
    """Respell a MATLAB expression so that Python's parser can give its tree."""
    if len(source) > 2000 or source.count("^") > source.count("(") + 1:  # a^b^c groups otherwise
        raise _UnsupportedError
    text = re.sub(r"\.([*/^])", r"\1", " ".join(source.split())).replace("^", "**")
    text = re.sub(r"\[([\w ,]*)\]", lambda m: f"[{','.join(m[1].replace(',', ' ').split())}]", text)
    respelt, closers = "", []
    for character in text:
        if character == "(":
            indexing = re.search(r"\w\.\w+ ?$", respelt) is not None
            closers.append("]" if indexing else ")")
            character = "[" if indexing else "("
        elif character == ")":
            character = closers.pop()
        respelt += character
    with warnings.catch_warnings(action="error"):  # turns Python's own remarks into SyntaxError
        return ast.parse(respelt, mode="eval").body
