"""Mistakes in users' own methods. The worked examples are in the manual, whose code the tests run."""

import jax.numpy as jnp
import pytest
from known import BOX, X0, close

import shadowdr as sd
from shadowdr import methods


def scheme_with(step, **more):
    return type("Mine", (sd.Scheme,), dict(step=step, __annotations__=dict(lam=float), **more))(0.25)


def test_a_scheme_in_z_alone():
    def step(self, A, B, z):
        x = B.resolvent(z, self.lam)
        return z + A.resolvent(2 * x - z, self.lam) - x

    mine = scheme_with(step)
    close(sd.iterate(mine, BOX, X0, 3).x[3], (5 / 17, 31 / 34))
    assert mine.formula() == "p[k] = J_λB(z[k])\nz[k+1] = z[k] + J_λA(2p[k] − z[k]) − p[k]"


def test_a_step_that_is_not_linear_runs_but_has_no_formula():
    mine = scheme_with(lambda self, A, B, x: A.resolvent(x - self.lam * jnp.sign(B(x)), 1))
    close(sd.iterate(mine, BOX, [0.5, 0.5], 1).x[1], [0.25, 0.75])
    assert "no formula" in str(mine)
    assert mine._repr_latex_() is None


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda self, A, B, x, w: dict(x=w, w=x), "return it from start"),
        (lambda self, A, B, x, y: x - y, r"must return dict\(x=..., y=...\)"),
        (lambda self, A, B, x, y: dict(x=x - self.lam * B(y), y=2 * x), "not λB"),
        (lambda self, A, B, w: w, "must take x"),
        (lambda self, A, B, x: x[0], "keep its shape"),
    ],
)
def test_mistakes_are_named(step, message):
    with pytest.raises(ValueError, match=message):
        sd.iterate(scheme_with(step), BOX, X0, 1)


def test_a_changed_equation_inherits_no_theorem():
    class Faster(sd.ShadowFlow):
        def equation(self, A, B, x, y, dx, dy):
            return dx + x, A.resolvent(x - y, self.lam) - 2 * dy

    assert sd.lyapunov(sd.integrate(Faster(0.25), BOX, t_end=1)).source.startswith("the prover")
    scheme = sd.discretize(Faster(0.25), "forward", "backward")
    assert scheme.name == "Faster, forward/backward"
    assert "− 2y[k] + 2y[k−1]" in scheme.formula()


def test_replace_checks_and_derives_anew():
    assert "α" in methods.shadow_dr(0.3).replace(inertia=0.1).formula()
    with pytest.raises(ValueError, match="lam must be positive"):
        methods.extragradient(1).replace(lam=-1)
    with pytest.raises(ValueError, match="Did you mean 'lam'"):
        methods.shadow_dr(0.3).replace(lamb=1)


def test_numbers_that_a_formula_could_not_see_are_refused():
    class Weighted(sd.Flow):
        weights: tuple

    with pytest.raises(TypeError, match="its own field"):
        Weighted((0.5, 2.0))
    with pytest.raises(ValueError, match="step size lam"):
        sd.iterate(scheme_with(lambda self, A, B, z: B.resolvent(z, 0.3)), BOX, X0, 1)
    with pytest.raises(ValueError, match="has none"):
        sd.discretize(sd.GradientFlow(), inertia=0.5)


def test_a_step_that_varies_keeps_y_true():
    def step(self, A, B, x, y):
        x = A.resolvent(x - y, self.lam)
        return dict(x=x, y=self.lam * B(x))

    def lam(t):
        return 1 / (1 + t)

    runs = (
        sd.iterate(s, BOX, X0, 6) for s in (scheme_with(step).replace(lam=lam), methods.forward_backward(lam))
    )
    close(*(run.z for run in runs))


def test_only_what_x_shows_counts_against_a_scheme():
    def tracking(self, A, B, x, w):  # w − B(x) is conserved, but starts at 0
        new = A.resolvent(x - self.lam * w, self.lam)
        return dict(x=new, w=w + B(new) - B(x))

    def bystander(self, A, B, x, w):
        return dict(x=A.resolvent(x - self.lam * B(x), self.lam), w=1.2 * w + x)

    A, B = sd.Monotone(mu=1), sd.Monotone(lipschitz=1)
    for step in (tracking, bystander):
        scheme = scheme_with(step, start=lambda self, A, B, x: dict(w=B(x)))
        close(sd.rate(scheme, A, B).lower, (1 + 0.25**2) ** 0.5 / 1.25, 1e-7)
        assert sd.certify(scheme, A, B).status == ("proved" if step is tracking else "undecided")


def test_a_name_is_text_in_latex_and_needs_no_mathjax_macro():
    latex = scheme_with(lambda self, A, B, x: x - B(x), name="<b>x-y_50%")._repr_latex_()
    assert r"{< }b{> }x\text{-}y\_50\%" in latex
