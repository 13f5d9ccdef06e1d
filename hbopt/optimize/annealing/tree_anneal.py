"""Tree annealing (Bilbro, Steer, Trew, Chang and Skaggs, 1990): global minimization within bounds.

Simulated annealing perturbs its current point. Tree annealing draws candidates from a record of all the
samples so far, kept in a binary tree, and corrects the Metropolis rule for that bias. So it needs no step
size, and it jumps between valleys as easily as it moves within one. The kernel is `_kernels/trie.pyx`.
"""

from __future__ import annotations

import contextlib
import functools
import numbers
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt._kernels.trie import Annealer
from hbopt.errors import InputError, warn
from hbopt.optimize.common.active_set import Array
from hbopt.optimize.common.adapter import read_args, read_bounds

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

WALKERS = 8  # as many as the simulator has lanes
_BUDGET = 10_000  # evaluations for each variable
_CHAIN = 2_500  # evaluations for each variable that one chain should have
_MOST_CHAINS = 16
_STAGES = 50  # of a run; between them the callback is called
_BURST_SECONDS = 0.03


class _Spent(Exception):
    """The local search has used up the evaluations."""


class _CountedFunction:
    """The user's function, with a count of its calls and the best point seen."""

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], size: int) -> None:
        self.fun, self.args = fun, args
        self.calls = self.failures = 0
        self.x, self.value = np.full(size, np.nan), np.inf

    def rows(self, points: Array) -> list[float]:
        try:
            found = [self.fun(x, *self.args) for x in points]
        except StopIteration as error:  # which would pass for a request to stop
            raise RuntimeError("fun raised StopIteration") from error
        return [value if isinstance(value, float) else _scalar(value) for value in found]

    def __call__(self, x: Array) -> float:
        value = self.rows(x[None].copy())[0]
        self.calls += 1
        self.failures += not np.isfinite(value)
        self.note(x, value)
        return value

    def note(self, x: Array, value: float) -> None:
        if np.isfinite(value) and value < self.value:
            self.x, self.value = x.copy(), float(value)


def _scalar(value: Any) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise InputError(f"fun must return one real number, not {value!r:.60}")
    return float(array.item())


def _compile(fun: Any, size: int, args: tuple[Any, ...]) -> Any:
    """A Numba function behind the kernel's C interface."""
    import numba
    from numba import types

    pointer = types.CPointer(types.double)

    @numba.njit
    def call(x: Array) -> float:
        return fun(x, *args)

    @numba.njit
    def guarded(points: Array, values: Array) -> int:
        try:
            for row in range(len(values)):
                values[row] = call(points[row].copy())
        except Exception:
            return 1
        return 0

    @numba.cfunc(types.intc(types.voidptr, pointer, types.intc, pointer))
    def native(context: Any, x: Any, rows: int, out: Any) -> int:
        return guarded(numba.carray(x, (rows, size)), numba.carray(out, rows))

    return native


_compile_once = functools.lru_cache(maxsize=16)(_compile)


def _native(fun: Any, size: int, args: tuple[Any, ...]) -> Any:
    """The compiled form of `fun`; None for a plain Python function."""
    numba = sys.modules.get("numba")
    if numba is None or not isinstance(fun, numba.core.dispatcher.Dispatcher):
        return None
    try:
        return (_compile if args else _compile_once)(fun, size, args)  # args become constants of the code
    except numba.core.errors.NumbaError:
        warn("Numba cannot compile the call of fun with these args, so it is called from Python")
        return None


def _box(bounds: Any) -> tuple[Array, Array]:
    try:
        bounds = bounds if hasattr(bounds, "lb") else list(bounds)
    except TypeError:
        raise InputError("bounds must be a (min, max) pair for each variable") from None
    lower, upper = read_bounds(bounds, np.size(bounds.lb) if hasattr(bounds, "lb") else len(bounds))
    with np.errstate(over="ignore", invalid="ignore"):
        if not lower.size or not np.isfinite(upper - lower).all():
            raise InputError("tree annealing needs finite bounds on one or more variables")
    return lower, upper


def _count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 1 <= float(value) < 2**53:
        raise InputError(f"{name} must be a number, at least 1, not {value!r}")
    return int(float(value))


def _polish(objective: _CountedFunction, start: Array, lower: Array, upper: Array, maxfev: int) -> None:
    """L-BFGS-B in the unit cube, on values of order one, so that its tolerances fit any units."""
    from scipy.optimize import minimize

    span = upper - lower
    first: list[float] = []

    def scaled(u: Array) -> float:
        if objective.calls >= maxfev:
            raise _Spent
        value = objective(np.clip(lower + span * u, lower, upper))
        if not first:
            first.append(abs(value) if value and np.isfinite(value) else 1.0)
        return value / first[0] if np.isfinite(value) else 10.0

    u = np.divide(start - lower, span, out=np.zeros(span.size), where=span > 0)
    options = {"ftol": 1e-13, "gtol": 1e-10, "eps": 1e-9, "maxfun": maxfev, "maxcor": 20}
    with contextlib.suppress(_Spent):
        minimize(scaled, u, method="L-BFGS-B", bounds=[(0, 1)] * u.size, options=options)


