"""Whatever ran can be printed, plotted and written."""

import csv
import io

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from known import BOX, X0, close
from PIL import Image

import shadowdr as sd
from shadowdr import methods, plots
from shadowdr import operators as op
from shadowdr.plots import thinning
from shadowdr.storage import headers

SHADOW = methods.shadow_dr(0.25)


def table(data, folder):
    data.to_csv(folder / "a.csv")
    with open(folder / "a.csv", encoding="utf8") as file:
        header, *rows = csv.reader(file)
    assert len(set(header)) == len(header)
    return dict(zip(header, np.array(rows, float).T, strict=True))


def words(figure):
    figure.draw_without_rendering()
    return " ".join(" ".join(text.get_text() for text in figure.findobj(plt.Text)).split())


class Faulty(sd.Scheme):
    lam: float

    def step(self, A, B, x):
        return A.resolvent(x - self.lam * B(x), self.lam)

    def lyapunov(self, s, solution):
        raise KeyError("<weight>")


def test_a_v_that_raises_becomes_a_note(tmp_path):
    comparison = sd.compare(BOX, t_end=3, schemes=[Faulty(0.25)])
    run = comparison["Faulty"]
    assert "KeyError: '<weight>'" in str(comparison)
    assert "&lt;weight&gt;" in comparison._repr_html_()
    assert "‖x − x̄‖², as no V is known: Faulty" in words(comparison.plot())
    assert "KeyError" in words(plots.terms(run).figure)
    with pytest.warns(UserWarning, match="KeyError"):
        assert "Faulty_x1" in table(comparison, tmp_path)
    with pytest.warns(UserWarning, match="KeyError"):
        sd.save(comparison, tmp_path / "a.npz")
    assert str(sd.load(tmp_path / "a.npz")) == str(comparison)
    with pytest.raises(KeyError):
        sd.lyapunov(run)


def test_without_a_v_figures_show_the_distance_under_its_name(tmp_path):
    unsolved = sd.Inclusion(BOX.A, BOX.B, x0=BOX.x0)
    comparison = sd.compare(unsolved, t_end=3, schemes=[methods.forward_backward(0.25)])
    sd.save(comparison, tmp_path / "a.npz")
    loaded, run = sd.load(tmp_path / "a.npz"), comparison["forward-backward"]
    for ax in (plots.lyapunov(comparison), plots.lyapunov(loaded), plots.lyapunov(run), plots.terms(run)):
        (line,) = [line for line in ax.lines if line.get_label() == run.method.name]
        close(line.get_ydata(), np.sum((run.x - BOX.solution) ** 2, 1), 1e-12)
        assert r"x - \bar x" in ax.get_ylabel()
        assert "fails" not in words(ax.figure)
    assert "V" not in words(ax.figure).replace(r"\Vert", "")
    alone = loaded["forward-backward"]  # it has no x̄
    assert "Lyapunov quantity for forward-backward" in words(plots.lyapunov(alone).figure)
    assert sd.lyapunov(loaded.flow).source == "a theorem"


def test_a_failed_search_for_a_solution_becomes_a_note():
    def resolvent(v, lam):
        if lam != 0.25:
            raise ValueError("factorized for one step only")
        return v / (1 + lam * 1e-6)

    problem = sd.Inclusion(op.Custom.from_numpy(resolvent=resolvent), op.Linear(1e-6))
    with pytest.raises(ValueError, match="No solution was found"):
        sd.lyapunov(sd.iterate(SHADOW, problem, X0, 3))


def test_columns_that_can_no_longer_be_computed_become_notes(tmp_path):
    factor = [1.0]
    problem = sd.Inclusion(op.Zero(), op.Custom.from_numpy(lambda x: factor[0] * x))
    run = sd.iterate(Faulty(0.25), problem, X0, 3)
    factor[0] = 2.0
    assert "x = " in str(run)
    assert "no residual" in str(run)
    with pytest.warns(UserWarning, match="has no"):
        columns = table(run, tmp_path)
        sd.save(run, tmp_path / "a.npz")
        assert "not drawn where not finite" in words(run.plot())
        assert "shadow" in words(plots.shadow(run).figure)
    close(columns["x1"], run.x[:, 0])
    close(sd.load(tmp_path / "a.npz").x, run.x)
    assert np.isnan(columns["residual"]).all()


