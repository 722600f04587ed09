import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import shadowdr as sd
from shadowdr import methods
from shadowdr import operators as op

M, c, R = np.array([[2, 0.5], [0.5, 1]]), np.array([-4, 0.5]), np.array([[0.0, 1], [-1, 0]])
Z0 = [2, 0.75]


def three(C=None, **known):
    return sd.Inclusion(op.Box(-1, 1), op.L1Norm(0.3), C=C or op.Linear(M, c), z0=Z0, **known)


def shrink(v, by):
    return np.sign(v) * np.maximum(abs(v) - by, 0)


def planted(K, rng):
    """A problem with C(x) = Kx + c, and its solution, which has zeros and entries on the bounds."""
    x = np.clip(shrink(rng.standard_normal(len(K)), 0.5), -1, 1)
    b = 0.3 * np.where(x == 0, rng.uniform(-0.9, 0.9, len(x)), np.sign(x))
    a = np.where(abs(x) == 1, x * rng.uniform(0.1, 1, len(x)), 0)
    return sd.Inclusion(op.Box(-1, 1), op.L1Norm(0.3), C=op.Linear(K, -a - b - K @ x), z0=0 * x), x


class Reflecting(sd.Scheme):
    """Backward-forward-reflected-backward, of Rieger and Tam."""

    lam: float

    def start(self, A, B, x):
        return dict(w=x)

    def step(self, A, B, C, z, w, w_prev):
        x = B.resolvent(z, self.lam)
        new = A.resolvent(2 * x - z - self.lam * (2 * C(w) - C(w_prev)), self.lam)
        return dict(z=z + new - x, w=new)

    def lyapunov(self, s, solution):
        return jnp.sum((s.z - solution.z) ** 2)


def test_the_flow_has_its_known_value():
    problem = sd.Inclusion(op.Box(-1, 1), op.L1Norm(0.3), C=op.Linear([[2, 0.5], [0.5, 1]], [-4, 0.5]))
    path = sd.integrate(sd.DavisYinFlow(lam=0.5), problem, z0=[2, 0.75], t_end=5)
    assert_allclose(path.z[-1], [1.1557272549, -0.7642010624], rtol=0, atol=1e-7)


def test_the_scheme_has_its_known_values():
    problem = sd.Inclusion(op.Box(-1, 1), op.L1Norm(0.3), C=op.Linear([[2, 0.5], [0.5, 1]], [-4, 0.5]))
    run = sd.iterate(methods.davis_yin(lam=0.5), problem, z0=[2, 0.75], steps=60)
    assert_allclose(run.z[3], [1.15, -0.740625], rtol=1e-14)
    assert_allclose(run.x[-1], [1, -0.7], rtol=1e-14)


def test_residual_feasible_and_counts_know_of_c():
    run = sd.iterate(methods.davis_yin(0.5), three(), steps=6)
    feasible = np.clip(2 * run.x - run.z - 0.5 * (run.x @ M + c), -1, 1)
    assert_allclose(run.feasible, feasible, atol=1e-15)
    assert_allclose(run.residual, np.linalg.norm(run.x - feasible, axis=1) / 0.5, atol=1e-14)
    assert (run.stats["C"], run.stats["resolvent_A"], run.stats["B"]) == (6, 6, 0)


@pytest.mark.parametrize("h", [1.0, 0.4])
def test_it_reduces_to_dr_and_to_forward_backward(h):
    A, B, T = op.Box(-1, 1), op.L1Norm(0.3), op.Linear(M, c)
    dr = sd.iterate(methods.douglas_rachford(0.5, h), sd.Inclusion(A, B), z0=Z0, steps=20)
    for C in (None, op.Zero()):
        ours = sd.iterate(methods.davis_yin(0.5, h), sd.Inclusion(A, B, C=C), z0=Z0, steps=20)
        assert_allclose(ours.z, dr.z, atol=1e-15)
    theirs = sd.iterate(methods.forward_backward(0.5, h), sd.Inclusion(A, T), Z0, 20)
    ours = sd.iterate(methods.davis_yin(0.5, h), sd.Inclusion(A, op.Zero(), C=T), Z0, 20)
    assert_allclose(ours.x, theirs.x, atol=1e-15)


def test_the_scheme_approaches_its_flow_at_order_one():
    schemes = [methods.davis_yin(0.5, h) for h in (0.04, 0.02, 0.01)]
    gaps = [gap.max() for gap in sd.compare(three(), t_end=5, schemes=schemes).gaps.values()]
    assert_allclose(-np.diff(np.log2(gaps)), 1, atol=0.03)


