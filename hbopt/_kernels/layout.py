"""What Python hands to the engine. Tables are rows of 32-bit integers, in the order of the engine's structs.

An address counts cells of the workspace, and a cell holds one number for each lane.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Rows: TypeAlias = Sequence[Sequence[int]]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int32]

_OPERATIONS = """add sub mul mul_add mul_sub sub_mul div gate gate_add where less less_equal min max
    atan2 copy neg abs sqrt exp log sin cos tanh floor accumulate"""
OPCODES = {name: code for code, name in enumerate(_OPERATIONS.split())}

RUN, CLEAR, CHECK, SOLVE, ADJOINT = range(5)  # kinds of step
SOLVED, UNSOLVED, BAD_PIVOT = range(3)  # what became of an outcome

#: Line k of a real signal is alpha Z[a] + beta conj(Z[b]), where Z is the half-length complex transform.
BIN = np.dtype([("alpha", np.complex128), ("beta", np.complex128), ("a", np.int64), ("b", np.int64)])


class Spectra(NamedTuple):
    """Addresses of a balance's arrays by frequency. A complex one is its real parts, then its imaginary."""

    omega: int
    sources: int
    w: int
    flows: int
    charges: int
    w_seeds: int
    flow_seeds: int
    multipliers: int
    flow_weights: int


@dataclass(frozen=True)
class Transform:
    """The tables of the FFT between a set of spectral lines and their time samples."""

    samples: int
    twiddles: NDArray[np.complex128]
    bins: NDArray[np.void]  # the lines first, then their other differences and sums
    differences: Integers  # [k, l]: the bin of line k minus line l
    sums: Integers


@dataclass(frozen=True)
class Structure:
    """The Jacobian by blocks, one for each pair of an equation and an unknown, and how to factor it."""

    blocks: Rows  # row, column, address of A's entry or -1, first and last part
    parts: Rows  # address of B's entry, slope
    pivots: (
        Rows  # unknown, block, first and last link, blocks used so far; none if the matrix is factored whole
    )
    links: Rows  # unknown, lower block, upper block
    targets: Sequence[int]  # for each pivot and each pair of its links, the block that they update
    factor_in_lanes: bool
    patience: int  # iterations on old factors that cost as much as new ones


@dataclass(frozen=True)
class BalancePlan:
    """One problem A w + B flows(w) + s = 0."""

    frequencies: int
    unknowns: int
    flow_count: int
    spectra: Spectra
    transform: Transform
    structure: Structure
    a: Rows  # row, unknown, address
    b: Rows  # row, flow, address
    devices: Rows  # ranges of controls, terms and slopes; loops for the values, the slopes and the adjoint
    controls: Rows  # unknown, samples; a junction's thermal, critical and breakdown voltages, or -1
    terms: Rows  # flow, whether it is a charge, samples
    slopes: Rows  # term, control, samples as computed and as kept, sign of a shunt across it or 0
    previous: int  # the balance whose solution is a good start, or -1


@dataclass(frozen=True)
class Program:
    """Everything that turns one row of inputs into one row of outputs."""

    code: Integers  # opcode; then address, step and strip mask of the result and of three operands
    steps: Rows  # kind, count, start, stop, strip
    inputs: Sequence[int]
    outputs: Sequence[int]
    memory: int
    constant_addresses: Integers
    constant_values: Floats
    balances: Sequence[BalancePlan]


@dataclass(frozen=True)
class Predictor:
    """Where Newton's method starts: a polynomial in (x - center) * reach for each balance.

    Without coefficients each row is solved from a cold start or, if `chained`, from the row before.
    """

    center: Floats
    reach: Floats
    tolerance: float
    monomials: Rows = ((0, 0),)  # each is an earlier one times a parameter; the first is the constant
    coefficients: Sequence[Floats] = field(default_factory=tuple)
    factors: Sequence[tuple[Floats, Integers] | None] = field(default_factory=tuple)
    chained: bool = False
    patience: float = 1.0  # a factor on each balance's own
