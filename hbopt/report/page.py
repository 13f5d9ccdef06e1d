"""A result as HTML: its tables for a notebook, or one self-contained page with plots and provenance."""

from __future__ import annotations

import hashlib
import json
import os
import platform
from collections.abc import Mapping, Sequence
from datetime import datetime
from html import escape
from importlib import resources
from pathlib import Path

import numpy as np

from hbopt import __version__
from hbopt.errors import InputError, require
from hbopt.files import read_text, write_atomic
from hbopt.report.plots import describe
from hbopt.report.text import is_numeric
from hbopt.results import Cell, Result, Table, cell_text

_QUOTED_BYTES = 200_000  # a longer input is recorded by its checksum alone
_SHORT = 8  # rows; the first two tables may have twice as many
_VERDICTS = ("Met", "Specs met")  # only these yes and no are good and bad

# The page may run its own scripts, and can reach nothing outside itself.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_DRAW = """
JSON.parse(document.getElementById("plots").textContent).forEach((plot, k) =>
  Plotly.newPlot("plot" + k, plot.data, plot.layout, {responsive: true, displaylogo: false,
    showSendToCloud: false, modeBarButtonsToRemove: ["select2d", "lasso2d"]}));
"""


def plotly_script() -> str:
    """The text of plotly.js, as the Python package ships it."""
    return require("plotly.offline", "plot", "plotting").get_plotlyjs()


def stylesheet() -> str:
    """The look that reports and the workbench share."""
    return resources.files("hbopt.report").joinpath("report.css").read_text("utf-8")


def _cell(cell: Cell, label: Cell, numeric: bool) -> str:
    verdict = isinstance(cell, bool | np.bool_) and label in _VERDICTS
    kind = ("pass" if cell else "fail") if verdict else "number" if numeric else "text"
    return f'<td class="{kind}">{escape(cell_text(cell))}</td>'


def table_html(table: Table) -> str:
    """One table, with every name escaped."""
    numeric = [is_numeric(table, k) for k in range(max(map(len, (table.columns, *table.rows))))]
    parts = [f'<table class="{"grid" if table.columns else "pairs"}">']
    if table.title:
        parts.append(f"<caption>{escape(table.title)}</caption>")
    if table.columns:
        heads = (
            f'<th class="{"number" if numeric[k] else "text"}">{escape(name)}</th>'
            for k, name in enumerate(table.columns)
        )
        parts.append(f"<thead><tr>{''.join(heads)}</tr></thead>")
    for row in table.rows:
        labels = [*table.columns, *[row[0]] * len(row)]
        parts.append(f"<tr>{''.join(_cell(cell, labels[k], numeric[k]) for k, cell in enumerate(row))}</tr>")
    return "".join([*parts, "</table>"])


def fragment(result: Result) -> str:
    """The title and tables of a result, as a notebook shows them."""
    tables = "".join(table_html(table) for table in result.tables() if len(table.rows))
    return f"<div><h4>{escape(result.title)}</h4>{tables}</div>"


def _input(path: Path, quoted: bool) -> str:
    try:
        raw = path.read_bytes()
        text = read_text(path) if quoted and len(raw) <= _QUOTED_BYTES else None
    except (OSError, InputError):
        return f"<p>{escape(str(path))} could not be read again.</p>"
    head = f"{escape(str(path))} <small>SHA-256 {hashlib.sha256(raw).hexdigest()}</small>"
    if text is None:
        return f"<p>{head}</p>"
    return f"<details><summary>{head}</summary><pre>{escape(text)}</pre></details>"


def write_report(
    path: str | os.PathLike[str],
    result: Result,
    *,
    inputs: Mapping[Path, bool],
    command: str,
    seed: int | None,
    warnings: Sequence[str] = (),
) -> None:
    """Write the page. `inputs` says for each file whether to quote it, or to record only its checksum."""
    plots = [describe(figure) for figure in result.figures()]
    subject = next(iter(inputs)).name if inputs else ""
    record: list[tuple[str, Cell]] = [
        ("Command", command),
        ("Seed", "none used" if seed is None else str(seed)),
        ("Version", f"hbopt {__version__}, Python {platform.python_version()}, NumPy {np.__version__}"),
        ("Written", datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z")),
    ]
    tables = [table for table in result.tables() if len(table.rows)]
    cards = [f'<div class="card">{table_html(table)}</div>' for table in tables]
    # The summary and what is short stand above the plots, and long details under them.
    lengths = [len(table.rows) / (2 if k < 2 else 1) for k, table in enumerate(tables)]
    above = next((k for k, length in enumerate(lengths) if length > _SHORT), len(tables))
    figures = (
        f'<figure class="card"><figcaption>{escape(plot["title"])}</figcaption>'
        f'<div class="plot" id="plot{k}"></div></figure>'
        for k, plot in enumerate(plots)
    )
    data = json.dumps(plots, allow_nan=False).replace("<", "\\u003c")
    scripts = (
        f'<script type="application/json" id="plots">{data}</script>'
        f"<script>{plotly_script()}</script><script>{_DRAW}</script>"
    )
    page = f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(result.title)}: {escape(subject)}</title>
<style>{stylesheet()}</style>
</head>
<body class="report">
<h1>{escape(result.title)} <small>{escape(subject)}</small></h1>
{"".join(f'<p class="warning">{escape(warning)}</p>' for warning in warnings)}
<section class="tables">{"".join(cards[:above])}</section>
<section class="figures">{"".join(figures)}</section>
<section class="tables">{"".join(cards[above:])}</section>
<section class="card record">
{table_html(Table("How this was made", (), record))}
{"".join(_input(file, quoted) for file, quoted in inputs.items())}
</section>
{scripts if plots else ""}
</body>
</html>
"""
    write_atomic(path, page)
