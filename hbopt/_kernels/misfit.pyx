"""The distance between compiled models and complex data, and its descent by Levenberg and Marquardt's method.

Points lie in the unit cube. The misfit is the sum over all data of share * huber(|scale * (model - data)|),
where huber(r) is r^2 up to a threshold and grows linearly beyond it. Descents run side by side, one in each
of the simulator's lanes, and a lane that has finished takes the next start.
"""

from libc.math cimport INFINITY, exp, fabs, hypot, isfinite, sinh, sqrt
from libc.string cimport memcpy, memset

import numpy as np

ctypedef int (*Function)(void* context, const double* x, int rows, double* out) noexcept nogil

cdef enum:
    LANES = 8

cdef enum:
    LINEAR, LOG, QUASILOG

ctypedef struct Axis:
    double kind, origin, span, factor, low, high

ctypedef struct Part:
    Function values
    void* values_context
    Function slopes     # the values, then for each of them its derivatives
    void* slopes_context
    int* columns        # which coordinates are its parameters
    double* data        # real parts, then imaginary parts, as the model gives them
    double* scale
    double* fixed       # the model's further inputs, which follow the parameters in a row
    int* starts         # if the data are sums of the model's responses: a sparse matrix by rows, else NULL
    int* terms
    double* weights
    double share
    int parameters, inputs, points, responses

ctypedef struct Lane:
    Py_ssize_t start    # which descent it holds
    int steps, idle, corrections
    double damping, boost, promised


