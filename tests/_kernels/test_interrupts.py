"""A signal stops the engine in the middle of its longest work."""

import math
import signal
import time

import numpy as np
import pytest

import hbopt
from hbopt.simulator.balance import jacobian
from hbopt.simulator.balance.machine import Machine, cold
from hbopt.simulator.run.compiled import CircuitRequest, CompiledCircuit

pytestmark = pytest.mark.kernel


def clipper(sections, harmonics):
    lines = ["* Diode ladder", "V1 n0 0 SIN(0 20 1MEG)", ".model d D(IS=1e-14 CJO=1p)"]
    for k in range(1, sections + 1):
        lines += [f"R{k} n{k - 1} n{k} 100", f"D{k} n{k} 0 d"]
    return hbopt.Circuit.parse("\n".join([*lines, ".hb 1MEG", f".options hbint numfreq={harmonics}"]))


@pytest.mark.parametrize(
    ("sections", "harmonics", "factored", "rows"),
    [(4, 600, math.inf, 1), (30, 250, math.inf, 1), (30, 250, 0, 1000)],
    ids=["whole", "blocks", "gmres"],
)
def test_a_signal_stops_a_long_solution(monkeypatch, sections, harmonics, factored, rows):
    monkeypatch.setattr(jacobian, "ALWAYS_FACTORED", factored)
    compiled = CompiledCircuit(CircuitRequest(clipper(sections, harmonics), {"v": "hb.v(n1)[1]"}))
    machine = Machine(compiled.program(), cold(()))
    before = signal.signal(signal.SIGPROF, signal.default_int_handler)
    start = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, 0.4)
    try:
        with pytest.raises(KeyboardInterrupt):
            machine.run(np.zeros((rows, 0)))
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    assert time.process_time() - start < 1.4
