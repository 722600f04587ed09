"""The benchmark problem, and timing two sides in one process."""

import math
import time
from dataclasses import dataclass

import jax
import numpy as np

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


def timed(run):
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def warm(*runs, seconds=4.0, rounds=2):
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


@dataclass
class Row:
    work: str
    peer: str
    target: float | None
    ours: float
    theirs: float
    first: float

    HEADER = (
        "| work | peer | ours | theirs | ratio | target | first call | pays off after |\n" + "|---" * 8 + "|"
    )

    def __str__(self):
        ratio, saved = self.theirs / self.ours, self.theirs - self.ours
        target = "" if self.target is None else f"{self.target:.3g}×"
        target += " **missed**" * (ratio < (self.target or 0))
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
