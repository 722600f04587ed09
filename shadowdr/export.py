"""Results as CSV, for pgfplots and pandas."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynamics.results import Result
from shadowdr import files
from shadowdr.comparison import Comparison, lyapunov_or_reason

Columns = dict[str, np.ndarray]


def _add(columns: Columns, name: str, rows: Any) -> None:
    """One column for each entry, numbered from 1, under names that TeX takes as they are."""
    rows = np.asarray(rows)
    name = re.sub("[^0-9A-Za-z]+", "_", name).strip("_") or "column"
    names = [name] if rows.ndim == 1 else [f"{name}{i + 1}" for i in range(rows[0].size)]
    for label, column in zip(names, rows.reshape(len(rows), -1).T, strict=True):
        while label in columns:
            label += "_"
        columns[label] = column


def _write(path: files.PathLike, columns: Columns) -> None:
    with files.replacing(path) as file:
        file.write(",".join(columns).encode() + b"\n")
        for row in zip(*columns.values(), strict=True):
            file.write(",".join(str(int(v) if isinstance(v, np.bool_) else v) for v in row).encode() + b"\n")


def _quantities(result: Result) -> dict[str, Any]:
    if np.ndim(result.t) != 1:
        raise ValueError("This result holds a batch of runs from jax.vmap; write its arrays with NumPy.")
    points = ("u", "v") if result.problem._halves else ("x", "y", "z", "feasible")
    quantities = {name: getattr(result, name) for name in (*points, "residual")}
    if np.ptp(result.lam):
        quantities["lam"] = result.lam
    energy = lyapunov_or_reason(result)
    return quantities if isinstance(energy, str) else quantities | dict(V=energy.values)


def result_to_csv(self: Result, path: files.PathLike) -> None:
    """Write t, x1, x2, …, y, z, feasible, residual and any V, at full precision; or what `record=` saved."""
    if self.recorded is None:
        quantities = dict(t=self.t) | _quantities(self)
    else:
        recorded = self.recorded if isinstance(self.recorded, Mapping) else dict(recorded=self.recorded)
        quantities = dict(t=self.recorded_t) | {
            "recorded_t" if k == "t" else str(k): v for k, v in recorded.items()
        }
    columns: Columns = {}
    for name, rows in quantities.items():
        _add(columns, name, rows)
    _write(path, columns)


def comparison_to_csv(comparison: Comparison, path: files.PathLike) -> None:
    times = np.unique(np.concatenate([result.t for result in comparison._results.values()]))
    slack = 2e-13 * times[-1]
    times = times[np.diff(times, prepend=-1.0) > slack]
    columns = dict(t=times)
    for label, result in comparison._results.items():
        rows = np.searchsorted(times, np.asarray(result.t) - slack)
        gap = dict(gap=comparison.gaps[label]) if label in comparison.gaps else {}
        for name, values in (_quantities(result) | gap).items():
            spread = np.full((len(times), *values.shape[1:]), np.nan)
            spread[rows[: len(values)]] = values
            _add(columns, f"{label} {name}", spread)
    _write(path, columns)
