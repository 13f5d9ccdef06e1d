"""Failure rates near 1e-6 with known answers. Each problem is a study and its exact rate."""

from pathlib import Path

import numpy as np
from scipy import integrate, special, stats

import hbopt


def study(fun, size, specs, tolerance=None, jac=None, **tables):
    names = [f"x{k}" for k in range(size)]
    model = hbopt.FunctionModel(fun, dict.fromkeys(names, 0.0), jac=jac, vectorized=True)
    tolerances = tables.pop("tolerances", {name: tolerance or {"normal": 1} for name in names})
    return hbopt.Study(model, specs=specs, tolerances=tolerances, **tables)


def direction(size, seed):
    vector = np.random.default_rng(seed).normal(size=size)
    return vector / np.linalg.norm(vector)


def plane():
    a = direction(30, 1)
    return study(lambda x: x @ a, 30, {"y": {"max": 4.75}}, jac=lambda x: a + 0 * x), stats.norm.sf(4.75)


def two_sides():
    """One spec, and no gradient at the nominal design."""
    a = direction(20, 2)
    return study(lambda x: (x @ a) ** 2, 20, {"y": {"max": 4.9**2}}), 2 * stats.norm.sf(4.9)


def hidden_region():
    """The nominal gradient points to the lesser of two regions."""
    a = direction(20, 3)
    b = direction(20, 4)
    b = (b - (a @ b) * a) / np.linalg.norm(b - (a @ b) * a)
    p, q = stats.norm.sf([5.0, 4.8])
    fun = lambda x: np.maximum(x @ a - 5.0, 6 * (x @ b - 4.8))  # noqa: E731
    return study(fun, 20, {"y": {"max": 0}}), p + q - p * q


def parabola():
    """Curved toward the nominal design, with two worst-case points."""
    rate = integrate.quad(lambda t: stats.norm.pdf(t) * stats.norm.sf(5.6 - 0.2 * t**2), -12, 12, epsabs=0)[0]
    return study(lambda x: x[:, 0] + 0.2 * x[:, 1] ** 2, 10, {"y": {"max": 5.6}}), rate


def bowl():
    """Curved a little in many directions: first order is off by a factor of 40."""
    density = lambda s: stats.chi2.pdf(s, 24) * stats.norm.sf(5.5 - 0.03 * s)  # noqa: E731
    fun = lambda x: x[:, 0] + 0.03 * (x[:, 1:] ** 2).sum(axis=1)  # noqa: E731
    return study(fun, 25, {"y": {"max": 5.5}}), integrate.quad(density, 0, 200, epsabs=0)[0]


def ring():
    return study(lambda x: np.hypot(x[:, 0], x[:, 1]), 12, {"y": {"max": 5.25}}), np.exp(-(5.25**2) / 2)


def sphere():
    return study(lambda x: (x**2).sum(axis=1), 20, {"y": {"max": 65}}), stats.chi2.sf(65, 20)


def corner():
    """A sum of uniform numbers near its largest value (Irwin and Hall)."""
    rate = sum((-1) ** k * special.comb(10, k) * (1.15 - k) ** 10 for k in range(2)) / special.factorial(10)
    return study(lambda x: x.sum(axis=1), 10, {"y": {"max": 10 - 2 * 1.15}}, {"uniform": 1}), rate


def pass_or_fail():
    """No gradients anywhere, and two regions."""
    a = direction(10, 5)
    return study(lambda x: 1.0 * (abs(x @ a) > 4.9), 10, {"y": {"max": 0.5}}), 2 * stats.norm.sf(4.9)


def correlated():
    matrix = [[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]]
    a = np.array([1.0, -2.0, 0.5])
    limit = 4.75 * np.sqrt(a @ matrix @ a)
    blocks = [{"names": ["x0", "x1", "x2"], "matrix": matrix}]
    return study(lambda x: x @ a, 3, {"y": {"max": limit}}, correlations=blocks), stats.norm.sf(4.75)


def with_bins():
    tolerances = {f"x{k}": {"normal": 0.5} for k in range(4)}
    tolerances["x4"] = {"discrete": [-1, 0, 1.5], "weights": [0.1, 0.89, 0.01]}
    rate = np.array([0.1, 0.89, 0.01]) @ stats.norm.sf(5.3 - np.array([-1, 0, 1.5]))
    return study(lambda x: x.sum(axis=1), 5, {"y": {"max": 5.3}}, tolerances=tolerances), rate


PROBLEMS = (
    *(plane, two_sides, hidden_region, parabola, bowl, ring, sphere),
    *(corner, pass_or_fail, correlated, with_bins),
)


def clamp_window(low, high):
    """A window on a diode's voltage, which has two failure regions and no closed form."""
    return hbopt.Study(
        Path(__file__).parents[1] / "data/saved_run_v1/clamp.cir",
        measures={"vout": "op.v(out)"},
        specs={"vout": {"min": low, "max": high}},
        tolerances={
            "supply": {"normal": "8%"},
            "R1": {"uniform": "10%"},
            "clamp.is": {"lognormal": "30%"},
            "clamp.n": {"normal": "0.5%"},
        },
    )


def mismatch(size, rate, seed=0, jac=True):
    """The worst of `size` independent offsets, of unlike sigmas and either sign: twice as many regions."""
    gains = 1 + 0.03 * np.random.default_rng(seed).normal(size=size)
    limit = stats.norm.isf(rate / size / 2)

    def slope(x):
        worst = np.argmax(abs(x * gains), axis=1)
        return np.sign(x) * gains * (np.arange(size) == worst[:, None])

    fun = lambda x: abs(x * gains).max(axis=1)  # noqa: E731
    exact = -np.expm1(np.log1p(-2 * stats.norm.sf(limit / gains)).sum())
    return study(fun, size, {"y": {"max": limit}}, jac=slope if jac else None), exact


def large_sphere(size=500):
    """A sum of squares of many tolerances, whose nearest failure is 25 sigmas away."""
    limit = stats.chi2.isf(1e-5, size)
    return study(lambda x: (x**2).sum(axis=1), size, {"y": {"max": limit}}, jac=lambda x: 2 * x), 1e-5
