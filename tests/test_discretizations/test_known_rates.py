"""Step limits and worst-case factors of flows and of classes of functions, against outside values."""

import numpy as np
import pytest
from known import close

import shadowdr as sd
from shadowdr import Convex, Monotone, methods

ANY, LIPSCHITZ, COCOERCIVE = Monotone(), Monotone(lipschitz=1), Monotone(cocoercive=1)
SMOOTH = Convex(mu=0.1, lipschitz=1)


def descent(h):
    return sd.discretize(sd.GradientFlow(), h=h)


@pytest.mark.parametrize(
    ("scheme", "A"),
    [
        (methods.shadow_dr(0.777, 0.25), ANY),
        (methods.shadow_dr(0.599, 0.5), ANY),
        (methods.shadow_dr(0.142, 1.5), ANY),
        (methods.forward_reflected_backward(0.499), ANY),
        (methods.shadow_dr(0.4016), Convex()),
        *[(methods.forward_reflected_backward(lam), Convex()) for lam in (0.53, 0.54)],
    ],
)
def test_proved_steps(scheme, A):
    assert sd.certify(scheme, A, LIPSCHITZ).status == "proved"


def test_the_step_that_cycles_on_the_simplex_is_not_proved():
    assert sd.certify(methods.shadow_dr(2 / 15), Convex(), Monotone(lipschitz=3.606)).status == "undecided"


def test_half_relaxation_fails_on_its_bound():
    assert sd.certify(methods.shadow_dr(0.6, 0.5), ANY, LIPSCHITZ).counterexample.growth == 1


@pytest.mark.parametrize("L", [1e6, 1e-6])
def test_the_step_limit_of_tsengs_flow(L):
    found = sd.step_limit(sd.TsengFlow, B=Monotone(lipschitz=L))
    assert 0.9995 < found.lower * L < 1 < found.upper * L < 1.0005
    assert found.certificate.recheck()
    assert found.counterexample.recheck()


def test_flows_with_no_limit_and_with_no_step():
    every = sd.step_limit(sd.ReflectedFlow, B=LIPSCHITZ)
    assert (every.lower, every.upper) == (1000, np.inf)
    none = sd.step_limit(sd.ForwardBackwardFlow, B=LIPSCHITZ)
    assert none.lower == 0
    assert none.upper < 1e-3


@pytest.mark.parametrize(
    ("method", "classes", "attained", "proved"),
    [
        (descent(2 / 1.1), (ANY, SMOOTH), 9 / 11, 9 / 11),
        (descent(2e-6 / 1.1), (ANY, Convex(1e5, 1e6)), 9 / 11, 9 / 11),
        (methods.forward_backward(1), (Convex(), SMOOTH), 0.9, 0.9),
        (methods.douglas_rachford(3), (Convex(), SMOOTH), 10 / 13, 10 / 13),
        (methods.davis_yin(0.9, 1.3), (ANY, COCOERCIVE, SMOOTH), 0.883, 0.883),
        *[
            (flow(lam), (Monotone(mu), LIPSCHITZ), factor, factor)
            for flow in (sd.DRFlow, sd.ShadowFlow)
            for lam, mu, factor in [(0.5, 1, 0.765928), (2, 0.5, 0.904837)]
        ],
        (sd.ReflectedFlow(0.5), (Monotone(1), LIPSCHITZ), 0.716531, 0.716531),
        (sd.ForwardBackwardFlow(0.5), (Monotone(1), LIPSCHITZ), 0.745285, 0.745285),
        (sd.TsengFlow(0.5), (Monotone(1), LIPSCHITZ), 0.716531, 0.778801),
    ],
)
def test_factors(method, classes, attained, proved):
    found = sd.rate(method, *classes)
    close(found.lower, attained, 1e-6)
    close(found.upper, proved, 1e-5)
    assert found.lower <= found.upper
    assert found.example.recheck()
    assert found.certificate.recheck()


def test_a_factor_too_small_for_a_float_has_its_exponent():
    found = sd.rate(sd.GradientFlow(), B=Convex(1e5, 1e6))
    assert found.example.exponent == -1e5
    assert -1e5 < found.certificate.exponent < -0.9999e5
    assert "its exponent is at least -100000" in repr(found)


def pepit_factor(name, lam, h, mu, L):
    """The most that one step stretches the distance between two starts."""
    pytest.importorskip("PEPit")
    from PEPit import PEP
    from PEPit.functions import ConvexFunction, SmoothStronglyConvexFunction
    from PEPit.operators import CocoerciveOperator, MonotoneOperator
    from PEPit.primitive_steps import proximal_step

    pep = PEP()
    f = pep.declare_function(SmoothStronglyConvexFunction, mu=mu, L=L)
    A = pep.declare_function(MonotoneOperator if name == "Davis–Yin" else ConvexFunction)
    B = pep.declare_function(CocoerciveOperator, beta=1) if name == "Davis–Yin" else f

    def step(z):
        if name == "descent":
            return z - lam * f.gradient(z)
        if name == "forward-backward":
            return z + h * (proximal_step(z - lam * f.gradient(z), A, lam)[0] - z)
        x = proximal_step(z, B, lam)[0]
        reflected = 2 * x - z if name == "DR" else 2 * x - z - lam * f.gradient(x)
        return z + h * (proximal_step(reflected, A, lam)[0] - x)

    one, other = pep.set_initial_point(), pep.set_initial_point()
    pep.set_initial_condition((one - other) ** 2 <= 1)
    pep.set_performance_metric((step(one) - step(other)) ** 2)
    return pep.solve(verbose=0, solver="CLARABEL") ** 0.5


def our_rate(name, lam, h, mu, L):
    if name == "Davis–Yin":
        return sd.rate(methods.davis_yin(lam, h), ANY, COCOERCIVE, Convex(mu, L))
    others = {"forward-backward": methods.forward_backward, "DR": methods.douglas_rachford}
    return sd.rate(descent(lam) if name == "descent" else others[name](lam, h), Convex(), Convex(mu, L))


def parameters(seed, count):
    for lam_L, h, ratio, L in np.random.default_rng(seed).uniform(
        [0.1, 0.2, 0.02, 0.2], [2.2, 1.5, 0.8, 3], (count, 4)
    ):
        yield lam_L / L, h, ratio * L, L


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["descent", "forward-backward", "DR"])
def test_rates_on_functions_agree_with_pepit(name):
    for lam, h, mu, L in parameters(0, 3):
        values = lam, h if name == "DR" else 1, mu, L
        found = our_rate(name, *values)
        close([found.lower, found.upper], pepit_factor(name, *values), 1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["forward-backward", "Davis–Yin"])
def test_a_rate_is_no_worse_than_pepits_single_step(name):
    """One relaxed step can stretch a distance by more than the factor in the long run."""
    for values in parameters(0, 2):
        found = our_rate(name, *values)
        assert found.lower <= found.upper <= pepit_factor(name, *values) + 1e-4
