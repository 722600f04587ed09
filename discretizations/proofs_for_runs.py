"""A proof for a finished run: for the method as it ran, on the classes of its problem's operators."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from discretizations.certificates.certificate import Certificate, is_valid, program_of
from discretizations.certificates.classes import Class, Monotone
from discretizations.certificates.questions import proof
from discretizations.certificates.records import Question
from discretizations.certificates.simplification import simplified
from discretizations.certificates.transcripts import OPERATORS
from discretizations.memberships import class_of, has_value, is_unchecked
from discretizations.schemes import Scheme
from dynamics.engine import foreign
from dynamics.engine.rows import take
from dynamics.equations import Flow
from dynamics.forms.form import afresh, form_of
from dynamics.forms.scalars import is_number
from dynamics.forms.symbols import Evaluation
from dynamics.operators.counted import is_gradient, is_zero, resolved
from dynamics.problems.inclusions import problem_of
from dynamics.runs.run import Run, ledger
from dynamics.runs.sameness import same

Classes = tuple[Class, Class, Class | None]
_CHANGED = "Its code may have changed since the run, so no proof is taken to cover it; run it again."


class Unproved(Exception):
    """Why a run gets no proof."""


@dataclass(frozen=True)
class _Asked:
    """A method, compared by its formula and numbers."""

    reading: Hashable
    method: Scheme | Flow = field(compare=False)


@functools.lru_cache(maxsize=128)
def _proof(asked: _Asked, classes: Classes) -> Certificate | None:
    found = proof(asked.method, *classes)
    return simplified(found) if found and found.window < 2 else found  # a longer one takes seconds to shorten


def certificate_for(result: Run) -> Certificate:
    """A proof that covers this run, or `Unproved`."""
    method, problem, about = result.method, problem_of(result.problem), form_of(result.method)
    assert isinstance(method, Scheme | Flow)
    if about.timed or about.vectors:
        raise Unproved("The prover takes only fixed parameters; a subclass may define its own V.")
    if name := next((name for name, T in problem.operators.items() if is_unchecked(T)), None):
        raise Unproved(f"The prover was not asked, as {name} has check=False.")
    text = repr(afresh(method))
    if about.is_users and ledger(result).text is None:
        raise Unproved("A run made under jax.jit does not keep its formula for a proof; run it outside.")
    if about.is_users and text != ledger(result).text:
        raise Unproved(_CHANGED)
    numbers = tuple(float(value) for value in method.parameters.values() if is_number(value))
    asked, choices = _Asked((type(method), text, numbers), method), _choices(result)
    for classes in choices:
        try:
            certificate = _proof(asked, classes)
        except ValueError as refusal:
            reason = str(refusal).removeprefix(f"{method.name} cannot be certified. ")
            raise Unproved(reason.partition(" It may use only")[0]) from None
        if certificate is None:
            continue
        question = program_of(certificate).question
        for name in question.absent:
            if name in problem.operators and not is_zero(problem.operators[name]):
                raise Unproved(f"It never uses {name}, so it is proved only for {name} = 0.")
        if not _started_as_proved(result, question):
            raise Unproved(_CHANGED)
        return certificate
    raise Unproved(f"The prover found none for {listed(choices[-1])}.")


def _choices(result: Run) -> list[Classes]:
    """The classes to try. Constants that few proofs need come second: an extreme one spoils a search."""
    problem, method, shape = problem_of(result.problem), form_of(result.method), result.x.shape[1:]
    operators = {name: T for name, T in problem.operators.items() if name != "C" or not is_zero(T)}
    # Along a flow V is differentiated, and NumPy code cannot be.
    usable = {name: T.is_set or method.indexed or not foreign.is_hosted(T) for name, T in operators.items()}
    valued = {name: usable[name] and is_gradient(T) and has_value(T, shape) for name, T in operators.items()}

    def classes(every: bool) -> Classes:
        found = {
            name: class_of(T, function=valued[name], strong=every, bounded=every or name != "A")
            for name, T in operators.items()
        }
        return found["A"], found["B"], found.get("C")

    return list(dict.fromkeys([classes(every=False), classes(every=True)]))


def _started_as_proved(result: Run, question: Question) -> bool:
    """Whether the run began on the graphs as the proof has it, for a formula does not show `start`."""
    method = form_of(result.method)
    if not (method.indexed and method.own_start):
        return True
    held, operators = take(result.states, 0), problem_of(result.problem).operators
    evaluate, step = Evaluation(held, {}, {}), 1 / float(question.unit)
    size = sum(np.linalg.norm(point) for point in (result.x[0], result.y[0]))
    for name, point, value in (pair for pair in question.known if pair.operator in operators):
        x, push = evaluate(point), step * evaluate(value)
        with foreign.host_errors():
            miss = np.linalg.norm(resolved(operators[name], x + push, step) - x)
        if not miss <= 1e-8 * (size + np.linalg.norm(x) + np.linalg.norm(push)):
            return False
    return True


def require_run_of(certificate: Certificate, result: Run) -> None:
    """Refuse what is no proof; and a result that is loaded, of another method, or of other code."""
    if not is_valid(certificate):
        raise ValueError(
            "The certificate is no proof: its numbers do not pass the exact check. Pass one as certify or "
            "rate gave it."
        )
    method, proved = result.method, program_of(certificate).question
    live = isinstance(method, Scheme | Flow) and same(method, certificate.scheme, ledger(result).text)
    if live and form_of(method).is_users:
        now = Question(certificate.scheme, (certificate.A, certificate.B, certificate.C), replayed=False)
        live = now.step == proved.step
    if not live:
        raise ValueError(
            f"The certificate is for {form_of(certificate.scheme).title}, but the result is not a live run "
            f"of it; run {'integrate' if proved.is_flow else 'iterate'}(certificate.scheme, ...)."
        )
    operators = problem_of(result.problem).operators
    for weight, gap in zip(certificate.gaps, program_of(certificate).gaps, strict=True):
        T = operators.get(gap.operator)
        if weight and T is not None and not has_value(T, result.x.shape[1:]):
            raise ValueError(
                f"The certificate's V holds values of {gap.operator}'s function, and {T} has "
                f"none; give it one, or certify with {gap.operator}=Monotone(...)."
            )


def listed(classes: Classes) -> str:
    return ", ".join(f"{name}={c!r}" for name, c in zip(OPERATORS, classes, strict=True) if c is not None)


def classes_in(certificate: Certificate) -> str:
    """Those that it is for, as they would be passed to `certify`."""
    absent = program_of(certificate).question.absent
    return listed((Monotone(lipschitz=0) if "A" in absent else certificate.A, certificate.B, certificate.C))
