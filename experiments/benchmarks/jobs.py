"""The whole job at default settings: compare, print and draw. Each is the first call of a fresh process.

The clock starts once shadowdr is imported and the random data are drawn. Building the operators counts
towards "compare", and importing matplotlib towards "plot".
"""

import io
import json
import os
import re
import subprocess
import sys
import time

import numpy as np
from harness import box_problem, duration, goal, header, lasso_data, line, peak_gb, sparse_data

import shadowdr as sd
from shadowdr import operators as op

PATIENCE = 240  # seconds for one process


def builder(kind, n):
    """A function that builds the problem, with no solution given except in the plane."""
    if kind == "box":
        _, S, q, x0 = box_problem(n)
        return lambda: sd.Inclusion(op.Box(-1, 1), op.Linear(S, q), x0=x0)
    if kind == "lasso":
        M, b = lasso_data(n // 2, n)
        return lambda: sd.Inclusion(op.L1Norm(0.02), op.LeastSquares(M, b), x0=np.zeros(n))
    if kind == "sparse":
        M, q = sparse_data(n)
        return lambda: sd.Inclusion(op.Box(lower=0), op.Linear(M, q), x0=np.zeros(n))
    return sd.problems.box


def job(build):
    clock = [time.perf_counter()]
    comparison = sd.compare(build())
    clock.append(time.perf_counter())
    text = str(comparison)
    clock.append(time.perf_counter())
    comparison.plot().savefig(io.BytesIO(), format="png", dpi=200)
    clock.append(time.perf_counter())
    verdicts = [re.split(r"\s{2,}", row)[-1] for row in text.splitlines()[2:5]]
    return dict(parts=np.diff(clock).tolist(), seconds=clock[-1] - clock[0], gb=peak_gb(), verdicts=verdicts)


def measured(kind, n):
    """What `job` finds in a process of its own, or None if that takes too long."""
    words, environment = [sys.executable, __file__, kind, str(n)], os.environ | dict(MPLBACKEND="Agg")
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    try:
        done = subprocess.run(words, stdout=subprocess.PIPE, env=environment, check=True, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout)


def show(work, found, against="", other=None, most=None, most_gb=None):
    if found is None:
        line(work, "", "", "", f"not done in {PATIENCE} s", "", "", against, "", goal(f"≤ {most}×", False))
        return
    ratio = target = ""
    if other is not None:
        times = found["seconds"] / other["seconds"]
        ratio, target = f"{times:.3g}×", goal(f"≤ {most}×", times <= most)
    if most_gb is not None:
        target += ", " + goal(f"< {most_gb} GB", found["gb"] < most_gb)
    seconds = map(duration, [*found["parts"], found["seconds"]])
    verdicts = goal(", ".join(dict.fromkeys(found["verdicts"])), "none" not in found["verdicts"])
    line(work, *seconds, f"{found['gb']:.2f} GB", verdicts, against, ratio, target)


def table(n=1000):
    columns = "compare", "print", "plot", "in all", "peak memory", "V"
    print(header("problem", *columns, "against", "ratio of times", "target"), flush=True)
    plane = min(measured("plane", 2), measured("plane", 2), key=lambda found: found["seconds"])
    show("the plane, `problems.box()`", plane)
    show(f"box, n = {n:,}", measured("box", n), "the plane", plane, 4)
    show(f"lasso, {n:,} × {2 * n:,}", measured("lasso", 2 * n), "the plane", plane, 8)
    sparse = measured("sparse", 10 * n)
    show(f"sparse, n = {10 * n:,}", sparse, "the plane", plane, 4)
    show(f"sparse, n = {100 * n:,}", measured("sparse", 100 * n), f"n = {10 * n:,}", sparse, 15, 4)


if __name__ == "__main__":
    print(json.dumps(job(builder(sys.argv[1], int(sys.argv[2])))))
