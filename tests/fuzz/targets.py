"""What must hold for any input: a result or an InputError, and that what was read can be written back."""

import math
import os
import tempfile
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np

from hbopt.compiler.phasor import Cx
from hbopt.devices.veriloga.cache import load_modules
from hbopt.errors import HboptWarning, InputError, SolveError
from hbopt.files import read_table, watching
from hbopt.language.evaluate import evaluate
from hbopt.language.parse import parse, unparse
from hbopt.language.tree import Name, Vector
from hbopt.models.circuit import CircuitModel
from hbopt.netlist import Circuit
from hbopt.touchstone.data import read_touchstone

SPECTRUM = Vector((Cx(1.0, 0.0), Cx(0.0, -2.0), Cx(3.0, 4.0)), np.array([1e3, 2e3, 3e3]))
VALUES = {"a": 0.5, "b": -2.0, "c": 0.0, "z": Cx(1.0, -1.0), "big": 1e308, "nan": math.nan}


def refuse_files(path):
    raise InputError("the fuzzer reads no files")


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", HboptWarning)
        yield


@contextmanager
def saved(data, name):
    with tempfile.TemporaryDirectory() as folder, quiet(), suppress(InputError):
        path = Path(folder, name)
        path.write_bytes(data)
        yield path


def netlist(data):
    with quiet(), watching(refuse_files):
        try:
            circuit = Circuit.parse(data.decode("utf-8", "replace"))
        except InputError as error:
            assert error.where is not None
            return
        again = Circuit.parse(circuit.to_spice(flat=True))
        assert list(again.elements) == list(circuit.elements)
        for name, element in circuit.elements.items():
            assert (again.elements[name].nodes, again.elements[name].model) == (element.nodes, element.model)
            for key in element.params:
                assert again.value(f"{name}.{key}") == circuit.value(f"{name}.{key}")
        assert (again.ac, again.sp, again.noise) == (circuit.ac, circuit.sp, circuit.noise)
        assert len(again.spreads) == len(circuit.spreads)


def expression(data):
    def lookup(node):
        return VALUES.get(node.name, SPECTRUM) if isinstance(node, Name) else SPECTRUM

    for measure in (False, True):
        with quiet():
            try:
                tree = parse(data.decode("utf-8", "replace"), measure=measure)
            except InputError:
                continue
            with suppress(InputError):
                evaluate(tree, lookup)
            try:
                assert parse(unparse(tree), measure=measure) == tree
            except InputError as error:
                assert "nested deeper" in error.cause


def touchstone(data):
    with saved(data, "data.s2p") as path:
        assert np.isfinite(read_touchstone(path).s).all()


def table(data):
    with saved(data, "data.csv") as path:
        assert len({len(column) for column in read_table(path).values()}) <= 1


def veriloga(data):
    """Each module is also put into a circuit, and taken through every kind of analysis."""
    with saved(data, "module.va") as path, patch.dict(os.environ, HBOPT_CACHE=""), suppress(SolveError):
        with watching(lambda other: other == path or refuse_files(other)):
            modules = load_modules(path)
        for module in modules[:2]:
            nodes = " ".join(["a", *"0" * module.ports][: min(module.ports, 2)])
            cards = ["*", f'.hdl "{path}"', "V1 s 0 SIN(0.5 0.1 1G) AC 1", "R1 s a 1k", f"N1 {nodes} m"]
            cards += [
                f".model m {module.name}",
                ".noise v(a) V1 list 1k",
                ".hb 1G",
                ".options hbint numfreq=2",
            ]
            measures = {"noise": "noise.output", "line": "hb.v(a)[1]"}
            measures |= {f"own{k}": f"op.var(n1, {name})" for k, name in enumerate(module.outputs)}
            model = CircuitModel(Circuit.parse("\n".join(cards)), [], measures)
            model.evaluate(model.nominal[None], threads=1)


TARGETS = {target.__name__: target for target in (netlist, expression, touchstone, table, veriloga)}
