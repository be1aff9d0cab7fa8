"""The VECM's coefficients and covariances, given the factors and the weight of each shock.

The series then fall into `Blocks` that are independent normal regressions. A sweep draws the
relations, the own lags, the covariances and the shared regressors' coefficients, and the scales on
the way.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from map_em.arrays import Array, svd
from pm_bvecm.posterior.gibbs.blocks import Blocks, LevelLikelihood
from pm_bvecm.posterior.gibbs.scales import GroupLaw, draw_scale_change
from pm_bvecm.posterior.gibbs.short_run import DRIFT, FACTOR_VARIANCE, ShortRun
from pm_bvecm.posterior.normals import Rng, draw_normal

#: Chains start with this multiple of the changes' covariance, which scatters their first draws.
SCATTER = 4.0
#: After so many sweeps the updates for new scales are done afresh, which clears rounding errors.
REFRESH = 10


class Relations(Protocol):
    """The chains' relations, which may be held or free in number, and a way to draw them."""

    #: The levels and terms that the relations are made of, by time, and each block's among them.
    regressors: Array
    rows: list[Array]
    #: How much each series' level adds to each of them.
    from_levels: Array
    #: The most series of a block whose own lags may be integrated out of a draw's likelihood.
    most_loosened: int

    def draw(self, block: int, likelihood: LevelLikelihood) -> Array:
        """Draw a block's anew, and return the regressors' coefficients (regressor, series)."""

    def state(self) -> dict[str, Array]:
        """Return what is to be kept of a draw."""


def _principal_factors(changes: Array, count: int) -> Array:
    """Return principal components, scaled so that their loadings have the size of the prior's."""
    left, values, _ = svd(changes)
    sizes = values[:, :count] / np.sqrt((values[:, count:] ** 2).sum(axis=1, keepdims=True))
    return left[..., :count] * sizes[:, None] * np.sqrt(changes.shape[1])


def _turns(spec: ShortRun) -> list[list[int]]:
    """Return, for a cycle of sweeps, the scales of shared regressors that each draws.

    They take more turns where each costs more. The drift's matters most to the rank, so every
    other sweep draws it.
    """
    learnt = [x for x in np.unique(spec.groups) if spec.log_scales.sd[x] and x != DRIFT]
    n_turns = max(2, len(learnt)) if spec.law.by_series else 2
    turns = [learnt[turn % n_turns :: n_turns] for turn in range(2 * n_turns)]
    if spec.has_drift:
        for turn in turns[::2]:
            turn.append(DRIFT)
    return turns


