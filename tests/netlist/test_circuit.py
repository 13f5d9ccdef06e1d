"""A circuit's values by name, building one in Python, and writing one out."""

import copy
import doctest
import pickle
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hbopt import Circuit, Study
from hbopt.errors import InputError
from hbopt.netlist.cards import Sweep
from tests.helpers.netlists import meaning, ngspice_op, read
from tests.helpers.ngspice import needs_ngspice
from tests.helpers.paths import TESTS

pytestmark = pytest.mark.filterwarnings("ignore::hbopt.errors.HboptWarning")

NETLISTS = sorted([*TESTS.glob("cases/*/*.cir"), *TESTS.glob("fuzz/seeds/*.cir")])

TEXT = """* A clamp
.PARAM Rload = 1k   gain={2*3}  ; keep me
.subckt pad a b params: r=50
RP a b {r}
.ends
V1 in 0 DC 2 SIN(0 1 1G)
X1 in mid pad
X2 mid out pad r=75
RL out 0 {Rload} $ the load
C1 out 0 10pF
D1 out 0 clamp
.model clamp D(IS=1n
* from the data sheet
+ M=0.4)
.end
"""


def test_names_of_values():
    circuit = Circuit.parse(TEXT)
    names = ["RLOAD", "RL", "c1", "clamp.m", "d1.m", "D1.js", "x2.r", "X2.RP", "temp"]
    canonical = ["rload", "rl.r", "c1.c", "clamp.mj", "d1.m", "d1.is", "x2.r", "x2.rp.r", "temp"]
    assert [circuit.resolve(name) for name in names] == canonical
    assert [circuit.value(name) for name in names] == [1e3, 1e3, 1e-11, 0.4, 1, 1e-9, 75, 75, 27]
    assert [circuit.unit(name) for name in ("rload", "c1", "d1.is", "gain")] == ["Ohm", "F", "A", ""]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("rlaod", "did you mean 'rload'"),
        ("clamp.cjoo", "did you mean 'cjo'"),
        ("clmp.is", "did you mean 'clamp.is'"),
        ("clamp", "no main value"),
        ("clamp.bv", "no value and no default"),
    ],
)
def test_wrong_names(name, cause):
    with pytest.raises(InputError, match=cause):
        Circuit.parse(TEXT).value(name)


def test_values_may_be_expressions_of_others():
    circuit = Circuit.parse(TEXT)
    tied = circuit.with_params({"ratio": 2, "x1.rp": "ratio * x2.r", "clamp.cjo": "c1 / 10"})
    moved = tied.with_values({"c1": "20 pF", "x2.r": 10})
    assert (moved.value("x1.rp"), moved.value("d1.cjo")) == (20, 2e-12)
    assert circuit.value("x1.rp") == 50
    for settings, cause in [
        ({"gain": "rl", "rload": "gain"}, "circle"),
        ({"rl": 1, "rl.r": 2}, "two values"),
    ]:
        with pytest.raises(InputError, match=cause):
            circuit.with_values(settings)


def test_sweeps_follow_their_parameters():
    circuit = read(".param f=1G top={2*f} n=1 | V1 a 0 AC | .ac lin 2 {f} {top} ; band | .dc V1 0 {n} 1")
    moved = circuit.with_values({"f": 2e9, "n": 2})
    assert (moved.ac.frequencies, moved.step.values) == ((2e9, 4e9), (0, 1, 2))
    assert moved.to_spice() == circuit.to_spice().replace("f=1G", "f=2G").replace("n=1", "n=2")
    assert Circuit.parse(moved.to_spice(flat=True)).with_values({"f": 1}).ac.frequencies == (1, 2)
    with pytest.raises(InputError, match="come from f, so it cannot be stepped or varied"):
        Study(circuit, variables={"F": {"min": 1, "max": 2e9}}, measures={"v": "mag(ac.v(a))"}).model()


def test_new_values_go_into_the_authors_text():
    settings = {
        "rload": 1234.5,
        "c1": 4.7e-12,
        "clamp.m": 0.5,
        "clamp.n": 2,
        "x1.r": 10,
        "x2.r": 20,
        "v1.va": 3,
    }
    expected = TEXT
    for old, new in [
        ("= 1k", "= 1.2345k"),
        ("10pF", "4.7p"),
        ("M=0.4", "M=0.5 n=2"),
        ("mid pad", "mid pad r=10"),
        ("r=75", "r=20"),
        ("0 1 1G", "0 3 1G"),
    ]:
        expected = expected.replace(old, new)
    assert Circuit.parse(TEXT).with_values(settings).to_spice() == expected


