# Stopping a kernel: on a signal such as Ctrl-C, or from another thread. Every long loop asks `interrupted`.

ctypedef struct Watch:
    int* cancelled      # set from another thread
    bint signalled      # a signal handler raised; its exception is pending
    bint ignore_signals
    double next_check


cdef bint interrupted(Watch* watch) noexcept nogil:
    cdef timespec now
    cdef double seconds
    if not (watch.signalled or watch.ignore_signals):
        clock_gettime(CLOCK_MONOTONIC, &now)
        seconds = now.tv_sec + 1e-9 * now.tv_nsec
        if seconds > watch.next_check:
            if watch.next_check > 0:
                with gil:
                    watch.signalled = check_signals() < 0
            watch.next_check = seconds + 0.1
    return watch.signalled or watch.cancelled[0]


cdef inline bint interrupted_in(Watch* watch, Py_ssize_t order) noexcept nogil:
    """The same within work on a matrix, which only looks at the clock if the matrix is large."""
    return order > 200 and interrupted(watch)
