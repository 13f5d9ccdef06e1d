"""Any program as a simulator: parameters in its arguments or a JSON file, numbers on its output."""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from hbopt.errors import InputError, Location, suggest
from hbopt.models.external.model import Simulator
from hbopt.models.external.process import Launcher, RunFailed, describe_exit
from hbopt.models.external.readings import Reading, RunResults, printed_numbers

PARAMETER_FILE = "parameters.json"
_SCRIPTS = (".py", ".sh", ".m", ".jl", ".pl", ".rb", ".tcl")
_PLACEHOLDER = re.compile(r"\{\{([A-Za-z_][\w.]*)\}\}|\{([A-Za-z_][\w.]*)\}")


class Command(Simulator):
    """Any program as a simulator.

    Runs `arguments`, in which `{name}` stands for the value of one of `names`.

    An argument that names a file in `home` becomes its full path, unless it is among `local`,
    the files that belong in the scratch folder.
    """

    needs_results = True

    def __init__(
        self,
        arguments: Sequence[str],
        names: Sequence[str],
        home: Path,
        local: Collection[str] = (),
        where: Location | None = None,
    ) -> None:
        self._spelling = {name.lower(): name for name in names}
        self._where = where
        self.identity = json.dumps(list(arguments))
        self._arguments = list(arguments)
        inputs = []
        for index, argument in enumerate(arguments):
            if argument not in {*local, PARAMETER_FILE} and os.path.isfile(home / argument):
                self._arguments[index] = str(home.absolute() / argument)
                # Past the program and its script, a full path is as likely to be a log as an input.
                if index < 2 or argument.lower().endswith(_SCRIPTS) or not os.path.isabs(argument):
                    inputs.append(home.absolute() / argument)
        self.inputs = inputs

    def accepts(self, name: str) -> bool:
        return name in self._spelling

    def check(self) -> None:
        for name in placeholders(self._arguments):
            if not self.accepts(name.lower()):
                hint = suggest(name, self._spelling.values()) or f"; write {{{{{name}}}}} for the text itself"
                raise InputError(f"the command uses {{{name}}}, which is not a parameter{hint}", self._where)
        if shutil.which(program := self._arguments[0]) is None:
            hint = "; give each argument as its own item of the list" if " " in program else ""
            raise InputError(f"'{program}' is not a program that can be run{hint}", self._where)

    def run(self, values: Mapping[str, float], folder: Path, launcher: Launcher) -> RunResults:
        def fill(match: re.Match[str]) -> str:
            return f"{{{match[1]}}}" if match[1] else repr(values[match[2].lower()])

        spelt = {self._spelling[name]: value for name, value in values.items()}
        (folder / PARAMETER_FILE).write_text(json.dumps(spelt))
        status, out, err = launcher.run([_PLACEHOLDER.sub(fill, a) for a in self._arguments], folder)
        if status:
            raise RunFailed(describe_exit(status, err.strip() or out))
        return RunResults(printed_numbers(out) | _json_numbers(out) or _bare_numbers(out))


def placeholders(arguments: Sequence[str]) -> list[str]:
    """The parameters whose values the arguments ask for."""
    return [name for argument in arguments for _, name in _PLACEHOLDER.findall(argument) if name]


def _bare_numbers(text: str) -> Reading:
    """The result `y`, if the output is numbers and nothing else."""
    try:
        numbers = np.array(
            re.split(r",\s+|\s+", text.strip().removeprefix("[").removesuffix("]").strip()), float
        )
    except ValueError:
        return {}
    return {"y": numbers.squeeze()}


def _json_numbers(text: str) -> Reading:
    """The numbers and lists of numbers in the last JSON object that starts a line."""
    for start in reversed([match.start() for match in re.finditer(r"^\{", text, re.MULTILINE)]):
        try:
            entries, _ = json.JSONDecoder().raw_decode(text, start)
        except (ValueError, RecursionError):
            continue
        reading = {}
        for name, value in entries.items():
            try:
                reading[name.lower()] = np.array(value, float)
            except (ValueError, TypeError, OverflowError):
                continue  # text beside the numbers; a measure that names it is told so
        return reading
    return {}
