"""Gradients of harmonic-balance measures by the adjoint system (Bandler, Zhang, Song and Biernacki, 1990).

One solution of the transposed system gives each equation and each device sample a weight. The gradient is
the weighted change of the equations with the solution held. EAST differentiates them exactly; FAST perturbs
each parameter and takes the difference. The code is written once and runs again for each measure.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from hbopt._kernels.layout import ADJOINT, CLEAR
from hbopt.compiler import graph as g
from hbopt.compiler.assemble import Assembler, Targets
from hbopt.compiler.derivative import dependents, pull_back
from hbopt.compiler.graph import PER_SAMPLE, Expr, Scalar
from hbopt.simulator.balance.equations import Stage
from hbopt.simulator.balance.harmonic import Harmonic, Tap
from hbopt.simulator.balance.nonlinear import Seeds
from hbopt.simulator.network.bands import Band
from hbopt.simulator.network.equations import Combination, accumulate

_PERTURBATION = 1e-7


def tapped(harmonic: Harmonic) -> dict[Expr, tuple[int, int]]:
    """The leaves of the spectra that measures see, each with its tap and its place in that tap's cells."""
    found: dict[Expr, tuple[int, int]] = {}
    for index, tap in enumerate(harmonic.taps.values()):
        for place, part in enumerate([z.re for z in tap.lines] + [z.im for z in tap.lines]):
            if isinstance(part, Expr):
                found.setdefault(part, (index, place))
    return found


