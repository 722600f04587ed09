"""Certificates as JSON, in the terms of `shadowdr/checker.py`. docs/certificates.md has the format."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import compress
from typing import NoReturn, TypeAlias

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.certificate import Certificate, certificate_of, valid_proof
from discretizations.certificates.exact_check import ExactProof, Multipliers
from discretizations.certificates.growing import GrowingProgram
from discretizations.certificates.inequalities import Inequality
from discretizations.certificates.programs import Program
from discretizations.certificates.questions import Question
from discretizations.certificates.ratios import Ratio
from discretizations.certificates.squares import as_used
from discretizations.certificates.statements import exact_title
from discretizations.certificates.tables import Site
from dynamics.forms.scalars import exact
from dynamics.forms.variables import Var
from shadowdr import checker

FORMAT_VERSION = 2  # a proof that version 1 can hold is saved in that, for the checkers that were sent out
Json: TypeAlias = "str | int | Sequence[Json] | Mapping[str, Json]"


@dataclass(frozen=True, repr=False)
class SavedProof:
    """A certificate as `load` reads it. `text` is the file, which holds no code."""

    text: str

    def recheck(self) -> bool:
        """Whether the file proves the claim that it prints."""
        return checker.verdict(self.text)[0]

    def __getattr__(self, name: str) -> NoReturn:
        # It also lets typed programs go on calling `load(path).to_csv(...)`.
        raise AttributeError(f"A saved proof has no {name}; print it, or call its recheck().")

    def __repr__(self) -> str:
        return checker.verdict(self.text)[1]


def _primed(var: Var) -> str:
    """A point of an earlier step keeps its name; a later one, or a derivative, gets primes."""
    return Var(var.name, shift=min(var.shift, 0)) + "'" * (var.order + max(var.shift, 0))


def _number(value: Fraction | Ratio) -> str:
    if not isinstance(value, Ratio):
        return str(value)
    above, below = (
        " + ".join(f"{c}*t^{n}" if n else str(c) for n, c in enumerate(coefficients) if c)
        for coefficients in (value.above, value.below)
    )
    return f"({above})/({below})".removesuffix("/(1)")


def _entries(names: Iterable[str], weights: Iterable[Fraction]) -> dict[str, str]:
    return {name: _number(c) for name, c in zip(names, weights, strict=True) if c}


def _class(question: Question, name: str) -> Json:
    if name in question.absent:
        return dict(kind="zero")
    members = question.regions[name].members
    constants = {key: str(exact(value)) for key, value in vars(members).items() if value is not None}
    return dict(kind=type(members).__name__.lower(), **constants)


def _operator(name: str, on_dual: bool) -> str:
    return "K*" if name == "K" and on_dual else name


def _method(question: Question) -> Json:
    step = question.step

    def flat(row: np.ndarray) -> dict[str, str]:
        return _entries(map(_primed, step.columns), row)

    def operator(name: str, row: np.ndarray) -> str:
        return _operator(name, any(var.name in question.duals for var in compress(step.columns, row)))

    uses: list[dict[str, Json]] = []
    for var, use in step.uses.items():
        uses.append(
            dict(name=_primed(var), operator=operator(use.operator, use.argument), at=flat(use.argument))
        )
        if use.step:
            uses[-1]["step"] = _number(use.step)
    equations = [flat(zero) for zero in step.zeros]
    if not step.is_flow:
        equations += [{f"{var}'": "1"} | flat(-result) for var, result in step.results.items()]
    positions = [var for var in step.columns if not var.order]
    at_rest = [_entries(question.solution.coordinates, row) for row in question.at_rest(positions)]
    return {
        "known": [
            dict(operator=operator(T, point), point=flat(point), value=flat(value))
            for T, point, value in question.known
        ],
        "uses": uses,
        "equations": equations,
        "at_rest": dict(zip(positions, at_rest, strict=True)),
    }


def _vector(program: Program, row: np.ndarray) -> Json:
    """In V's points where that can be done, since only those may be followed in time."""
    variables = list(dict.fromkeys([*program.arguments, *program.named]))
    weights = rational.weights_for(row[None], program.rows(variables))
    assert weights is not None
    return _entries(map(_primed, variables), weights[0])


def _site(program: Program, site: Site) -> Json:
    operator = _operator(site.operator, program.is_dual(site.point))
    return dict(operator=operator, point=_vector(program, site.point), value=_vector(program, site.value))


