"""The roots of det(G + s C), by interpolation on the unit circle (Vlach and Singhal, 1983).

The determinant is a polynomial in s, and the discrete Fourier transform of its values on the unit circle
gives the coefficients. One circle resolves only those that are large on it, so the frequency scale moves up
and down until each coefficient has been seen at its best; rows and columns are scaled anew at each radius.
Repeating every transform with the entries' last digits changed tells coefficients from rounding noise.

The roots of a polynomial are far more sensitive to its coefficients than a circuit's are to its elements.
They are therefore refined on the determinant itself, by Aberth's simultaneous iteration.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_EPSILON = float(np.finfo(float).eps)
_SIGNIFICANT = 100.0  # times its noise
_BEYOND = math.log(1e14)  # how far past the last root to look for another
_NEAR, _FAR = math.log(3.0), math.log(1e4)  # steps of the radius
_POLISHES = 150
_CELLS = 2_000_000  # matrix entries in memory at a time


class Roots(NamedTuple):
    """The roots of a determinant. `doubt` is the largest relative change that the last refinement still made."""

    values: Complexes
    doubt: float


def shaken(matrices: Reals, seed: int) -> Reals:
    """The matrices with other rounding errors."""
    return matrices * (1 + 4 * _EPSILON * np.random.default_rng(seed).uniform(-1, 1, matrices.shape))


def _balanced(matrices: Reals, radius: float) -> tuple[Reals, float]:
    """G and C with rows and columns near unit size at |s| = radius, and the log of the factor removed."""
    sizes = np.abs(matrices[0]) + radius * np.abs(matrices[1])
    rows, columns = np.ones((2, len(sizes)))
    for _ in range(8):
        rows = 1 / (sizes @ columns)
        columns = 1 / (rows @ sizes)
    rows, columns = np.exp2(np.rint(np.log2([rows, columns])))
    return matrices * rows[:, None] * columns, -float(np.log(rows).sum() + np.log(columns).sum())


def _stacks(matrices: Reals, points: Complexes) -> Any:
    for part in np.array_split(points, min(1 + points.size * matrices[0].size // _CELLS, points.size)):
        yield matrices[0] + part[:, None, None] * matrices[1]


def _log_determinants(matrices: Reals, points: Complexes) -> Complexes:
    parts = map(np.linalg.slogdet, _stacks(matrices, points))
    return np.concatenate([size + 1j * np.angle(sign) for sign, size in parts])


def blocks(matrices: Reals) -> list[Reals] | None:
    """The diagonal blocks of the block-triangular form; None if the pattern alone makes it singular.

    The determinant is their product. The stages of a cascade come apart, so equal stages give equal roots.
    """
    from scipy.sparse import csgraph, csr_matrix

    pattern = (matrices != 0).any(axis=0)
    columns = csgraph.maximum_bipartite_matching(csr_matrix(pattern), perm_type="column")
    if (columns < 0).any():
        return None
    count, labels = csgraph.connected_components(csr_matrix(pattern[:, columns]), connection="strong")
    members = (np.flatnonzero(labels == k) for k in range(count))
    parts = [matrices[:, rows[:, None], columns[rows]] for rows in members]
    swaps = np.triu(columns[:, None] > columns).sum()
    return [*parts, np.array([[[(-1.0) ** swaps]], [[0.0]]])]  # the last is the permutation's sign


def log_determinant(parts: list[Reals], points: Complexes) -> Complexes:
    """The logarithm of the product of these blocks' determinants."""
    total = np.zeros(points.size, complex)
    decades = np.rint(np.log10(np.abs(points)))
    for part in parts:
        if len(part[0]) == 1:
            total += np.log(part[0, 0, 0] + points * part[1, 0, 0])
            continue
        for decade in np.unique(decades):
            scaled, factor = _balanced(part, 10.0**decade)
            total[decades == decade] += _log_determinants(scaled, points[decades == decade]) + factor
    return total


