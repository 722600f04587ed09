"""Reading `over=`: the axes of a sweep, and the numbers of each of its members."""

import functools
import math
from collections.abc import Mapping, Sequence, Sized
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from discretizations.driver import stepping
from discretizations.driver.blocks import Member
from discretizations.driver.integers import needs_integer
from discretizations.keys import SEED, read_seed
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.staging import join, split
from dynamics.engine.trees import Record
from dynamics.engine.types import ArrayLike, Data, Points, Shape
from dynamics.flows import Flow
from dynamics.forms.form import form_of
from dynamics.forms.scalars import is_number
from dynamics.problems.inclusions import Inclusion, begin, problem_of, require_problem
from dynamics.problems.problem import Problem
from dynamics.runs.fitting import fitted

Over: TypeAlias = Mapping[str, ArrayLike | Sequence[Inclusion]]
Start: TypeAlias = ArrayLike | None

STARTS = ("x0", "z0")  # the axes that list starts; others list problems, seeds or a parameter


class MemberNumbers(NamedTuple):
    """What sets the members of a sweep apart. Each array has an entry for each member."""

    parameters: dict[str, Data]
    start: Points
    problem: Data | None  # an index into the list of problems


class MemberTemplate(Record):
    """What all members of a sweep share."""

    method: Flow | Scheme
    problem: Problem
    start: Points
    stacked: list[Data]  # for a list of problems, each array of their operators with a leading axis

    def member(self, numbers: MemberNumbers) -> Member:
        """The method, problem and start of the one member that has these numbers."""
        problem = self.problem
        if numbers.problem is not None:
            _, rest = split(problem)
            problem = join([v[numbers.problem] for v in self.stacked], rest)
        method = fitted(self.method.replace(**numbers.parameters), problem)
        return Member(method, problem, self.start | numbers.start)


class Grid:
    """The members of a sweep. `axes` has the values along each axis, and `shape` is that of the results."""

    def __init__(
        self,
        method: Flow | Scheme,
        problem: Inclusion | Sequence[Inclusion] | None,
        over: Over,
        x0: Start,
        z0: Start,
        x_prev: Start,
    ):
        self.axes = _read_axes(method, problem, over)
        problems = [require_problem(p) for p in self.axes.get("problem", [problem])]
        given = dict(x0=x0, z0=z0)
        for name in self.axes.keys() & STARTS:
            self.axes[name], sample = _read_starts(problems[0], name, self.axes[name], [x0, z0])
            given = dict.fromkeys(STARTS) | {name: sample}
        ready, starts = zip(*(begin(p, **given, x_prev=x_prev) for p in problems), strict=True)
        operators = [problem_of(p) for p in ready]
        _require_alike(method, operators, starts)

        if isinstance(method, Scheme):
            self.axes |= _integer_axes(method, over, operators[0], starts[0])

        self.problem = ready[0]
        self.point_shape = next(iter(starts[0].values())).shape
        self.shape: Shape = ()
        for name, values in self.axes.items():
            if name in STARTS:  # starts may take up several axes
                self.shape += values.shape[: values.ndim - len(self.point_shape)]
            else:
                self.shape += (len(values),)
        self.size = math.prod(self.shape)

        stacked = []
        self._starts_of_problems = {}
        if "problem" in self.axes:
            arrays = [split(p)[0] for p in operators]
            stacked = jax.device_put([np.stack(v) for v in zip(*arrays, strict=True)])
            self._starts_of_problems = jax.tree.map(lambda *v: np.stack(v), *starts)
        self.template = MemberTemplate(method, operators[0], starts[0], stacked)

    def numbers(self, members: np.ndarray) -> MemberNumbers:
        """The numbers of the members at these positions in the flattened grid."""
        places = places_along(axis_lengths(self.axes, math.prod(self.point_shape)), members)
        problem = places.pop("problem", None)
        start = {name: table[problem] for name, table in self._starts_of_problems.items()}
        parameters = {}
        for name, at in places.items():
            if name in STARTS:
                start[name.removesuffix("0")] = self.axes[name].reshape(-1, *self.point_shape)[at]
            elif name in self.template.method.parameters:
                parameters[name] = self.axes[name][at]
            else:
                start[SEED] = self.axes[name][at]
        return MemberNumbers(parameters, start, problem)


def axis_lengths(axes: Mapping[str, Sequence], point_size: int) -> dict[str, int]:
    """How many values each axis has, where a start has `point_size` entries."""
    lengths = {name: len(values) for name, values in axes.items()}
    for name in axes.keys() & STARTS:
        lengths[name] = np.size(axes[name]) // point_size
    return lengths


def places_along(lengths: Mapping[str, int], members: np.ndarray) -> dict[str, np.ndarray]:
    """The index along each axis, for some positions in the flattened grid."""
    return dict(zip(lengths, np.unravel_index(members, tuple(lengths.values())), strict=True))


