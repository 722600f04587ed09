import io
import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest
from known import close
from matplotlib.backend_bases import MouseEvent
from matplotlib.image import imread

import shadowdr as sd
from shadowdr import methods, problems
from shadowdr.analysis.comparison import all_runs
from shadowdr.exploring import slider_plans
from shadowdr.exploring.scripts import Script

pytest.importorskip("ipywidgets")  # importing ipympl would switch the backend


class Damped(sd.Flow):
    alpha: float

    def equation(self, A, B, t, x, dx, ddx):
        return ddx + self.alpha / t * dx, -B(x)


class Mixed(sd.Scheme):
    lam: float
    push: float = -0.2
    drift: float = 0.0
    times: int = 2
    exact: bool = True
    fixed: float = eqx.field(static=True, default=0.5)

    def step(self, A, B, x):
        return x - self.lam * B(x) + self.push * x


def click(explorer, point):
    view = explorer._figure
    MouseEvent("button_press_event", view.canvas, *view.plane.transData.transform(point), 1)._process()


def is_in_view(explorer, points):
    plane = explorer._figure.plane
    return all(plane.bbox.contains(*pixel) for pixel in plane.transData.transform(points))


def status(explorer):
    return explorer._controls.status.value


def assert_reproduced(explorer, plots=False, **names):
    exec(explorer.code() if plots else explorer.code().partition("sd.plots")[0], names)
    again, shown = all_runs(names["comparison"]), all_runs(explorer.comparison())
    assert list(again) == list(shown)
    for label, run in shown.items():
        assert np.array_equal(again[label].t, run.t)
        assert np.array_equal(again[label].x, run.x)


def test_controls_update_lines_in_place_without_compiling(compilations):
    problem = problems.box()
    explorer = sd.explore(problem, schemes=[methods.douglas_rachford(1), methods.shadow_dr(1)])
    view = explorer._figure
    lines, limits = list(view.plane.lines), view.plane.axis()
    assert (explorer.lam.value, list(explorer.sliders)) == (0.3, ["lam", "h"])
    assert "replace the schemes" in str(explorer.widget)
    compilations.clear()
    explorer.lam.value = 0.29
    assert view.plane.axis() == limits
    explorer.h.value, explorer.t_end.value, explorer.methods["DR"].value = 0.5, 100, False
    click(explorer, (0.25, 0.125))
    run = explorer.comparison()["shadow DR"]
    close(run.x[0], [0.25, 0.125], 0.01)
    close(view.paths["shadow DR"].get_xydata(), run.x)
    assert list(explorer.comparison().runs) == ["shadow DR"]
    assert len(run.t) == 201
    assert is_in_view(explorer, [[-1, -1], [1, 1], *run.x])

    feasible = np.clip(run.x - 0.29 * (run.x @ [[0, -1], [1, 0]] + [0.5, -0.25]), -1, 1)
    residual, distance = np.linalg.norm([(run.x - feasible) / 0.29, run.x + [0.25, 0.5]], axis=2)
    wanted = dict(residual=residual, distance=distance, coordinates=run.x[:, 0], V=sd.lyapunov(run).values)
    assert {name for _, name in explorer.panel.options} == set(wanted)
    for explorer.panel.value, values in wanted.items():
        close(view.values["shadow DR"][0].get_ydata(), values)

    limits = view.plane.axis()
    explorer.h.value, explorer.lam.value = 1, 1.2
    assert "shadow DR: diverged" in status(explorer)
    assert "1/(3L)" in status(explorer)
    assert len(view.crosses.get_xdata())
    assert np.isfinite(view.history.get_ylim()).all()
    assert np.ptp(view.plane.axis()) < 3 * np.ptp(limits)
    assert compilations == []
    assert list(view.plane.lines) == lines
    explorer.panel.value = "coordinates"
    assert "#" not in explorer.code()
    assert repr(explorer.code()).startswith("import shadowdr as sd\n")
    with pytest.warns(UserWarning, match="past the theorem"):
        assert_reproduced(explorer, plots=True)


