"""Binned models: the cards `NAME.1`, `NAME.2`, ... each hold for a range of a MOSFET's width and length."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping

from hbopt.errors import InputError
from hbopt.language.tree import Call, Name, Number, Tree
from hbopt.netlist.blocks import reading
from hbopt.netlist.cards import Choice
from hbopt.netlist.scan import Card, Scanner
from hbopt.netlist.scope import Scope
from hbopt.units import engineering

LIMITS = ("lmin", "lmax", "wmin", "wmax")
_LIMIT = re.compile(r"(?<![^\s,(])([lw]m(?:in|ax))\s*+=", re.IGNORECASE)
_SLACK = 1e-9  # metres by which a size may lie outside its bin, as in ngspice


def choose_bin(scope: Scope, element: str, card: Card, model: str) -> str:
    """The name of the model card for an element that names `model`: itself, unless it is binned.

    The width is that of one finger, unless `wnflag` is 0. On the edge of two bins the later card counts,
    as in ngspice.
    """
    home = next((s for s in scope.definers() if s.models(model) or model in s.block.bins), None)
    if home is None or home.models(model):
        return model
    written = _settings(card)
    if not {"w", "l"} <= written.keys():
        raise InputError(f"the model {model} is binned, so this needs its w= and l=")
    shared = scope.shared
    size = {key: scope.number(written[key]) for key in ("w", "l", "nf", "wnflag") if key in written}
    size |= {key: size[key] * shared.scale for key in "wl"}
    size |= {key: shared.pinned[f"{element}.{key}"] for key in size if f"{element}.{key}" in shared.pinned}
    width: Tree = Name(f"{element}.w")
    if size.get("nf") and size.get("wnflag", shared.wnflag):
        width, size["w"] = Call("/", (width, Name(f"{element}.nf"))), size["w"] / size["nf"]

    ranges = {name: _range(home, each) for name in home.block.bins[model] for each in home.models(name)}
    fitting = [name for name, limits in ranges.items() if _meets(limits, [size[key] for key in "llww"])]
    if not fitting:
        w, length = (engineering(size[key], "m") for key in "wl")
        hint = f"; sizes are in units of .options scale={shared.scale:g}" * (shared.scale != 1)
        raise InputError(f"no bin of the model {model} holds w = {w} (a finger) and l = {length}{hint}")
    chosen, names = fitting[-1], list(ranges)
    for name in names[names.index(chosen) :]:
        if _meets(ranges[name], ranges[chosen]):
            inside = _inside(ranges[name], Name(f"{element}.l"), width)
            shared.netlist.choices.append(Choice(inside, name == chosen, f"the bin of {element}", card.where))
    return chosen


def _settings(card: Card) -> Mapping[str, Tree]:
    scanner, found = Scanner(card), {}
    while name := scanner.word:
        if scanner.assigned:
            found[name] = scanner.assignment().tree
        else:
            scanner.skip()
    return found


@functools.lru_cache(maxsize=4096)
def _written_range(card: Card) -> tuple[Tree, ...]:
    found: dict[str, Tree] = {}
    for match in _LIMIT.finditer(card.text):
        found[match[1].lower()] = Scanner(card).expression(match.end()).tree
        if len(found) == len(LIMITS):
            return tuple(found[key] for key in LIMITS)
    raise InputError(f"a bin of a model needs {', '.join(LIMITS)}")


def _range(home: Scope, card: Card) -> list[float]:
    with reading(card):
        limits = [home.number(tree) for tree in _written_range(card)]
    return [limit + sign * _SLACK for limit, sign in zip(limits, (-1, 1, -1, 1), strict=True)]


def _meets(one: list[float], other: list[float]) -> bool:
    return all(one[k] < other[k + 1] and other[k] < one[k + 1] for k in (0, 2))


def _inside(limits: list[float], length: Tree, width: Tree) -> Tree:
    lmin, lmax, wmin, wmax = map(Number, limits)
    sides = [Call("<", pair) for pair in ((lmin, length), (length, lmax), (wmin, width), (width, wmax))]
    return functools.reduce(lambda a, b: Call("&&", (a, b)), sides)
