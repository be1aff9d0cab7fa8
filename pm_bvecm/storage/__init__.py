"""A fit as xarray groups, and as a file.

Start at `groups.py`, which is both ``fit.idata`` and the stored format. `netcdf.py` writes and
reads those groups, and upgrades the files of earlier releases.
"""
