"""Operators, problems, flows and their integration. Internal: users import `shadowdr`."""

from dynamics import engine  # noqa: F401 (it applies the settings)
