import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, close
from scipy.sparse.linalg import LinearOperator

import shadowdr as sd
from shadowdr import methods
from shadowdr import operators as op

K, START = np.array([[1.0, 2.0], [0.0, 1.0]]), ([3, -1], [0.5, 0])
SADDLE = sd.Saddle(g=op.L1Norm(), f_star=op.Box(-1, 1), K=K)


@pytest.mark.parametrize("problem", [SADDLE, sd.Saddle(g=op.L1Norm(), f=op.L1Norm(), K=lambda u: K @ u)])
@pytest.mark.parametrize(
    ("method", "u3", "v3"),
    [
        (methods.arrow_hurwicz, (873 / 512, -247 / 256), (773 / 1024, -1)),
        (methods.pdhg, (231 / 128, -25 / 32), (93 / 128, -1)),
        (methods.shadow_pd, (231 / 128, -25 / 32), (93 / 128, -59 / 64)),
    ],
)
def test_known_iterates(problem, method, u3, v3):
    run = sd.iterate(method(0.25, 0.5), problem, START, 3)
    close([run.u[3], run.v[3]], [u3, v3])


@pytest.mark.parametrize("method", [methods.pdhg, methods.shadow_pd])
def test_k_and_its_adjoint_are_applied_once_a_step(method):
    calls = []
    counted = LinearOperator(
        (2, 2), lambda u: calls.append("K") or K @ u, lambda v: calls.append("KT") or K.T @ v
    )
    problem, counts = sd.Saddle(op.L1Norm(), op.Box(-1, 1), counted), []
    for steps in (5, 15):
        calls.clear()
        run = sd.iterate(method(), problem, START, steps)
        counts.append([calls.count("K"), calls.count("KT")])
    assert np.diff(counts, axis=0).tolist() == [[10, 10]]
    assert (run.stats["K"], run.stats["K_adjoint"]) == (
        16,
        15,
    )


def test_both_lyapunov_quantities():
    problem = sd.Saddle(op.Linear(1, offset=[-3, 1]), op.Box(-1, 1), K)
    u, v = (getattr(sd.iterate(methods.pdhg(), problem, START, 2000), name)[-1] for name in "uv")
    for method in (methods.pdhg, methods.shadow_pd):
        run = sd.iterate(method(0.25, 0.5), problem, START, 300)
        du, dv = run.u - u, run.v - v
        dual = 2 * dv**2 - 2 * du @ K.T * dv if method is methods.pdhg else 2 * (dv - du @ K.T / 2) ** 2
        close(sd.lyapunov(run).values, np.sum(4 * du**2 + dual, axis=1), 1e-12)
        assert sd.lyapunov(run).holds
    with pytest.warns(UserWarning, match="τσ < 1/‖K‖² = 0.171573"):
        assert not sd.lyapunov(
            sd.iterate(methods.shadow_pd(1, 1), sd.Saddle(K=K, solution=([0, 0], [0, 0])), START, 9)
        ).holds


def test_on_a_bilinear_saddle_only_the_reflected_methods_converge():
    def status(method):
        return sd.iterate(method(), sd.Saddle(K=K), START, 5000, tol=1e-9).status

    every = (methods.arrow_hurwicz, methods.pdhg, methods.shadow_pd)
    assert [status(method) for method in every] == ["max_steps", "converged", "converged"]


@pytest.mark.parametrize("given", [{}, dict(tau=3), dict(sigma=0.01)])
def test_omitted_steps_are_safe(given):
    scheme = sd.iterate(methods.pdhg(**given), SADDLE, START, 0).method
    assert 0.95 < scheme.tau * scheme.sigma * (1 + 2**0.5) ** 2 < 1
    assert given.items() <= scheme.parameters.items()


def test_as_an_inclusion_it_is_the_block_system():
    skew = np.block([[np.zeros((2, 2)), K.T], [-K, np.zeros((2, 2))]])
    by_hand = sd.Inclusion(op.Product([op.L1Norm(), op.Box(-1, 1)], [2, 2]), op.Linear(skew))
    schemes = [methods.douglas_rachford(0.1), methods.shadow_dr(0.1)]
    ours = sd.compare(SADDLE.as_inclusion(), START, t_end=5, schemes=[*schemes, methods.shadow_pd()])
    for scheme in schemes:
        close(ours[scheme.name].x, sd.iterate(scheme, by_hand, np.ravel(START), 5).x)
    close(ours.flow.v[-1], sd.integrate(sd.ShadowFlow(0.1), by_hand, np.ravel(START), 5).x[-1, 2:], 1e-9)
    assert len(ours.plot().axes[0].lines) == 6


def test_u_and_v_keep_their_shapes():
    problem = sd.Saddle(op.Linear(1, offset=-np.eye(3)), f=op.L1Norm(10), K=lambda u: jnp.diff(u, axis=1))
    run = sd.iterate(methods.shadow_pd(), problem, (np.zeros((3, 3)), np.zeros((3, 2))), 500)
    assert run.v.shape == (501, 3, 2)
    close(run.u[-1], np.full((3, 3), 1 / 3), 1e-10)


def test_formula_and_refusals():
    assert methods.shadow_pd().formula().splitlines() == [
        "u[k+1] = prox_τg(u[k] − τK*(v[k]))",
        "Ku[k+1] = K(u[k+1])",
        "v[k+1] = prox_σf*(v[k] + σKu[k+1]) + σKu[k+1] − σKu[k]",
    ]
    with pytest.raises(TypeError, match="must be a Saddle"):
        sd.iterate(methods.pdhg(), BOX, steps=1)
    with pytest.raises(ValueError, match="v in the start has shape"):
        sd.iterate(methods.pdhg(), SADDLE, ([1, 2], [1]), 1)
    with pytest.raises(ValueError, match="both given"):
        sd.Saddle(f=op.L1Norm(), f_star=op.Box(), K=K)
