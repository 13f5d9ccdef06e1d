"""Hashes by which saved work is matched to a study. Saved files hold them, so they must not change."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hbopt.language.parse import unparse
from hbopt.language.tree import Tree

if TYPE_CHECKING:
    from hbopt.netlist import Circuit

_PLACES = ("where", "path")
_CARDS = ("params", "models", "elements", "spreads", "op", "hb", "ac", "sp", "noise", "step", "gmin")


def digest(data: Any) -> str:
    """A short hash of plain data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:24]


def essence(value: Any) -> Any:
    """Plain data that leaves out places in files, fields at their defaults, and the last digits."""
    if isinstance(value, Tree):
        return unparse(value)
    if dataclasses.is_dataclass(value):
        fields = ((f, essence(getattr(value, f.name))) for f in dataclasses.fields(value))
        return {f.name: own for f, own in fields if f.name not in _PLACES and own != essence(f.default)}
    if isinstance(value, np.ndarray | np.generic):
        return essence(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): essence(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [essence(item) for item in value]
    if isinstance(value, int | float | complex):
        return f"{value:.12g}"
    return value if isinstance(value, str) else None


def cards(circuit: Circuit) -> list[Any]:
    return [getattr(circuit, name) for name in _CARDS]
