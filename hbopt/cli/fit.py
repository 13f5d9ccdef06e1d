"""`hbopt fit`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from hbopt.cli import common
from hbopt.cli.output import note
from hbopt.errors import InputError, warn


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("fit")(command)


def _file(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, callback=common.writable, help=text)


def _weights(text: str | None) -> dict[str, str] | str | None:
    if text is None or text.lower() == "relative":
        return text
    pairs = [part.partition("=") for part in text.split(",")]
    if not all(name.strip() and value for name, _, value in pairs):
        raise InputError(f"--weights takes 'relative' or a list such as s21=0.1,s12=10, not '{text}'")
    return {name.strip(): value for name, _, value in pairs}


def command(
    path: common.StudyPath,
    data: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE", help="A Touchstone, MDM or CSV file, in place of the study's data; repeatable."
        ),
    ] = None,
    band: Annotated[str | None, typer.Option(metavar="F1,F2", help="Use only these frequencies.")] = None,
    weights: Annotated[
        str | None, typer.Option(metavar="relative|s21=W,...", help="Weights on the squared errors.")
    ] = None,
    huber: Annotated[str | None, typer.Option(metavar="K", help="Count errors above K linearly.")] = None,
    uncertainty: Annotated[
        str | None, typer.Option(metavar="10%", help="Give standard deviations for this error in the data.")
    ] = None,
    each: Annotated[bool, typer.Option("--each", help="Fit each file as a device; give the spread.")] = False,
    polish: Annotated[bool, typer.Option(help="Follow the annealing with least squares.")] = True,
    chains: Annotated[int | None, typer.Option(min=1, metavar="N", help="Run exactly N chains.")] = None,
    length: Annotated[int | None, typer.Option(metavar="N", help="Evaluations in each chain.")] = None,
    settings: common.Set = None,
    seed: common.Seed = None,
    threads: common.Threads = None,
    devices: common.Devices = None,
    output: common.Output = None,
    touchstone: Annotated[Path | None, _file("FILE.sNp", "Write the fitted S-parameters.")] = None,
    tolerances: Annotated[
        Path | None, _file("FILE.toml", "Write the devices' spread; implies --each.")
    ] = None,
    report: common.Report = None,
    as_json: common.Json = False,
) -> None:
    """Fit the variables to measured S-parameters and curves, with no starting guess."""
    study = common.load_study(path, settings, devices=devices)
    held = {study.identity(name) for name in study.settings}
    for name in common.parse_settings(settings):
        if study.identity(name) not in held:
            warn(
                f"--set {name} moves only a start, which a fit does not use; take it out of [variables] to hold it"
            )
    with common.progress() as callback:
        result = study.fit(
            data or None,
            band=None if band is None else band.split(","),
            weights=_weights(weights),
            huber=huber,
            uncertainty=uncertainty,
            each=each or tolerances is not None or None,
            polish=polish,
            chains=chains,
            length=length,
            seed=seed,
            threads=threads,
            callback=lambda step: callback(replace(step, design=None)),  # a fit has no start to go on from
        )
    common.show(result, as_json, report, study=study)
    for target, method in (
        (output, "save"),
        (touchstone, "save_touchstone"),
        (tolerances, "save_tolerances"),
    ):
        for written in getattr(result, method)(target) if target is not None else ():
            note(f"wrote {written}")
