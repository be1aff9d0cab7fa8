"""`Draws`: a posterior of the VECM as plain arrays, with the sample that it explains."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from map_em.arrays import Array, least_squares
from map_em.vecm.dynamics import Dynamics, LagOperator, LawOfMotion, State
from map_em.vecm.factor_dynamics import FactorDynamics
from map_em.vecm.loadings import Vecm
from map_em.vecm.residuals import residuals
from map_em.vecm.stacked import Stacked
from map_em.vecm.system import running_averages
from map_em.vecm.terms import Terms
from pm_bvecm.data.averaging import trailing_means
from pm_bvecm.posterior.draws.slots import Relations, one_for_each_column
from pm_bvecm.posterior.errors.covariance import Covariance
from pm_bvecm.posterior.errors.followers import FollowerErrors
from pm_bvecm.posterior.errors.model import ErrorModel
from pm_bvecm.posterior.normals import Rng
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support import memory

#: The values in the working arrays of one batch of draws.
BATCH_VALUES = 500_000
OF_THE_PRIOR = "They are of the prior, which has seen only the data's scale."
RANK_AVERAGED = "The draws average over the rank."
RANK_FIXED = "The rank and each relation's series are held at the fit's."


def _projected(errors: Array, dynamics: Dynamics, law: ErrorModel) -> Array:
    """Return ``alpha (alpha' Sigma^-1 alpha)^+ alpha' Sigma^-1 e`` for each row e of the errors."""
    loadings = dynamics.alpha.mT
    if not loadings.size:
        return np.zeros(errors.shape)
    white = law.decorrelated(loadings)
    lengths = np.linalg.norm(white, axis=2, keepdims=True) + 1e-300
    to_shifts = np.linalg.pinv(white / lengths, rtol=1e-9)
    return law.decorrelated(errors) @ to_shifts @ (loadings / lengths)


@dataclass(frozen=True, eq=False, kw_only=True)
class Draws(Stacked):
    """The model ``dy[t] = dynamics + alpha inside' d[t-1] + outside' z[t] + e[t]``, by draw.

    Attributes
    ----------
    dynamics, errors
        The law of motion, and the law of e.
    inside, outside
        The coefficients of the terms d in the relations (draw, term, relation), and of the
        unrestricted terms z (draw, term, series).
    sample, latent
        The data, and the levels of its unobserved cells (draw, cell), sorted by row.
    rank_is_fixed
        Whether the relations are the fit's. Otherwise only ``alpha beta'`` has a meaning.
    mean_drift
        How fast forecasts let the means move, as in `Priors`.
    is_prior
        Whether the draws are of the prior alone.
    labels
        Those of the chains and of the draws in each, for results of all the draws.
    """

    dynamics: LawOfMotion
    errors: ErrorModel
    inside: Array
    outside: Array
    sample: Sample
    latent: Array
    rank_is_fixed: bool
    mean_drift: float = 0.0
    is_prior: bool = False
    labels: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def at_estimates(cls, record: Record) -> "Draws":
        """Take a fit's point estimates as a single draw, on the rows that were fitted."""
        vecm = record.vecm
        errors = residuals(record.system, record.vecm)
        return cls(
            dynamics=Dynamics(vecm.alpha[None], vecm.beta[None], LagOperator.of(vecm.gamma[None])),
            errors=ErrorModel(Covariance.full((errors.T @ errors)[None] / len(errors))),
            inside=vecm.inside[None],
            outside=vecm.outside[None],
            sample=record.fitted,
            latent=np.empty((1, 0)),
            rank_is_fixed=True,
        )

    def __len__(self) -> int:
        return len(self.dynamics)

    @property
    def conditioning_note(self) -> str:
        """What the draws take as known, as a sentence for results to carry."""
        rank = RANK_FIXED if self.rank_is_fixed else RANK_AVERAGED
        return f"{rank} {OF_THE_PRIOR}" if self.is_prior else rank

    @property
    def explained_rows(self) -> Array:
        """The sample's rows whose changes the model explains."""
        return self.sample.explained_rows(self.dynamics.lags.order)

    @property
    def n_obs(self) -> int:
        """Their number."""
        return len(self.explained_rows)

    def thinned(self, count: int) -> "Draws":
        """Return evenly spaced draws: all, or at least ``count``."""
        return self[:: max(len(self) // count, 1)]

    @property
    def matrices(self) -> Dynamics:
        """The dynamics with their alpha and beta, which draws have once they are `written_out`."""
        assert isinstance(self.dynamics, Dynamics)
        return self.dynamics

    def relations(self, vecm: Vecm) -> Relations:
        """Return those of draws with factors. Held ones are laid out like the fit's ``vecm``."""
        assert isinstance(self.dynamics, FactorDynamics)
        if not self.rank_is_fixed:
            return one_for_each_column(self.dynamics.pi(), self.inside.mT)
        assert vecm.factors is not None
        alpha, beta = self.dynamics.relations(vecm.factors, vecm.pivots)
        inside = np.empty((len(self), 0, alpha.shape[2]))
        if self.inside.size:
            unit = np.sqrt(self.errors.covariance.variances().mean(axis=0))
            inside = self.inside / unit @ np.linalg.pinv(alpha / unit[:, None]).mT
        return Relations(alpha, beta, inside)

    def written_out(self, vecm: Vecm) -> "Draws":
        """Return the draws with whole matrices, in place of any factors."""
        if not isinstance(self.dynamics, FactorDynamics):
            return self
        n_matrices = 4 + 2 * self.dynamics.lags.order
        size = 8.0 * len(self) * n_matrices * self.dynamics.n_series**2
        memory.require(size, "Writing out the relations", "Pass a posterior with fewer draws.")
        alpha, beta, inside = self.relations(vecm)
        return replace(
            self, dynamics=Dynamics(alpha, beta, self.dynamics.full_lags()), inside=inside
        )

    def mean(self) -> "Draws":
        """Return the mean coefficients and covariance of held relations, as a single draw.

        The mean of a product is not that of the means, and large levels turn the difference into a
        drift. So the unrestricted terms are fitted again, by least squares.
        """
        assert self.rank_is_fixed
        dynamics, lags = self.matrices, self.dynamics.lags

        def average(values: Array) -> Array:
            return np.asarray(values.mean(axis=0, keepdims=True))

        mean_lags = replace(lags, slopes=average(lags.slopes))
        mean = replace(
            self,
            dynamics=Dynamics(average(dynamics.alpha), average(dynamics.beta), mean_lags),
            errors=ErrorModel(Covariance.full(average(self.errors.covariance.matrix()))),
            inside=average(self.inside),
            outside=average(self.outside),
            latent=average(self.latent),
        )
        terms = self.sample.terms.outside(self.explained_rows)
        return replace(
            mean, outside=mean.outside + least_squares(terms, mean.residuals(self.n_obs)[0])
        )

    def batches(self, columns: int) -> Iterator[tuple[slice, "Draws"]]:
        """Split the draws, for work on ``columns`` vectors of series at a time."""
        own_values = len(self.sample) * len(self.sample.gappy_series)
        size = max(1, BATCH_VALUES // (self.dynamics.n_series * columns + own_values))
        for first in range(0, len(self), size):
            places = slice(first, first + size)
            yield places, self[places]

    def panels(self) -> Array:
        """Return the levels (draw, row, series). For a complete sample, one panel serves all."""
        if self.sample.is_complete:
            return self.sample.panel[None]
        return self.sample.completed_by(self.latent)

    def published(self, count: int, futures: Array, spans: Array | int | None = None) -> Array:
        """Return the last ``count`` rows and then the ``futures``, each (draw, row, series).

        Each series is averaged over its last rows, as many as its values are or else ``spans``.
        """
        spans = self.sample.spans if spans is None else spans
        first = max(len(self.sample) - count - int(np.max(spans)) + 1, 0)
        levels = np.concatenate([self.sample.completed_by(self.latent, first), futures], axis=1)
        return trailing_means(levels, spans)[:, levels.shape[1] - count - futures.shape[1] :]

    def states(self, count: int, end: int | None = None, weights: Array | None = None) -> State:
        """Return the state after each of the last ``count`` rows before ``end``, as its columns.

        With ``weights`` (row, sum), the columns are weighted sums of those.
        """
        sample, lags, gappy = self.sample, self.dynamics.lags, self.sample.gappy_series

        def parts_of(panels: Array, averages: Array | None) -> list[Array]:
            """Take levels (draw, row, series), and averages with a first axis for the spans."""
            levels = panels[:, :end][:, -count - lags.order :].mT
            changes = np.diff(levels)
            parts = [levels[..., -count:]]
            parts += [changes[..., first : first + count] for first in reversed(range(lags.order))]
            if averages is not None:
                parts += [average[:, :end][:, -count:].mT for average in averages]
            return parts if weights is None else [part @ weights for part in parts]

        parts = parts_of(sample.panel[None], sample.averages[:, None] if lags.is_long else None)
        if len(gappy):  # only these series differ between the draws
            parts = [part.repeat(len(self), axis=0) for part in parts]
            for part, own in zip(parts, parts_of(*self._of_gappy_series()), strict=True):
                part[:, gappy] = own
        return State(parts[0], parts[1:])

    def _of_gappy_series(self) -> tuple[Array, Array | None]:
        """Return their levels (draw, row, series), and any `Sample.averages` of their changes."""
        sample, gappy = self.sample, self.sample.gappy_series
        panels = np.tile(sample.panel[:, gappy], (len(self), 1, 1))
        panels[:, sample.unobserved[:, gappy]] = self.latent
        if not self.dynamics.lags.is_long:
            return panels, None
        changes = np.diff(panels, axis=1).swapaxes(0, 1)
        return panels, running_averages(changes, sample.drift[gappy]).swapaxes(1, 2)

    def forcing(self, terms: Terms, rows: Array) -> Array:
        """Return what the ``terms`` add to the changes of some ``rows``, (draw, series, row)."""
        return self._effect_of(terms.inside(rows), terms.outside(rows))

    def _effect_of(self, inside: Array, outside: Array) -> Array:
        return (outside @ self.outside).mT + self.dynamics.pull((inside @ self.inside).mT)

    def residuals(self, count: int, end: int | None = None) -> Array:
        """Return the errors of the last ``count`` rows before ``end``, (draw, row, series)."""
        levels, recent = self.states(count + 1, end)
        before = State(levels[..., :-1], [changes[..., :-1] for changes in recent])
        rows = np.arange(len(self.sample))[:end][-count:]
        expected = self.dynamics.expected_change(before) + self.forcing(self.sample.terms, rows)
        return (np.diff(levels, axis=2) - expected).mT

    def summed_residuals(self, weights: Array) -> Array:
        """Return sums (draw, sum, series) of the last rows' errors, with ``weights`` (row, sum).

        The errors are linear in the data, so summing those first spares most of the work.
        """
        count, terms = len(weights), self.sample.terms
        before = self.states(count, len(self.sample) - 1, weights)
        changes = self.states(count, weights=weights).levels - before.levels
        rows = self.explained_rows[-count:]
        forcing = self._effect_of(weights.T @ terms.inside(rows), weights.T @ terms.outside(rows))
        return (changes - self.dynamics.expected_change(before) - forcing).mT

    def along_loadings(self, errors: Array) -> Array:
        """Return the part of ``errors`` (draw, row, series) that shifts in the spreads could cause.

        That is their projection on alpha, by generalised least squares.
        """
        if isinstance(self.dynamics, FactorDynamics):
            assert isinstance(self.errors, FollowerErrors)
            dynamics = self.dynamics
            of_core = errors @ self.dynamics.to_core
            of_gaps = (errors - of_core @ dynamics.impact.mT) * (dynamics.speeds > 0)[:, None]
            return (
                of_gaps + _projected(of_core, dynamics.core, self.errors.core) @ dynamics.impact.mT
            )
        return _projected(errors, self.matrices, self.errors)

    def simulate(self, terms: Terms, errors: Array) -> Array:
        """Run on from the sample, with ``errors`` (draw, series, step) and ``terms`` that go on.

        Returns the levels, (draw, step, series).
        """
        rows = len(self.sample) + np.arange(errors.shape[2])
        forcing = errors + self.forcing(terms, rows)
        by_step = np.moveaxis(forcing, 2, 0)[..., None]
        return np.stack([x[..., 0] for x in self.dynamics.run(self.states(1), by_step)], axis=1)

    def filter_volatility(self, n_same: int, rng: Rng) -> "Draws":
        """Bring any volatility up to the sample's last row.

        It was drawn on a sample that has only the first ``n_same`` rows in common with this one.
        """
        errors, count = self.errors.rewound(n_same - self.dynamics.lags.order - 1, self.n_obs)
        draws = replace(self, errors=errors)
        if not count:
            return draws
        batches = (batch for _, batch in draws.batches(count))
        first, *others = (x.errors.filtered(x.residuals(count), rng) for x in batches)
        return replace(draws, errors=first.followed_by(others))
