"""A formula or a verdict is about the step that `iterate` runs, and says all that it assumes."""

import dataclasses
import pickle
import re
from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, R, close

import shadowdr as sd
from discretizations.certificates.certificate import certificate_of, valid_proof
from discretizations.certificates.claims import claim
from discretizations.certificates.programs import Program
from discretizations.certificates.prover import Prover
from discretizations.certificates.questions import Question
from dynamics.engine import roots
from dynamics.forms.form import form_of
from dynamics.problems.inclusions import problem_of
from dynamics.runs.fitting import caution
from dynamics.runs.states import state_of
from shadowdr import Monotone, methods
from shadowdr import operators as op

LIPSCHITZ, COCOERCIVE = Monotone(lipschitz=1), Monotone(cocoercive=1)


def caught(attempt, otherwise):
    try:
        return attempt()
    except Exception:
        return otherwise


# Each is given the method, B and a point.
LOOKS = dict(
    equal=lambda s, B, x: (x == 0) * x,
    unequal=lambda s, B, x: (x != 0) * x,
    at_most=lambda s, B, x: (x <= 0) * x,
    lipschitz=lambda s, B, x: x if B.lipschitz is None else x / B.lipschitz,
    mu=lambda s, B, x: (1 + getattr(B, "mu", 0)) * x,
    shape=lambda s, B, x: 2 * x if hasattr(x, "shape") else x,
    length=lambda s, B, x: x / caught(lambda: len(x), 1),
    absolute=lambda s, B, x: caught(lambda: abs(x), x),
    sum=lambda s, B, x: np.sum(x),
    mean=lambda s, B, x: np.mean(x),
    flip=lambda s, B, x: np.flip(x),
    roll=lambda s, B, x: np.roll(x, 1),
    dot=lambda s, B, x: np.dot(2.0, x),
    array=lambda s, B, x: np.array(x),
    where=lambda s, B, x: np.where(True, x, 0),
    clip=lambda s, B, x: jnp.clip(x, -1, 1),
    largest=lambda s, B, x: max(x, 2 * x),
    branch=lambda s, B, x: x if s.lam != 1 else 2 * x,
    least=lambda s, B, x: min(s.lam, 1) * x,
    member=lambda s, B, x: 2 * x if s.lam in {0.5, 1} else x,
)
TYPE_TESTS = dict(
    array=lambda s, B, x: 2 * x if isinstance(x, jax.Array) else x,
    tracer=lambda s, B, x: (1 + 1e-9) * x if isinstance(x, jax.core.Tracer) else x,
    far_away=lambda s, B, x: jnp.clip(x, -1e30, 1e30) if isinstance(x, jax.Array) else x,
    parameter=lambda s, B, x: s.lam * x if isinstance(s.lam, jax.Array) else x,
    operator=lambda s, B, x: B(x) if isinstance(x, jax.Array) else x,
    caught=lambda s, B, x: caught(lambda: jnp.tanh(x), x),
)


def with_step(look):
    class Mine(sd.Scheme):
        lam: float

        def step(self, A, B, x):
            return A.resolvent(look(self, B, x) - self.lam * B(x), self.lam)

    return Mine(0.5)


def with_start(look):
    class Mine(sd.Scheme):
        lam: float

        def start(self, A, B, x):
            return dict(w=B(look(self, B, x)))

        def step(self, A, B, x, w):
            new = A.resolvent(x - self.lam * w, self.lam)
            return dict(x=new, w=w + B(new) - B(x))

    return Mine(0.5)


@pytest.mark.parametrize("look", [*LOOKS.values(), *TYPE_TESTS.values()], ids=[*LOOKS, *TYPE_TESTS])
def test_what_tells_symbols_from_arrays_ends_the_formula_and_the_proof(look):
    assert "no formula" in repr(with_step(look))
    assert with_step(look)._repr_latex_() is None
    for scheme in (with_step(look), with_start(look)):
        for question in (sd.certify, sd.rate):
            with pytest.raises(ValueError, match="cannot be certified"):
                question(scheme, B=COCOERCIVE)


