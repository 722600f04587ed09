import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, Q, R, close, fitted_order, scipy_path

import shadowdr as sd
from shadowdr import methods, problems
from shadowdr import operators as op

ROTATION = problems.rotation()


def B(x):
    return R @ x + Q


def P(v):
    return np.clip(v, -1, 1)


@pytest.mark.parametrize(
    ("flow", "method", "x_at_5", "x3"),
    [
        (sd.ReflectedFlow, methods.forward_reflected_backward, (-0.1254494940, 0.9766182659), (3 / 16, 1)),
        (sd.TsengFlow, methods.tseng, (-0.1584814114, 0.8856861304), (3 / 16, 933 / 1024)),
        (sd.ForwardBackwardFlow, methods.forward_backward, (-0.1098759186, 0.9983155133), (1 / 4, 1)),
    ],
)
def test_known_values_and_order_one(flow, method, x_at_5, x3):
    close(sd.integrate(flow(0.25), BOX, X0, 5).x[-1], x_at_5, 1e-8)
    close(sd.iterate(method(0.25), BOX, X0, 3).x[3], x3)
    assert fitted_order(lambda h: method(0.25, h), flow(0.25)) == pytest.approx(1, abs=0.05)


def test_the_methods_without_a_flow():
    x_prev = reflected = extra = X0
    for _ in range(9):
        reflected, x_prev = P(reflected - 0.25 * B(2 * reflected - x_prev)), reflected
        extra = P(extra - 0.25 * B(P(extra - 0.25 * B(extra))))
    close(sd.iterate(methods.projected_reflected_gradient(0.25), BOX, X0, 9).x[-1], reflected)
    close(sd.iterate(methods.extragradient(0.25), BOX, X0, 9).x[-1], extra)


def test_the_gradient_flow():
    flow, free = sd.GradientFlow(), sd.Inclusion(op.Zero(), BOX.B)
    close(np.linalg.norm(sd.integrate(flow, ROTATION, t_end=10).x, axis=1), 1, 1e-9)
    for stencil, power in (("forward", 1), ("backward", -1)):
        run = sd.iterate(sd.discretize(flow, x=stencil, h=0.5), ROTATION, steps=8)
        close(np.linalg.norm(run.x, axis=1), 1.25 ** (power * np.arange(9) / 2))
        assert fitted_order(lambda h, s=stencil: sd.discretize(flow, s, h=h), flow, free) == pytest.approx(
            1, abs=0.05
        )
    for refused in (
        lambda: sd.integrate(flow, BOX, t_end=1),
        lambda: sd.iterate(sd.discretize(flow), BOX, steps=1),
    ):
        with pytest.raises(ValueError, match="no A in it"):
            refused()


def test_without_a_reflected_is_shadow():
    close(
        *(sd.integrate(flow(0.4), ROTATION, t_end=10).x for flow in (sd.ReflectedFlow, sd.ShadowFlow)), 1e-9
    )
    pair = (methods.forward_reflected_backward, methods.shadow_dr)
    close(*(sd.iterate(method(0.3), ROTATION, steps=30, x_prev=[0, 1]).z for method in pair))


def test_the_reflected_flow_far_beyond_a_plain_contraction():
    """Its velocity, by trying every face of the box."""

    def field(x, lam=20):
        for face in np.ndindex(3, 3):
            free, bound = np.array(face) == 1, np.array(face) - 1.0
            matrix = np.eye(2) + lam * R * free[:, None]
            dx = np.linalg.solve(matrix, np.where(free, -lam * B(x), bound - x))
            if np.allclose(x + dx, P(x - lam * (B(x) + R @ dx)), rtol=0, atol=1e-12):
                return dx
        raise AssertionError

    ts = np.linspace(0, 3, 7)
    close(sd.integrate(sd.ReflectedFlow(20), BOX, X0, ts=ts).x, scipy_path(field, X0, ts), 1e-7)


def test_the_reflected_flow_reports_what_it_cannot_do():
    with pytest.warns(
        UserWarning, match="inner solve failed"
    ):  # here ẋ = clip(x + 2ẋ + 2x) − x has several roots
        path = sd.integrate(
            sd.ReflectedFlow(1), sd.Inclusion(op.Box(0, np.inf), op.Linear(-1, check=False)), 1.0, 1
        )
    assert path.status == "inner_solve_failed"
    with pytest.raises(ValueError, match="derivative of B"):
        sd.integrate(sd.ReflectedFlow(1), problems.kink(), t_end=1)


def test_reflection_matters_on_the_rotation():
    def status(method):
        return sd.iterate(method(0.3), ROTATION, steps=5000, tol=1e-9).status

    assert status(methods.forward_backward) == "diverged"
    reflected = (methods.shadow_dr, methods.forward_reflected_backward, methods.projected_reflected_gradient)
    assert {status(method) for method in reflected} == {"converged"}


@pytest.mark.parametrize(
    ("scheme", "problem", "bound"),
    [
        (methods.forward_reflected_backward(0.5), BOX, r"1/\(2L\) = 0.5"),
        (methods.tseng(1), BOX, "1/L = 1"),
        (methods.extragradient(1), BOX, "1/L = 1"),
        (methods.projected_reflected_gradient(0.42), BOX, "0.414214"),
        (methods.douglas_rachford(1, h=2), BOX, "h < 2"),
        (methods.forward_backward(1), problems.lasso(), "2/L"),
    ],
)
def test_each_bound_warns(scheme, problem, bound):
    with pytest.warns(UserWarning, match=bound):
        sd.iterate(scheme, problem, steps=1)


