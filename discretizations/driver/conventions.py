"""Checks that a scheme means by A, B, y and z what results take them to mean, whatever its step does."""

from typing import Any

import numpy as np

from discretizations.derivation import Derived
from discretizations.driver.stepping import Carry, System
from discretizations.schemes import Held, Scheme, shifted
from dynamics.engine.staging import compiled, is_eager, is_traced
from dynamics.operators.base import evaluate
from dynamics.runs import cautions
from dynamics.runs.states import Counted, Tally, state_of


def is_users(scheme: Scheme) -> bool:
    return not type(scheme).step.__module__.startswith("discretizations.")


def check(scheme: Scheme, problem: Any, given: Held, system: System, start: Carry, last: int) -> None:
    """Warn of an operator that is ignored, and refuse a y or z that means something else."""
    shape = next(iter(given.values())).shape
    if isinstance(scheme, Derived):
        cautions.ignored_operators(scheme, problem, scheme.flow._ignored(), shape)
        if is_eager():
            times = np.linspace(0, last * scheme.h, 1025) if scheme._varying else np.zeros(1)
            cautions.require_coefficient(scheme, scheme._rule.equation.a, "its newest point", times)
        return
    if not is_users(scheme):
        return
    used = {name.removeprefix("resolvent_") for name in [*dict(system.costs[1]), *start.work]}
    if scheme._primal_dual:
        ignored = {"g", "f_star"} - used
        for name, own in zip(("g", "f_star"), problem._halves, strict=True):
            cautions.ignored_operators(scheme, problem, ignored & {name}, own)
        return
    held = set(start.held)
    cautions.ignored_operators(scheme, problem, {"A", "B"} - used, start.held[scheme._main].shape)
    if not is_eager() or not held & {"y", "z"}:
        return
    if held & {"x", "y"}:
        _require_graph(scheme, problem, system, start)
    elif not problem.B._is_zero:
        _require_resolvent(scheme, problem, start)


def _require_graph(scheme: Scheme, problem: Any, system: System, start: Carry) -> None:
    k, held = start.k, start.held
    for _ in range(3):
        k, held, misses, size = _step_and_misses(scheme, problem.A, problem.B, system, k, held)
        for name, miss in misses.items():
            if miss > 1e-6 * size:
                meaning = "λB(x)" if name == "y" else "x + λB(x)"
                raise ValueError(
                    f"{scheme.name}.step returns a {name} that is not {meaning} at the new x, which is what "
                    "that name means in results. Call it w, and return it from start."
                )


@compiled
def _step_and_misses(scheme: Scheme, A: Any, B: Any, system: System, k: Any, held: Held) -> Any:
    held = shifted(system.step(k, held)[0], held)
    s = state_of(A, B, scheme, held, (k + 1) * scheme._h)
    off_graph = s.y - s.lam * s.B(s.x) if B.single_valued else s.x - s.B.resolvent(s.x + s.y, s.lam)
    misses = {"y" if "y" in held else "z": abs(off_graph).max()}
    if {"y", "z"} <= set(held) and not scheme._lagged:
        misses["z"] = abs(s.z - s.x - s.y).max()
    return k + 1, held, misses, abs(s.x).max() + abs(s.y).max()


class _Watched(Counted):
    """An operator that lists the arguments of its resolvent."""

    def __init__(self, operator: Any, tally: Tally):
        super().__init__(operator, "B", tally)
        self.calls: list[tuple[Any, Any]] = []

    def resolvent(self, v: Any, lam: Any = 1.0) -> Any:
        self.calls.append((v, lam))
        return evaluate(type(self.operator)._resolve, self.operator, v, lam)


def _require_resolvent(scheme: Scheme, problem: Any, start: Carry) -> None:
    """Results take x = J_λB(z), so a step from rest must compute that."""
    tally, now = Tally(scheme.name), scheme._at(float(start.k) * scheme._h)
    held = {name: start.held[name.removesuffix("_prev")] for name in start.held}
    B, z, lam = _Watched(problem.B, tally), held["z"], held.get("lam", now._scale)
    now._new((Counted(problem.A, "A", tally), B), held)
    if is_traced(B.calls):  # inside the step's own loop or branch, where the values cannot be seen
        return
    at_z = set(held) <= {"z", "z_prev"} or int(start.k) == 0
    if not any(
        np.allclose(step, lam, 1e-9, 0) and (not at_z or np.allclose(v, z, 1e-9, 1e-12 * np.abs(z).max()))
        for v, step in B.calls
    ):
        raise ValueError(
            f"{scheme.name} holds z, so results take x = J_λB(z), which its step never computes. Call "
            "its step size lam; or call the point x, if it is the answer itself."
        )
