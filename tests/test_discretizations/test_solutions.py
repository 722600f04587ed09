import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from known import X0, Q, R, close

import shadowdr as sd
from discretizations import solutions
from dynamics.engine.rows import RowMap
from shadowdr import methods
from shadowdr import operators as op

DR = methods.douglas_rachford


@pytest.fixture
def searches(monkeypatch):
    made, search = [], solutions.search
    monkeypatch.setattr(solutions, "search", lambda *args: made.append(1) or search(*args))
    solutions._slot.cache_clear()
    return made


def found(problem, lam=1.0):
    return solutions.reference(sd.iterate(DR(lam), problem, X0, 3)).points["x"]


def free(M, offset):
    return sd.Inclusion(op.Zero(), op.Linear(M, offset))


def test_one_search_serves_every_run_and_thread_and_keeps_no_problem(searches):
    problem = free(R, Q)
    with ThreadPoolExecutor(3) as pool:
        for x in pool.map(found, [problem, problem, free(R, Q)], [1.0, 0.3, 7.0]):
            close(R @ x + Q, 0)
    assert len(searches) == 1
    for lam in (1.0, 2.0):
        with pytest.raises(ValueError, match="seems to have no solution"):
            found(free(np.full((2, 2), 0.5), [1.0, 0.999]), lam)
    assert len(searches) == 2
    entries = weakref.ref(problem.B.M.entries)
    del problem
    gc.collect()
    assert entries() is None


@pytest.mark.parametrize("make", [op.Custom, op.Custom.from_numpy])
def test_a_changed_function_gets_a_new_solution_however_small_it_is(make, searches):
    centre = [1.0]

    def resolvent(v, lam):
        return (v + 1e-20 * lam * centre[0]) / (1 + 1e-20 * lam)

    problem = sd.Inclusion(make(resolvent=resolvent), op.Zero())
    for centre[0] in (1.0, 1.0, 1.5):
        close(found(problem), centre[0], 1e-12)
    assert len(searches) == 2


@pytest.mark.parametrize(
    "diagonal, x", [([1e-20, 1e-20], [3, 4]), ([1, 1e-12], [3, 4]), ([1, 1e-9], [1, 1e9])]
)
def test_a_small_residual_is_not_taken_for_a_solution(diagonal, x):
    close(found(free(np.diag(diagonal), -np.multiply(diagonal, x))) / x, 1, 1e-9)


def test_a_set_does_not_hide_a_tiny_operator():
    close(found(sd.Inclusion(op.Box(-1, 1), op.Linear(np.zeros((2, 2)), [1e-18, -1e-18]))), [-1, 1])


def test_short_of_round_off_v_comes_with_a_note(monkeypatch, searches, tmp_path):
    search = solutions.search

    def cut_short(*args):
        outcome = search(*args)
        point = outcome.point._replace(x=outcome.point.x + [1e-4, 0])
        return outcome._replace(point=point, move=point.minus(outcome.point), error=1e-4)

    monkeypatch.setattr(solutions, "search", cut_short)
    run = sd.iterate(DR(0.01), free(R, Q), X0, 30)  # for a rotation, the inequality has no room at all
    energy = sd.lyapunov(run)
    assert energy.holds
    assert energy.slack.min() < -1e-9
    assert energy.allowance.max() < 1e-3
    assert "residual 0.0001" in repr(energy)
    assert "up to x̄'s error" in repr(energy)
    assert r"holds up to $\bar x$'s error" in run.plot("lyapunov").get_legend().get_texts()[-1].get_text()
    close(energy.floor**0.5, 1e-6, 1e-9)
    sd.save(run, tmp_path / "run.npz")
    assert repr(sd.lyapunov(sd.load(tmp_path / "run.npz"))) == repr(energy)


def test_rows_in_batches_are_the_rows():
    rng = np.random.default_rng(0)
    M, rows = rng.standard_normal((256, 256)), rng.standard_normal((100, 256))
    product = RowMap(jax.numpy.matmul, (M,), rows)
    assert product.batched
    close(product(rows), rows @ M.T, 1e-12)
    close(product(rows, np.array([7, 2, 99])), rows[[7, 2, 99]] @ M.T, 1e-12)


def median(solution=None):
    distances = [op.L1Norm().translated(c) for c in ([0, 3], [1, -1], [4, 0.5])]
    return sd.Inclusion([*distances, op.Box(-2, 2)], solution=solution)


def test_a_list_of_operators_is_searched_once(searches):
    for lam in (1.0, 0.3):
        run = sd.iterate(methods.malitsky_tam(lam, 0.5), median(), X0, 3)
        close(solutions.reference(run).points["x"], [1, 0.5], 1e-12)
    assert len(searches) == 1


def test_the_solution_of_a_list_is_checked():
    right = sd.iterate(methods.malitsky_tam(1, 0.5), median([1, 0.5]), X0, 3)
    close(solutions.reference(right).points["x"], [1, 0.5], 1e-12)
    wrong = sd.iterate(methods.malitsky_tam(1, 0.5), median([1, 0.6]), X0, 3)
    with pytest.raises(ValueError, match="solution= is not one"):
        solutions.reference(wrong)
