"""Reading `over=`: the axes of a sweep, and the numbers of each of its members."""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from discretizations.driver.blocks import Member
from discretizations.schemes import Scheme, SchemeSpec
from dynamics.engine import checks
from dynamics.engine.staging import join, split
from dynamics.engine.trees import Record
from dynamics.engine.types import ArrayLike, Data, Points, Shape
from dynamics.equations import FlowSpec
from dynamics.flows import Flow
from dynamics.forms.scalars import is_number
from dynamics.problems.inclusions import Inclusion, begin, require_problem, splitting
from dynamics.problems.saddles import Saddle
from dynamics.problems.splittings import Splitting
from dynamics.runs.specs import spec

Over: TypeAlias = Mapping[str, ArrayLike | Sequence[Inclusion]]
Start: TypeAlias = ArrayLike | None


class Numbers(NamedTuple):
    """What sets members apart."""

    parameters: dict[str, Data]
    start: Points
    problem: Data | None  # an index into the list of problems


class Template(Record):
    """What all members share."""

    method: Flow | Scheme
    problem: Splitting
    start: Points
    stacked: list[Data]  # for a list of problems, each array of their operators with a leading axis

    def member(self, numbers: Numbers) -> Member:
        problem = self.problem
        if numbers.problem is not None:
            problem = join([v[numbers.problem] for v in self.stacked], split(problem)[1])
        method = spec(self.method.replace(**numbers.parameters)).fitted(problem)
        assert isinstance(method, FlowSpec | SchemeSpec)
        return Member(method, problem, self.start | numbers.start)


class Grid:
    """`axes` has the values along each axis, and `shape` their counts."""

    def __init__(
        self,
        method: Flow | Scheme,
        problem: Inclusion | Sequence[Inclusion] | None,
        over: Over,
        x0: Start,
        z0: Start,
        x_prev: Start,
    ):
        checks.instance(over, Mapping, "over", 'a dict from names to values, such as {"lam": [0.1, 0.2]}')
        axes: dict[str, Any] = dict(over)
        if isinstance(problem, list | tuple):
            axes["problem"] = problem
        tunable = [name for name, value in method.parameters.items() if value is None or is_number(value)]
        for name, values in axes.items():
            checks.one_of(name, [*tunable, "x0", "z0", "problem"], "name in over:")
            if not isinstance(values, Sized) or getattr(values, "ndim", 1) == 0 or not len(values):
                raise ValueError(f"over[{name!r}] must list one or more values.")
        if not axes or {"x0", "z0"} <= set(axes):
            raise ValueError("over must name at least one axis, and at most one of x0 and z0.")
        problems = [require_problem(p) for p in axes.get("problem", [problem])]
        self.axes = axes | {name: _values(method, name, v) for name, v in axes.items() if name in tunable}
        self._varied = next((name for name in ("x0", "z0") if name in axes), None)
        if varied := self._varied:
            self.axes[varied], sample = _starts(problems[0], varied, axes[varied], z0 if x0 is None else x0)
            x0, z0 = (sample, None) if varied == "x0" else (None, sample)
        ready, starts = zip(*(begin(p, x0, z0, x_prev=x_prev) for p in problems), strict=True)
        self.problem, self.point_shape = ready[0], next(iter(starts[0].values())).shape
        sizes: dict[str, Shape] = {name: (len(values),) for name, values in self.axes.items()}
        if self._varied:
            shape = self.axes[self._varied].shape
            sizes[self._varied] = shape[: len(shape) - len(self.point_shape)]
        self.shape = tuple(n for size in sizes.values() for n in size)
        self._counts = {name: math.prod(size) for name, size in sizes.items()}

        operators = [splitting(p) for p in ready]
        parts = [split(pair) for pair in zip(operators, starts, strict=True)]
        for i, (numbers, structure) in enumerate(parts):
            if structure != parts[0][1] or [*map(np.shape, numbers)] != [*map(np.shape, parts[0][0])]:
                raise ValueError(
                    f"Problems 0 and {i} differ in structure. Build them from the same operators with "
                    "arrays of the same shapes (in a function, make what varies a JAX array), or sweep "
                    "them one by one."
                )
            spec(method).fitted(operators[i])
        stacked, self._own_starts = [], {}
        if "problem" in axes:
            self.axes["problem"] = problems
            stacked = [
                jax.device_put(np.stack(v)) for v in zip(*(split(p)[0] for p in operators), strict=True)
            ]
            self._own_starts = jax.tree.map(lambda *v: np.stack(v), *starts)
        self.template = Template(method, operators[0], starts[0], stacked)

    def numbers(self, members: np.ndarray) -> Numbers:
        """Those of the members at these positions in the flattened grid."""
        at = dict(zip(self._counts, np.unravel_index(members, tuple(self._counts.values())), strict=True))
        start = {name: table[at["problem"]] for name, table in self._own_starts.items()}
        if self._varied:
            start[self._varied[0]] = self.axes[self._varied].reshape(-1, *self.point_shape)[at[self._varied]]
        parameters = {n: values[at[n]] for n, values in self.axes.items() if n not in ("x0", "z0", "problem")}
        return Numbers(parameters, start, at.get("problem"))


def _values(method: Flow | Scheme, name: str, given: ArrayLike) -> Data:
    values = checks.real_array(given, f"over[{name!r}]", nan=True)
    if values.ndim != 1:
        raise ValueError(
            f"over[{name!r}] has shape {values.shape}; give a flat list, since the grid is made for you."
        )
    real = values[~np.isnan(values)]
    ends = [method.replace(**{name: v}) for v in ((real.min(), real.max()) if real.size else ())]
    if len({spec(end).resolves_b for end in ends if isinstance(end, Scheme)}) > 1:
        raise ValueError(
            f"At {name} = 0 the scheme is explicit, and elsewhere it is not; sweep that value apart."
        )
    return values


def _starts(
    problem: Inclusion, name: str, values: Sequence[ArrayLike], example: Start
) -> tuple[Data, ArrayLike]:
    """All the starts as one array, and a finite one. An `example` tells the point's axes from the grid's."""
    read = splitting(problem).read
    if isinstance(problem, Saddle) and isinstance(values[0], tuple):  # pairs (u0, v0)
        return np.stack([read(pair, name) for pair in values]), values[0]
    starts = checks.real_array(values, f"over[{name!r}]", nan=True)
    example = next((v for v in (example, problem.x0, problem.z0) if v is not None), None)
    shape = starts.shape[1:] if example is None else read(example, name).shape
    if starts.ndim <= len(shape) or starts.shape[starts.ndim - len(shape) :] != shape:
        raise ValueError(
            f"over[{name!r}] has shape {starts.shape}, but a start has shape {shape}; list whole starts."
        )
    return starts, np.nan_to_num(starts[0]) if example is None else example
