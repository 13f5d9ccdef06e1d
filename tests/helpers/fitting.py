"""Small fits whose data come from closed forms."""

import numpy as np

import hbopt
from hbopt.touchstone.data import SData, read_touchstone
from tests.helpers.paths import FAULTS

F = np.linspace(2e8, 8e9, 24)
ONE_PORT = "P1 a 0 port=1\n"
TWO_PORTS = ONE_PORT + "P2 b 0 port=2\n"
TEE = TWO_PORTS + "R1 a m 1\nC1 m 0 1\nL1 m b 1\n"
TEE_BOUNDS = {"R1": (1, 1e3), "C1": (1e-14, 1e-10), "L1": (1e-11, 1e-7)}
TEE_VALUES = {"R1": 12.0, "C1": 0.8e-12, "L1": 2.5e-9}


def study(cards, bounds, **tables):
    """Bounds on one side of zero are logarithmic."""
    variables = {
        name: {"min": low, "max": high, "scale": "log" if low * high > 0 else "linear"}
        for name, (low, high) in bounds.items()
    }
    return hbopt.Study(hbopt.Circuit.parse("title\n" + cards), variables=variables, **tables)


def from_z(z, f=F, z0=50.0):
    """Data of the impedance matrices z[i][j][frequency]."""
    z = np.moveaxis(np.array(z, dtype=complex), -1, 0)
    z0 = np.broadcast_to(np.array(z0, dtype=float), z.shape[1])
    scaled, one = z / np.sqrt(np.outer(z0, z0)), np.eye(len(z0))
    return SData(np.array(f), (scaled - one) @ np.linalg.inv(scaled + one), z0.copy())


def tee(values=TEE_VALUES, f=F, z0=50.0):
    shunt = 1 / (2j * np.pi * f * values["C1"])
    return from_z([[values["R1"] + shunt, shunt], [shunt, shunt + 2j * np.pi * f * values["L1"]]], f, z0)


def noisy(data, sigma, seed=0, relative=False):
    """With complex noise of r.m.s. size `sigma`."""
    noise = np.random.default_rng(seed).normal(size=(*data.s.shape, 2)) @ [1, 1j] * sigma / np.sqrt(2)
    return SData(data.f, data.s + noise * (data.s if relative else 1), data.z0)


def fet_spread():
    """A packaged FET whose resistances trade with each other: its study, true values, and data without noise."""
    subject = hbopt.Study.load(FAULTS / "fit_spread/s.toml")
    circuit, measured = (
        hbopt.Circuit.load(FAULTS / "fit_spread/c.cir"),
        read_touchstone(FAULTS / "fit_spread/d.s2p"),
    )
    s = hbopt.simulate(circuit.analysis("sp", "list", *measured.f.tolist())).sp.s
    return (
        subject,
        {name: circuit.value(name) for name in subject.space.names},
        SData(measured.f, s, measured.z0),
    )
