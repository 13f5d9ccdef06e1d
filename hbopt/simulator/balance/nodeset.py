"""`.nodeset`: the start that decides which of several DC solutions is found."""

from __future__ import annotations

import copy

import numpy as np

from hbopt.devices.base import GROUND
from hbopt.errors import SolveError, warn
from hbopt.language.tree import Number
from hbopt.netlist.cards import Element
from hbopt.simulator.balance.equations import Balance
from hbopt.simulator.balance.machine import solve_nominal
from hbopt.simulator.network.equations import Network
from hbopt.simulator.network.parameters import ParameterScope
from hbopt.simulator.network.spectrum import Spectrum
from hbopt.simulator.network.stamping import stamp

_HOLDING_OHMS = Number(1e-3)


def start_from_nodesets(balance: Balance, scope: ParameterScope) -> None:
    """Let a balance start where the nominal circuit settles while its nodes are held as `.nodeset` says."""
    if not scope.circuit.nodesets or balance.is_linear:
        return
    held = copy.copy(scope)
    held.circuit = scope.circuit.copy()
    for nodes, volts in scope.circuit.nodesets.items():
        name = f".nodeset v({','.join(nodes)})"
        held.circuit.elements[name] = Element(name, "vsource", nodes, {"dc": volts, "rser": _HOLDING_OHMS})
    own, space = balance.network, balance.network.space
    network = Network(space, "op", np.zeros(1))
    stamp(network, held)
    solved = Balance(network, Spectrum((), ()), "the circuit with its nodes held")
    try:
        solve_nominal(solved)
    except SolveError as error:
        warn(f".nodeset has no effect, as {error.cause}", error.where)
        return
    values = space.nominal.of([solved.solutions[0][state].re for state in network.states])
    known = {network.labels[state]: float(value) for state, value in zip(network.states, values, strict=True)}
    level = {state: known.get(own.labels[state], 0.0) for state in own.states} | {GROUND: 0.0}
    level |= {column: level[a] - level[b] for (a, b, _), column in own.controls.items()}
    balance.start = [level[column] for column in balance.unknowns]
