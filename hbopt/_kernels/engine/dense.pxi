# Dense linear algebra on row-major matrices, in two forms.
#
# A matrix of `vd` holds one system in each lane; all lanes follow the pivots of a lead lane.
# A matrix of `double` is one system, which then solves for all lanes at once.

ctypedef fused entry:
    double
    vd

cdef enum:
    PANEL = 16                       # columns of a `double` matrix factored at a time; its order is a multiple
    TILE_COLUMNS = 2 + LANES // 8 * 2    # as many as the registers hold


cdef inline double magnitude(entry* x, int lead) noexcept nogil:
    if entry is double:
        return fabs(x[0])
    else:
        return fabs((<double*>x)[lead])


cdef inline entry reciprocal(entry x) noexcept nogil:
    """NaN for an infinite pivot, which would otherwise give a step of zero and pass for convergence."""
    if entry is double:
        return 1.0 / x + (x - x)
    else:
        return splat(1) / x + (x - x)


cdef inline void swap(entry* a, entry* b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    cdef entry held
    for j in range(n):
        held = a[j]; a[j] = b[j]; b[j] = held


cdef inline void subtract_tile(vd* c, entry* a, vd* b, Py_ssize_t depth, Py_ssize_t lda, Py_ssize_t ldb,
                               int rows, int columns) noexcept nogil:
    cdef vd total[4][4]
    cdef Py_ssize_t i, j, k
    for i in range(rows):
        for j in range(columns):
            total[i][j] = c[i * ldb + j]
    for k in range(depth):
        for i in range(rows):
            for j in range(columns):
                total[i][j] = total[i][j] - b[k * ldb + j] * a[i * lda + k]
    for i in range(rows):
        for j in range(columns):
            c[i * ldb + j] = total[i][j]


cdef void subtract_product(vd* c, entry* a, vd* b, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t depth,
                           Py_ssize_t lda, Py_ssize_t ldb) noexcept nogil:
    """c -= a b, where c and b have the same row length `ldb`."""
    cdef Py_ssize_t i, j = 0, width
    while j < columns:
        width = TILE_COLUMNS if j + TILE_COLUMNS <= columns else 2 if j + 2 <= columns else 1
        i = 0
        while i + 4 <= rows:
            if width > 2:
                subtract_tile(c + i * ldb + j, a + i * lda, b + j, depth, lda, ldb, 4, 4)
            elif width == 2:
                subtract_tile(c + i * ldb + j, a + i * lda, b + j, depth, lda, ldb, 4, 2)
            else:
                subtract_tile(c + i * ldb + j, a + i * lda, b + j, depth, lda, ldb, 4, 1)
            i += 4
        while i < rows:
            if width > 2:
                subtract_tile(c + i * ldb + j, a + i * lda, b + j, depth, lda, ldb, 1, 4)
            elif width == 2:
                subtract_tile(c + i * ldb + j, a + i * lda, b + j, depth, lda, ldb, 1, 2)
            else:
                subtract_tile(c + i * ldb + j, a + i * lda, b + j, depth, lda, ldb, 1, 1)
            i += 1
        j += width


cdef void weigh_rows(entry* a, Py_ssize_t n, Py_ssize_t ld, int lead, double* weights) noexcept nogil:
    """Rows have unlike units, so pivots are compared relative to the size of their rows."""
    cdef Py_ssize_t i, j
    cdef vd total
    cdef double size
    for i in range(n):
        if entry is double:
            size = 0
            for j in range(n):
                size += fabs(a[i * ld + j])
        else:
            total = splat(0)
            for j in range(n):
                total = total + vabs(a[i * ld + j])
            size = lane(total, lead)
        weights[i] = 1 / size if size > 0 else 0


cdef inline int choose_pivot(entry* a, Py_ssize_t k, Py_ssize_t n, Py_ssize_t ld, int lead,
                             double* weights) noexcept nogil:
    """Bring the best row for column k into place, and return where it was."""
    cdef Py_ssize_t i, row = k
    cdef double size, best = 4 * magnitude(a + k * ld + k, lead) * weights[k]   # a swap must be worth it
    for i in range(k + 1, n):
        size = magnitude(a + i * ld + k, lead) * weights[i]
        if size > best:
            best = size
            row = i
    if row != k:
        swap(a + k * ld, a + row * ld, n)
        swap(weights + k, weights + row, 1)
    return row


cdef void factor_dense(entry* a, Py_ssize_t n, Py_ssize_t ld, int lead, int* swaps, double* weights,
                       Watch* watch) noexcept nogil:
    """Crout's LU by panels, with row swaps. The diagonal is left as its reciprocal."""
    cdef Py_ssize_t pack = sizeof(vd) // sizeof(entry), width = PANEL if pack > 1 else 4
    cdef Py_ssize_t i, j, k, start = 0, stop
    cdef entry pivot, multiplier
    weigh_rows(a, n, ld, lead, weights)
    while start < n:
        if interrupted_in(watch, n):
            return
        stop = min(start + width, n)
        subtract_product(<vd*>(a + start * ld + start), a + start * ld, <vd*>(a + start),
                         n - start, (stop - start) // pack, start, ld, ld // pack)
        for k in range(start, stop):
            swaps[k] = choose_pivot(a, k, n, ld, lead, weights)
            pivot = reciprocal(a[k * ld + k])
            a[k * ld + k] = pivot
            for i in range(k + 1, n):
                multiplier = a[i * ld + k] * pivot
                a[i * ld + k] = multiplier
                for j in range(k + 1, stop):
                    a[i * ld + j] = a[i * ld + j] - multiplier * a[k * ld + j]
        subtract_product(<vd*>(a + start * ld + stop), a + start * ld, <vd*>(a + stop),
                         stop - start, (n - stop) // pack, start, ld, ld // pack)
        for i in range(start + 1, stop):
            subtract_product(<vd*>(a + i * ld + stop), a + i * ld + start, <vd*>(a + start * ld + stop),
                             1, (n - stop) // pack, i - start, ld, ld // pack)
        start = stop


cdef inline void subtract_rows(vd* y, entry* a, vd* x, Py_ssize_t depth, Py_ssize_t across, Py_ssize_t along,
                               int rows) noexcept nogil:
    cdef vd total[8]
    cdef Py_ssize_t i, k
    for i in range(rows):
        total[i] = y[i]
    for k in range(depth):
        for i in range(rows):
            total[i] = total[i] - x[k] * a[i * across + k * along]
    for i in range(rows):
        y[i] = total[i]


cdef void subtract_image(vd* y, entry* a, vd* x, Py_ssize_t rows, Py_ssize_t depth, Py_ssize_t across,
                         Py_ssize_t along) noexcept nogil:
    """y -= a x, where a[i, k] is at i * across + k * along: swap the two to transpose."""
    cdef Py_ssize_t i = 0
    while i + 8 <= rows:
        subtract_rows(y + i, a + i * across, x, depth, across, along, 8)
        i += 8
    while i + 2 <= rows:
        subtract_rows(y + i, a + i * across, x, depth, across, along, 2)
        i += 2
    if i < rows:
        subtract_rows(y + i, a + i * across, x, depth, across, along, 1)


cdef void solve_dense(entry* a, Py_ssize_t n, Py_ssize_t ld, int* swaps, vd* x, bint transposed) noexcept nogil:
    """Solve in place with the factors of `factor_dense`."""
    cdef Py_ssize_t across = 1 if transposed else ld, along = ld if transposed else 1
    cdef Py_ssize_t i, k, start = 0, stop
    cdef vd known
    if not transposed:
        for i in range(n):
            swap(x + i, x + swaps[i], 1)
    while start < n:
        stop = min(start + 8, n)
        subtract_image(x + start, a + start * across, x, stop - start, start, across, along)
        for k in range(start, stop):
            known = x[k] * a[k * ld + k] if transposed else x[k]
            x[k] = known
            for i in range(k + 1, stop):
                x[i] = x[i] - known * a[i * across + k * along]
        start = stop
    stop = n
    while stop > 0:
        start = (stop - 1) // 8 * 8
        subtract_image(x + start, a + start * across + stop * along, x + stop, stop - start, n - stop, across, along)
        for k in range(stop - 1, start - 1, -1):
            known = x[k] if transposed else x[k] * a[k * ld + k]
            x[k] = known
            for i in range(start, k):
                x[i] = x[i] - known * a[i * across + k * along]
        stop = start
    if transposed:
        for i in range(n - 1, -1, -1):
            swap(x + i, x + swaps[i], 1)


cdef void invert_negated(vd* a, Py_ssize_t n, int lead, int* swaps, double* weights, Watch* watch) noexcept nogil:
    """Replace a square block by minus its inverse, by Gauss-Jordan elimination."""
    cdef Py_ssize_t i, j, k
    cdef vd pivot, multiplier
    weigh_rows(a, n, n, lead, weights)
    for k in range(n):
        if interrupted_in(watch, n):
            return
        swaps[k] = choose_pivot(a, k, n, n, lead, weights)
        pivot = reciprocal(a[k * n + k])
        a[k * n + k] = splat(-1)
        for j in range(n):
            a[k * n + j] = a[k * n + j] * pivot
        for i in range(n):
            if i != k:
                multiplier = a[i * n + k]
                a[i * n + k] = splat(0)
                for j in range(n):
                    a[i * n + j] = a[i * n + j] - multiplier * a[k * n + j]
    for k in range(n - 1, -1, -1):
        if swaps[k] != k:
            for i in range(n):
                swap(a + i * n + k, a + i * n + swaps[k], 1)
