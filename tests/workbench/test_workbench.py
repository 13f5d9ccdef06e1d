"""The workbench's server: its actions and its guards, over real HTTP."""

import json
import os
import signal
import subprocess
import sys
import time
from unittest import mock
from urllib.parse import urlsplit

import pytest

from hbopt import Circuit, Study

httpx = pytest.importorskip("httpx")
serving = pytest.importorskip("tests.helpers.workbench", reason="needs the workbench extra").serving

NETLIST = """* divider
.include parts.lib
V1 in 0 DC 2 AC 1
R1 in out 1k ; top
R2 out 0 3k  ; bottom
C1 out 0 {cap}
.op
.ac lin 4 100 400
"""
LIBRARY = ".param cap=1u\nC2 in 0 1u\n"
STUDY = """netlist = "divider.cir"

[measures]
vout = "op.v(out)"
gain = "db(ac.v(out))"

[specs]
vout = { min = 0.95, max = 1.05 }  # promised

[variables]
R1 = { min = 100, max = "10k", scale = "log" }  # the trimmer

[tolerances]
V1 = { uniform = "10%" }
"""


class Client:
    def __init__(self, workbench, http):
        self.workbench, self.http = workbench, http

    def get(self, name):
        return self.http.get(name).raise_for_status().json()

    def __call__(self, action, **given):
        answer = self.http.post(action, json=given)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def refused(self, action, **given):
        before = self.get("state")
        answer = self.http.post(action, json=given)
        assert answer.status_code == 400, answer.text
        assert self.get("state") == before
        return answer.json()

    def until(self, *states):
        deadline = time.monotonic() + 60
        while (state := self.get("state"))["job"]["state"] not in states:
            assert time.monotonic() < deadline and not state["job"]["failure"], state["job"]
            time.sleep(0.02)
        return state


@pytest.fixture
def folder(tmp_path):
    for name, text in {"divider.cir": NETLIST, "divider.toml": STUDY, "parts.lib": LIBRARY}.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.fixture
def page(folder):
    with (
        serving(folder / "divider.toml") as bench,
        httpx.Client(base_url=bench.url, trust_env=False, timeout=60) as http,
    ):
        yield Client(bench, http)


def test_margin_and_yield_follow_a_value(page):
    assert page.get("yields")["yield"] == "0.0 %"
    (spec,) = page("set_value", name="R1", value="3k")["specs"]
    assert (spec["value"], spec["margin"], spec["met"], spec["before"]) == ("1 V", "50 mV", True, "-450 mV")
    estimate = page.get("yields")  # +-5 % of a uniform +-10 %
    assert float(estimate["yield"].rstrip(" %")) == pytest.approx(50, abs=3.5)
    assert "2,000 outcomes" in estimate["interval"]
    assert page("slide", name="R1", position=0.5)["variables"][0]["value"] == "1 kOhm"
    assert "from 100 Ohm to 10 kOhm" in page.refused("set_value", name="R1", value="1Meg")["error"]
    assert "reversed" in page.refused("set_spec", name="vout", field="min", value="2")["error"]


def test_a_slow_circuit_gets_fewer_outcomes_and_says_so(page):
    with mock.patch("hbopt.workbench.spread._PATIENCE", 0.0):
        assert page.get("yields")["interval"].endswith("\n200 outcomes")


def test_saving_changes_the_values_and_keeps_the_comments(page, folder):
    page("set_value", name="R1", value="2.2k")
    page("set_spec", name="vout", field="weight", value="3")
    assert not page("save")["modified"]
    assert (folder / "divider.cir").read_text() == NETLIST.replace("1k ; top", "2.2k ; top")
    assert (folder / "divider.toml").read_text() == STUDY.replace("1.05 }", "1.05, weight = 3 }")


def test_a_value_from_a_library_is_saved_as_a_start(page, folder):
    page("trim", name="C2")
    page("set_value", name="C2", value="2u")
    assert "no place" in page.refused("hold", name="C2")["error"]
    page("save")
    assert (folder / "parts.lib").read_text() == LIBRARY
    assert Study.load(folder / "divider.toml").circuit.value("C2") == 2e-6


def test_driven_values_and_starts_reach_the_saved_netlist(folder):
    text = STUDY.replace('scale = "log"', 'start = "2k"') + '[parameters]\nR2 = "2*R1"\n'
    (folder / "divider.cir").write_text(NETLIST.replace("1k ; top", "{top}\n.param top=1k"))
    (folder / "divider.toml").write_text(text.replace("R1", "top"))
    with serving(folder / "divider.toml") as bench, httpx.Client(base_url=bench.url, trust_env=False) as http:
        page = Client(bench, http)
        page("set_value", name="top", value="2.5k")
        page("save")
    circuit = Circuit.load(folder / "divider.cir")
    assert (circuit.value("R1"), circuit.value("R2")) == (2500, 5000)
    assert Study.load(folder / "divider.toml").variables[0].start == 2500


def test_a_file_that_changed_meanwhile_is_not_overwritten(page, folder):
    page("set_value", name="R1", value="2.2k")
    theirs = NETLIST.replace("3k", "5k")
    (folder / "divider.cir").write_text(theirs)
    assert "changed on disk" in page.refused("save")["error"]
    assert (folder / "divider.cir").read_text() == theirs
    state = page("reload")
    assert state["specs"][0]["value"] == "1.667 V"
    assert page("go_back", index=len(state["designs"]) - 1)["specs"][0]["value"] == "1.154 V"


