import jax
import numpy as np
import pytest
from known import BOX, CUBIC, X0, Q, R, close, fitted_order

import shadowdr as sd
from shadowdr import methods, problems
from shadowdr import operators as op

FLOW = sd.ShadowFlow(0.25)


@pytest.mark.parametrize(
    ("scheme", "x3"),
    [
        (sd.discretize(FLOW, x="forward", y="backward"), (5 / 16, 27 / 32)),
        (methods.shadow_dr(0.25, h=0.5), (137 / 128, 107 / 128)),
        (sd.discretize(FLOW, x="forward", y="forward"), (5 / 17, 31 / 34)),
        (sd.discretize(sd.DRFlow(0.25), z="forward"), (5 / 17, 31 / 34)),
    ],
)
def test_known_iterates(scheme, x3):
    close(sd.iterate(scheme, BOX, X0, 3).x[3], x3)


@pytest.mark.parametrize("h", [1, 0.5, 1.7])
def test_dr_is_the_classical_iteration(h):
    z = [X0 + 0.8 * (R @ X0 + Q)]
    for _ in range(30):
        reflected = 2 * np.linalg.solve(np.eye(2) + 0.8 * R, z[-1] - 0.8 * Q) - z[-1]
        z.append((1 - h) * z[-1] + h * (z[-1] + 2 * np.clip(reflected, -1, 1) - reflected) / 2)
    run = sd.iterate(methods.douglas_rachford(0.8, h), BOX, X0, 30)
    close(run.z, z)
    close(run.t, h * np.arange(31))


def test_dr_on_two_lines():
    run = sd.iterate(methods.douglas_rachford(1), problems.two_lines(0.4), steps=20)
    close(np.linalg.norm(run.z, axis=1), np.cos(0.4) ** np.arange(21) * np.sqrt(5))


def test_shadow_dr_evaluates_each_operator_once_a_step():
    calls = []

    def counted(name, function):
        return lambda *args: jax.debug.callback(lambda: calls.append(name)) or function(*args)

    A = op.Custom(resolvent=counted("J", lambda v, lam: v.clip(-1, 1)))
    run = sd.iterate(
        methods.shadow_dr(0.25), sd.Inclusion(A, op.Custom(counted("B", lambda x: R @ x + Q))), X0, 17
    )
    jax.effects_barrier()
    assert (calls.count("B"), calls.count("J")) == (18, 17)  # one more B for y at the start
    assert run.stats == dict(steps=17, B=18, resolvent_A=17, resolvent_B=0)


@pytest.mark.parametrize("h", [0.5, 1e4])
def test_the_implicit_scheme_solves_its_equation(h):
    run = sd.iterate(sd.discretize(FLOW, x="backward", y="backward", h=h), BOX, X0, 5)
    close(np.diff(run.z, axis=0) / h, (run.feasible - run.x)[1:], 1e-11)
    close(run.y, 0.25 * (run.x @ R.T + Q))
    assert run.status == "finished"
    assert run.stats["resolvent_A"] > 10


def test_backward_forward_is_refused():
    with pytest.raises(ValueError, match="inverse of B"):
        sd.discretize(FLOW, x="backward", y="forward")


@pytest.mark.parametrize("problem", [BOX, CUBIC])
@pytest.mark.parametrize("method", [methods.douglas_rachford, methods.shadow_dr])
def test_order_one(method, problem):
    assert fitted_order(lambda h: method(0.05, h), sd.ShadowFlow(0.05), problem) == pytest.approx(1, abs=0.05)


def test_shadow_dr_blows_up_faster_as_h_shrinks_past_one_over_l():
    with pytest.warns(UserWarning, match=r"needs λ < \(2 − h\)/\(\(2 \+ h\)L\)"):
        runs = [sd.iterate(methods.shadow_dr(1.2, h), problems.rotation(), steps=10**5) for h in (0.1, 0.01)]
    assert [run.status for run in runs] == ["diverged"] * 2
    assert runs[1].t[-1] < runs[0].t[-1] / 5


def test_formulas():
    assert (
        methods.shadow_dr(0.3).formula() == "x[k+1] = J_λA(x[k] − y[k]) − y[k] + y[k−1]\ny[k+1] = λB(x[k+1])"
    )
    assert methods.douglas_rachford(0.3).formula().splitlines() == [
        "z[k+1] = J_λA(x[k] − y[k]) + y[k]",
        "x[k+1] = J_λB(z[k+1])",
        "y[k+1] = z[k+1] − x[k+1]",
    ]
    assert (
        r"(1 - h)x_{k} + hJ_{\lambda A}(x_{k} - y_{k}) - y_{k} + y_{k-1}"
        in methods.shadow_dr(0.3, 0.5)._repr_latex_()
    )
    assert "(1 + h)x[k+1] + y[k+1] = " in str(sd.discretize(FLOW, "backward", h=2))
    assert "ẋ + x = J_λA(x − y) − ẏ" in str(FLOW)
