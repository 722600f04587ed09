"""A slider that keeps any number it is given, with a box to type one in."""

import contextlib
import html

import ipywidgets as widgets
import numpy as np
import traitlets

from shadowdr.display.typed_numbers import read_number, write_number
from shadowdr.exploring.slider_plans import SliderPlan, stop

_NAME = 62  # this and the next three are widths, in pixels
_BOX = 110
_TRACK = 300
_MARGIN = 8  # on each side of the track
_SMALL = "font-size:12px;line-height:18px"


class Slider(widgets.VBox, widgets.ValueWidget):
    """A name, a box, a track, and above them any bound. `min`, `max` and `step` describe only the track.

    A browser's slider rounds a value to its nearest stop, and sends that back as if it had been dragged
    there. So the track is only ever told the index of a stop.
    """

    value = traitlets.CFloat()
    min = traitlets.CFloat()
    max = traitlets.CFloat()
    step = traitlets.CFloat()
    continuous_update = traitlets.Bool(True)

    def __init__(self, plan: SliderPlan, caption: str = ""):
        self.plan = plan
        self.symbol = "λ" if plan.name == "lam" else plan.name
        self.mark = widgets.HTML()
        self.box = widgets.Text(continuous_update=False, layout=_fixed(_BOX))
        self.track = widgets.IntSlider(readout=False, layout=_fixed(_TRACK + 2 * _MARGIN))
        name = widgets.Label(self.symbol, layout=dict(min_width=f"{_NAME}px", margin="0", flex="none"))
        row = widgets.HBox([name, self.box, self.track, small_print(caption)])
        rows = [self.mark, row] if plan.about_bound else [row]
        super().__init__(rows, value=plan.value, min=plan.low, max=plan.high, step=plan.step)
        self._show()
        self.observe(lambda _: self._show(), ["value", "min", "max", "step"])
        self.track.observe(lambda _: self._dragged(), "value")
        self.box.observe(lambda _: self._typed(), "value")
        traitlets.link((self, "continuous_update"), (self.track, "continuous_update"))

    def _index(self, value: float) -> int:
        """That of the stop which is nearest to the value."""
        return round((np.clip(value, self.min, self.max) - self.min) / self.step)

    def _dragged(self) -> None:
        if self.track.value == self._index(self.value):  # it has only followed the value
            return
        value = stop(self.min, self.step, self.track.value)
        if abs(value - self.plan.value) < 1e-6 * self.step:
            value = self.plan.value
        self.value = value

    def _typed(self) -> None:
        with contextlib.suppress(ValueError):
            number = read_number(self.box.value)
            if np.isfinite(number):
                self.value = number
        self._show()

    def _show(self) -> None:
        self.box.value = write_number(self.value)
        with self.track.hold_sync(), self.track.hold_trait_notifications():
            self.track.max = max(1, self._index(self.max))
            self.track.value = self._index(self.value)
        text = html.escape(self.plan.about_bound)
        if self.plan.bound and self.min <= self.plan.bound < self.max:
            share = (self.plan.bound - self.min) / (self.step * self.track.max)
            left = _NAME + _BOX + _MARGIN + _TRACK * share - 3
            style = f"margin-left:{left:.0f}px;border-left:2px solid #D55E00;padding-left:4px"
            self.mark.value = f'<div class="shadowdr-bound" style="{style};{_SMALL}">{text}</div>'
        else:
            self.mark.value = f'<div style="{_SMALL}">{text}</div>'


def small_print(text: str) -> widgets.HTML:
    return widgets.HTML(f'<div style="{_SMALL}">{html.escape(text)}</div>')


def _fixed(width: int) -> dict[str, str]:
    return dict(width=f"{width}px", margin="0", flex="none")
