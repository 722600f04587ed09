import sys

import numpy as np
import pytest
from known import close
from matplotlib.backend_bases import MouseEvent

import shadowdr as sd
from shadowdr import methods, problems


def test_controls_update_lines_in_place_without_compiling(compilations):
    problem = problems.counterexample()
    explorer = sd.explore(problem, schemes=[methods.douglas_rachford(1), methods.shadow_dr(1)])
    view = explorer._view
    lines, limits = list(view.plane.lines), view.plane.axis()
    compilations.clear()
    explorer.h.value, explorer.t_end.value, explorer.methods["DR"].value = 0.5, 100, False
    MouseEvent("button_press_event", view.canvas, *view.plane.transData.transform((0.5, 0.25)), 1)._process()
    run = explorer.comparison()["shadow DR"]
    close(run.x[0], [0.5, 0.25], 0.01)
    close(view.paths["shadow DR"].get_xydata(), run.x)
    assert list(explorer.comparison().runs) == ["shadow DR"] and len(run.t) == 201

    explorer.h.value, explorer.lam.value = 1, 1.2
    assert "shadow DR: diverged" in explorer._status.value and "1/(3L)" in explorer._status.value
    assert len(view.crosses.get_xdata()) and np.isfinite(view.energy.get_ylim()).all()
    assert compilations == [] and list(view.plane.lines) == lines and view.plane.axis() == limits


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipympl", None)
    with pytest.raises(ImportError, match=r"pip install.*notebook"):
        sd.explore(problems.box())


def test_displays_are_short():
    big = sd.Inclusion(sd.operators.Box(-np.ones(300), 1), sd.operators.Linear(np.eye(300)), np.zeros(300))
    run = sd.iterate(methods.shadow_dr(0.3), big, np.ones(300), 500)
    for shown in (big, run, run.method, sd.lyapunov(run), sd.MatrixGame(np.eye(50)), sd.TsengFlow(1)):
        assert len(repr(shown)) < 250 and "array" not in repr(shown).lower()
