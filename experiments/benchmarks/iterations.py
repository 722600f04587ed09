"""Shadow DR against loops written by hand in NumPy and Numba."""

import numba
import numpy as np
from harness import LAM, Row, agree, box_problem, first_call, warm

import shadowdr as sd

STEPS = 20_000


def numpy_loop(S, q, x, steps):
    S, q, history = LAM * S, LAM * q, np.empty((steps + 1, len(x)))
    history[0], y_prev = x, S.dot(x) + q
    for k in range(steps):
        y = S.dot(x) + q
        history[k + 1] = x = np.minimum(np.maximum(x - y, -1.0), 1.0) - y + y_prev
        y_prev = y
    return history


@numba.njit(fastmath=True, inline="always")
def numba_step(S, q, lam, x, y, y_prev, new):
    for i in range(len(x)):
        total = q[i]
        for j in range(len(x)):
            total += S[i, j] * x[j]
        y[i] = lam * total
    for i in range(len(x)):
        new[i] = min(max(x[i] - y[i], -1.0), 1.0) - y[i] + y_prev[i]
        y_prev[i] = y[i]


@numba.njit(fastmath=True)
def numba_loop(S, q, x, steps):
    history = np.empty((steps + 1, len(x)))
    history[0], y, y_prev = x, np.empty(len(x)), LAM * (S @ x + q)
    for k in range(steps):
        numba_step(S, q, LAM, history[k], y, y_prev, history[k + 1])
    return history


@numba.njit(fastmath=True, parallel=True)
def numba_sweep(S, q, lams, starts, steps):
    """For n = 2, with the state in registers."""
    ends = np.empty((len(lams), len(starts), 2))
    for member in numba.prange(len(lams) * len(starts)):
        i, j = member // len(starts), member % len(starts)
        lam, a, b = lams[i], starts[j, 0], starts[j, 1]
        c, d = lam * (S[0, 0] * a + S[0, 1] * b + q[0]), lam * (S[1, 0] * a + S[1, 1] * b + q[1])
        for _ in range(steps):
            e, f = lam * (S[0, 0] * a + S[0, 1] * b + q[0]), lam * (S[1, 0] * a + S[1, 1] * b + q[1])
            a, b, c, d = min(max(a - e, -1.0), 1.0) - e + c, min(max(b - f, -1.0), 1.0) - f + d, e, f
        ends[i, j, 0], ends[i, j, 1] = a, b
    return ends


def one_run(n, over_numpy, over_numba):
    (problem, S, q, x0), scheme = box_problem(n), sd.methods.shadow_dr(LAM)

    def ours():
        return sd.iterate(scheme, problem, x0, STEPS).x

    first = first_call(ours)
    for peer, loop, goal in (("NumPy loop", numpy_loop, over_numpy), ("Numba loop", numba_loop, over_numba)):
        agree(ours(), loop(S, q, x0, STEPS), 1e-10)
        times = warm(ours, lambda loop=loop: loop(S, q, x0, STEPS))
        yield Row(f"{STEPS:,} shadow DR steps, n = {n}", peer, goal, *times, first)


def many_runs():
    problem, S, q, _ = box_problem(2)
    lams, starts = np.linspace(0.01, LAM, 128), np.random.default_rng(0).uniform(-3, 3, (128, 2))

    def ours():
        return sd.sweep(sd.methods.shadow_dr(LAM), problem, steps=1000, over={"lam": lams, "x0": starts}).x

    first = first_call(ours)
    agree(ours(), numba_sweep(S, q, lams, starts, 1000), 1e-10)
    times = warm(ours, lambda: numba_sweep(S, q, lams, starts, 1000))
    return Row("sweep of 16,384 runs × 1,000 steps, n = 2", "Numba `prange`", 2, *times, first)


def rows():
    yield from one_run(2, None, None)  # mostly the fixed cost of a call, which nobody waits for
    yield from one_run(10, 40, 1 / 3)
    yield from one_run(100, 4, 1 / 3)
    yield many_runs()
