"""A fit as xarray groups, and as a file."""
