"""The file of fine simulations. Each may have taken hours, so it is written at once and never dropped."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hbopt.errors import InputError, Location, warn
from hbopt.files import write_atomic
from hbopt.models.base import Array
from hbopt.models.external.cache import array_from_json, array_to_json
from hbopt.models.external.readings import Measured

FORMAT, VERSION = "hbopt fine simulations", 1


@dataclass(eq=False)
class Record:
    """One fine simulation: its results by name, or the cause of its failure.

    `asked` has the designs that it is the answer to, which differ from `design` if the user rounded them.
    """

    design: Array
    asked: list[Array] = field(default_factory=list)
    values: Mapping[str, Measured] = field(default_factory=dict)
    failure: str = ""


class Store:
    """The saved simulations of the fine model whose digest is `model`. Those of others stay in the file."""

    def __init__(self, path: Path | None, model: str, names: Sequence[str]) -> None:
        self.path, self._model, self._names = path, model, [name.lower() for name in names]
        self.records: list[Record] = []
        #: The design that a user was last asked to simulate.
        self.pending: Array | None = None
        self._others: dict[str, Any] = {}
        self._text = ""
        self.load()
        if self._others and not self.records and self.pending is None:
            cause = (
                "these simulations are of another fine model or other variables; they are kept but not used"
            )
            warn(cause, Location(str(path)))

    def _read(self) -> str:
        if self.path is None or not os.path.lexists(self.path):
            return ""
        if not os.path.isfile(self.path):
            raise InputError(
                "fine simulations are saved in a file, and this is none", Location(str(self.path))
            )
        try:  # our own file, to which the size limit on users' files must not apply
            return self.path.read_text("utf-8-sig", "replace")
        except OSError as error:
            raise InputError(f"cannot read this file: {error.strerror}", Location(str(self.path))) from None

    def load(self) -> bool:
        """Read the file, if it has changed, and say whether it had."""
        text = self._read()
        if text == self._text or not text:
            return False
        where = Location(str(self.path))
        try:
            data = json.loads(text)
            if data["format"] != FORMAT:
                raise ValueError
            if (version := data["version"]) != VERSION:
                raise InputError(
                    f"this file has format version {version!r}; this hbopt reads {VERSION}", where
                )
            others = dict(data["models"].items())
            own = others.pop(self._model, {"simulations": [], "pending": None})
            self.records = [self._record(entry) for entry in own["simulations"]]
            self.pending = own["pending"] and self._design(own["pending"])
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
            cause = "this is not a file of fine simulations, or it is damaged; it is left as it is"
            raise InputError(cause, where) from None
        self._others, self._text = others, text
        return True

    def _design(self, entry: Mapping[str, float]) -> Array:
        design = np.array([float(entry[name]) for name in self._names])
        if not np.isfinite(design).all():
            raise ValueError
        return design

    def _record(self, entry: Mapping[str, Any]) -> Record:
        values = {
            name: Measured(array_from_json(own), np.array(own["axis"], float) if "axis" in own else None)
            for name, own in entry["results"].items()
        }
        if not values and not entry["failure"]:
            raise ValueError
        asked = [self._design(design) for design in entry["asked"]]
        return Record(self._design(entry["design"]), asked, values, str(entry["failure"] or ""))

    def _named(self, design: Array) -> dict[str, float]:
        return dict(zip(self._names, design.tolist(), strict=True))

    def _entry(self, record: Record) -> dict[str, Any]:
        return {
            "design": self._named(record.design),
            "asked": [self._named(design) for design in record.asked],
            "failure": record.failure or None,
            "results": {
                name: array_to_json(array) | ({} if axis is None else {"axis": np.asarray(axis).tolist()})
                for name, (array, axis, _) in record.values.items()
            },
        }

    def save(self) -> None:
        """Write the file, with whatever another process has added to it meanwhile."""
        if self.path is None:
            return
        mine, pending = self.records, self.pending
        if self.load():
            known = {record.design.tobytes() for record in mine}
            self.records = mine + [record for record in self.records if record.design.tobytes() not in known]
            self.pending = pending
        own = {
            "simulations": [self._entry(record) for record in self.records],
            "pending": None if pending is None else self._named(pending),
        }
        text = json.dumps({"format": FORMAT, "version": VERSION, "models": self._others | {self._model: own}})
        write_atomic(self.path, text, own=True)
        self._text = text
