"""The stable design that has the same gain as an unstable one.

A pole and its mirror image in the right half plane give the same gain at every frequency. An active filter
therefore has unstable designs that meet a gain target as well as the stable one, and the way downhill often
leads to them. A wall at the imaginary axis would only stop the optimizer there, so the poles are mirrored
afterwards: the variables are fitted to the characteristic polynomial that the mirrored poles would have.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from hbopt.errors import HboptError, quiet
from hbopt.models.base import Array
from hbopt.simulator.linear import determinant
from hbopt.simulator.linear.determinant import Complexes, log_determinant, log_product
from hbopt.simulator.linear.pencil import undriven

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

_PARTS = {"resistor": "r", "capacitor": "c", "inductor": "l"}
_PASSIVE = (*_PARTS, "coupling", "vsource", "isource", "port", "diode")
_MARGINAL = 1e-9  # a real part this small, against the pole's size, is on the axis
_STAGES = ((0.25, 3), (0.5, 3), (0.75, 3), (1.0, 20))  # how far the poles have moved, and the fit's steps
_POINTS = 24  # of the sweep, at which polynomials are compared


class PoleMirror:
    """Mirrors the poles of a study's designs, if its circuit is active and lumped, and has a sweep."""

    def __init__(self, study: Definition) -> None:
        self._space, self._circuit = study.space, None
        self._known: dict[bytes, Complexes] = {}
        circuit = None if study.subject.benched or study.stability is False else study.circuit
        if circuit is not None and (sweep := circuit.ac or circuit.sp or circuit.noise):
            self._omega = 2 * math.pi * np.array([f for f in sweep.frequencies if f > 0])
            if (study.space.min < 0).any() or any(
                e.device not in _PASSIVE
                or (e.device in _PARTS and circuit.value(f"{name}.{_PARTS[e.device]}") < 0)
                for name, e in circuit.elements.items()
            ):
                self._circuit = circuit

    def _blocks(self, values: Array) -> list[Array] | None:
        if self._circuit is None:
            return None
        try:
            with quiet():
                return determinant.blocks(undriven(self._circuit.with_values(self._space.design(values))))
        except HboptError:
            return None

    def _growing(self, values: Array) -> Complexes:
        """The poles in the right half plane, as far as they can be known."""
        if (key := values.tobytes()) not in self._known:
            with np.errstate(all="ignore"):
                roots = determinant.find_roots(parts) if (parts := self._blocks(values)) else None
            poles = roots.values if roots else np.zeros(0, complex)
            self._known[key] = poles[poles.real > _MARGINAL * np.abs(poles)]
        return self._known[key]

    def is_stable(self, values: Array) -> bool:
        """False if the design has poles to mirror."""
        return not self._growing(values).size

    def mirrored(self, values: Array) -> Array:
        """The design whose poles come nearest to this one's, with those on the right mirrored to the left."""
        from scipy.optimize import least_squares

        poles, u = self._growing(values), np.clip(self._space.to_unit(values), 0, 1)
        omega = np.append(self._omega[:: 1 + self._omega.size // _POINTS], np.abs(poles))
        points = (1j + 0.05) * omega  # clear of the poles that are to be

        def misfit(u: Array, goal: Complexes) -> Array:
            if not (parts := self._blocks(self._space.from_unit(u))):
                return np.full(2 * points.size, 10.0)
            logs = log_determinant(parts, points) - wanted
            ratios = np.exp(logs - logs.real.max())
            errors = (
                ratios * (np.vdot(ratios, goal).real / np.vdot(ratios, ratios).real) - goal
            )  # best scaled
            return np.nan_to_num(np.concatenate([errors.real, errors.imag]), nan=10.0)

        with np.errstate(all="ignore"):
            mirror = log_product(-poles, points) - log_product(poles, points)
            wanted = log_determinant(self._blocks(values) or [], points) + mirror
            # In stages, since a polynomial and its mirror image can be too unlike for a local fit.
            for part, most in _STAGES:
                goal = part + (1 - part) * np.exp(-mirror)
                u = least_squares(
                    misfit, u, bounds=(0, 1), x_scale=0.1, ftol=1e-3, xtol=1e-4, max_nfev=most, args=(goal,)
                ).x
        return self._space.from_unit(u)
