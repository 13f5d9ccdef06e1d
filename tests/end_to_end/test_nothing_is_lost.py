"""No output replaces an input or saved simulations, on the command line or in Python."""

import os
import pickle
import shutil

import pytest

import hbopt
from hbopt.cli import main
from tests.helpers.paths import EXAMPLES

FILES = {
    "c.cir": "divider\n.include parts.lib\nV1 a 0 1\nR1 a b {r}\nR2 b 0 1k\n.param r=1k\n.op\n",
    "parts.lib": ".param spare=1\n",
    "fine.cir": "divider\n.include fine.lib\nV1 a 0 1\nR1 a b {r}\nR2 b 0 {r2}\n.param r=1k\n.op\n",
    "fine.lib": ".param r2=1.1k\n",
    "lot.csv": "spare\n" + "\n".join(str(1 + k / 100) for k in range(20)),
    "s.toml": """
netlist = "c.cir"
fine = { netlist = "fine.cir" }
measures = { out = "op.v(b)" }
specs = { out = { min = 0.49, max = 0.51 } }
variables = { r = { min = 500, max = 2000 } }
tolerances = { r = { uniform = "1%" }, lot = { rows = "lot.csv" } }
""",
}


@pytest.fixture
def unchanged(tmp_path, monkeypatch):
    """A study with saved simulations, none of whose files the test may change."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    os.symlink("parts.lib", "link.html")
    os.link("lot.csv", "twin.csv")
    study = hbopt.Study.load("s.toml")
    study.space_map(threads=1)
    study.monte_carlo(64, seed=1, keep=True, folder="run", threads=1)

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = contents()
    yield study
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        *(f"spacemap s.toml -o {name}" for name in ("s.toml", "c.cir", "fine.lib", "s.fine.json")),
        *(f"optimize s.toml -o {name}" for name in ("parts.lib", "fine.cir", "fine.lib", "run/run.json")),
        "spacemap s.toml --state=new.json -o new.json",
        "yield s.toml -o lot.csv",
        "tune s.toml -o ./s.toml",
        "replay s.toml 3 --run run -o c.cir",
        "montecarlo s.toml --export lot.csv",
        "montecarlo s.toml --export twin.csv",
        "export run run/state.npz",
        "export run run/outcomes-000000000000.npz",
        "simulate c.cir --report link.html",
        "fit s.toml --tolerances s.toml",
        "fit s.toml --touchstone parts.lib",
    ],
)
def test_commands_refuse_before_they_work(unchanged, capsys, line):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert out == "" and "name another to write" in err


def test_python_refuses_too(unchanged):
    study = unchanged
    mapped, run = study.space_map(threads=1), study.monte_carlo(64, keep=True, threads=1)
    others = ["s.toml", "parts.lib", "fine.lib", "lot.csv", "s.fine.json", "run/state.npz"]
    for write, names in (
        (study.save_netlist, [*others, "fine.cir"]),
        (study.optimize(threads=1).save, [*others, "fine.cir"]),
        (mapped.save, [*others, "c.cir"]),
        (mapped.mapped.save_netlist, [*others, "c.cir"]),
        (run.replay(0).save_netlist, [*others, "c.cir"]),
        (run.export, ["lot.csv", "run/state.npz"]),
        (study.circuit.save, ["parts.lib", "s.fine.json"]),
    ):
        for name in names:
            with pytest.raises(hbopt.InputError, match="left as it is"):
                write(name)


def test_values_go_back_to_their_own_netlist_and_over_earlier_outputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text.replace("r=1k", "r=600"))
    for line in (
        "optimize s.toml -o c.cir",
        "spacemap s.toml -o fine.cir",
        *["optimize s.toml -o new.cir"] * 2,
    ):
        assert main(line.split()) == 0
    assert hbopt.Circuit.load("c.cir").value("r") == pytest.approx(1000, rel=1e-3)
    assert hbopt.Circuit.load("fine.cir").value("r") == pytest.approx(1100, rel=0.04)


def test_one_space_mapping_at_a_time_has_a_state_file(tmp_path):
    shutil.copytree(EXAMPLES / "transformer2", tmp_path, dirs_exist_ok=True)
    study, refused = hbopt.Study.load(tmp_path / "transformer2.toml"), []

    def second(step):
        for attempt in (study.space_map, hbopt.SpaceMapping(study).ask):
            with pytest.raises(hbopt.InputError, match="another space mapping is using"):
                attempt()
        refused.append(step)

    first = study.space_map(callback=second, threads=1)
    assert len(refused) == first.new_evaluations > 0
    assert study.space_map(threads=1).new_evaluations == 0 and not list(tmp_path.glob(".*.lock"))


def test_the_result_of_a_space_mapping_pickles(tmp_path):
    study = hbopt.Study.load(EXAMPLES / "transformer2/transformer2.toml")
    solver = hbopt.Study(EXAMPLES / "transformer2/fine.cir", measures=study.measures)
    result = study.space_map(
        lambda x: solver.evaluate(study.space.design(x)).measures, state=tmp_path / "s.json", threads=1
    )
    for _ in ("before the mapped study is built", "and after"):
        copy = pickle.loads(pickle.dumps(result))
        assert copy.to_dict() == result.to_dict() and type(copy.mapped) is hbopt.Study
        options = {"tolerance": "5%", "seed": 1, "threads": 1}
        assert copy.monte_carlo(200, **options).passed == result.monte_carlo(200, **options).passed
