"""Blocks of series that share a covariance, as weighted regressions. Those of one size go together.

A block's errors times ``whiten``, which is triangular, are independent shocks: each series' error
given those before it. Shocks may weigh the rows alike or each in its own way, so cross products
have an axis for the *weightings*: one, or one for each shock. The coefficients C of the shared
regressors have a prior that is independent across shocks too. So they are integrated out of the
cross products, and drawn last. Levels and lags are so collinear that chains would otherwise crawl.

Arrays start with axes for the chain and the block, and then for the weighting if they have one.
"""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from pm_bvecm.posterior.gibbs.scales import GroupLaw
from pm_bvecm.posterior.gibbs.short_run import EXTRA_FREEDOM
from pm_bvecm.posterior.normals import Rng, inverse_of_lower


class LevelLikelihood(NamedTuple):
    """The log likelihood of the levels' coefficients E (level, series), by chain and block.

        sum(slopes * E) - sum over the weightings of sum(E * (gram @ E @ precision)) / 2
                        + sum over the overlaps of sum(overlap * E)^2 / 2

    The ``overlaps`` (lag, level, series) are what own lags can do in the levels' place. There is
    one for each own lag that has been integrated out.
    """

    grams: Array
    slopes: Array
    precisions: Array
    overlaps: Array

    def of_block(self, place: int) -> "LevelLikelihood":
        """Return it for one block."""
        return LevelLikelihood(*(part[:, place] for part in self))


