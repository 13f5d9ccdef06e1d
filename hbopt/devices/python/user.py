"""`hbopt.device`: a device from a Python function of currents and charges."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import re
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Any, TypeVar, overload

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices import BUILT_IN
from hbopt.devices.base import DEVICES, GROUND, Builder, Device, Params, register
from hbopt.devices.equations import UserEquations, depends_on_signals
from hbopt.devices.physics import ZERO_CELSIUS, kelvin, positive
from hbopt.devices.python.symbolic import plain, symbolic
from hbopt.devices.python.tracing import Trace, UntraceableError, trace
from hbopt.errors import InputError, Location, suggest

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SUPPLIED = ("temp", "frequency")
_RESERVED = {
    "m": "the number of devices in parallel",
    "dtemp": "an offset to temp",
    "level": "a model's level",
}


@dataclass(frozen=True)
class _ArgumentRoles:
    """The meaning of each argument of a user's function. Branch voltages come first."""

    terminals: tuple[str, ...]
    branches: tuple[tuple[str, str], ...]
    delays: tuple[str | None, ...]
    others: tuple[str, ...]


class _UserDevice:
    """The stamping function of a user's device. It pickles as its trace, so a worker needs no source."""

    def __init__(self, function: FunctionType, layout: _ArgumentRoles) -> None:
        self.function = function
        self.layout = layout

    def __getstate__(self) -> dict[str, Any]:
        return {"layout": self.layout, "program": self.program}

    @functools.cached_property
    def program(self) -> Trace:
        count, copy = len(self.layout.branches), symbolic(self.function)
        signature = inspect.signature(self.function, follow_wrapped=True).parameters

        def run(*values: Any) -> list[Any]:
            pairs = list(zip(signature.values(), values, strict=True))
            keywords = {p.name: value for p, value in pairs if p.kind is p.KEYWORD_ONLY}
            return _flatten(copy(*values[: len(values) - len(keywords)], **keywords), count)

        try:
            return trace(run, len(signature), count)
        except Exception as error:
            raise _explain(self.function, error) from error

    def __call__(self, d: Builder, p: Params) -> None:
        positive(d, p, "m")
        layout, equations = self.layout, UserEquations(d)
        nodes = {"0": GROUND, **dict(zip(layout.terminals, d.terminals, strict=True))}
        for name in dict.fromkeys(name for branch in layout.branches for name in branch):
            if name not in nodes:
                nodes[name] = d.node(name)
        pairs = [(nodes[a], nodes[b]) for a, b in layout.branches]
        voltages = [
            equations.voltage(a, b, p[delay] if delay else 0.0)
            for (a, b), delay in zip(pairs, layout.delays, strict=True)
        ]
        frequency = g.leaf("frequency")
        supplied = {"temp": kelvin(d, p) - ZERO_CELSIUS, "frequency": frequency}
        others = [supplied[name] if name in supplied else p[name] for name in layout.others]
        outputs, refusals = self.program.run([*voltages, *others])
        currents, charges, noises = (outputs[k::3] for k in range(3))
        if frequency in g.walk([*currents, *charges, *[condition for condition, _ in refusals]]):
            raise InputError("only the noise may depend on frequency; use a charge or a delay")

        # Where the function would raise, the outcome fails.
        spoilt: Scalar = 0.0
        for condition, words in refusals:
            if not depends_on_signals(condition) and d.nominal(condition):
                raise InputError(words)
            spoilt += g.where(condition, math.nan, 0.0)
        currents[0] += spoilt
        noises = g.substitute(noises, {frequency: d.omega / (2 * math.pi)})
        for (a, b), names, i, q, noise in zip(pairs, layout.branches, currents, charges, noises, strict=True):
            equations.current(a, b, i * p.m)
            equations.charge(a, b, q * p.m)
            if not is_zero(noise):
                equations.noise(a, b, noise * p.m, "_".join(names))
        equations.finish()


