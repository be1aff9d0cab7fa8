"""MAP-EM beside the posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.errors import InputError
from map_em.spike_slab.prior import inclusion
from pm_bvecm.posterior.draws.fingerprints import fingerprints
from pm_bvecm.posterior.draws.groups import SPIKE_SLAB, in_order, posterior_in
from pm_bvecm.posterior.ranks import rank_posterior
from pm_bvecm.posterior.spike_slab.recorder import count_relations
from pm_bvecm.posterior.spike_slab.sampling import CONDITIONAL
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates
from pm_bvecm.support.compat import groups_of
from pm_bvecm.support.dims import BASIS, CHAIN, DRAW, EQUATION
from pm_bvecm.support.text import table
from pm_bvecm.views.layout import Summary

LISTED_FROM = 0.05
SHOWN = 20
INDEPENDENT = (
    "The spike-and-slab model takes the errors as independent, so it can miss a relation among "
    "series whose shocks are highly correlated. The fit's relations and loadings allow for that."
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found.

    Attributes
    ----------
    coefficients
        The entries of R that the EM left non-zero or whose inclusion probability exceeds 0.05: the
        EM's value and p*, and the posterior mean, central 90% interval and inclusion probability.
        The interval is NaN for an equation whose draws were not kept.
    ranks
        The share at each number of independent relations: of the fit (for Algorithm 2, of its runs)
        and of the posterior draws.
    seconds
        The time that each took.
    rank_posterior
        The probability of each rank, which depends on no basis, as from `Fit.rank_posterior`.
    """

    coefficients: pd.DataFrame
    ranks: pd.DataFrame
    seconds: pd.Series
    rank_posterior: pd.Series

    def all_ranks(self) -> pd.DataFrame:
        """Return `ranks` beside `rank_posterior`, without the ranks that none of them supports."""
        both = self.ranks.join(self.rank_posterior.rename("rank posterior"), how="outer").fillna(0)
        return both[(both >= 0.0005).any(axis=1)]

    def summary(self) -> Summary:
        """Describe the comparison in words and tables."""
        rows, notes = self.coefficients, self.rank_posterior.attrs
        by_em = rows["map_inclusion"] > 0.5
        by_draws = rows["inclusion"] > 0.5
        inside = rows["map"].between(rows["low"], rows["high"])
        error = max(np.ceil(1000 * max(notes.get("standard_error", [0]))), 1) / 1000
        blocks = [
            f"In the slab: {by_em.sum()} coefficients by MAP-EM, {by_draws.sum()} by the "
            f"posterior, {(by_em & by_draws).sum()} by both. {inside.sum()} of "
            f"{rows['low'].notna().sum()} MAP values lie in their 90% interval.",
            table(rows.head(SHOWN), 4) if len(rows) else "",
            f"Share at each rank:\n{table(self.all_ranks())}\n{CONDITIONAL}\n"
            f"The rank posterior is not. {notes.get('note', '')} Its Monte Carlo error is at most "
            f"{error:.3f}.",
            INDEPENDENT if np.diff(self.ranks.idxmax())[0] < 0 else "",
            "Seconds: " + ", ".join(f"{name} {value:.2f}" for name, value in self.seconds.items()),
        ]
        return Summary("\n\n".join(filter(None, blocks)))

    def __repr__(self) -> str:
        return str(self.summary())


def compare(fit: Any, idata: Any, *, ranks: pd.Series | None = None) -> Comparison:
    """Set the MAP-EM estimates beside the spike-and-slab posterior.

    Parameters
    ----------
    fit
        A `Fit`.
    idata
        The result of its `Fit.sample`, or of sampling its `build_model`.
    ranks
        A result of its `Fit.rank_posterior`. By default that is called.

    Returns
    -------
    Comparison
        With ``coefficients`` (entries of R, in the model's scaled units), ``ranks``,
        ``rank_posterior``, ``seconds`` and ``summary()``.

    See Also
    --------
    find_map, plots.comparison

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> bv.compare(fit, fit.sample()).ranks.idxmax().tolist()
    [1, 1]
    """
    record = Record.of(fit)
    ours = fingerprints(record)["fit"]
    if ranks is not None and not (
        isinstance(ranks, pd.Series) and ranks.attrs.get("fit", ours) == ours
    ):
        raise InputError("ranks must be the result of this fit's rank_posterior().")
    posterior, summary = _summarised(idata, record)
    mode = record.mode
    probability = summary["inclusion"].to_numpy()
    rows, columns = np.nonzero((mode.coefficients != 0) | (probability > LISTED_FROM))
    equations = summary.indexes[EQUATION][columns]
    stored = posterior.indexes[EQUATION].get_indexer(equations)
    draws = posterior["R"].to_numpy()[:, :, rows[stored >= 0], stored[stored >= 0]]
    bounds = np.full((2, len(rows)), np.nan)
    if draws.size:
        bounds[:, stored >= 0] = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    values = mode.coefficients[rows, columns]
    slab_rate = record.settings.options.slab_rate
    coefficients = pd.DataFrame(
        {
            "map": values,
            "mean": summary["R_mean"].to_numpy()[rows, columns],
            "low": bounds[0],
            "high": bounds[1],
            "map_inclusion": inclusion(
                values, mode.theta[columns], mode.spike_rate[columns], slab_rate
            ),
            "inclusion": probability[rows, columns],
        },
        pd.MultiIndex.from_arrays(
            [equations, summary.indexes[BASIS][rows]], names=[EQUATION, BASIS]
        ),
    )
    found = {
        record.settings.method: [record.rank] if record.rank_draws is None else record.rank_draws,
        "posterior": posterior["n_relations"].to_numpy().ravel(),
    }
    shares = {name: pd.Series(one).value_counts(normalize=True) for name, one in found.items()}
    seconds = posterior.attrs.get("seconds", posterior.attrs.get("sampling_time", np.nan))
    return Comparison(
        coefficients.sort_values("inclusion", ascending=False, kind="stable"),
        pd.DataFrame(shares).fillna(0).sort_index().rename_axis("rank"),
        pd.Series({"MAP-EM": record.seconds, posterior.attrs.get("sampler", "PyMC"): seconds}),
        rank_posterior(record) if ranks is None else ranks,
    )


def _summarised(idata: Any, record: Record) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the draws and their means, adding what `Fit.sample` has and ``pm.sample`` has not."""
    posterior = posterior_in(idata, SPIKE_SLAB, record).variables
    summary = groups_of(idata).get("posterior_summary")
    if summary is not None:
        return posterior, in_order(summary, coordinates(record))
    if "inclusion" not in posterior:
        raise InputError("The posterior lacks inclusion. Pass all of it.")
    values, chances = (posterior[name].to_numpy() for name in ("R", "inclusion"))
    counts = [count_relations(*chain)[1] for chain in zip(values, chances > 0.5, strict=True)]
    means = posterior[["R", "inclusion"]].mean([CHAIN, DRAW]).rename(R="R_mean")
    return posterior.assign(n_relations=((CHAIN, DRAW), counts)), means
