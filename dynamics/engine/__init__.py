"""Checks, inner solves, users' functions, and all that touches JAX's internals or settings."""