def _used(program: Program, facts: list[Inequality], weights: Multipliers, sites: dict[str, Json]) -> Json:
    """The inequalities. Those of a linear map are at sums of its points, which join the `sites`."""
    found = []
    for weight, fact in as_used(facts, weights):
        at = [*fact.at]
        if fact.operator == "K":
            first, second = fact.terms
            pairs = [(first.left, second.left)]
            if fact.kind == "adjoint":
                pairs = [(second.left, first.left), (first.right, second.right)]
            at = []
            for pair in pairs:
                at.append(f"K{len(sites) + 1}")
                sites[at[-1]] = _site(program, Site("K", *pair))
        found.append(dict(operator=fact.operator, kind=fact.kind, at=at, weight=_number(weight)))
    return found


def _decay(proof: ExactProof, sites: dict[str, Json]) -> dict[str, Json]:
    """The keys that only a proof by `decay` has."""
    program = proof.program
    assert proof.decay and isinstance(program, GrowingProgram)
    question = program.question

    def stated(row: np.ndarray) -> Json:
        """A row of the method's table. A flow's must be in V's points, which are continuous."""
        if question.is_flow:
            return _vector(program, rational.combined(row, program.rows(question.step.columns)))
        return _entries(map(_primed, question.step.columns), row)

    watched = question.step.watched
    claim: dict[str, Json] = dict(
        quantity=str(question.quantity),
        at=stated(watched.get("residual", watched["x"])),
        lag=question.lag,
        power=proof.decay.power,
        constant=str(proof.decay.constant),
        distance=stated(watched["distance"]),
        start=[*map(stated, question.start_equations)],
    )
    squares = [
        [dict(weight=_number(weight), of=_vector(program, row)) for weight, row, _ in part]
        for part in proof.decay.squares
    ]
    return dict(
        claim=claim,
        starts_by=_used(program, program.facts, proof.decay.start_multipliers, sites),
        squares=dict(zip(("falls_by", "bound_by", "starts_by"), squares, strict=True)),
    )


def _claim(proof: ExactProof) -> Json:
    question = proof.program.question
    claim: dict[str, Json] = dict(
        main=question.mains,
        moving=question.mains if question.is_flow else question.step.points,
        growth=str(proof.growth),
        decrease=str(proof.decrease),
        bound=str(proof.bound),
    )
    if question.is_shadow:
        claim |= dict(main=question.mains[0], lam=str(question.offset))
    return claim


def as_text(certificate: Certificate) -> str:
    """The whole claim with its proof. What the checker would reject is not written."""
    proof = valid_proof(certificate)
    if proof is None:
        raise _not_saved(certificate.statement)
    program = proof.program
    question = program.question
    sites = {label: _site(program, site) for label, site in program.sites.items() if site.operator != "K"}
    content: dict[str, Json] = {
        "shadowdr_certificate": 1 if question.is_shadow and not proof.decay else FORMAT_VERSION,
        "notes": dict(method=exact_title(question), statement=certificate.statement),
        "kind": "flow" if question.is_flow else "scheme",
        "classes": {name: _class(question, name) for name in question.regions},
        "method": _method(question),
        "claim": _claim(proof),
        "window": int(program.window),
        "V": dict(
            w=[_primed(var) for var in program.arguments],
            P=[[*map(_number, row)] for row in certificate_of(proof).P],
            gaps=_entries(proof.gaps, proof.gaps.values()),
        ),
        "sites": sites,
        "falls_by": _used(program, program.facts, proof.multipliers, sites),
        "bound_by": _used(
            program, program.facts if proof.decay else program.bounds, proof.bound_multipliers, sites
        ),
    }
    if proof.decay:
        content |= _decay(proof, sites)
    text = _laid_out(content) + "\n"
    valid, report = checker.verdict(text)
    if not valid:
        raise _not_saved(report)
    return text


def _not_saved(report: str) -> ValueError:
    return ValueError(f"The certificate was not saved. {report} Save one as certify, rate or decay gave it.")


def _laid_out(value: Json, indent: str = "") -> str:
    """JSON for people: whatever fits on a line stays on one."""
    line, inner = json.dumps(value, ensure_ascii=False), indent + "  "
    if len(line) <= 100 or isinstance(value, str | int):
        return line
    if isinstance(value, Mapping):
        entries = [f"{inner}{_laid_out(key)}: {_laid_out(entry, inner)}" for key, entry in value.items()]
    else:
        entries = [inner + _laid_out(entry, inner) for entry in value]
    return line[0] + "\n" + ",\n".join(entries) + "\n" + indent + line[-1]


def is_proof(start: bytes) -> bool:
    """Whether a file that begins so is a certificate, however an editor has laid it out."""
    return bool(re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"shadowdr_certificate"', start))
