"""The numerical methods on their own: plain arrays and callables in, SciPy's `OptimizeResult` out.

Each name is imported when it is first used.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hbopt.optimize.annealing.tree_anneal import tree_anneal
    from hbopt.optimize.constrained.gridmom import gridmom
    from hbopt.optimize.constrained.nelder_mead import nelder_mead
    from hbopt.optimize.mapping.space_map import space_map
    from hbopt.optimize.newton.fletcher_powell import fletcher_powell
    from hbopt.optimize.newton.newton_lm import newton_lm
    from hbopt.optimize.trust_region.generalized_lp import generalized_lp
    from hbopt.optimize.trust_region.huber import huber
    from hbopt.optimize.trust_region.minimax import minimax
    from hbopt.optimize.trust_region.one_sided_l1 import one_sided_l1

__all__ = [
    "fletcher_powell",
    "generalized_lp",
    "gridmom",
    "huber",
    "minimax",
    "nelder_mead",
    "newton_lm",
    "one_sided_l1",
    "space_map",
    "tree_anneal",
]

_FOLDERS = {
    "fletcher_powell": "newton",
    "generalized_lp": "trust_region",
    "gridmom": "constrained",
    "huber": "trust_region",
    "minimax": "trust_region",
    "nelder_mead": "constrained",
    "newton_lm": "newton",
    "one_sided_l1": "trust_region",
    "space_map": "mapping",
    "tree_anneal": "annealing",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_FOLDERS[name]}.{name}"), name)


def __dir__() -> list[str]:
    return __all__
