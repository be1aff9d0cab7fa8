"""Follow a relation whose weights and mean may drift, by a bank of Kalman filters.

The relation is ``y = m + b'x + s``, where m and b are random walks and s is an autoregression. The
filters differ in how fast m and b drift, down to not at all, in the persistence of s, and in
whether y follows at once or only adjusts. Each is weighed by how well it has predicted so far, so
the drift is learnt from past rows alone. A filter's state is m, b and the slopes on recent changes.
"""

import itertools
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, least_squares
from map_em.compiled import kernel
from map_em.loops import dot, exp, log, multiply, subtract, total

PERSISTENCES = (0.0, 0.3, 0.55, 0.7, 0.8, 0.87, 0.92, 0.96)
#: What one row's drift of the weights, and of the mean, adds to the spread, in its errors.
DRIFTS, MEAN_DRIFTS = (0.0, 0.003, 0.02, 0.06, 0.15, 0.35, 0.9, 2.5), (0.0, 0.03, 0.3)
#: Prior weights of no drift and of a rate of drift about the first values, beside one about zero.
STEADY, ABOUT_FIRST = 20.0, 0.1
#: The errors' variance is a running estimate with this memory, and z's with this many rows of it.
MEMORY, Z_ROWS = 0.98, 250
#: The share of its prior weight that a filter gets back in each row, in case things change.
REVIVAL = 1e-7
#: The first rows say too little for a z-score.
SETTLING = 20
#: The smoother takes this many filters, drawn by their weight.
SMOOTHERS = 7


class Bank(NamedTuple):
    """The filters. Each array ends with an axis for them; ``adjusts`` is 1 where y only adjusts."""

    persistence: Array
    adjusts: Array
    drift: Array
    start: Array
    prior: Array


class Problem(NamedTuple):
    """A relation in standard units. ``outputs`` turn a state into the mean, less ``base``, and b.

    ``now`` has the regressors (row, state), and ``before`` the relation's part of the row before.
    """

    y: Array
    now: Array
    before: Array
    outputs: Array
    base: float
    bank: Bank


def set_up(y: Array, x: Array, known: int, lags: bool) -> Problem:
    """Lay out ``y`` and ``x`` (row, series). Only the first ``known`` rows give the units."""
    moves, size = np.diff(np.c_[y, x], axis=0, prepend=np.c_[y, x][:1]), x.shape[1]
    scale = moves[1:known].std(axis=0)
    levels = np.c_[np.ones(len(y)), (x - x[0]) / scale[1:]]
    recent = np.c_[moves[:, 1:] / scale[1:], np.r_[0 * moves[:1], moves[:-1]] / scale]
    recent = recent[:, : None if lags else size]
    regressors = np.c_[levels, y - y[0]][: known - 1]
    regressors = np.c_[regressors, recent[1:known]]
    errors = moves[1:known, 0] - regressors @ least_squares(regressors, moves[1:known, :1])[:, 0]
    unit = max(errors.std(), 1e-4 * scale[0])
    now, before = np.c_[levels, recent], np.c_[np.r_[levels[:1], levels[:-1]], 0 * recent]
    outputs = np.eye(size + 1, now.shape[1]) * unit / np.r_[1, scale[1:]][:, None]
    outputs[0] -= x[0] @ outputs[1:]
    bank = _bank(levels[:known, 1:], x[0] / scale[1:], now.shape[1], scale[0] / unit)
    return Problem((y - y[0]) / unit, now, before, outputs, y[0], bank)


