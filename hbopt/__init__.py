"""Yield optimization, fitting, sizing and tuning of RF and analog circuits.

    study = hbopt.Study.load("doubler.toml")
    best = study.optimize_yield(seed=1)
    print(study.monte_carlo(100_000, at=best.design, seed=2))

The numerical methods also stand alone in `hbopt.optimize`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hbopt.errors import HboptError, HboptWarning, InputError, SolveError

if TYPE_CHECKING:
    from hbopt import optimize
    from hbopt.api import Study
    from hbopt.devices.python.user import device
    from hbopt.models.base import Model
    from hbopt.models.function import FunctionModel
    from hbopt.netlist import Circuit
    from hbopt.results import Progress, Result
    from hbopt.simulator.run.simulate import simulate
    from hbopt.simulator.run.transfer import transfer_function
    from hbopt.tasks.mapping.space_map import SpaceMapping
    from hbopt.tasks.montecarlo.result import MonteCarlo

__version__ = "0.1.0"

__all__ = [
    "Circuit",
    "FunctionModel",
    "HboptError",
    "HboptWarning",
    "InputError",
    "Model",
    "MonteCarlo",
    "Progress",
    "Result",
    "SolveError",
    "SpaceMapping",
    "Study",
    "device",
    "optimize",
    "simulate",
    "transfer_function",
]

# Each name is imported on first use, so that `import hbopt` itself loads nothing heavy.
_HOMES = {
    "Circuit": "netlist",
    "FunctionModel": "models.function",
    "Model": "models.base",
    "MonteCarlo": "tasks.montecarlo.result",
    "Progress": "results",
    "Result": "results",
    "SpaceMapping": "tasks.mapping.space_map",
    "Study": "api",
    "device": "devices.python.user",
    "simulate": "simulator.run.simulate",
    "transfer_function": "simulator.run.transfer",
}

if not TYPE_CHECKING:  # a type checker would otherwise accept every misspelt name

    def __getattr__(name: str) -> Any:
        if name == "optimize":
            return importlib.import_module("hbopt.optimize")
        if name not in _HOMES:
            raise AttributeError(f"module 'hbopt' has no attribute '{name}'")
        return getattr(importlib.import_module(f"hbopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
