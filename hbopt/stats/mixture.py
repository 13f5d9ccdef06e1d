"""A mixture of normal distributions to draw rare failures from, and its cross-entropy update.

Everything is in the space of independent standard normal numbers. Three components stay at the origin: the
true distribution, which bounds every weight; a wider one, for failures that lie all around; and one that is
wide only in the directions of the regions, for failures that curve from one region to the next and beyond.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hbopt.stats.distributions import Array, normal_probability, normal_quantile

_TRUE, _WIDE, _SPAN, _REGIONS = range(4)  # positions among the components
_DEFENSIVE = (0.03, 0.1, 0.12)  # the first shares of those at the origin
_SPAN_AXES = 6
_MEMORY = 0.25  # of the first shares in all later ones, so that no region is starved
_VARIANCES = (0.65, 6.0)  # at a half, the weights' own variance would be infinite
_FEWEST = 8  # effective failures that may move a component


@dataclass(frozen=True)
class _Component:
    """A normal distribution whose sigma is `scale`, but `scale * stretch` along the rows of `axes`."""

    mean: Array
    axes: Array
    stretch: Array
    scale: float = 1.0

    @classmethod
    def round(cls, mean: Array, scale: float = 1.0) -> _Component:
        return cls(mean, np.empty((0, len(mean))), np.empty(0), scale)

    def place(self, z: Array) -> Array:
        return self.mean + self.scale * (z + (z @ self.axes.T * (self.stretch - 1)) @ self.axes)

    def log_density(self, z: Array, apart: Array) -> Array:
        """`apart` has the squared distances of the points from the mean."""
        along = z @ self.axes.T - self.axes @ self.mean
        squares = (apart + along**2 @ (self.stretch**-2 - 1)) / self.scale**2
        return -squares / 2 - np.log(self.stretch).sum() - len(self.mean) * np.log(self.scale)

    def fitted(self, z: Array, weights: Array, effective: float) -> _Component:
        """Move to weighted points, as far as they differ from this component by more than their noise."""
        mean, size = weights @ z, len(self.mean)
        shift = mean - self.mean
        trust = max(0.0, 1 - size / effective / max(float(shift @ shift), 1e-300))  # as James and Stein
        heavy = np.argsort(-weights)[: 4 * int(effective)]
        spread = np.sqrt(weights[heavy] / weights[heavy].sum())[:, None] * (z[heavy] - mean)
        _, sigmas, axes = np.linalg.svd(spread, full_matrices=False)
        # Noise alone gives sigmas within this much of one (Marchenko and Pastur).
        noise = (np.sqrt(size) + 1) / np.sqrt(effective)
        real = abs(sigmas - 1) > noise
        stretch = np.sqrt(np.clip(sigmas[real] ** 2, *_VARIANCES))
        return _Component(self.mean + trust * shift, axes[real], stretch)


def _spanning(centers: Sequence[Array], size: int) -> _Component:
    """A component that reaches the nearest centers in any direction of the space that they span."""
    points = np.array([center for center in centers if center.any()]).reshape(-1, size)
    if not len(points):
        return _Component.round(np.zeros(size))
    distances = np.linalg.norm(points, axis=1)
    near = distances < distances.min() + 1.5
    _, strengths, axes = np.linalg.svd(points[near] / distances[near, None], full_matrices=False)
    axes = axes[strengths > 0.1][:_SPAN_AXES]
    return _Component(
        np.zeros(size), axes, np.full(len(axes), np.hypot(1, distances.min() / len(axes) ** 0.5))
    )


@dataclass(frozen=True)
class Mixture:
    """A mixture of normal distributions, with the probability of each in `shares`."""

    components: tuple[_Component, ...]
    shares: Array
    first_shares: Array

    @classmethod
    def around(cls, centers: Sequence[Array], size: int) -> Mixture:
        """One component at each center, the nearer ones with the larger shares."""
        origin = np.zeros(size)
        fixed = _Component.round(origin), _Component.round(origin, 2.0), _spanning(centers, size)
        components, shares = (*fixed, *map(_Component.round, centers)), np.array([0.5, 0.49, 0.01])
        if len(centers):
            # The root flattens them: a first-order estimate of a curved region can be far too low.
            own = np.sqrt(normal_probability([-np.linalg.norm(center) for center in centers])) + 1e-150
            shares = np.concatenate([_DEFENSIVE, (1 - sum(_DEFENSIVE)) * own / own.sum()])
        return cls(components, shares, shares)

    def draw(self, uniform: Array) -> Array:
        """Points (count, size) from uniform numbers (size + 1, count)."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[0])
        z = normal_quantile(uniform[1:].T)
        for k in np.unique(chosen):
            z[chosen == k] = self.components[k].place(z[chosen == k])
        return z

    def weigh(self, z: Array) -> tuple[Array, Array]:
        """Each point's weight, true density over this one, and its share in each component."""
        means = np.array([component.mean for component in self.components])
        apart = (means**2).sum(axis=1)[:, None] - 2 * means @ z.T + (z**2).sum(axis=1)
        logs = np.array([one.log_density(z, own) for one, own in zip(self.components, apart, strict=True)])
        joint = logs + np.log(self.shares)[:, None]
        total = np.logaddexp.reduce(joint, axis=0)
        return np.exp(logs[_TRUE] - total), np.exp(joint - total)

    def fitted(self, failures: Array, weights: Array) -> Mixture:
        """One step of expectation and maximization toward the distribution of the failures."""
        if not weights.sum() > 0:
            return self
        own = self.weigh(failures)[1] * weights / weights.sum()
        components = list(self.components)
        for k, component in enumerate(components):
            if k in (_TRUE, _SPAN) or own[k].sum() < 1e-9:
                continue
            normalized = own[k] / own[k].sum()
            if (effective := 1 / (normalized @ normalized)) < _FEWEST:
                continue
            if k >= _REGIONS:
                components[k] = component.fitted(failures, normalized, effective)
            else:
                scale = np.sqrt(normalized @ (failures**2).mean(axis=1))
                components[k] = replace(component, scale=max(float(scale), 1.1))
        shares = (1 - _MEMORY) * own.sum(axis=1) + _MEMORY * self.first_shares
        shares[_SPAN] = max(shares[_SPAN], self.first_shares[_SPAN])
        return Mixture(tuple(components), shares / shares.sum(), self.first_shares)

    @property
    def true_share(self) -> float:
        """The share of the points that come from the true distribution."""
        return float(self.shares[_TRUE])
