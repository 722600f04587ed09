"""Which flow and schemes the explorer opens with, and at which λ and h."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeVar, cast

from dynamics.engine import checks
from dynamics.flows import Flow
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion, problem_of
from dynamics.runs.fitting import fitted
from shadowdr.analysis.lineups import (
    Several,
    default_flow,
    default_h,
    default_schemes,
    own_scheme,
    read_schemes,
    safe_step,
)
from shadowdr.exploring.slider_plans import movable

M = TypeVar("M", bound=Method)


class Lineup(NamedTuple):
    """The methods that the explorer opens with. The schemes go by their labels."""

    flow: Flow | Literal[False]
    schemes: dict[str, Method]
    ticked: dict[str, bool]
    origins: dict[str, str]  # how each scheme is reached from the arguments, as in "schemes[0]"
    common: dict[str, float]  # the values of lam and h that replace those of every method
    notes: list[str]


def opening_lineup(
    problem: Inclusion,
    flow: Flow | Literal[False] | None,
    schemes: Several[Method] | None,
    lam: float | None,
    h: float | None,
) -> Lineup:
    """The methods for these arguments of `explore`, whose docstring has the rules."""
    common = {k: checks.number(v, k, "positive") for k, v in dict(lam=lam, h=h).items() if v is not None}
    given = _labelled(schemes)
    must_be_used = set(common)
    notes = []
    if flow is None:
        must_be_used.clear()
        common.setdefault("h", default_h(problem))
        if lam is None:
            common["lam"] = _safe_or_own_step(problem, common["h"], given)
        if any(
            movable(m).get(name, value) != value for m in given.values() for name, value in common.items()
        ):
            notes.append("λ and h replace the schemes' own values; to keep those, pass flow= or flow=False.")
        flow = default_flow(problem, common["lam"])
    elif flow is not False:
        checks.instance(flow, Flow, "flow", "a flow, such as ShadowFlow(lam=0.3), or False for none")
    if schemes is None:
        step = common.get("lam")
        if flow and not step:
            step = movable(flow).get("lam")
        h = common.get("h", default_h(problem))
        standard = own_scheme(flow) or default_schemes(problem, flow, step or safe_step(problem, h), h)
        given = read_schemes(standard)

    def opened(method: M) -> M:
        method = cast(M, fitted(method, problem_of(problem)).method)  # with any omitted step chosen
        values = {name: value for name, value in common.items() if name in movable(method)}
        must_be_used.difference_update(values)
        return method.replace(**values)

    flow = flow and opened(flow)
    given = {label: opened(method) for label, method in given.items()}
    if must_be_used:
        name = min(must_be_used)
        raise ValueError(f"{name} would set nothing, as no method has a number of that name; drop it.")
    ticked = {label: schemes is not None or i < 2 for i, label in enumerate(given)}
    return Lineup(flow, given, ticked, _origins(schemes, list(given)), common, notes)


def _labelled(schemes: Several[Method] | None) -> dict[str, Method]:
    """The schemes by the user's labels, or by name. A label that held a parameter would soon be false."""
    if schemes is None:
        return {}
    given = read_schemes(schemes)
    if isinstance(schemes, Mapping):
        return given
    names = [scheme.name for scheme in given.values()]
    labels = [name if names.count(name) == 1 else f"{name} #{i + 1}" for i, name in enumerate(names)]
    return dict(zip(labels, given.values(), strict=True))


def _origins(schemes: Several[Method] | None, labels: list[str]) -> dict[str, str]:
    if isinstance(schemes, Method):
        return {labels[0]: "schemes"}
    keys = schemes if isinstance(schemes, Mapping) else range(len(labels))
    return {label: f"schemes[{key!r}]" for label, key in zip(labels, keys, strict=True)}


def _safe_or_own_step(problem: Inclusion, h: float, schemes: Mapping[str, Method]) -> float:
    """A safe λ; or, where none is known, that of the schemes."""
    try:
        return safe_step(problem, h)
    except ValueError:
        for scheme in schemes.values():
            if step := movable(scheme).get("lam"):
                return step
        raise
