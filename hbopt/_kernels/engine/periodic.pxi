# The preconditioner for switching circuits: the linearized circuit, integrated in time over the FFT's samples.
#
# The folded Jacobian is a Schur complement of the unfolded one. So a residual of the folded equations drives the
# rows of the unfolded circuit that they came from, and the answer is read at the devices' controls.
#
# Gear's second-order formula gives the response in a sweep over one period. What makes it periodic is the state at
# the start, which solves (1 - P) state = the state that a sweep from rest ends in, where P is a period without drive.
# A circuit forgets most of its state in a period, so P has a low rank, which random probes find (Halko, Martinsson and
# Tropp, 2011). The preconditioner is then a fixed linear map, and the adjoint uses its exact transpose.

cdef double LEAK = 1e-9         # of the tone's angular frequency: it drains nodes that have no path at DC
cdef double FORGOTTEN = 1e-3    # what may be left of a probe after a period, beyond the modes found

cdef enum Sweep:
    FREE, DRIVEN, RECORDED      # the last puts the response in the place of the drive


cdef inline Py_ssize_t wave_length(Balance* hb) noexcept nogil:
    """Not a power of two: a sweep reads across the waves, which would share cache sets."""
    return hb.all_samples + 8


cdef inline vd sample_rate(Balance* hb) noexcept nogil:
    return hb.omega[1] * (hb.all_samples / (2 * M_PI))


cdef void sweep_forward(Balance* hb, entry* values, vd* state, Sweep kind) noexcept nogil:
    """Integrate over one period, from `state` and into it."""
    cdef TimeModel* tm = hb.krylov.time
    cdef Py_ssize_t i, t, n = tm.lu.order, last = hb.samples - 1, ld = wave_length(hb)
    cdef entry* waves = <entry*>tm.waves
    cdef entry* x = <entry*>tm.work
    cdef entry* recent = x + n      # the charges one sample ago, and two
    cdef entry* older = recent + n
    cdef entry rate
    put(&rate, sample_rate(hb))
    memset(recent, 0, 2 * n * sizeof(entry))
    for t in range(2):
        for i in range(n):
            put(x + i, state[t * n + i])
        add_charges(tm, values + (last - t) * tm.slots, x, older if t else recent, False)
    for t in range(last + 1):
        if t % 64 == 63 and interrupted_in(hb.watch, n):
            return
        for i in range(n):
            x[i] = (recent[i] * 2.0 - older[i] * 0.5) * rate
        for i in range(n if kind != FREE else 0):
            x[i] = x[i] + waves[i * ld + t]
        solve_instant(&tm.lu, values + t * tm.slots, x, False)
        recent, older = older, recent
        memset(recent, 0, n * sizeof(entry))
        add_charges(tm, values + t * tm.slots, x, recent, False)
        for i in range(n if kind == RECORDED else 0):
            waves[i * ld + t] = x[i]
        for i in range(n if t >= last - 1 else 0):
            state[(last - t) * n + i] = get(x + i)


cdef void sweep_backward(Balance* hb, entry* values, vd* state, Sweep kind) noexcept nogil:
    """The transpose of `sweep_forward`."""
    cdef TimeModel* tm = hb.krylov.time
    cdef Py_ssize_t i, t, sample, n = tm.lu.order, last = hb.samples - 1, ld = wave_length(hb)
    cdef entry* waves = <entry*>tm.waves
    cdef entry* x = <entry*>tm.work
    cdef entry* recent = x + n
    cdef entry* older = recent + n
    cdef entry rate, value
    put(&rate, sample_rate(hb))
    memset(recent, 0, 2 * n * sizeof(entry))
    for t in range(last, -3, -1):   # the two samples before the period give the state
        if t % 64 == 32 and interrupted_in(hb.watch, n):
            return
        sample = t & last
        for i in range(n):
            older[i] = (recent[i] * 2.0 - older[i] * 0.5) * rate
        memset(x, 0, n * sizeof(entry))
        add_charges(tm, values + sample * tm.slots, older, x, True)
        if t < 0:
            for i in range(n):
                state[(-1 - t) * n + i] = get(x + i)
            memset(x, 0, n * sizeof(entry))
        else:
            for i in range(n if kind != FREE else 0):
                x[i] = x[i] + waves[i * ld + t]
            for i in range(n if t >= last - 1 else 0):
                put(&value, state[(last - t) * n + i])
                x[i] = x[i] + value
            solve_instant(&tm.lu, values + t * tm.slots, x, True)
            for i in range(n if kind == RECORDED else 0):
                waves[i * ld + t] = x[i]
        x, recent, older = older, x, recent


cdef void sweep(Balance* hb, vd* state, Sweep kind, bint transposed) noexcept nogil:
    cdef vd* values = hb.krylov.time.values
    if hb.alone and transposed:
        sweep_backward(hb, <double*>values, state, kind)
    elif hb.alone:
        sweep_forward(hb, <double*>values, state, kind)
    elif transposed:
        sweep_backward(hb, values, state, kind)
    else:
        sweep_forward(hb, values, state, kind)


