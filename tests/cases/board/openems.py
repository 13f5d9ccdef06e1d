"""Write board.ref.json: microstrip discontinuities on 0.635 mm of alumina, solved by openEMS.

Run it with the Python that has openEMS's bindings; on Debian that is /usr/bin/python3. Sizes are in millimetres.
Each result is the column of S for port 1, at the discontinuity's edges and in each line's own impedance.
"""

import contextlib
import json
import tempfile
from pathlib import Path

import numpy as np
from CSXCAD import ContinuousStructure
from openEMS import openEMS

np.float, np.int = float, int  # Debian's bindings still use these

H, ER, W, FINE, COARSE, REACH = 0.635, 9.8, 0.6, 0.1, 0.35, 8.0
F = np.array([4e9, 8e9, 12e9])
A = W / 2
FAN = np.radians(np.linspace(-30, 30, 13))
VERTEX = -A / np.tan(FAN[-1])

# Each has its arms (axis, side, width, distance of its edge from the origin), and a polygon of metal.
SQUARE = [(-A, -A), (A, -A), (A, A), (-A, A)]
WEST, EAST, NORTH, SOUTH = (0, -1, W, A), (0, 1, W, A), (1, 1, W, A), (1, -1, W, A)
STRUCTURES = {
    "line": ([WEST, EAST], SQUARE),
    "tee": ([WEST, EAST, NORTH], SQUARE),
    "wide_tee": ([(0, -1, W, 0.6), (0, 1, W, 0.6), (1, 1, 1.2, A)], [(2 * x, y) for x, y in SQUARE]),
    "cross": ([WEST, NORTH, EAST, SOUTH], SQUARE),
    "bend": ([WEST, NORTH], SQUARE),
    "mitre": ([WEST, NORTH], [(-A, -A), (A, A), (-A, A)]),
    "gap": ([(0, -1, W, 0.1), (0, 1, W, 0.1)], []),
    "via": ([(0, -1, W, 0.0)], [(0, -A), (A, -A), (A, A), (0, A)]),
    "stub": (
        [(0, -1, W, 0.0)],
        [(0, -A), *zip(VERTEX + 2.5 * np.cos(FAN), 2.5 * np.sin(FAN), strict=True), (0, A)],
    ),
}


def mesh_lines(name, arms, axis):
    """At an edge of metal, a third of a cell lies inside and two thirds outside."""
    lines = [
        side * (width / 2 + k * FINE / 3)
        for own, _, width, _ in arms
        if own != axis
        for side in (-1, 1)
        for k in (-1, 2)
    ]
    if name == "gap" and axis == 0:
        lines += [side * (0.1 + k * FINE / 3) for side in (-1, 1) for k in (1, -2)]
    if name == "via":
        lines += list(np.arange(-2, 3) * 0.09) + [A - FINE / 3, A + 2 * FINE / 3] * (axis == 0)
    if name == "stub":
        lines += (
            list(np.arange(0, 2.2, 0.1))
            if axis == 0
            else [side * y for y in np.arange(0.467, 1.5, 0.1) for side in (-1, 1)]
        )
    ends = [REACH if any(arm[:2] == (axis, side) for arm in arms) else 5.5 for side in (-1, 1)]
    return [-ends[0], 0.0, *lines, ends[1]]


def solve(name, arms, polygon):
    fdtd, shapes = openEMS(NrTS=3000, EndCriteria=1e-4), ContinuousStructure()
    fdtd.SetGaussExcite(12e9, 14e9)
    fdtd.SetBoundaryCond(["PML_8"] * 4 + ["PEC", "MUR"])
    fdtd.SetCSX(shapes)
    grid = shapes.GetGrid()
    grid.SetDeltaUnit(1e-3)
    for axis in (0, 1):
        grid.AddLine(axis, mesh_lines(name, arms, axis))
        grid.SmoothMeshLines(axis, COARSE, 1.4)
    grid.AddLine(2, [0, H - FINE, H, H + FINE, 4.0])
    grid.SmoothMeshLines(2, 0.5, 1.4)
    shapes.AddMaterial("alumina", epsilon=ER).AddBox([-REACH, -REACH, 0], [REACH, REACH, H])
    metal = shapes.AddMetal("metal")
    if polygon:
        metal.AddPolygon(np.array(polygon).T, 2, H, priority=10)
    if name == "via":
        metal.AddCylinder([0, 0, 0], [0, 0, H], 0.205, priority=10)
    ports = []
    for k, (axis, side, width, edge) in enumerate(arms):
        order = [axis, 1 - axis, 2]
        start, stop = (
            np.array([side * REACH, -width / 2, H])[order],
            np.array([side * edge, width / 2, 0])[order],
        )
        options = {"excite": -1 * (k == 0), "FeedShift": 3.0, "MeasPlaneShift": 5.5, "priority": 10}
        ports.append(fdtd.AddMSLPort(k + 1, metal, start, stop, "xy"[axis], "z", **options))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fdtd.Run(folder, verbose=0, numThreads=1)
        for port, arm in zip(ports, arms, strict=True):
            port.CalcPort(folder, F, ref_plane_shift=REACH - arm[3])
    column = [p.uf_ref / ports[0].uf_inc * np.sqrt(ports[0].Z_ref.real / p.Z_ref.real) for p in ports]
    return np.round(np.stack([np.real(column), np.imag(column)], axis=-1), 4).tolist()


if __name__ == "__main__":
    target = Path(__file__).resolve().with_name("board.ref.json")
    rows = [f'"source": "openEMS 0.0.35", "frequencies": {F.tolist()}']
    for name, structure in STRUCTURES.items():
        rows.append(f'"{name}": {json.dumps(solve(name, *structure))}')
        target.write_text("{" + ",\n".join(rows) + "}\n")
