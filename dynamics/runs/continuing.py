"""Going on from an earlier result: checking that it fits, and joining the two parts."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from dynamics.engine import ArrayLike, Data, Number, ScalarLike, T, checks, is_eager, split
from dynamics.engine.rows import take
from dynamics.forms.form import AnyMethod, Form, form_of
from dynamics.problems.inclusions import Inclusion, begin, like, problem_of
from dynamics.runs import status
from dynamics.runs.binding import Binding
from dynamics.runs.fitting import fitted
from dynamics.runs.run import Run, columns, ledger
from dynamics.runs.sameness import same

_ANEW = "To start anew from its last point, pass result.x[-1]."


def first_time(t0: ScalarLike | None, x0: ArrayLike | Run | None) -> Number:
    """The time of a run's first row."""
    if not isinstance(x0, Run):
        return checks.number(0.0 if t0 is None else t0, "t0", "non-negative")
    if t0 is not None:
        raise ValueError("x0 is an earlier result, which already fixes the time; drop t0.")
    return float(x0.t[0])


def start_of(
    problem: Inclusion,
    x0: ArrayLike | Run | None,
    method: AnyMethod,
    records: bool,
    **others: ArrayLike | None,
) -> tuple[Inclusion, dict[str, Data]]:
    """The problem made ready for a start, and its points: those given, or the last of an earlier run."""
    if not isinstance(x0, Run):
        return begin(problem, x0, **others)
    if not is_eager():
        raise TypeError("A run cannot be continued under a JAX transformation; pass arrays as the start.")
    for name, value in others.items():
        if value is not None:
            raise ValueError(f"x0 is an earlier result, which already fixes the start; drop {name}.")
    problem = like(problem, x0.problem, x0.x[0])
    form = fitted(method, problem_of(problem))
    if not same(x0.method, form.method, ledger(x0).text):
        title = form_of(x0.method).title
        raise ValueError(f"x0 is a run of {title}, so it cannot go on as {form.title}. {_ANEW}")
    if records != (x0.recorded is not None):
        raise ValueError("record must be given for both parts of a continued run, or for neither.")
    if not _has_same_functions(x0, form):
        raise ValueError(f"x0 is a run with another function of t as a parameter. {_ANEW}")
    binding = Binding(form, problem_of(problem), {})
    if form.is_users:
        binding = binding.pinning_answer(jax.device_put(take(x0.states, -1)))
    if not (_has_same_numbers(x0, binding) and _has_same_columns(x0, binding)):
        raise ValueError(f"x0 is a run on another problem or with other parameters. {_ANEW}")
    return problem, {name: rows[-1] for name, rows in x0.states.items()}


def _agree(new: Data | float, old: Data | float) -> bool:
    return np.shape(new) == np.shape(old) and np.allclose(new, old, rtol=1e-13, atol=0, equal_nan=True)


def _has_same_functions(earlier: Run, form: Form) -> bool:
    """Whether the functions of t agree over the time so far. A loaded run has none to compare."""

    def sampled(function: Callable[..., Array]) -> Array:
        return jax.vmap(functools.partial(function))(np.linspace(earlier.t[0], earlier.t[-1], 1025))

    old = form_of(earlier.method).functions
    return all(_agree(sampled(form.functions[name]), sampled(old[name])) for name in old)


def _has_same_numbers(earlier: Run, binding: Binding) -> bool:
    """Whether the operators hold the same numbers. If they are built otherwise, this cannot tell."""
    old, old_structure = split(problem_of(earlier.problem))
    new, new_structure = split(binding.problem)
    return old_structure != new_structure or all(map(_agree, new, old))


def _has_same_columns(earlier: Run, binding: Binding) -> bool:
    """Whether the problem and the method give what they gave, at rows from all along the run."""
    rows = np.unique(np.linspace(0, len(earlier.t) - 1, 64).astype(int))
    now = columns(binding, ("feasible", "lam"), earlier.t[rows], take(earlier.states, rows))
    feasible = earlier.feasible[rows]
    size = np.abs(earlier.z[rows]).max()
    allowed = 1e-7 * np.abs(earlier.x[rows] - feasible).max() + 1e-13 * size
    if np.abs(now["feasible"] - feasible).max() > allowed or not _agree(now["lam"], earlier.lam[rows]):
        return False
    if not binding.problem.B.single_valued or binding.form.convention.has_answer:
        return True
    s = binding.state(jax.device_put(take(earlier.states, -1)), earlier.t[-1])  # a y that is held hides B
    return np.allclose(s.lam * s.B(s.x), earlier.y[-1], rtol=1e-7, atol=1e-9 * size)


def joined(earlier: Run, later: Run, keep_seam: bool) -> Run:
    """The whole of a continued run. The row where its parts meet stays only if asked."""
    seam = None if keep_seam else -1
    state_seam = seam
    if later.recorded is not None:  # then only the two ends are kept
        state_seam = 1

    def chain(first: T, second: T, end: int | None) -> T:
        return jax.tree.map(lambda a, b: np.concatenate([a[:end], b[1:]]), first, second)

    # An older file may hold a flow in x alone, where it is now integrated in z.
    states = earlier.states | {name: getattr(earlier, name) for name in later.states.keys() - earlier.states}
    before = ledger(earlier)
    kept = ledger(later)
    kept.setup = before.setup
    kept.columns = {}
    kept.earlier = before.earlier
    if earlier.settings != later.settings:
        kept.earlier = [*before.earlier, (earlier.t[-1], earlier.settings)]
    if before.work is None or kept.work is None:
        kept.work = None
    else:
        kept.work = chain(before.work, kept.work + before.work[-1], seam)
    return Run(
        later.problem,
        later.method,
        chain(earlier.t, later.t, state_seam),
        chain({name: states[name] for name in later.states}, later.states, state_seam),
        status.encode(str(later.status)),
        {name: earlier.stats.get(name, 0) + count for name, count in later.stats.items()},
        settings=later.settings,
        recorded=chain(earlier.recorded, later.recorded, seam),
        recorded_t=chain(earlier.recorded_t, later.recorded_t, seam),
        ledger=kept,
    )
