import numpy as np
from numpy.typing import NDArray

from hbopt._kernels.layout import Floats, Integers, Predictor, Program, Work

lanes: int

class Runner:
    solution_size: int
    function: int
    context: int
    def __init__(self, program: Program, predictor: Predictor) -> None: ...
    def run(
        self, x: Floats, out: Floats, faults: Integers, cancelled: Integers, solutions: Floats | None = None
    ) -> None: ...
    def factors(self) -> list[tuple[Floats, NDArray[np.int32]] | int | None]: ...
    def counts(self) -> Work: ...

def run_in_lanes(code: Integers, start: int, cells: int, x: Floats, out: Floats) -> None: ...
def instruction_sets() -> list[str]: ...
