"""Harmonic balance by GMRES: against the Jacobian's own factors, differences, and ngspice's transients."""

import dataclasses
import math

import numpy as np
import pytest

import hbopt
from hbopt._kernels.tables import Method
from hbopt.models.circuit import CircuitModel
from hbopt.simulator.balance import jacobian
from hbopt.simulator.balance.machine import Machine, cold
from hbopt.simulator.run import predictor
from hbopt.simulator.run.compiled import CircuitRequest, CompiledCircuit
from hbopt.simulator.run.truncation import with_harmonics
from tests.helpers.chains import chain
from tests.helpers.circuits import circuit, differences, reference
from tests.helpers.paths import CASES
from tests.helpers.pdk import needs_pdk

pytestmark = [pytest.mark.kernel, pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")]

# Slow and fast states, a node without a path at DC, a delay, and a diode that only branches lead to
STAGE = """
    .param f=100MEG drive=0.6 beta=110
    VCC vcc 0 5
    VB bias 0 0.75
    VIN src 0 SIN(0 {drive} {f})
    RIN src in 50
    CA in mid 1u
    CIN mid b 100p
    RB bias b 330
    Q1 c b e npn
    RE e 0 10
    CE e 0 10n
    LT vcc c 47n
    CT c 0 50p
    LA c a 5n
    D1 a k clamp
    LK k out 5n
    RL out 0 500
    CL out 0 1n
    .model clamp D(IS=1e-12 CJO=0.2p)
    .model npn NPN(IS=5e-16 BF={beta} VAF=45 IKF=0.25 RB=7 RBM=2 RE=0.5 RC=2.5 CJE=1.8p CJC=0.7p TF=25p PTF=20)
    .hb {f}
    .options hbint numfreq=16
    """
TWO_TONES = """
    .param drive=0.3
    V1 a 0 SIN(0.4 {drive} 1G)
    V2 in a SIN(0 0.1 1.1G)
    R1 in b 50
    T1 b 0 c 0 z0=60 td=0.1n
    D1 c out d
    D2 0 c d
    RL out 0 200
    CL out 0 1p
    .model d D(IS=1e-9 CJO=0.2p RS=5)
    .hb 1G 1.1G
    .options hbint numfreq=5,3
    """
CIRCUITS = {
    "stage": (lambda: circuit(STAGE), {"f": 1e8, "drive": 0.6, "beta": 110.0}),
    "two tones": (lambda: circuit(TWO_TONES), {"drive": 0.3}),
    "inverters": (lambda: hbopt.Circuit.parse(chain("inverters", 3, 24)), {"cl": 50e-15}),
    "limiter": (lambda: hbopt.Circuit.parse(chain("limiter", 2, 12)), {"rc": 150.0, "beta": 110.0}),
}


def compile_with(monkeypatch, name, *, factors):
    """The program for a circuit's first lines and their gradients, with the choice of solver forced."""
    monkeypatch.setattr(jacobian, "ALWAYS_FACTORED", math.inf if factors else 0)
    monkeypatch.setattr(jacobian, "KRYLOV_PRICE", 0)
    make, values = CIRCUITS[name]
    request = CircuitRequest(make(), {"v": "hb.v(out)[0:3]"}, list(values), list(values.values()))
    compiled = CompiledCircuit(request).program(range(len(values)))
    if not factors:  # so that a fault in GMRES cannot hide behind its last resort
        (plan,) = compiled.program.balances
        plan = dataclasses.replace(plan, matrix_free=dataclasses.replace(plan.matrix_free, may_factor=False))
        compiled = dataclasses.replace(
            compiled, program=dataclasses.replace(compiled.program, balances=[plan])
        )
    return compiled, np.array(request.nominal)


def without_time(compiled):
    (plan,) = compiled.program.balances
    plan = dataclasses.replace(plan, matrix_free=dataclasses.replace(plan.matrix_free, time=None))
    return dataclasses.replace(compiled, program=dataclasses.replace(compiled.program, balances=[plan]))


@pytest.mark.parametrize("name", CIRCUITS)
def test_all_solvers_agree_on_values_and_gradients_alone_and_in_lanes(monkeypatch, name):
    direct, x = compile_with(monkeypatch, name, factors=True)
    rows = x * np.random.default_rng(1).uniform(0.95, 1.05, (6, len(x)))
    expected = Machine(direct, cold(x)).run(rows).values
    # Values, then each one's gradient, here for relative changes
    count = expected.shape[1] // (1 + len(x))
    scale = np.concatenate([np.ones(count), np.tile(x, count)]) / np.abs(expected[:, :count]).max()

    krylov, _ = compile_with(monkeypatch, name, factors=False)
    choices = {Method.AVERAGED: without_time(krylov)}
    if name != "two tones":
        choices[Method.IN_TIME] = krylov
    for method, compiled in choices.items():
        near = predictor.at_point(compiled, cold(x), x)
        assert list(near.factors) == [method]
        for start in (cold(x), near):
            machine = Machine(compiled, start)
            found = machine.run(rows)
            assert machine.idle[0].counts().products > 0
            assert np.abs((found.values - expected) * scale).max() < 1e-6


def solve(subject, measure="hb.v(out)"):
    plan = CompiledCircuit(CircuitRequest(subject, {"v": measure}))
    machine = Machine(plan.program(), cold(()))
    return plan.outputs["v"].take(machine.run(np.zeros((1, 0))).values[0]), machine.idle[0].counts()


@pytest.mark.parametrize(("kind", "stages"), [("inverters", 20), ("limiter", 25)])
def test_switching_chains_from_a_cold_start_match_ngspice_in_few_iterations(kind, stages):
    found, work = solve(hbopt.Circuit.parse(chain(kind, stages)))
    expected = np.array(reference(f"{kind}{stages}")["v"]) @ [1, 1j]
    assert np.abs(found[: len(expected)] - expected).max() < 1e-3 * np.abs(expected[1:]).max()
    assert work.periods > 0
    assert work.products < 80


def test_two_tones_with_many_harmonics_match_ngspice():
    found, work = solve(hbopt.Circuit.load(CASES / "scale" / "two_tone.cir"), "hb.v(op,on)[1,1]")
    assert abs(found) == pytest.approx(0.4843, rel=1e-3)
    assert 0 < work.products < 80


def test_outcomes_whose_edges_move_far_have_right_values_and_gradients():
    subject = hbopt.Circuit.parse(chain("inverters", 10, 64))
    model = CircuitModel(subject, ["cl", "nch.vto"], {"v": "hb.v(out)[1]"})
    rows = model.nominal * np.array([[0.5, 1.0], [1.0, 1.1], [1.5, 0.9], [2.0, 1.0]])
    found = model.evaluate(rows, wrt=[0, 1], threads=1)
    alone, _ = solve(subject.with_values({"cl": rows[3, 0]}), "hb.v(out)[1]")
    assert found.ok.all()
    assert found.values[3] @ [1, 1j] == pytest.approx(alone, rel=1e-8)
    expected = differences(lambda x: model.evaluate(x, threads=1).values, rows[2], step=1e-6)
    assert found.gradients[2] * rows[2] == pytest.approx(expected, rel=1e-4)


def test_a_circuit_without_a_steady_state_fails_cleanly(monkeypatch):
    monkeypatch.setattr(jacobian, "ALWAYS_FACTORED", 0)
    monkeypatch.setattr(jacobian, "KRYLOV_PRICE", 0)
    impossible = circuit("I1 0 out SIN(0 2 1k)\nB1 out 0 I=tanh(v(out))\n.hb 1k")
    with pytest.raises(hbopt.SolveError, match="harmonic balance did not converge"):
        hbopt.simulate(with_harmonics(impossible, [4]))


def test_a_switching_chain_that_drives_a_line_starts_from_a_transient():
    text = chain("inverters", 8, 48).replace(
        "RO n8 out 100", "T1 n8 0 t 0 z0=2k td=0.2n\nRO t out 100\nRT t 0 2k"
    )
    text = text.replace("CO out 0 10f", "")
    found, work = solve(hbopt.Circuit.parse(text))
    # A matched line only delays what its load alone would get.
    plain, _ = solve(hbopt.Circuit.parse(text.replace("td=0.2n", "td=0")))
    assert work.periods > 0
    assert found == pytest.approx(plain * np.exp(-2j * np.pi * 0.02 * np.arange(49)), abs=1e-8)


@needs_pdk
def test_the_cmos_mixer_solves_from_a_cold_start_at_any_harmonics(monkeypatch):
    mixer = hbopt.Circuit.load(CASES / "cmos_mixer" / "cmos_mixer.cir")
    found = [solve(with_harmonics(mixer, [count]), "hb.v(ifp)[0:3]")[0] for count in (8, 32)]
    monkeypatch.setattr(jacobian, "KRYLOV_PRICE", 0)
    by_gmres, work = solve(with_harmonics(mixer, [32]), "hb.v(ifp)[0:3]")
    assert found[0] == pytest.approx(found[1], abs=1e-5)
    assert work.products > 0
    assert by_gmres == pytest.approx(found[1], abs=1e-9)