def test_a_set_without_an_outline_is_left_out():
    class Near(op.Box):
        def _resolve(self, v, lam):
            raise OverflowError("too far")

    run = sd.iterate(SHADOW, BOX, X0, 3)
    assert run.residual.size
    assert run.z.size
    run.problem = sd.Inclusion(Near(0, 1), BOX.B, BOX.solution)
    with pytest.warns(UserWarning, match="A has no outline"):
        assert not plots.phase(run).patches


def test_a_run_of_one_row(tmp_path):
    run = sd.iterate(SHADOW, BOX, X0, 0)
    assert "residual" in words(run.plot())
    assert "at the start" in words(plots.terms(run).figure)
    close(table(run, tmp_path)["x1"], X0[:1])


@pytest.mark.parametrize("t", [np.arange(300_000.0), np.append(0, np.geomspace(1e-6, 1e3, 50_000))])
def test_a_thinned_curve_is_true_on_either_axis(t):
    values = np.sin(3 * np.log(t + 1e-7)) + np.cos(40 * t / t[-1])
    kept = thinning.extremes(t, values)
    assert len(kept) < 4500
    close(np.interp(t[1:], t[kept], values[kept]), values[1:], 1e-3)
    marks = t[thinning.spread(t, 40)]
    assert len(marks) <= 40
    assert np.diff(np.log10(marks[1:])).max() < 0.6
    assert np.diff(marks).max() < t[-1] / 15


def test_a_hole_hides_no_extreme():
    values = np.zeros(100_000)
    values[[90_010, 90_011, 90_012]] = np.nan, 5, -5
    assert {90_010, 90_011, 90_012} <= set(thinning.extremes(np.arange(100_000), values))


def test_each_panel_keeps_the_start_of_a_long_run(tmp_path):
    run = sd.iterate(SHADOW, BOX, X0, 50_000)
    for panel in (plots.residual, plots.coordinates, plots.lyapunov, plots.terms):
        close(panel(run).lines[0].get_xdata()[:50], np.arange(50))
    ax = plt.subplots()[1]
    plots.animation(run, ax, frames=2, path=tmp_path / "a.gif")
    close(ax.lines[0].get_xydata()[:50], run.x[:50])


def test_labels_become_distinct_names():
    expected = {
        "shadow DR": "shadow_DR",
        "Arrow–Hurwicz": "Arrow_Hurwicz",
        "DR": "DR",
        "dr": "dr",
        'a, "b"': "a_comma_quotation_mark_b_quotation_mark",
        "a+b": "a_plus_b",
        "a-b": "a_minus_b",
        "a b": "a_space_b",
        "a_b": "a_b",
        "α": "α",
        "λ = 0.1": "λ_0_1",
        "方法一": "方法一",
        "विधि": "विधि",
        "+": "plus",
    }
    assert headers.names(expected) == expected


def test_each_column_is_its_own_method_s(tmp_path):
    schemes = {label: methods.shadow_dr(0.05 * (i + 1)) for i, label in enumerate(["α", "β", "h+", "h-"])}
    comparison = sd.compare(BOX, t_end=3, schemes=schemes)
    columns = table(comparison, tmp_path)
    for label, name in zip(schemes, ["α", "β", "h_plus", "h_minus"], strict=True):
        values = columns[f"{name}_x2"]
        close(values[~np.isnan(values)], comparison[label].x[:, 1])


def test_recorded_names_that_collide(tmp_path):
    def record(s):
        return {"x": s.x, "x1": s.t + 7, "t": s.t + 1, "recorded_t": s.t + 2, "t!": jnp.ones(())}

    columns = table(sd.iterate(SHADOW, BOX, X0, 0, record=record), tmp_path)
    expected = dict(t=0, x_entry1=X0[0], x2=X0[1], x1=7, recorded_time=1, recorded_t=2, t_exclamation_mark=1)
    assert {name: values[0] for name, values in columns.items()} == expected


@pytest.mark.parametrize("backend", ["pdf", "svg", "ps", "pgf", "template"])
def test_files_are_written_under_any_backend(backend, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")  # no LaTeX
    run, file = sd.iterate(SHADOW, BOX, X0, 3), io.BytesIO()
    plt.switch_backend(backend)
    try:
        plots.animation(run, path=tmp_path / "a.gif", frames=2)
        plots.residual(run).figure.savefig(file, format="pdf")
        assert plt.get_backend() == backend
    finally:
        plt.switch_backend("Agg")
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 2
        assert file.getvalue().startswith(b"%PDF")
