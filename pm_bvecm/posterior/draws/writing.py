"""From a sampler's results to ArviZ data."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy  # stats loads on first use
import xarray as xr

from map_em.arrays import Array
from map_em.parallel import single_threaded_blas, thread_map
from pm_bvecm.posterior.diagnostics import watched
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.posterior.draws.fingerprints import fingerprints
from pm_bvecm.posterior.draws.groups import Model, Posterior
from pm_bvecm.posterior.draws.reading import draws_from
from pm_bvecm.posterior.draws.variables import (
    CELLS,
    LATENT,
    LEAD,
    MEAN_DRIFT,
    PRIOR,
    SCALES,
    SHOCK_ORDER,
    variables_of,
)
from pm_bvecm.posterior.errors.choice import warn_of_sticky_series, warn_of_vanishing_shocks
from pm_bvecm.posterior.errors.model import Variables
from pm_bvecm.posterior.gibbs import units
from pm_bvecm.posterior.gibbs.keeping import stride_of_cells
from pm_bvecm.posterior.gibbs.short_run import DRIFT, ShortRun
from pm_bvecm.posterior.normals import Rng
from pm_bvecm.posterior.predictive import BUDGET, Predictive, kept_draws
from pm_bvecm.posterior.priors import Priors
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.storage.groups import dataset
from pm_bvecm.support import dims, labels
from pm_bvecm.support.compat import Inference, container

#: These only report on other variables, or are not identified: factors may rotate freely.
UNMONITORED = ("lag_size", "half_life", "cov", "variance", "factor_loadings", *SCALES)


@dataclass(frozen=True)
class Results:
    """What a sampler drew of a ``model`` of a fit.

    ``values`` are in the data's units, and shaped (chain, draw, ...). ``coords`` label all their
    dimensions. ``free_variables`` are those of the model's twin in PyMC, if it has one, and
    ``free_priors`` are SciPy's laws for some of them.
    """

    record: Record
    spec: ShortRun
    model: Model
    values: dict[str, Array]
    coords: dict[str, Any]
    free_variables: Variables = field(default_factory=dict)
    free_priors: dict[str, Any] = field(default_factory=dict)
    is_prior: bool = False

    def posterior(self) -> Posterior:
        """Return the group "posterior", as yet without attributes."""
        variables = labelled(
            self.values, {**variables_of(self.spec), **self.free_variables}, self.coords
        )
        return Posterior(variables, self.model, self.spec.errors)

    def monitored(self) -> list[Array]:
        """Return the draws whose convergence is checked, each (chain, draw, entry)."""
        names = variables_of(self.spec).keys() - {*UNMONITORED, *self.spec.law.unmonitored}
        return [watched(self.values[name]) for name in names & self.values.keys()]

    def to_inference_data(
        self,
        posterior: xr.Dataset,
        priors: Priors,
        *,
        started: float,
        predictive_rng: Rng | None,
        **other_groups: xr.Dataset,
    ) -> Inference:
        """Add what every result has to its ``posterior``. Predictive groups need a generator."""
        spec, groups = self.spec, other_groups
        warn_of_sticky_series(self.record.series[spec.misfitted])
        if spec.law.by_series:  # as a coordinate, it would break az.summary
            posterior.attrs[SHOCK_ORDER] = spec.shock_places
        if latent := self._latent():
            groups[LATENT] = latent
        if spec.law.cells and not self.is_prior:
            groups[CELLS] = self._cells()
            volatility = self.values["own_volatility"].mean(axis=(0, 1))
            warn_of_vanishing_shocks(self.record.series.to_numpy(), volatility)
        if predictive_rng is not None and (log_prior := self._log_prior(posterior)):
            groups["log_prior"] = log_prior
        if predictive_rng is not None and self.record.all_rows.is_complete:
            parts = [posterior, *(groups[name] for name in (LATENT, CELLS) if name in groups)]
            merged = xr.merge(parts, join="inner", combine_attrs="override")
            draws = draws_from(self.record, Posterior(merged, self.model, spec.errors))
            groups |= predictive_groups(self.record, draws, self.coords, predictive_rng)
        posterior.attrs |= {
            "model": self.model.value,
            "errors": spec.errors,
            "priors": repr(priors),
            MEAN_DRIFT: priors.mean_drift,
            "seconds": time.perf_counter() - started,
            **fingerprints(self.record),
        }
        return container(
            {PRIOR if self.is_prior else "posterior": posterior, **groups}, {"errors": spec.errors}
        )

    def _log_prior(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return that of the parameters whose prior depends on no other parameter.

        Those are the ones to scale in a check of sensitivity (Kallioinen and others, 2024).
        """
        scales = self.spec.log_scales
        numbers = {**units.scale_numbers(self.spec), "drift_scale": np.array(DRIFT)}
        laws = {
            name: scipy.stats.lognorm(scales.sd[number], scale=np.exp(scales.mean[number]))
            for name, number in numbers.items()
        }
        laws |= self.spec.law.priors() | self.free_priors
        laws = {name: law for name, law in laws.items() if name in posterior}
        return xr.Dataset(
            {
                name: posterior[name].copy(data=law.logpdf(posterior[name]))
                for name, law in laws.items()
            }
        )

    def _latent(self) -> xr.Dataset:
        """Return the law's paths, and any levels."""
        sample = self.record.all_rows
        paths = labelled(self.values, self.spec.law.paths, self.coords)
        if sample.is_complete:
            return paths
        return latent_levels(sample, self.values["latent_levels"], self.coords).assign(paths)

    def _cells(self) -> xr.Dataset:
        """Return the law's cells. The Gibbs sampler may have kept them for only some draws."""
        chains, draws = (self.coords[dim] for dim in LEAD)
        if self.values[next(iter(self.spec.law.cells))].shape[1] < len(draws):
            draws = draws[:: stride_of_cells(self.spec, len(chains), len(draws))]
        return labelled(self.values, self.spec.law.cells, self.coords | {dims.DRAW: draws})


