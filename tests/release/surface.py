"""The public surface of the installed hbopt, as plain data: names, arguments, flags, attributes and JSON keys.

`surface.json` is what commit 5d0c4ff gives. It is written again only for a release, by running this file.
"""

import contextlib
import inspect
import io
import json
import shutil
import tempfile
import warnings
from pathlib import Path

import typer

import hbopt
from hbopt import cli
from hbopt.workbench import server

HERE = Path(__file__).parent
MEMBERS = {
    "Circuit": "load parse add param element model analysis value unit resolve with_values with_params copy "
    "to_spice save",
    "Study": "load parse with_values with_harmonics save_netlist model point evaluate optimize snap compare_tuning "
    "monte_carlo rank_tolerances failure_rate optimize_yield fit space_map",
    "SpaceMapping": "ask tell result",
    "MonteCarlo": "load arrays export replay",
    "Model": "evaluate",
    "Result": "to_dict plot",
}
NOT_CONSTRUCTED = ("Model", "MonteCarlo", "Progress", "Result", "optimize")
COMMANDS = {
    "simulate": "simulate stage.cir",
    "simulate a sweep": "simulate swept.cir",
    "transfer": "transfer lowpass.cir v(out)",
    "evaluate": "evaluate stage.toml --gradient east",
    "evaluate corners": "evaluate corners.toml",
    "optimize": "optimize lowpass.toml",
    "size": "optimize corners.toml",
    "tune": "tune lowpass.toml",
    "snap": "tune lowpass.toml --snap E24",
    "compare": "tune lowpass.toml --compare",
    "fit": "fit hbt/hbt.toml --seed 1",
    "spacemap": "spacemap map_netlist.toml --state new.json",
    "yield": "yield lowpass.toml --seed 1 --outcomes 200",
    "montecarlo": "montecarlo stage.toml -n 64 --seed 1",
    "rank": "rank lowpass.toml -n 200 --seed 1",
    "rare": "rare lowpass.toml -n 1000 --seed 1",
    "replay": "replay stage.toml 3 --seed 1",
    "error": "simulate stage.toml --set nothing=1",
}


def arguments(function):
    """Each argument's name, kind and default."""
    own = [
        one for one in inspect.signature(function).parameters.values() if one.name not in ("self", "study")
    ]
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in own]


def signatures():
    found = {f"optimize.{name}": getattr(hbopt.optimize, name) for name in hbopt.optimize.__all__}
    found |= {
        name: getattr(hbopt, name)
        for name in hbopt.__all__
        if name not in NOT_CONSTRUCTED and not name.endswith(("Error", "Warning"))
    }
    for owner, names in MEMBERS.items():
        found |= {f"{owner}.{name}": getattr(getattr(hbopt, owner), name) for name in names.split()}
    return {name: arguments(function) for name, function in found.items()}


def flags():
    """For each command its positional arguments, and whether each option takes a value."""
    return {
        name: {
            "arguments": sum(one.param_type_name == "argument" for one in command.params),
            "options": {
                flag: not one.is_flag
                for one in command.params
                if one.param_type_name == "option"
                for flag in one.opts + one.secondary_opts
            },
        }
        for name, command in typer.main.get_command(cli._application()).commands.items()
    }


def routes():
    """What the workbench answers to, with the arguments of each action."""
    return {name: [] for name in server._VIEWS} | {name: arguments(f) for name, f in server._ACTIONS.items()}


def keys(data, path=""):
    """The path of every key in JSON data, with the type of what it holds. A list counts as its items."""
    if isinstance(data, dict):
        return {found for key, item in data.items() for found in keys(item, f"{path}/{key}")}
    if isinstance(data, list):
        return {found for item in data for found in keys(item, f"{path}[]")}
    kind = "number" if type(data) in (int, float) else type(data).__name__
    return set() if data is None else {f"{path} {kind}"}


def json_keys(name, folder):
    """The keys that a command prints, in a folder that gets a copy of the studies."""
    shutil.copytree(HERE / "studies", folder, dirs_exist_ok=True)
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        if name == "fit":
            shutil.copytree(Path(hbopt.__file__).parent / "examples" / "hbt", "hbt")
        status = cli.main([*COMMANDS[name].split(), "--json"])
    assert status == (2 if name == "error" else 0), printed.getvalue()
    return sorted(key for key in keys(json.loads(printed.getvalue())) if not key.startswith("/warnings"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        printed = {name: json_keys(name, Path(scratch, name)) for name in COMMANDS}
    surface = {
        "names": hbopt.__all__,
        "signatures": signatures(),
        "flags": flags(),
        "routes": routes(),
        "json": printed,
    }
    parts = (
        f' "{part}": '
        + (
            json.dumps(own)
            if isinstance(own, list)
            else "{\n"
            + ",\n".join(f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in own.items())
            + "\n }"
        )
        for part, own in surface.items()
    )
    (HERE / "surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")
