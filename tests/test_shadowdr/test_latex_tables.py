"""`Comparison.to_latex`."""

import shutil
import subprocess

import pytest
from known import BOX

import shadowdr as sd
from shadowdr import methods
from shadowdr.display.latex_tables import booktabs

LABELS = [r"a_b 50% \oops $x$", "[1] *a* #2 & {c} ^~ <|>", "λ = 0.1--0.2", "1e-05", "x̄ ≤ ⅓α₁\x00!`"]


@pytest.fixture(scope="module")
def table():
    return sd.compare(BOX, schemes=dict.fromkeys(LABELS, methods.shadow_dr(0.3))).to_latex()


def test_labels_stay_text(table):
    labels = [line.split(" & ")[0] for line in table.splitlines()[6:-2]]
    assert labels[0] == r"a\_b 50\% \textbackslash{}oops \$x\$"
    assert labels[1].startswith(r"{[}1] {*}a{*} \#2 \& \{c\}")
    assert labels[2:4] == [r"$\lambda$ = 0.1-{}-{}0.2", "1e-{}05"]
    assert labels[4] == r"$\bar{x}$ $\le$ $\frac{1}{3}$$\alpha$$_1$ !\textasciigrave{}"
    assert r"finished & $40$ & $0.124$ & $0.491$ & holds \\" in table


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("3,000", "$3{,}000$"),
        ("-3.8e-06", r"$-3.8 \times 10^{-6}$"),
        ("inf", r"$\infty$"),
        ("max_steps", r"max\_steps"),
        ("fails first at t = 1e+06", r"fails first at $t = 1 \times 10^{6}$"),
        ("holds up to x̄'s error", r"holds up to $\bar{x}$'s error"),
    ],
)
def test_numbers_are_mathematics_and_notes_are_comments(cell, expected):
    lines = booktabs("title", [["a", "b"], ["c", cell]], ["two\nlines"]).splitlines()
    assert lines[:3] == ["% title", "% two", "% lines"]
    assert lines[-3] == rf"c & {expected} \\"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_it_compiles(table, tmp_path):
    page = [r"\documentclass{article}\usepackage{booktabs}\begin{document}", table, r"\end{document}"]
    (tmp_path / "a.tex").write_text("\n".join(page), encoding="utf8")
    subprocess.run(["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, check=True)
