"""Continue a panel's row labels into the future."""

import numpy as np
import pandas as pd

#: For steps of about this many days: the months that they stand for.
_MONTHS = {(27, 33): 1, (85, 95): 3, (178, 186): 6, (360, 370): 12}


def continued(index: pd.Index, steps: int) -> pd.Index | None:
    """Return the next ``steps`` labels, or None if there is no telling.

    Trading days continue as weekdays, since future holidays are unknown.
    """
    if isinstance(index, pd.PeriodIndex):
        stride = int(np.median(np.diff(index.asi8)))
        if index.freqstr != "D":
            return pd.PeriodIndex([index[-1] + stride * n for n in range(1, steps + 1)])
        return continued(index.to_timestamp(), steps).to_period("D")  # type: ignore[union-attr]
    if isinstance(index, pd.DatetimeIndex):
        frequency = pd.tseries.frequencies.to_offset(index.freq or _usual_step(index))
        last = index[-1]
        if isinstance(frequency, pd.offsets.MonthEnd | pd.offsets.BusinessMonthEnd):
            last = frequency.rollforward(last.replace(day=1))  # it closes its month, wherever in it
        return pd.date_range(last + frequency, periods=steps, freq=frequency)
    if index.dtype.kind in "iuf":
        return pd.Index(
            index[-1] + np.median(np.diff(index)).astype(index.dtype) * np.arange(1, steps + 1)
        )
    return None


def _usual_step(index: pd.DatetimeIndex) -> pd.DateOffset | pd.Timedelta:
    step, weekdays = (index[1:] - index[:-1]).median(), (index.day_of_week < 5).all()
    for (low, high), months in _MONTHS.items():
        if low <= step.days <= high:
            if np.median(index.day) < 26:
                return pd.DateOffset(months=months)
            return (pd.offsets.BusinessMonthEnd if weekdays else pd.offsets.MonthEnd)(months)
    if step.days == 1 and weekdays:
        return pd.offsets.BusinessDay()
    return step if step.seconds or not step.days else pd.DateOffset(days=step.days)
