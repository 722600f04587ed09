"""The explorer: a comparison in Jupyter that follows its sliders. Begin with `explorer.py`."""
