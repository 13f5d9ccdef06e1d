"""Verilog-A in netlists: N cards, levels, the search for sources, and writing all that back."""

import pickle

import pytest

from hbopt import Circuit, HboptWarning, InputError
from hbopt.devices import DEVICES
from tests.helpers.measuring import measure
from tests.helpers.veriloga import circuit, module, netlist


def resistor(name="dut", ohms=100):
    return module("I(a, b) <+ V(a, b) / r;", f'(* units = "Ohm" *) parameter real r = {ohms};', name=name)


def transistor(name, ports):
    """Its first terminal draws type * w, and its fourth sees 1 ohm to ground."""
    first, fourth = ports.split(", ")[0], ports.split(", ")[3]
    analog = f"I({first}) <+ type * w + $port_connected({fourth}) * 100; I({fourth}) <+ V({fourth});"
    return module(analog, "parameter integer type = 1; parameter real w = 1, l = 1;", ports, name)


def test_values_of_instance_model_and_default(tmp_path):
    cards = "V1 a 0 1 | N1 a 0 m | N2 a 0 k | N3 a 0 k R=10 | .model m DUT | .model k dut(r=50 level=1)"
    built = circuit(tmp_path, resistor(), cards)
    assert measure(built, "op.i(n1)", "op.i(n2)", "op.i(n3, b)") == pytest.approx([0.01, 0.02, -0.1])
    assert (built.value("n1.r"), built.unit("k.r")) == (100, "Ohm")


def test_a_module_s_own_m_is_not_the_multiplier(tmp_path):
    source = module("I(a, b) <+ m * V(a, b);", "parameter real m = 0.5;")
    cards = "V1 a 0 1 | X1 a s m=3 | .subckt s p | N1 p 0 k m=0.25 | .ends | .model k dut"
    assert measure(circuit(tmp_path, source, cards), "op.i(v1)") == pytest.approx(-0.75)


def test_two_versions_of_a_module_in_two_circuits(tmp_path):
    circuits = [circuit(tmp_path, resistor(ohms=r), "V1 a 0 1 | N1 a 0 m | .model m dut") for r in (10, 20)]
    assert [measure(built, "op.i(n1)") for built in circuits] == pytest.approx([0.1, 0.05])
    with pytest.raises(InputError, match="model type 'dut' is not supported"):
        Circuit.parse("*\nN1 a 0 m\n.model m dut", tmp_path / "elsewhere" / "other.cir")


@pytest.mark.parametrize(
    ("name", "ports", "cards", "amperes"),
    [
        ("bsim4va", "d, g, s, b", "M1 a 0 0 0 m w=2 | .model m pmos level=54", 98),
        ("bsim3_va", "d, g, s, b, t", "M1 a 0 0 0 m w=2 | .model m nmos level=49", 102),
        ("ekv26_va", "d, g, s, b", "M1 a 0 0 0 m w=2meg | .model m nmos level=44 | .options scale=1u", 102),
        ("hicumL2va", "c, b, e, s, tnode", "Q1 a 0 0 m | .model m pnp level=8", 99),
        ("bjt505_va", "c, b, e, s", "Q1 a 0 0 0 m m=2 | .model m npn level=504", 202),
    ],
)
def test_levels_run_through_loaded_modules(tmp_path, name, ports, cards, amperes):
    built = circuit(tmp_path, transistor(name, ports), f"V1 a 0 1 | {cards}")
    for each in (built, Circuit.parse(built.to_spice(flat=True))):
        assert measure(each, "-op.i(v1)") == pytest.approx(amperes)


def test_a_foundry_s_card_for_another_version_of_the_model(tmp_path):
    """It has a value that the module lacks, one out of its range, and no drain resistance, which the module opens."""
    analog = "I(d, di) <+ V(d, di) * (nrd > 0 ? 1 / nrd : 0); I(di, s) <+ k * V(di, s);"
    source = module(analog, "electrical di; parameter real nrd = 0, k = 1 from [0:1];", "d, g, s, b", "bsim4")
    (tmp_path / "kit.lib").write_text(".model m nmos level=54 k=2 lintnoi=1")
    cards = f'V1 a 0 1 | M1 a 0 0 0 m | M2 a 0 0 0 m nrd=0.5 | .include "{tmp_path / "kit.lib"}"'
    with pytest.warns(HboptWarning) as caught:
        assert measure(circuit(tmp_path, source, cards), "op.i(m1)", "op.i(m2)") == pytest.approx([2, 1])
    for words in ("no parameter 'lintnoi'", "used as they are: k", "leaves its terminal d open"):
        assert any(words in str(warning.message) for warning in caught)


