"""Driving diffrax's solvers along a field."""
