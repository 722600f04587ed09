"""Everything that users hold as a matrix, behind one interface."""

from collections.abc import Callable
from typing import Any, TypeAlias

import scipy.sparse
from jax import Array

from dynamics.engine import checks, foreign
from dynamics.engine.types import ArrayLike
from dynamics.matrices.dense import Dense, Multiple
from dynamics.matrices.linear_maps import Matrix
from dynamics.matrices.matrix_free import Function, HostOperator, OnHost
from dynamics.matrices.sparse import Sparse, SparseLike

MatrixLike: TypeAlias = ArrayLike | SparseLike | HostOperator | Callable[[Array], ArrayLike] | Matrix


def as_matrix(value: Any, name: str) -> Matrix:
    """Read a `MatrixLike`. Its kinds come from optional packages, so they are told by their attributes."""
    if isinstance(value, Matrix):
        return value
    if scipy.sparse.issparse(value):
        return Sparse(value, name)
    if hasattr(getattr(value, "sparse", None), "to_coo") and not value.isna().any(axis=None):
        if all(dtype.fill_value == 0 for dtype in value.dtypes):  # a sparse pandas frame
            return Sparse(value.sparse.to_coo(), name)
    elif hasattr(value, "matvec"):
        return OnHost(value, name)
    elif callable(value):
        return Function(foreign.held(value, name))
    entries = checks.real_array(value, name)
    if entries.ndim == 0:
        return Multiple(checks.number(entries, name))
    if entries.ndim != 2:
        raise ValueError(
            f"{name} must be a matrix, but has shape {entries.shape}; "
            f"write [[...]] for one row, or np.diag(...) for a diagonal."
        )
    return Dense(entries, checks.precision(value))
