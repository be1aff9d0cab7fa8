"""Follow a relation whose weights and mean may drift, by a bank of Kalman filters.

The relation is ``y = m + b'x + s``, where m and b are random walks and s is an autoregression. The
filters differ in how fast m and b drift, down to not at all, in the persistence of s, and in
whether y follows at once or only adjusts. Each is weighed by how well it has predicted so far, so
the drift is learnt from past rows alone. One filter may give way to another, which then starts from
the estimates so far (Blom and Bar-Shalom, 1988). A filter's state is m, b, the slopes on recent
changes, and last a correction to its persistence, which would otherwise be known too well.
"""

import itertools
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, least_squares
from map_em.compiled import kernel, loop
from map_em.loops import dot, exp, log, total

PERSISTENCES = (0.0, 0.3, 0.55, 0.7, 0.8, 0.87, 0.92, 0.96)
#: Each is uncertain by this share of its speed, which spans the distance to its neighbours.
BETWEEN = 0.25
#: What one row's drift of the weights, and of the mean, adds to the spread, in its errors.
DRIFTS, MEAN_DRIFTS = (0.0, 0.003, 0.02, 0.06, 0.15, 0.35, 0.9, 2.5), (0.0, 0.03, 0.3)
#: Prior weights of no drift and of a rate of drift about the first values, beside one about zero.
STEADY, ABOUT_FIRST = 20.0, 0.1
#: The errors' variance is a running estimate with this memory, and z's with this many rows of it.
MEMORY, Z_ROWS = 0.98, 250
#: The chance in each row that the filter in force is drawn anew from the prior.
SWITCH = 1e-4
#: The first rows say too little for a z-score, and count fully in its scale only from the second.
SETTLING, SETTLED = 20, 150
#: An error this many times the usual size may be a bad tick, which spoils this many rows.
WILD, SPOILT = 6.0, 3
#: The filters that are drawn for the smoother.
SMOOTHERS = 5


class Bank(NamedTuple):
    """The filters. Each array ends with an axis for them; ``adjusts`` is 1 where y only adjusts.

    Filters with the same ``drift`` have the same number in ``rate``.
    """

    persistence: Array
    adjusts: Array
    drift: Array
    start: Array
    prior: Array
    rate: Array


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
    moves = np.diff(np.c_[y, x], axis=0, prepend=np.c_[y, x][:1])
    size = x.shape[1]
    scale = moves[1:known].std(axis=0)
    levels = np.c_[np.ones(len(y)), (x - x[0]) / scale[1:]]
    recent = np.c_[moves[:, 1:] / scale[1:], np.r_[0 * moves[:1], moves[:-1]] / scale]
    recent = recent[:, : None if lags else size]
    regressors = np.c_[levels, y - y[0]][: known - 1]
    regressors = np.c_[regressors, recent[1:known]]
    errors = moves[1:known, 0] - regressors @ least_squares(regressors, moves[1:known, :1])[:, 0]
    unit = max(errors.std(), 1e-4 * scale[0])
    recent = np.c_[recent, np.zeros(len(y))]
    now = np.c_[levels, recent]
    before = np.c_[np.r_[levels[:1], levels[:-1]], 0 * recent]
    outputs = np.eye(size + 1, now.shape[1]) * unit / np.r_[1, scale[1:]][:, None]
    outputs[0] -= x[0] @ outputs[1:]
    bank = _bank(levels[:known, 1:], x[0] / scale[1:], now.shape[1], scale[0] / unit)
    return Problem((y - y[0]) / unit, now, before, outputs, y[0], bank)


def _bank(x: Array, first: Array, width: int, typical: float) -> Bank:
    """A weight may turn about the series' ``first`` value, or about zero as a price ratio does."""
    size, filters = x.shape[1], []
    drifts = [(0 * first, *pair) for pair in itertools.product(DRIFTS[: 1 + 9 * size], MEAN_DRIFTS)]
    drifts += [(first, rate, 0.0) for rate in DRIFTS[1:] if size]
    for (number, (anchor, rate, mean_rate)), persistence, (adjusts, slopes) in itertools.product(
        enumerate(drifts), PERSISTENCES, [(0, 0), (0, 1), (1, 1)]
    ):
        root = np.eye(width, size + 1) * mean_rate
        rates = rate / np.sqrt(size * ((x + anchor) ** 2).mean(axis=0))
        root[: size + 1, 1:] = np.vstack([anchor, np.eye(size)]) * rates
        # The first row's spread is a draw from its stationary law, which pins the mean down.
        start = np.r_[1 + typical**2 * slopes, [100 * typical**2] * size]
        start[0] = start[0] / (1 - persistence**2)
        between = (BETWEEN * (1 - persistence)) ** 2
        start = np.diag(np.r_[start, [slopes * typical**2] * (width - size - 2), between])
        prior = 1 if anchor is first else ABOUT_FIRST if rate or mean_rate else STEADY
        filters.append((persistence, float(adjusts), root @ root.T, start, prior, number))
    parts = [np.moveaxis(np.array(part), 0, -1) for part in zip(*filters, strict=True)]
    return Bank(*parts)._replace(prior=parts[-2] / parts[-2].sum())


