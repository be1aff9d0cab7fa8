"""Small services that know nothing of the model.

Each file stands alone. Read `dims.py` first for the names of the dimensions, and `compat.py` for
the one difference between the two versions of ArviZ.
"""
