"""Calculations on arrays that the engine can run forwards for values, and backwards for gradients.

A chain is a list of links: loops over samples, Fourier transforms, solutions of the conversion matrix, and calls of
other chains. Each cell that a link writes has a weight, which is the derivative of one measure with respect to it.
Running the links in reverse hands the weights on, until they reach the parameters and the large-signal spectra.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from hbopt._kernels.tables import CodeRange, Step, StepKind
from hbopt.compiler.assemble import Assembler, Loop
from hbopt.compiler.derivative import pull_back
from hbopt.compiler.graph import PER_SAMPLE, Expr, Scalar
from hbopt.compiler.phasor import Cx
from hbopt.compiler.workspace import Workspace


class Slot(NamedTuple):
    """A place in the workspace that a chain owns."""

    chain: Chain
    address: int
    offset: int  # among the chain's weights

    def after(self, cells: int) -> Slot:
        return Slot(self.chain, self.address + cells, self.offset + cells)

    @property
    def weights(self) -> int:
        return self.chain.weights + self.offset


Writes: TypeAlias = Sequence[tuple[Scalar, Slot]]


class _Loop(NamedTuple):
    samples: int
    writes: Writes
    summed: bool  # each slot is one cell, for the sum over the samples
    shared: bool  # other links write these slots too


class _Kernel(NamedTuple):
    kind: StepKind
    source: Slot
    target: Slot
    setting: int


class Call(NamedTuple):
    """A use of shared chains: `before` gives them their inputs, and `after` copies their results out.

    Their cells hold only the latest use, so the way back computes them again.
    """

    before: Chain
    bodies: Sequence[Chain]
    after: Chain


_TRANSPOSED = {
    StepKind.TO_SAMPLES: StepKind.TO_SIDEBANDS,
    StepKind.TO_SIDEBANDS: StepKind.TO_SAMPLES,
    StepKind.PUMPED_SOLVE: StepKind.PUMPED_ADJOINT,
    StepKind.PUMPED_ADJOINT: StepKind.PUMPED_SOLVE,
}


class Chain:
    """A sequence of links, and the cells that they write. `slots` has the slot behind each leaf of any chain."""

    def __init__(self, space: Workspace, slots: dict[Expr, Slot]) -> None:
        self.space, self.slots = space, slots
        self.links: list[_Loop | _Kernel | Call] = []
        self.size = 0
        self._leaves: dict[tuple[int, bool], Expr] = {}

    def sibling(self) -> Chain:
        """A new chain that may read this one's cells."""
        return Chain(self.space, self.slots)

    @cached_property
    def weights(self) -> int:
        """The address of the weights. No cells may be reserved after it is first asked for."""
        return self.space.reserve(self.size)

    def reserve(self, cells: int) -> Slot:
        assert "weights" not in vars(self)
        self.size += cells
        return Slot(self, self.space.reserve(cells), self.size - cells)

    def read(self, slot: Slot, *, array: bool = True) -> Expr:
        """A leaf for the samples that start at a slot, or for its one cell."""
        if (slot.address, array) not in self._leaves:
            leaf = (self.space.array if array else self.space.cell)(slot.address)
            self._leaves[slot.address, array], self.slots[leaf] = leaf, slot
        return self._leaves[slot.address, array]

    def read_complex(self, slot: Slot, length: int, *, array: bool = True) -> Cx:
        """As `read`, in a complex array of this length."""
        return Cx(self.read(slot, array=array), self.read(slot.after(length), array=array))

    def store(self, samples: int, writes: Writes, *, shared: bool = False) -> None:
        if writes:
            self.links.append(_Loop(samples, writes, False, shared))

    def sums(self, samples: int, values: Sequence[Scalar]) -> list[Scalar]:
        """The sum of each value over the samples."""
        first = self.reserve(len(values))
        if values:
            self.links.append(
                _Loop(samples, [(v, first.after(k)) for k, v in enumerate(values)], True, False)
            )
        return [self.read(first.after(k), array=False) for k in range(len(values))]

    def kernel(self, kind: StepKind, source: Slot, cells: int, setting: int) -> Slot:
        """Apply a linear step of the engine to cells that nothing else reads. Returns the place of its result."""
        target = self.reserve(cells)
        self.links.append(_Kernel(kind, source, target, setting))
        return target


