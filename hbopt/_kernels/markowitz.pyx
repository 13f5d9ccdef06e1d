"""A pivot order for a large sparse matrix, by Markowitz's rule with a threshold, and the pattern of its factors.

The matrix is given at a few frequencies, and a pivot must be large enough at all of them.
"""

from libc.math cimport INFINITY
from libc.stdlib cimport calloc, free, realloc

cimport cython

import heapq

import numpy as np

ctypedef struct Number:
    double re, im

ctypedef struct List:
    int count, room
    int* items
    Number* numbers     # of a row: `probes` for each item


cdef inline double norm(Number z) noexcept:
    return z.re * z.re + z.im * z.im


cdef int append(List* entries, int item, int probes) except -1:
    cdef void* grown
    cdef int k
    if entries.count == entries.room:
        entries.room = 2 * entries.room + 4
        if (grown := realloc(entries.items, entries.room * sizeof(int))) == NULL:
            raise MemoryError
        entries.items = <int*>grown
        if probes:
            if (grown := realloc(entries.numbers, entries.room * probes * sizeof(Number))) == NULL:
                raise MemoryError
            entries.numbers = <Number*>grown
    entries.items[entries.count] = item
    for k in range(probes):
        entries.numbers[entries.count * probes + k] = Number(0, 0)
    entries.count += 1
    return 0


cdef inline int position(List* entries, int item) noexcept:
    cdef int q = 0
    while entries.items[q] != item:
        q += 1
    return q


cdef inline void remove(List* entries, int q, int probes) noexcept:
    cdef int k
    entries.count -= 1
    entries.items[q] = entries.items[entries.count]
    for k in range(probes):
        entries.numbers[q * probes + k] = entries.numbers[entries.count * probes + k]


