"""Draws from a `Specification`, one block after another, for all chains at once.

Given each row's weight and the factors, the model is a normal regression. The coefficients C of the
shared regressors and the factors have a conjugate prior, so they are integrated out of the cross
products, and drawn last. Levels and lags are so collinear that the chains would otherwise crawl.
"""

from collections.abc import Iterator

import numpy as np

from map_em.arrays import Array, svd
from pm_bvecm.posterior.relations.long_run import LongRun, Rng, draw_normal
from pm_bvecm.posterior.relations.row_scales import RowScales
from pm_bvecm.posterior.relations.specification import EXTRA_FREEDOM, FACTOR_VARIANCE, Specification

#: Chains start with this multiple of the errors' covariance, which scatters their first draws.
SCATTER = 4.0
#: Relations with several free weights mix slowest. Up to this rank, a sweep draws them twice.
CHEAP_RANK = 6


def _inverse_wishart(rng: Rng, squares: Array, n_obs: int) -> Array:
    """Draw a stack of roots, with ``root' root`` the covariance, by Bartlett's method."""
    size = squares.shape[1]
    freedom = n_obs + size + EXTRA_FREEDOM - np.arange(size)
    bartlett = rng.standard_normal(squares.shape) * np.tri(size, k=-1)
    bartlett += np.sqrt(rng.chisquare(freedom, squares.shape[:2]))[:, None] * np.eye(size)
    return np.linalg.solve(bartlett, np.linalg.cholesky(squares).mT)


def _principal_factors(changes: Array, count: int) -> Array:
    """Return principal components, scaled so that their loadings have the size of the prior's."""
    left, values, _ = svd(changes)
    sizes = values[:, :count] / np.sqrt((values[:, count:] ** 2).sum(axis=1, keepdims=True))
    return left[..., :count] * sizes[:, None] * np.sqrt(changes.shape[1])


