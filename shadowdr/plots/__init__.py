"""Figures. A plot takes a result, a comparison, or a list or dict of results.

Each draws on `ax=` or on new axes, returns them, and leaves rcParams alone.
"""

from shadowdr.plots.animations import animation
from shadowdr.plots.convergence import curve, residual
from shadowdr.plots.histories import coordinates, gap
from shadowdr.plots.legends import legend
from shadowdr.plots.lyapunov_plots import lyapunov, terms
from shadowdr.plots.orders import order
from shadowdr.plots.overviews import overview
from shadowdr.plots.planes import phase
from shadowdr.plots.styles import look, style
from shadowdr.plots.sweep_plots import sweep
from shadowdr.plots.vector_fields import field
from shadowdr.plots.views import shadow, simplex, space

__all__ = [
    "animation", "coordinates", "curve", "field", "gap", "legend", "look", "lyapunov", "order", "overview",
    "phase", "residual", "shadow", "simplex", "space", "style", "sweep", "terms",
]  # fmt: skip
