"""Seeded amplifiers and active filters, about half of them unstable, and ngspice's verdict on each."""

from typing import NamedTuple

import numpy as np

import hbopt
from tests.helpers import ngspice

NPN = ".model n npn(is=1e-15 bf=120 vaf=60 rb=6 cje=2p cjc=1p tf=40p)"
NMOS = ".model m nmos(vto=0.6 kp=200u lambda=0.05 cgso=1n cgdo=0.2n)"


class Case(NamedTuple):
    """A netlist, the node to watch, and a time of about one period of its slowest mode that could grow."""

    text: str
    node: str
    period: float


def _opamp(name, out, plus, minus, gb, a0=1e5):
    return (
        f"G{name} 0 x{name} {plus} {minus} 1m\nR{name} x{name} 0 {a0 * 1e3}\n"
        f"C{name} x{name} 0 {1e-3 / (2 * np.pi * gb)}\nE{name} {out} 0 x{name} 0 1\n"
    )


def sallen_key(draw):
    r1, r2, c1, c2 = draw(5e3, 20e3), draw(5e3, 20e3), draw(0.5e-9, 2e-9), draw(0.5e-9, 2e-9)
    text = (
        f"V1 in 0 0\nR1 in a {r1}\nR2 a p {r2}\nC1 a out {c1}\nC2 p 0 {c2}\nR3 n 0 10k\nR4 out n {draw(1e4, 5e4)}\n"
        + _opamp("u", "out", "p", "n", draw(3e5, 3e6))
    )
    return Case(text, "a", 2 * np.pi * np.sqrt(r1 * r2 * c1 * c2))


def biquad(draw):
    """Tow and Thomas's, whose Q the op-amps' lag enhances."""
    r, gb = draw(3e3, 10e3), draw(3e5, 2e6)
    text = (
        f"V1 in 0 0\nR1 in a {r}\nRQ a bp {r * draw(3, 30)}\nC1 a bp 1n\nR2 bp b {r}\nC2 b lp 1n\nR3 lp c 10k\n"
        f"R4 c inv 10k\nR5 inv a {r}\n"
        + "".join(_opamp(f"u{n}", out, "0", n, gb) for out, n in (("bp", "a"), ("lp", "b"), ("inv", "c")))
    )
    return Case(text + "RW bp w 1k\nRX w 0 1meg\n", "b", 2 * np.pi * r * 1e-9)


def loaded_opamp(draw):
    gb = draw(3e6, 3e7)
    text = (
        f"V1 in 0 0\nRP o1 p2 1k\nCP p2 0 {draw(1e-11, 1e-10)}\nE2 o2 0 p2 0 1\nRO o2 out {draw(30, 200)}\n"
        f"CL out 0 {draw(1e-10, 3e-9)}\nRF out n 10k\nRG n 0 {draw(5e3, 1e5)}\n"
        + _opamp("u", "o1", "in", "n", gb)
    )
    return Case(text, "out", 4 / gb)


def tuned_stage(draw):
    """Tuned at base and collector, with feedback through the collector's capacitance."""
    text = (
        f"VCC vcc 0 5\nVB bb 0 {draw(0.68, 0.74)}\nLB bb b {draw(6e-8, 1.5e-7)}\nCB b 0 15p\nRB bb b {draw(60, 1500)}\n"
        f"Q1 c b 0 n\nLC vcc c {draw(6e-8, 1.5e-7)}\nCC c 0 20p\nRC vcc c {draw(200, 3e3)}\n{NPN}\n"
    )
    return Case(text, "c", 9e-9)


def follower(draw):
    """An emitter follower with a capacitive load, behind a lead's inductance."""
    text = (
        f"VCC vcc 0 5\nVB bb 0 2.5\nRS bb x {draw(30, 700)}\nLB x b {draw(3e-8, 2e-7)}\nQ1 vcc b e n\n"
        f"RE e 0 {draw(300, 2e3)}\nCE e 0 {draw(5e-12, 5e-11)}\n{NPN}\n"
    )
    return Case(text, "e", 4e-9)


def latch(draw):
    """Cross-coupled loads, which latch where their gain exceeds one."""
    load, width = draw(300, 3e3), draw(5e-6, 6e-5)
    halves = (
        f"R{a} vdd {a} {load}\nC{a} {a} 0 1p\nM{a} {a} {b} t t m w={width} l=1u\n" for a, b in ("ab", "ba")
    )
    return Case(
        f"VDD vdd 0 3\nIT t 0 {draw(2e-4, 6e-4)}\nRT t 0 100k\n{''.join(halves)}{NMOS}\n", "a", 2e-11 * load
    )


