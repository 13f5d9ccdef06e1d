"""What `simulate` asks for and reports of `.hbac` and `.hbnoise`, and the ranking of noise by element."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbopt.errors import InputError
from hbopt.language.tree import Name, Probe, Vector
from hbopt.netlist import Circuit
from hbopt.results import Cell, Quantity, Table
from hbopt.units import engineering

Array = NDArray[np.float64]

_MOST_SHARES = 200_000  # elements times frequencies; beyond that, only measures ask for them
_SHOWN = 10


@dataclass(frozen=True)
class PumpedSignals:
    """The result of `.hbac`: phasors at the output sideband, for each offset.

    Attributes
    ----------
    frequencies : ndarray
        The offsets, in Hz.
    v, i : mapping of str to ndarray
        Node voltages, and the currents into voltage sources. They are empty if no source has an AC value.
    s : ndarray or None
        `s[f, i, j]`, out of port i at the output sideband for a wave into port j at the input sideband.
    """

    frequencies: Array
    v: Mapping[str, NDArray[np.complex128]]
    i: Mapping[str, NDArray[np.complex128]]
    s: NDArray[np.complex128] | None


@dataclass(frozen=True)
class PumpedNoiseSpectra:
    """The result of `.hbnoise`. What the circuit or the card does not define is None.

    Attributes
    ----------
    frequencies : ndarray
        The offsets, in Hz.
    output : ndarray
        The density at the output sideband, in V/sqrt(Hz).
    nf, nf_dsb : ndarray or None
        The single- and double-sideband noise figure, in dB.
    phase_noise : ndarray or None
        Of an oscillator, in dBc/Hz.
    shares : mapping of str to ndarray, or None
        Each element's fraction of the noise power, or of the phase noise, the largest first.
    """

    frequencies: Array
    output: Array
    nf: Array | None
    nf_dsb: Array | None
    phase_noise: Array | None
    shares: Mapping[str, Array] | None

    def columns(self) -> dict[str, Array]:
        """The spectra that it has, by their labels."""
        labelled = {
            "output (V/√Hz)": self.output,
            "SSB NF (dB)": self.nf,
            "DSB NF (dB)": self.nf_dsb,
            "phase noise (dBc/Hz)": self.phase_noise,
        }
        return {label: values for label, values in labelled.items() if values is not None}


def _if_defined(name: str) -> Callable[[Any], Any]:
    def measure(lookup: Any) -> Any:
        try:
            return lookup(Name(name))
        except InputError:  # the source has no resistance to refer the noise to, or the image is out of reach
            return Vector(())

    return measure


def noise_measures(circuit: Circuit) -> dict[str, Any]:
    """The measures from which `pumped_noise` and `ranked_shares` are made."""

    def shares(analysis: str) -> Callable[[Any], Vector]:
        return lambda lookup: Vector(
            tuple(lookup(Probe(f"{analysis}.share", (n,))) for n in circuit.elements)
        )

    measures: dict[str, Any] = {}
    if circuit.hbnoise and circuit.hb:
        names = ["hbnoise.output", *["hbnoise.phase_noise"] * (circuit.hb.oscillator is not None)]
        measures = {name: Name(name) for name in names}
        measures |= {name: _if_defined(name) for name in ("hbnoise.nf", "hbnoise.nf_dsb")}
    for analysis, card in (("noise", circuit.noise), ("hbnoise", circuit.hbnoise)):
        if card and len(circuit.elements) * len(card.frequencies) <= _MOST_SHARES:
            measures[f"{analysis}.shares"] = shares(analysis)
    return measures


def ranked_shares(circuit: Circuit, values: Mapping[str, Any], analysis: str) -> dict[str, Array] | None:
    """The elements that add noise, by their mean share of it."""
    if (shares := values.get(f"{analysis}.shares")) is None:
        return None
    noisy = [(name, own) for name, own in zip(circuit.elements, shares, strict=True) if (own > 0).any()]
    return dict(sorted(noisy, key=lambda pair: -np.nanmean(pair[1])))


def pumped_noise(circuit: Circuit, values: Mapping[str, Any]) -> PumpedNoiseSpectra | None:
    if circuit.hbnoise is None:
        return None
    nf, nf_dsb = (values[name] if values[name].size else None for name in ("hbnoise.nf", "hbnoise.nf_dsb"))
    return PumpedNoiseSpectra(
        np.array(circuit.hbnoise.frequencies),
        values["hbnoise.output"],
        nf,
        nf_dsb,
        values.get("hbnoise.phase_noise"),
        ranked_shares(circuit, values, "hbnoise"),
    )


def share_tables(title: str, frequencies: Array, shares: Mapping[str, Array] | None) -> list[Table]:
    """The largest contributions, at the first, the middle and the last frequency."""
    if not shares:
        return []
    picked = sorted({0, len(frequencies) // 2, len(frequencies) - 1})
    rows: list[Sequence[Cell]] = [
        [name, *(Quantity(round(float(own[k]), 4), "%") for k in picked)]
        for name, own in list(shares.items())[:_SHOWN]
    ]
    shown = f" ({_SHOWN} of {len(shares)})" * (len(shares) > _SHOWN)
    return [
        Table(
            f"{title} by element{shown}",
            ["element", *(engineering(frequencies[k], "Hz") for k in picked)],
            rows,
        )
    ]
