"""Sweeps of the offset frequency: one chain of calculations, run for each offset in turn."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import numpy as np

from hbopt.compiler.assemble import Assembler
from hbopt.compiler.graph import Expr, Scalar
from hbopt.compiler.phasor import Cx
from hbopt.language.tree import FREQUENCY, Vector
from hbopt.simulator.pumped.chain import Call, Chain, Emitter, Slot
from hbopt.simulator.pumped.conversion import Conversion


class OffsetSweep:
    """A chain that works on the conversion matrix, and what measures keep of it at each offset."""

    def __init__(self, conversion: Conversion, offsets: Sequence[float], kept: Chain) -> None:
        self.conversion, self.offsets, self.kept = conversion, offsets, kept
        self.chain = kept.sibling()
        self._results: list[tuple[Scalar, Slot]] = []
        self.homes: dict[Expr, int] = {}  # the number of each leaf's offset

    def local(self, value: Cx) -> Cx:
        """A coefficient of the network by sideband, with the sign of each frequency, as this chain reads it."""
        return self.conversion.local(self.chain, self.conversion.signed(value))

    def keep(self, value: Scalar) -> list[Scalar]:
        """A single value of the chain, at each offset."""
        if not isinstance(value, Expr):
            return [value] * len(self.offsets)
        first = self.kept.reserve(len(self.offsets))
        self._results.append((value, first))
        leaves = [self.kept.read(first.after(k), array=False) for k in range(len(self.offsets))]
        self.homes.update({leaf: k for k, leaf in enumerate(leaves)})
        return list(leaves)

    def vector(self, items: Sequence[Scalar | Cx]) -> Vector:
        return Vector(tuple(items), np.array(self.offsets), FREQUENCY)

    def phasors(self, value: Cx) -> Vector:
        return self.vector(list(map(Cx, self.keep(value.re), self.keep(value.im))))

    @cached_property
    def calls(self) -> list[Call]:
        """One for each offset. Nothing more may be kept after this."""
        chain, first = self.chain, self.chain.reserve(len(self._results))
        chain.store(1, [(value, first.after(k)) for k, (value, _) in enumerate(self._results)])
        cells = [(chain.read(first.after(k), array=False), at) for k, (_, at) in enumerate(self._results)]
        calls = []
        for k, offset in enumerate(self.offsets):
            after = chain.sibling()
            after.store(1, [(cell, at.after(k)) for cell, at in cells])
            calls.append(Call(self.conversion.loader(offset), [self.conversion.coefficients, chain], after))
        return calls


class Sweeps:
    """All the sweeps about one periodic solution. A sweep may use what an earlier one has kept."""

    def __init__(self, conversion: Conversion) -> None:
        self.conversion = conversion
        self._kept = conversion.coefficients.sibling()
        self._sweeps: list[OffsetSweep] = []
        self._needed_by_all: list[OffsetSweep] = []
        self._closed = False

    def new(self, offsets: Sequence[float], *, needed_by_all: bool = False) -> OffsetSweep:
        sweep = OffsetSweep(self.conversion, offsets, self._kept)
        (self._needed_by_all if needed_by_all else self._sweeps).append(sweep)
        return sweep

    def leaves(self) -> list[Expr]:
        return [leaf for sweep in self._sweeps for leaf in sweep.homes]

    def emit(
        self, program: Assembler, outside: Collection[Expr]
    ) -> Callable[[Mapping[Expr, Scalar]], dict[Expr, Expr]]:
        """Add the steps of all sweeps. The nominal solution must be known.

        Returns what adds the steps for one measure's gradient. That takes the derivatives with respect to `leaves`,
        and gives those with respect to `outside`, in cells that the next measure uses again.
        """
        conversion, sweeps = self.conversion, [*self._needed_by_all, *self._sweeps]
        if not self._closed:
            conversion.close(list({offset for sweep in sweeps for offset in sweep.offsets}))
            self._closed = True
        emitter, waveforms = Emitter(program, len(program.pumped), outside), conversion.waveforms.chain
        emitter.run(waveforms)
        for sweep in sweeps:
            for call in sweep.calls:
                emitter.call(call)
        program.pumped.append(conversion.plan)

        def backwards(weights: Mapping[Expr, Scalar]) -> dict[Expr, Expr]:
            own = [(leaf, sweep) for sweep in self._sweeps for leaf in weights if leaf in sweep.homes]
            if not own:
                return {}
            emitter.clear(self._kept, waveforms, outside=True)
            program.run(stores=[(weights[leaf], self._kept.slots[leaf].weights) for leaf, _ in own])
            for sweep, k in dict.fromkeys((sweep, sweep.homes[leaf]) for leaf, sweep in own):
                emitter.call(sweep.calls[k], backwards=True)
            for call in (call for sweep in self._needed_by_all for call in sweep.calls):
                emitter.call(call, backwards=True)
            emitter.run(waveforms, backwards=True)
            return {leaf: program.space.cell(address) for leaf, address in emitter.reached.items()}

        return backwards
