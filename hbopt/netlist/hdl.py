"""Verilog-A in netlists: `.hdl`, the search for a module's source, levels that run through a module, and N cards."""

from __future__ import annotations

import difflib
import itertools
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hbopt.devices.base import DEVICES, Device
from hbopt.errors import InputError, Location
from hbopt.files import read_text
from hbopt.language.tree import Number
from hbopt.netlist.deck import Deck, file_argument
from hbopt.netlist.keys import model_devices
from hbopt.netlist.scan import Card

if TYPE_CHECKING:
    from hbopt.netlist.draft import ElementDraft

HDL_CARDS = (".hdl", ".osdi", ".pre_osdi")
MAX_FOLDERS = 500  # that a search for a module looks into

_SOURCE_FOLDER = re.compile(r"va|vams|hdl|osdi|.*verilog.*|.*va_?(code|models?)", re.IGNORECASE)


class Family(NamedTuple):
    """A compact model that SPICE programs choose by level."""

    name: str
    kinds: tuple[str, ...]
    levels: tuple[int, ...]
    modules: str  # a pattern for the names that its Verilog-A goes by


_MOS, _BIPOLAR = ("nmos", "pmos"), ("npn", "pnp")
FAMILIES = (
    Family("BSIM3", _MOS, (8, 9, 49, 53), r"(sp_)?bsim3.*"),
    Family("BSIM4", _MOS, (14, 54), r"(sp_)?bsim4.*"),
    Family("BSIM-SOI", _MOS, (10, 58, 70), r"(bsimsoi|b4soi).*"),
    Family("BSIM-BULK", _MOS, (77,), r"bsim(6|bulk).*"),
    Family("BSIM-CMG", _MOS, (72, 107, 108, 110, 111), r"bsimcmg.*"),
    Family("EKV 2.6", _MOS, (44, 55, 260), r"ekv(?!_?v?3).*"),
    Family("EKV 3", _MOS, (301,), r"ekv_?v?3.*"),
    Family("PSP", _MOS, (69, 102, 103, 104), r"psp(nqs)?10\d.*"),
    Family("HICUM/L2", _BIPOLAR, (8, 234), r"hic(um)?_?l?2.*"),
    Family("HICUM/L0", _BIPOLAR, (7, 230), r"hic(um)?_?l?0.*"),
    Family("MEXTRAM", _BIPOLAR, (6, 504, 505), r"(bjtd?50\d|mextram).*"),
)


class _Loaded(NamedTuple):
    device: Device
    path: Path


