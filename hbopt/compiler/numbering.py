"""Value numbering: nodes that compute the same thing get the same number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Compound, Expr, Scalar


class Numbering:
    """A table of distinct values, by which common subexpressions are computed once.

    For each number it holds the operation, its arguments' numbers (which are lower), and one node that has it.
    """

    def __init__(self) -> None:
        self.ops: list[str] = []
        self.args: list[tuple[int, ...]] = []
        self.nodes: list[Scalar] = []
        self.varies: list[int] = []
        self._numbers: dict[Any, int] = {}

    def _add(self, key: Any, op: str, args: tuple[int, ...], node: Scalar) -> int:
        self._numbers[key] = number = len(self.ops)
        self.ops.append(op)
        self.args.append(args)
        self.nodes.append(node)
        self.varies.append(node.varies if isinstance(node, Expr) else 0)
        return number

    def _known(self, value: Scalar) -> int:
        number = self._numbers.get(value)
        return self._add(value, "constant", (), value) if number is None else number

    def of(self, roots: Sequence[Scalar]) -> list[int]:
        """The number of each root. Nodes that are new enter the table."""
        numbers, known = self._numbers, self._known
        for node in g.walk([root for root in roots if root not in numbers], numbers.__contains__):
            if node in numbers:
                continue
            op, args = node.op, tuple(map(known, node.args))
            if op == "leaf":
                self._add(node, op, args, node)
            elif op == "copy":
                numbers[node] = args[0]
            elif isinstance(node, Compound):
                own = (node.operation, node.key, args)
                numbers[node] = numbers[own] if own in numbers else self._add(own, op, args, node)
            else:
                key = (op, args[1], args[0]) if op in ("add", "mul") and args[0] > args[1] else (op, *args)
                numbers[node] = numbers[key] if key in numbers else self._add(key, op, args, node)
        return [known(root) for root in roots]
