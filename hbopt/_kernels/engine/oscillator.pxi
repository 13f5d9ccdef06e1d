# An oscillator, as a driven circuit whose drive does nothing.
#
# A probe holds the fundamental of one mode at an amplitude A and a frequency f, and is off at all other harmonics. The
# circuit runs free where the admittance Y(A, f) that the probe sees is zero. Unlike a current, that is not zero at
# the DC solution. The steps after OSCILLATE come in two parts: one solves the circuit and gives Y, and the other its
# exact derivatives. Outcomes near the nominal one do without those, as the predictor knows them well enough.
#
# To first order Y is zero at the complex frequency f - Y / (dY/df), whose imaginary part tells how fast the amplitude
# grows. Following that from a small amplitude does what the real circuit does when it is switched on, and close to
# the end it is Newton's method.

ctypedef struct Probe:      # cells of the workspace, at the addresses of ProbeCells
    vd* amplitude
    vd* frequency
    vd* slopes
    vd* admittance
    vd* starts
    vd* guess
    vd* saved
    int solution_steps, slope_steps     # the first step of each part
    bint exact

ctypedef struct Move:
    vd power        # the relative change of A^2 that Newton's method asks for; infinite where A must run away
    vd frequency    # the relative change of f with A held
    vd pull         # and the further one for each unit of `power`
    vd growth       # of the amplitude, in nepers for each radian
    vd error

cdef enum Start:
    FROM_PREDICTOR  # also outside an oscillator
    FROM_REST
    FROM_AFAR       # from the last solution
    FROM_NEARBY

cdef double FIRST_AMPLITUDE = 1e-3, LEAST_AMPLITUDE = 1e-5, MOST_AMPLITUDE = 1e7


cdef inline bint has_newton(Balance* hb) noexcept nogil:
    return hb.own_factors != NO_FACTORS or matrix_free(hb)


cdef vd solve_from(Balance* hb, Start start, vd* deviations, vd pending, bint alone) noexcept nogil:
    cdef int monomials = hb.monomial_count
    if start == FROM_PREDICTOR or hb.unknowns == 0:
        return solve_balance(hb, deviations, pending, alone)
    if start == FROM_REST:
        hb.monomial_count, hb.solved = 0, False
        pending = solve_balance(hb, deviations, pending, alone)
        hb.monomial_count = monomials
        return pending
    if start == FROM_NEARBY and hb.factors != NO_FACTORS and not matrix_free(hb):
        pending = iterate(hb, pending, False)
    return newton(hb, pending, 25, hb.tolerance, False) if has_newton(hb) else pending


cdef Move next_move(Probe* p) noexcept nogil:
    cdef vd* y = p.admittance
    cdef vd re = p.slopes[2], im = p.slopes[3], norm = re * re + im * im
    cdef vd by_power_re = p.slopes[0] * 0.5, by_power_im = p.slopes[1] * 0.5
    cdef vd growth = (y[1] * re - y[0] * im) / norm, saturation = (by_power_im * re - by_power_re * im) / norm
    cdef Move move
    move.power = if_less(saturation, splat(0), -growth / saturation, growth * INFINITY)
    move.growth = growth
    move.frequency = -(y[0] * re + y[1] * im) / norm
    move.pull = -(by_power_re * re + by_power_im * im) / norm
    move.error = vsqrt((y[0] * y[0] + y[1] * y[1]) / (by_power_re * by_power_re + by_power_im * by_power_im))
    move.error = vmax(move.error, vabs(move.power)) * 0.5
    return move


cdef void take_move(Probe* p, Move move, vd lanes, double most_growth, double share) noexcept nogil:
    cdef vd power = vmin(vmax(move.power, if_less(move.error, splat(5), splat(-0.5), splat(-0.9))), splat(most_growth * most_growth - 1))
    cdef vd change = vmin(vmax(move.frequency + move.pull * power, splat(-0.15)), splat(0.15))
    change = change * vless(move.growth, splat(0.3))    # what grows within a cycle says little of the frequency
    p.amplitude[0] = vwhere(lanes, vmax(p.amplitude[0] * vsqrt(power * share + 1.0), splat(LEAST_AMPLITUDE)), p.amplitude[0])
    p.frequency[0] = vwhere(lanes, p.frequency[0] * (change * share + 1.0), p.frequency[0])


cdef inline vd has_settled(vd error, vd previous, double tolerance) noexcept nogil:
    return vmax(vless(error, splat(10 * tolerance)), vless(error, splat(1e-5)) * vless(previous, error * 2.0))


