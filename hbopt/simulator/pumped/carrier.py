"""Small signals about a free-running oscillation.

Its conversion matrix is singular at the carrier, since a shift in time costs nothing. So the matrix is solved with the
probe still holding the two sidebands of the fundamental, and the probe is then modulated in amplitude and in phase
until it draws no current at either. A constant change of phase should draw none; what it does draw is an error of
sampling, which would flatten the noise close to the carrier, and is taken off at every offset.
"""

from __future__ import annotations

from hbopt.compiler.phasor import Cx
from hbopt.simulator.pumped.chain import Chain
from hbopt.simulator.pumped.conversion import Solution, Sparse
from hbopt.simulator.pumped.offsets import Sweeps

_AMPLITUDE, _PHASE = (Cx(1.0), Cx(1.0)), (Cx(0.0, 1.0), Cx(0.0, -1.0))  # at the upper and the lower sideband


class Carrier:
    """The solver of an oscillator's conversion matrix, as if there were no probe."""

    def __init__(self, sweeps: Sweeps) -> None:
        self._conversion = conversion = sweeps.conversion
        self._probe = [(conversion.network.states[-1], conversion.sidebands.find([k])) for k in (1, -1)]
        still = sweeps.new([0.0], needed_by_all=True)
        shifted = self._modulated(still.chain, _PHASE)
        self._errors = [still.phasors(shifted[entry]).items[0] for entry in self._probe]

    def _modulated(self, chain: Chain, kind: tuple[Cx, Cx]) -> Solution:
        return self._conversion.solve(
            chain, dict(zip(self._probe, kind, strict=True)), closely=kind is _PHASE
        )

    def solve(self, chain: Chain, right: Sparse, *, adjoint: bool = False) -> Solution:
        """As `Conversion.solve`."""
        amplitude, phase = self._modulated(chain, _AMPLITUDE), self._modulated(chain, _PHASE)
        a, c = (amplitude[entry] for entry in self._probe)
        b, d = (phase[entry] - error for entry, error in zip(self._probe, self._errors, strict=True))
        scale = (a * d - b * c).inverse()
        if adjoint:
            weights = {entry: z.conj() for entry, z in right.items()}
            u, v = amplitude.weighted(weights), phase.weighted(weights)
            added = [((v * c - u * d) * scale).conj(), ((u * b - v * a) * scale).conj()]
        else:
            held = self._conversion.solve(chain, right)
            u, v = (held[entry] for entry in self._probe)
            by_amplitude, by_phase = (v * b - u * d) * scale, (u * c - v * a) * scale
            added = [by_amplitude * x + by_phase * y for x, y in zip(_AMPLITUDE, _PHASE, strict=True)]
        return self._conversion.solve(
            chain, {**right, **dict(zip(self._probe, added, strict=True))}, adjoint=adjoint
        )
