"""Flows with several unknowns, and the schemes that they give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import close, scipy_path

import shadowdr as sd
from shadowdr import methods
from shadowdr import operators as op

K = np.array([[1.0, 2.0], [0.0, 1.0]])
START = ([3, -1], [0.5, 0])
SADDLE = sd.Saddle(op.L1Norm(), op.Box(-1, 1), K, x0=START)
Q = np.diag([1, 0.1])
BOWL = sd.Inclusion(op.Zero(), op.Quadratic(Q), x0=[1, 1], solution=[0, 0])
ROW = np.array([[1.0, 2.0]])


class Coupled(sd.Flow):
    tau: float
    sigma: float

    def equation(self, g, f_star, K, u, v, du, dv):
        p = g.resolvent(u - self.tau * K.adjoint(v), self.tau)
        q = f_star.resolvent(v + self.sigma * K(p), self.sigma)
        return [(du, p - u), (dv - self.sigma * K(du), q - v)]


class Hamiltonian(sd.Flow):
    gamma: float = 0.0

    def start(self, A, B, x):
        return dict(p=0 * x)

    def equation(self, A, B, x, p, dx, dp):
        return [(dx, p), (dp, -B(x) - self.gamma * p)]

    def lyapunov(self, s, solution):
        return s.B.value(s.x) + jnp.sum(s.p**2) / 2

    def dissipation(self, s, solution):
        return self.gamma * jnp.sum(s.dx**2) / 2


class Uzawa(sd.Flow):
    """Arrow, Hurwicz and Uzawa's flow for the constraint ROW·x = 1, whose multiplier is one number."""

    def start(self, A, B, x):
        return dict(m=jnp.zeros(1))

    def equation(self, A, B, x, m, dx, dm):
        return [(dx, -B(x) - ROW.T @ m), (dm, ROW @ x - 1)]


class HessianDamped(sd.Flow):
    """Alvarez, Attouch, Bolte and Redont's ẍ + αẋ + β∇²f(x)ẋ + ∇f(x) = 0, written without the Hessian."""

    alpha: float
    beta: float

    def start(self, A, B, x):
        return dict(w=-(self.beta**2) * B(x) + (1 - self.alpha * self.beta) * x)

    def equation(self, A, B, x, w, dx, dw):
        shared = (1 / self.beta - self.alpha) * x - w / self.beta
        return [(dx + self.beta * B(x), shared), (dw, shared)]


class Relativistic(sd.Flow):
    """Maddison and others' Hamiltonian descent, with a kinetic energy that bounds the speed."""

    def start(self, A, B, x):
        return dict(p=0 * x)

    def equation(self, A, B, x, p, dx, dp):
        return [(dx, p / jnp.sqrt(1 + p @ p)), (dp, -B(x) - p / 2)]


@pytest.mark.parametrize(
    ("flow", "end"),
    [
        (Coupled(0.25, 0.5), (1.7875088, -0.7492095, 0.6722878, -0.8745295)),
        (sd.ShadowPDFlow(0.25, 0.5), (1.7875088, -0.7492095, 0.6722878, -0.8745295)),
        (sd.PDHGFlow(0.25, 0.5), (1.7850201, -0.7425756, 0.6870698, -0.9230056)),
    ],
)
def test_the_primal_dual_flows_have_their_known_values(flow, end):
    close(sd.integrate(flow, SADDLE, t_end=3).x[-1], end, 1e-7)


def test_a_users_system_prints_and_its_forward_step_is_the_papers():
    flow = Coupled(0.25, 0.5)
    assert flow.formula().splitlines() == [
        "p = prox_τg(u − τK*(v))",
        "u̇ = p − u",
        "v̇ − σK(u̇) = prox_σf*(v + σK(p)) − v",
    ]
    scheme = sd.discretize(flow)
    assert scheme.formula() == methods.shadow_pd().formula()
    run = sd.iterate(scheme, SADDLE, steps=3)
    close(run.u[3], (231 / 128, -25 / 32))
    close(run.v[3], (93 / 128, -59 / 64))


def test_mixed_stencils_hold_on_the_iterates():
    h = 0.5
    run = sd.iterate(sd.discretize(Coupled(0.25, 0.5), u="forward", v="backward", h=h), SADDLE, steps=6)
    pulled = run.u - 0.25 * run.v @ K
    p = np.sign(pulled) * np.maximum(abs(pulled) - 0.25, 0)
    q = np.clip(run.v + 0.5 * p @ K.T, -1, 1)
    du = np.diff(run.u, axis=0) / h
    dv = np.diff(run.v, axis=0) / h
    close(du, (p - run.u)[:-1], 1e-12)
    close(dv[:-1] - 0.5 * du[1:] @ K.T, (q - run.v)[1:-1], 1e-11)


@pytest.mark.parametrize("linear", [True, False])
def test_forward_in_x_and_backward_in_p_is_symplectic_euler(linear):
    class Opaque(Hamiltonian):
        def equation(self, A, B, x, p, dx, dp):
            return [(dx, jnp.asarray(p)), (dp, -B(x))]

    flow = Hamiltonian() if linear else Opaque()
    run = sd.iterate(sd.discretize(flow, x="forward", p="backward", h=0.3), BOWL, steps=20)
    x, p = np.ones(2), np.zeros(2)
    for _ in range(20):
        x = x + 0.3 * p
        p = p - 0.3 * Q @ x
    close(run.x[-1], x, 1e-12)
    close(run.states["p"][-1], p, 1e-12)


