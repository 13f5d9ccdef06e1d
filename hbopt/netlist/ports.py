"""A circuit's reference impedances, and S-parameters referred to them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hbopt.errors import InputError, Location
from hbopt.netlist.circuit import Circuit

Array = NDArray[np.float64]


def port_impedances(circuit: Circuit) -> Array:
    """The reference impedances of the ports, in their order."""
    found = {}
    for name, element in circuit.elements.items():
        key = {"port": "port", "vsource": "portnum"}.get(element.device)
        if key in element.params:
            found[circuit.value(f"{name}.{key}")] = circuit.value(f"{name}.z0")
    where = Location(str(circuit.path)) if circuit.path else None
    if not found:
        raise InputError("the netlist has no ports: add them, as in 'P1 in 0 port=1 z0=50'", where)
    if sorted(found) != list(range(1, len(found) + 1)) or min(found.values()) <= 0:
        raise InputError("the ports must be numbered 1, 2, ... without a gap, and have a positive z0", where)
    return np.array([found[number] for number in sorted(found)])


def renormalize(s: NDArray[np.complex128], old: Array, new: Array) -> NDArray[np.complex128]:
    """S-parameters against other real impedances. It needs no Z matrix, so opens and shorts are exact."""
    if np.array_equal(old, new):
        return s
    gamma = (new - old) / (new + old)
    root = np.sqrt(1 - gamma**2)
    return (s - np.diag(gamma)) @ np.linalg.inv(np.eye(len(old)) - gamma[:, None] * s) * root / root[:, None]
