"""Find the best spread among a set of series, and put it to the test of `reversion`."""

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.reversion import log_bayes_factor, speed_grid
from map_em.calibrated.volatility import volatility_reach
from map_em.compiled import kernel, loop
from map_em.loops import differences, dot, multiply, subtract, total
from map_em.vecm.lines import AS_WELL
from map_em.vecm.outliers import has_outliers, overshoot

#: Cross products resolve a combination whose changes keep this share of their variance.
RESOLVED = 1e-6
#: Levels grow steeply when a straight line divides their variance by more than this. About one
#: walk without drift in a thousand does so.
STEEP = 30.0


@loop
def _whitener(gram: Array) -> tuple[Array, bool]:
    """Return rows that turn the variables behind ``gram`` into orthonormal ones.

    They are the inverse of Cholesky's factor. The flag says whether all were `RESOLVED`.
    """
    size, largest, resolved = len(gram), 1e-285, True
    rows = np.zeros((size, size))
    for index in range(size):
        largest = max(largest, gram[index, index])
    for index in range(size):
        row, left = rows[index], gram[index, index]
        for earlier in range(index):
            shared = dot(rows[earlier], gram[index])
            left -= shared * shared
            for column in range(earlier + 1):
                row[column] -= shared * rows[earlier, column]
        row[index], resolved = 1.0, resolved and left > RESOLVED * largest
        inverse = 1.0 / np.sqrt(max(left, 1e-15 * largest))
        for column in range(index + 1):
            row[column] *= inverse
    return rows, resolved


