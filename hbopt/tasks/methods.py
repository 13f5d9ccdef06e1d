"""The nominal optimizers by name, and the choice among them."""

from __future__ import annotations

import importlib
import inspect
from functools import partial
from typing import TYPE_CHECKING, Any

from hbopt.errors import InputError, suggest
from hbopt.tasks.confirm import warn_of
from hbopt.tasks.stabilize import stable_optimum

if TYPE_CHECKING:
    from hbopt.results import Callback
    from hbopt.study.definition import Definition
    from hbopt.tasks.optimum import Optimum

#: The module and the function that serve each method.
METHODS = {
    **dict.fromkeys(("minimax", "l1", "huber"), ("nominal.optimize", "optimize_nominal")),
    **dict.fromkeys(("newton", "fletcher-powell", "classical-newton"), ("tuning.tune", "tune")),
    **dict.fromkeys(("gridmom", "nelder-mead"), ("sizing.size", "size")),
}


def default_method(study: Definition) -> str:
    """Gridmom where there are priorities, goals, benches, corners or an outside simulator; else minimax.

    Discrete variables also make it minimax.
    """
    ranked = len({spec.priority for spec in study.specs}) > 1 or any(spec.goal for spec in study.specs)
    discrete = any(variable.values for variable in study.variables)
    return "gridmom" if (ranked or study.subject.benched) and not discrete else "minimax"


def optimize(
    study: Definition,
    method: str | None = None,
    *,
    max_iterations: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Optimum:
    """Move the variables until the nominal design meets the specs as well as it can.

    "minimax" makes the worst margin as large as it can be; "l1" and "huber" give up on outliers.
    "newton", "fletcher-powell" and "classical-newton" tune a response to its targets by least squares.
    "gridmom" and "nelder-mead" meet the specs by priority, and need no gradients.
    `options` go to the method: `gradient`, `max_evaluations` and others, as the manual lists them.
    """
    method = default_method(study) if method is None else method.lower().replace("_", "-")
    if method not in METHODS:
        hint = suggest(method, METHODS) or f"; choose from {', '.join(METHODS)}"
        raise InputError(f"there is no method '{method}'{hint}")
    if not study.variables:
        raise InputError("there is nothing to optimize: the study has no [variables]", study.where())
    if not study.specs:
        raise InputError("there is nothing to aim for: the study has no [specs]", study.where())
    module, name = METHODS[method]
    if name == "size":
        study.require_continuous(method, "use minimax, l1 or huber")
    function = getattr(importlib.import_module(f"hbopt.tasks.{module}"), name)
    options = {key: value for key, value in options.items() if value is not None}
    accepted = inspect.signature(function).parameters
    for key in options.keys() - accepted.keys():
        raise InputError(f"the method '{method}' has no option '{key}'{suggest(key, accepted)}")
    result = stable_optimum(
        study,
        partial(function, method=method, seed=seed, threads=threads, **options),
        by_priority=name == "size",
        seek=options.get("stabilize", True),
        max_iterations=max_iterations,
        callback=callback,
    )
    warn_of(result.response, sought=result.converged and options.get("stabilize", True))
    return result
