"""The spectrum of a harmonic balance, and the FFT that takes it to the time domain.

Several tones span a torus of phases. One closed path over it, on which each tone turns a whole number of
times, lets a single FFT serve them all; tones need no common period.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hbopt._kernels.layout import BIN, Transform
from hbopt.errors import InputError
from hbopt.units import engineering

MOST_LINES = 4096
_SAME = 1e-9  # frequencies this close, relative to the highest tone, are one


class Spectrum:
    """The frequencies of a harmonic balance: DC first, then the tones' mixing products in ascending order.

    Each is a line m f1 + n f2 + ..., with its `orders` (m, n, ...) within the `harmonics` of each tone.
    """

    def __init__(
        self, tones: Sequence[float], harmonics: Sequence[int], max_order: int | None = None
    ) -> None:
        if not all(0 < tone < math.inf for tone in tones):
            raise InputError("the tones of .hb must be above 0 Hz")
        self.tones = np.array(tones, dtype=float)
        self.harmonics = (
            tuple(harmonics) if max_order is None else tuple(min(h, max_order) for h in harmonics)
        )
        self.slack = _SAME * max(tones, default=1.0)
        box = math.prod(2 * count + 1 for count in self.harmonics)
        products = itertools.product(*[range(-count, count + 1) for count in self.harmonics])
        orders = np.array(list(products) if box < 200 * MOST_LINES else [], dtype=np.int64)[box // 2 :]
        if max_order is not None and len(orders):
            orders = orders[np.abs(orders).sum(axis=1) <= max_order]
        if not 0 < len(orders) <= MOST_LINES:
            raise InputError(
                f"these harmonics give more than {MOST_LINES} frequencies: ask for fewer, or set intmodmax"
            )
        orders[orders @ self.tones < -self.slack] *= -1
        frequencies = orders @ self.tones
        frequencies[frequencies < self.slack] = 0.0
        by_frequency = np.lexsort((np.abs(orders).sum(axis=1), np.round(frequencies / self.slack)))
        self.orders, self.frequencies = orders[by_frequency], frequencies[by_frequency]
        self._positions = {tuple(order): k for k, order in enumerate(self.orders.tolist())}

    def __len__(self) -> int:
        return len(self.orders)

    def find(self, frequency: float) -> int:
        """The line of lowest order at this frequency."""
        distance = np.abs(self.frequencies - frequency)
        if not distance.min() <= 100 * self.slack or not frequency > 0:
            tones = ", ".join(engineering(tone, "Hz", 9) for tone in self.tones)
            raise InputError(
                f"its frequency, {engineering(frequency, 'Hz', 9)}, is not among the harmonics and "
                f"mixing products of .hb {tones}"
            )
        return int(np.argmax(distance <= distance.min() + self.slack))

    def multiples(self, line: int) -> list[int]:
        """The lines that are harmonics of this one."""
        found = (self._positions.get(tuple(k * self.orders[line])) for k in range(1, max(self.harmonics) + 1))
        return [position for position in found if position is not None]

    def pick(self, order: tuple[int, ...]) -> tuple[int, bool]:
        """The line m f1 + n f2 + ..., and whether it is the conjugate of the one that is stored."""
        if len(order) != len(self.tones):
            raise InputError(f"{list(order)} needs one order for each tone, and .hb has {len(self.tones)}")
        for mirrored, wanted in enumerate((order, tuple(-k for k in order))):
            if wanted in self._positions:
                return self._positions[wanted], bool(mirrored)
        raise InputError(f"the line {list(order)} is beyond the harmonics of .hb, {list(self.harmonics)}")

    def coincident(self) -> list[list[int]]:
        """The lines, grouped where they fall on the same frequency."""
        starts = np.flatnonzero(np.diff(self.frequencies) > 2 * self.slack) + 1
        return [part.tolist() for part in np.split(np.arange(len(self)), starts)]

    def path(self) -> tuple[int, NDArray[np.int64]]:
        """The number of time samples, and how often each tone turns along them."""
        # With 3 H + 1 points around each tone, nothing below harmonic 2 H + 1 aliases onto a line.
        points = [max(3 * count + 1, count + 5, 16 * (len(self.tones) == 1)) for count in self.harmonics]
        samples = 1 << (math.prod(points) - 1).bit_length()
        for tone in itertools.islice(itertools.cycle(range(len(points))), 1000 * (len(points) > 1)):
            points[tone] += math.prod(points) // points[tone] * (points[tone] + 1) <= samples
        return samples, np.cumprod([1, *points[:-1]])[: len(points)]

    def transform(self) -> Transform:
        samples, turns = self.path()
        index = self.orders @ turns % samples
        differences, sums = (index[:, None] - index) % samples, (index[:, None] + index) % samples
        wanted = np.zeros(samples, dtype=bool)
        wanted[differences] = wanted[sums] = True
        wanted[index] = False
        needed = np.concatenate([index, np.flatnonzero(wanted)])
        position = np.zeros(samples, dtype=np.int32)
        position[needed] = np.arange(len(needed))

        half = max(samples // 2, 1)
        turn = np.exp(-2j * np.pi * needed / samples)
        bins = np.zeros(len(needed), dtype=BIN)
        bins["alpha"], bins["beta"] = (1 - 1j * turn) / 2, (1 + 1j * turn) / 2
        bins["a"], bins["b"] = _reversed_bits(needed % half, half), _reversed_bits(-needed % half, half)
        twiddles = np.exp(-2j * np.pi * np.arange(half) / half)
        return Transform(samples, twiddles, bins, position[differences], position[sums])


def _reversed_bits(numbers: NDArray[np.int64], size: int) -> NDArray[np.int64]:
    result = np.zeros_like(numbers)
    for bit in range(size.bit_length() - 1):
        result = 2 * result + (numbers >> bit & 1)
    return result