@loop
def _eigen(gram: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a symmetric matrix, rising, and its eigenvectors as rows."""
    values, rows = np.empty(len(gram)), np.empty_like(gram)
    if len(gram) == 2:  # LAPACK would take longer than the rest of a pair's test
        angle = 0.5 * np.arctan2(-2.0 * gram[1, 0], gram[1, 1] - gram[0, 0])
        cos, sin = np.cos(angle), np.sin(angle)
        rows[0, 0], rows[0, 1], rows[1, 0], rows[1, 1] = cos, sin, -sin, cos
        values[0] = cos * cos * gram[0, 0] + 2.0 * cos * sin * gram[1, 0] + sin * sin * gram[1, 1]
        values[1] = gram[0, 0] + gram[1, 1] - values[0]
        return values, rows
    values, columns = np.linalg.eigh(gram)
    for index in range(len(gram)):
        for other in range(len(gram)):
            rows[index, other] = columns[other, index]
    return values, rows


@loop
def _times(left: Array, right: Array) -> Array:
    """Return ``left @ right.T``."""
    product = np.empty((len(left), len(right)))
    for row in range(len(left)):
        for column in range(len(right)):
            result = 0.0
            for index in range(left.shape[1]):
                result += left[row, index] * right[column, index]
            product[row, column] = result
    return product


@loop
def _products(levels: Array, members: Array, squares: Array, centred: bool) -> Array:
    """Return the members' cross products: of changes, of levels, and of changes with levels.

    ``squares`` are the rows' squared weights. With ``centred``, weighted means are taken out.
    """
    size, last = len(members), len(squares) - 1
    products, means = np.empty((3, size, size)), np.zeros((2, size))
    for index in range(size if centred else 0):
        a, a_next = levels[members[index]], levels[members[index], 1:]
        whole, move, place = squares[last], 0.0, squares[last] * a[last]
        for row in range(last):
            whole += squares[row]
            move += squares[row] * (a_next[row] - a[row])
            place += squares[row] * a[row]
        means[0, index], means[1, index] = move / whole, place / whole
    for index in range(size):
        a, a_next = levels[members[index]], levels[members[index], 1:]
        for other in range(index + 1):
            b, b_next = levels[members[other]], levels[members[other], 1:]
            a_drift, a_mean = means[0, index], means[1, index]
            b_drift, b_mean = means[0, other], means[1, other]
            # The last level has no change after it, which counts as a change of 0.
            weight, x, y = squares[last], a[last] - a_mean, b[last] - b_mean
            moves, places = weight * a_drift * b_drift, weight * x * y
            ahead, behind = -weight * a_drift * y, -weight * x * b_drift
            for row in range(last):
                dx, dy = squares[row] * (a_next[row] - a[row] - a_drift), b_next[row] - b[row]
                x, y, dy = squares[row] * (a[row] - a_mean), b[row] - b_mean, dy - b_drift
                moves, places = moves + dx * dy, places + x * y
                ahead, behind = ahead + dx * y, behind + x * dy
            products[0, index, other] = products[0, other, index] = moves
            products[1, index, other] = products[1, other, index] = places
            products[2, index, other], products[2, other, index] = ahead, behind
    return products


@loop
def _best_plane(
    levels: Array, members: Array, squares: Array, centred: bool
) -> tuple[Array, Array, Array]:
    """Return weights for u and v, each member's worth to u, and the members' `_products`.

    u is the combination whose levels vary least beside its changes. Among the combinations whose
    changes are uncorrelated with u's, v is the one that u predicts best.
    """
    size, products = len(members), _products(levels, members, squares, centred)
    white, resolved = _whitener(products[0])
    if resolved:
        places = _times(white, _times(white, products[1]))
        cross = _times(white, _times(white, products[2]))
    else:  # an identity is lost in cross products, so the series themselves are whitened
        again = _products(_combined(levels, members, white), np.arange(size), squares, centred)
        places, cross = again[1], again[2]
    values, vectors = _eigen(places)
    pulled = _times(vectors, _times(vectors[:1], cross))  # by eigenvector, of which u is the first
    loadings, length = np.zeros((size, size)), 0.0
    for index in range(size):
        length += pulled[index, 0] ** 2 if index else 0.0
        for row in range(size):
            for member in range(row + 1):
                loadings[index, member] += vectors[index, row] * white[row, member]
    plane, worth = np.zeros((2, size)), np.empty(size)
    for member in range(size):
        # Setting this weight to zero raises the variance of u by this much, to second order.
        plane[0, member], slack = loadings[0, member], 1e-300
        for index in range(1, size):
            plane[1, member] += pulled[index, 0] * loadings[index, member]
            slack += loadings[index, member] ** 2 / max(values[index] - values[0], 1e-300)
        plane[1, member] /= np.sqrt(length) + 1e-150
        worth[member] = loadings[0, member] ** 2 / slack
    return plane, worth, products


@loop
def _balanced(plane: Array, gram: Array) -> tuple[float, float]:
    """Return a pair's ``likeness`` and ``expected`` angle, as `log_bayes_factor` takes them."""
    first, second = np.sqrt(gram[0, 0]), np.copysign(np.sqrt(gram[1, 1]), gram[0, 1])
    on_u, on_v = (
        plane[0, 0] * first - plane[0, 1] * second,
        plane[1, 0] * first - plane[1, 1] * second,
    )
    return gram[0, 1] / (first * second + 1e-300), np.arctan2(on_v, on_u)


@loop
def _line(squares: Array) -> Array:
    """Return what picks out a series' slope: a centred line of weighted length one, weighted."""
    line, middle, length = np.empty(len(squares)), 0.0, 0.0
    for row in range(len(line)):
        middle += squares[row] * row
    middle /= total(squares)
    for row in range(len(line)):
        line[row] = squares[row] * (row - middle)
        length += line[row] * (row - middle)
    for row in range(len(line)):
        line[row] /= np.sqrt(length)
    return line


@loop
def _refund(levels: Array, pair: Array, plane: Array, places: Array, line: Array) -> float:
    """Return what growth beyond `STEEP` adds to the cost of searching for a pair's ratio.

    Growth pins the ratio down for unrelated walks too, so that cost says nothing against a pair.
    It stands where neither series strays from a straight line by more than the spread does, since
    growth is then all that they share. ``places`` are the cross products of the centred levels.
    """
    first, second = dot(levels[pair[0]], line), dot(levels[pair[1]], line)
    whole = straight = spread = 0.0
    for axis in (1, 0):
        a, b = plane[axis, 0], plane[axis, 1]
        spread = a * a * places[0, 0] + 2.0 * a * b * places[0, 1] + b * b * places[1, 1]
        whole, straight = whole + spread, straight + (a * first + b * second) ** 2
    strays = max(
        plane[0, 0] ** 2 * (places[0, 0] - first**2), plane[0, 1] ** 2 * (places[1, 1] - second**2)
    )
    if not strays > AS_WELL**2 * spread:
        return 0.0
    return 0.5 * np.log(max(whole / max(whole - straight, 1e-12 * whole) / STEEP, 1.0))


@loop
def _combined(values: Array, members: Array, plane: Array) -> Array:
    """Return the combinations ``plane`` of the rows ``members`` of ``values``."""
    result = np.empty((len(plane), values.shape[1]))
    second = min(len(members) - 1, 1)  # most sets are pairs, which then take one pass
    one, other = values[members[0]], values[members[second]]
    for axis in range(len(plane)):
        target, a, b = result[axis], plane[axis, 0], second * plane[axis, second]
        for row in range(len(target)):
            target[row] = a * one[row] + b * other[row]
        for place in range(2, len(members)):
            subtract(target, -plane[axis, place], values[members[place]])
    return result


@loop
def _without_outliers(weights: Array, changes: Array) -> Array:
    """Return the rows' ``weights``, with 0 for the ``changes`` to and from an outlier."""
    weights, excess = weights.copy(), overshoot(changes)
    for row in range(len(weights)):
        if excess[row] != 0 or excess[row + 1] != 0:
            weights[row] = 0.0
    return weights


@kernel
def judge_sets(
    changes: Array, levels: Array, sets: Array, weights: Array, orders: Array, centred: bool
) -> tuple[Array, Array, Array, Array]:
    """Test the best spread of each set, and return the fields of `Verdicts`.

    A row of ``sets`` lists series and is padded with -1, and ``orders`` has each set's lags.
    ``weights`` are for the rows of data.
    """
    scores, own = np.empty(len(sets)), np.empty(len(sets))
    spreads, worths = np.zeros(sets.shape), np.zeros(sets.shape)
    n_obs, squares = len(weights), np.empty(len(weights))
    speeds, reach = speed_grid(n_obs), volatility_reach(n_obs)
    multiply(weights, weights, squares)
    line = _line(squares) if centred and sets.shape[1] > 1 else squares
    itself, none = np.ones((1, 1)), np.empty((3, 0, 0))
    for index in range(len(sets)):
        size = 0
        while size < sets.shape[1] and sets[index, size] >= 0:
            size += 1
        members, likeness, expected, refund = sets[index, :size], 0.0, 0.0, 0.0
        plane, worth, products, own_line = itself, itself[0], none, line
        if size > 1:
            plane, worth, products = _best_plane(levels, members, squares, centred)
        moves = _combined(changes, members, plane)
        if size > 1 and has_outliers(moves[0]):
            clean = _without_outliers(squares, moves[0])
            plane, worth, products = _best_plane(levels, members, clean, centred)
            moves, own_line = _combined(changes, members, plane), _line(clean)
        if size == 2:
            likeness, expected = _balanced(plane, products[0])
            refund = _refund(levels, members, plane, products[1], own_line) if centred else 0.0
        for place in range(size):
            spreads[index, place], worths[index, place] = plane[0, place], worth[place]
        places = _combined(levels, members, plane)
        for axis in range(len(plane)):
            if has_outliers(moves[axis]):
                excess = overshoot(moves[axis])
                subtract(places[axis], 1.0, excess)
                subtract(moves[axis], 1.0, differences(excess))
        scores[index], own[index] = log_bayes_factor(
            moves, places, orders[index], centred, size, likeness, expected, refund, speeds, reach
        )
    return scores, own, spreads, worths
