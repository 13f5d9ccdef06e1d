"""The joint distribution of a study's toleranced parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hbopt._kernels import sampling
from hbopt.errors import InputError, Location, suggest
from hbopt.stats.correlation import read_correlations
from hbopt.stats.distributions import Array, Discrete, Normal, Truncated, Uniform
from hbopt.stats.samplers import Sampler
from hbopt.stats.sources import TolerancedCircuit, ToleranceReader


class Tolerances:
    """The `[tolerances]` and `[[correlations]]` of a study, and the random functions of its netlist.

    An outcome is drawn as deviations, which do not depend on the design, and then applied to nominal values.
    Each of `sources` takes one random number and sets one of `names`, or several for measured rows.
    Correlations hold between the normal numbers behind the sources: a Gaussian copula.
    """

    def __init__(
        self,
        table: Mapping[str, Any] | None = None,
        correlations: Sequence[Mapping[str, Any]] | None = None,
        *,
        circuit: TolerancedCircuit | None = None,
        variables: Sequence[str] = (),
        folder: Path | None = None,
        where: Callable[..., Location | None] | None = None,
    ) -> None:
        where = where or (lambda *keys: None)
        reader = ToleranceReader(circuit, variables, folder, where)
        self.sources = reader.read({} if table is None else table)
        self.names = tuple(name for source in self.sources for name in source.names)
        self.follow: dict[str, Literal["scale", "offset"]] = {
            name: "offset" if source.kind == "absolute" else "scale"
            for source in self.sources
            for name in source.names
            if source.kind != "value" and name not in variables
        }
        self._owners = [source for source in self.sources for _ in source.names]
        correlated, self._factor = read_correlations(correlations or [], reader.find, where)
        #: For each of `names`, the index of its source.
        self.origins = np.repeat(np.arange(len(self.sources)), [len(s.names) for s in self.sources])

        # Normal and uniform sources, the common ones, are scaled all at once.
        shapes = [source.distribution for source in self.sources]
        normal = np.array([isinstance(shape, Normal) for shape in shapes], bool)
        self._correlated, self._not_normal = np.array(correlated, np.intp), np.flatnonzero(~normal)
        self._gaussian = np.union1d(self._correlated, np.flatnonzero(normal))
        self._copula = self._correlated[~normal[self._correlated]]
        self._offset, self._scale = np.zeros(len(shapes)), np.ones(len(shapes))
        self._irregular: list[tuple[int, Truncated | Discrete]] = []
        for k, shape in enumerate(shapes):
            if isinstance(shape, Normal):
                self._scale[k] = shape.sigma
            elif isinstance(shape, Uniform):
                self._offset[k], self._scale[k] = shape.low, shape.high - shape.low
            else:
                self._irregular.append((k, shape))
        kinds = np.array([source.kind for source in self._owners], str)
        self._relative, self._log, self._value = (kinds == kind for kind in ("relative", "log", "value"))

    def __len__(self) -> int:
        return len(self.names)

    def correlation(self) -> tuple[list[int], Array]:
        """The correlated sources, and their matrix rounded to nine places."""
        return self._correlated.tolist(), np.round(self._factor @ self._factor.T, 9) + 0.0

    def columns(self, parameters: Sequence[str]) -> list[int]:
        """Where each of `names` stands among a model's parameters."""
        position = {name.lower(): k for k, name in enumerate(parameters)}
        position.update((name, k) for k, name in enumerate(parameters))
        for name, source in zip(self.names, self._owners, strict=True):
            if name not in position and name.lower() not in position:
                raise InputError(
                    f"the model has no parameter '{name}'{suggest(name, parameters)}", source.where
                )
        return [position[name if name in position else name.lower()] for name in self.names]

    def draw(
        self, seed: int, start: int, count: int, sampler: str | Sampler = "random", stream: int = 0
    ) -> Array:
        """Deviations, (count, names), of the outcomes from `start` on; each depends on its index alone."""
        sampler = Sampler(sampler) if isinstance(sampler, str) else sampler
        numbers = sampler.points(seed, stream, len(self.sources), start, count)
        sampling.normal_quantile(numbers, self._gaussian)
        sampling.correlate(numbers, self._correlated, self._factor)
        sampling.normal_probability(numbers, self._copula)
        return self._deviations(numbers)

    def from_normal(self, z: Array) -> Array:
        """Deviations, (count, names), from independent standard normal numbers, (count, sources)."""
        return self._from_scores(self.scores(z))

    def scores(self, z: Array) -> Array:
        """The correlated normal numbers behind the sources, from independent ones; both (count, sources)."""
        numbers = np.array(z.T, float, order="C")
        sampling.correlate(numbers, self._correlated, self._factor)
        return numbers.T

    def normal_gradient(self, nominal: Array, columns: Sequence[int], z: Array, gradient: Array) -> Array:
        """Turn gradients (count, ..., names) at the outcomes `z` into ones with respect to `z`.

        A discrete source takes the slope across its steps. Measured rows have no order, and so no slope.
        """
        step = np.array([1.0 if isinstance(s.distribution, Discrete) else 1e-4 for s in self.sources])
        above, below = (
            self.apply(nominal, columns, self._from_scores(self.scores(z) + side * step))[:, columns]
            for side in (1, -1)
        )
        ordered = [len(source.names) == 1 and source.names[0] == source.label for source in self._owners]
        slopes = (above - below) / (2 * step[self.origins]) * ordered
        by_name = gradient * np.expand_dims(slopes, tuple(range(1, gradient.ndim - 1)))
        by_source = by_name[..., np.searchsorted(self.origins, range(len(self.sources)))]
        by_source[..., self._correlated] = by_source[..., self._correlated] @ self._factor
        return by_source

    def _from_scores(self, scores: Array) -> Array:
        numbers = scores.T.copy()
        sampling.normal_probability(numbers, self._not_normal)
        return self._deviations(numbers)

    def _deviations(self, numbers: Array) -> Array:
        """`numbers` has a row for each source: normal numbers for a normal one, else uniform ones."""
        sampling.stretch(numbers, self._scale, self._offset)
        out = numbers if len(numbers) == len(self) else numbers[self.origins]
        for k, shape in self._irregular:
            out[self.origins == k] = shape.from_uniform(numbers[k])
        return out.T

    def apply(self, nominal: Array, columns: Sequence[int], deviations: Array) -> Array:
        """Parameter rows, (count, parameters). A larger deviation gives a larger value, whatever its sign."""
        nominal, index = np.asarray(nominal, float), np.arange(len(nominal))[np.asarray(columns, np.intp)]
        if deviations.shape[1:] != (len(self),) or len(index) != len(self):
            raise ValueError(f"deviations and columns must have one entry for each of {len(self)} names")
        own = nominal[index]
        gain = np.where(self._relative, abs(own), np.where(self._log, np.sign(own), 1.0))
        rows = np.empty((len(deviations), len(nominal)))
        if len(index) < len(nominal):
            rows[:] = nominal
        base = np.where(self._value, 0.0, own)
        sampling.place(np.asarray(deviations, float), index, base, gain, self._log.view(np.uint8), rows)
        return rows

    def slope(self, nominal: Array, columns: Sequence[int], deviations: Array) -> Array:
        """The derivative of each entry of `apply` with respect to its own nominal value."""
        slopes = np.ones((len(nominal), len(deviations)))
        for source, column, deviation in zip(self._owners, columns, deviations.T, strict=True):
            if source.kind == "relative":
                slopes[column] += np.sign(nominal[column]) * deviation
            elif source.kind == "log":
                slopes[column] = np.exp(np.sign(nominal[column]) * deviation)
            elif source.kind == "value":
                slopes[column] = 0.0
        return slopes.T
