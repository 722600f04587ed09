"""A sweep's rate, against the eigenvalues of linear problems."""

import numpy as np
import pytest
from known import close

import shadowdr as sd
from shadowdr import operators as op

CENTRES = np.array([[0, 0], [3, -7]])


def quadratics(scale):
    Q = scale * np.diag([1, 0.2])
    return [sd.Inclusion(op.Zero(), op.Linear(Q, -Q @ centre), x0=[1, 1]) for centre in CENTRES]


@pytest.mark.parametrize("scale", [1e-4, 1, 1e3])
@pytest.mark.parametrize("horizon", [30, 3000])
@pytest.mark.parametrize("tolerance, error", [(1e-11, 0.003), (1e-5, 0.01)])
def test_a_flow_s_rate_is_not_the_solver_s(scale, horizon, tolerance, error):
    options = dict(t_end=horizon / scale, rtol=tolerance, atol=tolerance, over={})
    grid = sd.sweep(sd.GradientFlow(), quadratics(scale), **options)
    close(np.log(grid.rate) / scale, -0.2, error)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
@pytest.mark.parametrize("steps", [60, 20_000])
def test_a_scheme_s_rate_is_not_round_off(scale, steps):
    descent = sd.discretize(sd.GradientFlow(), h=0.7 / scale)
    close(sd.sweep(descent, quadratics(scale), steps=steps, over={}).rate, 1 - 0.7 * 0.2, 1e-4)


class HeavyBall(sd.Scheme):
    lam: float
    beta: float

    def step(self, A, B, x, x_prev):
        return x - self.lam * B(x) + self.beta * (x - x_prev)


@pytest.mark.parametrize("steps", [200, 5000])
def test_an_oscillating_residual(steps):
    problem = sd.Inclusion(op.Zero(), op.Linear(1.0, -2.0), x0=[1.0])
    grid = sd.sweep(HeavyBall(1.0, 0.9), problem, steps=steps, over=dict(lam=np.linspace(0.1, 2, 40)))
    close(np.median(grid.rate), 0.9**0.5, 1e-3)
    close(grid.rate, 0.9**0.5, 8e-3)


def test_a_rate_that_the_solver_s_error_hides_is_nan():
    Q = np.diag([100, 0.2])
    stiff = [sd.Inclusion(op.Zero(), op.Linear(Q, -Q @ centre), x0=[1, 1]) for centre in CENTRES]
    assert np.isnan(sd.sweep(sd.GradientFlow(), stiff, t_end=40, rtol=1e-3, atol=1e-3, over={}).rate).all()
    close(sd.sweep(sd.GradientFlow(), stiff, t_end=40, over={}).rate, np.exp(-0.2), 1e-4)
