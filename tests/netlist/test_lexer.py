"""One lexer reads a netlist for hbopt and for ngspice, and takes `$` as ngspice does."""

import re
import shutil
import subprocess

import pytest

from hbopt import Circuit
from hbopt.netlist.external_deck import ExternalDeck, Libraries

# In each, R1 is 2 kOhm.
DOLLARS = [
    "R1 a 0 2k $ m=4",
    "R1 a 0 2k $m=4",
    "R1 a 0 2k\t$m=4",
    "R1 a 0 4k $the load\n+ m=2",
    "R1 a 0 4k,$the load\n+ m=2",
    "R1 a 0\n  $ alone on its line\n+ 2k",
    "R1 a n$1 2k\nV2 n$1 0 0",
    ".param r=2k $r=3k\nR1 a 0 {r}",
    "R1 a 0 \\\\\n2k ; $ m=4",
]


def ngspice_resistance(text, folder):
    (folder / "a.cir").write_text(f"{text}\n.control\nop\nprint -1/i(v1)\n.endc\n.end\n")
    out = subprocess.run(["ngspice", "-b", "a.cir"], cwd=folder, capture_output=True, text=True, timeout=60)
    return float(re.search(r"i\(v1\) = (\S+)", out.stdout)[1])


@pytest.mark.parametrize("cards", DOLLARS)
def test_a_dollar_begins_a_comment_where_it_does_in_ngspice(cards, tmp_path):
    text = f"title\nV1 a 0 1\n{cards}"
    circuit = Circuit.parse(text)
    assert circuit.value("r1") / circuit.value("r1.m") == 2e3
    if shutil.which("ngspice"):
        passed_on = [card.text for card in ExternalDeck(text, tmp_path / "a.cir").cards]
        assert ngspice_resistance(text, tmp_path) == pytest.approx(2e3)
        assert ngspice_resistance("\n".join(["title", *passed_on]), tmp_path) == pytest.approx(2e3)


def test_commands_keep_their_variables_and_a_path_its_own(tmp_path, monkeypatch):
    (tmp_path / "r.lib").write_text("R1 a 0 1\n")
    monkeypatch.setenv("PARTS", str(tmp_path))
    text = "title\n.include $PARTS/r.lib $ why\n.control\necho $x\n.endc\n.param a=1 $b=2\n"
    deck = ExternalDeck(text, tmp_path / "a.cir")
    assert [card.text for card in deck.cards] == ["R1 a 0 1", ".control", "echo $x", ".endc", ".param a=1"]
    assert "b" not in deck.params


def test_a_corner_replaces_a_section_that_stands_on_a_continuation_line():
    text, used = Libraries(sections={"tt": "ff"}).apply("title\n.lib m.lib $models\n+ tt\nR1 a 0 1\n")
    assert (text, used) == ('title\n.lib "m.lib" ff\n\nR1 a 0 1\n', {"tt"})
