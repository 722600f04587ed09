"""A gallery of small problems. Each carries a good start, which runs use when given none."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks
from dynamics.problems.inclusions import Inclusion
from shadowdr import operators as op

__all__ = [
    "box",
    "circle_and_line",
    "counterexample",
    "kink",
    "lasso",
    "nonlinear",
    "rock_paper_scissors",
    "rotation",
    "simplex_cycle",
    "two_lines",
]

_R = np.array([[0.0, 1.0], [-1.0, 0.0]])
_OFFSET = np.array([0.5, -0.25])


def rotation() -> Inclusion:
    """A pure rotation: monotone but not cocoercive, so a plain forward step spirals out."""
    return Inclusion(op.Zero(), op.Linear(_R), [0, 0], x0=[1, 0], name="rotation")


def box() -> Inclusion:
    """A rotation in a box: the flow has kinks, and shadow DR steps outside the set."""
    return Inclusion(op.Box(-1, 1), op.Linear(_R, _OFFSET), [-0.25, -0.5], x0=[2, 0.75], name="box")


def two_lines(angle: float = np.pi / 6) -> Inclusion:
    """Two lines through 0: z spirals in at a rate set by their angle, while x stays on one."""
    angle = checks.number(angle, "angle")
    tilted = op.AffineSet([[-np.sin(angle), np.cos(angle)]])
    return Inclusion(tilted, op.AffineSet([[0, 1]]), [0, 0], z0=[2, 1], name="two lines")


def circle_and_line(height: float = 0.5) -> Inclusion:
    """The unit circle and the line x₂ = height: not convex, with two solutions, or none past height 1."""
    line = op.AffineSet([[0, 1]], [checks.number(height, "height")])
    return Inclusion(line, op.Sphere(1), z0=[0.2, -1.5], name="circle and line")


def kink() -> Inclusion:
    """B = ∂|·| on the line: x reaches the solution at t = 2, and z goes on moving."""
    return Inclusion(op.Zero(), op.L1Norm(), [0], z0=[3], name="kink")


def rock_paper_scissors() -> Inclusion:
    """A symmetric game on the simplex: strategies circle the uniform one."""
    payoff = [[0, 1, -1], [-1, 0, 1], [1, -1, 0]]
    return Inclusion(
        op.Simplex(), op.Linear(payoff), [1 / 3] * 3, x0=[0.9, 0.1, 0], name="rock-paper-scissors"
    )


def _saturating(x: Array) -> Array:
    return jnp.matmul(_R, x) + _OFFSET + jnp.tanh(2 * x) / 2


def nonlinear() -> Inclusion:
    """A nonlinear monotone B in a box: DR needs an inner solve, and shadow DR does not."""
    return Inclusion(op.Box(-1, 1), op.Custom(_saturating, lipschitz=2), x0=[2, 0.75], name="nonlinear")


def lasso() -> Inclusion:
    """A lasso with 8 unknowns, most of them 0 at the solution."""
    rng = np.random.default_rng(0)
    M = rng.standard_normal((20, 8)) / np.sqrt(20)
    b = M @ [2, -1.5, 1, 0, 0, 0, 0, 0] + 0.05 * rng.standard_normal(20)
    return Inclusion(op.L1Norm(0.2), op.LeastSquares(M, b), x0=np.ones(8), name="lasso")


def counterexample() -> Inclusion:
    """A = 3R and B = R for a rotation R: shadow DR cycles at λ = 1/3, and diverges beyond."""
    return Inclusion(op.Linear(3 * _R), op.Linear(_R), [0, 0], x0=[1, 0], name="3R and R")


def simplex_cycle() -> Inclusion:
    """A strongly monotone B on the simplex: shadow DR cycles at λ = 2/15, where λL = 0.48 is below 1/2.

    `compare(simplex_cycle(), lam=2/15)` shows it: from this start the iterates fall into the cycle in which
    the entries of (22, −38, 37)/21 rotate. From most other starts they converge.
    """
    B = op.Linear([[1, 2, -2], [-2, 1, 2], [2, -2, 1]])
    return Inclusion(op.Simplex(), B, [1 / 3] * 3, x0=[8, -6, -7], name="simplex cycle")
