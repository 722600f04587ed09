"""A scheme's start and step as a verdict sees them, and the check that these are what `iterate` runs."""

from collections.abc import Callable

import numpy as np

from discretizations.certificates.classes import Monotone
from discretizations.certificates.programs import needs_zero_a
from discretizations.certificates.transcripts import Transcript, exactly
from discretizations.schemes import Held, Scheme, shifted
from dynamics.engine import checks
from dynamics.engine.staging import is_traced
from dynamics.formulas.opaque import NotLinear, linearly
from dynamics.formulas.replay import Traced, replay
from dynamics.formulas.symbols import Evaluation, Symbolic, Vector
from dynamics.runs.states import State

FIXED_PARAMETERS = "Proofs need fixed parameters: no function of t, and no JAX transformation."
Operators = tuple[Symbolic | Traced, ...]


def _start(scheme: Scheme, operators: Operators, given: Held) -> Held:
    return scheme._first(operators, State(operators[0], operators[1], scheme._scale, given))


def _step(scheme: Scheme, operators: Operators, held: Held) -> Held:
    return shifted(scheme._new(operators, held), held)


class Record:
    """What is held after one piece of a scheme's code, in terms of the `points` that it was given."""

    def __init__(
        self, part: str, scheme: Scheme, code: Callable[[Scheme, Operators, Held], Held], *points: str
    ):
        self.what, self.scheme, self.code, self.points = f"The {part} of {scheme.name}", scheme, code, points
        self.log, exact = Transcript(list(points)), exactly(scheme)
        given = {name: Vector.of(name) for name in points}
        self.held = linearly(self.what, lambda: code(exact, self.log.operators(), given))
        if not all(isinstance(point, Vector) for point in self.held.values()):
            raise NotLinear("It is not linear in its points: it holds a number, such as a counter or a step.")

    @staticmethod
    def of_step(scheme: Scheme) -> "Record":
        return Record("step", scheme, _step, *scheme._held)

    @staticmethod
    def of_start(scheme: Scheme) -> "Record":
        return Record("start", scheme, _start, "x", "x_prev")

    @staticmethod
    def of_start_from_z(scheme: Scheme) -> "Record":
        return Record("start", scheme, _start, "z")

    def replay(self) -> None:
        def read(evaluate: Evaluation) -> dict[str, np.ndarray]:
            return {name: evaluate(vector) for name, vector in (self.held | self.log.roots).items()}

        unknowns = list(self.log.roots)
        replay(self.what, self.scheme, self.code, read, operators="AB", points=self.points, unknowns=unknowns)


def admit(scheme: Scheme, A: Monotone, B: Monotone, replayed: bool = True) -> None:
    """Refuse a question that has no verdict. Only a search, which claims nothing, may skip the replay."""
    checks.instance(
        scheme, Scheme, "scheme", "a scheme, such as methods.shadow_dr(0.3); discretize a flow first"
    )
    for name, members in dict(A=A, B=B).items():
        checks.instance(members, Monotone, name, "a class of operators, such as Monotone(lipschitz=1)")
    if scheme._primal_dual:
        raise ValueError(
            f"{scheme.name} is a primal-dual scheme, and proofs cover only schemes on an Inclusion."
        )
    if scheme._varying or is_traced(scheme):
        raise ValueError(FIXED_PARAMETERS)
    if A.mu and needs_zero_a(scheme):
        raise ValueError(f"{scheme.name} runs only where A = 0, which is not strongly monotone; put mu on B.")
    scheme._check_names()
    try:
        records = [Record.of_start(scheme)] if scheme._own_start else []
        records.append(Record.of_step(scheme))
        for record in records if replayed else ():
            record.replay()
    except NotLinear as error:
        raise ValueError(f"{scheme.name} cannot be certified. {error}") from None


def assumptions(scheme: Scheme, A: Monotone, B: Monotone) -> list[str]:
    """What a proof takes for granted beyond the classes, so that the scheme is defined."""
    logs = [Record.of_start_from_z(scheme).log, Record.of_step(scheme).log]
    classes = dict(B=B) if needs_zero_a(scheme) else dict(A=A, B=B)
    found = [
        f"{name} is single-valued and defined everywhere"
        for name, members in classes.items()
        if members.lipschitz is None and not members.cocoercive and any(name in t.evaluated for t in logs)
    ]
    if any(log.equations for log in logs):
        found.append("the equation of each implicit step has a solution and is solved exactly")
    return found
