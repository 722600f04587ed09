"""What a verdict is about, and what a proof shows, in words. Mathematics is marked as `layout.py` has it."""

import functools
import numbers
import re
import unicodedata
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np

from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.inequalities import Inequality
from discretizations.certificates.layout import plain, quoted
from discretizations.certificates.notation import Notation, function_symbol, operator_symbol
from discretizations.certificates.questions import Question
from dynamics.forms.descriptions import short
from dynamics.forms.printing import Printer
from dynamics.forms.scalars import written

_PLAIN = [("h", 1), ("inertia", 0)]
_LIMIT = (
    "They vanish together only where the method is at rest. So the points at which it uses the operators "
    "draw together, and the sum of the values there tends to 0. As $V$ is bounded, so are those points and "
    "values, and by maximal monotonicity each weak cluster point of {points} is a solution. In finite "
    "dimensions, let the barred points be the limits along a subsequence. Then $V$ tends to 0 along it and "
    "never rises, so ${answer}$ converges to ${solution}$."
)


class Conclusion(NamedTuple):
    """The `outcome` that a theorem claims, and the `argument` from the two inequalities on V to it."""

    outcome: str
    argument: str


def exact_title(question: Question) -> str:
    """The method's title, but with any arrays among its parameters in full."""
    if all(isinstance(value, float) for value in question.method.parameters.values()):
        return question.form.title
    listed = ", ".join(f"{name}={_in_full(value)}" for name, value in question.method.parameters.items())
    return f"{question.method.name} ({listed})"


def _in_full(value: float | tuple[float, ...] | list[float] | np.ndarray | jax.Array) -> str:
    if isinstance(value, np.ndarray | jax.Array):
        return _in_full(value.tolist())
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_in_full, value))}]"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return written(value)
    return short(value)


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _marked(question: Question, words: str, printer: Printer) -> str:
    """Words with the operators' names as mathematics."""
    names = rf"\b({'|'.join(question.regions)})\b"
    return re.sub(names, lambda name: f"${operator_symbol(name[0], printer)}$", words)


def answer(question: Question, barred: bool = False) -> str:
    """The symbol for what must converge, or for the solution."""
    if question.duals:
        return "(ū, v̄)" if barred else "(u, v)"
    if barred:
        return "x̄"
    return "χ" if question.form.convention.has_answer else "x"


def _tied(question: Question) -> str:
    others = "(A + C)" if "C" in question.regions else "A"
    return f"for $λ = {written(question.scale)}$ and $b̄ ∈ B(x̄) ∩ −{others}(x̄)$"


def _setting(question: Question, printer: Printer) -> str:
    """The classes, and all that is assumed of the problem and the method."""
    classes = {
        operator_symbol(name, printer): 0 if name in question.absent else region.members
        for name, region in question.regions.items()
    }
    let = listed([f"${name}$ be {members}" for name, members in classes.items()])
    assumptions = [_marked(question, assumption, printer) for assumption in question.assumptions]
    if question.duals:
        smooth = "C(u) + " * ("C" in classes)
        solvable = f"some $(u, v)$ has $0 ∈ G(u) + {smooth}K*v$ and $Ku ∈ F(v)$"
        return (
            f"Let {let}, between the Hilbert spaces of $u$ and $v$. Assume that "
            f"{', and that '.join([solvable, *assumptions])}. Let $(ū, v̄)$ be any such solution."
        )
    assumed = ", and that ".join([f"${' + '.join(classes)}$ has a zero", *assumptions])
    solution = "any such solution"
    if question.form.convention.has_answer:
        solution += ", and put a bar on a point for where it rests there"
    if question.offset:
        solution += f", with $z̄ = x̄ + λb̄$ {_tied(question)}, and let $x = J_λB(z)$"
    elif question.quantity and question.in_z:
        solution += f", and let $z = x + y$, with $z̄ = x̄ + λb̄$ {_tied(question)}"
    return f"Let {let} on a Hilbert space. Assume that {assumed}. Let $x̄$ be {solution}."


def _method(question: Question, printer: Printer) -> str:
    """Its name and parameters, without those that leave a built-in method plain."""
    parameters = []
    for name, value in question.method.parameters.items():
        if not question.form.is_users and (name, value) in _PLAIN:
            continue
        if printer.latex:
            name = printer.word(name)
        if isinstance(value, float):
            parameters.append(f"${name} = {written(value)}$")
        else:
            parameters.append(f"${name}$ = {quoted(_in_full(value))}")
    return " with ".join(filter(None, [quoted(question.method.name), ", ".join(parameters)]))


def hypotheses(question: Question, printer: Printer) -> str:
    """A theorem's first sentences, which lead to the method's formulas."""
    setting = _setting(question, printer)
    if question.is_flow:
        return f"{setting} For $t ≥ 0$, take any trajectory of {_method(question, printer)}:"
    if question.quantity:
        return f"{setting} In exact arithmetic, run {_method(question, printer)}, from $k = 0$:"
    return f"{setting} From any start, in exact arithmetic, run {_method(question, printer)}:"


