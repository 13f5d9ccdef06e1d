"""Rare failures: find the worst-case point of each failure region, then sample around those points.

The simulations go to four stages. Outcomes at widened tolerances find failures. Searches turn them into
worst-case points. A few rounds of importance sampling fit a mixture of normal distributions to the failures.
The last stage draws from that mixture, now fixed, and alone gives the estimate, which is therefore unbiased.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hbopt.errors import SolveError, warn
from hbopt.models.base import Array, Batch, Model
from hbopt.models.cluster import ClusterModel, connect
from hbopt.models.gradients import with_gradients
from hbopt.results import Callback, Progress
from hbopt.stats import worst_case
from hbopt.stats.distributions import normal_quantile
from hbopt.stats.mixture import Mixture
from hbopt.stats.samplers import Sampler, choose_seed
from hbopt.stats.worst_case import OutOfSimulations, Region, failing
from hbopt.tasks.arguments import thread_limit, whole_number
from hbopt.tasks.montecarlo.experiment import Experiment, design_of, require_specs
from hbopt.tasks.montecarlo.rare_result import Estimate, FailureRate

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

_WIDENINGS = (1.5, 2.0, 2.5, 3.0, 4.0)
_EXPLORE, _SEARCH, _ROUND = 0.1, 0.25, 0.07  # shares of the simulations
_ROUNDS = 3
_MOST_FOR_A_STAGE = 20_000  # before the last, which alone keeps no points
_BATCH = 1024
_STREAM = 2
_RELIABLE = 50  # effective failures


def failure_rate(
    study: Definition,
    n: int = 20_000,
    *,
    at: Mapping[str, float] | None = None,
    seed: int | None = None,
    gradient: str | None = None,
    scheduler: Any = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> FailureRate:
    """Estimate a failure rate too small for Monte Carlo, from at most `n` simulations, at the design `at`.

    The result also has the worst-case distance, in sigmas, and the worst-case point of each failure region.
    `gradient` is "east", "fast", "igat" or "past"; by default the adjoint, where the model has one.
    An outcome that does not converge counts as a failure.
    """
    n, seed = whole_number(n, "the number of simulations", 1000), choose_seed(seed)
    threads = thread_limit(threads)
    study = study.with_values(at)
    experiment = Experiment.of(study, seed)
    require_specs(study, experiment.layout)
    began, regions = time.perf_counter(), list[Region]()
    with contextlib.nullcontext() if scheduler is None else connect(scheduler) as client:
        model = experiment.model if client is None else ClusterModel(experiment.model, client)
        surface = _Surface(experiment, model, gradient, n, threads, callback)
        estimate = Estimate(experiment.layout)
        with contextlib.suppress(_Stopped):
            for latest in _stages(surface, regions):
                estimate = latest
    seconds = time.perf_counter() - began
    result = FailureRate(experiment, regions, estimate, design_of(study), surface.used, seconds)
    if estimate.unconverged:
        warn(
            f"{estimate.unconverged:,} outcomes did not converge and count as failures, which makes "
            f"{100 * result.unconverged_share:.2g} % of the rate: {surface.cause}"
        )
    if 0 < estimate.effective < _RELIABLE:
        warn(
            f"the rate rests on few heavy outcomes (effectively {estimate.effective:.0f}), so it may lie "
            "outside its interval; use more simulations"
        )
    return result


class _Stopped(Exception):
    """The callback asked to stop."""


class _Surface:
    """The errors of the specs as functions of the normal numbers behind the tolerances, within a budget."""

    def __init__(
        self,
        experiment: Experiment,
        model: Model,
        gradient: str | None,
        total: int,
        threads: int | None,
        callback: Callback | None,
    ) -> None:
        self.experiment, self.size = experiment, len(experiment.tolerances.sources)
        self.total, self.allowed, self.stage, self.cause = total, total, "", ""
        self._threads, self._callback, self._drawn = threads, callback, 0
        # Perturbations need a scale where a nominal value is zero.
        rows = experiment.rows(range(64))
        spans = {
            k: (rows[:, k].min(), rows[:, k].max()) for k in experiment.columns if not experiment.center[k]
        }
        self._model = with_gradients(model, gradient, spans)

    @property
    def used(self) -> int:
        return self._model.evaluations

    def uniform(self, count: int) -> Array:
        """Fresh uniform numbers, (size + 1, count)."""
        self._drawn += count
        return Sampler().points(self.experiment.seed, _STREAM, self.size + 1, self._drawn - count, count)

    def simulate(self, z: Array, wrt: list[int] | None = None) -> Batch:
        # A perturbation that fails is tried again on the other side.
        cost = len(z) * (1 if self._model.adjoint or not wrt else 2 + 2 * len(wrt))
        if self.used + cost > self.allowed:
            raise OutOfSimulations
        if self._callback and self._callback(Progress("Failure rate", self.used, self.total, self.stage)):
            raise _Stopped
        experiment, tolerances = self.experiment, self.experiment.tolerances
        rows = tolerances.apply(experiment.center, experiment.columns, tolerances.from_normal(z))
        batch = self._model.evaluate(rows, wrt=wrt or (), threads=self._threads)
        self.cause = next(iter(batch.failures.values()), self.cause)
        return batch

    def of(self, batch: Batch) -> Array:
        """The errors of a batch. That of a goal fails only by being NaN."""
        limits = self.experiment.layout.limits
        values = np.where(batch.ok[:, None], batch.values[:, limits.column], np.nan)
        errors = np.where(limits.sign < 0, limits.bound - values, values - limits.bound)
        return np.where((limits.sign == 0) & ~np.isnan(errors), -np.inf, errors)

    def errors(self, z: Array) -> Array:
        return np.concatenate([self.of(self.simulate(z[k : k + _BATCH])) for k in range(0, len(z), _BATCH)])

    def slopes(self, z: Array) -> tuple[Array, Array]:
        experiment, limits = self.experiment, self.experiment.layout.limits
        batch = self.simulate(z[None], experiment.columns)
        assert batch.gradients is not None
        with np.errstate(invalid="ignore"):
            own = limits.sign[:, None] * batch.gradients[:, limits.column]
            slopes = experiment.tolerances.normal_gradient(
                experiment.center, experiment.columns, z[None], own
            )
        return self.of(batch)[0], slopes[0]


def _stages(surface: _Surface, regions: list[Region]) -> Iterator[Estimate]:
    """Fill in `regions`, and give each stage's estimate as it begins to have outcomes."""
    nominal_fails = _search(surface, regions)
    regions.sort(key=lambda region: region.distance)
    centers = [region.point for region in regions if region.distance > 0] + [
        np.zeros(surface.size)
    ] * nominal_fails
    mixture = Mixture.around(centers, surface.size)
    failures, weights = np.empty((0, surface.size)), np.empty(0)
    for stage in range(_ROUNDS + 1):
        last = stage == _ROUNDS
        surface.stage = "sampling" if last else "fitting the sampling to the failures"
        count = surface.total - surface.used if last else _part(surface, _ROUND)
        estimate = Estimate(surface.experiment.layout, regions, mixture.true_share)
        for start in range(0, count, _BATCH):
            z = mixture.draw(surface.uniform(min(_BATCH, count - start)))
            batch = surface.simulate(z)
            errors = surface.of(batch)
            fails = failing(errors)
            own = mixture.weigh(z[fails])[0]
            estimate.add(len(z), z[fails], own, errors[fails], batch.ok[fails])
            yield estimate
            if not last:
                failures, weights = np.vstack([failures, z[fails]]), np.append(weights, own)
        if not last:
            mixture = mixture.fitted(failures, weights)


