"""`TradingRule`, and the trades that it makes in one spread."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.errors import InputError, check_count, check_flags
from pm_bvecm.dynamics.monitoring import check_level

#: After this many rows without a price, a series is taken to be gone.
UNPRICED, NO_PRICE = 5, "no price"


@dataclass(frozen=True)
class TradingRule:
    """When `walk_forward` opens and closes a trade in a spread.

    Attributes
    ----------
    entry
        Sell a spread whose z-score is above this, and buy one below minus this.
    exit
        Close once the z-score is back within this of zero, or has crossed it.
    half_lives
        Or close after this many of the spread's half-lives. It must then come back within ``entry``
        before it is traded again.
    alarm
        Or close on an alarm of this level, and trade that spread no more until the next refit.
        None ignores alarms.
    delay
        The rows between a signal and its trade.
    borrow_bps
        The yearly cost of short positions, in basis points.
    pairs
        Trade this many of the best pairs of `find_pairs`. By default, the fit's relations.
    track
        Let the weights and the mean drift, as in `Fit.track`. The hedge is then rebalanced in every
        row of a trade, with the same ``delay``, and pays the costs of that.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> rule = bv.TradingRule(entry=1.5)
    >>> walk = bv.walk_forward(bv.example("pairs"), step=125, screen=False, rule=rule)
    >>> bool(walk.table.loc["cointegration", "sharpe"] > 1)
    True
    """

    entry: float = 2.0
    exit: float = 0.0
    half_lives: float = 4.0
    alarm: float | None = 0.05
    delay: int = 1
    borrow_bps: float = 50.0
    pairs: int | None = None
    track: bool = False

    def __post_init__(self) -> None:
        for name in ("entry", "exit", "half_lives", "borrow_bps"):
            if not isinstance(value := getattr(self, name), Real) or not 0 <= float(value) < np.inf:
                raise InputError(f"{name} must be a number, zero or more, not {value!r}.")
        if self.exit >= self.entry:
            raise InputError(
                f"exit must lie below entry, but they are {self.exit} and {self.entry}."
            )
        check_flags(track=self.track)
        check_count("delay", self.delay, 0)
        if self.alarm is not None:
            check_level("alarm", self.alarm)
        if self.pairs is not None:
            check_count("pairs", self.pairs, 1)


class Trade(NamedTuple):
    """The rows of a trade's signal, opening and closing; 1 if it buys the spread; why it closed."""

    signal: int
    opened: int
    closed: int
    side: int
    reason: str


def trades(
    rule: TradingRule, z: Array, alarmed: Array, patience: int, first: int, until: int
) -> Iterator[Trade]:
    """Yield the trades whose signals fall in the rows from ``first`` up to ``until``.

    Where ``z`` is NaN there is no price, so there is no signal, and an order waits. A trade that is
    still open after `UNPRICED` such rows, or in the last row, is closed there.
    """
    rows, priced = np.arange(len(z)), ~np.isnan(z)
    stops = rows - np.maximum.accumulate(np.where(priced, rows, -1)) >= UNPRICED
    stops[-1] = True

    def filled(signal: int) -> int:
        due = (priced & (rows >= signal + rule.delay)) | (stops & (rows >= signal))
        return int(due.argmax())

    row, armed = first, True
    while row < min(until, len(z)) and not alarmed[row]:
        armed |= bool(abs(z[row]) < rule.entry)
        if not (armed and abs(z[row]) >= rule.entry) or stops[opened := filled(row)]:
            row += 1
            continue
        side = -int(np.sign(z[row]))
        reasons = {
            "alarm": alarmed,
            "reverted": side * z >= -rule.exit,
            "too slow": rows - opened >= patience,
            "end of data": stops,
        }
        now = opened + int(np.any(list(reasons.values()), axis=0)[opened:].argmax())
        closed, reason = filled(now), next(name for name in reasons if reasons[name][now])
        yield Trade(row, opened, closed, side, reason if priced[closed] else NO_PRICE)
        row, armed = max(closed, row + 1), reason == "reverted"
