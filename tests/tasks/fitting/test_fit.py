"""Fits against closed forms, an independent NumPy model and SciPy's least squares."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import hbopt
from hbopt import HboptWarning
from hbopt.netlist.ports import renormalize
from hbopt.tasks.fitting.data import read_request
from hbopt.tasks.fitting.figures import stability_and_gain
from hbopt.tasks.fitting.precision import precision
from hbopt.tasks.fitting.problem import FitProblem
from hbopt.touchstone.data import SData
from tests.helpers.fitting import (
    ONE_PORT,
    TEE,
    TEE_BOUNDS,
    TEE_VALUES,
    TWO_PORTS,
    F,
    from_z,
    noisy,
    study,
    tee,
)
from tests.helpers.transistors import CASES, DATA, TARGETS, Reference

pytestmark = pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")
S = 2j * np.pi * F


def close(values, rel=1e-6):
    return pytest.approx(values, rel=rel, abs=0)


@pytest.mark.parametrize("name", CASES)
def test_transistors(name):
    case = Reference(name)
    fit = case.study.fit(seed=1)
    assert fit.error <= TARGETS[name]
    assert fit.error == close(case.error(fit.design)) == fit.cost
    assert [one.error for one in fit.minima] == close([case.error(one.design) for one in fit.minima])
    assert (len(fit.minima) > 1) == (name == "bfu520")
    start = case.study.space.to_unit(list(fit.design.values()))
    further = least_squares(lambda u: case.residuals(case.values(u)), start, bounds=(0, 1), max_nfev=20)
    assert 2 * further.cost > fit.error * (1 - 1e-5)


def test_hbt_values_agree_with_those_behind_the_data():
    case = Reference("hbt")
    fit, truth = case.study.fit(seed=2), case.study.space.design(case.study.space.start)
    assert all(abs(fit.design[name] - truth[name]) < 3.5 * fit.std[name] for name in truth)
    assert fit.std["a0"] < 0.005
    assert fit.correlation["re"]["ree"] == fit.correlation["ree"]["re"] < -0.9
    assert {"re", "ree"} <= set(fit.unresolved)
    assert not {"a0", "cs", "rb1"} & set(fit.unresolved)


@pytest.mark.kernel
def test_seed_alone_decides_the_result():
    data, subject = noisy(tee(), 0.01), study(TEE, TEE_BOUNDS)
    one = subject.fit(data, seed=5, threads=1)
    assert subject.with_values({"R1": 700}).fit(data, seed=5, threads=3).to_dict() == one.to_dict()
    assert pickle.loads(pickle.dumps(one)).design == one.design
    fresh = subject.fit(data)
    assert subject.fit(data, seed=fresh.seed).design == fresh.design


@pytest.mark.kernel
def test_annealing_alone_finds_an_easy_fit():
    fit = study(TEE, TEE_BOUNDS).fit(tee(), polish=False, chains=2, length=8000, seed=1)
    assert (fit.evaluations, fit.chains, fit.polished) == (16_000, 2, False)
    assert fit.design == close(TEE_VALUES, 0.02)


@settings(max_examples=8)
@given(st.lists(st.floats(0.2, 0.8), min_size=3, max_size=3), st.floats(10, 200), st.floats(10, 200))
def test_recovers_any_values_from_any_reference_impedances(u, first, second):
    subject = study(TEE, TEE_BOUNDS)
    values = subject.space.design(subject.space.from_unit(u))
    fit = subject.fit(tee(values, z0=[first, second]), seed=1)
    assert fit.design == close(values)
    assert fit.files[0].network().s == pytest.approx(tee(values, z0=[first, second]).s, abs=1e-8)


def test_renormalizing_keeps_an_open_and_a_short():
    s = np.array([[[1, 0], [0, -1]]], dtype=complex)
    assert renormalize(s, np.array([50.0, 50.0]), np.array([75.0, 20.0])) == pytest.approx(s)


@pytest.mark.kernel
def test_three_ports_with_their_own_impedances_and_every_scale():
    cards = (
        "P1 a 0 port=1 z0=75\nP2 b 0 port=2 z0=25\nV3 c 0 portnum 3\nR1 a m 1\nL1 b m 1\nC1 c m 1\nR2 m 0 1\n"
    )
    variables = {
        "R1": {"min": -100, "max": 1000, "scale": "quasilog"},
        "L1": {"min": 0, "max": "20n"},
        "C1": {"min": "10f", "max": "100p", "scale": "log"},
        "R2": {"min": -1000, "max": -60, "scale": "log"},
    }
    z = -300 + np.eye(3)[:, :, None] * np.array([33 + 0 * S, S * 4e-9, 1 / (S * 2e-12)])
    fit = hbopt.Study(hbopt.Circuit.parse("t\n" + cards), variables=variables).fit(from_z(z), seed=1)
    assert fit.design == close({"R1": 33, "L1": 4e-9, "C1": 2e-12, "R2": -300})
    assert len(fit.figures()) > 6


def test_data_from_zero_hertz_where_a_node_floats():
    data = from_z([[20 + 1 / (S * 1e-12) + 1 / (S * 3e-12)]])
    data = SData(np.r_[0, F], np.concatenate([[[[1]]], data.s]), data.z0)
    cards = ONE_PORT + "R1 a b 1\nC1 b c 1\nC2 c 0 3p\n"
    fit = study(cards, {"R1": (1, 1e3), "C1": (1e-14, 1e-10)}).fit(data, seed=1)
    assert fit.design == close({"R1": 20, "C1": 1e-12})
    assert fit.files[0].f[0] == 0


def test_a_crystal_resonance_in_a_long_sweep():
    f = np.linspace(9.98e6, 10.05e6, 801)
    s, values = 2j * np.pi * f, {"R1": 12, "L1": 0.01, "C1": 25.33e-15, "C0": 4e-12}
    data = from_z([[1 / (1 / (12 + s * 0.01 + 1 / (s * 25.33e-15)) + s * 4e-12)]], f)
    bounds = {"R1": (1, 1e3), "L1": (1e-3, 0.1), "C1": (2e-15, 2e-13), "C0": (1e-13, 1e-10)}
    fit = study(ONE_PORT + "R1 a x 1\nL1 x y 1\nC1 y 0 1\nC0 a 0 1\n", bounds).fit(data, seed=1)
    assert fit.design == close(values, 1e-4)
    assert len(fit.files[0].f) == 801


def test_a_delay_of_many_turns():
    gamma = (90 - 50) / (90 + 50) * np.exp(-2 * 2j * np.pi * (f := np.linspace(1e8, 6e9, 150)) * 1.3e-9)
    subject = study(ONE_PORT + "T1 a 0 b 0 z0=50 td=1n\nR1 b 0 1\n", {"T1.td": (0, 5e-9), "R1": (1, 1e3)})
    fit = subject.fit(SData(f, gamma[:, None, None], np.array([50.0])), seed=1)
    assert fit.design == close({"T1.td": 1.3e-9, "R1": 90})


@pytest.mark.kernel
def test_a_diode_at_several_biases():
    def at(volts):  # reverse biased: the depletion capacitance behind the series resistance
        return {
            "file": from_z([[4 + 1 / (S * 1.5e-12 / (1 + volts / 0.8) ** 0.4)]]),
            "set": {"bias": volts},
        }

    cards = ".param bias=0\nP1 a 0 port=1 dc={bias}\nD1 0 a var\n.model var d(cjo=1p rs=1)\n"
    bounds = {"var.cjo": (1e-13, 1e-11), "var.vj": (0.3, 2), "var.m": (0.1, 0.85), "var.rs": (0.1, 50)}
    fit = study(cards, bounds).fit([at(0.5), at(2), at(8)], seed=1)
    assert fit.design == close({"var.cjo": 1.5e-12, "var.vj": 0.8, "var.m": 0.4, "var.rs": 4}, 1e-5)
    assert [file.name for file in fit.files] == ["data", "data-2", "data-3"]


@pytest.mark.kernel
def test_separate_variables_and_shared_ones(tmp_path):
    data = [
        {"file": tee(TEE_VALUES | {"C1": 1e-12}), "name": "low"},
        {"file": tee(TEE_VALUES | {"C1": 3e-12}, F[::2]), "name": "high"},
    ]
    fit = study(TEE, TEE_BOUNDS).fit(data, separate=["c1"], seed=1)
    assert fit.values == close({"R1": 12, "L1": 2.5e-9, "C1@low": 1e-12, "C1@high": 3e-12})
    assert list(fit.design) == ["R1", "L1"]
    assert list(fit.std) == list(fit.correlation) == list(fit.values)
    paths = fit.save(tmp_path / "fitted.cir")
    assert [path.name for path in paths] == ["fitted-low.cir", "fitted-high.cir"]
    assert [hbopt.Circuit.load(path).value("C1") for path in paths] == close([1e-12, 3e-12])


@pytest.mark.parametrize("weights", [{"s11": 9, "S21": 0.25, "s12": 0}, "relative"])
def test_weights_and_band_give_scipys_optimum(weights):
    one, two = noisy(tee(), 0.05, 1), noisy(tee(), 0.05, 2)
    keep = (F >= 1e9) & (F <= 6e9)

    def residuals(x):
        model = tee(dict(zip(TEE_VALUES, x * list(TEE_VALUES.values()), strict=True))).s[keep]
        errors = []
        for data, share in ((one.s[keep], 1 / 4), (two.s[keep], 3 / 4)):
            w = (
                1 / np.mean(abs(data) ** 2, axis=0)
                if weights == "relative"
                else np.array([[9, 0], [0.25, 1]])
            )
            errors.append((model - data) * np.sqrt(w * share / keep.sum()))
        return np.ravel(errors).view(float)

    best = least_squares(residuals, np.ones(3), xtol=1e-14, ftol=1e-14)
    files = [one, {"file": two, "weight": 3}]
    fit = study(TEE, TEE_BOUNDS).fit(files, weights=weights, band=["1G", 6e9], seed=1)
    assert list(fit.design.values()) == close(best.x * list(TEE_VALUES.values()), 1e-5)
    assert fit.cost == close(2 * best.cost)
    plain = [np.sum(abs(tee(fit.design).s - data.s)[keep] ** 2) / keep.sum() for data in (one, two)]
    assert fit.error == close(np.mean(plain))


def test_huber_shrugs_off_wild_points():
    data = noisy(tee(), 0.002)
    data.s[[3, 11, 12]] += 1.5
    subject = study(TEE, TEE_BOUNDS)
    robust = subject.fit(data, huber=0.005, seed=1)
    assert robust.design == close(TEE_VALUES, 0.005)
    assert subject.fit(data, seed=1).design != close(TEE_VALUES, 0.05)
    size = abs(tee(robust.design).s - data.s)
    assert robust.cost == close(np.where(size < 0.005, size**2, 0.01 * size - 0.005**2).sum() / len(F))
    assert all(abs(robust.design[name] - value) < 4 * robust.std[name] for name, value in TEE_VALUES.items())


@pytest.mark.parametrize("options", [{}, {"weights": {"s21": 30}}, {"huber": 0.02}])
def test_deviations_match_the_scatter_of_repeated_measurements(options):
    subject = study(TEE, TEE_BOUNDS)
    problem = FitProblem(subject, read_request(subject, {"data": tee(), **options}))
    truth, found, claimed = subject.space.to_unit(list(TEE_VALUES.values())), [], []
    for seed in range(200):
        again = problem.of(
            read_request(subject, {"data": noisy(tee(), 0.03, seed, True), **options}).measurements
        )
        again.misfit().descend(point := truth[None].copy(), 1e-9, 100)
        found.append(point[0])
        claimed.append(precision(again, point[0], None))
    assert np.sqrt(np.mean([one.std**2 for one in claimed], axis=0)) == close(np.std(found, axis=0), 0.12)
    mean = np.mean([one.correlation for one in claimed], axis=0)
    assert mean == pytest.approx(np.corrcoef(np.transpose(found)), abs=0.15)
    if "huber" not in options:
        assert precision(problem, truth, 0.03).std == close(np.std(found, axis=0), 0.12)


def test_a_stated_uncertainty_has_the_closed_form():
    fit = study(ONE_PORT + "R1 a 0 1\n", {"R1": (1, 1e4)}).fit(
        from_z([[150 + 0 * F]]), uncertainty="2%", seed=1
    )
    slope = 2 * 50 / (150 + 50) ** 2
    assert fit.std["R1"] == close(0.02 * 0.5 / np.sqrt(2 * len(F)) / slope, 1e-3)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_warns_of_bounds_and_of_what_the_data_cannot_resolve(noise):
    cards = ONE_PORT + ".param unused=1\nR1 a b 1\nR2 b c 1\nL1 c 0 1\n"
    data = noisy(from_z([[40 + S * 2e-9]]), noise)
    with pytest.warns(HboptWarning, match=r"not resolvable from the data: R1 \(trades with R2\)"):
        fit = study(cards, {"R1": (0, 20), "R2": (0, 100), "L1": (0, 1e-8), "unused": (0, 1)}).fit(
            data, seed=1
        )
    assert fit.unresolved == ["R1", "R2", "unused"]
    assert fit.std["unused"] == close(12**-0.5)
    assert len(fit.minima) == 1
    with pytest.warns(HboptWarning, match=r"at a bound: L1 \(max\)"):
        fit = study(cards, {"R1": (0, 100), "L1": (0, 1e-9)}).fit(data, seed=1)
    assert (fit.design["L1"], fit.at_bound) == (1e-9, {"L1": "max"})


def test_lists_both_of_two_equal_minima():
    cards = ONE_PORT + "R1 a b 1\nC1 a b 1\nR2 b 0 1\nC2 b 0 1\n"
    data = noisy(from_z([[1 / (1 / 30 + S * 1e-12) + 1 / (1 / 80 + S * 6e-12)]]), 1e-4)
    bounds = {"R1": (1, 1e3), "R2": (1, 1e3), "C1": (1e-13, 1e-10), "C2": (1e-13, 1e-10)}
    with pytest.warns(HboptWarning, match="2 different sets of values fit equally well"):
        fit = study(cards, bounds).fit(data, seed=1)
    assert sorted(one.design["R1"] for one in fit.minima) == close([30, 80], 0.01)


def test_warns_of_a_circuit_that_cannot_fit():
    with pytest.warns(HboptWarning, match="the fit is poor"):
        study(ONE_PORT + "R1 a 0 1\n", {"R1": (1, 1e3)}).fit(from_z([[S * 2e-9]]), seed=1)


def test_too_few_data_do_not_claim_precision():
    with pytest.warns(HboptWarning, match="only 2 numbers for 3 variables"):
        subject = study(ONE_PORT + "R1 a b 1\nC1 b c 1\nL1 c 0 1\n", TEE_BOUNDS)
        fit = subject.fit(from_z([[[30 + 20j]]], [1e9]), seed=1)
    assert "L1" in fit.unresolved
    assert fit.std["R1"] > 0.01


def test_points_without_a_solution_are_counted():
    cards = ONE_PORT + ".param x=4\nR1 a 0 {10*sqrt(x)}\n"
    with pytest.warns(HboptWarning, match="could not be solved at"):
        fit = study(cards, {"x": (-100, 20)}).fit(from_z([[30 + 0 * F]]), seed=1)
    assert fit.design == close({"x": 9})
    assert fit.unconverged > 0


def test_a_callback_stops_with_the_best_so_far():
    steps = []
    fit = study(TEE, TEE_BOUNDS).fit(
        noisy(tee(), 0.01), seed=1, callback=lambda step: steps.append(step) or True
    )
    assert (len(steps), fit.chains, fit.converged) == (1, 1, False)
    assert (steps[0].design, steps[0].error) == (fit.design, fit.cost)


def test_a_network_is_data_and_k_and_gain_are_scikit_rfs():
    import skrf

    network = skrf.Network(str(DATA["hbt"]))
    k, gain = stability_and_gain(network.s)
    assert (k, gain) == (close(network.stability), close(network.max_gain))
    cards = TWO_PORTS + "R1 a b 1\nR2 b 0 1\n"
    pad = from_z([[80 + 0 * F, 60 + 0 * F], [60 + 0 * F] * 2], z0=75)
    given = skrf.Network(f=F, f_unit="Hz", s=pad.s, z0=75, name="pad")
    fit = study(cards, {"R1": (1, 1e3), "R2": (1, 1e3)}, fit={"data": given}).fit(seed=1)
    assert fit.design == close({"R1": 20, "R2": 60})
    assert {"Stability factor", "Maximum gain"} <= {figure.title for figure in fit.figures()}
    assert len(fit.plot().data) > 10
