"""ngspice as a simulator: the user's own netlist, in batch mode, with its `.param` values replaced."""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from hbopt.errors import InputError, Location, warn
from hbopt.files import read_text
from hbopt.language.tree import Name, Probe, Tree
from hbopt.models.external import ngspice_output
from hbopt.models.external.model import Simulator
from hbopt.models.external.process import Launcher
from hbopt.models.external.readings import Reading, RunResults, printed_numbers
from hbopt.models.external.windows import Windows
from hbopt.netlist import inert
from hbopt.netlist.external_deck import ExternalCard, ExternalDeck

_ANALYSES = ("op", "ac", "dc", "tran", "noise", "sp", "tf", "pz", "sens", "disto", "pss")
# Parallel runs beat ngspice's own threads, which spin while they wait.
_SETUP = ".control\nset num_threads=1\nset numdgt=15\n.endc"
_SAVE_PLOTS = (
    "set filetype=binary\nforeach hbopt_plot $plots\nsetplot $hbopt_plot\nwrite hbopt-{$hbopt_plot}.raw\nend"
)
# The files that ngspice runs as scripts when it finds them in the folder where it starts.
_START_UP = (".spiceinit", "spice.rc", "spinit")
_RANDOM = re.compile(r"\ba?(gauss|unif)\s*\(", re.IGNORECASE)
_DECLARED = re.compile(r"(?:\.?meas\w*\s+\w+|let)\s+([a-z_]\w*)", re.IGNORECASE)


class Ngspice(Simulator):
    """ngspice as a simulator.

    Returns `.meas` results and printed numbers, and those vectors that are named in `wanted`.
    """

    revision = 2  # the first took a failed operating point and an empty `.meas` window for results

    def __init__(
        self, deck: ExternalDeck, wanted: Iterable[Name | Probe], where: Location | None = None
    ) -> None:
        self._deck, self._where = deck, where
        self._vectors = sorted({key for leaf in wanted for key in _vector_keys(leaf)})
        kinds = {card.kind for card in deck.cards}
        self._scripted = any(f">{command}" in kinds for command in ("run", *_ANALYSES))
        self._analyses = [i for i, card in enumerate(deck.cards) if card.kind in {f".{a}" for a in _ANALYSES}]
        self._has_meas = any(kind.startswith(".meas") for kind in kinds)
        self._settings = _settings(deck)
        # A measurement that finds nothing prints nothing: it is undefined there, not misspelt.
        printed = " ".join(card.text.lower() for card in deck.cards if card.kind in (">print", ">echo"))
        self._declared = {
            match[1].lower()
            for card in deck.cards
            if (match := _DECLARED.match(card.text))
            and (card.kind != ">let" or re.search(rf"\b{match[1].lower()}\b", printed))
        }
        self._windows = Windows(deck.cards)
        commands = [card.text for card in deck.cards if card.kind.startswith(">")]
        commands += [read_text(path) for path in self._settings]
        self._transient_op = any(re.search(r"^\s*optran\s", text, re.I | re.M) for text in commands)
        self.inputs = self._settings
        self.identity = "\n".join([_installed(), *self._vectors, *(card.text for card in deck.cards)])

    def check(self) -> None:
        if not self._scripted and not self._analyses:
            raise InputError("the netlist has no analysis to run", Location(str(self._deck.path)))
        for card in self._deck.cards:
            if card.where.file == str(self._deck.path) and _RANDOM.search(card.text):
                warn(
                    "ngspice gives this random function one fixed draw; use [tolerances] instead", card.where
                )
                break
        if shutil.which("ngspice") is None:
            raise InputError(
                "ngspice is not on the PATH: install it (Debian: apt install ngspice)", self._where
            )

    def accepts(self, name: str) -> bool:
        return name in self._deck.params

    def definition(self, name: str) -> Tree | None:
        return self._deck.definition(name)

    def run(self, values: Mapping[str, float], folder: Path, launcher: Launcher) -> RunResults:
        for path in self._settings:
            shutil.copy(path, folder)
        cards = self._deck.with_values(values)
        # ngspice evaluates .meas cards for the last analysis only, so each analysis gets a run of its own.
        split = self._has_meas and not self._scripted
        skips = [set(self._analyses) - {index} for index in self._analyses] if split else [set()]
        reading: Reading = {name: np.array(np.nan) for name in self._declared}
        warnings: list[str] = []
        environment = {
            "NGSPICE_MEAS_PRECISION": "15",
            "NGSPICE_INPUT_DIR": str(self._deck.path.absolute().parent),
        }
        for skip in skips:
            text = "\n".join(self._lines([card for index, card in enumerate(cards) if index not in skip]))
            (folder / "hbopt.cir").write_text(text, encoding="utf-8")
            status, out, err = launcher.run(["ngspice", "-b", "hbopt.cir"], folder, environment)
            ngspice_output.check(status, out, err, transient_op=self._transient_op)
            warnings += ngspice_output.warnings(out, err)
            reading |= printed_numbers(out, pairs=True)
            warnings += self._windows.judge(out, reading)
        # Later plots of one kind replace earlier ones, as in ngspice's control language.
        for path in sorted(folder.glob("hbopt-*.raw"), key=lambda path: (len(path.name), path.name)):
            vectors = ngspice_output.read_raw(path)
            reading |= {key: array for key, array in vectors.items() if key in self._vectors}
        return RunResults(reading, list(dict.fromkeys(warnings)))

    def _lines(self, cards: list[ExternalCard]) -> Iterator[str]:
        ending = f"{_SAVE_PLOTS if self._vectors else '*'}\necho {ngspice_output.END_MARK}"
        yield from ("* hbopt", _SETUP if self._scripted else _SETUP.replace(".endc", "run\n.endc"))
        if not any(card.kind.startswith(".opt") and "seed" in card.text.lower() for card in cards):
            yield ".options seed=1"  # or each run would draw anew, and no result could be repeated
        for card in filter(_is_needed, cards):
            if card.kind in (">quit", ">exit"):
                yield ending
            yield card.text
            yield from self._windows.probes(card)
        yield f".control\n{ending}\nquit\n.endc\n.end\n"


def _is_needed(card: ExternalCard) -> bool:
    """Whether a card goes to ngspice. Comments and titles do not: it looks into them for commands."""
    return card.kind.startswith(">") or not (card.kind == ".title" or inert.is_remark(card.text))


def first_doubt(deck: ExternalDeck, files: Iterable[Path]) -> tuple[str, Location] | None:
    """The first thing in a deck, or the `files` beside it, that is not known to be inert: why, and where."""
    for card in filter(_is_needed, deck.cards):
        if cause := inert.doubt(card.kind, card.text):
            return cause, card.where
    for path in (*_settings(deck), *files):
        if path.name.casefold() in _START_UP:
            return "ngspice runs this file as a script, which can run any program", Location(str(path))
    return None


def _installed() -> str:
    """What tells one build of ngspice from another."""
    program = shutil.which("ngspice")
    return str(Path(program).stat().st_size) if program else ""


def _settings(deck: ExternalDeck) -> list[Path]:
    return [path for path in [deck.path.absolute().with_name(".spiceinit")] if path.is_file()]


def _vector_keys(leaf: Name | Probe) -> list[str]:
    """The saved vectors that a name or a probe reads."""
    analysis, dot, _ = leaf.name.partition(".")
    if not dot or analysis not in ngspice_output.PLOTS.values():
        return []
    if isinstance(leaf, Name) or leaf.name == "sp.s":
        return [leaf.name, f"{analysis}.f"]
    return [*(f"{leaf.name}({argument})" for argument in leaf.args), f"{analysis}.f"]