@pytest.fixture
def pdk(tmp_path):
    for folder in ("pdk/ngspice/models", "pdk/verilog-a/one", "design"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "pdk/ngspice/models/kit.lib").write_text(".model m poly\n")
    (tmp_path / "pdk/verilog-a/one/first.va").write_text(resistor("Poly", 10))
    (tmp_path / "pdk/verilog-a/one/other.va").write_text(resistor("poly2", 30))
    return tmp_path


def design(pdk, cards=""):
    text = f"*\n.include ../pdk/ngspice/models/kit.lib\nV1 a 0 1\nN1 a 0 m\n{cards}"
    return Circuit.parse(text, pdk / "design" / "top.cir")


def test_a_module_is_found_in_its_pdk(pdk):
    with pytest.warns(HboptWarning, match="poly is taken from .*first.va"):
        assert measure(design(pdk), "op.i(n1)") == pytest.approx(0.1)


@pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")
@pytest.mark.parametrize("line", [".control\npre_osdi '../pdk/osdi/second.osdi'\n.endc", ".osdi second.osdi"])
def test_an_osdi_line_chooses_among_sources(pdk, line):
    (pdk / "pdk/verilog-a/second.va").write_text(resistor("poly", 20))
    with pytest.raises(InputError, match=r'add \.hdl ".*second.va" or \.hdl ".*first.va"'):
        design(pdk)
    assert measure(design(pdk, line), "op.i(n1)") == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("cards", "line", "cause"),
    [
        ("N1 a 0 0 m | .model m dut", 3, "has the terminals (a, b), but this has 3 nodes"),
        ("N1 a 0 m rr=1 | .model m dut", 3, "'rr' is not a parameter that hbopt's dut has; did you mean 'r'"),
        ("N1 a 0 k | .model m dut", 3, "there is no model 'k'"),
        ("N1 a 0 m | .model m dutt", 4, "a loaded module is called 'dut'"),
        ("N1 a 0 m | .model m psp103va", 4, 'add .hdl "FILE.va"'),
        ("N1 a 0 m | .model m psp103va | .osdi psp103.osdi", 4, "cannot run psp103.osdi"),
        ("N1 a 0 m | .model m d", 3, "is of type d"),
        ("M1 a 0 0 0 m | .model m nmos level=54", 4, "load the Verilog-A of BSIM4"),
        (".hdl absent.va", 3, "cannot read 'absent.va'"),
    ],
)
def test_errors(tmp_path, cards, line, cause):
    with pytest.raises(InputError) as caught:
        circuit(tmp_path, resistor(), cards)
    assert cause in caught.value.cause
    assert caught.value.where.line == line


def test_saved_elsewhere_and_sent_to_a_worker(tmp_path, monkeypatch):
    source = module("I(a, b) <+ V(a, b) / r + $port_connected(t);", "parameter real r = 100;", "a, b, t")
    text = netlist(tmp_path, source, "V1 a 0 1 | N1 a 0 m | .model m dut").replace(f"{tmp_path}/", "")
    built = Circuit.parse(text, tmp_path / "top.cir").with_values({"m.r": 50})
    (tmp_path / "out").mkdir()
    for flat in (False, True):
        built.save(tmp_path / "out" / "saved.cir", flat=flat)
        assert measure(Circuit.load(tmp_path / "out" / "saved.cir"), "op.i(n1)") == pytest.approx(0.02)
    sent = pickle.dumps(built)
    monkeypatch.delitem(DEVICES, built.elements["n1"].device)
    (tmp_path / "dut.va").unlink()
    assert measure(pickle.loads(sent), "op.i(n1)") == pytest.approx(0.02)