def _bank(x: Array, first: Array, width: int, typical: float) -> Bank:
    """A weight may turn about the series' ``first`` value, or about zero as a price ratio does."""
    size, filters = x.shape[1], []
    drifts = [(0 * first, *pair) for pair in itertools.product(DRIFTS[: 1 + 9 * size], MEAN_DRIFTS)]
    drifts += [(first, rate, 0.0) for rate in DRIFTS[1:] if size]
    for (anchor, rate, mean_rate), persistence, (adjusts, slopes) in itertools.product(
        drifts, PERSISTENCES, [(0, 0), (0, 1), (1, 1)]
    ):
        root = np.eye(width, size + 1) * mean_rate
        rates = rate / np.sqrt(size * ((x + anchor) ** 2).mean(axis=0))
        root[: size + 1, 1:] = np.vstack([anchor, np.eye(size)]) * rates
        # The first row's spread is a draw from its stationary law, which pins the mean down.
        start = np.r_[1 + typical**2 * slopes, [100 * typical**2] * size]
        start[0] /= 1 - persistence**2
        start = np.diag(np.r_[start, [slopes * typical**2] * (width - size - 1)])
        prior = 1 if anchor is first else ABOUT_FIRST if rate or mean_rate else STEADY
        filters.append((persistence, float(adjusts), root @ root.T, start, prior))
    parts = [np.moveaxis(np.array(part), 0, -1) for part in zip(*filters, strict=True)]
    return Bank(*parts)._replace(prior=parts[-1] / parts[-1].sum())


@kernel
def _filter(
    y: Array,
    now: Array,
    before: Array,
    outputs: Array,
    persistence: Array,
    adjusts: Array,
    drift: Array,
    start: Array,
    prior: Array,
) -> tuple[Array, Array, Array]:
    """Return the outputs' means and variances by row, and each filter's log-likelihood.

    ``y[t] - persistence y[t-1]`` is h times the last state, plus f times its drift, plus an error.
    """
    (rows, size), count = now.shape, len(prior)
    means, variances = np.zeros((rows, len(outputs))), np.zeros((rows, len(outputs)))
    state, cov, shares = np.zeros((size, count)), start.copy(), prior.copy()
    h, f, gain = np.empty((size, count)), np.empty((size, count)), np.empty((size, count))
    error, spread, value = np.empty(count), np.empty(count), np.empty(count)
    noise, evidence, freedom = np.ones(count), np.zeros(count), 2.0
    for t in range(1, rows):
        for m in range(count):
            error[m], spread[m] = y[t] - persistence[m] * y[t - 1], 1.0
        for i in range(size):
            moved = now[t, i] - before[t, i] if i < len(outputs) else 0.0
            for m in range(count):
                f[i, m] = now[t, i] * (1 - adjusts[m])
                h[i, m] = now[t, i] - adjusts[m] * moved - persistence[m] * before[t, i]
                error[m] -= h[i, m] * state[i, m]
                gain[i, m] = 0.0
        for i in range(size):
            for j in range(size):
                for m in range(count):
                    old, new = cov[i, j, m] * h[j, m], drift[i, j, m] * f[j, m]
                    gain[i, m] += old + new
                    spread[m] += h[i, m] * old + f[i, m] * new
        for m in range(count):
            value[m] = 1 / max(spread[m], 1.0)
        for i in range(size):
            for m in range(count):
                state[i, m] += gain[i, m] * error[m] * value[m]
            for j in range(size):
                for m in range(count):
                    cov[i, j, m] += drift[i, j, m] - gain[i, m] * gain[j, m] * value[m]
        for m in range(count):  # a Student-t prediction, since the errors' variance is estimated
            rise = 1 + error[m] ** 2 * value[m] / (freedom * noise[m])
            value[m] = (log(value[m] / noise[m]) - (freedom + 1) * log(rise)) / 2
            noise[m] = max(noise[m] * rise * freedom / (freedom + 1), 1e-12)
            evidence[m] += value[m]
        best, freedom = value.max(), MEMORY * (freedom + 1)
        for m in range(count):
            shares[m] = (shares[m] + REVIVAL * prior[m]) * exp(max(value[m] - best, -300.0))
        whole = total(shares)
        for m in range(count):
            shares[m] /= whole
        for one in range(len(outputs)):
            for m in range(count):
                value[m], spread[m] = 0.0, 0.0
            for i in range(len(outputs)):
                subtract(value, -outputs[one, i], state[i])
                for j in range(len(outputs)):
                    subtract(spread, -outputs[one, i] * outputs[one, j], cov[i, j])
            multiply(spread, noise, spread)
            means[t, one] = mean = dot(shares, value)
            for m in range(count):
                variances[t, one] += shares[m] * (spread[m] + (value[m] - mean) ** 2)
    return means, variances, evidence


