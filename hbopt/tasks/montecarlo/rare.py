"""Rare failures: find the worst-case point of each failure region, then sample around those points.

The simulations go to four stages. Outcomes at widened tolerances find failures. Searches turn them into
worst-case points. A few rounds of importance sampling fit a mixture of normal distributions to the failures.
The last stage draws from that mixture, now fixed, and alone gives the estimate, which is therefore unbiased.

Its variance, though, cannot be seen from the sample if a region has no component. With few tolerances the mixture's
wide component stands in for all such regions. With many it never hits one, so the search has to show that it is
complete, by fresh outcomes that find nothing new. Where it cannot, subset simulation gives the estimate.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hbopt.errors import SolveError, warn
from hbopt.models.base import Array, Batch, Model
from hbopt.models.cluster import ClusterModel, connect
from hbopt.models.gradients import with_gradients
from hbopt.results import Callback, Progress
from hbopt.stats import subsets, worst_case
from hbopt.stats.distributions import normal_quantile
from hbopt.stats.mixture import Mixture
from hbopt.stats.samplers import Sampler, choose_seed
from hbopt.stats.worst_case import OutOfSimulations, Region, failing
from hbopt.tasks.arguments import thread_limit, whole_number
from hbopt.tasks.between_samples import refined
from hbopt.tasks.montecarlo.experiment import Experiment, design_of, require_specs
from hbopt.tasks.montecarlo.rare_result import Estimate, FailureRate
from hbopt.tasks.montecarlo.stability import with_rare_instability

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

_WIDENINGS = (1.5, 2.0, 2.5, 3.0, 4.0)
_EXPLORE, _SEARCH, _ROUND = 0.1, 0.25, 0.07  # shares of the simulations
_ROUNDS = 3
_MOST_FOR_A_STAGE = 20_000  # before the last, which alone keeps no points
_BATCH = 1024
_STREAM = 2
_RELIABLE = 50  # effective failures
_FEW_TOLERANCES = 20  # up to which the mixture's wide component covers regions that were not found
_FEW_STARTS = 64  # searches that are worth their cost there
_COMPLETE = 0.45  # the share of the simulations within which the search has to become complete
_NOTHING_NEW = 0.01  # of the first-order rate
_SIGHTINGS = 4  # fresh outcomes for each known region, so that one like them would be hit
_FEWEST_FRESH = 256
_LEVELS = 7  # of subset simulation, where no region tells how many it will take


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
    study = refined(study.with_values(at), None, margins=True)
    study = with_rare_instability(study, seed)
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
    if estimate.by_subsets:
        found = f"{len(regions):,} were found, and there are more" if regions else "none was found"
        warn(
            f"the failure regions of these {surface.size:,} tolerances could not all be located ({found}), so the "
            "rate is from subset simulation and its interval is wider; more simulations narrow it"
        )
    elif 0 < estimate.effective < _RELIABLE:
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

    def normal(self, count: int) -> Array:
        """Fresh standard normal points, (count, size)."""
        return normal_quantile(self.uniform(count)[1:].T)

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
    nominal_fails, complete = _search(surface, regions)
    regions.sort(key=lambda region: region.distance)
    return _by_mixture(surface, regions, nominal_fails) if complete else _by_subsets(surface, regions)


def _by_subsets(surface: _Surface, regions: list[Region]) -> Iterator[Estimate]:
    """Independent populations, for as long as the simulations last."""
    surface.stage = "subset simulation"
    known = worst_case.first_order_rate(regions)
    levels = min(max(math.floor(-math.log10(known)), 0), _LEVELS) if known else _LEVELS
    estimate = Estimate(surface.experiment.layout, regions, by_subsets=True)
    while True:
        left = surface.total - surface.used
        count = min(left * subsets.CHAIN // subsets.cost(subsets.CHAIN, levels), _MOST_FOR_A_STAGE)
        if estimate.outcomes and count < estimate.outcomes / 8:
            return
        last = subsets.climb(surface.errors, surface.normal, count, left)
        fails, levels = failing(last.errors), last.levels
        errors, weights = last.errors[fails], np.full(fails.sum(), last.weight)
        solved = np.asarray(~np.isnan(errors).all(axis=1))
        estimate.add(len(last.z), last.z[fails], weights, errors, solved, last.family[fails])
        yield estimate


def _by_mixture(surface: _Surface, regions: list[Region], nominal_fails: bool) -> Iterator[Estimate]:
    """Importance sampling around the regions, in stages."""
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


def _search(surface: _Surface, regions: list[Region]) -> tuple[bool, bool]:
    """Find the failure regions. Returns whether the nominal design fails, and whether a mixture can cover them."""
    surface.stage = "looking for failures"
    nominal = surface.simulate(np.zeros((1, surface.size)))
    if not nominal.ok[0]:
        raise SolveError(f"the nominal design could not be solved: {surface.cause}")
    nominal_fails = bool(failing(surface.of(nominal))[0])
    count = _part(surface, _EXPLORE)
    widenings = np.resize(_WIDENINGS, count)
    z = surface.normal(count) * widenings[:, None]
    errors = surface.errors(z)
    fails = failing(errors)
    z, errors = z[fails], errors[fails]

    surface.stage = "finding the worst cases"
    start, budget = surface.used, _SEARCH * surface.total
    limits = surface.experiment.layout.limits
    surface.allowed = start + int(0.5 * budget)
    worst_case.from_nominal(surface, surface.size, 2 * limits.spec + (limits.sign > 0), regions)
    complete = nominal_fails or surface.size <= _FEW_TOLERANCES
    if not nominal_fails:
        before = worst_case.first_order_rate(regions)
        surface.allowed = start + int(0.8 * budget)
        settled = worst_case.from_failures(surface, z, errors, regions, _FEW_STARTS if complete else len(z))
        if not complete and settled and regions:
            # A failure tells of one region at most, and most often of one alone where two in three fail.
            shares = {widening: fails[widenings == widening].mean() for widening in _WIDENINGS}
            widening = min(reversed(_WIDENINGS), key=lambda widening: abs(shares[widening] - 0.6))
            complete = _exhaust(surface, regions, before, widening)
        surface.allowed = max(start + int(budget), surface.used)
        worst_case.from_clusters(surface, z, regions)
    surface.allowed = surface.total
    return nominal_fails, complete


def _exhaust(surface: _Surface, regions: list[Region], before: float, widening: float) -> bool:
    """Search from fresh outcomes until a round adds next to nothing to the rate that was known `before` it."""
    surface.allowed = int(_COMPLETE * surface.total)
    while (known := worst_case.first_order_rate(regions)) > (1 + _NOTHING_NEW) * before:
        before, count = known, max(_SIGHTINGS * len(regions), _FEWEST_FRESH)
        if surface.used + count > surface.allowed:
            return False
        z = surface.normal(count) * widening
        errors = surface.errors(z)
        fails = failing(errors)
        if not worst_case.from_failures(surface, z[fails], errors[fails], regions, count):
            return False
    return True
