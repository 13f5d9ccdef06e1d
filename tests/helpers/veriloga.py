"""Small Verilog-A modules, written into a folder and put into a circuit."""

from hbopt import Circuit
from tests.helpers.measuring import measure

HEADERS = '`include "disciplines.vams"\n`include "constants.vams"\n'


def module(analog, declarations="", ports="a, b", name="dut"):
    """A file's text. The declarations are on its line 4, and the analog block begins on line 5."""
    heading = f"module {name}({ports}); inout {ports}; electrical {ports};"
    return f"{HEADERS}{heading}\n{declarations}\nanalog begin {analog}\nend endmodule\n"


def netlist(folder, source, cards):
    """The text of a netlist that loads `source`. Its cards are separated by bars, and begin on line 3."""
    (folder / "dut.va").write_text(source)
    return f'* test\n.hdl "{folder / "dut.va"}"\n' + "\n".join(card.strip() for card in cards.split("|"))


def circuit(folder, source, cards):
    return Circuit.parse(netlist(folder, source, cards))


def current(folder, source, volts=1.0, values=""):
    """The direct current through a module of two terminals."""
    cards = f"V1 a 0 {volts} | N1 a 0 m | .model m dut {values}"
    return -measure(circuit(folder, source, cards), "op.i(v1)")
