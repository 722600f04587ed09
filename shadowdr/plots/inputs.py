"""Reading what a plot is given: a result, a comparison, or a list or dict of results."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias, TypeVar

from dynamics.engine import checks
from dynamics.runs.run import Run
from shadowdr.analysis.comparison import Overlay, all_runs
from shadowdr.analysis.lineups import Several, labelled
from shadowdr.sweeping.sweeps import Outcomes

T = TypeVar("T")
Runs: TypeAlias = Overlay[Run] | Several[Run]
_RUNS = "a result, a comparison, or a list or dict of results"


def labelled_runs(data: Runs) -> dict[str, Run]:
    """The results, by the label that each has in the legend."""
    if isinstance(data, Overlay):
        return all_runs(data)
    if isinstance(data, Run):
        data = [data]
    checks.instance(data, Iterable, "What to plot", _RUNS)
    runs = list(data.values() if isinstance(data, Mapping) else data)
    for run in runs or [None]:
        checks.instance(run, Run, "What to plot", _RUNS)
    return labelled(data, runs, [run.method for run in runs])


def runs_with_states(data: Runs) -> dict[str, Run]:
    """The results by label, for a plot that needs their states."""
    runs = labelled_runs(data)
    if any(run.recorded is not None for run in runs.values()):
        raise ValueError(
            "A run with record= has only its end states; draw its record with result.plot() or plots.curve."
        )
    return runs


def labelled_sweeps(data: object) -> dict[str, Outcomes]:
    """The sweeps by label, if that is what was given, and else none."""
    if isinstance(data, Outcomes):
        return {data.method.name: data}
    if isinstance(data, Mapping):
        if all(isinstance(one, Outcomes) for one in data.values()):
            return {str(label): grid for label, grid in data.items()}
        data = list(data.values())
    if isinstance(data, list | tuple) and any(isinstance(one, Outcomes) for one in data):
        raise TypeError("Several sweeps go in a dict, by label, with no runs; add those with ax=.")
    return {}


def first_of(by_label: Mapping[str, T]) -> T:
    return next(iter(by_label.values()))
