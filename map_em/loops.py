"""Small compiled pieces, written so that the loops around them use vector instructions.

Such a loop runs over one row of an array, with no calls but to `inlined` functions. Each view of an
array costs two atomic operations, so short inner loops index the array itself. After a change,
check the time with the ``pairwise`` benchmark.
"""

import numpy as np

from map_em.arrays import Array
from map_em.compiled import inlined, loop

_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@inlined
def log(value: float) -> float:
    """Return the logarithm of a positive, finite number, to twelve digits.

    A call to the C library's would make its loop take one value at a time. This one splits the
    value into 2^power times m, with m near 1, and sums the series of 2 artanh((m - 1) / (m + 1)).
    """
    bits = np.float64(value).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (power << 52)).view(np.float64)
    odd = (near_one - 1.0) / (near_one + 1.0)
    even = odd * odd
    series = 2 / 9 + even * (2 / 11 + even * (2 / 13 + even * (2 / 15)))
    series = 2.0 + even * (2 / 3 + even * (2 / 5 + even * (2 / 7 + even * series)))
    return odd * series + np.int32(power) * np.log(2.0)


@inlined
def exp(value: float) -> float:
    """Return e to a power between -700 and 700, to twelve digits, for the same reason as `log`."""
    power = np.rint(value / np.log(2.0))
    rest, series = value - power * np.log(2.0), 1.0
    for term in range(10, 0, -1):
        series = 1.0 + rest * (1.0 / term) * series
    return series * np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)


@loop
def total(values: Array) -> float:
    result = 0.0
    for row in range(len(values)):
        result += values[row]
    return result


@loop
def dot(left: Array, right: Array) -> float:
    result = 0.0
    for row in range(len(left)):
        result += left[row] * right[row]
    return result


@loop
def subtract(target: Array, multiple: float, source: Array) -> None:
    """Take ``multiple`` times ``source`` from ``target``."""
    for row in range(len(target)):
        target[row] -= multiple * source[row]


@loop
def orthogonalise(rows: Array) -> Array:
    """Make ``rows`` orthonormal in turn, and return the upper triangle R of their regression.

    This is modified Gram-Schmidt, so least squares from R is accurate. A row that the earlier ones
    determine becomes 0, as does its row of R.
    """
    factor = np.zeros((len(rows), len(rows)))
    for index in range(len(rows)):
        row, explained = rows[index], 0.0
        for earlier in range(index):
            factor[earlier, index] = shared = dot(rows[earlier], row)
            subtract(row, shared, rows[earlier])
            explained += shared * shared
        left = dot(row, row)
        factor[index, index] = length = np.sqrt(left) if left > 1e-22 * explained else 0.0
        inverse = 1.0 / length if length else 0.0
        for place in range(len(row)):
            row[place] *= inverse
    return factor


@loop
def slopes_from(factor: Array) -> Array:
    """Return the regression of the last variable on the others, from `orthogonalise`'s R."""
    last = len(factor) - 1
    slopes = np.zeros(last)
    for index in range(last - 1, -1, -1):
        if factor[index, index]:
            slopes[index] = (factor[index, last] - dot(slopes, factor[index])) / factor[
                index, index
            ]
    return slopes


@loop
def combination(rows: Array, weights: Array) -> Array:
    """Return ``weights @ rows``."""
    result = np.zeros(rows.shape[1])
    for index in range(len(rows)):
        subtract(result, -weights[index], rows[index])
    return result


@loop
def differences(values: Array) -> Array:
    result, later = np.empty(len(values) - 1), values[1:]
    for row in range(len(result)):
        result[row] = later[row] - values[row]
    return result


@loop
def multiply(left: Array, right: Array, result: Array) -> None:
    """Fill ``result`` with the products of the first entries of ``left`` and ``right``."""
    for row in range(len(result)):
        result[row] = left[row] * right[row]
