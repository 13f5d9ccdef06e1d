"""Instances of one model share a trace and their code, and give what each would give alone."""

import dataclasses

import numpy as np
import pytest

import hbopt
from hbopt.devices import DEVICES
from hbopt.models.circuit import CircuitModel
from hbopt.simulator.network import templates

MIXED = """* Sizes, mismatch, joined terminals, and a value that is zero in one instance
.param vt=0.6 beta=90 dv=0.01
VDD vdd 0 3
VIN in 0 DC 1.1 AC 1 SIN(1.1 0.05 200MEG)
IB vdd ref 60u
M1 ref ref 0 0 nch w=6u l=1u
M2 tail ref 0 0 nch w=13u l=1.1u
M3 a in tail 0 nch w=20u l=0.5u
M4 b fixed tail tail other w=23u l=0.6u
VF fixed 0 1.05
RA vdd a 12k
RB vdd b 11k
Q1 vdd a e1 npn area=1
Q2 vdd b e2 npn area=2.5
Q3 e2 e2 e3 npn area=0.7
R1 e1 0 3k
R3 e3 0 2k
D1 e1 out dio area=2
D2 out 0 dio area=3
D3 0 out dio area=1 rs=0
RL out 0 1k
.model nch NMOS(VTO={vt} KP=110u GAMMA=0.4 LAMBDA=0.05 TOX=10n CGSO=0.3n CBD=5f KF=1e-26 RD=3)
.model other NMOS(VTO={vt+dv} KP=110u GAMMA=0.4 LAMBDA=0.05 TOX=10n)
.model npn NPN(IS=5e-16 BF={beta} VAF=45 IKF=0.02 RB=70 RBM=20 RE=2 CJE=0.4p CJC=0.1p TF=12p PTF=20 KF=1e-15)
.model dio D(IS=1e-13 RS=4 CJO=0.2p TT=0.1n)
.ac list 1k 300MEG
.noise v(out) vin list 1k 300MEG
.hb 200MEG
.options hbint numfreq=4
"""
PARAMETERS = ["vt", "beta", "m3.w", "m2.l", "q2.area", "d1.area", "temp", "ra"]
SMALL = {"op": "op.v(out)", "i": "op.i(m4)", "ac": "ac.v(e2)", "noise": "noise.output", "t": "ac.delay(out)"}
LARGE = {"v": "hb.v(out)", "i": "hb.i(q3)[1]"}


def responses(measures, parameters, method):
    model = CircuitModel(hbopt.Circuit.parse(MIXED), parameters, measures)
    rows = model.nominal * np.random.default_rng(1).uniform(0.97, 1.03, (5, len(parameters)))
    batch = model.evaluate(rows, wrt=range(len(parameters)), method=method, threads=1)
    assert batch.ok.all()
    found = [batch.values[..., None]] + [batch.gradients * model.nominal] * bool(parameters)
    if method == "hessian":
        found.append(
            (batch.hessians * np.outer(model.nominal, model.nominal)).reshape(*batch.values.shape, -1)
        )
    return np.concatenate(found, axis=2)


@pytest.mark.parametrize(
    ("measures", "parameters", "method"),
    [
        (SMALL | LARGE, [], "east"),
        (SMALL | LARGE, PARAMETERS, "east"),
        (LARGE, PARAMETERS, "fast"),
        ({"op": "op.v(out)", "ac": "mag(ac.v(e2)[1])"}, ["beta", "m3.w"], "hessian"),
    ],
)
def test_shared_code_agrees_with_code_for_each_instance(measures, parameters, method, monkeypatch):
    shared = responses(measures, parameters, method)
    monkeypatch.setattr(templates, "_families", lambda scope: [])
    alone = responses(measures, parameters, "east" if method == "fast" else method)
    scale = np.abs(alone).max(axis=(0, 2), keepdims=True)
    assert (np.abs(shared - alone) <= (2e-5 if method == "fast" else 1e-7) * scale).all()


def followers(count):
    lines = ["* Followers", "VDD vdd 0 3", "VIN in 0 DC 2 AC 1 SIN(2 0.1 1G)", ".ac list 1G", ".hb 1G"]
    for k in range(count):
        lines += [f"M{k} vdd in s{k} 0 nch w={5 + k}u l={1 + k / 9}u", f"R{k} s{k} 0 5k"]
    return hbopt.Circuit.parse(
        "\n".join([*lines, ".model nch NMOS(VTO=0.6 GAMMA=0.4 TOX=10n CBD=5f CBS=5f)"])
    )


def test_a_model_is_traced_and_assembled_once_whatever_its_instances(monkeypatch):
    device, traces = DEVICES["mos1"], []

    def counted(d, p):
        traces.append(d.analysis)
        device.build(d, p)

    monkeypatch.setitem(DEVICES, "mos1", dataclasses.replace(device, build=counted))
    model = CircuitModel(followers(12), [f"m{k}.vto" for k in range(12)], {"v": "hb.v(s3)", "g": "ac.v(s3)"})
    assert sorted(traces) == ["ac", "hb", "op"]
    for balance in model.solver.compiled.program().balances:
        (kind,) = balance.devices.kinds
        assert len(kind.frames) == 12


def test_a_bad_value_in_one_instance_names_that_instance():
    with pytest.raises(hbopt.InputError, match="m2: w must be above 0, not -1e-06"):
        hbopt.simulate(followers(4).with_values({"m2.w": -1e-6}))


def test_a_trace_that_is_dropped_leaves_no_warnings():
    text = "*\nV1 a 0 DC 1 SIN(0 1 1G)\nV2 b 0 DC 2 SIN(0 1 1G)\nR1 a b 1\n.hb 1G"
    with pytest.warns(hbopt.HboptWarning) as caught:
        CircuitModel(hbopt.Circuit.parse(text), [], {"v": "hb.v(a)"})
    assert [str(one.message).partition(",")[0] for one in caught] == [
        f"{name}: harmonic balance takes SIN's offset" for name in ("v1", "v2")
    ]
