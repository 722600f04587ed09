"""Operators that are not monotone: what is computed, what is refused, and what is no longer claimed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from known import BOX, R, close, scipy_path
from peers import pyproximal

import shadowdr as sd
from discretizations import solutions
from shadowdr import methods, plots
from shadowdr import operators as op
from shadowdr.analysis import outlines

pytestmark = pytest.mark.filterwarnings("error")
CIRCLE, DR = sd.problems.circle_and_line(), methods.douglas_rachford(1)
RIGHT = np.array([0.75**0.5, 0.5])
SINE = op.Custom(jnp.sin, lipschitz=1, monotone=False)


@pytest.fixture(autouse=True)
def no_search(monkeypatch):
    monkeypatch.setattr(solutions, "reference", lambda run: pytest.fail("a solution was searched for"))


def move(z):
    return np.array([z[0], -z[1]]) / np.hypot(*z) + [-z[0], 0.5]


@pytest.mark.parametrize("s", [1e-8, 1.0, 1e8])
def test_sphere(s):
    center, unit = s * np.array([1.0, -2.0]), np.array([0.6, 0.8])
    sphere = op.Sphere(2 * s, center=center)
    for distance in (0.5, 5):
        close(sphere.resolvent(center + distance * s * unit) / s, [2.2, -0.4])
    close(sphere.resolvent(center) / s, [3, -2])
    close(op.Sphere(s, [0, 0]).resolvent(1e-200 * unit) / s, unit)
    assert [sphere.value(center + r * s * unit) for r in (0, 1.999999, 2, 2.000001)] == [
        np.inf,
        np.inf,
        0,
        np.inf,
    ]
    close(jax.jacrev(sphere.resolvent)(center + 5 * s * unit), 0.4 * (np.eye(2) - np.outer(unit, unit)))
    assert not jax.jacrev(sphere.resolvent)(center).any()


def test_the_mark_passes_through_the_calculus():
    S = op.Sphere()
    built = [2 * S, S + 1, S.plus(3), S.translated(1), S.composed(R), op.Product([op.Box(), S], [1, 2])]
    built += [SINE + op.Quadratic(np.eye(2)), SINE + op.Linear(0.5), op.Gradient(jnp.sum, monotone=False)]
    built += [
        op.Custom.from_numpy(np.sin, monotone=False),
        op.from_pyproximal(pyproximal.L0(), monotone=False),
    ]
    for T in built:
        assert T.monotone is False
        assert T.mu == 0
    assert (2 * op.Ball()).monotone
    for refused in (S.inverse, lambda: op.Intersection(op.Box(), 2 * S), lambda: sd.Saddle(K=R, f=S)):
        with pytest.raises(ValueError, match="is not (monotone|convex)"):
            refused()
    with pytest.raises(ValueError, match="mu claims"):
        op.Custom(jnp.sin, mu=1, monotone=False)
    # On the sphere ‖x‖² is constant, so only the tilt matters.
    close((3 * S).plus(7, [1, 0]).resolvent([5, 4], 2), [0.6, 0.8])


@pytest.mark.parametrize("wrap", [np.array, scipy.sparse.csr_array, lambda M: lambda x: M @ x])
def test_an_unchecked_matrix_gets_no_theorem(wrap):
    B = op.Linear(wrap(R - 0.1 * np.eye(2)), check=False)
    assert not B.monotone
    run = sd.iterate(methods.extragradient(0.5), sd.Inclusion(op.Zero(), B), [1, 1], 3)
    with pytest.raises(ValueError, match="B is not monotone"):
        sd.lyapunov(run)


def test_an_unchecked_array_is_what_it_is():
    assert op.Linear(R, check=False).monotone
    assert not op.Quadratic(-1, check=False).monotone
    M = R - 0.1 * np.eye(2)
    inverse = op.Linear(M, check=False).inverse()
    assert not inverse.monotone
    close(inverse.resolvent([1, 2]), np.linalg.solve(np.eye(2) + np.linalg.inv(M), [1, 2]))


def test_sampling_spares_only_monotonicity():
    assert sd.check_operator(op.Sphere(), 2)
    assert sd.check_operator(SINE, 2)
    wrong = op.Custom(lambda x: -x, lambda v, lam: v / (1 + lam), 1, monotone=False)
    assert sd.check_operator(wrong, 2).violated == "root"


def test_a_concave_function_is_probed_without_a_warning():
    T = op.Custom(lambda x: -x, lambda v, lam: v / (1 - lam), value=lambda x: -x @ x / 2, monotone=False)
    close(T.resolvent([1, 2], 0.5), [2, 4])


def test_circle_and_line():
    comparison = sd.compare(CIRCLE)
    z = comparison["DR"].z
    close(np.diff(z, axis=0), [move(row) for row in z[:-1]])
    close(comparison.flow.z, scipy_path(move, CIRCLE.z0, comparison.flow.t), 1e-7)
    assert "B is not monotone" in str(comparison)
    assert "holds" not in str(comparison)
    assert "no V: B is not monotone" in [text.get_text() for text in comparison.plot().legends[0].get_texts()]


def test_only_a_solution_is_converged():
    def run(height, z0):
        return sd.iterate(DR, sd.problems.circle_and_line(height), z0=z0, steps=2000, tol=1e-10)

    assert run(0.5, [-3, 1]).status == "converged"
    close(run(0.5, [-3, 1]).x[-1], RIGHT * [-1, 1], 1e-9)
    assert run(0.5, [0, 1.2]).status == run(1.001, [1, 1]).status == "max_steps"


def test_a_flow_that_slides_says_so():
    # On the axis, z falls at the speed 1/2 to the center, and is pushed back to it from below.
    with pytest.warns(UserWarning, match="no classical solution"):
        path = sd.integrate(sd.ShadowFlow(1), CIRCLE, z0=[0, 1], t_end=40)
    assert path.status == "max_steps"
    assert 1.9 < path.t[-1] < 2.1


def test_no_theorem_is_cited():
    run = sd.iterate(methods.shadow_dr(0.9), sd.Inclusion(op.Sphere(), BOX.B), [2, 1], 5)
    third = sd.iterate(methods.davis_yin(5), sd.Inclusion(BOX.A, BOX.B, C=SINE), [2, 1], 5)
    for name, result in dict(A=run, C=third).items():
        with pytest.raises(ValueError, match=f"{name} is not monotone"):
            sd.lyapunov(result)
    with pytest.raises(ValueError, match="solution="):
        sd.linearize(DR, CIRCLE)
    known = sd.Inclusion(CIRCLE.A, CIRCLE.B, RIGHT)
    step = np.diag([1, -1]) @ (np.eye(2) - np.outer(RIGHT, RIGHT)) + np.diag([0, 1])
    close(sd.linearize(DR, known).rate, np.abs(np.linalg.eigvals(step)).max(), 1e-12)


class Descent(sd.Scheme):
    lam: float

    def step(self, A, B, x):
        return A.resolvent(x - self.lam * B(x), self.lam)

    def lyapunov(self, s, solution):
        return s.B.value(s.x)

    def dissipation(self, s, new, solution):
        return (1 / self.lam - s.B.lipschitz) / 2 * jnp.sum((new.x - s.x) ** 2)


def test_hard_thresholding_with_its_own_v(tmp_path):
    def sparsest(v, lam):
        return v.at[jnp.argsort(jnp.abs(v))[:-10]].set(0)

    M, planted = np.random.default_rng(0).standard_normal((400, 1000)) / 20, 1.0 * (np.arange(1000) < 10)
    problem = sd.Inclusion(op.Custom(resolvent=sparsest, monotone=False), op.LeastSquares(M, M @ planted))
    run = sd.iterate(Descent(0.14), problem, np.zeros(1000), 1000, tol=1e-10)
    close(run.x[-1], planted, 1e-9)
    sd.save(run, tmp_path / "run.npz")
    energy = sd.lyapunov(sd.load(tmp_path / "run.npz"))
    assert run.status == "converged"
    assert energy.holds
    assert energy.solution is None
    close(energy.values, np.sum(((run.x - planted) @ M.T) ** 2, axis=1) / 2, 1e-12)


class Speed(sd.DRFlow):
    def lyapunov(self, s, solution):
        return s.residual**2


class Distance(sd.DRFlow):
    def lyapunov(self, s, solution):
        return jnp.sum((s.z - solution.z) ** 2)


def test_a_v_without_a_solution_on_convex_sets_that_do_not_meet():
    path = sd.integrate(Speed(1), sd.Inclusion(CIRCLE.A, op.Ball(0.25)), z0=[2, 1], t_end=5)
    assert sd.lyapunov(path).holds
    assert sd.lyapunov(path).values[-1] >= 0.25**2


def test_a_v_that_reads_the_solution_takes_it_as_given():
    def energy(solution):
        return sd.lyapunov(
            sd.integrate(Distance(1), sd.Inclusion(CIRCLE.A, CIRCLE.B, solution), z0=[1, 1], t_end=9)
        )

    close(energy(RIGHT).values[0], np.sum((1 - RIGHT) ** 2))
    assert not energy(RIGHT * [-1, 1]).holds
    for solution, remedy in ((None, "as solution="), ([3, 3], "Check solution=")):
        with pytest.raises(ValueError, match=remedy):
            energy(solution)


def test_outlines_of_users_sets():
    sites = np.array([[0.0, 0.0], [0.02, 0.0], [1.0, 2.0]])

    def nearest(v, lam):
        return jnp.asarray(sites)[jnp.argmin(jnp.sum((sites - v) ** 2, axis=1))]

    def ring(v, lam):
        return v * jnp.clip(r := jnp.linalg.norm(v), 1, 2) / r

    problem = sd.Inclusion(*(op.Custom(resolvent=f, monotone=False) for f in (nearest, ring)))
    dots, loops = map(outlines.pieces, outlines.outlines(sd.iterate(DR, problem, z0=[3, 1], steps=3)))
    close(np.concatenate(dots), sites)
    for loop, radius in zip(loops, (2, 1), strict=True):
        close(np.hypot(*loop.T), radius)
        close(np.hypot(*np.diff(loop, axis=0).T).sum(), 2 * np.pi * radius, 1e-3)
    (pair,) = outlines.outlines(sd.iterate(DR, sd.Inclusion(op.L1Norm(), op.Sphere(2)), z0=[3], steps=3))
    close(np.concatenate(outlines.pieces(pair)), [[-2], [2]])


def test_each_set_in_a_list_has_its_outline():
    problem = sd.Inclusion([op.Ball(1), op.L1Norm(), op.Ball(2, [1, 0])], x0=[3, 1])
    small, large = outlines.outlines(sd.iterate(methods.malitsky_tam(1, 0.5), problem, steps=2))
    close(np.hypot(*small.T), 1)
    close(np.hypot(*(large - [1, 0]).T), 2)


def test_the_outline_of_a_cross_cuts_no_corner():
    cross = op.Custom(resolvent=lambda v, lam: v.at[jnp.argmin(jnp.abs(v))].set(0), monotone=False)
    (loop,) = outlines.outlines(sd.iterate(DR, sd.Inclusion(op.Zero(), cross), z0=[3, 1], steps=1))
    assert np.abs(loop[1:] + loop[:-1]).min(1).max() < 0.05


def test_the_plane_shows_z_and_both_sets():
    run = sd.iterate(DR, sd.problems.circle_and_line(9), steps=5)
    low, high = plots.phase(run).get_ylim()
    assert low < -1
    assert high > 9
    ax = run.plot("phase", of="z")
    close(ax.lines[0].get_xydata(), run.z)
    assert ax.get_xlabel() == "$z_{1}$"
    assert not ax.patches
