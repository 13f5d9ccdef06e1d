"""`hbopt pdk`, on a wheel of our own in a folder that stands in for the package index."""

import hashlib
import json
import zipfile

import pytest

from hbopt import pdk
from hbopt.cli import main


@pytest.fixture
def wheel(tmp_path, monkeypatch):
    path = tmp_path / "index" / "kit-1.0-py3-none-any.whl"
    path.parent.mkdir()
    with zipfile.ZipFile(path, "w") as archive:
        for name in ("kit/models/spice/a.lib", "kit/models/run.py", "kit/layout.gds", "LICENCE"):
            archive.writestr(name, name)
        archive.writestr("kit-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: kit\nVersion: 1.0\n")
        archive.writestr("kit-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\n")
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    monkeypatch.setitem(pdk.KITS, "kit", pdk.Kit("A kit", "KIT", "kit==1.0", digest, "kit/models", "LICENCE"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(path.parent))
    return path


def test_only_the_models_are_unpacked_and_only_once(wheel, tmp_path, capsys):
    folder = tmp_path / "data" / "hbopt" / "pdk" / "kit"
    assert main(["pdk", "kit"]) == 0
    assert capsys.readouterr().out == f"{folder}\n"
    files = {str(path.relative_to(folder)) for path in folder.parent.rglob("*") if path.is_file()}
    assert files == {"spice/a.lib", "LICENSE", "SOURCE"}
    wheel.unlink()
    assert main(["pdk", "kit", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"folder": str(folder), "variable": "KIT"}


def test_a_failure_leaves_nothing_and_replaces_nothing(wheel, tmp_path, capsys):
    assert main(["pdk", "kit", str(wheel.parent), "--wheel", str(wheel)]) == 2
    assert "in the way" in capsys.readouterr().err and wheel.exists()
    wheel.write_bytes(b"another file")
    assert main(["pdk", "kit", str(tmp_path / "new"), "--wheel", str(wheel)]) == 2
    assert "not the wheel of kit==1.0" in capsys.readouterr().err
    wheel.unlink()
    assert main(["pdk", "kit", str(tmp_path / "new")]) == 1
    assert "pip could not download" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["index"]


def test_the_list_and_a_misspelt_name(capsys):
    assert main(["pdk"]) == 0
    assert "export IHP_MODELS=$(hbopt pdk sg13g2)" in capsys.readouterr().out
    assert main(["pdk", "sg13g"]) == 2
    assert "did you mean 'sg13g2'" in capsys.readouterr().err
