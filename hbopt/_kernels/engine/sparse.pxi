# Complex sparse LU in lanes, with a pivot order that was fixed when the circuit was compiled.
#
# The first `pivots` rows and columns are eliminated; the rows below them end as the Schur complement. A row of
# the factors holds its multipliers, then the inverse of its pivot, then its part of U. Complex numbers are two
# neighbouring cells. Factors are kept for each sample where memory allows, and are otherwise made again when
# a solution needs them. The tables lie in the program's code, counted in integers from what refers to them.

cdef inline void gather(vd* x, Place* places, int count, vd* memory, int sample) noexcept nogil:
    cdef int k
    for k in range(count):
        x[places[k].cell] = memory[places[k].address + (sample & places[k].follows)]


cdef inline void subtract_row(vd* x, int* columns, vd* values, int start, int stop, vd re, vd im) noexcept nogil:
    """x -= (re + j im) times a part of a row."""
    cdef Py_ssize_t q
    cdef vd* target
    for q in range(start, stop):
        target = x + 2 * columns[q]
        target[0] = target[0] - re * values[2 * q] + im * values[2 * q + 1]
        target[1] = target[1] - re * values[2 * q + 1] - im * values[2 * q]


cdef inline void subtract_dot(vd* total, vd* x, int* columns, vd* values, int start, int stop) noexcept nogil:
    """total -= a part of a row times x."""
    cdef Py_ssize_t q
    cdef vd* other
    cdef vd re = total[0], im = total[1]
    for q in range(start, stop):
        other = x + 2 * columns[q]
        re = re - (values[2 * q] * other[0] - values[2 * q + 1] * other[1])
        im = im - (values[2 * q] * other[1] + values[2 * q + 1] * other[0])
    total[0], total[1] = re, im


cdef inline void multiply_complex(vd* x, vd* factor) noexcept nogil:
    x[0], x[1] = x[0] * factor[0] - x[1] * factor[1], x[0] * factor[1] + x[1] * factor[0]


cdef void factor_network(SparseMatrix* m, vd* values, vd* memory, int sample) noexcept nogil:
    """The last cell of `values` gets the pivot growth: the sum of the squared multipliers, with rows scaled."""
    cdef int* starts = <int*>m + m.starts
    cdef int* diagonals = <int*>m + m.diagonals
    cdef int* columns = <int*>m + m.columns
    cdef int* firsts = <int*>m + m.first_entries
    cdef Place* entries = <Place*>(<int*>m + m.entries)
    cdef vd* x = memory + m.work
    cdef vd* scales = memory + m.scales
    cdef vd re, im, size, own, growth = splat(0)
    cdef Py_ssize_t i, k, q
    for i in range(m.rows):
        for q in range(starts[i], starts[i + 1]):
            x[2 * columns[q]] = x[2 * columns[q] + 1] = splat(0)
        gather(x, entries + firsts[i], firsts[i + 1] - firsts[i], memory, sample)
        size = splat(0)
        for q in range(firsts[i], firsts[i + 1]):
            if entries[q].cell < 2 * m.pivots:
                size = vmax(size, vabs(x[entries[q].cell]))
        size = vwhere(size, size * size, splat(1))
        own = splat(0)
        for q in range(starts[i], diagonals[i]):
            k = columns[q]
            multiply_complex(x + 2 * k, values + 2 * diagonals[k])
            re, im = x[2 * k], x[2 * k + 1]
            own = own + (re * re + im * im) * scales[k]
            subtract_row(x, columns, values, diagonals[k] + 1, starts[k + 1], re, im)
        for q in range(starts[i], starts[i + 1]):
            values[2 * q], values[2 * q + 1] = x[2 * columns[q]], x[2 * columns[q] + 1]
        growth = growth + own / size
        if i < m.pivots:
            scales[i] = size
            re, im = x[2 * i], x[2 * i + 1]
            size = splat(1) / (re * re + im * im)
            values[2 * diagonals[i]], values[2 * diagonals[i] + 1] = re * size, -im * size
            growth = growth + (size - size)     # NaN if the pivot is zero
    values[2 * starts[m.rows]] = growth


