"""The benchmark problems, and timing two sides in one process."""

import math
import re
import resource
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import scipy.sparse as sp

import shadowdr as sd
from shadowdr import operators as op

LAM = 0.3


def box_problem(n):
    """[−1, 1]ⁿ with a random skew matrix of norm 1: the problem, its matrix, its offset and a start."""
    rng = np.random.default_rng(n)
    S = rng.standard_normal((n, n))
    S = (S - S.T) / np.linalg.norm(S - S.T, 2)
    q, x0 = 0.3 * rng.standard_normal(n), 2 * rng.standard_normal(n)
    return sd.Inclusion(op.Box(-1, 1), op.Linear(S, q)), S, q, x0


def lasso_data(rows, columns):
    """A random matrix, and noisy measurements of a point with one entry in 40 not zero."""
    rng, count = np.random.default_rng(0), columns // 40
    M, x = rng.standard_normal((rows, columns)) / np.sqrt(rows), np.zeros(columns)
    x[rng.choice(columns, count, replace=False)] = rng.standard_normal(count)
    return M, M @ x + 0.01 * rng.standard_normal(rows)


def sparse_data(n):
    """The matrix tridiagonal(−1, 0.1, 1), and a random offset."""
    M = sp.diags_array([-1.0, 0.1, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return M, np.random.default_rng(0).standard_normal(n)


def peak_gb():
    """The peak memory of this process. On Linux, `getrusage` would start from that of its parent."""
    if sys.platform == "linux":
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def timed(run):
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def warm(*runs, seconds=2.0, rounds=2):
    """The least time of each run. They take turns, so that a busy spell of the machine hits all alike."""
    best, deadline = [math.inf] * len(runs), time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < deadline:
        for i, run in enumerate(runs):
            times = [timed(run)]
            while sum(times) < 0.05:
                times.append(timed(run))
            best[i] = min(best[i], *times)
        rounds -= 1
    return best


def first_call(run):
    jax.clear_caches()
    return timed(run)


def agree(ours, theirs, limit):
    if not (difference := np.abs(np.asarray(ours) - theirs).max()) <= limit:
        raise SystemExit(f"The two sides differ by {difference:.3g}, more than {limit:g}")


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def goal(text, met):
    return text if met else f"{text} **missed**"


def header(*names):
    return f"| {' | '.join(names)} |\n{'|---' * len(names)}|"


def line(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def table(rows):
    print(header("work", "peer", "ours", "theirs", "ratio", "target", "first call", "pays off after"))
    for row in rows:
        print(row, flush=True)


@dataclass
class Row:
    work: str
    peer: str
    target: float | None
    ours: float
    theirs: float
    first: float

    def __str__(self):
        ratio, saved = self.theirs / self.ours, self.theirs - self.ours
        target = "" if self.target is None else goal(f"{self.target:.3g}×", ratio >= self.target)
        runs = math.ceil(max(self.first - self.ours, 1e-9) / saved) if saved > 0 else None
        payoff = "never" if runs is None else f"{runs:,} run{'s' * (runs > 1)}"
        cells = (
            duration(self.ours),
            duration(self.theirs),
            f"{ratio:.3g}×",
            target,
            duration(self.first),
            payoff,
        )
        return f"| {self.work} | {self.peer} | {' | '.join(cells)} |"
