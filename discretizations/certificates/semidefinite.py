"""Semidefinite programs in floating point. Nothing here is trusted: it only suggests numbers."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse


class Semidefinite(NamedTuple):
    """Unknowns u with `equations @ u = 0`, of which those that `is_weight` marks are at least 0.

    Their margin is the least eigenvalue of the matrices Σ uᵢ·block[i].
    """

    blocks: list[np.ndarray]
    equations: np.ndarray
    is_weight: np.ndarray

    def margin(self, u: np.ndarray) -> float:
        return float(min(np.linalg.eigvalsh(np.tensordot(u, b, 1)).min(initial=1.0) for b in self.blocks))

    def on(self, kept: np.ndarray) -> "Semidefinite":
        """The same with only these unknowns."""
        return Semidefinite([b[kept] for b in self.blocks], self.equations[:, kept], self.is_weight[kept])

    def lowest(self, cost: np.ndarray, margin: float, fixed: dict[int, float]) -> np.ndarray | None:
        """The unknowns of least cost that have this margin and the `fixed` values, if there are any."""
        equations = np.vstack([self.equations, np.eye(len(cost))[[*fixed]]])
        targets = np.r_[np.zeros(len(self.equations)), [*fixed.values()]]
        u, _ = _minimum(cost, self._replace(equations=equations), targets, margin)
        fits = abs(equations @ u - targets).max(initial=0) <= 1e-7 * abs(u).max(initial=0)
        if fits and self.margin(u) > 0.9 * margin:
            return u
        return None

    def cheapest(self, cost: np.ndarray, unit: int) -> np.ndarray:
        """The unknowns of least cost, with no margin, if one of them is 1."""
        equations = np.vstack([np.eye(len(cost))[unit], self.equations])
        return _minimum(cost, self._replace(equations=equations), np.eye(len(equations))[0], 0.0)[0]

    def widest(self) -> tuple[np.ndarray, float]:
        """The unknowns with the largest margin, and that margin. The last block sets their scale."""
        return self._widest(np.trace(self.blocks[-1], axis1=1, axis2=2) + 0.01 * self.is_weight)[:2]

    def deepest(self) -> tuple[np.ndarray, float, list[np.ndarray]]:
        """The same if all blocks set the scale, with the dual solution's matrix for each."""
        return self._widest(np.sum([np.trace(block, axis1=1, axis2=2) for block in self.blocks], axis=0))

    def _widest(self, total: np.ndarray) -> tuple[np.ndarray, float, list[np.ndarray]]:
        with_margin = Semidefinite(
            [np.concatenate([block, -np.eye(block.shape[1])[None]]) for block in self.blocks],
            np.pad(np.vstack([total, self.equations]), ((0, 0), (0, 1))),
            np.append(self.is_weight, False),
        )
        cost = -np.eye(len(total) + 1)[-1]
        u, duals = _minimum(cost, with_margin, np.eye(len(with_margin.equations))[0], 0.0)
        u = u[:-1]
        equations = self.equations[_independent(self.equations)]
        u -= np.linalg.lstsq(equations, equations @ u)[0]
        return u, self.margin(u), duals


def _minimum(
    cost: np.ndarray, system: Semidefinite, targets: np.ndarray, margin: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The unknowns of least cost, and the dual solution's matrix for each block."""
    import clarabel  # on first use, so that importing shadowdr stays quick

    count = len(cost)
    kept = _independent(system.equations)
    signs = -np.eye(count)[system.is_weight]
    rows = [system.equations[kept], signs]
    bounds = [targets[kept], np.zeros(len(signs))]
    cones = [clarabel.ZeroConeT(len(kept)), clarabel.NonnegativeConeT(len(signs))]
    for block in system.blocks:
        rows.append(-_packed(block).T)
        bounds.append(-margin * _packed(np.eye(block.shape[1])))
        cones.append(clarabel.PSDTriangleConeT(block.shape[1]))
    matrix = np.vstack(rows)
    matrix[abs(matrix) < 1e-15] = 0
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    sparse = scipy.sparse.csc_matrix
    program = sparse((count, count)), cost, sparse(matrix), np.hstack(bounds), cones
    solution = clarabel.DefaultSolver(*program, settings).solve()
    if solution.status == clarabel.SolverStatus.NumericalError and solution.iterations < 8:
        settings.static_regularization_constant = 1e-7  # its first factorizations were too near to singular
        solution = clarabel.DefaultSolver(*program, settings).solve()
    duals = np.split(np.nan_to_num(solution.z), np.cumsum([*map(len, bounds)]))[2:-1]
    return np.nan_to_num(solution.x), [*map(_unpacked, duals)]


def _independent(equations: np.ndarray) -> np.ndarray:
    """Which rows to keep, since the solver wants them independent."""
    if abs(equations).max(initial=0) <= 1e-13:
        return np.zeros(0, int)
    triangle, order = scipy.linalg.qr(equations.T, mode="r", pivoting=True)
    diagonal = abs(triangle.diagonal())
    return np.sort(order[: np.count_nonzero(diagonal > max(1e-11 * diagonal[0], 1e-13))])


def _unpacked(entries: np.ndarray) -> np.ndarray:
    matrix = np.zeros((math.isqrt(2 * len(entries)),) * 2)
    i, j = np.tril_indices(len(matrix))
    matrix[i, j] = matrix[j, i] = entries / np.where(i == j, 1, 2**0.5)
    return matrix


def _packed(matrices: np.ndarray) -> np.ndarray:
    """Clarabel's order for a symmetric matrix."""
    i, j = np.tril_indices(matrices.shape[-1])
    return matrices[..., i, j] * np.where(i == j, 1, 2**0.5)
