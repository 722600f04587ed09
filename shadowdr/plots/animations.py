"""The phase plane in motion."""

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from PIL import Image

from dynamics.engine import checks
from shadowdr.plots import canvas, curves, legends, planes, thinning
from shadowdr.plots.inputs import Runs, runs_with_states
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
    frames = checks.count(frames, "frames", 2)
    fps = checks.number(fps, "fps", "positive")
    if path is not None and files.destination(path).suffix.lower() != ".gif":
        raise ValueError(
            f"path must end in .gif, but is {path}; for other formats, call .save on what is returned."
        )
    runs = runs_with_states(data)
    ax = canvas.axes(ax)
    earlier = len(ax.lines)
    planes.draw_phase(ax, runs, onto, most=curves.VECTOR_POINTS)
    legends.finish(ax, legend)
    paths = []
    for run, line in zip(runs.values(), ax.lines[earlier:], strict=False):  # the paths are drawn first
        t = run.t[thinning.spread(run.t, curves.VECTOR_POINTS)]
        paths.append((line, t, np.array(line.get_data()), np.array(line.get_markevery())))
    start = min(run.t[0] for run in runs.values())
    end = max(run.t[-1] for run in runs.values())
    digits = 3
    if end > start:  # so that a late clock is seen to move
        digits += int(np.log10(end / (end - start)))
    clock = ax.annotate("$t$", (1, 0), (0, -30), "axes fraction", "offset points", ha="right")

    def show(frame: int) -> list[Artist]:
        now = start + (end - start) * frame / (frames - 1)
        clock.set_text(f"$t = {now:.{digits}g}$")
        for line, t, points, marks in paths:
            count = np.searchsorted(t, now * (1 + 1e-12), "right")
            line.set(data=points[:, :count], markevery=marks[marks < count])
        return []

    figure = canvas.figure_of(ax)
    canvas.lay_out(figure)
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
