"""The fuzzer's properties, on its seeds, on damaged copies of them, and on the inputs that once failed."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.fuzz.targets import TARGETS
from tests.helpers.paths import TESTS

SEEDS = TESTS / "fuzz" / "seeds"
PAIRS = [
    ("netlist", "hierarchy.cir"),
    ("netlist", "elements.cir"),
    ("netlist", "pdk.cir"),
    ("expression", "measure.txt"),
    ("touchstone", "network.txt"),
    ("table", "table.txt"),
    ("veriloga", "module.va"),
]


@pytest.mark.parametrize(("target", "seed"), PAIRS)
@given(place=st.floats(0, 1), cut=st.integers(0, 9), patch=st.text("()[]{}'\"=,;+-*. \n0a", max_size=3))
def test_damaged_seeds(target, seed, place, cut, patch):
    data = (SEEDS / seed).read_bytes()
    at = int(place * len(data))
    TARGETS[target](data[:at] + patch.encode() + data[at + cut :])


@pytest.mark.parametrize(
    ("target", "text"),
    [
        ("netlist", "\nV:2 a 0 1"),
        ("netlist", "\nX-1/a 0 s\n.subckt s a r=1\nR1 a 0 {r}\n.ends"),
        ("expression", "neg(2)"),
        ("expression", "unwrap([x,x])"),
        ("expression", "İ"),
        ("touchstone", "# Hz\n1 1 2 3 4 5 6 7 8\n! Port Impedance 50 1\n2 1 2 3 4 5 6 7 8"),
    ],
)
def test_inputs_that_once_failed(target, text):
    TARGETS[target](text.encode())
