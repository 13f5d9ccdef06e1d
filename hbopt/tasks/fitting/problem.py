"""A circuit compiled against its measurements: the misfit as a function on the unit cube."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hbopt._kernels.misfit import Misfit
from hbopt.compiler.phasor import Cx
from hbopt.errors import HboptError, SolveError
from hbopt.language.tree import Probe, Vector
from hbopt.models.base import Array
from hbopt.models.circuit import CircuitModel
from hbopt.netlist.cards import Sweep
from hbopt.simulator.run.measures import Lookup
from hbopt.study.variables import Space
from hbopt.tasks.fitting.data import Complex, FitRequest, Measurement

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

_NEAR_DC = 1e-6  # of the lowest other frequency
_THINNED = 96  # frequencies of a file that a search looks at


class Part(NamedTuple):
    """One measurement and its model. `data` and `scale` are flat, in the order of the model's responses."""

    measurement: Measurement
    model: CircuitModel
    columns: list[int]
    data: Complex
    scale: Array
    share: float

    def matrices(self, flat: Complex) -> Complex:
        return flat.reshape(self.measurement.s.shape[::-1]).T


class FitProblem:
    """The misfit between a circuit and its measurements, as a function on the unit cube.

    The coordinates are the shared variables, then each file's separate ones, named as in `gm@file`.
    The simulator chooses its pivots, and starts Newton's method, at the point `at`: by default the middle
    of the box. Problems that are made from one another share their compiled models.
    """

    def __init__(
        self,
        study: Definition,
        request: FitRequest,
        at: Array | None = None,
        models: dict[Any, Any] | None = None,
    ) -> None:
        self.study, self.request = study, request
        self._at, self._models = at, {} if models is None else models
        shared = [variable for variable in study.variables if variable.name not in request.separate]
        own = [variable for variable in study.variables if variable.name in request.separate]
        copies = [replace(v, name=f"{v.name}@{one.name}") for one in request.measurements for v in own]
        self.space = Space(shared + copies)
        #: The study's variables, in the order in which each part takes them.
        self.names = [variable.name for variable in shared + own]
        self.units = [study.unit(v.name) for v in shared + own * len(request.measurements)]
        total = sum(len(one.f) * one.weight for one in request.measurements)
        self.parts = []
        for index, one in enumerate(request.measurements):
            first = len(shared) + index * len(own)
            columns = [*range(len(shared)), *range(first, first + len(own))]
            scale = np.broadcast_to(one.scale, one.s.shape).T.ravel()
            model = self._model(one, columns)
            self.parts.append(Part(one, model, columns, one.s.T.ravel(), scale, one.weight / total))
        #: The misfit of a model whose S-parameters are all zero, and the one below which a fit is exact.
        self.power = float(sum(p.share * np.sum(abs(p.scale * p.data) ** 2) for p in self.parts))
        self.floor = 1e-13 * self.power + 1e-30

    def of(self, measurements: Sequence[Measurement]) -> FitProblem:
        return FitProblem(
            self.study, replace(self.request, measurements=tuple(measurements)), self._at, self._models
        )

    def around(self, u: Array) -> FitProblem:
        """The same problem, with the simulator set up anew at this point unless it solves it accurately."""
        x = self.space.from_unit(u)
        suited = all(part.model.suits(x[part.columns]) for part in self.parts)
        return self if suited else FitProblem(self.study, self.request, u)

    def thinned(self) -> FitProblem:
        """The problem on few enough frequencies to search quickly, closest where the data move fastest."""
        if all(len(one.f) <= 2 * _THINNED for one in self.request.measurements):
            return self
        thin = []
        for one in self.request.measurements:
            moves = np.linalg.norm(np.diff(one.s, axis=0) * one.scale, axis=(1, 2))
            way = np.concatenate([[0.0], np.cumsum(moves + (moves.mean() if moves.any() else 1.0))])
            chosen = np.unique(np.searchsorted(way, np.linspace(0, way[-1], _THINNED)))
            thin.append(replace(one.at(chosen), weight=one.weight * len(one.f) / len(chosen)))
        return self.of(thin)

    def _places(self) -> Iterator[Array]:
        """Where to try setting up: a circuit need not have a solution everywhere in the box."""
        if self._at is not None:
            yield self._at
        yield np.full(len(self.space), 0.5)
        yield self.space.to_unit(self.space.start)
        yield from np.random.default_rng(0).random((6, len(self.space)))

    def _model(self, one: Measurement, columns: list[int]) -> CircuitModel:
        key = (one.f.tobytes(), *one.settings.items())
        if key in self._models:
            return self._models[key]
        sweeps = [one.f]
        if one.f[0] == 0:  # where a node between capacitors floats, but the S-parameters have a limit
            sweeps.append(np.concatenate([[_NEAR_DC * (one.f[1] if len(one.f) > 1 else 1e6)], one.f[1:]]))
        errors: list[HboptError] = []
        for u, f in itertools.product(self._places(), sweeps):
            values = dict(zip(self.names, self.space.from_unit(u)[columns].tolist(), strict=True))
            try:
                self._models[key] = self._compile(one.settings | values, f, len(one.z0))
                return self._models[key]
            except HboptError as error:
                errors.append(error)
        raise errors[len(sweeps) - 1]

    def _compile(self, values: dict[str, float], f: Array, ports: int) -> CircuitModel:
        assert self.study.circuit is not None
        circuit = self.study.circuit.with_values(values)
        circuit.sp, circuit.step = Sweep(tuple(f.tolist())), None
        numbers = [str(k + 1) for k in range(ports)]

        def scattering(lookup: Lookup) -> Vector:
            vectors = (lookup(Probe("sp.s", (out, into))) for into in numbers for out in numbers)
            return Vector(tuple(Cx.of(item) for vector in vectors for item in vector.items))

        model = CircuitModel(circuit, self.names, {"s": scattering})
        batch = model.evaluate(model.nominal[None], threads=1)
        if not np.isfinite(batch.values).all():
            raise SolveError(batch.failures.get(0, "the circuit's S-parameters are not finite"))
        return model

    def misfit(self, *, slopes: bool = True) -> Misfit:
        """A compiled workspace for one thread."""
        wrt = range(len(self.names))
        return Misfit(
            self.space.axes(),
            self.parts,
            [part.model.native() for part in self.parts],
            [part.model.native(wrt) for part in self.parts if slopes],
            self.request.huber,
        )

    def design(self, part: Part, u: Array) -> dict[str, float]:
        """The study's variables, as one file has them."""
        values = dict(zip(self.names, self.space.from_unit(u)[part.columns].tolist(), strict=True))
        return {name: values[name] for name in self.study.space.names}

    def response(self, part: Part, u: Array, *, slopes: bool = False) -> tuple[Complex, Complex]:
        """A part's flat S-parameters, and their derivatives by all coordinates; zeros without `slopes`."""
        row = self.space.from_unit(u)[part.columns]
        batch = part.model.evaluate(row[None], wrt=range(len(row) * slopes), threads=1)
        if not batch.ok[0]:
            raise SolveError(f"at the fitted values, {batch.failures[0]}")
        output = part.model.outputs["s"]
        jacobian = np.zeros((output.size, len(u)), dtype=complex)
        if batch.gradients is not None:
            jacobian[:, part.columns] = (
                output.take(batch.gradients[0].T).T * self.space.slope(u)[part.columns]
            )
        return output.take(batch.values[0]), jacobian

    def error(self, u: Array) -> float:
        """The paper's error: the mean over frequency of the summed squared errors, with no weights."""
        total = sum(np.sum(abs(self.response(part, u)[0] - part.data) ** 2) for part in self.parts)
        return float(total / sum(len(one.f) for one in self.request.measurements))
