"""Sweeps on users' executors, against the same sweeps here."""

import contextlib
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import jax.extend.core
import numpy as np
import pytest
from known import BOX, X0

import shadowdr as sd
from dynamics.runs import pacing
from shadowdr import methods
from shadowdr import operators as op
from shadowdr.sweeping import serialization, sweeps

SHADOW = methods.shadow_dr(0.25)
OPTIONS = dict(steps=30, over=dict(lam=np.linspace(0.05, 0.9, 600)))


def assert_same(one, other):
    for name in ("x", "z", "residual", "t", "status", "rate"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


def test_a_dask_worker_is_killed_and_nothing_is_lost(monkeypatch):
    distributed = pytest.importorskip("distributed")
    # A notebook prints jaxprs in colour, and its workers do not.
    monkeypatch.setattr(jax.extend.core.Jaxpr, "__str__", lambda self: "in colour")

    class Damped(sd.Scheme):
        lam: float

        def step(self, A, B, x):
            return A.resolvent(x - self.lam * B(x), self.lam) * damping

    damping = 0.99
    problem = sd.Inclusion(op.Box(-1, 1), op.Custom(lambda x: np.array([1.0, -1.0]) * x[::-1] + 0.3), x0=X0)
    options = dict(steps=30, over=dict(lam=np.linspace(0.05, 0.9, 20_000)))
    quiet = dict(dashboard=False, dashboard_address="127.0.0.1:0")
    local = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet)
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local)
    with cluster, distributed.Client(cluster) as client:
        pids = client.run(os.getpid)
        killed_at = []

        def kill_one(position):
            if not killed_at:
                busy = max(pids, key=lambda worker: len(client.processing()[worker]))
                os.kill(pids[busy], signal.SIGKILL)
                killed_at.append(position)

        with pacing.metered(lambda *_: contextlib.nullcontext(kill_one)):
            there = sweeps.sweep(Damped(0.1), problem, **options, executor=client)
        assert 0 < killed_at[0] < 20_000
        assert client.submit(abs, -1).result() == 1
    assert_same(there, sd.sweep(Damped(0.1), problem, **options))


def test_threads_give_the_same_and_are_left_running():
    with ThreadPoolExecutor(3) as pool:
        assert_same(sd.sweep(SHADOW, BOX, X0, **OPTIONS, executor=pool), sd.sweep(SHADOW, BOX, X0, **OPTIONS))
        assert pool.submit(abs, -1).result() == 1
    with pytest.raises(TypeError, match="executor"):
        sd.sweep(SHADOW, BOX, X0, **OPTIONS, executor=4)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_pool_that_forks_is_refused():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        sd.sweep(SHADOW, BOX, X0, **OPTIONS, executor=pool)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize(("prelude", "printed"), [("", "finished"), ("sd.problems.box()", "JAX can hang")])
def test_a_fork_server_is_refused_only_if_jax_has_started_in_it(prelude, printed, tmp_path):
    (tmp_path / "prelude.py").write_text(f"import shadowdr as sd\n{prelude}")
    script = """
import concurrent.futures, multiprocessing, shadowdr as sd
multiprocessing.set_forkserver_preload(["prelude"])
with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
    print(sd.sweep(sd.methods.shadow_dr(0.1), sd.problems.box(), steps=2, over=dict(h=[1]), executor=pool))
"""
    env = os.environ | dict(PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]))
    done = subprocess.run(
        [sys.executable, "-c", script], env=env, capture_output=True, text=True, timeout=600
    )
    assert printed in done.stdout + done.stderr


class Elsewhere(Executor):
    """Unpickles as another process would, after `change` has made this one differ."""

    def __init__(self, change):
        self.change = change

    def submit(self, work, parcel, order):
        self.change()
        future = Future()
        future.set_result(work(bytes(reversed(parcel[:16])) + parcel[16:], order))
        return future


def test_numpy_code_keeps_its_variables_or_says_that_it_cannot(tmp_path, monkeypatch):
    source = "import os\nscale = 1\ndef forward(x): return scale * float(os.environ['GAIN']) * x"
    (tmp_path / "gains.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("GAIN", "1")
    gains = importlib.import_module("gains")
    gains.scale = 2
    problem = sd.Inclusion(op.Zero(), op.Custom.from_numpy(gains.forward), x0=[1.0])
    descent, options = sd.discretize(sd.GradientFlow()), dict(steps=2, over=dict(h=[0.125, 0.25]))
    grid = sd.sweep(descent, problem, **options, executor=Elsewhere(lambda: setattr(gains, "scale", 1)))
    assert grid.x.tolist() == [[0.75**2], [0.5**2]]
    with pytest.raises(RuntimeError, match="other numbers"):
        sd.sweep(descent, problem, **options, executor=Elsewhere(lambda: monkeypatch.setenv("GAIN", "3")))


def test_an_exception_with_its_own_arguments_comes_back(monkeypatch):
    class Outside(Exception):
        def __init__(self, low, high):
            super().__init__(f"not in [{low}, {high}]")
            self.high = high

    def fail(parcel):
        raise Outside(0, 1)

    monkeypatch.setattr(serialization, "_open", fail)
    with pytest.raises(Outside, match=r"not in \[0, 1\]") as caught:
        sd.sweep(SHADOW, BOX, X0, **OPTIONS, executor=Elsewhere(lambda: None))
    assert caught.value.high == 1
