"""`TradingRule`, and the trades that it makes in one spread."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.errors import InputError, check_count
from pm_bvecm.dynamics.monitoring import check_level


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

    def __post_init__(self) -> None:
        for name in ("entry", "exit", "half_lives", "borrow_bps"):
            if not isinstance(value := getattr(self, name), Real) or not 0 <= float(value) < np.inf:
                raise InputError(f"{name} must be a number, zero or more, not {value!r}.")
        if self.exit >= self.entry:
            raise InputError(
                f"exit must lie below entry, but they are {self.exit} and {self.entry}."
            )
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

    Where ``z`` is NaN there is no price, so there is no signal, and an order waits. What is still
    open in the last row is closed there.
    """
    priced, last = np.flatnonzero(~np.isnan(z)), len(z) - 1

    def filled(signal: int) -> int | None:
        place = np.searchsorted(priced, signal + rule.delay)
        return int(priced[place]) if place < len(priced) else None

    row, armed = first, True
    while row < min(until, len(z)) and not alarmed[row]:
        armed |= bool(abs(z[row]) < rule.entry)
        if not (armed and abs(z[row]) >= rule.entry):
            row += 1
            continue
        if (opened := filled(row)) is None:
            return
        side, end, reason = -int(np.sign(z[row])), None, "no later price"
        for now in range(opened, len(z)):
            reasons = {
                "alarm": alarmed[now],
                "reverted": side * z[now] >= -rule.exit,
                "too slow": now - opened >= patience,
            }
            if any(reasons.values()):
                end, reason = filled(now), max(reasons, key=reasons.__getitem__)
                break
        yield Trade(
            row,
            opened,
            last if end is None else end,
            side,
            reason if end is not None else "no later price",
        )
        row, armed = max(last if end is None else end, row + 1), reason == "reverted"
        if end is None:
            return
