"""Parameters that jump, fixed steps, and every solver, eagerly and under a transformation."""

import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, close
from scipy.special import erf

import shadowdr as sd
from shadowdr import operators as op

DECAY = sd.Inclusion(op.Zero(), op.Linear(1.0), x0=[1.0])


def test_z_is_continuous_where_lam_jumps():
    def lam(t):
        return jnp.where(t < 1, 0.2, 2.0)

    for flow in (sd.ShadowFlow(lam), sd.DRFlow(lam)):  # ż = −λz/(1 + λ)
        path = sd.integrate(flow, DECAY, ts=np.linspace(0, 3, 13))
        z = 1.2 * np.exp(-np.minimum(path.t, 1) / 6 - 2 / 3 * np.maximum(path.t - 1, 0))
        close(path.z[:, 0], z, 1e-9)
        close(path.x[:, 0], z / np.where(path.t < 1, 1.2, 3), 1e-9)
    with pytest.warns(UserWarning, match="lam jumps at t = 1,.*impulse"):
        sd.integrate(sd.ReflectedFlow(lam), DECAY, t_end=3)


def pulses(start, width, height, smooth=0.0):
    """One compiled structure for all: a box of this width, and a bell of the same area times `smooth`."""
    p = jnp.array([start, width, height, smooth])

    def theta(t):
        bell = jnp.exp(-(((t - p[0]) / p[1]) ** 2)) / np.sqrt(np.pi)
        return 0.01 + p[2] * ((1 - p[3]) * ((t > p[0]) & (t < p[0] + p[1])) + p[3] * bell)

    return sd.DRFlow(1.0, theta)


@pytest.mark.parametrize(
    ("pulse", "options"),
    [
        ((30, 0.2, 20), {}),
        ((17.3, 0.006, 500), {}),  # between the saved times
        ((17.3, 0.004, 500, 1), {}),
        ((33, 1e-6, 1e6), dict(jumps=[33 + 1e-6, 33])),
        ((1e-4, 1e-5, 1e5), {}),
        ((30, 0.25, 2), dict(dt=0.125)),
        ((30.01, 0.02, 2), dict(dt=0.125, jumps=[30.01, 30.03])),
    ],
)
def test_a_pulse_is_not_stepped_over(pulse, options):
    path = sd.integrate(pulses(*pulse), DECAY, t_end=40, **options)
    assert path.status == "finished"
    close(path.x[-1], np.exp(-(0.4 + pulse[1] * pulse[2]) / 2), 2e-8)


def test_a_sweep_stops_at_a_pulse_too():
    grid = sd.sweep(pulses(30, 0.2, 20), DECAY, t_end=40, over=dict(x0=[[1.0], [2.0]]))
    close(grid.x[:, 0], np.exp(-2.2) * np.array([1, 2]), 2e-8)


def test_a_fixed_step_warns_of_what_it_steps_over():
    for pulse in ((30.01, 0.02, 2), (30.06, 0.01, 2, 1)):
        with pytest.warns(UserWarning, match="theta jumps or pulses at t = 30.0.*jumps="):
            sd.integrate(pulses(*pulse), DECAY, t_end=40, dt=0.125)


def test_the_height_of_a_pulse_has_a_gradient():
    def end(height):
        return sd.integrate(pulses(3, 0.01, height, 0.5), DECAY, t_end=4).x[-1, 0]

    area = 0.01 * (1 + erf(100)) / 2
    close(jax.grad(end)(100.0), -area / 2 * np.exp(-(0.04 + 100 * area) / 2), 1e-9)


def test_dt_is_the_step_at_any_horizon_and_after_continuing():
    def run(x0, **options):
        return sd.integrate(sd.GradientFlow(), DECAY, x0, solver=diffrax.Euler(), **options)

    close(run([1.0], ts=[1, 2, 2.25], dt=0.5).x[:, 0], [1, 1 / 4, 1 / 16, 3 / 64])
    continued = run(run([1.0], t_end=0.7, dt=0.1), t_end=1.3, dt=0.1)
    assert continued.stats["steps"] == 13
    close(continued.x[-1], 0.9**13)
    for t_end in (1e3, 1e13):
        assert run([1.0], t_end=t_end, dt=0.5, tol=1.5 * 2.0**-30).t[-1] == 15


def test_only_the_flow_can_diverge():
    def run(B, **options):
        return sd.integrate(sd.GradientFlow(), sd.Inclusion(op.Zero(), B), [1.0], 500, **options)

    euler = dict(solver=diffrax.Euler(), dt=3.0)
    with pytest.warns(UserWarning, match="dt=3 is too long for Euler"):
        assert run(op.Linear(1.0), **euler).status == "max_steps"
    assert run(op.Linear(-1.0, check=False), **euler).status == "diverged"
    with pytest.warns(UserWarning, match="not finite"):  # x = (1 − t/2)², and B is NaN beyond 0
        root = run(op.Custom(lambda x: jnp.sqrt(x) + 1e-3))
    assert root.status == "max_steps"
    assert abs(root.x[-1, 0]) < 1e-9


def test_an_implicit_solver_takes_a_fixed_step_and_numpy_code():
    cubic = sd.Inclusion(op.Zero(), op.Custom.from_numpy(lambda x: x**3))
    path = sd.integrate(sd.GradientFlow(), cubic, [1.0], 1, dt=0.05, solver=diffrax.Kvaerno5())
    close(path.x[-1], 3**-0.5, 1e-7)


