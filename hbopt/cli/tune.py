"""`hbopt tune` and `hbopt transfer`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from hbopt.cli import common
from hbopt.errors import InputError

if TYPE_CHECKING:
    from hbopt.results import Callback, Progress, Result


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("tune")(tune)
    app.command("transfer")(transfer)


def _traced(callback: Callback) -> Callback:
    """The callback, with a line on standard error for each step."""
    from hbopt.cli.output import note
    from hbopt.units import engineering

    def trace(step: Progress) -> bool | None:
        slopes = step.gradient or {}
        values = (
            f"{name}={engineering(value)}" + (f" ({slopes[name]:+.2e})" if slopes else "")
            for name, value in (step.design or {}).items()
        )
        note(f"{step.task} {step.done}: error {step.error:.6g}  {'  '.join(values)}")
        return callback(step)

    return trace


def tune(
    path: common.StudyPath,
    method: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="newton (the default), fletcher-powell or classical-newton."),
    ] = None,
    snap: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]SERIES",
            help="End on preferred values, E3 to E192: all R, L and C, or the variables that match NAME, "
            "as in 'R*=E96'; repeatable.",
        ),
    ] = None,
    from_start: Annotated[
        bool, typer.Option("--from-start", help="Snap the starting design, without tuning it first.")
    ] = False,
    compare: Annotated[
        bool, typer.Option("--compare", help="Run all three methods; --report plots their convergence.")
    ] = False,
    trace: Annotated[
        bool, typer.Option("--trace", help="Print the error, values and gradient of every step.")
    ] = False,
    max_iterations: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N steps.")
    ] = None,
    ftol: Annotated[
        float | None,
        typer.Option(metavar="F", help="Converged once the error changes by less than F of itself (1e-6)."),
    ] = None,
    xtol: Annotated[
        float | None, typer.Option(metavar="F", help="Or once no variable changes by F of its size (1e-9).")
    ] = None,
    settings: common.Set = None,
    harmonics: common.Harmonics = None,
    stability: common.Stability = None,
    seed: common.Seed = None,  # nothing is random; a script may pass it to every command
    threads: common.Threads = None,
    allow_run: common.AllowRun = False,
    devices: common.Devices = None,
    output: common.Output = None,
    report: common.Report = None,
    as_json: common.Json = False,
) -> None:
    """Tune a response to its targets by least squares, and snap it to preferred values."""
    from hbopt.tasks.tuning.tune import check_method

    if compare and (snap or method):
        raise InputError("--compare runs every method, and goes with neither --method nor --snap")
    if (compare or snap) and (ftol, xtol) != (None, None):
        raise InputError("--ftol and --xtol go with neither --compare nor --snap")
    if from_start and not snap:
        raise InputError("--from-start goes with --snap")
    method = check_method(method or "newton")
    study = common.load_study(path, settings, harmonics=harmonics, allow_run=allow_run, devices=devices)
    study = study.with_stability(stability)
    with common.progress() as bar:
        result: Result
        options: dict[str, Any] = {
            "max_iterations": max_iterations,
            "threads": threads,
            "callback": _traced(bar) if trace else bar,
        }
        if compare:
            result = study.compare_tuning(**options)
        elif snap:
            series = {name.strip(): given.strip() for name, _, given in (s.rpartition("=") for s in snap)}
            result = study.snap(series, at={} if from_start else None, method=method, **options)
        else:
            result = study.optimize(method, ftol=ftol, xtol=xtol, **options)
    common.show(result, as_json, report, study=study)
    if output is not None:
        study.save_netlist(output, result.design)


def transfer(
    path: common.NetlistPath,
    output: Annotated[
        str,
        typer.Argument(metavar="OUTPUT", help="A node, v(a,b), i(element) or s(2,1).", show_default=False),
    ],
    source: Annotated[
        str | None, typer.Option(metavar="NAME", help="The input; by default the source with an AC value.")
    ] = None,
    ftol: Annotated[
        float | None,
        typer.Option(metavar="F", help="Converged once the error changes by less than F of itself (1e-6)."),
    ] = None,
    xtol: Annotated[
        float | None, typer.Option(metavar="F", help="Or once no variable changes by F of its size (1e-9).")
    ] = None,
    settings: common.Set = None,
    threads: common.Threads = None,  # a script may pass it to every command
    devices: common.Devices = None,
    report: common.Report = None,
    as_json: common.Json = False,
) -> None:
    """Print H(s) of a lumped circuit, with its poles and zeros."""
    from hbopt.simulator.run.transfer import transfer_function

    circuit, study = common.load_circuit(path, settings, devices)
    common.show(transfer_function(circuit, output, source), as_json, report, study=study, circuit=circuit)
