"""What a netlist's values decide when it is read, an `.if` or a model's bin, and deciding it anew."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from hbopt.language.parse import substitute
from hbopt.language.tree import Name
from hbopt.netlist.cards import Choice, Netlist
from hbopt.netlist.values import Nominal, definition

Pinned = dict[str, float]  # values, by canonical name, that count in choices in place of the text's own


def overturned(netlist: Netlist) -> Choice | None:
    """The first choice that the present values would make the other way."""
    nominal = Nominal(netlist)
    for choice in netlist.choices:
        condition = substitute(choice.condition, lambda name: definition(netlist, name.name))
        if bool(nominal(condition, choice.where)) != choice.holds:
            return choice
    return None


def chosen_anew(
    changed: Netlist, read: Callable[[Pinned], Netlist], pinned: Pinned
) -> tuple[Netlist, Pinned]:
    """A netlist with the branches and bins that its changed values call for, and the values that were pinned.

    `read` gives the netlist of the original text. With `pinned`, it makes the choices that `changed` has.
    """
    before, nominal = read(pinned), Nominal(changed)
    pinned = {
        name: nominal(Name(name)) for name, own in changed.params.items() if own != before.params.get(name)
    }
    pinned |= {name: nominal(Name(name)) for name in ("temp", "tnom")}
    for name, element in changed.elements.items():
        if name in before.elements:
            own = _differences(before.elements[name].params, element.params)
            pinned |= {f"{name}.{key}": nominal(tree) for key, tree in own.items()}
    after = read(pinned)
    tables = {
        table: _merged(*(getattr(netlist, table) for netlist in (before, changed, after)))
        for table in ("params", "models", "elements", "spreads")
    }
    return replace(changed, choices=after.choices, **tables), pinned


def _differences(before: Mapping[str, Any], changed: Mapping[str, Any]) -> dict[str, Any]:
    return {name: own for name, own in changed.items() if own != before.get(name)}


def _merged(
    before: Mapping[str, Any], changed: Mapping[str, Any], after: Mapping[str, Any]
) -> dict[str, Any]:
    """The records of `after`, with the changes that led from `before` to `changed`."""
    merged = {name: record for name, record in after.items() if name in changed or name not in before}
    for name, own in _differences(before, changed).items():
        if name in after and name in before and hasattr(own, "params"):
            values = {**after[name].params, **_differences(before[name].params, own.params)}
            merged[name] = replace(after[name], params=values)
        elif name in after or name not in before:
            merged[name] = own
    return merged
