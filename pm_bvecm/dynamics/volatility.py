"""Carry a posterior's volatilities on over rows that it has not seen."""

from dataclasses import replace

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.relations.parameters import Parameters
from pm_bvecm.record import Record

#: So many rows settle a volatility, wherever it started.
ROWS = 150
BISECTIONS = 14


def brought_up(parameters: Parameters, record: Record, rng: np.random.Generator) -> Parameters:
    """Return the draws with the volatilities of the rows that ``record`` was applied to."""
    if parameters.volatility is None or record.applied is None:
        return parameters
    system, fitted = record.current.system, record.system.panel
    count = min(len(fitted), len(system.panel))
    same = (system.panel[:count] == fitted[:count]).all(axis=1).cumprod().sum()
    known = max(int(same) - system.lags.order - 1, 1)
    if parameters.own_process is not None and known < record.n_obs:  # only their ends are at hand
        known = max(min(known, system.n_obs - ROWS), 1)
    parameters = replace(parameters, volatility=(before := parameters.volatility[:, :known]))
    if (new := min(system.n_obs - known, ROWS)) <= 0:
        return parameters
    tail = system.tail(new)
    parts = [_filtered(batch, batch.residuals(tail), rng) for _, batch in parameters.batches(new)]
    paths, ends = (np.vstack(part) for part in zip(*parts, strict=True))
    if (own := parameters.own_process) is not None:
        own = np.dstack([own[..., :3], ends, np.maximum(own[..., 4], ends)])
    return replace(parameters, volatility=np.c_[before, paths], own_process=own)


class _Filter:
    """The law of a log volatility, which is taken as normal after each row."""

    def __init__(self, process: Array, last: Array, nu: Array, size: int) -> None:
        self.persistence, self.step, self.level = np.moveaxis(process, -1, 0)[:3]
        self.mean, self.variance, self.nu, self.size = np.log(last), np.zeros(last.shape), nu, size

    def expected(self) -> Array:
        return self.level + self.persistence * (self.mean - self.level)

    def update(self, distance: Array) -> None:
        """Take in the squared length of a row of ``size`` shocks."""
        expected, spread = self.expected(), self.persistence**2 * self.variance + self.step**2 / 4
        low, high = expected - self.size * spread, expected + self.nu * spread
        for _ in range(BISECTIONS):  # find the mode, where prior and likelihood pull equally
            self.mean = (low + high) / 2
            share = distance / (distance + (self.nu - 2) * np.exp(2 * self.mean))
            rising = (self.size + self.nu) * share - self.size > (self.mean - expected) / spread
            low, high = np.where(rising, self.mean, low), np.where(rising, high, self.mean)
        self.variance = 1 / (1 / spread + 2 * (self.size + self.nu) * share * (1 - share))

    def drawn(self, rng: np.random.Generator) -> Array:
        return np.exp(self.mean + np.sqrt(self.variance) * rng.standard_normal(self.mean.shape))


def _filtered(draws: Parameters, residuals: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the common volatility by row, and the series' own in the last."""
    assert draws.volatility is not None and draws.process is not None and draws.nu is not None
    common = _Filter(draws.process, draws.volatility[:, -1], draws.nu, residuals.shape[2])
    shocks, loadings, _ = draws.standardised(residuals, draws.factors.mT)
    own, weights, path = None, np.ones(shocks[:, 0].shape), []
    if draws.own_process is not None and draws.own_nu is not None:
        own = _Filter(draws.own_process, draws.own_process[..., 3], draws.own_nu, 1)
    for row in shocks.swapaxes(0, 1):
        left, doubt = row, 0.0
        for _ in range(1 if own is None else 2):  # a series' outlier must not pass for the row's
            if own is not None:
                squares = left**2 * np.exp(-2 * common.expected())[:, None] + doubt
                weights = (own.nu + 1) / ((own.nu - 2) * np.exp(2 * own.expected()) + squares)
            weighted = loadings * weights[:, None]
            inner = weighted @ loadings.mT + np.eye(loadings.shape[1])
            solved = np.linalg.inv(inner) @ loadings
            left = row - np.vecdot(solved.mT, np.vecdot(weighted, row[:, None])[:, None])
            # The factors are only estimated. Taken as known, they would fit a calm series ever
            # better, and its own volatility would fall without end.
            doubt = np.vecdot(solved.mT, loadings.mT)
        common.update(np.maximum(np.vecdot(row * weights, left), 0))
        if own is not None:
            own.update(left**2 * np.exp(-2 * common.mean)[:, None] + doubt)
        path.append(np.exp(common.mean))
    path[-1] = common.drawn(rng)
    return np.transpose(path), weights if own is None else own.drawn(rng)
