"""What a verdict is about, and what a proof shows, in words."""

import numbers
from fractions import Fraction

import jax
import numpy as np

from discretizations.certificates.programs import Program
from discretizations.certificates.records import Question
from dynamics.forms.descriptions import short
from dynamics.forms.printing import Printer
from dynamics.forms.scalars import written


def exact_title(question: Question) -> str:
    """The method's title, but with any arrays among its parameters in full."""
    if all(isinstance(value, float) for value in question.method.parameters.values()):
        return question.form.title
    return f"{question.method.name} ({_parameters(question, '=')})"


def _parameters(question: Question, equals: str) -> str:
    return ", ".join(name + equals + _in_full(value) for name, value in question.method.parameters.items())


def _in_full(value: float | tuple[float, ...] | list[float] | np.ndarray | jax.Array) -> str:
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, np.ndarray | jax.Array):
        return _in_full(value.tolist())
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_in_full, value))}]"
    return written(value) if isinstance(value, numbers.Real) else short(value)


def listed(items: list[str]) -> str:
    return " and ".join([", ".join(items[:-1]), items[-1]]) if len(items) > 1 else items[0]


def setting(question: Question) -> str:
    """The classes, and all that is assumed of the problem and the method."""
    names = list(question.regions)
    classes = [f"{name} be {'0' if name in question.absent else question.classes[name]}" for name in names]
    assumed = ", and that ".join([f"{' + '.join(sorted(names))} has a zero", *question.assumptions])
    solution = "any such solution"
    if question.main == "z":
        others = "(A + C)" if "C" in names else "A"
        solution += f", with z̄ = x̄ + λb for b ∈ B(x̄) ∩ −{others}(x̄), and let x = J_λB(z)"
    return f"Let {listed(classes)} on a Hilbert space. Assume that {assumed}. Let x̄ be {solution}."


def provisos(question: Question) -> list[str]:
    """What a proof takes for granted, beyond the classes and a solution."""
    found = [*(f"{name} = 0" for name in question.absent), *question.assumptions]
    return [*found, "a trajectory exists, as its statement describes"] if question.is_flow else found


def heading(question: Question) -> list[str]:
    """The setting in a few short lines."""
    names = sorted({*question.regions} - {*question.absent})
    classes = ", ".join(f"{name}: {question.classes[name]!r}" for name in names)
    assumed = (f"and {proviso}" for proviso in provisos(question))
    return [f"{exact_title(question)}; {classes}", f"if {' + '.join(names)} has a zero", *assumed]


def _base(number: float | Fraction) -> str:
    """A number that is to be raised to a power."""
    text = written(number)
    return f"({text})" if "/" in text or "e" in text else text


def inequality(is_flow: bool, growth: float | Fraction, decrease: float | Fraction) -> str:
    if is_flow:
        return f"V̇ ≤ 2·({written(growth)})·V" if growth else f"V̇ + {written(decrease)}·‖ẋ‖² ≤ 0"
    if growth == 1:
        return f"V[k+1] + {written(decrease)}·‖s[k+1] − s[k]‖² ≤ V[k]"
    return f"V[k+1] ≤ {_base(growth)}²·V[k]"


def smooth_along(program: Program, gaps: tuple[Fraction, ...]) -> list[str]:
    """What a proof for a flow differentiates."""
    question, printer = program.question, Printer(latex=False, indexed=False)
    names = {name: Printer(False, False).atom(atom) for atom, name in question.step.names.items()}
    found = [names[name] if name in names else printer.point("d" * k + name) for name, k in program.arguments]
    if any(gaps):
        found.append("the function values in V")
    return found


def statement(
    program: Program, growth: Fraction, decrease: Fraction, bound: Fraction, gaps: tuple[Fraction, ...]
) -> str:
    """Exactly what a certificate with these numbers proves."""
    question, values = program.question, _parameters(program.question, " = ")
    method = f"{question.method.name} with {values}" if values else question.method.name
    main, bar, falls = question.main, f"{question.main}\u0304", inequality(question.is_flow, growth, decrease)
    if question.is_flow:
        outcome = f"So ‖x(t) − x̄‖ is at most a constant times exp({written(growth)}·t)."
        if not growth:
            outcome = "So ẋ is square-integrable, and in finite dimensions x converges to a solution."
        chosen = ""
        if "y" in question.held and np.isinf(question.regions["B"].radius):
            chosen = "Each B(x) in the equation stands for the same element of that set. "
        return (
            f"{setting(question)} Take any trajectory of {method} for t ≥ 0 that obeys its equation almost "
            f"everywhere, with {listed(smooth_along(program, gaps))} locally absolutely continuous; that one "
            f"exists is not proved. {chosen}Along it, V ≥ {written(bound)}·‖x − x̄‖², and {falls} almost "
            f"everywhere. {outcome}"
        )
    outcome = f"so ‖{main}[k] − {bar}‖ is at most a constant times {_base(growth)}^k."
    if growth == 1:
        outcome = (
            f"where s = ({', '.join(question.held)}). So the steps are square-summable, "
            "every weak cluster point of x is a solution, and in finite dimensions x converges to one."
        )
    return (
        f"{setting(question)} From any start, in exact arithmetic, {method} has "
        f"V[k] ≥ {written(bound)}·‖{main}[k] − {bar}‖² and {falls}, {outcome}"
    )
