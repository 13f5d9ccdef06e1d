"""A Python function as a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbopt.errors import InputError, SolveError
from hbopt.models.base import Array, Batch, Model, Output, count_columns

_BAD_POINT = (ArithmeticError, ValueError, SolveError)


class FunctionModel(Model):
    """A Python function as a model.

    Parameters
    ----------
    fun : callable
        `fun(x)` takes an array of the parameters' values in order. It returns a dict of measures (numbers or
        arrays, real or complex), or one number or array, which is the measure `y`. It is called once at the
        nominal values to learn their shapes. A point where it raises `ArithmeticError`, `ValueError` or
        `SolveError` counts as unsolved.
    parameters : mapping of str to float
        Each parameter's name and nominal value.
    jac : callable, optional
        `jac(x)` returns the derivatives in the same form, with the parameters along a last axis.
    axes : mapping of str to array_like, optional
        The frequencies of vector measures, in Hz.
    vectorized : bool, optional
        Both functions take an array (rows, parameters), and return the rows along a first axis.
    parallel : bool, optional
        They may be called from several threads at once.

    Examples
    --------
    >>> divider = FunctionModel(lambda r: {"gain": r[1] / r.sum()}, {"r1": 3e3, "r2": 1e3})
    >>> divider.evaluate(np.array([[3e3, 1e3], [1e3, 1e3]])).values
    array([[0.25],
           [0.5 ]])
    """

    def __init__(
        self,
        fun: Callable[[Array], Any],
        parameters: Mapping[str, float],
        *,
        jac: Callable[[Array], Any] | None = None,
        axes: Mapping[str, ArrayLike] | None = None,
        vectorized: bool = False,
        parallel: bool = False,
    ) -> None:
        if not isinstance(parameters, Mapping):
            raise InputError("a FunctionModel's parameters are a dict of names and nominal values")
        self.parameters = tuple(parameters)
        self.nominal = np.array(list(parameters.values()), dtype=float)
        self.gradient_methods = ("east",) if jac else ()
        self.fun, self._jac, self._axes = fun, jac, axes or {}
        self._vectorized, self.concurrent = vectorized, parallel

    def with_nominal(self, row: Array) -> FunctionModel:
        """The function alone, without `jac`, with other nominal values."""
        nominal = dict(zip(self.parameters, row.tolist(), strict=True))
        return FunctionModel(self.fun, nominal, axes=self._axes, vectorized=self._vectorized)

    def _call(self, function: Callable[[Array], Any], x: Array) -> dict[str, NDArray[Any]]:
        """A function's results by name, with the rows along a first axis; one row unless vectorized."""
        results = function(x.copy() if self._vectorized else x[0].copy())
        named = results if isinstance(results, Mapping) else {"y": results}
        arrays = {name: np.asarray(value) for name, value in named.items()}
        for name, array in arrays.items():
            if array.dtype.kind not in "biufc":
                raise InputError(f"the model's function returned {named[name]!r} for '{name}', not numbers")
            if self._vectorized and array.shape[:1] != (len(x),):
                raise InputError(f"the vectorized function returned shape {array.shape} for {len(x)} rows")
        return arrays if self._vectorized else {name: array[None] for name, array in arrays.items()}

    @cached_property
    def _first(self) -> dict[str, NDArray[Any]]:
        return self._call(self.fun, self.nominal[None])

    @cached_property
    def outputs(self) -> Mapping[str, Output]:  # type: ignore[override]
        outputs, start = {}, 0
        for name, value in self._first.items():
            axis = np.asarray(self._axes[name], dtype=float) if name in self._axes else None
            label = "" if axis is None else "Frequency (Hz)"
            outputs[name] = Output(start, value.shape[1:], np.iscomplexobj(value), axis, label)
            start = outputs[name].columns.stop
        return outputs

    def _columns(self, results: Mapping[str, NDArray[Any]], tail: tuple[int, ...] = ()) -> Array:
        parts = []
        for name, output in self.outputs.items():
            value = results.get(name)
            if value is None or value.shape[1:] != output.shape + tail:
                found = "nothing" if value is None else f"shape {value.shape[1:]}"
                raise InputError(
                    f"the model's function returned {found} for '{name}', not {output.shape + tail}"
                )
            if not output.is_complex and np.any(value.imag):
                raise InputError(f"'{name}' is real at the nominal values, but complex at others")
            flat = value.reshape(len(value), output.size, *tail)
            parts += [flat.real, flat.imag] if output.is_complex else [flat.real]
        return np.concatenate(parts, axis=1)

    def evaluate(
        self, x: Array, *, wrt: Sequence[int] = (), method: str = "east", threads: int | None = None
    ) -> Batch:
        if len(wrt) and method not in self.gradient_methods:
            raise InputError(f"this function has no '{method}' gradients: give it a jac, or use 'past'")
        x = np.asarray(x, dtype=float)
        width = count_columns(self.outputs)
        batch = Batch(np.full((len(x), width), np.nan), np.zeros(len(x), dtype=bool))
        if len(wrt):
            batch.gradients = np.full((len(x), width, len(wrt)), np.nan)
        step = max(len(x), 1) if self._vectorized else 1
        solve, starts = partial(self._solve, x, wrt, batch, step), range(0, len(x), step)
        if self.concurrent and threads != 1 and len(starts) > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(solve, starts))
        else:
            for start in starts:
                solve(start)
        return batch

    def _solve(self, x: Array, wrt: Sequence[int], batch: Batch, count: int, start: int) -> None:
        """Fill in `count` rows of the batch."""
        rows = slice(start, start + count)
        try:
            known = np.array_equal(x[rows], self.nominal[None])
            values = self._columns(self._first if known else self._call(self.fun, x[rows]))
            if batch.gradients is not None and self._jac is not None:
                slopes = self._columns(self._call(self._jac, x[rows]), (len(self.parameters),))
                batch.gradients[rows] = slopes[..., list(wrt)]
        except InputError:
            raise
        except _BAD_POINT as error:
            if count == 1:
                batch.failures[start] = f"{type(error).__name__}: {error}"
            else:  # halve the rows until the bad ones stand alone
                self._solve(x, wrt, batch, count // 2, start)
                self._solve(x, wrt, batch, count - count // 2, start + count // 2)
        else:
            batch.values[rows], batch.ok[rows] = values, True
