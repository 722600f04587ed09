"""The shadow flow against SciPy, each side at the loosest tolerance that achieves the same error."""

import diffrax
import numpy as np
from harness import LAM, Row, agree, box_problem, first_call, warm
from scipy.integrate import solve_ivp

import shadowdr as sd

ERROR = 1e-7
TOLERANCES = 10 ** np.arange(-7, -13.1, -0.5)
METHODS = ("RK45", "DOP853", "LSODA")


def scipy_flow(S, q, x0, ts, method, tolerance):
    W, P, c = np.linalg.inv(np.eye(len(q)) + LAM * S), np.eye(len(q)) - LAM * S, LAM * q

    def field(t, x):
        return W.dot(np.minimum(np.maximum(P.dot(x) - c, -1.0), 1.0) - x)

    return solve_ivp(field, (0, ts[-1]), x0, method, ts, rtol=tolerance, atol=tolerance).y.T


def loosest(run, truth):
    """The loosest tolerance that achieves ERROR. Ones that would miss it tenfold are skipped."""
    ceiling = np.inf
    for tolerance in TOLERANCES:
        if tolerance <= ceiling:
            if (error := np.abs(run(tolerance) - truth).max()) <= ERROR:
                return tolerance
            ceiling = 10 * tolerance * ERROR / error
    return None


def fastest_peer(run, truth, methods=METHODS):
    """The name of the quickest of SciPy's methods, and a call of it."""
    tuned = {m: tol for m in methods if (tol := loosest(lambda tol, m=m: run(m, tol), truth))}
    times = warm(*(lambda m=m: run(m, tuned[m]) for m in tuned), seconds=0.5, rounds=1)
    method = list(tuned)[np.argmin(times)]
    return method, tuned[method]


def one_flow(n, target):
    (problem, S, q, x0), ts = box_problem(n), np.linspace(0, 50, 501)

    solver = diffrax.Bosh3(scan_kind="lax") if n >= 100 else None  # among many kinks, high order is wasted

    def ours(tolerance):
        options = dict(rtol=tolerance, atol=tolerance, solver=solver, progress=False)
        return sd.integrate(sd.ShadowFlow(LAM), problem, x0, ts=ts, **options).x

    def theirs(method, tolerance):
        return scipy_flow(S, q, x0, ts, method, tolerance)

    first, truth = first_call(lambda: ours(1e-7)), theirs("RK45", 1e-13)
    tolerance, (method, peers) = loosest(ours, truth), fastest_peer(theirs, truth)
    agree(ours(tolerance), theirs(method, peers), 2 * ERROR)
    times = warm(lambda: ours(tolerance), lambda: theirs(method, peers))
    return Row(f"one flow, n = {n:,}{', Bosh3' * bool(solver)}", f"SciPy {method}", target, *times, first)


def many_flows(members=4096, sample=64):
    """SciPy's loop is timed on a sample, and scaled up. The error is the sample's largest."""
    problem, S, q, _ = box_problem(2)
    starts, ts = np.random.default_rng(0).uniform(-3, 3, (members, 2)), np.array([0, 50.0])

    def ours(tolerance):
        return sd.sweep(
            sd.ShadowFlow(LAM), problem, t_end=50, over={"x0": starts}, rtol=tolerance, atol=tolerance
        ).x

    def theirs(method, tolerance):
        return np.array([scipy_flow(S, q, x0, ts, method, tolerance)[-1] for x0 in starts[:sample]])

    first, truth = first_call(lambda: ours(1e-9)), theirs("RK45", 2.5e-14)
    tolerance, (method, peers) = loosest(lambda tol: ours(tol)[:sample], truth), fastest_peer(theirs, truth)
    agree(ours(tolerance)[:sample], theirs(method, peers), 2 * ERROR)
    mine, peer = warm(lambda: ours(tolerance), lambda: theirs(method, peers))
    return Row(
        f"sweep of {members:,} flows, n = 2",
        f"SciPy {method} loop",
        150,
        mine,
        peer * members / sample,
        first,
    )


def rows():
    for n, target in ((2, 10), (10, 10), (100, 2), (1000, 1)):
        yield one_flow(n, target)
    yield many_flows()
