"""Complex arithmetic on pairs of real expressions."""

from __future__ import annotations

from typing import TypeAlias

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Expr, Scalar, add, is_zero, mul, sub

Number: TypeAlias = "Cx | Expr | complex"


class Cx:
    """A complex value whose parts are floats or expressions. A part that is zero costs nothing."""

    __slots__ = ("im", "re")

    def __init__(self, re: Scalar, im: Scalar = 0.0) -> None:
        self.re = re
        self.im = im

    @staticmethod
    def of(value: Number) -> Cx:
        if isinstance(value, Cx):
            return value
        return Cx(value) if isinstance(value, Expr) else Cx(float(value.real), float(value.imag))

    def __repr__(self) -> str:
        return f"Cx({self.re!r}, {self.im!r})"

    def __complex__(self) -> complex:
        if isinstance(self.re, Expr) or isinstance(self.im, Expr):
            raise TypeError("the value is not a constant")
        return complex(self.re, self.im)

    @property
    def is_zero(self) -> bool:
        return self.re == 0 and self.im == 0  # an expression equals only itself

    def __add__(self, other: Number) -> Cx:
        z = Cx.of(other)
        return Cx(add(self.re, z.re), add(self.im, z.im))

    __radd__ = __add__

    def __sub__(self, other: Number) -> Cx:
        z = Cx.of(other)
        return Cx(sub(self.re, z.re), sub(self.im, z.im))

    def __rsub__(self, other: Number) -> Cx:
        return Cx.of(other) - self

    def __mul__(self, other: Number) -> Cx:
        z = Cx.of(other)
        return Cx(sub(mul(self.re, z.re), mul(self.im, z.im)), add(mul(self.re, z.im), mul(self.im, z.re)))

    __rmul__ = __mul__

    def __truediv__(self, other: Number) -> Cx:
        return self * Cx.of(other).inverse()

    def __rtruediv__(self, other: Number) -> Cx:
        return self.inverse() * other

    def __neg__(self) -> Cx:
        return Cx(g.neg(self.re), g.neg(self.im))

    def __abs__(self) -> Scalar:
        return g.fabs(self.re) if is_zero(self.im) else g.sqrt(self.norm())

    def minus_product(self, a: Cx, b: Cx) -> Cx:
        """The update of an elimination step, `self - a * b`, as a chain of multiply-adds."""
        return Cx(
            add(sub(self.re, mul(a.re, b.re)), mul(a.im, b.im)),
            sub(sub(self.im, mul(a.re, b.im)), mul(a.im, b.re)),
        )

    def conj(self) -> Cx:
        return Cx(self.re, g.neg(self.im))

    def norm(self) -> Scalar:
        """The squared magnitude."""
        return add(mul(self.re, self.re), mul(self.im, self.im))

    def angle(self) -> Scalar:
        """The phase in radians."""
        return g.atan2(self.im, self.re)

    def inverse(self) -> Cx:
        if is_zero(self.im):
            return Cx(g.div(1.0, self.re))
        if is_zero(self.re):
            return Cx(0.0, g.div(-1.0, self.im))
        scale = g.div(1.0, self.norm())
        return Cx(mul(self.re, scale), g.neg(mul(self.im, scale)))

    def exp(self) -> Cx:
        size = g.exp(self.re)
        return Cx(mul(size, g.cos(self.im)), mul(size, g.sin(self.im)))

    def log(self) -> Cx:
        return Cx(mul(0.5, g.log(self.norm())), self.angle())

    def sqrt(self) -> Cx:
        """The principal root."""
        larger = g.sqrt(mul(0.5, add(abs(self), g.fabs(self.re))))
        smaller = g.gate(self.im, g.div(0.5, larger))
        left = g.less(self.re, 0.0)
        sign = g.where(g.less(self.im, 0.0), -1.0, 1.0)
        return Cx(g.where(left, mul(sign, smaller), larger), g.where(left, mul(sign, larger), smaller))