def _solvers():
    for name, cls in sorted(vars(diffrax).items()):
        is_solver = inspect.isclass(cls) and issubclass(cls, diffrax.AbstractSolver)
        if is_solver and not name.startswith("Abstract") and name != "HalfSolver":
            yield cls()
    yield from (diffrax.HalfSolver(diffrax.Euler()), diffrax.HalfSolver(diffrax.ImplicitEuler()))


# The others differ from one of these only in their coefficients.
RUN = {"Heun", "Dopri8", "ImplicitEuler", "Kvaerno3", "HalfSolver", "ReversibleHeun", "LeapfrogMidpoint"}
ALIKE = {"Bosh3", "Dopri5", "Euler", "Kvaerno4", "Kvaerno5", "Midpoint", "Ralston", "Tsit5"}


@pytest.mark.parametrize("solver", [s for s in _solvers() if type(s).__name__ not in ALIKE], ids=type)
def test_each_solver_runs_or_is_refused_by_name(solver):
    name = type(solver).__name__
    options = dict(t_end=1, solver=solver, rtol=1e-7, atol=1e-7, dt=1e-3 if "Leapfrog" in name else None)
    if name in RUN:
        close(sd.integrate(sd.GradientFlow(), DECAY, **options).x[-1], np.exp(-1), 2e-4)
    else:
        with pytest.raises(ValueError, match=f"solver={name} "):
            sd.integrate(sd.GradientFlow(), DECAY, **options)


@pytest.mark.filterwarnings("ignore:The ODE solver stopped")
@pytest.mark.parametrize(
    ("fixed", "cases"),
    [
        (dict(max_steps=300), [(5, 0), (100, 0), (1e12, 0.5), (0, 0), (1, 1e3)]),
        # This orbit is chaotic: by t = 1000, the last bit of the start has grown to 1e-4.
        (dict(solver=diffrax.Euler(), dt=2.5), [(9, 0), (250, 1e-9)]),
        (dict(solver=diffrax.Kvaerno3(), rtol=1e-5, atol=1e-5, jumps=[1]), [(3, 0), (1e9, 1e-3)]),
    ],
)
def test_eager_and_transformed_runs_agree(fixed, cases):
    # At a kink, the last bit of the start changes an adaptive solver's count of steps.
    problem = BOX if "dt" in fixed else sd.problems.rotation()

    def run(t_end, tol):
        path = sd.integrate(sd.ShadowFlow(0.3), problem, t_end=t_end, tol=tol, **fixed)
        return jnp.array([path.status == s for s in sd.Status]), path.stats["steps"], path.t[-1], path.x[-1]

    jitted = jax.jit(run)
    for case in np.array(cases, float):
        eager, transformed = run(*case), jitted(*case)
        assert list(eager[0]) == list(transformed[0])
        assert eager[1] == transformed[1]
        np.testing.assert_allclose(np.hstack(eager[2:]), np.hstack(transformed[2:]), 1e-5, 1e-9)


def test_an_empty_range_of_jumps_is_no_jumps():
    run = sd.integrate(sd.DRFlow(0.3), sd.problems.box(), t_end=0, jumps=range(0))
    assert run.status == "finished"


def test_rows_of_a_large_run_with_a_varying_step():
    """Each row has a factorization of its own, and a batch of those can hang."""
    M, z0 = np.random.default_rng(0).standard_normal((2, 300, 300))
    M, z0 = (M - M.T) / 30, z0[0]
    problem = sd.Inclusion(op.Zero(), op.Linear(M))
    run = sd.integrate(sd.DRFlow(lambda t: 1 + t), problem, z0=z0, ts=np.linspace(0, 0.01, 60))
    assert run.x[-1] == pytest.approx(np.linalg.solve(np.eye(300) + 1.01 * M, run.z[-1]), abs=1e-12)


def test_a_function_in_a_field_that_is_no_float_names_the_remedy():
    class Descent(sd.Scheme):
        alpha: object

        def step(self, A, B, x):
            return x - self.alpha * B(x)

    with pytest.raises(TypeError, match="alpha: float"):
        sd.iterate(Descent(lambda t: 1 / (t + 2)), sd.problems.rotation(), steps=2)


class Pushed(sd.Flow):
    lam: float
    push: jax.Array

    def equation(self, A, B, dx):
        return dx, self.lam * self.push


def test_a_flow_with_a_vector_that_varies_can_have_a_parameter_replaced():
    flow = Pushed(1.0, lambda t: jnp.array([t, 1.0])).replace(lam=2.0)
    run = sd.integrate(flow, sd.Inclusion(op.Zero(), op.Zero()), [0.0, 0.0], t_end=3)
    close(run.x[-1], [9, 6], 1e-8)


def test_admm_takes_a_rho_that_varies():
    """On ½u² + |u|, where both of its steps have a closed form."""
    u, w, v = 5.0, 5.0, 0.0
    for rho in (1, 2, 3):
        u = (rho * w - v) / (1 + rho)
        w = np.sign(u + v / rho) * max(abs(u + v / rho) - 1 / rho, 0)
        v += rho * (u - w)
    problem = sd.Saddle(op.Linear(1.0), f=op.L1Norm(), K=np.eye(1))
    run = sd.iterate(sd.methods.admm(lambda t: 1 + t), problem, ([5.0], [0.0]), steps=3)
    close(run.x[-1], [u, v])


@pytest.mark.parametrize("search", [sd.methods.shadow_dr_adaptive, sd.methods.shadow_dr_backtracking])
def test_a_search_refuses_a_step_that_varies(search):
    with pytest.raises(ValueError, match="lam must be a number, since the search chooses"):
        search(lambda t: 1 / (1 + t))
