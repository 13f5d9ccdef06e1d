"""The verdict on a design's stability, as results report it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from hbopt.errors import warn
from hbopt.results import Table
from hbopt.units import engineering


@dataclass(frozen=True)
class Stability:
    """Whether a circuit stays at the solution that was reported for it.

    Attributes
    ----------
    stable : bool or None
        None where it cannot be told, or was not checked; `note` then says why.
    state : str
        What is unstable, such as "the operating point".
    frequency, growth : float or None
        Of the least damped mode that grows: its frequency in Hz, which is 0 for one that runs away without
        oscillating, and its rate of growth in 1/s.
    devices : tuple of str
        The elements that take part in that mode, the active ones first.
    note : str
        What limits the verdict.
    warnings : tuple of str
        Folds and second solutions of the steady state.
    """

    stable: bool | None = None
    state: str = ""
    frequency: float | None = None
    growth: float | None = None
    devices: tuple[str, ...] = ()
    note: str = ""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of_all(cls, verdicts: Iterable[Stability]) -> Stability:
        """The verdict on a design that needs all of these to be stable."""
        verdicts = list(verdicts)
        worst = min(verdicts, key=lambda own: ((False, None, True).index(own.stable), not own.note))
        return replace(
            worst, warnings=tuple(dict.fromkeys(text for own in verdicts for text in own.warnings))
        )

    def at(self, place: str) -> Stability:
        """The same, said of one bench, corner or point of a sweep."""
        if not place:
            return self
        return replace(
            self,
            state=self.state and f"{self.state} at {place}",
            note=f"at {place}, {self.note}" if self.stable is None else self.note,
            warnings=tuple(f"at {place}, {text}" for text in self.warnings),
        )

    def __str__(self) -> str:
        if self.stable is not False:
            return ("yes" if self.stable else "not known") + (f": {self.note}" if self.note else "")
        return f"no: {self.cause}"

    @property
    def cause(self) -> str:
        """How an unstable design fails, in words."""
        what = (
            f"oscillates at {engineering(self.frequency, 'Hz')}"
            if self.frequency
            else "latches or runs away, by a real pole"
        )
        through = f", through {', '.join(self.devices)}" if self.devices else ""
        return f"{self.state} is unstable: it {what}{through}"

    def warn(self, advice: str = "") -> None:
        """Warn of an unstable design, and of its other steady states."""
        if self.stable is False:
            warn(f"{self.cause}. {advice or 'The built circuit will not give these results'}")
        for text in self.warnings:
            warn(text)

    def tables(self) -> list[Table]:
        """What a result shows of it: nothing, where no check was called for."""
        rows = [("Stable", str(self)), *(("Steady states", text) for text in self.warnings)]
        return [] if self in (UNCHECKED, BLACK_BOX) else [Table("Stability", (), rows)]

    def to_dict(self) -> dict[str, Any]:
        """The keys `stable` and `stability`."""
        details = {
            "state": self.state or None,
            "frequency": self.frequency,
            "growth": self.growth,
            "devices": list(self.devices),
            "note": self.note or None,
            "warnings": list(self.warnings),
        }
        return {"stable": self.stable, "stability": details}


UNCHECKED = Stability(note="the check is turned off")
BLACK_BOX = Stability(note="only circuits that hbopt simulates itself are checked")
