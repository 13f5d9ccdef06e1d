"""`hbopt optimize` and `hbopt pareto`."""

from __future__ import annotations

from typing import Annotated

import typer

from hbopt.cli import common


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("optimize")(command)
    app.command("pareto")(pareto)


def command(
    path: common.StudyPath,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="minimax, l1, huber, newton, fletcher-powell, classical-newton, gridmom or nelder-mead. "
            "By default minimax, or gridmom for priorities, goals, corners and outside simulators.",
        ),
    ] = None,
    gradient: Annotated[
        str | None,
        typer.Option(metavar="east|fast|igat|past|none", help="How to get gradients; by default exactly."),
    ] = None,
    max_iterations: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N steps.")
    ] = None,
    max_evaluations: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N simulations (gridmom, nelder-mead).")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="hooke-jeeves|uniform", help="The first phase of gridmom.")
    ] = None,
    search: Annotated[
        str | None,
        typer.Option(
            metavar="auto|local|global",
            help="Whether to search the whole box after a miss (minimax, l1, huber).",
        ),
    ] = None,
    budget: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Evaluations for that search.")
    ] = None,
    settings: common.Set = None,
    harmonics: common.Harmonics = None,
    stability: common.Stability = None,
    seed: common.Seed = None,
    threads: common.Threads = None,
    allow_run: common.AllowRun = False,
    devices: common.Devices = None,
    output: common.Output = None,
    report: common.Report = None,
    as_json: common.Json = False,
) -> None:
    """Move the variables until the nominal design meets the specs."""
    study = common.load_study(path, settings, harmonics=harmonics, allow_run=allow_run, devices=devices)
    study = study.with_stability(stability)
    with common.progress() as callback:
        result = study.optimize(
            method,
            gradient=gradient and gradient.lower(),
            max_iterations=max_iterations,
            max_evaluations=max_evaluations,
            start=start,
            search=search,
            budget=budget,
            seed=seed,
            threads=threads,
            callback=callback,
        )
    common.show(result, as_json, report, study=study, seed=seed)
    if output is not None:
        result.save(output)


def pareto(
    path: common.StudyPath,
    points: Annotated[
        int, typer.Option("-n", "--points", min=2, metavar="N", help="Designs along the front.")
    ] = 11,
    settings: common.Set = None,
    harmonics: common.Harmonics = None,
    seed: common.Seed = None,  # nothing is random; a script may pass it to every command
    threads: common.Threads = None,
    allow_run: common.AllowRun = False,
    devices: common.Devices = None,
    report: common.Report = None,
    as_json: common.Json = False,
) -> None:
    """Show the trade between the study's two goals, within its limits."""
    study = common.load_study(path, settings, harmonics=harmonics, allow_run=allow_run, devices=devices)
    with common.progress() as callback:
        result = study.pareto(points, threads=threads, callback=callback)
    common.show(result, as_json, report, study=study)
