"""Functions of the devices' controls along the periodic solution: their slopes, and the strength of their noise."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbopt._kernels.layout import Floats
from hbopt._kernels.tables import StepKind
from hbopt.compiler import graph as g
from hbopt.compiler.function import coefficients
from hbopt.compiler.graph import Expr, Scalar
from hbopt.compiler.numeric import Values
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND
from hbopt.simulator.balance.harmonic import Harmonic
from hbopt.simulator.network.equations import Instance, Network, difference
from hbopt.simulator.pumped.chain import Call, Chain, Slot
from hbopt.simulator.pumped.sidebands import Sidebands


class _Routine(NamedTuple):
    """The code that like devices share, and the places of what it takes and gives."""

    body: Chain
    controls: list[Slot]
    coefficients: dict[Expr, Slot]
    outputs: list[Slot]


def own_values(instance: Instance, values: Sequence[Scalar]) -> list[Scalar]:
    """Graphs that an instance may share with like ones, with its own parameters put in."""
    return instance.values.of(values) if instance.values else list(values)


class Waveforms:
    """The chain that samples them. `network` is that of the small signals about `harmonic`."""

    def __init__(self, chain: Chain, network: Network, harmonic: Harmonic, sidebands: Sidebands) -> None:
        self.chain, self._network, self._sidebands = chain, network, sidebands
        self._wanted: dict[str, dict[Scalar, Slot]] = defaultdict(dict)
        large = harmonic.network
        same = {GROUND: GROUND, **dict(zip(network.states, large.states, strict=True))}
        #: The large-signal spectrum of each control, by its column.
        self.spectra: dict[int, Sequence[Cx]] = {}
        for (a, b, delay), column in network.controls.items():
            known = large.controls.get((same[a], same[b], delay))  # one that only noise depends on is not
            weights = difference(same[a], same[b]) if known is None else {known: Cx(1.0)}
            self.spectra[column] = harmonic.lines(weights)

    def slot(self, instance: Instance, value: Scalar) -> Slot:
        """The place of the time samples of a function of this instance's controls."""
        own = self._wanted[instance.name]
        if value not in own:
            own[value] = self.chain.reserve(self._sidebands.samples)
        return own[value]

    def read(self, instance: Instance, value: Scalar) -> Expr:
        """A leaf for those samples."""
        return self.chain.read(self.slot(instance, value))

    def close(self) -> None:
        """Add the links, now that all that is wanted is known. Like devices share their code."""
        chain, network, count, samples = (
            self.chain,
            self._network,
            len(self._sidebands),
            self._sidebands.samples,
        )
        source, writes = chain.reserve(2 * count * len(self.spectra)), []
        for place, lines in enumerate(self.spectra.values()):
            for k, z in enumerate(lines):
                at = source.after(2 * count * place + k)
                writes += [(z.re, at), (z.im, at.after(count))]
        chain.store(1, writes)
        target = chain.kernel(StepKind.TO_SAMPLES, source, 2 * samples * len(self.spectra), len(self.spectra))
        waves = {column: chain.read(target.after(2 * samples * k)) for k, column in enumerate(self.spectra)}

        kinds: dict[tuple[int, ...], _Routine] = {}
        for name, wanted in self._wanted.items():
            instance = network.instances[name]
            key = (len(instance.controls), *network.space.numbering.of(list(wanted)))
            if key not in kinds:
                kinds[key] = self._routine(len(instance.controls), list(wanted))
            body, controls, inputs, outputs = kinds[key]
            before, after = chain.sibling(), chain.sibling()
            given = [waves[control.column] for control in instance.controls]
            before.store(samples, list(zip(given, controls, strict=True)), shared=True)
            before.store(
                1, list(zip(own_values(instance, list(inputs)), inputs.values(), strict=True)), shared=True
            )
            after.store(samples, list(zip(map(body.read, outputs), wanted.values(), strict=True)))
            chain.links.append(Call(before, [body], after))

    def _routine(self, count: int, values: Sequence[Scalar]) -> _Routine:
        body, samples = self.chain.sibling(), self._sidebands.samples
        controls, outputs = ([body.reserve(samples) for _ in range(n)] for n in (count, len(values)))
        inputs = {node: body.reserve(1) for node in coefficients(values)}
        leaves: dict[Expr, Scalar] = {node: body.read(at, array=False) for node, at in inputs.items()}
        leaves |= {self._network.control_leaf(k): body.read(at) for k, at in enumerate(controls)}
        body.store(samples, list(zip(g.substitute(values, leaves), outputs, strict=True)))
        return _Routine(body, controls, inputs, outputs)

    def nominal(self, instance: Instance, values: Sequence[Scalar]) -> list[Floats]:
        """The samples of such functions at the nominal solution, which must be known by now."""
        space, sidebands, inputs = self._network.space, self._sidebands, coefficients(values)
        known = Values(zip(inputs, space.nominal.of(own_values(instance, inputs)), strict=True))
        for k, control in enumerate(instance.controls):
            lines = self.spectra[control.column]
            parts = np.array(space.nominal.of([part for z in lines for part in (z.re, z.im)]))
            spectrum = np.zeros(sidebands.samples, complex)
            spectrum[sidebands.turns[: len(lines)]] = parts[::2] + 1j * parts[1::2]
            known[self._network.control_leaf(k)] = np.fft.ifft(spectrum, norm="forward").real
        return [np.broadcast_to(samples, sidebands.samples) for samples in known.of(values)]
