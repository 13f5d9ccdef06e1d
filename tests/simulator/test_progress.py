"""Long simulations say that they are long, and how far they have come."""

import re

import numpy as np

import hbopt
from hbopt.cli import main
from hbopt.models.circuit import CircuitModel
from hbopt.simulator.balance import harmonic, progress
from hbopt.simulator.linear import small_signal
from tests.helpers.chains import chain


def test_the_command_line_announces_a_large_circuit_once_and_a_small_one_never(monkeypatch, tmp_path, capsys):
    netlist = tmp_path / "chain.cir"
    netlist.write_text(chain("inverters", 1, 8))
    main(["simulate", str(netlist), "--json"])
    assert "note:" not in capsys.readouterr().err
    monkeypatch.setattr(harmonic, "_LONG", 50)
    main(["simulate", str(netlist), "--json"])
    printed = capsys.readouterr()
    assert printed.err.count("note: harmonic balance of 7 elements at 9 frequencies may take minutes") == 1
    assert "note:" not in printed.out


def test_a_large_linear_network_is_announced_too(monkeypatch):
    divider, heard = hbopt.Circuit.parse("t\nV1 a 0 AC 1\nR1 a b 1\nR2 b 0 1\n.ac list 1k"), []
    with progress.reported_to(heard.append):
        hbopt.simulate(divider)
        monkeypatch.setattr(small_signal, "_LONG", 2)
        hbopt.simulate(divider)
    assert heard == ["small-signal analysis of 3 elements may take a minute or more"]


def test_a_long_batch_reports_its_points_and_its_steps(monkeypatch):
    model = CircuitModel(hbopt.Circuit.parse(chain("inverters", 6, 64)), ["cl"], {"v": "hb.v(out)[1]"})
    model.evaluate(model.nominal[None], threads=1)
    monkeypatch.setattr(progress, "FIRST_REPORT", 0.02)
    monkeypatch.setattr(progress, "BETWEEN_REPORTS", 0.02)
    heard = []
    with progress.reported_to(heard.append):
        model.evaluate(model.nominal * np.linspace(0.9, 1.1, 80)[:, None], threads=1)
    done = [int(re.match(r"still solving; (\d+) of 80 points", message)[1]) for message in heard]
    assert done == sorted(done) and done[-1] > done[0]
    assert re.search(r"Newton steps: \d+; GMRES iterations: \d+", heard[-1])
