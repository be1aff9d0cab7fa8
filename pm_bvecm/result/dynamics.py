"""Members of `Fit`: forecasts, responses and shocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pm_bvecm.record import Record
from pm_bvecm.support.arguments import plain_arguments

if TYPE_CHECKING:
    import xarray as xr

    from pm_bvecm.structural.shocks import Shocks


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts:
    """The part of `Fit` that this file describes."""

    record: Record

    @plain_arguments
    def forecast(
        self,
        steps: int,
        *,
        exog: Any = None,
        posterior: Any = None,
        random_seed: int | None = 0,
        exog_coint: Any = None,
        given: Any = None,
        growth: int | None = None,
    ) -> xr.DataArray:
        """Simulate one future for each posterior draw of the parameters.

        Parameters
        ----------
        steps
            The number of periods ahead.
        exog
            The exogenous regressors' next ``steps`` rows, if the model has any. Their names and
            dates, where given, are checked.
        posterior
            A result of this fit's `sample_joint` or `sample_relations`, or of sampling
            `build_relations_model`. The shocks have its tails, and its volatility runs on. The
            default is `sample_joint`, which averages over the rank, unless ``rank`` or ``beta``
            was given to `fit`. The result's ``attrs["note"]`` says which it was. The fit keeps
            that default for later calls with the same seed, and hands it on through `apply`.
        random_seed
            Seeds the shocks, and that call.
        exog_coint
            As ``exog``, for the regressors inside the relations. Each row acts on the next step.
        given
            A scenario: a frame of future values in the data's units, which hold in every draw. NaN
            is free. Rows are labelled by date or by step, and unlabelled ones start at step 1. A
            mapping such as ``{"rate": 4}`` holds a series at one value. An unobserved cell of the
            data can be given by its date. A value of an averaged series is that of its period.
        growth
            Give the change over this many rows in place of the levels: in percent where ``log``
            applies, and otherwise as a difference. The first steps are measured from the data, or
            from each draw's nowcast. ``given`` is still of levels.

        Returns
        -------
        xarray.DataArray
            Levels with dims (chain, draw, step, series), with any logarithms undone. Dated data
            gives the steps a ``time`` coordinate, in its own time zone. Summarise them by
            quantiles: with logarithms and heavy tails, a few paths decide the mean. The
            ``attrs`` "mean_drift" and "trend_drift" are the learnt rates at which the relations'
            means and the trends' drift move; see `Priors`. A step of an averaged series is the
            average of its rows up to there.

        See Also
        --------
        plots.fan_chart, evaluate_forecasts, apply

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> paths = bv.fit(bv.simulate(n_series=4, rank=1).data).forecast(10)
        >>> paths.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).shape
        (3, 10, 4)
        """
        from pm_bvecm.dynamics.forecast import forecast

        return forecast(
            self.record,
            steps,
            given=given,
            growth=growth,
            exog=exog,
            exog_coint=exog_coint,
            posterior=posterior,
            random_seed=random_seed,
        ).paths

    @plain_arguments
    def forecast_spreads(
        self,
        steps: int,
        *,
        exog: Any = None,
        posterior: Any = None,
        random_seed: int | None = 0,
        exog_coint: Any = None,
    ) -> xr.Dataset:
        """Simulate the `spreads`, and give the probability that each closes within so many rows.

        Parameters
        ----------
        steps, exog, posterior, random_seed, exog_coint
            As in `forecast`, but the default posterior is `sample_relations`, which holds them.

        Returns
        -------
        xarray.Dataset
            ``spread`` (chain, draw, step, relation) has the fit's weights, as a position would.
            ``centre`` (step, relation) is its training mean. ``closed`` (step, relation) is the
            probability that it has reached or crossed that mean by each step.

        See Also
        --------
        forecast, monitor

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> futures = bv.fit(bv.simulate(n_series=4, rank=1).data).forecast_spreads(40)
        >>> futures["closed"].sel(step=40).item() > 0.95
        True
        """
        from pm_bvecm.dynamics.forecast import forecast_spreads

        return forecast_spreads(
            self.record,
            steps,
            exog=exog,
            exog_coint=exog_coint,
            posterior=posterior,
            random_seed=random_seed,
        )

    @plain_arguments
    def irf(
        self,
        steps: int = 20,
        *,
        kind: str = "generalised",
        shocks: Sequence[Any] | None = None,
        responses: Sequence[Any] | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
        method: str = "posterior",
        prob: float = 0.9,
    ) -> Any:
        """Draw impulse responses of the levels.

        Parameters
        ----------
        steps
            The number of periods after the shock.
        kind
            "generalised" or "orthogonalised" (by the order of the series), each for a shock of one
            standard deviation, or "unit". American spellings work too. With volatile errors, that
            is the deviation at the sample's typical volatility.
        shocks, responses
            The series to shock and to follow. The default is all.
        posterior, random_seed
            As in `forecast`.
        method, prob
            "ml" gives the responses of this fit's own estimates, whose lags are not shrunk, with a
            bootstrap band of the probability ``prob``. It takes up to 40 series, without gaps.

        Returns
        -------
        xarray.DataArray
            Dims (chain, draw, step, response, shock), in the units of `data`. Step 0 is the impact.
            With "ml", a Dataset of ``estimate``, ``low`` and ``high`` by the last three.

        See Also
        --------
        identify : Responses to structural shocks.
        fevd, plots.impulse_grid

        Notes
        -----
        A generalised shock to series j has the impact ``cov[:, j] / sqrt(cov[j, j])``, and an
        orthogonalised one has column j of the Cholesky factor of ``cov``.

        References
        ----------
        Pesaran and Shin (1998), Economics Letters 58, 17-29.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
        >>> fit.irf(5, shocks=["y1"]).shape
        (4, 1000, 6, 4, 1)
        """
        from pm_bvecm.dynamics.responses import irf

        return irf(
            self.record,
            steps,
            kind=kind,
            shocks=shocks,
            responses=responses,
            posterior=posterior,
            random_seed=random_seed,
            method=method,
            prob=prob,
        )

    @plain_arguments
    def multipliers(
        self,
        steps: int = 20,
        *,
        kind: str = "lasting",
        shocks: Sequence[Any] | None = None,
        responses: Sequence[Any] | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> xr.DataArray:
        """Draw the levels' paths after a regressor has risen by one unit at step 0.

        ``exog`` acts on the changes at once, so a lasting rise in it changes the series' growth. If
        it is itself a change, such as that of the oil price, a passing rise is a lasting one in the
        price. ``exog_coint`` acts through the relations, from step 1. A regressor that is in both
        under one name rises in both.

        Parameters
        ----------
        steps
            The number of periods after the rise.
        kind
            "lasting", or "passing" for a rise in step 0 alone.
        shocks, responses
            The regressors to raise, and the series to follow. The default is all.
        posterior, random_seed
            As in `forecast`.

        Returns
        -------
        xarray.DataArray
            Dims (chain, draw, step, response, shock), in the units of `data`.

        See Also
        --------
        irf, plots.impulse_grid

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> data = bv.example("denmark")
        >>> fit = bv.fit(data[["lrm", "lry"]], rank=1, exog_coint=data[["ibo"]])
        >>> fit.multipliers(8).shape
        (4, 1000, 9, 2, 1)
        """
        from pm_bvecm.dynamics.multipliers import multipliers

        return multipliers(
            self.record,
            steps,
            kind=kind,
            shocks=shocks,
            responses=responses,
            posterior=posterior,
            random_seed=random_seed,
        )

    @plain_arguments
    def fevd(
        self,
        steps: int = 20,
        *,
        kind: str = "generalised",
        shocks: Sequence[Any] | None = None,
        responses: Sequence[Any] | None = None,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> xr.DataArray:
        """Draw each shock's share of the forecast error variance.

        Parameters
        ----------
        steps
            The longest horizon.
        kind
            "generalised", whose shares overlap, or "orthogonalised", whose shares sum to 1.
        shocks, responses, posterior, random_seed
            As in `irf`.

        Returns
        -------
        xarray.DataArray
            Shares from 0 to 1, with dims (chain, draw, step, response, shock), from step 1.

        See Also
        --------
        irf, plots.variance_shares

        References
        ----------
        Pesaran and Shin (1998), Economics Letters 58, 17-29.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> shares = bv.fit(bv.simulate(n_series=4, rank=1).data).fevd(5, kind="orthogonalized")
        >>> round(float(shares.sum("shock").min()), 6)
        1.0
        """
        from pm_bvecm.dynamics.responses import fevd

        return fevd(
            self.record,
            steps,
            kind=kind,
            shocks=shocks,
            responses=responses,
            posterior=posterior,
            random_seed=random_seed,
        )

    @plain_arguments
    def identify(
        self,
        impact: Any = None,
        long_run: Any = None,
        signs: Any = None,
        *,
        horizon: int = 0,
        posterior: Any = None,
        random_seed: int | None = 0,
    ) -> Shocks:
        """Identify structural shocks by zeros and signs, or split permanent from transitory ones.

        Parameters
        ----------
        impact, long_run
            Frames of series by shock, with 0 where a shock has no effect in its own period, or in
            the long run. NaN is free, and so is what a frame leaves out. A mapping such as
            ``{"demand": {"gdp": 0}}`` serves too.
        signs
            The same, with 1 or -1 for the sign of an effect. A shock without signs raises the
            series that it is named after, or else the one on the frame's diagonal.
        horizon
            The last step at which the signs hold. By default they hold on impact alone.
        posterior, random_seed
            As in `forecast`. Long-run zeros need a fixed rank, so with them, and with no
            restrictions at all, the default posterior is `sample_relations`.

        Returns
        -------
        Shocks
            With the estimates ``impact`` and ``long_run``, the draws of ``irf`` and ``fevd``, and
            a ``historical_decomposition``. Signs identify only a set, and so give no estimates.

        See Also
        --------
        irf : Responses that need no restrictions.

        Notes
        -----
        The errors are ``e = B u``, for uncorrelated shocks ``u`` of variance 1. B is the impact,
        and ``C B`` is the long-run effect, where C is the matrix of Granger's representation. p
        series need p (p - 1) / 2 independent zeros. With more, B maximises the likelihood, in each
        draw too.

        References
        ----------
        King, Plosser, Stock and Watson (1991), American Economic Review 81, 819-840.
        Rubio-Ramírez, Waggoner and Zha (2010), Review of Economic Studies 77, 665-696.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> shocks = bv.fit(bv.example("pairs")[["y6", "y14"]]).identify()
        >>> shocks.long_run["transitory"].tolist()
        [0.0, 0.0]
        """
        from pm_bvecm.structural.shocks import identify

        given = {"impact": impact, "long_run": long_run, "signs": signs}
        return identify(self.record, horizon, posterior, random_seed, **given)

    @plain_arguments
    def common_trends(
        self, *, posterior: Any = None, prob: float = 0.9, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """Split each series into a permanent part and a transitory one.

        The transitory part is ``alpha (beta' alpha)^-1`` times the spreads, less their means. The
        permanent part is the rest: the common trends, which no spread drives in the long run.

        Parameters
        ----------
        posterior, random_seed
            A posterior that holds the relations, by default `sample_relations`, and its seed.
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            By time, in the units of `data`. Its columns go by part ("permanent", "transitory"),
            statistic (the fit's "estimate"; the posterior's "median", "low", "high") and series.

        See Also
        --------
        identify, price_discovery

        References
        ----------
        Gonzalo and Granger (1995), Journal of Business and Economic Statistics 13, 27-35.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> parts = bv.fit(bv.example("pairs")[["y6", "y14"]]).common_trends()
        >>> parts["permanent"]["estimate"].shape
        (501, 2)
        """
        from pm_bvecm.inference.trends import common_trends

        return common_trends(self.record, posterior, prob, random_seed)

    @plain_arguments
    def price_discovery(
        self, *, posterior: Any = None, prob: float = 0.9, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """Say which of several prices of one asset leads. They must share a single trend.

        Parameters
        ----------
        posterior, prob, random_seed
            As in `common_trends`.

        Returns
        -------
        pandas.DataFrame
            The fit's ``estimate`` and the posterior's ``median``, ``low`` and ``high``, by quantity
            and series. The "component share" is a price's weight in the trend; it can leave 0 to 1
            when a price moves away from the others. The "least" and "most information share" bound
            its shocks' part in the trend's variance, over the orders of the series.

        See Also
        --------
        common_trends

        References
        ----------
        Gonzalo and Granger (1995), Journal of Business and Economic Statistics 13, 27-35.
        Hasbrouck (1995), Journal of Finance 50, 1175-1199.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> shares = bv.fit(bv.example("pairs")[["y6", "y14"]]).price_discovery()
        >>> shares.loc["component share", "median"].idxmax()
        'y6'
        """
        from pm_bvecm.inference.trends import price_discovery

        return price_discovery(self.record, posterior, prob, random_seed)
