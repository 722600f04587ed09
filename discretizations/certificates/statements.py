"""What a verdict is about, and what a proof shows, in words."""

import numbers
from fractions import Fraction

import jax
import numpy as np

from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.inequalities import Inequality
from discretizations.certificates.questions import Question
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
    if isinstance(value, np.ndarray | jax.Array):
        return _in_full(value.tolist())
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_in_full, value))}]"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return written(value)
    return short(value)


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _setting(question: Question) -> str:
    """The classes, and all that is assumed of the problem and the method."""
    classes = {name: question.classes[name] for name in question.regions} | dict.fromkeys(question.absent, 0)
    let = _listed([f"{name} be {members}" for name, members in classes.items()])
    assumed = ", and that ".join([f"{' + '.join(classes)} has a zero", *question.assumptions])
    solution = "any such solution"
    if question.offset:
        others = "(A + C)" if "C" in classes else "A"
        solution += f", with z̄ = x̄ + λb for b ∈ B(x̄) ∩ −{others}(x̄), and let x = J_λB(z)"
    return f"Let {let} on a Hilbert space. Assume that {assumed}. Let x̄ be {solution}."


def provisos(question: Question) -> list[str]:
    """What a proof takes for granted, beyond the classes and a solution."""
    found = [*(f"{name} = 0" for name in question.absent), *question.assumptions]
    if question.is_flow:
        found.append("a trajectory exists, as its statement describes")
    return found


def heading(question: Question) -> list[str]:
    """The setting in a few short lines."""
    classes = ", ".join(f"{name}: {question.classes[name]!r}" for name in question.present)
    assumed = (f"and {proviso}" for proviso in provisos(question))
    return [f"{exact_title(question)}; {classes}", f"if {' + '.join(question.present)} has a zero", *assumed]


def _base(number: Fraction) -> str:
    """A number that is to be raised to a power."""
    text = written(number)
    if "/" in text or "e" in text:
        return f"({text})"
    return text


def inequality(proof: ExactProof) -> str:
    """How V falls."""
    if proof.program.question.is_flow:
        if proof.growth:
            return f"V̇ ≤ 2·({written(proof.growth)})·V"
        return f"V̇ + {written(proof.decrease)}·‖ẋ‖² ≤ 0"
    if proof.growth == 1:
        return f"V[k+1] + {written(proof.decrease)}·‖s[k+1] − s[k]‖² ≤ V[k]"
    return f"V[k+1] ≤ {_base(proof.growth)}²·V[k]"


def reason(question: Question, fact: Inequality) -> str:
    """Why an inequality holds."""
    region = question.regions[fact.operator]
    strongly = "strongly " if region.mu else ""
    why = f"{fact.operator} is {fact.kind}"
    if fact.kind == "monotone":
        why = f"{fact.operator} is {strongly}monotone"
    elif fact.kind == "convex":
        why = f"{fact.operator}'s function is {strongly}convex"
    elif region.symmetric:
        why = f"{fact.operator}'s function is smooth and {strongly}convex"
    if len(fact.at) == 1:
        why += ", between near times"
    return why


def statement(proof: ExactProof) -> str:
    """Exactly what it proves."""
    question = proof.program.question
    method = question.method.name
    if question.method.parameters:
        method += f" with {_parameters(question, ' = ')}"
    claim = _along_a_flow if question.is_flow else _along_a_run
    return f"{_setting(question)} {claim(proof, method)}"


def _along_a_run(proof: ExactProof, method: str) -> str:
    question = proof.program.question
    distance = f"‖{question.main}[k] − {question.main}\u0304‖"
    outcome = f"so {distance} is at most a constant times {_base(proof.growth)}^k."
    if proof.growth == 1:
        outcome = (
            f"where s = ({', '.join(question.step.points)}). So the steps are square-summable, "
            "every weak cluster point of x is a solution, and in finite dimensions x converges to one."
        )
    return (
        f"From any start, in exact arithmetic, {method} has "
        f"V[k] ≥ {written(proof.bound)}·{distance}² and {inequality(proof)}, {outcome}"
    )


def _along_a_flow(proof: ExactProof, method: str) -> str:
    question = proof.program.question
    arguments = proof.program.arguments
    smooth = [
        Printer(latex=False, indexed=False).point(var) for var in arguments if var in question.step.points
    ]
    if len(smooth) < len(arguments):
        smooth.append("the operators' outputs")
    if any(proof.gaps.values()):
        smooth.append("the function values in V")
    chosen = ""
    if question.known and not question.regions["B"].is_bounded:
        chosen = "Each B(x) in the equation stands for the same element of that set. "
    outcome = "So ẋ is square-integrable, and in finite dimensions x converges to a solution."
    if proof.growth:
        outcome = f"So ‖x(t) − x̄‖ is at most a constant times exp({written(proof.growth)}·t)."
    return (
        f"Take any trajectory of {method} for t ≥ 0 that obeys its equation almost everywhere, with "
        f"{_listed(smooth)} locally absolutely continuous; that one exists is not proved. {chosen}"
        f"Along it, V ≥ {written(proof.bound)}·‖x − x̄‖², and {inequality(proof)} almost everywhere. {outcome}"
    )
