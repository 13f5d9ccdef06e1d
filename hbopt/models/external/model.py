"""A model whose rows are runs of another program."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hbopt.errors import InputError, Location, SolveError, warn
from hbopt.language.evaluate import evaluate
from hbopt.language.tree import Name, Probe, Tree
from hbopt.models.base import Array, Batch, Model, Output, count_columns
from hbopt.models.external.cache import Cache
from hbopt.models.external.process import Launcher, RunFailed
from hbopt.models.external.readings import (
    ExternalMeasures,
    Measured,
    Missing,
    Reading,
    RunResults,
    network_reading,
    pack,
)

_NUMBER = re.compile(r"(?<![\w.])[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)
_MOST_WARNINGS = 20
_SPARE_BYTES = 1 << 16


class Simulator(ABC):
    """A program that turns parameter values into results. Parameter names are lower case."""

    #: The text and the files that the results depend on, beside the parameters.
    identity: str
    inputs: Sequence[Path] = ()
    #: Whether a run that returns nothing at all has failed.
    needs_results = False
    #: Raised when hbopt learns to tell more bad runs from good ones, so that those in a cache are run again.
    revision = 1

    @abstractmethod
    def run(self, values: Mapping[str, float], folder: Path, launcher: Launcher) -> RunResults:
        """Simulate in the scratch `folder`, or raise `RunFailed`."""

    @abstractmethod
    def accepts(self, name: str) -> bool:
        """Whether the simulator has this parameter."""

    @abstractmethod
    def check(self) -> None:
        """Raise `InputError` unless a run could succeed."""

    def definition(self, name: str) -> Tree | None:
        """The simulator's own expression for a parameter, if it has one."""
        return None


@dataclass(frozen=True)
class RunOptions:
    """How simulations are run; see the keys of the same names in docs/external-simulators.md."""

    timeout: float | None = None
    jobs: int | None = None
    cache: Path | None = None
    retry: bool = False
    files: tuple[Path, ...] = ()
    touchstone: str | None = None


def resolver(
    own: Callable[[str], Tree | None],
    definitions: Mapping[str, Tree],
    given: Mapping[str, float],
    follow: Mapping[str, Callable[[float], float]] | None = None,
) -> Callable[[str], float | None]:
    """A function for any parameter's value: given, else from `definitions`, else the simulator's `own`.

    `follow` has a function for each parameter that deviates from the value of its expression.
    """
    known: dict[str, float] = dict(given)
    pending: list[str] = []

    def lookup(leaf: Name | Probe) -> float:
        if isinstance(leaf, Name) and (found := value(leaf.name)) is not None:
            return found
        raise InputError(f"the value of '{pending[-1]}' needs '{leaf.name}', which is not a parameter")

    def value(name: str) -> float | None:
        if name not in known:
            if (tree := definitions.get(name) or own(name)) is None:
                return None
            if name in pending:
                raise InputError(f"circular parameters: {' -> '.join([*pending, name])}")
            pending.append(name)
            number = evaluate(tree, lookup)
            pending.pop()
            if not isinstance(number, float | int):
                raise InputError(f"the value of '{name}' is not a real number")
            known[name] = follow[name](number) if follow and name in follow else float(number)
        return known[name]

    return value