def _flatten(result: Any, count: int) -> list[Any]:
    """The current, charge and noise of each branch in turn."""

    def is_list(value: Any) -> bool:
        return isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0

    if count == 1:
        rows = [row if is_list(row) else [row] for row in (result if is_list(result) else [result])]
    else:
        rows = list(result) if is_list(result) and any(map(is_list, result)) else [result]
    if result is None or not 1 <= len(rows) <= 3 or not all(is_list(r) and len(r) == count for r in rows):
        each = "a number" if count == 1 else f"a tuple of {count} numbers, one for each branch"
        raise UntraceableError(
            f"it must return 'current', 'current, charge' or 'current, charge, noise', where each is {each}"
        )
    return [rows[k][branch] if k < len(rows) else 0.0 for branch in range(count) for k in range(3)]


def _home(function: FunctionType) -> Location:
    code = inspect.unwrap(function).__code__
    return Location(code.co_filename, code.co_firstlineno)


def _explain(function: FunctionType, error: Exception) -> InputError:
    home = _home(function)
    lines = [
        frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == home.file
    ]
    if isinstance(error, UntraceableError | InputError):
        cause = str(error)
    elif "Symbol" in str(error) or "ufunc" in str(error):
        cause = f"this is not among the operations that a device can use ({error})"
    else:
        cause = f"{type(error).__name__}: {error}"
    where = Location(home.file, lines[-1] or 0) if lines else home
    return InputError(f"device {function.__name__}: {cause}", where)


