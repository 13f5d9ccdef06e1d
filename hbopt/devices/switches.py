"""Switches: a resistance that a voltage (S) or the current of data["control"] (W) turns on and off."""

from __future__ import annotations

from collections.abc import Callable

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import GROUND, Builder, Device, Params, register
from hbopt.devices.physics import BOLTZMANN, VENDOR, given_or, positive, units
from hbopt.errors import InputError

_LEAK = 1e-4  # of a latch towards its initial state, against 1 while it is being set


def _gradual(control: Scalar, on: Scalar, off: Scalar) -> Scalar:
    """PSpice's transition from 0 at `off` to 1 at `on`: a cubic with no slope at either end."""
    x = g.minimum(g.maximum((control - off) / (on - off), 0.0), 1.0)
    return x * x * (3 - 2 * x)


def _latched(d: Builder, sets: Scalar, resets: Scalar, initial: Scalar) -> Scalar:
    """1 since `sets` last held, and 0 since `resets` did.

    Between the two it is the charge left on a capacitor, which they fill and empty within a few samples.
    """
    latch = d.node("its state")
    d.admittance(latch, GROUND, _LEAK)
    if d.periodic:
        d.admittance(latch, GROUND, d.table(lambda f: 2j * f / f.max()))
    held = d.voltage(latch)
    d.current(latch, GROUND, (sets + resets) * held - sets - _LEAK * initial)
    return g.where(sets + resets, sets, g.less(0.5, held))


def _state(d: Builder, p: Params, control: Scalar, x: str) -> Scalar:
    """From 0 for open to 1 for closed. `x` is the letter that the names of the thresholds begin with."""
    threshold, band = p[f"{x}t"], p[f"{x}h"]
    has_ends, has_middle = (any(p.given(x + end) for end in ends) for ends in (("on", "off"), "th"))
    if has_ends and has_middle:
        raise InputError(f"give {x}on and {x}off, or {x}t and {x}h, but not both")
    if has_ends or (d.model_kind.endswith("switch") and not has_middle):
        on, off = p[f"{x}on"], p[f"{x}off"]
        if not d.nominal(g.less(0.0, g.fabs(on - off))):
            raise InputError(f"{x}on and {x}off must differ")
        return _gradual(control, on, off)
    if d.nominal(g.less(band, 0.0)):  # LTspice's way to ask for a gradual switch
        return _gradual(control, threshold - band, threshold + band)
    if is_zero(band):
        return g.where(p.on, g.less_equal(threshold, control), g.less(threshold, control))
    return _latched(d, g.less(threshold + band, control), g.less(control, threshold - band), p.on)


def _stamp(d: Builder, p: Params, state: Scalar) -> None:
    positive(d, p, "m ron roff")
    a, b = d.terminals[:2]
    roff = given_or(p, "roff", 1e6 if d.model_kind.endswith("switch") else 1e12)
    conductance = p.m / roff * g.exp(g.log(roff / p.ron) * state)
    least = p.m / g.maximum(roff, p.ron)
    d.admittance(a, b, least)
    d.current(a, b, (conductance - least) * d.voltage(a, b))
    d.noise(a, b, 4 * BOLTZMANN * d.temperature * conductance, "thermal")


def switch(d: Builder, p: Params) -> None:
    """A voltage-controlled switch."""
    _stamp(d, p, _state(d, p, d.voltage(*d.terminals[2:]), "v"))


def cswitch(d: Builder, p: Params) -> None:
    """A current-controlled switch."""
    _stamp(d, p, _state(d, p, d.voltage(d.branch_of(d.data["control"])), "i"))


def _register(build: Callable[[Builder, Params], None], controls: str, kinds: str, x: str, on: float) -> None:
    thresholds = {f"{x}t": 0.0, f"{x}h": 0.0, f"{x}on": on, f"{x}off": 0.0}
    register(
        Device(
            build.__name__,
            ("plus", "minus", *controls.split()),
            build,
            {"m": 1.0, "ron": 1.0, "roff": 1e12, "on": 0.0, **thresholds},
            models=dict.fromkeys(kinds.split(), (1,)),
            harmless=VENDOR,
            flags=frozenset({"on"}),
            units=units(Ohm="ron roff", **{"V" if x == "v" else "A": " ".join(thresholds)}),
        )
    )


_register(switch, "control_plus control_minus", "sw vswitch", "v", 1.0)
_register(cswitch, "", "csw iswitch", "i", 1e-3)
