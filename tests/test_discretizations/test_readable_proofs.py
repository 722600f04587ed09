"""Printed proofs are read back as a referee would: the text is evaluated, with nothing of the prover's."""

import dataclasses
import re
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
from known import R, close
from papers import Popov

import shadowdr as sd
from discretizations.certificates import simplification
from discretizations.certificates.inequalities import Term
from discretizations.certificates.notation import Notation
from discretizations.certificates.programs import Program
from discretizations.certificates.questions import Question
from shadowdr import Convex, Monotone, methods
from shadowdr import operators as op

ANY, LIPSCHITZ = Monotone(), Monotone(lipschitz=1)
F = np.vectorize(Fraction, otypes=[object])
SOLUTION, PUSH, TURN = F([1, 0.25]), F([0.5, 0]), F(R)  # on a face of the box, and its normal there


def skew(x):
    return TURN @ (x - SOLUTION) - PUSH


def bent(x):
    return np.clip(x - SOLUTION, Fraction(-1, 3), Fraction(1, 7)) - PUSH


def python(text):
    """A printed formula as Python, with exact numbers."""
    text = re.sub(r" +\[[ABC][ '].*", "", text).replace("−", "-")
    text = re.sub(r"J_(\{.*?\}|\d*A)", "J", re.sub(r"‖(.*?)‖²", r"square(\1)", text))
    text = text.replace("⟨", "dot(").replace("⟩", ")")
    text = re.sub("(.)\u0304", r"bar_\1", text.replace("ȳ", "y\u0304")).replace("ẋ", "dx").replace("ẏ", "dy")
    text = re.sub(r"(?<=[\d)])(?=[a-zA-Z(])", "*", text)
    text = re.sub(r"(?<!k[+-])\b[\d.]+", r"Fraction('\g<0>')", text)
    return re.sub(r"([a-z])\[k([+-]\d)?\]", lambda m: f"at['{m[1]}',{m[2] or 0}]", text)


def parts(certificate):
    """The formulas after each sentence, by its last word. A colon ends the one before the method."""
    text = re.sub(r"\n {6,}", " ", repr(certificate))
    found = re.findall(r"(\w+[.,]?|:)\n((?:  .*\n)+)", text)
    return {word: [line.strip() for line in lines.splitlines()] for word, lines in found}


def names(B, lam, **more):
    bars = dict(bar_x=SOLUTION, bar_b=-PUSH, bar_y=-lam * PUSH, bar_z=SOLUTION - lam * PUSH)
    tools = dict(J=lambda v: np.clip(v, -1, 1), square=lambda v: v @ v, dot=np.dot, Fraction=Fraction)
    return dict(B=B, **tools, **bars, **more)


def check(lines, total, scope):
    """The lines after the first add up to the total exactly, and none is negative."""
    values = [eval(python(line[2:]), scope) for line in lines[1:] if line[0] in "=+"]
    assert min(values) >= 0
    assert np.count_nonzero(values) > 1
    assert sum(values) == total


@pytest.mark.parametrize(
    ("scheme", "A", "B", "terms"),
    [
        (methods.shadow_dr(0.3), ANY, skew, 2),
        (methods.forward_reflected_backward(0.4), ANY, bent, 3),
        (methods.tseng(0.5), ANY, bent, 1),
        (Popov(0.3), Convex(), skew, 3),
    ],
)
def test_a_printed_proof_is_short_and_true_along_a_run(scheme, A, B, terms):
    certificate = sd.certify(scheme, A, LIPSCHITZ).certificate
    text, x0, lam = parts(certificate), F([-2, 0.5]), Fraction(str(scheme.lam))
    at = {("x", k): x0 for k in (0, -1)} | {("y", k): lam * B(x0) for k in (0, -1)} | {("w", 0): B(x0)}
    scope = names(B, lam, D_A=lambda u: -PUSH @ (u - SOLUTION))

    def shifted(by):
        return scope | dict(at={(name, k - by): point for (name, k), point in at.items()})

    for k in range(6):
        for line in (line for line in text[":"] if " = " in line):
            exec(python(line), now := shifted(k))
            at |= {(name, j + k): point for (name, j), point in now["at"].items()}
    if B is skew:
        problem = sd.Inclusion(op.Box(-1, 1), op.Linear(R, skew(0 * x0).astype(float)))
        close(sd.iterate(scheme, problem, [-2, 0.5], 6).x, np.array([at["x", k] for k in range(7)], float))
    V = python(" ".join(text["Take"]).partition(" = ")[2])
    assert V.count("square") + V.count("dot") == terms
    assert certificate.recheck()
    for k in range(3):
        now, later = eval(V, shifted(k)), eval(V, shifted(k + 1))
        check(text["given."], now - later, shifted(k))
        check(text["way,"], now, shifted(k))
        assert now - later >= eval(python(text["least"][0]), shifted(k)) > 0
        assert now >= eval(python(text["therefore"][0].partition(" ≥ ")[2]), shifted(k)) > 0


