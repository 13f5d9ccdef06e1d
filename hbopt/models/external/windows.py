"""The windows of ngspice's measurements, held against the run.

For a window (`from=`, `to=`) that holds no point of the run, ngspice prints 0 as the average, the peak or the
swing, and 0 passes many a spec. The window's ends may be expressions, so ngspice itself is asked: beside each
such measurement go others of the sweep's own variable, which tell how much of the window the run covers.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from hbopt.models.external.readings import Reading
from hbopt.netlist.external_deck import ExternalCard

_SWEEPS = {"tran": "time", "ac": "frequency", "sp": "frequency", "dc": "v-sweep"}
_WINDOWED = re.compile(
    r"(\.?meas\w*)\s+(tran|ac|sp|dc)\s+(\w+)\s+(?:avg|m(?:ax|in)(?:_at)?|pp|rms|integ\w*)\s.*?\s((?:from|to)\s*=.*)"
)
_DEFINED = re.compile(r"(?:\.?meas\w*\s+\w+|let)\s+(\w+)(.*)")
_OPEN = 1e99  # what ngspice prints for an end that a DC sweep's window lacks
_DIGITS = 2e-6  # of the ends, as they are printed


class Windows:
    """The measurements of one netlist that have a window."""

    def __init__(self, cards: Sequence[ExternalCard]) -> None:
        measurements = [
            card.text.lower() for card in cards if card.kind.startswith((".meas", ">meas", ">let"))
        ]
        self._names = {match[3] for text in measurements if (match := _WINDOWED.match(text))}
        self._reads = [
            (match[1], set(re.findall(r"(?<![(\w])\w+|(?<![vi]\()(?<=\()\w+", match[2])))
            for text in measurements
            if (match := _DEFINED.match(text))
        ]

    def probes(self, card: ExternalCard) -> list[str]:
        """The lines to put after a card."""
        if not card.kind.startswith((".meas", ">meas")) or not (match := _WINDOWED.match(card.text.lower())):
            return []
        keyword, analysis, name, window = match.groups()
        asked = (("span", "pp", window), ("last", "max", window), ("low", "min", ""), ("high", "max", ""))
        return [
            f"{keyword} {analysis} hbopt_{part}_{name} {function} {_SWEEPS[analysis]} {ends}"
            for part, function, ends in asked
        ]

    def judge(self, out: str, reading: Reading) -> list[str]:
        """Make NaN of what was measured in an empty window, take the probes out, and say what to warn of."""
        warnings, empty = [], set()
        for name in sorted(self._names):
            ends = re.findall(rf"^hbopt_span_{name}\s*=\s*\S+ from=\s*(\S+) to=\s*(\S+)", out, re.MULTILINE)
            keys = [f"hbopt_{part}_{name}" for part in ("span", "last", "low", "high")]
            if not ends or not reading.keys() >= set(keys):
                continue
            span, last, low, high = (float(reading[key]) for key in keys)
            start, stop = map(float, ends[-1])
            start = low if start == -_OPEN or (start == 0 and low > 0) else start
            stop = high if stop == _OPEN or (stop == 0 and start >= 0) else stop
            window = f"the window of '{name}', {start:g} to {stop:g},"
            slack = _DIGITS * max(abs(low), abs(high))
            if span == 0 and last == 0 and not (start <= 0 <= stop and low <= 0 <= high):
                empty.add(name)
                warnings.append(f"{window} holds no point of the run, {low:g} to {high:g}, so it is NaN")
            elif start < low - slack or stop > high + slack:
                warnings.append(f"{window} reaches beyond the run; only {low:g} to {high:g} was simulated")
        while more := {name for name, reads in self._reads if reads & empty} - empty:
            empty |= more
        for name in list(reading):
            if "hbopt_" in name:
                del reading[name]
            elif name in empty:
                reading[name] = np.array(np.nan)
        return warnings