def _words(text: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").split() if isinstance(text, str) else map(str, text))


def _parameter_name(argument: str) -> str:
    return argument.lower().removesuffix("_")


def _defaults(arguments: Sequence[inspect.Parameter]) -> dict[str, float | None]:
    params: dict[str, float | None] = {}
    for argument in arguments:
        name, default = _parameter_name(argument.name), argument.default
        if name in _RESERVED:
            raise InputError(f"in a netlist, {name} is {_RESERVED[name]}: give this argument another name")
        if name in params:
            raise InputError(f"two arguments are both '{name}' to a netlist, which ignores case")
        if default is not argument.empty and not isinstance(default, numbers.Real):
            raise InputError(f"the default of {argument.name} must be a number, not {default!r}")
        params[name] = float(default) if isinstance(default, numbers.Real) else None
    return params


def _describe(
    function: FunctionType,
    name: str,
    terminals: tuple[str, ...],
    branches: Sequence[tuple[str, ...]],
    delays: Mapping[str, str],
) -> Device:
    if not re.fullmatch(r"[a-z_][a-z0-9_]*", name):
        raise InputError(f"'{name}' cannot be written in a netlist: set name= to letters, digits and _")
    if any(name == taken or name in DEVICES[taken].models for taken in BUILT_IN):
        raise InputError(f"'{name}' is the name of a built-in device or model type: choose another")
    if len(set(terminals) - {"0"}) != len(terminals) or not branches:
        raise InputError("terminals must be two or more different names, such as 'd g s'")
    for branch in branches:
        if len(branch) != 2 or branch[0] == branch[1]:
            raise InputError(f"a branch is two different nodes, such as 'g s', not '{' '.join(branch)}'")
    ends = [node for branch in branches for node in branch]
    for node in ends:
        if node not in (*terminals, "0") and ends.count(node) < 2:
            raise InputError(
                f"the node '{node}' is neither a terminal nor on two branches{suggest(node, terminals)}"
            )

    arguments = list(inspect.signature(function).parameters.values())
    if any(a.kind in (a.VAR_POSITIONAL, a.VAR_KEYWORD) for a in arguments):
        raise InputError("each argument needs its own name: *args and **kwargs cannot be set from a netlist")
    voltages = [a.name for a in arguments[: len(branches)] if a.default is a.empty]
    if len(voltages) < len(branches):
        listed = ", ".join(f"v({a},{b})" for a, b in branches)
        raise InputError(f"its first arguments must be the branch voltages {listed}, without defaults")
    defaults = _defaults(arguments[len(branches) :])
    params = {key: value for key, value in defaults.items() if key not in _SUPPLIED}
    late = {voltage: _parameter_name(delay) for voltage, delay in delays.items()}
    for voltage, delay in late.items():
        if voltage not in voltages or delay not in params:
            raise InputError(f"delays maps a voltage argument to a parameter, unlike '{voltage}': '{delay}'")
    layout = _ArgumentRoles(
        terminals, tuple((a, b) for a, b in branches), tuple(map(late.get, voltages)), tuple(defaults)
    )
    params |= {"m": 1.0, "temp": None, "dtemp": 0.0}
    return Device(name, terminals, _UserDevice(function, layout), params, models={name: (1,)})


@overload
def device(function: _Function, /) -> _Function: ...


@overload
def device(
    *,
    terminals: str | Sequence[str] = ...,
    branches: Sequence[str | Sequence[str]] | None = None,
    delays: Mapping[str, str] | None = None,
    name: str | None = None,
) -> Callable[[_Function], _Function]: ...


def device(
    function: Any = None,
    /,
    *,
    terminals: str | Sequence[str] = "plus minus",
    branches: Sequence[str | Sequence[str]] | None = None,
    delays: Mapping[str, str] | None = None,
    name: str | None = None,
) -> Any:
    """Register a Python function of voltages as a device.

    Netlists then write it as `Y<NAME> instance nodes... [model] key=value...`. It works in every analysis,
    with exact derivatives. Use it bare, as `@hbopt.device`, or with options.

    Parameters
    ----------
    function : callable
        Takes the voltage across each branch, in V, and then its parameters. An argument `temp` gets the
        temperature in Celsius, and `frequency` that of the noise in Hz. Returns the current in A, and
        optionally the charge in C and the noise density in A^2/Hz. With several branches, each is a tuple.
    terminals : str or sequence of str, default "plus minus"
        The nodes, in the order of a netlist's line.
    branches : sequence of str, optional
        Pairs of nodes, such as "g s". Names that are not terminals are internal nodes. By default there is
        one from each terminal to the last.
    delays : mapping of str to str, optional
        For a voltage argument, the parameter that delays it, in s.
    name : str, optional
        The device's name in netlists. By default the function's.

    Returns
    -------
    callable
        The function, unchanged; without one, a decorator.

    Raises
    ------
    InputError
        If the function cannot be turned into equations. It names the file and the line.

    Examples
    --------
    >>> import math, hbopt
    >>> @hbopt.device
    ... def detector(v, is_=1e-8, n=1.05, c=0.1e-12):
    ...     return is_ * (math.exp(v / (n * 0.02585)) - 1), c * v
    >>> circuit = hbopt.Circuit.parse("* bias\\nI1 0 a 1m\\nYDETECTOR d1 a 0 is=20n\\n.op")
    >>> print(f"{hbopt.simulate(circuit).op.v['a']:.4f} V")
    0.2937 V
    """

    def decorate(decorated: _Function) -> _Function:
        source = plain(decorated)
        if not isinstance(source, FunctionType):
            raise InputError(
                f"hbopt.device takes a Python function, and its options by name, not {decorated!r}"
            )
        nodes = _words(terminals)
        listed = branches.split(",") if isinstance(branches, str) else branches
        pairs = [(a, nodes[-1]) for a in nodes[:-1]] if listed is None else [_words(b) for b in listed]
        try:
            described = _describe(source, (name or source.__name__).lower(), nodes, pairs, delays or {})
        except InputError as error:
            raise InputError(f"device {source.__name__}: {error.cause}", _home(source)) from None
        _trace_early(described)
        register(described)
        return decorated

    return decorate if function is None else decorate(function)


def _trace_early(described: Device) -> None:
    """Report mistakes at the definition, unless it uses a name that its file defines further down."""
    assert isinstance(described.build, _UserDevice)
    try:
        _ = described.build.program
    except InputError as error:
        if not isinstance(error.__cause__, NameError):
            raise
