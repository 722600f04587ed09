"""The shadow flow against SciPy, which gets the tolerance at which it achieves the error that we did.

SciPy integrates in z = x + λB(x), where an evaluation takes one product or one solve. The error is the
largest in any entry of x at the saved times, against a run of SciPy at a far tighter tolerance.
"""

import contextlib
import functools
import math
import time
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from harness import LAM, Row, agree, box_problem, first_call, sparse_data, warm
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import shadowdr as sd
from shadowdr import operators as op

TIGHTEST = 2.5e-14  # that SciPy takes


class Tuned(NamedTuple):
    seconds: float
    tolerance: float
    error: float


def solved(field, z0, ts, method, tolerance, deadline):
    """z at the saved times, as columns."""

    def watched(t, z):
        if time.perf_counter() > deadline:
            raise TimeoutError
        return field(t, z)

    chosen = field if deadline == math.inf else watched
    return solve_ivp(chosen, (0, ts[-1]), z0, method, ts, rtol=tolerance, atol=tolerance).y


def dense_flow(S, q, x0, ts, method, tolerance, deadline=math.inf):
    W = np.linalg.inv(np.eye(len(q)) + LAM * S)
    c = W.dot(LAM * q)

    def field(t, z):
        x = W.dot(z) - c
        return np.minimum(np.maximum(x + x - z, -1.0), 1.0) - x

    return solved(field, x0 + LAM * (S.dot(x0) + q), ts, method, tolerance, deadline).T.dot(W.T) - c


def sparse_flow(M, q, lam, ts, method, tolerance, deadline=math.inf):
    """From x = 0. A banded matrix needs no reordering."""
    solve, c = splu(sp.csc_array(sp.eye_array(len(q)) + lam * M), permc_spec="NATURAL").solve, lam * q

    def field(t, z):
        x = solve(z - c)
        return np.maximum(x - z, -x)

    return np.array([solve(z - c) for z in solved(field, c, ts, method, tolerance, deadline).T])


def tuned(run, truth, wanted, patience=math.inf):
    """The loosest tolerance found at which `run(tolerance, deadline)` errs by at most `wanted`, or None.

    The error is about proportional to the tolerance, so each trial says what to try next. Among kinks it
    is erratic too, so cheap trials go on until one comes close.
    """
    tolerance, good, enough = wanted, [], time.perf_counter() + 5
    with contextlib.suppress(TimeoutError):
        for _ in range(16):
            began = time.perf_counter()
            x = run(tolerance, began + patience)
            seconds, error = time.perf_counter() - began, np.abs(x - truth).max()
            if error <= wanted:
                good.append(Tuned(seconds, tolerance, error))
            if 0.7 * wanted <= error <= wanted or (good and time.perf_counter() > enough):
                break
            tolerance = max(TIGHTEST, tolerance * 0.85 * wanted / error)
    return max(good, key=lambda found: found.tolerance, default=None)


def fastest_peer(run, truth, wanted, methods):
    """The quickest method, and its tuning. A trial is given up at twice the best time so far."""
    found = {}
    for method in methods:
        patience = 0.1 + 2 * min((one.seconds for one in found.values()), default=math.inf)
        if one := tuned(functools.partial(run, method), truth, wanted, patience):
            found[method] = one
    if not found:
        raise SystemExit(f"SciPy did not achieve an error of {wanted:.2g}")
    method = min(found, key=lambda method: found[method].seconds)
    return method, found[method]


def race(work, ours, theirs, truth, methods, target):
    first = first_call(ours)
    error = np.abs(ours() - truth).max()
    method, peer = fastest_peer(theirs, truth, error, methods)
    times = warm(ours, lambda: theirs(method, peer.tolerance))
    return Row(f"{work}, error {error:.2g}", f"SciPy {method}, error {peer.error:.2g}", target, *times, first)


def one_flow(n, target=None):
    (problem, S, q, x0), ts = box_problem(n), np.linspace(0, 50, 501)
    theirs = functools.partial(dense_flow, S, q, x0, ts)

    def ours():
        return sd.integrate(sd.ShadowFlow(LAM), problem, x0, ts=ts).x

    # RK45 is no reference: it steps over kinks. The likely winner goes first, to cut the others short.
    if n > 100:
        truth, methods = theirs("RK23", 1e-11), ("RK23", "RK45", "LSODA", "DOP853")
    else:
        truth, methods = theirs("LSODA", 1e-13), ("LSODA", "RK23", "RK45", "DOP853")
    return race(f"one flow, n = {n:,}", ours, theirs, truth, methods, target)


def one_sparse_flow(n, target, lam=0.15):
    (M, q), ts = sparse_data(n), np.linspace(0, 40, 501)
    problem = sd.Inclusion(op.Box(lower=0), op.Linear(M, q))
    theirs = functools.partial(sparse_flow, M, q, lam, ts)

    def ours():
        return sd.integrate(sd.ShadowFlow(lam), problem, np.zeros(n), ts=ts, accuracy=1e-5).x

    work = f"one sparse flow, n = {n:,}, `accuracy=1e-5`"
    return race(work, ours, theirs, theirs("RK23", 1e-10), ["RK23"], target)


def many_flows(members=4096, sample=64, wanted=1e-7):
    """Both sides are tuned to one error, the largest in a sample. SciPy is timed on that, and scaled up."""
    problem, S, q, _ = box_problem(2)
    starts, ts = np.random.default_rng(0).uniform(-3, 3, (members, 2)), np.array([0, 50.0])

    def ours(tolerance):
        return sd.sweep(
            sd.ShadowFlow(LAM), problem, t_end=50, over={"x0": starts}, rtol=tolerance, atol=tolerance
        ).x

    def theirs(*settings):
        return np.array([dense_flow(S, q, x0, ts, *settings)[-1] for x0 in starts[:sample]])

    first, truth = first_call(lambda: ours(1e-9)), theirs("LSODA", 1e-13)
    mine = tuned(lambda tolerance, _: ours(tolerance)[:sample], truth, wanted)
    method, peer = fastest_peer(theirs, truth, wanted, ("LSODA", "RK23", "RK45", "DOP853"))
    agree(ours(mine.tolerance)[:sample], theirs(method, peer.tolerance), 2 * wanted)
    sweep, loop = warm(lambda: ours(mine.tolerance), lambda: theirs(method, peer.tolerance))
    work = f"sweep of {members:,} flows, n = 2"
    return Row(work, f"SciPy {method} loop", 150, sweep, loop * members / sample, first)


def corrected_flow(n=1000):
    """Shadow DR's corrected flow against its plain one, with a smooth A. It may take 5 times as long."""
    _, S, q, x0 = box_problem(n)
    barrier = op.Custom(resolvent=lambda v, lam: (v + jnp.sqrt(v**2 + 4 * lam)) / 2)  # of −Σ log x
    problem = sd.Inclusion(barrier, op.Linear(S, q))
    scheme = sd.methods.shadow_dr(LAM, h=0.25)
    ours = functools.partial(sd.integrate, sd.continuous(scheme, order=2), problem, x0, 50)
    plain = functools.partial(sd.integrate, scheme.flow, problem, x0, 50)
    first = first_call(ours)
    return Row(f"corrected flow, n = {n:,}", "our plain flow", 1 / 5, *warm(ours, plain), first)


def large_rows():
    yield one_flow(100, 3)
    yield one_flow(1000, 1)
    yield one_sparse_flow(10_000, 0.5)
    yield corrected_flow()


def small_rows():
    """One small flow is mostly the fixed cost of a call, which nobody waits for, so it has no target."""
    yield one_flow(2)
    yield one_flow(10)
    yield many_flows()