cdef void find_modes(Balance* hb, vd lanes) noexcept nogil:
    """Find what a period remembers of its start: an orthonormal basis, and how each of its vectors is excited."""
    cdef TimeModel* tm = hb.krylov.time
    cdef Py_ssize_t i, j, k, n = 2 * tm.lu.order
    cdef unsigned long long seed = 1
    cdef vd* mode
    cdef vd size, before
    tm.mode_count = 0
    while tm.mode_count < min(n, MOST_MODES) and any_lane(lanes) and not interrupted(hb.watch):
        mode = tm.modes + tm.mode_count * n
        for i in range(n):
            seed = seed * 6364136223846793005ULL + 1442695040888963407ULL
            mode[i] = splat((seed >> 11) * 2.0 ** -51 - 2.0)
        sweep(hb, mode, FREE, False)
        before = vsqrt(dot(mode, mode, n))
        for k in range(2):      # twice, as nearly all of it may cancel
            for j in range(tm.mode_count):
                add_multiple(mode, tm.modes + j * n, -dot(tm.modes + j * n, mode, n), n)
        size = vsqrt(dot(mode, mode, n))
        size = vless(before * 1e-13, size) * size
        rescale(mode, inverse_or_zero(size), n)
        copy(tm.sensors + tm.mode_count * n, mode, n)
        sweep(hb, tm.sensors + tm.mode_count * n, FREE, True)
        tm.mode_count += 1
        lanes = lanes * vless(splat(FORGOTTEN), size)
    k = tm.mode_count
    for i in range(k):
        for j in range(k):
            tm.closure[i * k + j] = splat(i == j) - dot(tm.sensors + i * n, tm.modes + j * n, n)
    factor_dense(tm.closure, k, k, hb.lead, tm.swaps, tm.weights, hb.watch)


cdef void factor_in_time(Balance* hb, vd lanes) noexcept nogil:
    cdef TimeModel* tm = hb.krylov.time
    cdef vd rate = sample_rate(hb) * 1.5 + hb.omega[1] * LEAK
    cdef Py_ssize_t t
    for t in range(hb.samples):
        if interrupted_in(hb.watch, tm.lu.order):
            break
        if hb.alone:
            factor_instant(hb, <double*>tm.values + t * tm.slots, t, lane(rate, 0))
        else:
            factor_instant(hb, tm.values + t * tm.slots, t, rate)
    find_modes(hb, lanes)


cdef void respond(Balance* hb, bint transposed) noexcept nogil:
    """Replace the drive in the waves of the states by the periodic response to it."""
    cdef TimeModel* tm = hb.krylov.time
    cdef Py_ssize_t j, n = 2 * tm.lu.order
    cdef vd* modes = tm.sensors if transposed else tm.modes
    cdef vd* sensors = tm.modes if transposed else tm.sensors
    clear(tm.state, n)
    sweep(hb, tm.state, DRIVEN, transposed)
    for j in range(tm.mode_count):
        tm.shares[j] = dot(sensors + j * n, tm.state, n)
    solve_dense(tm.closure, tm.mode_count, tm.mode_count, tm.swaps, tm.shares, transposed)
    for j in range(tm.mode_count):
        add_multiple(tm.state, modes + j * n, tm.shares[j], n)
    sweep(hb, tm.state, RECORDED, transposed)


cdef void pass_through_devices(Balance* hb, entry* waves, bint transposed) noexcept nogil:
    """A drive in the row that defines a control offsets it, and so drives the rows that its device feeds."""
    cdef TimeModel* tm = hb.krylov.time
    cdef Py_ssize_t i, t, n = hb.samples, last = n - 1, ld = wave_length(hb), back = -1 if transposed else 1
    cdef Coupling* coupling
    cdef entry* source
    cdef entry* target
    cdef entry* held = <entry*>hb.scratch
    cdef vd* slopes
    cdef entry gain, rate, leak, change
    put(&rate, sample_rate(hb))
    put(&leak, hb.omega[1] * LEAK)
    for i in range(tm.coupling_count):
        coupling = tm.couplings + i
        source, target = waves + (tm.lu.order + coupling.unknown) * ld, waves + coupling.row * ld
        if transposed:
            source, target = target, source
        gain, slopes = (<entry*>(hb.memory + coupling.address))[0], hb.memory + coupling.samples
        if not coupling.is_charge:
            for t in range(n):
                target[t] = target[t] - gain * (<entry*>(slopes + t))[0] * source[t]
            continue
        if not transposed:
            for t in range(n):
                held[t] = (<entry*>(slopes + t))[0] * source[t]
            source = held
        for t in range(n):
            change = source[t] * 1.5 - source[(t - back) & last] * 2.0 + source[(t - 2 * back) & last] * 0.5
            change = (change * rate + source[t] * leak) * gain
            target[t] = target[t] - (change * (<entry*>(slopes + t))[0] if transposed else change)


