"""Sparse matrices as lists of entries, which are cheap to place and to join."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from paretomesh.agents.variables import Indices
from paretomesh.common.codec import Array

Entries = tuple[Indices, Indices, Array]  # rows, columns and values of a sparse matrix


def solved(matrix: Entries, right: Array, weights: Array) -> Array:
    """`right` is padded with zeros, and the rows are divided by `weights`. nan if singular."""
    rows, columns, values = matrix
    size = int(rows.max()) + 1
    padded, divisors = np.zeros((size, *right.shape[1:])), np.ones(size)
    padded[: len(right)], divisors[: len(weights)] = right, weights
    entries = values / divisors[rows], (rows, columns)
    try:
        factors = splu(sparse.csc_array(entries, shape=(size, size)))
    except RuntimeError:
        return padded + np.nan
    solution: Array = factors.solve((padded.T / divisors).T)
    return solution


def scaled_matrix(matrix: Any, rows: Array, columns: Array) -> Any:
    result = matrix.copy()
    result.data *= np.repeat(rows, np.diff(result.indptr)) * columns[result.indices]
    return result


def diagonal_at(row: int, column: int, values: Array) -> Entries:
    places = np.arange(len(values))
    return row + places, column + places, values


def placed(row: int, column: int, matrix: Any) -> Entries:
    listed = matrix.tocoo()
    return row + listed.row, column + listed.col, listed.data


def joined(*parts: Entries) -> Entries:
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values
