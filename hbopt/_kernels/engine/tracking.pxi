# A DC solution by following the path on which the residual shrinks in proportion: F(x) = (1 - t) F(start).
#
# Newton's step is this path's tangent. It is taken only as far as the linearization holds, and a bisection
# then puts its end just past the first kink. On a piecewise-linear circuit that is Katzenelson's method. It suits
# macromodels, whose limits and tables leave a gain of millions a window that no step of a source would hit.

cdef int MOST_BENDS = 300
cdef double MOST_DEVIATION = 0.5    # from the linearization, as a share of the step


cdef double reach_of(Balance* hb, vd* step, vd* at) noexcept nogil:
    """The largest part of a step, each relative to its unknown or to 1 V. Infinite if one is not a number."""
    cdef double part, largest = 0
    cdef int u
    for u in range(hb.unknowns):
        part = fabs(lane(step[u], 0)) / (fabs(lane(at[u], 0)) + 1)
        largest = max(largest, part) if part == part else INFINITY
    return largest


cdef double try_share(Balance* hb, vd* base, vd* tangent, double share) noexcept nogil:
    """Go this share of the Newton step from `base`. Returns how far the linearization is off there."""
    cdef int u
    for u in range(hb.unknowns):
        hb.x[u] = base[u] + tangent[u] * share
    evaluate(hb, hb.step, False, False)
    solve(hb, hb.step, False)
    for u in range(hb.unknowns):
        hb.step[u] = hb.step[u] - tangent[u] * (1 - share)
    return reach_of(hb, hb.step, base)


cdef bint track(Balance* hb) noexcept nogil:
    """Solve at DC from hb.x, for the one outcome that fills all lanes."""
    cdef vd* base = hb.saved
    cdef vd* tangent = base + hb.size
    cdef double size, share, within, beyond, deviation
    cdef int bend, trial
    for bend in range(MOST_BENDS):
        hb.lead = 0
        evaluate(hb, hb.step, True, False)
        factor(hb)
        solve(hb, hb.step, False)
        copy(base, hb.x, hb.size)
        copy(tangent, hb.step, hb.size)
        size = reach_of(hb, tangent, base)
        if size < 1e-6:
            return not any_lane(newton(hb, splat(1), 20, hb.tolerance, False))
        if size == INFINITY or interrupted(hb.watch):
            break
        within, beyond, share = 0, 0, min(1.0, 1 / size)
        for trial in range(60):
            deviation = try_share(hb, base, tangent, share) / (share * size)
            if deviation > MOST_DEVIATION:
                beyond = share
            elif beyond == 0 or deviation > MOST_DEVIATION / 4:
                break
            else:
                within = share
            if (beyond - within) * size < 1e-10:  # a jump, or a kink at the very start
                try_share(hb, base, tangent, beyond)
                break
            share = (within + beyond) / 2 if within else share / 8
    return False
