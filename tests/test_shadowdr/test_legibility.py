"""What a referee would mark in a figure: text that is cut off, curves that look alike, wasted axes."""

import dataclasses
import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from known import BOX, X0
from matplotlib.colors import rgb_to_hsv, to_rgb
from matplotlib.mathtext import MathTextParser

import shadowdr as sd
from shadowdr import methods, plots
from shadowdr.plots import curves, lyapunov_plots, styles
from shadowdr.plots.math_labels import typeset

SHADOW = methods.shadow_dr(0.25)


@pytest.fixture(scope="module")
def box():
    return sd.compare(BOX)


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


FIGURES = {
    "plain": lambda: plt.subplots(),
    "grid": lambda: plt.subplots(2, 2),
    "constrained": lambda: plt.subplots(2, 1, layout="constrained"),
    "own margins": lambda: plt.subplots(gridspec_kw=dict(top=0.97)),
    "by hand": lambda: (figure := plt.figure(), figure.add_axes((0.2, 0.2, 0.5, 0.78))),
}


@pytest.mark.parametrize("kind", FIGURES)
def test_legends_and_titles_are_inside_the_figure_and_clear_of_all_else(kind, box):
    figure, axes = FIGURES[kind]()
    for ax in (axes := np.ravel(axes)):
        plots.phase(box, ax).set_title("a title, set afterwards")
    figure.draw_without_rendering()
    parts = [part for ax in axes for part in (ax, ax.get_legend(), ax.title, ax.xaxis.label)]
    boxes = [part.get_window_extent() for part in parts]
    assert all(b.y0 >= 0 and b.y1 <= figure.bbox.y1 for b in boxes)
    assert not any(a.padded(-0.5).overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert np.ptp([ax.bbox.height for ax in axes]) < 1
    assert len(figure.axes) == len(axes)


def test_a_plain_figure_s_legend_is_clear_of_the_axis_label(box):
    figure, ax = plt.subplots()
    plots.phase(box, ax, legend=False)
    legend = plots.legend(figure)
    figure.draw_without_rendering()
    assert 0 <= legend.get_window_extent().y0 < legend.get_window_extent().y1 < ax.get_tightbbox().y0


def log_limits(*heights):
    lines = {str(i): curves.Curve(np.arange(len(h)), np.array(h, float)) for i, h in enumerate(heights)}
    ax = plt.subplots()[1]
    curves.logarithmic(ax, lines, dict.fromkeys(lines, plots.look(SHADOW)))
    return np.log10(ax.get_ylim())


@pytest.mark.parametrize("scale", [-40, 0, 40])
def test_a_zero_does_not_stretch_a_log_axis(scale):
    low, high = log_limits(10.0**scale * np.array([1, 1e-4, 1e-8, 0])) - scale
    assert -10 < low < -8
    assert 0 < high < 1


def test_a_run_from_the_origin_has_its_floor_near_round_off():
    run = sd.iterate(SHADOW, BOX, np.zeros(2), 6000, save_every=3000)
    assert plots.residual(run).get_ylim()[0] > 1e-19


def test_a_curve_that_blows_up_does_not_flatten_the_others():
    low, high = log_limits([1, 1e-3, 1e-9], [1, 1e20, 1e150])
    assert -10 < low < -9
    assert 0 < high < 4
    assert log_limits([1, 1e20, 1e150])[1] > 150


def test_flows_are_lines_and_iterates_markers_and_grey_print_tells_all_apart():
    def equation(self, A, B, x, dx):
        return dx, -B(x)

    def step(self, A, B, x):
        return x - B(x)

    flows = [type(f"Flow{i}", (sd.Flow,), dict(equation=equation))() for i in range(3)]
    schemes = [type(f"Scheme{i}", (sd.Scheme,), dict(step=step))() for i in range(5)]
    flows += [sd.DRFlow(1), sd.DRFlow(2)]
    schemes += [SHADOW, SHADOW, methods.douglas_rachford(1), methods.davis_yin(1)]
    for flow, scheme in zip(flows, schemes, strict=False):
        line, dots = plots.look(flow), plots.look(scheme)
        assert line["linestyle"] == "-"
        assert not line["marker"]
        assert dots["marker"]
        assert line["linewidth"] > 2 * dots["linewidth"]
    looks = styles.looks({str(i): method for i, method in enumerate(flows + schemes)}).values()
    assert len({(look["marker"], look["linestyle"]) for look in looks}) == len(looks)
    assert plots.look(flows[1], beside=flows[:1])["linestyle"] != "-"


def test_the_coordinates_of_one_method_differ_in_grey_and_have_a_key(box):
    ax = plots.coordinates(box)
    for first, second in zip(ax.lines[0:6:2], ax.lines[1:6:2], strict=True):
        assert np.mean(to_rgb(second.get_color())) > np.mean(to_rgb(first.get_color())) + 0.15
        assert first.get_marker() == second.get_marker()
    assert labels(ax)[-2:] == ["$x_{1}$", "$x_{2}$"]


def test_a_term_that_is_zero_throughout_is_left_out(box):
    # B is skew, so ⟨y − ȳ, x − x̄⟩ is round-off.
    assert len(sd.lyapunov(box.flow).dissipation) == 2
    shown = labels(plots.terms(box.flow))
    assert len(shown) == 4
    assert not any("langle" in label for label in shown)


@pytest.mark.parametrize(
    ("plain", "expected"),
    [
        ("‖x[k] + y[k−1] − z̄‖²", r"\Vert x_{k} + y_{k-1} - \bar{z}\Vert^2"),
        ("(1/3)‖x − x_prev‖²", r"\frac{1}{3}\Vert x - x_{k-1}\Vert^2"),
        ("2∫ ⟨ẍ, y − ȳ⟩", r"2∫\,\langle\ddot{x}, y - \bar{y}\rangle"),
        ("1e-05‖my_w[k+1]‖²", r"1\cdot 10^{-5}\Vert\mathrm{my\_w}_{k+1}\Vert^2"),
        ("‖v − v̄ − σK(u)‖²/σ", r"\Vert v - \bar{v} - σK(u)\Vert^2/σ"),
        ("Σ (⅓ − λL)‖Δx‖²", r"\Sigma\,(\frac{1}{3} - λL)\Vert Δx\Vert^2"),
    ],
)
def test_our_formulas_are_typeset(plain, expected):
    found = typeset(plain)
    assert found.replace(" ", "") == f"${expected}$".replace(" ", "")
    MathTextParser("path").parse(found)


@pytest.mark.parametrize("text", ["gaps of A's function", "Σ promised fall", "‖点[k]‖²", r"‖$\oops$‖"])
def test_prose_and_unknown_signs_stay_text(text):
    assert typeset(text) == text.replace("$", r"\$")


def test_a_proved_v_is_typeset_and_a_user_s_stays_text(box):
    class Mine(sd.Scheme):
        def step(self, A, B, x):
            return A.resolvent(x - B(x), 1.0)

        def lyapunov(self, s, solution):
            return {"‖x[k]‖²": jnp.sum(s.x**2)}

    assert labels(plots.terms(sd.iterate(Mine(), BOX, X0, 3)))[0] == "‖x[k]‖²"
    run = box["DR"]
    certificate = sd.certify(run.method, B=sd.Monotone(lipschitz=1)).certificate
    assert labels(plots.terms(run, certificate=certificate))[0].startswith(r"$\Vert ")


@pytest.mark.parametrize("key", ["error", "$5 or $6", r"$\oops$", r"a \$ b $"])
def test_a_record_s_name_stays_text_and_a_formula_set_in_its_place_is_typeset(key):
    run = sd.iterate(
        sd.methods.shadow_dr(0.3), sd.problems.box(), steps=5, record=lambda s: {key: s.residual}
    )
    for ax in (plots.curve(run, key), run.plot().axes[0]):

        def size(text=None, ax=ax, **options):
            plain = ax.text(0, 0, text, rotation=90, **options) if text else ax.yaxis.label
            return plain.get_window_extent().height

        assert size() == pytest.approx(size(key, parse_math=False))
        ax.set_ylabel(r"$\Vert x \Vert_\infty$")
        assert size() == pytest.approx(size(r"$\Vert x \Vert_\infty$"))


def test_legends_leave_most_of_the_height_to_two_log_log_panels(box):
    with plots.style("two-column"):
        figure, axes = plt.subplots(1, 2)
        for ax in axes:
            plots.curve(box, "distance", ax, loglog=True, slopes=[-1, -2])
        figure.draw_without_rendering()
    assert ax.bbox.height > 0.65 * figure.bbox.height


def test_the_legend_of_fifty_runs_names_five_and_counts_the_rest():
    ax = plots.curve({i: sd.iterate(SHADOW, BOX, [i, 0], 5) for i in range(50)})
    assert labels(ax) == ["0", "12", "24", "37", "49", "45 runs between these"]
    assert len({line.get_color() for line in ax.lines}) == 50


def test_more_methods_show_fewer_coordinates():
    lasso = sd.compare(sd.problems.lasso(), t_end=3)
    assert plots.coordinates(lasso["DR"]).get_ylabel().startswith("4 of 8")
    assert plots.coordinates(lasso).get_ylabel().startswith("2 of 8")


@pytest.mark.parametrize("flow", [sd.DRFlow, sd.ReflectedFlow, sd.TsengFlow, sd.ForwardBackwardFlow])
def test_a_flow_and_its_scheme_differ_in_hue(flow):
    pair = styles.looks(dict(flow=flow(0.3), scheme=sd.discretize(flow(0.3))))
    first, second = (rgb_to_hsv(to_rgb(look["color"]))[0] for look in pair.values())
    assert 0.15 < abs(first - second) < 0.85


def test_without_a_solution_z_drifts_by_the_gap_vector():
    apart = sd.Inclusion(sd.operators.Box([3, 4], [5, 6]), sd.operators.Ball(1.0))
    figure = sd.compare(apart, z0=[0, 2], t_end=200).plot()
    _, coordinates, steps, _ = figure.axes
    assert coordinates.get_ylabel() == "coordinates of $z$"
    assert steps.lines[1].get_ydata()[-1] == pytest.approx(4, abs=1e-4)  # from the disc to the corner (3, 4)
    said = [text.get_text() for text in figure.legends[0].get_texts()]
    assert "last Δz/Δt of shadow flow: 2.4, 3.2" in said
    assert "no V: The problem seems to have no solution" in said


def test_a_figure_says_when_v_holds_only_up_to_the_error_of_its_solution(box, monkeypatch):
    said = r"$V$ holds up to $\bar x$'s error"
    assert said not in labels(plots.lyapunov(box))
    inexact = dataclasses.replace(sd.lyapunov(box.flow), note="V measures from an inexact x̄.")
    monkeypatch.setattr(lyapunov_plots, "lyapunov_or_reason", lambda run: inexact)
    assert said in labels(plots.lyapunov(box.flow))
    assert said in labels(plots.terms(box.flow))


def test_markers_do_not_pile_up_on_a_jagged_curve():
    ax = plt.subplots()[1]
    t = np.arange(1001.0)
    curves.series(ax, t, np.random.default_rng(0).normal(size=1001), styles.look(SHADOW))
    assert np.diff(t[ax.lines[0].get_markevery()]) == pytest.approx(90, abs=1)
