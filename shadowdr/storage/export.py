"""Results as CSV, for pgfplots and pandas."""

from collections import Counter

import numpy as np

from dynamics.engine import checks
from dynamics.problems.inclusions import splitting
from dynamics.runs.run import Run, saved_times
from shadowdr.analysis import fallbacks
from shadowdr.analysis.comparison import Overlay, all_runs
from shadowdr.storage import files, headers
from shadowdr.sweeping.sweeps import Outcomes, counts_of

Columns = dict[str, np.ndarray]


def _entries(quantities: Columns) -> Columns:
    """One column for each entry, numbered from 1. Where "x1" is taken, x's first entry is "x_entry1"."""

    def numbered(name: str) -> list[str]:
        rows = quantities[name]
        return [name] if rows.ndim == 1 else [f"{name}{i + 1}" for i in range(rows[0].size)]

    counts = Counter(label for name in quantities for label in numbered(name))
    columns: Columns = {}
    for name, rows in quantities.items():
        for i, label in enumerate(numbered(name)):
            if counts[label] > 1 and rows.ndim > 1:
                label = headers.unused(f"{name}_entry{i + 1}", counts)
            columns[headers.unused(label, columns)] = rows.reshape(len(rows), -1)[:, i]
    return columns


def _write(path: files.PathLike, columns: Columns) -> None:
    with files.replacing(path) as file:
        file.write(",".join(columns).encode() + b"\n")
        for row in zip(*columns.values(), strict=True):
            file.write(",".join(str(int(v) if isinstance(v, np.bool_) else v) for v in row).encode() + b"\n")


def _records(result: Run) -> Columns:
    labelled = {str(key): rows for key, rows in fallbacks.records(result).items()}
    if "t" in labelled:
        renamed = "recorded_time" if "recorded_t" in labelled else "recorded_t"
        renamed = headers.unused(renamed, labelled)
        labelled = {renamed if label == "t" else label: rows for label, rows in labelled.items()}
    names = headers.names(labelled, reserved=["t"])
    return {name or headers.unused("column", labelled): labelled[label] for label, name in names.items()}


def _quantities(result: Run) -> Columns:
    if result.recorded is not None:
        return _records(result)
    points = splitting(result.problem).part_shapes or ("x", "y", "z", "feasible")
    quantities = {name: fallbacks.column(result, name) for name in (*points, "residual")}
    if np.ptp(lam := fallbacks.column(result, "lam")) > 0:
        quantities["lam"] = lam
    energy = fallbacks.lyapunov_or_reason(result)
    if isinstance(energy, fallbacks.Failure):
        checks.warn(energy)
    return quantities if isinstance(energy, str) else quantities | dict(V=energy.values)


def run_to_csv(run: Run, path: files.PathLike) -> None:
    if np.ndim(run.t) != 1:
        raise ValueError("This result holds a batch of runs from jax.vmap; write its arrays with NumPy.")
    quantities = dict(t=saved_times(run)) | _quantities(run)
    _write(path, _entries({name: np.asarray(rows) for name, rows in quantities.items()}))


def sweep_to_csv(grid: Outcomes, path: files.PathLike) -> None:
    counts, total = counts_of(grid), grid.t.size
    ends = {}
    for name in ("status", "t", "x", "z", "residual", "rate", "time_to_tol"):
        values = getattr(grid, name)
        ends[name] = values.reshape(total, *values.shape[grid.t.ndim :])
    labels, varied = headers.names(counts, reserved=ends), {}
    for name, at in zip(counts, np.unravel_index(np.arange(total), tuple(counts.values())), strict=True):
        if name in ("x0", "z0"):
            varied[f"{name}_"] = grid.axes[name].reshape(counts[name], -1)[at]
        else:
            varied[labels[name]] = at if name == "problem" else grid.axes[name][at]
    _write(path, _entries(varied | ends))


def overlay_to_csv(overlay: Overlay[Run], path: files.PathLike) -> None:
    runs = all_runs(overlay)
    times = np.unique(np.concatenate([saved_times(result) for result in runs.values()]))
    slack = 2e-13 * times[-1]
    times = times[np.diff(times, prepend=-1.0) > slack]
    quantities, prefixes = dict(t=times), headers.names(runs)
    for label, result in runs.items():
        rows = np.searchsorted(times, saved_times(result) - slack)
        gap = dict(gap=overlay.gaps[label]) if label in overlay.gaps else {}
        for name, values in (_quantities(result) | gap).items():
            spread = np.full((len(times), *values.shape[1:]), np.nan)
            spread[rows[: len(values)]] = values
            quantities[headers.unused(f"{prefixes[label]}_{name}".removeprefix("_"), quantities)] = spread
    _write(path, _entries(quantities))
