"""The Gibbs sampler of the VECM, for all chains at once.

It alternates between the `Regressions` and what those take as given: the weights that volatility
and heavy tails give the shocks, the factors, and any unobserved cells.
"""

import itertools
from collections.abc import Callable, Iterator
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.parallel import available_threads, thread_map
from pm_bvecm.posterior.errors.row_scales import RowScales, exchange
from pm_bvecm.posterior.gibbs.blocks import Blocks
from pm_bvecm.posterior.gibbs.keeping import is_turn_of_weights
from pm_bvecm.posterior.gibbs.regressions import Regressions, Relations
from pm_bvecm.posterior.gibbs.short_run import EXTRA_FREEDOM, ShortRun
from pm_bvecm.posterior.gibbs.unobserved import redraw, shifted
from pm_bvecm.posterior.normals import Rng

#: In a smaller panel a sweep is mostly Python's work, which threads cannot share. The first size is
#: for cells that each have their own weight.
WORTH_A_THREAD, SHARED_WORTH_A_THREAD = 3000, 30_000


class _FactorLaw(NamedTuple):
    """The standardised factors given each row's errors, at a weight of 1.

    They are ``root' (scores + noise)``, for standard normal noise. ``root`` is (chain, time or 1,
    factor, factor), and ``scores`` is (chain, time, factor).
    """

    root: Array
    scores: Array

    @classmethod
    def given(cls, errors: Array, own_weights: Array, loadings: Array) -> "_FactorLaw":
        """Take whitened errors (chain, time, series) and loadings (chain, factor, series)."""
        count, n_factors, n_series = loadings.shape
        products = (loadings[:, None] * loadings[:, :, None]).reshape(count, -1, n_series)
        precision = (own_weights @ products.mT).reshape(count, -1, n_factors, n_factors)
        root = np.linalg.inv(np.linalg.cholesky(precision + np.eye(n_factors)))
        slopes = (errors * own_weights) @ loadings.mT
        return cls(root, np.vecdot(root, slopes[:, :, None]))


