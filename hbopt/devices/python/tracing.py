"""Tracing: a Python function recorded as a list of operations of the expression language.

The function runs on `Symbol`s, once for each way through its `if` statements. The results are merged
with `if(condition, a, b)`, placed where they first differ, so that what follows a branch is done once.
"""

from __future__ import annotations

import dis
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeAlias

from hbopt.compiler.graph import Scalar
from hbopt.errors import InputError
from hbopt.language.functions import FUNCTIONS

# An int is a position among the inputs and steps; a float is a constant.
Operand: TypeAlias = int | float
Operation: TypeAlias = tuple[str, tuple[Operand, ...]]

_MOST_DECISIONS = 200
_MOST_PATHS = 4096


class UntraceableError(TypeError):
    """The error for a function that does something which a trace cannot record."""


class Trace(NamedTuple):
    """The operations that a traced function performs, as plain data that other processes can receive."""

    steps: tuple[Operation, ...]
    outputs: tuple[Operand, ...]
    refusals: tuple[tuple[Operand, str], ...]  # the condition under which the function raises, and its words

    def run(self, inputs: Sequence[Scalar]) -> tuple[list[Scalar], list[tuple[Scalar, str]]]:
        """Replay the operations on numbers or graphs. Returns the outputs and the refusals."""
        values = list(inputs)

        def get(operand: Operand) -> Scalar:
            return values[operand] if isinstance(operand, int) else operand

        for function, operands in self.steps:
            values.append(FUNCTIONS[function](*map(get, operands)))
        return [get(x) for x in self.outputs], [(get(x), words) for x, words in self.refusals]


def call(function: str, *args: Any) -> Any:
    """A function of the expression language, on symbols and numbers."""
    tracer = next((arg.tracer for arg in args if isinstance(arg, Symbol)), None)
    if tracer is None:
        return FUNCTIONS[function](*map(_operand, args))
    return Symbol(tracer, tracer.step(function, *map(_operand, args)))


def _operand(value: Any) -> Operand:
    if isinstance(value, Symbol):
        return value.position
    if isinstance(value, numbers.Real):
        return float(value)
    if getattr(value, "shape", None) == ():
        return _operand(value.item())
    raise UntraceableError(f"a real number is needed here, not a value of type {type(value).__name__}")


def _operator(function: str, *, reflected: bool = False) -> Callable[..., Any]:
    def apply(self: Symbol, other: Any) -> Any:
        if getattr(other, "ndim", 0):
            return NotImplemented  # the array applies it to each of its items
        return call(function, other, self) if reflected else call(function, self, other)

    return apply


