"""Dates: how they are written, their order, their spacing and their gaps.

Start at `axis.py`. Its `TimeAxis` is what all other code asks about time, and it takes a rule for
the spacing from `spacing.py`. `parsing.py` and `codes.py` read dates in text and in numbers.
"""
