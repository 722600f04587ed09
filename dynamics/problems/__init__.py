"""Inclusions and saddle-point problems."""
