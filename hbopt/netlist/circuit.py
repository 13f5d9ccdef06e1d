"""`Circuit`: a netlist that is read from SPICE text or built in Python, changed, and written out."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

from hbopt.devices import BUILT_IN, DEVICES
from hbopt.devices.base import register
from hbopt.errors import Location, warn
from hbopt.files import PathLike, plain_lines, read_text, write_atomic
from hbopt.language.parse import parse
from hbopt.language.tree import Call, Name, Number, Probe, Tree
from hbopt.netlist import values
from hbopt.netlist.cards import (
    Element,
    HarmonicBalanceCard,
    ModelCard,
    Netlist,
    Noise,
    Parameter,
    Spread,
    Step,
    Sweep,
)
from hbopt.netlist.deck import MAX_NOTES
from hbopt.netlist.reader import read_netlist
from hbopt.netlist.rewrite import rewrite
from hbopt.netlist.sweeps import check_fixed, refresh
from hbopt.netlist.writer import Writer, quoted
from hbopt.units import parse_number, spice_number, warn_of_capital_m

T = TypeVar("T")

_END = re.compile(r"^[ \t]*+\.end(?!\w)", re.IGNORECASE | re.MULTILINE)
_ONE_NUMBER = re.compile(r"\s*+[-+−]?[0-9.,]++(?:e[-+]?[0-9]++)?\s?[\w°]*+\s*+", re.IGNORECASE)


class _Field(Generic[T]):
    """An attribute that the flat netlist holds."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, circuit: Circuit, owner: type | None = None) -> T:
        return self if circuit is None else getattr(circuit._netlist, self._name)

    def __set__(self, circuit: Circuit, value: T) -> None:
        setattr(circuit._netlist, self._name, value)


