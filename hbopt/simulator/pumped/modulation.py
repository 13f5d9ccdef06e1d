"""A noise density as a sum of products, each of a strength that moves in time and a shape in frequency."""

from __future__ import annotations

from collections.abc import Collection
from typing import TypeAlias

from hbopt.compiler import graph as g
from hbopt.compiler.graph import PER_SAMPLE, Expr, Scalar
from hbopt.errors import InputError

#: Each product's strength, a function of the controls, and its shape, a function of frequency. Either may be constant.
Products: TypeAlias = list[tuple[Scalar, Scalar]]

_TIME, _FREQUENCY = 1, 2


def separate(density: Scalar, controls: Collection[Expr]) -> Products:
    """The products that a density is the sum of. Its white part is one product, whose shape is 1."""
    kinds: dict[Scalar, int] = {}
    found: dict[Scalar, Products] = {}

    def products(value: Scalar) -> Products:
        return found.get(value) or [(1.0, value) if kinds.get(value) == _FREQUENCY else (value, 1.0)]

    for node in g.walk([density], lambda node: not node.varies & PER_SAMPLE):
        if node.varies & PER_SAMPLE:
            kinds[node] = 0 if node.args else _TIME if node in controls else _FREQUENCY
            for arg in node.args:
                kinds[node] |= kinds.get(arg, 0)
            if kinds[node] == _TIME | _FREQUENCY:
                found[node] = _merged(_combined(node, [products(arg) for arg in node.args], kinds))
    return products(density)


def _combined(node: Expr, args: list[Products], kinds: dict[Scalar, int]) -> Products:
    op, first, last = node.op, args[0], args[-1]
    if op in ("add", "copy"):
        return [product for arg in args for product in arg]
    if op in ("sub", "neg"):
        return (first if op == "sub" else []) + [(g.neg(strength), shape) for strength, shape in last]
    if op in ("mul", "gate") or (op == "div" and len(last) == 1):
        apply = g.OPERATIONS[op]
        return [(apply(a, c), apply(b, d)) for a, b in first for c, d in last]
    if op in ("abs", "sqrt") and len(first) == 1:
        return [(g.OPERATIONS[op](g.fabs(first[0][0])), g.OPERATIONS[op](g.fabs(first[0][1])))]
    condition = node.args[0]
    if op == "where" and kinds.get(condition) == _FREQUENCY:
        yes = [(strength, g.where(condition, shape, 0.0)) for strength, shape in args[1]]
        return yes + [(strength, g.where(condition, 0.0, shape)) for strength, shape in last]
    if op == "where" and kinds.get(condition, 0) in (0, _TIME):
        yes = [(g.where(condition, strength, 0.0), shape) for strength, shape in args[1]]
        return yes + [(g.where(condition, 0.0, strength), shape) for strength, shape in last]
    raise InputError(
        "under drive, a noise density must be a sum of products of a function of the bias and one of frequency"
    )


def _merged(products: Products) -> Products:
    """Those with one shape as one product."""
    strengths: dict[Scalar, Scalar] = {}
    for strength, shape in products:
        if not (g.is_zero(strength) or g.is_zero(shape)):
            strengths[shape] = g.add(strengths.get(shape, 0.0), strength)
    return [(strength, shape) for shape, strength in strengths.items()] or [(0.0, 1.0)]
