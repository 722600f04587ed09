"""Operators, problems, flows and their integration. Internal: users import `shadowdr`."""

from dynamics import settings

settings.apply()
