"""The widget that carries a matplotlib figure to the browser, and clicks back."""

import threading
from unittest import mock

from matplotlib.figure import Figure

# On import, ipympl makes itself the backend of all the user's figures.
with mock.patch("matplotlib.use"):
    from ipympl.backend_nbagg import Canvas, FigureManager


class BrowserCanvas(Canvas):
    """ipympl's canvas, with no toolbar, and with every frame sent whole. Hold `lock` to change the figure."""

    def __init__(self, figure: Figure):
        self.lock = threading.RLock()
        super().__init__(figure)
        self.syncing_data_url = False  # while it is set, ipympl sends raw pixels where a PNG should be
        FigureManager(self, 0).resize(*figure.bbox.size)
        for part in ("toolbar_visible", "header_visible", "footer_visible", "resizable"):
            setattr(self, part, False)

    def get_diff_image(self) -> bytes | None:
        # The browser drops a frame that it is still decoding when the next one arrives. If the next one
        # held only the pixels that differ, the rest would be lost for good.
        self._force_full = True
        return super().get_diff_image()

    def handle_event(self, event: dict[str, object]) -> None:
        with self.lock:  # the kernel may answer the browser on a second thread, while a cell runs
            super().handle_event(event)