class Modules:
    """The Verilog-A modules of one netlist, by their names in lower case."""

    def __init__(self, deck: Deck) -> None:
        self._deck = deck
        self._loaded: dict[str, _Loaded] = {}
        self._binaries: list[
            Path
        ] = []  # what `osdi` lines name: hbopt runs none, and looks for their sources
        for card in deck.cards:
            if card.keyword in HDL_CARDS:
                name, _, span = file_argument(card)
                if card.keyword == ".hdl":
                    self._load(deck.find(name, card, span), card.where)
                else:
                    self._binaries.append(card.folder / os.path.expanduser(os.path.expandvars(name)))

    def _load(self, path: Path, where: Location) -> None:
        from hbopt.devices.veriloga.cache import load_modules
        from hbopt.devices.veriloga.device import module_device

        modules = load_modules(path)
        if not modules:
            raise InputError(f"{path.name} defines no module", where)
        for module in modules:
            new = _Loaded(module_device(module), Path(os.path.abspath(path)))
            earlier = self._loaded.setdefault(module.name.lower(), new)
            if earlier.device.name != new.device.name:
                raise InputError(
                    f"{path} and {earlier.path} define the module {module.name} differently", where
                )

    def model_data(self, kind: str, level: float, card: Card) -> dict[str, Any]:
        """What a `.model` of this type and level keeps of its module; nothing if it has none."""
        if kind not in self._loaded and not model_devices(kind, level):
            if family := _family(kind, level):
                kind = self._of_family(family, f"{kind} level {level:g}")
            elif not any(kind in device.models for device in DEVICES.values()):
                self._search(kind, card)
        found = self._loaded.get(kind)
        return {"module": found.device.name, "hdl": found.path} if found else {}

    def _of_family(self, family: Family, what: str) -> str:
        names = [name for name in self._loaded if re.fullmatch(family.modules, name)]
        if not names:
            raise InputError(
                f'{what} is not supported by itself: load the Verilog-A of {family.name} with .hdl "FILE.va"'
            )
        if len(names) > 1:
            raise InputError(f"{what} could be the module {' or '.join(names)}: load only one of them")
        return names[0]

    def _search(self, name: str, card: Card) -> None:
        """Load the module from the PDK that `card` is part of, if one file there has it."""
        heading = re.compile(rf"^\s*+module\s+{re.escape(name)}\s*+[(;]", re.IGNORECASE | re.MULTILINE)
        found: dict[str, Path] = {}
        for path in self._sources(card):
            with suppress(InputError):
                if heading.search(text := read_text(path)):
                    found.setdefault(text, path)
        stems = [binary.stem for binary in self._binaries]
        paths = [path for path in found.values() if path.stem in stems] or list(found.values())
        if len(paths) > 1:
            lines = " or ".join(f'.hdl "{path}"' for path in paths[:5])
            raise InputError(f"several files have a module {name}: add {lines}")
        for path in paths:
            self._load(path, card.where)
            self._deck.notes.warn(
                f'the module {name} is taken from {path}; .hdl "FILE" chooses another', None
            )

    def _sources(self, card: Card) -> Iterator[Path]:
        """Verilog-A files beside the card's file or an `osdi` file, and in folders for Verilog-A nearby."""
        homes = [Path(os.path.abspath(home)) for home in (card.folder, *(b.parent for b in self._binaries))]
        for home in dict.fromkeys(homes):
            with suppress(OSError, ValueError):
                yield from sorted(home.glob("*.va"))
        own = Path(os.path.abspath(self._deck.folder))  # what lies above the user's netlist is no PDK
        above = [folder for home in homes if home != own for folder in home.parents[:2]]
        for near in dict.fromkeys([*homes, *above]):
            with suppress(OSError, ValueError):
                for top in sorted(filter(_SOURCE_FOLDER.fullmatch, os.listdir(near))):
                    for folder, _, files in sorted(itertools.islice(os.walk(near / top), MAX_FOLDERS)):
                        yield from (Path(folder, file) for file in sorted(files) if file.endswith(".va"))

    def advice(self, kind: str) -> str:
        """What to do about a type of model that is neither built in nor loaded."""
        if close := difflib.get_close_matches(kind, self._loaded, n=1):
            return f"; a loaded module is called '{close[0]}'"
        if self._binaries:
            names = ", ".join(binary.name for binary in self._binaries[:5])
            return f'; hbopt cannot run {names}, and found no source of this module: add .hdl "FILE.va"'
        return '; if it is a Verilog-A module, add .hdl "FILE.va"'


def _family(kind: str, level: float) -> Family | None:
    return next((f for f in FAMILIES if kind in f.kinds and level // 1 in f.levels), None)


def implied_values(device: Device, kind: str, data: dict[str, Any]) -> dict[str, Number]:
    """What a `.model` tells its module without a value: its polarity, or else its level."""
    if kind not in (*_MOS, *_BIPOLAR):
        level = data.pop("level", None)
        return {"level": Number(level)} if level is not None and "level" in device.params else {}
    if kind in device.params:
        return {kind: Number(1.0)}
    if key := next((key for key in ("type", "devtype", "sign") if key in device.params), None):
        return {key: Number(1.0 if kind[0] == "n" else -1.0)}
    if kind[0] == "p":
        raise InputError(f"the module has no parameter 'type', so it cannot be made a {kind}")
    return {}


def connect(draft: ElementDraft, count: int) -> None:
    """Take the nodes of an instance of a module. Terminals that are left over stay open, inside the device."""
    terminals = draft.device.terminals or ()
    if not 0 < count <= len(terminals):
        raise InputError(f"its module has the terminals ({', '.join(terminals)}), but this has {count} nodes")
    draft.take_nodes(count)
    if draft.card.keyword[0] == "q" and count == 3 and terminals[3:4] in (("s",), ("sub",)):
        draft.nodes.append("0")  # SPICE's substrate
    if len(draft.nodes) < len(terminals):
        draft.data["connected"] = len(draft.nodes)
