"""`laplace(x, h)` in a behavioural source: x through a linear filter, whose response h is an expression in s."""

from __future__ import annotations

import math

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Expr
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Unknown
from hbopt.errors import InputError
from hbopt.language.evaluate import evaluate
from hbopt.language.tree import Call, Name, Probe, S, Tree


def response(d: Builder, tree: Tree) -> Cx:
    """The value of an expression in s, at the frequencies being stamped. At DC only its real part counts."""

    def named(node: Tree) -> Tree:
        if isinstance(node, Call):
            return Name("s()") if node == S else Call(node.function, tuple(map(named, node.args)))
        return node

    def lookup(node: Name | Probe) -> Cx | Expr | float:
        if isinstance(node, Probe):
            raise InputError("a frequency response cannot depend on v() or i()")
        return d.s if node.name == "s()" else d.parameter(node.name)

    value = evaluate(named(tree), lookup)
    if not isinstance(value, Cx | Expr | float | int):
        raise InputError("a frequency response must give one number")
    h = Cx.of(value)
    at_dc = g.where(g.less(g.fabs(h.im), math.inf), h.re, math.inf)
    return Cx(g.where(d.omega, h.re, at_dc), g.where(d.omega, h.im, 0.0))


def stamp_filter(d: Builder, source: Unknown, tree: Tree) -> Unknown:
    """Stamp a filter on the voltage of the node `source`, and return the unknown that is its output.

    Where the response is infinite at DC, as an integrator's is, the loop around it must bring its input to zero.
    """
    h, output = response(d, tree), d.branch(GROUND, GROUND, voltage=False)
    finite = g.where(d.omega, 1.0, g.less(g.fabs(h.re), math.inf))
    d.transfer(output, GROUND, output, GROUND, finite)
    d.transfer(GROUND, output, source, GROUND, Cx(g.where(finite, h.re, 1.0), h.im))
    return output