class Path(NamedTuple):
    """Estimates and standard deviations by row, of the mean and then of b."""

    estimates: Array
    deviations: Array


def filtered(problem: Problem) -> tuple[Path, Array]:
    """Return the path from the rows up to each, and the filters' probabilities after the last."""
    means, variances, evidence = _filter(*problem[:4], *problem.bank)
    means[:, 0] += problem.base
    variances[0] = problem.outputs**2 @ np.diag(problem.bank.start[..., -1])
    chances = problem.bank.prior * np.exp(evidence - evidence.max())
    return Path(means, np.sqrt(np.maximum(variances, 0))), chances / chances.sum()


def _smoothed_by(problem: Problem, number: int) -> tuple[Array, Array]:
    """Run statsmodels' smoother for one filter. Its state is the last row's, and then the drift."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    (y, now, before, outputs), size = problem[:4], problem.now.shape[1]
    persistence, adjusts, drift, start, _ = (part[..., number] for part in problem.bank)
    moved = (now - before) * (np.arange(size) < len(outputs))
    design = np.c_[now - adjusts * moved - persistence * before, now * (1 - adjusts)]
    model = KalmanSmoother(1, 2 * size, size, smoother_output=0)
    model.bind(np.r_[np.nan, y[1:] - persistence * y[:-1]])
    model["design"], model["obs_cov"], model["state_cov"] = design.T[None], np.eye(1), drift
    model["transition"] = np.kron([[1.0, 1], [0, 0]], np.eye(size))
    model["selection"] = np.kron([[0.0], [1]], np.eye(size))
    model.initialize_known(np.zeros(2 * size), np.kron([[1.0, 0], [0, 0]], start))
    model.smoother_state = model.smoother_state_cov = True
    result, both = model.smooth(), np.c_[outputs, outputs]
    noise = np.nanmean(result.forecasts_error[0] ** 2 / result.forecasts_error_cov[0, 0])
    variances = np.einsum("oi,ijt,oj->to", both, result.smoothed_state_cov, both)
    return (both @ result.smoothed_state).T, noise * variances


def smoothed(problem: Problem, chances: Array) -> Path:
    """Return the path from all rows."""
    drawn = np.searchsorted(chances.cumsum(), (np.arange(SMOOTHERS) + 0.5) / SMOOTHERS)
    numbers, counts = np.unique(drawn, return_counts=True)
    means, variances = map(np.array, zip(*(_smoothed_by(problem, n) for n in numbers), strict=True))
    mean = np.average(means, 0, counts)
    variance = np.average(variances + (means - mean) ** 2, 0, counts)
    mean[:, 0] += problem.base
    return Path(mean, np.sqrt(np.maximum(variance, 0)))


def gaps_and_z(y: Array, x: Array, path: Path) -> tuple[Array, Array]:
    """Return each row's spread at the estimates of the row before, and that over its past size."""
    from scipy.signal import lfilter

    gaps = np.r_[0, y[1:] - np.vecdot(np.c_[np.ones(len(y)), x][1:], path.estimates[:-1])]
    counted = np.arange(len(y)) >= SETTLING // 2
    squares, count = lfilter([0, 1], [1, 1 / Z_ROWS - 1], [counted * gaps**2, counted])
    with np.errstate(all="ignore"):
        return gaps, np.where(
            np.arange(len(y)) >= SETTLING, gaps / np.sqrt(squares / count), np.nan
        )