def test_a_reflecting_scheme_converges_on_a_skew_c_where_davis_yin_does_not():
    solution, lam = np.array([0.5, -0.4]), 0.1
    offset = -0.3 * np.sign(solution) - R @ solution
    problem = three(op.Linear(R, offset))
    run = sd.iterate(Reflecting(lam), problem, steps=20_000, tol=1e-10)
    z = np.array(Z0)
    w = w_prev = shrink(z, 0.3 * lam)
    for row in run.z[:200]:
        assert_allclose(row, z, atol=1e-13)
        x = shrink(z, 0.3 * lam)
        w, w_prev = np.clip(2 * x - z - lam * (R @ (2 * w - w_prev) + offset), -1, 1), w
        z = z + w - x
    assert run.status == "converged"
    assert_allclose(run.x[-1], solution, atol=1e-9)
    assert_allclose(sd.lyapunov(run).solution, solution, atol=1e-13)
    plain = sd.compare(problem, lam=lam, t_end=500)
    assert plain["Davis–Yin"].residual[-1] > 0.1
    for result in (plain.flow, plain["Davis–Yin"]):
        with pytest.raises(ValueError, match="only for a cocoercive C"):
            sd.lyapunov(result)
    with pytest.raises(ValueError, match="not known to be cocoercive. Pass lam"):
        sd.compare(problem)


def test_a_method_without_c_refuses_and_names_those_with_it():
    names = "DavisYinFlow and methods.davis_yin"
    with pytest.raises(ValueError, match=names):
        sd.iterate(methods.douglas_rachford(0.5), three(), steps=1)
    with pytest.raises(ValueError, match=names):
        sd.integrate(sd.DRFlow(0.5), three(), t_end=1)
    with pytest.raises(ValueError, match=names):
        sd.sweep(methods.douglas_rachford(0.5), three(), over={"lam": [0.1, 0.2]}, steps=1)
    with pytest.raises(ValueError, match="C = .* is set-valued"):
        three(op.L1Norm())


@pytest.mark.parametrize("known", [None, [1, -0.7]])
def test_v_measures_from_the_fixed_point_and_obeys_the_stated_inequality(known):
    lam, h, L, fixed = 0.5, 0.8, np.linalg.norm(M, 2), np.array([1.15, -0.85])
    comparison = sd.compare(three(solution=known), lam=lam, h=h, t_end=8)
    for result in (comparison.flow, comparison["Davis–Yin"]):
        energy = sd.lyapunov(result)
        assert energy.holds
        assert energy.note is None
        assert_allclose(energy.values, ((result.z - fixed) ** 2).sum(1), atol=1e-13)
    fall = ((2 - lam * L / 2) / h - 1) * (np.diff(result.z, axis=0) ** 2).sum(1)
    assert_allclose(energy.slack, -np.diff(energy.values) - fall, atol=1e-13)


def test_the_inequality_is_tight_and_the_bound_sharp():
    # x⁺ = (1 − hλ)x. At λ = 2 the inequality is an equation, and past λ = 2(2 − h) at h = 1 the run grows.
    problem = sd.Inclusion(op.Zero(), op.Zero(), [0.0], C=op.Linear(1.0), x0=[1.0])
    assert_allclose(
        sd.lyapunov(sd.iterate(methods.davis_yin(2.0, 0.3), problem, steps=5)).slack, 0, atol=1e-15
    )
    with pytest.warns(UserWarning, match=r"λ < 2\(2 − h\)/L = 2,"):
        run = sd.iterate(methods.davis_yin(2.1), problem, steps=5)
    energy = sd.lyapunov(run)
    assert not energy.holds
    assert (energy.slack > 0).all()


def test_a_zero_of_a_and_b_alone_is_no_solution():
    run = sd.iterate(methods.davis_yin(0.5), three(solution=[0, 0]), steps=3)
    with pytest.raises(ValueError, match="solution= is not one"):
        sd.lyapunov(run)


@pytest.mark.parametrize("kind", ["tiny", "huge", "ill-conditioned", "skew"])
def test_the_search_needs_nothing_of_c_but_monotonicity(kind):
    rng = np.random.default_rng(1)
    G = rng.standard_normal((30, 30))
    Q = np.linalg.qr(G)[0]
    K = {
        "tiny": 1e-4 * G @ G.T,
        "huge": 1e5 * G @ G.T,
        "ill-conditioned": Q * np.logspace(-3, 3, 30) @ Q.T,
        "skew": G - G.T,
    }[kind]
    problem, solution = planted(K, rng)
    energy = sd.lyapunov(sd.iterate(Reflecting(0.1 / problem.C.lipschitz), problem, steps=3))
    assert energy.note is None
    assert_allclose(energy.solution, solution, atol=1e-8)