class Chains(Regressions):
    """The regressions, and all that they take as given.

    Attributes
    ----------
    rows, own_rows
        The samplers of the weights that a row's shocks share, and of each series' own. Either is
        None if the law has no such weights.
    shift
        The standardised levels (chain, row, series) less the first guess. It is 0 where observed.
    """

    def __init__(self, spec: ShortRun, relations: Relations, count: int, rng: Rng) -> None:
        super().__init__(spec, relations, count, rng)
        n_rows = 0 if spec.gaps is None else len(spec.system.panel)
        self.shift = np.zeros((count, n_rows, self.n_series))

        # The priors have a factor on a shock's variance to the power of -freedom / 2.
        n_shared = spec.shared.shape[1]
        place_in_block = self._gathered(_places)
        freedom = 1 + EXTRA_FREEDOM + 2 * place_in_block + n_shared
        freedom_of_all = freedom.sum(axis=1) + n_shared * spec.n_factors
        self.rows = spec.law.row_sampler(self.n_series, freedom_of_all, rng)
        self.own_rows = None
        if spec.law.by_series:
            self.own_rows = RowScales(1, freedom.ravel() + spec.n_factors, rng, volatile=True)

    def sweep(self, number: int, tune: int, rows_every: int = 1) -> dict[str, Array]:
        """Make the sweep with that ``number``, and return the state unless it is still tuning.

        The weights, the factors and the unobserved cells are drawn once in ``rows_every`` sweeps.
        """
        tuning = number < tune
        self._draw_regressions(number)
        has_row_values = self.rows is not None or self.factors is not None
        has_gaps = self.spec.gaps is not None
        if is_turn_of_weights(number, tune, rows_every) and (has_row_values or has_gaps):
            if self.own_rows is not None:
                self._draw_own_weights(self.own_rows, tuning=tuning)
            if has_row_values:
                self._draw_rows(tuning=tuning)
            if has_gaps:
                self._draw_unobserved()
            self._weigh()
        return {} if tuning else self._state()

    def _draw_own_weights(self, own_rows: RowScales, *, tuning: bool) -> None:
        """Draw each series' own volatility and tails, and with them the size of its shock."""
        distances = (self._shocks() ** 2).mT * self.row_weights[:, None]
        prior_squares = self._gathered(
            lambda blocks: blocks.prior_squares() + (blocks.white_shared**2).sum(axis=2)
        )
        weights, variance_factors = own_rows.draw(
            distances.reshape(-1, self.n_obs), prior_squares.ravel(), tuning
        )
        self.own_weights = weights.reshape(distances.shape).mT
        size_factors = np.sqrt(variance_factors).reshape(self.count, self.n_series)
        for blocks, series in self.parts:
            blocks.rescale(size_factors[:, series])

    def _draw_rows(self, *, tuning: bool) -> None:
        """Draw each row's weight with its factors integrated out, and then the factors."""
        white = self._gathered(lambda blocks: blocks.white_shared)
        slopes, loadings = self._split(white)
        shared = self._scaled_shared()
        errors = self._gathered(Blocks.shocks) - shared @ slopes
        distances = np.vecdot(errors, errors * self.own_weights)
        prior_squares = self._gathered(Blocks.prior_squares).sum(axis=1)
        prior_squares += (white[:, : shared.shape[2]] ** 2).sum(axis=(1, 2))

        if self.factors is None:
            self._draw_row_weights(distances, prior_squares, tuning=tuning)
            self._exchange_volatility()
            return
        law = _FactorLaw.given(errors, self.own_weights, loadings)
        distances -= np.vecdot(law.scores, law.scores)
        prior_squares += (self.factors.white_shared**2).sum(axis=(1, 2, 3))
        size_factor = self._draw_row_weights(distances, prior_squares, tuning=tuning)

        self.factors.white_shared = self.factors.white_shared / size_factor[..., None]
        noise = self.rng.standard_normal(law.scores.shape) / np.sqrt(self.row_weights)[..., None]
        values = np.vecdot(law.root.mT, (law.scores / size_factor + noise)[:, :, None])
        values += shared @ self.factors.white_shared[:, 0]
        self.factor_values = values @ self.factors.root[:, 0]

    def _draw_row_weights(self, distances: Array, prior_squares: Array, *, tuning: bool) -> Array:
        """Draw them, and return the factor (chain, 1, 1) by which that has scaled all errors."""
        if self.rows is None:
            return np.ones((self.count, 1, 1))
        self.row_weights, variance_factor = self.rows.draw(distances, prior_squares, tuning)
        size_factor = np.sqrt(variance_factor)[:, None, None]
        for blocks, _ in self.parts:
            blocks.rescale(size_factor)
            # The factors' loadings grow with the errors.
            blocks.white_shared[:, :, self.shared.shape[2] :] *= size_factor[..., None]
        return size_factor

    def _exchange_volatility(self) -> None:
        """Without factors, only the priors tell the common volatility from the series' own."""
        if isinstance(self.rows, RowScales) and self.own_rows is not None:
            moved = exchange(self.rows, self.own_rows, self.rng)
            self.row_weights = self.row_weights / moved
            self.own_weights = self.own_weights * moved[..., None]

    def _draw_unobserved(self) -> None:
        """Draw them at given standardised factors, and hand the blocks the data that they make."""
        spec, lags = self.spec, self.spec.system.lags
        groups = [block for _, series in self.parts for block in series]
        weights = self.own_weights * self.row_weights[..., None]
        redraw(self.rng, spec, self.shift, groups, self._dynamics(), self._shocks(), weights)

        to_changes, to_past = shifted(self.shift, lags.order, long=spec.long)
        to_past = to_past[:, :, :-1]
        to_levels = self.shift[:, lags.order : -1] * spec.scale @ self.relations.from_levels
        shared = self.shared
        if lags.full:
            side_by_side = to_past.swapaxes(1, 2).reshape(self.count, self.n_obs, -1)
            shared = spec.shared + side_by_side @ spec.to_lags
        if self.factors is not None:  # their means move with the shared regressors
            moved = (shared - self.shared) * self._shared_scales()[:, None]
            self.factor_values += moved @ self.factors.white_shared[:, 0] @ self.factors.root[:, 0]
        self._load(
            regressors=self.relations.regressors + to_levels,
            lagged=spec.lagged + to_past[:, spec.own_groups - 1],
            changes=spec.changes + to_changes,
            shared=shared,
        )

    def _state(self) -> dict[str, Array]:
        """Return all that is kept of a draw, in standardised units and by chain."""
        spec = self.spec
        slopes, loadings = self._coefficients()
        variances = self._gathered(lambda blocks: np.diagonal(blocks.root, 0, 2, 3) ** 2)
        state = {
            **self.relations.state(),
            "scales": np.exp(self.log_scales),
            "slopes": slopes,
            "own": self._gathered(lambda blocks: blocks.own.mT),
            "root": self._core_root(),
            "variance": variances[:, spec.outer],
            "factor_loadings": loadings.mT,
        }
        if self.rows is not None:
            state |= self.rows.state
        if spec.gaps is not None:
            rows, series = np.nonzero(spec.gaps.unobserved)
            moves = self.shift[:, rows, series] * spec.scale[series]
            state["latent_levels"] = spec.system.panel[rows, series] + moves
        if self.factors is not None:
            state["factor_root"] = self.factors.root[:, 0]
            state["factor_means"] = self.factors.white_shared[:, 0]
        if self.own_rows is not None:
            state |= self._own_state(self.own_rows, common_volatility=state["volatility"])
        return state

    def _core_root(self) -> Array:
        """Return the root of the core's scale matrix, which is zero between blocks."""
        core = self.spec.core
        root = np.zeros((self.count, len(core), len(core)))
        for blocks, series in self.parts[: len(self.numbers)]:
            places = np.searchsorted(core, series)
            root[:, places[..., None], places[:, None]] = blocks.root
        return root

    def _own_state(self, own_rows: RowScales, *, common_volatility: Array) -> dict[str, Array]:
        """Return the variables of a law in which each series has its own volatility."""
        state = own_rows.state_by_series(self.count)
        state["row_weight"] = self.row_weights * common_volatility**2
        if self.factors is not None:
            means = self._scaled_shared() @ self.factors.white_shared[:, 0]
            surprises = self.factor_values @ self.factors.whiten[:, 0] - means
            state["factor_values"] = surprises * np.sqrt(self.row_weights)[..., None]
        return state


