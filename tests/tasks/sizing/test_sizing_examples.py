"""The sizing examples meet their specs from starts that fail them, as ngspice confirms on its own."""

import re
import subprocess

import numpy as np
import pytest

from hbopt import Study, examples
from tests.helpers.ngspice import needs_ngspice


def ngspice(folder, netlist, commands):
    (folder / "check.cir").write_text(
        f"{netlist}\n.control\nset num_threads=1\n{commands}\nquit\n.endc\n.end\n"
    )
    text = subprocess.run(["ngspice", "-b", "check.cir"], cwd=folder, capture_output=True, text=True).stdout
    return {name: float(value) for name, value in re.findall(r"^(\w+)\s*=\s*([-+.\de]+)", text, re.MULTILINE)}


@pytest.fixture(scope="module")
def lna(tmp_path_factory):
    study = Study.load(examples.copy("lna", tmp_path_factory.mktemp("lna")))
    return study, study.optimize()


def test_the_lna_meets_its_specs_in_fewer_simulations_than_the_papers(lna):
    study, exact = lna
    assert len(study.variables) == 14 and not any(verdict.met for verdict in exact.start_response.verdicts)
    assert exact.specs_met and exact.gradient == "east" and exact.evaluations <= 111
    assert study.optimize(gradient="none").specs_met


@needs_ngspice
def test_ngspice_agrees_on_the_sized_lna(lna, tmp_path):
    _, result = lna
    result.save(tmp_path / "sized.cir")
    netlist = (tmp_path / "sized.cir").read_text().partition("\n.op\n")[0]
    netlist = re.sub(r"P1 .*", "Vs s 0 dc 0 ac 2\nRs s rf 50", netlist)
    netlist = re.sub(r"P2 .*", "Rl out 0 50 noisy=0", netlist).replace("2*pi", "6.283185307")
    commands = "op\nlet power = -2.5 * i(vcc)\nprint power\n"
    commands += "ac lin 1 2.44g 2.44g\nlet gain = db(v(out))\nprint gain\n"
    found = ngspice(tmp_path, netlist, commands + "noise v(out) vs lin 1 2.44g 2.44g\nprint inoise_spectrum")
    assert found["power"] == pytest.approx(result.measures["power"], rel=1e-3)
    assert found["gain"] == pytest.approx(result.measures["gain"][2], abs=0.01)
    excess = (
        found["inoise_spectrum"] ** 2 / (4 * 1.380649e-23 * 50) - 300.15
    )  # kelvin, beyond the source's own
    assert 10 * np.log10(1 + excess / 290) == pytest.approx(result.measures["nf"][2], abs=0.01)


@needs_ngspice
def test_the_opamp_meets_its_specs_through_ngspice(tmp_path):
    path = examples.copy("opamp", tmp_path)
    # The slow corner alone, which decides all but the power, to keep this test short.
    path.write_text(re.sub(r"^(typical|fast) = .*\n", "", path.read_text(), flags=re.MULTILINE))
    result = Study.load(path).optimize()
    assert result.specs_met and not result.start_response.specs_met and not result.failures
    result.save(tmp_path / "sized.inc")
    netlist = (tmp_path / "open_loop.cir").read_text().partition("\n.op\n")[0].replace("typical", "slow")
    commands = """ac dec 100 10 1g
meas ac gain find vdb(out) at=10
meas ac bandwidth when vdb(out)=0
let margin = 180 + cph(v(out)) * 180 / pi
meas ac phase_margin find margin when vdb(out)=0"""
    found = ngspice(tmp_path, netlist + "\n.include sized.inc\n.param vdd=3\n.temp 85", commands)
    for name in ("gain", "bandwidth", "phase_margin"):
        assert found[name] == pytest.approx(result.measures[name][0], rel=5e-3)