@loop
def _pool(shares: Array, state: Array, cov: Array, noise: Array, mean: Array, both: Array) -> None:
    """Fill in the ``mean`` of m and b over all filters, and the covariance of ``both``."""
    for i in range(len(mean)):
        mean[i] = dot(shares, state[i])
        for j in range(i + 1):
            found = 0.0
            for m in range(len(shares)):
                apart = (state[i, m] - mean[i]) * (state[j, m] - mean[j])
                found += shares[m] * (noise[m] * cov[i, j, m] + apart)
            both[i, j] = both[j, i] = found


@loop
def _switch(
    shares: Array, prior: Array, state: Array, cov: Array, noise: Array, mean: Array, both: Array
) -> None:
    """Give each filter its chance of taking over, and move it that far to the pooled estimates."""
    fresh, usual = np.empty(len(shares)), dot(shares, noise)
    for m in range(len(shares)):
        shares[m] += SWITCH * (prior[m] - shares[m])
        fresh[m] = SWITCH * prior[m] / shares[m]
        noise[m] += fresh[m] * (usual - noise[m])
    for i in range(len(mean)):
        for j in range(len(state)):
            pooled = both[i, j] / usual if j < len(mean) else 0.0
            for m in range(len(shares)):
                cov[i, j, m] += fresh[m] * (pooled - cov[i, j, m])
            if j >= len(mean):
                for m in range(len(shares)):
                    cov[j, i, m] = cov[i, j, m]
        for m in range(len(shares)):
            state[i, m] += fresh[m] * (mean[i] - state[i, m])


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
    rate: Array,
) -> tuple[Array, Array, Array, Array]:
    """Return by row the mean and covariance of m and b and each rate's chance; then each filter's.

    ``y[t] - persistence y[t-1]`` is h times the last state, plus f times its drift, plus an error.
    A row that is skipped as a bad tick has chances that add up to zero.
    """
    rows, size = now.shape
    count = len(prior)
    kept = len(outputs)
    means, covs = np.zeros((rows, kept)), np.zeros((rows, kept, kept))
    state = np.zeros((size, count))
    cov = start.copy()
    shares = prior.copy()
    h, f, gain = np.empty((size, count)), np.empty((size, count)), np.empty((size, count))
    error, spread, value = np.empty(count), np.empty(count), np.empty(count)
    noise = np.ones(count)
    chances = np.zeros((rows, rate[-1] + 1))
    freedom = 2.0
    usual, resume = 1.0, SETTLING
    _pool(shares, state, cov, noise, means[0], covs[0])
    for t in range(1, rows):
        _switch(shares, prior, state, cov, noise, means[t - 1], covs[t - 1])
        for m in range(count):
            error[m] = y[t] - persistence[m] * y[t - 1]
            spread[m] = 1.0
            value[m] = y[t - 1]
        for i in range(size):
            moved = now[t, i] - before[t, i] if i < kept else 0.0
            for m in range(count):
                f[i, m] = now[t, i] * (1 - adjusts[m])
                h[i, m] = now[t, i] - adjusts[m] * moved - persistence[m] * before[t, i]
                error[m] -= h[i, m] * state[i, m]
                gain[i, m], value[m] = 0.0, value[m] - before[t, i] * state[i, m]
        for m in range(count):  # the last spread, as this filter sees it
            h[-1, m], error[m] = value[m], error[m] - value[m] * state[-1, m]
            value[m] = error[m] ** 2
        if t > resume and dot(shares, value) > WILD**2 * usual:
            resume = t + SPOILT  # an error that is still there then is a real shift
        if SETTLING < t < resume:
            _pool(shares, state, cov, noise, means[t], covs[t])
            continue
        usual += (dot(shares, value) - usual) * max(1 - MEMORY, 1 / t)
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
        best, freedom = value.max(), MEMORY * (freedom + 1)
        for m in range(count):
            shares[m] *= exp(max(value[m] - best, -300.0))
        whole = total(shares)
        for m in range(count):
            shares[m] /= whole
            chances[t, rate[m]] += shares[m]
        _pool(shares, state, cov, noise, means[t], covs[t])
    return means, covs, chances, shares


class Path(NamedTuple):
    """Estimates and standard deviations by row, of the mean and then of b."""

    estimates: Array
    deviations: Array


def _base(problem: Problem) -> Array:
    return problem.base * (np.arange(len(problem.outputs)) == 0)


