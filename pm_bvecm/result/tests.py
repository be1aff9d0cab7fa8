"""Members of `Fit`: classical tests."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from pm_bvecm.record import Record
from pm_bvecm.support.arguments import plain_arguments

if TYPE_CHECKING:
    from pm_bvecm.inference.single_equation import SingleEquation
    from pm_bvecm.inference.verdict import Verdict


@dataclass(frozen=True, eq=False, repr=False)
class Tests:
    """The part of `Fit` that this file describes."""

    record: Record

    @plain_arguments
    def rank_table(
        self, *, draws: int = 999, random_seed: int | None = 0, progressbar: bool = False
    ) -> pd.DataFrame:
        """Test each rank with Johansen's statistics and the wild bootstrap.

        The model has this fit's terms, and its `k_ar_diff` lags of all series in all equations.
        Read down the table, and take the first rank that is not rejected.

        Parameters
        ----------
        draws
            The most bootstrap panels for each rank. Large p-values take fewer.
        random_seed
            Seeds the bootstrap.
        progressbar
            Show progress on standard error.

        Returns
        -------
        pandas.DataFrame
            By null rank: ``eigenvalue``, ``trace``, ``trace_p``, ``max_eigen`` and ``max_eigen_p``.
            Among over 40 series, p-values end at the first rank that both tests keep at 10%.

            ``trace_asymptotic_p`` and ``max_eigen_asymptotic_p`` are from the limiting laws, and
            ``trace_critical`` and ``max_eigen_critical`` are those laws' values at 5%. Where they
            do not apply they are NaN, and ``attrs["note"]`` says why. Trust the bootstrap's.

        See Also
        --------
        lag_table, rank_posterior

        Notes
        -----
        For a null rank r, the trace statistic is ``-T sum(log(1 - eigenvalue[r:]))``. The other
        statistic is the first term of that sum.

        References
        ----------
        Cavaliere, Rahbek and Taylor (2014), Econometric Reviews 33, 606-650.
        Doornik (1998), Journal of Economic Surveys 12, 573-593.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> fit = bv.fit(bv.example("denmark"), k_ar_diff=1, deterministic="ci", seasons=4)
        >>> fit.rank_table()["trace"].round(1).tolist()
        [49.1, 19.1, 8.7, 2.4]
        """
        from pm_bvecm.inference.ranks import rank_table

        return rank_table(self.record, draws, random_seed, progressbar)

    @plain_arguments
    def single_equation(self, dependent: Any) -> SingleEquation:
        """Estimate and test one relation by the single-equation methods, beside this fit.

        The equation is ``y = b x``, with this fit's terms, seasons, regressors and logs. Up to 12
        series, x is all the others. Among more, it is those of the relation that y is in.

        Parameters
        ----------
        dependent
            The name of y.

        Returns
        -------
        SingleEquation
            ``weights`` has b by this fit, OLS, FMOLS, CCR, DOLS and ARDL. ``tests`` has those of
            Engle and Granger, of Phillips and Ouliaris, and the bounds test. ``notes`` say when the
            rank is not 1 or other series adjust, since the methods assume otherwise.

        See Also
        --------
        rank_table, coefficients

        References
        ----------
        Pesaran, Shin and Smith (2001), Journal of Applied Econometrics 16, 289-326.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> result = bv.fit(bv.example("pairs")).single_equation("y14")
        >>> result.weights["estimate"].round(1).tolist()
        [3.0, 3.0, 3.0, 3.0, 3.0, 3.0]
        """
        from pm_bvecm.inference.single_equation import single_equation

        return single_equation(self.record, dependent)

    @plain_arguments
    def lag_table(self, max_lags: int | None = None) -> pd.DataFrame:
        """Compare numbers of lagged changes, on the same rows, with no limit on the rank.

        Parameters
        ----------
        max_lags
            The highest ``k_ar_diff``. By default about the cube root of the rows, if they allow.

        Returns
        -------
        pandas.DataFrame
            By ``k_ar_diff``: ``aic``, ``hqic``, ``bic`` and ``log_fpe``, for one observation. Less
            is better, so ``idxmin()`` gives each criterion's choice.

        See Also
        --------
        rank_table, diagnostics

        References
        ----------
        Lütkepohl (2005), New Introduction to Multiple Time Series Analysis, sections 4.3 and 8.1.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> int(bv.fit(bv.example("denmark"), seasons=4).lag_table()["bic"].idxmin())
        0
        """
        from pm_bvecm.inference.ranks import lag_table

        return lag_table(self.record, max_lags)

    @plain_arguments
    def test_restrictions(
        self,
        zero: Any = None,
        known: Any = None,
        weakly_exogenous: Any = None,
        *,
        relations: Any = None,
        draws: int = 999,
        random_seed: int | None = 0,
    ) -> Verdict:
        """Test restrictions on the relations and the loadings, by their likelihood ratio.

        The alternative is Johansen's model of all series, with this fit's rank, terms and
        `k_ar_diff`. Whatever a search set to zero is free again. Weights go by the names of the
        series, "constant" or "trend" if these are inside the relations, and ``exog_coint``.

        Parameters
        ----------
        zero
            Sums of weights that are zero in every relation: ``[{"a": 1, "b": 1}]`` says that a's
            weight is minus b's, and ``["c"]`` that c is in no relation.
        known
            Relations with all their series' weights: ``[{"c": 1, "d": -1}]``. Terms inside the
            relations are free unless they are named.
        weakly_exogenous
            Series that adjust to no relation.
        relations
            Relations that each have their own form, written as for ``fit(beta=...)``. They must be
            identified. Any further relations are unrestricted.
        draws, random_seed
            The most bootstrap panels, and their seed.

        Returns
        -------
        Verdict
            With ``statistic``, ``df``, ``p_value``, ``bootstrap_p_value``, and the restricted
            ``fit``. In short samples, or with changing volatility, trust the bootstrap.

        See Also
        --------
        test_causality, test_stability

        References
        ----------
        Johansen (1995), Likelihood-Based Inference in Cointegrated VAR Models, chapters 7 and 8.
        Boswijk, Cavaliere, Rahbek and Taylor (2016), Journal of Econometrics 192, 64-85.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> fit = bv.fit(bv.example("denmark"), rank=1, k_ar_diff=1, deterministic="ci", seasons=4)
        >>> test = fit.test_restrictions(zero=[{"lrm": 1, "lry": 1}, {"ibo": 1, "ide": 1}])
        >>> round(test.statistic, 2), test.df, round(test.p_value, 2)
        (0.93, 2, 0.63)
        """
        from pm_bvecm.inference.restrictions import test_restrictions

        verdict = test_restrictions(
            self.record, zero, known, weakly_exogenous, relations, draws, random_seed
        )
        return replace(verdict, fit=type(self)(verdict.fit))

    @plain_arguments
    def test_causality(
        self, caused: Any, causing: Any = None, *, draws: int = 999, random_seed: int | None = 0
    ) -> Verdict:
        """Test whether the past of some series helps to predict others (Granger causality).

        Parameters
        ----------
        caused, causing
            A series or several. By default, all others are the causing ones.
        draws, random_seed
            The bootstrap's draws, and their seed.

        Returns
        -------
        Verdict
            With an F ``statistic``, its two ``df`` and ``p_value`` as in statsmodels, and a
            ``bootstrap_p_value`` that allows for short samples and changing volatility.

        See Also
        --------
        diagnostics

        References
        ----------
        Dolado and Lütkepohl (1996), Econometric Reviews 15, 369-386.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> bv.fit(bv.example("pairs")[["y6", "y14"]]).test_causality("y14").p_value < 0.001
        True
        """
        from pm_bvecm.inference.causality import test_causality

        return test_causality(self.record, caused, causing, draws, random_seed)

    @plain_arguments
    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """Test the residuals for whiteness, normality and ARCH, and the series for causality.

        Parameters
        ----------
        lags
            The lags in the tests of whiteness and ARCH; by default 10, if the rows allow. The
            Breusch-Godfrey and multivariate ARCH tests have up to 5 by default. Breusch-Godfrey
            warns if its lags take up over half of the rows that the model leaves free.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and an asymptotic ``p_value``, by test and series. A small p-value
            speaks against whiteness and normality, and for ARCH and causality. The series "(all)"
            is the joint test. The statistics are chi-square, but F for causality and for
            "Breusch-Godfrey", where ``df`` is the numerator's. "Breusch-Godfrey (R vars)" is there
            to reproduce that package, and rejects correct models far too often in short samples.
            Among up to 12 series, causality has a ``bootstrap_p_value`` too, which is the one to
            trust. Joint and causal tests are left out when the rows are too few. Among over 40
            series, so are those of causality, Breusch-Godfrey and multivariate ARCH.

        See Also
        --------
        check_posterior, test_stability

        References
        ----------
        Lütkepohl (2005), New Introduction to Multiple Time Series Analysis, sections 7.6 and 8.4.
        Edgerton and Shukur (1999), Econometric Reviews 18, 343-386.

        Examples
        --------
        >>> import pm_bvecm as bv
        >>> bv.fit(bv.example("denmark")).diagnostics().index.unique("test").tolist()[:5]
        ['whiteness', 'normality', 'ARCH', 'caused by others', 'causes others']
        """
        from pm_bvecm.inference.diagnostics import diagnostics

        return diagnostics(self.record, lags)