def legend(proof: ExactProof, printer: Printer) -> Iterator[str]:
    """The sentences that say how to read the method's formulas."""
    question = proof.program.question
    if question.offset or any(use.step for use in question.step.uses.values()):
        yield "Here $J_T = (I + T)^{−1}$ is the resolvent of $T$."
    if question.form.convention.has_answer:
        yield "The method's answer is $χ$."
    if question.is_flow:
        yield "A dot is a derivative in $t$."
        yield _regularity(proof, printer)
    if proof.decay:
        yield from _quantity(proof, printer)


def _regularity(proof: ExactProof, printer: Printer) -> str:
    """What a trajectory must be like."""
    question = proof.program.question
    arguments = proof.program.arguments
    smooth = [f"${printer.point(var)}$" for var in arguments if var in question.step.points]
    if any(var not in question.step.points and not var.name.startswith("K") for var in arguments):
        smooth.append("the operators' outputs")
    if any(proof.gaps.values()) or question.quantity == "objective_gap":
        smooth.append("the functions' values")
    chosen = ""
    if question.known and not question.regions["B"].is_bounded:
        chosen = " Each $B(x)$ in the equation stands for the same element of that set."
    return (
        f"The trajectory must obey its equation almost everywhere, with {listed(smooth)} locally absolutely "
        f"continuous; that one exists is not proved.{chosen}"
    )


def provisos(question: Question) -> list[str]:
    """What a proof takes for granted, beyond the classes and a solution."""
    found = [*(f"{name} = 0" for name in question.absent), *question.assumptions]
    if question.is_flow:
        found.append("a trajectory exists, as its statement describes")
    return found


def _base(number: Fraction) -> str:
    """A number that is to be raised to a power."""
    text = written(number)
    if "/" in text or "e" in text:
        return f"({text})"
    return text


def inequality(proof: ExactProof) -> str:
    """How V falls."""
    if proof.decay:
        return "V̇ ≤ 0" if proof.program.question.is_flow else "V[k+1] ≤ V[k]"
    if proof.program.question.is_flow:
        if proof.growth:
            return f"V̇ ≤ 2·({written(proof.growth)})·V"
        return f"V̇ + {written(proof.decrease)}·‖{_speed(proof.program.question)}‖² ≤ 0"
    if proof.growth == 1:
        return f"V[k+1] + {written(proof.decrease)}·‖s[k+1] − s[k]‖² ≤ V[k]"
    return f"V[k+1] ≤ {_base(proof.growth)}²·V[k]"


def reason(question: Question, fact: Inequality, printer: Printer) -> str:
    """Why an inequality holds."""
    region = question.regions[fact.operator]
    strongly = "strongly " if region.mu else ""
    why = f"{fact.operator} is {fact.kind}"
    if fact.kind == "adjoint":
        return "$K*$ is the adjoint"
    if fact.kind == "norm":
        return f"$‖K‖ ≤ {written(region.radius)}$"
    if fact.kind == "monotone":
        why = f"{fact.operator} is {strongly}monotone"
    elif fact.kind == "convex":
        why = f"{fact.operator}'s function is {strongly}convex"
    elif region.symmetric:
        why = f"{fact.operator}'s function is smooth and {strongly}convex"
    if len(fact.at) == 1:
        why += ", between near times"
    return _marked(question, why, printer)


def statement(proof: ExactProof) -> str:
    """Exactly what it proves, in one paragraph of plain text."""
    question = proof.program.question
    printer = Printer(latex=False, indexed=not question.is_flow)
    method = _method(question, printer)
    if proof.decay:
        run = f"Take any trajectory of {method} for t ≥ 0. {_regularity(proof, printer)}"
        if not question.is_flow:
            run = f"Run {method} in exact arithmetic."
        sentences = [
            _setting(question, printer),
            run,
            *_quantity(proof, printer),
            f"Then {decay_bound(proof)}.",
        ]
        return plain(" ".join(sentences))
    least = f"{written(proof.bound)}·{_distance(question)}²"
    if question.is_flow:
        on_v = (
            f"Take any trajectory of {method} for t ≥ 0. {_regularity(proof, printer)} "
            f"Along it, V ≥ {least}, and {inequality(proof)} almost everywhere"
        )
    else:
        on_v = f"From any start, in exact arithmetic, {method} has V[k] ≥ {least} and {inequality(proof)}"
        if proof.decrease:
            on_v += f", where s = ({', '.join(question.step.points)})"
    if question.form.convention.has_answer:
        on_v += ". Its answer is χ"
    return plain(f"{_setting(question, printer)} {on_v}. So {conclusion(proof).outcome}")


def _distance(question: Question) -> str:
    """That of the main points from where they rest."""
    when = "(t)" if question.is_flow else "[k]"
    parts = [f"{main}{when} − {main[0]}\u0304{main[1:]}" for main in question.mains]
    if len(parts) > 1:
        return unicodedata.normalize("NFC", f"‖({', '.join(parts)})‖")
    return f"‖{parts[0]}‖"


