"""`hbopt simulate`."""

from __future__ import annotations

import typer

from hbopt.cli import common


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("simulate")(command)


def command(
    path: common.NetlistPath,
    settings: common.Set = None,
    harmonics: common.Harmonics = None,
    stability: common.Stability = None,
    # One solve takes one thread and no random numbers, but a script may pass these to every command.
    threads: common.Threads = None,
    seed: common.Seed = None,
    devices: common.Devices = None,
    report: common.Report = None,
    as_json: common.Json = False,
) -> None:
    """Run the analyses of a netlist."""
    from hbopt.simulator.run.simulate import simulate
    from hbopt.study.file import Source
    from hbopt.study.tables import read_harmonics

    counts = read_harmonics(Source(), harmonics)
    circuit, study = common.load_circuit(path, settings, devices)
    if study is not None:
        stability = study.with_stability(stability).stability
    with common.progress():
        result = simulate(
            circuit,
            harmonics=counts[0] if isinstance(counts, tuple) and len(counts) == 1 else counts,
            stability=stability,
        )
    common.show(result, as_json, report, study=study, circuit=circuit)
