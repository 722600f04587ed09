"""A proof for a finished run: for the method as it ran, on the classes of its problem's operators."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np

from discretizations.certificates.certificate import Certificate, valid_proof
from discretizations.certificates.classes import Class, Monotone
from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.fixed_points import NotStationary
from discretizations.certificates.questions import Question
from discretizations.certificates.simplification import simplified
from discretizations.certificates.verdicts import convergence
from discretizations.memberships import class_of, has_value, is_unchecked
from discretizations.schemes import Scheme
from dynamics.engine import foreign
from dynamics.engine.rows import take
from dynamics.equations import Flow
from dynamics.forms.form import afresh, form_of
from dynamics.forms.scalars import is_number
from dynamics.operators.counted import is_gradient, is_zero, resolved
from dynamics.problems.inclusions import problem_of
from dynamics.runs.run import Run, ledger
from dynamics.runs.sameness import same

Classes = tuple[tuple[str, Class], ...]  # by the name of their operator
_CHANGED = "Its code may have changed since the run, so no proof is taken to cover it; run it again."


class Unproved(Exception):
    """Why a run gets no proof."""


@dataclass(frozen=True)
class _Asked:
    """A method, compared by its formula and numbers."""

    reading: Hashable
    method: Scheme | Flow = field(compare=False)


@functools.lru_cache(maxsize=128)
def _proof(asked: _Asked, classes: Classes) -> ExactProof | None:
    found = convergence(Question(asked.method, dict(classes)))
    if found and found.program.window < 2:  # a longer one takes seconds to shorten
        return simplified(found)
    return found


def proof_for(result: Run) -> ExactProof:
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
            proof = _proof(asked, classes)
        except NotStationary as cause:
            raise Unproved(f"It cannot be proved, because {cause}.") from None
        except ValueError as refusal:
            reason = str(refusal).removeprefix(f"{method.name} cannot be certified. ")
            raise Unproved(reason.partition(" It may use only")[0]) from None
        if proof is None:
            continue
        question = proof.program.question
        for name in question.absent:
            if name in problem.operators and not is_zero(problem.operators[name]):
                raise Unproved(f"It never uses {name}, so it is proved only for {name} = 0.")
        if not _started_as_proved(result, question):
            raise Unproved(_CHANGED)
        return proof
    raise Unproved(f"The prover found none for {_listed(dict(choices[-1]))}.")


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
        return tuple(found.items())

    return list(dict.fromkeys([classes(every=False), classes(every=True)]))


def _started_as_proved(result: Run, question: Question) -> bool:
    """Whether the run began on the graphs as the proof has it, for a formula does not show `start`."""
    method = form_of(result.method)
    if not (method.indexed and method.own_start):
        return True
    held, operators = take(result.states, 0), problem_of(result.problem).operators
    points = np.array([held[var] for var in question.step.points])
    step = 1 / float(question.unit)
    size = sum(np.linalg.norm(point) for point in (result.x[0], result.y[0]))
    for name, point, value in (site for site in question.known if site.operator in operators):
        x, push = np.tensordot(np.array([point, step * value], float)[:, : len(points)], points, 1)
        with foreign.host_errors():
            miss = np.linalg.norm(resolved(operators[name], x + push, step) - x)
        if not miss <= 1e-8 * (size + np.linalg.norm(x) + np.linalg.norm(push)):
            return False
    return True


def proof_in(certificate: Certificate, result: Run) -> ExactProof:
    """A certificate's proof. It must be valid, and the result a live run of the code that it is for."""
    proof = valid_proof(certificate)
    if proof is None:
        raise ValueError(
            "The certificate is no proof: its numbers do not pass the exact check. Pass one as certify or "
            "rate gave it."
        )
    method = result.method
    proved = proof.program.question
    live = isinstance(method, Scheme | Flow) and same(method, certificate.scheme, ledger(result).text)
    if live and form_of(method).is_users:
        live = Question(certificate.scheme, proved.classes).step.same(proved.step)
    if not live:
        raise ValueError(
            f"The certificate is for {form_of(certificate.scheme).title}, but the result is not a live run "
            f"of it; run {'integrate' if proved.is_flow else 'iterate'}(certificate.scheme, ...)."
        )
    operators = problem_of(result.problem).operators
    for label, weight in proof.gaps.items():
        name = proof.program.sites[label].operator
        if weight and name in operators and not has_value(operators[name], result.x.shape[1:]):
            raise ValueError(
                f"The certificate's V holds values of {name}'s function, and {operators[name]} has "
                f"none; give it one, or certify with {name}=Monotone(...)."
            )
    return proof


def _listed(classes: Mapping[str, Class | None]) -> str:
    return ", ".join(f"{name}={members!r}" for name, members in classes.items() if members)


def classes_in(proof: ExactProof) -> str:
    """Those that it is for, as they would be passed to `certify`."""
    question = proof.program.question
    if "A" in question.absent:
        return _listed(question.classes | dict(A=Monotone(lipschitz=0)))
    return _listed(question.classes)