def test_a_random_value_keeps_its_call():
    circuit = read(".param r=agauss(1k, 30, 3) | R1 a 0 {r} | R2 a 0 {r} | R3 a 0 {unif(5, 0.1)}")
    text = circuit.with_values({"r": 2e3, "r3": 6}).to_spice()
    assert "r=agauss(2k, 30, 3)" in text
    assert "{unif(6, 0.1)}" in text


def test_changed_analyses_and_added_cards_keep_the_text():
    circuit = Circuit.parse(TEXT).with_values({"temp": 85})
    circuit.sp = Sweep((1e9, 3e9, 4e9))
    text = circuit.element("R9", "out", 0, 9).to_spice()
    assert text == TEXT.replace(".end\n", ".temp 85\n.sp list 1G 3G 4G\nR9 out 0 9\n.end\n")


@needs_ngspice
def test_a_change_inside_one_of_two_instances_is_written_flat(tmp_path):
    circuit = Circuit.parse(TEXT).with_values({"x1.rp": 925, "clamp.is": 1e-28, "rload": 250})
    assert ngspice_op(circuit.to_spice(), ["out"], tmp_path) == pytest.approx([2 * 250 / 1250], rel=1e-6)
    assert Circuit.parse(circuit.to_spice()).value("x2.r") == 75


VALUES = st.floats(1e-18, 1e15)
NAMES = st.sampled_from(
    ["rload", "rl", "c1", "d1", "d1.n", "clamp.bv", "x1.r", "x1.rp", "v1.phase", "v1.acphase"]
)


@given(st.dictionaries(NAMES, VALUES), st.booleans())
def test_any_values_come_back_exactly(settings, flat):
    again = Circuit.parse(Circuit.parse(TEXT).with_values(settings).to_spice(flat=flat))
    assert {name: again.value(name) for name in settings} == settings


@pytest.mark.parametrize("path", NETLISTS, ids=lambda path: path.name)
def test_netlists_survive_writing_and_pickling(path):
    circuit = Circuit.load(path)
    assert circuit.to_spice().startswith(path.read_text())
    flat = circuit.to_spice(flat=True)
    assert Circuit.parse(flat).to_spice(flat=True) == flat
    assert meaning(pickle.loads(pickle.dumps(circuit))) == meaning(copy.deepcopy(circuit)) == meaning(circuit)


def test_a_saved_netlist_finds_its_files_from_the_new_place(tmp_path):
    (tmp_path / "my parts").mkdir()
    (tmp_path / "out").mkdir()
    (tmp_path / "my parts" / "d.lib").write_text(".model dm d(n=2)\n")
    circuit = read('.include "my parts/d.lib" ; vendor | D1 a 0 dm | R1 a 0 1', tmp_path / "main.cir")
    circuit.with_values({"r1": 5}).save(tmp_path / "out" / "best.cir")
    assert '.include "../my parts/d.lib" ; vendor' in (tmp_path / "out" / "best.cir").read_text()
    assert Circuit.load(tmp_path / "out" / "best.cir").value("dm.n") == 2
    assert Circuit.parse(circuit.to_spice()).value("dm.n") == 2
    assert Circuit.parse(circuit.with_values({"dm.n": 3}).to_spice()).value("dm.n") == 3


def test_python_builds_what_a_file_says():
    built = (
        Circuit("A clamp")
        .element("V1", "in", 0, "SIN(0 1 1G)", dc=2)
        .element("X1", "in", "mid", "pad")
        .element("X2", "mid", "out", "pad", r=75)
        .element("RL", "out", 0, "rload")
        .element("C1", "out", 0, 10e-12)
        .element("D1", "out", 0, "clamp")
        .element("u1", "o", "out", "o", device="opamp", gb="gain * 1Meg")
        .model("clamp", "d", is_="1 nA", m=0.4)
        .param("rload", 1e3)
        .param("gain", "2*3")
        .add(".subckt pad a b params: r=50\nRP a b {r}\n.ends")
        .analysis("hb", 1e9, "1.1G", numfreq=[3, 2])
    )
    more = "YOPAMP u1 o out o gb={gain*1Meg}\n.hb 1G 1.1G\n.options hbint numfreq=3,2\n.end\n"
    assert meaning(built) == meaning(Circuit.parse(TEXT.replace(".end\n", more)))
    assert built.title == "A clamp"


def test_a_card_that_is_refused_can_be_followed_by_the_missing_one():
    circuit = Circuit().element("D1", "a", 0, "dm")
    with pytest.raises(InputError, match="no model 'dm'"):
        circuit.value("d1")
    assert circuit.model("dm", "d", n=2).value("d1.n") == 2


def test_the_examples_in_circuits_docstrings_give_what_they_show():
    failed, tried = doctest.testmod(sys.modules[Circuit.__module__])
    assert (failed, tried > 15) == (0, True)