cdef bint solve(double* a, double* b, int n) noexcept nogil:
    """Solve a x = b in place by Cholesky's method, from the lower triangle. False if it is not definite."""
    cdef int i, j, k
    cdef double total
    for i in range(n):
        for j in range(i + 1):
            total = a[i * n + j]
            for k in range(j):
                total -= a[i * n + k] * a[j * n + k]
            if j < i:
                a[i * n + j] = total * a[j * n + j]
            elif total > 0:
                a[i * n + i] = 1 / sqrt(total)
            else:
                return False
        for k in range(i):
            b[i] -= a[i * n + k] * b[k]
        b[i] *= a[i * n + i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            b[i] -= a[k * n + i] * b[k]
        b[i] *= a[i * n + i]
    return True


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    """`n` is a multiple of 8. The separate sums let the compiler use vector instructions."""
    cdef double[8] sums
    cdef Py_ssize_t k
    cdef int j
    for j in range(8):
        sums[j] = 0
    for k in range(n // 8):
        for j in range(8):
            sums[j] += a[8 * k + j] * b[8 * k + j]
    return (sums[0] + sums[2]) + (sums[4] + sums[6]) + (sums[1] + sums[3]) + (sums[5] + sums[7])


cdef class Misfit:
    """One thread's workspace.

    `axes` has a row for each coordinate: its kind, the origin and span of its warped value, the sign of a
    logarithmic one or the knee of a quasi-logarithmic one, and its bounds. Each of `parts` has `columns`,
    `fixed`, `data`, `scale`, `share` and `views`, and comes with a handle for its values and, for descents, one for
    its slopes. Unless `views` is None, the data are of `views @ responses`.
    """

    cdef list held
    cdef Axis* axes
    cdef Part* parts
    cdef int size, part_count
    cdef double threshold
    cdef double[:, ::1] values, slopes, trials, gradients, curvatures, kept_gradients, kept_curvatures
    cdef double[::1] rows, out, viewed, jacobian, matrix, vector, move, tried
    cdef int[::1] free, side
    cdef bint can_descend
    cdef public bint cancelled
    cdef readonly long long evaluations, failures

    cdef void* table(self, array, dtype) except NULL:
        array = np.ascontiguousarray(array, dtype)
        self.held.append(array)
        return <void*><size_t>array.ctypes.data

    def __init__(self, const double[:, ::1] axes, parts, values, slopes, double threshold):
        cdef Part* part
        cdef int n = axes.shape[0], i
        if n < 1 or axes.shape[1] != 6 or not parts:
            raise ValueError("a misfit needs axes and parts")
        self.held = [values, slopes]
        self.size, self.part_count, self.threshold = n, len(parts), threshold
        self.axes = <Axis*>self.table(axes, np.float64)
        self.parts = <Part*>self.table(np.zeros(len(parts) * sizeof(Part), np.uint8), np.uint8)
        self.can_descend = bool(slopes)
        widest = inputs = 0
        for i, given in enumerate(parts):
            part = self.parts + i
            columns = list(given.columns)
            if columns != sorted(set(columns) & set(range(n))) or given.data.size != given.scale.size:
                raise ValueError("a part's columns must rise within the axes, and its scale match its data")
            part.parameters, part.points, part.share = len(columns), given.data.size, given.share
            part.inputs, part.responses = len(columns) + len(given.fixed), part.points
            part.fixed = <double*>self.table([*given.fixed, 0], np.float64)
            if given.views is not None:
                if len(given.views) != part.points or part.points > given.views.shape[1]:
                    raise ValueError("a part needs one view for each datum, and no more views than responses")
                rows, terms = np.nonzero(given.views)
                part.starts = <int*>self.table(np.searchsorted(rows, np.arange(part.points + 1)), np.int32)
                part.terms, part.responses = <int*>self.table(terms, np.int32), given.views.shape[1]
                part.weights = <double*>self.table(given.views[rows, terms], np.float64)
            inputs = max(inputs, part.inputs)
            part.columns = <int*>self.table(columns, np.int32)
            part.data = <double*>self.table([given.data.real, given.data.imag], np.float64)
            part.scale = <double*>self.table(given.scale, np.float64)
            part.values, part.values_context = <Function><size_t>values[i].function, <void*><size_t>values[i].context
            if slopes:
                part.slopes = <Function><size_t>slopes[i].function
                part.slopes_context = <void*><size_t>slopes[i].context
            widest = max(widest, 2 * part.responses * (1 + part.parameters * self.can_descend))
        self.values, self.slopes, self.trials, self.gradients, self.kept_gradients = np.zeros((5, LANES, n))
        self.curvatures, self.kept_curvatures = np.zeros((2, LANES, n * n))
        self.rows, self.out, self.viewed = np.zeros(LANES * inputs), np.empty(LANES * widest), np.empty(widest)
        self.jacobian, self.matrix = np.empty(widest + 8 * (n + 1)), np.zeros(n * n)
        self.vector, self.move, self.tried = np.zeros((3, n))
        self.free, self.side = np.zeros((2, n), np.int32)

    cdef void unwarp(self, const double* u, int rows) noexcept nogil:
        cdef int i, j
        cdef double value, slope
        cdef Axis* axis
        for i in range(rows):
            for j in range(self.size):
                axis = self.axes + j
                value, slope = axis.origin + axis.span * u[i * self.size + j], 1
                if axis.kind == LOG:
                    value = slope = axis.factor * exp(value)
                elif axis.kind == QUASILOG:
                    value = axis.factor * sinh(value)
                    slope = hypot(value, axis.factor)
                self.values[i, j], self.slopes[i, j] = min(max(value, axis.low), axis.high), slope * axis.span

    cdef void measure(self, const double* u, int rows, double* costs, bint derivatives) noexcept nogil:
        """The misfit of up to LANES points, infinite where a model fails."""
        cdef int i, j, k, m
        cdef Py_ssize_t width
        cdef Part* part
        self.unwarp(u, rows)
        memset(costs, 0, rows * sizeof(double))
        if derivatives:
            memset(&self.gradients[0, 0], 0, rows * self.size * sizeof(double))
            memset(&self.curvatures[0, 0], 0, rows * self.size * self.size * sizeof(double))
        for k in range(self.part_count):
            part = self.parts + k
            m = part.parameters
            width = <Py_ssize_t>2 * part.responses * (1 + m * derivatives)
            # A row by itself would take the simulator's slow, careful path, so it is given a twin.
            for i in range(max(rows, 2)):
                for j in range(m):
                    self.rows[i * part.inputs + j] = self.values[min(i, rows - 1), part.columns[j]]
                for j in range(m, part.inputs):
                    self.rows[i * part.inputs + j] = part.fixed[j - m]
            if derivatives:
                part.slopes(part.slopes_context, &self.rows[0], max(rows, 2), &self.out[0])
            else:
                part.values(part.values_context, &self.rows[0], max(rows, 2), &self.out[0])
            for i in range(rows):
                costs[i] += self.compare(part, self.view(part, &self.out[i * width], derivatives), i, derivatives)
        for i in range(rows):
            if not isfinite(costs[i]):
                costs[i] = INFINITY
                self.failures += 1
        self.evaluations += rows

    cdef const double* view(self, Part* part, const double* out, bint derivatives) noexcept nogil:
        """The sums of one row's responses that the part's data are of, laid out as the responses are."""
        if part.starts == NULL:
            return out
        cdef int half, k, term, j, m = part.parameters * derivatives
        cdef Py_ssize_t source, target
        cdef double* sums = &self.viewed[0]
        cdef double* slopes = sums + 2 * part.points
        memset(sums, 0, <size_t>2 * part.points * (1 + m) * sizeof(double))
        for half in range(2):
            for k in range(part.points):
                target = half * part.points + k
                for term in range(part.starts[k], part.starts[k + 1]):
                    source = half * part.responses + part.terms[term]
                    sums[target] += part.weights[term] * out[source]
                    for j in range(m):
                        slopes[target * m + j] += part.weights[term] * out[2 * part.responses + source * m + j]
        return sums

    cdef double compare(self, Part* part, const double* out, int lane, bint derivatives) noexcept nogil:
        """One part's misfit. It adds half its gradient, and half its Gauss-Newton curvature, to the lane's."""
        cdef int i, j, m = part.parameters
        cdef Py_ssize_t k, points = part.points, stride = (2 * points + 7) // 8 * 8
        cdef double re, im, weight, square, length, cost = 0
        cdef const double* slopes = out + 2 * points
        cdef double* table = &self.jacobian[0]      # a row for each parameter, then the residuals
        for k in range(points):
            re, im, weight = out[k] - part.data[k], out[points + k] - part.data[points + k], part.scale[k]
            square = weight * weight * (re * re + im * im)
            if square > self.threshold * self.threshold:
                length = sqrt(square)
                square = self.threshold * (2 * length - self.threshold)
                weight *= sqrt(self.threshold / length)
            cost += square
            if derivatives:
                for j in range(m):
                    table[j * stride + 2 * k] = weight * slopes[k * m + j]
                    table[j * stride + 2 * k + 1] = weight * slopes[(points + k) * m + j]
                table[m * stride + 2 * k], table[m * stride + 2 * k + 1] = weight * re, weight * im
        if derivatives:
            for i in range(m + 1):
                memset(table + i * stride + 2 * points, 0, (stride - 2 * points) * sizeof(double))
            for i in range(m):
                weight = part.share * self.slopes[lane, part.columns[i]]
                self.gradients[lane, part.columns[i]] += weight * dot(table + i * stride, table + m * stride, stride)
                for j in range(i + 1):
                    square = weight * dot(table + i * stride, table + j * stride, stride) * self.slopes[lane, part.columns[j]]
                    self.curvatures[lane, part.columns[i] * self.size + part.columns[j]] += square
                if not isfinite(square):
                    return INFINITY
        return part.share * cost

    cdef double step(self, int lane, const double* u, const double* g, const double* h, double damping) noexcept nogil:
        """Minimize the damped quadratic model within the cube. Returns the gain that the model promises.

        The step advances until a coordinate meets a face, holds it there and goes on with the others.
        """
        cdef int n = self.size, i, j, count, first
        cdef double* move = &self.move[0]
        cdef double* change = &self.vector[0]
        cdef double reach, room, gain = 0
        for i in range(n):
            move[i] = 0
            self.side[i] = (u[i] >= 1 and g[i] < 0) - (u[i] <= 0 and g[i] > 0)
        while True:
            count = 0
            for i in range(n):
                if not self.side[i]:
                    self.free[count] = i
                    count += 1
            for i in range(count):
                first = self.free[i]
                change[i] = -g[first] - damping * move[first]
                for j in range(n):
                    change[i] -= h[max(first, j) * n + min(first, j)] * move[j]
                for j in range(i + 1):
                    self.matrix[i * count + j] = h[first * n + self.free[j]]
                self.matrix[i * count + i] += damping
            if not solve(&self.matrix[0], change, count):
                return -1
            reach, first = 1, -1
            for i in range(count):
                room = (change[i] > 0) - u[self.free[i]] - move[self.free[i]]
                if change[i] != 0 and room / change[i] < reach:
                    reach, first = max(room / change[i], 0), i
            for i in range(count):
                move[self.free[i]] += reach * change[i]
            if first < 0:
                break
            self.side[self.free[first]] = 1 if change[first] > 0 else -1
        for i in range(n):
            self.trials[lane, i] = self.side[i] > 0 if self.side[i] else min(max(u[i] + move[i], 0), 1)
            gain -= move[i] * (2 * g[i] + h[i * n + i] * move[i])
            for j in range(i):
                gain -= 2 * move[i] * h[i * n + j] * move[j]
        return gain

    cdef bint advance(self, Lane* lane, int at, double reached, double* u, double* cost, double tolerance) noexcept nogil:
        """Take or refuse the lane's trial point, and choose the next. False once the descent has ended.

        The damping follows Nielsen (1999). Three steps in a row that gain less than `tolerance` end it.
        """
        cdef int i, n = self.size
        cdef double agreement, gain, wanted = cost[0] - 0.25 * lane.promised
        if lane.steps and lane.corrections < 4 and wanted < reached < INFINITY:
            # A long step leaves the floor of a curved valley. A stiff one from there finds the floor again.
            memcpy(&self.tried[0], &self.trials[at, 0], n * sizeof(double))
            gain = self.step(at, &self.tried[0], &self.gradients[at, 0], &self.curvatures[at, 0], 20 * lane.damping)
            if reached - gain < wanted:
                lane.corrections += 1
                lane.steps += 1
                return True
            memcpy(&self.trials[at, 0], &self.tried[0], n * sizeof(double))
        lane.corrections = 0
        if reached < cost[0]:
            if lane.steps:
                agreement = 2 * (cost[0] - reached) / lane.promised - 1
                lane.damping *= max(0.1, 1 - agreement * agreement * agreement)
                lane.idle = lane.idle + 1 if cost[0] - reached < tolerance * reached else 0
            else:
                lane.damping = reached
            cost[0], lane.boost = reached, 2
            memcpy(u, &self.trials[at, 0], n * sizeof(double))
            memcpy(&self.kept_gradients[at, 0], &self.gradients[at, 0], n * sizeof(double))
            memcpy(&self.kept_curvatures[at, 0], &self.curvatures[at, 0], n * n * sizeof(double))
        elif not lane.steps:
            return False
        else:
            lane.damping *= lane.boost
            lane.boost *= 2
        lane.steps += 1
        for i in range(40):
            lane.promised = self.step(at, u, &self.kept_gradients[at, 0], &self.kept_curvatures[at, 0], lane.damping)
            if lane.promised >= 0:
                break
            lane.damping *= 4
        for i in range(n):
            if fabs(self.trials[at, i] - u[i]) > 1e-13:
                return lane.idle < 3 and lane.promised > 1e-14 * cost[0]
        return False

    cdef void hold(self, int lane, int coordinate) noexcept nogil:
        """Take a coordinate out of the lane's quadratic model, so that no step moves it."""
        cdef int i, n = self.size
        for i in range(n):
            self.curvatures[lane, coordinate * n + i] = self.curvatures[lane, i * n + coordinate] = i == coordinate
        self.gradients[lane, coordinate] = 0

    def descend(self, double[:, ::1] points, double tolerance, int most_steps, const int[::1] held=None):
        """Move each point to its local minimum, in place. Returns the misfits, and which ones have converged.

        `held` names, for each point, a coordinate that stays as it is.
        """
        if held is not None and (held.shape[0] != points.shape[0] or not set(held) <= set(range(self.size))):
            raise ValueError("each point needs one of its coordinates to hold")
        if points.shape[1] != self.size or not self.can_descend:
            raise ValueError("the points have the wrong shape, or the misfit has no slopes")
        cdef double[::1] costs = np.full(points.shape[0], INFINITY)
        cdef unsigned char[::1] converged = np.zeros(points.shape[0], np.uint8)
        cdef Lane[LANES] lanes
        cdef double[LANES] reached
        cdef Py_ssize_t waiting = 0, start
        cdef int n = self.size, busy = 0, i
        with nogil:
            while not self.cancelled:
                while busy < LANES and waiting < points.shape[0]:
                    memset(lanes + busy, 0, sizeof(Lane))
                    lanes[busy].start = waiting
                    memcpy(&self.trials[busy, 0], &points[waiting, 0], n * sizeof(double))
                    busy += 1
                    waiting += 1
                if not busy:
                    break
                self.measure(&self.trials[0, 0], busy, reached, True)
                for i in range(busy - 1, -1, -1):
                    start = lanes[i].start
                    if held is not None:
                        self.hold(i, held[start])
                    converged[start] = not self.advance(lanes + i, i, reached[i], &points[start, 0], &costs[start], tolerance)
                    if converged[start] or lanes[i].steps > most_steps:
                        busy -= 1
                        if i < busy:
                            lanes[i] = lanes[busy]
                            memcpy(&self.trials[i, 0], &self.trials[busy, 0], n * sizeof(double))
                            memcpy(&self.kept_gradients[i, 0], &self.kept_gradients[busy, 0], n * sizeof(double))
                            memcpy(&self.kept_curvatures[i, 0], &self.kept_curvatures[busy, 0], n * n * sizeof(double))
        return np.asarray(costs), np.asarray(converged).view(bool)

    def __call__(self, const double[:, ::1] points):
        """The misfit of each point."""
        if points.shape[1] != self.size:
            raise ValueError("the points have the wrong shape")
        cdef double[::1] costs = np.empty(points.shape[0])
        with nogil:
            measure_rows(<void*>self, &points[0, 0], points.shape[0], &costs[0])
        return np.asarray(costs)

    @property
    def function(self):
        """The address of `int f(void* context, const double* points, int rows, double* misfits)`."""
        return <size_t>&measure_rows

    @property
    def context(self):
        return <size_t><void*>self


cdef int measure_rows(void* context, const double* u, int rows, double* costs) noexcept nogil:
    cdef Py_ssize_t first = 0
    while first < rows:
        (<Misfit>context).measure(u + first * (<Misfit>context).size, min(rows - first, LANES), costs + first, False)
        first += LANES
    return (<Misfit>context).cancelled