cdef vd retune(Machine* m, Probe* p, Balance* hb, vd status, bint alone) noexcept nogil:
    """Newton's method in lanes, from the predictor. Returns each lane's status."""
    cdef vd pending = vless(status, splat(1)), previous = splat(INFINITY)
    cdef Move move
    cdef double tolerance = hb.tolerance, largest
    cdef int iteration, i
    hb.tolerance = max(tolerance, 1e-5)     # the circuit need be solved only as well as the next move will be
    for iteration in range(14):
        status = run_steps(m, p.solution_steps, status, alone)
        move = next_move(p)
        pending = pending * vless(status, splat(1))
        if any_lane(pending * (splat(1) - vless(move.error, vmin(vmax(previous * 0.1, splat(1e2 * hb.tolerance)), splat(0.1))))):
            status = run_steps(m, p.slope_steps, status, alone)
            move = next_move(p)
        # Where the amplitude collapses, or small signals seem to die away, only a start from rest can tell.
        status = vwhere(status, status, splat(1) - vless(vabs(move.power), splat(30)) * vless(splat(-2), move.power))
        pending = pending * vless(status, splat(1))
        if hb.tolerance == tolerance:
            pending = pending * (splat(1) - has_settled(move.error, previous, tolerance))
        if not any_lane(pending):
            break
        previous = move.error if hb.tolerance == tolerance else vmax(move.error, splat(1e2 * hb.tolerance))
        largest = 0
        for i in range(LANES):
            largest = max(largest, lane(vgate(pending, move.error), i))
        hb.tolerance = max(tolerance, min(1e-5, 1e-3 * largest)) if 1e-4 * largest > tolerance else tolerance
        take_move(p, move, pending, 1.5, 1)
        m.start = FROM_AFAR if any_lane(pending * vless(splat(0.3), move.error)) and has_newton(hb) else FROM_NEARBY
    hb.tolerance = tolerance
    status = vwhere(status, status, vmax(pending, splat(1) - vless(splat(0), p.starts[0])))
    return run_steps(m, p.slope_steps, status, alone) if p.exact and any_lane(vless(status, splat(1))) else status


cdef int start_up(Machine* m, Probe* p, Balance* hb, double guess, double tolerance) noexcept nogil:
    """Follow one outcome from a small amplitude. Returns how that ends, or minus the status of a bad pivot."""
    cdef vd amplitude, frequency, previous = splat(INFINITY)
    cdef Move move
    cdef double share = 1, error = INFINITY, most_growth = 4
    cdef int iteration, status
    p.amplitude[0], p.frequency[0] = splat(FIRST_AMPLITUDE), splat(guess)
    m.start = FROM_REST
    for iteration in range(100):
        hb.tolerance = 1e-5 * min(lane(p.amplitude[0], 0), 1.0)
        if error < 1e-2:
            hb.tolerance = min(hb.tolerance, tolerance)
        status = <int>lane(run_steps(m, p.solution_steps, splat(SOLVED), True), 0)
        status = status or <int>lane(run_steps(m, p.slope_steps, splat(SOLVED), True), 0)
        if status == BAD_PIVOT:
            return -status
        if interrupted(hb.watch) or (status and (iteration == 0 or share < 1e-3)):
            break
        if status:
            copy(hb.x, p.saved, hb.size)
            p.amplitude[0], p.frequency[0] = amplitude, frequency
            share *= 0.3
        else:
            move = next_move(p)
            error = lane(move.error, 0)
            if hb.tolerance <= tolerance and any_lane(has_settled(move.error, previous, tolerance)):
                return OSCILLATES
            if lane(p.amplitude[0], 0) == LEAST_AMPLITUDE and lane(move.power, 0) < 0 and fabs(lane(move.frequency, 0)) < 1e-3:
                return DIES_AWAY
            if lane(p.amplitude[0], 0) > MOST_AMPLITUDE:
                return RUNS_AWAY
            if not 0.02 < lane(p.frequency[0], 0) / guess < 50:
                break
            previous = move.error if hb.tolerance <= tolerance else splat(INFINITY)
            copy(p.saved, hb.x, hb.size)
            amplitude, frequency = p.amplitude[0], p.frequency[0]
            share = min(2 * share, 1.0)
            # Long strides while the circuit is nearly linear.
            most_growth = 4 if error > 100 else 2 if error > 5 else 1.4
        take_move(p, move, splat(1), most_growth, share)
        m.start = FROM_NEARBY if error < 0.03 and not status else FROM_AFAR
    return IS_LOST


cdef int next_part(Machine* m, int index) noexcept nogil:
    while m.steps[index].kind != END_PART:
        index += 1
    return index + 1


cdef vd oscillate(Machine* m, int index, vd given, bint alone) noexcept nogil:
    """Solve the oscillator whose OSCILLATE step has this index. Returns each lane's status."""
    cdef Step* step = m.steps + index
    cdef Balance* hb = m.balances + step.number
    cdef Balance* own = m.balances + step.loop.start    # its unknowns are the first six cells
    cdef ProbeCells* cells = m.probes + step.loop.stop
    cdef Probe p = Probe(m.memory + cells.amplitude, m.memory + cells.frequency, m.memory + cells.slopes,
                         m.memory + cells.admittance, m.memory + cells.starts, m.memory + cells.guess,
                         m.memory + cells.saved, index + 1, next_part(m, index), cells.exact)
    cdef vd status = splat(UNSOLVED)
    cdef double tolerance = hb.tolerance, factor
    cdef int ending = IS_LOST
    if own.monomial_count:
        predict(own, m.deviations)
        copy(p.amplitude, own.x, own.size)
        status = retune(m, &p, hb, given, alone)
    if alone and lane(status, 0) == UNSOLVED:
        for factor in (1.0, 0.7, 1.4):
            if ending == IS_LOST:
                ending = start_up(m, &p, hb, factor * lane(p.guess[0], 0), tolerance)
        hb.tolerance = tolerance
        status = splat(SOLVED if ending == OSCILLATES else -ending if ending < 0 else UNSOLVED)
    own.culprit, m.start = ending, FROM_PREDICTOR
    return status
