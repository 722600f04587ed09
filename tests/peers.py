"""Optional packages, for tests that skip without them. The `dev` extra has them all, and `test` has none."""

import importlib.util

import pytest


class Optional:
    """A package that is imported at its first use, or skips the test then. It is true if it is installed."""

    def __init__(self, name):
        self._name = name

    def __bool__(self):
        return importlib.util.find_spec(self._name) is not None

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # pytest asks such things of whatever a test module holds
            raise AttributeError(attribute)
        return getattr(pytest.importorskip(self._name), attribute)


pd = Optional("pandas")
pylops = Optional("pylops")
pyproximal = Optional("pyproximal")
