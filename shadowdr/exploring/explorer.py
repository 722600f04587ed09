"""`explore`, and the explorer that it returns: whenever a control moves, it runs `compare` and draws."""

import contextlib
import importlib.util
import warnings
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, Data
from dynamics.flows import Flow
from dynamics.forms.descriptions import short
from dynamics.forms.form import form_of
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion, begin, require_problem
from dynamics.runs.run import Run, cause
from shadowdr.analysis.fallbacks import solution
from shadowdr.analysis.lineups import Several
from shadowdr.exploring import slider_plans
from shadowdr.exploring.opening import Lineup, opening_lineup
from shadowdr.exploring.panels import PANELS, Scene, scene_of, status_lines
from shadowdr.exploring.scripts import Script, quoted
from shadowdr.results import Comparison, compare, integrate

M = TypeVar("M", bound=Method)
_LONGEST = 5  # the horizon's slider goes to this many times the opening span of time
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

    Everything compiles when it opens, so no slider has to. For that reason a field that holds an `int`
    or a `bool`, or is static, has no slider; nor has a vector, a function of t, or an `inertia` of 0. The
    prover is not asked for a V: a method that brings none shows ‖x − x̄‖², under that name. A scheme that
    is refused at some position is left out there, with the reason; if the flow is, the picture stays as it
    was, and says so. Beyond two dimensions, the plane is that of the two coordinates that move most.
    """
    if not importlib.util.find_spec("ipympl"):
        raise ImportError(
            'explore needs the notebook extra; in the source folder, run: pip install ".[notebook]"'
        )
    ready, start = begin(require_problem(problem), x0, z0, velocity=velocity)
    t_end = checks.number(t_end, "t_end", "positive")
    t0 = checks.number(t0, "t0", "non-negative")
    lineup = opening_lineup(ready, flow, schemes, lam, h)
    first_velocity = start.pop("velocity", None)
    variable, point = start.popitem()
    setup = _Setup(problem, ready, variable, x0 is None and z0 is None, first_velocity, t0)
    return Explorer(setup, lineup, point, t_end)


class _Setup(NamedTuple):
    """What no control changes."""

    given: Inclusion
    problem: Inclusion  # the same, made ready for the start
    variable: str  # whether the start is an "x" or a "z"
    has_own_start: bool  # whether the first start is the problem's
    velocity: Data | None
    t0: float


class _Selection(NamedTuple):
    """What the controls set."""

    start: Data
    flow: Flow | Literal[False]
    schemes: dict[str, Method]
    t_end: float


class Explorer:
    """What `explore` shows. Its controls are widgets, which Python can set too, by their `.value`.

    - `sliders`: one for each parameter, by name. Where methods differ, a later one is named as "lam of DR".
      A value stays as it was set, even between the stops or past the ends. Set `.min`, `.max` and `.step`
      for another range. `lam` and `h` are the sliders of those names.
    - `t_end`: the slider for the horizon.
    - `methods`: a box for each scheme, by label.
    - `panel`: the right-hand panel: "V", "residual", "distance", "objective_gap", "duality_gap" or
      "coordinates". Only those that the problem has are offered.
    - `widget`: all of them, with the picture.
    """

    def __init__(self, setup: _Setup, lineup: Lineup, start: Data, t_end: float):
        from shadowdr.exploring.controls import Controls  # these two need the notebook extra
        from shadowdr.exploring.live_figure import LiveFigure

        self._setup = setup
        self._lineup = lineup
        self._start = start
        self._opening = _Selection(start, lineup.flow, lineup.schemes, t_end)
        methods = lineup.schemes
        self._flow_label = ""
        if lineup.flow:
            self._flow_label = lineup.flow.name
            while self._flow_label in methods:
                self._flow_label += " (reference)"
            methods = {self._flow_label: lineup.flow} | methods
        runs = self._runs(self._compare(self._opening)[0])
        self._plans = slider_plans.plan_sliders(methods, setup.problem)
        x_bar = solution(next(iter(runs.values())), ())[0]
        self._figure = LiveFigure(runs, x_bar, setup.variable, self._move_start)
        scene = scene_of(runs, self._figure.coordinates)
        panels = [name for name, panel in PANELS.items() if panel(scene).curves]
        self._compile_variants(panels)
        self._compile_timed_flows()

        span = t_end - setup.t0
        horizon = slider_plans.SliderPlan(
            "horizon", t_end, [], setup.t0 + span / 10, setup.t0 + _LONGEST * span, span / 10
        )
        notes = list(lineup.notes)
        if fixed := slider_plans.held_fixed(methods):
            notes.append(f"Held fixed: {', '.join(fixed)}")
        self._controls = Controls(self._plans, horizon, notes, lineup.ticked, panels, self._figure.canvas)
        self.widget = self._controls.widget
        self.sliders = self._controls.sliders
        self.t_end = self._controls.horizon
        self.methods = self._controls.boxes
        self.panel = self._controls.panel
        self.lam = self._controls.slider_or_spare("lam", lineup.common.get("lam", 1.0))
        self.h = self._controls.slider_or_spare("h", lineup.common.get("h", 1.0))

        self._update()
        for control in (*self.sliders.values(), self.t_end, *self.methods.values()):
            control.observe(lambda _: self._update(), "value")
        self.panel.observe(lambda _: self._draw(), "value")
        self._controls.reset.on_click(lambda _: self._reset_start())

    def _start_arguments(self, start: Data) -> dict:
        """How `compare` and `integrate` are told where and when to start."""
        setup = self._setup
        return {f"{setup.variable}0": start, "t0": setup.t0, "velocity": setup.velocity}

    def _compare(self, selection: _Selection) -> tuple[Comparison, list[str]]:
        """The comparison, and its warnings."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            comparison = compare(
                self._setup.problem,
                t_end=selection.t_end,
                schemes=selection.schemes,
                flow=selection.flow,
                progress=False,
                **self._start_arguments(selection.start),
            )
        return comparison, [str(w.message) for w in caught if w.category is UserWarning]

    def _runs(self, comparison: Comparison) -> dict[str, Run]:
        if self._opening.flow:
            return {self._flow_label: comparison.flow, **comparison.runs}
        return dict(comparison.runs)

    def _compile_variants(self, panels: list[str]) -> None:
        """Run each scheme, and each panel, at the slider positions that have compiled code of their own."""
        t_end = max(self._opening.t_end, self._setup.t0 + 2)
        for label, scheme in self._opening.schemes.items():
            zeros = [p.name for p in self._plans.values() if label in p.labels and p.low <= 0 <= p.high]
            for variant in slider_plans.variants(scheme, zeros):
                with contextlib.suppress(Exception):  # it will be refused there, and say why
                    comparison, _ = self._compare(
                        self._opening._replace(schemes={label: variant}, t_end=t_end)
                    )
                    scene = scene_of(self._runs(comparison), self._figure.coordinates)
                    for name in panels:
                        PANELS[name](scene)

    def _compile_timed_flows(self) -> None:
        """The search for jumps in a flow that depends on t compiles for each power of two of times."""
        t0 = self._setup.t0
        span = (self._opening.t_end - t0) * _LONGEST
        times = 501 + span + sum(span / plan.low for plan in self._plans.values() if plan.name == "h")
        most = min(times, _MOST_ENTRIES / self._start.size, 2**15 - 1)
        for flow in (self._opening.flow, *self._opening.schemes.values()):
            if isinstance(flow, Flow) and form_of(flow).timed:
                for power in range(10, int(most).bit_length() + 1):
                    ts = np.linspace(t0, t0 + 1e-3 * span, 2**power)
                    with warnings.catch_warnings(action="ignore"):
                        integrate(flow, self._setup.problem, ts=ts, **self._start_arguments(self._start))

    def _tuned(self, label: str, method: M) -> M:
        """The method, with the values of its sliders."""
        own = [slider for slider in self.sliders.values() if label in slider.plan.labels]
        return method.replace(**{slider.plan.name: slider.value for slider in own})

    def _run_selection(self) -> tuple[_Selection, Comparison, list[str]]:
        """What the controls ask for, less any scheme that is refused there; its runs; and notes on them."""
        flow = self._opening.flow and self._tuned(self._flow_label, self._opening.flow)
        selection = _Selection(self._start, flow, {}, self.t_end.value)
        ticked = {label: m for label, m in self._opening.schemes.items() if self.methods[label].value}
        with contextlib.suppress(Exception):
            whole = selection._replace(schemes={label: self._tuned(label, m) for label, m in ticked.items()})
            return whole, *self._compare(whole)
        if flow:
            self._compare(selection)  # if it is the flow that fails, no scheme is to blame
        refusals = []
        for label, method in ticked.items():
            try:
                scheme = self._tuned(label, method)
                self._compare(selection._replace(schemes={label: scheme}))
                selection.schemes[label] = scheme
            except Exception as error:
                refusals.append(f"{label} is left out: {_reason(error)}")
        if not (flow or selection.schemes):
            raise ValueError("\n".join(["there is nothing to run.", *refusals]))
        comparison, cautions = self._compare(selection)
        return selection, comparison, refusals + cautions

    def _update(self) -> None:
        try:
            self._selection, self._comparison, notes = self._run_selection()
        except Exception as error:  # from a widget's callback it would go to a log that nobody reads
            self._controls.say(f"The picture is out of date: {_reason(error)}")
            return
        self._scene: Scene = scene_of(self._runs(self._comparison), self._figure.coordinates)
        self._draw()
        self._controls.say("\n".join(status_lines(self._scene, notes)))

    def _draw(self) -> None:
        self._figure.show(self._scene.runs, PANELS[self.panel.value](self._scene))

    def _move_start(self, coordinates: dict[int, float]) -> None:
        self._start = np.array(self._start)
        self._start.put(list(coordinates), list(coordinates.values()))
        self._update()

    def _reset_start(self) -> None:
        self._start = self._opening.start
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
        setup = self._setup
        start, flow, schemes, t_end = self._selection
        script = Script()
        arguments = [script.problem(setup.given)]
        name = f"{setup.variable}0"
        if start is not self._opening.start:
            arguments.append(f"{name}={script.point(start, setup.problem)}")
        elif not setup.has_own_start:
            arguments.append(f"{name}={script.point(start, setup.problem, name)}")
        arguments.append(f"flow={flow and script.method(flow, 'flow')}")
        entries = "".join(
            f"    {quoted(label)}: {script.method(scheme, self._lineup.origins[label])},\n"
            for label, scheme in schemes.items()
        )
        if entries:
            arguments.append(f"schemes={{\n{entries}}}")
        else:
            arguments.append("schemes=[]")
        if setup.velocity is not None:
            arguments.append(f"velocity={script.point(setup.velocity, setup.problem, 'velocity')}")
        if setup.t0:
            arguments.append(f"t0={setup.t0!r}")
        arguments.append(f"t_end={t_end!r}")
        indices = self._figure.indices if start.size > 2 else None
        return script.text(arguments, self.panel.value, indices)

    def __repr__(self) -> str:
        readings = [f"{slider.symbol} = {slider.value:.4g}" for slider in self.sliders.values()]
        readings.append(f"{self._setup.variable}0 = {short(self._start)}")
        return f"Explorer at {', '.join(readings)}; run the cell to use it"

    def _repr_mimebundle_(self, **options: Iterable[str] | None) -> dict[str, object]:
        return self.widget._repr_mimebundle_(**options) | {"text/plain": repr(self)}


def _reason(error: Exception) -> str:
    if isinstance(error, ValueError):
        return str(error)
    return cause(error)
