"""Simulation results on disk, so that a stopped job repeats none of them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hbopt.errors import warn
from hbopt.files import write_atomic
from hbopt.models.external.process import RunFailed
from hbopt.models.external.readings import RunResults

VERSION = 1


class Cache:
    """One JSON file for each simulation, in a folder named after all that the result depends on.

    Failures are kept too, but only once the same setup has worked: a missing program or licence
    must not outlast its repair.
    """

    def __init__(self, folder: Path, fingerprint: str, revision: int = 1) -> None:
        self._folder = folder / (f"v{VERSION}-{fingerprint[:24]}" + f"-{revision}" * (revision > 1))
        self._waiting: list[tuple[Path, dict[str, Any]]] = []
        self._warned = False

    def get(self, values: Mapping[str, float]) -> RunResults | RunFailed | None:
        """The stored outcome; None if there is none or it is damaged."""
        try:
            entry = json.loads(self._path(values).read_bytes())
            if entry["version"] != VERSION or entry["parameters"] != values:
                return None
            if "failure" in entry:
                return RunFailed(entry["failure"], entry["timeout"] and float(entry["timeout"]))
            reading = {name: array_from_json(parts) for name, parts in entry["results"].items()}
            return RunResults(reading, [str(text) for text in entry.get("warnings", ())])
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None

    def put(self, values: Mapping[str, float], outcome: RunResults | RunFailed) -> None:
        path = self._path(values)
        entry: dict[str, Any] = {"version": VERSION, "parameters": dict(values)}
        if isinstance(outcome, RunFailed):
            self._waiting.append((path, entry | {"failure": str(outcome), "timeout": outcome.timeout}))
        else:
            results = {name: array_to_json(array) for name, array in outcome.reading.items()}
            self._write(path, entry | {"results": results, "warnings": list(outcome.warnings)})
        if self._folder.is_dir():
            waiting, self._waiting = self._waiting, []
            for failure in waiting:
                self._write(*failure)

    def _path(self, values: Mapping[str, float]) -> Path:
        key = hashlib.sha256(json.dumps(dict(values), sort_keys=True).encode()).hexdigest()
        return self._folder / f"{key[:32]}.json"

    def _write(self, path: Path, entry: dict[str, Any]) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_atomic(path, json.dumps(entry), own=True)
        except (OSError, ValueError) as error:
            if not self._warned:
                self._warned = True
                warn(f"simulations are not being saved, so a new job will repeat them: {error}")


def array_to_json(array: Any) -> dict[str, Any]:
    """A real or complex array as JSON data."""
    return {"re": array.real.tolist()} | ({"im": array.imag.tolist()} if np.iscomplexobj(array) else {})


def array_from_json(parts: Mapping[str, Any]) -> Any:
    """The array that `array_to_json` wrote."""
    array = np.array(parts["re"], complex if "im" in parts else float)
    if "im" in parts:
        array.imag = parts["im"]
    return array