def _read_axes(method: Flow | Scheme, problem: Inclusion | Sequence[Inclusion] | None, over: Over) -> dict:
    """The axes, with the values of each parameter checked."""
    checks.instance(over, Mapping, "over", 'a dict from names to values, such as {"lam": [0.1, 0.2]}')
    axes: dict = dict(over)
    if isinstance(problem, list | tuple):
        axes["problem"] = problem
    if not axes or axes.keys() >= set(STARTS):
        raise ValueError("over must name at least one axis, and at most one of x0 and z0.")
    tunable = [name for name, value in method.parameters.items() if value is None or is_number(value)]
    known = [*tunable, *STARTS, "problem"]
    if isinstance(method, Scheme) and "seed" not in method.parameters:
        known.append("seed")
    for name, values in axes.items():
        checks.one_of(name, known, "name in over:")
        if not isinstance(values, Sized) or getattr(values, "ndim", 1) == 0 or not len(values):
            raise ValueError(f"over[{name!r}] must list one or more values.")
    total = math.prod(map(len, axes.values()))
    checks.room_for(8 * total, f"A sweep of {total:,} runs", "use a smaller grid")
    for name in axes:
        if name == "problem":
            axes[name] = list(axes[name])
        elif name in tunable:
            axes[name] = _read_values(method, name, axes[name])
        elif name == "seed":
            axes[name] = np.array([read_seed(seed, "Each of over['seed']") for seed in axes[name]])
    return axes


def _read_values(method: Flow | Scheme, name: str, given: ArrayLike) -> Data:
    values = checks.real_array(given, f"over[{name!r}]", nan=True)
    if values.ndim != 1:
        raise ValueError(
            f"over[{name!r}] has shape {values.shape}; give a flat list, since the grid is made for you."
        )
    if np.isnan(values).all():
        return values
    ends = [method.replace(**{name: end}) for end in (np.nanmin(values), np.nanmax(values))]
    rules = [form_of(end).rule for end in ends]
    if len({rule.resolves for rule in rules if rule}) > 1:
        raise ValueError(
            f"At {name} = 0 the scheme is explicit, and elsewhere it is not; sweep that value apart."
        )
    return values


def _integer_axes(scheme: Scheme, over: Over, problem: Problem, start: Points) -> dict[str, np.ndarray]:
    """The values of each swept parameter that the step needs as an integer, such as the length of a loop."""
    run = functools.partial(stepping.trial_step, problem=problem, start=start, fresh=True)
    axes = {}
    for name, value in scheme.parameters.items():
        is_candidate = name in over and isinstance(value, int | np.integer)
        if is_candidate and needs_integer(fitted(scheme, problem), name, run):
            axes[name] = np.asarray(over[name]).astype(np.int64)
            if not np.array_equal(axes[name], np.asarray(over[name])):
                raise ValueError(
                    f"over[{name!r}] must list whole numbers, since the step needs an integer there."
                )
    return axes


def _read_starts(
    problem: Inclusion, name: str, values: Sequence[ArrayLike], examples: list[Start]
) -> tuple[Data, ArrayLike]:
    """All the starts as one array, and a finite one. An example tells the point's axes from the grid's."""
    operators = problem_of(problem)
    if isinstance(values, Sequence | np.ndarray) and isinstance(values[0], tuple):
        laid_out = operators.for_start(values[0], committed=False)
        if laid_out.part_shapes:  # each tuple has the parts of one start
            return np.stack([laid_out.read(parts, name) for parts in values]), values[0]
    starts = checks.real_array(values, f"over[{name!r}]", nan=True)
    known = [v for v in (*examples, problem.x0, problem.z0) if v is not None]
    if not known:
        return starts, np.nan_to_num(starts[0])
    shape = operators.read(known[0], name).shape
    if starts.ndim <= len(shape) or starts.shape[starts.ndim - len(shape) :] != shape:
        raise ValueError(
            f"over[{name!r}] has shape {starts.shape}, but a start has shape {shape}; list whole starts."
        )
    return starts, known[0]


def _require_alike(method: Flow | Scheme, problems: list[Problem], starts: Sequence[Points]) -> None:
    """Refuse problems that one compiled program cannot run, or that the method cannot."""
    layouts = []
    for i, problem in enumerate(problems):
        numbers, rest = split((problem, starts[i]))
        layouts.append((rest, [np.shape(v) for v in numbers]))
        if layouts[i] != layouts[0]:
            raise ValueError(
                f"Problems 0 and {i} differ in structure. Build them from the same operators with arrays of "
                "the same shapes (in a function, make what varies a JAX array), or sweep them one by one."
            )
        fitted(method, problem)