def test_a_users_flow_and_schemes(compilations):
    problem = sd.Inclusion(sd.operators.Zero(), sd.operators.Linear(np.eye(2)), [0, 0])
    flow, options = Damped(3.0), dict(t0=1, t_end=6, velocity=[0, 1])
    schemes = [sd.discretize(Damped(alpha), "backward", h=0.5) for alpha in (3.0, 2.0)]
    explorer = sd.explore(problem, [1, 0], flow=flow, schemes=schemes, **options)
    with pytest.raises(ValueError, match="lam would set nothing"):
        sd.explore(problem, [1, 0], flow=flow, schemes=schemes, lam=0.1, **options)
    first, second = explorer.methods
    assert list(explorer.sliders) == ["alpha", f"alpha of {second}", "h"]
    assert "alpha" not in second
    assert "‖x − x̄‖²" in explorer._figure.history.get_title()
    assert "no V is shown" in status(explorer)
    compilations.clear()
    explorer.sliders["alpha"].value = 0
    explorer.sliders["h"].value = 0.05
    shown = explorer.comparison()
    close(shown.flow.x, np.c_[np.cos(shown.flow.t - 1), np.sin(shown.flow.t - 1)], 1e-6)
    assert (shown[first].method.alpha, shown[second].method.alpha) == (0, 2)

    explorer.t_end.value, explorer.h.value = 1.5, 2
    assert f"{first} is left out: h=2 is more than" in status(explorer)
    assert not explorer.comparison().runs
    explorer.h.track.value = 5
    assert "left out" not in status(explorer)
    assert explorer.comparison()[first].method.h == 0.3
    assert compilations == []
    assert "define first: class Damped" in explorer.code()
    assert "given: problem" in explorer.code()
    assert_reproduced(explorer, problem=problem, Damped=Damped)

    explorer.t_end.min = explorer.t_end.value = 0.5
    assert "out of date" in status(explorer)
    assert "t_end=1.5" in explorer.code()


def test_a_list_of_operators_opens_with_malitsky_and_tam():
    problem = sd.Inclusion(
        [sd.operators.L1Norm().translated(c) for c in ([0, 3], [1, -1], [4, 1])], x0=[2, 2]
    )
    explorer = sd.explore(problem, t_end=3)
    assert list(explorer.comparison().runs) == ["Malitsky–Tam"]
    assert_reproduced(explorer, plots=True, problem=problem)


def test_schemes_alone_keep_their_own_steps():
    schemes = [methods.shadow_dr(0.1), methods.shadow_dr(0.2)]
    explorer = sd.explore(problems.box(), flow=False, schemes=schemes)
    explorer.lam.value = 0.15
    assert [run.method.lam for run in all_runs(explorer.comparison()).values()] == [0.15, 0.2]
    assert_reproduced(explorer)
    for box in explorer.methods.values():
        box.value = False
    assert "out of date" in status(explorer)
    assert list(explorer.comparison().runs) == ["shadow DR #2"]


def test_which_parameters_get_sliders_and_how_far_they_reach():
    chosen = dict(
        mine=Mixed(2e-6),
        search=methods.shadow_dr_backtracking(2e-6),
        timed=methods.inertial_dr(0.5, lambda t: 3 / t, h=0.01),
    )
    reach = {key: (k.low, k.high) for key, k in slider_plans.plan_sliders(chosen, problems.box()).items()}
    wanted = dict(lam=(1e-7, 8e-6), push=(-0.8, 0), drift=(-1, 1), h=(0.002, 0.04), grow=(1.05, 4.2))
    wanted |= {"lam of timed": (0.025, 2), "delta": (0.015, 0.99), "shrink": (0.035, 0.98)}
    assert reach == {key: pytest.approx(ends) for key, ends in wanted.items()}
    assert slider_plans.held_fixed(chosen) == [
        "times = 2",
        "exact = True",
        "fixed = 0.5",
        "gamma = <function of t>",
    ]


def test_each_form_that_a_slider_can_reach_is_compiled_in_advance():
    forms = slider_plans.variants(methods.shadow_dr(0.2, h=0.5, inertia=0.1), ["inertia"])
    assert [form.name for form in forms] == ["shadow DR"]
    assert [form.h for form in slider_plans.variants(methods.forward_reflected_backward(0.2, h=0.5), [])] == [
        1
    ]


