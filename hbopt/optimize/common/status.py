"""Why a search ended: one enumeration for all methods."""

from __future__ import annotations

from enum import Enum


class Status(Enum):
    """The reason that a search ended. Its value is a message for people."""

    CONVERGED = "converged"
    KKT = "the first-order (KKT) conditions hold"
    RESOLVED = "no better point at the finest resolution"
    ITERATION_LIMIT = "reached the iteration limit"
    EVALUATION_LIMIT = "the limit on evaluations was reached"
    BLOCKED = "stopped next to points that cannot be evaluated"
    INFEASIBLE = "the search ended where the constraints cannot be met"
    UNDEFINED = "no point that was tried has finite values"
    STOPPED = "stopped on request"

    @property
    def converged(self) -> bool:
        return self in (Status.CONVERGED, Status.KKT, Status.RESOLVED)


#: The message of each status. A family of methods words some of them for its own case.
MESSAGES = {status: status.value for status in Status}
