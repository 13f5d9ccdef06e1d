"""ngspice as a simulator: the user's own netlist, in batch mode, with its `.param` values replaced."""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from hbopt.errors import InputError, Location, warn
from hbopt.language.tree import Name, Probe, Tree
from hbopt.models.external.model import Simulator
from hbopt.models.external.process import Launcher, RunFailed, describe_exit
from hbopt.models.external.readings import Reading, printed_numbers
from hbopt.netlist.external_deck import ExternalCard, ExternalDeck

_ANALYSES = ("op", "ac", "dc", "tran", "noise", "sp", "tf", "pz", "sens", "disto", "pss")
_PLOTS = {"operating point": "op", "ac analysis": "ac", "sp analysis": "sp"}
# Parallel runs beat ngspice's own threads, which spin while they wait.
_SETUP = ".control\nset num_threads=1\nset numdgt=15\n.endc"
_SAVE_PLOTS = (
    "set filetype=binary\nforeach hbopt_plot $plots\nsetplot $hbopt_plot\nwrite hbopt-{$hbopt_plot}.raw\nend"
)
# ngspice exits with 0 after most of these, and its control language carries on with stale results.
_FATAL = re.compile(
    r"simulation(\(s\))? (aborted|interrupted)|timestep too small"
    r"|fatal error|error on line|no circuit loaded",
    re.IGNORECASE,
)
# A file card that is still in a deck was not understood, so what it would include is unknown.
_SCRIPT_CARDS = (".control", "*#", ".inc", ".lib", ".osdi", ".hdl")
_RUNS_CODE = re.compile(r"`|\bd_(process|cosim)\b", re.IGNORECASE)
_RANDOM = re.compile(r"\ba?(gauss|unif)\s*\(", re.IGNORECASE)
_DECLARED = re.compile(r"(?:\.?meas\w*\s+\w+|let)\s+([a-z_]\w*)", re.IGNORECASE)


class Ngspice(Simulator):
    """ngspice as a simulator.

    Returns `.meas` results and printed numbers, and those vectors that are named in `wanted`.
    """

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

    def run(self, values: Mapping[str, float], folder: Path, launcher: Launcher) -> Reading:
        for path in self._settings:
            shutil.copy(path, folder)
        cards = self._deck.with_values(values)
        # ngspice evaluates .meas cards for the last analysis only, so each analysis gets a run of its own.
        split = self._has_meas and not self._scripted
        skips = [set(self._analyses) - {index} for index in self._analyses] if split else [set()]
        reading: Reading = {name: np.array(np.nan) for name in self._declared}
        environment = {
            "NGSPICE_MEAS_PRECISION": "15",
            "NGSPICE_INPUT_DIR": str(self._deck.path.absolute().parent),
        }
        for skip in skips:
            text = "\n".join(self._lines([card for index, card in enumerate(cards) if index not in skip]))
            (folder / "hbopt.cir").write_text(text, encoding="utf-8")
            status, out, err = launcher.run(["ngspice", "-b", "hbopt.cir"], folder, environment)
            if status or _FATAL.search(err) or _FATAL.search(out):
                raise RunFailed(f"ngspice failed: {_complaint(out, err) or describe_exit(status, err)}")
            reading |= printed_numbers(out, pairs=True)
        # Later plots of one kind replace earlier ones, as in ngspice's control language.
        for path in sorted(folder.glob("hbopt-*.raw"), key=lambda path: (len(path.name), path.name)):
            reading |= {key: array for key, array in _read_raw(path).items() if key in self._vectors}
        return reading

    def _lines(self, cards: list[ExternalCard]) -> Iterator[str]:
        save = _SAVE_PLOTS if self._vectors else "*"
        yield from ("* hbopt", _SETUP if self._scripted else _SETUP.replace(".endc", "run\n.endc"))
        if not any(card.kind.startswith(".opt") and "seed" in card.text.lower() for card in cards):
            yield ".options seed=1"  # or each run would draw anew, and no result could be repeated
        for card in cards:
            if card.kind in (">quit", ">exit"):
                yield save
            yield card.text
        yield f".control\n{save}\nquit\n.endc\n.end\n"


def first_script(deck: ExternalDeck) -> Location | None:
    """The first place where the netlist could make ngspice run another program or load code."""
    for card in deck.cards:
        if card.kind.startswith(_SCRIPT_CARDS) or _RUNS_CODE.search(card.text):
            return card.where
    return next((Location(str(path)) for path in _settings(deck)), None)


def _installed() -> str:
    """What tells one build of ngspice from another."""
    program = shutil.which("ngspice")
    return str(Path(program).stat().st_size) if program else ""


def _settings(deck: ExternalDeck) -> list[Path]:
    return [path for path in [deck.path.absolute().with_name(".spiceinit")] if path.is_file()]


def _vector_keys(leaf: Name | Probe) -> list[str]:
    """The saved vectors that a name or a probe reads."""
    analysis, dot, _ = leaf.name.partition(".")
    if not dot or analysis not in _PLOTS.values():
        return []
    if isinstance(leaf, Name) or leaf.name == "sp.s":
        return [leaf.name, f"{analysis}.f"]
    return [*(f"{leaf.name}({argument})" for argument in leaf.args), f"{analysis}.f"]


def _complaint(out: str, err: str) -> str:
    """ngspice's first error, with the lines that explain it."""
    lines = [line.strip() for line in f"{err}\n{out}".splitlines() if line.strip()]
    pattern = re.compile(rf"^error(?!: measure)|^doanalyses|^netlist line|{_FATAL.pattern}", re.IGNORECASE)
    first = next((index for index, line in enumerate(lines) if pattern.search(line)), None)
    return "" if first is None else " | ".join(lines[first : first + 3])[:400]


def _read_raw(path: Path) -> Reading:
    """The vectors in a binary raw file with one plot, if it is of a kind that measures can name."""
    head, _, body = path.read_bytes().partition(b"Binary:\n")
    fields, _, listing = head.decode("utf-8", errors="replace").lower().partition("\nvariables:\n")
    header = dict(re.findall(r"^([\w. ]+): *(.*?)\s*$", fields, re.MULTILINE))
    if (analysis := _PLOTS.get(header.get("plotname", ""))) is None:
        return {}
    names = [line.split()[1] for line in listing.splitlines() if line.strip()]
    try:
        data = np.frombuffer(body, complex if "complex" in header["flags"] else float).reshape(-1, len(names))
    except ValueError:
        raise RunFailed(f"ngspice wrote incomplete results for .{analysis}") from None
    vectors = dict(zip(names, data[0] if analysis == "op" else data.T, strict=True))
    reading = {f"{analysis}.{name}": np.array(vector) for name, vector in vectors.items()}
    if "frequency" in vectors:
        reading[f"{analysis}.f"] = np.array(vectors["frequency"].real)
    s = {
        m.groups(): v for name, v in vectors.items() if (m := re.fullmatch(r"(?:v\()?s_(\d+)_(\d+)\)?", name))
    }
    if analysis == "sp" and s:
        ports = [str(port + 1) for port in range(round(len(s) ** 0.5))]
        reading["sp.s"] = np.array([[s[i, j] for j in ports] for i in ports]).transpose(2, 0, 1)
    return reading
