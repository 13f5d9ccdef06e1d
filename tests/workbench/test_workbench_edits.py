"""The workbench's edits of a study's and a netlist's text."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hbopt import Circuit, InputError
from hbopt.study.toml_lines import comments
from hbopt.workbench import documents, netlist_edits
from hbopt.workbench.study_edits import edit, number

STUDY = """netlist = "a.cir"  # the circuit

[Variables]
A = { min = 1, MAX = "2n" }  # first
fet.idss = { min = 1e-3, max = 2 }  # dotted
"x1.r" = { min = 1, max = 2 }  # dotted

# What we promised
[specs.gain]
min = 1  # from the data sheet
target = [
  1,  # low
  2,
]
"""
NETLIST = """* title 1k
.param a=1k b = {2*a} ; a=1k here too
+ c=1k
R1 1 0 1k ; the load, 1k
R2 1 2 {b}
* between
+ tc1=1m
V1 1 0 DC 1 SIN(1 1 1k)
D1 2 0 dm
.model dm d(is=1e-14
+ n=1.5)
.subckt pad p
R1 p 0 50
.ends
X1 1 pad
X2 2 pad
C1 2 0 {c}
"""


def test_a_field_changes_and_nothing_else():
    assert edit(STUDY, "variables", "a", {"max": "3n"}) == STUDY.replace('"2n"', '"3n"')
    with_start = STUDY.replace("1e-3, max = 2 }", "1e-3, max = 2, start = 1.5 }")
    assert edit(STUDY, "variables", "FET.idss", {"start": 1.5}) == with_start
    assert edit(STUDY, "specs", "gain", {"min": 2}) == STUDY.replace("min = 1  #", "min = 2  #")


def test_a_new_entry_joins_its_table():
    added = STUDY.replace("\n\n# What", "\nC1 = { min = 1, max = 2 }\n\n# What")
    assert edit(STUDY, "variables", "C1", {"min": 1, "max": 2}) == added


EDITS = st.tuples(
    st.sampled_from(
        [
            ("variables", "A"),
            ("variables", "fet.idss"),
            ("variables", "x1.r"),
            ("specs", "gain"),
            ("specs", "nf"),
        ]
    ),
    st.none()
    | st.fixed_dictionaries({"min": st.sampled_from([3, "4k"]), "target": st.sampled_from([None, [5, 6]])}),
    st.integers(0, 2),
)


@given(st.lists(EDITS, min_size=1, max_size=5))
def test_edits_agree_with_a_plain_model_and_lose_no_comment(edits):
    def entries(text):
        tables = {key.lower(): value for key, value in tomllib.loads(text).items()}
        flat = {("specs", key): value for key, value in tables.get("specs", {}).items()}
        for key, value in tables.get("variables", {}).items():
            flat["variables", "fet.idss" if key == "fet" else key] = value.get("idss", value)
        return {key: value if isinstance(value, list) else [value] for key, value in flat.items() if value}

    text, model = STUDY, entries(STUDY)
    for key, fields, index in edits:
        own = model.setdefault(key, [])
        index = min(index, len(own) - (fields is None)) if key[0] == "specs" else 0
        if fields is None and not own:
            continue
        text = edit(text, *key, fields, index)
        merged = [*own, {}][index] | (fields or {})
        own[index : index + 1] = [{k: v for k, v in merged.items() if v is not None}] if fields else []
    assert entries(text) == {key: own for key, own in model.items() if own}
    assert sorted(comments(text).values()) == sorted(comments(STUDY).values())


def test_numbers_are_written_as_people_would():
    assert [number(x) for x in (2.0, 39.5, 4.7e-9, 8000.0, 1e6)] == [2, 39.5, "4.7n", "8k", "1Meg"]


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a", ".param a=1k", ".param a=2.5"),
        ("b", "{2*a}", "2.5"),
        ("c", "c=1k", "c=2.5"),
        ("R1", "0 1k ;", "0 2.5 ;"),
        ("r2", "{b}", "2.5"),
        ("r2.tc1", "tc1=1m", "tc1=2.5"),
        ("v1.va", "SIN(1 1 1k)", "SIN(1 2.5 1k)"),
        ("dm.n", "n=1.5", "n=2.5"),
        ("dm.rs", "n=1.5)", "n=1.5 rs=2.5)"),
    ],
)
def test_one_value_of_a_netlist_changes(name, old, new):
    text, _ = netlist_edits.with_value(NETLIST, Circuit.parse(NETLIST, "a.cir"), name, 2.5)
    assert text == NETLIST.replace(old, new)


def test_a_value_that_two_instances_share_is_left_alone():
    assert netlist_edits.with_value(NETLIST, Circuit.parse(NETLIST, "a.cir"), "x1.r1", 2.5) is None


@pytest.mark.parametrize("script", [".control\necho hi\n.endc", " .CONTROL\necho hi", "*# echo hi"])
def test_scripts_may_stay_but_not_be_added(script):
    netlist_edits.refuse_scripts(f"* a\n{script}", f"* b\nR1 1 0 1\n{script}", "a.cir")
    with pytest.raises(InputError, match=r"a\.cir:[23]: commands"):
        netlist_edits.refuse_scripts(f"* a\n{script}", f"* a\n{script.replace('hi', 'ho')}", "a.cir")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_saving_keeps_the_encoding_and_line_ends(tmp_path, encoding):
    path = tmp_path / "a.cir"
    path.write_bytes("* µ\r\nR1 1 0 1\r\n".encode(encoding))
    documents.save({documents.Document(path): "* µ\nR1 1 0 2\n"})
    assert path.read_bytes() == "* µ\r\nR1 1 0 2\r\n".encode(encoding)


def test_no_file_is_written_if_one_changed_meanwhile(tmp_path):
    paths = [tmp_path / "a.cir", tmp_path / "a.toml"]
    for path in paths:
        path.write_text("old")
    drafts = {documents.Document(path): "mine" for path in paths}
    paths[1].write_text("new")
    with pytest.raises(InputError, match=r"a\.toml: this file has changed"):
        documents.save(drafts)
    assert [path.read_text() for path in paths] == ["old", "new"]