cdef void add_lines(Balance* hb, vd* packed, int first, int last, bint weighed) noexcept nogil:
    """Add lines of a packed spectrum to the transform in hb.scratch. `weighed` transposes `read_lines`' scaling."""
    cdef double scale = 2.0 / hb.samples if weighed else 1, mean_scale = 0.5 * scale if weighed else 1
    cdef int k
    if first == 0:
        add_bin(hb.scratch, hb.samples, hb.bins, packed[0] * mean_scale, splat(0))
    for k in range(max(first, 1), last):
        add_bin(hb.scratch, hb.samples, hb.bins + k, packed[k] * scale, packed[hb.stride - 1 + k] * scale)


cdef void read_lines(Balance* hb, vd* packed, int first, int last, bint weighed) noexcept nogil:
    """Read lines of the transform in hb.scratch: as phasors if `weighed`, or else as plain sums."""
    cdef double scale = 2.0 / hb.samples if weighed else 1, mean_scale = 0.5 * scale if weighed else 1
    cdef vd re, im
    cdef int k
    for k in range(first, last):
        read_bin(hb.scratch, hb.samples, hb.bins + k, &re, &im)
        packed[k] = re * scale if k else re * mean_scale
        if k:
            packed[hb.stride - 1 + k] = im * scale


cdef void apply_in_time(Balance* hb, entry* waves, vd* x) noexcept nogil:
    cdef TimeModel* tm = hb.krylov.time
    cdef Py_ssize_t i, t, n = hb.samples, ld = wave_length(hb)
    cdef Route* route
    cdef vd* samples = hb.scratch
    cdef entry* wave
    cdef entry* plus
    cdef entry* minus
    memset(waves, 0, (tm.lu.order + hb.unknowns + 1) * ld * sizeof(entry))
    for i in range(tm.route_count):
        route = tm.routes + i
        if i == 0 or route.wave != tm.routes[i - 1].wave:
            clear(samples, n)
        add_lines(hb, x + route.equation * hb.width, route.first_line, route.last_line, False)
        if i + 1 == tm.route_count or route.wave != route[1].wave:
            transform_back(samples, n, hb.twiddles)
            for t in range(n):
                put(waves + route.wave * ld + t, samples[t])
    pass_through_devices(hb, waves, False)
    respond(hb, False)
    for i in range(hb.unknowns):
        wave, plus, minus = waves + (tm.lu.order + i) * ld, waves + tm.ends[i].plus * ld, waves + tm.ends[i].minus * ld
        for t in range(n):
            samples[t] = get(wave + t) + get(plus + t) - get(minus + t)
        transform(samples, n, hb.twiddles)
        read_lines(hb, x + i * hb.width, 0, hb.stride, True)


cdef void apply_transposed_in_time(Balance* hb, entry* waves, vd* x) noexcept nogil:
    cdef TimeModel* tm = hb.krylov.time
    cdef Py_ssize_t i, t, n = hb.samples, ld = wave_length(hb)
    cdef Route* route
    cdef vd* samples = hb.scratch
    cdef entry* wave
    cdef entry* plus
    cdef entry* minus
    memset(waves, 0, (tm.lu.order + hb.unknowns + 1) * ld * sizeof(entry))
    for i in range(hb.unknowns):
        wave, plus, minus = waves + (tm.lu.order + i) * ld, waves + tm.ends[i].plus * ld, waves + tm.ends[i].minus * ld
        clear(samples, n)
        add_lines(hb, x + i * hb.width, 0, hb.stride, True)
        transform_back(samples, n, hb.twiddles)
        for t in range(n):
            put(wave + t, samples[t])
            plus[t] = plus[t] + wave[t]
            minus[t] = minus[t] - wave[t]
    respond(hb, True)
    pass_through_devices(hb, waves, True)
    for i in range(tm.route_count):
        route = tm.routes + i
        if i == 0 or route.wave != tm.routes[i - 1].wave:
            for t in range(n):
                samples[t] = get(waves + route.wave * ld + t)
            transform(samples, n, hb.twiddles)
        read_lines(hb, x + route.equation * hb.width, route.first_line, route.last_line, False)


cdef void solve_in_time(Balance* hb, vd* x, bint transposed) noexcept nogil:
    cdef vd* waves = hb.krylov.time.waves
    if hb.alone and transposed:
        apply_transposed_in_time(hb, <double*>waves, x)
    elif hb.alone:
        apply_in_time(hb, <double*>waves, x)
    elif transposed:
        apply_transposed_in_time(hb, waves, x)
    else:
        apply_in_time(hb, waves, x)