def tree_anneal(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    *,
    seed: int | np.random.Generator | None = None,
    maxfev: float | None = None,
    chains: int | None = None,
    no_local_search: bool = False,
    x0: ArrayLike | None = None,
    callback: Callable[[Array, float, int], bool | None] | None = None,
    workers: int = -1,
) -> OptimizeResult:
    """Find the global minimum of a function within bounds, with no starting guess.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` returns one number. A point where it is NaN or infinite is refused.
    bounds : sequence of (min, max) or scipy.optimize.Bounds
        The finite range of each variable.
    args : tuple, optional
        Further arguments of `fun`.
    seed : int or numpy.random.Generator, optional
        A seed gives the same result on any number of `workers`.
    maxfev : int, optional
        The evaluations to which the cooling is fitted, and which are never exceeded: by default 10,000 for
        each variable.
    chains : int, optional
        The independent chains that share the evaluations.
    no_local_search : bool, optional
        Unless it is set, a fifth of the evaluations is kept for L-BFGS-B from the best points, and from `x0`.
    x0 : array_like, optional
        A known point; the result is no worse.
    callback : callable, optional
        `callback(x, f, context)` hears of a better point, as in SciPy's `dual_annealing`: context is 0 in
        annealing and 1 in the local search. It stops the run by returning True.
    workers : int, optional
        If `fun` is compiled with `numba.njit`, the chains run without Python on this many threads; -1 is all.

    Returns
    -------
    OptimizeResult
        `x`, `fun`, `nit`, `nfev`, `nfailed` (refused points), `success`, `message` and `status`: 0 finished,
        2 no finite value, 99 stopped by the callback.

    Examples
    --------
    >>> ripples = lambda x: (x[0] - 2) ** 2 - 5 * np.cos(6 * (x[0] - 2))
    >>> tree_anneal(ripples, [(-10, 10)], seed=1, maxfev=2000).x.round(3)
    array([2.])
    """
    from scipy.optimize import OptimizeResult

    lower, upper = _box(bounds)
    size, args = lower.size, read_args(args)
    budget = _BUDGET * size if maxfev is None else _count(maxfev, "maxfev")
    threads = (os.cpu_count() or 1) if workers == -1 else _count(workers, "workers")
    objective, starts = _CountedFunction(fun, args, size), []
    if x0 is not None:
        start = np.atleast_1d(np.asarray(x0, dtype=float))
        if start.shape != lower.shape or not ((lower <= start) & (start <= upper)).all():
            raise InputError(f"x0 must be {size} numbers within the bounds")
        objective(start)
        starts.append(start)

    share = budget - objective.calls - (0 if no_local_search else budget // 5)
    count = (
        min(max(share // (_CHAIN * size), 1), _MOST_CHAINS) if chains is None else _count(chains, "chains")
    )
    if share < count:
        raise InputError(f"maxfev = {budget} is too few for {count} chain{'s' * (count > 1)}")
    walkers = min(WALKERS, share // count)
    steps = share // count // walkers
    keys = np.random.default_rng(seed).integers(2**63, size=count).tolist()
    annealers = [Annealer(lower, upper, steps, key, walkers) for key in keys]
    native, stage = _native(fun, size, args), -(-steps // _STAGES)
    heard, leaving = np.inf, threading.Event()

    def advance(annealer: Annealer) -> None:
        if native is None:
            for _ in range(min(stage, steps - annealer.done)):
                annealer.step(objective.rows)
            return
        # Ctrl-C is not heard in compiled code, so that runs for a moment at a time.
        end, burst = min(annealer.done + stage, steps), 1
        while annealer.done < end and not leaving.is_set():
            began = time.monotonic()
            if not annealer.run(native.address, 0, min(burst, end - annealer.done)):
                objective.rows(annealer.candidates)  # to raise what the compiled call has caught
                raise RuntimeError("fun raised an exception")
            burst *= 4 if time.monotonic() - began < _BURST_SECONDS else 1

    def stops(context: int) -> bool:
        nonlocal heard
        if callback is None or objective.value >= heard:
            return False
        heard = objective.value
        try:
            return bool(callback(objective.x.copy(), heard, context))
        except StopIteration:
            return True

    stopped = False
    with ThreadPoolExecutor(threads) as pool, contextlib.ExitStack() as stack:
        stack.callback(leaving.set)
        while annealers[0].done < steps and not stopped:
            list((pool.map if native and min(threads, count) > 1 else map)(advance, annealers))
            for values, points in (annealer.best for annealer in annealers):
                objective.note(points[values.argmin()], values.min())
            stopped = stops(0)
    objective.calls += sum(annealer.done for annealer in annealers) * walkers
    objective.failures += sum(annealer.failures for annealer in annealers)

    # The best point of all, the best of each other chain, then each chain's second best, and so on.
    ranked = [
        (rank, values[walker], points[walker])
        for values, points in (annealer.best for annealer in annealers)
        for rank, walker in enumerate(values.argsort(kind="stable"))
        if np.isfinite(values[walker])
    ]
    ends = [point for _, _, point in sorted(ranked, key=lambda entry: entry[:2])]
    for start in ends[:1] + starts + ends[1:]:
        if stopped or no_local_search or objective.calls >= budget:
            break
        _polish(objective, start, lower, upper, budget)
        stopped = stops(1)

    status = 99 if stopped else 0 if np.isfinite(objective.value) else 2
    return OptimizeResult(
        x=objective.x,
        fun=objective.value,
        success=status == 0,
        status=status,
        message={0: "finished cooling", 2: "fun was not finite anywhere", 99: "stopped on request"}[status],
        nfev=objective.calls,
        nit=annealers[0].done,
        nfailed=objective.failures,
    )
