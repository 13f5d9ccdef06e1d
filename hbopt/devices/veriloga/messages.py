"""What a model prints, and the wording of refusals."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from hbopt.compiler.graph import Scalar

PRINTING = ("$strobe", "$display", "$write", "$monitor", "$debug", "$info", "$warning")
STOPPING = ("$finish", "$stop", "$error", "$fatal")
WITHOUT_EFFECT = ("$bound_step", "$discontinuity")  # they guide the steps of a transient

_FORMAT = re.compile(r"%[-+ 0-9.]*([a-zA-Z%])")


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}" if isinstance(value, float) else "?"


def formatted(values: Sequence[Any], module: str) -> str:
    """The text of a $strobe, on one line. What is not a fixed number is shown as a question mark."""
    rest, parts = iter(values), []

    def field(match: re.Match[str]) -> str:
        return {"%": "%", "m": module, "M": module}.get(match[1]) or _shown(next(rest, ""))

    for value in rest:
        parts.append(_FORMAT.sub(field, value) if isinstance(value, str) else _shown(value))
    text = re.sub(r"\\[nt]", " ", "".join(parts))
    return " ".join("".join(c if c.isprintable() else " " for c in text[:300]).split())


def is_warning(task: str, text: str) -> bool:
    """Whether the user should see it. Older models have no $warning, and say so in words."""
    return task == "$warning" or bool(re.search("warning|error|fatal", text, re.IGNORECASE))


def equals(value: Scalar) -> str:
    return f" = {value:g}" if isinstance(value, float) else ""


def interval(excluded: bool, low: Scalar, with_low: bool, high: Scalar, with_high: bool) -> str:
    """A parameter's range, as its declaration has it."""
    span = f"{'[' if with_low else '('}{_shown(low)}:{_shown(high)}{']' if with_high else ')'}"
    return f"{'exclude' if excluded else 'from'} {_shown(low) if low == high else span}"


def unsupported(name: str) -> str:
    """Why a function or a task is refused."""
    if re.match(r"\$(f[a-z]+|system|table_model|readmem.|rewind)$", name):
        return f"{name} is not supported: a model cannot touch files or run anything"
    if name in ("$abstime", "$realtime"):
        return f"{name} is not supported in a device's equations: a steady state has no absolute time"
    return f"{name[:40]} is not supported"