def test_backward_in_all_is_one_inner_solve():
    run = sd.iterate(sd.discretize(Hamiltonian(0.5), "backward", h=0.3), BOWL, steps=4)
    field = np.block([[np.zeros((2, 2)), np.eye(2)], [-Q, -0.5 * np.eye(2)]])
    end = np.linalg.matrix_power(np.linalg.inv(np.eye(4) - 0.3 * field), 4) @ [1, 1, 0, 0]
    close(run.x[-1], end[:2], 1e-12)


@pytest.mark.parametrize(
    ("flow", "field", "start"),
    [
        (Uzawa(), lambda s: np.r_[-Q @ s[:2] - ROW[0] * s[2], ROW @ s[:2] - 1], [1, 1, 0]),
        (
            HessianDamped(0.5, 2),
            lambda s: np.r_[s[2:], -0.5 * s[2:] - 2 * Q @ s[2:] - Q @ s[:2]],
            [1, 1, 0, 0],
        ),
        (
            Relativistic(),
            lambda s: np.r_[s[2:] / np.hypot(1, np.hypot(*s[2:])), -Q @ s[:2] - s[2:] / 2],
            [1, 1, 0, 0],
        ),
    ],
)
def test_systems_from_papers_agree_with_scipy(flow, field, start):
    path = sd.integrate(flow, BOWL, t_end=5)
    close(path.x, scipy_path(field, start, path.t)[:, :2], 1e-7)


def test_a_derivative_may_stand_under_a_linear_map():
    class ADMMFlow(sd.Flow):
        def equation(self, g, f_star, K, u, v, du, dv):
            return [(K.adjoint(K(du)), -g(u) - K.adjoint(v)), (dv - K(du), K(u) - f_star(v))]

    class Massive(sd.Flow):
        def equation(self, A, B, x, dx):
            return K.T @ K @ dx, -B(x)

    saddle = sd.Saddle(op.Linear(1.0, [-3, 2]), op.Linear(1.0), K, x0=([3, -1], [1, -1]))
    close(sd.integrate(ADMMFlow(), saddle, t_end=1).u[-1], (2.7888702, -1.1565417), 1e-7)
    whole = sd.Inclusion(op.Zero(), op.Linear(np.eye(2) + K.T @ K, [-3, 2]))
    close(sd.integrate(Massive(), whole, [3, -1], 1).x[-1], (2.7888702, -1.1565417), 1e-7)


def test_a_system_has_a_v_goes_on_from_a_file_sweeps_and_differentiates(tmp_path):
    flow = Hamiltonian(0.5)
    whole = sd.integrate(flow, BOWL, t_end=4)
    close(sd.lyapunov(whole).slack, 0, 1e-13)
    sd.save(sd.integrate(flow, BOWL, t_end=1), tmp_path / "half.npz")
    close(sd.integrate(flow, BOWL, sd.load(tmp_path / "half.npz"), 4).x[-1], whole.x[-1], 1e-8)
    ends = sd.sweep(flow, BOWL, t_end=4, over=dict(gamma=[0.499, 0.5, 0.501])).x
    close(ends[1], whole.x[-1], 1e-7)
    slope = jax.grad(lambda gamma: sd.integrate(Hamiltonian(gamma), BOWL, t_end=4).x[-1, 0])(0.5)
    close(slope, (ends[2, 0] - ends[0, 0]) / 0.002, 1e-4)


def test_passing_through_the_solution_with_momentum_is_not_converging():
    spring = sd.Inclusion(op.Zero(), op.Linear(1.0), x0=[1.0])
    assert sd.integrate(Hamiltonian(), spring, t_end=60, tol=0.05).status == "max_steps"
    assert sd.integrate(Hamiltonian(0.5), spring, t_end=60, tol=0.05).status == "converged"


def flow_with(equation, start=lambda self, A, B, x: dict(w=x)):
    return type("Mine", (sd.Flow,), dict(equation=equation, start=start))()


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (flow_with(lambda self, A, B, x, w, dx, dw: (dx, w - B(x))), "returns 1 for the 2 unknowns x, w"),
        (flow_with(lambda self, A, B, x, w, dx, dw: (dx, jnp.sin(w) - B(x))), "no equation for dw"),
        (flow_with(lambda self, A, B, x, w, dx: (dx, w - B(x))), "needs its derivative, dw"),
        (flow_with(lambda self, A, B, x, q, dx, dq: [(dx, q), (dq, -B(x))]), "'q', which has no first value"),
        (flow_with(lambda self, A, B, w, dw: (dw, -B(w))), "must take x; or define answer"),
        (
            flow_with(
                lambda self, A, B, x, w, dx, dw: [(dx, w - B(x)), (dw, -w)],
                lambda self, A, B: dict(w=np.ones(3)),
            ),
            r"w has shape \(3,\)",
        ),
    ],
)
def test_mistakes_are_named(flow, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sd.integrate(flow, BOWL, t_end=1)


def test_a_stencil_for_no_unknown_is_refused():
    with pytest.raises(ValueError, match="unknown of Hamiltonian: 'q'"):
        sd.discretize(Hamiltonian(), q="backward")
