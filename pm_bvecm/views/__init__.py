"""A fit's `Record` as labelled tables and as words.

Start at `summary.py`, which puts the others together: `tables` has the relations, `estimates` the
coefficients and residuals, `weights` the portfolios, and `disagreement` says why the trace test
gives another rank.
"""