def with_equation(look):
    class Mine(sd.Flow):
        lam: float

        def equation(self, A, B, x, dx):
            return dx, -B(look(self, B, x))

    return Mine(0.5)


@pytest.mark.parametrize("look", [*LOOKS.values(), *TYPE_TESTS.values()], ids=[*LOOKS, *TYPE_TESTS])
def test_a_flow_that_looks_inside_a_symbol_has_no_formula_and_its_scheme_no_proof(look):
    assert "no formula" in repr(with_equation(look))
    with pytest.raises(ValueError, match="cannot be certified"):
        sd.certify(sd.discretize(with_equation(look)), B=COCOERCIVE)


@pytest.mark.parametrize("look", [LOOKS["lipschitz"], TYPE_TESTS["array"]])
def test_such_a_flow_runs_as_it_reads_on_arrays(look):
    B = op.Linear(0.5 * np.eye(2))
    factor = look(None, B, jnp.ones(()))
    run = sd.integrate(with_equation(look), sd.Inclusion(op.Zero(), B), X0, t_end=1)
    close(run.x[-1], np.exp(-0.5 * factor) * X0, 1e-8)


def test_such_a_step_still_runs_and_saves(tmp_path):
    run = sd.iterate(with_step(LOOKS["unequal"]), sd.Inclusion(op.Zero(), op.Linear(R)), X0, 1)
    close(run.x[1], X0 - 0.5 * R @ X0)
    sd.save(run, tmp_path / "run.npz")
    assert "no formula" in repr(sd.load(tmp_path / "run.npz").method)


@pytest.mark.parametrize("one", [np.float64(1), np.array(1.0), jnp.array(1.0), np.int64(1), True])
def test_numbers_of_any_type_are_scalars(one):
    scheme = with_step(lambda s, B, x: one * (x * one) * (one * s.lam) / s.lam)
    assert scheme.formula() == "x[k+1] = J_λA(x[k] − λB(x[k]))"


def test_a_branch_on_a_static_field_is_proved_as_it_runs():
    class Capped(sd.Scheme):
        lam: float = eqx.field(static=True)

        def step(self, A, B, x):
            lam = self.lam if self.lam <= 1 else 1
            x -= lam * B(x)
            return A.resolvent(x, lam)

    assert sd.certify(Capped(5.0), B=COCOERCIVE).status == "proved"
    close(sd.rate(Capped(5.0), Monotone(mu=1), LIPSCHITZ).lower, 2**-0.5, 1e-6)


def test_a_step_limit_checks_the_steps_that_it_reports():
    def family(lam):
        return methods.forward_backward(lam) if lam <= 1 else with_step(TYPE_TESTS["array"]).replace(lam=lam)

    with pytest.raises(ValueError, match="not the same on arrays"):
        sd.step_limit(family, B=COCOERCIVE)


@pytest.mark.parametrize("lam", [1e-12, 1e-4, 1, 1e4, 1e12])
@pytest.mark.parametrize("h", [1e-9, 1 - 1e-12, 1.7, 1e6])
def test_round_off_is_no_mismatch(lam, h):
    for method in (methods.douglas_rachford, methods.shadow_dr, methods.tseng):
        assert method(lam, h).formula().startswith(("x[k+1]", "z[k+1]", "p[k]"))


@pytest.mark.parametrize("resolvents", [True, False])
def test_many_stages_print_in_few_lines(resolvents):
    class Stages(sd.Scheme):
        def step(self, A, B, x):
            for _ in range(25):
                x = (x + A.resolvent(x - B(x))) / 2 if resolvents else x - B(x)
            return x

    lines = Stages().formula().splitlines()
    names = [line.split(" = ")[0] for line in lines]
    assert len(set(names)) == len(names) <= 50
    assert max(map(len, lines)) < 2000


