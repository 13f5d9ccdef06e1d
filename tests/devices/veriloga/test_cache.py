"""The cache on disk never changes a result."""

import pytest

from hbopt.devices.veriloga import cache
from tests.helpers.veriloga import current, module

SOURCE = '`include "value.inc"\n' + module(
    "I(a, b) <+ `VALUE * half(p);", "parameter real p = 2 from (0:inf);"
)
SOURCE = SOURCE.replace("endmodule", "analog function half; input x; half = x / 2; endfunction endmodule")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HBOPT_CACHE", str(tmp_path / "cache"))
    (tmp_path / "value.inc").write_text("`define VALUE 3")
    assert current(tmp_path, SOURCE) == 3
    return tmp_path


def test_a_second_load_parses_nothing(folder, monkeypatch):
    monkeypatch.setattr(cache, "Preprocessor", None)
    assert current(folder, SOURCE, values="p=4") == 6


def test_a_change_in_any_file_is_seen(folder):
    (folder / "value.inc").write_text("`define VALUE 4")
    assert current(folder, SOURCE) == 4
    assert current(folder, SOURCE.replace("p = 2", "p = 4")) == 8
    (folder / "constants.vams").write_text("`define VALUE 5")  # in the place of the built-in header
    assert current(folder, SOURCE) == 5


@pytest.mark.parametrize(
    "damage", [lambda data: data.replace(b"3.0", b"4.0"), lambda data: data[:200], lambda data: b"\xff\0"]
)
def test_a_damaged_entry_is_made_anew(folder, damage):
    (entry,) = (folder / "cache" / "veriloga").iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(damage(whole))
    assert entry.read_bytes() != whole
    assert current(folder, SOURCE) == 3
    assert entry.read_bytes() == whole


@pytest.mark.parametrize("place", ["", "value.inc"])
def test_without_a_place_to_write(folder, monkeypatch, place):
    monkeypatch.setenv("HBOPT_CACHE", place and str(folder / place))
    assert current(folder, SOURCE) == 3


def test_old_entries_are_dropped(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_ENTRIES", 2)
    for k in range(3):
        current(folder, SOURCE + "\n" * (k + 1))
    assert len(list((folder / "cache" / "veriloga").iterdir())) == 2
