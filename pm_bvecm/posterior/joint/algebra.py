"""Compiled algebra for matrices so small that a call to LAPACK would cost more than the work."""

import math

import numpy as np

from map_em.arrays import Array
from map_em.compiled import loop
from map_em.loops import combination, dot


@loop
def form(matrix: Array, values: Array) -> float:
    """Return the quadratic form in the first ``values``."""
    total = 0.0
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            total += values[row] * matrix[row, column] * values[column]
    return total


@loop
def times(left: Array, right: Array) -> Array:
    """Return ``left @ right.T``."""
    result = np.empty((len(left), len(right)))
    for row in range(len(left)):
        for column in range(len(right)):
            result[row, column] = dot(left[row], right[column])
    return result


@loop
def put(values: Array, target: Array) -> None:
    """Copy the entries of a vector."""
    for place in range(len(values)):
        target[place] = values[place]


@loop
def within(matrices: Array, basis: Array) -> Array:
    """Return ``basis @ matrix @ basis.T`` for symmetric ``matrices``, on the first columns."""
    result = np.empty((len(matrices), len(basis), len(basis)))
    for one in range(len(matrices)):
        for row in range(len(basis)):
            half = combination(matrices[one], basis[row])
            for column in range(len(basis)):
                result[one, row, column] = dot(half, basis[column])
    return result


@loop
def add_weighted(matrices: Array, others: Array, values: Array, target: Array) -> None:
    """Add each matrix to ``target``'s lower triangle, times its partner's `form` in ``values``."""
    for one in range(len(matrices)):
        weight = 0.0
        for row in range(others.shape[1]):
            for column in range(others.shape[1]):
                weight += values[row] * others[one, row, column] * values[column]
        for row in range(matrices.shape[1]):
            for column in range(row + 1):
                target[row, column] += weight * matrices[one, row, column]


@loop
def subtract_squares(matrices: Array, values: Array, target: Array) -> None:
    """Take ``v v'`` from ``target``'s lower triangle, for ``v = matrix @ values`` of each one."""
    count, size, width = matrices.shape
    products = np.zeros((size, count))
    for one in range(count):
        for row in range(size):
            product = 0.0
            for column in range(width):
                product += matrices[one, row, column] * values[column]
            products[row, one] = product
    for row in range(size):
        for column in range(row + 1):
            product = 0.0
            for one in range(count):
                product += products[row, one] * products[column, one]
            target[row, column] -= product


@loop
def transposed(matrices: Array) -> Array:
    """Return each of the ``matrices`` with its rows as columns."""
    count, size, width = matrices.shape
    result = np.empty((count, width, size))
    for one in range(count):
        for row in range(size):
            for column in range(width):
                result[one, column, row] = matrices[one, row, column]
    return result


@loop
def mixed_rows(weights: Array, matrices: Array) -> Array:
    """Return ``weights @ matrix`` for each of the ``matrices``."""
    result = np.zeros((len(matrices), len(weights), matrices.shape[2]))
    for one in range(len(matrices)):
        for row in range(len(weights)):
            for inner in range(matrices.shape[1]):
                weight = weights[row, inner]
                if weight:
                    for column in range(matrices.shape[2]):
                        result[one, row, column] += weight * matrices[one, inner, column]
    return result


@loop
def factorise(matrix: Array) -> float:
    """Overwrite the lower triangle with Cholesky's factor, and return its log determinant."""
    total = 0.0
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = rest / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(max(rest, 1e-14 * matrix[row, row]))
        total += math.log(matrix[row, row])
    return total


@loop
def solve(root: Array, values: Array) -> None:
    """Divide ``values`` by the lower triangle of ``root``, in place."""
    for row in range(len(root)):
        for inner in range(row):
            values[row] -= root[row, inner] * values[inner]
        values[row] /= root[row, row]


@loop
def solve_back(root: Array, values: Array) -> None:
    """Divide them by its transpose."""
    for row in range(len(root) - 1, -1, -1):
        for inner in range(row + 1, len(root)):
            values[row] -= root[inner, row] * values[inner]
        values[row] /= root[row, row]
