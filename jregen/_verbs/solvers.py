"""Solve (I - K) x = b, where K holds the moves that continue a cycle."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

_DENSE = 1000  # states; or up to _BANDED of them, where the matrix is a narrow band
_BANDED = 4096
_DIRECT_WORK = 1e10

Solve = Callable[[np.ndarray, bool], np.ndarray]  # of (b, transposed)


def solver(continuing: Any, ending: np.ndarray) -> Solve:
    """`ending` is each row's chance of leaving K. No diagonal is formed by subtracting from 1."""
    size = ending.size
    moves = sparse.csr_array(continuing - sparse.diags_array(continuing.diagonal()))
    source, target = moves.nonzero()
    band = lambda order: int(np.abs(order[source] - order[target]).max(initial=0))
    if size <= _DENSE or (size <= _BANDED and band(np.arange(size)) <= 32):
        return _gth(moves.toarray(), ending.copy())
    system = sparse.csc_array(sparse.diags_array(moves.sum(axis=1) + ending) - moves)
    width = band(np.argsort(csgraph.reverse_cuthill_mckee(moves)))
    return _factored(system) if size * float(width) ** 2 <= _DIRECT_WORK else _iterated(system)


def _gth(moves: np.ndarray, ending: np.ndarray) -> Solve:
    """Gaussian elimination without subtraction (Grassmann, Taksar and Heyman, 1985)."""
    pivots = np.empty(ending.size)
    for state in range(ending.size):
        rest = slice(state + 1, None)
        pivots[state] = moves[state, rest].sum() + ending[state]
        moves[rest, state] /= pivots[state]
        rows, columns = (
            state + 1 + np.flatnonzero(x) for x in (moves[rest, state], moves[state, rest])
        )
        ending[rows] += moves[rows, state] * ending[state]
        if rows.size and columns.size:
            down, across = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
            moves[down, across] += np.outer(moves[down, state], moves[state, across])
    factors = np.asfortranarray(-moves)
    np.fill_diagonal(factors, pivots)
    unpivoted = np.arange(ending.size)
    return lambda b, transposed: linalg.lu_solve(
        (factors, unpivoted), b, int(transposed), check_finite=False
    )


def _factored(system: Any) -> Solve:
    factors = sparse_linalg.splu(system)
    return lambda b, transposed: factors.solve(b, "T" if transposed else "N")


def _iterated(system: Any) -> Solve:
    """For chains that would fill in. They tend to mix fast, which suits GMRES."""
    direct: list[Solve] = []

    def solve(b: np.ndarray, transposed: bool) -> np.ndarray:
        if not direct:
            matrix = system.T if transposed else system
            jacobi = sparse.diags_array(1 / matrix.diagonal())
            x = np.zeros_like(b)
            for _ in range(20):
                x = sparse_linalg.gmres(matrix, b, x, rtol=1e-14, restart=60, maxiter=1, M=jacobi)[
                    0
                ]
                if np.linalg.norm(b - matrix @ x) <= 1e-14 * np.linalg.norm(
                    abs(matrix) @ np.abs(x)
                ):
                    return x
            direct.append(_factored(system))
        return direct[0](b, transposed)

    return solve
