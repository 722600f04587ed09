import io
import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, Q, R, close

import shadowdr as sd
from shadowdr import methods, problems
from shadowdr import operators as op
from shadowdr.display import progress

SHADOW, FLOW = methods.shadow_dr(0.25), sd.ShadowFlow(0.25)


@pytest.mark.parametrize(
    ("scheme", "every"),
    [(SHADOW, 1), (SHADOW, 4), (SHADOW, 7), (methods.shadow_dr(lambda t: 0.3 / (1 + t)), 1)],
)
def test_a_continued_run_equals_the_unbroken_one(scheme, every):
    whole = sd.iterate(scheme, BOX, X0, 30, save_every=every)
    parts = sd.iterate(scheme, BOX, sd.iterate(scheme, BOX, X0, 14, save_every=every), 16, save_every=every)
    assert parts.stats == whole.stats
    for name in "txyz":
        assert np.array_equal(getattr(parts, name), getattr(whole, name))


def test_a_continued_flow():
    path = sd.integrate(FLOW, BOX, sd.integrate(FLOW, BOX, X0, 2), 5)
    assert path.t[0] == 0
    assert (np.diff(path.t) > 0).all()
    close(path.x[-1], [-0.0533499331, 0.9007322002], 1e-8)


def test_continuing_with_something_else_is_refused():
    run = sd.iterate(SHADOW, BOX, X0, 3)
    for scheme, problem in [(methods.shadow_dr(0.2), BOX), (SHADOW, problems.rotation())]:
        with pytest.raises(ValueError, match="start anew"):
            sd.iterate(scheme, problem, run, 3)


def test_record_keeps_values_and_only_the_end_states():
    def record(s):
        return dict(size=jnp.sum(s.x**2), residual=s.residual)

    full = sd.iterate(SHADOW, BOX, X0, 20)
    run = sd.iterate(SHADOW, BOX, sd.iterate(SHADOW, BOX, X0, 9, record=record), 11, record=record)
    close(
        [run.recorded["size"], run.recorded["residual"], run.recorded_t],
        [(full.x**2).sum(1), full.residual, full.t],
    )
    close(run.x, full.x[[0, -1]])
    path = sd.integrate(FLOW, BOX, X0, 5, record=lambda s: s.z)
    close(path.recorded, sd.integrate(FLOW, BOX, X0, 5).z, 1e-13)
    assert path.t.tolist() == [0, 5]
    with pytest.raises(TypeError, match=r"s\.x"):
        sd.iterate(SHADOW, BOX, X0, 1, record=lambda x: x**2)


@pytest.mark.parametrize(
    "run", [lambda p: sd.iterate(SHADOW, p, X0, 10**6), lambda p: sd.integrate(FLOW, p, X0, 1e6)]
)
def test_ctrl_c_gives_the_part_computed(run):
    calls = []

    def project(v, lam):
        calls.append(1)
        if len(calls) == 200:
            os.kill(os.getpid(), signal.SIGINT)
        return v.clip(-1, 1)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as stop:
            run(sd.Inclusion(op.Custom.from_numpy(resolvent=project), BOX.B))
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    part = stop.value.result
    assert type(part) is sd.Result
    assert part.status == "max_steps"
    assert 0 < part.t[-1] < 1e5
    close(part.y, 0.25 * (part.x @ R.T + Q))


@pytest.mark.parametrize(
    ("terminal", "transform", "shown"), [(True, False, True), (False, False, False), (True, True, False)]
)
def test_a_bar_shows_only_to_someone_watching(monkeypatch, terminal, transform, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", -1)
    (jax.jit if transform else lambda f: f)(lambda x0: sd.iterate(SHADOW, BOX, x0, 10).x)(X0)
    assert ("step" in stream.getvalue()) == shown


def test_ctrl_c_in_compare_keeps_the_runs_that_had_finished():
    def press(t):
        if t == 0.25:
            os.kill(os.getpid(), signal.SIGINT)

    def record(s):
        jax.debug.callback(press, s.t)
        return s.x

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as stop:  # only the flow has a row between 0 and 1
            sd.compare(BOX, t_end=125, schemes={"mine": SHADOW}, record=record, dt=1e-6)
    finally:
        signal.signal(signal.SIGINT, before)
    part = stop.value.result
    assert part["mine"].status == "finished"
    assert part.flow.status == "max_steps"


@pytest.mark.parametrize("name", ["steps", "save_every"])
def test_more_steps_than_can_be_counted_are_refused(name):
    options = dict(steps=5) | {name: 10**30}
    with pytest.raises(ValueError, match=f"{name} is more than"):
        sd.iterate(SHADOW, BOX, **options)
    with pytest.raises(ValueError, match=f"{name} is more than"):
        sd.sweep(SHADOW, BOX, over=dict(lam=[0.1]), history=True, **options)