cdef void solve_network(SparseMatrix* m, int code, vd* values, vd* x) noexcept nogil:
    """Work in place on x, whose first entries belong to the pivots and the rest to what is not eliminated."""
    cdef int* starts = <int*>m + m.starts
    cdef int* diagonals = <int*>m + m.diagonals
    cdef int* columns = <int*>m + m.columns
    cdef Py_ssize_t i
    if code == LU_SOLVE:
        for i in range(m.pivots):
            subtract_dot(x + 2 * i, x, columns, values, starts[i], diagonals[i])
        for i in reversed(range(m.pivots)):
            subtract_dot(x + 2 * i, x, columns, values, diagonals[i] + 1, starts[i + 1])
            multiply_complex(x + 2 * i, values + 2 * diagonals[i])
        return
    if code != LU_UNFOLD:
        for i in range(m.pivots):
            multiply_complex(x + 2 * i, values + 2 * diagonals[i])
            subtract_row(x, columns, values, diagonals[i] + 1, starts[i + 1], x[2 * i], x[2 * i + 1])
    if code != LU_FOLD:
        for i in reversed(range(m.rows if code == LU_UNFOLD else m.pivots)):
            subtract_row(x, columns, values, starts[i], diagonals[i], x[2 * i], x[2 * i + 1])


cdef void execute_sparse(Instruction* op, vd* memory, int first, int n) noexcept nogil:
    """`a` locates the matrix; `b` and `c` locate the inputs and the results, and count them in `step`."""
    cdef SparseMatrix* m = <SparseMatrix*>(<int*>op + op.a.address)
    cdef Place* inputs = <Place*>(<int*>op + op.b.address)
    cdef Place* results = <Place*>(<int*>op + op.c.address)
    cdef vd* values
    cdef vd* x
    cdef int sample, own, slot, k
    for sample in range(first, first + n):
        own = min(sample, m.samples - 1)
        slot = min(own, m.slots - 1)
        x = values = memory + m.factors + <Py_ssize_t>slot * m.size
        if op.code == LU_FACTOR or lane(memory[m.held + slot], 0) != own + 1:
            factor_network(m, values, memory, own)
            memory[m.held + slot] = splat(own + 1)
        if op.code != LU_FACTOR:
            x = memory + m.work
            memset(x, 0, 2 * m.width * sizeof(vd))
            gather(x, inputs, op.b.step, memory, sample)
            solve_network(m, op.code, values, x)
        for k in range(op.c.step):
            memory[results[k].address + (sample & results[k].follows)] = x[results[k].cell]


def run_in_lanes(const int[::1] code, int start, Py_ssize_t cells, const double[:, ::1] x, double[:, ::1] out):
    """Run the instructions from `start` to the end once for each row of x, which fills the cells from 1.

    The cells after those are copied to the same row of `out`.
    """
    storage = np.zeros(cells * sizeof(vd) + 64, np.uint8)
    cdef vd* memory = <vd*>((<size_t>storage.ctypes.data + 63) & ~<size_t>63)
    cdef CodeRange loop = CodeRange(start, code.shape[0] * sizeof(int) // sizeof(Instruction), 1)
    cdef Py_ssize_t first, i, j, rows = x.shape[0], inputs = x.shape[1]
    cdef unsigned mode
    if out.shape[0] != rows or 1 + inputs + out.shape[1] > cells:
        raise ValueError("x or out has the wrong shape")
    for first in range(0, rows, LANES):
        with nogil:
            for j in range(inputs):
                for i in range(LANES):
                    (<double*>(memory + 1 + j))[i] = x[min(first + i, rows - 1), j]
            mode = flush_subnormals()
            run_loop(<Instruction*>&code[0], &loop, memory, 1)
            restore_subnormals(mode)
            for j in range(out.shape[1]):
                for i in range(min(rows - first, LANES)):
                    out[first + i, j] = (<double*>(memory + 1 + inputs + j))[i]
        if check_signals() < 0:
            raise_pending(1)