def _path(problem: Problem, means: Array, covs: Array) -> Path:
    outputs = problem.outputs[:, : means.shape[1]]
    estimates = means @ outputs.T + _base(problem)
    return Path(estimates, np.sqrt(np.maximum(np.vecdot(outputs @ covs, outputs), 0)))


def filtered(problem: Problem) -> tuple[Path, Array, Array]:
    """Return the path from the rows up to each, the rates' chances, and the filters' last ones."""
    means, covs, chances, last = _filter(*problem[:4], *problem.bank)
    return _path(problem, means, covs), chances, last


def with_hindsight(problem: Problem, chances: Array) -> tuple[Array, float]:
    """Return each row's expected drift, or NaN if it was skipped, and the chance that b drifts."""
    bank, chances = problem.bank, chances.copy()
    chances[0] = prior = np.bincount(bank.rate, bank.prior)
    chances = chances[used := chances.any(axis=1)]
    for now, later in zip(chances[-2::-1], chances[:0:-1], strict=True):
        ratios = later / ((1 - SWITCH) * now + SWITCH * prior)
        now *= (1 - SWITCH) * ratios + SWITCH * (prior @ ratios)
    drifts = bank.drift[..., np.unique(bank.rate, return_index=True)[1]]
    drift = np.where(used, drifts @ chances[used.cumsum() - 1].T, np.nan)
    return drift, float((chances @ drifts[1:].any(axis=(0, 1))).max())


def smoothed(problem: Problem, past: Path, drift: Array, last: Array) -> Path:
    """Return the path from all rows, over a few filters that are drawn by their ``last`` chance."""
    drawn = np.searchsorted(last.cumsum(), (np.arange(SMOOTHERS) + 0.5) / SMOOTHERS)
    numbers, counts = np.unique(drawn, return_counts=True)
    means, deviations = np.swapaxes([_smoothed_by(problem, past, drift, n) for n in numbers], 0, 1)
    mean = np.average(means, 0, counts)
    return Path(mean, np.sqrt(np.average(deviations**2 + (means - mean) ** 2, 0, counts)))


def _smoothed_by(problem: Problem, past: Path, drift: Array, number: int) -> Path:
    """Run statsmodels' smoother for one filter, at a ``drift`` for each row, near the ``past``.

    Its state is the last row's, and then the drift since.
    """
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    (y, now, before, outputs), size = problem[:4], problem.now.shape[1]
    persistence, adjusts, _, start = (part[..., number] for part in problem.bank[:4])
    moved = (now - before) * (np.arange(size) < len(outputs))
    design = np.c_[now - adjusts * moved - persistence * before, now * (1 - adjusts)]
    states = np.linalg.solve(outputs[:, : len(outputs)], (past.estimates - _base(problem)).T).T
    design[1:, size - 1] = (y - np.vecdot(states, now[:, : len(outputs)]))[:-1]
    model = KalmanSmoother(1, 2 * size, size, smoother_output=0)
    model.bind(np.r_[np.nan, y[1:] - persistence * y[:-1]] + 0 * drift[0, 0])
    model["design"] = design.T[None]
    model["obs_cov"] = np.eye(1)
    model["state_cov"] = np.nan_to_num(drift)
    model["transition"] = np.kron([[1.0, 1], [0, 0]], np.eye(size))
    model["selection"] = np.kron([[0.0], [1]], np.eye(size))
    model.initialize_known(np.zeros(2 * size), np.kron([[1.0, 0], [0, 0]], start))
    model.smoother_state = model.smoother_state_cov = True
    result = model.smooth()
    both = np.tile(np.eye(len(outputs), size), 2)
    noise = np.nanmean(result.forecasts_error[0] ** 2 / result.forecasts_error_cov[0, 0])
    covs = noise * both @ result.smoothed_state_cov.T @ both.T
    return _path(problem, (both @ result.smoothed_state).T, covs)


def gaps_and_z(y: Array, x: Array, path: Path) -> tuple[Array, Array]:
    """Return each row's spread at the estimates of the row before, and that over its past size.

    A wild spread counts for less in that size, or one bad tick would shrink z for a year. So do
    the first ones, which are large only because the estimates have not settled.
    """
    gaps = np.r_[0, y[1:] - np.vecdot(np.c_[np.ones(len(y)), x][1:], path.estimates[:-1])]
    variances = np.full(len(y), np.nan)
    variance = 0.0
    count = 0.0
    for row, square in enumerate((gaps[SETTLING // 2 :] ** 2).tolist(), SETTLING // 2):
        if row >= SETTLING and variance:
            variances[row] = variance
            square = min(square, WILD**2 * variance)
        weight = min(row / SETTLED, 1) ** 4
        count += weight - count / Z_ROWS
        variance += weight * (square - variance) / count
    return gaps, gaps / np.sqrt(variances)
