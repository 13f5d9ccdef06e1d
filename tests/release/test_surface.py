"""Programs written against the release keep working: its names, arguments, flags, routes and JSON keys."""

import functools
import json
import shutil

import pytest

import hbopt
from tests.helpers.paths import EXAMPLES
from tests.release import surface

RELEASED = json.loads((surface.HERE / "surface.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")


def assert_takes_the_old_calls(now, before, name):
    """Positional arguments keep their places, all keep their defaults, and new ones are optional."""
    positional = [one for one in before if one[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional, name
    assert [one for one in before if one not in now] == [], name
    assert [one for one in now if one not in before and one[2] is None and "VAR" not in one[1]] == [], name


def test_names_and_arguments():
    assert all(hasattr(hbopt, name) and name in hbopt.__all__ for name in RELEASED["names"])
    now = surface.signatures()
    for name, before in RELEASED["signatures"].items():
        assert_takes_the_old_calls(now[name], before, name)


def test_commands_and_flags():
    now = surface.flags()
    for name, before in RELEASED["flags"].items():
        assert now[name]["arguments"] == before["arguments"], name
        assert now[name]["options"].items() >= before["options"].items(), name


def test_routes_of_the_workbench():
    now = surface.routes()
    for name, before in RELEASED["routes"].items():
        assert_takes_the_old_calls(now[name], before, name)


@pytest.mark.parametrize("command", RELEASED["json"])
def test_json_keys_and_their_types(command, tmp_path):
    assert set(RELEASED["json"][command]) - set(surface.json_keys(command, tmp_path)) == set()


OPTIMUM = "design measures specs_met method iterations evaluations history converged message save"
RUN = "yield_ interval outcomes unconverged design seed"
RESULTS = {
    "circuit": (lambda load: load("stage").circuit, "title path"),
    "study": (lambda load: load("stage"), "circuit measures path"),
    "model": (lambda load: load("stage").model(), "parameters nominal outputs evaluate"),
    "simulate": (
        lambda load: hbopt.simulate(load("stage").circuit),
        "op.v op.i ac.frequencies ac.v ac.i hb.frequencies hb.v hb.i hb.waveform sp.frequencies sp.s sp.z0 sp.k "
        "sp.gmax noise.frequencies noise.output noise.input noise.nf harmonics truncation_error step points",
    ),
    "transfer": (
        lambda load: hbopt.transfer_function(load("lowpass").circuit, "v(out)"),
        "poles zeros hidden gain order stable numerator denominator system text error __call__",
    ),
    "evaluate": (lambda load: load("stage").evaluate(), "design measures specs_met gradients to_dict plot"),
    "optimize": (lambda load: load("lowpass").optimize(), OPTIMUM),
    "tune": (lambda load: load("lowpass").optimize("newton"), f"{OPTIMUM} error start_error"),
    "size": (lambda load: load("lowpass").optimize("gridmom"), f"{OPTIMUM} conflicts failures runs"),
    "snap": (lambda load: load("lowpass").snap(), f"{OPTIMUM} error series continuous cost rounded_error"),
    "compare": (lambda load: load("lowpass").compare_tuning(), "results best design"),
    "montecarlo": (
        lambda load: load("lowpass").monte_carlo(16, seed=1),
        f"{RUN} passed failures measures sampler seconds complete arrays export replay",
    ),
    "replay": (
        lambda load: load("lowpass").monte_carlo(16, seed=1).replay(3),
        "values measures specs_met converged cause circuit save_netlist",
    ),
    "rank": (lambda load: load("lowpass").rank_tolerances(100, seed=1), f"{RUN} tolerances simulations"),
    "rare": (
        lambda load: load("lowpass").failure_rate(1000, seed=1),
        "rate interval sigmas distance regions failures simulations unconverged design seed",
    ),
    "yield": (
        lambda load: load("lowpass").optimize_yield(outcomes=100, seed=1),
        "design measures yield_ interval start_design start_yield before.yield_ after.yield_ iterations "
        "evaluations history converged message seed save",
    ),
    "fit": (
        lambda load: hbopt.Study.load(EXAMPLES / "hbt/hbt.toml").fit(seed=1),
        "design values error cost std correlation at_bound unresolved minima files evaluations unconverged "
        "chains polished converged seed warnings save save_touchstone",
    ),
    "spacemap": (
        lambda load: load("map_netlist").space_map(),
        "design measures specs_met coarse_design next_design mapping mapped.monte_carlo fine_evaluations "
        "new_evaluations iterations history converged message monte_carlo save",
    ),
}


@pytest.mark.parametrize("task", RESULTS)
def test_attributes_of_results(task, tmp_path):
    folder = shutil.copytree(surface.HERE / "studies", tmp_path / "studies")
    run, names = RESULTS[task]
    result, missing = run(lambda name: hbopt.Study.load(folder / f"{name}.toml")), object()
    found = {
        name: functools.reduce(lambda owner, part: getattr(owner, part, missing), name.split("."), result)
        for name in names.split()
    }
    assert [name for name, value in found.items() if value is missing] == []
