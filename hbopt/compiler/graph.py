"""Real-valued expression graphs: what devices, stamps and measures turn into before they are compiled.

A `Scalar` is a plain float or an `Expr`. Every function here takes either and folds constants, so the
same device equations serve as a numeric model and as the source of a kernel program.
"""

from __future__ import annotations

import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from hbopt.compiler.assemble import Assembler, Invocation
    from hbopt.compiler.numeric import Values

Scalar: TypeAlias = "Expr | float"

# What a node's value changes with; a node has the union of its arguments' bits.
PER_OUTCOME = 1
PER_SAMPLE = 2

_serial = itertools.count()


class Expr:
    """A node of an expression graph: an operation on its arguments, or a named input (a leaf).

    `varies` says what its value changes with: `PER_OUTCOME`, `PER_SAMPLE`, or both. `serial` rises in the order
    of creation, so arguments come before their users. `rule`, if set, gives the node's derivative with respect
    to a leaf, in place of the chain rule.
    """

    __slots__ = ("args", "name", "op", "rule", "serial", "varies")
    op: str
    args: tuple[Scalar, ...]
    varies: int
    serial: int
    name: str
    rule: Callable[[Expr], Scalar] | None

    def __init__(self, op: str, args: tuple[Scalar, ...], varies: int) -> None:
        self.op = op
        self.args = args
        self.varies = varies
        self.serial = next(_serial)
        self.rule = None

    def __repr__(self) -> str:
        return f"<{self.name if self.op == 'leaf' else self.op}>"

    def rebuilt(self, args: Sequence[Scalar]) -> Scalar:
        """The same operation on other arguments."""
        return OPERATIONS[self.op](*args)

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value; use where(condition, a, b)")

    def __add__(self, other: Scalar) -> Scalar:
        return add(self, other) if isinstance(other, _OPERANDS) else NotImplemented

    def __radd__(self, other: float) -> Scalar:
        return add(other, self) if isinstance(other, _OPERANDS) else NotImplemented

    def __sub__(self, other: Scalar) -> Scalar:
        return sub(self, other) if isinstance(other, _OPERANDS) else NotImplemented

    def __rsub__(self, other: float) -> Scalar:
        return sub(other, self) if isinstance(other, _OPERANDS) else NotImplemented

    def __mul__(self, other: Scalar) -> Scalar:
        return mul(self, other) if isinstance(other, _OPERANDS) else NotImplemented

    def __rmul__(self, other: float) -> Scalar:
        return mul(other, self) if isinstance(other, _OPERANDS) else NotImplemented

    def __truediv__(self, other: Scalar) -> Scalar:
        return div(self, other) if isinstance(other, _OPERANDS) else NotImplemented

    def __rtruediv__(self, other: float) -> Scalar:
        return div(other, self) if isinstance(other, _OPERANDS) else NotImplemented

    def __pow__(self, other: Scalar) -> Scalar:
        return power(self, other) if isinstance(other, _OPERANDS) else NotImplemented

    def __rpow__(self, other: float) -> Scalar:
        return power(other, self) if isinstance(other, _OPERANDS) else NotImplemented

    def __neg__(self) -> Scalar:
        return neg(self)

    def __pos__(self) -> Scalar:
        return self

    def __abs__(self) -> Scalar:
        return fabs(self)

    def __lt__(self, other: Scalar) -> Scalar:
        return less(self, other)

    def __le__(self, other: Scalar) -> Scalar:
        return less_equal(self, other)

    def __gt__(self, other: Scalar) -> Scalar:
        return less(other, self)

    def __ge__(self, other: Scalar) -> Scalar:
        return less_equal(other, self)


_OPERANDS = (Expr, float, int)


class Compound(Expr):
    """A node of an operation with many results: a "call" on its arguments, or the "result" `key` of a call."""

    __slots__ = ("key", "operation")

    def __init__(
        self, op: str, args: tuple[Scalar, ...], varies: int, operation: Operation, key: Any = None
    ) -> None:
        super().__init__(op, args, varies)
        self.operation, self.key = operation, key

    @property
    def call(self) -> Compound:
        """The call that this is a result of."""
        assert isinstance(self.args[0], Compound)
        return self.args[0]

    def rebuilt(self, args: Sequence[Scalar]) -> Scalar:
        return Compound(self.op, tuple(args), self.varies, self.operation, self.key)


