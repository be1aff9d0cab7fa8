"""The cross products of a plane's regression, and what is left of them without its lags."""

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.volatility import standardise
from map_em.compiled import inlined, loop
from map_em.loops import dot, subtract, total

#: Prior standard deviations, in units of a shock: of a lag that the data asked for, and of the
#: first lag otherwise (lag n has 1/n of it).
CHOSEN_LAG_SD, SPARE_LAG_SD = 1.0, 0.2
#: The variables of a plane's regression. The lags of du follow, and then those of dv.
DU, DV, U, V, ONE, TREND, FIRST_LAG = range(7)


@inlined
def _fill_block(gram: Array, left: tuple, right: tuple, rows: tuple, columns: tuple) -> None:
    """Store the nine cross products of three variables with three others, in one pass."""
    ad = ae = af = bd = be = bf = cd = ce = cf = 0.0
    for row in range(len(left[0])):
        a, b, c = left[0][row], left[1][row], left[2][row]
        d, e, f = right[0][row], right[1][row], right[2][row]
        ad, ae, af = ad + a * d, ae + a * e, af + a * f
        bd, be, bf = bd + b * d, be + b * e, bf + b * f
        cd, ce, cf = cd + c * d, ce + c * e, cf + c * f
    for place, product in enumerate((ad, ae, af, bd, be, bf, cd, ce, cf)):
        one, other = rows[place // 3], columns[place % 3]
        gram[one, other] = gram[other, one] = product


@loop
def _lags_together(gram: Array, past: Array, n_lags: int, width: int) -> None:
    """Fill in the lags' products with each other, which lose one term with each step back."""
    end = past.shape[1] - 1
    for axis in range(len(past)):
        for other in range(len(past)):
            row, column = FIRST_LAG + axis * width, FIRST_LAG + other * width
            mean, left = past[axis, end], total(past[other, :end])
            for gap in range(n_lags):
                if gap:
                    left -= past[other, end - gap]
                    product = gram[DU + axis, column + gap - 1] - mean * left
                else:
                    product = gram[DU + axis, DU + other] - (end - width) * mean * past[other, end]
                for lag in range(n_lags - gap):
                    product -= past[axis, end - 1 - lag] * past[other, end - 1 - lag - gap]
                    gram[row + lag, column + lag + gap] = product
                    gram[column + lag + gap, row + lag] = product


@loop
def _add_constant(gram: Array, index: int, multiple: float) -> None:
    """Add a multiple of the constant to a variable.

    That is how drift enters. Inside the lags it would leave a part that no constant takes up.
    """
    subtract(gram[index], -multiple, gram[ONE])
    for row in range(len(gram)):
        gram[row, index] += multiple * gram[row, ONE]


@loop
def moments(
    changes: Array, levels: Array, n_lags: int, centred: bool, reach: Array
) -> tuple[Array, float]:
    """Return a plane's cross products, and the variance of its first change.

    Each axis has room for ``n_lags`` rounded up to threes. ``reach`` is as `standardise` takes it.
    """
    axes, n_obs = changes.shape
    width = 3 * ((n_lags + 2) // 3)
    # A row of `past` holds zeros, the shocks less their mean, and last that mean.
    work, past = np.empty((FIRST_LAG, n_obs)), np.empty((axes, width + n_obs + 1))
    gain, whole_gain, drifts = work[ONE], 0.0, np.empty(axes)
    for axis in range(axes):
        shocks, places, own_gain = work[DU + axis], work[U + axis], work[ONE + axis]
        drift = standardise(changes[axis], shocks, own_gain, reach)
        whole_gain = whole_gain if axis else total(gain)
        unit = total(own_gain) / whole_gain if axis else 1.0
        if axis:  # the constant has u's gain, so it cannot take up what v's own leaves of a drift
            missed = dot(shocks, own_gain) / dot(own_gain, own_gain)
            subtract(shocks, missed, own_gain)
            drift += missed
        drifts[axis] = unit * drift
        mean, level, lagged = total(shocks) / n_obs, levels[axis], past[axis, width:]
        start = level[0] if centred else 0.0
        for row in range(n_obs):
            places[row] = unit * gain[row] * (level[row] - start)
            lagged[row] = shocks[row] - mean
        for row in range(width):
            past[axis, row] = 0.0
        lagged[n_obs] = mean
    moves, trend = changes[0], work[TREND]
    typical, drift, variance = whole_gain / n_obs, drifts[0], 0.0
    for row in range(n_obs):
        variance += (gain[row] * (moves[row] - drift)) ** 2
        gain[row] /= typical
        trend[row] = gain[row] * (np.int32(row) / n_obs - 0.5)
    gram = np.zeros((FIRST_LAG + axes * width, FIRST_LAG + axes * width))
    for axis in range(axes):
        rows = (DU + axis, U + axis, ONE + axis)
        left = (work[rows[0]], work[rows[1]], work[rows[2]])
        for block in range(axis + 1 + axes * width // 3):
            if block <= axis:
                columns = (DU + block, U + block, ONE + block)
                right = (work[columns[0]], work[columns[1]], work[columns[2]])
            else:
                first = 3 * (block - axis - 1)
                columns = (FIRST_LAG + first, FIRST_LAG + first + 1, FIRST_LAG + first + 2)
                source, at = past[first // width], width - first % width
                right = (source[at - 1 :], source[at - 2 :], source[at - 3 :])
            _fill_block(gram, left, right, rows, columns)
    _lags_together(gram, past, n_lags, width)
    for axis in range(axes):
        _add_constant(gram, DU + axis, typical * drifts[axis])
    return gram, variance / n_obs / gain[0] ** 2


@inlined
def _sweep(gram: Array, index: int, ridge: float) -> None:
    """Regress the earlier variables on variable ``index``, under a normal prior.

    Only the lower triangle is read and written.
    """
    inverse = 1.0 / (gram[index, index] + ridge)
    for row in range(index):
        ratio = gram[index, row] * inverse
        for column in range(row + 1):
            gram[row, column] -= ratio * gram[index, column]


@loop
def lag_models(
    whole: Array, axes: int, n_lags: int, order: int, centred: bool
) -> tuple[Array, Array]:
    """Integrate the lags out, by equation (ds, and then dq if there is a v) and model of the lags.

    The models are no lags, small ones, and the ``order`` that the data asked for nearly free.
    Returns the cross products that are left, and the logarithm of the prior volume.
    """
    count, width = 3 if order else 2, (len(whole) - FIRST_LAG) // axes
    grams, volumes = np.zeros((axes, count, FIRST_LAG, FIRST_LAG)), np.empty((axes, count))
    gram, source = np.empty_like(whole), np.empty(len(whole), np.int64)
    for index in range(FIRST_LAG + axes * n_lags):
        lag = index - FIRST_LAG
        source[index] = index if lag < n_lags else FIRST_LAG + width + lag - n_lags
    for equation in range(axes):
        for model in range(count):
            size, volume = FIRST_LAG + (equation + 1) * n_lags * min(model, 1), 1.0
            for row in range(size):
                for column in range(row + 1):
                    gram[row, column] = whole[source[row], source[column]]
            volumes[equation, model] = 0.0
            for index in range(size - 1, FIRST_LAG - 1, -1):
                lag = (index - FIRST_LAG) % n_lags + 1
                deviation = CHOSEN_LAG_SD if model == 2 and lag <= order else SPARE_LAG_SD / lag
                volume *= 1.0 + gram[index, index] * deviation**2
                _sweep(gram, index, 1.0 / deviation**2)
                if index == FIRST_LAG or volume > 1e200:
                    volumes[equation, model] += np.log(volume)
                    volume = 1.0
            if equation:  # a drift, a trend and v's level take up growth
                for index in range(TREND if centred else V, V - 1, -1):
                    _sweep(gram, index, 1e-9 if index == V else 0.0)
            left = grams[equation, model]
            for row in range(V if equation else FIRST_LAG):
                for column in range(row + 1):
                    left[row, column] = left[column, row] = gram[row, column]
    return grams, volumes
