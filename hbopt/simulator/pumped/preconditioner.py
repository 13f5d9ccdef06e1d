"""Sparse factors of the nominal conversion matrix, which precondition GMRES for every outcome.

A device couples two sidebands through one harmonic of its slope. Leaving out the weak harmonics makes the factors
sparse, at the price of more iterations. Both are counted here, on the nominal circuit, and the cheapest is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, spilu, splu

from hbopt._kernels.layout import Floats, Substitution
from hbopt.simulator.pumped.sidebands import Sidebands

Complex = NDArray[np.complex128]

# What is left out: harmonics below a share of their slope's largest, and entries of the factors below one of a column
_THRESHOLDS = {0.999: 0.0, 0.1: 1e-4, 0.02: 1e-4, 3e-3: 1e-4, 1e-4: 1e-7, 1e-9: 0.0}
_MOST_ENTRIES = 6_000_000  # of factors that are worth making any denser
_MOST_ITERATIONS = 80
_FEW = 12  # iterations that are not worth a longer search
_FOR_TOLERANCES = 5  # further iterations that an outcome takes, for not being the nominal one


class Slopes:
    """The part F G(t) F^-1 of the conversion matrix, from the time samples of each term's slope to a control."""

    def __init__(
        self, sidebands: Sidebands, pairs: Sequence[tuple[int, int]], samples: Floats, shape: tuple[int, int]
    ) -> None:
        self._turns, self._shape = sidebands.turns, shape
        self._terms, self._controls = np.array(pairs, dtype=int).reshape(-1, 2).T
        self._samples = samples.reshape(len(pairs), sidebands.samples)
        self._gather = sparse.csr_array(
            (np.ones(len(pairs)), (self._terms, range(len(pairs)))), (shape[0], len(pairs))
        )
        #: Roughly, the multiplications in one product.
        self.cost = sidebands.samples * (sum(shape) * sidebands.samples.bit_length() // 2 + len(pairs))

    def __matmul__(self, controls: Complex) -> Complex:
        spectra = np.zeros((self._shape[1], self._samples.shape[1]), complex)
        spectra[:, self._turns] = controls.reshape(-1, len(self._turns))
        terms = self._gather @ (self._samples * np.fft.ifft(spectra)[self._controls])
        return np.asarray(np.fft.fft(terms)[:, self._turns].ravel())

    def matrix(self, threshold: float = 0.0) -> Any:
        """As a sparse matrix, without the harmonics below this share of their slope's largest."""
        count, length = len(self._turns), self._samples.shape[1]
        harmonics = np.fft.fft(self._samples, norm="forward")
        sizes = np.abs(harmonics)
        slope, harmonic = np.nonzero(sizes > threshold * sizes.max(axis=1, keepdims=True))
        position = np.full(length, -1)
        position[self._turns] = range(count)
        reached = position[(harmonic[:, None] + self._turns) % length]
        pair, column = np.nonzero(reached >= 0)
        rows = self._terms[slope[pair]] * count + reached[pair, column]
        columns = self._controls[slope[pair]] * count + column
        shape = (self._shape[0] * count, self._shape[1] * count)
        return sparse.csr_array((harmonics[slope, harmonic][pair], (rows, columns)), shape)


class NominalMatrix(NamedTuple):
    """The conversion matrix at one offset, in numbers. Its rows and columns are states, each at every sideband."""

    y: Any
    b: Any
    slopes: Slopes
    d: Any

    def times(self, x: Complex) -> Complex:
        return np.asarray(self.y @ x + self.b @ (self.slopes @ (self.d @ x)))

    def assembled(self, threshold: float = 0.0) -> Any:
        return self.y + self.b @ self.slopes.matrix(threshold) @ self.d


class Factors:
    """The LU factors of a matrix, with its weak couplings left out. Raises RuntimeError if that is singular."""

    def __init__(self, matrix: NominalMatrix, threshold: float) -> None:
        self.threshold, whole = threshold, matrix.assembled(threshold)
        largest = abs(whole).max(axis=1).toarray().ravel()
        if not (np.isfinite(largest).all() and largest.all()):
            raise RuntimeError("singular")
        self._scales = 1 / largest
        scaled = sparse.csc_array(sparse.diags_array(self._scales) @ whole)
        options: dict[str, Any] = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3}
        least = _THRESHOLDS[threshold]
        self._lu = spilu(scaled, least, drop_rule="basic", **options) if least else splu(scaled, **options)
        self.entries = self._lu.L.nnz + self._lu.U.nnz
        self.iterations = self.iterations_for(matrix)

    def iterations_for(self, matrix: NominalMatrix, most: int = _MOST_ITERATIONS) -> int:
        """The steps of GMRES with these factors, on a right side that favours nothing; `most` if there are more."""
        size, steps = len(self._scales), list[float]()
        operator = LinearOperator(
            (size, size), lambda x: self._lu.solve(self._scales * matrix.times(x)), dtype=complex
        )
        start = self._lu.solve(np.exp(1j * np.arange(size) ** 2.0))
        with np.errstate(all="ignore"):
            gmres(
                operator,
                start,
                rtol=1e-8,
                restart=most,
                maxiter=1,
                callback=steps.append,
                callback_type="pr_norm",
            )
        return len(steps)

    def cost(self, matrix: NominalMatrix) -> float:
        steps = self.iterations + _FOR_TOLERANCES
        each = self.entries + matrix.slopes.cost + matrix.y.nnz + steps * len(self._scales)
        return float(steps * each) if self.iterations < _MOST_ITERATIONS else np.inf

    def substitutions(self, sidebands: int) -> list[Substitution]:
        """The engine's tables, for the matrix and for its conjugate transpose."""
        lu, ones = self._lu, np.ones(len(self._scales))
        rows, columns = np.argsort(lu.perm_r), np.argsort(lu.perm_c)
        left, right = ((k // sidebands * sidebands + k).astype(np.int32) for k in (rows, columns))
        return [
            Substitution(left, self._scales[rows], right, ones, *_sweeps(lu.L, lu.U)),
            Substitution(right, ones, left, self._scales[rows], *_sweeps(lu.U.conj().T, lu.L.conj().T)),
        ]


def _sweeps(lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    """The rows that give each unknown from its right side, in its own place, and from the unknowns before it."""
    parts = []
    for triangle in (lower, upper):
        diagonal = triangle.diagonal()
        rest = triangle - sparse.diags_array(diagonal)
        parts.append(sparse.diags_array(1 / diagonal) @ (sparse.eye_array(len(diagonal)) - rest))
    both = sparse.csr_array(sparse.vstack(parts))
    both.sort_indices()
    return both.indptr.astype(np.int32), both.indices.astype(np.int32), both.data.astype(complex)


def factors_for(matrix: NominalMatrix, earlier: Factors | None) -> Factors | None:
    """The factors of the offset before, if they serve, or else new ones. None if the matrix is singular."""
    if earlier is not None:
        allowed = earlier.iterations + 2 + earlier.iterations // 4
        if earlier.iterations_for(matrix, allowed + 1) <= allowed:
            return earlier
    best, least = None, np.inf
    for threshold in _THRESHOLDS:
        if earlier is not None and threshold > earlier.threshold:
            continue
        try:
            factors = Factors(matrix, threshold)
        except RuntimeError:
            continue
        cost = factors.cost(matrix)
        if cost <= least:
            best, least = factors, cost
        elif best is not None and best.iterations <= _FEW:
            break
        is_enough = earlier is not None and factors.iterations <= earlier.iterations + 2
        if is_enough or factors.iterations <= 4 or factors.entries > _MOST_ENTRIES:
            break
    return best
