"""Denoising and ADMM against PyProximal, and a worst-case rate against PEPit."""

import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
from harness import Row, agree, first_call, lasso_data, warm
from PEPit import PEP
from PEPit.operators import LipschitzStronglyMonotoneOperatorCheap, StronglyMonotoneOperator
from PEPit.primitive_steps import proximal_step
from skimage.data import camera

import shadowdr as sd
from shadowdr import operators as op


def gradient(u):
    return jnp.stack([jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, axis=1, append=u[:, -1:])])


def denoising(steps=100, tau=0.03125, sigma=3.75):
    noisy = camera() / 255 + 0.1 * np.random.default_rng(0).standard_normal((512, 512))
    problem = sd.Saddle(g=op.Quadratic(1, -noisy), f=op.GroupNorm(0.1), K=gradient)
    parts = (
        pyproximal.L2(b=noisy.ravel()),
        pyproximal.L21(2, 0.1),
        pylops.Gradient(noisy.shape, kind="forward"),
    )
    start = noisy, np.zeros((2, 512, 512))

    def ours():
        return sd.iterate(sd.methods.pdhg(tau, sigma), problem, start, steps, save_every=steps).u[-1].ravel()

    def theirs():
        solve = pyproximal.optimization.primaldual.PrimalDual
        return solve(*parts, noisy.ravel(), tau=tau, mu=sigma, niter=steps, gfirst=False)

    first = first_call(ours)
    agree(ours(), theirs(), 1e-10)
    return Row(f"TV denoising, 512 × 512, {steps} PDHG steps", "PyProximal", 5, *warm(ours, theirs), first)


def admm(steps=200, rho=1.0, weight=0.02):
    """PyProximal gets a dense Cholesky factor, and keeps it from run to run. We factor anew in each."""
    M, b = lasso_data(1000, 2000)
    zero = np.zeros(2000)
    problem = sd.Saddle(g=op.LeastSquares(M, b), f=op.L1Norm(weight), K=1.0, x0=(zero, zero))
    fit = pyproximal.L2(Op=pylops.MatrixMult(M), b=b, densesolver="factorize")

    def ours():
        return sd.iterate(sd.methods.admm(rho), problem, steps=steps, save_every=steps).u[-1]

    def theirs():
        return pyproximal.optimization.primal.ADMM(fit, pyproximal.L1(weight), zero, 1 / rho, steps)[0]

    first = first_call(ours)
    agree(ours(), theirs(), 1e-10)
    return Row(f"lasso, 1,000 × 2,000, {steps} ADMM steps", "PyProximal", 1, *warm(ours, theirs), first)


def worst_case(lam=1.3, h=0.9, mu=0.1):
    def ours():
        found = sd.rate(sd.methods.douglas_rachford(lam, h), sd.Monotone(mu), sd.Monotone(lipschitz=1))
        return found.lower, found.upper

    def theirs():
        pep = PEP()
        A = pep.declare_function(StronglyMonotoneOperator, mu=mu)
        B = pep.declare_function(LipschitzStronglyMonotoneOperatorCheap, mu=0, L=1)
        starts, ends = [pep.set_initial_point() for _ in range(2)], []
        for z in starts:
            x = proximal_step(z, B, lam)[0]
            ends.append(z + h * (proximal_step(2 * x - z, A, lam)[0] - x))
        pep.set_initial_condition((starts[0] - starts[1]) ** 2 <= 1)
        pep.set_performance_metric((ends[0] - ends[1]) ** 2)
        return pep.solve(verbose=0, solver="CLARABEL") ** 0.5

    first = first_call(ours)
    agree(ours(), theirs(), 1e-4)
    return Row(
        "one DR rate: both bounds, exact proof", "PEPit, floating point", None, *warm(ours, theirs), first
    )


def rows():
    yield denoising()
    yield admm()
    yield worst_case()
