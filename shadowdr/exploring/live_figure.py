"""The explorer's two panels. Lines are made once, and only their data change."""

import re
import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.backend_bases import DrawEvent, MouseEvent
from matplotlib.figure import Figure

from dynamics.runs.run import Run
from shadowdr.analysis import outlines
from shadowdr.exploring.panels import Panel
from shadowdr.plots import canvas, curves, planes, thinning
from shadowdr.plots.histories import failing_rows
from shadowdr.plots.styles import SOLUTION, START, VIOLATION, shade

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class _Frame(NamedTuple):
    """All that the axes, their text and the legend depend on."""

    labels: list[str]
    plane: list[list[float]]
    title: str
    times: tuple[float, float]
    logarithmic: bool
    heights: tuple[float, float]


class LiveFigure:
    """`runs` has every method in it. `on_click` gets the coordinates of the start that a click sets."""

    def __init__(
        self,
        runs: dict[str, Run],
        solution: np.ndarray | None,
        variable: str,
        on_click: Callable[[dict[int, float]], None],
    ):
        from ipympl.backend_nbagg import Canvas, FigureManager

        figure = Figure(figsize=(8.2, 3.7), dpi=90)
        figure.subplots_adjust(left=0.09, right=0.98, bottom=0.24, top=0.89, wspace=0.22)
        self.plane, self.history = figure.subplots(1, 2)
        self.variable, first = variable, min(runs.values(), key=lambda run: run.status == "diverged")
        self.shown = planes.liveliest(planes.flat(first.x), 2)
        names = [re.sub(r"[$_{}]", "", name) for name in planes.coordinate_names(first, self.shown)]
        names = [name.translate(_SUBSCRIPTS) for name in names] if len(names) == 2 else ["x"]
        self.coordinates = dict(zip(names, self.shown.tolist(), strict=True))

        looks = curves.looks_of(runs)
        self.paths = {label: self.plane.plot([], [], **look)[0] for label, look in looks.items()}
        self.values = {
            label: [self.history.plot([], [], **shade(look, n))[0] for n in range(2)]
            for label, look in looks.items()
        }
        self.start = self.plane.plot([], [], **START)[0]
        self.crosses = self.history.plot([], [], **VIOLATION)[0]
        self.floor = self.history.plot([], [], color="0.45", linestyle=":", linewidth=0.9)[0]
        self.solution = np.empty((0, 2))
        if len(self.shown) == 2:
            planes.draw_sets(self.plane, outlines.outlines(first))
            if solution is not None:
                self.solution = np.ravel(solution)[None, self.shown]
                self.plane.plot(*self.solution.T, **SOLUTION)
        self.plane.set(xlabel=names[0], ylabel=[*names, "y"][1])
        self.plane.set_title(f"click to move the start {variable}0", size="medium", y=1)
        self.history.set(xlabel="t")
        for axis in (self.plane.xaxis, self.plane.yaxis, self.history.xaxis):
            axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        self.frame: _Frame | None = None
        self.moving = sorted([*self.plane.lines, *self.history.lines], key=lambda line: line.get_zorder())
        for line in self.moving:
            line.set_animated(True)

        def click(event: MouseEvent) -> None:
            if event.inaxes is self.plane and event.xdata is not None and event.ydata is not None:
                on_click(dict(zip(self.shown, self._rounded(event.xdata, event.ydata), strict=False)))

        # Made last and sized here: the browser starts talking to a canvas as soon as it exists.
        self.canvas = Canvas(figure)
        FigureManager(self.canvas, 0).resize(*figure.bbox.size)
        for part in ("toolbar_visible", "header_visible", "footer_visible", "resizable"):
            setattr(self.canvas, part, False)
        self.canvas.mpl_connect("draw_event", self._after_full_draw)
        self.canvas.mpl_connect("button_press_event", click)

    def _rounded(self, *point: float) -> list[float]:
        """A click, without the digits that are finer than a pixel."""
        pixel = np.ptp(self.plane.get_xlim()) / self.plane.bbox.width
        return [round(float(value), -int(np.floor(np.log10(pixel)))) for value in point]

    def _points(self, result: Run, name: str = "x") -> np.ndarray:
        points = planes.flat(getattr(result, name))[:, self.shown]
        return points if len(self.shown) == 2 else np.c_[points, planes.flat(result.y) * (name == "x")]

    def show(self, runs: dict[str, Run], panel: Panel) -> None:
        first, floor = next(iter(runs.values())), -np.inf if panel.floor is None else panel.floor
        clouds, start = {k: self._points(r) for k, r in runs.items()}, self._points(first, self.variable)[:1]
        for label, path in self.paths.items():
            points = clouds.get(label, np.empty((0, 2)))
            path.set(data=points.T, markevery=curves.marked(len(points), 100), visible=label in runs)
            t, rows = panel.curves.get(label, (np.empty(0), np.empty((0, 0))))
            for i, line in enumerate(self.values[label]):
                line.set_visible(i < len(rows))
                if i < len(rows):
                    kept = thinning.extremes(t, rows[i])
                    line.set(data=(t[kept], np.maximum(rows[i, kept], floor)))
                    line.set(markevery=curves.marked(len(kept)))
        self.start.set_data(*start.T)
        failing = [(e.t[i], e.values[i]) for e in panel.judged for i in failing_rows(e)]
        self.crosses.set_data(*np.reshape(failing, (-1, 2)).T)
        times = first.t[0], max(first.t[0] + 1e-9, *(run.t[-1] for run in runs.values()))
        self.floor.set(data=(times, [floor, floor]), visible=panel.floor is not None)

        diverged = {label for label, run in runs.items() if run.status == "diverged"}
        before = None if self.frame is None else np.array(self.frame.plane)
        if self.frame is None or self.frame.labels != list(runs):
            self._legend(list(runs))
            before = None
        shape = np.array([self.plane.bbox.width, self.plane.bbox.height])
        plane = _limits(clouds, diverged, np.r_[start, self.solution], before, shape).tolist()
        frame = _Frame(
            list(runs), plane, panel.title, times, panel.floor is not None, self._heights(panel, diverged)
        )
        if frame == self.frame:  # the axes, whose text is slow to draw, can stay
            self.canvas.restore_region(self.background)
            self._draw_lines()
            self.canvas.blit()
        else:
            self._reframe(frame)

    def _heights(self, panel: Panel, diverged: set[str]) -> tuple[float, float]:
        """Limits for the right-hand panel, in steps coarse enough that they seldom change."""
        values = {k: rows.T[np.isfinite(rows).all(0)] for k, (_, rows) in panel.curves.items()}
        values = {label: rows for label, rows in values.items() if len(rows)}
        if not values:
            return 1e-4, 1e2
        starts = np.concatenate([rows[0] for rows in values.values()])
        if panel.floor is None:
            same = self.frame and self.frame.title == panel.title and not self.frame.logarithmic
            before = np.array(self.frame.heights)[:, None] if self.frame and same else None
            clouds = {label: rows.reshape(-1, 1) for label, rows in values.items()}
            (low,), (high,) = _limits(clouds, diverged, starts[:, None], before, np.ones(1))
            return low, high
        every = np.maximum(np.concatenate([*values.values()]), panel.floor)
        top = np.ceil(np.log10(1.5 * max(panel.floor, starts.max())))
        depth = next((d for d in (2, 4, 6, 8, 12, 16, 24) if top - d < np.log10(every.min())), 36)
        rise = next((d for d in (0, 1, 3) if top + d >= np.log10(every.max())), 6)
        return 10 ** max(top - depth, np.floor(np.log10(panel.floor)) - 1), 10 ** min(top + rise, 308)

    def _legend(self, labels: list[str]) -> None:
        figure = self.canvas.figure
        for old in figure.legends[:]:
            old.remove()
        canvas.remember(self.plane, {label: self.paths[label] for label in labels})
        if legend := canvas.legend(figure):
            figure.subplots_adjust(bottom=min(0.6, 0.14 + legend.get_window_extent().y1 / figure.bbox.height))

    def _reframe(self, frame: _Frame) -> None:
        before, self.frame = self.frame, frame
        (left, bottom), (right, top) = frame.plane
        self.plane.set(xlim=(left, right), ylim=(bottom, top))
        title = textwrap.fill(frame.title, 44, max_lines=2, placeholder=" …")
        canvas.literal(self.history.set_title("", size="medium", y=1), title)
        if before is None or before.logarithmic != frame.logarithmic:
            self.history.set(ylim=(1, 10), yscale="log" if frame.logarithmic else "linear")
            axis = self.history.yaxis
            if frame.logarithmic:  # typesetting tick labels would take longer than the runs do
                axis.set(major_locator=ticker.LogLocator(numticks=6), minor_locator=ticker.NullLocator())
                axis.set_major_formatter(lambda value, _: f"1e{round(np.log10(value))}")
            else:
                axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
                axis.set_major_formatter("{x:g}")
        self.history.set(xlim=frame.times, ylim=frame.heights)
        self.canvas.draw()  # at once: the browser sends no further move until this one is done

    def _draw_lines(self) -> None:
        for line in self.moving:
            line.axes.draw_artist(line)

    def _after_full_draw(self, _: DrawEvent) -> None:
        self.background = self.canvas.copy_from_bbox(self.canvas.figure.bbox)
        self._draw_lines()


