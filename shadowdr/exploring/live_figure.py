"""The explorer's picture: paths in a plane, and a panel against time. Lines are made once, and then moved."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.backend_bases import DrawEvent, MouseEvent
from matplotlib.figure import Figure

from dynamics.runs.run import Run
from shadowdr.analysis import outlines
from shadowdr.analysis.series import finite, flat
from shadowdr.exploring import axis_limits
from shadowdr.exploring.browser_canvas import BrowserCanvas
from shadowdr.exploring.panels import Panel
from shadowdr.plots import canvas, curves, legends, planes, thinning
from shadowdr.plots.lyapunov_plots import violations
from shadowdr.plots.styles import SOLUTION, START, VIOLATION, shade

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉", "$_{}")
_INCHES = (7.2, 3.8)
_DPI = 80  # it then fits in a window of 1,024 pixels, beside JupyterLab's file browser


class _Backdrop(NamedTuple):
    """All that the axes, their text and the legend depend on. They are slow to draw, so they are kept."""

    labels: list[str]
    plane: list[list[float]]
    title: str
    times: tuple[float, float]
    logarithmic: bool
    heights: tuple[float, float]


class LiveFigure:
    """A figure with lines for each of `runs`. A click in the plane calls `on_click` with {index: value}.

    `variable` names the start, "x" or "z". In one dimension the plane is that of (x, y).
    """

    def __init__(
        self,
        runs: dict[str, Run],
        solution: np.ndarray | None,
        variable: str,
        on_click: Callable[[dict[int, float]], None],
    ):
        self.variable = variable
        self.on_click = on_click
        self.backdrop: _Backdrop | None = None
        first = min(runs.values(), key=lambda run: run.status == "diverged")
        self.indices = planes.liveliest(flat(first.x), 2).tolist()
        figure = Figure(figsize=_INCHES, dpi=_DPI)
        figure.subplots_adjust(left=0.1, right=0.975, bottom=0.24, top=0.89, wspace=0.24)
        self.plane, self.history = figure.subplots(1, 2)

        self._set_up_plane(runs, first, solution)
        self.history.set(xlabel="t")
        for axis in (self.plane.xaxis, self.plane.yaxis, self.history.xaxis):
            axis.set_major_locator(_few_ticks())

        self.paths = {}
        self.values = {}
        for label, look in curves.looks_of(runs).items():
            self.paths[label] = self.plane.plot([], [], **look)[0]
            self.values[label] = [self.history.plot([], [], **shade(look, n))[0] for n in range(2)]
        self.start = self.plane.plot([], [], **START)[0]
        self.crosses = self.history.plot([], [], **VIOLATION)[0]
        self.floor = self.history.plot([], [], color="0.45", linestyle=":", linewidth=0.9)[0]
        self.lines = sorted([*self.plane.lines, *self.history.lines], key=lambda line: line.get_zorder())
        for line in self.lines:
            line.set_animated(True)

        # Made last: the browser starts talking to a canvas as soon as it exists.
        self.canvas = BrowserCanvas(figure)
        self.canvas.mpl_connect("draw_event", self._keep_backdrop)
        self.canvas.mpl_connect("button_press_event", self._clicked)

    def _set_up_plane(self, runs: dict[str, Run], first: Run, solution: np.ndarray | None) -> None:
        """Name its axes, draw the sets and the solution, and choose the landmarks that stay in view."""
        names = ["x", "y"]
        sets = []
        anchors = self._points(first, self.variable)[:1]
        if len(self.indices) == 2:
            names = [name.translate(_SUBSCRIPTS) for name in planes.coordinate_names(first, self.indices)]
            sets = outlines.outlines(first)
            planes.draw_sets(self.plane, sets)
            if solution is not None:
                point = np.ravel(solution)[self.indices]
                self.plane.plot(*point, **SOLUTION)
                anchors = np.vstack([anchors, point])
        self.coordinates = dict(zip(names, self.indices, strict=False))
        self.landmarks = axis_limits.landmarks(anchors, self._around(runs, anchors), sets)
        self.plane.set(xlabel=names[0], ylabel=names[1])
        self.plane.set_title(f"click to move the start {self.variable}0", size="medium", y=1)

    def _around(self, runs: dict[str, Run], anchors: np.ndarray) -> np.ndarray:
        """A box around the paths and the anchors."""
        paths = {label: self._points(run) for label, run in runs.items()}
        return axis_limits.around_paths(paths, _diverged(runs), anchors)

    def _clicked(self, event: MouseEvent) -> None:
        if self.plane.contains(event)[0]:
            pixel = np.ptp(self.plane.get_xlim()) / self.plane.bbox.width
            digits = -int(np.floor(np.log10(pixel)))
            point = np.round(np.array([event.xdata, event.ydata]), digits)
            self.on_click(dict(zip(self.indices, point, strict=False)))

    def _points(self, run: Run, name: str = "x") -> np.ndarray:
        points = flat(getattr(run, name))[:, self.indices]
        if len(self.indices) == 2:
            return points
        if name == "x":
            return np.c_[points, flat(run.y)]
        return np.c_[points, np.zeros(len(points))]

    def show(self, runs: dict[str, Run], panel: Panel) -> None:
        """Draw these runs and this panel, and send the picture to the browser."""
        first = next(iter(runs.values()))
        times = first.t[0], max(first.t[0] + 1e-9, *(run.t[-1] for run in runs.values()))
        with self.canvas.lock:
            if self.backdrop is None or self.backdrop.labels != list(runs):
                self._set_legend(list(runs))
                self.backdrop = None
            plane = self._move_paths(runs)
            self._move_curves(panel, times)
            heights = self._heights(panel, _diverged(runs))
            backdrop = _Backdrop(list(runs), plane, panel.title, times, panel.floor is not None, heights)
            if backdrop == self.backdrop:
                self.canvas.restore_region(self.backdrop_pixels)
                self._draw_lines()
                self.canvas.blit()
            else:
                self._set_backdrop(backdrop)
                self.canvas.draw()  # at once: the browser sends no further move until this one is done

    def _move_paths(self, runs: dict[str, Run]) -> list[list[float]]:
        """Set the lines in the plane. Returns the corners of the part to show."""
        for line in self.paths.values():
            line.set(data=([], []), markevery=None)
        for label, run in runs.items():
            self.paths[label].set(data=self._points(run).T, markevery=curves.marked(len(run.t), 100))
        start = self._points(next(iter(runs.values())), self.variable)[:1]
        self.start.set_data(*start.T)
        box = self._around(runs, np.r_[start, self.landmarks])
        before = None
        if self.backdrop:
            before = np.array(self.backdrop.plane)
        return axis_limits.with_margins(box, self.plane.bbox.size, before).tolist()

    def _move_curves(self, panel: Panel, times: tuple[float, float]) -> None:
        for line in self.history.lines:
            line.set_data([], [])
        floor = -np.inf
        if panel.floor is not None:
            floor = panel.floor
            self.floor.set_data(times, [floor, floor])
        for label, (t, rows) in panel.curves.items():
            for line, row in zip(self.values[label], rows, strict=False):
                kept = thinning.extremes(t, row)
                line.set(data=(t[kept], np.maximum(row[kept], floor)), markevery=curves.marked(len(kept)))
        self.crosses.set_data(*violations(panel.judged))

    def _heights(self, panel: Panel, diverged: set[str]) -> tuple[float, float]:
        """The bottom and the top of the right-hand panel."""
        values = {label: finite(rows.T) for label, (_, rows) in panel.curves.items() if finite(rows.T).size}
        if not values:
            return 1e-4, 1e2
        starts = np.concatenate([rows[0] for rows in values.values()])
        if panel.floor is not None:
            return axis_limits.decades(np.concatenate(list(values.values())), starts.max(), panel.floor)
        before = None
        if self.backdrop and self.backdrop.title == panel.title and not self.backdrop.logarithmic:
            before = np.array(self.backdrop.heights)[:, None]
        columns = {label: rows.reshape(-1, 1) for label, rows in values.items()}
        box = axis_limits.around_paths(columns, diverged, starts[:, None])
        bottom, top = axis_limits.with_margins(box, np.ones(1), before).ravel()
        return bottom, top

    def _set_legend(self, labels: list[str]) -> None:
        figure = self.canvas.figure
        figure.legends.clear()
        lines = [self.paths[label] for label in labels]
        legend = legends.place(figure, {str(line.get_label()): line for line in lines})
        figure.subplots_adjust(bottom=min(0.6, 0.14 + legend.get_window_extent().y1 / figure.bbox.height))

    def _set_backdrop(self, backdrop: _Backdrop) -> None:
        self.backdrop = backdrop
        (left, bottom), (right, top) = backdrop.plane
        self.plane.set(xlim=(left, right), ylim=(bottom, top))
        title = textwrap.fill(backdrop.title, 38, max_lines=2, placeholder=" …")
        canvas.literal(self.history.set_title("", size="medium", y=1), title)
        self.history.set_ylim(1, 10)  # valid on either scale
        axis = self.history.yaxis
        if backdrop.logarithmic:
            self.history.set_yscale("log")
            axis.set(major_locator=ticker.LogLocator(numticks=6), minor_locator=ticker.NullLocator())
            # Typesetting tick labels would take longer than the runs do.
            axis.set_major_formatter(lambda value, _: f"1e{round(np.log10(value))}")
        else:
            self.history.set_yscale("linear")
            axis.set_major_locator(_few_ticks())
            axis.set_major_formatter("{x:g}")
        self.history.set(xlim=backdrop.times, ylim=backdrop.heights)

    def _draw_lines(self) -> None:
        for line in self.lines:
            line.axes.draw_artist(line)

    def _keep_backdrop(self, _: DrawEvent) -> None:
        self.backdrop_pixels = self.canvas.copy_from_bbox(self.canvas.figure.bbox)
        self._draw_lines()


def _diverged(runs: dict[str, Run]) -> set[str]:
    return {label for label, run in runs.items() if run.status == "diverged"}


def _few_ticks() -> ticker.Locator:
    return ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
