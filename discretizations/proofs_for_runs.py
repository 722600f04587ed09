"""A proof for a finished run: for the method as it ran, on the classes of its problem's operators."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from discretizations.certificates import questions
from discretizations.certificates.certificate import Certificate, valid_proof
from discretizations.certificates.classes import Class, Monotone
from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.fixed_points import NotStationary
from discretizations.certificates.questions import Question
from discretizations.certificates.simplification import simplified
from discretizations.certificates.verdicts import convergence
from discretizations.memberships import class_of, has_value
from discretizations.schemes import Scheme
from dynamics.engine import foreign
from dynamics.equations import Flow
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import afresh, form_of
from dynamics.forms.scalars import is_number
from dynamics.forms.variables import Var
from dynamics.operators.counted import is_gradient, is_zero, resolved
from dynamics.problems.inclusions import problem_of
from dynamics.runs.run import Run, ledger
from dynamics.runs.sameness import same

Classes = tuple[tuple[str, Class], ...]  # by the name of their operator
_ON_A_LIST = (
    "A proved V is not drawn for a list of operators, since their values at a solution are not known."
)
_CHANGED = "Its code may have changed since the run, so no proof is taken to cover it; run it again."
_HIDDEN = "Its answer takes the place of the x that it holds, which V needs; give that point another name."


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
    method = result.method
    form = form_of(method)
    assert isinstance(method, Scheme | Flow)
    if form.timed or form.vectors:
        raise Unproved("The prover takes only fixed parameters; a subclass may define its own V.")
    if form.convention.maps:
        raise Unproved("Pass it the certificate of certify(method, K=Bounded(norm)), if that is proved.")
    if problem_of(result.problem).is_list:
        raise Unproved(_ON_A_LIST)
    text = repr(afresh(method))
    if form.is_users and ledger(result).text is None:
        raise Unproved("A run made under jax.jit does not keep its formula for a proof; run it outside.")
    if form.is_users and text != ledger(result).text:
        raise Unproved(_CHANGED)
    numbers = tuple(float(value) for value in method.parameters.values() if is_number(value))
    asked = _Asked((type(method), text, numbers), method)
    # Constants that few proofs need come second, since an extreme one spoils a search.
    for classes in dict.fromkeys([_classes(result, every=False), _classes(result, every=True)]):
        try:
            proof = _proof(asked, classes)
        except NotStationary as cause:
            raise Unproved(f"It cannot be proved, because {cause}.") from None
        except ValueError as refusal:
            reason = str(refusal).removeprefix(f"{method.name} cannot be certified. ")
            raise Unproved(reason.partition(" It may use only")[0]) from None
        if proof:
            _require_covered(result, proof.program.question)
            return proof
    raise Unproved(f"The prover found none for {_listed(dict(classes))}.")


def _classes(result: Run, every: bool) -> Classes:
    """Those of the problem's operators, with `every` constant that is known, or only the usual ones."""
    found = []
    for name, T in problem_of(result.problem).operators.items():
        if name in SHADOW.operators or not is_zero(T):
            # Along a flow V is differentiated, and NumPy code cannot be.
            usable = T.is_set or isinstance(result.method, Scheme) or not foreign.is_hosted(T)
            function = usable and is_gradient(T) and has_value(T, result.x.shape[1:])
            found.append((name, class_of(T, function=function, strong=every, bounded=every or name != "A")))
    return tuple(found)


def _hides_x(question: Question) -> bool:
    columns = question.step.columns
    answer = question.step.watched.get("answer")
    return answer is not None and "x" in columns and (answer != columns[Var("x")]).any()


def ignored_operator(result: Run, question: Question) -> str | None:
    """One that the proof takes to be 0, and that is not 0 in the run's problem."""
    operators = problem_of(result.problem).operators
    for name in question.absent:
        if name in operators and not is_zero(operators[name]):
            return name
    return None


@foreign.host_errors()
def _require_covered(result: Run, question: Question) -> None:
    """The absent operators must be 0, and the run must have begun on the graphs as the proof has it."""
    if _hides_x(question):
        raise Unproved(_HIDDEN)
    if name := ignored_operator(result, question):
        raise Unproved(f"It never uses {name}, so it is proved only for {name} = 0.")
    if question.is_flow or not question.form.own_start:
        return
    operators = problem_of(result.problem).operators
    # A formula does not show `start`, so only the first row can tell that it has changed.
    points = np.array([result.states[var][0] for var in question.step.points])
    step = 1 / float(question.unit)
    for name, point, value in question.known:
        if name in operators:
            x, push = np.tensordot(np.array([point, step * value], float)[:, : len(points)], points, 1)
            miss = np.linalg.norm(resolved(operators[name], x + push, step) - x)
            if not miss <= 1e-8 * np.linalg.norm([result.x[0], result.y[0], x, push]):
                raise Unproved(_CHANGED)


def proof_in(certificate: Certificate, result: Run) -> ExactProof:
    """A certificate's proof. It must be valid, and the result a live run of the code that it is for."""
    proof = valid_proof(certificate)
    if proof is None:
        raise ValueError(
            "The certificate is no proof: its numbers do not pass the exact check. Pass one as certify, "
            "rate or decay gave it."
        )
    method = result.method
    proved = proof.program.question
    live = isinstance(method, Scheme | Flow) and same(method, certificate.scheme, ledger(result).text)
    if live and form_of(method).is_users:
        live = Question(certificate.scheme, proved.classes, proved.quantity).step.same(proved.step)
    if not live:
        raise ValueError(
            f"The certificate is for {form_of(certificate.scheme).title}, but the result is not a live run "
            f"of it; run {'integrate' if proved.is_flow else 'iterate'}(certificate.scheme, ...)."
        )
    if problem_of(result.problem).is_list:
        raise ValueError(_ON_A_LIST)
    if _hides_x(proved):
        raise ValueError(_HIDDEN)
    operators = problem_of(result.problem).terms(proved.form.convention, result.x.shape[1:])
    for label, weight in proof.gaps.items():
        name = proof.program.sites[label].operator
        if weight and name in operators and not has_value(*operators[name]):
            raise ValueError(
                f"The certificate's V holds values of {name}'s function, and {operators[name][0]} has "
                f"none; give it one, or certify with {name}=Monotone(...)."
            )
    return proof


def clock_of(proof: ExactProof, result: Run) -> tuple[float, float]:
    """The run's time at which the proof's is 0, and how long the proof's unit is."""
    form = proof.program.question.form
    t0 = float(result.t[0])
    if t0 and {"k", "t"} <= {*form.asked}:
        raise ValueError(f"{form.name} takes both k and t, so its proof is only for t0 = 0; start it there.")
    return 0.0 if "t" in form.asked else t0, float(form.h) if form.indexed else 1.0


def _listed(classes: questions.Classes) -> str:
    return ", ".join(f"{name}={members!r}" for name, members in classes.items() if members)


def classes_in(proof: ExactProof) -> str:
    """Those that it is for, as they would be passed to `certify`."""
    question = proof.program.question
    if "A" in question.absent:
        return _listed({**question.classes, "A": Monotone(lipschitz=0)})
    if question.duals:
        return _listed({name: region.members for name, region in question.regions.items()})
    return _listed(question.classes)
