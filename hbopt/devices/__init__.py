"""Device equations, one file for each family. Importing this package registers them all."""

from hbopt.devices import behavioural, controlled, passive, sources, switches, touchstone, tuner  # noqa: F401
from hbopt.devices.base import DEVICES
from hbopt.devices.lines import coupled, discontinuities, ideal, microstrip, planar, waveguide  # noqa: F401
from hbopt.devices.semiconductors import angelov, bjt, diode, junction_fets, materka, mos, vbic, vdmos  # noqa: F401

# Names that mean something else on a `.model` card than on an element, by device.
MODEL_ALIASES: dict[str, dict[str, str]] = {
    name: {"m": "mj"} for name in ("diode", "jfet", "curtice", "vdmos")
}

BUILT_IN = frozenset(DEVICES)

__all__ = ["BUILT_IN", "DEVICES", "MODEL_ALIASES"]
