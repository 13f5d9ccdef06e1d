"""`hbopt pdk`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from hbopt.cli import common, output


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("pdk")(command)


def command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The PDK to get.")] = None,
    folder: Annotated[
        Path | None,
        typer.Argument(metavar="[FOLDER]", help="Where to put it; by default ~/.local/share/hbopt/pdk/NAME."),
    ] = None,
    wheel: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Unpack this wheel, and download nothing.")
    ] = None,
    as_json: common.Json = False,
) -> None:
    """List the open PDKs, or get one and print its folder."""
    from hbopt import pdk

    data: dict[str, object]
    if name is None:
        data = {"pdks": {key: kit.description for key, kit in pdk.KITS.items()}}
        text = "\n".join(
            f"{kit.description}:  export {kit.variable}=$(hbopt pdk {key})" for key, kit in pdk.KITS.items()
        )
    else:
        name = name.lower()
        variable, folder = pdk.kit(name).variable, (folder or pdk.default_folder(name)).resolve()
        pdk.install(name, folder, wheel)
        data, text = {"folder": str(folder), "variable": variable}, str(folder)
    if as_json:
        output.print_json(data)
    else:
        print(text)
