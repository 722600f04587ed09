"""A Lyapunov function with its multipliers, and the exact check that makes it a proof."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.classes import Monotone, written
from discretizations.certificates.programs import Inequality, NotStationary, Program
from discretizations.certificates.transcripts import look_ahead
from discretizations.schemes import Scheme
from dynamics.printing import Printer, tex_text
from dynamics.scalars import is_number
from dynamics.trees import Module


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """A proof in exact arithmetic. `statement` says what it proves, and `recheck()` verifies it anew.

    V = Σ P[i][j]·⟨wᵢ, wⱼ⟩, where w lists the held points and the operators' outputs over the next `window`
    steps, each minus its value at a solution. Then V[k+1] + decrease·‖step‖² ≤ factor²·V[k], by
    `multipliers`; and V ≥ bound·‖x − x̄‖², by `bound_multipliers`. All numbers are fractions.
    """

    scheme: Scheme
    A: Monotone
    B: Monotone
    window: int
    P: tuple[tuple[Fraction, ...], ...]
    multipliers: dict[str, Fraction]
    bound_multipliers: dict[str, Fraction]
    factor: Fraction
    decrease: Fraction
    bound: Fraction

    def recheck(self) -> bool:
        """Whether the proof is valid. It runs the scheme's step again, and needs no solver."""
        try:
            return self._holds_for(Program(self.scheme, self.A, self.B, self.window))
        except NotStationary:
            return False

    def _holds_for(self, program: Program) -> bool:
        P, (factor, decrease, bound) = (
            rational.array(self.P),
            rational.array([self.factor, self.decrease, self.bound]),
        )
        if P.shape != (len(program.now),) * 2 or (P != P.T).any() or min(factor, bound) <= 0 or decrease < 0:
            return False
        assumed, bounding = (
            _combined(program.facts, self.multipliers),
            _combined(program.bounds, self.bound_multipliers),
        )
        if assumed is None or bounding is None:
            return False
        excess = P - bounding
        excess[program.main, program.main] -= bound
        fall = factor**2 * program.now.T @ P @ program.now - program.later.T @ P @ program.later
        slack = fall - assumed - decrease * program.step.T @ program.step
        rank = rational.semidefinite_rank(slack)
        if rational.semidefinite_rank(excess) != len(P) or rank is None:
            return False
        # At factor 1, convergence follows only if nothing but a run at rest leaves no slack.
        resting = program.resting
        return factor != 1 or (
            decrease > 0 and not (slack @ resting).any() and rank + resting.shape[1] == len(slack)
        )

    @cached_property
    def _program(self) -> Program:
        return Program(self.scheme, self.A, self.B, self.window)

    @property
    def _inequality(self) -> str:
        if self.factor == 1:
            return f"V[k+1] + {written(self.decrease)}·‖s[k+1] − s[k]‖² ≤ V[k]"
        return f"V[k+1] ≤ {written(self.factor)}²·V[k]"

    @property
    def statement(self) -> str:
        """Exactly what is proved."""
        values = ", ".join(
            f"{k} = {written(v) if is_number(v) else v}" for k, v in self.scheme.parameters.items()
        )
        main = self.scheme._main
        bar = f"{main}\u0304"
        if self.factor == 1:
            outcome = (
                f"where s = ({', '.join(self.scheme._held)}). So the steps are square-summable, "
                "every weak cluster point of x is a solution, and in finite dimensions x converges to one."
            )
        else:
            outcome = f"so ‖{main}[k] − {bar}‖ is at most a constant times {written(self.factor)}^k."
        return (
            f"Let A be {'0' if self._program.without_a else self.A} and B be {self.B} on a Hilbert "
            f"space, and let x̄ be any solution. From any start, {self.scheme.name} with {values} has "
            f"V[k] ≥ {written(self.bound)}·‖{main}[k] − {bar}‖² and {self._inequality}, {outcome}"
        )

    def _parts(self, latex: bool) -> tuple[list[str], list[list[str]]]:
        printer = Printer(latex, indexed=True)
        return [printer.vector(v) for v in self._program.symbols], [
            [written(v) for v in row] for row in self.P
        ]

    def __repr__(self) -> str:
        names, rows = self._parts(latex=False)
        width = max(len(cell) for row in rows for cell in row)
        return "\n".join([
            self.statement,
            f"V[k] = Σ P[i][j]·⟨wᵢ, wⱼ⟩, where w = ({', '.join(names)}) minus its value at x̄, and P =",
            *("  " + "  ".join(cell.rjust(width) for cell in row) for row in rows),
        ])  # fmt: skip

    def latex(self) -> str:
        """V and its two inequalities, as LaTeX for a display."""
        names, rows = self._parts(latex=True)
        main, held = self.scheme._main, self.scheme._held
        matrix, column = r" \\ ".join(" & ".join(row) for row in rows), r" \\ ".join(names)
        printer = Printer(latex=True, indexed=True)
        state = ", ".join(map(printer.point, held))
        falls = rf"V_{{k+1}} + {written(self.decrease)}\,\|s_{{k+1}} - s_k\|^2 \le V_k, \quad s_k = ({state})"
        shrinks = rf"V_{{k+1}} \le ({written(self.factor)})^2\, V_k"
        lines = [
            rf"V_k = \sum_{{i,j}} P_{{ij}} \langle w_i - \bar w_i, w_j - \bar w_j \rangle, \quad "
            rf"w = \begin{{pmatrix}} {column} \end{{pmatrix}}",
            rf"P = \begin{{pmatrix}} {matrix} \end{{pmatrix}}",
            rf"V_k \ge {written(self.bound)}\,\|{main}_k - \bar {main}\|^2",
            falls if self.factor == 1 else shrinks,
        ]
        return r"\begin{aligned} & " + r" \\ & ".join(lines) + r" \end{aligned}"

    def _repr_latex_(self) -> str:
        title = tex_text(f"{self.scheme._title}; A: {self.A!r}, B: {self.B!r}")
        return rf"$\begin{{array}}{{l}} \mathrm{{{title}}} \\[1ex] {self.latex()} \end{{array}}$"

    def _claim(self) -> "Claim":
        program = self._program
        numbers = (np.array(v, float) for v in (self.P, program.at_solution, self.factor, self.decrease))
        return Claim(self.scheme, *numbers, self.window, tuple(program.chosen))  # type: ignore[call-arg, arg-type]