def test_linearize_gives_the_rate():
    # At the solution x₁ is held by the box, and x₂ moves by 1 − λM₂₂.
    assert sd.linearize(methods.davis_yin(0.25), three()).rate == pytest.approx(0.75)
    assert sd.linearize(sd.DavisYinFlow(0.25), three()).rate == pytest.approx(np.exp(-0.25))


def test_linearize_refuses_an_anchor_whose_eigenvalue_would_pass_for_the_rate():
    class Anchored(sd.Flow):
        def equation(self, A, B, x0, x, dx):
            return dx, x0 - x - B(x)

    for method in (Anchored(), sd.discretize(Anchored(), h=0.1)):
        with pytest.raises(ValueError, match="depends on its start x0"):
            sd.linearize(method, sd.Inclusion(op.Zero(), op.Linear(M), [0, 0]))


def test_sweeps_over_lam_and_over_c():
    problems, lams = [three(op.Linear(M, [-4, v])) for v in (0.5, 0.1)], [0.2, 0.4]
    grid = sd.sweep(methods.davis_yin(0.5), problems, over={"lam": lams}, steps=200, tol=1e-10)
    assert (grid.status == "converged").all()
    assert_allclose(grid.x, [[[1, -0.7], [1, -0.3]]] * 2, atol=1e-9)
    assert_allclose(grid.rate, [[0.8] * 2, [0.6] * 2], rtol=0.02)


def test_compare_from_a_later_time_is_the_same_comparison_shifted():
    early, late = (sd.compare(three(), h=0.1, t0=t0, t_end=t0 + 0.7) for t0 in (0, 10_000.1))
    assert "lam=0.453) from t = 10000.1 up to t = 10000.8" in repr(late)
    assert_allclose(late["Davis–Yin"].t, 10_000.1 + 0.1 * np.arange(8), rtol=1e-15)
    assert_allclose(late.gaps["Davis–Yin"], early.gaps["Davis–Yin"], atol=1e-8)
    curves = [
        sd.plots.residual(c, Figure().subplots(), against="evaluations").lines[0] for c in (early, late)
    ]
    assert_allclose(curves[1].get_xdata(), curves[0].get_xdata(), atol=1e-8)
    with pytest.raises(ValueError, match="start at t0=50; choose a later end"):
        sd.compare(three(), t0=50)
    with pytest.raises(ValueError, match="more than t_end − t0 = 0.5"):
        sd.compare(three(), t0=39.5)


def test_a_saved_run_keeps_c_and_its_start_and_goes_on(tmp_path):
    scheme = methods.davis_yin(0.5, 0.5)
    whole, part = (sd.iterate(scheme, three(), steps=steps, t0=3) for steps in (10, 4))
    sd.save(part, tmp_path / "run.npz")
    loaded = sd.load(tmp_path / "run.npz")
    assert "C = Linear" in repr(loaded.problem)
    assert sd.lyapunov(loaded).holds
    assert_allclose(loaded.residual, whole.residual[:5])
    joined = sd.iterate(scheme, three(), loaded, steps=6)
    assert_allclose(joined.t, 3 + 0.5 * np.arange(11))
    assert_allclose(joined.z, whole.z)
    assert joined.stats == whole.stats
    with pytest.raises(ValueError, match="another problem"):
        sd.iterate(scheme, three(op.Linear(M, -c)), loaded, steps=6)


def test_a_field_or_a_held_point_named_c_keeps_its_meaning():
    class Field(sd.Scheme):
        C: float

        def step(self, A, B, x):
            return dict(x=A.resolvent(x - self.C * B(x), self.C))

    class Held(sd.Scheme):
        def start(self, A, B, x):
            return dict(C=0 * x)

        def step(self, A, B, x, C):
            return dict(x=A.resolvent(x - 0.25 * B(x), 0.25), C=C + x)

    two = sd.Inclusion(op.Box(-1, 1), op.Linear(M, c), x0=Z0)
    expected = sd.iterate(methods.forward_backward(0.25), two, steps=5).x
    for scheme in (Field(0.25), Held()):
        run = sd.iterate(scheme, two, steps=5)
        assert_allclose(run.x, expected)
        with pytest.raises(ValueError, match="does not take"):
            sd.iterate(scheme, sd.Inclusion(two.A, two.B, C=two.B), Z0, 5)
    assert_allclose(run.states["C"][-1], expected[:-1].sum(0))
