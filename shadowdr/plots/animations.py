"""The phase plane in motion."""

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from PIL import Image

from dynamics.engine import checks
from shadowdr.plots import canvas, curves, planes, thinning
from shadowdr.plots.curves import Runs
from shadowdr.plots.planes import Onto
from shadowdr.storage import files


def animation(
    data: Runs,
    ax: Axes | None = None,
    *,
    path: files.PathLike | None = None,
    frames: int = 60,
    fps: float = 15,
    onto: Onto = None,
    legend: bool = True,
) -> FuncAnimation:
    """The paths growing on one clock. Writes a GIF if given a `path`, and returns the animation."""
    frames, fps = checks.count(frames, "frames", 2), checks.number(fps, "fps", "positive")
    if path is not None and files.destination(path).suffix.lower() != ".gif":
        raise ValueError(
            f"path must end in .gif, but is {path}; for other formats, call .save on what is returned."
        )
    results, ax = curves.results_of(data), canvas.axes(ax)
    handles = planes.draw_phase(ax, results, onto, most=curves.VECTOR_POINTS)
    canvas.finish(ax, handles, legend)
    lines = [line for line in map(handles.get, results) if isinstance(line, Line2D)]
    times = [run.t[thinning.spread(run.t, curves.VECTOR_POINTS)] for run in results.values()]
    whole, end = [np.asarray(line.get_xydata()) for line in lines], max(t[-1] for t in times)
    marked = [np.array(line.get_markevery()).tolist() for line in lines]
    start = min(t[0] for t in times)
    digits = 3 + int(np.log10(end / (end - start))) if end > start else 3  # so that a late clock moves
    clock = ax.annotate(
        f"$t = {start:.{digits}g}$", (1, 0), (0, -30), "axes fraction", "offset points", ha="right"
    )

    def show(frame: int) -> list[Line2D]:
        now = start + (end - start) * frame / (frames - 1)
        clock.set_text(f"$t = {now:.{digits}g}$")
        for line, t, points, marks in zip(lines, times, whole, marked, strict=True):
            count = np.searchsorted(t, now * (1 + 1e-12), "right")
            line.set(data=points[:count].T, markevery=[i for i in marks if i < count])
        return lines

    figure = canvas.figure_of(ax)
    canvas.settle(figure)
    figure.set_layout_engine("none")  # or the axes would twitch as the clock changes
    moving = FuncAnimation(figure, show, frames, interval=1000 / fps, repeat=False)
    if path is not None:
        pictures = []
        with canvas.on_agg(figure) as pixels:
            pixels.draw()  # the first draw starts the animation, at frame 0
            for frame in range(frames):
                show(frame)
                pixels.draw()
                pictures.append(Image.fromarray(np.array(pixels.buffer_rgba())).convert("RGB"))
        first, *rest = pictures
        with files.replacing(path) as file:
            first.save(file, "GIF", save_all=True, append_images=rest, duration=_gif_delay(fps), loop=0)
    return moving


def _gif_delay(fps: float) -> int:
    """The milliseconds between frames. A GIF counts them in tens, and viewers ignore a delay under 20."""
    possible = min(max(fps, 0.01), 50)
    if possible != fps:
        checks.warn(f"A GIF cannot play at fps={fps:g}, so this one has {possible:g}; change frames instead.")
    return 10 * round(100 / possible)