class Regressions:
    """The state of all chains: every array of it starts with an axis for them.

    The changes may differ by chain, to test the sampler. ``parts`` pairs `Blocks` with their series
    (block, series). The ``factors`` are a block too, with a covariance and a regression on the
    shared regressors. The data fix their paths but for scale and mean, and giving those a law in
    place of pinning them is what lets them mix (Ghosh and Dunson, 2009).
    """

    def __init__(self, spec: ShortRun, relations: Relations, count: int, rng: Rng) -> None:
        self.spec, self.rng, self.relations, self.count = spec, rng, relations, count
        changes = spec.changes.reshape(-1, *spec.changes.shape[-2:])
        _, self.n_obs, self.n_series = changes.shape
        self.parts: list[tuple[Blocks, Array]] = []
        sizes = np.array([len(block) for block in spec.blocks])
        self.numbers = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        for numbers in self.numbers:
            places = np.array([spec.blocks[number] for number in numbers])
            within = places[..., None], places[:, None]
            start = SCATTER * spec.change_cov[within]
            self.parts.append((Blocks(spec.core_cov[within], start, count, rng), spec.core[places]))
        self.rows_of_parts = [np.array([relations.rows[x] for x in one]) for one in self.numbers]
        if len(spec.outer):
            self.rows_of_parts.append(np.empty((len(spec.outer), 0), int))
            variance = spec.outer_variance[:, None, None]
            self.parts.append((Blocks(variance, variance, count, rng), spec.outer[:, None]))
        self._load(relations.regressors[None], spec.lagged[None], changes, spec.shared[None])

        self.log_scales = np.tile(np.where(spec.log_scales.sd, 0, spec.log_scales.mean), (count, 1))
        self.turns = _turns(spec)
        self.factor_values = np.zeros((count, self.n_obs, spec.n_factors))
        self.factors = None
        if spec.n_factors:
            self.factor_values += _principal_factors(changes, spec.n_factors)
            prior = FACTOR_VARIANCE * np.eye(spec.n_factors)[None]
            self.factors = Blocks(prior, prior, count, rng)
        self.row_weights = np.ones((count, self.n_obs))
        self.own_weights = np.ones((count, 1, self.n_series))
        self._weigh()

    @property
    def all_blocks(self) -> list[Blocks]:
        """Those of the series, and then any of the factors."""
        of_series = [blocks for blocks, _ in self.parts]
        return of_series if self.factors is None else [*of_series, self.factors]

    def _load(self, regressors: Array, lagged: Array, changes: Array, shared: Array) -> None:
        """Hand the data to the blocks. Each array has an axis for the chains, which may be 1."""
        self.shared = shared
        for (blocks, series), rows in zip(self.parts, self.rows_of_parts, strict=True):
            blocks.load(
                regressors[..., rows].swapaxes(1, 2),
                lagged[..., series].transpose(0, 3, 2, 4, 1),
                changes[..., series].swapaxes(1, 2),
            )

    def _gathered(self, value: Callable[[Blocks], Array]) -> Array:
        """Turn values shaped (chain, block, ..., series) into (chain, ..., all series)."""
        values = [np.moveaxis(value(blocks), 1, -2) for blocks, _ in self.parts]
        result = np.empty((*values[0].shape[:-2], self.n_series))
        for one, (_, series) in zip(values, self.parts, strict=True):
            result[..., series] = one
        return result

    def _shared_scales(self) -> Array:
        return np.exp(self.log_scales[:, self.spec.groups])

    def _scaled_shared(self) -> Array:
        """Return the shared regressors times their prior scales, (chain, time, regressor)."""
        return self.shared * self._shared_scales()[:, None]

    def _weigh(self) -> None:
        """Take the blocks' cross products at the present weights, with factors as regressors."""
        regressors = np.broadcast_to(self.shared, (self.count, *self.shared.shape[1:]))
        shared = np.concatenate([regressors, self.factor_values], axis=2)
        common = self.row_weights[:, None, None]
        for blocks, series in self.parts:
            own = self.own_weights.mT[:, series] if self.own_weights.shape[1] > 1 else 1
            blocks.weigh(shared, common * own)
        if self.factors is not None:
            values = self.factor_values[:, None]
            self.factors.load(values[..., :0], values[..., None][..., :0], values)
            self.factors.weigh(self.shared, common)
        self._integrate()

    def _integrate(self) -> None:
        scales = self._shared_scales()
        for blocks, _ in self.parts:
            blocks.integrate(np.c_[scales, np.ones((self.count, self.spec.n_factors))])
        if self.factors is not None:
            self.factors.integrate(scales)

    def _own_sd(self) -> Array:
        """Return the prior deviations of the own lags, (chain, series, lag). It is 0 for none."""
        return np.exp(self.log_scales[:, None, self.spec.own_groups]) * self.spec.own.T

    def _draw_relations(self, number: int) -> None:
        """Draw them with the own lags of some series integrated out. All series take turns."""
        own_sd = self._own_sd()
        for (blocks, series), numbers in zip(self.parts, self.numbers, strict=False):
            if not blocks.n_levels:
                continue
            count = min(self.relations.most_loosened, blocks.size)
            loosened = (number * count + np.arange(count)) % blocks.size
            likelihood = blocks.likelihood_of_levels(loosened, own_sd[:, series])
            for place, block in enumerate(numbers.tolist()):
                blocks.effect[:, place] = self.relations.draw(block, likelihood.of_block(place))

    def _draw_scale(self, group: int, laws: list[GroupLaw]) -> Array:
        """Draw a ``group``'s scale, and return the factor by which each chain's has changed."""
        prior = self.spec.log_scales.mean[group], self.spec.log_scales.sd[group]
        change = draw_scale_change(self.rng, self.log_scales[:, group], prior, laws)
        self.log_scales[:, group] += change
        return np.exp(change)

    def _draw_shared_scale(self, group: int) -> None:
        rows = np.flatnonzero(self.spec.groups == group)
        laws = [blocks.law_of_shared(rows) for blocks in self.all_blocks]
        factor = self._draw_scale(group, laws)
        for blocks, law in zip(self.all_blocks, laws, strict=True):
            blocks.change_scale(rows, law, factor)

    def _draw_own(self, lag: int) -> None:
        """Draw the scale of one own ``lag`` with all of them integrated out, and then those."""
        spec = self.spec
        likelihoods = [blocks.likelihood_of_own() for blocks, _ in self.parts]

        def in_prior_units() -> Iterator[tuple[Array, Array, Array]]:
            sizes = self._own_sd()
            for (_, series), (joint, slopes) in zip(self.parts, likelihoods, strict=True):
                sd = sizes[:, series].reshape(slopes.shape)  # 0 for a lag that is not there
                precision = joint * sd[..., None] * sd[:, :, None] + np.eye(joint.shape[2])
                yield sd, precision, slopes * sd

        if spec.log_scales.sd[group := spec.own_groups[lag]]:
            laws, rows = [], slice(lag, None, len(spec.own))
            for _, joint, slopes in in_prior_units():
                chosen = np.linalg.solve(joint, np.eye(slopes.shape[2])[:, rows])
                laws.append(GroupLaw.of(chosen.mT @ slopes[..., None], chosen[:, :, rows]))
            self._draw_scale(group, laws)
        for (blocks, _), (sd, joint, slopes) in zip(self.parts, in_prior_units(), strict=True):
            blocks.own = (sd * draw_normal(self.rng, joint, slopes)).reshape(blocks.own.shape)

    def _draw_regressions(self, number: int) -> None:
        """Draw all but the weights and the factors."""
        if number % REFRESH == 0:
            self._integrate()
        self._draw_relations(number)
        if self.spec.own.any():
            self._draw_own(number % len(self.spec.own))
        for blocks in self.all_blocks:
            blocks.draw_covariance()
        for group in self.turns[number % len(self.turns)]:
            self._draw_shared_scale(group)
        for blocks in self.all_blocks:
            blocks.draw_shared()

    def _split(self, coefficients: Array) -> tuple[Array, Array]:
        """Return those of the shared regressors, over their scales, and of standardised factors.

        The first include what the regressors do through the factors.
        """
        direct, loadings = np.split(coefficients, [self.shared.shape[2]], axis=1)
        if self.factors is None:
            return direct, loadings
        loadings = self.factors.root[:, 0] @ loadings
        return direct + self.factors.white_shared[:, 0] @ loadings, loadings

    def _shocks(self) -> Array:
        """Return them by time and series, given the factors."""
        fitted = np.concatenate([self._scaled_shared(), self.factor_values], axis=2)
        return self._gathered(Blocks.shocks) - fitted @ self._gathered(lambda x: x.white_shared)

    def _coefficients(self) -> tuple[Array, Array]:
        """Return those of the shared regressors and of standardised factors."""
        slopes, loadings = self._split(self._gathered(lambda x: x.white_shared @ x.root))
        return slopes * self._shared_scales()[..., None], loadings

    def _dynamics(self) -> tuple[Array, Array, Array]:
        """Return Pi, the slopes of the lags and averages, and ``whiten``, for all series."""
        spec, size, from_levels = self.spec, self.n_series, self.relations.from_levels
        pi, whiten = np.zeros((2, self.count, size, size))
        for (blocks, series), rows in zip(self.parts, self.rows_of_parts, strict=True):
            within = slice(None), series[..., None], series[:, None]
            pi[within] = from_levels[series[..., None], rows[:, None]] @ blocks.effect
            whiten[within] = blocks.whiten
        slopes = self._gathered(lambda x: x.own.mT)[..., None]
        if spec.system.lags.full:
            own = slopes * np.eye(size)
            slopes = spec.to_lags @ self._coefficients()[0]
            slopes = slopes.reshape(self.count, -1, size, size)
            slopes[:, spec.system.lags.order :] += own
        return pi * spec.scale[:, None], slopes, whiten
