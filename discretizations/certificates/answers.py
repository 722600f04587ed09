"""What `certify`, `step_limit`, `rate` and `decay` return."""

import math
from dataclasses import dataclass
from functools import cached_property

from discretizations.certificates.certificate import Certificate, certificate_of
from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.examples import Example
from discretizations.certificates.layout import plain
from discretizations.certificates.simplification import simplified
from discretizations.certificates.statements import decay_bound, provisos
from dynamics.forms.scalars import rounded, written


class _Answer:
    _proof: ExactProof | None

    @cached_property
    def certificate(self) -> Certificate | None:
        """The proof, if there is one. It is shortened when first asked for, which takes seconds at most."""
        if self._proof and self._proof.decay:  # its search has shortened it
            return certificate_of(self._proof)
        return self._proof and certificate_of(simplified(self._proof))

    def _provided(self) -> str:
        if self._proof and (assumed := provisos(self._proof.program.question)):
            return f"; the proof assumes that {', and that '.join(assumed)}"
        return ""


class _Explained(_Answer):
    _reason: str

    @property
    def reason(self) -> str:
        """What is proved, what fails, or why neither was found."""
        if self.certificate:
            return self.certificate.statement
        return self._reason


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(_Explained):
    """`status` is "proved" with a `certificate`, "refuted" with a `counterexample`, or "undecided"."""

    status: str
    _reason: str = ""
    _proof: ExactProof | None = None
    counterexample: Example | None = None

    def __repr__(self) -> str:
        return f"{self.status}: {self.reason}"

    def __bool__(self) -> bool:
        raise TypeError('A verdict has three outcomes; test verdict.status == "proved".')


@dataclass(frozen=True, repr=False, eq=False)
class StepLimit(_Answer):
    """Convergence is proved at λ = `lower` (0 if nowhere), and refuted at `upper` (inf if nowhere)."""

    lower: float
    upper: float
    _proof: ExactProof | None
    counterexample: Example | None

    def __repr__(self) -> str:
        return f"proved at {_step(self.lower)}; refuted at {_step(self.upper)}{self._provided()}"


@dataclass(frozen=True, repr=False, eq=False)
class Decay(_Explained):
    """A quantity is at most `constant`·d²/t^`power`, by `certificate`; or else all three are None."""

    _proof: ExactProof | None
    _reason: str = ""

    @property
    def power(self) -> int | None:
        return self.certificate.power if self.certificate else None

    @property
    def constant(self) -> float | None:
        if self.certificate is None or self.certificate.constant is None:
            return None
        return float(self.certificate.constant)

    def __repr__(self) -> str:
        if self._proof is None:
            return f"undecided: {self._reason}"
        return f"proved: {plain(decay_bound(self._proof))}{self._provided()}"


def _step(lam: float) -> str:
    if 0 < lam < math.inf:
        return f"λ = {written(lam)}"
    return "no λ tried"


@dataclass(frozen=True, repr=False, eq=False)
class Rate(_Answer):
    """The worst factor per step, or for a flow per unit of time.

    It is at least `lower`, by `example`, and at most `upper`, by `certificate`.
    """

    lower: float
    upper: float
    _proof: ExactProof | None
    example: Example

    def __repr__(self) -> str:
        lower = rounded(self.lower)
        if 1e-3 < self.lower < 1e3:
            lower = str(math.floor(self.lower * 1e7 + 1e-6) / 1e7)
        upper = "no upper bound was proved"
        if self._proof:
            upper = f"at most {written(self.upper)} (proved)"
        bracket = f"at least {lower} (attained), {upper}"
        if self.example.exponent is None:
            return f"worst-case factor per step: {bracket}{self._provided()}"
        bracket += f"; its exponent is at least {rounded(self.example.exponent)}"
        if self._proof:
            bracket += f", at most {written(self._proof.growth)}"
        return f"worst-case factor per unit of time: {bracket}{self._provided()}"
