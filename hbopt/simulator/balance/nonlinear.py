"""The nonlinear devices of a balance as the engine runs them. Equal devices share their code."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hbopt._kernels import tables
from hbopt.compiler.assemble import Assembler, Loop
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.simulator.network.equations import Control, Instance, Network


@dataclass(eq=False)
class Kind:
    """The currents and charges that some devices have in common, and the derivatives that are not zero."""

    terms: Sequence[Scalar]
    slopes: list[tuple[int, int, Scalar, int]] = field(default_factory=list)  # term, control, value, address
    users: int = 0


class Devices:
    """The engine's tables of controls, terms and slopes. `unknown_of` numbers the columns that it solves for."""

    def __init__(self, network: Network, unknown_of: Mapping[int, int], samples: int) -> None:
        self._network, self.samples = network, samples
        self._flow_of = {flow.column: k for k, flow in enumerate(network.flows)}
        self._kinds: dict[tuple[int, ...], Kind] = {}
        self._members: list[tuple[Kind, tuple[int, int, int, int, int, int]]] = []
        self._controls: list[tuple[int, int, Control]] = []
        self.term_addresses: list[int] = []  # devices run one after another, so they share these
        self.terms: list[tables.Term] = []
        self.slopes: list[tables.Slope] = []
        self.slopes_of: dict[int, list[tuple[int, int]]] = defaultdict(list)  # by flow: unknown and slope

        instances = [instance for instance in network.instances.values() if instance.flows]
        kinds = [self._kind(instance) for instance in instances]
        for instance, kind in zip(instances, kinds, strict=True):
            self._add(instance, kind, unknown_of)

    @property
    def kinds(self) -> list[Kind]:
        return list(self._kinds.values())

    @property
    def cost(self) -> int:
        """A rough count of the operations in one pass through all devices."""
        return 50 * self.samples * (len(self.terms) + len(self._controls))

    def _kind(self, instance: Instance) -> Kind:
        network, space = self._network, self._network.space
        terms = [term for flow in instance.flows for term in (flow.current, flow.charge) if not is_zero(term)]
        key = tuple(space.numbering.of(terms))
        if key not in self._kinds:
            kind = self._kinds[key] = Kind(terms)
            self.term_addresses += [space.reserve(self.samples) for _ in terms[len(self.term_addresses) :]]
            for control in range(len(instance.controls)):
                for term, slope in enumerate(space.derivatives.of(terms, network.control_leaf(control))):
                    if not is_zero(slope):
                        kind.slopes.append((term, control, slope, space.reserve(self.samples)))
        self._kinds[key].users += 1
        return self._kinds[key]

    def _add(self, instance: Instance, kind: Kind, unknown_of: Mapping[int, int]) -> None:
        space = self._network.space
        first_control, first_term, first_slope = len(self._controls), len(self.terms), len(self.slopes)
        for position, control in enumerate(instance.controls):
            leaf = self._network.control_leaf(position)
            if leaf not in space.addresses:
                space.addresses[leaf] = space.reserve(self.samples)
            self._controls.append((unknown_of[control.column], space.addresses[leaf], control))
        present = [
            (flow, k)
            for flow in instance.flows
            for k in (0, 1)
            if not is_zero((flow.current, flow.charge)[k])
        ]
        for (flow, is_charge), address in zip(present, self.term_addresses, strict=False):
            self.terms.append(tables.Term(self._flow_of[flow.column], is_charge, address))
        for term, position, _, computed in kind.slopes:
            (flow, is_charge), control = present[term], instance.controls[position]
            across = {(flow.a, flow.b): 1, (flow.b, flow.a): -1}.get((control.a, control.b), 0)
            kept = computed if kind.users == 1 else space.reserve(self.samples)
            self.slopes_of[self._flow_of[flow.column]].append((unknown_of[control.column], len(self.slopes)))
            self.slopes.append(
                tables.Slope(
                    first_term + term, first_control + position, computed, kept, across * (not is_charge)
                )
            )
        ranges = (
            first_control,
            len(self._controls),
            first_term,
            len(self.terms),
            first_slope,
            len(self.slopes),
        )
        self._members.append((kind, ranges))

    def emit(self, program: Assembler) -> tuple[dict[Kind, list[Loop]], list[tables.Control]]:
        """Each kind's loops for its values and for its slopes too, and the table of controls."""
        loops = {}
        for kind in self.kinds:
            values = list(zip(kind.terms, self.term_addresses, strict=False))
            slopes = [(slope, address) for _, _, slope, address in kind.slopes]
            loops[kind] = [
                program.routine(self.samples, values),
                program.routine(self.samples, values + slopes),
            ]
        limits = [control.junction or (None, None, None) for _, _, control in self._controls]
        addresses = iter(program.keep([value for limit in limits for value in limit if value is not None]))
        controls = [
            tables.Control(unknown, samples, *[-1 if value is None else next(addresses) for value in limit])
            for (unknown, samples, _), limit in zip(self._controls, limits, strict=True)
        ]
        return loops, controls

    def table(self, loops: Mapping[Kind, Sequence[Loop]]) -> list[tables.Device]:
        """The engine's table of devices, once the loops are assembled. A third loop is the adjoint's."""
        places = {kind: [loop.place for loop in (*own, Loop(1))[:3]] for kind, own in loops.items()}
        return [tables.Device(*ranges, *places[kind]) for kind, ranges in self._members]
