"""Move a nominal design onto the values that its discrete variables can take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hbopt.errors import SolveError, warn
from hbopt.models.base import Array, Model
from hbopt.optimize.trust_region.discrete import search_discrete
from hbopt.results import Progress
from hbopt.study.specs import Errors
from hbopt.tasks.arguments import Relay
from hbopt.tasks.design_errors import DesignErrors
from hbopt.tasks.nominal.global_search import is_simulated_here
from hbopt.tasks.nominal.result import NominalDesign


def on_parts(
    found: NominalDesign, model: Model, *, gradient: str | None, threads: int | None, relay: Relay
) -> NominalDesign:
    """The best design near `found`, by the same norm, whose discrete variables are on their values."""
    study, space = found.study, found.study.space
    if not (choices := space.choices):
        return found
    u = space.to_unit([found.design[name] for name in space.names]).clip(0, 1)
    errors = Errors(study.specs, model.outputs, aim=found.method != "minimax")
    chosen = errors.required if errors.required.any() else ~errors.required
    problem = DesignErrors(study, model, errors, chosen, gradient=gradient, threads=threads)
    if found.held:  # weighted up to the margin of the rest, a held spec no longer hides what they gain
        now = errors(found.response.values)
        held = [k for k, spec in enumerate(study.specs) if spec.name in found.held]
        rest = now[chosen & ~np.isin(errors.spec, held)].max()
        for own in (errors.spec == k for k in held):
            errors.weight[own] *= rest / now[own & chosen].max()
    history = list(found.history)

    def stop(point: Array, merit: float) -> bool:
        design = space.design(space.from_unit(point))
        history.append(Progress(found.method, len(history) + 1, None, "choosing parts", merit, design))
        return relay(history[-1])

    if not relay.stopped:
        u = search_discrete(
            problem,
            lambda points: problem.at(points, slopes=False)[0],
            found.merit,
            u,
            choices,
            cheap=is_simulated_here(model),
            stop=stop,
        )
    design = space.bought(u)
    batch = model.evaluate(study.point(model, design)[None], threads=threads)
    if not batch.ok[0]:
        raise SolveError(
            f"no design on the variables' values could be solved: {batch.failures.get(0, 'no result')}"
        )
    response, limiting = study.response(model, batch.values[0]), found.limiting
    if found.specs_met and not response.specs_met:
        warn(
            "continuous values meet the specs, but no design was found on the values that the variables can take"
        )
    if limiting and not found.held:
        limiting = [study.specs[errors.spec[chosen][errors(response.values)[chosen].argmax()]].name]
    return replace(
        found,
        design=design,
        continuous=found.design,
        response=response,
        limiting=limiting,
        history=history,
        iterations=found.iterations + len(history) - len(found.history),
        evaluations=found.evaluations + problem.model.evaluations + 1,
        converged=found.converged and not relay.stopped,
    )