def labelled(
    values: Mapping[str, Array], variables: Variables, coords: dict[str, Any]
) -> xr.Dataset:
    """Return a group with those of the ``variables`` that have ``values`` (chain, draw, ...)."""
    drawn = {
        name: ((*LEAD, *own_dims), values[name])
        for name, own_dims in variables.items()
        if name in values and values[name].size  # ArviZ refuses an empty variable
    }
    return dataset(drawn, coords)


def latent_levels(sample: Sample, cells: Array, coords: dict[str, Any]) -> xr.Dataset:
    """Return the levels with these ``cells``: of all series, or if many, of those with gaps."""
    chains, draws, _ = cells.shape
    kept = sample.unobserved.any(axis=0) | (chains * draws * sample.panel.size <= BUDGET)
    levels = np.tile(sample.panel[:, kept], (chains, draws, 1, 1))
    levels[..., sample.unobserved[:, kept]] = cells
    own_labels = {
        dims.TIME: labels.storable(sample.levels.index),
        dims.SERIES: coords[dims.SERIES][kept],
    }
    return dataset({"levels": ((*LEAD, dims.TIME, dims.SERIES), levels)}, coords | own_labels)


def predictive_groups(
    record: Record, draws: Draws, coords: dict[str, Any], rng: Rng
) -> dict[str, xr.Dataset]:
    """Return the log-likelihood of the changes, and their replications one row ahead."""
    n_chains, n_draws = (len(draws.labels[dim]) for dim in LEAD)
    changes = np.diff(draws.sample.panel, axis=0)[-draws.n_obs :]
    n_obs, n_series = changes.shape
    store = Predictive(changes, n_chains, n_draws)
    rngs = rng.spawn(n_chains)
    columns = max(n_obs, n_series) if store.whole else n_obs

    def fill(chain: int) -> None:
        for places, batch in draws[chain * n_draws : (chain + 1) * n_draws].batches(columns):
            residuals = batch.residuals(n_obs)
            logp = batch.errors.logp_by_series if store.whole else batch.errors.logp
            store.log_likelihood[chain, places] = logp(residuals)
            chosen, slots = kept_draws(places.start, len(batch), store.stride)
            fresh = batch.errors[chosen].replicate(rngs[chain], n_obs)
            store.replicated[chain, slots] = changes - residuals[chosen] + fresh

    with single_threaded_blas():
        list(thread_map(fill, range(n_chains), record.settings.options.threads))
    return store.groups(coords | draws.labels)
