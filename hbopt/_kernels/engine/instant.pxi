# The unfolded circuit at one instant: its matrix G + rate C, and the sparse factors of that.
#
# As in dense.pxi, an entry is a `vd` for outcomes side by side, and a `double` for one outcome that fills all lanes.

cdef inline void put(entry* at, vd value) noexcept nogil:
    if entry is double:
        at[0] = lane(value, 0)
    else:
        at[0] = value


cdef inline vd get(entry* at) noexcept nogil:
    if entry is double:
        return splat(at[0])
    else:
        return at[0]


cdef void factor_instant(Balance* hb, entry* v, int sample, entry rate) noexcept nogil:
    """Fill the slots `v` from one sample of the slopes, and factor. A pivot is left as its reciprocal."""
    cdef TimeModel* tm = hb.krylov.time
    cdef vd* memory = hb.memory
    cdef int* target = tm.lu.targets
    cdef Link* links = tm.lu.links
    cdef Coupling* coupling
    cdef Pivot* pivot
    cdef entry value, inverse
    cdef Py_ssize_t i, j, p
    memset(v, 0, tm.slots * sizeof(entry))
    for i in range(tm.stamp_count):
        v[tm.stamps[i].slot] = v[tm.stamps[i].slot] + (<entry*>(memory + tm.stamps[i].address))[0]
    for i in range(tm.coupling_count):
        coupling = tm.couplings + i
        value = (<entry*>(memory + coupling.address))[0] * (<entry*>(memory + coupling.samples + sample))[0]
        v[coupling.plus] = v[coupling.plus] + value
        v[coupling.minus] = v[coupling.minus] - value
    for i in range(tm.capacitance_count):
        j = tm.capacitances[i].address
        v[j] = v[j] + rate * v[tm.lu.block_count + i]
    for p in range(tm.lu.order):
        pivot = tm.lu.pivots + p
        inverse = reciprocal(v[pivot.block])
        v[pivot.block] = inverse
        for i in range(pivot.first_link, pivot.last_link):
            value = v[links[i].lower] * inverse
            v[links[i].lower] = value
            for j in range(pivot.first_link, pivot.last_link):
                v[target[0]] = v[target[0]] - value * v[links[j].upper]
                target += 1


cdef inline void solve_instant(Elimination* lu, entry* v, entry* x, bint transposed) noexcept nogil:
    cdef Py_ssize_t i, p
    cdef Pivot* pivot
    cdef Link* link
    cdef entry value
    for p in range(lu.order):
        pivot = lu.pivots + p
        value = x[pivot.unknown]
        if transposed:
            value = value * v[pivot.block]
            x[pivot.unknown] = value
        for i in range(pivot.first_link, pivot.last_link):
            link = lu.links + i
            x[link.unknown] = x[link.unknown] - v[link.upper if transposed else link.lower] * value
    for p in range(lu.order - 1, -1, -1):
        pivot = lu.pivots + p
        value = x[pivot.unknown]
        for i in range(pivot.first_link, pivot.last_link):
            link = lu.links + i
            value = value - v[link.lower if transposed else link.upper] * x[link.unknown]
        x[pivot.unknown] = value if transposed else value * v[pivot.block]


cdef inline void add_charges(TimeModel* tm, entry* v, entry* x, entry* q, bint transposed) noexcept nogil:
    """q += C x."""
    cdef Py_ssize_t i
    cdef Entry* at
    v += tm.lu.block_count
    for i in range(tm.capacitance_count):
        at = tm.capacitances + i
        if transposed:
            q[at.column] = q[at.column] + v[i] * x[at.row]
        else:
            q[at.row] = q[at.row] + v[i] * x[at.column]
