"""What minimax, l1 and Huber return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from hbopt.results import Table
from hbopt.tasks.optimum import Optimum

if TYPE_CHECKING:
    from hbopt.optimize.trust_region.loop import Merit


@dataclass(kw_only=True, repr=False, eq=False)
class NominalDesign(Optimum):
    """A design by minimax, l1 or Huber. It has the attributes of `Optimum`, and these.

    Attributes
    ----------
    limiting : list of str
        After minimax, the specs that keep the least margin from growing, the one most to blame first.
    held : list of str
        The specs that could gain no margin, and were held while the others gained more.
    continuous : dict or None
        With discrete variables, the design before they were put on their values.

    Examples
    --------
    >>> study.optimize("minimax").limiting
    """

    limiting: list[str]
    held: list[str]
    continuous: dict[str, float] | None = None
    merit: Callable[[], Merit]  # makes the norm that was minimized

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {key: getattr(self, key) for key in ("limiting", "held", "continuous")}

    def tables(self) -> list[Table]:
        summary, *others = super().tables()
        own = (("Limited by", self.limiting), ("Held, as it gains no more", self.held))
        rows = [(label, ", ".join(names)) for label, names in own if names]
        return [replace(summary, rows=[*summary.rows, *rows]), *others]
