"""Solve (I - K) x = b, where K holds the moves that continue a cycle."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

_SMALL = 1000  # states; these always get GTH elimination
_DIRECT_WORK = 1e10
_MOST_BAND = 10**8  # entries
_LOST = 1e-9

Solve = Callable[[np.ndarray, bool], np.ndarray]  # of (b, transposed)


def solver(continuing: Any, ending: np.ndarray) -> Solve:
    """`ending` is each row's chance of leaving K. No diagonal is formed by subtracting from 1."""
    size = ending.size
    moves = sparse.csr_array(continuing - sparse.diags_array(continuing.diagonal()))
    order = csgraph.reverse_cuthill_mckee(moves)
    banded = moves[order][:, order].tocoo()
    width = max(1, int(np.abs(banded.row - banded.col).max(initial=0)))
    if size > _SMALL:
        system = sparse.csc_array(sparse.diags_array(moves.sum(axis=1) + ending) - moves)
        solve = _factored(system) if size * width**2 <= _DIRECT_WORK else _iterated(system)
        # Every cycle ends, so this solution is all ones, unless rounding has eaten the digits.
        if np.abs(solve(ending, False) - 1).max() < _LOST:
            return solve
        if size * width > _MOST_BAND:
            raise ValueError(
                "This chain is too large for stable elimination and too ill-conditioned for a "
                "sparse solve: some states are left only after a very long time. Use estimate."
            )
    in_order, place = _gth(banded, ending[order], width), np.argsort(order)
    return lambda b, transposed: in_order(b[order], transposed)[place]


def _gth(banded: Any, ending: np.ndarray, width: int) -> Solve:
    """Gaussian elimination without subtraction (Grassmann, Taksar and Heyman, 1985)."""
    size = ending.size
    band = np.zeros((size, 2 * width + 1))
    # The band, addressed as the square matrix that it is part of.
    moves = np.lib.stride_tricks.as_strided(band.ravel()[width:], (size, size), (16 * width, 8))
    moves[banded.row, banded.col] = banded.data
    for state in range(size):
        rest = slice(state + 1, state + 1 + width)
        pivot = moves[state, rest].sum() + ending[state]
        moves[rest, state] /= pivot
        ending[rest] += moves[rest, state] * ending[state]
        moves[rest, rest] += np.outer(moves[rest, state], moves[state, rest])
        moves[state, state] = -pivot
    factors = sparse.dia_array((-band.T, width - np.arange(2 * width + 1)), (size, size)).T
    lower = sparse.csr_array(sparse.tril(factors, -1) + sparse.eye_array(size))
    upper = sparse.csr_array(sparse.triu(factors))

    def solve(b: np.ndarray, transposed: bool) -> np.ndarray:
        first, second = (upper.T, lower.T) if transposed else (lower, upper)
        halfway = sparse_linalg.spsolve_triangular(first, b)
        return sparse_linalg.spsolve_triangular(second, halfway, lower=False)

    return solve


def _factored(system: Any) -> Solve:
    try:
        factors = sparse_linalg.splu(system)
    except RuntimeError:  # singular to rounding, which the caller's check will see
        return lambda b, transposed: np.full_like(b, np.nan)
    return lambda b, transposed: factors.solve(b, "T" if transposed else "N")


def _iterated(system: Any) -> Solve:
    """For chains that would fill in. They tend to mix fast, which suits GMRES."""
    direct: list[Solve] = []

    def solve(b: np.ndarray, transposed: bool) -> np.ndarray:
        if not direct:
            matrix = system.T if transposed else system
            jacobi, x = sparse.diags_array(1 / matrix.diagonal()), np.zeros_like(b)
            for _ in range(20):
                x = sparse_linalg.gmres(matrix, b, x, rtol=1e-15, restart=60, maxiter=1, M=jacobi)[
                    0
                ]
                if np.linalg.norm(b - matrix @ x) <= 1e-15 * np.linalg.norm(abs(matrix) @ abs(x)):
                    return x
            direct.append(_factored(system))
        return direct[0](b, transposed)

    return solve
