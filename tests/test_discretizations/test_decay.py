"""Bounds like 1/t² for all time: against the textbooks, runs, PEPit and the checker."""

import dataclasses
import functools
import json
from fractions import Fraction

import numpy as np
import pytest

import shadowdr as sd
from discretizations.certificates import ratios
from discretizations.certificates.ratios import TIME
from shadowdr import Convex, Monotone, checker, methods, plots
from shadowdr import operators as op
from shadowdr.storage.proof_files import as_text


class Nesterov(sd.Flow):
    r: float

    def equation(self, A, B, t, x, dx, ddx):
        return ddx + self.r / t * dx, -B(x)


class Anchored(sd.Flow):
    def equation(self, A, B, t, x0, x, dx):
        return dx, -B(x) + (x0 - x) / t


class Halpern(sd.Scheme):
    """For T = I − B, which is nonexpansive if B is ½-cocoercive."""

    def step(self, A, B, k, x0, x):
        return x0 / (k + 2) + (k + 1) / (k + 2) * (x - B(x))


class FISTA(sd.Scheme):
    lam: float

    def step(self, A, B, k, x, x_prev):
        ahead = x + (k - 1) / (k + 2) * (x - x_prev)
        return A.resolvent(ahead - self.lam * B(ahead), self.lam)


class ExtraAnchored(sd.Scheme):
    lam: float

    def step(self, A, B, k, x0, x):
        pulled = x + (x0 - x) / (k + 2)
        return pulled - self.lam * B(pulled - self.lam * B(x))


GAP = "objective_gap"
RESIDUAL = "squared_residual"
SMOOTH = Convex(lipschitz=1)
COMPOSITE = dict(A=Convex(), B=SMOOTH)
GRADIENT = sd.GradientFlow()
# The power and the constant are the textbooks'; for extra anchored gradient, Yoon and Ryu have 260.
KNOWN = {
    "gradient flow": (GRADIENT, GAP, dict(B=Convex()), 1, 1 / 2),
    "Nesterov": (Nesterov(3), GAP, dict(B=Convex()), 2, 2),
    "more damping": (Nesterov(5), GAP, dict(B=Convex()), 2, 4),
    "anchored": (Anchored(), RESIDUAL, {}, 2, 4),
    "DR flow": (sd.DRFlow(1), RESIDUAL, {}, 1, 1 / 2),
    "shadow flow": (sd.ShadowFlow(0.5), RESIDUAL, {}, 1, 2),
    "DR": (methods.douglas_rachford(1), RESIDUAL, {}, 1, 1),
    "gradient descent": (sd.discretize(GRADIENT), GAP, dict(B=SMOOTH), 1, 1 / 2),
    "proximal point": (sd.discretize(GRADIENT, "backward", h=0.25), GAP, dict(B=Convex()), 1, 2),
    "proximal gradient": (methods.forward_backward(1), GAP, COMPOSITE, 1, 1 / 2),
    "Halpern": (Halpern(), RESIDUAL, dict(B=Monotone(cocoercive=0.5)), 2, 4),
    "FISTA": (FISTA(1), GAP, COMPOSITE, 2, 2),
    "extra anchored": (ExtraAnchored(1 / 8), RESIDUAL, dict(B=Monotone(lipschitz=1)), 2, 259),
}


@functools.cache
def found(name):
    method, quantity, classes, *_ = KNOWN[name]
    return sd.decay(method, quantity, **classes)


@pytest.mark.parametrize("name", KNOWN)
def test_the_textbook_bound_is_proved_and_saved(name):
    *_, power, constant = KNOWN[name]
    assert (found(name).power, found(name).constant) == (power, constant)
    certificate = found(name).certificate
    assert dataclasses.replace(certificate).recheck()
    data = json.loads(as_text(certificate))
    assert checker.verdict(json.dumps(data))[0]
    data["claim"]["constant"] = str(certificate.constant * Fraction(999, 1000))
    assert not checker.verdict(json.dumps(data))[0]


