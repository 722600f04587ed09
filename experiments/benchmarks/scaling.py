"""How time and memory grow. Each memory figure comes from a process of its own."""

import subprocess
import sys

import numpy as np
import scipy.sparse as sp
from harness import LAM, agree, box_problem, duration, peak_gb, timed, warm

import shadowdr as sd
from shadowdr import operators as op


def long_runs():
    problem, _, _, x0 = box_problem(2)
    runs = {
        k: lambda k=k: sd.iterate(sd.methods.shadow_dr(LAM), problem, x0, k, progress=False)
        for k in (10**5, 10**6, 10**7)
    }
    for steps, seconds in zip(runs, warm(*runs.values()), strict=True):
        print(f"| {steps:,} steps with history, n = 2 | {1e9 * seconds / steps:.0f} ns a step | |")


def large_sweep():
    over = dict(lam=np.linspace(0.01, LAM, 1000), x0=np.random.default_rng(0).uniform(-3, 3, (1000, 2)))
    seconds = timed(
        lambda: sd.sweep(sd.methods.shadow_dr(LAM), box_problem(2)[0], steps=1000, over=over, progress=False)
    )
    print(f"| sweep of 1,000,000 runs × 1,000 steps | {duration(seconds)}, first call | {peak_gb():.2f} GB |")


def sparse(n):
    rng = np.random.default_rng(0)
    upper = sp.diags_array([rng.uniform(-1, 1, n - d) for d in (1, 300)], offsets=[1, 300])
    M, q = sp.csr_array(upper - upper.T + sp.eye_array(n)), rng.standard_normal(n)
    problem = sd.Inclusion(op.Box(lower=0), op.Linear(M, q), x0=np.zeros(n))
    lam, memory = 0.33 / problem.B.lipschitz, peak_gb()

    def by_hand(x=problem.x0):
        y_prev = lam * (M @ x + q)
        for _ in range(200):
            y = lam * (M @ x + q)
            x, y_prev = np.maximum(x - y, 0) - y + y_prev, y
        return x

    def ours():
        return sd.iterate(sd.methods.shadow_dr(lam), problem, steps=200, save_every=200, progress=False).x[-1]

    agree(ours(), by_hand(), 1e-10)
    peer, scheme, flow = warm(
        by_hand,
        ours,
        lambda: sd.integrate(sd.ShadowFlow(lam), problem, ts=[1], dt=0.5, progress=False),
    )
    times = (
        f"shadow DR {duration(scheme / 200)} (SciPy {duration(peer / 200)}), flow {duration(flow / 2)} a step"
    )
    print(f"| sparse complementarity, n = {n:,} | {times} | {peak_gb():.2f} GB ({memory:.2f} GB to set up) |")


def table():
    print("| work | time | peak memory |\n|---|---|---|", flush=True)
    for job in ("long_runs", "large_sweep", "100000", "1000000"):
        subprocess.run([sys.executable, __file__, job], check=True)


if __name__ == "__main__":
    job = sys.argv[1]
    sparse(int(job)) if job.isdigit() else dict(long_runs=long_runs, large_sweep=large_sweep)[job]()