def test_a_statement_names_its_hypotheses():
    class Evaluating(sd.Scheme):
        def step(self, A, B, z):
            x = B.resolvent(z)
            return z + A.resolvent(x - B(x)) - x

    certificate = sd.certify(Evaluating()).certificate
    assert "B is single-valued" in certificate.statement
    assert "single" in certificate._repr_latex_()
    assert "B is single-valued" in repr(sd.rate(Evaluating(), Monotone(mu=1)))
    plain = sd.certify(methods.douglas_rachford(1)).reason
    assert "A + B has a zero" in plain
    assert "single-valued" not in plain
    assert "implicit" not in plain
    assert "solved exactly" in sd.certify(sd.discretize(sd.ShadowFlow(1), "backward")).reason
    assert "x = J_λB(z)" in certificate.statement
    assert "the same element" in sd.certify(sd.ShadowFlow(1)).reason


def test_a_fraction_is_squared_as_a_whole():
    proof = Prover(Program(Question(Forgetful(), dict(B=sd.Convex(0.5, 1))), 0), Fraction(6, 7)).prove()
    assert "V[k+1] ≤ (6/7)²·V[k]" in certificate_of(proof).statement


def test_a_held_point_is_not_taken_for_an_output_or_a_later_point():
    class Overshooting(sd.Scheme):
        def start(self, A, B, x):
            return dict(p=x)

        def step(self, A, B, x, p):
            w = B.resolvent(x, 1)
            return dict(x=3 * p - 2 * w, p=w)

    # At B = Id the modes solve r² + r = 3/2, so the run grows by 1.82 a step.
    program = Program(Question(Overshooting(), dict(B=Monotone(mu=1, lipschitz=2))), 0)
    assert Prover(program, Fraction(9, 5)).prove() is None
    assert Prover(program, Fraction(3)).prove()

    class Ahead(sd.Scheme):
        def start(self, A, B, x):
            return dict(x_next=x)

        def step(self, A, B, x, x_next):
            return dict(x=3 * x - 2 * x_next, x_next=B.resolvent(x, 1))

    with pytest.raises(ValueError, match="_next"):
        sd.certify(Ahead())


class Following(sd.Flow):
    """A system in which w starts at B(x), and then only follows it."""

    speed: float

    def start(self, A, B, x):
        return dict(w=B(x))

    def equation(self, A, B, x, w, dx, dw):
        return [(dx, -w), (dw, self.speed * (B(x) - w))]


def test_a_system_is_not_taken_to_stay_on_the_graph_where_it_starts():
    """At B = R its exponents solve s² + speed·(s + i) = 0, and one lies to the right."""
    example = sd.certify(Following(1.0), B=LIPSCHITZ).counterexample
    close(example.exponent, np.roots([1, 1, 1j]).real.max())
    assert sd.certify(Following(1.0), B=sd.Convex(lipschitz=1)).status == "proved"


def test_no_number_is_rounded_across_a_boundary():
    refuted = sd.certify(methods.shadow_dr(1 / 3), B=LIPSCHITZ).reason
    assert "lam=1/3," in refuted
    assert "0.333333" not in refuted
    assert "h=1.9999999)" in repr(methods.douglas_rachford(1, 1.9999999))
    assert repr(Monotone(1e-9, 1.0000001)) == "Monotone(mu=1e-09, lipschitz=1.0000001)"
    problem = problem_of(sd.Inclusion(op.Zero(), op.Linear(R / 2)))
    assert re.search(
        r"lam=0.6666667 .* = 0.666666 \(", caution(form_of(methods.shadow_dr(0.6666667)), problem)
    )


def test_a_run_saved_under_a_rounded_title_goes_on(tmp_path):
    scheme = methods.tseng(1 / 3)
    sd.save(sd.iterate(scheme, BOX, X0, 2), tmp_path / "run.npz", lyapunov=False)
    old = sd.load(tmp_path / "run.npz")
    old.method = dataclasses.replace(old.method, _text=repr(scheme).replace("1/3", "0.333333"))
    close(sd.iterate(scheme, BOX, old, 2).x, sd.iterate(scheme, BOX, X0, 4).x)


