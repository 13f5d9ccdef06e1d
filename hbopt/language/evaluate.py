"""The value of a syntax tree: a number if its names are numbers, a graph if they are graphs."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

from hbopt.errors import InputError, Location, suggest
from hbopt.language.functions import FUNCTIONS
from hbopt.language.parse import children
from hbopt.language.tree import Call, Index, Name, Number, Probe, Slice, Tree
from hbopt.language.vectors import TAKE, Value, select, take

CONSTANTS = {"pi": math.pi}


def evaluate(
    tree: Tree,
    lookup: Callable[[Any], Value],
    where: Location | None = None,
) -> Any:
    """The value of an expression: a float, `Expr`, `Cx` or `Vector`.

    `lookup` gives the value of a `Name` or `Probe`, or raises `InputError`.
    Arithmetic never raises: what has no value is NaN or infinite.
    """
    values: list[Value] = []
    # No recursion, as `lookup` may itself evaluate a long chain of parameters.
    todo: list[tuple[Tree, int | None]] = [(tree, None)]
    try:
        while todo:
            node, start = todo.pop()
            if isinstance(node, Number):
                values.append(node.value)
            elif isinstance(node, Name | Probe):
                values.append(_look_up(node, lookup))
            elif isinstance(node, Call) and node.function == "across":
                raise InputError("across() belongs in a measure of a circuit with .step")
            elif start is None:
                todo.append((node, len(values)))
                todo.extend((child, None) for child in reversed(children(node)))
            else:
                values[start:] = [apply(node, values[start:])]
    except InputError as error:
        if error.where is None and where is not None:
            raise InputError(error.cause, where) from None
        raise
    return values[0]


def _look_up(node: Name | Probe, lookup: Callable[[Any], Value]) -> Value:
    try:
        return lookup(node)
    except InputError:
        if isinstance(node, Name) and node.name in CONSTANTS:
            return CONSTANTS[node.name]
        raise


def apply(node: Call | Index, args: list[Value]) -> Value:
    """The value of a call or a subscript, given those of its children."""
    if isinstance(node, Call) and node.function == TAKE:
        return take(*args)
    if isinstance(node, Call):
        check_call(node.function, len(args))
        return FUNCTIONS[node.function](*args)
    given = iter(args[1:])
    indices = [
        slice(*[None if part is None else next(given) for part in (index.start, index.stop, index.step)])
        if isinstance(index, Slice)
        else next(given)
        for index in node.indices
    ]
    return select(args[0], indices)


def check_call(function: str, count: int, where: Location | None = None) -> None:
    """Refuse an unknown function, or one with the wrong number of arguments."""
    if function not in FUNCTIONS:
        raise InputError(f"there is no function '{function}'{suggest(function, FUNCTIONS)}", where)
    least, most = _arity(FUNCTIONS[function])
    if not least <= count <= most:
        wanted = (
            f"{least}" if least == most else f"at least {least}" if most == math.inf else f"{least} to {most}"
        )
        raise InputError(f"{function}() takes {wanted} argument{'s' * (most > 1)}, not {count}", where)


@functools.cache
def _arity(function: Callable[..., Value]) -> tuple[int, float]:
    parameters = inspect.signature(function).parameters.values()
    fixed = [p for p in parameters if p.kind != p.VAR_POSITIONAL]
    return sum(p.default is p.empty for p in fixed), len(fixed) if len(fixed) == len(parameters) else math.inf
