# The preconditioner for mild nonlinearity: the circuit with each slope replaced by its mean over time.
#
# Its frequencies do not mix, so each has a small complex matrix. All share one sparse pattern, and are factored
# side by side: a block is a spectrum, and the product of two is taken line by line.

cdef inline void subtract_lines(vd* y, vd* a, vd* x, Py_ssize_t n, double sign) noexcept nogil:
    """y -= a x for spectra of n lines; with a sign of -1, a is conjugated."""
    cdef Py_ssize_t k
    cdef vd re, im
    for k in range(n):
        re, im = a[k], a[n + k] * sign
        y[k] = y[k] - re * x[k] + im * x[n + k]
        y[n + k] = y[n + k] - re * x[n + k] - im * x[k]


cdef inline void multiply_lines(vd* x, vd* a, Py_ssize_t n, double sign) noexcept nogil:
    cdef Py_ssize_t k
    cdef vd re, im
    for k in range(n):
        re, im = x[k], x[n + k]
        x[k] = re * a[k] - im * a[n + k] * sign
        x[n + k] = im * a[k] + re * a[n + k] * sign


cdef void fill_averaged(Balance* hb, Block* block, vd* z) noexcept nogil:
    cdef Py_ssize_t i, k, n = hb.stride
    cdef Part* part
    cdef vd* y
    cdef vd mean
    if block.linear >= 0:
        copy(z, hb.memory + block.linear, 2 * n)
    else:
        clear(z, 2 * n)
    for i in range(block.first_part, block.last_part):
        part = hb.krylov.parts + i
        y, mean = hb.memory + part.address, hb.krylov.means[part.slope]
        if hb.terms[hb.slopes[part.slope].term].is_charge:
            for k in range(1, n):
                z[k] = z[k] - y[n + k] * hb.omega[k] * mean
                z[n + k] = z[n + k] + y[k] * hb.omega[k] * mean
        else:
            for k in range(2 * n):
                z[k] = z[k] + y[k] * mean


cdef void factor_averaged(Balance* hb) noexcept nogil:
    """A pivot is left as its reciprocal, and the blocks below it as their multipliers."""
    cdef Krylov* krylov = hb.krylov
    cdef Py_ssize_t i, j, k, p, n = hb.stride, size = 2 * n, filled = 0
    cdef int* target = krylov.lu.targets
    cdef Link* links = krylov.lu.links
    cdef Pivot* pivot
    cdef vd* z
    cdef vd* lower
    cdef vd total
    for i in range(hb.slope_count):
        z, total = hb.memory + hb.slopes[i].samples, splat(0)
        for k in range(hb.samples):
            total = total + z[k]
        krylov.means[i] = total * (1.0 / hb.samples)
    for p in range(krylov.lu.order):
        if interrupted(hb.watch):
            return
        pivot = krylov.lu.pivots + p
        while filled < pivot.blocks_needed:
            fill_averaged(hb, krylov.blocks + filled, krylov.averaged + filled * size)
            filled += 1
        z = krylov.averaged + pivot.block * size
        for k in range(n):
            total = reciprocal(z[k] * z[k] + z[n + k] * z[n + k])
            z[k], z[n + k] = z[k] * total, -z[n + k] * total
        for i in range(pivot.first_link, pivot.last_link):
            lower = krylov.averaged + links[i].lower * size
            multiply_lines(lower, z, n, 1)
            for j in range(pivot.first_link, pivot.last_link):
                subtract_lines(krylov.averaged + target[0] * size, lower, krylov.averaged + links[j].upper * size, n, 1)
                target += 1


cdef void solve_averaged(Balance* hb, vd* packed, bint transposed) noexcept nogil:
    cdef Elimination* lu = &hb.krylov.lu
    cdef Py_ssize_t i, p, n = hb.stride, size = 2 * n
    cdef double sign = -1 if transposed else 1
    cdef vd* blocks = hb.krylov.averaged
    cdef vd* x = hb.multipliers
    cdef Pivot* pivot
    cdef Link* link
    unpack(hb, packed, x)
    for p in range(lu.order):
        pivot = lu.pivots + p
        if transposed:
            multiply_lines(x + pivot.unknown * size, blocks + pivot.block * size, n, sign)
        for i in range(pivot.first_link, pivot.last_link):
            link = lu.links + i
            subtract_lines(x + link.unknown * size, blocks + (link.upper if transposed else link.lower) * size,
                           x + pivot.unknown * size, n, sign)
    for p in range(lu.order - 1, -1, -1):
        pivot = lu.pivots + p
        for i in range(pivot.first_link, pivot.last_link):
            link = lu.links + i
            subtract_lines(x + pivot.unknown * size, blocks + (link.lower if transposed else link.upper) * size,
                           x + link.unknown * size, n, sign)
        if not transposed:
            multiply_lines(x + pivot.unknown * size, blocks + pivot.block * size, n, sign)
    pack_spectra(hb, x, packed)
    for i in range(hb.unknowns):    # DC has no imaginary part, even after a failure
        x[i * size + n] = splat(0)