def test_trimming_holding_and_going_back(page):
    assert "R2" in [item["name"] for item in page.get("candidates")["candidates"]]
    page("trim", name="R2")
    page("set_value", name="R2", value="1k")
    page("set_bound", name="R2", field="max", value="2k")
    state = page("hold", name="R2")
    assert (len(state["variables"]), state["specs"][0]["value"]) == (1, "1 V")
    assert (
        Circuit.parse(
            page.get("files")["netlist"]["text"].replace(".include parts.lib", ".param cap=1")
        ).value("r2")
        == 1e3
    )
    assert page("go_back", index=0)["specs"][0]["value"] == "1.5 V"


def test_netlist_edits_are_simulated_or_refused_at_their_line(page):
    page("set_value", name="R1", value="2k")
    assert page("set_netlist", text=NETLIST.replace("1k", "9k"))["specs"][0]["value"] == "500 mV"
    refusal = page.refused("set_netlist", text=NETLIST.replace("3k", "{botom}"))
    assert refusal["line"] == 5 and "botom" in refusal["error"]
    assert "divider.toml:4" in page.refused("set_netlist", text=NETLIST.replace("out", "mid"))["error"]


def test_markers_become_a_spec(page, folder):
    state = page("set_markers", measure="gain", points=[[390, -9, 2], ["110", "-3", 1]], join=False)
    assert state["plots"][0]["markers"]["points"] == [[100, -3, 1], [400, -9, 2]]
    page("save")
    spec = Study.load(folder / "divider.toml").specs[1]
    assert (list(spec.at), list(spec.target), list(spec.weight), spec.join) == (
        [100, 400],
        [-3, -9],
        [1, 2],
        False,
    )
    assert len(page("set_markers", measure="gain", points=[], join=False)["specs"]) == 1


def test_a_task_pauses_and_goes_on_under_a_changed_spec(page):
    page("start", task="minimax", single=True)
    page.until("paused")
    assert "Error" in page.get("steps")["tables"][0]
    page("set_spec", name="vout", field="min", value="0.55")
    page("proceed")
    assert page.until("done")["specs"][0]["value"] == "800 mV"
    assert page.get("result")["tables"]


def test_a_stopped_task_keeps_its_design(page):
    page("start", task="nelder-mead", single=True)
    page.until("paused")
    page("stop")
    state = page.until("stopped")
    assert [design["present"] for design in state["designs"]].count(True) == 1
    assert "Stopped" in page.get("result")["tables"][0]


def test_it_answers_only_with_its_token_host_and_origin(page):
    url = urlsplit(page.workbench.url)
    root = f"http://{url.netloc}"
    assert url.hostname == "127.0.0.1"
    for path in ("/", "/state", "/wrong/state", "/é/"):
        assert page.http.get(root + path).status_code == 403
    for headers in ({"Host": "other.invalid"}, {"Origin": "http://other.invalid"}, {"Origin": "null"}):
        assert (
            page.http.post("set_value", json={"name": "R1", "value": "2k"}, headers=headers).status_code
            == 403
        )
    assert page.http.get("state", headers={"Origin": root}).json()["modified"] is False
    assert page.http.get("save").status_code == 404
    assert page.http.get("..%2Fserver.py").status_code == 404
    assert [page.http.get(page.workbench.launch_url).status_code for _ in range(2)] == [307, 403]


@pytest.mark.parametrize(
    "line",
    [
        ".include private.lib",
        ".lib private.lib tt",
        ".include absent.lib",
        ".model m lin tstonefile=private.lib\nYLIN b out 0 m",
    ],
)
def test_it_reads_only_the_studys_own_files(page, folder, line):
    (folder / "private.lib").write_text("confidential\n")
    refusal = page.refused("set_netlist", text=NETLIST + line)
    assert "not one of this study's files" in refusal["error"]


def test_the_page_cannot_bring_in_a_command_or_a_path(page):
    assert "commands" in page.refused("set_netlist", text=NETLIST + ".control\necho hi\n.endc\n")["error"]
    page.refused("set_spec", name="vout", field="file", value="private.lib")
    page.refused("set_spec", name="vout", field="goal", value='"}\n[simulator]\ncommand = ["true"]')
    page.refused("save", path="elsewhere.toml")
    page.refused("start", task="table")
    page.refused("slide", name="R1", position="far")
    assert page.http.post("slide", content="{").status_code == 400


def test_a_studys_own_command_needs_permission_and_locks_the_netlist(folder):
    (folder / "divider.toml").write_text(STUDY + '[fine]\ncommand = ["true"]\n')
    with serving(folder / "divider.toml") as bench, httpx.Client(base_url=bench.url, trust_env=False) as http:
        page = Client(bench, http)
        assert "cannot be edited" in page.refused("set_netlist", text=NETLIST)["error"]
        page("start", task="spacemap")
        assert "--allow-run" in page.until("failed")["job"]["failure"]


def test_the_command_serves_until_ctrl_c(folder):
    command = [sys.executable, "-m", "hbopt", "serve", "divider.toml", "--json", "--set", "R2=1k"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as server:
        try:
            url = json.loads(server.stdout.readline())["url"]
            assert httpx.get(url + "state", trust_env=False, timeout=60).json()["specs"][0]["value"] == "1 V"
        finally:
            server.send_signal(signal.SIGINT)
        assert server.wait(30) == 0
        assert b"not saved" in server.stderr.read()
