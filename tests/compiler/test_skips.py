"""Jumping over the sides of selections that no lane takes changes no bit of a result."""

import numpy as np
import pytest

from hbopt._kernels.tables import Opcode
from hbopt.compiler import assemble
from hbopt.models.circuit import CircuitModel
from tests.helpers.veriloga import circuit, module

ANALOG = """v = V(a, b); s = sqrt(1 + v * v);
    if (v > knee) begin
        i = exp(0.1 * v) * ln(1 + v - knee) / s; q = tanh(i) * s;
        if (v > 2 * knee) begin t = sqrt(v - 2 * knee); i = i + exp(-t) * pow(t, 4); q = q + sin(t * t * t * t); end
    end else if (knee > 0.5) i = -ln(1 + knee - v) * exp(0.1 * v) / s;
    else i = -ln(1 + (knee - v) * exp(0.1 * v) / s);
    I(a, b) <+ 1m * i + ddt(0.1p * q);"""


@pytest.mark.kernel
def test_results_and_gradients_with_and_without(tmp_path, monkeypatch):
    source = module(ANALOG, "parameter real knee = 0.5; real v, s, t, i, q;")
    cards = "V1 s 0 SIN(0.5 1 1G) | R1 s a 50 | N1 a 0 m | N2 a 0 m knee=0.8 | .model m dut | .hb 1G"
    built = circuit(tmp_path, source, cards)
    rows = np.random.default_rng(1).uniform([0.2, 10], [0.8, 90], (24, 2))
    found = []
    for skipping in (True, False):
        model = CircuitModel(built, ["m.knee", "r1"], {"dc": "op.v(a)", "third": "mag(hb.v(a)[3])"})
        assert (Opcode.SKIP in model.solver.compiled.program().program.code[:, 0]) == skipping
        found.append(model.evaluate(rows[np.argsort(rows[:, 0])], wrt=[0, 1], threads=1))
        monkeypatch.setattr(assemble, "find_skips", lambda *_: {})
    assert found[0].ok.all()
    assert np.array_equal(found[0].values, found[1].values)
    assert np.array_equal(found[0].gradients, found[1].gradients)
