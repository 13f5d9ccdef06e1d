"""Exact derivatives against central differences."""

import numpy as np
import pytest

from tests.helpers.circuits import differences, ladder, model, reference, study

pytestmark = pytest.mark.kernel

STAGE = """
    .param vb=0.9 f=100MEG beta=110 drive=0.05
    VCC vcc 0 5
    VB bias 0 {vb}
    P1 in 0 port=1 z0=50 SIN(0 {drive} {f}) AC 1
    CIN in b 100p
    RB bias b 330
    Q1 c b e npn
    RE e 0 10
    LT vcc c 47n
    CT c 0 50p
    T1 c 0 t 0 z0=70 td=0.4n
    COUT t out 100p
    P2 out 0 port=2 z0=200
    .model npn NPN(IS=5e-16 BF={beta} VAF=45 IKF=0.25 RB=7 RBM=2 RE=0.5 RC=2.5 CJE=1.8p CJC=0.7p TF=25p PTF=20)
    .ac lin 3 50MEG 150MEG
    .sp lin 3 60MEG 160MEG
    .hb {f}
    """
VALUES = ["vb", "beta", "RE", "LT", "t1.td", "npn.cjc", "npn.rb", "p2.z0", "temp"]


def worst_error(built, method="east", x=None):
    """Relative to each derivative or, where that is tiny, to a thousandth of its measure's largest."""
    x = built.nominal if x is None else x
    found = built.evaluate(x[None], wrt=range(len(x)), method=method).gradients[0] * x
    expected = differences(lambda rows: built.evaluate(rows).values, x)
    scale = np.maximum(np.abs(expected), 1e-3 * np.abs(expected).max(axis=1, keepdims=True) + 1e-300)
    return (np.abs(found - expected) / scale).max()


@pytest.mark.parametrize("point", ["start", "centered"])
@pytest.mark.parametrize(("method", "tolerance"), [("east", 6e-7), ("fast", 1e-4)])
def test_all_statistical_parameters_of_the_doubler(point, method, tolerance):
    subject = study("doubler").with_values(reference("doubler")["points"][point]["design"])
    built = subject.model()
    assert len(built.parameters) == 34
    assert worst_error(built, method, subject.point(built)) < tolerance


@pytest.mark.parametrize("method", ["east", "fast"])
@pytest.mark.parametrize(
    "expression",
    ["hb.v(out)[1:3]", "hb.power(P2)[1] / hb.power(VCC)[0]", "hb.i(Q1)[2] * op.i(Q1) * ac.v(out)[1]"],
)
def test_harmonic_balance_with_its_tone_and_temperature_as_parameters(expression, method):
    assert worst_error(model(STAGE, expression, parameters=[*VALUES, "f", "drive"]), method) < 1e-4


def test_across_a_step():
    built = model(
        STAGE + ".step param drive list 0.01 0.2 0.4 0.8",
        "db(hb.v(out)[1] / drive)",
        "p1db(across(drive), across(m0))",
        parameters=VALUES,
    )
    assert worst_error(built) < 1e-5


def test_two_tones_and_factors_by_blocks():
    assert worst_error(study("mixer").model()) < 1e-5
    assert (
        worst_error(model(ladder(30), "mag(hb.v(out)[2])", parameters=["lsec", "cj", "R7", "d3.area"])) < 1e-5
    )


@pytest.mark.parametrize(
    "expression", ["op.power(Q1)", "ac.v(out)", "ac.i(Q1)", "sp.s(1,1)", "sp.delay(2,1)", "sp.k", "noise.nf"]
)
def test_gradients_and_hessians_through_the_operating_point(expression):
    built = model(STAGE, expression, parameters=["vb", "beta", "RE", "npn.rb", "temp"])
    x, wrt = built.nominal, range(5)
    assert worst_error(built) < 1e-5
    found = built.evaluate(x[None], wrt=wrt, method="hessian").hessians[0] * np.outer(x, x)
    expected = differences(lambda rows: built.evaluate(rows, wrt=wrt).gradients * x, x)
    assert np.abs(found - expected).max() < 1e-6 * np.abs(expected).max()


def test_outcomes_side_by_side_get_their_own_gradients():
    built = study("rectifier").model()
    rows = built.nominal * np.random.default_rng(1).uniform(0.9, 1.1, (11, 5))
    together = built.around(built.nominal, rows).evaluate(rows, wrt=range(5)).gradients * built.nominal
    alone = (
        np.concatenate([built.evaluate(row[None], wrt=range(5)).gradients for row in rows]) * built.nominal
    )
    assert np.abs(together - alone).max() < 1e-5 * np.abs(alone).max()
