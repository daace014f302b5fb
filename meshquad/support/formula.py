"""Formulas as text: parsed against a list of allowed nodes and evaluated with torch, never run as code."""

import ast
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Collection

import torch
from torch import Tensor

from .errors import MeshquadError, filtering, listing, suggest, warn

MAX_LENGTH = 20_000
MAX_DEPTH = 200
LONGEST_QUOTED = 80  # characters of a formula in an error
_INTEGER_POWERS = 1000  # a whole exponent below this goes to torch as a number, and any other as a tensor
_MOST_BITS = 1000  # of a whole number; float64 ends at 1024

COORDINATES = ("x", "y", "z")
NORMALS = ("nx", "ny", "nz")
_CONSTANTS = {"pi": math.pi, "e": math.e}
BUILT_IN_NAMES = (*COORDINATES, *NORMALS, *_CONSTANTS)
WORD = re.compile(r"(?<![\w.])[^\W\d²³][^\W²³]*+(?!\s*\()")  # a name that is not called
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "π": "pi", "²": "^2", "³": "^3", "≤": "<=", "≥": ">="}
)

_UNARY_NAMES = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log2 log10 sqrt abs sign"
_FUNCTIONS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    **{name: (1, getattr(torch, name)) for name in [*_UNARY_NAMES.split(), "floor", "ceil", "erf", "erfc"]},
    "ln": (1, torch.log),
    "arcsin": (1, torch.asin),
    "arccos": (1, torch.acos),
    "arctan": (1, torch.atan),
    "atan2": (2, torch.atan2),
    "arctan2": (2, torch.atan2),
    "hypot": (2, torch.hypot),
    "pow": (2, torch.pow),
    "min": (2, torch.minimum),
    "max": (2, torch.maximum),
    "where": (3, lambda test, yes, no: torch.where(test != 0, yes, no)),
}
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: torch.add,
    ast.Sub: torch.sub,
    ast.Mult: torch.mul,
    ast.Div: torch.div,
    ast.Mod: torch.remainder,
    ast.Pow: torch.pow,
    ast.USub: torch.neg,
    ast.UAdd: torch.positive,
    ast.Not: torch.logical_not,
    ast.And: torch.logical_and,
    ast.Or: torch.logical_or,
    ast.Lt: torch.lt,
    ast.LtE: torch.le,
    ast.Gt: torch.gt,
    ast.GtE: torch.ge,
    ast.Eq: torch.eq,
    ast.NotEq: torch.ne,
}

_IMPLIED_PRODUCT = re.compile(r"(?<![a-z\d])[\d.]+ ?(?!e[-+]?\d|j\b|and\b|or\b)[a-z(]")  # as in 2x, but not 2e3

# A compiled part of a formula. It takes a scope: the values of the names, and under _ZERO a scalar 0 of the points'
# dtype and device.
_Term = Callable[[dict[str, Tensor]], Tensor]
_ZERO = ""


