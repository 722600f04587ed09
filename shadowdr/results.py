"""The functions that run things, and the types that they return: records with `.plot` and `.to_csv`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Literal, ParamSpec, TypedDict, TypeVar, Unpack, cast, overload

import jax

import discretizations.lyapunov_on_runs
from discretizations import iteration
from discretizations.certificates.certificate import Certificate
from dynamics import integration
from dynamics.engine import checks
from dynamics.engine.types import ArrayLike
from dynamics.runs import pacing
from dynamics.runs.lyapunov_values import Lyapunov
from dynamics.runs.run import Run
from shadowdr.analysis import comparison
from shadowdr.analysis.comparison import Overlay
from shadowdr.display import latex_tables, progress
from shadowdr.storage import csv_files, saving
from shadowdr.storage.files import PathLike
from shadowdr.storage.proof_files import SavedProof
from shadowdr.sweeping import sweeps

if TYPE_CHECKING:  # matplotlib loads at the first plot, and not before
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

P = ParamSpec("P")
Public = TypeVar("Public")


class PanelOptions(TypedDict, total=False):
    """The options of the panels in `shadowdr.plots`."""

    legend: bool
    onto: ArrayLike | str | None
    of: str
    which: ArrayLike | None
    certificate: Certificate | None
    against: str
    corners: Iterable[str] | None
    path: PathLike | None
    frames: int
    fps: float


class _Plotted:
    @overload
    def plot(self, panel: None = None, **options: Unpack[PanelOptions]) -> Figure: ...
    @overload
    def plot(  # type: ignore[overload-overlap]
        self, panel: Literal["animation"], ax: Axes | None = None, **options: Unpack[PanelOptions]
    ) -> FuncAnimation: ...
    @overload
    def plot(self, panel: str, ax: Axes | None = None, **options: Unpack[PanelOptions]) -> Axes: ...
    def plot(
        self, panel: str | None = None, ax: Axes | None = None, **options: Unpack[PanelOptions]
    ) -> Figure | Axes | FuncAnimation:
        """The figure of four panels; or one, named as in `shadowdr.plots`, and then its axes."""
        from shadowdr.plots.overviews import PANELS, overview

        if panel is not None:
            return PANELS[checks.one_of(panel, PANELS, "panel")](self, ax, **options)
        if ax is not None:
            raise ValueError(f"ax holds one panel, so name it: {', '.join(PANELS)}.")
        whole: Callable[..., Figure] = overview  # which refuses the options of other panels itself
        return whole(self, **options)


@jax.tree_util.register_pytree_node_class
class Result(Run, _Plotted):
    __doc__ = Run.__doc__

    def to_csv(self, path: PathLike) -> None:
        """Write t, x1, x2, …, y, z, feasible, residual and any V, at full precision; or any record."""
        csv_files.run_to_csv(self, path)


class Comparison(Overlay[Result], _Plotted):
    """What `compare` returns. Index it by name for a result, as in `comparison["shadow DR"]`."""

    def to_csv(self, path: PathLike) -> None:
        """Write one row for each time, at full precision, with nan where a scheme has no iterate."""
        csv_files.overlay_to_csv(self, path)

    def to_latex(self) -> str:
        """The printed table as a `tabular` for booktabs, under its title and notes as comments."""
        return latex_tables.booktabs(*self._table())


class Sweep(sweeps.Outcomes):
    __doc__ = sweeps.Outcomes.__doc__

    def plot(
        self,
        quantity: str | ArrayLike = "rate",
        ax: Axes | None = None,
        **options: Unpack[sweeps.SweepPlotOptions],
    ) -> Axes:
        """A curve or a heat map of "rate", "residual", "status", "time_to_tol" or "x"; see `plots.sweep`."""
        from shadowdr.plots.sweep_plots import sweep

        return sweep(self, ax, quantity=quantity, **options)

    def to_csv(self, path: PathLike) -> None:
        """Write one row for each member, at full precision: its place in the grid, and how it ended."""
        csv_files.sweep_to_csv(self, path)


def _public(plain: object) -> object:
    """A run, a comparison or a sweep with its public type. Anything else stays as it is."""
    if isinstance(plain, Run):
        return Result.of(plain)
    if isinstance(plain, sweeps.Outcomes):
        return Sweep(**vars(plain))
    if isinstance(plain, Overlay):
        flow = comparison.flow_of(plain)
        runs = {name: Result.of(run) for name, run in plain.runs.items()}
        return Comparison(flow and Result.of(flow), runs, plain.gaps, comparison.notes_of(plain))
    return plain


def _published(function: Callable[P, object], returns: type[Public]) -> Callable[P, Public]:
    """The function with a progress bar, giving the public type also when Ctrl-C cuts it short."""

    @functools.wraps(function)
    def published(*args: P.args, **kwargs: P.kwargs) -> Public:
        try:
            with progress.shown():
                return cast(Public, _public(function(*args, **kwargs)))
        except pacing.Interrupted as stop:
            raise pacing.Interrupted(_public(stop.result)) from None

    published.__module__ = __name__  # where pickle will look for it
    return published


integrate = _published(integration.integrate, Result)
iterate = _published(iteration.iterate, Result)
lyapunov = _published(discretizations.lyapunov_on_runs.lyapunov, Lyapunov)
compare = _published(comparison.compare, Comparison)
sweep = _published(sweeps.sweep, Sweep)


def load(path: PathLike) -> Result | Comparison | Sweep | SavedProof:
    """Read what `save` wrote: a result, a comparison, a sweep, or a certificate to print and `recheck()`.

    Its `.problem` and `.method` only describe the originals, and a result's `.settings` include the library
    versions. Passed as `x0` with the real problem and method, a loaded result is continued.

    A type checker cannot know which kind a file holds; tell it with `isinstance(loaded, Result)`.
    """
    return cast("Result | Comparison | Sweep | SavedProof", _public(saving.read(path)))
