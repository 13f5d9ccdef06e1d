"""Runs of instructions that the engine may jump over, because only one side of a selection needs them.

A compact model spends much of its code on regions of operation that a given device is not in. Its branches are
selections, so that lanes can differ; where all lanes and samples of a strip choose alike, the other side is skipped.
That changes no bit of any result.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

_COSTS = {"div": 3, "sqrt": 3, "exp": 6, "log": 6, "sin": 6, "cos": 6, "tanh": 9, "atan2": 30}  # in additions
_LEAST = 6  # a shorter run is cheaper than asking


class Skip(NamedTuple):
    """The operations up to `stop` are needed only where the value `condition` is not zero, or is, as `truth` says."""

    stop: int
    condition: int
    truth: bool


def find_skips(
    operations: Sequence[tuple[str, int, tuple[int, ...]]], temporary: Collection[int]
) -> dict[int, list[Skip]]:
    """By the operation at which they begin, outermost first.

    Each operation is its name, its result and its operands. Only `temporary` results are read nowhere else.
    """
    sides, guards = _guards(operations, temporary)
    found: dict[int, list[Skip]] = {}
    todo = [(0, len(operations), 0)] if sides else []
    while todo:
        start, end, asked = todo.pop()
        while start < end:
            stop, common, cost = start, ~asked, 0
            while stop < end and common & guards[stop]:
                common &= guards[stop]
                cost += _COSTS.get(operations[stop][0], 1)
                stop += 1
            if cost < _LEAST:
                start += 1
                continue
            bit = common.bit_length() - 1
            found.setdefault(start, []).append(Skip(stop, *sides[bit]))
            todo.append((start, stop, asked | 1 << bit))
            start = stop
    return found


def _guards(
    operations: Sequence[tuple[str, int, tuple[int, ...]]], temporary: Collection[int]
) -> tuple[list[tuple[int, bool]], list[int]]:
    """The sides of selections; and for each operation, a bit for each side that all its uses lie behind."""
    conditions = dict.fromkeys(operands[0] for op, _, operands in operations if op == "where")
    if not conditions:
        return [], []
    bits = {condition: 2 * k for k, condition in enumerate(conditions)}
    needs: dict[int, int] = {}
    guards = [0] * len(operations)
    known = -1  # the sides whose conditions are computed before this point
    for index in reversed(range(len(operations))):
        op, result, operands = operations[index]
        need = needs.get(result, 0) if result in temporary else 0
        if result in bits:
            known &= ~(3 << bits[result])
        guards[index] = need & known
        for position, operand in enumerate(operands):
            side = 1 << bits[operands[0]] + position - 1 if op == "where" and position else 0
            needs[operand] = needs.get(operand, -1) & (need | side)
    return [(condition, truth) for condition in conditions for truth in (True, False)], guards
