"""The regression behind a VECM: changes on lagged levels, lagged changes and other terms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from map_em.arrays import (
    DEPENDENT,
    Array,
    column_norms,
    least_squares,
    orthonormal_basis,
    project_out,
)
from map_em.vecm.terms import Terms

#: Long own lags act through exponential averages of the changes, which remember so many rows.
SPANS = (2, 8, 32)


def running_averages(changes: Array, start: Array) -> Array:
    """Return ``start``, and then the averages after each of the ``changes``, for every span."""
    from scipy.signal import lfilter  # it takes a second to import

    result = np.empty((len(SPANS), len(changes) + 1, *changes.shape[1:]))
    result[:, 0] = start
    for span, rows in zip(SPANS, result, strict=True):
        keep = 1 - 1 / span
        rows[1:] = lfilter([1 / span], [1, -keep], changes, 0, keep * rows[:1])[0]
    return result


@dataclass(frozen=True)
class Lags:
    """Each series' lagged differences. If ``full`` they enter every equation, else its own."""

    orders: tuple[int, ...]
    full: bool = False

    @classmethod
    def uniform(cls, order: int, n_series: int, full: bool = False) -> "Lags":
        """Give every series the same order."""
        return cls((order,) * n_series, full and order > 0)

    @cached_property
    def order(self) -> int:
        """The longest lag, statsmodels' ``k_ar_diff``."""
        return max(self.orders)

    @property
    def own(self) -> Array:
        """Flag, by lag and series, the own lags that are not part of full matrices."""
        used = np.arange(self.order)[:, None] < np.array(self.orders)
        return used & (not self.full)