def _combined(inequalities: list[Inequality], multipliers: dict[str, Fraction]) -> Any:
    """The weighted sum of known inequalities, or None if a weight is negative or has no inequality."""
    known = {inequality.label: inequality for inequality in inequalities}
    if not set(multipliers) <= set(known) or any(weight < 0 for weight in multipliers.values()):
        return None
    return sum(Fraction(weight) * known[label].form() for label, weight in multipliers.items())


class Claim(Module):
    """A certificate's V and inequality, to evaluate along a run."""

    scheme: Scheme
    P: Any
    at_solution: Any
    factor: Any
    decrease: Any
    window: int = eqx.field(static=True)
    chosen: tuple[int, ...] = eqx.field(static=True)

    def _at(self, t: Any) -> "Claim":
        return self

    def lyapunov(self, s: Any, solution: Any) -> Any:
        held = {name: getattr(s, name) for name in self.scheme._held}
        points = look_ahead(self.scheme, s.A, s.B, held, self.window)[0]
        bar = self.at_solution @ jnp.stack([solution.x.ravel(), solution.y.ravel() / s.lam])
        w = jnp.stack([points[i].ravel() for i in self.chosen]) - bar
        return {"⟨w, Pw⟩": jnp.sum(w * (self.P @ w))}

    def dissipation(self, s: Any, new: Any, solution: Any) -> Any:
        step = sum(jnp.sum((getattr(new, name) - getattr(s, name)) ** 2) for name in self.scheme._held)
        return {
            "promised fall": self.decrease * step
            + (1 - self.factor**2) * self.lyapunov(s, solution)["⟨w, Pw⟩"]
        }
