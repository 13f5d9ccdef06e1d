"""Test benches, corners and external simulators as the subject of a study."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hbopt.errors import Location
from hbopt.models.base import Model
from hbopt.study.benches import assembly
from hbopt.study.subject import ModelSubject, resolved

if TYPE_CHECKING:
    from hbopt.netlist import Circuit
    from hbopt.study.definition import Definition


class BenchSubject:
    """The benches of a study at each of its corners. `own` is what its `netlist` key gave, if anything."""

    benched = True

    def __init__(self, own: Circuit | Model | None) -> None:
        self._own = own
        self.netlist = None if isinstance(own, Model) else own

    def check(self, study: Definition) -> None:
        if isinstance(self._own, Model):
            ModelSubject(self._own).check(study)

    def nominal(self, study: Definition, name: str, where: Location | None) -> float | None:
        return assembly.nominal_value(study, name)

    def measures(self, study: Definition) -> dict[str, Any]:
        return assembly.bench_measures(study) | study.measures

    def start_circuit(self, study: Definition) -> Circuit | None:
        if self.netlist is None:
            return None
        return self.netlist.with_values({n: x for n, x in study.start_values.items() if resolved(self, n)})

    def circuits(self, study: Definition) -> Iterator[tuple[Circuit, Mapping[str, Any]]]:
        return assembly.bench_circuits(study)

    def model(self, study: Definition, parameters: tuple[str, ...]) -> Model:
        return assembly.build_model(study, parameters)

    def save(self, study: Definition, path: str | os.PathLike[str]) -> None:
        assembly.save_design(study, path)
