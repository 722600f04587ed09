"""The phase plane in motion."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from PIL import Image

from dynamics.engine import checks
from shadowdr import files
from shadowdr.plots import canvas, curves, planes, thinning


def animation(
    data: Any,
    ax: Any = None,
    *,
    path: Any = None,
    frames: int = 60,
    fps: float = 15,
    onto: Any = None,
    legend: bool = True,
) -> FuncAnimation:
    """The paths growing on one clock. Writes a GIF if given a `path`, and returns the animation."""
    frames, fps = checks.count(frames, "frames", 2), checks.number(fps, "fps", "positive")
    if path is not None and Path(files.destination(path)).suffix.lower() != ".gif":
        raise ValueError(
            f"path must end in .gif, but is {path}; for other formats, call .save on what is returned."
        )
    results, ax = curves.results_of(data), canvas.axes(ax)
    handles = planes.draw_phase(ax, results, onto, most=curves.VECTOR_POINTS)
    canvas.finish(ax, handles, legend)
    lines = [
        (handles[label], r.t[thinning.spread(r.t, curves.VECTOR_POINTS)]) for label, r in results.items()
    ]
    whole, end = [line.get_xydata() for line, _ in lines], max(r.t[-1] for r in results.values())
    marked = [line.get_markevery() for line, _ in lines]
    clock = ax.set_title("$t = 0$", loc="right", y=0, pad=-30, size="medium")

    def show(frame: int) -> None:
        now = end * frame / (frames - 1)
        clock.set_text(f"$t = {now:.3g}$")
        for (line, t), points, marks in zip(lines, whole, marked, strict=True):
            count = np.searchsorted(t, now * (1 + 1e-12), "right")
            line.set(data=points[:count].T, markevery=[i for i in marks if i < count])

    figure = ax.get_figure(root=True)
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
        with files.replacing(path) as file:
            pictures[0].save(
                file, "GIF", save_all=True, append_images=pictures[1:], duration=1000 / fps, loop=0
            )
    return moving
