import io
import subprocess
import sys
import warnings

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from known import BOX, X0, close
from PIL import Image

import shadowdr as sd
from shadowdr import methods, plots, problems
from shadowdr.plots import planes

SHADOW = methods.shadow_dr(0.25)


@pytest.fixture(scope="module")
def box():
    return sd.compare(BOX)


@pytest.fixture(scope="module")
def game():
    return sd.compare(problems.rock_paper_scissors())


def saved(figure, kind):
    file = io.BytesIO()
    figure.savefig(file, format=kind)
    return file.getvalue()


PANELS = {
    **{
        name: lambda box, game, ax, n=name: box.plot(n, ax)
        for name in ("phase", "coordinates", "lyapunov", "gap")
    },
    "residual": lambda box, game, ax: plots.residual(box, ax, against="evaluations"),
    "terms": lambda box, game, ax: plots.terms(box.flow, ax),
    "shadow": lambda box, game, ax: plots.shadow(box["DR"], ax),
    "field": lambda box, game, ax: plots.field(box.flow.method, BOX, ax, kind="arrows", starts=[X0]),
    "order": lambda box, game, ax: plots.order(SHADOW, BOX, ax=ax),
    "simplex": lambda box, game, ax: plots.simplex(game, ax),
    "space": lambda box, game, ax: plots.space(game, ax),
}


@pytest.mark.parametrize("name", PANELS)
def test_each_panel_fits_one_column_with_its_legend_clear(name, box, game):
    before = dict(mpl.rcParams)
    with plots.style("one-column"):
        figure, ax = plt.subplots(subplot_kw=dict(projection="3d" if name == "space" else None))
        assert PANELS[name](box, game, ax) is ax
        figure.draw_without_rendering()
        assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)
        drawn = figure.get_tightbbox()
        assert min(drawn.x0, drawn.y0, 3.4 - drawn.x1, 2.7 - drawn.y1) > -0.005
    assert dict(mpl.rcParams) == before


def test_a_figure_compiles_only_the_projection_that_outlines_its_set(compilations):
    comparison = sd.compare(sd.Inclusion(sd.operators.Ball(1.5), BOX.B, BOX.solution, x0=X0))
    str(comparison)
    compilations.clear()
    comparison.plot()
    plots.terms(comparison.flow)
    plots.curve(comparison, loglog=True, slopes=[-1])
    assert len(compilations) <= 2


def test_what_the_panels_show(box):
    run = box["shadow DR"]
    close(plots.residual(run, against="evaluations").lines[0].get_xdata(), 2 * np.arange(41), 1.01)
    assert "order 1.00" in plots.order(SHADOW, BOX).get_legend().get_texts()[0].get_text()
    close(plots.phase(run, onto=(1, 0)).lines[0].get_xydata(), run.x[:, ::-1])
    arrows = plots.field(sd.ForwardBackwardFlow(0.3), BOX, kind="arrows").collections[0]
    close([arrows.U[-1], arrows.V[-1]], [-1, -1])  # from (2, 2) to the corner of the box
    with warnings.catch_warnings(action="ignore"):
        rising = sd.iterate(methods.shadow_dr(0.4), problems.counterexample(), steps=20)
    close(plots.terms(rising).lines[-1].get_xdata(), sd.lyapunov(rising).violations)


@pytest.mark.parametrize("kind", ["pdf", "svg"])
def test_saving_is_reproducible_and_has_no_type_3_fonts(box, kind):
    with plots.style("two-column"):
        figure = box.plot()
    first = saved(figure, kind)
    assert first == saved(figure, kind)
    assert b"Type3" not in first
    with plots.style():
        assert saved(box.plot("gap", plt.subplots()[1]).figure, kind) == saved(
            box.plot("gap", plt.subplots()[1]).figure, kind
        )


def test_a_million_points_stay_small_with_their_extremes():
    run = sd.iterate(methods.shadow_dr(0.001), problems.rotation(), steps=10**6)
    run.x[654_321, 0] = 1.5
    ax = plots.coordinates(run)
    assert (ax.lines[0].get_ydata().min(), ax.lines[0].get_ydata().max()) == (run.x[:, 0].min(), 1.5)
    for figure in (ax.figure, plots.phase(run).figure):
        assert len(saved(figure, "pdf")) < 500_000
        assert len(saved(figure, "svg")) < 500_000


def test_a_start_at_the_solution_is_drawn_at_a_marked_floor():
    figure = sd.compare(BOX, BOX.solution, 0.25).plot()
    figure.draw_without_rendering()
    assert "floor: zero or round-off" in [text.get_text() for text in figure.legends[0].get_texts()]
    low, high = figure.axes[2].get_ylim()
    assert all(low < y < high for y in figure.axes[2].lines[1].get_ydata())


