"""Relaxed primal-dual methods, a smooth term on a saddle, ADMM, and lists of operators."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse
from known import close

import shadowdr as sd
from shadowdr import methods
from shadowdr import operators as op

K = np.array([[1.0, 2.0], [0.0, 1.0]])
NORM = 1 + 2**0.5
START = ([3, -1], [0.5, 0])
CENTRE = np.array([3.0, -2.0])
PULL = op.Quadratic(1.0, -CENTRE)
BILINEAR = sd.Saddle(K=K, x0=START, solution=([0, 0], [0, 0]))
SMOOTH = sd.Saddle(op.L1Norm(), op.Box(-1, 1), K, C=PULL, x0=START)
DISTANCES = [op.L1Norm().translated(c) for c in ([0, 3], [1, -1], [4, 1])]
MEDIAN = sd.Inclusion([*DISTANCES, op.Box(-1, 1)], x0=[2, -2])


@pytest.mark.parametrize("h", [0.25, 1, 1.5])
def test_shadow_primal_dual_falls_as_its_theorem_says(h):
    step = 0.999 * (2 - h) / NORM
    energy = sd.lyapunov(sd.iterate(methods.shadow_pd(step, step, h), BILINEAR, steps=60))
    assert energy.holds
    close(energy.slack / energy.values[0], 0, 1e-12)  # without g and f*, the inequality is an identity
    with pytest.warns(UserWarning, match="past the theorem"):
        sd.iterate(methods.shadow_pd(step, 1.01 * step, h), BILINEAR, steps=1)
    assert sd.iterate(methods.shadow_pd(h=h), BILINEAR, steps=20_000, tol=1e-8).status == "converged"


@pytest.mark.parametrize("product", [3.9, 6])
def test_the_shadow_flow_falls_up_to_four(product):
    line = sd.Saddle(K=[[1.0]], solution=([0], [0]))
    # From this start u̇ = −1 and ẇ = −√σ, the worst direction.
    energy = sd.lyapunov(sd.integrate(sd.ShadowPDFlow(1, product), line, ([1 - product**-0.5], [1.0]), 1))
    close(energy.slack, 0, 1e-11)  # without g and f*, the inequality is an identity
    assert energy.holds == (product < 4)


def test_the_iterates_follow_their_flow():
    flow = sd.PDHGFlow(0.25, 0.5)
    schemes = {h: methods.pdhg(0.25, 0.5, h) for h in (0.02, 0.01)}
    comparison = sd.compare(BILINEAR, flow=flow, schemes=schemes, t_end=3)
    close(comparison.gaps["0.02"].max() / comparison.gaps["0.01"].max(), 2, 0.05)
    assert "holds" in str(comparison)


def test_a_primal_dual_flow_is_compared_with_its_own_scheme():
    comparison = sd.compare(BILINEAR, flow=sd.ShadowPDFlow(0.25, 0.5), t_end=3)
    assert list(comparison.runs) == ["shadow primal-dual"]
    close(comparison["shadow primal-dual"].x, sd.iterate(methods.shadow_pd(0.25, 0.5), BILINEAR, steps=3).x)


def test_a_flow_from_a_scheme_is_compared_with_that_scheme():
    comparison = sd.compare(BILINEAR, flow=sd.continuous(methods.pdhg(0.25, 0.5, 0.5)), t_end=1)
    assert list(comparison.runs) == ["PDHG"]


def test_a_list_is_compared_by_default_with_malitsky_and_tam():
    (run,) = sd.compare(MEDIAN, t_end=3).runs.values()
    close(run.x, sd.iterate(methods.malitsky_tam(1, 0.5), MEDIAN, steps=6).x)


def test_dataclasses_replace_takes_a_new_step():
    changed = dataclasses.replace(methods.pdhg(0.1, 0.2, h=0.5), tau=0.3)
    assert changed.parameters == methods.pdhg(0.3, 0.2, h=0.5).parameters


def test_condat_vu():
    run = sd.iterate(methods.pdhg(0.2, 0.5), SMOOTH, steps=0)
    assert run.method.name == "Condat–Vũ"
    with pytest.warns(UserWarning, match="1/τ − σ‖K‖² > L/"):
        sd.iterate(methods.pdhg(0.3, 0.5), SMOOTH, steps=0)
    run = sd.iterate(methods.pdhg(0.25, 0.5), SMOOTH, steps=3)
    close(run.u[3], (143 / 64, -63 / 64))
    close(run.v[3], (31 / 64, -1))
    with pytest.raises(ValueError, match="does not take the problem's third operator"):
        sd.iterate(methods.shadow_pd(), SMOOTH, steps=1)


@pytest.mark.parametrize("given", [{}, dict(tau=0.1), dict(sigma=3.0), dict(h=1.8)])
def test_condat_vu_chooses_safe_steps(given):
    folded = sd.Saddle(op.L1Norm().plus(1.0, -CENTRE), op.Box(-1, 1), K, x0=START)
    run = sd.iterate(methods.pdhg(**given), SMOOTH, steps=20_000, tol=1e-10)
    assert run.status == "converged"
    close(run.u[-1], sd.iterate(methods.pdhg(), folded, steps=2000).u[-1], 1e-8)
    assert sd.lyapunov(run).holds


@pytest.mark.parametrize("g", [PULL, op.Quadratic(np.eye(2), -CENTRE), op.LeastSquares(np.eye(2), CENTRE)])
@pytest.mark.parametrize("matrix", [K, scipy.sparse.csr_array(K)])
def test_admm_has_its_known_values(g, matrix):
    problem = sd.Saddle(g, f=op.L1Norm(), K=matrix, x0=START)
    run = sd.iterate(methods.admm(0.5), problem, steps=1000, tol=1e-11)
    close(run.u[3], np.array([13134, -6934]) / 4913, 1e-12)
    close(run.v[3], (1605 / 4913, -1), 1e-12)
    close(run.u[-1], (2.8, -1.4), 1e-9)


def test_admm_takes_any_g_where_k_is_a_tight_frame():
    twice = np.vstack([np.eye(2), -np.eye(2)])
    problem = sd.Saddle(op.L1Norm(), f=op.Quadratic(1.0, -np.array([3, 0.2, -3, -0.2])), K=twice)
    run = sd.iterate(methods.admm(1), problem, (np.zeros(2), np.zeros(4)), 500, tol=1e-10)
    close(run.u[-1], (2.5, 0), 1e-9)
    with pytest.raises(ValueError, match="Use methods.pdhg"):
        sd.iterate(methods.admm(1), sd.Saddle(op.L1Norm(), op.Box(-1, 1), K), START, 1)


def test_admm_on_redundant_and_badly_scaled_columns():
    rng = np.random.default_rng(0)
    M, b = rng.standard_normal((30, 4)), rng.standard_normal(30)
    wide = np.c_[M * [1e-6, 1, 1e6, 1], M[:, 1]]
    problem = sd.Saddle(f=op.Quadratic(1.0, -b), K=wide, x0=(np.zeros(5), np.zeros(30)))
    run = sd.iterate(methods.admm(1), problem, steps=100)
    close(wide @ run.u[-1], M @ np.linalg.lstsq(M, b)[0], 1e-10)


def test_admm_is_swept_and_differentiated():
    problem = sd.Saddle(PULL, f=op.L1Norm(), K=K, x0=START)
    ends = sd.sweep(methods.admm(1), problem, steps=3, over=dict(rho=[0.4999, 0.5, 0.5001])).x[:, 0]
    close(ends[1], 13134 / 4913, 1e-12)
    slope = jax.grad(lambda rho: sd.iterate(methods.admm(rho), problem, steps=3).u[-1, 0])(0.5)
    close(slope, (ends[2] - ends[0]) / 2e-4, 1e-6)


def test_malitsky_tam_has_its_known_values():
    scheme = methods.malitsky_tam(1, 0.5)
    run = sd.iterate(scheme, MEDIAN, steps=2000, tol=1e-10)
    close(run.states["z"][3], [(2, -2), (19 / 8, -5 / 8), (9 / 8, -9 / 8)])
    assert run.status == "converged"
    close(run.x[-1], (1, 1), 1e-9)
    assert run.stats["resolvent_A3"] == run.stats["steps"]
    close(sd.integrate(scheme.flow, MEDIAN, t_end=3).x[-1], (1, -0.5007178), 1e-7)
    assert "takes a list of operators" in str(scheme)


def test_with_two_operators_malitsky_tam_is_dr():
    A, B = op.Box(-1, 1), op.L1Norm().translated([2, 0.5])
    ours = sd.iterate(methods.malitsky_tam(0.7, 0.5), sd.Inclusion(B, A), [2, 3], 9)
    dr = sd.iterate(methods.douglas_rachford(0.7, 0.5), sd.Inclusion(A, B), z0=[2, 3], steps=9)
    close(ours.x, dr.x)


def test_a_list_is_compared_drawn_and_saved(tmp_path):
    scheme = methods.malitsky_tam(1, 0.1)
    comparison = sd.compare(MEDIAN, flow=scheme.flow, schemes=[scheme], t_end=30)
    assert comparison.gaps[scheme.name].max() < 0.1
    comparison.plot()
    distances = sd.plots.curve(comparison.flow, "distance").lines[0].get_ydata()
    close(distances[0], np.linalg.norm(comparison.flow.x[0] - 1), 1e-9)
    sd.save(sd.iterate(scheme, MEDIAN, steps=4), tmp_path / "run.npz")
    later = sd.iterate(scheme, MEDIAN, sd.load(tmp_path / "run.npz"), 5)
    close(later.x, comparison[scheme.name].x[:10])


def test_a_flow_may_give_a_pair_for_each_point_of_a_list():
    class Consensus(sd.Flow):
        def start(self, A, B, x0):
            return dict(z=[x0 for _ in A])

        def equation(self, A, B, z, dz):
            x = self.answer(A, B, z)
            return [(d, T.resolvent(2 * x - point, 1.0) - x) for T, point, d in zip(A, z, dz, strict=True)]

        def answer(self, A, B, z):
            return sum(z) / len(z)

    path = sd.integrate(Consensus(), MEDIAN, t_end=500, tol=1e-8)
    assert path.status == "converged"
    close(path.x[-1], (1, 1), 1e-7)


@pytest.mark.parametrize("method", [methods.shadow_dr(0.3), methods.douglas_rachford(1)])
def test_a_method_for_one_a_refuses_a_list(method):
    with pytest.raises(ValueError, match="is for one A.*malitsky_tam takes a list"):
        sd.iterate(method, MEDIAN, steps=1)
