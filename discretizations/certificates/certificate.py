"""A Lyapunov function with its multipliers, and the exact check that makes it a proof."""

import numbers
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.classes import Monotone
from discretizations.certificates.programs import Inequality, Program
from discretizations.certificates.records import admit, assumptions
from discretizations.certificates.transcripts import look_ahead
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.trees import Module
from dynamics.formulas.descriptions import short
from dynamics.formulas.printing import Printer, tex_text
from dynamics.formulas.scalars import exact, is_number, written

WINDOWS: tuple[int, ...] = (0, 1, 2)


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
        """Whether the proof is valid. It runs and replays the scheme's step again, and needs no solver."""
        try:
            admit(self.scheme, self.A, self.B)
            if not (isinstance(self.window, numbers.Integral) and self.window in WINDOWS):
                return False
            return bool(self._holds_for(Program(self.scheme, self.A, self.B, self.window)))
        except Exception:  # whatever cannot be checked is no proof
            return False

    def _holds_for(self, program: Program) -> bool:
        P = rational.array([[_fraction(entry) for entry in row] for row in self.P])
        factor, decrease, bound = map(_fraction, (self.factor, self.decrease, self.bound))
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
    def _assumptions(self) -> list[str]:
        """What is assumed beyond the two classes and a solution."""
        return assumptions(self.scheme, self.A, self.B)

    @property
    def statement(self) -> str:
        """Exactly what is proved."""
        values = ", ".join(f"{k} = {_in_full(v)}" for k, v in self.scheme.parameters.items())
        method = f"{self.scheme.name} with {values}" if values else self.scheme.name
        main = self.scheme._main
        bar = f"{main}\u0304"
        if self.factor == 1:
            outcome = (
                f"where s = ({', '.join(self.scheme._held)}). So the steps are square-summable, "
                "every weak cluster point of x is a solution, and in finite dimensions x converges to one."
            )
        else:
            outcome = f"so ‖{main}[k] − {bar}‖ is at most a constant times {written(self.factor)}^k."
        assumed = ", and that ".join(["A + B has a zero", *self._assumptions])
        solution = (
            "any such solution" if main == "x" else "any such solution, with z̄ = x̄ + λb for b ∈ B(x̄) ∩ −A(x̄)"
        )
        return (
            f"Let A be {'0' if self._program.without_a else self.A} and B be {self.B} on a Hilbert space. "
            f"Assume that {assumed}. Let x̄ be {solution}. From any start, in exact arithmetic, {method} has "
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
        A = "0" if self._program.without_a else repr(self.A)
        lines = [f"{exact_title(self.scheme)}; A: {A}, B: {self.B!r}", "if A + B has a zero"]
        lines += [f"and {assumption}" for assumption in self._assumptions]
        title = r" \\ ".join(rf"\mathrm{{{tex_text(line)}}}" for line in lines)
        return rf"$\begin{{array}}{{l}} {title} \\[1ex] {self.latex()} \end{{array}}$"

    def _claim(self) -> "Claim":
        return claim(self)


def claim(certificate: Certificate) -> "Claim":
    """The certificate's V and inequality, to evaluate along a run."""
    c, program = certificate, certificate._program
    return Claim(
        c.scheme,
        np.array(c.P, float),
        np.array(program.at_solution, float),
        np.array(c.factor, float),
        np.array(c.decrease, float),
        c.window,
        tuple(program.chosen),
        c._inequality,
        c.factor > 1,
    )


def _fraction(value: Fraction) -> Fraction:
    """The number as the statement prints it. Text that spells a number is not one."""
    checks.instance(value, numbers.Real, "Each number of a certificate", "a fraction")
    return exact(value)


def exact_title(scheme: Scheme) -> str:
    """The scheme's title, but with any arrays among its parameters in full."""
    if all(isinstance(value, float) for value in scheme.parameters.values()):
        return scheme._title
    return f"{scheme.name} ({', '.join(f'{k}={_in_full(v)}' for k, v in scheme.parameters.items())})"


def _in_full(value: float | tuple[float, ...] | list[float] | np.ndarray) -> str:
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, np.ndarray | jax.Array):
        return _in_full(value.tolist())
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_in_full, value))}]"
    return written(value) if is_number(value) else short(value)


def _combined(inequalities: list[Inequality], multipliers: dict[str, Fraction]) -> Any:
    """The weighted sum of known inequalities, or None if a weight is negative or has no inequality."""
    known = {inequality.label: inequality for inequality in inequalities}
    if not set(multipliers) <= set(known) or any(weight < 0 for weight in multipliers.values()):
        return None
    return sum(_fraction(weight) * known[label].form() for label, weight in multipliers.items())


class Claim(Module):
    """A certificate's V and inequality, to evaluate along a run."""

    scheme: Scheme
    P: Any
    at_solution: Any
    factor: Any
    decrease: Any
    window: int = eqx.field(static=True)
    chosen: tuple[int, ...] = eqx.field(static=True)
    inequality: str = eqx.field(static=True)
    may_rise: bool = eqx.field(static=True)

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