class Operation(ABC):
    """What the passes of the compiler need to know of an operation with many results."""

    @abstractmethod
    def evaluate(self, results: Sequence[Compound], values: Values) -> list[Any]:
        """The numbers of some results, given those of the leaves."""

    @abstractmethod
    def prepare(self, program: Assembler, invocations: Sequence[Invocation]) -> None:
        """Write what all calls in one program share, and give each its code."""

    def chain(self, node: Compound, slopes: Sequence[Scalar]) -> Scalar:
        """The forward derivative of a call or a result, given those of its arguments."""
        raise NotImplementedError

    def partials(self, result: Compound, wanted: Collection[Scalar]) -> list[tuple[Scalar, Scalar]]:
        """Those arguments of a result's call that are `wanted`, each with the result's derivative by it."""
        raise NotImplementedError


def leaf(name: str, varies: int = PER_OUTCOME, rule: Callable[[Expr], Scalar] | None = None) -> Expr:
    """A new input. Leaves are told apart by identity; the name is for people."""
    node = Expr("leaf", (), varies)
    node.name = name
    node.rule = rule
    return node


def with_rule(value: Scalar, rule: Callable[[Expr], Scalar]) -> Expr:
    """A copy of `value` whose derivative with respect to a leaf is `rule(leaf)`."""
    node = Expr("copy", (value,), value.varies if isinstance(value, Expr) else PER_OUTCOME)
    node.rule = rule
    return node


def is_zero(x: Scalar) -> bool:
    """Whether `x` is the constant zero, for every outcome. Use it to leave out unused terms."""
    return not isinstance(x, Expr) and x == 0


def _node(op: str, *args: Scalar) -> Expr:
    varies = 0
    for arg in args:
        if isinstance(arg, Expr):
            varies |= arg.varies
    return Expr(op, args, varies)


def add(a: Scalar, b: Scalar) -> Scalar:
    if not isinstance(a, Expr):
        if not isinstance(b, Expr):
            return a + b
        a, b = b, a
    if not isinstance(b, Expr):
        return a if b == 0 else Expr("add", (a, b), a.varies)
    if b.op == "neg":
        return sub(a, b.args[0])
    if a.op == "neg":
        return sub(b, a.args[0])
    return Expr("add", (a, b), a.varies | b.varies)


def sub(a: Scalar, b: Scalar) -> Scalar:
    if not isinstance(b, Expr):
        return add(a, -b)
    if b.op == "neg":
        return add(a, b.args[0])
    if not isinstance(a, Expr):
        return neg(b) if a == 0 else Expr("sub", (a, b), b.varies)
    if a.op == "neg":
        return neg(add(a.args[0], b))
    return 0.0 if a is b else Expr("sub", (a, b), a.varies | b.varies)


def neg(a: Scalar) -> Scalar:
    if not isinstance(a, Expr):
        return -a
    return a.args[0] if a.op == "neg" else Expr("neg", (a,), a.varies)


def mul(a: Scalar, b: Scalar) -> Scalar:
    if not isinstance(a, Expr):
        if not isinstance(b, Expr):
            return a * b
        a, b = b, a
    if not isinstance(b, Expr):
        if b == 0:
            return 0.0
        if b == 1:
            return a
        if b == -1:
            return neg(a)
        return mul(a.args[0], -b) if a.op == "neg" else Expr("mul", (a, b), a.varies)
    # Signs move outwards, where a sum absorbs them for free.
    if a.op == "neg":
        return neg(mul(a.args[0], b))
    if b.op == "neg":
        return neg(mul(a, b.args[0]))
    return Expr("mul", (a, b), a.varies | b.varies)


def div(a: Scalar, b: Scalar) -> Scalar:
    if not isinstance(b, Expr):
        if isinstance(a, Expr):
            return mul(a, div(1.0, b))
        return a / b if b else a * math.copysign(math.inf, b)
    if is_zero(a):
        return 0.0
    if isinstance(a, Expr) and a.varies & PER_SAMPLE and not b.varies & PER_SAMPLE:
        return mul(a, _node("div", 1.0, b))
    return _node("div", a, b)


