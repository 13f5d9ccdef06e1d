# Newton's step without the Jacobian: GMRES (Saad and Schultz, 1986) on products with it, which cost a few FFTs.
#
# The equations have unlike units, and the unknowns do not. So Newton's step is preconditioned on the left, and the
# adjoint on the right, which is the transpose of that. Where GMRES falls short with one method, the next takes over:
# the averaged circuit, the circuit in time, and at last the factors of the whole Jacobian.

cdef enum:
    MILD = 12       # iterations on the averaged circuit that cost as much as a solution in time
    FEW = 50        # iterations of a BRIEF effort

# Shares of the first residual that GMRES may leave
cdef double TIGHTEST = 1e-4, LOOSEST = 1e-2
cdef double ROUGH = 0.1     # beyond this, a step says nothing about the error
cdef double NEAR = 0.1      # a relative error at which a BRIEF effort has found a solution worth finishing


cdef inline bint matrix_free(Balance* hb) noexcept nogil:
    return hb.method != DIRECT and hb.frequencies > 1


cdef void multiply(Balance* hb, vd* x, vd* out) noexcept nogil:
    """Minus the Jacobian times x, at the slopes of the last evaluation."""
    cdef Device* device
    cdef Slope* slope
    cdef vd* values
    cdef vd* slopes
    cdef vd* samples
    cdef int d, i, t, n = hb.samples
    unpack(hb, x, hb.multipliers)
    clear(hb.flow_weights, 2 * hb.stride * hb.flow_count)
    for d in range(hb.device_count):
        device = hb.devices + d
        for i in range(device.first_control, device.last_control):
            synthesize(hb, hb.multipliers + 2 * hb.stride * hb.controls[i].unknown, hb.memory + hb.controls[i].samples)
        for i in range(device.first_term, device.last_term):
            clear(hb.memory + hb.terms[i].samples, n)
        for i in range(device.first_slope, device.last_slope):
            slope = hb.slopes + i
            values, slopes = hb.memory + hb.terms[slope.term].samples, hb.memory + slope.samples
            samples = hb.memory + hb.controls[slope.control].samples
            for t in range(n):
                values[t] = values[t] + slopes[t] * samples[t]
        gather_flows(hb, device, hb.flow_weights, NULL)
    clear(out, hb.size)
    subtract_entries(hb, hb.a, hb.a_count, hb.multipliers, out)
    subtract_entries(hb, hb.b, hb.b_count, hb.flow_weights, out)


cdef void prepare_preconditioner(Balance* hb, vd lanes) noexcept nogil:
    hb.factorizations += 1
    if hb.method == AVERAGED:
        factor_averaged(hb)
    else:
        factor_in_time(hb, lanes)


cdef void precondition(Balance* hb, vd* x, bint transposed) noexcept nogil:
    if hb.method == AVERAGED:
        solve_averaged(hb, x, transposed)
    else:
        solve_in_time(hb, x, transposed)


cdef inline bint time_is_next(Balance* hb) noexcept nogil:
    return hb.method == AVERAGED and hb.krylov.time != NULL and not hb.krylov.time.rough


cdef bint next_method(Balance* hb) noexcept nogil:
    """Go on to a stronger method, if there is one."""
    cdef Krylov* krylov = hb.krylov
    if krylov.effort == BRIEF or interrupted(hb.watch):
        return False
    if time_is_next(hb):
        hb.method = IN_TIME
    elif krylov.effort >= krylov.factoring and hb.alone:
        hb.method = DIRECT
    else:
        return False
    return True


# One outcome that fills all lanes has the same numbers in each. Its basis holds them once, spread over the lanes.

