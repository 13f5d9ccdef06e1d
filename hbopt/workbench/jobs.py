"""A task running in its own thread, which can be watched, held between steps, and stopped."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from hbopt.api import Study
from hbopt.errors import HboptError
from hbopt.results import Progress, Result
from hbopt.tasks.methods import METHODS, default_method


class Offer(NamedTuple):
    """A task on the page's menu. `run` takes the study, and `seed`, `threads` and `callback` by name."""

    group: str
    label: str
    run: Callable[..., Result]
    again: str = ""  # the task that continues this one, if that is another


#: The tasks whose findings the sliders and the live plots cannot show.
LOOKS = ("spacemap", "montecarlo", "rank", "rare", "simulate", "sensitivities")
_LABELS = {
    "minimax": "Minimax: widen the worst margin",
    "l1": "One-sided l1: give up on outliers",
    "huber": "Huber: between l1 and least squares",
    "newton": "Newton: tune to the targets",
    "fletcher-powell": "Fletcher-Powell: tune to the targets",
    "classical-newton": "Classical Newton, for comparison",
    "gridmom": "Gridmom: meet specs by priority",
    "nelder-mead": "Nelder-Mead: meet specs by priority",
}


def _bound(task: str, *args: Any, **fixed: Any) -> Callable[..., Result]:
    return lambda study, **options: getattr(study, task)(*args, **fixed, **options)


def _simulate(study: Study, **_: Any) -> Result:
    from hbopt.simulator.run.simulate import simulate

    assert study.circuit is not None
    return simulate(study.circuit)


def _snap(series: str, study: Study, seed: int, **options: Any) -> Result:
    return study.snap(series, at=study.space.design(study.space.start), **options)


def _sensitivities(study: Study, threads: int | None, **_: Any) -> Result:
    return study.evaluate(wrt=study.model().parameters, threads=threads)


def offers(study: Study, live: bool) -> dict[str, Offer]:
    """The tasks that make sense for a study, the likeliest first."""
    menu = {}
    moves, varies = bool(study.variables), bool(study.specs and len(study.tolerances))
    if moves and study.table("fit"):
        menu["fit"] = Offer("Model", "Fit to the measured data", _bound("fit"))
    if moves and study.table("fine"):
        menu["spacemap"] = Offer("Model", "Space mapping", _bound("space_map"))
    if moves and varies:
        menu["yield"] = Offer("Yield", "Center for yield, from minimax", _bound("optimize_yield"), "center")
        menu["center"] = Offer(
            "Yield", "Center for yield, from here", _bound("optimize_yield", from_start=True)
        )
    if varies:
        count = 100_000 if live else 100
        menu["montecarlo"] = Offer("Yield", f"Monte Carlo, {count:,} outcomes", _bound("monte_carlo", count))
        menu["rank"] = Offer("Yield", "Rank the tolerances", _bound("rank_tolerances"))
        menu["rare"] = Offer("Yield", "Rate of rare failures", _bound("failure_rate"))
    if moves and study.specs:
        first = "newton" if all(spec.target is not None for spec in study.specs) else default_method(study)
        for method in dict.fromkeys((first, *METHODS)):
            menu[method] = Offer("Nominal design", _LABELS[method], _bound("optimize", method))
        for series in ("E12", "E24", "E96") if first == "newton" else ():
            menu[series] = Offer("Preferred values", f"Snap to {series}", partial(_snap, series))
    if study.circuit is not None:
        menu["simulate"] = Offer("Look", "Simulate: run the netlist's analyses", _simulate)
    if (moves or varies) and (study.measures or study.subject.benched):
        menu["sensitivities"] = Offer("Look", "Sensitivities", _sensitivities)
    return menu


class Job:
    """One run of a task. Its `state` is running, paused, stopping, or at last done, stopped or failed.

    `on_step` and `on_end` are called in the job's thread, with `lock` held.
    """

    def __init__(
        self,
        run: Callable[[Callable[[Progress], bool]], Result],
        lock: threading.Condition,
        on_step: Callable[[Job, Progress], None],
        on_end: Callable[[Job], None],
    ) -> None:
        self.state = "running"
        self.result: Result | None = None
        self.failure = ""
        self._hold = False
        self._run, self._lock, self._on_step, self._on_end = run, lock, on_step, on_end
        threading.Thread(target=self._work, daemon=True).start()

    @property
    def busy(self) -> bool:
        """Whether the task is computing."""
        return self.state in ("running", "stopping")

    def pause(self) -> None:
        """Hold at the end of the present step."""
        self._hold = True

    def resume(self) -> None:
        """Go on from a pause."""
        self._hold = False
        self._change("running", ("paused",))

    def stop(self) -> None:
        """End the task at its next step, keeping the best design so far."""
        self._change("stopping", ("running", "paused"))

    def _change(self, state: str, allowed: tuple[str, ...]) -> None:
        with self._lock:
            if self.state in allowed:
                self.state = state
                self._lock.notify_all()

    def _step(self, progress: Progress) -> bool:
        with self._lock:
            self._on_step(self, progress)
            if self._hold:
                self._change("paused", ("running",))
            self._lock.wait_for(lambda: self.state != "paused")
            return self.state == "stopping"

    def _work(self) -> None:
        try:
            self.result = self._run(self._step)
        except HboptError as error:
            self.failure = str(error)
        except Exception as error:  # the page has to hear of it, or it would wait for ever
            self.failure = f"internal error ({type(error).__name__}: {error})"
        with self._lock:
            self.state = "failed" if self.failure else "stopped" if self.state == "stopping" else "done"
            self._on_end(self)