def test_a_speed_changes_only_the_clock():
    flow = sd.DRFlow(0.25, theta=lambda t: 2 * t / 5)  # ∫θ over [0, 5] is 5
    path = sd.integrate(flow, BOX, X0, 5)
    close(path.x[-1], [-0.0533499331, 0.9007322002], 1e-8)
    assert sd.lyapunov(path).holds
    assert fitted_order(lambda h: sd.discretize(flow, h=h), flow) == pytest.approx(1, abs=0.1)
    relaxed = sd.iterate(sd.discretize(sd.DRFlow(0.25, theta=1.5)), BOX, X0, 9)
    close(relaxed.z, sd.iterate(methods.douglas_rachford(0.25, h=1.5), BOX, X0, 9).z)


def test_a_step_that_varies_in_time():
    def lam(t):
        return 0.2 + 0.1 * jnp.sin(t)

    def field(state):  # the time is its last entry
        z, step = state[:2], 0.2 + 0.1 * np.sin(state[2])
        x = np.linalg.solve(np.eye(2) + step * R, z - step * Q)
        return np.append(P(2 * x - z) - x, 1)

    ts = np.linspace(0, 5, 6)
    path = sd.integrate(sd.ShadowFlow(lam), BOX, X0, ts=ts)
    close(path.z, scipy_path(field, np.append(X0 + 0.2 * B(X0), 0), ts)[:, :2], 1e-8)
    close(path.lam, lam(ts))
    for method, flow in ((methods.shadow_dr, sd.ShadowFlow), (methods.tseng, sd.TsengFlow)):
        assert fitted_order(lambda h, m=method: m(lam, h), flow(lam)) == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="No theorem"):
        sd.lyapunov(path)
    with pytest.raises(ValueError, match=r"lam\(2\) must be positive"):
        sd.integrate(sd.TsengFlow(lambda t: 1 - t), BOX, X0, 2)


def test_inertia_goes_inside_the_resolvent():
    x = x_prev = X0
    for _ in range(9):
        x, x_prev = 0.5 * x + 0.5 * P(x - 0.25 * B(x) + 0.2 * (x - x_prev)) - 0.25 * R @ (x - x_prev), x
    run = sd.iterate(methods.shadow_dr(0.25, h=0.5, inertia=0.2), BOX, X0, 9)
    close(run.x[-1], x)
    energy = sd.lyapunov(sd.iterate(methods.shadow_dr(0.25, inertia=0.2), BOX, X0, 9))
    assert energy.holds
    assert energy.source.startswith("the prover")


def test_the_second_order_flow_and_its_scheme():
    def pull(z):
        x = np.linalg.solve(np.eye(2) + 0.25 * R, z - 0.25 * Q)
        return P(2 * x - z) - x

    flow, ts, z0 = sd.InertialDRFlow(0.25, 1.5), np.linspace(0, 5, 6), X0 + 0.25 * B(X0)
    exact = scipy_path(lambda s: np.append(s[2:], pull(s[:2]) - 1.5 * s[2:]), np.append(z0, [0, 1]), ts)
    close(sd.integrate(flow, BOX, X0, ts=ts, velocity=[0, 1]).z, exact[:, :2], 1e-8)
    z = z_prev = z0
    for _ in range(9):
        z, z_prev = z + (1 - 1.5 * 0.5) * (z - z_prev) + 0.25 * pull(z), z
    close(sd.iterate(methods.inertial_dr(0.25, 1.5, 0.5), BOX, X0, 9).z[-1], z)
    assert fitted_order(lambda h: methods.inertial_dr(0.25, 1.5, h), flow) == pytest.approx(1, abs=0.1)


STEEP = sd.Inclusion(op.Zero(), op.Custom(lambda x: R @ (x - 1) + x**3 - 1), x0=[5, -4])


@pytest.mark.parametrize("scheme", [methods.shadow_dr_backtracking(), methods.shadow_dr_adaptive()])
def test_line_searches_converge_where_a_fixed_step_diverges(scheme):
    assert sd.iterate(methods.shadow_dr(0.05), STEEP, steps=100).status == "diverged"
    run = sd.iterate(scheme, STEEP, steps=10_000)
    close(run.x[-1], 1, 1e-12)
    values = (run.x - 1) @ R.T + run.x**3 - 1
    close(run.x[2:], run.x[1:-1] - run.lam[2:, None] * (2 * values[1:-1] - values[:-2]), 1e-12)
    assert run.lam[-1] > 1e-3  # round-off at the solution has not shrunk it
    if "adaptive" in scheme.name:
        assert (np.diff(run.lam) <= 0).all()
        assert run.stats["B"] == 10_002
    else:
        moves, changes = (np.linalg.norm(np.diff(v[:50], axis=0), axis=1) for v in (run.x, values))
        assert (run.lam[1:50] * changes <= 0.3 * moves + 1e-12).all()
        assert run.stats["B"] > 10_002


def test_backtracking_has_a_gradient():
    def end(x0):
        return sd.iterate(methods.shadow_dr_backtracking(), STEEP, x0, 5).x[-1, 0]

    close(jax.grad(end)(X0), [(end(X0 + 1e-7 * e) - end(X0 - 1e-7 * e)) / 2e-7 for e in np.eye(2)], 1e-6)