@pytest.mark.parametrize(
    ("method", "quantity", "classes"),
    [
        (GRADIENT, RESIDUAL, {}),  # a rotation keeps its residual
        (Nesterov(2.99), GAP, dict(B=Convex())),
        (Nesterov(3), RESIDUAL, {}),
        (sd.ForwardBackwardFlow(1), RESIDUAL, dict(B=Monotone(lipschitz=1))),
        (methods.douglas_rachford(1, h=2), RESIDUAL, {}),
        (methods.douglas_rachford(1), GAP, dict(A=Convex(), B=Convex())),  # x may leave A's domain
        (sd.discretize(GRADIENT, h=2.01), GAP, dict(B=SMOOTH)),
        (methods.forward_backward(2.01), GAP, COMPOSITE),
        (Halpern(), RESIDUAL, dict(B=Monotone(cocoercive=0.49))),
        (ExtraAnchored(1.5), RESIDUAL, dict(B=Monotone(lipschitz=1))),
    ],
    ids=range(10),
)
def test_a_false_neighbour_is_not_proved(method, quantity, classes):
    answer = sd.decay(method, quantity, **classes)
    assert (answer.power, answer.constant, answer.certificate) == (None, None, None)
    assert repr(answer) == f"undecided: {answer.reason}"


class HessianDamped(sd.Flow):
    def equation(self, A, B, t, x, y, dx, dy, ddx):
        return ddx + 3 / t * dx + dy, -(1 + 1 / t) * y


class GrowingSteps(sd.Scheme):
    def step(self, A, B, k, x):
        return B.resolvent(x, k + 1)


@pytest.mark.parametrize(
    ("method", "classes", "bound"),
    [
        (HessianDamped(), dict(B=Convex()), "2·d²/t² for all t > 0, where d = ‖x(0) − x̄‖"),
        (GrowingSteps(), dict(B=Convex()), "at most d²/k² for"),  # Güler's is d²/(2Σλ)
        (sd.discretize(GRADIENT, h=1 / 3.7), dict(B=Convex(lipschitz=3.7)), "h is 10/37 exactly"),
    ],
    ids=range(3),
)
def test_a_bound_off_the_list_is_proved_and_saved(method, classes, bound):
    answer = sd.decay(method, GAP, **classes)
    assert bound in repr(answer)
    assert checker.verdict(as_text(answer.certificate))[0]


def test_a_proof_with_a_constant_operator_is_saved():
    classes = dict(A=Monotone(lipschitz=0), B=Monotone(lipschitz=1))
    assert checker.verdict(as_text(sd.decay(methods.extragradient(0.5), RESIDUAL, **classes).certificate))[0]


class ThreeSequences(sd.Scheme):
    """Nesterov's method, whose bound needs w to start at x."""

    share: float

    def start(self, A, B, x0):
        return dict(x=x0, w=self.share * x0)

    def step(self, A, B, k, x, w):
        ahead = k / (k + 2) * x + 2 / (k + 2) * w
        return dict(x=ahead - B(ahead), w=w - (k + 1) / 2 * B(ahead))


class TwoUnknowns(sd.Flow):
    """The same for his flow."""

    share: float

    def start(self, A, B, x0):
        return dict(x=x0, w=self.share * x0)

    def equation(self, A, B, t, x, w, dx, dw):
        return [(dx, 2 / t * (w - x)), (dw, -t / 2 * B(x))]


@pytest.mark.parametrize("family", [ThreeSequences, TwoUnknowns])
@pytest.mark.parametrize(("share", "power"), [(1, 2), (0, None), (2, None)])
def test_a_start_at_the_origin_is_not_taken_for_one_at_the_solution(family, share, power):
    """With another share, a run from x = x̄ moves away, so no multiple of d² = 0 bounds its gap."""
    assert sd.decay(family(share), GAP, B=SMOOTH).power == power


def test_a_start_that_ignores_x0_keeps_the_bound_of_any_start():
    class FromZero(sd.Scheme):
        def start(self, A, B, x0):
            return dict(x=0 * x0)

        def step(self, A, B, x):
            return x - B(x)

    assert sd.decay(FromZero(), GAP, B=SMOOTH).constant == 1 / 2


