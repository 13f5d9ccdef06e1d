"""`hbopt spacemap`."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from hbopt.cli import common
from hbopt.cli.output import note
from hbopt.errors import InputError


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("spacemap")(command)


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def command(
    path: common.StudyPath,
    budget: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="At most N fine simulations, saved ones included.")
    ] = None,
    converge: Annotated[bool, _flag("--converge", "Go on after the specs are met, for more margin.")] = False,
    calibrate: Annotated[
        bool, _flag("--calibrate", "Measure the whole mapping: one more simulation for each variable.")
    ] = False,
    center: Annotated[bool, _flag("--center", "Optimize the yield through the mapping.")] = False,
    outcomes: Annotated[
        str | None, typer.Option("-n", "--outcomes", metavar="N", help="Estimate the yield from N outcomes.")
    ] = None,
    tolerances: Annotated[
        list[str] | None,
        typer.Option("--tolerance", metavar="P%", help="The yield with P% on every variable; repeatable."),
    ] = None,
    ask: Annotated[bool, _flag("--ask", "Say which design to simulate by hand.")] = False,
    tell: Annotated[
        Path | None, typer.Option(metavar="FILE.sNp", help="Take that design's Touchstone file, and go on.")
    ] = None,
    failed: Annotated[bool, _flag("--failed", "Record that its simulation failed, and go on.")] = False,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="What was really simulated, if it differs; repeatable."),
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where fine simulations are saved; by default NAME.fine.json."),
    ] = None,
    settings: common.Set = None,
    harmonics: common.Harmonics = None,
    seed: common.Seed = None,
    threads: common.Threads = None,
    allow_run: common.AllowRun = False,
    devices: common.Devices = None,
    output: common.Output = None,
    report: common.Report = None,
    as_json: common.Json = False,
) -> None:
    """Optimize an expensive model in a few simulations, guided by a cheap one."""
    from hbopt.tasks.mapping.fine import fine_netlist
    from hbopt.tasks.mapping.space_map import SpaceMapping, check_yield_options

    told = tell is not None or failed
    if tell is not None and failed:
        raise InputError("give either --tell or --failed")
    if at and not told:
        raise InputError("--at goes with --tell or --failed; to set a parameter, use --set")
    count = common.parse_count(outcomes)
    study = common.load_study(
        path, settings, harmonics=harmonics, allow_run=allow_run, devices=devices, written_back=fine_netlist
    )
    check_yield_options(study, count, tolerances or ())
    options: dict[str, Any] = {"state": state, "budget": budget, "seed": seed, "threads": threads}
    options |= {"converge": converge or None, "calibrate": calibrate or None, "center": center}

    with common.progress() as callback:
        if ask or told:
            mapping = SpaceMapping(study, **options)
            if told:
                mapping.tell(tell, at=common.parse_settings(at))
            if (design := mapping.ask()) is not None:
                note("simulate the design under 'Simulate next', then run this again with --tell FILE")
                if (request := mapping.first_request(design)) is not None:
                    common.show(request, as_json, report, study=study)
                    return
            result = mapping.result()
        else:
            # After Ctrl-C the run goes on from its saved simulations, not from a design given to --set.
            result = study.space_map(
                **options, callback=lambda step: callback(dataclasses.replace(step, design=None))
            )
        own = len(study.tolerances) and (center or (count is not None and not tolerances))
        for tolerance in [*([None] if own else []), *(tolerances or ())]:
            result.monte_carlo(
                count, tolerance=tolerance, seed=result.seed, threads=threads, callback=callback
            )
    common.show(result, as_json, report, study=study)
    if output is not None:
        result.save(output)
