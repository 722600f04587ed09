"""What `certify`, `step_limit` and `rate` return."""

import math
from dataclasses import dataclass
from functools import cached_property

from discretizations.certificates.certificate import Certificate, growth_of, program_of
from discretizations.certificates.examples import Example
from discretizations.certificates.simplification import simplified
from discretizations.certificates.statements import provisos
from dynamics.forms.scalars import rounded, written


class _Answer:
    _found: Certificate | None

    @cached_property
    def certificate(self) -> Certificate | None:
        """The proof, if there is one. It is shortened when first asked for, which can take a few seconds."""
        return self._found and simplified(self._found)


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(_Answer):
    """`status` is "proved" with a `certificate`, "refuted" with a `counterexample`, or "undecided"."""

    status: str
    _reason: str = ""
    _found: Certificate | None = None
    counterexample: Example | None = None

    @property
    def reason(self) -> str:
        """What is proved, what fails, or why neither was found."""
        return self.certificate.statement if self.certificate else self._reason

    def __repr__(self) -> str:
        return f"{self.status}: {self.reason}"

    def __bool__(self) -> bool:
        raise TypeError('A verdict has three outcomes; test verdict.status == "proved".')


@dataclass(frozen=True, repr=False, eq=False)
class StepLimit(_Answer):
    """Convergence is proved at λ = `lower` (0 if nowhere), and refuted at `upper` (inf if nowhere)."""

    lower: float
    upper: float
    _found: Certificate | None
    counterexample: Example | None

    def __repr__(self) -> str:
        proved = f"proved at λ = {written(self.lower)}" if self._found else "proved at no λ tried"
        refuted = f"λ = {written(self.upper)}" if self.counterexample else "no λ tried"
        return f"{proved}; refuted at {refuted}{_provided(self._found)}"


@dataclass(frozen=True, repr=False, eq=False)
class Rate(_Answer):
    """The worst factor per step, or for a flow per unit of time.

    It is at least `lower`, by `example`, and at most `upper`, by `certificate`.
    """

    lower: float
    upper: float
    _found: Certificate | None
    example: Example

    def __repr__(self) -> str:
        upper = f"at most {written(self.upper)} (proved)" if self._found else "no upper bound was proved"
        lower = math.floor(self.lower * 1e7 + 1e-6) / 1e7 if 1e-3 < self.lower < 1e3 else rounded(self.lower)
        bracket = f"at least {lower} (attained), {upper}"
        if self.example.exponent is None:
            return f"worst-case factor per step: {bracket}{_provided(self._found)}"
        bracket += f"; its exponent is at least {rounded(self.example.exponent)}"
        if self._found:
            bracket += f", at most {written(growth_of(self._found))}"
        return f"worst-case factor per unit of time: {bracket}{_provided(self._found)}"


def _provided(certificate: Certificate | None) -> str:
    assumed = provisos(program_of(certificate).question) if certificate else []
    return f"; the proof assumes that {', and that '.join(assumed)}" if assumed else ""
