"""Reading `over=`: the axes of a sweep, and the numbers of each of its members."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.staging import join, split
from dynamics.engine.trees import Module, changed
from dynamics.formulas.scalars import is_number
from dynamics.problems.inclusions import require_problem


class Template(Module):
    """What all members share. A member's `numbers` fill in the rest."""

    method: Any
    problem: Any
    start: dict[str, Any]
    stacked: Any  # for a list of problems, each array of their operators with a leading axis

    def member(self, numbers: dict[str, Any]) -> tuple[Any, Any, Any, Any]:
        """The method, A, B and the start of one member."""
        problem = self.problem
        if self.stacked is not None:
            A, B = join([v[numbers["problem"]] for v in self.stacked], split((problem.A, problem.B))[1])
            problem = changed(problem, A=A, B=B)
        method = self.method.replace(**numbers["parameters"])
        method = method._fitted(problem) if isinstance(method, Scheme) else method
        return method, problem.A, problem.B, self.start | numbers["start"]


class Grid:
    """`axes` has the values along each axis, and `shape` their counts."""

    def __init__(self, method: Any, problem: Any, x0: Any, z0: Any, over: Any, **others: Any):
        checks.instance(over, Mapping, "over", 'a dict from names to values, such as {"lam": [0.1, 0.2]}')
        over = dict(over) | (dict(problem=problem) if isinstance(problem, list | tuple) else {})
        tunable = [name for name, value in method.parameters.items() if value is None or is_number(value)]
        for name, values in over.items():
            checks.one_of(name, [*tunable, "x0", "z0", "problem"], "name in over:")
            if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0 or not len(values):
                raise ValueError(f"over[{name!r}] must list one or more values.")
        if not over or {"x0", "z0"} <= set(over):
            raise ValueError("over must name at least one axis, and at most one of x0 and z0.")
        problems = [require_problem(p) for p in over.get("problem", [problem])]
        self.axes: dict[str, Any] = {
            name: problems if name == "problem" else _values(method, name, v) if name in tunable else v
            for name, v in over.items()
        }
        sizes = {name: (len(values),) for name, values in self.axes.items()}
        self.varied = next((name for name in ("x0", "z0") if name in over), None)
        if self.varied:
            self.axes[self.varied], sample = _starts(
                problems[0], self.varied, over[self.varied], z0 if x0 is None else x0
            )
            x0, z0 = (sample, None) if self.varied == "x0" else (None, sample)
        ready, starts = zip(*(p._begin(x0, z0, **others) for p in problems), strict=True)
        self.point_shape = next(iter(starts[0].values())).shape
        if self.varied:
            all_starts = self.axes[self.varied]
            sizes[self.varied] = all_starts.shape[: all_starts.ndim - len(self.point_shape)]
        self.shape = tuple(n for size in sizes.values() for n in size)
        self._counts = {name: math.prod(size) for name, size in sizes.items()}

        parts = [split((p.A, p.B, start)) for p, start in zip(ready, starts, strict=True)]
        for i, (numbers, structure) in enumerate(parts):
            if structure != parts[0][1] or [*map(np.shape, numbers)] != [*map(np.shape, parts[0][0])]:
                raise ValueError(
                    f"Problems 0 and {i} differ in structure. Build them from the same operators with "
                    "arrays of the same shapes (in a function, make what varies a JAX array), or sweep "
                    "them one by one."
                )
            method._fitted(ready[i]) if isinstance(method, Scheme) else method._require(ready[i])
        stacked, self._own_starts = None, {}
        if "problem" in over:
            stacked = [
                jax.device_put(np.stack(v)) for v in zip(*(split((p.A, p.B))[0] for p in ready), strict=True)
            ]
            self._own_starts = jax.tree.map(lambda *v: np.stack(v), *starts)
        self.problem = ready[0]
        self.template = Template(method, ready[0], starts[0], stacked)

    def numbers(self, members: np.ndarray) -> dict[str, Any]:
        """What sets these members apart, by their positions in the flattened grid."""
        at = dict(zip(self._counts, np.unravel_index(members, tuple(self._counts.values())), strict=True))
        start = {name: table[at["problem"]] for name, table in self._own_starts.items()}
        if self.varied:
            start[self.varied[0]] = self.axes[self.varied].reshape(-1, *self.point_shape)[at[self.varied]]
        parameters = {n: values[at[n]] for n, values in self.axes.items() if n not in ("x0", "z0", "problem")}
        return dict(parameters=parameters, start=start, problem=at.get("problem"))


def _values(method: Any, name: str, values: Any) -> np.ndarray:
    values = checks.real_array(values, f"over[{name!r}]", nan=True)
    if values.ndim != 1:
        raise ValueError(
            f"over[{name!r}] has shape {values.shape}; give a flat list, since the grid is made for you."
        )
    real = values[~np.isnan(values)]
    ends = [method.replace(**{name: v}) for v in ((real.min(), real.max()) if real.size else ())]
    if len({bool(end._rule.c.terms) for end in ends if hasattr(end, "_rule")}) > 1:
        raise ValueError(
            f"At {name} = 0 the scheme is explicit, and elsewhere it is not; sweep that value apart."
        )
    return values


def _starts(problem: Any, name: str, values: Any, example: Any) -> tuple[Any, Any]:
    """All the starts as one array, and a finite one. An `example` tells the point's axes from the grid's."""
    if hasattr(problem, "g") and isinstance(values[0], tuple):  # pairs (u0, v0)
        return np.stack([problem._point(pair, name) for pair in values]), values[0]
    starts = checks.real_array(values, f"over[{name!r}]", nan=True)
    example = next((v for v in (example, problem.x0, problem.z0) if v is not None), None)
    shape = starts.shape[1:] if example is None else problem._point(example, name).shape
    if starts.ndim <= len(shape) or starts.shape[starts.ndim - len(shape) :] != shape:
        raise ValueError(
            f"over[{name!r}] has shape {starts.shape}, but a start has shape {shape}; list whole starts."
        )
    return starts, np.nan_to_num(starts[0]) if example is None else example
