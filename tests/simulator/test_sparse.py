"""Numeric sparse LU gives what unrolled elimination gives, and what SciPy gives for a large network."""

import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import spsolve

import hbopt
from hbopt.models.circuit import CircuitModel
from hbopt.simulator.network import sparse

ACTIVE = """.param beta=80
VB bias 0 0.8
RB bias n1 300
Q1 c n1 0 npn
RC vcc c 300
VCC vcc 0 3
CC c n4 2p
D1 n5 0 dio
T1 n2 0 n6 0 z0=60 td=0.2n
G1 n3 0 n2 0 2m
.model npn NPN(IS=1e-15 BF={beta} RB=9 CJE=0.3p CJC=0.1p TF=10p)
.model dio D(IS=1e-8 CJO=0.2p)
"""


def random_circuit(seed, active):
    """A ring of resistors, with capacitors and inductors as chords."""
    rng, size = np.random.default_rng(seed), 9
    lines = ["* Random", "P1 in 0 port=1 AC 1 SIN(0 0.2 1G)", "C0 in n0 5p", "P2 n7 0 port=2"]
    for k in range(size):
        a, b = rng.choice(size, 2, replace=False)
        lines += [
            f"R{k} n{k} n{(k + 1) % size} {rng.uniform(200, 900)}",
            f"CG{k} n{k} 0 {rng.uniform(0.1, 1)}p",
        ]
        lines += [f"L{k} n{a} x{k} {rng.uniform(1, 30)}n", f"CX{k} x{k} n{b} {rng.uniform(0.2, 3)}p"]
    lines += [
        ".ac dec 3 10MEG 10G",
        ".sp lin 3 0 2G",
        ".noise v(n7) p1 list 1G",
        ".hb 1G",
        ".options hbint numfreq=4",
    ]
    return hbopt.Circuit.parse("\n".join(lines) + "\n" + ACTIVE * active)


SMALL = {
    "op": "op.v(n3)",
    "ac": "ac.v(n7)",
    "i": "ac.i(l2)",
    "s": "sp.s(2,1)",
    "nf": "noise.nf",
    "t": "ac.delay(n7)",
}


@pytest.mark.parametrize(
    ("seed", "active", "parameters", "method", "kept"),
    [
        (0, True, [], "east", 10**6),
        (1, True, ["beta"], "east", 0),  # a constant network, and one set of factors at a time
        (2, True, ["r3", "l1", "beta"], "east", 10**6),
        (3, True, ["r3", "cx2"], "east", 0),
        (4, False, ["r3", "cx2"], "hessian", 0),
    ],
)
def test_all_choices_of_solver_agree(seed, active, parameters, method, kept, monkeypatch):
    measures = SMALL | ({} if method == "hessian" else {"hb": "hb.v(n7)", "p": "hb.power(p2)[1]"})

    def responses():
        model = CircuitModel(random_circuit(seed, active), parameters, measures)
        rows = model.nominal * np.random.default_rng(seed).uniform(0.8, 1.2, (5, len(parameters)))
        batch = model.evaluate(rows, wrt=range(len(parameters)), method=method, threads=1)
        assert batch.ok.all()
        found = [batch.values[..., None]] + ([batch.gradients * model.nominal] if parameters else [])
        if method == "hessian":
            found.append((batch.hessians * np.outer(model.nominal, model.nominal)).reshape(5, -1, 4))
        return np.concatenate(found, axis=2), model

    unrolled, _ = responses()
    for name, value in (("FEWEST_COLUMNS", 0), ("FEWEST_UPDATES", 0), ("_MOST_KEPT", kept)):
        monkeypatch.setattr(sparse, name, value)
    numeric, model = responses()
    assert isinstance(model.solver.compiled.point.op.balance.bands[0].elimination, sparse.SparseLU)
    for output in model.outputs.values():
        part = unrolled[:, output.columns]
        assert np.abs(numeric[:, output.columns] - part).max() <= 1e-8 * np.abs(part).max()


def mesh(side):
    """Its cards, and its resistors and capacitors as arrays."""
    rng, nodes = np.random.default_rng(side), np.arange(side * side).reshape(side, side)
    ends = np.hstack([[nodes[1:].ravel(), nodes[:-1].ravel()], [nodes[:, 1:].ravel(), nodes[:, :-1].ravel()]])
    ohms, farads = rng.uniform(1, 9, ends.shape[1]), rng.uniform(1e-15, 9e-15, nodes.size)
    cards = [f"R{k} n{a} n{b} {r}" for k, (a, b, r) in enumerate(zip(*ends, ohms, strict=True))]
    cards += [f"C{k} n{k} 0 {c}" for k, c in enumerate(farads)]
    return (
        "\n".join(["* Mesh", "I1 0 n0 AC 1", "RL n0 0 50", *cards, ".ac dec 2 10MEG 10G"]),
        ends,
        ohms,
        farads,
    )


def test_a_mesh_matches_scipy_with_its_gradient_and_far_from_its_nominal_values():
    text, (a, b), ohms, farads = mesh(24)

    def exact(r5, f, driven=0):
        y, each = 1 / np.where(np.arange(ohms.size) == 5, r5, ohms), np.arange(farads.size)
        values = np.concatenate([y, y, -y, -y, 2j * np.pi * f * farads, [0.02]])
        matrix = coo_matrix((values, (np.r_[a, b, a, b, each, 0], np.r_[a, b, b, a, each, 0]))).tocsc()
        return spsolve(matrix, 1.0 * (each == driven))

    circuit = hbopt.Circuit.parse(text)
    result = hbopt.simulate(circuit)
    assert [v[-1] for v in map(result.ac.v.get, [f"n{k}" for k in range(576)])] == pytest.approx(
        exact(ohms[5], 1e10), rel=1e-10
    )
    model = CircuitModel(circuit, ["r5"], {"v": "ac.v(n575)[4]"})
    batch = model.evaluate(np.array([[3.0], [1e-6], [1e9]]), wrt=[0])
    expected = [exact(r, 1e9)[-1] for r in (3.0, 1e-6, 1e9)]
    assert model.outputs["v"].take(batch.values) == pytest.approx(expected, rel=1e-7)
    across = [x[a[5]] - x[b[5]] for x in (exact(3.0, 1e9), exact(3.0, 1e9, 575))]  # by reciprocity
    assert complex(*batch.gradients[0, :, 0]) == pytest.approx(np.prod(across) / 3.0**2, rel=1e-6)


def test_a_large_singular_network_is_named():
    text = mesh(24)[0] + "\nE1 x 0 x 0 1\nRX x n3 1k"
    with pytest.raises(hbopt.SolveError, match="singular"):
        hbopt.simulate(hbopt.Circuit.parse(text))
