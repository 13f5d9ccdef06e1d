"""Steady states against other simulators: ngspice's transient, Xyce, and an independent NumPy model.

The limits are the figures of docs/validation.md.
"""

import numpy as np
import pytest

import hbopt
from tests.helpers.circuits import CASES, reference, study
from tests.helpers.paths import PUBLIC

XYCE = PUBLIC / "xyce"

pytestmark = pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")


@pytest.mark.parametrize(
    ("netlist", "harmonics", "error"),
    [
        ("rectifier/rectifier", 48, 6e-6),
        ("nltl/nltl10", 24, 7e-6),
        ("amplifier/amplifier", 48, 1.1e-5),
        ("mixer/mixer", (9, 3), 5e-7),
    ],
)
def test_spectrum_matches_ngspice(netlist, harmonics, error):
    expected = reference(netlist.partition("/")[2])
    found = hbopt.simulate(CASES / f"{netlist}.cir", harmonics=harmonics).hb
    lines = [np.abs(found.frequencies - f).argmin() for f in expected["frequencies"]]
    wanted = np.array(expected["v"]) @ [1, 1j]
    assert found.frequencies[lines] == pytest.approx(expected["frequencies"])
    assert np.abs(found.v[expected["node"]][lines] - wanted).max() < error * np.abs(wanted).max()


@pytest.mark.parametrize("harmonics", [None, 32])
@pytest.mark.parametrize("point", ["start", "paper_nominal", "minimax", "centered"])
def test_doubler_gain_and_purity(point, harmonics):
    expected = reference("doubler")["points"][point]
    found = study("doubler").with_harmonics(harmonics).with_values(expected["design"]).evaluate().to_dict()
    assert found["measures"]["gain"] == pytest.approx(expected["gain"], abs=0.0013)
    assert found["measures"]["purity"] == pytest.approx(expected["purity"], abs=0.015)


@pytest.mark.skipif(not XYCE.is_dir(), reason="Xyce's regression netlists are not beside the checkout")
@pytest.mark.parametrize(("name", "error"), [("common_emitter_hb", 1.2e-5), ("gilbert_cell_hb", 3.5e-5)])
def test_xyce_netlists_run_unchanged(name, error):
    found = hbopt.simulate(XYCE / f"{name}.cir").hb
    header, *lines = (XYCE / f"{name}.cir.HB.FD.prn").read_text().splitlines()
    table = np.array([line.split() for line in lines if line[:1].isdigit()], dtype=float)
    table = table[table[:, 1] >= 0][:4]
    for column, title in list(enumerate(header.lower().split()))[2::2]:
        plus, _, minus = title[5:-2].partition(",")
        ours = found.v[plus] - (found.v[minus] if minus else 0)
        theirs = (table[:, column] + 1j * table[:, column + 1]) * [1, 2, 2, 2]  # Xyce's spectra are two-sided
        assert np.abs(ours[:4] - theirs).max() < error * np.abs(theirs).max(), title