def _part(surface: _Surface, share: float) -> int:
    return min(int(share * surface.total), _MOST_FOR_A_STAGE)


def _search(surface: _Surface, regions: list[Region]) -> bool:
    """Find the failure regions. Returns whether the nominal design fails."""
    surface.stage = "looking for failures"
    nominal = surface.simulate(np.zeros((1, surface.size)))
    if not nominal.ok[0]:
        raise SolveError(f"the nominal design could not be solved: {surface.cause}")
    nominal_fails = bool(failing(surface.of(nominal))[0])
    count = _part(surface, _EXPLORE)
    z = normal_quantile(surface.uniform(count)[1:].T) * np.resize(_WIDENINGS, count)[:, None]
    errors = surface.errors(z)
    z, errors = z[failing(errors)], errors[failing(errors)]

    surface.stage = "finding the worst cases"
    start, budget = surface.used, _SEARCH * surface.total
    limits = surface.experiment.layout.limits
    surface.allowed = start + int(0.5 * budget)
    worst_case.from_nominal(surface, surface.size, 2 * limits.spec + (limits.sign > 0), regions)
    if not nominal_fails:
        surface.allowed = start + int(0.8 * budget)
        worst_case.from_failures(surface, z, errors, regions)
        surface.allowed = start + int(budget)
        worst_case.from_clusters(surface, z, regions)
    surface.allowed = surface.total
    return nominal_fails