class Blocks:
    """The state of some blocks in all chains.

    Attributes
    ----------
    whiten, root
        Inverses of each other. ``root' root`` is the errors' scale matrix.
    effect, own
        The coefficients of the levels (level, series), and of own lags (series, lag).
    white_shared
        C times ``whiten``, over its prior scales.
    """

    def __init__(self, prior_cov: Array, start_cov: Array, chains: int, rng: Rng) -> None:
        self.prior_cov, self.rng, self.size = prior_cov, rng, prior_cov.shape[-1]
        self.root = np.tile(np.linalg.cholesky(start_cov).mT, (chains, 1, 1, 1))
        self.whiten = np.linalg.inv(self.root)
        self.lead = self.root.shape[:2]
        self.white_shared: Array

    def load(self, levels: Array, lagged: Array, changes: Array) -> None:
        """Take data shaped (..., block, time, ...): levels, (series, lag) and series."""
        lagged = np.broadcast_to(lagged, (*changes.shape, lagged.shape[-1]))
        levels = np.broadcast_to(levels, (*changes.shape[:-1], levels.shape[-1]))
        by_series = np.concatenate([lagged, changes[..., None]], axis=-1)
        by_series = by_series.reshape(*changes.shape[:-1], -1)
        self.columns = np.concatenate([levels, by_series], axis=-1)
        self.n_obs, self.n_levels, self.n_lags = *levels.shape[-2:], lagged.shape[-1]
        if not hasattr(self, "own"):
            self.effect = np.zeros((*self.lead, self.n_levels, self.size))
            self.own = np.zeros((*self.lead, self.size, self.n_lags))

    def weigh(self, shared: Array, weights: Array) -> None:
        """Take the cross products, at ``weights`` shaped (chain, block or 1, weighting, time).

        A shock depends on no series after its own, so their columns are left at zero.
        """
        count, width, self.count = shared.shape[-1], self.columns.shape[-1], weights.shape[2]
        self._squares = np.empty((*weights.shape[:3], count, count))
        self._cross = np.zeros((*self.lead, self.count, count, width))
        self._gram = np.zeros((*self.lead, self.count, width, width))
        for one, roots in enumerate(np.sqrt(np.moveaxis(weights, 2, 0))[..., None]):
            last = width - (self.count - 1 - one) * (self.n_lags + 1)
            left = shared[:, None] * roots
            right = self.columns[..., :last] * roots
            self._squares[:, :, one] = left.mT @ left
            self._cross[:, :, one, :, :last] = left.mT @ right
            self._gram[:, :, one, :last, :last] = right.mT @ right

    def integrate(self, scales: Array) -> None:
        """Take out of the cross products what C can explain, at its rows' prior ``scales``.

        Over those scales, a shock's C has the covariance ``R' R`` and the mean ``R' Z w``, where w
        are the shock's weights on the columns. R is ``_spread``, and Z is ``_on_shared``.
        """
        scales = scales[:, None, None, None]
        precision = self._squares * scales * scales.mT + np.eye(scales.shape[-1])
        self._spread = inverse_of_lower(np.linalg.cholesky(precision))
        self._on_shared = self._spread * scales @ self._cross
        self.gram = self._gram - self._on_shared.mT @ self._on_shared

    def change_scale(self, rows: Array, law: GroupLaw, factor: Array) -> None:
        """Multiply the prior scale of some ``rows`` of C by each chain's ``factor``.

        That adds to the precision only along the axes of their ``law``. So this gives what
        `integrate` would, by an update of low rank.
        """
        factor = factor[:, None, None, None]
        extra = factor**-2 - 1
        widening = np.sqrt(1 + extra * law.variances)
        directions = (self._spread[..., rows] @ law.axes).mT
        along = directions @ self._on_shared
        self.gram += along.mT * (extra / widening**2)[..., None, :] @ along

        narrowing = directions.mT * (extra / (widening * (1 + widening)))[..., None, :]
        self._on_shared -= narrowing @ along
        self._spread -= narrowing @ (directions @ self._spread)
        self._spread[..., rows] /= factor[..., None]

    def _by_weighting(self, columns: Array) -> Array:
        """Turn a column for each shock into rows, grouped by weighting."""
        return columns.mT.reshape(*self.lead, self.count, self.size // self.count, -1)

    def _by_shock(self, rows: Array) -> Array:
        return rows.reshape(*self.lead, self.size, rows.shape[-1]).mT

    def _to_errors(self, *, relations: bool = True, own: bool = True) -> Array:
        """Return the weights on ``columns`` that give the errors, before C."""
        ones = np.ones((*self.lead, self.size, 1))
        by_series = np.concatenate([-self.own * own, ones], axis=-1)[..., None]
        by_series = (by_series * np.eye(self.size)[:, None]).reshape(*self.lead, -1, self.size)
        return np.concatenate([-self.effect * relations, by_series], axis=-2)

    def _slopes(self, to_errors: Array) -> Array:
        """Return the slope of the log likelihood in each column's coefficient for each series."""
        pulled = self._by_weighting(to_errors @ self.whiten) @ self.gram
        return self._by_shock(pulled) @ self.whiten.mT

    def _precisions(self) -> Array:
        rows = self._by_weighting(self.whiten)
        return rows.mT @ rows

    def likelihood_of_levels(self, loosened: Array, own_sd: Array) -> LevelLikelihood:
        """Return it with the own lags of the ``loosened`` series integrated out.

        Those must be drawn anew before they are used. ``own_sd`` is the prior's, shaped like `own`.
        """
        first, precisions = self.n_levels, self._precisions()
        grams = self.gram[..., :first, :first]
        all_slopes = self._slopes(self._to_errors(relations=False))
        slopes = all_slopes[..., :first, :]
        if not loosened.size * self.n_lags:
            return LevelLikelihood(grams, slopes, precisions, slopes[:, :, None][:, :, :0])

        # The lags' coefficients are in units of their prior, which is 0 for a lag that is absent.
        series, lags = np.repeat(loosened, self.n_lags), np.tile(range(self.n_lags), len(loosened))
        columns = first + series * (self.n_lags + 1) + lags
        sd = own_sd[..., series, lags]
        rows = self.gram[..., columns, :] * sd[:, :, None, :, None]
        pulls = precisions[..., series, :]
        precision = (rows[..., columns] * pulls[..., series]).sum(axis=2) * sd[:, :, None]
        whiten = inverse_of_lower(np.linalg.cholesky(precision + np.eye(len(columns))))
        present = self.own[..., series, lags] / np.where(sd > 0, sd, 1)
        scores = np.vecdot(whiten, (sd * all_slopes[..., columns, series] - present)[:, :, None])

        cross = np.moveaxis(rows[..., :first], 2, -1) @ pulls.swapaxes(2, 3)
        overlaps = (whiten @ cross.reshape(*sd.shape, -1)).reshape(cross.shape)
        slopes = slopes - (scores[..., None, None] * overlaps).sum(axis=2)
        return LevelLikelihood(grams, slopes, precisions, overlaps)

    def likelihood_of_own(self) -> tuple[Array, Array]:
        """Return the precision and the slope at zero of the own lags' flattened coefficients."""
        first = self.n_levels
        shape = (self.size, self.n_lags + 1)
        flat = self.own[0, 0].size
        gram = self.gram[..., first:, first:].reshape(*self.gram.shape[:3], *shape, *shape)
        joint = np.einsum("cbwiljm,cbwij->cbiljm", gram[..., :-1, :, :-1], self._precisions())
        slopes = self._slopes(self._to_errors(own=False))[..., first:, :]
        slopes = np.einsum("cbili->cbil", slopes.reshape(*self.lead, *shape, -1))[..., :-1]
        return joint.reshape(*self.lead, flat, flat), slopes.reshape(*self.lead, flat)

    def draw_covariance(self) -> None:
        """Draw each column of ``whiten``. With one weighting, this is Bartlett's method."""
        to_errors = self._to_errors()[:, :, None]
        squares = to_errors.mT @ self.gram @ to_errors + self.prior_cov[:, None]
        freedom = self.n_obs + 1 + EXTRA_FREEDOM + np.arange(self.size)
        upper = np.triu(self.rng.standard_normal(self.root.shape), 1)
        upper += np.sqrt(self.rng.chisquare(freedom, upper.shape[:3]))[..., None] * np.eye(
            self.size
        )
        columns = np.linalg.solve(np.linalg.cholesky(squares).mT, self._by_weighting(upper).mT)
        self.whiten = self._by_shock(columns.mT)
        self.root = np.linalg.inv(self.whiten)

    def _scores(self) -> Array:
        """Return ``Z w`` of `integrate`, with a column for each of a weighting's shocks."""
        return self._on_shared @ self._by_weighting(self._to_errors() @ self.whiten).mT

    def law_of_shared(self, rows: Array) -> GroupLaw:
        """Return the posterior of those ``rows`` of `white_shared`."""
        spread = self._spread[..., rows]
        return GroupLaw.of(spread.mT @ self._scores(), spread.mT @ spread)

    def draw_shared(self) -> None:
        """Draw `white_shared`."""
        scores = self._scores()
        drawn = self._spread.mT @ (scores + self.rng.standard_normal(scores.shape))
        self.white_shared = self._by_shock(drawn.mT)

    def shocks(self) -> Array:
        """Return them by time, before C."""
        return self.columns @ (self._to_errors() @ self.whiten)

    def prior_squares(self) -> Array:
        """Return what the prior of each column of ``whiten`` has in its exponent, times -2."""
        return (self.whiten * (self.prior_cov @ self.whiten)).sum(axis=-2)

    def rescale(self, factors: Array) -> None:
        """Multiply the shocks' standard deviations by ``factors``. C stays."""
        self.whiten = self.whiten / factors[..., None, :]
        self.root = self.root * factors[..., None]
        self.white_shared = self.white_shared / factors[..., None, :]
