"""Try a seeded sample of a folder of vendors' SPICE libraries in hbopt and in ngspice, and count the outcomes.

    python bench/vendor_trial.py FOLDER WORK [--each 100] [--seed 0]

Each model gets a small bench, written to WORK, whose operating point and AC response are compared.
Subcircuits are taken by their number of pins: two as diodes, three as transistors, five as op-amps.
"""

import argparse
import collections
import json
import random
import re
import subprocess
import warnings
from pathlib import Path

import numpy as np

import hbopt
from hbopt.errors import HboptError
from hbopt.files import read_text
from hbopt.netlist.lexer import statements

TOLERANCE = 2e-3  # of each voltage, beside 0.1 mV
TWO = "V1 s 0 3 AC 1\nR1 s a 300\n{x}1 a 0 {name}\nV2 t 0 -40\nR2 t b 10k\n{x}2 b 0 {name}"
THREE = "V1 s 0 {gate} AC 1\nR1 s a {ohms}\nV2 t 0 {rail}\nR2 t b 200\n{x}1 b a 0{bulk} {name}"
AMPLIFIER = """VP p 0 {rail}\nVN n 0 -{rail}\nV1 s 0 0.2 AC 1
R1 a 0 1k\nR2 a b 4k\nRL b 0 10k\nX1 s a p n b {name}"""
CONTROL = """.options reltol=1e-6 vntol=1e-8\n.control\nset numdgt=12
op\nprint v(a) v(b)\nac lin 1 1meg 1meg\nprint v(a) v(b)\n.endc"""


def parts(path):
    """The top-level models and subcircuits of a file, as text by name."""
    found, depth, name = {}, 0, ""
    for card in statements(read_text(path), str(path), titled=False):
        line = card.joined()
        words = line.replace("(", " ").lower().split()
        if depth == 0 and card.keyword in (".model", ".subckt") and len(words) > 2:
            name = words[1]
            found[name] = line
        elif depth and name:
            found[name] += "\n" + line
        depth = max(depth + (card.keyword == ".subckt") - (card.keyword == ".ends"), 0)
    return found


def bench(name, text):
    """The kind of a model, and a circuit for it; None for a kind that is not tried."""
    head = re.split(r"params:|\S+\s*=", text.partition("\n")[0].lower())[0].replace("(", " ").split()
    kind = "".join(head[2:3]) if head[0] == ".model" else f"{len(head) - 2} pins"
    sign = -1 if kind in ("pnp", "pjf", "pmos") or re.search(r"\b(pchan|pmos|pnp)\b", text, re.I) else 1
    three = {"name": name, "rail": 10 * sign, "bulk": " 0" * (kind in ("nmos", "pmos"))}
    if kind in ("d", "2 pins"):
        return "diode" if kind == "d" else "two-pin subcircuit", TWO.format(
            x="D" if kind == "d" else "X", name=name
        )
    if kind in ("npn", "pnp"):
        return "BJT", THREE.format(x="Q", gate=2 * sign, ohms="20k", **three)
    if kind in ("njf", "pjf"):
        return "JFET", THREE.format(x="J", gate=-0.3 * sign, ohms="1k", **three)
    if kind in ("nmos", "pmos", "vdmos"):
        return "MOSFET", THREE.format(x="M", gate=4 * sign, ohms=100, **three)
    if kind == "3 pins":
        return "three-pin subcircuit", THREE.format(x="X", gate=4 * sign, ohms="10k", **three)
    if kind == "5 pins" and re.match(r"(ad|op|lt|lm|lf|tl|mc3|max|el|ha|ne5|ua|clc|ts|ca3)", name):
        return "op-amp", AMPLIFIER.format(name=name, rail=5)
    return None


def with_helpers(name, library):
    """A model's text, with that of the others in its file that it names."""
    needed = [name]
    for each in needed:
        if library[each].lower().startswith(".subckt"):
            words = dict.fromkeys(library[each].lower().partition("\n")[2].split())
            needed += [word for word in words if word in library and word not in needed]
    return "\n".join(library[each] for each in needed)


def write_benches(folder, work, each, seed):
    kinds = collections.defaultdict(dict)
    for path in sorted(folder.rglob("*")):
        try:
            library = parts(path) if path.is_file() else {}
        except HboptError:
            continue
        for name, text in library.items():
            if found := bench(name, text):
                kinds[found[0]].setdefault(name, (path, found[1], library))
    work.mkdir(parents=True, exist_ok=True)
    (work / ".spiceinit").write_text("set ngbehavior=ltpsa\nset num_threads=1\n")
    for kind, models in sorted(kinds.items()):
        count = min(each * (2 if kind == "op-amp" else 1), len(models))
        for k, name in enumerate(random.Random(seed).sample(sorted(models), count)):
            path, circuit, library = models[name]
            text = f"* {kind}: {name} in {path.name}\n{circuit}\n{with_helpers(name, library)}\n"
            (work / f"{kind.split()[0].lower()}_{k}.cir").write_text(text)


def in_ngspice(path):
    """v(a) and v(b) at DC and at 1 MHz; None if it has no solution. The answer is kept beside the bench."""
    kept, deck = path.with_suffix(".json"), path.with_suffix(".sp")
    if not kept.exists():
        deck.write_text(f"{path.read_text()}{CONTROL}\n.end\n")
        try:
            run = subprocess.run(
                ["ngspice", "-b", deck.name], cwd=path.parent, capture_output=True, timeout=20
            )
            kept.write_text(json.dumps((run.stdout + run.stderr).decode(errors="replace")[-20_000:]))
        except subprocess.TimeoutExpired:
            kept.write_text('""')
    log = json.loads(kept.read_text())
    found = re.findall(r"^v\([ab]\) = ([^\s,]+),?(\S*)", log, re.MULTILINE)
    if len(found) != 4 or "Transient op" in log:  # its last resort, which need not end at a solution
        return None
    return np.array([complex(float(re_), float(im or 0)) for re_, im in found])


def outcome(path):
    theirs = in_ngspice(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            result = hbopt.simulate(hbopt.Circuit.parse(path.read_text() + ".op\n.ac list 1meg\n", path))
    except HboptError as error:
        verb = "refused" if isinstance(error, hbopt.InputError) else "unsolved"
        return (verb if theirs is not None else f"neither ({verb})"), error.cause
    if theirs is None:
        return "hbopt alone", ""
    ours = np.array([result.op.v["a"], result.op.v["b"], result.ac.v["a"][0], result.ac.v["b"][0]])
    wrong = abs(ours - theirs) > TOLERANCE * abs(theirs) + 1e-4
    verb = "DC differs" if wrong[:2].any() else "AC differs" if wrong.any() else "agree"
    return verb, f"{ours[wrong].round(5)} against {theirs[wrong].round(5)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--each", type=int, default=100, help="models of each kind; twice as many op-amps")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not arguments.work.exists():
        write_benches(arguments.folder, arguments.work, arguments.each, arguments.seed)
    counts = collections.defaultdict(collections.Counter)
    for path in sorted(arguments.work.glob("*.cir")):
        verb, detail = outcome(path)
        counts[path.stem.partition("_")[0]][verb] += 1
        counts["all"][verb] += 1
        if verb not in ("agree", "hbopt alone"):
            print(f"{path.name}: {verb}: {detail}", flush=True)
    for kind, count in sorted(counts.items()):
        print(kind, count.total(), dict(count))


if __name__ == "__main__":
    main()