class Circuit:
    """A circuit with its analyses. Names are lower case, and `x1.r2` is R2 inside the instance X1."""

    title = _Field[str]()
    params = _Field[dict[str, Parameter]]()
    models = _Field[dict[str, ModelCard]]()
    elements = _Field[dict[str, Element]]()
    spreads = _Field[dict[str, Spread]]()
    op = _Field[bool]()
    hb = _Field[HarmonicBalanceCard | None]()
    ac = _Field[Sweep | None]()
    sp = _Field[Sweep | None]()
    noise = _Field[Noise | None]()
    step = _Field[Step | None]()
    gmin = _Field[float]()

    def __init__(self, title: str = "") -> None:
        self.path: Path | None = None
        self._folder = Path.cwd()
        self._texts = [f"* {' '.join(title.split())}\n"]  # what `_flat` was, or is yet to be, read from
        self._networks: dict[str, Any] = {}
        self._flat: Netlist | None = None

    @classmethod
    def load(cls, path: PathLike) -> Circuit:
        """Read a netlist file."""
        return cls.parse(read_text(path), path)

    @classmethod
    def parse(cls, text: str, path: PathLike | None = None) -> Circuit:
        """Read the text of a netlist, whose first line is its title. Files it names are found from `path`."""
        circuit = cls()
        circuit._texts = [plain_lines(text)]
        if path is not None:
            circuit.path = Path(path)
            circuit._folder = circuit.path.absolute().parent
        circuit._read()
        return circuit

    @property
    def _name(self) -> str:
        return os.fspath(self.path or "<netlist>")

    @property
    def _netlist(self) -> Netlist:
        return self._flat or self._read()

    def _read(self) -> Netlist:
        netlist, deck = read_netlist("".join(self._texts), self._name, self._folder, self._networks)
        self._flat = netlist
        deck.notes.issue_warnings()
        if skipped := list(deck.notes.skipped):
            listed = ", ".join(skipped[:MAX_NOTES]) + ", ..." * (len(skipped) > MAX_NOTES)
            warn(f"skipped, as they do not change hbopt's results: {listed}", Location(self._name))
        return netlist

    # Building. Cards may come in any order, and are read, and checked, when the circuit is next used.

    def add(self, cards: str) -> Circuit:
        """Add any lines of a netlist, such as `.subckt` definitions. Builders return the circuit."""
        if self._flat is not None:
            self._texts, self._flat = [_END.split(self._spice(self._folder, flat=False))[0]], None
        self._texts.append(_END.split(plain_lines(cards))[0].strip("\n") + "\n")
        return self

    def param(self, name: str, value: float | str) -> Circuit:
        """Add a `.param`, whose value is a number or an expression."""
        if self._flat is None:
            return self.add(f".param {_word(name)}={_value(value)}")
        self._flat = self.with_params({name: value})._flat
        return self

    def element(
        self, name: str, *words: float | str, device: str | None = None, **values: float | str
    ) -> Circuit:
        """Add an element: its name, then what its card has in order, then its values by name.

        `element("R1", "in", "out", 50)`, `element("V1", "in", 0, "SIN(0 1 1G)")`, and with a `device` such as
        "mlin", `element("stub", "a", "b", "alumina", device="mlin", w="0.6m", l="2*len")`.
        """
        start = [f"Y{device.upper()}"] if device else []
        return self.add(_card([*start, name, *words], values))

    def model(self, name: str, kind: str, **values: Any) -> Circuit:
        """Add a `.model`. Write `is_` for `is`. A `tstonefile` is a path or a scikit-rf `Network`."""
        words = [".model", name, kind]
        if (data := values.pop("tstonefile", None)) is not None:
            stored = isinstance(data, str | os.PathLike)
            words.append(f"tstonefile={quoted(os.fspath(data) if stored else self._keep_network(data))}")
        return self.add(_card(words, values))

    def analysis(self, kind: str, *words: float | str, **options: float | str | Sequence[int]) -> Circuit:
        """Add a dot card: `analysis("ac", "dec", 10, 1e3, "1G")`, `analysis("hb", 1e9, numfreq=8)`."""
        self.add(_card([f".{kind.lstrip('.')}", *words], {}))
        return (
            self.add(_card([".options", *["hbint"] * (kind.lstrip(".").lower() == "hb")], options))
            if options
            else self
        )

    def _keep_network(self, network: Any) -> str:
        from hbopt.touchstone.data import read_touchstone

        data = read_touchstone(network)
        digest = hashlib.sha256(data.f.tobytes() + data.s.tobytes() + repr((data.z0, data.noise)).encode())
        name = f"network_{digest.hexdigest()[:8]}.s{len(data.z0)}p"
        self._networks[name] = replace(data, path=Path(name))
        return name

    # Values

    def resolve(self, name: str, where: Location | None = None) -> str:
        """The canonical name of a parameter: `rload` for a `.param`, `r1.r` for R1, `fet.idss` in a model."""
        return values.resolve(self._netlist, name, where)

    def definition(self, name: str) -> Tree:
        """The expression behind a parameter: its own, else its model's, else the device's default."""
        return values.definition(self._netlist, self.resolve(name))

    def value(self, name: str) -> float:
        """The nominal value of a parameter."""
        return values.Nominal(self._netlist).finite(self.definition(name), name, None)

    def unit(self, name: str) -> str:
        """The unit of a parameter, such as "Ohm"; empty if it has none, or none that is known."""
        return values.unit(self._netlist, self.resolve(name))

    def follows(self, name: str) -> Literal["scale", "offset"] | None:
        """How a random draw such as `agauss` in a parameter's value moves with it; None if it has none."""
        return values.following(self._netlist, self.resolve(name))

    def _check_movable(self, names: Iterable[str]) -> None:
        """Refuse parameters that cannot differ from one row of a model to the next."""
        check_fixed(self._netlist, set(map(self.resolve, names)))

    def copy(self) -> Circuit:
        """A circuit that can be changed without changing this one."""
        flat = self._netlist.copy()
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._flat, twin._texts, twin._networks = flat, list(self._texts), dict(self._networks)
        return twin

    def with_values(self, settings: Mapping[str, float | str | Tree]) -> Circuit:
        """A copy with these parameters set to numbers or expressions. Whatever depends on them follows."""
        twin = self.copy()
        values.assign(twin._netlist, {name: _tree(setting) for name, setting in settings.items()})
        refresh(twin._netlist, self._netlist)
        if (step := self._netlist.step) and step.name in map(self.resolve, settings):
            warn(f"'{step.name}' is stepped, so the value that was set is not used", step.where)
        return twin

    def with_params(self, settings: Mapping[str, float | str | Tree]) -> Circuit:
        """As `with_values`, but a name that the circuit does not have becomes a new `.param`."""
        twin = self.copy()
        for name in map(str.lower, settings):
            if name.isidentifier() and name not in twin.params and name not in twin.elements:
                twin.params[name] = Parameter(name, Number(0.0))
        return twin.with_values(settings)

    # Writing

    def to_spice(self, *, flat: bool = False) -> str:
        """The netlist. It keeps the text that was read, comments and all, if the changes fit into that.

        Otherwise, or with `flat`, it is written anew, with its subcircuits and included files expanded.
        """
        return self._spice(None, flat=flat)

    def save(self, path: PathLike, *, flat: bool = False) -> None:
        """Write `to_spice` to a file, with the files that it names found from there."""
        from hbopt.touchstone.data import write_touchstone

        folder = Path(path).absolute().parent
        text = self._spice(folder, flat=flat)
        for name, network in self._networks.items():
            write_touchstone(folder / name, network)
        write_atomic(path, text)

    def _spice(self, folder: Path | None, *, flat: bool) -> str:
        netlist = self._netlist
        text = None if flat else rewrite(netlist, "".join(self._texts), self._folder, folder, self._networks)
        if text is None:
            return Writer(netlist, folder).text()
        return text if _END.search(text) else text.rstrip("\n") + "\n.end\n"

    def __getstate__(self) -> dict[str, Any]:
        """Users' devices travel with the circuit, to the workers of a cluster."""
        own = sorted({element.device for element in self.elements.values()} - BUILT_IN)
        return {**self.__dict__, "_devices": [DEVICES[name] for name in own]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for device in state.pop("_devices"):
            register(device)
        self.__dict__.update(state)

    def __repr__(self) -> str:
        if self._flat is None:
            return "<Circuit being built>"
        return f"<Circuit {self.title!r}: {len(self.elements)} elements>"


def _tree(setting: float | str | Tree) -> Tree:
    if isinstance(setting, Number | Name | Call | Probe):
        return setting
    if isinstance(setting, str) and not _ONE_NUMBER.fullmatch(setting):
        warn_of_capital_m(setting, None)
        return parse(setting)
    return Number(parse_number(setting))


def _word(word: float | str) -> str:
    return word if isinstance(word, str) else spice_number(parse_number(word))


def _value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_value, value))
    if not isinstance(value, str):
        return _word(value)
    plain = _ONE_NUMBER.fullmatch(value) or re.fullmatch(r"\{[^{}]*\}", value)
    return value.replace(" ", "") if plain else f"{{{value}}}"


def _card(words: Sequence[float | str], values: Mapping[str, Any]) -> str:
    return " ".join(
        [*map(_word, words), *(f"{key.rstrip('_')}={_value(value)}" for key, value in values.items())]
    )