def _limits(
    clouds: dict[str, np.ndarray],
    diverged: set[str],
    anchors: np.ndarray,
    before: np.ndarray | None,
    shape: np.ndarray,
) -> np.ndarray:
    """Two corners of a box of this shape around the data. The box from `before` stays while it serves.

    A run that goes far beyond the one that stays closest is left out, and so is seen to leave the picture.
    """
    boxes = []
    for label, points in clouds.items():
        points = np.r_[points[: 2 if label in diverged else None], anchors]
        points = points[np.isfinite(points).all(1)]
        boxes.append(np.stack([points.min(0), points.max(0)]))
    sizes = np.array([(np.ptp(box, axis=0) / shape).max() for box in boxes])
    settled = np.array([label not in diverged for label in clouds])
    usable = settled & (sizes > 0) if (settled & (sizes > 0)).any() else sizes >= 0
    near = usable & (sizes <= 3 * sizes[usable].min())
    corners = np.concatenate(np.array(boxes)[near])
    low, high = corners.min(0), corners.max(0)
    size = max(((high - low) / shape).max(), 1e-9 * np.abs(corners).max() / shape[0]) or 1 / shape[0]
    if before is not None and (before[0] < low).all() and (high < before[1]).all():
        flying = bool(diverged) or (usable & ~near).any()  # zooming in would hide how it leaves
        if flying or size > 0.6 * (np.ptp(before, axis=0) / shape).max():
            return before
    return (low + high) / 2 + np.outer([-0.58, 0.58], size * shape)
