"""`.nodeset` cards: first guesses at node voltages, at the top level or inside a subcircuit."""

from __future__ import annotations

from hbopt.errors import InputError, suggest
from hbopt.netlist.blocks import reading
from hbopt.netlist.cards import GROUND
from hbopt.netlist.scan import Card, Scanner
from hbopt.netlist.scope import Expansion, Scope


def read_nodesets(shared: Expansion) -> None:
    """Read the cards that were put aside, once all elements are known."""
    known = dict.fromkeys(node for element in shared.netlist.elements.values() for node in element.nodes)
    for scope, card in shared.nodesets:
        _read(scope, card, known)


def _read(scope: Scope, card: Card, known: dict[str, None]) -> None:
    """Take `v(a)=1 v(b,c)=2`, or Xyce's `a 1 b 2`."""
    netlist = scope.shared.netlist
    with reading(card):
        scanner = Scanner(card)
        scanner.skip()
        while word := scanner.word:
            if card.text[scanner.end :].lstrip().startswith("("):
                start = card.text.index("(", scanner.end) + 1
                inside, closed, rest = card.text[start:].partition(")")
                written = inside.lower().replace(",", " ").split()
                if word not in ("v", "i") or not closed or not 0 < len(written) < 3:
                    raise InputError("expected a node's voltage, as in .nodeset v(out)=2")
                volts = scanner.expression(len(card.text) - len(rest.lstrip().removeprefix("="))).tree
            else:
                written, volts = [word], scanner.assignment().tree
            plus, minus = (*map(scope.node, written), GROUND)[:2]
            if word == "i" and written != [word]:
                scope.notes.warn(".nodeset has no effect on a current", card.where)
            elif written == ["all"] and plus not in known:
                for node in sorted(known.keys() - {GROUND}):
                    netlist.nodesets.setdefault((node, GROUND), scope.without_draws(volts))
            elif missing := [node for node in (plus, minus) if node not in known and node != GROUND]:
                cause = f".nodeset: there is no node '{missing[0]}'{suggest(missing[0], known)}"
                scope.notes.warn(cause, card.where)
            else:
                netlist.nodesets[plus, minus] = scope.without_draws(volts)
