"""Array types and the small linear algebra that the whole package shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

#: A direction counts as dependent when it keeps less than this share of its length.
DEPENDENT = 1e-7
#: `highest` first looks at one score in this many.
_SAMPLED = 13


def column_norms(matrix: Array) -> Array:
    """Return each column's Euclidean length."""
    return np.sqrt(np.einsum("ti,ti->i", matrix, matrix))


def unit_columns(matrix: Array) -> Array:
    """Scale columns to length one; a zero column stays zero."""
    norms = column_norms(matrix)
    return matrix / np.where(norms > 0, norms, 1)


def highest(scores: Array, count: int) -> Array:
    """Return the flat positions of the ``count`` highest finite scores, highest first."""
    scores = scores.ravel()
    sample = scores[::_SAMPLED]  # whose best leave few of all the scores to look at
    floor = np.partition(sample, -count)[-count] if len(sample) > count else -np.inf
    best = np.flatnonzero(scores >= floor if floor > -np.inf else scores > floor)
    best = best[np.argpartition(-scores[best], count)[:count]] if count < len(best) else best
    return best[np.argsort(-scores[best], kind="stable")]


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition.

    NumPy's LAPACK driver can fail on many equal singular values; the slower one does not.
    """
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        from scipy import linalg

        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of the columns' span, and the weights on them that produce it."""
    if matrix.size == 0:
        return matrix[:, :0], np.zeros((matrix.shape[1], 0))
    norms = column_norms(matrix)
    norms = np.where(norms > 0, norms, np.inf)
    unit = matrix / norms
    if len(unit) > 2 * unit.shape[1] > 16:  # the Gram matrix is much faster, where it is accurate
        values, vectors = np.linalg.eigh(unit.T @ unit)
        if values[0] > values[-1] * np.sqrt(np.finfo(unit.dtype).eps) * 10:
            weights = vectors / np.sqrt(values)
            return unit @ weights, weights / norms[:, None]
    left, values, right = svd(unit)
    keep = values > DEPENDENT
    return left[:, keep], right[keep].T / values[keep] / norms[:, None]


def orthonormal_basis(matrix: Array) -> Array:
    """Return an orthonormal basis of the columns' span, whatever their units."""
    return orthonormalise(matrix)[0]


def project_out(basis: Array, matrix: Array) -> Array:
    """Remove the span of an orthonormal ``basis`` from ``matrix``; either may be a stack."""
    times = np.multiply if basis.shape[-1] == 1 else np.matmul  # BLAS is slow at outer products
    fitted = times(basis, basis.mT @ matrix)
    return np.subtract(matrix, fitted, out=fitted)


def least_squares(regressors: Array, response: Array) -> Array:
    """Return least-squares coefficients, unharmed by the regressors' units."""
    norms = column_norms(regressors)
    norms = np.where(norms > 0, norms, 1)
    left, values, right = svd(regressors / norms)  # lstsq is slow for many responses
    kept = values > 1e-11 * values.max(initial=0)
    return right[kept].T @ (left[:, kept].T @ response / values[kept, None]) / norms[:, None]


def independent_columns(matrix: Array) -> Array:
    """Pick a largest set of independent columns, each time the one with most length left."""
    rest = np.array(matrix, dtype=float)
    if len(rest) > 2 * rest.shape[1] > 16:  # the triangle has the same lengths and angles
        rest = triangular_factor(rest)
    floor = DEPENDENT * column_norms(rest)
    chosen = []
    for _ in range(min(rest.shape)):
        norms = column_norms(rest)
        norms[norms <= floor] = 0
        best = int(norms.argmax())
        if norms[best] == 0:
            break
        chosen.append(best)
        direction = rest[:, best] / norms[best]
        rest -= np.outer(direction, direction @ rest)
    return np.array(chosen, dtype=int)


def matrix_rank(matrix: Array) -> int:
    """Count the independent columns of a sparse matrix."""
    return orthonormal_basis(matrix[np.ix_(matrix.any(axis=1), matrix.any(axis=0))]).shape[1]


def echelon(vectors: Array, pivots: Array) -> Array:
    """Rotate columns so that rows ``pivots`` form an identity matrix."""
    rotated = np.linalg.solve(vectors[pivots].T, vectors.T).T
    rotated[pivots] = np.eye(len(pivots))
    return rotated


def triangular_factor(matrix: Array) -> Array:
    """Return R of the QR decomposition, of one matrix or of a stack."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def combinations_within(beta: Array, series: Array) -> Array:
    """Return a basis of those combinations of ``beta``'s columns that involve only ``series``."""
    beta = unit_columns(beta)
    outside = np.delete(beta, series, axis=0)
    outside = unit_columns(outside[outside.any(axis=1)].T).T
    values, vectors = np.linalg.eigh(outside.T @ outside)
    return beta[series] @ vectors[:, values < DEPENDENT**2]
