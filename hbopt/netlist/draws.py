"""Random draws in a `.param`: as in ngspice, each use of the parameter gets draws of its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

from hbopt.errors import InputError, Location
from hbopt.language.parse import check_depth, names, substitute, subtrees
from hbopt.language.tree import Call, Name, Number, Tree
from hbopt.netlist.cards import Netlist, RandomDraw

MAX_DRAWS = 200_000
_MAX_COPIED_TERMS = 2_000_000


def new_draw(netlist: Netlist, owner: str, normal: bool, where: Location | None, tried: Counter[str]) -> Name:
    """Add a draw that is named after the value it is in: `r1.r.draw`, `r1.r.draw2` and so on."""
    if len(netlist.spreads) >= MAX_DRAWS:
        raise InputError(f"the circuit has more than the limit of {MAX_DRAWS:,} random draws", where)
    while True:
        tried[owner] += 1
        name = f"{owner}.draw{tried[owner] if tried[owner] > 1 else ''}"
        if name not in netlist.spreads and name not in netlist.params:
            netlist.spreads[name] = RandomDraw(name, normal, where)
            return Name(name)


def centre_of(tree: Tree, netlist: Netlist) -> Tree | None:
    """The nominal value, if `tree` is what `agauss`, `gauss` and their like become."""
    match tree:
        case Call("+", (centre, deviation)) | Call("*", (centre, Call("+", (Number(1.0), deviation)))):
            draw = (
                deviation.args[1] if isinstance(deviation, Call) and deviation.function == "*" else deviation
            )
            draw = draw.args[0] if isinstance(draw, Call) and draw.function == "sgn" else draw
            fixed = not any(name in netlist.spreads for name in names(centre))
            return centre if fixed and isinstance(draw, Name) and draw.name in netlist.spreads else None
    return None


def draw_for_each_use(netlist: Netlist, random: list[str]) -> None:
    """Move the draws of these parameters to their uses. One that is used once or never keeps them."""
    if not random:
        return
    uses = Counter(node.name for tree in _trees(netlist) for node in subtrees(tree) if isinstance(node, Name))
    shared = [name for name in random if uses[name] > 1]
    if not shared:
        return
    spreads, tried = dict(netlist.spreads), Counter[str]()
    shapes: dict[str, tuple[Tree, int]] = {}
    for name in shared:
        param = netlist.params[name]
        tree, centre = param.value, centre_of(param.value, netlist)
        if centre is not None and isinstance(tree, Call):
            shape: Tree = Call(tree.function, (Name(name), tree.args[1]))
        else:
            centre = substitute(tree, lambda node: Number(0.0) if node.name in spreads else node)
            shape = Call("+", (Name(name), Call("-", (tree, centre))))
        shapes[name] = shape, sum(1 for _ in subtrees(shape))
        netlist.params[name] = replace(param, value=centre)
        for draw in names(tree):
            netlist.spreads.pop(draw, None)
    if sum(uses[name] * size for name, (_, size) in shapes.items()) > _MAX_COPIED_TERMS:
        cause = f"random parameters expand to more than the limit of {_MAX_COPIED_TERMS:,} terms"
        raise InputError(cause, netlist.params[shared[0]].where)

    def redraw(tree: Tree, owner: str, where: Location | None) -> Tree:
        def fresh(node: Name) -> Tree:
            old = spreads.get(node.name)
            return new_draw(netlist, owner, old.normal, where, tried) if old else node

        moved = substitute(tree, lambda n: substitute(shapes[n.name][0], fresh) if n.name in shapes else n)
        check_depth(moved, where)
        return moved

    _rewrite(netlist, redraw)


def _trees(netlist: Netlist) -> Iterator[Tree]:
    yield from (param.value for param in netlist.params.values())
    for model in netlist.models.values():
        yield from model.params.values()
    for element in netlist.elements.values():
        yield from element.params.values()
        if "expression" in element.data:
            yield element.data["expression"]


def _rewrite(netlist: Netlist, change: Callable[[Tree, str, Location | None], Tree]) -> None:
    for name, param in netlist.params.items():
        netlist.params[name] = replace(param, value=change(param.value, name, param.where))
    for name, model in netlist.models.items():
        params = {key: change(tree, f"{name}.{key}", model.where) for key, tree in model.params.items()}
        netlist.models[name] = replace(model, params=params)
    for name, element in netlist.elements.items():
        params = {key: change(tree, f"{name}.{key}", element.where) for key, tree in element.params.items()}
        data = dict(element.data)
        if "expression" in data:
            data["expression"] = change(data["expression"], name, element.where)
        netlist.elements[name] = replace(element, params=params, data=data)
