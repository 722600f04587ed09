"""Where the time of a small run goes, and what a NumPy callback costs."""

import numpy as np
from harness import LAM, box_problem, duration, warm

import shadowdr as sd
from shadowdr import operators as op


def table():
    print("| work | a run that does nothing | the whole run |\n|---|---|---|")
    scheme, flow = sd.methods.shadow_dr(LAM), sd.ShadowFlow(LAM)
    for n in (2, 10, 100):
        problem, S, q, x0 = box_problem(n)

        def iterate(steps, problem=problem, x0=x0, **options):
            return lambda: sd.iterate(scheme, problem, x0, steps, **options)

        def integrate(t_end, problem=problem, x0=x0):
            return lambda: sd.integrate(flow, problem, x0, t_end)

        nothing, whole, unsaved = map(
            duration, warm(iterate(0), iterate(20_000), iterate(20_000, save_every=20_000), seconds=1)
        )
        print(f"| 20,000 shadow DR steps, n = {n} | {nothing} | {whole} ({unsaved} with no history) |")
        nothing, whole = map(duration, warm(integrate(0), integrate(50), seconds=1))
        stats = integrate(50)().stats
        steps = f"{stats['steps']} steps, {stats['rejected_steps']} rejected"
        print(f"| one flow, n = {n} | {nothing} | {whole} ({steps}) |")

    hosted = sd.Inclusion(op.Box(-1, 1), op.Custom.from_numpy(np.tanh))
    (seconds,) = warm(lambda: sd.iterate(scheme, hosted, [1, 2], 2000))
    print(f"\nOne call of a NumPy function from compiled code: {1e6 * seconds / 2000:.0f} µs")
