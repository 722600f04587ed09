"""The explorer's widgets, and where they stand."""

import html
from collections.abc import Mapping

import ipywidgets as widgets

from shadowdr.exploring.slider import Slider, small_print
from shadowdr.exploring.slider_plans import SliderPlan


class Controls:
    """Sliders, `notes`, a box for each scheme, a button for each panel, the picture, and a status below."""

    def __init__(
        self,
        plans: Mapping[str, SliderPlan],
        horizon: SliderPlan,
        notes: list[str],
        ticked: Mapping[str, bool],
        panels: list[str],
        picture: widgets.DOMWidget,
    ):
        names = [plan.name for plan in plans.values()]
        self.sliders = {}
        for key, plan in plans.items():
            caption = ""
            if names.count(plan.name) > 1:  # say whose it is
                caption = ", ".join(plan.labels)
            self.sliders[key] = Slider(plan, caption)
        self.horizon = Slider(horizon)
        self.boxes = {label: _checkbox(label, value) for label, value in ticked.items()}
        options = [(name.replace("_", " "), name) for name in panels]
        self.panel = widgets.ToggleButtons(options=options, style=dict(button_width="auto"))
        self.reset = widgets.Button(description="reset the start", layout=_spaced())
        self.status = widgets.HTML()
        wrapping = dict(flex_flow="row wrap")
        rows = [
            *self.sliders.values(),
            self.horizon,
            *map(small_print, notes),
            widgets.HBox(list(self.boxes.values()), layout=wrapping),
            widgets.HBox([self.reset, self.panel], layout=wrapping),
            picture,
            self.status,
        ]
        self.widget = widgets.VBox(rows)

    def slider_or_spare(self, name: str, value: float) -> Slider:
        """The slider of this name. If no method has the parameter, one that is hidden and sets nothing."""
        return self.sliders.get(name) or Slider(SliderPlan(name, value, [], 0.0, 100.0, 0.1))

    def say(self, text: str) -> None:
        self.status.value = f'<div style="white-space:pre-wrap;line-height:1.4">{html.escape(text)}</div>'


def _checkbox(label: str, value: bool) -> widgets.Checkbox:
    label = label.replace("$", r"\$")  # Jupyter would typeset what stands between two dollar signs
    return widgets.Checkbox(value, description=label, indent=False, layout=_spaced())


def _spaced() -> dict[str, str]:
    return dict(width="auto", margin="2px 12px 0 0")
