"""The Gibbs sampler of the VECM, one block after another, for all chains at once.

Given each row's weight and the factors, the model is a normal regression. The coefficients C of the
shared regressors and the factors have a conjugate prior, so they are integrated out of the cross
products, and drawn last. Levels and lags are so collinear that the chains would otherwise crawl.
"""

import itertools
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from map_em.arrays import Array, svd
from pm_bvecm.posterior.relations.long_run import Rng, draw_normal
from pm_bvecm.posterior.relations.row_scales import RowScales
from pm_bvecm.posterior.relations.scales import draw_scale
from pm_bvecm.posterior.relations.short_run import EXTRA_FREEDOM, FACTOR_VARIANCE, ShortRun

#: Chains start with this multiple of the changes' covariance, which scatters their first draws.
SCATTER = 4.0


class Relations(Protocol):
    """The chains' relations, which may be held or free in number, and a way to draw them."""

    #: The levels and terms that the relations are made of, by time.
    regressors: Array

    def draw(self, gram: Array, cross: Array, precision: Array) -> None:
        """Draw them anew.

        ``gram`` has the regressors' cross products, ``cross`` theirs with what is to be explained
        of the core's changes, and ``precision`` is that of the core's errors.
        """

    def effect(self) -> Array:
        """Return the regressors' coefficients, shaped (chain, regressor, core)."""

    def state(self) -> dict[str, Array]:
        """Return what is to be kept of a draw."""


def _inverse_wishart(rng: Rng, squares: Array, n_obs: int) -> Array:
    """Draw a stack of roots, with ``root' root`` the covariance, by Bartlett's method."""
    size = squares.shape[-1]
    freedom = n_obs + size + EXTRA_FREEDOM - np.arange(size)
    bartlett = rng.standard_normal(squares.shape) * np.tri(size, k=-1)
    bartlett += np.sqrt(rng.chisquare(freedom, squares.shape[:-1]))[..., None] * np.eye(size)
    return np.linalg.solve(bartlett, np.linalg.cholesky(squares).mT)


def _principal_factors(changes: Array, count: int) -> Array:
    """Return principal components, scaled so that their loadings have the size of the prior's."""
    left, values, _ = svd(changes)
    sizes = values[:, :count] / np.sqrt((values[:, count:] ** 2).sum(axis=1, keepdims=True))
    return left[..., :count] * sizes[:, None] * np.sqrt(changes.shape[1])


