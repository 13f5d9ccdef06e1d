"""The engine's declarations follow the tables that Python fills."""

from pathlib import Path

from hbopt._kernels import tables
from hbopt._kernels.layout import pack


def test_the_engines_declarations_are_up_to_date():
    written = Path(tables.__file__).parent / "engine" / "tables.pxi"
    assert written.read_text() == tables.declarations()


def test_nested_rows_are_packed_in_the_order_of_their_fields():
    assert pack([tables.Step(1, 2, tables.CodeRange(3, 4, 5))]).tolist() == [[1, 2, 3, 4, 5]]
