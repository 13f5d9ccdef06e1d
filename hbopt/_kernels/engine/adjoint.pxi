# The adjoint system. Given the derivatives of a measure with respect to w and the flows (the seeds), find the
# multipliers of the equations and the total weights of the flows, and run the devices backwards.

cdef void subtract_transposed(Balance* hb, Entry* entries, int count, vd* out) noexcept nogil:
    """Subtract the multipliers' image under the transpose of A or B from the spectra `out`."""
    cdef int e, k, stride = hb.stride
    cdef vd* y
    cdef vd* x
    cdef vd* r
    for e in range(count):
        y = hb.memory + entries[e].address
        x = hb.multipliers + 2 * stride * entries[e].row
        r = out + 2 * stride * entries[e].column
        r[0] = r[0] - y[0] * x[0]
        for k in range(1, stride):
            r[k] = r[k] - y[k] * x[k] - y[stride + k] * x[stride + k]
            r[stride + k] = r[stride + k] - y[k] * x[stride + k] + y[stride + k] * x[k]


cdef void weigh_terms(Balance* hb, Device* device) noexcept nogil:
    """Put the weight of each sample of a device's terms where the samples themselves go."""
    cdef Term* term
    cdef vd* samples
    cdef vd* weight
    cdef int i, k, n = hb.samples, stride = hb.stride
    cdef double scale = 2.0 / n
    for i in range(device.first_term, device.last_term):
        term = hb.terms + i
        samples = hb.memory + term.samples
        weight = hb.flow_weights + 2 * stride * term.flow
        clear(samples, n)
        if not term.is_charge:
            add_bin(samples, n, hb.bins, weight[0] * (0.5 * scale), splat(0))
        for k in range(1, stride):
            if term.is_charge:
                add_bin(samples, n, hb.bins + k, weight[stride + k] * hb.omega[k] * scale, weight[k] * hb.omega[k] * -scale)
            else:
                add_bin(samples, n, hb.bins + k, weight[k] * scale, weight[stride + k] * scale)
        transform_back(samples, n, hb.twiddles)


cdef void weigh_flows(Balance* hb, vd* x, bint seeded) noexcept nogil:
    unpack(hb, x, hb.multipliers)
    if seeded:
        copy(hb.flow_weights, hb.flow_seeds, 2 * hb.stride * hb.flow_count)
    else:
        clear(hb.flow_weights, 2 * hb.stride * hb.flow_count)
    subtract_transposed(hb, hb.b, hb.b_count, hb.flow_weights)


cdef void adjoint_residual(Balance* hb, vd* x, vd* out, bint seeded) noexcept nogil:
    """Minus the transposed Jacobian times the multipliers x, plus the measure's own derivatives if `seeded`."""
    cdef Device* device
    cdef vd* total = hb.scratch
    cdef vd* spectra = hb.saved
    cdef vd* spectrum
    cdef vd* weights
    cdef vd* slopes
    cdef vd re, im
    cdef int d, c, i, k, t, n = hb.samples, stride = hb.stride
    weigh_flows(hb, x, seeded)
    if seeded:
        copy(spectra, hb.w_seeds, 2 * stride * hb.unknowns)
    else:
        clear(spectra, 2 * stride * hb.unknowns)
    subtract_transposed(hb, hb.a, hb.a_count, spectra)
    for d in range(hb.device_count):
        device = hb.devices + d
        weigh_terms(hb, device)
        for c in range(device.first_control, device.last_control):
            clear(total, n)
            for i in range(device.first_slope, device.last_slope):
                if hb.slopes[i].control == c:
                    weights = hb.memory + hb.terms[hb.slopes[i].term].samples
                    slopes = hb.memory + hb.slopes[i].samples
                    for t in range(n):
                        total[t] = total[t] + weights[t] * slopes[t]
            transform(total, n, hb.twiddles)
            spectrum = spectra + 2 * stride * hb.controls[c].unknown
            for k in range(stride):
                read_bin(total, n, hb.bins + k, &re, &im)
                spectrum[k] = spectrum[k] + re
                spectrum[stride + k] = spectrum[stride + k] + im
    pack_spectra(hb, spectra, out)


cdef vd solve_adjoint(Balance* hb, vd lanes, bint alone) noexcept nogil:
    """Returns the lanes for which the factors were too poor."""
    cdef Device* device
    cdef vd pending = splat(0)
    cdef bint fresh = False
    cdef int d, c
    if hb.unknowns and any_lane(lanes):
        hb.lead = first_lane(lanes)
        if not hb.slopes_known:
            evaluate(hb, hb.step, True, False)
        if matrix_free(hb):
            pending = adjoint_by_gmres(hb, lanes)
        while not matrix_free(hb):
            clear(hb.adjoint, hb.size)
            pending = iterate(hb, lanes, True)
            if fresh or hb.own_factors == NO_FACTORS or not any_lane(pending):
                break
            factor(hb)
            fresh = True
        if fresh and alone:     # exact factors: what is left is rounding
            pending = splat(0)
    weigh_flows(hb, hb.adjoint, True)
    for d in range(hb.device_count):
        device = hb.devices + d
        if device.adjoint.start < device.adjoint.stop:
            weigh_terms(hb, device)
            for c in range(device.first_control, device.last_control):
                copy(hb.memory + hb.controls[c].samples, hb.linearized + <Py_ssize_t>c * hb.samples, hb.samples)
            run_loop(hb.code, &device.adjoint, hb.memory, hb.samples)
    return pending
