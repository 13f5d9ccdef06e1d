from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

class Misfit:
    cancelled: bool
    @property
    def evaluations(self) -> int: ...
    @property
    def failures(self) -> int: ...
    @property
    def function(self) -> int: ...
    @property
    def context(self) -> int: ...
    def __init__(
        self,
        axes: _Array,
        parts: Sequence[Any],
        values: Sequence[Any],
        slopes: Sequence[Any],
        threshold: float,
    ) -> None: ...
    def __call__(self, points: _Array) -> _Array: ...
    def descend(
        self, points: _Array, tolerance: float, most_steps: int, held: NDArray[np.int32] | None = None
    ) -> tuple[_Array, NDArray[np.bool_]]: ...