class Emitter:
    """The writer of chains into one program. The code of each is written once, and its steps are repeated.

    `matrix` is the number of the conversion matrix in the program. Gradients are by the leaves `outside`.
    """

    def __init__(self, program: Assembler, matrix: int, outside: Collection[Expr]) -> None:
        self._program, self._matrix, self._space = program, matrix, program.space
        self._first = self._space.reserve(len(outside))
        self._outside = {leaf: self._first + k for k, leaf in enumerate(outside)}
        self._steps: dict[tuple[Chain, bool], list[Loop | Step]] = {}
        self.reached: dict[Expr, int] = {}  # the outside leaves that have got a weight, and its address

    def clear(self, *chains: Chain, outside: bool = False) -> None:
        """Zero the weights of these chains."""
        for chain in chains:
            self._program.step(StepKind.CLEAR, 0, chain.weights, chain.weights + chain.size)
        if outside:
            self._program.step(StepKind.CLEAR, 0, self._first, self._first + len(self._outside))

    def run(self, chain: Chain, *, backwards: bool = False) -> None:
        steps = self._program.steps
        if (chain, backwards) in self._steps:
            steps += self._steps[chain, backwards]
            return
        start = len(steps)
        for link in reversed(chain.links) if backwards else chain.links:
            if isinstance(link, Call):
                self.call(link, backwards=backwards)
            elif isinstance(link, _Kernel):
                self._kernel(link, backwards)
            elif backwards:
                self._loop_backwards(link, chain.slots)
            else:
                self._loop(link)
        self._steps[chain, backwards] = steps[start:]

    def call(self, call: Call, *, backwards: bool = False) -> None:
        for chain in (call.before, *call.bodies):
            self.run(chain)
        if not backwards:
            self.run(call.after)
            return
        self.clear(*call.bodies)
        for chain in (call.after, *reversed(call.bodies), call.before):
            self.run(chain, backwards=True)

    def _step(self, kind: StepKind, source: int, target: int, setting: int = 0) -> None:
        self._program.steps.append(Step(kind, self._matrix, CodeRange(source, target, setting)))

    def _kernel(self, link: _Kernel, backwards: bool) -> None:
        kind, source, target, setting = link
        if not backwards:
            self._step(kind, source.address, target.address, setting)
            return
        self._step(_TRANSPOSED[kind], target.weights, source.weights, setting)
        if kind == StepKind.PUMPED_SOLVE:
            self._step(StepKind.PUMPED_WEIGH, source.weights, target.address)
        elif kind == StepKind.PUMPED_ADJOINT:
            self._step(StepKind.PUMPED_WEIGH, target.address, source.weights)

    def _loop(self, link: _Loop) -> None:
        targets = [(value, slot.address) for value, slot in link.writes]
        if link.summed:
            self._program.step(StepKind.CLEAR, 0, targets[0][1], targets[-1][1] + 1)
            self._program.run(link.samples, sums=targets)
        else:
            (self._program.run if link.shared else self._program.define)(link.samples, targets)

    def _loop_backwards(self, link: _Loop, slots: dict[Expr, Slot]) -> None:
        program, space, moving = self._program, self._space, ChainMap[Expr, Any](slots, self._outside)
        read = space.cell if link.summed or link.samples == 1 else space.array
        seeds: list[tuple[Scalar, Scalar]] = [
            (value, read(slot.weights)) for value, slot in link.writes if isinstance(value, Expr)
        ]
        if link.samples > 1:
            found = pull_back(seeds, moving, only=PER_SAMPLE)
            arrays = {
                slots[node].weights: weight for node, weight in found.items() if node.varies & PER_SAMPLE
            }
            singles = [node for node in found if not node.varies & PER_SAMPLE]
            first = space.reserve(len(singles))
            program.step(StepKind.CLEAR, 0, first, first + len(singles))
            program.run(
                link.samples,
                [(space.array(address) + weight, address) for address, weight in arrays.items()],
                [(found[node], first + k) for k, node in enumerate(singles)],
            )
            seeds = [(node, space.cell(first + k)) for k, node in enumerate(singles)]
        sums = []
        for leaf, weight in pull_back(seeds, moving).items():
            sums.append((weight, slots[leaf].weights if leaf in slots else self._outside[leaf]))
            if leaf not in slots:
                self.reached[leaf] = self._outside[leaf]
        program.run(sums=sums)
