"""`hbopt example`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from hbopt import examples
from hbopt.cli import common, output


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("example")(command)


def command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to copy.")] = None,
    folder: Annotated[
        Path | None, typer.Argument(metavar="[FOLDER]", help="Where to put it; by default ./NAME.")
    ] = None,
    as_json: common.Json = False,
) -> None:
    """List the examples, or copy one out."""
    if name is None:
        known = examples.descriptions()
        width = max(map(len, known))
        data: dict[str, object] = {"examples": known}
        lines = [f"{key:<{width}}  {text}" for key, text in known.items()]
        lines += ["", "Copy one with: hbopt example NAME [FOLDER]"]
    else:
        study = examples.copy(name, folder or Path(name.lower()))
        data = {"folder": str(study.parent), "study": str(study)}
        lines = [f"Copied {study.stem} to {study.parent}. Its study is {study}"]
    if as_json:
        output.print_json(data)
    else:
        print("\n".join(lines))
