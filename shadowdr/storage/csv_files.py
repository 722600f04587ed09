"""Results as CSV, for pgfplots and pandas."""

from collections import Counter

import numpy as np

from dynamics.problems.inclusions import problem_of
from dynamics.runs.run import COLUMNS, Run, saved_times
from shadowdr.analysis import fallbacks
from shadowdr.analysis.comparison import Overlay, all_runs, time_slack
from shadowdr.analysis.series import flat
from shadowdr.storage import files, headers
from shadowdr.sweeping.grids import STARTS, places_along
from shadowdr.sweeping.sweeps import Outcomes, counts_of

Columns = dict[str, np.ndarray]


def _entries(quantities: Columns) -> Columns:
    """One column for each entry, numbered from 1. Where "x1" is taken, x's first entry is "x_entry1"."""

    def numbered(name: str) -> list[str]:
        rows = quantities[name]
        if rows.ndim == 1:
            return [name]
        return [f"{name}{i + 1}" for i in range(rows[0].size)]

    counts = Counter(label for name in quantities for label in numbered(name))
    columns: Columns = {}
    for name, rows in quantities.items():
        for i, label in enumerate(numbered(name)):
            if counts[label] > 1 and rows.ndim > 1:
                label = headers.unused(f"{name}_entry{i + 1}", counts)
            columns[headers.unused(label, columns)] = flat(rows)[:, i]
    return columns


def _write(path: files.PathLike, quantities: Columns) -> None:
    columns = _entries({name: np.asarray(rows) for name, rows in quantities.items()})
    with files.replacing(path) as file:
        file.write(",".join(columns).encode() + b"\n")
        for row in zip(*columns.values(), strict=True):
            file.write(",".join(map(_cell, row)).encode() + b"\n")


def _cell(value: np.generic) -> str:
    if isinstance(value, np.bool_):
        return str(int(value))
    return str(value)


def _records(result: Run) -> Columns:
    """What `record=` saved, under names that differ from each other and from "t"."""
    records = {str(key): rows for key, rows in fallbacks.records(result.recorded).items()}
    new_name = "recorded_time" if "recorded_t" in records else "recorded_t"
    renamed = dict(t=headers.unused(new_name, records))
    labelled = {renamed.get(label, label): rows for label, rows in records.items()}
    names = headers.names(labelled, reserved=["t"])
    return {name or headers.unused("column", labelled): labelled[label] for label, name in names.items()}


def _quantities(result: Run) -> Columns:
    """The columns of a run, but for its times."""
    if result.recorded is not None:
        return _records(result)
    parts = problem_of(result.problem).part_shapes
    names: tuple[str, ...] = COLUMNS
    if parts:
        names = *parts, "residual", "lam"
    quantities = {name: fallbacks.column(result, name) for name in names}
    if not np.ptp(quantities["lam"]) > 0:
        del quantities["lam"]
    energy = fallbacks.lyapunov_or_warning(result)
    if not isinstance(energy, str):
        quantities["V"] = energy.values
    return quantities


def run_to_csv(run: Run, path: files.PathLike) -> None:
    """Write a row for each saved time."""
    fallbacks.require_one_run(run, "write its arrays with NumPy")
    _write(path, dict(t=saved_times(run)) | _quantities(run))


def sweep_to_csv(grid: Outcomes, path: files.PathLike) -> None:
    """Write a row for each member."""
    counts = counts_of(grid)
    ends = {}
    for name in ("status", "t", "x", "z", "residual", "rate", "time_to_tol"):
        values = getattr(grid, name)
        ends[name] = values.reshape(grid.t.size, *values.shape[grid.t.ndim :])
    labels = headers.names(counts, reserved=ends)
    varied = {}
    for name, at in places_along(counts, np.arange(grid.t.size)).items():
        if name in STARTS:
            varied[f"{name}_"] = grid.axes[name].reshape(counts[name], -1)[at]
        elif name == "problem":
            varied[labels[name]] = at
        else:
            varied[labels[name]] = grid.axes[name][at]
    _write(path, varied | ends)


def overlay_to_csv(overlay: Overlay[Run], path: files.PathLike) -> None:
    """Write a row for each time at which any run of a comparison was saved."""
    runs = all_runs(overlay)
    times = np.unique(np.concatenate([saved_times(result) for result in runs.values()]))
    slack = time_slack(times[0], times[-1])  # times that differ by round-off share a row
    times = times[np.diff(times, prepend=-1.0) > slack]
    columns = dict(t=times)
    for label, prefix in headers.names(runs).items():
        rows = np.searchsorted(times, saved_times(runs[label]) - slack)
        quantities = _quantities(runs[label])
        if label in overlay.gaps:
            quantities["gap"] = overlay.gaps[label]
        for name, values in quantities.items():
            spread = np.full((len(times), *values.shape[1:]), np.nan)
            spread[rows[: len(values)]] = values
            columns[headers.unused(f"{prefix}_{name}".removeprefix("_"), columns)] = spread
    _write(path, columns)