def test_code_writes_out_only_what_it_can_rebuild():
    class Halved(sd.Scheme):
        lam: float

        def __init__(self, lam):
            self.lam = lam / 2

    script = Script()
    assert script.method(methods.pdhg(0.5, 1 / 3), "") == f"sd.methods.pdhg(tau=0.5, sigma={1 / 3})"
    assert script.method(Mixed(0.1, exact=False), "") == "Mixed(lam=0.1, exact=False)"
    implicit = sd.discretize(sd.DRFlow(0.5), "backward", h=2)
    assert script.method(implicit, "") == 'sd.discretize(sd.DRFlow(lam=0.5), "backward", h=2.0)'
    system = sd.ShadowPDFlow(0.5, 0.25)
    assert script.method(system, "") == "sd.ShadowPDFlow(tau=0.5, sigma=0.25)"
    for name in problems.__all__:
        assert script.problem(getattr(problems, name)()) == f"sd.problems.{name}()"
    assert not script.arguments
    assert script.method(Halved(1.0), "schemes[1]") == "schemes[1].replace(lam=0.5)"
    mixed = sd.discretize(system, u="backward", v="forward")
    assert script.method(mixed, "schemes[0]").startswith("schemes[0].replace(")
    assert script.method(sd.ShadowFlow(lambda t: 1 + t), "flow") == "flow"
    assert script.problem(problems.two_lines(0.2)) == "problem"
    assert list(script.arguments) == ["schemes", "flow", "problem"]


def test_a_slider_keeps_what_is_set_or_typed_and_drags_to_round_numbers():
    explorer = sd.explore(problems.box(), lam=2 / 7, flow=False, schemes=methods.shadow_dr(1))
    slider = explorer.lam
    opening_stop = slider.track.value
    for value in (1 / 3, 0.1 + 0.2, 7.0, 1e-5):  # the last two are past the ends
        slider.value = value
        assert explorer.comparison()["shadow DR"].method.lam == value
    for text, value, shown in [(" 2/6", 1 / 3, "1/3"), ("1e-1", 0.1, "0.1"), ("1/0", 0.1, "0.1")]:
        slider.box.value = text
        assert (slider.value, slider.box.value) == (value, shown)
    slider.track.value = opening_stop
    assert slider.value == 2 / 7
    slider.max = 0.2
    slider.min = slider.step = 0.05
    assert slider.value == 2 / 7
    slider.track.value = 2
    assert slider.value == 0.15


def test_every_frame_is_whole(monkeypatch):
    explorer = sd.explore(problems.box(), flow=False, schemes=methods.shadow_dr(0.3))
    canvas = explorer._figure.canvas
    frames = []
    monkeypatch.setattr(canvas, "send_binary", frames.append)
    canvas.draw()
    explorer.lam.value = 0.29
    assert [imread(io.BytesIO(frame))[..., 3].min() for frame in frames] == [1, 1]


def test_the_plane_has_room_when_the_start_is_the_solution():
    game = sd.MatrixGame([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    explorer = sd.explore(game, flow=False, schemes=methods.shadow_dr(0.1))
    assert is_in_view(explorer, [[0.05, 0.05], [0.6, 0.6]])
    click(explorer, (0.35, 0.35))
    assert explorer.comparison()["shadow DR"].x[0].max() == pytest.approx(0.35, abs=0.01)
    assert is_in_view(explorer, [[0.05, 0.05], [0.6, 0.6]])


def test_the_circle_stays_in_view_after_a_click_near_a_solution():
    explorer = sd.explore(problems.circle_and_line(), flow=False)
    click(explorer, (0.85, 0.5))
    assert is_in_view(explorer, [[-1, -1], [1, 1]])
    assert np.ptp(explorer._figure.plane.get_xlim()) < 5


def test_it_leaves_the_backend_alone():
    script = """
import matplotlib, shadowdr as sd
matplotlib.use("svg")
sd.explore(sd.problems.box(), flow=False, schemes=sd.methods.forward_backward(0.1), t_end=2)
print(matplotlib.get_backend())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "svg\n"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipympl", None)
    with pytest.raises(ImportError, match=r"pip install.*notebook"):
        sd.explore(problems.box())


def test_displays_are_short():
    big = sd.Inclusion(sd.operators.Box(-np.ones(300), 1), sd.operators.Linear(np.eye(300)), np.zeros(300))
    run = sd.iterate(methods.shadow_dr(0.3), big, np.ones(300), 500)
    for shown in (big, run, run.method, sd.lyapunov(run), sd.MatrixGame(np.eye(50)), sd.TsengFlow(1)):
        assert len(repr(shown)) < 250
        assert "array" not in repr(shown).lower()
