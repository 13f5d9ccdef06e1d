"""`hbopt serve`."""

from __future__ import annotations

import contextlib
import sys
import threading
from typing import Annotated

import typer

from hbopt.cli import common, output
from hbopt.errors import require


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("serve")(command)


def command(
    path: common.StudyPath,
    port: Annotated[
        int,
        typer.Option(
            min=0, max=65535, metavar="N", help="The port; by default a free one.", show_default=False
        ),
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
    settings: common.Set = None,
    harmonics: common.Harmonics = None,
    seed: common.Seed = None,
    threads: common.Threads = None,
    allow_run: common.AllowRun = False,
    devices: common.Devices = None,
    as_json: common.Json = False,
) -> None:
    """Open a study in the workbench, a page served to this machine alone."""
    for module in ("starlette", "uvicorn", "tomlkit", "plotly"):
        require(module, "workbench", "the workbench")
    import webbrowser

    from hbopt.workbench.server import Workbench
    from hbopt.workbench.session import Session

    common.load_devices(devices)
    values = common.parse_settings(settings)
    session = Session(path, values, allow_run=allow_run, harmonics=harmonics, seed=seed or 0, threads=threads)
    session.warnings += output.current.get().warnings
    workbench = Workbench(session, port)
    if as_json:
        output.print_json({"url": workbench.url})
    else:
        print(f"The workbench is at {workbench.url}\nPress Ctrl-C to close it.", flush=True)
    if not no_browser and sys.stdout.isatty():
        threading.Thread(target=webbrowser.open, args=(workbench.launch_url,), daemon=True).start()
    with contextlib.suppress(KeyboardInterrupt):
        workbench.run()
    if session.modified:
        output.note("the workbench had changes that were not saved")
        common.note_design(session.draft.values)