def pepit_value(name, steps):
    """The worst case of so many steps. PEPit's points go through the method's own step where it has one."""
    from PEPit import PEP, functions, operators
    from PEPit.primitive_steps import proximal_step

    method, quantity, classes, *_ = KNOWN[name]
    pep = PEP()

    def declared(members):
        if isinstance(members, Convex) and members.lipschitz:
            return pep.declare_function(functions.SmoothConvexFunction, L=1)
        if isinstance(members, Convex):
            return pep.declare_function(functions.ConvexFunction)
        if members.cocoercive:
            return pep.declare_function(operators.CocoerciveOperator, beta=members.cocoercive)
        if members.lipschitz:
            return pep.declare_function(operators.LipschitzStronglyMonotoneOperatorCheap, mu=0, L=1)
        return pep.declare_function(operators.MonotoneOperator)

    class Acting:
        def __init__(self, members):
            self.function = declared(members)
            self.resolvent = lambda v, lam: proximal_step(v, self.function, lam)[0]

        def __call__(self, x):
            return self.function.gradient(x)

    B = Acting(classes.get("B", Monotone()))
    A = Acting(classes.get("A", Monotone())) if "A" in classes or name == "DR" else None
    total = A.function + B.function if A else B.function
    solution = total.stationary_point()
    x = x_prev = x0 = pep.set_initial_point()
    rest = solution + B.function.list_of_points[0][1] if name == "DR" else solution
    pep.set_initial_condition((x0 - rest) ** 2 <= 1)

    def dr_move(z):
        shadow = B.resolvent(z, 1)
        return A.resolvent(2 * shadow - z, 1) - shadow

    step = {
        "DR": lambda k: x + dr_move(x),
        "gradient descent": lambda k: x - B(x),
        "proximal point": lambda k: B.resolvent(x, 0.25),
        "proximal gradient": lambda k: A.resolvent(x - B(x), 1),
        "FISTA": lambda k: method.step(A, B, k, x, x_prev),
    }.get(name, lambda k: method.step(A, B, k, x0, x))
    for k in range(steps):
        x, x_prev = step(k), x
    if quantity == GAP:
        pep.set_performance_metric(total(x) - total(solution))
    else:
        pep.set_performance_metric((dr_move(x) if name == "DR" else B(x)) ** 2)
    return pep.solve(verbose=0, solver="CLARABEL")


@pytest.mark.parametrize("name", [name for name in KNOWN if isinstance(KNOWN[name][0], sd.Scheme)])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_no_bound_beats_the_worst_case_of_four_steps(name):
    pytest.importorskip("PEPit")
    bound = found(name).constant / 4 ** found(name).power
    assert bound / 30 < pepit_value(name, 4) <= bound


SCALES = np.geomspace(1, 1e-2, 12)
FLAT = op.LeastSquares(np.diag(SCALES), 0 * SCALES)
TURNS = op.Linear(np.kron(np.diag(SCALES[::2]), [[0, 1], [-1, 0]]))


def run_of(name, **options):
    """On a problem in its classes, with the solution 0, whose slow parts keep the quantity near its bound."""
    method, quantity, classes, *_ = KNOWN[name]
    A = op.Zero()
    if "A" in classes or "DR" in name or "shadow" in name:
        A = op.L1Norm(1e-3)
    B = FLAT if quantity == GAP or name == "Halpern" else TURNS
    problem = sd.Inclusion(A, B, x0=np.ones(12), solution=np.zeros(12))
    if isinstance(method, sd.Scheme):
        return sd.iterate(method, problem, steps=100, **options)
    t0 = 0 if name in ("gradient flow", "DR flow", "shadow flow") else 1e-3
    return sd.integrate(method, problem, **dict(t0=t0, t_end=30) | options)


@pytest.mark.parametrize("name", KNOWN)
def test_a_run_keeps_under_its_bound(name):
    run = run_of(name)
    values = run.residual**2
    if KNOWN[name][1] == GAP:
        values = ((SCALES * run.x) ** 2).sum(1) / 2 + 1e-3 * abs(run.x).sum(1) * ("A" in KNOWN[name][2])
    start = run.z[0] if "DR" in name or "shadow" in name else run.x[0]
    times = np.arange(len(run.t)) if isinstance(run.method, sd.Scheme) else run.t
    shares = values * times ** found(name).power / (found(name).constant * start @ start)
    assert 0.01 < shares.max() <= 1