def test_names_print_as_typed():
    names = ["_mine", r"50% $\oops$ é²"]
    with plots.style(), mpl.rc_context({"svg.fonttype": "none"}):
        ax = plots.phase({name: sd.iterate(SHADOW, BOX, X0, 3) for name in names})
        page = saved(ax.figure, "svg").decode()
    assert all(f"{name}</text>" in page for name in names)
    assert {text.get_fontfamily()[0] for text in ax.get_legend().get_texts()[:2]} == {"STIXGeneral"}
    assert ax.lines[0].get_marker() != ax.lines[1].get_marker()


def test_each_method_keeps_its_look(box):
    looks = [
        plots.look(method)
        for method in (SHADOW, methods.douglas_rachford(1), methods.tseng(1), methods.pdhg())
    ]
    assert len({look["marker"] for look in looks}) == 4
    for panel in ("phase", "lyapunov", "gap"):
        line = next(line for line in box.plot(panel).lines if line.get_label() == "shadow DR")
        assert (line.get_color(), line.get_marker()) == (looks[0]["color"], looks[0]["marker"])


def test_animation(box, tmp_path):
    plots.animation(box, path=tmp_path / "a.gif", frames=4)
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 4
        assert gif.info["duration"] == 70  # the nearest that a GIF has to 1/15 s
    with pytest.warns(UserWarning, match="fps=120"):
        plots.animation(box, path=tmp_path / "a.gif", frames=2, fps=120)
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.info["duration"] == 20


def test_the_style_keeps_what_a_backend_sets_as_it_loads(tmp_path):
    # As Jupyter's does, this one makes figures show by themselves.
    backend = "from matplotlib.backends.backend_agg import FigureCanvas, mpl\nmpl.interactive(True)"
    (tmp_path / "showing.py").write_text(backend)
    script = (
        "import matplotlib as mpl, shadowdr as sd\n"
        "mpl.rcParams['backend'] = 'module://showing'\n"
        "with sd.plots.style(): mpl.pyplot.figure()\n"
        "assert mpl.is_interactive()"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("shape", [(3, 2), (2, 2), (3,)])
def test_a_sweep_over_starts_outside_the_plane_is_drawn_by_their_index(shape):
    starts = np.random.default_rng(0).standard_normal((2, 3, *shape))
    problem = sd.Inclusion(sd.operators.Zero(), sd.operators.Linear(1.0), x0=starts[0, 0])
    grid = sd.sweep(methods.forward_backward(0.5), problem, over={"x0": starts}, steps=3)
    close(grid.plot("x").lines[0].get_xydata(), np.c_[np.arange(6), starts.reshape(6, -1)[:, 0] / 8])


def test_the_floor_is_at_round_off_however_few_the_rows():
    drawn = plots.residual(sd.iterate(SHADOW, BOX, X0, 6000, save_every=3000)).lines[0].get_ydata()
    assert drawn[0] > 1
    assert drawn[-1] < 1e-14


def test_a_recorded_run_shows_its_record_and_no_invented_path():
    run = sd.iterate(SHADOW, BOX, X0, 30, record=lambda s: s.residual)
    close(run.plot().axes[0].lines[0].get_ydata(), run.recorded)
    with pytest.raises(ValueError, match="end states"):
        plots.phase(run)


def test_several_steps_get_their_own_colours_and_no_one_title():
    schemes = [SHADOW, methods.shadow_dr(0.1), methods.shadow_dr(0.2), methods.tseng(0.25)]
    figure = sd.compare(BOX, schemes=schemes, t_end=3).plot()
    assert figure.get_suptitle() == "box"
    assert len({line.get_color() for line in figure.axes[0].lines[:5]}) == 5


@pytest.mark.parametrize("scale", [1e-170, 1.0, 1e170])
def test_principal_axes_are_those_of_an_svd_at_any_scale(scale):
    cloud = np.random.default_rng(0).standard_normal((30, 500)).cumsum(0) + 100
    found = planes.principal_axes([scale * cloud[:10], scale * cloud[10:]], 3)
    expected = np.linalg.svd(cloud - cloud.mean(0), full_matrices=False)[2][:3]
    np.testing.assert_allclose(np.abs(found @ expected.T), np.eye(3), atol=1e-10)


def test_principal_axes_of_a_straight_path_are_still_orthonormal():
    found = planes.principal_axes([np.outer(np.linspace(0, 1, 20), [3, 4, 0, 0])], 2)
    np.testing.assert_allclose(found[0], [0.6, 0.8, 0, 0], atol=1e-14)
    np.testing.assert_allclose(found @ found.T, np.eye(2), atol=1e-14)
