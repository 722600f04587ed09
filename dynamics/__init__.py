"""Operators, problems, flows and their integration. Internal: users import `shadowdr`."""

from dynamics.engine import settings

settings.apply()