@cython.final
cdef class Ordering:
    """The elimination of the first `wanted` columns of a matrix in compressed rows, whose rows are scaled.

    `numbers` has a column for each frequency. `pivots` lists the rows and columns in order, `retained` the
    columns that would have filled too much, and `updates` counts the multiplications of one factorization.
    """

    cdef List* rows         # what is left of each row; once it is a pivot's, its part of U
    cdef List* lower        # the pivots' columns in which each row had a multiplier
    cdef List* columns      # the rows that are left in each wanted column
    cdef int row_count, wanted, probes
    cdef int[::1] places, seen
    cdef double[::1] largest
    cdef Number* ratios
    cdef readonly list pivots, retained
    cdef readonly long long updates

    def __cinit__(self, const int[::1] starts, const int[::1] indices, const double complex[:, ::1] numbers,
                  int column_count, int wanted):
        cdef int i, q, k
        self.probes = numbers.shape[1]
        self.rows = <List*>calloc(2 * starts.shape[0] + wanted, sizeof(List))
        self.ratios = <Number*>calloc(self.probes, sizeof(Number))
        if self.rows == NULL or self.ratios == NULL:
            raise MemoryError
        self.row_count, self.wanted = starts.shape[0] - 1, wanted
        self.lower = self.rows + self.row_count
        self.columns = self.lower + self.row_count
        self.places, self.seen = np.full((2, column_count), -1, np.int32)
        self.largest = np.zeros(self.probes)
        self.pivots, self.retained = [], []
        for i in range(self.row_count):
            for q in range(starts[i], starts[i + 1]):
                append(self.rows + i, indices[q], self.probes)
                for k in range(self.probes):
                    self.rows[i].numbers[(q - starts[i]) * self.probes + k] = Number(numbers[q, k].real, numbers[q, k].imag)
                if indices[q] < wanted:
                    append(self.columns + indices[q], i, 0)

    def __dealloc__(self):
        cdef int i
        for i in range(2 * self.row_count + self.wanted):
            free(self.rows[i].items)
            free(self.rows[i].numbers)
        free(self.rows)
        free(self.ratios)

    cdef double bound(self, int column) noexcept:
        """The least fill that any pivot of this column could cause."""
        cdef List* rows = self.columns + column
        cdef int q, shortest = 1 << 30
        for q in range(rows.count):
            shortest = min(shortest, self.rows[rows.items[q]].count)
        return (shortest - 1.0) * (rows.count - 1.0) if rows.count else 0

    cdef int choose(self, int column, double good, double bearable, double* cost) noexcept:
        """The row of the column's best pivot, or -1."""
        cdef List* rows = self.columns + column
        cdef List* row
        cdef Number* numbers
        cdef double share, own, score, least = INFINITY
        cdef int q, k, best = -1
        cdef bint fine, best_is_fine = False
        for k in range(self.probes):
            self.largest[k] = 0
        for q in range(rows.count):
            row = self.rows + rows.items[q]
            numbers = row.numbers + position(row, column) * self.probes
            for k in range(self.probes):
                self.largest[k] = max(self.largest[k], norm(numbers[k]))
        cost[0] = INFINITY
        for q in range(rows.count):
            row = self.rows + rows.items[q]
            numbers = row.numbers + position(row, column) * self.probes
            share = 1
            for k in range(self.probes):
                own = norm(numbers[k]) / self.largest[k]
                share = min(share, own) if own == own else 0
            fine = share >= good * good
            own = (row.count - 1.0) * (rows.count - 1.0) + (0 if fine else 20)
            # A little less fill now is not worth leaving the largest entry: in a mesh, that is the diagonal,
            # and every step off it makes the pattern less symmetric and doubles the work in the end.
            score = own * (1 if share > 0.5 else 3) + 1 - share
            if share >= bearable * bearable and (fine > best_is_fine or fine == best_is_fine and score < least):
                best, least, best_is_fine, cost[0] = rows.items[q], score, fine, own
        return best

    cdef int eliminate(self, int pivot_row, int column) except -1:
        cdef List* upper = self.rows + pivot_row
        cdef List* below = self.columns + column
        cdef List* row
        cdef Number* pivot
        cdef Number z
        cdef int i, q, k, other, at = position(upper, column), probes = self.probes
        cdef int* places = &self.places[0]
        cdef int* seen = &self.seen[0]
        for q in range(upper.count):
            other = upper.items[q]
            places[other], seen[other] = q, -1
            if other < self.wanted:
                remove(self.columns + other, position(self.columns + other, pivot_row), 0)
        pivot = upper.numbers + at * probes
        for i in range(below.count):
            row = self.rows + below.items[i]
            q = position(row, column)
            for k in range(probes):
                z = row.numbers[q * probes + k]
                self.ratios[k] = Number((z.re * pivot[k].re + z.im * pivot[k].im) / norm(pivot[k]),
                                        (z.im * pivot[k].re - z.re * pivot[k].im) / norm(pivot[k]))
            remove(row, q, probes)
            append(self.lower + below.items[i], column, 0)
            for q in range(row.count):
                if places[row.items[q]] >= 0:
                    seen[row.items[q]] = i
                    self.update(row.numbers + q * probes, upper.numbers + places[row.items[q]] * probes)
            for q in range(upper.count):
                other = upper.items[q]
                if q != at and seen[other] != i:
                    append(row, other, probes)
                    self.update(row.numbers + (row.count - 1) * probes, upper.numbers + q * probes)
                    if other < self.wanted:
                        append(self.columns + other, below.items[i], 0)
        for q in range(upper.count):
            places[upper.items[q]] = -1
        self.updates += <long long>below.count * upper.count
        free(upper.numbers)
        upper.numbers = NULL
        self.pivots.append((pivot_row, column))
        return 0

    cdef inline void update(self, Number* target, Number* source) noexcept:
        cdef Number z, ratio
        cdef int k
        for k in range(self.probes):
            ratio = self.ratios[k]
            z = Number(target[k].re - ratio.re * source[k].re + ratio.im * source[k].im,
                       target[k].im - ratio.re * source[k].im - ratio.im * source[k].re)
            target[k] = Number(0, 0) if norm(z) <= 1e-30 * norm(target[k]) else z     # else it is only rounding

    def run(self, double good, double bearable, double most_fill):
        """Choose the pivots. Returns a column that has none, or -1.

        A pivot should be `good` times the largest entry of its column, and must be `bearable` times that.
        """
        cdef double[::1] keys = np.array([self.bound(c) for c in range(self.wanted)], float)
        cdef double key, cost
        cdef int column, row, q, other
        queue = sorted(zip(keys, range(self.wanted)))
        while queue:
            key, column = heapq.heappop(queue)
            if keys[column] != key:
                continue
            if (cost := self.bound(column)) > key:      # keys that rise are brought up to date only here
                keys[column] = cost
                heapq.heappush(queue, (cost, column))
                continue
            row = self.choose(column, good, bearable, &cost)
            if row < 0:
                return column
            if cost > key and queue and cost > queue[0][0]:
                keys[column] = cost
                heapq.heappush(queue, (cost, column))
                continue
            keys[column] = -1
            if cost > most_fill:
                self.retained.append(column)
                continue
            self.eliminate(row, column)
            for q in range(self.rows[row].count):
                other = self.rows[row].items[q]
                if other < self.wanted and keys[other] >= 0 and (key := self.bound(other)) < keys[other]:
                    keys[other] = key
                    heapq.heappush(queue, (key, other))
        return -1

    def pattern(self):
        """The row and the column of each entry of the factors, and of the rows that are left."""
        cdef int i, q, n = 0
        for i in range(2 * self.row_count):
            n += self.rows[i].count
        cdef int[:, ::1] found = np.empty((2, n), np.int32)
        n = 0
        for i in range(2 * self.row_count):
            for q in range(self.rows[i].count):
                found[0, n], found[1, n] = i % self.row_count, self.rows[i].items[q]
                n += 1
        return np.asarray(found)
