"""Circuits and measures, written briefly."""

import json

import numpy as np

import hbopt
from hbopt.models.circuit import CircuitModel
from tests.helpers import measuring
from tests.helpers.paths import CASES, EXAMPLES

DOUBLER = EXAMPLES / "doubler" / "doubler.toml"


def circuit(text):
    return hbopt.Circuit.parse("title\n" + "\n".join(line.strip() for line in text.splitlines()), "test.cir")


def model(text, *expressions, parameters=()):
    subject = circuit(text) if isinstance(text, str) else text
    return CircuitModel(subject, parameters, {f"m{k}": measure for k, measure in enumerate(expressions)})


def measure(text, *expressions):
    """The value of each expression at the netlist's own values."""
    return measuring.measure(circuit(text) if isinstance(text, str) else text, *expressions)


def study(name):
    return hbopt.Study.load(DOUBLER if name == "doubler" else CASES / name / f"{name}.toml")


def reference(name):
    return json.loads(next(CASES.glob(f"*/{name}.ref.json")).read_text())


def outcomes(subject, count, seed=1, spread=1.0):
    """The study's model, its nominal row, and rows drawn from its tolerances."""
    built, tolerances = subject.model(), subject.tolerances
    row = subject.point(built)
    rows = tolerances.apply(row, tolerances.columns(built.parameters), tolerances.draw(seed, 0, count))
    return built, row, row + spread * (rows - row)


def differences(function, x, step=1e-5):
    """Central differences, times x: the change for each relative change. The last axis is the parameter."""
    moves = step * np.eye(len(x))
    values = function(np.vstack([x * (1 + moves), x * (1 - moves)]))
    return np.moveaxis(values[: len(x)] - values[len(x) :], 0, -1) / (2 * step)


def ladder(sections, harmonics=8):
    """A line loaded with varactors."""
    cells = [
        f"L{k} n{k} m{k} {{lsec}}\nR{k} m{k} n{k + 1} {20 / sections}\nD{k} 0 n{k + 1} varactor"
        for k in range(sections)
    ]
    cards = f"""
        .param lsec=2.5n cj=2p
        VIN src 0 SIN(3 2 500MEG)
        RIN src n0 50
        CB n{sections} out 100p
        RL out 0 50
        .model varactor D(IS=1e-14 RS=2 CJO={{cj}} VJ=0.8 M=0.5)
        .hb 500MEG
        .options hbint numfreq={harmonics}
        """
    return circuit(cards + "\n".join(cells))
