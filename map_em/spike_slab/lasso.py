"""The weighted lasso on a Gram matrix G and cross products c.

It minimises ``x'Gx / 2 - c'x + sum(penalty * |x|)``. Throughout, ``gradient`` is ``c - Gx``.
"""

import numpy as np

from map_em.arrays import Array
from map_em.compiled import inlined, loop

MAX_ROUNDS = 2000
SWEEPS_A_ROUND = 3


@inlined
def move(gram: Array, values: Array, gradient: Array, index: int, target: float) -> None:
    """Set one coefficient and keep the gradient in step."""
    change = target - values[index]
    if change != 0.0:
        values[index] = target
        for other in range(len(gradient)):
            gradient[other] -= change * gram[index, other]


@loop
def _sweep(gram: Array, penalty: Array, values: Array, gradient: Array, everywhere: bool) -> None:
    """Minimise over each coefficient in turn: all of them, or only the active ones."""
    for index in range(len(values)):
        if everywhere or values[index] != 0.0:
            pull = gradient[index] + gram[index, index] * values[index]
            shrunk = np.sign(pull) * max(abs(pull) - penalty[index], 0.0)
            move(gram, values, gradient, index, shrunk / gram[index, index])


@loop
def _violation(penalty: Array, values: Array, gradient: Array) -> float:
    """Return the largest breach of the Karush-Kuhn-Tucker conditions."""
    worst = 0.0
    for index in range(len(values)):
        if values[index] == 0.0:
            worst = max(worst, abs(gradient[index]) - penalty[index])
        else:
            worst = max(worst, abs(gradient[index] - np.sign(values[index]) * penalty[index]))
    return worst


@loop
def solve_block(gram: Array, active: Array, vector: Array) -> bool:
    """Overwrite ``vector`` with ``G[active, active]^-1 vector``; false when that is singular."""
    size = len(active)
    lower = np.empty((size, size))
    for row in range(size):
        for column in range(row + 1):
            entry = gram[active[row], active[column]]
            for inner in range(column):
                entry -= lower[row, inner] * lower[column, inner]
            if column < row:
                lower[row, column] = entry / lower[column, column]
                vector[row] -= lower[row, column] * vector[column]
            elif entry > 1e-13 * gram[active[row], active[row]]:
                lower[row, row] = np.sqrt(entry)
            else:
                return False
        vector[row] /= lower[row, row]
    for row in range(size - 1, -1, -1):
        vector[row] /= lower[row, row]
        for column in range(row):
            vector[column] -= lower[row, column] * vector[row]
    return True


@loop
def _jump(gram: Array, penalty: Array, values: Array, gradient: Array) -> None:
    """Step to the minimum for the present signs, or as far as the first sign change.

    Levels are so collinear that coordinate steps alone would need thousands of sweeps.
    """
    active = np.nonzero(values)[0]
    step = np.empty(len(active))
    for slot, index in enumerate(active):
        step[slot] = gradient[index] - np.sign(values[index]) * penalty[index]
    if not solve_block(gram, active, step):
        return
    length, blocking = 1.0, -1
    for slot, index in enumerate(active):
        if step[slot] * values[index] < 0.0 and -values[index] / step[slot] < length:
            length, blocking = -values[index] / step[slot], int(index)
    for slot, index in enumerate(active):
        target = 0.0 if index == blocking else values[index] + length * step[slot]
        move(gram, values, gradient, index, target)


@loop
def solve_lasso(
    gram: Array, penalty: Array, values: Array, gradient: Array, tolerance: float
) -> bool:
    """Improve ``values`` in place, and say whether they reached optimality within ``tolerance``."""
    for _ in range(MAX_ROUNDS):
        if _violation(penalty, values, gradient) <= tolerance:
            return True
        for sweep in range(SWEEPS_A_ROUND):
            _sweep(gram, penalty, values, gradient, sweep == 0)
        _jump(gram, penalty, values, gradient)
    return False
