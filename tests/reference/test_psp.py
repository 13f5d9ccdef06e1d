"""Circuits on IHP's SG13G2, from the foundry's own Verilog-A and model cards, against VACASK."""

import numpy as np
import pytest

from hbopt import Circuit
from tests.helpers.circuits import CASES, reference
from tests.helpers.measuring import gradient_errors, measure
from tests.helpers.pdk import needs_pdk

pytestmark = [needs_pdk, pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")]

STAGE = """* a common-source stage; PSP's source is found in the PDK
.lib "$IHP_MODELS/ngspice/models/cornerMOSlv.lib" mos_tt
.param w=10u
VDD vdd 0 1.2
VIN in 0 SIN(0.5 0.15 1G) AC 1
RL vdd out 1k
X1 out in 0 0 sg13_lv_nmos w={w} l=0.2u ng=2
.ac list 1G
.hb 1G
.options hbint numfreq=5
"""


def test_the_op_amp():
    wanted = reference("ota")
    nodes = [f"op.v({node})" for node in wanted["op"]]
    circuit = Circuit.load(CASES / "ota" / "ota.cir")
    lines, ac, noise, *op = measure(circuit, "hb.v(out)", "ac.v(out)", "noise.output", *nodes)
    assert op == pytest.approx(list(wanted["op"].values()), rel=1e-6)
    assert ac == pytest.approx(np.array(wanted["ac"]["v"]) @ [1, 1j], rel=1e-5)
    assert noise == pytest.approx(wanted["noise"]["output"], rel=1e-5)
    assert lines == pytest.approx(np.array(wanted["v"]) @ [1, 1j], abs=1e-5 * abs(lines[1]))


def test_the_mixer_solves_from_a_cold_start():
    text = (CASES / "cmos_mixer" / "cmos_mixer.cir").read_text()
    few, many = (measure(text.replace("numfreq=8", f"numfreq={count}"), "hb.v(ifp)") for count in (8, 32))
    assert few[:3] == pytest.approx(many[:3], abs=1e-5)


def test_gradients_by_a_width_and_by_model_parameters():
    parameters = ["w", *(f"x1.sg13g2_lv_nmos_psp.{key}" for key in ("toxo", "vfbo", "uo"))]
    measures = ("mag(hb.v(out)[1])", "mag(hb.v(out)[2])", "op.v(out)")
    assert max(gradient_errors(STAGE, parameters, *measures).values()) < 1e-6


def test_gm_and_gds_give_the_gain():
    text = STAGE.replace(".ac list 1G", ".ac list 1")
    gm, gds, gain = measure(text, "op.var(x1, gm)", "op.var(x1, gds)", "ac.v(out)[0]")
    assert -gm / (gds + 1e-3) == pytest.approx(gain.real, rel=1e-6)