def test_shadow_dr_gets_the_papers_v():
    certificate = sd.certify(methods.shadow_dr(0.3), B=LIPSCHITZ).certificate
    assert "V[k] = ‖x[k] + y[k−1] − z̄‖² + (1/3)‖x[k] − x[k−1]‖²\n" in repr(certificate)
    assert len(certificate.multipliers) <= 4
    latex = certificate.latex()
    assert r"\|x_{k} + y_{k-1} - \bar{z}\|^2" in latex
    assert latex.isascii()
    assert latex.count("{") == latex.count("}")
    run = sd.iterate(certificate.scheme, sd.problems.box(), steps=6)
    ours, papers = sd.lyapunov(run, certificate).terms, sd.lyapunov(run).terms
    assert [*ours] == ["‖x[k] + y[k−1] − z̄‖²", "(1/3)‖x[k] − x[k−1]‖²"]
    close([*ours.values()], [*papers.values()])
    damaged = dataclasses.replace(certificate, bound=Fraction(5))
    assert all("no proof" in text for text in (repr(damaged), damaged.statement, damaged.latex()))


@pytest.mark.parametrize("flow", [sd.ShadowFlow(0.5), sd.ReflectedFlow(2)], ids=["shadow", "reflected"])
def test_a_printed_proof_for_a_flow_is_true(flow):
    text, x, lam = parts(sd.certify(flow, B=LIPSCHITZ).certificate), F([-2, 0.5]), Fraction(flow.lam)
    scope = names(skew, lam, x=x, y=lam * skew(x))
    *uses, equation = (python(line) for line in text[":"] if " = " in line)

    def misfit(dx):
        scope.update(dx=dx, dy=lam * TURN @ dx)
        exec("\n".join(uses), scope)
        return np.subtract(*(eval(side, scope) for side in equation.split(" = ")))

    near = scipy.optimize.fsolve(lambda dx: misfit(dx).astype(float), np.zeros(2))
    dx = np.array([Fraction(v).limit_denominator(1000) for v in near])
    assert not misfit(dx).any()
    V = python(text["Take"][0].partition(" = ")[2])
    later, earlier = (eval(V, scope | dict(x=x + h * dx, y=lam * skew(x + h * dx))) for h in (1, -1))
    check(text["given."], (earlier - later) / 2, scope)  # exact, as V is quadratic
    check(text["way,"], eval(V, scope), scope)


def test_a_function_is_printed_at_its_own_point_and_no_point_is_called_v():
    class Ahead(sd.Scheme):
        def start(self, A, B, x):
            return dict(w=B(x), V=x)

        def step(self, A, B, x, w, V, C):
            p = 2 * x - V
            return dict(x=p - C(p) - w, w=B(p), V=(x + V) / 2)

    # B's class leaves no choice, so the next w moves as p does. It does not rest where p does.
    program = Program(Question(Ahead(), dict(B=Convex(0.5, 0.5), C=Convex())), 0)
    say, gap, p = Notation(program, latex=False), program.gaps["C1"], F([3, -1])
    _, text = say.term(Term(Fraction(1), gap, gap))
    scope = names(None, 1, D_C=lambda u: u, bar_c=PUSH, at={("w", 1): (p - SOLUTION) / 2 - PUSH})
    assert (eval(python(text), scope) == p).all()
    lines = "\n".join(say.method())
    assert "(V)[k]" in lines
    assert "V[k]" not in lines


def words(text):
    return " ".join(text.split())


def test_each_form_states_the_theorem_and_ends_with_its_conclusion():
    certificate = sd.certify(methods.shadow_dr(0.3), B=LIPSCHITZ).certificate
    for text in (repr(certificate), certificate.latex(), certificate._repr_latex_()):
        text = words(re.sub(r"\\text(?=\{)|[{}$&]|\\\\", "", text))
        theorem, _, proof = text.partition("Proof.")
        assert "B be maximally monotone and 1-Lipschitz" in theorem
        assert "has a zero" in theorem
        assert "is the resolvent" in theorem
        assert "converges" in theorem
        assert "never rises, so x converges to" in proof[-80:]


def test_a_flows_proof_defines_z_and_differentiates_its_gaps():
    assert "z = x + y" in parts(sd.certify(sd.InertialDRFlow(1.0, 2.0)).certificate)[":"]
    text = parts(sd.certify(sd.GradientFlow(), B=Convex()).certificate)
    assert text["subgradient,"] == ["d/dt D_B(x) = ⟨ẋ, −ẋ⟩"]  # ⟨ẋ, ∇f(x)⟩, where ẋ = −∇f(x)


def test_certify_proves_what_rate_does():
    verdict = sd.certify(sd.GradientFlow(), B=Monotone(mu=1))
    assert verdict.status == "proved"
    assert -1 <= verdict.certificate.exponent < 0
    assert verdict.certificate.recheck()
    assert "converges" in verdict.certificate.statement
    assert sd.certify(sd.GradientFlow(), B=ANY).status == "refuted"


def test_a_proof_stands_when_the_budget_for_shortening_it_is_spent(monkeypatch):
    monkeypatch.setattr(simplification, "_BUDGET", 1e4)
    certificate = sd.certify(methods.shadow_dr(0.3), B=LIPSCHITZ).certificate
    assert len(certificate.multipliers) > 4
    assert certificate.recheck()
