"""The points of sweeps, which follow the parameters they are written with."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from hbopt.errors import InputError
from hbopt.language.parse import names
from hbopt.netlist.cards import Grid, Netlist, StepCard
from hbopt.netlist.values import Nominal

MAX_POINTS = 100_000
SPACINGS = {"dec": 10.0, "oct": 2.0}


def frequencies(grid: Grid, nominal: Nominal) -> tuple[float, ...]:
    """From a list, or from the number of points and the first and last frequency."""
    numbers = _numbers(grid, nominal)
    if grid.spacing == "list":
        points = sorted(set(numbers))
    else:
        count, start, stop = whole(numbers[0], "the number of points", MAX_POINTS), *numbers[1:]
        if stop < start:
            raise InputError(f"the last frequency, {stop:g} Hz, is below the first, {start:g} Hz")
        even = grid.spacing == "lin"
        points = (
            linear(start, stop, count) if even else geometric(start, stop, count, grid.spacing, to_end=True)
        )
    if points[0] < 0:
        raise InputError("a frequency cannot be negative")
    return tuple(points)


def steps(grid: Grid, nominal: Nominal) -> tuple[float, ...]:
    """From a list, or from the first and last value and the increment or the points in a decade or octave."""
    numbers = _numbers(grid, nominal)
    if grid.spacing == "list":
        return tuple(numbers)
    start, stop, pace = numbers
    if grid.spacing == "lin":
        return tuple(_stepped(start, stop, pace))
    return tuple(geometric(start, stop, whole(pace, "the number of points", MAX_POINTS), grid.spacing))


def refresh(netlist: Netlist, before: Netlist) -> None:
    """Lay out anew the sweeps whose numbers are not what they were `before`."""
    nominal, earlier = Nominal(netlist), Nominal(before)

    def fresh(record: Any, key: str, points: Callable[[Grid, Nominal], tuple[float, ...]]) -> Any:
        if not record or not record.grid or _numbers(record.grid, nominal) == _numbers(record.grid, earlier):
            return record
        try:
            return replace(record, **{key: points(record.grid, nominal)})
        except InputError as error:
            raise InputError(error.cause, record.where) from None

    for field in ("ac", "sp", "noise", "hbac", "hbnoise"):
        setattr(netlist, field, fresh(getattr(netlist, field), "frequencies", frequencies))
    set_steps(netlist, [fresh(step, "values", steps) for step in netlist.steps])


def set_steps(netlist: Netlist, cards: Sequence[StepCard]) -> None:
    """Nest these sweeps, the fastest first."""
    seen: dict[str, StepCard] = {}
    for card in cards:
        if (other := seen.setdefault(card.name, card)) is not card:
            raise InputError(f"{card.name} is swept twice: here and at {other.where}", card.where)
        if math.prod(len(own.values) for own in seen.values()) > MAX_POINTS:
            raise InputError(
                f"the nested sweeps have more than the limit of {MAX_POINTS:,} points", card.where
            )
    for card in cards:
        if card.grid and (moved := _behind(netlist, card.grid) & (seen.keys() - {card.name})):
            raise InputError(
                f"the values of {card.name} come from {min(moved)}, which is stepped too", card.where
            )
    netlist.step, netlist.outer_steps = next(iter(cards), None), tuple(cards[1:])


def check_fixed(netlist: Netlist, moving: Collection[str]) -> None:
    """Refuse to step or vary, within one simulation, a parameter that a sweep's frequencies come from."""
    for field in ("ac", "sp", "noise", "hbac", "hbnoise"):
        record = getattr(netlist, field)
        for name in sorted(_behind(netlist, record.grid) & set(moving)) if record and record.grid else ():
            cause = f"the frequencies of .{field} come from {name}, so it cannot be stepped or varied"
            raise InputError(cause, record.where)


def _behind(netlist: Netlist, grid: Grid) -> set[str]:
    """The parameters that a sweep's numbers come from."""
    todo = [name for tree in grid.trees for name in names(tree)]
    seen = set(todo)
    while todo:
        name = todo.pop()
        behind = set(names(netlist.params[name].value)) - seen if name in netlist.params else set()
        seen |= behind
        todo += behind
    return seen


def whole(number: float, what: str, limit: int) -> int:
    """`number`, which must be a count."""
    if number % 1 or not 1 <= number <= limit:
        raise InputError(f"{what} must be a whole number from 1 to the limit of {limit:,}, not {number:g}")
    return int(number)


def _numbers(grid: Grid, nominal: Nominal) -> list[float]:
    _check_points(len(grid.trees))
    return [nominal.finite(tree, "a value of the sweep", None) for tree in grid.trees]


def _check_points(count: float) -> None:
    if not count <= MAX_POINTS:
        raise InputError(f"the sweep has more than the limit of {MAX_POINTS:,} points")


def linear(start: float, stop: float, count: int) -> list[float]:
    """`count` evenly spaced values."""
    if count == 1 or start == stop:
        return [start]
    span = stop - start
    return [*(_tidy(start + span * (k / (count - 1)), span) for k in range(count - 1)), stop]


def geometric(start: float, stop: float, count: int, spacing: str, *, to_end: bool = False) -> list[float]:
    """`count` values a decade or octave. With `to_end`, as in ngspice, decades stretch to reach `stop`."""
    if min(start, stop) <= 0:
        raise InputError(f"a {spacing} sweep must start and end above zero")
    base = SPACINGS[spacing]
    total = count * (math.log(stop) - math.log(start)) / math.log(base)
    _check_points(abs(total))
    powers = [math.copysign(k, total) / count for k in range(int(abs(total) + 1e-9) + 1)]
    if abs(total) > 300 * count:
        raise InputError("the sweep covers too many decades")
    if to_end and spacing == "dec" and total - (len(powers) - 1) > 1e-9:
        intervals = max(len(powers) - 1, 1)
        return [float(f"{start * (stop / start) ** (k / intervals):.15g}") for k in range(intervals)] + [stop]
    return [float(f"{start * base**power:.15g}") for power in powers]


def _stepped(start: float, stop: float, increment: float) -> list[float]:
    if start == stop:
        return [start]
    if increment == 0 or (stop - start) / increment < 0:
        raise InputError(f"an increment of {increment:g} does not lead from {start:g} to {stop:g}")
    total = (stop - start) / increment
    _check_points(total)
    return [_tidy(start + k * increment, increment) for k in range(int(total + 1e-9) + 1)]


def _tidy(value: float, scale: float) -> float:
    """Without the rounding error that would turn 0.3 into 0.30000000000000004."""
    return 0.0 if abs(value) < 1e-12 * abs(scale) else float(f"{value:.15g}")
