"""Five-pole filters of 1 % bandwidth whose fine models are off tune, with stray couplings and noise."""

import tomllib

import numpy as np

from hbopt import Circuit, Study
from tests.helpers.paths import FAULTS

FOLDER = FAULTS / "detuned_filter"


def detuned(seed, together, apart, noise):
    """A study and its fine model. All resonators move by up to `together` bandwidths, and each by up to `apart`."""
    tables, text = tomllib.loads((FOLDER / "s.toml").read_text()), (FOLDER / "c.cir").read_text()
    study = Study(Circuit.parse(text), **{key: tables[key] for key in ("measures", "specs", "variables")})
    rng = np.random.default_rng(seed)
    shifts = np.clip(rng.uniform(-together, together) + rng.uniform(-apart, apart, 5), -3, 3)
    for k, shift in enumerate(shifts, 1):
        text = text.replace(f"(f{k}*1)", f"(f{k}*{1 + shift / 100})")
        text = text.replace(f"k{k}*1.0}}", f"k{k}*{rng.uniform(0.92, 1.08)}}}")
    strays = "KX L1 L3 {}\nKY L2 L4 {}\n".format(*rng.uniform(-3e-4, 3e-4, 2))
    probes = {name: name for name in ("sp.s(1,1)", "sp.s(2,1)")}
    model = Study(Circuit.parse(text.replace(".sp", strays + ".sp")), measures=probes).model(
        study.space.names
    )

    def fine(x):
        values = model.evaluate(np.array([x]), threads=1).values[0]
        values = values + noise * rng.normal(size=values.size) / np.sqrt(2)
        s = {name: output.take(values) for name, output in model.outputs.items()}
        return s | {"s11": 20 * np.log10(abs(s["sp.s(1,1)"])), "s21": 20 * np.log10(abs(s["sp.s(2,1)"]))}

    return study, fine
