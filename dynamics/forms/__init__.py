"""Symbols, exact scalars, and printing."""
