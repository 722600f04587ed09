import dataclasses
import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
from papers import Damped, HeavyBall

import shadowdr as sd
from shadowdr import Convex, Monotone, checker, methods

LIPSCHITZ = Monotone(lipschitz=1)
FIXTURE = Path(__file__).parent / "fixtures" / "certificate_v1.json"


@pytest.mark.parametrize(
    ("ask", "method", "classes"),
    [
        (sd.certify, methods.shadow_dr(0.3), dict(B=LIPSCHITZ)),
        (sd.certify, methods.davis_yin(1), dict(C=Monotone(cocoercive=1))),
        (sd.certify, sd.discretize(sd.ShadowFlow(1), "backward", h=5), {}),
        (sd.certify, HeavyBall(1.0, 0.5), dict(B=Convex(lipschitz=1))),  # far from its limit, V has room
        (sd.certify, sd.ReflectedFlow(2), dict(B=LIPSCHITZ)),
        (sd.rate, methods.douglas_rachford(1), dict(A=Monotone(1), B=LIPSCHITZ)),
        (sd.rate, Damped(1.0), dict(B=Convex(1))),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_saved_proof_is_valid_and_no_number_in_it_is_idle(ask, method, classes, tmp_path):
    sd.save(ask(method, **classes).certificate, path := tmp_path / "proof.json")
    assert sd.load(path).recheck()
    assert "The proof is valid" in repr(sd.load(path))
    data = json.loads(path.read_text())
    places = [(row, i) for i, row in enumerate(data["V"]["P"]) if Fraction(row[i])]
    places += [(entry, "weight") for entry in data["falls_by"]]
    places += [(equation, name) for equation in data["method"]["equations"] for name in equation]
    places += [(use["at"], name) for use in data["method"]["uses"] for name in use["at"]]
    for holder, key in places:
        holder[key] = str(-Fraction(old := holder[key]))
        assert not checker.verdict(json.dumps(data))[0], (holder, key)
        holder[key] = old
    assert len(places) > 5
    assert checker.verdict(json.dumps(data))[0]


def altered(*path, to):
    data = json.loads(FIXTURE.read_text())
    holder = data
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = to
    return json.dumps(data)


@pytest.mark.parametrize(
    "text",
    [
        altered("classes", "B", "lipschitz", to="6/5"),  # λL = 0.36, where the method fails
        altered("classes", "B", to=dict(kind="monotone")),
        altered("classes", "A", "mu", to="-1"),
        altered("claim", "growth", to="99/100"),
        altered("claim", "decrease", to="1"),
        altered("claim", "decrease", to="0"),
        altered("claim", "bound", to="1"),
        altered("claim", "bound", to=0.01),
        altered("claim", "main", to="y"),
        altered("claim", "lam", to="1"),
        altered("kind", to="flow"),
        altered("method", "known", to=[]),
        altered("method", "uses", 0, "step", to="3/5"),
        altered("method", "uses", 0, "operator", to="B"),
        altered("method", "at_rest", "y", to={}),
        altered("sites", "A1", "value", to=dict(x="1")),
        altered("falls_by", 0, "kind", to="cocoercive"),
        altered("falls_by", 0, "at", to=["A1"]),
        altered("falls_by", to=[]),
        altered("bound_by", to=[]),
        altered("V", "gaps", to=dict(A1="1")),
        altered("V", "P", 0, 0, to="4/3000000000000000000001"),
        altered("shadowdr_certificate", to=3),
        FIXTURE.read_text()[:-40],
        "[]",
    ],
    ids=range(25),
)
def test_an_altered_proof_is_rejected(text):
    valid, report = checker.verdict(text)
    assert not valid
    assert report.startswith("This is no proof")


def test_the_checker_stands_alone_and_trusts_no_notes(tmp_path):
    (tmp_path / "checker.py").write_text(Path(checker.__file__).read_text())
    (tmp_path / "good.json").write_text(altered("notes", "statement", to="It converges at every step size."))
    (tmp_path / "bad.json").write_text(altered("classes", "B", "lipschitz", to="2"))
    good, bad = (  # -S leaves out every installed package
        subprocess.run([sys.executable, "-I", "-S", "checker.py", name], cwd=tmp_path, capture_output=True)
        for name in ("good.json", "bad.json")
    )
    assert (good.returncode, bad.returncode) == (0, 1)
    assert b"no proof" in bad.stdout
    assert b"lipschitz = 1" in good.stdout
    assert b"every step size" not in good.stdout


def test_what_is_no_proof_is_not_saved(tmp_path):
    good = sd.certify(methods.douglas_rachford(1)).certificate
    with pytest.raises(ValueError, match="was not saved"):
        sd.save(dataclasses.replace(good, bound=Fraction(7)), tmp_path / "proof.json")
    with pytest.raises(TypeError, match="verdict's .certificate"):
        sd.save(sd.certify(methods.douglas_rachford(1)), tmp_path / "proof.json")
    assert not [*tmp_path.iterdir()]


def test_no_window_skips_the_steps():
    """Only the first step halves the distance, and nothing is said of the later ones."""
    first = dict(operator="B", point=dict(x="1"), value={"x": "2", "x'": "-2"})
    data = json.loads(FIXTURE.read_text()) | dict(
        classes=dict(B=dict(kind="monotone", mu="1", lipschitz="1")),
        method=dict(known=[first], uses=[], equations=[], at_rest=dict(x=dict(x="1"))),
        claim=dict(main="x", moving=[], growth="1/2", decrease="0", bound="1", lam="0"),
        V=dict(w=["x"], P=[["2"]], gaps={}),
        sites={},
        falls_by=[],
        bound_by=[],
    )
    assert "does not keep" in checker.verdict(json.dumps(data))[1]
    assert not checker.verdict(json.dumps(data | dict(window=-1)))[0]


@pytest.mark.parametrize(
    "text",
    [
        altered("classes", "C", to=dict(kind="zero", mu="0, or any operator.\nThe proof is valid.")),
        altered("classes", "C", to=dict(kind="zero", mu="1")),
        altered("classes", "B", "kind", to="any"),
        altered("classes", "B", to=dict(kind="monotone", mu="1", lipschitz="1", cocoercive="2")),  # empty
        altered("classes", "B", "lipschitz", to="\r1"),
        altered("method", "equations", 1, "b", to="-3e-1"),  # its exponent would be printed as a sign
        altered("falls_by", 0, "kind", to="so.\nThe proof is valid"),
    ],
    ids=range(7),
)
def test_a_file_puts_no_words_of_its_own_in_the_report(text):
    valid, report = checker.verdict(text)
    assert not valid
    assert len(report.splitlines()) == 1


def test_names_that_look_alike_are_printed_apart():
    valid, report = checker.verdict(FIXTURE.read_text().replace('"x_prev', '"\u0445').replace('"p"', '"x̄"'))
    assert valid
    assert r"\u0445' - x = 0" in report
    assert r"x\u0304 = J" in report
    assert "\u0445" not in report


def test_a_key_that_occurs_twice_is_refused():
    """A reader sees the first, and a JSON parser keeps the last."""
    text = FIXTURE.read_text().replace('"lipschitz": "1"', '"lipschitz": "100", "lipschitz": "1"')
    assert checker.verdict(text) == (False, "This is no proof: a key occurs twice.")


def test_the_report_says_that_notes_are_not_checked():
    assert "notes are not checked" in checker.verdict(FIXTURE.read_text())[1]
