"""A result's tables as aligned text."""

from __future__ import annotations

import numpy as np

from hbopt.results import Result, Table, cell_text, printable

_BOLD, _PLAIN = "\x1b[1m", "\x1b[0m"


def is_numeric(table: Table, column: int) -> bool:
    """Whether a column holds numbers, and so is aligned to the right."""
    cells = [row[column] for row in table.rows if column < len(row)]
    return bool(table.columns) and any(not isinstance(cell, str | bool | np.bool_ | None) for cell in cells)


def _lines(table: Table, color: bool) -> list[str]:
    rows = [[cell_text(cell) for cell in row] for row in (table.columns, *table.rows) if len(row)]
    count = max(map(len, rows))
    widths = [max(len(row[k]) for row in rows if k < len(row)) for k in range(count)]
    align = [str.rjust if is_numeric(table, k) else str.ljust for k in range(count)]
    lines = ["  ".join(align[k](text, widths[k]) for k, text in enumerate(row) if widths[k]) for row in rows]
    if table.columns:
        lines.insert(1, "  ".join("-" * width for width in widths if width))
    lines = [f"  {line}".rstrip() for line in lines]
    return [_heading(table.title, color), *lines] if table.title else lines


def _heading(text: str, color: bool) -> str:
    return f"{_BOLD}{printable(text)}{_PLAIN}" if color else printable(text)


def render(result: Result, *, color: bool = False) -> str:
    """The title and tables of a result; with `color`, headings are bold."""
    blocks = ["\n".join(_lines(table, color)) for table in result.tables() if len(table.rows)]
    return "\n\n".join([_heading(result.title, color), *blocks])
