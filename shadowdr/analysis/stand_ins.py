"""What a file tells of the method and the problem. These describe the originals, and cannot run."""

from dataclasses import dataclass
from typing import Any, NoReturn

import equinox as eqx
import numpy as np

from dynamics.engine.types import ArrayLike, Shape
from dynamics.forms.form import Form
from dynamics.operators.base import Operator
from dynamics.operators.calculus import blocks_of
from dynamics.problems.inclusions import Inclusion
from dynamics.problems.problem import D, Problem

_REFUSAL = "problem is from a loaded result, and only describes the original; pass the real one."


@dataclass(frozen=True, repr=False)
class SavedMethod:
    name: str
    parameters: dict[str, float | str | None]
    _title: str
    _text: str
    _indexed: bool

    def __repr__(self) -> str:
        return self._text

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("parameters", ()):
            return self.parameters[name]
        raise AttributeError(f"A loaded method has only its name and parameters, not {name!r}")

    def _read(self) -> Form:
        return Form(self, self._indexed)


class SavedProblem(Inclusion):
    outlines: list[np.ndarray]
    _text: str = eqx.field(static=True)
    _halves: tuple[Shape, ...] = eqx.field(static=True)

    def __init__(
        self,
        name: str | None,
        solution: np.ndarray | None,
        text: str,
        halves: list[list[int]] | None,
        outlines: list[np.ndarray],
    ):
        self.A = self.B = Operator()
        self.C = self.x0 = self.z0 = None
        self.name = name
        self.solution = solution
        self.outlines = outlines
        self._text = text
        self._halves = tuple(map(tuple, halves or ()))

    def __repr__(self) -> str:
        return self._text

    def _problem(self) -> Problem:
        return _Layout(self.A, self.B, self._halves)


class _Layout(Problem):
    halves: tuple[Shape, ...] = eqx.field(static=True)

    @property
    def part_shapes(self) -> dict[str, Shape]:
        return dict(zip("uv", self.halves, strict=False))

    def parts(self, x: D) -> dict[str, D]:
        return dict(zip("uv", blocks_of(x, self.halves), strict=True)) if self.halves else {}

    def for_start(self, start: ArrayLike | None, committed: bool) -> NoReturn:
        raise TypeError(_REFUSAL)

    def bound(self, shape: Shape, start: str) -> NoReturn:
        raise TypeError(_REFUSAL)