@dataclass(frozen=True)
class System:
    """A panel (one row a period, oldest first) laid out as a regression with T rows."""

    panel: Array
    terms: Terms
    lags: Lags
    #: Where the `averages` start, if not at the mean change.
    first_averages: Array | None = None

    @property
    def n_obs(self) -> int:
        """T, the rows left after differencing and lagging."""
        return len(self.panel) - self.lags.order - 1

    @property
    def n_series(self) -> int:
        """p, the number of series."""
        return self.panel.shape[1]

    @property
    def rows(self) -> Array:
        """The panel's rows whose changes are explained."""
        return np.arange(self.lags.order + 1, len(self.panel))

    @cached_property
    def _differences(self) -> Array:
        return np.diff(self.panel, axis=0)

    @cached_property
    def series(self) -> Array:
        """The panel with a row for each series."""
        return np.ascontiguousarray(self.panel.T)

    @property
    def changes(self) -> Array:
        """The response, shaped (T, p)."""
        return self._differences[self.lags.order :]

    @property
    def levels(self) -> Array:
        """The levels one period earlier, shaped (T, p)."""
        return self.panel[self.lags.order : -1]

    @property
    def long_run_levels(self) -> Array:
        """All that enters the relations: `levels`, and then the terms inside them."""
        return np.hstack([self.levels, self.terms.inside(self.rows)])

    @property
    def spread_terms(self) -> Array:
        """The inside terms of each row of the panel: the next row's, whose change it explains."""
        return self.terms.inside(np.arange(len(self.panel)) + 1)

    @property
    def lagged(self) -> list[Array]:
        """The changes one, two and more periods earlier, each shaped (T, p)."""
        order = self.lags.order
        return [self._differences[order - lag : -lag] for lag in range(1, order + 1)]

    @cached_property
    def _averages(self) -> Array:
        """The exponential averages (span, row, series) of the changes up to each row."""
        start = (
            self._differences.mean(axis=0) if self.first_averages is None else self.first_averages
        )
        return running_averages(self._differences, start)

    @property
    def averages(self) -> list[Array]:
        """The averages of the earlier changes over each of the `SPANS`, each shaped (T, p)."""
        return list(self._averages[:, self.lags.order : -1])

    def past(self, long: bool) -> list[Array]:
        """Return the `lagged` changes, and after them the `averages` if ``long``."""
        return self.lagged + self.averages if long else self.lagged

    @cached_property
    def typical_change(self) -> Array:
        """The standard deviation of each series' changes."""
        return self._differences.std(axis=0)

    def without_lags(self) -> "System":
        """Return the system with no lags, and so with all rows."""
        return self._plain if self.lags.order else self

    @cached_property
    def _plain(self) -> "System":
        return replace(self, lags=Lags.uniform(0, self.n_series))

    def standardised(self) -> "System":
        """Return the system in units of `typical_change`, and centred if it has a constant."""
        centre = self.panel.mean(axis=0) * self.terms.has_constant
        return replace(self, panel=(self.panel - centre) / self.typical_change)

    @cached_property
    def shared(self) -> Array:
        """The free regressors that all equations share: outside terms, then any full lags."""
        lagged = self.lagged if self.lags.full else []
        return np.hstack([self.terms.outside(self.rows), *lagged])

    @cached_property
    def controls(self) -> Array:
        """An orthonormal basis of the shared regressors and the inside terms."""
        basis = orthonormal_basis(np.hstack([self.shared, self.terms.inside(self.rows)]))
        return basis.astype(self.panel.dtype)

    @cached_property
    def net_levels(self) -> Array:
        """The levels net of `controls`."""
        return project_out(self.controls, self.levels)

    @cached_property
    def level_norms(self) -> Array:
        """The length of each column of `net_levels`."""
        return column_norms(self.net_levels)

    def controls_with(self, beta: Array) -> Array:
        """Return `controls` widened by the spreads of ``beta``."""
        spreads = self.net_levels @ beta.astype(self.panel.dtype)
        return np.hstack([self.controls, orthonormal_basis(spreads)])

    def own_lag_coefficients(self, controls: Array, response: Array) -> Array:
        """Regress each column on its series' own lags, given ``controls``. Shaped (lag, series)."""
        used = self.lags.own
        coefficients = np.zeros(used.shape, dtype=response.dtype)
        series = np.flatnonzero(used.any(axis=0))
        if len(series):
            lagged = project_out(controls, np.stack([lag[:, series] for lag in self.lagged]))
            lagged = (lagged * used[:, None, series]).transpose(2, 0, 1).copy()
            gram = lagged @ lagged.transpose(0, 2, 1)
            cross = lagged @ response.T[series, :, None]
            inverse = np.linalg.pinv(gram, hermitian=True)
            coefficients[:, series] = (inverse @ cross)[..., 0].T
        return coefficients

    def without_own_lags(self, response: Array, coefficients: Array) -> Array:
        """Subtract the own lags' share from ``response``."""
        if not coefficients.any():
            return response
        return response - sum(lag * row for lag, row in zip(self.lagged, coefficients, strict=True))

    def net_changes(self, own_lags: Array) -> Array:
        """Return the changes net of `controls` and of own lags with the given coefficients."""
        return project_out(self.controls, self.without_own_lags(self.changes, own_lags))

    def partial(self, beta: Array, given: Array | None = None) -> tuple[Array, Array]:
        """Return changes and levels net of all terms, lags and the spreads of ``beta``.

        Own lags are estimated beside the spreads of ``given``, which defaults to ``beta``.
        """
        controls = self.controls_with(beta)
        beside = controls if given is None else self.controls_with(given)
        own = self.own_lag_coefficients(beside, self.changes)
        changes = project_out(controls, self.without_own_lags(self.changes, own))
        if controls.shape == self.controls.shape:
            return changes, self.net_levels.copy()
        levels = project_out(controls[:, self.controls.shape[1] :], self.net_levels)
        levels[:, column_norms(levels) < DEPENDENT * self.level_norms] = 0
        return changes, levels

    def short_run(self, response: Array, regressors: Array) -> tuple[Array, Array, Array]:
        """Regress ``response`` on ``regressors``, the shared terms and the lags.

        Returns the coefficients of ``regressors`` and the outside terms (by term and series),
        Gamma, and the residuals. Gamma is (lag, equation, series) when the lags are full, and else
        (lag, equation, 1), which holds the diagonals.
        """
        regressors = np.hstack([regressors, self.shared])
        own = self.own_lag_coefficients(orthonormal_basis(regressors), response)
        response = self.without_own_lags(response, own)
        coefficients = least_squares(regressors, response)
        residuals = response - regressors @ coefficients
        if not self.lags.full:
            return coefficients, own[:, :, None], residuals
        first = len(coefficients) - self.lags.order * self.n_series
        gamma = coefficients[first:].reshape(-1, self.n_series, self.n_series).transpose(0, 2, 1)
        return coefficients[:first], gamma, residuals

    def given_relations(
        self, alpha: Array, beta: Array, inside: Array
    ) -> tuple[Array, Array, Array]:
        """Return `short_run` for what these relations leave of the changes."""
        spreads = self.long_run_levels @ np.vstack([beta, inside])
        return self.short_run(self.changes - spreads @ alpha.T, spreads[:, :0])
