"""Copies, threads, JAX's settings and the user's own modules."""

import copy
import operator
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, R, close
from scipy.sparse.linalg import aslinearoperator

import shadowdr as sd
from dynamics.runs import pacing
from shadowdr import methods
from shadowdr import operators as op

SHADOW = methods.shadow_dr(0.25)
ROOT = Path(sd.__file__).parents[1]


def python(code, folder, **options):
    env = os.environ | dict(PYTHONPATH=str(ROOT)) | options
    return subprocess.run([sys.executable, "-c", code], cwd=folder, env=env, capture_output=True, text=True)


def through_cloudpickle(value):
    return pickle.loads(cloudpickle.dumps(value))


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


def test_a_copy_keeps_the_numbers_of_the_run_in_another_process(tmp_path):
    weight, shift = 0.5, np.array([0.3, -0.2])
    problem = sd.Inclusion(BOX.A, op.Gradient(lambda x: weight * jnp.logaddexp(x, shift).sum()))
    scheme = methods.shadow_dr(lambda t: weight / 2 + 0 * t)
    run, longer = (sd.iterate(scheme, problem, X0, steps) for steps in (5, 8))
    weight, shift = 9.0, np.zeros(2)
    (tmp_path / "run").write_bytes(cloudpickle.dumps(through_cloudpickle(run)))
    close(copy.deepcopy(run).residual, longer.residual[:6])
    (tmp_path / "dynamics").mkdir()

    class Own(sd.Scheme):
        factor: float = 0.9

        def step(self, A, B, x):
            return dict(x=self.factor * x)

    (tmp_path / "own").write_bytes(cloudpickle.dumps(Own(0.5)))
    code = """
import pickle
run = pickle.load(open("run", "rb"))
assert run.plot
import shadowdr as sd
print(*run.residual, *sd.iterate(run.method, run.problem, run, 3).x[-1])
own, blank = pickle.load(open("own", "rb")), sd.Inclusion(sd.operators.Zero(), sd.operators.Zero())
for scheme in (own, type(own).__base__(0.5)):
    assert sd.iterate(scheme, blank, [1, 1], 1).x[-1, 0] == 0.5 and scheme.name == "Own"
"""
    done = python(code, tmp_path, JAX_ENABLE_X64="0")
    assert not done.stderr
    close(np.array(done.stdout.split(), float), [*longer.residual[:6], *longer.x[-1]])


def test_a_copy_refuses_a_function_whose_form_has_changed():
    power = 3
    run = sd.iterate(SHADOW, sd.Inclusion(BOX.A, op.Custom(lambda x: x**power)), X0, 3)
    power = 5
    other = through_cloudpickle(run)
    close(other.x, run.x)
    with pytest.raises(RuntimeError, match="no longer does what it did"):
        other.problem.B(X0)


def test_plain_pickle_needs_only_that_the_users_functions_do():
    linear = jax.tree_util.Partial(operator.matmul, R)
    for T in (
        op.Custom(operator.neg),
        op.Gradient(np.sum),
        op.SaddleField(operator.matmul, [1, 1]),
        op.Linear(linear),
    ):
        bound = T._bind((2,))
        close(through_pickle(bound)(X0), bound(X0))
    close(through_pickle(op.Linear(aslinearoperator(R)))(X0), R @ X0)
    assert through_pickle(sd.ShadowFlow(abs)).lam(-2.0) == 2
    assert through_pickle(pacing.Interrupted([1])).result == [1]


def test_threads_that_share_an_operator_share_no_errors():
    waiting, failed = threading.Event(), threading.Event()

    def forward(x):
        waiting.set()
        if x[0] > 50:
            raise KeyError("too far")
        return x

    problem = sd.Inclusion(op.Zero(), op.Custom.from_numpy(forward))

    def sound():
        runs = [sd.iterate(SHADOW, problem, X0, 100)]
        while not failed.is_set():
            runs.append(sd.iterate(SHADOW, problem, X0, 100))
        return runs

    with ThreadPoolExecutor(1) as pool:
        runs = pool.submit(sound)
        try:
            waiting.wait(60)
            for _ in range(5):
                with pytest.raises(KeyError, match="too far"):
                    sd.iterate(SHADOW, problem, [99.0, 0], 5)
        finally:
            failed.set()
    assert {run.status for run in runs.result()} == {"finished"}
    with pytest.raises(KeyError, match="too far"):
        sd.sweep(SHADOW, problem, over=dict(x0=[[1.0, 0], [99.0, 0]]), steps=2)


def test_nothing_runs_in_float32():
    run = sd.iterate(SHADOW, BOX, X0, 3)
    for use in (
        lambda: sd.iterate(SHADOW, BOX, X0, 3),
        lambda: sd.integrate(sd.ShadowFlow(0.25), BOX, X0, 1),
        lambda: sd.sweep(SHADOW, BOX, over=dict(lam=[0.1]), steps=3),
        lambda: sd.compare(BOX),
        lambda: sd.check_operator(BOX.B, 2),
        lambda: sd.ShadowFlow(jnp.cosh),
        lambda: jax.jit(lambda x: sd.iterate(SHADOW, BOX, x, 3).x)(np.ones(2)),
        lambda: run.residual,
        lambda: BOX.A.resolvent(X0),
        lambda: op.Box(0.1, 0.7),
        lambda: op.Linear(R),
    ):
        with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
            use()


@pytest.mark.parametrize("own", ["dynamics.py", "discretizations/__init__.py"])
def test_a_module_of_one_of_our_names_is_named(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).touch()
    last = python("import shadowdr", tmp_path).stderr.splitlines()[-1]
    assert str(tmp_path / own) in last
    assert "rename" in last