class Chains:
    """The state of all chains: every array of it starts with an axis for them.

    ``root' root`` is the core's scale matrix. The changes may differ by chain, to test the sampler.
    """

    def __init__(self, spec: Specification, count: int, rng: Rng) -> None:
        self.spec, self.rng, self.core, self.outer = spec, rng, spec.core, spec.outer
        changes = spec.changes.reshape(-1, *spec.changes.shape[-2:])
        (_, self.n_obs, self.n_series), self.n_shared = changes.shape, spec.shared.shape[1]
        self.lag, self.member = np.nonzero(spec.own_sd[:, self.core])
        self.own_slots = sum(spec.beta.shape) + np.arange(len(self.lag))
        own_columns = spec.lagged[self.lag, :, self.core[self.member]].T
        known = np.c_[spec.levels @ spec.beta, spec.levels, own_columns]
        self.columns = np.concatenate([known + 0 * changes[..., :1], changes[..., self.core]], 2)
        self.outer_lags = np.ascontiguousarray(spec.lagged[..., self.outer])
        self.outer_columns = [np.ascontiguousarray(changes[..., self.outer]), *self.outer_lags]

        self.long_run = LongRun(spec, count, rng)
        several = (spec.free.sum(axis=0) > 1).any()
        self.passes = 2 if several and self.long_run.rank <= CHEAP_RANK else 1
        self.scales = None if spec.errors == "normal" else RowScales(spec, count, rng)
        self.row_weights = np.ones((count, self.n_obs))
        self.own = np.zeros((count, *spec.own_sd.shape))
        self.root = np.tile(np.linalg.cholesky(SCATTER * spec.core_cov).T, (count, 1, 1))
        self.whiten = np.linalg.inv(self.root)
        self.variance = np.tile(spec.outer_variance, (count, 1))
        self.shared: Array
        self.loadings: Array
        self.factors = np.zeros((count, self.n_obs, spec.n_factors))
        if spec.n_factors:
            self.factors += _principal_factors(changes, spec.n_factors)
        self._cross_products()

    def _cross_products(self) -> None:
        """Weigh the rows, and take the cross products net of what C can explain."""
        roots = np.sqrt(self.row_weights)[..., None]
        shared = np.concatenate([self.spec.shared * roots, self.factors * roots], axis=2)
        self.shared_root = np.linalg.cholesky(shared.mT @ shared + np.eye(shared.shape[2]))
        self.shared_whiten = np.linalg.inv(self.shared_root)
        columns = self.columns * roots
        self.on_shared = self.shared_whiten @ (shared.mT @ columns)
        self.gram = columns.mT @ columns - self.on_shared.mT @ self.on_shared
        if len(self.outer):
            blocks, weighted = self.outer_columns, (shared * roots).mT
            on_shared = np.stack([self.shared_whiten @ (weighted @ x) for x in blocks], axis=1)
            self.outer_on_shared = on_shared.transpose(0, 3, 2, 1)  # chain, series, shared, column
            self.outer_gram = -self.outer_on_shared.mT @ self.outer_on_shared
            for one, other in zip(*np.triu_indices(len(blocks)), strict=True):
                total = self.row_weights[:, None] @ (blocks[one] * blocks[other])
                self.outer_gram[..., one, other] += total[:, 0]
                self.outer_gram[..., other, one] = self.outer_gram[..., one, other]

    def _to_errors(self) -> Array:
        """Return the weights on ``columns`` that give the core's errors, before C."""
        size, run = len(self.core), self.long_run
        weights = np.zeros((len(self.own), self.columns.shape[2], size))
        weights[:, : run.weights.shape[1]] = -run.weights @ run.alpha.mT
        weights[:, self.own_slots, self.member] = -self.own[:, self.lag, self.core[self.member]]
        weights[:, weights.shape[1] - size :] = np.eye(size)
        return weights

    def _draw_core(self) -> Array:
        """Draw the core's coefficients and covariance, and return its `_to_errors`."""
        spec, count = self.spec, self.long_run.weights.shape[1]
        precision, member, slots = self.whiten @ self.whiten.mT, self.member, self.own_slots
        if count:
            cross = self.gram[:, :count, count:] @ self._to_errors()[:, count:]
            for _ in range(self.passes):
                self.long_run.draw(self.gram[:, :count, :count], cross, precision)
        if len(slots):
            self.own[:, :, self.core] = 0
            shift = self.gram[:, slots] @ self._to_errors() @ precision
            joint = self.gram[:, slots[:, None], slots] * precision[:, member[:, None], member]
            joint += np.diag(spec.own_sd[self.lag, self.core[member]] ** -2)
            drawn = draw_normal(self.rng, joint, shift[:, np.arange(len(slots)), member])
            self.own[:, self.lag, self.core[member]] = drawn
        weights = self._to_errors()
        squares = weights.mT @ self.gram @ weights + spec.core_cov
        self.root = _inverse_wishart(self.rng, squares, self.n_obs)
        self.whiten = np.linalg.inv(self.root)
        return weights

    def _draw_outer(self) -> Array:
        """Draw the others' own lags and variances. Return the weights that give their errors."""
        gram, sd = self.outer_gram, self.spec.own_sd[:, self.outer].T
        weights = np.ones((*gram.shape[:3], 1))
        if sd.size:  # in units of the prior deviation, which is 0 for a lag that is not there
            scaled = gram[:, :, 1:] * sd[..., None] / self.variance[..., None, None]
            joint = scaled[..., 1:] * sd[:, None] + np.eye(sd.shape[1])
            drawn = sd * draw_normal(self.rng, joint, scaled[..., 0])
            self.own[:, :, self.outer], weights[:, :, 1:, 0] = drawn.mT, -drawn
        squares = (weights.mT @ gram @ weights)[..., 0, 0] + self.spec.outer_variance
        self.variance = squares / self.rng.chisquare(self.n_obs + 1 + EXTRA_FREEDOM, squares.shape)
        return weights

    def _whitened(self, rows: Array) -> Array:
        """Put rows of all series in units of their errors' standard deviations, factors aside."""
        outer = rows[..., self.outer] / np.sqrt(self.variance)[:, None]
        return np.concatenate([rows[..., self.core] @ self.whiten, outer], axis=2)

    def _white_errors(self, to_errors: Array) -> Array:
        """Return the errors, factors included, as `_whitened` would."""
        shared = self.spec.shared
        core = (self.columns @ to_errors - shared @ self.shared[..., self.core]) @ self.whiten
        if not len(self.outer):
            return core
        outer = self.outer_columns[0] - shared @ self.shared[..., self.outer]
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
            root, means = self._draw_factor_law()
            self.loadings = root @ self.loadings
            self.shared = self.shared + means @ self.loadings
            squares += (means**2).sum(axis=(1, 2))
        errors, loadings = self._white_errors(to_errors), self._whitened(self.loadings)
        spread = np.linalg.inv(np.linalg.cholesky(loadings @ loadings.mT + np.eye(spec.n_factors)))
        scores, factor = errors @ (spread @ loadings).mT, np.ones((1, 1, 1))
        if self.scales is not None:
            distances = np.vecdot(errors, errors) - np.vecdot(scores, scores)
            squares += (self.whiten * (spec.core_cov @ self.whiten)).sum(axis=(1, 2))
            squares += (spec.outer_variance / self.variance).sum(axis=1)
            self.row_weights, variance_factor = self.scales.draw(distances, squares, tuning)
            factor = np.sqrt(variance_factor)[:, None, None]
            self.root, self.whiten = self.root * factor, self.whiten / factor
            self.loadings = self.loadings * factor
            self.variance = self.variance * variance_factor[:, None]
        if spec.n_factors:
            noise = self.rng.standard_normal(scores.shape) / np.sqrt(self.row_weights)[..., None]
            self.factors = (
                (scores / factor + noise) @ spread + spec.shared @ means / factor
            ) @ root

    def step(self, tuning: bool) -> None:
        """Draw every block once."""
        to_errors = self._draw_core()
        white = self.rng.standard_normal((*self.shared_whiten.shape[:2], self.n_series))
        white[..., self.core] = self.on_shared @ to_errors + white[..., self.core] @ self.root
        if len(self.outer):
            means = (self.outer_on_shared @ self._draw_outer())[..., 0].mT
            white[..., self.outer] = means + white[..., self.outer] * self.variance[:, None] ** 0.5
        self.shared, self.loadings = np.split(self.shared_whiten.mT @ white, [self.n_shared], 1)
        if self.scales is not None or self.spec.n_factors:
            self._draw_rows(to_errors, tuning)
            self._cross_products()

    def draws(self, tune: int, count: int) -> Iterator[dict[str, Array]]:
        """Yield the state at each of ``count`` steps after ``tune``. Copy what is to be kept."""
        for number in range(tune + count):
            self.step(number < tune)
            if number >= tune:
                yield {
                    "shift": self.long_run.shift,
                    "core_alpha": self.long_run.alpha,
                    "shared": self.shared,
                    "own": self.own,
                    "cov": self.root.mT @ self.root,
                    "variance": self.variance,
                    "factor_loadings": self.loadings.mT,
                    **({} if self.scales is None else self.scales.state()),
                }
