"""Users get the public classes by every route, and mypy knows it."""

import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from known import BOX, X0, close

import shadowdr as sd
from shadowdr.display import progress

ROOT = Path(sd.__file__).parent.parent
SHADOW = sd.methods.shadow_dr(0.25)
SCRIPT = """
import numpy as np
import shadowdr as sd
from shadowdr import methods, operators as op

problem = sd.Inclusion(op.Box(-1, 1), op.Linear([[0, 1], [-1, 0]]), x0=[2, 1])
scheme, flow = methods.shadow_dr(0.3), sd.ShadowFlow(lam=0.3)
sd.compare(problem, [2, 0.5], np.float64(0.3), 10, rtol=1e-6).plot().savefig("a.pdf")
comparison = sd.compare(problem, schemes={"mine": scheme, "flow": flow})
comparison["mine"].plot("phase", onto=(0, 1)).set_title("mine")
comparison.flow.to_csv("a.csv")
comparison.plot("animation", fps=5).save("a.mp4")
run = sd.iterate(scheme, problem, [1, 0], steps=10, record=lambda s: s.x)
run.plot().savefig("a.png")
run.to_csv("a.csv")
sd.plots.phase([run, sd.integrate(flow, problem, run.x[-1], t_end=5)]).set_xlim(0, 1)
sd.plots.residual({0.3: run}, against="evaluations")
sd.sweep(scheme, [problem], [1, 0], steps=5, over={"lam": [0.1], "x0": np.eye(2)}).plot(at={"lam": 0}).grid()
sd.save(comparison, "a.npz")
sd.load("a.npz").to_csv("a.csv")
if isinstance(loaded := sd.load("a.npz"), sd.Comparison):
    loaded.plot().savefig("a.svg")
if isinstance(earlier := sd.load("run.npz"), sd.Result):
    sd.iterate(scheme, problem, earlier, 5)
sd.integrate(scheme, problem, t_end=1)  # wrong
sd.iterate(flow, problem, steps=1)  # wrong
sd.compare("box")  # wrong
sd.compare(problem, lam="0.3")  # wrong
sd.compare(problem, rtoll=1e-3)  # wrong
sd.sweep(scheme, "box", steps=1, over={})  # wrong
methods.shadow_dr("0.3")  # wrong
sd.plots.phase(problem)  # wrong
sd.plots.phaze(run)  # wrong
sd.comparre(problem)  # wrong
run.to_csv(3)  # wrong
run.plot().set_xlim(0, 1)  # wrong
"""


def test_mypy_accepts_a_user_s_script_and_rejects_each_mistake(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    # From the root and with no options, so that it shares the cache of `make check`.
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = {i + 1 for i, line in enumerate(SCRIPT.splitlines()) if line.endswith("# wrong")}
    assert {int(line) for line in re.findall(r"script\.py:(\d+): error", report)} == wrong, report


def test_every_route_gives_a_result(tmp_path):
    def run(x0):
        return sd.iterate(SHADOW, BOX, x0, 3)

    comparison = sd.compare(BOX, t_end=3)
    sd.save(comparison, tmp_path / "a.npz")
    loaded, copied = sd.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(comparison))
    batch = jax.jit(jax.vmap(run))(np.array([X0, X0]))
    for whole in (comparison, loaded, copied):
        assert type(whole) is sd.Comparison
        assert type(whole.flow) is type(whole["DR"]) is sd.Result
    assert type(batch) is type(run(X0)) is sd.Result
    close(batch.x[1], run(X0).x)


def test_the_public_functions_keep_their_manual_and_warn_at_the_caller():
    for function in (sd.integrate, sd.iterate, sd.compare, sd.sweep):
        assert function.__doc__
        assert "x0" in inspect.signature(function).parameters
        assert pickle.loads(pickle.dumps(function)) is function
    with pytest.warns(UserWarning, match="past the theorem") as caught:
        sd.compare(BOX, lam=0.5, t_end=3)
    assert {warning.filename for warning in caught} == {__file__}


def test_an_interrupted_sweep_can_be_plotted(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress, "_open", interrupt)
    with pytest.raises(KeyboardInterrupt) as stop:
        sd.sweep(SHADOW, BOX, steps=5, over=dict(lam=[0.1, 0.25]), progress=True)
    close(stop.value.result.plot("x").lines[0].get_ydata()[1], sd.iterate(SHADOW, BOX, steps=5).x[-1, 0])


def test_jax_s_internals_are_used_in_the_engine_alone():
    internal = re.compile(
        r"jax\.(extend|core|config|interpreters|_src)\b|from jax import .*\b(extend|core|config)\b"
    )
    files = [
        file for name in ("dynamics", "discretizations", "shadowdr") for file in (ROOT / name).rglob("*.py")
    ]
    users = {file for file in files if internal.search(file.read_text(encoding="utf-8"))}
    assert users
    assert {file for file in users if file.parent != ROOT / "dynamics" / "engine"} == set()