class _Coefficients:
    """The sign and the logarithm of the size of each coefficient, from the circle that gave it best."""

    def __init__(self, block: Reals) -> None:
        self._copies = (block, shaken(block, 1), shaken(block, 2))
        reactive = block[1] != 0
        self.powers = np.arange(min(reactive.any(axis=0).sum(), reactive.any(axis=1).sum()) + 1)
        self.signs, self.logs = np.zeros(self.powers.size), np.full(self.powers.size, -np.inf)
        self._quality = np.full(self.powers.size, _SIGNIFICANT)
        typical = [np.log(np.abs(m[m != 0])).mean() if m.any() else 0.0 for m in block]
        start = typical[0] - typical[1] if block.any(axis=(1, 2)).all() else 0.0
        for way in (1, -1) if self.powers.size > 1 else (1,):
            self._sweep(start, way)

    def _circle(self, log_radius: float) -> Reals:
        """Interpolate on one circle. Returns the log of each term's size there, or -inf for noise."""
        count, radius = 2 * (self.powers.size // 2 + 1), math.exp(log_radius)
        points = radius * np.exp(-2j * np.pi * np.arange(count // 2 + 1) / count).astype(complex)
        scaled = [_balanced(copy, radius) for copy in self._copies]
        logs = np.array([_log_determinants(matrices, points) + factor for matrices, factor in scaled])
        if not np.isfinite(top := logs.real.max()):
            return np.full(self.powers.size, -np.inf)
        terms = np.fft.irfft(np.exp(logs - top), count)
        noise = max(np.abs(terms[1:] - terms[0]).max(), _EPSILON * (4 + abs(top)))
        own = terms[0, : self.powers.size]
        quality, sizes = np.abs(own) / noise, np.log(np.abs(own)) + top
        better = quality > self._quality
        self._quality[better], self.signs[better] = quality[better], np.sign(own[better])
        self.logs[better] = (sizes - self.powers * log_radius)[better]
        return np.where(quality > _SIGNIFICANT, sizes, -np.inf)

    def _sweep(self, log_radius: float, way: int) -> None:
        """Move the radius from root to root, until the last term rules or no other comes into sight."""
        last, ruling = log_radius, -1
        while way * (log_radius - last) < _BEYOND and abs(log_radius) < 200:
            sizes, step = self._circle(log_radius)[::way], _FAR / 2
            if np.isfinite(sizes.max()):
                if (top := int(sizes.argmax())) == sizes.size - 1:
                    return
                last, ruling = (log_radius, top) if top > ruling else (last, ruling)
                overtaken = ((sizes[top] - sizes[top + 1 :]) / np.arange(1, sizes.size - top)).min()
                step = min(max(overtaken, _NEAR), _FAR)
            log_radius += way * step


def _estimates(signs: Reals, logs: Reals) -> list[Complexes]:
    """First guesses of the roots: the companion matrix's, and points on circles of the right sizes."""
    degree, edges, radii = logs.size - 1, [0], list[float]()
    while (k := edges[-1]) < degree:  # along the upper hull of the coefficients
        slopes = (logs[k + 1 :] - logs[k]) / np.arange(1, degree - k + 1)
        edges.append(k + 1 + int(slopes.argmax()))
        radii += [math.exp(-slopes.max())] * (edges[-1] - k)
    circles = np.array(radii) * np.exp(1j * (0.7 + 2.4 * np.arange(degree)))
    centre = (logs[0] - logs[-1]) / degree
    scaled = logs + centre * np.arange(degree + 1) - logs[0]
    if scaled.max() > 600:
        return [circles]
    companion = np.roots((signs * np.exp(scaled))[::-1]).astype(complex) * math.exp(centre)
    return [companion, circles] if companion.all() else [circles]


def _log_slope(block: Reals, s: complex) -> complex:
    """d log det / ds, which is infinite at a root."""
    (conductances, capacitances), _ = _balanced(block, abs(s))
    used = np.flatnonzero(capacitances.any(axis=0))
    try:
        return complex(np.linalg.solve(conductances + s * capacitances, capacitances[:, used])[used].trace())
    except np.linalg.LinAlgError:
        return math.inf


def _polished(block: Reals, guesses: Complexes, at_origin: int) -> Roots:
    """Aberth's iteration. The guesses are turned a little, or real ones could never become a pair."""
    roots = guesses * np.exp(1e-4j * np.cos(1.0 + np.arange(guesses.size)))
    moves = np.full(roots.size, np.inf)
    active = np.ones(roots.size, bool)
    for _ in range(_POLISHES):
        for k in np.flatnonzero(active):
            others = (1 / (roots[k] - np.delete(roots, k))).sum() + at_origin / roots[k]
            step = 1 / (_log_slope(block, roots[k]) - others)
            move = abs(step / roots[k]) if np.isfinite(step) else 0.0
            active[k] = move > 1e-14 and not 1e-9 > move > moves[k]  # else it has reached the noise
            roots[k], moves[k] = roots[k] - step if move else roots[k], move
    return Roots(_paired(roots), float(moves.max()))


def _paired(roots: Complexes) -> Complexes:
    """The roots as exact conjugate pairs and real numbers, the nearest mirror images first."""
    gaps = np.abs(roots[:, None] - roots.conj()) / np.abs(roots)
    found, left = list[complex](), set(range(roots.size))
    for flat in np.argsort(gaps, axis=None):
        i, j = divmod(int(flat), roots.size)
        if i in left and j in left:
            left -= {i, j}
            mean = (roots[i] + roots[j].conjugate()) / 2
            mean = complex(
                *(part if abs(part) > 1e-13 * abs(mean) else 0.0 for part in (mean.real, mean.imag))
            )
            found += [mean] if i == j else [mean, mean.conjugate()]
    return np.array(found, complex)


def check_points(roots: Complexes) -> Complexes:
    """Points beside the imaginary axis where a wrong root would show, and some beyond the outermost."""
    sizes = np.abs(roots[roots != 0]) if roots.any() else np.ones(1)
    grid = np.geomspace(sizes.min() / 100, sizes.max() * 100, 25)
    return np.unique(np.concatenate([grid, sizes])) * (1j + 1e-4)


def log_product(roots: Complexes, points: Complexes) -> Complexes:
    return np.log(points[:, None] - roots).sum(axis=1)


def _block_roots(block: Reals) -> Roots | None:
    if len(block[0]) == 1:
        conductance, capacitance = block[:, 0, 0]
        return Roots(np.array([-conductance / capacitance + 0.0] if capacitance else [], complex), 0.0)
    coefficients = _Coefficients(block)
    if not (powers := np.flatnonzero(coefficients.signs)).size:
        return None
    origin, kept = np.zeros(powers[0], complex), slice(powers[0], powers[-1] + 1)
    if powers.size == 1:
        return Roots(origin, 0.0)

    def misfit(roots: Complexes) -> float:
        points = check_points(roots)
        logs = log_determinant([block], points) - log_product(np.append(roots, origin), points)
        return float(np.nan_to_num(np.abs(np.exp(logs - logs[logs.size // 2]) - 1).max(), nan=np.inf))

    tried: list[tuple[float, Roots]] = []
    for guesses in _estimates(coefficients.signs[kept], coefficients.logs[kept]):
        polished = _polished(block, guesses, origin.size)
        tried.append((misfit(polished.values), polished))
        if tried[-1][0] < 1e-9:
            break
        # The errors of a multiple root's parts cancel only as the polynomial gave them.
        tried.append((misfit(raw := _paired(guesses)), Roots(raw, polished.doubt)))
        if min(error for error, _ in tried) < 1e-7:
            break
    best = min(tried, key=lambda entry: entry[0])[1]
    return Roots(np.append(best.values, origin), best.doubt)


def find_roots(parts: list[Reals]) -> Roots | None:
    """The roots of the product of these blocks' determinants; None if it is zero for every s."""
    found = []
    for part in parts:
        if (own := _block_roots(part)) is None:
            return None
        found.append(own)
    values = np.concatenate([own.values for own in found])
    return Roots(values[np.lexsort((values.imag, np.abs(values)))], max(own.doubt for own in found))
