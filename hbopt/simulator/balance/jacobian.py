"""The Jacobian of a balance, by blocks of harmonics, and the cheapest way to factor it."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Mapping, Sequence

from hbopt._kernels.layout import Structure
from hbopt._kernels.tables import Block, Link, Part, Pivot
from hbopt.errors import InputError

MOST_BYTES = 4 * 2**30  # of one workspace; each thread has its own
CELL_BYTES = 64
_MOST_IN_LANES = 320  # beyond this order, one matrix for each lane is too large for the cache

Pair = tuple[int, int]


def check_memory(size: float, what: str) -> None:
    """Refuse a workspace of `size` bytes if it is over the limit."""
    if size > MOST_BYTES:
        raise InputError(
            f"{what} would take {size / 2**30:.3g} GB, and the limit is {MOST_BYTES // 2**30} GB: "
            "ask for fewer harmonics or frequencies"
        )


def may_be_sparse(unknowns: int, width: int) -> bool:
    """Whether factors by blocks could pay. They do not pivot between blocks, so small matrices stay whole."""
    return unknowns > 8 and unknowns * width > 200


def structure(
    unknowns: int,
    width: int,
    linear: Mapping[Pair, int],
    parts: Mapping[Pair, Sequence[Part]],
    residual_cost: int,
) -> Structure:
    """The Jacobian's blocks of `width` by `width` numbers, and their order of elimination if sparse factors pay.

    `linear` has the addresses of A, and `parts` the products of B and a slope, by row and unknown.
    """
    pairs = list(dict.fromkeys([*linear, *parts]))
    numbers: dict[Pair, int] = {}
    size, area = unknowns * width, width * width
    factor_cost, solve_cost, memory = size**3 // 3, size * size, 8 * size * size
    in_lanes = size <= _MOST_IN_LANES
    pivots: list[Pivot] = []
    links: list[Link] = []
    targets: list[int] = []

    def block(row: int, column: int) -> int:
        return numbers.setdefault((row, column), len(numbers))

    # A whole matrix is factored once for all outcomes, and with all lanes at work on it.
    if may_be_sparse(unknowns, width) and (order := _minimum_degree(unknowns, pairs, unknowns**3 // 36)):
        for unknown, others in order:
            diagonal = block(unknown, unknown)
            links += [Link(other, block(other, unknown), block(unknown, other)) for other in others]
            targets += [block(row, column) for row in others for column in others]
            pivots.append(Pivot(unknown, diagonal, len(links) - len(others), len(links), len(numbers)))
        factor_cost = (len(pivots) + len(links) + len(targets)) * area * width
        solve_cost, memory, in_lanes = len(numbers) * area, len(numbers) * area * CELL_BYTES, True
    check_memory(memory, "the Jacobian of harmonic balance")
    if not pivots:  # a matrix in lanes is not cleared before it is filled
        numbers = dict.fromkeys(itertools.product(range(unknowns), range(unknowns)) if in_lanes else pairs, 0)

    blocks = []
    flat: list[Part] = []
    for pair in numbers:
        flat += parts.get(pair, ())
        blocks.append(Block(*pair, linear.get(pair, -1), len(flat) - len(parts.get(pair, ())), len(flat)))
    patience = (factor_cost + 3 * len(flat) * area + residual_cost) // (2 * solve_cost + residual_cost + 1)
    return Structure(blocks, flat, pivots, links, targets, in_lanes, min(max(patience, 3), 30))


def _minimum_degree(count: int, pairs: Sequence[Pair], budget: int) -> list[tuple[int, list[int]]] | None:
    """A minimum-degree order: each unknown with its neighbours at its turn. None beyond `budget` block products."""
    neighbours: dict[int, set[int]] = {unknown: set() for unknown in range(count)}
    for row, column in pairs:
        if row != column:
            neighbours[row].add(column)
            neighbours[column].add(row)
    queue = sorted((len(others), unknown) for unknown, others in neighbours.items())
    order = []
    while queue:
        degree, unknown = heapq.heappop(queue)
        if unknown not in neighbours or len(neighbours[unknown]) != degree:
            continue
        budget -= 1 + degree + degree * degree
        if budget < 0:
            return None
        others = neighbours.pop(unknown)
        order.append((unknown, sorted(others)))
        for other in others:
            neighbours[other] |= others
            neighbours[other] -= {other, unknown}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return order