class Chains:
    """The state of all chains: every array of it starts with an axis for them.

    ``root' root`` is the core's scale matrix. The changes may differ by chain, to test the sampler.
    ``shared`` is C over its scales.
    """

    def __init__(self, spec: ShortRun, relations: Relations, count: int, rng: Rng) -> None:
        self.spec, self.rng, self.core, self.outer = spec, rng, spec.core, spec.outer
        changes = spec.changes.reshape(-1, *spec.changes.shape[-2:])
        (_, self.n_obs, self.n_series), self.n_shared = changes.shape, spec.shared.shape[1]
        self.lag, self.member = np.nonzero(spec.own[:, self.core])
        self.relations, self.n_levels = relations, relations.regressors.shape[1]
        self.own_slots = self.n_levels + np.arange(len(self.lag))
        own_columns = spec.lagged[self.lag, :, self.core[self.member]].T
        known = np.c_[relations.regressors, own_columns]
        self.columns = np.concatenate([known + 0 * changes[..., :1], changes[..., self.core]], 2)
        self.outer_lags = np.ascontiguousarray(spec.lagged[..., self.outer])
        self.outer_columns = [np.ascontiguousarray(changes[..., self.outer]), *self.outer_lags]

        sizes = sorted({len(block) for block in spec.blocks})
        self.blocks = [np.array([x for x in spec.blocks if len(x) == size]) for size in sizes]

        self.learnt = np.flatnonzero(spec.log_scales.sd)
        self.log_scales = np.tile(np.where(spec.log_scales.sd, 0, spec.log_scales.mean), (count, 1))
        self.rows = None if spec.errors == "normal" else RowScales(spec, count, rng)
        self.row_weights = np.ones((count, self.n_obs))
        self.own = np.zeros((count, *spec.own.shape))
        self.root = np.tile(np.linalg.cholesky(SCATTER * spec.change_cov).T, (count, 1, 1))
        self.whiten = np.linalg.inv(self.root)
        self.variance = np.tile(spec.outer_variance, (count, 1))
        self.shared: Array
        self.loadings: Array
        self.factor_root = self.factor_means = np.empty((count, 0, 0))
        self.factors = np.zeros((count, self.n_obs, spec.n_factors))
        if spec.n_factors:
            self.factors += _principal_factors(changes, spec.n_factors)
        self._cross_products()

    def _cross_products(self) -> None:
        """Weigh the rows, and take the cross products."""
        roots = np.sqrt(self.row_weights)[..., None]
        shared = np.concatenate([self.spec.shared * roots, self.factors * roots], axis=2)
        columns = self.columns * roots
        self.products = shared.mT @ shared, shared.mT @ columns, columns.mT @ columns
        if len(self.outer):
            blocks, weighted = self.outer_columns, (shared * roots).mT
            squares = np.empty((len(roots), len(self.outer), len(blocks), len(blocks)))
            for one, other in zip(*np.triu_indices(len(blocks)), strict=True):
                total = self.row_weights[:, None] @ (blocks[one] * blocks[other])
                squares[..., one, other] = squares[..., other, one] = total[:, 0]
            self.outer_products = np.stack([weighted @ x for x in blocks], axis=1), squares
        self._net_of_shared()

    def _net_of_shared(self) -> None:
        """Take out of the cross products what C can explain, at its present scales."""
        squares, cross, gram = self.products
        self.sizes = np.exp(self.log_scales[:, self.spec.groups])
        sizes = np.concatenate([self.sizes, np.ones((len(gram), self.spec.n_factors))], 1)[:, None]
        self.shared_root = np.linalg.cholesky(squares * sizes * sizes.mT + np.eye(sizes.shape[2]))
        self.shared_whiten = np.linalg.inv(self.shared_root)
        whiten = self.shared_whiten * sizes
        self.on_shared = whiten @ cross
        self.gram = gram - self.on_shared.mT @ self.on_shared
        if len(self.outer):
            on_shared = whiten[:, None] @ self.outer_products[0]
            self.outer_on_shared = on_shared.transpose(0, 3, 2, 1)  # chain, series, shared, column
            explained = self.outer_on_shared.mT @ self.outer_on_shared
            self.outer_gram = self.outer_products[1] - explained

    def _to_errors(self) -> Array:
        """Return the weights on ``columns`` that give the core's errors, before C."""
        size = len(self.core)
        weights = np.zeros((len(self.own), self.columns.shape[2], size))
        weights[:, : self.n_levels] = -self.relations.effect()
        weights[:, self.own_slots, self.member] = -self.own[:, self.lag, self.core[self.member]]
        weights[:, weights.shape[1] - size :] = np.eye(size)
        return weights

    def _draw_core(self) -> Array:
        """Draw the core's coefficients and covariance, and return its `_to_errors`."""
        count, member, slots = self.n_levels, self.member, self.own_slots
        precision = self.whiten @ self.whiten.mT
        if count:
            cross = self.gram[:, :count, count:] @ self._to_errors()[:, count:]
            self.relations.draw(self.gram[:, :count, :count], cross, precision)
        if len(slots):
            self.own[:, :, self.core] = 0
            shift = self.gram[:, slots] @ self._to_errors() @ precision
            joint = self.gram[:, slots[:, None], slots] * precision[:, member[:, None], member]
            joint += np.exp(-2 * self.log_scales[:, 1 + self.lag, None]) * np.eye(len(slots))
            drawn = draw_normal(self.rng, joint, shift[:, np.arange(len(slots)), member])
            self.own[:, self.lag, self.core[member]] = drawn
        weights = self._to_errors()
        squares = weights.mT @ self.gram @ weights + self.spec.core_cov
        self.root, self.whiten = np.zeros((2, *squares.shape))
        for blocks in self.blocks:
            places = slice(None), blocks[..., None], blocks[:, None]
            self.root[places] = root = _inverse_wishart(self.rng, squares[places], self.n_obs)
            self.whiten[places] = np.linalg.inv(root)
        return weights

    def _explained(self, to_errors: Array) -> Array:
        """Return the errors' whitened cross products with the shared regressors and factors."""
        explained = np.empty((*self.shared_whiten.shape[:2], self.n_series))
        explained[..., self.core] = self.on_shared @ to_errors
        if len(self.outer):
            own = self.own[:, :, self.outer].mT[..., None]
            weights = np.concatenate([np.ones((*own.shape[:2], 1, 1)), -own], axis=2)
            explained[..., self.outer] = (self.outer_on_shared @ weights)[..., 0].mT
        return explained

    def _draw_scale(self, group: int, to_errors: Array) -> None:
        """Draw the scale of the drift or of a lag. C is then out of date."""
        spec, first, log_scale = self.spec, self.n_shared, self.log_scales[:, group]
        if group in spec.groups:
            explained = self._explained(to_errors)[:, :first]
            factors = self.shared_root[:, first:, :first].mT @ np.linalg.inv(self.factor_root)
            white = np.concatenate(
                [self._whitened(explained - factors @ self.loadings), factors], 2
            )
            rows = self.shared_whiten[:, :first, :first][..., spec.groups == group].mT
            means, row_cov = rows @ white, rows @ rows.mT
        else:  # own lags are not integrated out
            means = (self.own[:, group - 1, spec.own[group - 1]].T / np.exp(log_scale)).T[:, None]
            row_cov = np.zeros((len(means), 1, 1))
        prior = spec.log_scales.mean[group], spec.log_scales.sd[group]
        self.log_scales[:, group] = draw_scale(self.rng, log_scale, prior, means, row_cov)
        self._net_of_shared()

    def _draw_outer(self) -> None:
        """Draw the others' own lags and variances."""
        gram, own = self.outer_gram, self.spec.own[:, self.outer].T
        sd = own * np.exp(self.log_scales[:, None, 1 : 1 + own.shape[1]])
        weights = np.ones((*gram.shape[:3], 1))
        if sd.size:  # in units of the prior deviation, which is 0 for a lag that is not there
            scaled = gram[:, :, 1:] * sd[..., None] / self.variance[..., None, None]
            joint = scaled[..., 1:] * sd[:, :, None] + np.eye(sd.shape[2])
            drawn = sd * draw_normal(self.rng, joint, scaled[..., 0])
            self.own[:, :, self.outer], weights[:, :, 1:, 0] = drawn.mT, -drawn
        squares = (weights.mT @ gram @ weights)[..., 0, 0] + self.spec.outer_variance
        self.variance = squares / self.rng.chisquare(self.n_obs + 1 + EXTRA_FREEDOM, squares.shape)

    def _whitened(self, rows: Array) -> Array:
        """Put rows of all series in units of their errors' standard deviations, factors aside."""
        outer = rows[..., self.outer] / np.sqrt(self.variance)[:, None]
        return np.concatenate([rows[..., self.core] @ self.whiten, outer], axis=2)

    def _white_errors(self, to_errors: Array) -> Array:
        """Return the errors, factors included, as `_whitened` would."""
        shared, slopes = self.spec.shared, self.shared * self.sizes[..., None]
        core = (self.columns @ to_errors - shared @ slopes[..., self.core]) @ self.whiten
        if not len(self.outer):
            return core
        outer = self.outer_columns[0] - shared @ slopes[..., self.outer]
        own = self.own[:, :, self.outer]
        outer -= np.einsum("lti,cli->cti", self.outer_lags, own) if own.size else 0
        outer /= np.sqrt(self.variance)[:, None]
        return np.concatenate([core, outer], axis=2)

    def _draw_factor_law(self) -> tuple[Array, Array]:
        """Draw a root of the factors' covariance, and their standardised regression on ``shared``.

        The data fix the factors' paths, but for their scale and mean. Giving those a law of their
        own, in place of pinning them, is what lets them mix (Ghosh and Dunson, 2009).
        """
        first, identity = self.n_shared, np.eye(self.spec.n_factors)
        beside, left = np.split(self.shared_root[:, first:], [first], 2)
        squares = left @ left.mT + (FACTOR_VARIANCE - 1) * identity
        root = _inverse_wishart(self.rng, squares, self.n_obs)
        means = beside.mT @ np.linalg.inv(root) + self.rng.standard_normal(beside.mT.shape)
        return root, self.shared_whiten[:, :first, :first].mT @ means

    def _draw_rows(self, to_errors: Array, tuning: bool) -> None:
        """Draw each row's weight with its factors integrated out, and then the factors."""
        spec, squares = self.spec, (self._whitened(self.shared) ** 2).sum(axis=(1, 2))
        if spec.n_factors:
            root, means = self.factor_root, self.factor_means = self._draw_factor_law()
            self.loadings = root @ self.loadings
            self.shared = self.shared + means @ self.loadings
            squares += (means**2).sum(axis=(1, 2))
        errors, loadings = self._white_errors(to_errors), self._whitened(self.loadings)
        spread = np.linalg.inv(np.linalg.cholesky(loadings @ loadings.mT + np.eye(spec.n_factors)))
        scores, factor = errors @ (spread @ loadings).mT, np.ones((1, 1, 1))
        if self.rows is not None:
            distances = np.vecdot(errors, errors) - np.vecdot(scores, scores)
            squares += (self.whiten * (spec.core_cov @ self.whiten)).sum(axis=(1, 2))
            squares += (spec.outer_variance / self.variance).sum(axis=1)
            self.row_weights, variance_factor = self.rows.draw(distances, squares, tuning)
            factor = np.sqrt(variance_factor)[:, None, None]
            self.root, self.whiten = self.root * factor, self.whiten / factor
            self.loadings = self.loadings * factor
            self.variance = self.variance * variance_factor[:, None]
        if spec.n_factors:
            noise = self.rng.standard_normal(scores.shape) / np.sqrt(self.row_weights)[..., None]
            self.factor_means = means / factor
            expected = spec.shared @ (self.factor_means * self.sizes[..., None])
            self.factors = ((scores / factor + noise) @ spread + expected) @ root

    def _step(self, tuning: bool, rows: bool) -> Array:
        """Draw every block but the scales once, and return the core's `_to_errors`."""
        to_errors = self._draw_core()
        noise = self.rng.standard_normal((*self.shared_whiten.shape[:2], self.n_series))
        noise[..., self.core] = noise[..., self.core] @ self.root
        if len(self.outer):
            self._draw_outer()
            noise[..., self.outer] *= self.variance[:, None] ** 0.5
        drawn = self.shared_whiten.mT @ (self._explained(to_errors) + noise)
        self.shared, self.loadings = drawn[:, : self.n_shared], drawn[:, self.n_shared :]
        if (rows and self.rows is not None) or self.spec.n_factors:
            self._draw_rows(to_errors, tuning)
            self._cross_products()
        return to_errors

    def draws(self, tune: int, rows_every: int = 1) -> Iterator[dict[str, Array]]:
        """Yield the state at every step after ``tune``, without end. Copy what is to be kept.

        The rows' weights are then drawn once in ``rows_every`` steps.
        """
        for number in itertools.count():
            to_errors = self._step(number < tune, number < tune or not number % rows_every)
            if number >= tune:
                yield {
                    **self.relations.state(),
                    "scales": np.exp(self.log_scales),
                    "slopes": self.shared * self.sizes[..., None],
                    "own": self.own,
                    "cov": self.root.mT @ self.root,
                    "variance": self.variance,
                    "factor_loadings": self.loadings.mT,
                    "factor_root": self.factor_root,
                    "factor_means": self.factor_means,
                    **({} if self.rows is None else self.rows.state()),
                }
            for group in self.learnt[number % 2 :: 2]:
                self._draw_scale(group, to_errors)
