"""What ngspice prints and writes: its errors, its warnings and its raw files."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from hbopt.models.external.process import RunFailed, describe_exit
from hbopt.models.external.readings import Reading

#: The plots that measures can name, by their titles.
PLOTS = {"operating point": "op", "ac analysis": "ac", "sp analysis": "sp"}
#: What hbopt has ngspice print last.
END_MARK = "hbopt-done"

# ngspice exits with 0 after most of these, and its control language carries on with stale results.
_FATAL = re.compile(
    r"simulation(\(s\))? (aborted|interrupted)|timestep too small"
    r"|fatal error|error on line|no circuit loaded",
    re.IGNORECASE,
)
# When all its ways to a DC solution fail, ngspice runs a short transient and calls its end the operating point.
_NO_OPERATING_POINT = "Transient op started"
_SINGULAR = re.compile(r"singular matrix:\s*(.*)")
_WARNING = re.compile(r"\bwarning\b.*|^error\b.*|^unrecognized parameter.*", re.IGNORECASE)
# Steps on the way to an operating point, and measurements that found nothing, which are NaN.
_ROUTINE = re.compile(r"gmin (step|increment)|source stepping|out of interval|hbopt_", re.IGNORECASE)
_MOST_WARNINGS = 20  # of one run


def check(status: int, out: str, err: str, *, transient_op: bool) -> None:
    """Raise `RunFailed` unless the run ended well. `transient_op` says that the netlist asks for that fallback."""
    if status or _FATAL.search(err) or _FATAL.search(out):
        raise RunFailed(f"ngspice failed: {_complaint(out, err) or describe_exit(status, err)}")
    if END_MARK not in out.split():
        raise RunFailed("ngspice's output is cut off", lasting=False)
    if not transient_op and (_NO_OPERATING_POINT in err or _NO_OPERATING_POINT in out):
        singular = _SINGULAR.search(err)
        hint = f"the matrix is singular: {singular[1]}" if singular else "try a .nodeset"
        raise RunFailed(f"ngspice found no DC operating point; {hint}")


def _complaint(out: str, err: str) -> str:
    """ngspice's first error, with the lines that explain it."""
    lines = [line.strip() for line in f"{err}\n{out}".splitlines() if line.strip()]
    pattern = re.compile(rf"^error(?!: measure)|^doanalyses|^netlist line|{_FATAL.pattern}", re.IGNORECASE)
    first = next((index for index, line in enumerate(lines) if pattern.search(line)), None)
    return "" if first is None else " | ".join(lines[first : first + 3])[:400]


def warnings(out: str, err: str) -> list[str]:
    """The distinct warnings of a run, and the errors that it went on from."""
    found: dict[str, None] = {}
    lines = f"{err}\n{out}".splitlines()
    for line, following in zip(lines, [*lines[1:], ""], strict=True):
        if (match := _WARNING.search(line)) and not _ROUTINE.search(match[0]) and "=" not in line[:21]:
            text = re.sub(r"^warning\W*| on line \d+ ", "", match[0], flags=re.IGNORECASE)
            found[" ".join(f"{text} {following * following.startswith(' ')}".split())[:200]] = None
            if len(found) == _MOST_WARNINGS:
                break
    return [f"ngspice: {text}" for text in found]


def read_raw(path: Path) -> Reading:
    """The vectors in a binary raw file with one plot, if it is of a kind that measures can name."""
    head, _, body = path.read_bytes().partition(b"Binary:\n")
    fields, _, listing = head.decode("utf-8", errors="replace").lower().partition("\nvariables:\n")
    header = dict(re.findall(r"^([\w. ]+): *(.*?)\s*$", fields, re.MULTILINE))
    incomplete = RunFailed("ngspice's file of results is cut off", lasting=False)
    if not body:
        raise incomplete
    if (analysis := PLOTS.get(header.get("plotname", ""))) is None:
        return {}
    names = [line.split()[1] for line in listing.splitlines() if line.strip()]
    kind = np.dtype(complex if "complex" in header["flags"] else float)
    if len(body) != int(header["no. points"]) * len(names) * kind.itemsize:
        raise incomplete
    data = np.frombuffer(body, kind).reshape(-1, len(names))
    vectors = dict(zip(names, data[0] if analysis == "op" else data.T, strict=True))
    reading = {f"{analysis}.{name}": np.array(vector) for name, vector in vectors.items()}
    if "frequency" in vectors:
        reading[f"{analysis}.f"] = np.array(vectors["frequency"].real)
    s = {
        m.groups(): v for name, v in vectors.items() if (m := re.fullmatch(r"(?:v\()?s_(\d+)_(\d+)\)?", name))
    }
    if analysis == "sp" and s:
        ports = [str(port + 1) for port in range(round(len(s) ** 0.5))]
        reading["sp.s"] = np.array([[s[i, j] for j in ports] for i in ports]).transpose(2, 0, 1)
    return reading
