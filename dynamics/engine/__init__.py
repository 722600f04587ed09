"""Checks, inner solves, users' functions, and all that touches JAX's internals or settings."""

# The settings come first, since JAX reads some of them only once. The names below are for the layers above.
# ruff: noqa: E402, F401
from dynamics.engine import settings

settings.apply()

from dynamics.engine.solves import EPS, norm, total_norm
from dynamics.engine.staging import (
    Rest,
    Staged,
    compiled,
    firmly_typed,
    hoist,
    is_eager,
    is_traced,
    join,
    select,
    split,
)
from dynamics.engine.trees import Module, Record, changed, fields_of, filled
from dynamics.engine.types import Arguments, ArrayLike, Data, Number, Points, S, ScalarLike, Shape, T
