"""MAP-EM beside the posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from map_em.spike_slab.prior import inclusion
from pm_bvecm.posterior.spike_slab.sampling import CONDITIONAL
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import posterior_groups
from pm_bvecm.summary import Summary
from pm_bvecm.support.dims import BASIS, EQUATION
from pm_bvecm.support.text import table

LISTED_FROM = 0.05
SHOWN = 20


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
    """

    coefficients: pd.DataFrame
    ranks: pd.DataFrame
    seconds: pd.Series

    def summary(self) -> Summary:
        """Describe the comparison in words and tables."""
        rows = self.coefficients
        by_em, by_draws = rows["map_inclusion"] > 0.5, rows["inclusion"] > 0.5
        inside = rows["map"].between(rows["low"], rows["high"])
        blocks = [
            f"In the slab: {by_em.sum()} coefficients by MAP-EM, {by_draws.sum()} by the "
            f"posterior, {(by_em & by_draws).sum()} by both. {inside.sum()} of "
            f"{rows['low'].notna().sum()} MAP values lie in their 90% interval.",
            table(rows.head(SHOWN), 4) if len(rows) else "",
            f"Share at each rank:\n{table(self.ranks)}\n{CONDITIONAL}",
            "Seconds: " + ", ".join(f"{name} {value:.2f}" for name, value in self.seconds.items()),
        ]
        return Summary("\n\n".join(filter(None, blocks)))

    def __repr__(self) -> str:
        return str(self.summary())


def compare(fit: Any, idata: Any) -> Comparison:
    """Set the MAP-EM estimates beside the spike-and-slab posterior.

    Parameters
    ----------
    fit
        A `Fit`.
    idata
        The result of its `Fit.sample`.

    Returns
    -------
    Comparison
        With ``coefficients`` (entries of R, in the model's scaled units), ``ranks``, ``seconds``
        and ``summary()``.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> bv.compare(fit, fit.sample()).ranks.idxmax().tolist()
    [1, 1]
    """
    record = Record.of(fit)
    groups = posterior_groups(record, idata, "posterior_summary", "fit.sample()")
    posterior, summary, mode = (
        groups["posterior"],
        groups["posterior_summary"],
        record.estimate.mode,
    )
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
    shares = {name: pd.Series(ranks).value_counts(normalize=True) for name, ranks in found.items()}
    return Comparison(
        coefficients.sort_values("inclusion", ascending=False, kind="stable"),
        pd.DataFrame(shares).fillna(0).sort_index().rename_axis("rank"),
        pd.Series(
            {"MAP-EM": record.seconds, posterior.attrs["sampler"]: posterior.attrs["seconds"]}
        ),
    )
