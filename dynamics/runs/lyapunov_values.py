"""A Lyapunov quantity along a run, as users get it."""

from dataclasses import dataclass

import numpy as np


class NoLyapunov(ValueError):
    """There is no quantity to compute: none is proved for the method, or no solution was found."""


@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov:
    """A Lyapunov quantity V along a run, and the inequality that it should obey.

    - `t`, `values`: V at each saved row. `terms`: its parts, by name.
    - `slack`: how much room the inequality has; negative where it is violated. A flow has one entry for
      each row, and a scheme one for the step from each row but the last.
    - `dissipation`: the terms by which V must fall, laid out as `slack` is.
    - `allowance`: an estimate of how negative round-off, the solver's error and that of x̄ could make `slack`.
      In a large history, it is interpolated at most of the rows whose slack is not negative.
    - `violations`: the rows where `slack` is below that, or from which V rises.
    - `lemma_slack`: for shadow DR at h = 1, the room in the paper's lemma, which holds for every λ.
    - `solution`: the x̄ that V measures from, or None if it uses none.
    - `floor`: the size of V at round-off, or at x̄'s residual.
    - `note`: None, unless x̄ is short of a solution by more than round-off. Then it says by how much.
    - `source`: where V came from: "a theorem", "your own method", "your certificate" or "the prover", and
      after a comma the classes that a proof is for, or what this run lacks of a theorem's hypotheses.
      It is None in a file that does not say.
    """

    name: str
    inequality: str
    t: np.ndarray
    values: np.ndarray
    terms: dict[str, np.ndarray]
    slack: np.ndarray
    dissipation: dict[str, np.ndarray]
    allowance: np.ndarray
    violations: np.ndarray
    solution: np.ndarray | None
    floor: float
    lemma_slack: np.ndarray | None = None
    note: str | None = None
    source: str | None = None

    @property
    def holds(self) -> bool:
        """Whether the inequality holds along this run, up to `allowance`. It is observed, not proved."""
        return not len(self.violations)

    @property
    def first_violation(self) -> int | None:
        """The first row at which it fails, or None. With every step saved, that is the index k."""
        if self.holds:
            return None
        return int(self.violations[0])

    def __repr__(self) -> str:
        V = " + ".join(self.terms).replace(" + −", " − ")
        if V != "V":
            V = f"V = {V}"
        text = (
            f"{self.name}: {V} goes from {self.values[0]:.3g} to {self.values[-1]:.3g}\n"
            f"  {self.inequality}: {verdict(self)} on this run"
        )
        source = self.source and f"V is from {self.source}."
        return "\n  ".join(filter(None, [text, source, self.note]))


def verdict(energy: Lyapunov) -> str:
    """A few words on whether the inequality holds."""
    if not energy.holds:
        return f"fails first at t = {energy.t[energy.violations[0]]:g}"
    if energy.note:
        return "holds up to x̄'s error"
    return "holds"
