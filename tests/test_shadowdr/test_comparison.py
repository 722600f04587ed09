import numpy as np
import pytest
from known import BOX, X0, close

import shadowdr as sd
from shadowdr import methods, problems
from shadowdr import operators as op


def test_gaps_are_measured_at_each_schemes_own_times():
    schemes = [methods.shadow_dr(0.25, h=0.3), methods.shadow_dr(0.25, h=0.7), sd.DRFlow(0.25)]
    comparison = sd.compare(BOX, X0, t_end=2.1, schemes=schemes)
    assert comparison.flow.method.lam == 0.25
    assert [len(r.t) for r in comparison.runs.values()][:2] == [8, 4]
    for name, run in comparison.runs.items():
        exact = sd.integrate(sd.ShadowFlow(0.25), BOX, X0, ts=run.t)
        close(comparison.gaps[name], np.linalg.norm(run.x - exact.x, axis=1), 1e-8)


@pytest.mark.parametrize("h", [0.5, 1, 1.5])
def test_the_default_step_is_safe(h):
    scaled = sd.Inclusion(op.Linear(3e3 * np.array([[0, 1], [-1, 0]])), op.Linear([[0, 1e3], [-1e3, 0]]))
    assert np.linalg.norm(sd.compare(scaled, X0, h=h, t_end=500)["shadow DR"].x[-1]) < 1e-3


@pytest.mark.parametrize("name", ["box", "kink", "lasso"])
def test_table_and_figure_in_one_two_and_many_dimensions(name):
    comparison = sd.compare(getattr(problems, name)())
    assert str(comparison).count("holds") == 1 + len(comparison.runs)
    plane, _, energy, gap = comparison.plot().axes
    assert energy.get_yscale() == gap.get_yscale() == "log"
    assert len(plane.lines) >= 3
    close(energy.lines[1].get_ydata()[:3], sd.lyapunov(comparison["DR"]).values[:3])


def test_a_panel_goes_on_the_users_axes():
    import matplotlib.pyplot as plt

    comparison, (figure, ax) = sd.compare(BOX), plt.subplots()
    assert comparison.plot("phase", ax=ax) is ax
    assert figure.axes == [ax]
    close(ax.lines[2].get_xydata(), comparison["shadow DR"].x)
    close(np.abs(ax.patches[0].get_path().vertices).max(1), 1)


def test_a_problem_without_a_solution_says_so_and_plots():
    comparison = sd.compare(sd.Inclusion(op.Ball(1, [3, 0]), op.Ball(1)), z0=X0, t_end=10)
    plane, _, energy, _ = comparison.plot().axes
    assert "no solution" in str(comparison)
    assert "no V: The problem seems to have no solution" in energy.get_legend_handles_labels()[1]
    assert len(plane.patches) == 2
    assert len(plane.lines) == 3


def test_a_name_stays_text_in_html():
    page = sd.compare(BOX, t_end=2, schemes={"<b>$x$": methods.shadow_dr(0.3)})._repr_html_()
    assert "<b>" not in page
    assert "&lt;b&gt;" in page
    assert "$x$" not in page


@pytest.mark.parametrize("A", [op.Box(-2, [1, 2]), op.Ball(1.5)], ids=["box", "ball"])
def test_the_first_cell_compiles_little(A, compilations):
    """One program for each run and each V, one to check x̄, one for A's outline, and one to search for x̄."""
    sd.integrate(sd.GradientFlow(), problems.rotation(), t_end=0)  # diffrax compiles two operations, once
    for solution, most in [([-0.25, -0.5], 8), (None, 1)]:
        problem = sd.Inclusion(A, BOX.B, solution, x0=X0)
        compilations.clear()
        comparison = sd.compare(problem)
        str(comparison)
        comparison.plot()
        assert len(compilations) <= most, compilations