class Symbol:
    """A placeholder for a number that is not known yet: a voltage, a parameter, or a function of them."""

    __slots__ = ("position", "tracer")

    def __init__(self, tracer: _Tracer, position: Operand) -> None:
        self.tracer = tracer
        self.position = position

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __and__ = __rand__ = _operator("&&")
    __or__ = __ror__ = _operator("||")
    __xor__ = __rxor__ = _operator("xor")
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__, __rpow__ = _operator("**"), _operator("**", reflected=True)
    __lt__, __le__, __gt__, __ge__ = _operator("<"), _operator("<="), _operator(">"), _operator(">=")
    __eq__, __ne__ = _operator("=="), _operator("!=")

    def __floordiv__(self, other: Any) -> Any:
        return call("floor", self / other)

    def __rfloordiv__(self, other: Any) -> Any:
        return call("floor", other / self)

    def __mod__(self, other: Any) -> Any:
        return self - other * (self // other)

    def __rmod__(self, other: Any) -> Any:
        return other - self * (other // self)

    def __neg__(self) -> Any:
        return call("neg", self)

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Any:
        return call("abs", self)

    def __invert__(self) -> Any:
        return call("!", self)

    def __bool__(self) -> bool:
        return self.tracer.decide(self.position)

    def __float__(self) -> NoReturn:
        raise UntraceableError(
            "this needs the number behind a voltage or a parameter, which differs between outcomes; "
            "use arithmetic, 'if', and the elementary functions of math and NumPy"
        )

    __index__ = __float__


def _key(*operands: Operand) -> tuple[Any, ...]:
    """A dictionary key for operands, in which position 1 differs from 1.0 and NaN equals itself."""
    return tuple(x if isinstance(x, int) else x.hex() for x in operands)


def _deliberate(error: Exception) -> bool:
    """Whether a `raise` or an `assert` of the user's is behind the error, and not a mistake."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or isinstance(error, InputError):
        return False
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


class _Tracer:
    """The recorder that runs a function along each way through its `if` statements."""

    def __init__(self, function: Callable[..., Sequence[Any]], inputs: int, voltages: int) -> None:
        self._function = function
        self._inputs = inputs
        self._steps: list[Operation] = []
        self._known: dict[tuple[Any, ...], Operand] = {}
        self._moving = set(range(voltages))
        self._script: list[bool] = []
        self._decided: dict[Operand, bool] = {}
        self._paths = 0
        self._refusals: list[tuple[Operand, Exception]] = []

    def step(self, function: str, *operands: Operand) -> Operand:
        key = (function, *_key(*operands))
        if key not in self._known:
            position = self._known[key] = self._inputs + len(self._steps)
            self._steps.append((function, operands))
            if any(map(self._moves, operands)):
                self._moving.add(position)
        return self._known[key]

    def decide(self, condition: Operand) -> bool:
        if condition not in self._decided:
            count = len(self._decided)
            if count == _MOST_DECISIONS:
                raise UntraceableError(
                    "this loop runs until a voltage or a parameter ends it; give it a fixed number of passes"
                )
            self._decided[condition] = self._script[count] if count < len(self._script) else True
        return self._decided[condition]

    def program(self) -> Trace:
        outputs = self._explore([])
        if outputs is None:
            raise self._refusals[0][1]
        refusals = [(condition, str(error) or "an assertion fails") for condition, error in self._refusals]
        return self._without_unused(outputs, refusals)

    def _moves(self, operand: Operand) -> bool:
        return isinstance(operand, int) and operand in self._moving

    def _explore(self, script: list[bool]) -> list[Operand] | None:
        """The outputs over all paths that begin with these decisions; None if all of them raise."""
        self._paths += 1
        if self._paths > _MOST_PATHS:
            raise UntraceableError(
                f"there are over {_MOST_PATHS} ways through its 'if' statements; "
                "write some of them with np.where, min or max"
            )
        self._script, self._decided = script, {}
        outputs = None
        try:
            outputs = [_operand(x) for x in self._function(*[Symbol(self, k) for k in range(self._inputs)])]
        except (ValueError, AssertionError) as error:
            if not _deliberate(error):
                raise
            self._refusals.append((self._reached(), error))
        conditions, taken = list(self._decided), list(self._decided.values())
        for depth in reversed(range(len(script), len(taken))):
            other = self._explore([*taken[:depth], False])
            if outputs is None or other is None:
                outputs = outputs or other
            else:
                outputs = [self._merge(conditions[depth], a, b) for a, b in zip(outputs, other, strict=True)]
        return outputs

    def _reached(self) -> Operand:
        """The condition for the path just taken."""
        result: Operand = 1.0
        for condition, taken in self._decided.items():
            result = self.step("&&", result, condition if taken else self.step("!", condition))
        return result

    def _merge(self, condition: Operand, a: Operand, b: Operand) -> Operand:
        if _key(a) == _key(b):
            return a
        key = ("merge", *_key(condition, a, b))
        if key not in self._known:
            self._known[key] = self._merge_inside(condition, a, b) or self.step("if", condition, a, b)
        return self._known[key]

    def _merge_inside(self, condition: Operand, a: Operand, b: Operand) -> Operand | None:
        """One step on merged operands, if `a` and `b` are the same function of voltages."""
        if not (self._moves(a) and self._moves(b)) or min(a, b) < self._inputs:
            return None
        (one, left), (two, right) = self._steps[int(a) - self._inputs], self._steps[int(b) - self._inputs]
        if one != two or len(left) != len(right):
            return None
        # A divisor, an exponent or the slope of a junction is cheaper, and better known, while it is fixed.
        if one == "exp" or (one in ("/", "**") and _key(left[1]) != _key(right[1])):
            return None
        return self.step(one, *[self._merge(condition, x, y) for x, y in zip(left, right, strict=True)])

    def _without_unused(self, outputs: list[Operand], refusals: list[tuple[Operand, str]]) -> Trace:
        used = {x for x in [*outputs, *[condition for condition, _ in refusals]] if isinstance(x, int)}
        numbered = list(enumerate(self._steps, self._inputs))
        for position, (_, operands) in reversed(numbered):
            if position in used:
                used.update(x for x in operands if isinstance(x, int))
        kept = [(position, step) for position, step in numbered if position in used]
        moved = {position: new for new, (position, _) in enumerate(kept, self._inputs)}

        def renumber(x: Operand) -> Operand:
            return moved.get(x, x) if isinstance(x, int) else x

        return Trace(
            tuple((function, tuple(map(renumber, operands))) for _, (function, operands) in kept),
            tuple(map(renumber, outputs)),
            tuple((renumber(condition), words) for condition, words in refusals),
        )


def trace(function: Callable[..., Sequence[Any]], inputs: int, voltages: int) -> Trace:
    """The trace of a function of `inputs` numbers, of which the first `voltages` change with time."""
    return _Tracer(function, inputs, voltages).program()
