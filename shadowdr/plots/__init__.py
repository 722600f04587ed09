"""Figures. A plot takes a result, a comparison, or a list or dict of results.

Each draws on `ax=` or on new axes, returns them, and leaves rcParams alone.
"""

from typing import Any

from dynamics.engine import checks
from shadowdr.plots.animations import animation
from shadowdr.plots.canvas import legend
from shadowdr.plots.histories import coordinates, gap, lyapunov, residual, terms
from shadowdr.plots.overviews import overview
from shadowdr.plots.planes import phase
from shadowdr.plots.studies import order, sweep
from shadowdr.plots.styles import look, style
from shadowdr.plots.views import field, shadow, simplex, space

__all__ = [
    "animation", "coordinates", "field", "gap", "legend", "look", "lyapunov", "order", "overview", "phase",
    "residual", "shadow", "simplex", "space", "style", "sweep", "terms",
]  # fmt: skip
_PANELS: dict[str, Any] = {
    panel.__name__: panel
    for panel in (phase, coordinates, lyapunov, gap, residual, terms, shadow, space, simplex, animation)
}


def _draw(data: Any, panel: str | None, ax: Any, options: dict[str, Any]) -> Any:
    if panel is None and ax is not None:
        raise ValueError(f"ax holds one panel, so name it: {', '.join(_PANELS)}.")
    return (
        overview(data, **options)
        if panel is None
        else _PANELS[checks.one_of(panel, _PANELS, "panel")](data, ax, **options)
    )