class Formula:
    """A function of points (N, D), and of normals (N, D) if it names nx, ny or nz. Lists make vectors.

    It may also name any of `fields`, in their exact case. Those that it does name are kept in `self.fields`, and
    their values follow the points and any normals in a call.
    """

    def __init__(self, text: str, fields: Collection[str] = ()) -> None:
        self.text = text
        self.fields = [name for name in dict.fromkeys(WORD.findall(text)) if name in fields]
        self._aliases = {name: f"_{i}" for i, name in enumerate(self.fields)}  # these survive the change to lower case
        self._offered = list(fields)
        self._used_names: set[str] = set()
        self._warned = False
        self._term = self._compile(self._parse(), 0)

    @property
    def uses_normals(self) -> bool:
        return not self._used_names.isdisjoint(NORMALS)

    def __reduce__(self) -> tuple[type, tuple[str, list[str]]]:
        return Formula, (self.text, self.fields)

    def __call__(self, x: Tensor, *more: Tensor) -> Tensor:
        scope = self._scope(x, more)
        if not self._warned:
            self._warn_of_missing_axes(x.shape[1])
        try:
            value = self._term(scope)
        except (RuntimeError, TypeError) as error:
            raise self._error(f"it cannot be evaluated ({error})") from None
        return value.expand(len(x), *value.shape[1:])

    def _scope(self, x: Tensor, more: tuple[Tensor, ...]) -> dict[str, Tensor]:
        """Give each name its values. The coordinates and normals that the space does not have are zero."""
        first_field = len(more) - len(self.fields)
        normals = more[0] if first_field else None
        if normals is None and self.uses_normals:
            raise self._error("nx, ny and nz exist only in an integral over a boundary")
        zero = x.new_zeros(())
        scope = dict.fromkeys((_ZERO, *COORDINATES, *NORMALS), zero)
        scope.update(zip(self._aliases.values(), more[first_field:], strict=False))
        scope.update(zip(COORDINATES, x.unbind(1), strict=False))
        if normals is not None:
            scope.update(zip(NORMALS, normals.unbind(1), strict=False))
        return scope

    def _warn_of_missing_axes(self, dim: int) -> None:
        missing = self._used_names.intersection(COORDINATES[dim:])
        if missing:
            self._warned = True
            warn(f'The formula "{self.text}" uses {listing(sorted(missing))}, which is 0 all over this {dim}D mesh.')

    def _error(self, cause: str) -> MeshquadError:
        shown = self.text
        if len(shown) > LONGEST_QUOTED:
            shown = shown[: LONGEST_QUOTED - 3] + "..."
        if cause[-1] not in ".?":
            cause += "."
        return MeshquadError(f'Bad formula "{shown}": {cause}')

    def _parse(self) -> ast.expr:
        """Turn the text, as people type it or paste it from a page, into Python's syntax tree."""
        if len(self.text) > MAX_LENGTH:
            raise self._error(f"it is longer than {MAX_LENGTH:,} characters")
        source = WORD.sub(lambda word: self._aliases.get(word[0], word[0]), self.text)
        # ^ becomes ** in the text, since Python would give it the low precedence of exclusive or.
        source = unicodedata.normalize("NFKC", source.translate(_TYPOGRAPHY)).replace("^", "**")
        source = " ".join(source.replace("\ufeff", "").lower().split())
        if not source:
            raise self._error("it is empty")
        if "#" in source:
            raise self._error('"#" has no meaning in a formula')
        try:
            with filtering("ignore"):
                return ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._error("it is nested too deeply") from None
        except (SyntaxError, ValueError) as error:
            if _IMPLIED_PRODUCT.search(source):
                raise self._error("write the * of a product, as in 2*x") from None
            raise self._error(getattr(error, "msg", str(error))) from None

    def _compile(self, node: ast.expr, depth: int, top: bool = True) -> _Term:
        """Turn a node into a term, or refuse it. `top` says that only lists enclose it, so it may be a list too."""
        if depth > MAX_DEPTH:
            raise self._error(f"it is nested more than {MAX_DEPTH} deep")

        def apply(function: Callable[..., Tensor], *operands: ast.expr) -> _Term:
            terms = [self._compile(operand, depth + 1, top=False) for operand in operands]

            def term(scope: dict[str, Tensor]) -> Tensor:
                value = function(*[operand(scope) for operand in terms])
                return value.to(scope[_ZERO].dtype) if value.dtype == torch.bool else value

            return term

        match node:
            case ast.Constant(value=int() | float() | complex() as number):
                return self._constant(number)
            case ast.Name(id=name):
                return self._name(name)
            case ast.BinOp(left, ast.Pow(), ast.Constant(value=int() as power)) if power < _INTEGER_POWERS:
                return apply(lambda base: base**power, left)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return apply(_OPERATORS[type(operator)], left, right)
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return apply(_OPERATORS[type(operator)], operand)
            case ast.BoolOp(operator, values):
                return apply(lambda *tests: functools.reduce(_OPERATORS[type(operator)], tests), *values)
            case ast.Compare(left, operators, rights) if all(type(each) in _OPERATORS for each in operators):
                return apply(functools.partial(_chain, operators), left, *rights)
            case ast.Call(ast.Name(id=name), arguments, []):
                return apply(self._function(name, len(arguments)), *arguments)
            case ast.Call(ast.Constant() | ast.BinOp() | ast.Call()):
                raise self._error("write the * of a product, as in 2*(x + 1)")
            case ast.List(items) if items and top:
                entries = [self._compile(item, depth + 1) for item in items]
                return lambda scope: _stack([entry(scope) for entry in entries], len(scope["x"]))
            case ast.Tuple():
                raise self._error("write decimals with a point, as in 1.5, and vectors in brackets, as in [x, y]")
        raise self._error(
            "only numbers, x, y, z, pi, e, + - * / ^ %, comparisons, and, or, not and calls like sin(x) are allowed"
        )

    def _constant(self, number: complex) -> _Term:
        if isinstance(number, int) and number.bit_length() > _MOST_BITS:
            raise self._error("a number in it is too large")
        value = number if isinstance(number, complex) else float(number)
        return lambda scope: scope[_ZERO] + value

    def _name(self, name: str) -> _Term:
        if name in _CONSTANTS:
            return self._constant(_CONSTANTS[name])
        if name in _FUNCTIONS:
            raise self._error(f"{name} is a function: write {name}(...)")
        if name not in (*COORDINATES, *NORMALS, *self._aliases.values()):
            stored = f", and the mesh's data: {listing(self._offered)}" if self._offered else ""
            raise self._error(f'"{name}" is unknown. The names are x, y, z, pi and e{stored}')
        self._used_names.add(name)
        return lambda scope: scope[name]

    def _function(self, name: str, count: int) -> Callable[..., Tensor]:
        if name not in _FUNCTIONS:
            raise self._error(
                f'there is no function "{name}".{suggest(name, _FUNCTIONS)} The functions: {listing(_FUNCTIONS, 50)}'
            )
        arity, function = _FUNCTIONS[name]
        if count != arity:
            noun = "argument" if arity == 1 else "arguments"
            raise self._error(f"{name} takes {arity} {noun}, not {count}")
        return function


def _chain(operators: list[ast.cmpop], *values: Tensor) -> Tensor:
    """Evaluate a chain of comparisons, such as 0 < x < 1."""
    tests = [_OPERATORS[type(operator)](a, b) for operator, a, b in zip(operators, values, values[1:], strict=False)]
    return functools.reduce(torch.logical_and, tests)


def _stack(entries: list[Tensor], count: int) -> Tensor:
    return torch.stack([entry.expand(count, *entry.shape[1:]) for entry in entries], dim=1)
