"""The manual's examples run, page by page, in a folder that holds every shipped example."""

import functools
import inspect
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import hbopt
from tests.helpers.paths import EXAMPLES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def script(page):
    """The page's Python, with its `hbopt` commands as calls in between."""
    parts = []
    for language, block in BLOCK.findall(page.read_text()):
        if language == "python":
            parts.append(block)
            continue
        for line in block.replace("\\\n", " ").splitlines():
            if line.startswith("hbopt "):
                arguments = shlex.split(line, comments=True)[1:]
                parts.append(f"assert __import__('hbopt.cli').cli.main({arguments!r}) == 0, {line!r}")
    return "\n".join(parts)


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    if page.name == "pdk.md":
        pytest.skip("test_pdk_example.py runs it, and checks its results")
    if "opamp" in script(page) and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    shutil.copytree(
        EXAMPLES,
        tmp_path,
        dirs_exist_ok=True,
        ignore=shutil.ignore_patterns("__*"),
    )
    (tmp_path / "page.py").write_text(script(page))
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\(([^)#:]+)(?:#[^)]*)?\)", re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_the_reference_every_public_name():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []
    reference = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in (*hbopt.__all__, *hbopt.optimize.__all__) if f"`{name}" not in reference] == []


def test_the_reference_has_the_true_signatures():
    """It may leave out arguments at the end, which are then internal."""
    calls = re.findall(r"`([\w.]+)\(([^`]*)\)`", (ROOT / "docs" / "python.md").read_text())
    checked = set()
    for name, listed in calls:
        first = name.partition(".")[0]
        if home := next((module for module in (hbopt, hbopt.optimize) if first in module.__all__), None):
            own = inspect.signature(functools.reduce(getattr, name.split("."), home)).parameters.values()
            bare = [one.replace(annotation=one.empty) for one in own]
            true = str(inspect.Signature(bare))[1:-1]
            true = re.sub(r"^(self|study)\b(, )?", "", true) if "." in name else true
            assert f"{true},".startswith(f"{listed},"), name
            checked.add(name)
    assert checked > {"Study.fit", "Circuit.load", *hbopt.optimize.__all__}
