"""The checks on a matrix that comes with one datum for each row, as M does with b in ‖Mx − b‖²."""

from jax import Array

from dynamics.engine import checks
from dynamics.engine.types import Shape
from dynamics.matrices import Matrix, MatrixLike, as_matrix


def read_rows(M: MatrixLike, data: Array, name: str, data_name: str) -> Matrix:
    """M as a matrix that has an adjoint, and as many rows as the data has entries."""
    matrix = as_matrix(M, name)
    if not matrix.has_adjoint:
        raise ValueError(f"{name} has no adjoint, which is needed here; define its rmatvec.")
    if matrix.shape and data.ndim and data.size != matrix.shape[0]:
        raise ValueError(
            f"{data_name} has shape {data.shape}, but {name} has {matrix.shape[0]} rows; "
            f"give {data_name} one entry for each row."
        )
    return matrix


def bind_rows(M: Matrix, data: Array, shape: Shape, name: str, data_name: str) -> Matrix:
    """The same, made ready for points of the given shape."""
    matrix = read_rows(M.bind(shape, name), data, name, data_name)
    checks.same_layout(data.shape, matrix.image_shape, data_name, f"the value of {name}")
    return matrix