class Adjoint:
    """The adjoint of one balance in one program, for the parameters `wrt`."""

    def __init__(
        self, harmonic: Harmonic, stage: Stage, program: Assembler, wrt: Sequence[Expr], fast: bool
    ) -> None:
        self._balance, self._stage, self._program, self._wrt = harmonic.balance, stage, program, wrt
        self._taps: list[Tap] = list(harmonic.taps.values())
        self._places = tapped(harmonic)
        space = self._space = program.space
        self._seeds = space.reserve(self._balance.size * len(self._taps))
        # A parameter that is nominally zero has no scale to perturb it by.
        sizes = {p: abs(space.nominal.number(p)) for p in wrt if fast and space.nominal.number(p)}
        self._steps = {p: _PERTURBATION * (g.fabs(p) + 0.01 * size) for p, size in sizes.items()}
        self._exact = {p for p in wrt if p not in self._steps}
        self._results = space.reserve(len(wrt))
        self._code: list | None = None

    def gradient(self, weights: Mapping[Expr, Scalar]) -> list[Scalar]:
        """The gradient of a measure that has these derivatives with respect to the spectra's leaves."""
        program, space, size = self._program, self._space, self._balance.size
        own = [(weight, self._places[leaf]) for leaf, weight in weights.items() if leaf in self._places]
        if not own:
            return [0.0] * len(self._wrt)
        program.step(CLEAR, 0, self._seeds, self._seeds + size * len(self._taps))
        program.run(stores=[(weight, self._seeds + size * tap + place) for weight, (tap, place) in own])
        if self._code is None:
            start = len(program.steps)
            self._emit()
            self._code = program.steps[start:]
        else:
            program.steps += self._code
        kept = space.reserve(len(self._wrt))
        program.run(stores=[(space.cell(self._results + k), kept + k) for k in range(len(self._wrt))])
        return [space.cell(kept + k) for k in range(len(self._wrt))]

    def _emit(self) -> None:
        balance, program, space = self._balance, self._program, self._space
        devices = balance.devices
        shares = [self._band(index, band) for index, band in enumerate(balance.bands)]
        weights = [space.array(address) for address in devices.term_addresses]
        in_bands = [self._changes(seeds) for seeds in shares]
        single = [kind for kind in devices.kinds if not kind.frames]
        in_devices = [self._changes(list(zip(kind.terms, weights, strict=False))) for kind in single]

        keys = list(dict.fromkeys(key for changes in (*in_bands, *in_devices) for key in changes))
        first = space.reserve(len(keys))
        cells = {key: first + k for k, key in enumerate(keys)}

        def sums(changes: Mapping[Expr, Scalar]) -> Targets:
            return [(value, cells[key]) for key, value in changes.items()]

        program.step(CLEAR, 0, first, first + len(keys))
        for kind, changes in zip(single, in_devices, strict=True):
            self._stage.loops[kind].add(sums=sums(changes))
        in_frames: Seeds = []  # shared code is differentiated exactly, also for FAST
        for kind in devices.kinds:
            in_frames += self._stage.loops[kind].add_adjoint(weights, self._wrt) if kind.frames else []
        if not balance.is_linear:
            program.step(ADJOINT, self._stage.index)
        for band, changes in zip(balance.bands, in_bands, strict=True):
            program.run(band.count, sums=sums(changes))
        found = pull_back([(key, space.cell(address)) for key, address in cells.items()], self._exact)
        found |= {p: space.cell(cells[p]) / step for p, step in self._steps.items() if p in cells}
        found |= {p: found.get(p, 0.0) + slope for p, slope in pull_back(in_frames, set(self._wrt)).items()}
        program.run(stores=[(found.get(p, 0.0), self._results + k) for k, p in enumerate(self._wrt)])

    def _changes(self, seeds: Seeds) -> dict[Expr, Scalar]:
        """What to sum over the samples: weights for values that are the same in all, and FAST's differences."""
        changes = pull_back(seeds, self._exact, only=PER_SAMPLE)
        values = [value for value, _ in seeds]
        for p, step in self._steps.items():
            moved = g.substitute(values, {p: p + step})
            change = g.total(
                w * (new - old) for (old, w), new in zip(seeds, moved, strict=True) if new is not old
            )
            changes |= {} if g.is_zero(change) else {p: change}
        return changes

    def _band(self, index: int, band: Band) -> Seeds:
        """Seed the engine's adjoint, and return the weight that it then gives each coefficient of the network."""
        balance, size, spectra = self._balance, self._balance.size, self._balance.spectra
        flows = balance.network.flows
        factors = [band.read_complex(self._seeds + size * k).conj() for k in range(len(self._taps))]
        total: Combination = {}
        for tap, factor in zip(self._taps, factors, strict=True):
            for column, value in tap.weights[index].items():
                accumulate(total, column, value * factor)
        left, y = band.elimination.fold(total)
        stores: list[tuple[Scalar, int]] = []
        for start, columns in (
            (spectra.w_seeds, balance.unknowns),
            (spectra.flow_seeds, [f.column for f in flows]),
        ):
            for k, column in enumerate(columns):
                stores += band.write_complex(left[column].conj(), start + size * k) if column in left else ()
        self._program.define(band.count, stores)

        known = {
            row: band.read_complex(spectra.multipliers + size * k).conj()
            for k, row in enumerate(balance.rows[index])
        }
        multipliers = band.elimination.unfold(y, known)
        sums = [(band.rows[row], -factor) for row, factor in multipliers.items()]
        sums += [(tap.weights[index], factor) for tap, factor in zip(self._taps, factors, strict=True)]
        moving = self._moving(
            [part for entries, _ in sums for z in entries.values() for part in (z.re, z.im)]
        )
        x, seeds = balance.solutions[index], []
        for entries, factor in sums:
            for column, z in entries.items():
                if column in x and (z.re in moving or z.im in moving):
                    weight = factor * x[column]
                    seeds += [(z.re, weight.re), (z.im, g.neg(weight.im))]
        if self._moving([band.omega]):  # a flow is a current plus j omega times a charge
            for k in range(len(flows)):
                weight = band.read_complex(spectra.flow_weights + size * k).conj()
                seeds.append((band.omega, g.neg((weight * band.read_complex(spectra.charges + size * k)).im)))
        return seeds

    def _moving(self, values: Sequence[Scalar]) -> Collection[Scalar]:
        return set(dependents(values, set(self._wrt)))
