"""The estimate of a rare failure rate, and its result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbopt.results import Cell, Figure, Quantity, Result, Table, Trace
from hbopt.stats.distributions import Array, normal_quantile
from hbopt.stats.intervals import Z95, binomial_interval
from hbopt.stats.worst_case import HORIZON, Region
from hbopt.tasks.montecarlo.experiment import Experiment, Layout

_SHOWN = 8  # regions
_BARS = 12


class Estimate:
    """A failure rate estimated from weighted failures, by importance sampling or `by_subsets`.

    `true_share` of the outcomes of importance sampling are plain Monte Carlo.
    """

    def __init__(
        self,
        layout: Layout,
        regions: Sequence[Region] = (),
        true_share: float = 0.0,
        *,
        by_subsets: bool = False,
    ) -> None:
        self.by_subsets = by_subsets
        self._spec, self._true_share = layout.limits.spec, true_share
        self._points = np.array([region.point for region in regions])
        self._region_spec = self._spec[[region.error for region in regions]]
        self.outcomes = self.unconverged = 0
        self.total = self.squares = self.lost = 0.0
        self.by_spec, self.by_region = np.zeros(layout.limits.specs), np.zeros(len(regions))
        self.history: list[tuple[float, ...]] = []

    def add(
        self,
        outcomes: int,
        z: Array,
        weights: Array,
        errors: Array,
        ok: NDArray[np.bool_],
        family: NDArray[np.intp] | None = None,
    ) -> None:
        """Add a batch of outcomes, of which the arrays describe the failures. Those of one `family` are correlated."""
        self.outcomes += outcomes
        self.unconverged += int((~ok).sum())
        self.total += float(weights.sum())
        independent = weights if family is None else np.bincount(family, weights)
        self.squares += float(independent @ independent)
        self.lost += float(weights[~ok].sum())
        firsts = np.searchsorted(self._spec, range(len(self.by_spec)))
        fails = np.logical_or.reduceat(~(errors <= 0), firsts, axis=1)
        self.by_spec += weights[ok] @ fails[ok]
        if len(self._points):  # a failure belongs to the nearest region of a spec that it fails
            apart = (self._points**2).sum(axis=1) - 2 * z @ self._points.T
            apart[~fails[:, self._region_spec]] = np.inf
            self.by_region += np.bincount(
                apart.argmin(axis=1), weights * (apart.min(axis=1) < np.inf), len(self._points)
            )
        self.history.append((self.outcomes, self.rate, *self.interval))

    @property
    def rate(self) -> float:
        return min(self.total / self.outcomes, 1.0) if self.outcomes else math.nan

    @property
    def effective(self) -> float:
        """How many failures of equal weight would tell as much."""
        return self.total**2 / self.squares if self.squares else 0.0

    @property
    def interval(self) -> tuple[float, float]:
        """Symmetric in the logarithm, as weights are skewed. With no failure, plain outcomes bound it."""
        if not self.squares:
            return binomial_interval(0, self.outcomes * (1 if self.by_subsets else self._true_share))
        quantile = Z95
        if self.by_subsets:  # few families are left, so their variance is itself uncertain
            from scipy.special import stdtrit

            quantile = float(stdtrit(max(self.effective - 1, 1), 0.975))
        factor = math.exp(quantile * math.sqrt(max(1 / self.effective - 1 / self.outcomes, 0)))
        return self.rate / factor, min(self.rate * factor, 1.0)


class FailureRate(Result):
    """The rate of rare failures, and where they occur.

    Attributes
    ----------
    rate : float
        The probability that an outcome fails.
    interval : (float, float)
        Its 95 % confidence interval.
    method : str
        "importance sampling", or "subset simulation" where the failure regions could not all be located.
    sigmas : float
        The one-sided normal quantile of `rate`; NaN if that is 0 or 1.
    distance : float or None
        The worst-case distance: from the nominal to the nearest failure, in sigmas.
    regions : list of dict
        The failure regions, nearest first. Each has its "spec", its "distance" in sigmas (an upper bound unless
        "exact"), its "share" of the rate, and its worst-case point: as the parameters' "values" in SI units, and
        as the "sigmas" of each tolerance.
    failures : dict
        The rate at which each spec fails.
    simulations, unconverged : int
        All simulations, and the outcomes of the estimate that had no solution, which count as failures.
    design : dict
        The values about which the outcomes vary, in SI units.
    seed : int

    Examples
    --------
    >>> result = study.failure_rate(seed=1)
    >>> result.rate, result.regions[0]["sigmas"]
    """

    title = "Failure rate"

    def __init__(
        self,
        experiment: Experiment,
        regions: Sequence[Region],
        estimate: Estimate,
        design: dict[str, float],
        simulations: int,
        seconds: float,
    ) -> None:
        self._estimate, specs = estimate, list(experiment.layout.specs)
        self.rate, self.interval, self.unconverged = estimate.rate, estimate.interval, estimate.unconverged
        self.sigmas = -float(normal_quantile(self.rate)) if 0 < self.rate < 1 else math.nan
        self.method = "subset simulation" if estimate.by_subsets else "importance sampling"
        self.unconverged_share = estimate.lost / (estimate.total or 1)
        self.failures = dict(
            zip(specs, (estimate.by_spec / (estimate.outcomes or math.nan)).tolist(), strict=True)
        )
        self.design, self.seed, self.simulations, self.seconds = design, experiment.seed, simulations, seconds
        tolerances, columns = experiment.tolerances, experiment.columns
        labels = [source.label for source in tolerances.sources]
        shares = np.resize(estimate.by_region / (estimate.total or 1), len(regions))
        self.regions: list[dict[str, Any]] = []
        for region, share in zip(regions, shares.tolist(), strict=True):
            z = region.point[None]
            values = tolerances.apply(experiment.center, columns, tolerances.from_normal(z))[0, columns]
            self.regions.append(
                {
                    "spec": specs[experiment.layout.limits.spec[region.error]],
                    "distance": region.distance,
                    "exact": region.exact,
                    "share": share,
                    "values": dict(zip(tolerances.names, values.tolist(), strict=True)),
                    "sigmas": dict(zip(labels, tolerances.scores(z)[0].tolist(), strict=True)),
                }
            )
        self.regions.sort(key=lambda region: region["distance"])
        # A search that broke off far from the others found nothing that they do not cover.
        nearest = self._nearest()
        self.regions = [
            region
            for region in self.regions
            if region["exact"] or region["share"] > 1e-3 or region is nearest[region["spec"]]
        ]
        #: The least worst-case distance; None if no region was found.
        self.distance: float | None = self.regions[0]["distance"] if self.regions else None

    def to_dict(self) -> dict[str, Any]:
        keys = ("rate", "sigmas", "distance", "failures", "regions", "method", "simulations", "unconverged")
        own = {key: getattr(self, key) for key in (*keys, "unconverged_share", "seconds", "seed", "design")}
        return {"rate": self.rate, "interval": list(self.interval)} | own

    def _nearest(self) -> dict[str, dict[str, Any]]:
        return {region["spec"]: region for region in reversed(self.regions)}

    def _main_regions(self) -> list[dict[str, Any]]:
        """The nearest region of each spec, and the others that matter."""
        nearest = self._nearest()
        others = [r for r in self.regions if r is not nearest[r["spec"]] and r["share"] > 0.01]
        others.sort(key=lambda region: -region["share"])
        return sorted([*nearest.values(), *others[:_SHOWN]], key=lambda region: region["distance"])

    def tables(self) -> list[Table]:
        low, high = self.interval
        rate = "undefined (stopped early)" if math.isnan(self.rate) else "0 (no outcome failed)"
        if self.rate > 0:
            rate = f"{self.rate:.3g} (1 in {float(f'{1 / self.rate:.3g}'):,.10g})"
        summary: list[tuple[str, Cell]] = [
            ("Failure rate", rate),
            ("95 % interval", f"{low:.3g} to {high:.3g}"),
            *[("Equivalent to", f"{self.sigmas:.2f} sigma")] * math.isfinite(self.sigmas),
            (
                "Worst-case distance",
                _distance(self.regions[0]) if self.regions else f"none found within {HORIZON:g} sigma",
            ),
            ("Method", self.method),
            ("Simulations", self.simulations),
            ("Unconverged", self.unconverged),
            ("Seed", str(self.seed)),
            ("Time", Quantity(self.seconds, "s")),
        ]
        regions = [
            (
                region["spec"],
                _distance(region),
                Quantity(round(region["share"], 3), "%"),
                ", ".join(f"{name} {sigmas:+.1f}" for name, sigmas in _largest(region, 4)),
            )
            for region in self._main_regions()
        ]
        return [
            Table("", (), summary),
            Table(
                "Failures by spec",
                ("Spec", "Rate"),
                [(name, float(f"{rate:.3g}")) for name, rate in self.failures.items()],
            ),
            Table("Failure regions", ("Spec", "Distance", "Share", "Worst-case point (sigmas)"), regions),
        ]

    def figures(self) -> list[Figure]:
        figures = []
        for region in self._main_regions()[:4]:
            names, sigmas = zip(*_largest(region, _BARS) or [("", 0.0)], strict=True)
            title = f"Worst case of {region['spec']} at {_distance(region)}"
            figures.append(Figure(title, [Trace("deviation", names, sigmas, "bar")], "Tolerance", "Sigmas"))
        if self.rate > 0:
            outcomes, rate, low, high = np.array(self._estimate.history).T
            traces = [
                Trace("rate", outcomes, rate),
                Trace("95 % low", outcomes, low),
                Trace("95 % high", outcomes, high),
            ]
            figures.append(
                Figure("Convergence of the estimate", traces, "Outcomes", "Failure rate", ylog=True)
            )
        return figures


def _distance(region: dict[str, Any]) -> str:
    return f"{'' if region['exact'] else 'about '}{region['distance']:.2f} sigma"


def _largest(region: dict[str, Any], count: int) -> list[tuple[str, float]]:
    ranked = sorted(region["sigmas"].items(), key=lambda item: -abs(item[1]))
    return [(name, sigmas) for name, sigmas in ranked[:count] if abs(sigmas) >= 0.05]
