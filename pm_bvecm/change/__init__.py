"""Relations that change.

`breaks.py` dates shifts in their means for `fit`, `stability.py` tests whether they have been
constant, and `tracking.py` follows weights that drift. Each only adds labels and messages to its
arrays in `map_em.vecm`, where the methods are described.
"""
