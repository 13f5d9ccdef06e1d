"""Filters whose responses are known in closed form."""

import numpy as np

from tests.helpers.paths import EXAMPLES

CHEBYSHEV = EXAMPLES / "chebyshev" / "chebyshev.toml"


def prototype(order, ripple=None):
    """The element values g1..gn and the load of a Butterworth ladder, or a Chebyshev one (ripple in dB)."""
    a = np.sin((2 * np.arange(1, order + 1) - 1) * np.pi / (2 * order))
    if ripple is None:
        return 2 * a, 1.0
    beta = np.log(1 / np.tanh(ripple * np.log(10) / 40))
    gamma = np.sinh(beta / (2 * order))
    g = [2 * a[0] / gamma]
    for k in range(1, order):
        g.append(4 * a[k - 1] * a[k] / ((gamma**2 + np.sin(k * np.pi / order) ** 2) * g[-1]))
    return np.array(g), 1.0 if order % 2 else float(np.tanh(beta / 4) ** 2)


def ladder(order, omega=1.0, z0=1.0, ripple=None, kind="lowpass", width=0.1):
    """A doubly terminated LC ladder between the ports at `n0` and `out`, starting with a shunt branch."""
    values, load = prototype(order, ripple)
    nodes = [f"n{k}" for k in range(order // 2)] + ["out"]
    cards = ["ladder", f"P1 {nodes[0]} 0 port=1 z0={z0!r}", f"P2 out 0 port=2 z0={z0 * load!r}"]
    for k, g in enumerate(values.tolist()):
        series = k % 2
        a, b = (nodes[k // 2], nodes[k // 2 + 1]) if series else (nodes[k // 2], "0")
        own, dual = ("L", "C") if series else ("C", "L")
        size = g * (z0 if series else 1 / z0) / omega / (width if kind == "bandpass" else 1)
        middle = f"m{k}" if series else None
        if kind == "lowpass":
            cards.append(f"{own}{k + 1} {a} {b} {size!r}")
        elif kind == "highpass":
            cards.append(f"{dual}{k + 1} {a} {b} {1 / (size * omega**2)!r}")
        else:
            cards.append(f"{own}{k + 1} {a} {middle or b} {size!r}")
            cards.append(f"{dual}{k + 1} {middle or a} {b} {1 / (size * omega**2)!r}")
    return "\n".join(cards) + "\n"
