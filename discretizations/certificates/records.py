"""A scheme's start and step as a verdict sees them, and the check that these are what `iterate` runs."""

from collections.abc import Iterable, Sequence

import numpy as np

from discretizations.certificates.classes import Monotone, Region
from discretizations.certificates.transcripts import OPERATORS, Pair, Transcript
from discretizations.schemes import Scheme, SchemeSpec, shifted
from dynamics.engine import checks
from dynamics.engine.staging import is_traced
from dynamics.formulas.opaque import NotLinear, linearly
from dynamics.formulas.protocols import Acts, P
from dynamics.formulas.replay import replay
from dynamics.formulas.scalars import exact
from dynamics.formulas.symbols import Evaluation, Vector
from dynamics.operators.linear import Linear
from dynamics.problems.inclusions import Inclusion, splitting
from dynamics.problems.splittings import INCLUSION
from dynamics.runs.specs import spec
from dynamics.runs.states import Known

FIXED_PARAMETERS = (
    "Proofs need fixed parameters: no function of t, no t or k, no vector, and no JAX transformation."
)


def start(scheme: SchemeSpec, operators: Sequence[Acts[P]], given: dict[str, P]) -> dict[str, P]:
    """What a scheme holds at first."""
    return scheme.first(operators, Known(dict(zip(OPERATORS, operators, strict=True)), scheme.scale, given))


def step(scheme: SchemeSpec, operators: Sequence[Acts[P]], held: dict[str, P]) -> dict[str, P]:
    """What it holds one step later."""
    return shifted(scheme.new(operators, held), held)


class Record:
    """What is held after a scheme's "start" or "step", in terms of the `points` that it was given."""

    def __init__(self, part: str, scheme: SchemeSpec, points: Sequence[str], known: Iterable[Pair] = ()):
        self.what, self.points = f"The {part} of {scheme.name}", points
        self.code = start if part == "start" else step
        self.log, given = Transcript(points, known), {name: Vector.of(name) for name in points}
        self.held = linearly(self.what, lambda: self.code(scheme, self.log.operators, given))
        if not all(isinstance(point, Vector) for point in self.held.values()):
            raise NotLinear("It is not linear in its points: it holds a number, such as a counter or a step.")

    def replay(self, scheme: SchemeSpec) -> None:
        """Raise `NotLinear` unless the scheme computes the same on arrays."""
        roots = {root.name: root.equation for root in self.log.roots}

        def read(evaluate: Evaluation) -> dict[str, np.ndarray]:
            return {name: evaluate(vector) for name, vector in (self.held | roots).items()}

        replay(self.what, scheme, self.code, read, operators=OPERATORS, points=self.points, unknowns=[*roots])


class Question:
    """A scheme, and a class for each operator. One that can have no verdict is refused.

    - `exact`: the scheme's `spec`, with each parameter as a fraction. `start`, `step`: its records.
    - `regions`: the classes by name, with A = 0 if the scheme runs only `without_a`.
    - `unit`: the size of an operator's value that counts as much as a point of size 1.
    - `assumptions`: what a proof takes for granted beyond the classes, so that the scheme is defined.

    Only a search, which claims nothing, may do without being `replayed`.
    """

    def __init__(self, scheme: Scheme, classes: Sequence[Monotone], replayed: bool = True):
        example = "a scheme, such as methods.shadow_dr(0.3); discretize a flow first"
        checks.instance(scheme, Scheme, "scheme", example)
        self.scheme, self.spec, self.regions, name = scheme, spec(scheme), regions(classes), scheme.name
        self.classes = dict(zip(OPERATORS, classes, strict=True))
        if self.spec.signature is not INCLUSION:
            raise ValueError(
                f"{name} is a primal-dual scheme, and proofs cover only schemes on an Inclusion."
            )
        if self.spec.timed or self.spec.vectors or is_traced(scheme):
            raise ValueError(FIXED_PARAMETERS)
        if "C" in self.spec.asked:
            raise ValueError(f"{name} takes a third operator C, and proofs cover only A and B.")
        self.without_a = _refuses_an_a(self.spec)
        if self.without_a and self.regions["A"].mu:
            raise ValueError(f"{name} runs only where A = 0, which is not strongly monotone; put mu on B.")
        if self.without_a:
            self.regions["A"] = Region(Monotone(lipschitz=0))
        self.spec.check_names()
        self.held, self.main = self.spec.held, self.spec.main
        self.exact = self.spec.named(lambda name, value: True)
        try:
            self.start = Record("start", self.exact, ("x", "x_prev"))
            self.step = Record("step", self.exact, self.held)
            if replayed and self.spec.own_start:
                self.start.replay(self.spec)
            if replayed:
                self.step.replay(self.spec)
            self.assumptions = self._assumed(Record("start", self.exact, ("z",)).log, self.step.log)
        except NotLinear as error:
            raise ValueError(f"{name} cannot be certified. {error}") from None
        self.unit = 1 / exact(scheme.parameters.get("lam", self.spec.h))

    def _assumed(self, *logs: Transcript) -> list[str]:
        found = [
            f"{name} is single-valued and defined everywhere"
            for name, region in self.regions.items()
            if np.isinf(region.radius) and any(name in log.evaluated for log in logs)
        ]
        if any(log.roots for log in logs):
            found.append("the equation of each implicit step has a solution and is solved exactly")
        return found


def regions(classes: Sequence[Monotone]) -> dict[str, Region]:
    """The classes that a user gave, checked, by the name of their operator."""
    for name, members in zip(OPERATORS, classes, strict=True):
        checks.instance(members, Monotone, name, "a class of operators, such as Monotone(lipschitz=1)")
    return dict(zip(OPERATORS, map(Region, classes), strict=True))


def _refuses_an_a(scheme: SchemeSpec) -> bool:
    try:
        scheme.fitted(splitting(Inclusion(Linear(1.0), Linear(1.0))))
    except ValueError:
        return True
    return False
