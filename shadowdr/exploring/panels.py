"""What the explorer says of its runs: curves against time, as numbers to draw, and lines of text."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from discretizations.lyapunov_on_runs import needs_prover
from dynamics.runs.lyapunov_values import Lyapunov, verdict
from dynamics.runs.run import Run
from shadowdr.analysis import measures
from shadowdr.analysis.fallbacks import Failure, column_and_note, energy_curves, lyapunov_or_reason, remark
from shadowdr.analysis.series import Curve, flat, highest_floor, is_negative


class Scene(NamedTuple):
    """The runs on the screen, each one's V or why it has none, and the coordinates in the plane by name."""

    runs: dict[str, Run]
    energies: dict[str, Lyapunov | str]
    plane: dict[str, int]


class Panel(NamedTuple):
    """The right-hand plot, with times and one or two rows for each label. A `floor` makes it logarithmic."""

    title: str
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    floor: float | None
    judged: tuple[Lyapunov, ...] = ()  # whose violations are marked


def scene_of(runs: dict[str, Run], plane: dict[str, int]) -> Scene:
    # A proof for each position of a slider would take longer than the runs do.
    energies = {label: "" if needs_prover(run) else lyapunov_or_reason(run) for label, run in runs.items()}
    return Scene(runs, energies, plane)


def status_lines(scene: Scene, notes: list[str]) -> list[str]:
    """A line on each run, and then the notes and what else a reader must know."""
    lines: list[str] = []
    remarks = []
    for label, run in scene.runs.items():
        energy = scene.energies[label]
        # The first run's remark is about the solution, and the others would repeat it.
        if not lines or isinstance(energy, Failure):
            remarks.append(remark(energy))
        residual = column_and_note(run, "residual")[0][-1]
        claim = "no V is shown"
        if not isinstance(energy, str):
            claim = f"inequality {verdict(energy)}"
        lines.append(f"{label}: {run.status}, residual {residual:.2g}, {claim}")
    return [line for line in dict.fromkeys([*lines, *notes, *remarks]) if line]


def _against_time(scene: Scene, title: str, curves: dict[str, Curve]) -> Panel:
    """A panel with one curve for each run, on a log axis."""
    rows = {label: (curve.t, curve.values[None]) for label, curve in curves.items()}
    if lacking := [label for label in scene.runs if label not in curves]:
        title += f"; none for {', '.join(lacking)}"
    return Panel(title, rows, max(1e-300, highest_floor(curves.values())))


def _lyapunov(scene: Scene) -> Panel:
    curves = energy_curves(scene.runs, scene.energies, one_problem=True)
    known = tuple(energy for energy in scene.energies.values() if isinstance(energy, Lyapunov))
    others = [label for label in curves if isinstance(scene.energies[label], str)]
    title = "Lyapunov quantity V"
    if others and known:
        title = f"V; but ‖x − x̄‖² for {', '.join(others)}"
    elif others:
        title = "‖x − x̄‖², as no V is at hand"
    panel = _against_time(scene, title, curves)._replace(judged=known)
    if any(map(is_negative, curves.values())):
        return panel._replace(floor=None)
    return panel


def _measured(quantity: str, scene: Scene) -> Panel:
    title = measures.LABELS[quantity]
    curves = {}
    for label, run in scene.runs.items():
        with contextlib.suppress(Exception):  # the title names a run that lacks it
            found = measures.measure(run, quantity, False, None, ())
            curves[label] = Curve(run.t, found.values, found.floor)
            if found.projected:
                title = f"{measures.LABELS[quantity]}, at the nearest feasible point"
    return _against_time(scene, title, curves)


def _coordinates(scene: Scene) -> Panel:
    indices = list(scene.plane.values())
    curves = {label: (r.t, flat(r.x)[:, indices].T) for label, r in scene.runs.items()}
    return Panel(" and (paler) ".join(scene.plane), curves, None)


PANELS: dict[str, Callable[[Scene], Panel]] = {
    "V": _lyapunov,
    **{name: partial(_measured, name) for name in ("residual", "distance", "objective_gap", "duality_gap")},
    "coordinates": _coordinates,
}