def _speed(question: Question) -> str:
    """The velocity of a flow's main points."""
    dots = [unicodedata.normalize("NFC", f"{main[0]}\u0307{main[1:]}") for main in question.mains]
    if len(dots) > 1:
        return f"({', '.join(dots)})"
    return dots[0]


def conclusion(proof: ExactProof) -> Conclusion:
    """What follows from a proof's inequalities, and how."""
    question = proof.program.question
    if proof.decay:
        return _by_growth(proof)
    if proof.growth != question.neutral:
        return _at_a_rate(proof)
    x = answer(question)
    limit = functools.partial(_LIMIT.format, answer=x, solution=answer(question, barred=True))
    if question.is_flow:
        speed = _speed(question)
        return Conclusion(
            f"${speed}$ is square-integrable, and in finite dimensions ${x}$ converges to a solution.",
            f"So $V$ is at least 0, and never rises. Integrating its fall shows that ${speed}$ is "
            "square-integrable, and that the squares in that fall tend to 0 at some times $t_n → ∞$. "
            + limit(points=f"${x}(t_n)$"),
        )
    return Conclusion(
        f"the steps are square-summable, every weak cluster point of ${x}$ is a solution, and in finite "
        f"dimensions ${x}$ converges to one.",
        "So $V$ is at least 0, and never rises. Summing its fall over $k$ shows that the steps are "
        "square-summable, and that the squares in that fall tend to 0. "
        + limit(points="$x[k]$" if x == "x" else f"${x}$"),
    )


def _height(constant: Fraction) -> str:
    return f"{_base(constant)}·d²".removeprefix("1·")


def decay_bound(proof: ExactProof) -> str:
    """What `decay` has proved."""
    question = proof.program.question
    assert proof.decay
    time, times = ("t", "t > 0") if question.is_flow else ("k", "k ≥ 1")
    bound = f"{_height(proof.decay.constant)}/{time}{'²' * (proof.decay.power - 1)}"
    point = "z" if question.in_z else "x"
    distance = f"‖{point}{'(0)' if question.is_flow else '[0]'} − {point}\u0304‖"
    name = question.quantity and question.quantity.replace("_", " ")
    return f"the {name} is at most ${bound}$ for all ${times}$, where $d = {distance}$"


def _quantity(proof: ExactProof, printer: Printer) -> Iterator[str]:
    """The sentences that say how a run starts, and what the quantity is."""
    question = proof.program.question
    if start := Notation(proof.program, printer.latex).start():
        when = "At $t = 0$" if question.is_flow else "At the start"
        yield f"{when}, let {listed([f'${equation}$' for equation in start])}."
    if question.quantity == "objective_gap":
        total = " + ".join(map(function_symbol, question.present))
        owners = listed([f"${name} = ∂{function_symbol(name)}$" for name in question.present])
        yield f"With {owners}, the objective gap is the value of ${total}$ at $x$, less its least value."
        return
    lam = "" if question.scale == 1 else _base(question.scale)
    y = "y" if question.offset or "y" in question.step.points else f"{lam}B(x)"
    pushes = [text for name, text in dict(B=y, C=f"{lam}C(x)").items() if name in question.present]
    residual = " + ".join(pushes)
    if "A" in question.present:
        residual = f"x − J_{{{lam}A}}({' − '.join(['x', *pushes])})"
    where = ", where $y = z − x$" * bool(question.offset)
    yield f"The residual is $‖{residual}‖{'/' * bool(lam)}{lam}${where}."


def _by_growth(proof: ExactProof) -> Conclusion:
    question = proof.program.question
    assert proof.decay
    time = "t" if question.is_flow else "(k + 1)" if question.lag else "k"
    when = " at step $k + 1$" * question.lag
    return Conclusion(
        f"{decay_bound(proof)}.",
        f"So $V$ never rises, and starts at no more than ${_height(proof.decay.constant)}$. It is at least "
        f"${time}{'²' * (proof.decay.power - 1)}$ times the quantity{when}. So {decay_bound(proof)}.",
    )


def _at_a_rate(proof: ExactProof) -> Conclusion:
    question = proof.program.question
    distance = _distance(question)
    if question.is_flow:
        factor = f"exp({written(proof.growth)}·t)"
        steps = f"By Grönwall's inequality, ${written(proof.bound)}·{distance}² ≤ V(t) ≤ V(0)·{factor}²$"
    else:
        factor = f"{_base(proof.growth)}^k"
        steps = f"By induction, ${written(proof.bound)}·{distance}² ≤ V[k] ≤ V[0]·({factor})²$"
    outcome = f"${distance}$ is at most a constant times ${factor}$"
    if proof.growth < question.neutral:
        outcome += f", and ${answer(question)}$ converges to ${answer(question, barred=True)}$"
    return Conclusion(
        f"{outcome}.", f"The first identity gives ${inequality(proof)}$. {steps}. So {outcome}."
    )