@pytest.mark.parametrize("name", ["FISTA", "Halpern", "DR flow"])
def test_the_proved_v_is_drawn_along_a_run(name):
    run = run_of(name)
    energy = sd.lyapunov(run, found(name).certificate)
    assert energy.holds
    assert "later" not in energy.source
    assert energy.values[-1] < energy.values[0] <= found(name).constant * max(run.z[0] @ run.z[0], 12) + 1e-9


def test_a_late_start_is_said_and_its_own_v_gives_the_bound():
    run = run_of("Nesterov", t0=2)
    energy = sd.lyapunov(run, found("Nesterov").certificate)
    x, dx, t = run.x, run.states["dx"], run.t
    textbook = t**2 * ((SCALES * x) ** 2).sum(1) / 2 + 2 * ((x + t[:, None] * dx / 2) ** 2).sum(1)
    np.testing.assert_allclose(energy.values, textbook, rtol=1e-10)
    assert "starts at t = 2, later than the proof does" in energy.source
    line = plots.curve(run, GAP, bound=found("Nesterov")).lines[-1]
    assert "start" in line.get_label()
    np.testing.assert_allclose(line.get_ydata()[1:], textbook[0] / line.get_xdata()[1:] ** 2, rtol=1e-10)


def test_the_bound_is_drawn_over_the_curve():
    ax = plots.curve(run_of("Halpern"), "residual", loglog=True, fit=False, bound=found("Halpern"))
    observed, bound = ax.lines
    np.testing.assert_allclose(bound.get_ydata(), 2 * 12**0.5 / bound.get_xdata())
    assert (observed.get_ydata() <= bound.get_ydata()).all()


def test_a_bound_is_not_drawn_where_it_does_not_apply():
    run = run_of("Halpern")
    with pytest.raises(ValueError, match='for the quantity "residual"'):
        plots.curve(run, GAP, bound=found("Halpern"))
    with pytest.raises(ValueError, match="no run here is of it"):
        plots.curve(run, bound=found("DR"))
    outside = sd.iterate(Halpern(), sd.Inclusion(op.Zero(), TURNS, solution=np.zeros(12)), np.ones(12), 20)
    with pytest.raises(ValueError, match="not in its classes"):
        plots.curve(outside, bound=found("Halpern"))


@pytest.mark.filterwarnings("ignore:Halpern never uses A")
def test_a_bound_that_assumes_no_a_is_not_drawn_beside_one():
    problem = sd.Inclusion(op.L1Norm(5), FLAT, solution=np.zeros(12))
    run = sd.iterate(Halpern(), problem, np.ones(12), 20)
    with pytest.raises(ValueError, match="only for A = 0"):
        plots.curve(run, bound=found("Halpern"))


def test_the_checker_takes_no_gap_at_a_point_with_a_pole():
    """Along this flow x + (ẋ + y)/t is x, but only for t > 0. Its weight in V is 0."""
    data = json.loads(as_text(found("gradient flow").certificate))
    pole = "(1)/(1*t^1)"
    data["V"]["w"] += ["x'", "y"]
    data["V"]["P"] = [[*data["V"]["P"][0], "0", "0"], ["0"] * 3, ["0"] * 3]
    data["V"]["gaps"]["other"] = "0"
    data["sites"]["other"] = dict(operator="B", point=dict(x="1"), value=dict(y="1"))
    assert checker.verdict(json.dumps(data))[0]
    data["sites"]["other"]["point"] |= {"x'": pole, "y": pole}
    assert "may be infinite at t = 0" in checker.verdict(json.dumps(data))[1]


def test_the_proof_states_its_theorem_and_prints_the_textbook_square():
    certificate = found("Nesterov").certificate
    assert "at most 2·d²/t² for all t > 0" in certificate.statement
    assert "At t = 0, let ẋ = 0" in certificate.statement
    assert "(1/2)‖t·ẋ + 2x − 2x̄‖²" in repr(certificate)
    assert r"\tfrac{3}{t}" in certificate.latex()