class ExternalModel(Model):
    """A model whose rows are runs of another program.

    Runs a `Simulator` for each row, several at once, and evaluates measures on what it returns.

    `definitions` fix parameters or drive them from others; `follow` is as for a circuit's model.
    The shapes of the outputs are learnt from the first good run. `runs` counts the real ones.
    """

    #: The relative step for gradients by differences: results have few digits, and numerical noise.
    perturbation = 1e-3
    runs: int

    def __init__(
        self,
        simulator: Simulator,
        nominal: Mapping[str, float],
        measures: ExternalMeasures,
        options: RunOptions,
        *,
        definitions: Mapping[str, Tree] | None = None,
        follow: Mapping[str, str] | None = None,
        where: Location | None = None,
    ) -> None:
        self.parameters = tuple(nominal)
        self.nominal = np.array(list(nominal.values()), float)
        self.runs, self.jobs = 0, options.jobs
        self._launchers: set[Launcher] = set()
        self._simulator, self._measures, self._options, self._where = simulator, measures, options, where
        self._definitions = dict(definitions or {})
        self._follow = {
            name.lower(): how
            for name, how in (follow or {}).items()
            if name.lower() in self._definitions or simulator.definition(name.lower())
        }
        self._outputs: dict[str, Output] | None = None
        self._cache = Cache(options.cache, self.fingerprint(), simulator.revision) if options.cache else None
        self._warned: set[str] = set()

    @property
    def outputs(self) -> Mapping[str, Output]:  # type: ignore[override]
        if self._outputs is None:
            batch = self.evaluate(self.nominal[None])
            if self._outputs is None:
                raise SolveError(f"the nominal simulation failed: {batch.failures[0]}", self._where)
        return self._outputs

    def evaluate(
        self, x: Array, *, wrt: Sequence[int] = (), method: str = "east", threads: int | None = None
    ) -> Batch:
        if len(wrt):
            raise InputError("an external simulator gives no exact gradients: use 'past' or 'igat'")
        lookups = [self._resolver(row) for row in np.asarray(x, float)]
        names = dict.fromkeys([*(name.lower() for name in self.parameters), *self._definitions])
        points = [tuple((n, value(n)) for n in names if self._simulator.accepts(n)) for value in lookups]
        distinct = list(dict.fromkeys(points))
        outcomes = dict(zip(distinct, self._run_all([dict(p) for p in distinct], threads), strict=True))  # type: ignore[arg-type]

        rows, failures, missing = {}, {}, None
        for index, point in enumerate(points):
            try:
                if isinstance(outcome := outcomes[point], RunFailed):
                    raise outcome
                self._pass_on(outcome.warnings)
                rows[index] = self._row(self._measures(outcome.reading, lookups[index]))
            except (RunFailed, Missing) as error:
                missing = error if isinstance(error, Missing) else missing
                failures[index] = str(error)
        if missing and self._outputs is None:  # no run has given it, so the name is wrong
            raise missing
        width = count_columns(self._outputs or {})
        values = np.full((len(points), width), np.nan)
        for index, row in rows.items():
            values[index] = row
        return Batch(values, np.isin(np.arange(len(points)), list(rows)), failures=failures)

    def stop(self) -> None:
        """Kill the simulations that other threads are waiting for."""
        for launcher in list(self._launchers):
            launcher.stop()

    def _pass_on(self, warnings: Iterable[str]) -> None:
        """Give each of the simulator's warnings once, though its numbers change from run to run."""
        for text in warnings:
            if (kind := _NUMBER.sub("", text)) not in self._warned and len(self._warned) < _MOST_WARNINGS:
                self._warned.add(kind)
                warn(text, self._where)

    def _resolver(self, row: Array) -> Callable[[str], float | None]:
        given, follow = {}, {}
        for name, value, nominal in zip(self.parameters, row.tolist(), self.nominal.tolist(), strict=True):
            how = self._follow.get(name.lower())
            if how is None:
                given[name.lower()] = value
            elif how == "scale" and nominal:
                follow[name.lower()] = lambda own, v=value, n=nominal: v if own == n else own * v / n
            else:
                follow[name.lower()] = lambda own, v=value, n=nominal: own - n + v
        return resolver(self._simulator.definition, self._definitions, given, follow)

    def _row(self, values: dict[str, Measured]) -> Array:
        outputs, row = pack(values)
        self._outputs = self._outputs or outputs
        for name, first in self._outputs.items():
            now = outputs[name]
            same = (now.shape, now.is_complex) == (first.shape, first.is_complex)
            if same and now.axis is not None and first.axis is not None:
                same = np.allclose(now.axis, first.axis, rtol=1e-6, atol=0)
            if not same:
                raise RunFailed(f"'{name}' has another length or other frequencies than in the first run")
        return row

    def _run_all(self, points: list[dict[str, float]], threads: int | None) -> list[RunResults | RunFailed]:
        launcher = Launcher(self._options.timeout)
        limits = [limit for limit in (threads, self.jobs) if limit]
        pool = ThreadPoolExecutor(min(limits, default=os.cpu_count() or 1))
        ran: list[dict[str, float]] = []

        def outcome(values: dict[str, float]) -> RunResults | RunFailed:
            if not np.isfinite(list(values.values())).all():
                return RunFailed("a parameter is not a finite number")
            if (stored := self._stored(values)) is not None:
                return stored
            ran.append(values)
            try:
                fresh: RunResults | RunFailed = self._run(values, launcher)
            except RunFailed as failure:
                fresh = failure
            if self._cache and (isinstance(fresh, RunResults) or (fresh.lasting and not launcher.stopped)):
                self._cache.put(values, fresh)
            return fresh

        self._launchers.add(launcher)
        try:
            return list(pool.map(outcome, points))
        finally:
            launcher.stop()  # after Ctrl-C, which does not reach programs in their own process groups
            pool.shutdown(cancel_futures=True)
            self._launchers.discard(launcher)
            self.runs += len(ran)

    def _stored(self, values: dict[str, float]) -> RunResults | RunFailed | None:
        stored = self._cache.get(values) if self._cache else None
        if not isinstance(stored, RunFailed):
            return stored
        more_time = stored.timeout is not None and (self._options.timeout or np.inf) > stored.timeout
        if self._options.retry or more_time:
            return None
        return RunFailed(f"{stored} (from the cache; retry = true runs it again)")

    def _run(self, values: dict[str, float], launcher: Launcher) -> RunResults:
        try:
            with tempfile.TemporaryDirectory(prefix="hbopt-", ignore_cleanup_errors=True) as scratch:
                folder = Path(scratch)
                for file in self._options.files:
                    shutil.copy(file, folder)
                try:
                    reading, warnings = self._simulator.run(values, folder, launcher)
                finally:
                    # Programs seldom notice that the disk has filled up and cut their files short.
                    (folder / ".hbopt-spare").write_bytes(os.urandom(_SPARE_BYTES))
                if name := self._options.touchstone:
                    reading |= _read_network(folder, name)
        except OSError as error:
            cause = f"cannot run a simulation in {tempfile.gettempdir()}: {error}"
            raise SolveError(cause, self._where) from error
        if not reading and self._simulator.needs_results:
            raise RunFailed(
                "the program gave no results: print lines such as 'gain = 12.5', or a JSON object"
            )
        return RunResults(reading, warnings)

    def fingerprint(self) -> str:
        """A hash of all that the results depend on, beside the parameters."""
        digest = hashlib.sha256(repr((self._simulator.identity, self._options.touchstone)).encode())
        for path in (*self._simulator.inputs, *self._options.files):
            try:
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}", self._where) from error
        return digest.hexdigest()


def _read_network(folder: Path, name: str) -> Reading:
    from hbopt.touchstone.data import read_touchstone

    if not (folder / name).is_file():
        raise RunFailed(f"the simulation did not write {name}")
    try:
        return network_reading(read_touchstone(folder / name))
    except InputError as error:
        if isinstance(error.__cause__, ImportError):
            raise
        raise RunFailed(f"{name} is not a Touchstone file: {error.cause}") from error
