"""A circuit's periodic steady state, with the analyses that build on it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeAlias

from hbopt.compiler.assemble import Assembler
from hbopt.compiler.graph import Expr, Scalar
from hbopt.compiler.workspace import Workspace
from hbopt.netlist.cards import HarmonicBalanceCard
from hbopt.simulator.balance.adjoint import Adjoint, tapped
from hbopt.simulator.balance.equations import Stage
from hbopt.simulator.balance.harmonic import Harmonic
from hbopt.simulator.network.parameters import ParameterScope

#: Adds the steps for one measure's gradient, given its derivatives with respect to `Periodic.leaves`.
Gradient: TypeAlias = Callable[[Mapping[Expr, Scalar]], list[Scalar]]


class Periodic:
    """Harmonic balance and what builds on it, as one part of a program."""

    def __init__(self, space: Workspace, scope: ParameterScope, card: HarmonicBalanceCard, at: str) -> None:
        self.harmonic = Harmonic(space, scope, card, at)

    def leaves(self) -> Collection[Expr]:
        """The results that measures are made of, whose derivatives come from adjoint solutions."""
        return tapped(self.harmonic)

    def emit(
        self,
        program: Assembler,
        stages: list[Stage],
        leaves: Collection[Expr],
        wrt: Sequence[Expr],
        fast: bool,
    ) -> Gradient:
        """Add the steps that give `leaves` their values. Gradients are by the parameters `wrt`."""
        stage = self.harmonic.emit(program, stages, leaves)
        return Adjoint(self.harmonic, stage, program, wrt, fast).gradient
