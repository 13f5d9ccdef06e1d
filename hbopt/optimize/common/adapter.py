"""The adapter between SciPy's conventions and the methods: arguments, callbacks and results.

Each family of methods has a `callables.py`, which scales a user's functions for its own kind of problem.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.errors import InputError
from hbopt.optimize.common.active_set import Array
from hbopt.optimize.common.status import MESSAGES, Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Function = Callable[..., Any]

#: The statuses of a descent, in the order of their numbers in a result.
DESCENT_NUMBERS = (Status.CONVERGED, Status.ITERATION_LIMIT, Status.BLOCKED)
_STOPPED = 99  # SciPy's number for a stop by the callback


def read_args(args: Any) -> tuple[Any, ...]:
    """The extra arguments of a user's functions; a single one needs no tuple."""
    return args if isinstance(args, tuple) else (args,)


def warn_unknown(options: Mapping[str, Any]) -> None:
    """Warn of options that the method does not have. `minimize` passes None for those not given."""
    from scipy.optimize import OptimizeWarning

    if ignored := [key for key, value in options.items() if value is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(ignored)}", OptimizeWarning, stacklevel=4)


def read_start(given: ArrayLike, name: str = "x0") -> Array:
    """A copy of the starting point, as a vector."""
    start = np.atleast_1d(np.array(given, dtype=float))
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise InputError(f"{name} must be a vector of one or more finite numbers")
    return start


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    """Lower and upper bounds from None, SciPy's `Bounds`, or one (min, max) pair for each variable."""
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    try:
        if hasattr(bounds, "lb"):
            lower, upper = (np.broadcast_to(side, size).astype(float) for side in (bounds.lb, bounds.ub))
        else:
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            lower, upper = np.array(pairs, dtype=float).reshape(size, 2).T
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a (min, max) pair for each of the {size} variables") from None
    if not (lower <= upper).all():
        wrong = int(np.argmin(lower <= upper))
        raise InputError(
            f"the bounds of variable {wrong} are reversed or NaN: {lower[wrong]}, {upper[wrong]}"
        )
    return lower, upper


def read_scales(start: Array, span: Array, given: ArrayLike | None) -> Array:
    """The range of each variable; where that is open or very wide, a length that suits its start."""
    if given is not None:
        if np.shape(given) not in ((), start.shape) or not np.all(
            np.isfinite(given) & (np.asarray(given) > 0)
        ):
            raise InputError("x_scale must be positive: one number, or one for each variable")
        return np.minimum(span, given)
    size = np.maximum(abs(start), 1.0)
    tiny = (start != 0) & (abs(start) < 1e-3)  # a value in farads, say
    return np.where(np.isfinite(span), np.minimum(span, 10 * size), np.where(tiny, abs(start), size))


def dense(matrix: Any) -> Array:
    """A sparse or dense matrix as an array."""
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


def asks_to_stop(callback: Function, now: OptimizeResult, *, whole: bool = False) -> bool:
    """Show a callback the search so far. It asks to stop by returning True or raising StopIteration.

    As in SciPy's `minimize`, a callback whose one parameter is named `intermediate_result` gets `now`, and
    any other gets `now.x`. With `whole`, the other gets `now` too: methods on a vector of errors promise that.
    """
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:  # a built-in without a signature
        parameters = []
    named = [parameter.name for parameter in parameters] == ["intermediate_result"]
    try:
        if named and parameters[0].kind == inspect.Parameter.KEYWORD_ONLY:
            return callback(intermediate_result=now) is True
        return callback(now if named or whole else now.x) is True
    except StopIteration:
        return True


def finish(
    result: OptimizeResult,
    status: Status,
    numbers: Sequence[Status] = DESCENT_NUMBERS,
    messages: Mapping[Status, str] = MESSAGES,
    disp: bool = False,
) -> OptimizeResult:
    """`result` with its `success`, `message` and `status`, which is the status's place among `numbers`."""
    number = _STOPPED if status == Status.STOPPED else numbers.index(status)
    result.update(success=status.converged, status=number, message=messages[status])
    if disp:
        print(result)
    return result
