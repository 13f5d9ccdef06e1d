"""Space mapping between two Python functions, with SciPy's conventions."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.errors import InputError, SolveError
from hbopt.optimize.common.adapter import asks_to_stop, read_bounds, read_start
from hbopt.optimize.mapping.extraction import Array
from hbopt.optimize.mapping.space_mapper import MappingStopped, SpaceMapper, default_budget, natural_scale

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_FAILURES = (ArithmeticError, ValueError, RuntimeError, OSError)


class _Models:
    """A user's two functions as real vectors. They are matched as complex numbers only if both are complex."""

    def __init__(self, fine: Callable[..., Any], coarse: Callable[..., Any], start: Array) -> None:
        self._fine, self._coarse = fine, coarse
        self.wanted = np.ravel(coarse(start.copy()))
        if self.wanted.dtype.kind not in "iufc" or not self.wanted.size or not np.isfinite(self.wanted).all():
            raise InputError("coarse must return a vector of finite numbers at x_coarse")
        #: Each design given to `fine`, with its response, or None if it failed.
        self.calls: dict[bytes, Any] = {}
        self.cause = ""

    def _real(self, response: Any, who: str) -> Array:
        flat = np.ravel(response)
        if flat.size != self.wanted.size:
            raise InputError(
                f"{who} returned {flat.size} responses, but coarse {self.wanted.size} at x_coarse"
            )
        if np.iscomplexobj(flat) != np.iscomplexobj(self.wanted):
            raise InputError("fine and coarse must both return complex responses, or both real ones")
        return np.concatenate([flat.real, flat.imag]) if np.iscomplexobj(flat) else flat.astype(float)

    def coarse(self, rows: Array) -> Array:
        values = np.full((len(rows), self.wanted.size * (1 + np.iscomplexobj(self.wanted))), np.nan)
        for row, x in enumerate(rows):
            try:
                with np.errstate(all="ignore"):
                    response = self._coarse(x.copy())
            except _FAILURES:
                continue  # extraction may try designs outside the model's range
            if np.isfinite(response).all():
                values[row] = self._real(response, "coarse")
        return values

    def fine(self, x: Array) -> Array | None:
        if (key := x.tobytes()) not in self.calls:
            try:
                response = np.array(self._fine(x.copy()))
                if response.dtype.kind not in "iufc" or not np.isfinite(response).all():
                    raise ValueError("the response is not finite")
            except _FAILURES as error:
                response, self.cause = None, f"{type(error).__name__}: {error}"
            self.calls[key] = response
        return None if self.calls[key] is None else self._real(self.calls[key], "fine")


def space_map(
    fine: Callable[[Array], ArrayLike],
    coarse: Callable[[Array], ArrayLike],
    x_coarse: ArrayLike,
    *,
    bounds: Any = None,
    maxfev: int | None = None,
    radius: float = 0.1,
    xtol: float = 1e-5,
    ftol: float = 1e-3,
    callback: Callable[..., Any] | None = None,
) -> OptimizeResult:
    """Find the design at which a fine model responds as a coarse model does at its optimum.

    Parameters
    ----------
    fine, coarse : callable
        Each returns a vector of responses to a design; complex ones tell more than their magnitudes. `fine` is
        never called twice with one design. A call of it has failed if it returns NaN or raises an arithmetic,
        value, runtime or OS error.
    x_coarse : array_like, shape (n,)
        The coarse model's optimum.
    bounds : sequence of (min, max) or scipy.optimize.Bounds, optional
        `fine` is never called outside them; `coarse` may be.
    maxfev : int, optional
        The limit on calls of `fine`.
    radius, xtol : float, optional
        The first trust region and the shortest step, as fractions of the variables' sizes.
    ftol : float, optional
        The search ends when the response is within `ftol` of its first distance from the goal.
    callback : callable, optional
        Called with the result so far before each further call of `fine`; SciPy's `intermediate_result` works
        too. It stops the search by returning True or raising StopIteration.

    Returns
    -------
    OptimizeResult
        `x` (a design that was simulated), `response` (of `fine` there), `fun` (its distance from
        `coarse(x_coarse)`), `mapping` (d coarse design / d fine design), `nfev` (calls of `fine`), `nfailed`,
        `nit`, `success`, `status` (0 with success, else 1) and `message`.

    Examples
    --------
    >>> coarse = lambda x: [x[0], x[0] ** 2]
    >>> space_map(lambda x: coarse(x + 0.05), coarse, [1.0]).x.round(3)
    array([0.95])
    """
    from scipy.optimize import OptimizeResult

    start = read_start(x_coarse, "x_coarse")
    budget = default_budget(start.size) if maxfev is None else maxfev
    for name, value in (("maxfev", budget), ("radius", radius), ("xtol", xtol), ("ftol", ftol)):
        if not (isinstance(value, numbers.Real) and 0 < value < np.inf):
            raise InputError(f"{name} must be a positive number, not {value!r}")
    low, high = read_bounds(bounds, start.size)
    models = _Models(fine, coarse, start)

    def report() -> OptimizeResult:
        best = min(mapper.points, key=mapper.gap)
        return OptimizeResult(
            x=best.design.copy(),
            fun=mapper.gap(best),
            response=models.calls[best.design.tobytes()],
            mapping=mapper.mapping,
            nit=mapper.iterations,
            nfev=len(models.calls),
            nfailed=sum(response is None for response in models.calls.values()),
        )

    def simulate(x: Array) -> tuple[Array, Array | None]:
        if len(models.calls) >= budget:
            raise MappingStopped("maxfev calls of fine are used up")
        if callback is not None and mapper.points and asks_to_stop(callback, report(), whole=True):
            raise MappingStopped("stopped by the callback")
        return x, models.fine(x)

    scale = natural_scale(start, low, high)
    mapper = SpaceMapper(
        simulate, models.coarse, start, low, high, scale, radius=radius, xtol=xtol, ftol=ftol
    )
    try:
        message, success = mapper.run(), True
    except MappingStopped as stop:
        message, success = str(stop), False
    if not mapper.points:
        raise SolveError(f"every call of fine failed; the last with {models.cause}")
    return OptimizeResult(report(), success=success, status=int(not success), message=message)
