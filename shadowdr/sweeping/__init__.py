"""Grids of runs: reading the axes, and sharing the members among cores and devices."""
