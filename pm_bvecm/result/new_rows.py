"""Members of `Fit`: new rows, and relations that change."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from pm_bvecm.record import Record
from pm_bvecm.support.arguments import plain_arguments

if TYPE_CHECKING:
    import xarray as xr

    from pm_bvecm.dynamics.monitoring import Monitoring


@dataclass(frozen=True, eq=False, repr=False)
class NewRows:
    """The part of `Fit` that this file describes."""

    record: Record

    @plain_arguments
    def apply(self, new_data: Any, *, exog: Any = None, exog_coint: Any = None) -> Self:
        """Keep the parameters, and move on to later or longer data.

        Parameters
        ----------
        new_data
            Levels as they were given to `fit`, so without logs. Series are matched by name, and
            others ignored. Its rows follow or replace the fit's, by date; rows before the fit's
            first are ignored. Rows without labels follow the fit's last, unless they start with an
            exact copy of its last rows or are a revision of all of them. One row may be a Series.
            Rows may have gaps, and a series that is absent counts as unobserved.
        exog, exog_coint
            Their new rows, if the model has them.

        Returns
        -------
        Fit
            Its `data`, `n_obs`, `spreads`, `fitted` and `residuals` run from the fit's first row to
            the last of ``new_data``, and its forecasts start there. They take this fit's posterior.
            The tables are NaN where they need an unobserved value, and forecasts draw it. All else
            is still of the rows that were fitted.

        See Also
        --------
        monitor, track

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> prices = bv.example("pairs")
        >>> bv.fit(prices[:400]).apply(prices[400:]).spreads.shape
        (501, 3)
        """
        from pm_bvecm.dynamics.applying import apply

        return type(self)(apply(self.record, new_data, exog, exog_coint))

    @plain_arguments
    def monitor(
        self,
        new_data: Any,
        level: float = 0.05,
        *,
        horizon: int | None = None,
        exog_coint: Any = None,
        random_seed: int | None = 0,
    ) -> Monitoring:
        """Follow each relation over the rows after the fitted ones, and say when it has broken.

        An alarm means that a spread has stopped reverting, or that its mean has moved. Nothing at
        a row depends on any later value.

        Parameters
        ----------
        new_data, exog_coint
            As in `apply`, but only the relations' series are needed.
        level
            The chance of a false alarm for each relation, within the ``horizon``.
        horizon
            By default, the number of new rows. If you check again as rows arrive, fix it at the
            number that you will watch: the chances of the checks would otherwise add up.
        random_seed
            Seeds the simulation behind the threshold.

        Returns
        -------
        Monitoring
            ``z`` (time by relation) is in training standard deviations from the training mean.
            ``alarms`` has each relation's first date, or NaT. ``evidence`` is 1 at an alarm.

        See Also
        --------
        apply, track, plots.monitoring

        Notes
        -----
        The evidence is ``G[t] = max(0, G[t-1] + l[t])`` over a simulated threshold, where l is the
        log-likelihood ratio of a random walk to the spread's fitted autoregression.

        References
        ----------
        Page (1954), "Continuous inspection schemes", Biometrika 41, 100-115.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> prices = bv.example("pairs")
        >>> later = prices[400:].assign(y14=prices["y14"] * 1.1)
        >>> bv.fit(prices[:400]).monitor(later).alarms.notna().sum().item()
        1
        """
        from pm_bvecm.dynamics.monitoring import monitor

        return monitor(self.record, new_data, level, horizon, exog_coint, random_seed)

    @plain_arguments
    def track(self, new_data: Any = None, *, exog_coint: Any = None) -> xr.Dataset:
        """Follow each relation's weights and mean through time, at a drift learnt from the data.

        Drifting weights can make any spread look stationary, so this is no evidence of a relation.

        Parameters
        ----------
        new_data, exog_coint
            Later rows, as in `monitor`. The result covers the fitted rows too.

        Returns
        -------
        xarray.Dataset
            From the rows up to each date: ``weights`` (time, relation, series), the ``mean`` (time,
            relation) of the weighted series, and their ``weights_sd`` and ``mean_sd``. ``z`` (time,
            relation) measures each row at the estimates of the row before, and is NaN at first
            and just after a gap.

            From all rows, and so not for trading: ``smoothed``, ``smoothed_mean``, their standard
            deviations, and each relation's ``drift_probability``, that its weights ever move.

        See Also
        --------
        test_stability : Test whether anything has changed.
        monitor : Raise an alarm when a relation with fixed weights breaks.

        Notes
        -----
        The model is ``y[t] = m[t] + b[t]' x[t] + s[t]``, for random walks m and b and an
        autoregression s. Kalman filters with different rates of drift, zero included, are averaged
        by how well each has predicted so far. The fit gives each relation's series, their units,
        and any seasons, trend or breaks.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> track = bv.fit(bv.example("pairs")[["y6", "y14"]]).track()
        >>> track["weights"][-1].to_numpy().round(1).tolist()
        [[-3.0, 1.0]]
        """
        from pm_bvecm.change.tracking import track

        return track(self.record, new_data, exog_coint)

    @plain_arguments
    def test_stability(self, *, draws: int = 999, random_seed: int | None = 0) -> pd.DataFrame:
        """Test whether each relation's mean, speed and weights have been constant.

        One kind of change often shows in the other tests too. A large one hides the relation, so
        that the fit needs ``rank`` or ``beta``, and can then pass for a slow spread.

        Parameters
        ----------
        draws, random_seed
            The most bootstrap panels for each relation, and their seed.

        Returns
        -------
        pandas.DataFrame
            By relation and parameter: the largest score ``statistic`` over dates, that ``date``,
            and a wild bootstrap ``p_value``. The parameter "any" allows for making all the tests.
            Identities, and weights that were given, are left out.

        See Also
        --------
        breaks, track, plots.stability

        References
        ----------
        Seo (1998), Econometric Theory 14, 222-259.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> bv.fit(bv.example("pairs")[["y6", "y14"]]).test_stability().loc["r1"].index.tolist()
        ['mean', 'speed', 'weights', 'any']
        """
        from pm_bvecm.change.stability import test_stability

        return test_stability(self.record, draws, random_seed)

    @property
    def breaks(self) -> pd.DataFrame:
        """A row for each break and each relation that it clearly moves; empty if there is none.

        ``date`` starts the new regime, and ``low`` and ``high`` are its 95% interval. ``size`` is
        the shift in the mean of the weighted series, with its ``std_error``. ``p_value`` is against
        no such break, and allows for the search. Dates that you gave have none.
        """
        from pm_bvecm.change.breaks import table

        return table(self.record)