def test_an_array_of_parameters_is_not_rounded():
    class Weighted(sd.Scheme):
        steps: np.ndarray

        def step(self, A, B, x):
            return A.resolvent(x - self.steps[0] * B(x), self.steps[0])

    assert "steps=[2.0000001, 1]" in sd.certify(Weighted(np.array([2.0000001, 1])), B=COCOERCIVE).reason


class Averaged(sd.Scheme):
    """No start is a pure mode of it."""

    lam: float

    def start(self, A, B, x):
        return dict(w=0 * x)

    def step(self, A, B, x, w):
        new = A.resolvent(x - self.lam * B(x) + 0.5 * w, self.lam)
        return dict(x=new, w=new - x)


@pytest.mark.parametrize("lam", [0.1, 0.7])
def test_an_example_grows_as_it_says(lam):
    example = sd.rate(Averaged(lam), Monotone(mu=0.3), LIPSCHITZ).example
    run = sd.iterate(Averaged(lam), example.problem, example.x0, 40, x_prev=example.x_prev)
    close(np.linalg.norm(run.x[40]) / np.linalg.norm(run.x[39]), example.growth, 1e-3)
    assert "in the long run" in repr(example)


def test_a_damaged_certificate_is_false():
    good = sd.certify(with_step(lambda s, B, x: x), B=COCOERCIVE).certificate
    label = next(iter(good.multipliers))
    damage = {
        field.name: [None, "1", float("nan"), float("inf"), -1, [[]], 1j, np.ones(2)]
        for field in dataclasses.fields(good)
    }
    damage["P"] += [(), ((1, 2), (3,)), (("1",),), ((float("nan"),),), np.ones((1, 1, 1))]
    damage["window"] += [1, 0.0, 10**9]
    damage["multipliers"] += [{label: float("nan")}, {label: None}, {3: Fraction(1)}]
    damage["scheme"] += [methods.pdhg(), methods.shadow_dr_adaptive(), sd.ShadowFlow(1)]
    damage["scheme"] += [with_step(TYPE_TESTS["array"]), methods.forward_backward(lambda t: 0.5)]
    for name, values in damage.items():
        for value in values:
            if value is not getattr(good, name):
                assert dataclasses.replace(good, **{name: value}).recheck() is False, (name, value)
    assert dataclasses.replace(good, scheme=with_step(lambda s, B, x: x)).recheck() is True


def v_at(certificate, problem, **held):
    """V at the held points, for a problem whose solution is 0."""

    def V(held):
        zero = {name: 0 * point for name, point in held.items()}
        states = (
            state_of(form_of(certificate.scheme), problem_of(problem), points) for points in (held, zero)
        )
        return sum(claim(valid_proof(certificate))[0].terms(None, *states).values())

    return jax.jit(V)({name: 1.0 * point for name, point in held.items()})


def test_a_certificate_keeps_the_step_that_it_was_proved_for():
    weights = [1.0]

    class Reflected(sd.Scheme):
        def step(self, A, B, x, x_prev):
            return A.resolvent(x - 0.45 * B(x + weights[0] * (x - x_prev)), 0.45)

    certificate = sd.certify(Reflected(), B=LIPSCHITZ).certificate
    value = R @ (4 * X0)
    w = np.array([X0, -2 * X0, value, X0 - 0.45 * value])
    weights[0] = 3.0
    V = v_at(certificate, sd.Inclusion(op.Zero(), op.Linear(R)), x=X0, x_prev=-2 * X0)
    close(V, np.sum(w * (np.array(certificate.P, float) @ w)))
    assert not certificate.recheck()


