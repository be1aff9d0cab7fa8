"""Portfolios from a fit's relations, and how they fare against baselines out of sample.

Start at `split.py`, the backtest on one split. `rolling.py` walks forward, and either holds the
portfolios (`holding.py`) or trades them: `candidates.py` picks the spreads, `rule.py` decides on
the trades, and `trading.py` keeps the books.
"""
