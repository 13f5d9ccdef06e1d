"""Short ways to read a netlist in a test, and to ask ngspice about one."""

import re
import subprocess
import warnings

from hbopt import Circuit
from hbopt.errors import HboptWarning
from hbopt.language.evaluate import evaluate
from hbopt.language.tree import Name


def read(cards, path=None):
    """The circuit of these cards, which `|` may part, without its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HboptWarning)
        return Circuit.parse("title\n" + cards.replace(" | ", "\n"), path)


def notes(cards):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Circuit.parse("title\n" + cards.replace(" | ", "\n"))
    return [str(warning.message) for warning in caught]


def meaning(circuit):
    names = ("params", "models", "elements", "spreads", "op", "hb", "ac", "sp", "noise", "step", "gmin")
    return {name: getattr(circuit, name) for name in names}


def numbers(circuit, name):
    record = circuit.elements.get(name) or circuit.models[name]
    return {key: circuit.value(f"{name}.{key}") for key in record.params}


def behaviour(circuit, name, **levels):
    """A behavioural source's value, with these node voltages and source currents."""

    def lookup(node):
        if isinstance(node, Name):
            return circuit.value(node.name)
        first, *second = (levels.get(arg.replace(".", "_"), 0.0) for arg in node.args)
        return first - sum(second)

    return evaluate(circuit.elements[name].data["expression"], lookup)


def ngspice_op(text, nodes, folder):
    control = f".control\nset numdgt=12\nop\nprint {' '.join(f'v({node})' for node in nodes)}\n.endc\n"
    (folder / "peer.cir").write_text(re.sub(r"(?m)^\.end$", "", text) + control + ".end\n")
    run = subprocess.run(
        ["ngspice", "-b", "peer.cir"], cwd=folder, capture_output=True, text=True, timeout=60
    )
    found = re.findall(r"(?m)^v\(.*\) = (\S+)", run.stdout)
    assert len(found) == len(nodes), run.stdout + run.stderr
    return [float(value) for value in found]
