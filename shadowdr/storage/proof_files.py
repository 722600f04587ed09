"""Certificates as JSON, in the terms of `shadowdr/checker.py`. docs/certificates.md has the format."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NoReturn, TypeAlias

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.certificate import Certificate, growth_of, program_of
from discretizations.certificates.classes import Convex
from discretizations.certificates.inequalities import Inequality
from discretizations.certificates.programs import Name, Program
from discretizations.certificates.records import Question
from discretizations.certificates.statements import exact_title
from dynamics.forms.scalars import exact
from dynamics.forms.symbols import Applied, Vector
from shadowdr import checker

FORMAT_VERSION = 1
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


def _primed(name: Name) -> str:
    return name[0] + "'" * name[1]


def _entries(names: Iterable[str], weights: Iterable[Fraction]) -> dict[str, str]:
    return {name: str(c) for name, c in zip(names, weights, strict=True) if c}


def _class(question: Question, name: str) -> Json:
    if name in question.absent:
        return dict(kind="zero")
    members = question.classes[name]
    constants = {key: str(exact(value)) for key, value in vars(members).items() if value is not None}
    return dict(kind="convex" if isinstance(members, Convex) else "monotone", **constants)


def _method(program: Program) -> Json:
    question, record = program.question, program.question.step
    names = record.names | {name: name for name in record.points}
    if question.is_flow:
        names |= {name: _primed((name[-1], name.count("d"))) for name in record.points}

    def flat(vector: Vector) -> dict[str, str]:
        return _entries(map(names.__getitem__, vector.terms), map(exact, vector.terms.values()))

    uses: list[Json] = []
    for atom in (atom for atom in names if isinstance(atom, Applied)):
        step = {} if atom.step is None else dict(step=str(exact(atom.step)))
        uses.append({"name": names[atom], "operator": atom.operator, "at": flat(atom.argument), **step})
    equations = [flat(root.equation) for root in record.roots]
    for name, result in record.results.items():
        equations.append(flat(result) if question.is_flow else {f"{name}'": "1"} | flat(-result))
    if question.is_flow and "ddz" in record.points:
        equations.append({"z'": "1", "x'": "-1", "y'": "-1"})
    return {
        "known": [
            dict(operator=T, point=flat(point), value=flat(value)) for T, point, value in question.known
        ],
        "uses": uses,
        "equations": equations,
        "at_rest": {name: _entries("xBC", row) for (name, k), row in program.at_rest.items() if not k},
    }


def _sites(program: Program) -> Json:
    """In V's vectors where that can be done, since only those may be followed in time."""
    names = list(dict.fromkeys([*program.arguments, *program.named]))
    columns = np.array([program.named[name] for name in names]).T

    def spelled(row: np.ndarray) -> Json:
        weights = rational.solve(columns, row)
        assert weights is not None
        return _entries(map(_primed, names), weights)

    return {
        label: dict(operator=T, point=spelled(site.point), value=spelled(site.value))
        for T, graph in program.sites.items()
        for label, site in graph.items()
    }


def _used(inequalities: list[Inequality], weights: Mapping[str, Fraction]) -> Json:
    return [
        dict(
            operator=q.operator,
            kind=q.kind,
            at=[label.removeprefix("d") for label in q.at],
            weight=str(exact(weight)),
        )
        for q in inequalities
        if (weight := weights.get(q.label))
    ]


def as_text(certificate: Certificate) -> str:
    """The whole claim with its proof. What the checker would reject is not written."""
    program = program_of(certificate)
    question = program.question
    numbers = dict(growth=growth_of(certificate), decrease=certificate.decrease, bound=certificate.bound)
    numbers["lam"] = question.scale if question.main == "z" else Fraction(0)
    content: Json = {
        "shadowdr_certificate": FORMAT_VERSION,
        "notes": dict(method=exact_title(question), statement=certificate.statement),
        "kind": "flow" if question.is_flow else "scheme",
        "classes": {name: _class(question, name) for name in sorted(question.regions)},
        "method": _method(program),
        "claim": {
            "main": question.main,
            "moving": ["x"] if question.is_flow else question.held,
            **{name: str(exact(value)) for name, value in numbers.items()},
        },
        "window": int(certificate.window),
        "V": dict(
            w=[_primed(name) for name in program.arguments],
            P=[[str(exact(entry)) for entry in row] for row in certificate.P],
            gaps=_entries((gap.site for gap in program.gaps), map(exact, certificate.gaps)),
        ),
        "sites": _sites(program),
        "falls_by": _used(program.facts, certificate.multipliers),
        "bound_by": _used(program.bounds, certificate.bound_multipliers),
    }
    text = _laid_out(content) + "\n"
    valid, report = checker.verdict(text)
    if not valid:
        raise ValueError(f"The certificate was not saved. {report} Save one as certify or rate gave it.")
    return text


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
