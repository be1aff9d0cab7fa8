"""The posterior given the rank and each relation's series."""