def _places(blocks: Blocks) -> Array:
    """Return each series' place in its block, (chain, block, series)."""
    return np.broadcast_to(np.arange(blocks.size), (*blocks.lead, blocks.size))


def states(
    spec: ShortRun,
    relations: Callable[[int, Rng], Relations],
    chains: int,
    rng: Rng,
    *,
    tune: int,
    rows_every: int,
    threads: int | None,
) -> Iterator[dict[str, Array]]:
    """Yield the state of all chains after each sweep beyond ``tune``, without end.

    A large model's chains run in two teams, on a thread each if there are two. The teams depend
    on the model alone, so the draws do not depend on the threads.
    """
    counts, rngs = [chains], [rng]
    worth_a_thread = WORTH_A_THREAD if spec.law.by_series else SHARED_WORTH_A_THREAD
    if chains > 1 and spec.system.changes.size >= worth_a_thread:
        counts = [chains - chains // 2, chains // 2]
        rngs = rng.spawn(2)
    teams = [Chains(spec, relations(n, x), n, x) for n, x in zip(counts, rngs, strict=True)]
    threads = threads or available_threads()
    for number in itertools.count():
        parts = list(thread_map(methodcaller("sweep", number, tune, rows_every), teams, threads))
        if number >= tune:
            yield {name: np.concatenate([one[name] for one in parts]) for name in parts[0]}
