"""The `name=value` part of element and model cards, checked against what the device has."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from hbopt.devices import DEVICES, MODEL_ALIASES
from hbopt.devices.base import Device
from hbopt.errors import InputError, suggest
from hbopt.language.tree import Number
from hbopt.netlist.cards import ModelCard
from hbopt.netlist.deck import Notes
from hbopt.netlist.scan import Scanner, WrittenValue

# What libraries written for ngspice have kept from other simulators.
_IGNORED = {
    "resistor": ("sw_et", "isnoisy", "p2", "q2", "p3", "q3"),
    "diode": ("gap1", "gap2", "xw", "minr"),
    "bjt": ("gap1", "gap2", "dcap", "ibc"),
    **dict.fromkeys(("mos1", "mos2", "mos3"), ("xqc",)),
    "vdmos": ("cgso", "subthres"),
}
_LOST_EXPONENT = re.compile(r"-?[0-9]*\.[0-9]*-[0-9]+")
_ZERO = re.compile(r"\s*+=\s*+0\.?0*+(?![^\s,)])")
_LONGEST = 20  # no simulator has a longer parameter, so such a name is a slip in the library
_NUMERIC = re.compile(r"[-+.0-9{']")


def model_devices(kind: str, level: float = 1) -> list[Device]:
    """The devices that take a `.model` of this type and level."""
    return [device for device in DEVICES.values() if level in device.models.get(kind, ())]


def devices_of(model: ModelCard) -> list[Device]:
    """The devices that take this model."""
    if "module" in model.data:
        return [DEVICES[model.data["module"]]]
    return model_devices(model.kind, model.data.get("level", 1))


def canonical_key(devices: Sequence[Device], key: str, *, model: bool) -> str | None:
    """The devices' own name for a value, or None if they have no such value."""
    for device in devices:
        name = MODEL_ALIASES.get(device.name, {}).get(key, key) if model else key
        name = device.aliases.get(name, name)
        stem = name.rstrip("0123456789")
        if name in device.params or (stem != name and stem in device.numbered):
            return name
    return None


def unknown_key(devices: Sequence[Device], key: str) -> str:
    """The cause, for a value that the devices do not have."""
    known = [name for device in devices for name in (*device.params, *device.aliases)]
    known = [name for name in known if name[0] == key[:1] or name[1:] == key[1:]]
    return f"'{key[:40]}' is not a parameter that hbopt's {devices[0].name.partition('@')[0]} has{suggest(key, known)}"


def put(values: dict[str, WrittenValue], pairs: Iterable[tuple[str, WrittenValue]]) -> None:
    """Add values, none of which may contradict an earlier one."""
    for key, value in pairs:
        if key in values and values[key].tree != value.tree:
            raise InputError(f"'{key}' is given twice")
        values[key] = value


def read_key(
    scanner: Scanner, devices: Sequence[Device], notes: Notes, *, model: bool
) -> dict[str, WrittenValue]:
    """Take one `name=value`, whose equals sign is optional. It may stand for no value, or for two."""
    if re.fullmatch(r"\+(?:[a-z]\w*)?", scanner.word):  # left behind where two lines were joined
        scanner.move(scanner.start + 1)
        return {}
    word = scanner.word
    key = canonical_key(devices, word, model=model)
    if word == "tc" and key:
        scanner.skip()
        values = {"tc1": scanner.value("a temperature coefficient")}
        if scanner.positional and _NUMERIC.match(scanner.word):
            values["tc2"] = scanner.value()
        return values
    if key in devices[0].flags and not scanner.assigned:
        scanner.skip()
        return {word: WrittenValue(Number(1.0), scanner.taken, scanner.taken)}
    if key:
        value = scanner.assignment()
        if _LOST_EXPONENT.fullmatch(written := scanner.text[value.start : value.end]):
            cause = f"{word}={written} is read as a difference, and by ngspice as its first number: is an 'e' missing?"
            notes.warn(cause, scanner.card.where)
        return {key: value}
    if word == "noiseless" and "noisy" in devices[0].params:
        value = WrittenValue(Number(0.0), scanner.start, scanner.end)
        scanner.skip()
        return {"noisy": value}
    if word in _IGNORED.get(devices[0].name, ()):
        if scanner.assignment().tree != Number(0.0):
            cause = (
                f"the {devices[0].name}'s '{word}' is another simulator's; as in ngspice, it has no effect"
            )
            notes.warn(cause, scanner.card.where)
        return {}
    if not any(word in device.harmless for device in devices):
        where = scanner.where
        if (
            model
            and scanner.card.included
            and (len(word) > _LONGEST or _ZERO.match(scanner.text, scanner.end))
        ):
            notes.warn(
                f"{unknown_key(devices, word).partition(';')[0]}; as in ngspice, it is left out", where
            )
            scanner.assignment()
            return {}
        if _NUMERIC.match(word):
            hint = "; write decimals with a point" if scanner.gap == "," else ""
            raise InputError(f"did not expect the value '{scanner.written[:40]}' here{hint}", where)
        raise InputError(unknown_key(devices, word), where)
    notes.skip(word + "=" * (word != "off"))
    has_value = scanner.assigned or word != "off"
    scanner.skip()
    if has_value and scanner.positional:
        scanner.skip()
    # The rest of ic=1,2 or of a maker's name with spaces in it.
    while has_value and scanner.positional and not canonical_key(devices, scanner.word, model=model):
        if not (_NUMERIC.match(scanner.word) if word == "ic" else word in ("mfg", "type", "pn")):
            break
        scanner.skip()
    return {}
