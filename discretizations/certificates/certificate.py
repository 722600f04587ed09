"""A Lyapunov function with its multipliers, and the exact check that makes it a proof."""

import numbers
from dataclasses import InitVar, dataclass
from fractions import Fraction
from functools import cached_property

import jax
import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.claims import Claim, inequality
from discretizations.certificates.classes import Monotone
from discretizations.certificates.programs import Inequality, Program
from discretizations.certificates.records import Question
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.formulas.descriptions import short
from dynamics.formulas.printing import Printer, tex_text
from dynamics.formulas.scalars import exact, written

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
    _found_for: InitVar[Program | None] = None  # `dataclasses.replace` drops it, as it must

    def __post_init__(self, _found_for: Program | None) -> None:
        if _found_for is not None:
            object.__setattr__(self, "_program", _found_for)

    def recheck(self) -> bool:
        """Whether the proof is valid. It runs and replays the scheme's step again, and needs no solver."""
        try:
            usual = isinstance(self.window, numbers.Integral) and self.window in WINDOWS
            return usual and proves(self, Program(Question(self.scheme, (self.A, self.B)), self.window))
        except Exception:  # whatever cannot be checked is no proof
            return False

    @cached_property
    def _program(self) -> Program:
        return Program(Question(self.scheme, (self.A, self.B), replayed=False), self.window)

    @property
    def statement(self) -> str:
        """Exactly what is proved."""
        question, values = self._program.question, _parameters(self.scheme, " = ")
        method = f"{self.scheme.name} with {values}" if values else self.scheme.name
        main, bar = question.main, f"{question.main}\u0304"
        if self.factor == 1:
            outcome = (
                f"where s = ({', '.join(question.held)}). So the steps are square-summable, "
                "every weak cluster point of x is a solution, and in finite dimensions x converges to one."
            )
        else:
            outcome = f"so ‖{main}[k] − {bar}‖ is at most a constant times {written(self.factor)}^k."
        assumed = ", and that ".join(["A + B has a zero", *question.assumptions])
        solution = "any such solution"
        if main == "z":
            solution += ", with z̄ = x̄ + λb for b ∈ B(x̄) ∩ −A(x̄)"
        return (
            f"Let A be {'0' if question.without_a else self.A} and B be {self.B} on a Hilbert space. "
            f"Assume that {assumed}. Let x̄ be {solution}. From any start, in exact arithmetic, {method} has "
            f"V[k] ≥ {written(self.bound)}·‖{main}[k] − {bar}‖² and "
            f"{inequality(self.factor, self.decrease)}, {outcome}"
        )

    def _parts(self, latex: bool) -> tuple[list[str], list[list[str]]]:
        names = map(Printer(latex, indexed=True).vector, self._program.symbols)
        return list(names), [[written(v) for v in row] for row in self.P]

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
        main, held = self._program.question.main, self._program.question.held
        matrix, column = r" \\ ".join(" & ".join(row) for row in rows), r" \\ ".join(names)
        state = ", ".join(map(Printer(latex=True, indexed=True).point, held))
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
        question = self._program.question
        A = "0" if question.without_a else repr(self.A)
        lines = [f"{exact_title(question)}; A: {A}, B: {self.B!r}", "if A + B has a zero"]
        lines += [f"and {assumption}" for assumption in question.assumptions]
        title = r" \\ ".join(rf"\mathrm{{{tex_text(line)}}}" for line in lines)
        return rf"$\begin{{array}}{{l}} {title} \\[1ex] {self.latex()} \end{{array}}$"


def program_of(certificate: Certificate) -> Program:
    """The scheme's steps as they were recorded for the proof."""
    return certificate._program


def claim(certificate: Certificate) -> Claim:
    """The certificate's V and inequality, to evaluate along a run."""
    program = program_of(certificate)
    return Claim(
        P=np.array(certificate.P, float),
        at_solution=program.at_solution.astype(float),
        factor=float(certificate.factor),
        decrease=float(certificate.decrease),
        held=program.question.held,
        symbols=program.symbols,
        roots=program.roots,
        may_rise=certificate.factor > 1,
    )


def proves(certificate: Certificate, program: Program) -> bool:
    """The exact check. No other code is trusted with a proof's numbers."""
    P = rational.array([[_fraction(entry) for entry in row] for row in certificate.P])
    factor, decrease, bound = map(_fraction, (certificate.factor, certificate.decrease, certificate.bound))
    if P.shape != (len(program.now),) * 2 or (P != P.T).any() or min(factor, bound) <= 0 or decrease < 0:
        return False
    assumed = _combined(program.facts, certificate.multipliers)
    bounding = _combined(program.bounds, certificate.bound_multipliers)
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
    rest = program.resting
    return factor != 1 or (decrease > 0 and not (slack @ rest).any() and rank + rest.shape[1] == len(slack))


def _combined(inequalities: list[Inequality], multipliers: dict[str, Fraction]) -> np.ndarray | int | None:
    """The weighted sum of known inequalities, or None if a weight is negative or has no inequality."""
    known = {inequality.label: inequality for inequality in inequalities}
    if not set(multipliers) <= set(known) or any(weight < 0 for weight in multipliers.values()):
        return None
    return sum(known[label].form() * np.array(_fraction(weight)) for label, weight in multipliers.items())


def _fraction(value: Fraction) -> Fraction:
    """The number as the statement prints it. Text that spells a number is not one."""
    checks.instance(value, numbers.Real, "Each number of a certificate", "a fraction")
    return exact(value)


def exact_title(question: Question) -> str:
    """The scheme's title, but with any arrays among its parameters in full."""
    if all(isinstance(value, float) for value in question.scheme.parameters.values()):
        return question.spec.title
    return f"{question.scheme.name} ({_parameters(question.scheme, '=')})"


def _parameters(scheme: Scheme, equals: str) -> str:
    return ", ".join(name + equals + _in_full(value) for name, value in scheme.parameters.items())


def _in_full(value: float | tuple[float, ...] | list[float] | np.ndarray | jax.Array) -> str:
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, np.ndarray | jax.Array):
        return _in_full(value.tolist())
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_in_full, value))}]"
    return written(value) if isinstance(value, numbers.Real) else short(value)
