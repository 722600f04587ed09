"""What is meant for a paper compiles there, and stays inside the margins."""

import shutil
import subprocess

import pytest
from known import BOX
from papers import Accelerated, Halpern

import shadowdr as sd
from shadowdr import Convex, Monotone, methods, plots

pytestmark = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
LIPSCHITZ = Monotone(lipschitz=1)


def overruns(folder, columns, *parts):
    """LaTeX's complaints that something is too wide or too tall, in an article of these parts."""
    head = rf"\documentclass[{columns}]{{article}}\usepackage{{amsmath,booktabs,graphicx}}\begin{{document}}"
    (folder / "article.tex").write_text("\n".join([head, *parts, r"\end{document}"]), encoding="utf8")
    subprocess.run(["pdflatex", "-interaction=nonstopmode", "article.tex"], cwd=folder, check=True)
    log = (folder / "article.log").read_text(errors="replace").splitlines()
    return [line for line in log if "Overfull" in line or "too large" in line]


def display(formula):
    return rf"The method is \begin{{equation}} {formula} \end{{equation}}"


def floating(kind, content):
    return f"\\begin{{{kind}}}\\centering\n{content}\n\\caption{{The box.}}\\end{{{kind}}}"


def test_a_table_three_formulas_and_two_figures_fit_two_columns(tmp_path):
    comparison = sd.compare(BOX, lam=0.3, t_end=40)
    with plots.style("two-column"):
        comparison.plot().savefig(tmp_path / "overview.pdf")
    with plots.style("one-column"):
        plots.residual(comparison).figure.savefig(tmp_path / "residual.pdf")
    schemes = Halpern(0.3), Accelerated(3.0, 0.1), methods.shadow_pd(0.5, 0.5, h=0.5)
    assert not overruns(
        tmp_path,
        "twocolumn",
        *(display(scheme.formula(latex=True)) for scheme in schemes),
        floating("figure", r"\includegraphics[width=\columnwidth]{residual}"),
        floating("table*", comparison.to_latex()),
        floating("figure*", r"\includegraphics[width=\textwidth]{overview}"),
    )


def test_a_formula_that_is_not_broken_is_noticed(tmp_path):
    assert overruns(tmp_path, "twocolumn", display(Accelerated(3.0, 0.1).formula(latex=True, width=1e4)))


@pytest.fixture(scope="module")
def certificates():
    class Named(sd.Scheme):
        name = r"my_DR $5 50% \oops {x} <Ω> #1 & ^~"
        lam: float
        over_relaxation: float

        def step(self, A, B, z):
            x = B.resolvent(z, self.lam)
            return z + self.over_relaxation * (A.resolvent(2 * x - z, self.lam) - x)

    answers = [
        sd.certify(Named(1.0, 1.5)),
        sd.certify(methods.shadow_dr(0.33), B=LIPSCHITZ),
        sd.certify(methods.forward_backward(1.5), Convex(), Convex(lipschitz=1)),
        sd.certify(sd.InertialDRFlow(1.0, 2.0)),
        sd.certify(sd.GradientFlow(), B=Convex()),
        sd.rate(methods.shadow_dr(0.2), Monotone(mu=0.5), LIPSCHITZ),
    ]
    return [answer.certificate for answer in answers]


@pytest.mark.parametrize(("columns", "options"), [("onecolumn", {}), ("twocolumn", dict(width=229))])
def test_proofs_break_across_lines_and_pages(certificates, columns, options, tmp_path):
    assert not overruns(tmp_path, columns, *(certificate.latex(**options) for certificate in certificates))


def test_a_short_proof_may_stand_in_a_display(certificates, tmp_path):
    assert not overruns(tmp_path, "onecolumn", rf"\[{certificates[0].latex()}\]")
