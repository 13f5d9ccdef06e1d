"""What the standard's header files declare: constants and disciplines (Verilog-AMS 2.4, annex D)."""

from __future__ import annotations

import math

_MATHEMATICAL = {
    "E": math.e, "LOG2E": 1 / math.log(2), "LOG10E": math.log10(math.e), "LN2": math.log(2),
    "LN10": math.log(10), "PI": math.pi, "TWO_PI": math.tau, "PI_2": math.pi / 2, "PI_4": math.pi / 4,
    "1_PI": 1 / math.pi, "2_PI": 2 / math.pi, "2_SQRTPI": 2 / math.sqrt(math.pi), "SQRT2": math.sqrt(2),
    "SQRT1_2": math.sqrt(0.5),
}  # fmt: skip
_EXACT = {"C": 2.99792458e8, "U0": 4e-7 * math.pi, "CELSIUS0": 273.15}
_MEASURED = ("Q", "K", "H", "EPS0")
_EDITIONS = {  # the first is the default
    "NIST1998": (1.602176462e-19, 1.3806503e-23, 6.62606876e-34, 8.854187817e-12),
    "NIST2010": (1.602176565e-19, 1.3806488e-23, 6.62606957e-34, 8.854187817e-12),
    "OLD": (1.6021918e-19, 1.3806226e-23, 6.6260755e-34, 8.85418792394420013968e-12),
    "SPICE": (1.60219e-19, 1.38062e-23, 6.62620e-34, 8.854214871e-12),
}
VOLTS_PER_KELVIN = _EDITIONS["NIST2010"][1] / _EDITIONS["NIST2010"][0]  # in $vt


def _constants() -> str:
    lines = [f"`define M_{name} {value!r}" for name, value in _MATHEMATICAL.items()]
    lines += [f"`define P_{name} {value!r}" for name, value in _EXACT.items()]
    for position, (edition, values) in enumerate(_EDITIONS.items()):
        lines += [f"`define P_{name}_{edition} {x!r}" for name, x in zip(_MEASURED, values, strict=True)]
        chosen = [f"`define P_{name} `P_{name}_{edition}" for name in _MEASURED]
        lines += [f"`ifdef PHYSICAL_CONSTANTS_{edition}", *chosen, "`endif"] if position else chosen
    return "\n".join(lines)


#: The text of each header that a model may include without having it. Disciplines are always declared.
HEADERS = {
    **dict.fromkeys(("constants.vams", "constants.h", "constants.va"), _constants()),
    **dict.fromkeys(("disciplines.vams", "disciplines.h", "disciplines.va", "discipline.h"), ""),
}

#: The access functions of each discipline: that of its potential, and that of its flow.
DISCIPLINES = {
    "electrical": ("V", "I"), "voltage": ("V", ""), "current": ("", "I"), "thermal": ("Temp", "Pwr"),
    "magnetic": ("MMF", "Phi"), "kinematic": ("Pos", "F"), "kinematic_v": ("Vel", "F"),
    "rotational": ("Theta", "Tau"), "rotational_omega": ("Omega", "Tau"),
}  # fmt: skip
NATURES = {
    "Voltage": "V", "Current": "I", "Charge": "Q", "Flux": "Phi", "Temperature": "Temp", "Power": "Pwr",
    "Magneto_Motive_Force": "MMF", "Position": "Pos", "Velocity": "Vel", "Force": "F", "Angle": "Theta",
    "Angular_Velocity": "Omega", "Angular_Force": "Tau",
}  # fmt: skip
