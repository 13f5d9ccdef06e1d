"""Taking a contribution apart: into its current, charge and noise, and into what is linear and what is not."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.derivative import Derivatives
from hbopt.compiler.graph import Expr, Scalar, is_zero
from hbopt.devices.equations import depends_on_signals
from hbopt.devices.veriloga.execute import Signal


class Sum(NamedTuple):
    """A value as multiples of some leaves, and the rest."""

    shares: dict[Expr, Scalar]
    rest: Scalar


def separate(value: Scalar, wanted: Callable[[Expr], bool], *, scaled: bool, selected: bool) -> Sum:
    """Pull the `wanted` leaves out of sums, products and selections. Where that fails, they stay in the rest.

    A factor may depend on a voltage only with `scaled`, and a selection only with `selected`.
    """

    def is_opaque(node: Expr) -> bool:
        if not depends_on_signals(node):
            return True
        if node.op == "mul":
            return not scaled and all(map(depends_on_signals, node.args))
        if node.op == "where":
            return not selected and depends_on_signals(node.args[0])
        return node.op not in ("add", "sub", "neg") and not (scaled and node.op == "div")

    sums: dict[Scalar, Sum] = {}
    for node in g.walk([value], is_opaque):
        if not node.args and depends_on_signals(node) and wanted(node):
            sums[node] = Sum({node: 1.0}, 0.0)
        elif any(arg in sums for arg in node.args) and not is_opaque(node):
            # The node is linear in all its arguments but this one
            whole = {"where": 0, "div": 1, "mul": int(node.args[0] in sums)}.get(node.op)
            parts = [Sum({}, x) if k == whole or x not in sums else sums[x] for k, x in enumerate(node.args)]
            apply = g.OPERATIONS[node.op]
            shares = {
                leaf: apply(*[p.rest if k == whole else p.shares.get(leaf, 0.0) for k, p in enumerate(parts)])
                for part in parts
                for leaf in part.shares
            }
            if shares:
                sums[node] = Sum(shares, apply(*[part.rest for part in parts]))
    return sums.get(value) or Sum({}, value)


def leaves_of(values: Sequence[Scalar]) -> list[Expr]:
    """The signals that these values depend on."""
    return [
        node
        for node in g.walk(values, lambda node: not depends_on_signals(node))
        if not node.args and depends_on_signals(node)
    ]


class Slopes:
    """Works out `ddx`. A model's derivatives are many and mostly unused, so each waits until it is asked for."""

    def __init__(self, signals: Mapping[Expr, Signal]) -> None:
        self._signals, self._derivatives = signals, Derivatives()
        self._known: dict[Expr, Scalar] = {}

    def expanded(self, values: Sequence[Scalar]) -> list[Scalar]:
        """`values`, with the derivative in the place of each ddx."""
        slopes = [leaf for leaf in leaves_of(values) if self._signals[leaf].kind == "ddx"]
        return g.substitute(values, {leaf: self._slope(leaf) for leaf in slopes}) if slopes else list(values)

    def _slope(self, leaf: Expr) -> Scalar:
        if leaf not in self._known:
            value, kind, *by = self._signals[leaf].args
            values, total = self.expanded([value]), []
            for probe in leaves_of(values):
                signal = self._signals[probe]
                if signal.kind != kind:
                    continue
                if kind == "potential" and by[1] < 0:  # by one node's potential, with all others held
                    sign = float((signal.args[0] == by[0]) - (signal.args[1] == by[0]))
                else:
                    sign = float(signal.args == tuple(by)) or -float(signal.args == tuple(by[::-1]))
                if not is_zero(sign):
                    total.append(sign * self._derivatives.of(values, probe)[0])
            self._known[leaf] = g.total(total)
        return self._known[leaf]
