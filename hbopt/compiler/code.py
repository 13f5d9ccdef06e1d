"""The engine's tape as it is written: instructions, and the tables that some of them refer to."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hbopt._kernels.layout import Integers
from hbopt._kernels.tables import CodeRange, Instruction, Opcode, Operand

#: An opcode and its operands, the result first. CALL has only the `CodeRange` that it runs.
Line: TypeAlias = tuple[Any, ...]

_WIDTH = 1 + len(Operand._fields) * (len(Instruction._fields) - 1)  # integers in an instruction
_UNUSED = (0,) * _WIDTH


class Table(NamedTuple):
    """An operand that refers to a table in the code: where it starts, in integers, and how many rows it has."""

    start: int
    rows: int = 0


class Code:
    """The instructions of one program. What an instruction refers to in the code is counted from itself."""

    def __init__(self) -> None:
        self._numbers = array("i")

    @property
    def size(self) -> int:
        """In integers."""
        return len(self._numbers)

    def table(self, rows: ArrayLike) -> Table:
        """Add a table, filled up to a whole number of instructions."""
        numbers, start = np.asarray(rows, dtype=np.int32), self.size
        self._numbers.frombytes(numbers.tobytes())
        self._numbers.extend(_UNUSED[: -self.size % _WIDTH])
        return Table(start, len(numbers))

    def write(self, lines: Sequence[Line], strip: int = 1) -> CodeRange:
        """Add the instructions of one loop."""
        numbers, start = self._numbers, self.size // _WIDTH
        for index, (code, *operands) in enumerate(lines, start):
            if code == Opcode.CALL:
                loop = operands[0]
                operands = [(0, 0, 0), (loop.start - index, loop.stop - index, loop.strip)]
            elif code > Opcode.CALL:
                operands = [(0, 0, 0), *[(table.start - index * _WIDTH, table.rows, 0) for table in operands]]
            numbers.extend(sum(operands, (code,)) + _UNUSED[1 + 3 * len(operands) :])
        return CodeRange(start, start + len(lines), strip)

    def array(self) -> Integers:
        """Rows of `tables.Instruction`."""
        return np.array(self._numbers, dtype=np.int32).reshape(-1, _WIDTH)
