"""What the explorer says of its runs: curves against time, as numbers to draw, and lines of text."""

import contextlib
from collections.abc import Callable, Container, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from discretizations.lyapunov_on_runs import needs_prover
from dynamics.runs.lyapunov_values import Lyapunov, verdict
from dynamics.runs.run import Run
from shadowdr.analysis import measures
from shadowdr.analysis.fallbacks import (
    Distance,
    Failure,
    column_and_note,
    distance,
    is_negative,
    lyapunov_or_reason,
    remark,
)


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


def _highest(floors: Iterable[float]) -> float:
    return max([1e-300, *(float(floor) for floor in floors if np.isfinite(floor))])


def _lacking(scene: Scene, shown: Container[str]) -> str:
    """The end of a title, which names the runs that have no curve."""
    labels = [label for label in scene.runs if label not in shown]
    return f"; none for {', '.join(labels)}" if labels else ""


def _lyapunov(scene: Scene) -> Panel:
    known = {label: e for label, e in scene.energies.items() if not isinstance(e, str)}
    found = {label: distance(run, known.values()) for label, run in scene.runs.items() if label not in known}
    others = {label: d for label, d in found.items() if d is not None}
    shown: dict[str, Lyapunov | Distance] = {**known, **others}
    title = "Lyapunov quantity V"
    if others and known:
        title = f"V; but ‖x − x̄‖² for {', '.join(others)}"
    elif others:
        title = "‖x − x̄‖², as no V is at hand"
    floor = None
    if not any(is_negative(V.values, V.floor) for V in known.values()):
        floor = _highest(e.floor for e in shown.values())
    curves = {label: (e.t, e.values[None]) for label, e in shown.items()}
    return Panel(title + _lacking(scene, shown), curves, floor, tuple(known.values()))


def _measured(quantity: str, scene: Scene) -> Panel:
    found = {}
    for label, run in scene.runs.items():
        with contextlib.suppress(Exception):  # the title names a run that lacks it
            found[label] = measures.measure(run, quantity, False, None, ())
    title = measures.LABELS[quantity]
    if any(measured.projected for measured in found.values()):
        title += ", at the nearest feasible point"
    curves = {label: (scene.runs[label].t, measured.values[None]) for label, measured in found.items()}
    return Panel(title + _lacking(scene, found), curves, _highest(m.floor for m in found.values()))


def _coordinates(scene: Scene) -> Panel:
    indices = list(scene.plane.values())
    curves = {label: (r.t, r.x.reshape(len(r.t), -1)[:, indices].T) for label, r in scene.runs.items()}
    return Panel(" and (paler) ".join(scene.plane), curves, None)


PANELS: dict[str, Callable[[Scene], Panel]] = {
    "V": _lyapunov,
    **{name: partial(_measured, name) for name in ("residual", "distance", "objective_gap", "duality_gap")},
    "coordinates": _coordinates,
}
