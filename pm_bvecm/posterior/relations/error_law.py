"""Posterior draws of the law of the errors: its density, and errors drawn from it."""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.errors import log_density
from pm_bvecm.posterior.relations.short_run import ShortRun

#: Volatility runs on up to this multiple of the sample's highest. The data say nothing of what lies
#: beyond, and a log-normal tail would make a few paths absurd.
CEILING = 2.0
#: The attribute, or in PyMC the constant, that says in which order the series have their shocks.
SHOCK_ORDER = "shock_order"


def shock_places(spec: ShortRun) -> Array:
    """Return each series' place in that order."""
    return np.argsort(np.r_[spec.core[spec.order], spec.outer])


def run_on(rng: np.random.Generator, process: Array, count: int) -> Array:
    """Draw ``count`` more values, along a last axis, of each volatility in an `OWN_PROCESS`."""
    persistence, step, level, last, peak = np.moveaxis(process, -1, 0)
    logs, highest = [np.log(last)], np.log(CEILING * peak)
    for shock in rng.standard_normal((count, *last.shape)):
        logs.append(
            np.minimum(level + persistence * (logs[-1] - level) + step * shock / 2, highest)
        )
    return np.exp(np.stack(logs[1:], axis=-1))


@dataclass(frozen=True, kw_only=True)
class ErrorLaw:
    """Every array but ``core`` and ``order`` starts with one axis of draws.

    The covariance is ``factors @ factors'``, plus ``cov`` among the ``core``, plus ``variance`` on
    the diagonal. Student-t errors have ``nu``. Volatile ones also have ``volatility`` by time, and
    its ``process``: the persistence, step, and the log of its long-run level.

    "Separate" errors have a shock for each series, and those of the core come in an ``order``. Each
    has an ``own_nu`` and an ``own_process``. The last three arrays end with time, and are there
    only if the draws have their cells.
    """

    cov: Array
    variance: Array
    factors: Array
    core: Array
    nu: Array | None = None
    volatility: Array | None = None
    process: Array | None = None
    order: Array | None = None
    own_nu: Array | None = None
    own_process: Array | None = None
    own_volatility: Array | None = None
    row_weight: Array | None = None
    factor_values: Array | None = None

    def __len__(self) -> int:
        return len(self.variance)

    def covariance_times(self, vectors: Array) -> Array:
        """Multiply vectors shaped (draw, series, column) by the error covariance."""
        product = self.factors @ (self.factors.swapaxes(1, 2) @ vectors)
        product += self.variance[:, :, None] * vectors
        product[:, self.core] += self.cov @ vectors[:, self.core]
        return product

    def root(self) -> Array:
        """Return what turns the core's shocks into its errors, factors aside."""
        order = np.arange(len(self.core)) if self.order is None else self.order
        back = np.argsort(order)
        return np.linalg.cholesky(self.cov[:, order[:, None], order])[:, back[:, None], back]

    def standardised(self, *errors: Array) -> tuple[Array, ...]:
        """Return the shocks behind errors (draw, row, series), and then their deviations."""
        root, deviations = self.root(), np.sqrt(self.variance)
        deviations[:, self.core] = np.diagonal(root, 0, 1, 2)
        whiten = np.linalg.inv(root / deviations[:, self.core, None]).mT
        shocks = [rows / deviations[:, None] for rows in errors]
        for rows in shocks:
            rows[..., self.core] = rows[..., self.core] @ whiten
        return *shocks, deviations

    def _log_likelihood_of_cells(self, residuals: Array) -> Array:
        """Return that of "separate" errors, given each row's weight and factors."""
        assert self.nu is not None and self.own_nu is not None and self.volatility is not None
        assert self.own_volatility is not None and self.factor_values is not None
        assert self.row_weight is not None
        rows = (self.volatility * np.sqrt((1 - 2 / self.nu[:, None]) / self.row_weight))[..., None]
        shocks, deviations = self.standardised(
            residuals / rows - (self.factors @ self.factor_values).mT
        )
        own = self.own_volatility.mT
        density = log_density((shocks / own) ** 2, 1, self.own_nu[:, None])
        return density - np.log(own * rows * deviations[:, None])

    def log_likelihood_by_series(self, residuals: Array) -> Array:
        """Return the log density of each of the residuals, given those before it in its row."""
        if self.own_nu is not None:
            return self._log_likelihood_of_cells(residuals)
        size = residuals.shape[2]
        covariance = self.covariance_times(np.tile(np.eye(size), (len(self), 1, 1)))
        scale = np.sqrt(np.diagonal(covariance, 0, 1, 2))[:, None]
        root = np.linalg.cholesky(covariance / scale / scale.mT)
        scale = scale if self.volatility is None else scale * self.volatility[..., None]
        distances = (((residuals / scale) @ np.linalg.inv(root).mT) ** 2).cumsum(axis=2)
        nu = None if self.nu is None else self.nu[:, None, None]
        so_far = log_density(distances, np.arange(1, size + 1), nu)
        return np.diff(so_far, prepend=0) - np.log(scale * np.diagonal(root, 0, 1, 2)[:, None])

    def distances(self, residuals: Array) -> tuple[Array, Array]:
        """Return the rows' squared distances at unit volatility, and the log of the volume element.

        The covariance of many series is never formed.
        """
        errors, loadings, deviations = self.standardised(residuals, self.factors.mT)
        inner = np.linalg.cholesky(np.eye(loadings.shape[1]) + loadings @ loadings.mT)
        scores = errors @ np.linalg.solve(inner, loadings).mT
        log_scale = np.log(np.c_[deviations, np.diagonal(inner, 0, 1, 2)]).sum(axis=1)[:, None]
        return np.vecdot(errors, errors) - np.vecdot(scores, scores), log_scale

    def log_likelihood(self, residuals: Array) -> Array:
        """Return that of whole rows."""
        if self.own_nu is not None:
            return self._log_likelihood_of_cells(residuals).sum(axis=2)
        distances, log_scale = self.distances(residuals)
        volatility = 1.0 if self.volatility is None else self.volatility
        size, nu = residuals.shape[2], None if self.nu is None else self.nu[:, None]
        return (
            log_density(distances / volatility**2, size, nu) - log_scale - size * np.log(volatility)
        )

    def shocks(
        self,
        rng: np.random.Generator,
        count: int,
        volatility: Array | None,
        own: Array | None = None,
    ) -> Array:
        """Draw errors (draw, series, count), at a ``volatility`` and the series' ``own``."""
        sizes = self.shock_sizes(rng, count, volatility, own)
        return self.coloured(sizes * rng.standard_normal(sizes.shape))

    def shock_sizes(
        self, rng: np.random.Generator, count: int, volatility: Array | None, own: Array | None
    ) -> Array:
        """Draw the deviations, given which the shocks and then the factors are normal."""

        def tails(nu: Array) -> Array:
            return np.sqrt((nu - 2) / rng.chisquare(nu, (*nu.shape[:2], count)))

        size = self.variance.shape[1]
        sizes = np.ones((len(self), size + self.factors.shape[2], count))
        sizes *= 1 if self.nu is None else tails(self.nu[:, None, None])
        sizes *= 1 if volatility is None else volatility[:, None]
        sizes[:, :size] *= 1 if self.own_nu is None else tails(self.own_nu[..., None])
        sizes[:, :size] *= 1 if own is None else own
        return sizes

    def coloured(self, shocks: Array) -> Array:
        """Return the errors (draw, series, column) that shocks and then factors make."""
        own, common = np.split(shocks, [self.variance.shape[1]], axis=1)
        errors = np.sqrt(self.variance)[:, :, None] * own
        errors[:, self.core] = self.root() @ own[:, self.core]
        return errors + self.factors @ common

    def future_volatility(self, rng: np.random.Generator, count: int) -> list[Array | None]:
        """Run the common and the own volatilities on from the sample's last row, if they vary."""
        common = None
        if self.volatility is not None and self.process is not None:
            common = np.c_[self.process, self.volatility[:, -1], self.volatility.max(axis=1)]
        return [None if x is None else run_on(rng, x, count) for x in (common, self.own_process)]
