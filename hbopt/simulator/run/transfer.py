"""The transfer function H(s) of a lumped circuit: its poles, zeros and coefficients."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.errors import InputError, SolveError, warn
from hbopt.netlist import Circuit
from hbopt.results import Cell, Figure, Quantity, Result, Table, Trace
from hbopt.simulator.linear import determinant
from hbopt.simulator.linear.determinant import Complexes, Reals, log_determinant, log_product
from hbopt.simulator.linear.pencil import pencil

_SAME_ROOT = 1e-11  # relative distance at which a zero cancels a pole
_ACCURATE = 1e-5
_USABLE = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class TransferFunction(Result):
    """A rational transfer function, as its poles, zeros and gain. Call it with values of s to evaluate it.

    H(s) = gain (s - zeros[0]) (s - zeros[1]) ... / ((s - poles[0]) (s - poles[1]) ...), with s in rad/s.
    `hidden` are natural frequencies that the input does not reach or the output does not see.
    `error` is the largest relative difference found between H(s) and the circuit's own equations.
    """

    name: str
    zeros: Complexes
    poles: Complexes
    hidden: Complexes
    error: float
    _log_gain: complex

    title = "Transfer function"

    def __call__(self, s: ArrayLike) -> Any:
        points = np.ravel(np.asarray(s, dtype=complex))
        with np.errstate(all="ignore"):
            logs = self._log_gain + log_product(self.zeros, points) - log_product(self.poles, points)
            return np.exp(logs).reshape(np.shape(s))[()]

    @property
    def gain(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.exp(self._log_gain.real) * math.cos(self._log_gain.imag))

    @property
    def order(self) -> int:
        """The number of poles."""
        return self.poles.size

    @property
    def stable(self) -> bool:
        """Whether all natural frequencies, the hidden ones too, lie in the left half plane."""
        return bool((np.append(self.poles, self.hidden).real < 0).all())

    @property
    def numerator(self) -> Reals:
        """The coefficients, from the highest power of s down."""
        with np.errstate(all="ignore"):
            return self.gain * _expanded(self.zeros) + 0.0

    @property
    def denominator(self) -> Reals:
        """The coefficients, from the highest power of s down; the first is 1."""
        return _expanded(self.poles)

    @property
    def system(self) -> Any:
        """H(s) as a `scipy.signal.ZerosPolesGain`; its `to_tf()` and `to_ss()` give the other forms."""
        from scipy.signal import ZerosPolesGain

        return ZerosPolesGain(self.zeros, self.poles, self.gain)

    @property
    def text(self) -> str:
        """H(s) in factors of first and second order."""
        above, below = " * ".join([f"{self.gain:.7g}", *_factors(self.zeros)]), _factors(self.poles)
        return above + (f" / ({' * '.join(below)})" if below[1:] else f" / {below[0]}" if below else "")

    def to_dict(self) -> dict[str, Any]:
        roots = {"poles": self.poles, "zeros": self.zeros, "hidden": self.hidden}
        return {
            "name": self.name,
            "order": self.order,
            "stable": self.stable,
            "gain": self.gain,
            **{key: np.column_stack([z.real, z.imag]).tolist() for key, z in roots.items()},
            "numerator": self.numerator.tolist(),
            "denominator": self.denominator.tolist(),
            "text": self.text,
            "error": self.error,
        }

    def tables(self) -> list[Table]:
        summary: list[tuple[str, Cell]] = [
            ("H(s)", self.name),
            ("Order", self.order),
            ("Stable", self.stable),
        ]
        if self.poles.all():
            summary.append(("Gain at DC", float(self(0.0).real) + 0.0))
        summary.append(("Relative error", f"{self.error:.1e}"))
        factors = [("H(s) =", f"{self.gain:.7g}")]
        factors += [(sign, f) for sign, z in (("*", self.zeros), ("/", self.poles)) for f in _factors(z)]
        columns = [[f"{c:.10g}" for c in side[::-1]] for side in (self.numerator, self.denominator)]
        powers = [
            [f"s^{k}", *(column[k] if k < len(column) else "" for column in columns)]
            for k in reversed(range(max(map(len, columns))))
        ]
        return [
            Table("", (), summary),
            Table("Factors, with s in rad/s", (), factors),
            _root_table("Poles", self.poles),
            _root_table("Zeros", self.zeros),
            _root_table("Natural frequencies that do not show in H(s)", self.hidden),
            Table("Coefficients", ("Power", "Numerator", "Denominator"), powers),
        ]

    def figures(self) -> list[Figure]:
        roots = np.append(self.poles, self.zeros)
        sizes = np.abs(roots[roots != 0]) if roots.any() else np.ones(1)
        beside = np.abs(roots.imag[:, None] + roots.real[:, None] * np.linspace(-4, 4, 16)).ravel()
        omega = np.geomspace(sizes.min() / 30, sizes.max() * 30, 400)
        omega = np.union1d(omega, beside[beside > omega[0]] * (1 + 1e-6))
        f, h = omega / (2 * math.pi), self(1j * omega)
        with np.errstate(all="ignore"):
            decibels, degrees = 20 * np.log10(np.abs(h)), np.degrees(np.unwrap(np.angle(h)))
        plane = [
            Trace(label, z.real, z.imag, "points")
            for label, z in (("poles", self.poles), ("zeros", self.zeros))
            if z.size
        ]
        return [
            Figure("Magnitude", [Trace(self.name, f, decibels)], "Frequency (Hz)", "|H| (dB)", xlog=True),
            Figure("Phase", [Trace(self.name, f, degrees)], "Frequency (Hz)", "Phase (deg)", xlog=True),
            *([Figure("Poles and zeros", plane, "Real (rad/s)", "Imaginary (rad/s)")] if plane else []),
        ]


def _sections(roots: Complexes) -> list[list[float]]:
    """The coefficients of a factor for each real root and each pair."""
    upper = roots[roots.imag >= 0]
    return [[1.0, -2 * z.real, abs(z) ** 2] if z.imag else [1.0, -z.real] for z in upper]


def _expanded(roots: Complexes) -> Reals:
    product = np.ones(1)
    for section in _sections(roots):
        product = np.convolve(product, section)
    return product + 0.0


def _factors(roots: Complexes) -> list[str]:
    """The factors as text, with equal ones gathered into a power."""
    counts: dict[str, int] = {}
    for section in _sections(roots):
        first, *others = ("s^2", " * s", "") if len(section) == 3 else ("s", "")
        pairs = zip(section[1:], others, strict=True)
        terms = "".join(f" {'-' if c < 0 else '+'} {abs(c):.7g}{power}" for c, power in pairs if c)
        text = f"({first}{terms})" if terms else first
        counts[text] = counts.get(text, 0) + 1
    return [text if count == 1 else f"{text}^{count}" for text, count in counts.items()]


def _root_table(title: str, roots: Complexes) -> Table:
    rows: list[list[Cell]] = [
        [
            f"{z.real:.7g}" + (f" +/- {z.imag:.7g}j" if z.imag else ""),
            Quantity(abs(z) / (2 * math.pi), "Hz"),
            None if not z.imag else abs(z) / (-2 * z.real) if z.real else math.inf,
            "right half plane" if z.real > 0 else "",
        ]
        for z in roots[roots.imag >= 0]
    ]
    return Table(title, ("s (rad/s)", "Frequency", "Q", ""), rows)


def _cancelled(zeros: Complexes, poles: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """The zeros and the poles without those that they share, and the shared ones."""
    shared = np.zeros(poles.size, bool)
    for k, pole in enumerate(poles):
        gaps = np.where(np.sign(zeros.imag) == np.sign(pole.imag), np.abs(zeros - pole), np.inf)
        if gaps.min(initial=np.inf) <= _SAME_ROOT * abs(pole):
            zeros, shared[k] = np.delete(zeros, gaps.argmin()), True
    return zeros, poles[~shared], poles[shared]


def _solve(matrices: Reals, name: str) -> tuple[TransferFunction, float]:
    """H(s), and how far its least certain root may be off."""
    below, above = determinant.blocks(matrices[:, :-1, :-1]), determinant.blocks(matrices)
    if not below or (natural := determinant.find_roots(below)) is None:
        raise SolveError("the circuit's equations are singular at every frequency")
    if not above or (nulls := determinant.find_roots(above)) is None:
        raise InputError(
            f"{name} is zero at every frequency: the input does not reach the output, or cancels there"
        )
    zeros, poles, hidden = _cancelled(nulls.values, natural.values)
    points = determinant.check_points(np.append(zeros, poles))
    logs = log_determinant(above, points) - log_determinant(below, points)
    logs += log_product(poles, points) - log_product(zeros, points)
    size = float(np.median(logs.real))
    turn = math.pi * (np.median(np.cos(logs.imag)) < 0)
    error = float(np.nan_to_num(np.abs(np.exp(logs - complex(size, turn)) - 1).max(), nan=np.inf))
    found = TransferFunction(name, zeros, poles, hidden, error, complex(size, turn))
    return found, max(natural.doubt, nulls.doubt)


def _warn_of_errors(found: TransferFunction, doubt: float) -> None:
    if not found.error <= _ACCURATE:
        warn(
            f"H(s), of order {found.order}, differs from the circuit's equations by up to "
            f"{found.error:.1e} of its value: rounding errors hide some of its poles or zeros"
        )
    elif doubt > _USABLE:
        warn(f"some poles or zeros nearly coincide, and each alone is uncertain by {doubt:.0e} of its size")
    points = determinant.check_points(found.poles)
    points = points[np.abs(points) <= 2 * np.abs(found.poles).max(initial=1.0)]
    ratio = np.polyval(found.numerator, points) / np.polyval(found.denominator, points)
    if not np.abs(ratio / found(points) - 1).max(initial=0.0) <= _USABLE:
        warn(
            f"the coefficients of this H(s), of order {found.order}, need more digits or range than "
            "floating point has: use its poles and zeros"
        )


def transfer_function(
    circuit: Circuit | str | os.PathLike[str], output: str, source: str | None = None
) -> TransferFunction:
    """The transfer function H(s) of a lumped circuit, linearized at its operating point.

    Parameters
    ----------
    circuit : Circuit or path
        The circuit, or its netlist file. It may have no lines, delays or tables of S-parameters.
    output : str
        A node, "v(a,b)", "i(element)" or "s(2,1)".
    source : str, optional
        The independent source that is the input; by default the one with an AC value.

    Returns
    -------
    TransferFunction
        Its `poles` and `zeros` are in rad/s, and H is in the output's unit over the source's. A warning says
        where the result is not accurate.

    Examples
    --------
    >>> import hbopt
    >>> lowpass = hbopt.Circuit().add("V1 in 0 AC 1").add("R1 in out 1k").add("C1 out 0 1u")
    >>> print(hbopt.transfer_function(lowpass, "out").text)
    1000 / (s + 1000)
    """
    if not isinstance(circuit, Circuit):
        circuit = Circuit.load(circuit)
    for step in circuit.steps:
        warn(f"H(s) takes the netlist's own value of '{step.name}', not its steps", step.where)
    equations = pencil(circuit, output, source)
    with np.errstate(all="ignore"):
        found, doubt = _solve(*equations)
        _warn_of_errors(found, doubt)
    return found
