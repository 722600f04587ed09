"""Which methods `compare` and `explore` run, at which λ and h, and under which labels."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, TypeAlias, TypeVar

from discretizations import named_methods
from discretizations.continuous_flows import Continuous
from discretizations.derivation import discretize
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.types import Number, ScalarLike
from dynamics.flows import DavisYinFlow, Flow, MalitskyTamFlow, ShadowFlow
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import AnyMethod, form_of
from dynamics.method import Method
from dynamics.operators.counted import known_steepness
from dynamics.problems.inclusions import Inclusion, problem_of
from dynamics.runs.fitting import fitted

T = TypeVar("T")
Several: TypeAlias = T | Iterable[T] | Mapping[str, T] | Mapping[int, T] | Mapping[float, T]


def chosen_methods(
    problem: Inclusion,
    lam: ScalarLike | None,
    h: ScalarLike | None,
    schemes: Several[Method] | None,
    flow: Flow | Literal[False] | None,
) -> tuple[Flow | None, dict[str, Method], list[str]]:
    """The flow that gaps are measured from, the other methods by label, and any notes on the choice."""
    if schemes is None:
        schemes = own_scheme(flow)
    if schemes is not None and h is not None:
        raise ValueError("h is for the default schemes, and those in schemes= have their own; drop h.")
    h = checks.number(default_h(problem) if h is None else h, "h", "positive")
    methods = {} if schemes is None else read_schemes(schemes)
    if flow is False and schemes is not None and not methods:
        raise ValueError("schemes is empty and flow is False, so there is nothing to run; list a scheme.")
    if flow is not False and flow is not None:
        checks.instance(flow, Flow, "flow", "a flow, such as ShadowFlow(lam=0.3), or False for none")
    given = [method for method in (flow, *methods.values()) if isinstance(method, Method)]
    if flow is not None and schemes is not None:
        if lam is not None:
            _require_step(given, lam, problem)
        return flow or None, methods, []
    if lam is None:
        lam = _given_step(given, problem) or safe_step(problem, h)
    if flow is None:
        flow = default_flow(problem, lam)
    notes = []
    if schemes is None:
        methods = read_schemes(itertools.islice(default_schemes(problem, flow, lam, h), 2))
        if list(methods) == ["DR"]:
            notes.append("Shadow DR is left out: it evaluates B, which is set-valued here.")
    return flow or None, methods, notes


def own_scheme(flow: Flow | Literal[False] | None) -> Scheme | None:
    """The scheme that a flow was made from, if `continuous` made it."""
    if isinstance(flow, Continuous):
        return flow.scheme
    return None


def default_flow(problem: Inclusion, lam: ScalarLike) -> Flow:
    """The flow to run if none is given."""
    if problem_of(problem).is_list:
        return MalitskyTamFlow(lam)
    if problem.C is not None:
        return DavisYinFlow(lam)
    return ShadowFlow(lam)


def default_h(problem: Inclusion) -> float:
    """The time step if none is given. Malitsky and Tam's method needs one below 1."""
    return 0.5 if problem_of(problem).is_list else 1.0


def default_schemes(
    problem: Inclusion, flow: Flow | Literal[False], lam: ScalarLike, h: ScalarLike
) -> Iterator[Scheme]:
    """The schemes to offer beside a flow if none are given. `compare` derives and runs only the first two."""
    flow = flow or default_flow(problem, lam)
    if form_of(flow).convention is not SHADOW:
        yield discretize(flow, h=h)
    elif problem.C is not None:
        yield named_methods.davis_yin(lam, h)
    else:
        yield named_methods.douglas_rachford(lam, h)
        if problem.B.single_valued:
            yield named_methods.shadow_dr(lam, h)
            yield named_methods.forward_reflected_backward(lam, h)
            yield named_methods.tseng(lam, h)
            yield named_methods.forward_backward(lam, h)


def safe_step(problem: Inclusion, h: Number = 1.0) -> float:
    """90% of shadow DR's limit on λ, or with a C half of Davis–Yin's; 1 if there is no limit."""
    over_relaxed = 1 < h < 2
    if problem.C is not None:
        steepness = known_steepness(problem.C)
        share = 2 - h if over_relaxed else 1
        if steepness is None:
            raise ValueError(
                f"lam has no safe default, as C = {problem.C} is not known to be cocoercive. Pass lam; or "
                "give a Custom C its lipschitz=, with value= if it is a gradient, or else with mu=."
            )
    elif not problem.B.single_valued:
        return 1.0
    elif problem.B.lipschitz is None:
        raise ValueError(
            "lam has no safe default, as B has no known Lipschitz constant; pass lam, or lipschitz=."
        )
    else:
        steepness = float(problem.B.lipschitz)
        share = 0.9 * ((2 - h) / (2 + h) if over_relaxed else 1 / 3)
    if not steepness:
        return 1.0
    return float(f"{share / steepness:.3g}")


def _given_step(methods: list[Method], problem: Inclusion) -> ScalarLike | None:
    for method in methods:
        form = fitted(method, problem_of(problem))
        if {"lam", "tau"} & set(form.method.parameters):
            return form.scale
    return None


def _require_step(methods: list[Method], lam: ScalarLike, problem: Inclusion) -> None:
    """Refuse a `lam` that no default method takes, unless it only repeats that of the given ones."""
    steps = [method.parameters.get("lam", lam) for method in methods]
    repeated = all(isinstance(step, float) and step == lam for step in steps)
    if not repeated or _given_step(methods, problem) is None:
        raise ValueError("lam is for the default methods, and flow= and schemes= have their own; drop lam.")


def read_schemes(schemes: Several[Method]) -> dict[str, Method]:
    """A user's `schemes`, checked, by label."""
    if isinstance(schemes, Method):
        schemes = [schemes]
    checks.instance(schemes, Iterable, "schemes", "a list of schemes")
    methods = list(schemes.values() if isinstance(schemes, Mapping) else schemes)
    for one in methods:
        checks.instance(one, Method, "Each of schemes", "a scheme or a flow, such as methods.shadow_dr(0.3)")
    return labelled(schemes, methods, methods)


def labelled(given: Several[T], items: list[T], methods: Sequence[AnyMethod]) -> dict[str, T]:
    """The items under the keys of `given`, or else under the shortest names that tell them apart."""
    if isinstance(given, Mapping):
        labels = [str(key) for key in given]
    else:
        names = [method.name for method in methods]
        labels = [m.name if names.count(m.name) == 1 else form_of(m).title for m in methods]
    unique = [label if labels.count(label) == 1 else f"{label} #{i + 1}" for i, label in enumerate(labels)]
    return dict(zip(unique, items, strict=True))
