"""The choice of an instance's controls: as few as will do, and each junction's own voltage among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Expr, Scalar
from hbopt.devices.base import Builder, Unknown
from hbopt.devices.equations import depends_on_signals
from hbopt.devices.veriloga.terms import leaves_of

_STEEP = 4.0  # per volt; Newton's own damping copes with a gentler exponential
_TRIAL = 0.05  # volts
_SATURATION = 1e-14  # amperes, taken for every junction: it only sets where the limiting begins
_MOST_SIGNALS = 3  # in a junction's exponent: its voltage, and temperatures
_PROPORTIONAL = {"add": (0, 1), "sub": (0, 1), "mul": (0, 1), "neg": (0,), "div": (0,), "where": (1, 2)}


class Exponential(NamedTuple):
    """A current that grows as exp((v - knee) / vt)."""

    knee: float
    vt: float


def _exponents(currents: Sequence[Scalar]) -> list[Scalar]:
    """The arguments of the exponentials that the currents are proportional to; one in a softplus levels off."""
    reached, found = set(currents), []
    for node in reversed(
        g.walk(currents, lambda node: not depends_on_signals(node) or node.op not in _PROPORTIONAL)
    ):
        if node in reached and depends_on_signals(node):
            reached.update(node.args[k] for k in _PROPORTIONAL.get(node.op, ()))
            if node.op == "exp":
                found.append(node.args[0])
    return found


def junctions(
    currents: Sequence[Scalar], typical: Callable[[Scalar], float]
) -> dict[Expr, dict[bool, Exponential]]:
    """For each voltage and direction (rising or not), the exponential current that sets in first."""
    exponents, found = _exponents(currents), dict[Expr, dict[bool, Exponential]]()
    sizes: dict[Scalar, int] = {}  # a bound on each node's operations, to pass over the model's core quickly
    for node in g.walk(exponents, lambda node: not depends_on_signals(node)):
        sizes[node] = (
            min(1 + sum(sizes.get(arg, 0) for arg in node.args), 10**6) if depends_on_signals(node) else 0
        )
    for exponent in exponents:
        if sizes[exponent] > 3000 or len(leaves := leaves_of([exponent])) > _MOST_SIGNALS:
            continue
        at_rest: dict[Expr, Scalar] = dict.fromkeys(leaves, 0.0)
        steep = []
        for leaf in leaves:
            low, middle, high = (
                typical(g.substitute([exponent], at_rest | {leaf: k * _TRIAL})[0]) for k in (-1, 0, 1)
            )
            if _STEEP * _TRIAL < abs(high - middle) < math.inf:
                steep.append(
                    (
                        leaf,
                        (high - middle) / _TRIAL,
                        middle,
                        math.isclose(high - middle, middle - low, rel_tol=0.1),
                    )
                )
        if len(steep) == 1 and steep[0][3]:
            leaf, slope, offset, _ = steep[0]
            knee = max(-offset, -math.log(_SATURATION)) / abs(slope)
            sides = found.setdefault(leaf, {})
            new = Exponential(knee, 1 / abs(slope))
            sides[slope > 0] = min(new, sides.get(slope > 0, new))
    return found


def _junction(d: Builder, a: Unknown, b: Unknown, sides: Mapping[bool, Exponential]) -> Scalar:
    """The side that conducts later is the other one's breakdown."""
    rising = min(sides, key=sides.__getitem__)
    knee, vt = sides[rising]
    breakdown = sides[not rising].knee if len(sides) > 1 else None
    isat = math.exp(max(-knee / vt, -600.0))
    return d.junction(a, b, vt, isat, breakdown) if rising else -d.junction(b, a, vt, isat, breakdown)


def choose_controls(
    d: Builder,
    probes: Mapping[Expr, tuple[int, int]],
    unknowns: Mapping[int, Unknown],
    steep: Mapping[Expr, Mapping[bool, Exponential]],
) -> dict[Expr, Scalar]:
    """Each probe in terms of controls. One that closes a loop of earlier ones is their sum."""
    chosen: dict[Expr, Scalar] = {}
    tree: dict[int, list[tuple[int, Scalar]]] = {}  # by node: each neighbour, and the voltage down to it
    for leaf in sorted(probes, key=lambda leaf: leaf not in steep):
        a, b = probes[leaf]
        drops: dict[int, Scalar] = {a: 0.0}
        for node in (todo := [a]):
            for neighbour, voltage in tree.get(node, ()):
                if neighbour not in drops:
                    drops[neighbour] = drops[node] + voltage
                    todo.append(neighbour)
        if leaf in steep:
            chosen[leaf] = _junction(d, unknowns[a], unknowns[b], steep[leaf])
        else:
            chosen[leaf] = drops[b] if b in drops else d.voltage(unknowns[a], unknowns[b])
        if b not in drops:
            tree.setdefault(a, []).append((b, chosen[leaf]))
            tree.setdefault(b, []).append((a, -chosen[leaf]))
    return chosen
