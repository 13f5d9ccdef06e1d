"""`hbopt yield`."""

from __future__ import annotations

from typing import Annotated

import typer

from hbopt.cli import common
from hbopt.errors import InputError


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("yield")(command)


def command(
    path: common.StudyPath,
    method: Annotated[
        str | None,
        typer.Option(metavar="smooth|l1", help="Smoothed yield (the default), or one-sided l1 centering."),
    ] = None,
    gradient: Annotated[
        str | None,
        typer.Option(metavar="east|fast|igat|past", help="How to get gradients; by default exactly."),
    ] = None,
    from_start: Annotated[
        bool, typer.Option("--from-start", help="Center from the starting values, not the minimax design.")
    ] = False,
    samples: Annotated[
        int | None, typer.Option(min=2, metavar="N", help="Outcomes in the last phase; for a circuit 4,096.")
    ] = None,
    outcomes: Annotated[
        str | None,
        typer.Option(
            "-n", "--outcomes", metavar="N", help="Fresh outcomes to confirm on; for a circuit 64,000."
        ),
    ] = None,
    max_iterations: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop centering after N steps.")
    ] = None,
    scheduler: common.Scheduler = None,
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
    """Center the design for yield, and confirm the yield on fresh outcomes."""
    fresh = common.parse_count(outcomes)
    study = common.load_study(path, settings, harmonics=harmonics, allow_run=allow_run, devices=devices)
    study = study.with_stability(stability)
    if output is not None and study.circuit is None:
        raise InputError("this study has no netlist of its own to write", study.where())
    with common.progress() as callback:
        result = study.optimize_yield(
            method,
            gradient=gradient and gradient.lower(),
            from_start=from_start,
            samples=samples,
            outcomes=fresh,
            max_iterations=max_iterations,
            seed=seed,
            scheduler=scheduler,
            threads=threads,
            callback=callback,
        )
    common.show(result, as_json, report, study=study, seed=result.seed)
    if output is not None:
        result.save(output)
