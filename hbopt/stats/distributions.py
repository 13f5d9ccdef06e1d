"""The shapes of distributions, each a rising function of one random number."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbopt._kernels import sampling

Array = NDArray[np.float64]


def normal_quantile(p: ArrayLike) -> Array:
    """The standard normal numbers below which lie the probabilities `p`."""
    return _elementwise(sampling.normal_quantile, p)


def normal_probability(z: ArrayLike) -> Array:
    """The probability that a standard normal number is below `z`."""
    return _elementwise(sampling.normal_probability, z)


def _elementwise(kernel: Callable[[Array, NDArray[np.intp]], None], values: ArrayLike) -> Array:
    numbers = np.array(values, float, order="C")
    kernel(numbers.reshape(1, -1), np.zeros(1, np.intp))
    return numbers


@dataclass(frozen=True)
class Uniform:
    """A uniform distribution from `low` to `high`."""

    low: float
    high: float


@dataclass(frozen=True)
class Normal:
    """A normal distribution about zero."""

    sigma: float


@dataclass(frozen=True)
class Truncated:
    """A normal distribution without what lies outside `low` to `high`, both in sigmas."""

    sigma: float
    low: float
    high: float

    def from_uniform(self, u: Array) -> Array:
        side = -1.0 if self.low > 0 else 1.0  # probabilities are precise only in the lower tail
        first, last = normal_probability([side * self.low, side * self.high])
        return self.sigma * np.clip(side * normal_quantile(first + (last - first) * u), self.low, self.high)


@dataclass(frozen=True, eq=False)
class Discrete:
    """A choice among the columns of `values` (parameters, choices); `edges` are the cumulative probabilities."""

    values: Array
    edges: Array

    @classmethod
    def weighted(cls, values: Array, weights: Array) -> Discrete:
        return cls(values, np.cumsum(weights)[:-1] / weights.sum())

    def from_uniform(self, u: Array) -> Array:
        return self.values[:, np.searchsorted(self.edges, u, side="right")]


Distribution = Uniform | Normal | Truncated | Discrete
