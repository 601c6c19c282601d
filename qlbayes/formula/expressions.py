"""The pieces of a formula, such as ``log(depth)``: checked, and worked out on a table.

They are interpreted here node by node and never run as code, so a stored formula is safe.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C

from qlbayes.data.spelling import find_levels
from qlbayes.data.values import Locate, is_numeric, label, quote
from qlbayes.errors import DataError
from qlbayes.formula import transforms
from qlbayes.formula.quoting import Masked
from qlbayes.formula.transforms import CONTRASTS, FACTORS, FUNCTIONS, ROW_WISE, STATEFUL, State

Memory = dict[str, State]  # for each call of a transform, by its text

_ARITHMETIC: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_LOGIC: dict[type, Callable] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
_COMPARISONS: dict[type, Callable] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda values, allowed: pd.Series(values).isin(allowed),
    ast.NotIn: lambda values, allowed: ~pd.Series(values).isin(allowed),
}
_OPERATORS = {**_ARITHMETIC, **_LOGIC, **_COMPARISONS}
_R_TRUTHS = ("TRUE", "FALSE", "T", "F")


# A checked tree holds the two classes below, and Python's nodes for constants, lists and operators.
Node = Any


@dataclass(frozen=True)
class Column:
    """In a checked tree, a reference to a column."""

    name: str


@dataclass(frozen=True)
class Call:
    """In a checked tree, a call of a known function."""

    function: str
    arguments: list[Node]
    options: dict[str, Node]
    text: str


@dataclass(frozen=True)
class Broad:
    """A call of broad(). It needs the map, so its values come as a column named by its `text`."""

    text: str
    covariate: "Expression"
    range: float | None


@dataclass(frozen=True)
class Expression:
    """A checked piece of a formula."""

    name: str  # as results show it
    tree: Node
    columns: list[str]
    factors: list[str] = field(default_factory=list)  # the columns that it wraps in C()
    dates: list[str] = field(default_factory=list)  # and in days()
    broad: list[Broad] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # only wrapped in C(), or compared with text

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name, Column(name), [name])

    @classmethod
    def parse(cls, code: str | ast.expr, masked: Masked) -> "Expression":
        """Check a piece of `masked`. Anything but arithmetic and known functions is refused."""
        node = ast.parse(code, mode="eval").body if isinstance(code, str) else code
        checker = _Checker(masked, masked.restore(ast.unparse(node)))
        tree = checker.check(node)
        if checker.smooths > (isinstance(tree, Call) and tree.function == "s"):
            raise refusal(checker.text, "s() must be a term of its own.")
        columns = list(dict.fromkeys(checker.columns))
        as_label = [*checker.factors, *checker.compared]
        labels = [name for name in columns if as_label.count(name) >= checker.columns.count(name)]
        return cls(
            checker.text, tree, columns, checker.factors, checker.dates, checker.broad, labels
        )

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, Column) and not self.broad

    @property
    def is_smooth(self) -> bool:
        return isinstance(self.tree, Call) and self.tree.function == "s"

    def beside(self, others: list["Expression"]) -> "Expression":
        """A smooth leaves its linear part to a term that is its covariate, as in ``z + s(z)``."""
        if self.is_smooth and self.tree.arguments[0] in [other.tree for other in others]:
            options = self.tree.options | {"linear": ast.Constant(False)}
            return replace(self, tree=replace(self.tree, options=options))
        return self

    def as_term(self) -> "Expression":
        """The same, but a lone column is named without backticks, as it is when it is a term."""
        return Expression.column(self.columns[0]) if self.is_column else self

    def minuend_of(self, column: str) -> str | None:
        """The column ``n``, if this is ``n - column``."""
        match self.tree:
            case ast.BinOp(Column(total), ast.Sub(), Column(part)) if part == column:
                return total
        return None

    def evaluate(self, table: pd.DataFrame, memory: Memory, locate: Locate) -> Any:
        """The values for each row. Transforms learn into `memory`, unless they already have."""
        if isinstance(self.tree, Column):
            return table[self.tree.name].reset_index(drop=True)
        names = dict.fromkeys([*self.columns, *(part.text for part in self.broad)])
        table = table[list(names)].reset_index(drop=True)
        try:
            with np.errstate(all="ignore"):
                values = _Evaluator(table, memory, locate).value(self.tree)
        except DataError:
            raise
        except Exception as error:  # a transform may raise anything
            raise DataError(f"Cannot evaluate {self.name} in the formula: {error}") from error
        if np.isscalar(values):
            return pd.Series(values, table.index)
        return pd.Series(values) if type(values) is np.ndarray and values.ndim == 1 else values


def refusal(text: str, remedy: str | None = None) -> DataError:
    """The error for a piece that a formula may not have."""
    listed = ", ".join(sorted(name for name in FUNCTIONS - set(CONTRASTS) if "." not in name))
    general = f"It can use arithmetic, comparisons and: {listed}. Compute anything else first."
    return DataError(f"The formula may not contain {text}. {remedy or general}")


def _is_logic(node: ast.expr) -> bool:
    return type(getattr(node, "op", None)) in _LOGIC


def _is_text(node: Node) -> bool:
    if isinstance(node, ast.List):
        return any(map(_is_text, node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


class _Checker:
    """Turns Python's syntax tree into one that has only what `_Evaluator` knows."""

    def __init__(self, masked: Masked, text: str) -> None:
        self.masked = masked
        self.text = text
        self.columns: list[str] = []
        self.factors: list[str] = []
        self.compared: list[str] = []  # with text
        self.dates: list[str] = []
        self.broad: list[Broad] = []
        self.smooths = 0

    def check(self, node: ast.expr) -> Node:
        match node:
            case ast.Constant(value=int() | float() | None):
                return node
            case ast.Name() | ast.Attribute():
                return self._name(self._dotted(node))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return ast.List([self._constant(item) for item in items], ast.Load())
            case ast.BinOp(op=ast.BitXor()):
                raise refusal(
                    self.text, f"A power is written **: {self.text.replace(' ^ ', '**')}."
                )
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return ast.BinOp(self.check(left), op, self.check(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return ast.UnaryOp(op, self.check(operand))
            case ast.Compare(left, _, others) if any(map(_is_logic, [left, *others])):
                # Unlike R, Python would read a > 0 & b > 0 as a > (0 & b) > 0.
                raise refusal(self.text, "Put each test in brackets, as in (a > 0) & (b > 0).")
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                sides = [self.check(side) for side in (left, *others)]
                if any(map(_is_text, sides)):
                    self.compared += [side.name for side in sides if isinstance(side, Column)]
                return ast.Compare(sides[0], ops, sides[1:])
            case ast.BoolOp() | ast.UnaryOp():
                raise refusal(self.text, "Combine tests with &, | and ~, as in (a > 0) & (b > 0).")
            case ast.Call(ast.Name("broad")):
                return self._broad(node)
            case ast.Call():
                return self._call(node)
        raise refusal(self.text)

    def _dotted(self, node: ast.expr) -> str:
        """A name such as ``np.log`` or ``Sepal.Length``."""
        if isinstance(node, ast.Name):
            return node.id
        if isinstance(node, ast.Attribute) and not node.attr.startswith("_"):
            return f"{self._dotted(node.value)}.{node.attr}"
        raise refusal(self.text)

    def _name(self, word: str) -> Node:
        if word in self.masked.strings:
            return ast.Constant(self.masked.strings[word])
        if word == "np.pi":
            return ast.Constant(np.pi)
        self.columns.append(self.masked.names.get(word, word))
        return Column(self.columns[-1])

    def _constant(self, node: ast.expr) -> Node:
        """An option or an item of a list. One that read a column would tie rows together."""
        if isinstance(node, ast.Name | ast.Attribute) and self._dotted(node) in CONTRASTS:
            return Call(self._dotted(node), [], {}, "")
        before = len(self.columns)
        tree = self.check(node)
        if len(self.columns) > before:
            remedy = f"The column {self.columns[-1]!r} stands where a constant is needed."
            is_truth = self.columns[-1] in _R_TRUTHS
            raise refusal(self.text, "Write True and False." if is_truth else remedy)
        return tree

    def _call(self, node: ast.Call) -> Call:
        function = self._dotted(node.func)
        if function not in FUNCTIONS:
            raise refusal(self.text, transforms.R_EQUIVALENTS.get(function))
        if any(option.arg is None or option.arg.startswith("_") for option in node.keywords):
            raise refusal(self.text)
        if function == "s":
            self.smooths += 1
            if len(node.args) > 1 or any(option.arg != "k" for option in node.keywords):
                raise refusal(self.text, "s() takes one covariate: write s(x), or s(x, k=20).")
        if function in ROW_WISE:
            self._check_arity(function, node)
            arguments = [self.check(argument) for argument in node.args]
        elif function in CONTRASTS:
            arguments = [self._constant(argument) for argument in node.args]
        elif node.args:
            arguments = [self.check(node.args[0]), *map(self._constant, node.args[1:])]
        else:
            raise refusal(self.text, f"{function}() takes a column first.")
        if function in FACTORS and isinstance(arguments[0], Column):
            self.factors.append(arguments[0].name)
        if function == "days":
            if node.keywords or len(arguments) > 1 or not isinstance(arguments[0], Column):
                raise refusal(self.text, "days() takes one column of dates.")
            self.dates.append(arguments[0].name)
        options = {str(option.arg): self._constant(option.value) for option in node.keywords}
        return Call(function, arguments, options, self.masked.restore(ast.unparse(node)))

    def _broad(self, node: ast.Call) -> Column:
        if len(node.args) != 1 or any(option.arg != "range" for option in node.keywords):
            raise refusal(self.text, "Write broad(x), or broad(x, range=10).")
        covariate = Expression.parse(node.args[0], self.masked)
        if covariate.broad or not covariate.columns:
            raise refusal(self.text, "broad() takes a column, or a transform of columns.")
        match [option.value for option in node.keywords]:
            case [] | [ast.Constant(None)]:
                reach = None
            case [ast.Constant(int() | float() as value)] if 0 < value < np.inf:
                reach = float(value)
            case _:
                raise refusal(self.text, "Its range must be a distance above 0.")
        self.columns += covariate.columns
        self.factors += covariate.factors
        self.dates += covariate.dates
        self.broad.append(Broad(self.masked.restore(ast.unparse(node)), covariate, reach))
        return Column(self.broad[-1].text)

    def _check_arity(self, function: str, node: ast.Call) -> None:
        """A further argument of a numpy function would be written into."""
        count = getattr(ROW_WISE[function], "nin", 1 if function == "I" else 3)  # where and clip
        bounds = [option for option in node.keywords if function == "np.clip"]
        if len(node.args) + len(bounds) > count or len(bounds) < len(node.keywords):
            bases = " For other bases, write log10(x) or log2(x)." * function.endswith("log")
            raise refusal(self.text, f"{function}() takes {count} plain argument(s).{bases}")


@dataclass(frozen=True)
class _Evaluator:
    table: pd.DataFrame
    memory: Memory
    locate: Locate
    keep_integers: bool = False  # inside C(), where they name the levels

    def value(self, node: Node) -> Any:
        match node:
            case Column(name):
                column = self.table[name]
                if column.dtype.kind in "iu" and self.keep_integers:
                    return column.astype(np.int64)
                # As floats, small integer types cannot wrap round.
                return column.astype(float) if column.dtype.kind in "iuf" else column
            case Call():
                return self._call(node)
            case ast.List(elts=items):
                return [self.value(item) for item in items]
            case ast.BinOp(left, op, right):
                return _operate(type(op), self.value(left), self.value(right))
            case ast.UnaryOp(op, operand):
                return _operate(type(op), self.value(operand))
            case ast.Compare(left, ops, others):
                sides = [self.value(side) for side in (left, *others)]
                result: Any = True
                for test, first, second in zip(ops, sides, sides[1:]):
                    result = result & _compare(type(test), first, second)
                return result
        assert isinstance(node, ast.Constant)
        return node.value

    def _call(self, call: Call) -> Any:
        inside = replace(self, keep_integers=True) if call.function in FACTORS else self
        arguments = [inside.value(argument) for argument in call.arguments]
        options = {name: self.value(option) for name, option in call.options.items()}
        if call.function in FACTORS:
            return _factor(*arguments, **options)
        if call.function in CONTRASTS:
            return CONTRASTS[call.function](*arguments, **options)
        if call.function in ROW_WISE:
            if any(isinstance(argument, list) for argument in arguments):
                raise ValueError("it takes columns and numbers, not a list")
            return ROW_WISE[call.function](*arguments, **options)
        state = self.memory.setdefault(call.text, {})
        if call.function == "days":
            (column,) = arguments
            return transforms.days(column, str(column.name), self.locate, state)
        if state and call.function in ("bs", "cr", "s"):
            transforms.warn_beyond_knots(call.text, arguments[0], state)
        return STATEFUL[call.function](*arguments, **options, _state=state)


def _compare(op: type, first: Any, second: Any) -> Any:
    """A test of each row. A number can equal a factor's level, but has no order among them."""
    if op in (ast.Eq, ast.NotEq, ast.In, ast.NotIn):
        first, second = _as_levels(first, second), _as_levels(second, first)
    return _COMPARISONS[op](first, second)


def _factor(column: Any, contrasts: Any = None, **options: Any) -> Any:
    """formulaic's C(), with the levels that its options name spelt as the column's are."""
    if hasattr(contrasts, "base"):
        contrasts = replace(contrasts, base=_as_levels(contrasts.base, column))
    if "levels" in options:
        options["levels"] = _as_levels(options["levels"], column)
        unlisted = ~pd.Series(column).isin(options["levels"]).to_numpy()
        if unlisted.any():
            raise ValueError(
                f"the data have {quote(column[unlisted])}, which levels= does not list"
            )
    return C(column, contrasts, **options)


def _as_levels(constant: Any, column: Any) -> Any:
    """A factor's levels are text, so beside one the number 2 means the level "2", or "02".

    Labels that are plain numbers are held as numbers, so beside those "2" means 2.
    """
    if isinstance(constant, list):
        return [_as_levels(item, column) for item in constant]
    if type(constant) in (int, float, bool) and isinstance(column, pd.Series):
        is_text = len(column) > 0 and isinstance(column.iloc[0], str)
        if is_text:
            levels = column.drop_duplicates()
            (found,) = find_levels(pd.Series([constant], name=column.name), levels)
            return levels.iloc[found] if found >= 0 else label(constant)
    if isinstance(constant, str) and isinstance(column, pd.Series) and is_numeric(column):
        return {label(value): value for value in column.unique().tolist()}.get(constant, constant)
    return constant


def _operate(op: type, *operands: Any) -> Any:
    """Arithmetic or logic on numbers. Tests count as 0 and 1, so that they add up as in R."""
    kinds = [getattr(operand, "dtype", np.dtype(type(operand))).kind for operand in operands]
    if not set(kinds) <= set("biuf"):
        raise ValueError("arithmetic needs numbers, not text, dates or lists")
    if op in _LOGIC:
        return _LOGIC[op](*operands)
    if all(type(operand) in (int, float, bool) for operand in operands):
        # In floats, 9**9**9 overflows at once and does not take all memory.
        result = _ARITHMETIC[op](*map(float, operands))
        whole = op is not ast.Div and all(isinstance(operand, int) for operand in operands)
        return int(result) if whole and abs(result) < 2**53 and result % 1 == 0 else result
    if op is not ast.Mult:
        operands = tuple(x * 1.0 if kind == "b" else x for x, kind in zip(operands, kinds))
    return _ARITHMETIC[op](*operands)