def gate(a: Scalar, b: Scalar) -> Scalar:
    """A guarded product: `a * b`, but zero wherever `a` is zero, even if `b` is not finite there."""
    if not isinstance(a, Expr):
        return 0.0 if a == 0 else mul(a, b)
    return _node("gate", a, b) if isinstance(b, Expr) else mul(a, b)


def _unary(op: str, function: Callable[[float], float]) -> Callable[[Scalar], Scalar]:
    def apply(x: Scalar) -> Scalar:
        if isinstance(x, Expr):
            return Expr(op, (x,), x.varies)
        try:
            return float(function(x))
        except OverflowError:
            return math.copysign(math.inf, x)
        except ValueError:
            return -math.inf if x == 0 else math.nan

    return apply


def _binary(op: str, function: Callable[[float, float], Any]) -> Callable[[Scalar, Scalar], Scalar]:
    def apply(a: Scalar, b: Scalar) -> Scalar:
        if isinstance(a, Expr) or isinstance(b, Expr):
            return _node(op, a, b)
        return float(function(a, b))

    return apply


sqrt = _unary("sqrt", math.sqrt)
exp = _unary("exp", math.exp)
log = _unary("log", math.log)
sin = _unary("sin", math.sin)
cos = _unary("cos", math.cos)
tanh = _unary("tanh", math.tanh)
fabs = _unary("abs", abs)
floor = _unary("floor", math.floor)
atan2 = _binary("atan2", math.atan2)
minimum = _binary("min", lambda a, b: a if a < b or a != a else b)
maximum = _binary("max", lambda a, b: a if a > b or a != a else b)
less = _binary("less", operator.lt)
less_equal = _binary("less_equal", operator.le)


def where(condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
    """A selection: `a` where the condition is not zero, else `b`. The side not taken may be NaN."""
    if not isinstance(condition, Expr):
        return a if condition else b
    if a is b or (not isinstance(a, Expr) and not isinstance(b, Expr) and a == b):
        return a
    return _node("where", condition, a, b)


def power(base: Scalar, exponent: Scalar) -> Scalar:
    """The power `base ** exponent`. The base may be negative only under a constant whole exponent."""
    if isinstance(exponent, Expr):
        return exp(gate(exponent, log(base)))
    if exponent < 0 and (2 * exponent) % 1 == 0:
        return div(1.0, power(base, -exponent))
    if exponent % 1 == 0 and exponent < 2**31:
        result: Scalar = 1.0
        for bit in f"{int(exponent):b}":
            result = mul(mul(result, result), base) if bit == "1" else mul(result, result)
        return result
    if exponent % 1 == 0.5 and exponent < 8:
        return mul(power(base, exponent - 0.5), sqrt(base))
    return exp(mul(exponent, log(base)))


def total(terms: Iterable[Scalar]) -> Scalar:
    """The sum of the terms."""
    result: Scalar = 0.0
    for term in terms:
        result = add(result, term)
    return result


OPERATIONS: dict[str, Callable[..., Scalar]] = {
    "add": add, "sub": sub, "mul": mul, "div": div, "neg": neg, "gate": gate, "sqrt": sqrt, "exp": exp,
    "log": log, "sin": sin, "cos": cos, "tanh": tanh, "abs": fabs, "floor": floor, "atan2": atan2,
    "min": minimum, "max": maximum, "less": less, "less_equal": less_equal, "where": where,
    "copy": lambda x: x,
}  # fmt: skip


def walk(roots: Iterable[Scalar], stop: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """The nodes under `roots`, arguments first. Nodes for which `stop` holds are listed but not entered."""
    seen = {root for root in roots if isinstance(root, Expr)}
    stack = list(seen)
    while stack:
        node = stack.pop()
        if stop is None or not stop(node):
            for arg in node.args:
                if isinstance(arg, Expr) and arg not in seen:
                    seen.add(arg)
                    stack.append(arg)
    return sorted(seen, key=operator.attrgetter("serial"))


def substitute(roots: Sequence[Scalar], values: Mapping[Expr, Scalar]) -> list[Scalar]:
    """Copies of the graphs `roots`, with nodes replaced. With a float for every leaf, this evaluates them."""
    new: dict[Any, Scalar] = {}
    for node in walk(roots):
        if node in values:
            new[node] = values[node]
        elif any(arg in new for arg in node.args):
            new[node] = node.rebuilt([new.get(arg, arg) for arg in node.args])
    return [new.get(root, root) for root in roots]