def delayed_loop(draw):
    """An inverting stage whose feedback comes back through a cable."""
    delay = draw(1e-9, 4e-9)
    text = (
        f"G1 a 0 fb 0 {draw(0.03, 0.2)}\nR1 a 0 {draw(30, 100)}\nC1 a 0 {draw(2e-11, 2e-10)}\n"
        f"T1 a 0 fb 0 z0=50 td={delay}\nR2 fb 0 {draw(30, 100)}\n"
    )
    return Case(text, "a", 4 * delay)


def stage_with_lines(draw):
    """A transistor between shorted stubs."""
    text = (
        f"VCC vcc 0 5\nVB bb 0 {draw(0.68, 0.74)}\nTB bb 0 b 0 z0=50 td={draw(2e-10, 6e-10)}\nRB bb b {draw(40, 600)}\n"
        f"Q1 c b 0 n\nTC vcc 0 c 0 z0=70 td={draw(2e-10, 6e-10)}\nRC vcc c {draw(100, 2e3)}\n{NPN}\n"
    )
    return Case(text, "c", 2.5e-9)


FAMILIES = (sallen_key, biquad, loaded_opamp, tuned_stage, follower, latch, delayed_loop, stage_with_lines)


def _drawing(seed):
    random = np.random.default_rng(seed)
    return lambda low, high: float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.4g}")


def case(seed):
    made = FAMILIES[seed % len(FAMILIES)](_drawing(seed))
    return made._replace(text=f"* seed {seed}\n{made.text}")


def _transient(text, node, step, stop):
    found = ngspice.run(
        text,
        f"save v({node})",
        f"tran {step} {stop} 0 {step}",
        options="reltol=1e-6 vntol=1e-9 abstol=1e-14 method=trap",
    )
    return found["time"], found[f"v({node})"]


def settles(own):
    """Whether a small kick dies away in ngspice. The run is made longer until that is plain."""
    period = own.period
    kick = f"IK 0 {own.node} PULSE(0 100n {period / 10} {period / 10} {period / 10} {period / 10} 1)\n"
    for periods in (12, 60, 400):
        times, v = _transient(own.text + kick, own.node, period / 80, periods * period)
        first, middle, last = (
            np.abs(v - v[0])[(times >= low * period) & (times <= high * period)].max()
            for low, high in ((0, 1), (0.4 * periods, 0.6 * periods), (0.8 * periods, periods))
        )
        if last > 100 * first or last > 3 * max(middle, first):
            return False
        if last < 1e-2 * first + 1e-9 or last < min(middle, first) / 3:
            return True
    return bool(last < middle)


def divider(seed):
    """A varactor that is pumped at twice its resonance, and above some drive divides the frequency by two."""
    draw = _drawing(seed)
    return (
        f"* seed {seed}\nV1 s 0 SIN(4 {draw(1.5, 12)} 200MEG)\nR1 s x {draw(4, 16)}\nL1 x k {draw(2.6e-7, 3e-7)}\n"
        "D1 0 k d\n.model d d(is=1e-14 cjo=20p vj=1 m=0.5)\n"
    )


def keeps_period(text, node, frequency):
    """Whether ngspice settles to a waveform that repeats with the drive, after this has been ramped up."""
    period = 1 / frequency
    times, v = _transient(text, node, period / 60, 400 * period)
    grid = (392 + np.arange(480) / 60) * period
    last = np.interp(grid, times, v).reshape(8, 60)
    return bool(np.ptp(last, axis=0).max() < 0.05 * np.ptp(last))


@hbopt.device
def cubic_charge(v):
    return 0.0, 1e-10 * v**3


def duffing(amperes):
    """A tank with a cubic charge, driven below its resonance. From about 0.3 to 1.3 mA it has two stable states."""
    return hbopt.Circuit.parse(
        f"* Duffing\n.param drive={amperes}\nI1 0 a SIN(0 {{drive}} 4.8meg)\nR1 a 0 5k\nC1 a 0 1n\nL1 a 0 1u\n"
        "YCUBIC_CHARGE C2 a 0\n.hb 4.8meg\n.options hbint numfreq=1"
    )
