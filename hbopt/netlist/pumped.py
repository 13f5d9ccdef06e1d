"""The cards of oscillators and of small signals under drive: `.hbosc`, `.hbac` and `.hbnoise`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from hbopt.errors import InputError
from hbopt.netlist.cards import GROUND, Netlist, SidebandSweep
from hbopt.netlist.scan import Scanner

if TYPE_CHECKING:
    from hbopt.netlist.analyses import Analyses

_SPACINGS = ("lin", "dec", "oct", "list")
_SIDEBANDS = ("insideband", "outsideband")


def hbosc(reader: Analyses, scanner: Scanner) -> None:
    """Read `.hbosc NODE GUESS`."""
    node = reader.scope.node(scanner.name("the node and a guess of its frequency, as in .hbosc out 1G,"))
    if node == GROUND:
        raise InputError(".hbosc needs a node that oscillates, not ground")
    reader.hb(scanner, oscillator=node)


def hbac(reader: Analyses, scanner: Scanner) -> None:
    """Read `.hbac SWEEP [insideband=K] [outsideband=K]`."""
    reader.keep("hbac", _sweep(reader, scanner), scanner.card)


def hbnoise(reader: Analyses, scanner: Scanner) -> None:
    """Read `.hbnoise v(out[,ref]) [SOURCE]`, and the rest as `.hbac`."""
    if not scanner.take("v"):
        raise scanner.missing("the output, as in .hbnoise v(out) vin dec 10 1k 1G,")
    plus = reader.scope.node(scanner.name("the output node"))
    minus = GROUND if ")" in scanner.gap else reader.scope.node(scanner.name("')'"))
    named = scanner.word and (scanner.word not in _SPACINGS or scanner.word in reader.netlist.elements)
    source = reader.scope.element(scanner.name("the input source")) if named else ""
    card = replace(_sweep(reader, scanner), output=(plus, minus), source=source)
    reader.keep("hbnoise", card, scanner.card)


def _sweep(reader: Analyses, scanner: Scanner) -> SidebandSweep:
    sweep = reader.sweep(scanner)
    orders: dict[str, list[float]] = {}
    while (key := scanner.word) in _SIDEBANDS and key not in orders:
        scanner.skip()
        orders[key] = [reader.number(scanner, key)]
        while scanner.positional:
            orders[key].append(reader.number(scanner, key))
        if any(order % 1 for order in orders[key]):
            raise InputError(f"{key} is a whole number, or one for each tone")
    into, out = (tuple(map(int, orders.get(key, ()))) for key in _SIDEBANDS)
    return SidebandSweep(sweep.frequencies, into, out, where=sweep.where, grid=sweep.grid)


def check_pumped(netlist: Netlist) -> None:
    """Refuse these cards where they do not fit the harmonic balance."""
    hb = netlist.hb
    if hb and hb.oscillator is not None and len(hb.tones) > 1:
        raise InputError("an oscillator has one frequency: give one guess", hb.where)
    for name, card in (("hbac", netlist.hbac), ("hbnoise", netlist.hbnoise)):
        if card and hb is None:
            raise InputError(f".{name} works about the solution of .hb or .hbosc: add one", card.where)
        if card and hb and max(len(card.insideband), len(card.outsideband)) > len(hb.tones):
            raise InputError(
                f"a sideband has one number for each tone, and there are {len(hb.tones)}", card.where
            )
