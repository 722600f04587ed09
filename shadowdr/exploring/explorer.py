"""Sliders on a comparison, for Jupyter."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple, TypeVar, cast

import numpy as np

from discretizations import methods
from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, Data
from dynamics.flows import Flow
from dynamics.forms.descriptions import short
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion, begin, require_problem, splitting
from dynamics.runs.energies import verdict
from dynamics.runs.run import Run, cause
from dynamics.runs.specs import spec
from shadowdr.analysis.comparison import Several, default_flow, read_schemes, safe_step
from shadowdr.analysis.fallbacks import Failure, column_and_note, remark, solution
from shadowdr.exploring import tuning
from shadowdr.exploring.panels import PANELS, Scene, energy_of
from shadowdr.exploring.scripts import Script, quoted
from shadowdr.results import Comparison, compare, integrate

M = TypeVar("M", bound=Method)
_OFFERED = (
    methods.douglas_rachford,
    methods.shadow_dr,
    methods.forward_reflected_backward,
    methods.tseng,
    methods.forward_backward,
)
_MOST_ENTRIES = 1e7  # in a run that is compiled for in advance


def explore(
    problem: Inclusion,
    x0: ArrayLike | None = None,
    *,
    lam: float | None = None,
    h: float | None = None,
    t_end: float = 40.0,
    schemes: Several[Method] | None = None,
    z0: ArrayLike | None = None,
    flow: Flow | Literal[False] | None = None,
    t0: float = 0.0,
    velocity: ArrayLike | None = None,
) -> "Explorer":
    """Explore a flow and schemes in Jupyter, with a slider for each parameter and a click for the start.

    `flow`, `schemes`, `t0` and `velocity` are as in `compare`. It needs the `notebook` extra.

    With a `flow`, or `flow=False`, each slider opens at its method's own value, and parameters of one name
    and value share one; `lam` or `h`, if given, replaces that of every method. Without `flow=`, one λ and
    one h always set all the methods, and open at `lam` (a safe step) and `h` (1).

    Everything compiles when it opens, so no control ever does. For that reason a field that holds an `int`
    or a `bool`, or is static, has no slider; nor has a vector, a function of t, or an `inertia` of 0. The
    prover is not asked for a V: a method that brings none shows ‖x − x̄‖², under that name. A scheme that
    is refused at some position is left out there, with the reason; if the flow is, the picture stays as it
    was, and says so. Beyond two dimensions, the plane is that of the two coordinates that move most.
    """
    try:
        import ipympl  # noqa: F401
        import ipywidgets  # noqa: F401
    except ImportError:
        raise ImportError(
            'explore needs the notebook extra; in the source folder, run: pip install ".[notebook]"'
        ) from None
    ready, start = begin(require_problem(problem), x0, z0, velocity=velocity)
    t_end, t0 = checks.number(t_end, "t_end", "positive"), checks.number(t0, "t0", "non-negative")
    if t_end <= t0:
        raise ValueError(f"t_end is {t_end:g}, but the runs start at t0={t0:g}; choose a later end.")
    if flow is not None and flow is not False:
        checks.instance(flow, Flow, "flow", "a flow, such as ShadowFlow(lam=0.3), or False for none")
    given = {} if schemes is None else read_schemes(schemes)
    if not isinstance(schemes, Mapping):  # a label with a parameter's value in it would soon be false
        given = _numbered(list(given.values()))
    common = {k: checks.number(v, k, "positive") for k, v in dict(lam=lam, h=h).items() if v is not None}
    notes = []
    if by_default := flow is None:
        common.setdefault("h", 1.0)
        if "lam" not in common:
            common["lam"] = _opening_step(ready, common["h"], given)
        if any(tuning.movable(m).get(k, v) != v for m in given.values() for k, v in common.items()):
            notes.append("λ and h replace the schemes' own values; to keep those, pass flow= or flow=False.")
    flow = default_flow(ready, common["lam"]) if flow is None else flow
    if schemes is None:
        own = None if flow is False else tuning.movable(flow).get("lam")
        step = common.get("lam") or own or safe_step(ready, common.get("h", 1.0))
        offered = _OFFERED[: None if ready.B.single_valued else 1] if ready.C is None else [methods.davis_yin]
        given = read_schemes([method(step) for method in offered])

    def opened(method: M) -> M:
        method = cast(M, spec(method).fitted(splitting(ready)).method)  # with any omitted step chosen
        return method.replace(**{k: v for k, v in common.items() if k in tuning.movable(method)})

    places = [f"schemes[{key!r}]" for key in (schemes if isinstance(schemes, Mapping) else range(len(given)))]
    origins = dict(zip(given, ["schemes"] if isinstance(schemes, Method) else places, strict=True))
    setup = _Setup(problem, ready, start.pop("velocity", None), t0, origins, x0 is None and z0 is None, notes)
    chosen = {label: opened(method) for label, method in given.items()}
    names = {name for method in (flow, *given.values()) if method for name in tuning.movable(method)}
    if not by_default and (unused := set(common) - names):
        raise ValueError(f"{min(unused)} would set nothing, as no method has a number of that name; drop it.")
    ((variable, point),) = start.items()
    opening = _State(point, flow and opened(flow), chosen, t_end)
    return Explorer(setup, variable, opening, 2 if schemes is None else len(chosen), common)


def _numbered(schemes: list[Method]) -> dict[str, Method]:
    names = [scheme.name for scheme in schemes]
    return {m.name if names.count(m.name) == 1 else f"{m.name} #{i + 1}": m for i, m in enumerate(schemes)}


def _opening_step(problem: Inclusion, h: float, schemes: Mapping[str, Method]) -> float:
    """A safe λ; or, where none is known, that of the schemes."""
    try:
        return safe_step(problem, h)
    except ValueError:
        if own := [step for scheme in schemes.values() if (step := tuning.movable(scheme).get("lam"))]:
            return own[0]
        raise


class _Setup(NamedTuple):
    """What no control changes."""

    given: Inclusion
    problem: Inclusion  # the same, made ready for the start
    velocity: Data | None
    t0: float
    origins: dict[str, str]  # where each scheme stands among the arguments
    own_start: bool  # whether the first start is the problem's
    notes: list[str]


class _State(NamedTuple):
    """What the controls set."""

    start: Data
    flow: Flow | Literal[False]
    schemes: dict[str, Method]
    t_end: float


class Explorer:
    """What `explore` shows. Its controls are widgets, which Python can set too, by their `.value`.

    - `sliders`: one for each parameter, by name. Where methods differ, a later one is named as "lam of DR".
      Set `.min`, `.max` and `.step` for another range. `lam` and `h` are the sliders of those names.
    - `t_end`: the slider for the horizon.
    - `methods`: a box for each scheme, by label.
    - `panel`: the right-hand panel: "V", "residual", "distance", "objective_gap", "duality_gap" or
      "coordinates". Only those that the problem has are offered.
    - `widget`: all of them, with the picture.
    """

    def __init__(
        self, setup: _Setup, variable: str, opening: _State, ticked: int, common: Mapping[str, float]
    ):
        from shadowdr.exploring.controls import Controls  # these two need the notebook extra
        from shadowdr.exploring.live_figure import LiveFigure

        self._setup, self._variable, self._opening = setup, variable, opening
        self._start, flow, schemes, t_end = opening
        self._flow_label = flow.name if flow else ""
        while self._flow_label in schemes:
            self._flow_label += " (reference)"
        runs = self._runs(self._run(opening)[0])
        every = {self._flow_label: flow, **schemes} if flow else schemes
        self._knobs = tuning.knobs(every, setup.problem)
        self._view = LiveFigure(
            runs, solution(next(iter(runs.values())), ())[0], self._variable, self._move_start
        )
        scene = self._scene(runs)
        panels = [name for name, panel in PANELS.items() if panel(scene).curves]
        self._compile_variants(panels)
        self._compile_timed_flows()

        boxes = {label: i < ticked for i, label in enumerate(schemes)}
        held = [f"Held fixed: {', '.join(fixed)}"] if (fixed := tuning.fixed(every)) else []
        controls = Controls(self._knobs, (setup.t0, t_end), boxes, panels, setup.notes + held)
        self._controls, self.sliders, self.t_end = controls, controls.sliders, controls.horizon
        self.methods, self.panel = controls.boxes, controls.panel
        self.lam, self.h = (controls.slider_or_spare(name, common.get(name, 1.0)) for name in ("lam", "h"))
        self.widget = controls.around(self._view.canvas)
        self._update()
        controls.connect(self._update, self._draw, lambda: self._move_start({}))

    def _starts(self, state: _State) -> tuple[Data | None, Data | None]:
        return (state.start, None) if self._variable == "x" else (None, state.start)

    def _run(self, state: _State) -> tuple[Comparison, list[str]]:
        x0, z0 = self._starts(state)
        setup = self._setup
        with warnings.catch_warnings(record=True, action="always") as caught:
            comparison = compare(
                setup.problem,
                x0,
                t_end=state.t_end,
                schemes=state.schemes,
                flow=state.flow,
                z0=z0,
                t0=setup.t0,
                velocity=setup.velocity,
                progress=False,
            )
        return comparison, [str(w.message) for w in caught if w.category is UserWarning]

    def _runs(self, comparison: Comparison) -> dict[str, Run]:
        flow = {self._flow_label: comparison.flow} if self._opening.flow else {}
        return {**flow, **comparison.runs}

    def _scene(self, runs: dict[str, Run]) -> Scene:
        return Scene(runs, {label: energy_of(run) for label, run in runs.items()}, self._view.coordinates)

    def _compile_variants(self, panels: list[str]) -> None:
        longer = max(self._opening.t_end, self._setup.t0 + 2)
        for label, scheme in self._opening.schemes.items():
            zeros = [k.name for k in self._knobs.values() if label in k.labels and k.low <= 0 <= k.high]
            for variant in tuning.variants(scheme, zeros):
                with contextlib.suppress(Exception):  # it will be refused there, and say why
                    state = self._opening._replace(schemes={label: variant}, t_end=longer)
                    scene = self._scene(self._runs(self._run(state)[0]))
                    for name in panels:
                        PANELS[name](scene)

    def _compile_timed_flows(self) -> None:
        """They are searched for jumps at the saved times, by code for each power of two of those."""
        setup, state = self._setup, self._opening
        span = (state.t_end - setup.t0) * tuning.LONGEST
        steps = [knob.low for knob in self._knobs.values() if knob.name == "h"]
        most = min(501 + sum(span / h for h in [1.0, *steps]), _MOST_ENTRIES / state.start.size, 2**15 - 1)
        for flow in (state.flow, *state.schemes.values()):
            if isinstance(flow, Flow) and spec(flow).timed:
                for power in range(10, int(most).bit_length() + 1):
                    ts = np.linspace(setup.t0, setup.t0 + 1e-3 * span, 2**power)
                    x0, z0 = self._starts(state)
                    with warnings.catch_warnings(action="ignore"):
                        integrate(flow, setup.problem, x0, ts=ts, z0=z0, t0=setup.t0, velocity=setup.velocity)

    def _tuned(self, label: str, method: M) -> M:
        knobs = {key: knob for key, knob in self._knobs.items() if label in knob.labels}
        return method.replace(**{k.name: k.tidy(self.sliders[key].value) for key, k in knobs.items()})

    def _current(self) -> tuple[_State, Comparison, list[str]]:
        """The state that the controls ask for, less any scheme that is refused there; its runs, and notes."""
        flow = self._opening.flow and self._tuned(self._flow_label, self._opening.flow)
        state = _State(self._start, flow, {}, self._controls.end())
        ticked = {label: m for label, m in self._opening.schemes.items() if self.methods[label].value}
        with contextlib.suppress(Exception):
            whole = state._replace(schemes={label: self._tuned(label, m) for label, m in ticked.items()})
            return whole, *self._run(whole)
        if flow:
            self._run(state)  # if it is the flow that fails, no scheme is to blame
        refusals = []
        for label, method in ticked.items():
            try:
                scheme = self._tuned(label, method)
                self._run(state._replace(schemes={label: scheme}))
                state.schemes[label] = scheme
            except Exception as error:
                refusals.append(f"{label} is left out: {_reason(error)}")
        if not (flow or state.schemes):
            raise ValueError("\n".join(["there is nothing to run.", *refusals]))
        comparison, cautions = self._run(state)
        return state, comparison, refusals + cautions

    def _update(self) -> None:
        try:
            state, comparison, notes = self._current()
        except Exception as error:  # from a widget's callback it would go to a log that nobody reads
            self._controls.say(f"The picture is out of date: {_reason(error)}")
            return
        self._state, self._comparison = state, comparison
        self._shown = self._scene(self._runs(comparison))
        self._draw()
        self._controls.say("\n".join(dict.fromkeys(_report(self._shown, notes))))

    def _draw(self) -> None:
        self._view.show(self._shown.runs, PANELS[self.panel.value](self._shown))

    def _move_start(self, coordinates: dict[int, float]) -> None:
        """With no coordinates, back to where it was at first."""
        start = np.array(self._start)
        start.put([*coordinates], [*coordinates.values()])
        self._start = start if coordinates else self._opening.start
        self._update()

    def comparison(self) -> Comparison:
        """What is on the screen, as a comparison to print, plot or save."""
        return self._comparison

    def code(self) -> str:
        """Python that makes the runs on the screen again, to the last bit, and plots them.

        A problem that is not from the gallery, a class of your own, a function of t and a long vector are
        not written out. The code names them, and begins with a comment that lists them. Its plots are the
        ordinary ones, so they may show a V from the prover where the explorer shows the distance.
        """
        setup, state, script = self._setup, self._state, Script()
        arguments, moved = [script.problem(setup.given)], state.start is not self._opening.start
        if moved or not setup.own_start:
            name = f"{self._variable}0"
            arguments.append(f"{name}={script.point(state.start, setup.problem, None if moved else name)}")
        arguments.append(f"flow={state.flow and script.method(state.flow, 'flow')}")
        entries = [
            f"    {quoted(k)}: {script.method(m, setup.origins[k])},\n" for k, m in state.schemes.items()
        ]
        arguments.append("schemes={\n" + "".join(entries) + "}" if entries else "schemes=[]")
        if setup.velocity is not None:
            arguments.append(f"velocity={script.point(setup.velocity, setup.problem, 'velocity')}")
        arguments += [f"t0={setup.t0!r}"] if setup.t0 else []
        indices = list(self._view.coordinates.values()) if state.start.size > 2 else None
        return script.text([*arguments, f"t_end={state.t_end!r}"], self.panel.value, indices)

    def __repr__(self) -> str:
        state = [*self._controls.readings(), f"{self._variable}0 = {short(self._start)}"]
        return f"Explorer at {', '.join(state)}; run the cell to use it"

    def _repr_mimebundle_(self, **options: Iterable[str] | None) -> dict[str, object]:
        return self.widget._repr_mimebundle_(**options) | {"text/plain": repr(self)}


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError) else cause(error)


def _report(scene: Scene, notes: list[str]) -> list[str]:
    """A line on each run, and then what else a reader must know."""
    lines, remarks = [], []
    for (label, run), energy in zip(scene.runs.items(), scene.energies.values(), strict=True):
        holds = "no V is shown" if isinstance(energy, str) else f"inequality {verdict(energy)}"
        lines.append(
            f"{label}: {run.status}, residual {column_and_note(run, 'residual')[0][-1]:.2g}, {holds}"
        )
        # The first run's remark is about the solution, and the others would repeat it.
        if (len(lines) == 1 or isinstance(energy, Failure)) and (note := remark(energy)):
            remarks.append(note)
    return lines + notes + remarks
