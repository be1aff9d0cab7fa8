"""`Priors`: what is believed beforehand, in the terms that people think in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from map_em.errors import InputError


@dataclass(frozen=True)
class Priors:
    """The priors of `Fit.sample_joint`, of its views, and of `Fit.sample_relations`.

    All are proper. The defaults are weak, and take their units from the data.

    Attributes
    ----------
    half_life
        ``(shortest, longest)``: the rows that a spread takes to close half of a gap. This range
        gets about 90% of the prior. By default a held relation may have any speed, and a relation
        whose existence is in question is expected to close clearly faster than a random walk seems
        to.
    hedge_ratios
        For held relations: ``{series: (mean, standard deviation)}`` in the data's units, as
        `summarize_relations` reports them. For a series in several relations the key is
        ``(relation, series)``.
    hedge_ratio_scale
        For held relations: the standard deviation of the other weights, as a multiple of their
        relation's largest. Weights are compared by how much each series moves the spread.
    loading_scale
        Multiplies the standard deviation of the loadings, beyond what the half-life sets.
    spillover
        For held relations: the standard deviation, in standard errors, of a loading that the fit
        set to zero for a series outside the relation. A value such as 20 lets the data decide.
    lag_scale
        The standard deviation of a first lag's coefficient. By default each lag's is learnt.
    lag_decay
        Lag l has ``lag_scale / l ** lag_decay``, or else the typical value of its learnt scale
        falls like that. A Minnesota prior has about 0.2 and 1.
    drift_scale
        Where the rank is free: the typical drift, in standard deviations of a shock. The data can
        make it many times larger or smaller.
    mean_drift
        How fast a relation's mean may move in forecasts: the largest share of each surprise that is
        taken as lasting. The rate is learnt from the recent rows, and so is that of the trends'
        drift, up to a third of this. 0 holds both still. It has no bearing on the rank.

    References
    ----------
    Koop, León-González and Strachan (2010), Econometric Reviews 29, 224-242.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> posterior = fit.sample_relations(priors=bv.Priors(half_life=(1, 10), lag_scale=0.2))
    """

    half_life: tuple[float, float] | None = None
    hedge_ratios: Mapping[Any, tuple[float, float]] | None = None
    hedge_ratio_scale: float = 2.5
    loading_scale: float = 1.0
    spillover: float = 1.0
    lag_scale: float | None = None
    lag_decay: float = 0.5
    drift_scale: float = 0.2
    mean_drift: float = 0.125

    def __post_init__(self) -> None:
        scales = ["hedge_ratio_scale", "loading_scale", "spillover", "drift_scale"]
        if self.lag_scale is not None:
            scales.append("lag_scale")
        for name in scales:
            value = getattr(self, name)
            if not (_is_number(value) and value > 0):
                raise InputError(f"{name} must be a positive number, not {value!r}.")
        if not (_is_number(self.lag_decay) and self.lag_decay >= 0):
            raise InputError(f"lag_decay must be 0 or a positive number, not {self.lag_decay!r}.")
        if not (_is_number(self.mean_drift) and 0 <= self.mean_drift < 1):
            raise InputError(f"mean_drift must be 0, or a share below 1, not {self.mean_drift!r}.")
        lives = self.half_life
        if lives is not None and not (_is_pair(lives) and 0 < lives[0] < lives[1]):
            raise InputError(
                f"half_life must be (shortest, longest) in rows, such as (2, 20), not {lives!r}."
            )
        ratios = {} if self.hedge_ratios is None else self.hedge_ratios
        if not isinstance(ratios, Mapping) or not all(
            _is_pair(pair) and pair[1] > 0 for pair in ratios.values()
        ):
            raise InputError(
                "hedge_ratios must map each series to a mean and a positive standard deviation, "
                f"such as {{'b': (1.0, 0.1)}}, not {ratios!r}."
            )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(map(_is_number, value))


DEFAULT_PRIORS = Priors()


def checked(priors: Any) -> Priors:
    """Return ``priors``, which must be `Priors`."""
    if not isinstance(priors, Priors):
        raise InputError(f"priors must be made by Priors(...), not a {type(priors).__name__}.")
    return priors


def speed_of(half_life: float) -> float:
    """Return the share of a gap that closes in a row, at a half-life."""
    return -math.expm1(math.log(0.5) / half_life)
