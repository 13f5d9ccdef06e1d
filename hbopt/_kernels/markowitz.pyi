import numpy as np
from numpy.typing import NDArray

from hbopt._kernels.layout import Integers

class Ordering:
    pivots: list[tuple[int, int]]
    retained: list[int]
    updates: int
    def __init__(
        self,
        starts: Integers,
        indices: Integers,
        numbers: NDArray[np.complex128],
        column_count: int,
        wanted: int,
    ) -> None: ...
    def run(self, good: float, bearable: float, most_fill: float) -> int: ...
    def pattern(self) -> Integers: ...
