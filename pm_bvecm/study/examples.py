"""Example panels: simulated, or from the data sets that statsmodels ships."""

import numpy as np
import pandas as pd

from map_em.errors import check_choice
from pm_bvecm.study.scenarios import simulate

EXAMPLES = ("pairs", "market", "macro", "denmark")


def example(name: str = "pairs") -> pd.DataFrame:
    """Return an example panel. The commands take these as ``example:NAME``.

    Parameters
    ----------
    name
        "pairs" is 20 simulated series with 3 relations, and "market" 60 simulated prices with heavy
        tails, a common factor and 3 relations. "macro" is US quarterly data, 1959 to 2009 (FRED),
        with the aggregates in logs. "denmark" is the money demand data of Johansen and Juselius
        (1990).

    Returns
    -------
    pandas.DataFrame
        Levels, time by series.

    See Also
    --------
    simulate

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> bv.example("denmark").shape
    (55, 4)
    """
    check_choice("example", name, EXAMPLES)
    if name == "pairs":
        return simulate("pairs", n_series=20, rank=3, n_obs=500, random_seed=1).data
    if name == "market":
        return simulate("market", n_series=60, rank=3, n_obs=750, random_seed=1).data
    from statsmodels import datasets

    if name == "denmark":
        frame = datasets.danish_data.load().data[["lrm", "lry", "ibo", "ide"]]
        return frame.set_axis(pd.period_range("1974Q1", periods=len(frame), freq="Q"))
    frame = datasets.macrodata.load().data
    frame = np.log(frame[["realgdp", "realcons", "realinv", "realdpi"]]).join(
        frame[["tbilrate", "unemp"]]
    )
    return frame.set_axis(pd.period_range("1959Q1", periods=len(frame), freq="Q"))