cdef void to_basis(Balance* hb, vd* x, vd* kept) noexcept nogil:
    cdef Py_ssize_t i
    if not hb.alone:
        copy(kept, x, hb.size)
        return
    kept[(hb.size - 1) // LANES] = splat(0)
    for i in range(hb.size):
        (<double*>kept)[i] = lane(x[i], 0)


cdef void from_basis(Balance* hb, vd* kept, vd* x) noexcept nogil:
    cdef Py_ssize_t i
    if not hb.alone:
        copy(x, kept, hb.size)
        return
    for i in range(hb.size):
        x[i] = splat((<double*>kept)[i])


cdef vd inner(Balance* hb, vd* a, vd* b, Py_ssize_t n) noexcept nogil:
    cdef vd sums = dot(a, b, n)
    cdef double total = 0
    cdef int i
    for i in range(LANES):
        total += lane(sums, i)
    return splat(total) if hb.alone else sums


cdef vd gmres(Balance* hb, vd* x, vd lanes, vd goal, bint transposed) noexcept nogil:
    """Solve the preconditioned system in place. Returns the share of the residual that is left, for a `goal`."""
    cdef Krylov* krylov = hb.krylov
    cdef Py_ssize_t i, j, count = 0, n = (hb.size + LANES - 1) // LANES if hb.alone else hb.size
    cdef Py_ssize_t depth = krylov.depth_alone if hb.alone else krylov.depth
    cdef vd* cosines = krylov.rotations
    cdef vd* sines = cosines + depth
    cdef vd* y = sines + depth
    cdef vd* column
    cdef vd* fresh
    cdef vd first, size, held, left = splat(1)
    if time_is_next(hb):
        depth = min(depth, MILD)
    if krylov.effort == BRIEF:
        depth = min(depth, FEW)
    to_basis(hb, x, krylov.basis)
    first = vsqrt(inner(hb, krylov.basis, krylov.basis, n))
    rescale(krylov.basis, inverse_or_zero(first), n)
    left = vwhere(first, splat(1) + (first - first), splat(0))
    while count < depth and any_lane(lanes * vless(goal, vabs(left))) and not interrupted(hb.watch):
        hb.products += 1
        from_basis(hb, krylov.basis + count * n, krylov.vector)
        if transposed:
            precondition(hb, krylov.vector, True)
            adjoint_residual(hb, krylov.vector, krylov.image, False)
        else:
            multiply(hb, krylov.vector, krylov.image)
            precondition(hb, krylov.image, False)
        fresh, column = krylov.basis + (count + 1) * n, krylov.hessenberg + count * (count + 1) // 2
        to_basis(hb, krylov.image, fresh)
        for j in range(count + 1):
            column[j] = inner(hb, krylov.basis + j * n, fresh, n)
            add_multiple(fresh, krylov.basis + j * n, -column[j], n)
        size = vsqrt(inner(hb, fresh, fresh, n))
        rescale(fresh, inverse_or_zero(size), n)

        # Givens rotations keep the least-squares problem triangular. Its diagonal is left as reciprocals.
        for j in range(count):
            held = cosines[j] * column[j] + sines[j] * column[j + 1]
            column[j + 1] = cosines[j] * column[j + 1] - sines[j] * column[j]
            column[j] = held
        held = inverse_or_zero(vsqrt(column[count] * column[count] + size * size))
        held = vwhere(vless_equal(vabs(left), splat(1e-13)), splat(0), held)    # a lane that is exact stays so
        cosines[count], sines[count] = column[count] * held, vwhere(held, size * held, splat(1))
        column[count] = held
        y[count] = cosines[count] * left
        left = -sines[count] * left
        count += 1
    fresh = krylov.basis + count * n
    clear(fresh, n)
    for j in range(count - 1, -1, -1):
        column = krylov.hessenberg + j * (j + 1) // 2
        y[j] = y[j] * column[j]
        for i in range(j):
            y[i] = y[i] - column[i] * y[j]
        add_multiple(fresh, krylov.basis + j * n, -y[j] * first, n)     # the products were of minus the matrix
    from_basis(hb, fresh, x)
    return vabs(left)


cdef vd swing(Balance* hb, vd* packed) noexcept nogil:
    """The peak-to-peak value of a packed spectrum."""
    cdef vd low = splat(0), high = splat(0)
    cdef int t
    clear(hb.scratch, hb.samples)
    add_lines(hb, packed, 1, hb.stride, False)
    transform_back(hb.scratch, hb.samples, hb.twiddles)
    for t in range(hb.samples):
        low, high = vmin(low, hb.scratch[t]), vmax(high, hb.scratch[t])
    return high - low


cdef vd shorten(Balance* hb) noexcept nogil:
    """Keep Newton's step well within the swing of each unknown. Returns the lanes in which enough of it is left.

    A step that moves an edge by more than its width adds a spike in place of moving it.
    """
    cdef vd share = splat(1)
    cdef Py_ssize_t u
    if hb.krylov.least_share == 0:
        return share
    for u in range(hb.unknowns):
        share = vmin(share, (swing(hb, hb.x + u * hb.width) * 0.5 + 0.05) / swing(hb, hb.step + u * hb.width))
    rescale(hb.step, share, hb.size)
    return vless(splat(hb.krylov.least_share), share)


cdef vd step_by_gmres(Balance* hb, vd lanes, double tolerance) noexcept nogil:
    """Turn the residual in hb.step into Newton's step. Returns the lanes in which that failed."""
    cdef vd error, goal, left, missed
    copy(hb.best, hb.step, hb.size)
    while matrix_free(hb):
        prepare_preconditioner(hb, lanes)
        precondition(hb, hb.step, False)
        # Newton's method will square the error, so the step need be no better than that, nor than the tolerance.
        error = relative_step(hb, hb.x, hb.step, False)
        goal = vmin(vmax(vmax(error, splat(TIGHTEST)), splat(0.1 * tolerance) / (error + 1e-300)), splat(LOOSEST))
        if hb.krylov.effort == BRIEF and lane(error, 0) < NEAR:
            hb.krylov.effort = FULL
        if hb.krylov.effort == BRIEF and not lane(error, 0) < 1e8:
            return lanes
        left = gmres(hb, hb.step, lanes, goal, False)
        missed = lanes - lanes * vless_equal(left, goal)
        if hb.krylov.effort == BRIEF:
            return missed
        if not (any_lane(missed) and next_method(hb)):
            return lanes - lanes * vless(left, splat(ROUGH)) * shorten(hb)
        copy(hb.step, hb.best, hb.size)
    factor(hb)
    solve(hb, hb.step, False)
    return splat(0)


cdef vd adjoint_by_gmres(Balance* hb, vd pending) noexcept nogil:
    """Solve the adjoint with the preconditioner of the last Newton step. Returns the lanes in which that failed."""
    cdef vd size, goal, reached, wanted = splat(0), reached_before = splat(0)
    cdef int attempt
    hb.krylov.effort = LAST_RESORT
    clear(hb.adjoint, hb.size)
    for attempt in range(12):
        adjoint_residual(hb, hb.adjoint, hb.step, True)
        size = vsqrt(dot(hb.step, hb.step, hb.size))
        if attempt == 0:
            wanted = size * min(1e3 * hb.tolerance, 1e-6)
        pending = pending - pending * vless_equal(size, wanted * 2.0)
        if not any_lane(pending) or interrupted(hb.watch):
            break
        goal = vmax(wanted / size, splat(1e-10))
        reached = vless_equal(gmres(hb, hb.step, pending, goal, True), goal)
        precondition(hb, hb.step, True)
        advance(hb, hb.adjoint, hb.step, pending * vless(dot(hb.step, hb.step, hb.size), splat(INFINITY)))
        pending = pending - pending * reached * reached_before     # what is left after two solutions is rounding
        reached_before = reached
        if any_lane(pending - pending * reached) and next_method(hb):
            if hb.method == DIRECT:
                factor(hb)
                break
            prepare_preconditioner(hb, pending)
    hb.krylov.effort = FULL
    return pending
