"""The Gibbs sampler of the VECM, for all chains at once.

It alternates between the `Regressions` and what those take as given: the weights that volatility
and heavy tails give the shocks, the factors, and any unobserved cells.
"""

import itertools
from collections.abc import Callable, Iterator
from operator import methodcaller

import numpy as np

from map_em.arrays import Array
from map_em.parallel import available_threads, thread_map
from pm_bvecm.posterior.errors.row_scales import RowScales, exchange
from pm_bvecm.posterior.gibbs.blocks import Blocks
from pm_bvecm.posterior.gibbs.regressions import Regressions, Relations
from pm_bvecm.posterior.gibbs.short_run import EXTRA_FREEDOM, ShortRun
from pm_bvecm.posterior.gibbs.unobserved import redraw, shifted
from pm_bvecm.posterior.normals import Rng

#: The weights are drawn in each of this many first sweeps, however seldom they are later.
FIRST_SWEEPS = 20
#: With fewer values that have their own volatility, a sweep is mostly Python's work, which threads
#: cannot share.
WORTH_A_THREAD = 10_000


class Chains(Regressions):
    """They add the laws of the ``rows`` and of each series' own, and the ``shift`` of any gaps."""

    def __init__(self, spec: ShortRun, relations: Relations, count: int, rng: Rng) -> None:
        super().__init__(spec, relations, count, rng)
        n_rows = 0 if spec.gaps is None else len(spec.system.panel)
        self.shift = np.zeros((count, n_rows, self.n_series))
        shared = spec.shared.shape[1]
        before = self._gathered(lambda x: np.broadcast_to(np.arange(x.size), (*x.lead, x.size)))
        # This is the power of a factor on a shock's variance in its prior, times -2.
        freedom = 1 + EXTRA_FREEDOM + 2 * before + shared
        of_a_row = freedom.sum(axis=1) + shared * spec.n_factors
        self.rows = spec.law.row_sampler(self.n_series, of_a_row, rng)
        self.own_rows = None
        if spec.law.by_series:
            self.own_rows = RowScales(1, freedom.ravel() + spec.n_factors, rng, volatile=True)

    def _draw_own_weights(self, own_rows: RowScales, tuning: bool) -> None:
        distances = (self._shocks() ** 2).mT * self.row_weights[:, None]
        squares = self._gathered(lambda x: x.prior_squares() + (x.white_shared**2).sum(axis=2))
        weights, factors = own_rows.draw(distances.reshape(-1, self.n_obs), squares.ravel(), tuning)
        self.own_weights = weights.reshape(distances.shape).mT
        for blocks, series in self.parts:
            blocks.rescale(np.sqrt(factors).reshape(self.count, -1)[:, series])

    def _draw_rows(self, tuning: bool) -> None:
        """Draw each row's weight with its factors integrated out, and then the factors."""
        white, count = self._gathered(lambda x: x.white_shared), self.spec.n_factors
        slopes, loadings = self._split(white)
        scaled = self.shared * self._shared_scales()[:, None]
        errors = self._gathered(Blocks.shocks) - scaled @ slopes
        weighted, factor = errors * self.own_weights, np.ones((self.count, 1, 1))
        distances = np.vecdot(errors, weighted)
        squares = self._gathered(Blocks.prior_squares).sum(axis=1)
        squares += (white[:, : scaled.shape[2]] ** 2).sum(axis=(1, 2))
        if self.factors is not None:
            pairs = (loadings[:, None] * loadings[:, :, None]).reshape(self.count, count**2, -1)
            inner = (self.own_weights @ pairs.mT).reshape(self.count, -1, count, count)
            spread = np.linalg.inv(np.linalg.cholesky(inner + np.eye(count)))
            scores = np.vecdot(spread, (weighted @ loadings.mT)[:, :, None])
            distances -= np.vecdot(scores, scores)
            squares += (self.factors.white_shared**2).sum(axis=(1, 2, 3))
        if self.rows is not None:
            self.row_weights, variance_factor = self.rows.draw(distances, squares, tuning)
            factor = np.sqrt(variance_factor)[:, None, None]
            for blocks, _ in self.parts:  # the loadings grow with the errors
                blocks.rescale(factor)
                blocks.white_shared[:, :, scaled.shape[2] :] *= factor[..., None]
        if self.factors is not None:
            self.factors.white_shared = self.factors.white_shared / factor[..., None]
            noise = self.rng.standard_normal(scores.shape) / np.sqrt(self.row_weights)[..., None]
            values = np.vecdot(spread.mT, (scores / factor + noise)[:, :, None])
            values += scaled @ self.factors.white_shared[:, 0]
            self.factor_values = values @ self.factors.root[:, 0]
        elif isinstance(self.rows, RowScales) and self.own_rows is not None:
            # Without factors, nothing tells the common volatility from the series' own.
            factor = exchange(self.rows, self.own_rows, self.rng)
            self.row_weights = self.row_weights / factor
            self.own_weights = self.own_weights * factor[..., None]

    def _draw_unobserved(self) -> None:
        """Draw them at given standardised factors, and hand the blocks the data that they make."""
        spec, lags = self.spec, self.spec.system.lags
        groups = [one for _, series in self.parts for one in series]
        weights = self.own_weights * self.row_weights[..., None]
        redraw(self.rng, spec, self.shift, groups, self._dynamics(), self._shocks(), weights)
        changes, past = shifted(self.shift, lags.order, spec.long)
        past, shared = past[:, :, :-1], self.shared
        if lags.full:
            shared = (
                spec.shared + past.swapaxes(1, 2).reshape(self.count, self.n_obs, -1) @ spec.to_lags
            )
        if self.factors is not None:
            moved = (shared - self.shared) * self._shared_scales()[:, None]
            self.factor_values += moved @ self.factors.white_shared[:, 0] @ self.factors.root[:, 0]
        levels = self.shift[:, lags.order : -1] * spec.scale @ self.relations.from_levels
        own = spec.lagged + past[:, spec.own_groups - 1]
        self._load(self.relations.regressors + levels, own, spec.changes + changes, shared)

    def _state(self) -> dict[str, Array]:
        spec = self.spec
        slopes, loadings = self._coefficients()
        root = np.zeros((self.count, len(spec.core), len(spec.core)))
        for blocks, series in self.parts[: len(self.numbers)]:
            places = np.searchsorted(spec.core, series)
            root[:, places[..., None], places[:, None]] = blocks.root
        variance = self._gathered(lambda x: np.diagonal(x.root, 0, 2, 3) ** 2)[:, spec.outer]
        state = {
            **self.relations.state(),
            "scales": np.exp(self.log_scales),
            "slopes": slopes,
            "own": self._gathered(lambda x: x.own.mT),
            "root": root,
            "variance": variance,
            "factor_loadings": loadings.mT,
            **({} if self.rows is None else self.rows.state),
        }
        if spec.gaps is not None:
            levels = spec.system.panel + self.shift * spec.scale
            state["latent_levels"] = levels[:, spec.gaps.unobserved]
        if self.factors is not None:
            state["factor_root"] = self.factors.root[:, 0]
            state["factor_means"] = self.factors.white_shared[:, 0]
        if self.own_rows is not None:
            own = {
                k: x.reshape(self.count, -1, *x.shape[1:]) for k, x in self.own_rows.state.items()
            }
            path = own.pop("volatility")
            state |= {f"own_{name}": values for name, values in own.items()}
            state |= {"own_volatility_last": path[..., -1], "own_volatility_peak": path.max(axis=2)}
            state |= {
                "own_volatility": path.mT,
                "row_weight": self.row_weights * state["volatility"] ** 2,
            }
            if self.factors is not None:
                values = self.factor_values @ self.factors.whiten[:, 0]
                values -= self.shared * self._shared_scales()[:, None] @ state["factor_means"]
                state["factor_values"] = values * np.sqrt(self.row_weights)[..., None]
        return state

    def sweep(self, number: int, tune: int, rows_every: int = 1) -> dict[str, Array]:
        """Make the sweep with that ``number``, and return the state unless it is still tuning.

        The weights, the factors and the unobserved cells are drawn once in ``rows_every`` sweeps.
        """
        weighted = self.rows is not None or self.factors is not None
        self._draw_regressions(number)
        if (weighted or self.shift.size) and (number < FIRST_SWEEPS or not number % rows_every):
            if self.own_rows is not None:
                self._draw_own_weights(self.own_rows, number < tune)
            if weighted:
                self._draw_rows(number < tune)
            if self.shift.size:
                self._draw_unobserved()
            self._weigh()
        return self._state() if number >= tune else {}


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
    if chains > 1 and spec.law.by_series and spec.system.changes.size >= WORTH_A_THREAD:
        counts, rngs = [chains - chains // 2, chains // 2], rng.spawn(2)
    teams = [Chains(spec, relations(n, x), n, x) for n, x in zip(counts, rngs, strict=True)]
    threads = threads or available_threads()
    for number in itertools.count():
        parts = list(thread_map(methodcaller("sweep", number, tune, rows_every), teams, threads))
        if number >= tune:
            yield {name: np.concatenate([one[name] for one in parts]) for name in parts[0]}
