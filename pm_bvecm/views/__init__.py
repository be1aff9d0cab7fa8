"""A fit's `Record` as labelled tables and as words.

Start at `summary.py`, which puts the others together: `conclusion` has the verdict, `tables` the
relations, `notes` and `disagreement` the remarks under them, and `layout` their form. `estimates`
has the coefficients and residuals, and `weights` the portfolios.
"""