@pytest.mark.parametrize(
    "change",
    [
        dict(constant=Fraction(3)),
        dict(power=3),
        dict(power=1),
        dict(quantity=None),
        dict(B=Monotone(cocoercive=0.49)),
        dict(factor=Fraction(1, 2)),
        dict(squares=((), (), ())),
    ],
    ids=range(7),
)
def test_an_altered_certificate_is_no_proof(change):
    assert not dataclasses.replace(found("Halpern").certificate, **change).recheck()


def test_the_checker_rejects_an_altered_proof_of_decay():
    for name in ("Halpern", "Nesterov"):
        data = json.loads(as_text(found(name).certificate))
        claim = data["claim"]
        changes = [(claim, "lag", 1), (claim, "distance", {}), (claim, "power", 1)]
        if name == "Halpern":  # Nesterov's flow has no other start than at rest
            changes.append((claim, "start", []))
        changes += [(claim, "at", dict.fromkeys(claim["at"], "2")), (data, "shadowdr_certificate", 1)]
        changes += [(row, i, "(1*t^3)") for row in data["V"]["P"] for i in range(len(row))]
        changes += [(row, key, "(1)/(7 + 1*t^1)") for row in data["method"]["equations"] for key in row]
        for holder, key, new in changes:
            old = holder[key]
            holder[key] = new
            assert not checker.verdict(json.dumps(data))[0], (holder, key)
            holder[key] = old


@pytest.mark.parametrize(
    ("weight", "opposite"), [("(1 + -1*t^1)", "(-1 + 1*t^1)"), ("(1)/(-3 + 1*t^1)",) * 2]
)
def test_the_checker_takes_no_weight_that_is_ever_negative(weight, opposite):
    """The two squares cancel, or are of 0, so the identity stays true."""
    data = json.loads(as_text(found("Halpern").certificate))
    of = {} if weight == opposite else dict(x="1")
    data["squares"]["falls_by"] += [dict(weight=weight, of=of), dict(weight=opposite, of=of)]
    assert not checker.verdict(json.dumps(data))[0]


def test_the_exact_check_takes_no_weight_that_is_ever_negative():
    certificate = found("Halpern").certificate
    fall, *others = certificate.squares
    row = others[0][0][1]
    cancelling = (*fall, (1 - TIME, row), (TIME - 1, row))
    assert not dataclasses.replace(certificate, squares=(cancelling, *others)).recheck()


def test_ratios_agree_with_fractions_at_each_time():
    def formula(t):
        return ((t - 1) / (t + 2) + 3 / t) * (t + 2) ** 2 / (t * t - t + 1) - t

    for time in (Fraction(1, 3), Fraction(7)):
        assert formula(TIME)(time) == formula(time)
    assert ratios.derivative(1 / (TIME + 2)) == -1 / (TIME + 2) ** 2
    assert isinstance((TIME**2 - 1) / (TIME + 1) - TIME, Fraction)
    assert ratios.is_weight(TIME**2 - TIME + 1, at_zero=True)
    assert not ratios.is_weight(TIME**2 - 3 * TIME + 2, at_zero=False)
    assert not ratios.is_weight(1 / TIME, at_zero=True)


class Stepping(sd.Scheme):
    shift: float

    def step(self, A, B, k, x):
        return x - B(x) / (k + self.shift)


class Rooted(sd.Scheme):
    def step(self, A, B, k, x):
        return x - B(x) / (k + 1) ** 0.5


@pytest.mark.parametrize(
    ("method", "quantity", "message"),
    [
        (GRADIENT, "gap", "objective_gap"),
        (GRADIENT, GAP, r"give B=Convex"),
        (Stepping(0), RESIDUAL, "k starts at 0"),
        (Stepping(-5), RESIDUAL, "may be infinite"),
        (Rooted(), RESIDUAL, "not a ratio of polynomials"),
        (sd.DRFlow(lambda t: 1 + t), RESIDUAL, "no function of t"),
        (methods.pdhg(1, 1), RESIDUAL, "methods on an Inclusion"),
        (methods.malitsky_tam(1), RESIDUAL, "of one A and B"),
    ],
    ids=range(8),
)
def test_what_decay_cannot_read_is_refused(method, quantity, message):
    with pytest.raises(ValueError, match=message):
        sd.decay(method, quantity)
