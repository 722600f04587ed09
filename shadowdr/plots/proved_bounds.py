"""A bound that `decay` has proved, over the curve of a run."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from discretizations.certificates.answers import Decay
from discretizations.certificates.certificate import Certificate
from discretizations.lyapunov_on_runs import proved_bound
from dynamics.engine import checks
from dynamics.runs.run import Run, ledger
from dynamics.runs.sameness import same
from shadowdr.analysis.measures import Quantity
from shadowdr.analysis.series import Curve
from shadowdr.plots import curves
from shadowdr.plots.styles import Look

Proofs = Decay | Certificate | Sequence[Decay | Certificate]
_DRAWN = dict(objective_gap="objective_gap", squared_residual="residual")  # for each quantity that is proved


class ProvedBound(NamedTuple):
    """Its value at each row of a run, and its formula."""

    values: np.ndarray
    formula: str


def bounds_on(
    runs: Mapping[str, Run], proofs: Proofs, quantity: Quantity, ergodic: bool
) -> dict[str, ProvedBound]:
    """The bound for each run that one of the proofs is about. Each proof must be about some run."""
    found = {}
    for proof in proofs if isinstance(proofs, list | tuple) else [proofs]:
        checks.instance(proof, Decay | Certificate, "bound", "a result of decay, or a list of them")
        certificate = proof.certificate if isinstance(proof, Decay) else proof
        if not (isinstance(certificate, Certificate) and certificate.quantity):
            raise ValueError("bound holds no proof by decay; pass a result of decay whose power is not None.")
        if ergodic or quantity != _DRAWN[certificate.quantity]:
            raise ValueError(
                f'bound is for the quantity "{_DRAWN[certificate.quantity]}", without ergodic; draw that.'
            )
        own = [label for label, run in runs.items() if same(run.method, certificate.scheme, ledger(run).text)]
        if not own:
            raise ValueError(f"bound is for {certificate.scheme._title}, and no run here is of it; add one.")
        for label in own:
            found[label] = _on(runs[label], certificate)
    return found


def _on(run: Run, certificate: Certificate) -> ProvedBound:
    values, is_stated = proved_bound(run, certificate)
    assert certificate.constant is not None
    height = r"V_\mathrm{start}"
    if is_stated:
        height = rf"{float(certificate.constant):.3g}\,d^2".removeprefix(r"1\,")
    time = "t" if certificate.exponent is not None else "k"
    formula = f"{height}/{time}" + "^2" * (certificate.power == 2)
    if certificate.quantity == "squared_residual":
        return ProvedBound(values**0.5, f"$({formula})^{{1/2}}$")
    return ProvedBound(values, f"${formula}$")


def draw(ax: Axes, bound: ProvedBound, line: Curve, look: Look) -> None:
    """Draw it in the colour of the run's `line`, which may have lost its first rows to a log axis."""
    own = Look(color=look["color"], linestyle=(0, (5, 1.5)), linewidth=1.0, label=f"proved: {bound.formula}")
    curves.series(ax, line.t, bound.values[len(bound.values) - len(line.t) :], own)