def test_v_may_look_past_an_inner_solve():
    lam, h, eye = 0.8, 0.5, np.eye(2)
    scheme = sd.discretize(sd.ForwardBackwardFlow(lam), "backward", h=h)
    certificate = certificate_of(Prover(Program(Question(scheme, dict(B=COCOERCIVE)), 1)).prove())
    certificate = pickle.loads(pickle.dumps(certificate))
    x = np.linalg.solve((1 + h) * eye - h * (1 - lam / 2) * np.linalg.inv(eye + lam * R), X0)
    w = np.array([X0, lam * X0 / 2, x + lam * x / 2, x])
    V = v_at(certificate, sd.Inclusion(op.Linear(R), op.Linear(eye / 2)), x=w[0], y=w[1])
    close(V, np.sum(w * (np.array(certificate.P, float) @ w)), 1e-9)


def test_a_root_is_found_where_there_is_no_contraction():
    def solved(target, differentiable):
        def F(w):
            return 10 * R @ w + jnp.tanh(w) - target

        return roots.root(F, jnp.zeros(2), 1.0, differentiable=differentiable)[0]

    w = np.array([0.3, -2])
    target, slope = 10 * R @ w + np.tanh(w), 10 * R + np.diag(np.cosh(w) ** -2)
    assert np.isnan(solved(target, differentiable=False)).all()
    found, tangent = jax.jit(lambda v: jax.jvp(lambda t: solved(t, True), (v,), (X0 * 1.0,)))(target)
    close(found, w)
    close(tangent, np.linalg.solve(slope, X0))


def test_a_proved_implicit_scheme_takes_its_step():
    lam, h, eye = 0.8, 20.0, np.eye(2)
    scheme = sd.discretize(sd.TsengFlow(lam), "backward", h=h)
    run = sd.iterate(scheme, sd.Inclusion(op.Linear(4 * R), op.Linear(R)), X0, 1)
    field = (eye - lam * R) @ np.linalg.solve(eye + 4 * lam * R, eye - lam * R) + lam * R - eye
    close(run.x[1], np.linalg.solve(eye - h * field, X0), 1e-10)


class Forgetful(sd.Scheme):
    def step(self, A, B, x):
        return x - B(x)


class ForgetfulFlow(sd.Flow):
    def equation(self, A, B, x, dx):
        return dx, -B(x)


@pytest.mark.parametrize("method", [Forgetful(), ForgetfulFlow()], ids=["scheme", "flow"])
@pytest.mark.parametrize("A", [sd.Convex(), LIPSCHITZ, COCOERCIVE], ids=repr)
def test_the_class_of_an_unused_operator_is_not_dropped(method, A):
    assert sd.certify(method, A, sd.Convex(lipschitz=1)).status != "proved"
    assert sd.rate(method, A, sd.Convex(0.5, 1)).certificate is None
    assert sd.step_limit(lambda lam: method, A, sd.Convex(lipschitz=1)).lower == 0


def test_what_is_no_proof_is_not_drawn_along_a_run():
    good = sd.rate(Forgetful(), B=sd.Convex(0.1, 1)).certificate
    run = sd.iterate(Forgetful(), sd.Inclusion(op.Zero(), op.Quadratic(0.9 * np.eye(2))), X0, 5)
    assert sd.lyapunov(run, good).holds
    for change in [dict(factor=Fraction(1, 2)), dict(B=sd.Convex(0.01, 1)), dict(window=10**9), dict(P=())]:
        with pytest.raises(ValueError, match="no proof"):
            sd.lyapunov(run, dataclasses.replace(good, **change))


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_an_extreme_number_is_refused_by_name(size):
    with pytest.raises(ValueError, match="lam = 1e.200 is too extreme"):
        sd.certify(methods.shadow_dr(size), B=LIPSCHITZ)
    with pytest.raises(ValueError, match="mu = 1e.200 is too extreme"):
        sd.rate(sd.TsengFlow(1), Monotone(size), LIPSCHITZ)
    with pytest.raises(ValueError, match="too extreme"):
        sd.step_limit(methods.forward_backward, B=Monotone(cocoercive=size))


def test_products_that_overflow_are_refused():
    with pytest.raises(ValueError, match="overflow"):
        sd.rate(methods.tseng(1e45, 1e45), B=Monotone(lipschitz=1e45))
