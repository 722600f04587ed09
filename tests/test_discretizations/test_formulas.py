"""Formulas as a person writes them."""

import random
import re
from fractions import Fraction

import pytest
from known import BOX, close
from papers import Accelerated, Halpern

import shadowdr as sd
from dynamics.forms.printing import Printer
from dynamics.forms.scalars import COUNT, Scalar
from dynamics.runs.run import ledger

K, A, H = map(Scalar.named, (COUNT, "a", "h"))
TEXT = Printer(latex=False, indexed=True)
LATEX = Printer(latex=True, indexed=True)


@pytest.mark.parametrize(
    ("value", "text", "latex"),
    [
        (1 - 1 / (K + 2), "(k + 1)/(k + 2)", r"\tfrac{k + 1}{k + 2}"),
        ((K - 1) / (K + 2), "(k − 1)/(k + 2)", r"\tfrac{k - 1}{k + 2}"),
        (1 - A / (K + A), "k/(k + a)", r"\tfrac{k}{k + a}"),
        (1 / (1 + 1 / K), "k/(k + 1)", r"\tfrac{k}{k + 1}"),
        (H * K * (K + 1) / (2 * K + 4), "hk(k + 1)/(2(k + 2))", r"\tfrac{hk(k + 1)}{2(k + 2)}"),
        ((K * K - 1) / (K + 1), "k − 1", "k - 1"),
        ((1 + (1 + 4 * A**2) ** 0.5) / 2, "(1 + (1 + 4a²)^(1/2))/2", r"\tfrac{1 + \sqrt{1 + 4a^{2}}}{2}"),
        (1 - H, "1 − h", "1 - h"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_coefficient_is_one_fraction(value, text, latex):
    assert TEXT.scalar(value) == text
    assert LATEX.scalar(value) == latex


def drawn(rng, depth):
    """Python for a random rational function."""
    if not depth:
        return rng.choice(["k", "k", "a", "h", "F(1)", "F(2)", "F(1, 3)", "F(7, 20)"])
    return f"({drawn(rng, depth - 1)} {rng.choice('++-*/')} {drawn(rng, rng.randrange(depth))})"


def test_the_printed_coefficient_has_the_value_of_the_typed_one():
    rng = random.Random(0)
    numbers = dict(k=Fraction(101), a=Fraction(-13, 17), h=Fraction(19, 23), F=Fraction)
    checked = 0
    for _ in range(300):
        typed = drawn(rng, 4)
        try:
            expected = eval(typed, numbers)
        except ZeroDivisionError:
            continue
        value = eval(typed, dict(k=K, a=A, h=H, F=lambda *parts: Scalar.of(Fraction(*parts))))
        text = TEXT.scalar(value).replace("−", "-").replace("²", "^(2)")
        text = re.sub(r"(?<=[\dahk)])(?=[ahk(])", "*", text).replace("^", "**")
        assert eval(re.sub(r"[\d.]+", r"F('\g<0>')", text), numbers) == expected, typed
        checked += 1
    assert checked > 250


@pytest.mark.parametrize(
    ("name", "alone", "at_step"),
    [
        ("alpha_1", r"\alpha_{1}", r"\alpha_{1,k}"),
        ("beta2", r"\beta_{2}", r"\beta_{2,k}"),
        ("lam_max", r"\lambda_{\mathrm{max}}", r"\lambda_{\mathrm{max},k}"),
        ("κ", r"\kappa ", r"\kappa_{k}"),
        ("step_size", r"\mathrm{step\_size}", r"\mathrm{step\_size}_{k}"),
        ("c_", r"\mathrm{c\_}", r"\mathrm{c\_}_{k}"),
    ],
)
def test_names_get_subscripts(name, alone, at_step):
    assert LATEX.word(name) == alone
    assert LATEX.at_step(name, 0) == at_step


def test_a_long_line_is_broken_and_loses_nothing():
    scheme = Accelerated(3.0, 0.1)
    whole = scheme.formula(latex=True, width=1e4)
    assert r"\\" not in whole
    assert scheme.formula(latex=True).count(r"\\") > 1
    assert scheme.formula(latex=True).replace(r" \\ & \qquad", "") == whole
    assert max(map(len, repr(scheme).splitlines())) <= 110 < len(scheme.formula())
    with pytest.raises(ValueError, match="width"):
        scheme.formula(latex=True, width=0)


def test_a_run_saved_with_its_coefficients_multiplied_out_goes_on(tmp_path):
    def saved(text):
        run = sd.iterate(Halpern(0.3), BOX, steps=3)
        ledger(run).text = text
        sd.save(run, tmp_path / "run.npz")
        return sd.load(tmp_path / "run.npz")

    # as release 064b13a wrote it
    old = "Halpern (lam=0.3)\n  x[k+1] = (1/(2 + k))x0 + (1/(2 + k) + k/(2 + k))J_λA(x[k] − λB(x[k]))"
    assert repr(Halpern(0.3)).endswith("(1/(k + 2))x0 + ((k + 1)/(k + 2))J_λA(x[k] − λB(x[k]))")
    close(sd.iterate(Halpern(0.3), BOX, saved(old), steps=2).x, sd.iterate(Halpern(0.3), BOX, steps=5).x)
    with pytest.raises(ValueError, match="cannot go on"):
        sd.iterate(Halpern(0.3), BOX, saved(old.replace("2 + k", "3 + k")), steps=2)
