"""Device equations, one file for each family. Importing this package registers them all."""

from hbopt.devices import behavioural, controlled, passive, sources, touchstone  # noqa: F401
from hbopt.devices.base import DEVICES
from hbopt.devices.lines import coupled, ideal, microstrip, waveguide  # noqa: F401
from hbopt.devices.semiconductors import angelov, bjt, diode, junction_fets, materka, mos, vbic  # noqa: F401

# Names that mean something else on a `.model` card than on an element, by device.
MODEL_ALIASES: dict[str, dict[str, str]] = {"diode": {"m": "mj"}, "jfet": {"m": "mj"}, "curtice": {"m": "mj"}}

BUILT_IN = frozenset(DEVICES)

__all__ = ["BUILT_IN", "DEVICES", "MODEL_ALIASES"]
